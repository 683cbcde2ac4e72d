"""Forecasts several steps ahead for a model that reads its past, which must not see the data."""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import (
    MOVE,
    OBSERVE,
    WEIGH,
    Frame,
    Rows,
    call_loop,
    copy,
    load_observation,
)
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.clouds import Mover, Weighted
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.simulation import drawing_evaluator, step_with_own_pasts


@lean_kernel
def _weigh_each(
    frame: Frame,
    rows: Rows,
    time: int,
    y: Vector,
    pairs: Matrix,
    past: Matrix,
    drawn: Matrices,
    out: Vector,
) -> bool:
    """Find the log density of y on each path, whose parent and state are a column of ``pairs``."""
    size, ahead = len(rows.parents), drawn.shape[1]
    load_observation(rows, y)
    for i in range(len(out)):
        for step in range(ahead):
            copy(drawn[i, step], past[time - ahead + step], past.shape[1])
        for j in range(size):
            rows.parents[j, 0], rows.states[j, 0] = pairs[j, i], pairs[size + j, i]
        if not call_loop(frame, WEIGH, time, 1):
            return False
        out[i] = rows.log_density[0]
    return True


class OwnPasts:
    """Carries filtering laws forward, on paths that each read the observations that they drew."""

    def __init__(self, program: Program, y: FloatArray, size: int, seed: int) -> None:
        self._y, self._size, self._generator = y, size, np.random.default_rng(seed)
        self._mover = Mover(Evaluator(program, (MOVE, OBSERVE), size), size, seed)
        drawing, past = drawing_evaluator(program, len(y))
        assert past is not None
        self._evaluator, self._past = Evaluator(drawing.program, (MOVE, WEIGH, OBSERVE), 1), past

    def at(self, time: int, origin: int, given: Weighted | None) -> tuple[FloatArray, FloatArray]:
        """Return draws of a step's observation, (k, N), and each path's log density of the data."""
        evaluator, past, y = self._evaluator, self._past, self._y
        past[: origin + 1], past[origin + 1 :] = y[: origin + 1], np.nan
        size, cloud = (
            evaluator.structure.dimension,
            given and given.resized(self._size, self._generator.random()),
        )
        drawn = np.empty((self._size, 0, y.shape[1]))
        for step in range(origin + 1, time + 1):
            parents, moving, seeing = self._mover.deal(step, *(cloud or (None,)))
            previous = cloud.particles[:, parents] if cloud else np.zeros((size, self._size))
            inputs = np.ascontiguousarray(
                np.vstack([previous, self._mover.noise(step, moving), seeing])
            )
            before = drawn[parents] if cloud else drawn
            states, seen = np.split(
                step_with_own_pasts(evaluator, past, step, inputs, before), [size]
            )
            drawn = np.concatenate([before, seen.T[:, None]], axis=1)
            cloud = Weighted(states, np.full(self._size, 1 / self._size))
        log_densities, pairs = (
            np.zeros(self._size),
            np.ascontiguousarray(np.vstack([previous, states])),
        )
        model = evaluator.frame, evaluator.rows
        if not (
            np.isnan(y[time]).all()
            or _weigh_each(*model, time, y[time], pairs, past, before, log_densities)
        ):
            evaluator.raise_exception()
        return seen, log_densities
