"""Exact states, paths and predictions of a linear Gaussian model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import OBSERVE
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.exact import kalman
from sqmc.filtering.exact.coefficients import LinearLaw
from sqmc.filtering.exact.square_root import CANCELLED, Gaussians
from sqmc.interrupts import check_stop
from sqmc.maths import ndtri
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement

#: With this many draws, taking off their mean changes their law too little to matter.
_CENTRED = 64
#: Draws from a flat law have this spread, which no plot will try to show.
_VAST = 2.0**500


def _stratified_normals(generator: np.random.Generator, size: int, count: int) -> FloatArray:
    """Return a Latin hypercube, (size, count), which makes linear functions' means exact."""
    cells = generator.permuted(np.broadcast_to(np.arange(count), (size, count)), axis=1)
    normals = ndtri((cells + generator.uniform(1e-12, 1 - 1e-9, cells.shape)) / count)
    return normals - normals.mean(axis=1, keepdims=True) * (count >= _CENTRED)


def _moments(laws: Gaussians, flat: NDArray[Any] | None = None) -> Moments:
    """Return the moments. A variance is infinite where the first steps are still ``flat``."""
    variances = np.square(laws.root).sum(axis=2)
    if flat is not None:
        variances[: len(flat)][flat.any(axis=2)] = np.inf
    return Moments(laws.mean, variances)


@np.errstate(invalid="ignore")
def normal_quantiles(moments: Moments, probabilities: FloatArray) -> FloatArray:
    """Return the quantiles, (Q, T, d), of normal laws."""
    reach = ndtri(probabilities)[:, None, None] * np.sqrt(moments.var)
    return moments.mean + np.where(probabilities[:, None, None] == 0.5, 0.0, reach)


def _delayed(laws: Gaussians) -> Gaussians:
    """Return the law of the step before each. Step 0 reads nothing of its own."""
    return Gaussians(*(np.concatenate([np.zeros_like(part[:1]), part[:-1]]) for part in laws))


class LinearStates(NamedTuple):
    """The Kalman filter's findings."""

    program: Program
    solution: kalman.Solution

    @property
    def increments(self) -> FloatArray:
        return self.solution.increments

    @classmethod
    def of(cls, program: Program, y: FloatArray) -> "LinearStates":
        return cls(program, kalman.solve(program, y))

    @property
    def filtered(self) -> Moments:
        return _moments(self.solution.filtered, self.solution.flat)

    @property
    def smoothed(self) -> Moments:
        return _moments(self.solution.smoothed())

    def cloud(self, time: int, n_particles: int, seed: int) -> Weighted:
        """Return quasi-random draws from a step's filtering law.

        They are wider than it by a random factor, and weighted. Otherwise nearly every set would
        put the same number of points in an event, and sets that agree would hide their error.
        """
        _, filtered, flat, _ = self.solution
        root = np.hstack([filtered.root[time], *_VAST * flat[time : time + 1]])
        from sqmc.points import Sobol  # Loading SciPy's statistics takes most of a second.

        normals = ndtri(Sobol(root.shape[1], rng=seed).random(n_particles)).T
        width = 1 + np.random.default_rng(seed).random() / (4 * len(normals))
        weights = np.exp((1 - width**2) * np.square(normals).sum(axis=0) / 2)
        normals *= width
        particles = filtered.mean[time, :, None] + root @ normals
        return Weighted(particles, weights / weights.sum())

    def paths(self, n_paths: int, n_kept: int, seed: int) -> FloatArray:
        """Return the last steps of paths given all the data, (P, n_kept, d), drawn backwards."""
        generator, size = np.random.default_rng(seed), self.program.structure.dimension
        paths, z = np.empty((n_paths, n_kept, size)), _stratified_normals(generator, size, n_paths)
        steps = (
            step
            for states, backward in reversed(self.solution.pieces)
            for step in zip(*(part[::-1] for part in (*states, *backward)), strict=True)
        )
        for time, (mean, factor, intercept, slope, root) in zip(range(n_kept), steps, strict=False):
            check_stop()
            # Unknowns that have been solved for are left out, and so are normals with no effect.
            paths[:, -1 - time] = mean + (factor[:, -len(z) :] @ z).T
            root = root[:, root.any(axis=0)]
            noise = root @ _stratified_normals(generator, root.shape[1], n_paths)
            z = intercept[:, None] + slope[:, -len(z) :] @ z + noise
        return paths

    def predictions(self) -> Moments:
        """Return the moments of each observation given those before it, (T, k)."""
        return _moments(*self.ahead(1))

    @np.errstate(all="ignore")
    def ahead(self, horizon: int) -> tuple[Gaussians, NDArray[np.bool_]]:
        """Return each observation's law given the data up to ``horizon`` steps before it.

        The mask, (n, k, q), shows the flat unknowns that the first n one-step laws depend on.
        """
        structure, (_, filtered, flat, _) = self.program.structure, self.solution
        n_steps, size = filtered.mean.shape
        evaluator = Evaluator(self.program.placed(Placement.standard(structure)), kalman.LOOPS, 1)
        law = LinearLaw(evaluator, OBSERVE, 0, np.ones((n_steps, structure.n_observed), bool))
        move, seen = kalman.flat_move(kalman.read_move(evaluator, 0, n_steps)), law.coefficients
        mean, root = _delayed(filtered)
        for _ in range(horizon - 1):
            mean = move.intercept + (move.slope @ mean[:, :, None])[:, :, 0]
            upper: Any = np.linalg.qr(np.dstack([move.slope @ root, move.root]).mT, "r")
            mean, root = _delayed(Gaussians(mean, upper.mT))
        on_state = seen.slope[:, :, size:]
        on_previous = seen.slope[:, :, :size] + on_state @ move.slope
        centre = on_previous @ mean[:, :, None] + on_state @ move.intercept[:, :, None]
        roots = np.concatenate([on_previous @ root, on_state @ move.root, seen.root], axis=2)
        flat = np.concatenate([np.eye(size)[None, :, structure.diffuse], flat])[:n_steps]
        reach, n_flat = kalman.reach_of([seen]), len(flat)
        terms = (reach[:, :size] + reach[:, size:] @ np.abs(move.slope[:n_flat])) @ np.abs(flat)
        unknown = np.abs(on_previous[:n_flat] @ flat) > CANCELLED * terms
        return Gaussians(seen.intercept + centre[:, :, 0], roots), unknown
