"""The forward algorithm on one grid, in log space.

A filtering law is a set of states with masses. A move with a density spreads a state's mass over
the grid. A move with no noise carries it to one point, which need not be on the grid.
"""

import dis
import functools
import math
import statistics
from types import CodeType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import DENSITY, MOVE, WEIGH
from sqmc.compiler.jit import lean_kernel
from sqmc.filtering.exact.coefficients import NoExactFilterError
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.evaluator import Evaluator

MAX_POINTS = 4096
PAIRS_A_CALL = 2**16
#: A law whose draws at these uniforms are all equal has no noise.
_UNIFORMS = np.array([1e-15, 0.5, 1 - 1e-15])
_NORMALS = np.array([*map(statistics.NormalDist().inv_cdf, _UNIFORMS)])  # SciPy loads slowly.
#: Factors below this are dropped from matrix products, since two would make a slow subnormal.
_LOG_NEGLIGIBLE = -350.0
#: A sum below this may be missing such factors, so it is taken again from the logs.
_LOG_UNSAFE = -300.0
#: A term this far below the largest does not change a sum of doubles.
_LOG_ROUNDING = -45.0


class Grid(NamedTuple):
    """Evenly spaced points, which are all the whole numbers in a box if the state is ``whole``."""

    points: FloatArray  # (d, n)
    spacing: float
    whole: bool

    @property
    def limits(self) -> FloatArray:
        """The least and the greatest values, (2, d)."""
        return np.array([self.points.min(axis=1), self.points.max(axis=1)])


class Law(NamedTuple):
    states: FloatArray  # (d, n)
    log_masses: FloatArray
    #: (2 d, n): the share of each state's mass that has been at each end of the grid.
    touched: FloatArray

    @classmethod
    def before_start(cls, size: int) -> "Law":
        """Return the one source of step 0, which the initial law ignores."""
        return cls(np.zeros((size, 1)), np.zeros(1), np.zeros((2 * size, 1)))


class Sweep(NamedTuple):
    """What one pass over the data found."""

    increments: FloatArray
    mean: FloatArray
    var: FloatArray
    #: (2, d): the greatest probability, given the data up to any step, that the state had been at
    #: the low and at the high end of the grid.
    ends: FloatArray
    #: (2, d): the greatest probability of a move past each end, for a whole state.
    leaks: FloatArray
    #: Each step's filtering law, if they were asked for.
    laws: list[Law]


class _Move(NamedTuple):
    """One step's transition from some states."""

    sources: FloatArray
    #: (3, d, n): low, middle and high draws from each source, and whether it has no noise.
    draws: FloatArray
    certain: NDArray[np.bool_]
    #: The grid's points that the other sources reach, and which ends of the grid they are at.
    targets: FloatArray
    at_ends: FloatArray
    #: Their probabilities, with a row for each target and a column for each of those sources.
    log_kernel: FloatArray
    kernel: FloatArray
    #: (2, d, n): each source's probability of a move past each end, if the state is whole.
    leaks: FloatArray
    #: Some sources and targets, and the log densities between them, to see if the move changes.
    sample: tuple[FloatArray, FloatArray, FloatArray]


def _exp(logs: FloatArray) -> FloatArray:
    return np.exp(logs, out=np.zeros_like(logs), where=logs > _LOG_NEGLIGIBLE)


@lean_kernel
def _sum_in_logs(log_kernel: FloatArray, rows: NDArray[np.intp], before: Law, after: Law) -> None:
    """Set the given rows of ``after`` to kernel x masses, with no underflow."""
    for row in rows:
        top = -math.inf
        for j in range(log_kernel.shape[1]):
            top = max(top, log_kernel[row, j] + before.log_masses[j])
        total = 0.0
        after.touched[:, row] = 0.0
        for j in range(log_kernel.shape[1]):
            log_term = log_kernel[row, j] + before.log_masses[j] - top
            if log_term > _LOG_ROUNDING:
                term = math.exp(log_term)
                total += term
                for end in range(len(after.touched)):
                    after.touched[end, row] += term * before.touched[end, j]
        after.log_masses[row] = top + math.log(total)
        for end in range(len(after.touched)):
            after.touched[end, row] /= max(total, 1.0)


def _select(law: Law, chosen: NDArray[np.bool_]) -> Law:
    return Law(*(np.compress(chosen, part, axis=-1) for part in law))


def _merge(*laws: Law) -> Law:
    """Return the sum of some laws, with each state once."""
    states, log_masses, touched = (np.concatenate(part, -1) for part in zip(*laws, strict=True))
    states, places = np.unique(states, axis=1, return_inverse=True)
    totals, shares = np.full(states.shape[1], -np.inf), np.zeros((len(touched), states.shape[1]))
    np.logaddexp.at(totals, places.ravel(), log_masses)
    np.add.at(shares.T, places.ravel(), (touched * _exp(log_masses - totals[places.ravel()])).T)
    return Law(states, totals, shares)


