"""Exact states, paths and predictions of a linear Gaussian model."""

from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE, WEIGH
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.exact import kalman
from sqmc.filtering.exact.coefficients import LinearLaw
from sqmc.filtering.exact.square_root import DIFFUSE_SCALE, INFINITE, Affine, Gaussians
from sqmc.interrupts import check_stop
from sqmc.maths import ndtri
from sqmc.points.sobol import Sobol
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement

#: With this many draws, taking off their mean changes their law too little to matter.
_CENTRED = 64
#: A sum is taken for zero if it is this small beside its terms.
_CANCELLED = 1e-13


def _stratified_normals(generator: np.random.Generator, size: int, count: int) -> FloatArray:
    """Return a Latin hypercube, (size, count), which makes linear functions' means exact."""
    cells = generator.permuted(np.broadcast_to(np.arange(count), (size, count)), axis=1)
    normals = ndtri((cells + generator.uniform(1e-12, 1 - 1e-9, cells.shape)) / count)
    return normals - normals.mean(axis=1, keepdims=True) * (count >= _CENTRED)


@np.errstate(over="ignore")
def _moments(laws: Gaussians) -> Moments:
    """Return the moments. A variance is infinite until the data have fixed a diffuse start."""
    variances = np.square(laws.root).sum(axis=2)
    return Moments(laws.mean, np.where(variances > INFINITE**2, np.inf, variances))


@np.errstate(invalid="ignore")
def normal_quantiles(moments: Moments, probabilities: FloatArray) -> FloatArray:
    """Return the quantiles, (Q, T, d), of normal laws."""
    reach = ndtri(probabilities)[:, None, None] * np.sqrt(moments.var)
    return moments.mean + np.where(probabilities[:, None, None] == 0.5, 0.0, reach)


class LinearStates(NamedTuple):
    """The Kalman filter's findings. See `square_root` for the smoother's steps."""

    program: Program
    increments: FloatArray
    laws: Gaussians
    backward: Affine

    @classmethod
    def of(cls, program: Program, y: FloatArray) -> "LinearStates":
        return cls(program, *kalman._filter(program, y, smooths=True))

    @property
    def filtered(self) -> Moments:
        return _moments(self.laws)

    @property
    def smoothed(self) -> Moments:
        return _moments(kalman._smooth(self.laws, self.backward))

    def cloud(self, time: int, n_particles: int, seed: int) -> Weighted:
        """Return quasi-random draws from a step's filtering law."""
        normals = ndtri(Sobol(self.laws.mean.shape[1], rng=seed).random(n_particles)).T
        particles = self.laws.mean[time, :, None] + self.laws.root[time] @ normals
        return Weighted(particles, np.full(n_particles, 1 / n_particles))

    def paths(self, n_paths: int, n_kept: int, seed: int) -> FloatArray:
        """Return the last steps of paths given all the data, (P, n_kept, d), drawn backwards."""
        generator, (n_steps, size) = np.random.default_rng(seed), self.laws.mean.shape
        paths, z = np.empty((n_paths, n_kept, size)), _stratified_normals(generator, size, n_paths)
        for time in range(n_steps - 1, n_steps - n_kept - 1, -1):
            check_stop()
            paths[:, time - n_steps] = self.laws.mean[time] + (self.laws.root[time] @ z).T
            intercept, slope, root = (part[time] for part in self.backward)
            z = intercept[:, None] + slope @ z + root @ _stratified_normals(generator, *z.shape)
        return paths

    @np.errstate(all="ignore")
    def predictions(self) -> Moments:
        """Return the moments of each observation given those before it, (T, k)."""
        (n_steps, size), n_observed = self.laws.mean.shape, self.program.structure.n_observed
        n_diffuse = len(self.program.structure.diffuse)
        flat = Placement(np.zeros(n_diffuse), np.full(n_diffuse, DIFFUSE_SCALE))
        evaluator = Evaluator(self.program.placed(flat), (MOVE, WEIGH, OBSERVE), 1)
        move = LinearLaw(evaluator, MOVE, 0, np.ones((n_steps, size), bool)).coefficients
        seen = LinearLaw(evaluator, OBSERVE, 0, np.ones((n_steps, n_observed), bool)).coefficients
        mean, root = (np.concatenate([np.zeros_like(part[:1]), part[:-1]]) for part in self.laws)
        on_state = seen.slope[:, :, size:]
        on_previous = seen.slope[:, :, :size] + on_state @ move.slope
        inherited = on_previous @ root
        # What is left when infinite columns cancel is rounding error.
        inherited[np.abs(inherited) < _CANCELLED * (np.abs(on_previous) @ np.abs(root))] = 0.0
        centre = on_previous @ mean[:, :, None] + on_state @ move.intercept[:, :, None]
        roots = np.concatenate([inherited, on_state @ move.root, seen.root], axis=2)
        return _moments(Gaussians(seen.intercept + centre[:, :, 0], roots))
