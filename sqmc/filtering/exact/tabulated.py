"""Exact states and paths from the filtering laws on a grid."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import DENSITY, MOVE, WEIGH
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.exact.counts import Counted
from sqmc.filtering.exact.forward import PAIRS_A_CALL, Forward, Grid, Law, Sweep
from sqmc.filtering.exact.regimes import as_sweep
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

#: A state with less probability than this changes no mean, and no path visits it.
_NEGLIGIBLE = 1e-18


def _weighted(law: Law) -> Weighted:
    masses = np.exp(law.log_masses - law.log_masses.max())
    held = masses > _NEGLIGIBLE
    return Weighted(law.states[:, held], masses[held] / masses[held].sum())


class TabulatedStates:
    """What `LinearStates` is for the Kalman filter, with the same methods."""

    def __init__(self, program: Program, y: FloatArray, grid: Grid, sweep: Sweep) -> None:
        self.program, self.y, self.grid, self.laws = program, y, grid, sweep.laws
        self.increments, self.filtered = sweep.increments, Moments(sweep.mean, sweep.var)

    def _forward(self, grid: Grid) -> Forward:
        return Forward(Evaluator(self.program, (MOVE, WEIGH, DENSITY), PAIRS_A_CALL), grid)

    def _links(self) -> Callable[..., tuple[FloatArray, FloatArray]]:
        return self._forward(self.grid).links

    def _seen(self, time: int) -> FloatArray | None:
        return None if np.isnan(self.y[time]).all() else self.y[time]

    @np.errstate(all="ignore")
    def cloud(self, time: int, n_particles: int, seed: int) -> Weighted:
        """Return a step's filtering law.

        The grid is too coarse for quantiles. So the step is taken again to finer points with a
        random shift, which integrate even a function with jumps without bias.
        """
        coarse = _weighted(self.laws[time])
        if self.grid.whole:
            return coarse
        low, high = coarse.particles.min() - self.grid.spacing, coarse.particles.max()
        count = max(n_particles, round((high - low) / self.grid.spacing) + 1)
        spacing = (high + self.grid.spacing - low) / count
        points = low + spacing * (np.arange(count) + np.random.default_rng(seed).random())
        forward = self._forward(Grid(points[None], spacing, False))
        before = self.laws[time - 1] if time else Law.before_start(1)
        move = forward.move_from(time, before.states)
        return _weighted(forward.step(time, before, move, self._seen(time)))

    def _backward(self) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
        """Yield each step from the last: its states, (d, n), and smoothing masses, (n,).

        The last item, (m, n), is their law given each of the m states of the step after.
        """
        links, (states, masses) = self._links(), _weighted(self.laws[-1])
        yield states, masses, masses[None]
        for time in range(len(self.y) - 1, 0, -1):
            check_stop()
            with np.errstate(all="ignore"):
                sources, log_joint = links(time, self.laws[time - 1], states, self._seen(time))
            kernel = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
            kernel /= kernel.sum(axis=1, keepdims=True)
            earlier = masses @ kernel
            # Each state keeps its likeliest parent, so that no path comes to a dead end.
            held = earlier > _NEGLIGIBLE
            held[kernel.argmax(axis=1)] = True
            states, masses = sources[:, held], earlier[held]
            yield states, masses, kernel[:, held]

    @functools.cached_property
    def smoothed(self) -> Moments:
        found = [Weighted(states, masses).moments() for states, masses, _ in self._backward()]
        return Moments(*np.swapaxes(found[::-1], 0, 1))

    def paths(self, n_paths: int, n_kept: int, seed: int) -> FloatArray:
        """Return the last steps of paths given all the data, (P, n_kept, d), drawn backwards."""
        generator, chosen = np.random.default_rng(seed), np.zeros(n_paths, np.intp)
        paths = np.empty((n_paths, n_kept, len(self.grid.points)))
        for back, (states, _, kernel) in zip(range(n_kept), self._backward(), strict=False):
            uniforms = (generator.permutation(n_paths) + generator.random()) / n_paths
            # With each row's CDF raised by its own number, one search serves all the paths.
            edges = kernel.cumsum(axis=1)
            edges = edges / edges[:, -1:] + np.arange(len(edges))[:, None]
            places = np.searchsorted(edges.ravel(), chosen + uniforms, side="right")
            chosen = np.minimum(places - chosen * edges.shape[1], edges.shape[1] - 1)
            paths[:, -1 - back] = states[:, chosen].T
        return paths


class CountedStates(TabulatedStates):
    """The same for counts whose moves have matrices, and perhaps no density."""

    def __init__(self, program: Program, y: FloatArray, counted: Counted) -> None:
        self.chain = counted.chain
        with np.errstate(divide="ignore"):
            sweep = as_sweep(self.chain.states, counted.increments, np.log(counted.masses))
        super().__init__(program, y, Grid(self.chain.states, 1.0, True), sweep)

    def _links(self) -> Callable[..., tuple[FloatArray, FloatArray]]:
        places = {state.tobytes(): i for i, state in enumerate(self.chain.states.T)}

        def links(
            time: int, law: Law, ends: FloatArray, _: object
        ) -> tuple[FloatArray, FloatArray]:
            possible, columns = law.log_masses > -np.inf, [places[one.tobytes()] for one in ends.T]
            moves = self.chain.matrices[self.chain.which[time]][possible][:, columns]
            return law.states[:, possible], np.log(moves.T) + law.log_masses[possible]

        return links
