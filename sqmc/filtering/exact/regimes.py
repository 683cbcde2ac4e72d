"""The likelihood of a state with a few whole values, by the forward algorithm (Hamilton, 1989).

The states are the whole points of a box. Nothing is cut off: a run finishes only if it has shown
that every move from a state with any probability stays among those points. Otherwise the box grows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import (
    DENSITY,
    MOVE,
    WEIGH,
    WIDTH,
    Frame,
    Rows,
    call_loop,
    load_observation,
)
from sqmc.compiler.jit import kernel, lean_kernel
from sqmc.filtering.exact.forward import Grid, Law, Sweep, transition_varies
from sqmc.interrupts import check_stop
from sqmc.maths import ndtri
from sqmc.statespace.compilation.evaluator import Evaluator

LOOPS = (MOVE, WEIGH, DENSITY)
#: The most states for which summing beats a particle filter: if the transition is the same at
#: every step, and if its table must be made anew at each.
_MOST_STATES, _MOST_VARYING_STATES = 1024, 256
#: A very low, a middling and a very high draw, as uniforms and as normal variates.
_UNIFORMS = np.array([1e-15, 0.382, 1 - 1e-15])
_NOISE = np.array([_UNIFORMS, ndtri(_UNIFORMS)])
#: Probabilities that sum to 1 within this are those of a discrete law.
_ROUNDING = 1e-9
#: A sum below this may have lost terms to underflow, so it is taken again from the logs.
_UNSAFE = 1e-200
#: A side longer than this holds counts, and grows by half so that few runs find its end.
_FEW_VALUES = 8
#: How a run ends: with the likelihood, with a move out of the box, or with no answer.
_FINISHED, _ESCAPED, _REFUSED = range(3)


class _Box(NamedTuple):
    #: (2, d): the least and greatest values, which a run widens if a move passes them.
    limits: FloatArray
    #: (d, n)
    states: FloatArray
    #: (2, 3): the noise of three draws, at step 0 and later.
    noise: FloatArray


class _Moves(NamedTuple):
    """For each source, the states that it can move to. The arrays have a row a source."""

    #: (n,): how many there are, or -1 if they have yet to be found.
    counts: NDArray[np.int64]
    targets: NDArray[np.int64]
    probabilities: FloatArray
    logs: FloatArray


@lean_kernel
def _stays_inside(frame: Frame, rows: Rows, box: _Box, time: int) -> int:
    """Check that the parent in the block moves to whole numbers, and never past the limits."""
    size, outcome = len(box.states), _FINISHED
    for j in range(size):
        for i in range(3):
            rows.noise[j, i] = box.noise[min(time, 1), i]
    if not call_loop(frame, MOVE, time, 3):
        return _REFUSED
    for j in range(size):
        for i in range(3):
            drawn = rows.states[j, i]
            if drawn != np.floor(drawn):
                return _REFUSED
            if not box.limits[0, j] <= drawn <= box.limits[1, j]:
                box.limits[int(drawn > box.limits[1, j]), j] = drawn
                outcome = _ESCAPED
    if outcome == _ESCAPED:
        return outcome
    # A move too rare to be drawn still has a probability, one step outside the box.
    for j in range(size):
        rows.states[j, : 2 * size] = rows.states[j, 1]
        rows.states[j, 2 * j] = box.limits[0, j] - 1
        rows.states[j, 2 * j + 1] = box.limits[1, j] + 1
    if not call_loop(frame, DENSITY, time, 2 * size):
        return _REFUSED
    for i in range(2 * size):
        if rows.log_density[i] > -math.inf:
            box.limits[i % 2, i // 2] += 1 if i % 2 else -1
            outcome = _ESCAPED
    return outcome


@lean_kernel
def _find_moves(frame: Frame, rows: Rows, box: _Box, time: int, source: int, moves: _Moves) -> int:
    """Fill one source's row of ``moves``."""
    size, n_states = box.states.shape
    for j in range(size):
        rows.parents[j, : min(frame[WIDTH], max(n_states, 2 * size, 3))] = box.states[j, source]
    outcome = _stays_inside(frame, rows, box, time)
    if outcome != _FINISHED:
        return outcome
    n_found, total = 0, 0.0
    for first in range(0, n_states, frame[WIDTH]):
        count = min(frame[WIDTH], n_states - first)
        for j in range(size):
            for i in range(count):
                rows.states[j, i] = box.states[j, first + i]
        if not call_loop(frame, DENSITY, time, count):
            return _REFUSED
        for i in range(count):
            if rows.log_density[i] > -math.inf:
                moves.targets[source, n_found] = first + i
                moves.logs[source, n_found] = rows.log_density[i]
                moves.probabilities[source, n_found] = math.exp(rows.log_density[i])
                total += moves.probabilities[source, n_found]
                n_found += 1
    moves.counts[source] = n_found
    return _FINISHED if abs(total - 1.0) < _ROUNDING else _REFUSED


@lean_kernel
def _weigh(
    frame: Frame,
    rows: Rows,
    box: _Box,
    time: int,
    parent: int,
    states: NDArray[np.int64],
    out: FloatArray,
) -> bool:
    """Add the observation's log density at some states to ``out``. Return whether it is legal.

    With no ``parent``, which is -1, each state stands for its own.
    """
    for first in range(0, len(states), frame[WIDTH]):
        count = min(frame[WIDTH], len(states) - first)
        for j in range(len(box.states)):
            for i in range(count):
                rows.states[j, i] = box.states[j, states[first + i]]
                rows.parents[j, i] = rows.states[j, i] if parent < 0 else box.states[j, parent]
        if not call_loop(frame, WEIGH, time, count):
            return False
        for i in range(count):
            if not rows.log_density[i] < math.inf:
                return False
            out[states[first + i]] += rows.log_density[i]
    return True


