"""Draws a series from a model."""

from typing import Any, NoReturn

import numpy as np

from sqmc.arguments import FloatArray, RandomSource, check_count, check_memory, draw_seed
from sqmc.compiler.calling import DONE, LAST_LOOP, MOVE, OBSERVE, Frame, Rows, call_loop, copy
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Key, Matrices, Matrix, Vector
from sqmc.interrupts import check_stop
from sqmc.kernels.noise import normal_quantile, to_uniform
from sqmc.kernels.random_bits import random_word
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program, check_covariates
from sqmc.statespace.past import past_field, with_stand_in_past
from sqmc.statespace.placement import flat_start_error

_STEPS_A_CALL = 1024


@inline
def _fill_noise(key: Key, normal: bool, rows: Rows) -> None:
    for j in range(len(rows.noise)):
        u = to_uniform(random_word(key, j))
        rows.noise[j, 0] = normal_quantile(u) if normal else u


@inline
def _keep(drawn: Matrix, target: Vector) -> bool:
    """Copy the block's first column. Return whether it holds no NaN."""
    legal = True
    for j in range(target.size):
        target[j] = drawn[j, 0]
        legal &= not np.isnan(target[j])
    return legal


@lean_kernel
def _extend_path(
    frame: Frame,
    rows: Rows,
    seed: int,
    start: int,
    stop: int,
    normal: tuple[bool, bool],
    states: Matrix,
    y: Matrix,
) -> int:
    """Simulate steps from ``start``, and return the one at which it stopped."""
    for time in range(start, stop):
        _fill_noise(random_word(seed, 2 * time), normal[min(time, 1)], rows)
        if not (call_loop(frame, MOVE, time, 1) and _keep(rows.states, states[time])):
            return time
        _fill_noise(random_word(seed, 2 * time + 1), False, rows)
        if not (call_loop(frame, OBSERVE, time, 1) and _keep(rows.noise, y[time])):
            return time
        for j in range(states.shape[1]):
            rows.parents[j, 0] = states[time, j]
    return stop


@lean_kernel
def _step_each(
    frame: Frame, rows: Rows, time: int, inputs: Matrix, past: Matrix, drawn: Matrices, out: Matrix
) -> bool:
    """Take a step on each path, with its own draws as the past. Return whether all went well."""
    size, ahead, n_observed = len(rows.parents), drawn.shape[1], past.shape[1]
    for i in range(inputs.shape[1]):
        for step in range(ahead):
            copy(drawn[i, step], past[time - ahead + step], n_observed)
        for j in range(len(inputs) - n_observed):
            (rows.parents[j] if j < size else rows.noise[j - size])[0] = inputs[j, i]
        if not (call_loop(frame, MOVE, time, 1) and _keep(rows.states, out[i, :size])):
            return False
        for j in range(n_observed):
            rows.noise[j, 0] = inputs[len(inputs) - n_observed + j, i]
        if not (call_loop(frame, OBSERVE, time, 1) and _keep(rows.noise, out[i, size:])):
            return False
    return True


def _fail(evaluator: Evaluator, time: int) -> NoReturn:
    if not evaluator.frame[DONE]:
        evaluator.raise_exception()
    evaluator.raise_illegal(int(evaluator.frame[LAST_LOOP]), time, evaluator.block[:, 0], "NaN")


def drawing_evaluator(program: Program, first: int) -> tuple[Evaluator, FloatArray | None]:
    """Return what draws from step ``first`` on, and the rows, (T, k), of any past that it reads."""
    evaluator = Evaluator(program, (MOVE, OBSERVE), 1)  # This checks the code on the rows as given.
    if (name := past_field(program.model.__class__)) is None:
        return evaluator, None
    program = Program(program.model)
    program.addresses((MOVE, OBSERVE))
    rows = program.writable_rows(name)
    evaluator, rows[first:] = Evaluator(program, (MOVE, OBSERVE), 1), np.nan
    return evaluator, rows.reshape(len(rows), -1)


def step_with_own_pasts(
    evaluator: Evaluator, past: FloatArray, time: int, inputs: FloatArray, drawn: FloatArray
) -> FloatArray:
    """Return each of N paths' next state and observation, (d + k, N).

    ``inputs`` stacks their states, the move's noise and the observation's. ``drawn``, (N, n, k),
    has their observations of the n steps before.
    """
    out = np.empty((len(drawn), evaluator.structure.dimension + past.shape[1]))
    if not _step_each(evaluator.frame, evaluator.rows, time, inputs, past, drawn, out):
        _fail(evaluator, time)
    return out.T


def simulate(model: Any, n_steps: int, rng: RandomSource) -> tuple[FloatArray, FloatArray]:
    """Return the states and observations of one series."""
    n_steps, seed = check_count("n_steps", n_steps), draw_seed(rng)
    if past_field(model):
        check_memory(16 * n_steps, f"Simulating {n_steps:,} steps", "Ask for fewer steps.")
    model = with_stand_in_past(model, n_steps)
    check_covariates(model, n_steps, "the simulation has")
    evaluator, past = drawing_evaluator(Program(model), 0)
    structure, frame = evaluator.structure, evaluator.frame
    if structure.diffuse:
        raise flat_start_error(model, "simulated", "Give it a proper initial law, such as a Normal")
    n_bytes = 8 * n_steps * (structure.dimension + structure.n_observed)
    check_memory(n_bytes, f"Simulating {n_steps:,} steps", "Ask for fewer steps.")
    states, y = np.empty((n_steps, structure.dimension)), np.empty((n_steps, structure.n_observed))
    y = y if past is None else past
    normal = (structure.normal_start, structure.normal_move)
    for start in range(0, n_steps, _STEPS_A_CALL):
        check_stop()
        stop = min(start + _STEPS_A_CALL, n_steps)
        reached = _extend_path(frame, evaluator.rows, seed, start, stop, normal, states, y)
        if reached < stop:
            _fail(evaluator, reached)
    y = y.reshape(-1, *structure.observation_shape)
    return states.reshape(-1, *structure.state_shape), y if past is None else y.copy()
