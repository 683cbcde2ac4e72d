"""Exact states, paths and predictions of a linear Gaussian model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE, WEIGH
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.exact import kalman
from sqmc.filtering.exact.coefficients import LinearLaw
from sqmc.filtering.exact.square_root import CANCELLED, Gaussians
from sqmc.filtering.run import Run
from sqmc.interrupts import check_stop
from sqmc.maths import ndtri
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement

#: With this many draws, taking off their mean changes their law too little to matter.
_CENTRED = 64
#: The Kalman filter keeps several matrices a step. Past this many entries each, particles serve.
_MOST_ENTRIES = 2**24
#: A curve's difference is taken for zero if this small beside its terms.
_FLAT = 1e-7
#: Draws from a flat law have this spread, which no plot will try to show.
_VAST = 2.0**500


def _stratified_normals(generator: np.random.Generator, size: int, count: int) -> FloatArray:
    """Return a Latin hypercube, (size, count), which makes linear functions' means exact."""
    cells = generator.permuted(np.broadcast_to(np.arange(count), (size, count)), axis=1)
    normals = ndtri((cells + generator.uniform(1e-12, 1 - 1e-9, cells.shape)) / count)
    return normals - normals.mean(axis=1, keepdims=True) * (count >= _CENTRED)


def _moments(laws: Gaussians, flat: FloatArray | None = None) -> Moments:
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


class Exact(NamedTuple):
    """The Kalman filter's findings."""

    program: Program
    solution: kalman.Solution

    @property
    def increments(self) -> FloatArray:
        return self.solution.increments

    @property
    def filtered(self) -> Moments:
        return _moments(self.solution.filtered, self.solution.flat)

    @property
    def smoothed(self) -> Moments:
        return _moments(self.solution.smoothed())

    def clouds(self, n_particles: int, seed: int) -> Iterator[tuple[int, Weighted]]:
        """Yield each step, with draws from its filtering law."""
        generator, weights = np.random.default_rng(seed), np.full(n_particles, 1 / n_particles)
        _, size, n_unknowns = (flat := self.solution.flat).shape
        normals = _stratified_normals(generator, size + n_unknowns, n_particles)
        for time, (mean, root) in enumerate(zip(*self.solution.filtered, strict=True)):
            spread = _VAST * flat[time] @ normals[size:] if time < len(flat) else 0.0
            yield time, Weighted(mean[:, None] + root @ normals[:size] + spread, weights)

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

    @np.errstate(all="ignore")
    def predictions(self) -> Moments:
        """Return the moments of each observation given those before it, (T, k)."""
        structure, (_, filtered, flat, _) = self.program.structure, self.solution
        n_steps, size = filtered.mean.shape
        evaluator = Evaluator(self.program.placed(Placement.standard(structure)), kalman.LOOPS, 1)
        law = LinearLaw(evaluator, OBSERVE, 0, np.ones((n_steps, structure.n_observed), bool))
        move, seen = kalman.flat_move(kalman.read_move(evaluator, 0, n_steps)), law.coefficients
        mean, root = (np.concatenate([np.zeros_like(part[:1]), part[:-1]]) for part in filtered)
        on_state = seen.slope[:, :, size:]
        on_previous = seen.slope[:, :, :size] + on_state @ move.slope
        centre = on_previous @ mean[:, :, None] + on_state @ move.intercept[:, :, None]
        roots = np.concatenate([on_previous @ root, on_state @ move.root, seen.root], axis=2)
        flat = np.concatenate([np.eye(size)[None, :, structure.diffuse], flat])[:n_steps]
        reach, n_flat = kalman.reach_of([law]), len(flat)
        terms = (reach[:, :size] + reach[:, size:] @ np.abs(move.slope[:n_flat])) @ np.abs(flat)
        unknown = np.abs(on_previous[:n_flat] @ flat) > CANCELLED * terms
        return _moments(Gaussians(seen.intercept + centre[:, :, 0], roots), unknown)


def exact_states(program: Program, y: FloatArray) -> Exact | None:
    """Run the Kalman filter, or return None if it does not apply."""
    structure = program.structure
    too_large = len(y) * structure.dimension**2 > _MOST_ENTRIES
    if structure.simulator or structure.simulated_start or too_large:
        return None
    if program.compiles and program.failure(kalman.LOOPS):  # As when a law has no ppf.
        return None
    try:
        return Exact(program, kalman.solve(program, y))
    except ValueError:  # A fault in the model is met again by the particles, which report it.
        return None


@np.errstate(all="ignore")
def may_be_linear(run: Run, y: FloatArray) -> bool:
    """Whether the model is linear along one line among a finished run's particles.

    This costs far less than the Kalman filter's own refusal.
    """
    evaluator, structure = run.evaluator, run.evaluator.structure
    if not (structure.normal_move and structure.normal_start):
        return False
    first, last = run.particles[:, :1], run.particles[:, -1:]
    line, time = first + (last - first) * np.arange(4) / 3, len(y) - 1
    moved = evaluator.evaluate(MOVE, time, previous=line)[structure.state_row :]
    curves = [(moved[: structure.dimension], 2)]
    if not np.isnan(y[time]).all():
        table = evaluator.evaluate(WEIGH, time, previous=line, state=line, y=y[time])
        curves.append((table[structure.density_row], 3))
    return not any(
        np.abs(np.diff(values, order)).max() > _FLAT * (np.abs(values).max() + np.abs(line).max())
        for values, order in curves
    )