def draw_from(evaluator: Evaluator, time: int, sources: FloatArray) -> FloatArray:
    """Return a very low, the middle and a very high draw from each source, (3, d, n)."""
    structure, (size, count) = evaluator.structure, sources.shape
    normal = structure.normal_move if time else structure.normal_start
    noise = np.broadcast_to((_NORMALS if normal else _UNIFORMS).repeat(count), (size, 3 * count))
    table = evaluator.evaluate(MOVE, time, previous=np.hstack([sources] * 3), noise=noise)
    return (
        table[structure.state_row : structure.density_row].reshape(size, -1, count).swapaxes(0, 1)
    )


def log_density(
    evaluator: Evaluator,
    time: int,
    previous: FloatArray,
    states: FloatArray,
    y: FloatArray | None = None,
) -> FloatArray:
    """Return the log density of ``y``, or else of the moves; -inf outside the model's domain."""
    loop = DENSITY if y is None else WEIGH
    table = evaluator.evaluate(loop, time, previous=previous, state=states, y=y)
    found = table[evaluator.structure.density_row]
    return np.where(found < np.inf, found, -np.inf)


@functools.lru_cache(maxsize=256)
def _reads_time(code: CodeType) -> bool:
    """Whether a method of the form (self, t, x) makes any use of t."""
    if code.co_argcount < 3:
        return True
    # One instruction may name two variables, as a tuple.
    named = (instruction.argval for instruction in dis.get_instructions(code))
    return any(code.co_varnames[1] in (own if type(own) is tuple else (own,)) for own in named)


def transition_varies(evaluator: Evaluator) -> bool:
    method = evaluator.program.scope.methods.get("transition")
    return method is None or _reads_time(method.__code__)