@lean_kernel
def _add_in_logs(
    moves: _Moves, source: int, log_mass: float, extra: FloatArray, out: FloatArray
) -> None:
    """Add a source's share, times exp(extra), to each of its targets, with no underflow."""
    for k in range(moves.counts[source]):
        target = moves.targets[source, k]
        term = log_mass + moves.logs[source, k] + extra[target]
        if term > -math.inf:
            out[target] = np.logaddexp(out[target], term)


@kernel
def _forward(
    frame: Frame,
    rows: Rows,
    box: _Box,
    y: FloatArray,
    varies: bool,
    sees_previous: bool,
    increments: FloatArray,
    history: FloatArray,
) -> int:
    """Fill the increments, and any rows of log masses. Return how the run ended."""
    n_states = box.states.shape[1]
    square = (n_states, n_states)
    moves = _Moves(
        np.full(n_states, -1), np.empty(square, np.int64), np.empty(square), np.empty(square)
    )
    before, after = np.full(n_states, -np.inf), np.empty(n_states)
    totals, extra = np.empty(n_states), np.empty(n_states)
    reached = np.empty(n_states, np.int64)
    before[0] = 0.0  # The initial law ignores its source.
    for time in range(len(y)):
        observed = load_observation(rows, y[time]) > 0
        if varies or time == 1:
            moves.counts[:] = -1
        # Predict. A state that can be reached has a total above zero, however small.
        totals[:] = 0.0
        for source in range(n_states):
            if before[source] == -np.inf:
                continue
            if moves.counts[source] < 0:
                outcome = _find_moves(frame, rows, box, time, source, moves)
                if outcome != _FINISHED:
                    return outcome
            mass = math.exp(before[source])
            for k in range(moves.counts[source]):
                share = mass * moves.probabilities[source, k]
                totals[moves.targets[source, k]] += max(share, _UNSAFE * _ROUNDING**3)
        paired = observed and sees_previous and time > 0
        n_reached, in_logs = 0, paired
        for state in range(n_states):
            safe = totals[state] > _UNSAFE and not paired
            after[state] = math.log(totals[state]) if safe else -np.inf
            extra[state] = -np.inf if safe else 0.0
            if totals[state] > 0:
                reached[n_reached] = state
                n_reached += 1
                in_logs |= not safe
        for source in range(n_states if in_logs else 0):
            if before[source] == -np.inf:
                continue
            if paired:
                extra[:] = 0.0
                targets = moves.targets[source, : moves.counts[source]]
                if not _weigh(frame, rows, box, time, source, targets, extra):
                    return _REFUSED
            _add_in_logs(moves, source, before[source], extra, after)
        # Update.
        if observed and not paired:  # noqa: SIM102, as the second test does the work
            if not _weigh(frame, rows, box, time, -1, reached[:n_reached], after):
                return _REFUSED
        top, total = after.max(), 0.0
        if top == -np.inf:
            return _FINISHED
        for state in range(n_states):
            total += math.exp(after[state] - top)
        increments[time] = top + math.log(total)
        for state in range(n_states):
            before[state] = after[state] - increments[time]
        for state in range(n_states if len(history) else 0):
            history[time, state] = before[state]
    return _FINISHED


def as_sweep(states: FloatArray, increments: FloatArray, history: FloatArray) -> Sweep:
    """Return the findings in the log masses, (T, n), of some states, (d, n)."""
    masses, nothing = np.exp(history), np.zeros((2, len(states)))
    mean = masses @ states.T
    var = np.array(
        [(masses * (x - m[:, None]) ** 2).sum(axis=1) for x, m in zip(states, mean.T, strict=True)]
    )
    return Sweep(
        increments, mean, var.T, nothing, nothing, [Law(states, row, nothing) for row in history]
    )


def sum_over_regimes(
    evaluator: Evaluator, y: FloatArray, limits: FloatArray, most_kept: int
) -> tuple[Sweep, Grid] | None:
    """Filter on a box that holds every state, or return None if there is no such box.

    ``limits``, of shape (2, d), is the box to try first. Unless ``most_kept`` is zero the filtering
    laws are kept, and may take that many numbers.
    """
    structure, varies = evaluator.structure, transition_varies(evaluator)
    noise = _NOISE[[int(structure.normal_start), int(structure.normal_move)]]
    while (sides := limits[1] - limits[0] + 1).prod() <= (
        _MOST_VARYING_STATES if varies else _MOST_STATES
    ):
        check_stop()
        states = np.indices(sides.astype(int)).reshape(len(sides), -1) + limits[0, :, None]
        if 0 < most_kept < len(y) * states.shape[1]:
            return None
        box, increments = _Box(limits.copy(), states, noise), np.full(len(y), -np.inf)
        history = np.full((len(y) if most_kept else 0, states.shape[1]), -np.inf)
        model = evaluator.frame, evaluator.rows
        outcome = _forward(*model, box, y, varies, structure.sees_previous, increments, history)
        if outcome == _FINISHED:
            return as_sweep(states, increments, history), Grid(states, 1.0, True)
        if outcome == _REFUSED:
            return None
        growth = np.sign(box.limits - limits) * np.where(sides > _FEW_VALUES, sides // 2, 0)
        limits = box.limits + growth
    return None