class Forward:
    """Takes steps on one grid, and keeps the transition for as long as it stays the same."""

    def __init__(self, evaluator: Evaluator, grid: Grid) -> None:
        self.evaluator, self.grid = evaluator, grid
        self.ends = grid.limits[:, :, None]
        self._latest: _Move | None = None
        self._varies, self._latest_time = transition_varies(evaluator), 0

    def _on_pairs(
        self, time: int, sources: FloatArray, targets: FloatArray, y: FloatArray | None = None
    ) -> FloatArray:
        """Return `log_density` with a row for each target and a column for each source."""
        table = np.empty((targets.shape[1], sources.shape[1]))
        n_rows = max(PAIRS_A_CALL // max(sources.shape[1], 1), 1)
        for first in range(0, len(table) if table.size else 0, n_rows):
            check_stop()
            rows = targets[:, first : first + n_rows]
            pairs = np.tile(sources, rows.shape[1]), rows.repeat(sources.shape[1], axis=1)
            found = log_density(self.evaluator, time, *pairs, y)
            table[first : first + n_rows] = found.reshape(rows.shape[1], -1)
        return table

    def _is_unchanged(self, move: _Move, time: int, sources: FloatArray) -> bool:
        """Whether the last step's transition holds again, by its draws and some probabilities."""
        if not (time and self._latest_time and np.array_equal(sources, move.sources)):
            return False
        # A table of regimes may change in one entry, however rare, so a small one is made anew.
        if not self._varies or (
            self.grid.whole and self.grid.points.size * sources.size <= PAIRS_A_CALL
        ):
            return not self._varies
        (previous, states, expected), draws = move.sample, draw_from(self.evaluator, time, sources)
        return draws.tobytes() == move.draws.tobytes() and (
            not expected.size
            or np.array_equal(log_density(self.evaluator, time, previous, states), expected)
        )

    def _sample(self, n_rows: int, n_columns: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Choose a few entries of each column of a kernel, or all of a sparse table of regimes."""
        if n_rows * n_columns <= (PAIRS_A_CALL if self.grid.whole else 0):
            return np.arange(n_rows).repeat(n_columns), np.tile(np.arange(n_columns), n_rows)
        places = np.arange(n_columns)
        rows = np.concatenate([places, places - 1, places + 3, places[::-1]])
        return rows % n_rows, np.tile(places, 4)

    def move_from(self, time: int, sources: FloatArray) -> _Move:
        """Return the transition into a step, which at step 0 is the initial law."""
        if self._latest and self._is_unchanged(self._latest, time, sources):
            return self._latest
        self._latest, self._latest_time = None, time  # Two kernels may not fit in memory.
        draws = draw_from(self.evaluator, time, sources)
        certain = (draws == draws[1]).all(axis=(0, 1))
        if self.grid.whole:  # Its own probabilities show moves that are too rare to be drawn.
            certain &= log_density(self.evaluator, time, sources, draws[1]) == -np.inf
        log_kernel = self._on_pairs(time, sources[:, ~certain], self.grid.points)
        reached = (log_kernel > -np.inf).any(axis=1)
        log_kernel, targets = log_kernel[reached], self.grid.points[:, reached]
        rows, columns = self._sample(*log_kernel.shape)
        sample = sources[:, ~certain][:, columns], targets[:, rows], log_kernel[rows, columns]
        log_kernel += math.log(self.grid.spacing)
        kernel = _exp(log_kernel)
        leaks = np.zeros((2, *sources.shape))
        if self.grid.whole:
            outside = np.array([draws[0] < self.ends[0], draws[2] > self.ends[1]])
            leaks[:, :, ~certain] = outside[:, :, ~certain] * (1 - kernel.sum(axis=0))
        at_ends = (targets == self.ends).reshape(self.ends.size, -1)
        self._latest = _Move(
            sources, draws, certain, targets, at_ends, log_kernel, kernel, leaks, sample
        )
        return self._latest

    def _spread(self, time: int, law: Law, move: _Move, y: FloatArray | None) -> Law:
        """Move the states that have noise to the grid, and weigh them by ``y``."""
        paired = y is not None and time > 0 and self.evaluator.structure.sees_previous
        masses = _exp(law.log_masses)
        totals = move.kernel @ masses
        touched = (law.touched * masses) @ move.kernel.T / totals
        after = Law(move.targets, np.log(totals), touched)
        log_kernel = move.log_kernel
        if paired:
            log_kernel = log_kernel + self._on_pairs(time, law.states, move.targets, y)
        unsafe = np.flatnonzero(paired | (after.log_masses < _LOG_UNSAFE))
        if unsafe.size:
            _sum_in_logs(log_kernel, unsafe, law, after)
        np.maximum(touched, move.at_ends, out=touched)
        if y is not None and not paired and len(totals):
            after.log_masses[:] += log_density(self.evaluator, time, move.targets, move.targets, y)
        return after

    def step(self, time: int, law: Law, move: _Move, y: FloatArray | None) -> Law:
        """Return the next step's states, with masses that sum to the density of ``y``."""
        if not move.certain.any():
            return self._spread(time, law, move, y)
        before, states = _select(law, move.certain), move.draws[1][:, move.certain]
        log_masses = before.log_masses
        if y is not None:
            log_masses = log_masses + log_density(self.evaluator, time, before.states, states, y)
        carried = Law(states, log_masses, before.touched)
        return _merge(carried, self._spread(time, _select(law, ~move.certain), move, y))

    def links(
        self, time: int, law: Law, targets: FloatArray, y: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return a law's n possible states, and their joint log masses with m targets, (m, n)."""
        possible = law.log_masses > -np.inf
        sources = law.states[:, possible]
        move, table = (
            self.move_from(time, sources),
            np.full((targets.shape[1], possible.sum()), -np.inf),
        )
        rows, places = np.nonzero((targets[:, :, None] == move.targets[:, None]).all(axis=0))
        table[np.ix_(rows, ~move.certain)] = move.log_kernel[places]
        arrives = (targets[:, :, None] == move.draws[1][:, None]).all(axis=0)
        table[arrives & move.certain] = 0.0
        if y is not None and self.evaluator.structure.sees_previous:
            table += self._on_pairs(time, sources, targets, y)
        return sources, table + law.log_masses[possible]


def sweep(evaluator: Evaluator, y: FloatArray, grid: Grid, keep: bool = False) -> Sweep:
    """Filter a series on a grid. From an impossible step on, the increments are -inf."""
    forward, size = Forward(evaluator, grid), len(grid.points)
    mean, var = np.full((2, len(y), size), np.nan)
    result = Sweep(
        np.full(len(y), -np.inf), mean, var, np.zeros((2, size)), np.zeros((2, size)), []
    )
    law, masses = Law.before_start(size), np.ones(1)
    for time, observation in enumerate(y):
        check_stop()
        move = forward.move_from(time, law.states)
        np.maximum(result.leaks, move.leaks @ masses, out=result.leaks)
        law = forward.step(time, law, move, None if np.isnan(observation).all() else observation)
        if len(law.log_masses) > 2 * MAX_POINTS:
            raise NoExactFilterError(
                f"By step {time} the state can take {len(law.log_masses):,} values, which is too "
                "many for the grid filter. Use sqmc.loglik."
            )
        top = law.log_masses.max(initial=-np.inf)
        if top == -np.inf:
            break
        masses = _exp(law.log_masses - top)
        result.increments[time] = top + math.log(masses.sum())
        law.log_masses[:] -= result.increments[time]
        result.laws.extend([law] * keep)
        masses /= masses.sum()
        mean[time] = law.states @ masses
        var[time] = (law.states - mean[time, :, None]) ** 2 @ masses
        np.maximum(result.ends, (law.touched @ masses).reshape(2, size), out=result.ends)
    return result
