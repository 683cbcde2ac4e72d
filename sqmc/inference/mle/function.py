"""The function that a search maximises: a smooth stand-in for the log-likelihood, or particles."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.inference.sizing import work_of
from sqmc.replication.running import Execution

#: Smooth values that take less than this are mostly Python, which threads would only slow down.
_THREADED_SECONDS = 2e-3
#: Pilots are run again when the search has moved this many standard errors.
_NEAR = 0.5
#: A bar shows this many of the estimates.
_N_SHOWN = 4


class OutOfTimeError(Exception):
    """A search has passed its time limit."""


class Correction(NamedTuple):
    """A quadratic that takes the smooth approximation to the log-likelihood, near a centre."""

    centre: FloatArray
    #: (p,) and (p, p): its gradient there, and minus its Hessian.
    gradient: FloatArray
    curvature: FloatArray
    #: (p,): it is level past these offsets. Carried on, it would raise a false peak on a plateau.
    limits: Any = math.inf

    def __call__(self, points: FloatArray) -> FloatArray:
        offsets = np.clip(points - self.centre, -self.limits, self.limits)
        return (offsets * (self.gradient - offsets @ self.curvature / 2)).sum(axis=1)

    def gradient_at(self, point: FloatArray) -> FloatArray:
        return self.gradient - self.curvature @ (point - self.centre)


@dataclasses.dataclass(eq=False)
class SearchFunction:
    """The log-likelihood, plus any log prior, at points in unconstrained coordinates."""

    objective: Objective
    execution: Execution
    n_particles: int
    max_particles: int
    log_prior: Callable[[FloatArray], float] | None = None
    #: On the clock of `time.monotonic`.
    deadline: float = math.inf
    #: A tqdm bar.
    bar: Any = None
    #: Whether values come from an exact filter or the corrected approximation, with no noise.
    smooth: bool = False
    correction: Correction | None = None
    #: Whether the approximation has failed at some point.
    has_failed: bool = False
    _anchor: FloatArray | None = None

    def __post_init__(self) -> None:
        self.space = self.objective.space

    def try_smooth(self, point: FloatArray) -> bool:
        """Use smooth values if there is one at this point, and return whether there is."""
        model = self.objective.legal_model_at(point)
        self.objective = self.objective.approximated_from(model, afresh=True)
        self.smooth = math.isfinite(self.objective.approximation(point))
        self.correction, self.has_failed, self._anchor = None, False, None
        return self.smooth

    def anchor_at(self, point: FloatArray) -> None:
        """Choose and fit the proposal that runs near this point will start from."""
        if self._anchor is None or not np.array_equal(point, self._anchor):
            self.objective, _ = self.objective.chosen_at(point)
            self._anchor = point
            if self.objective.exact:  # Its values now take the approximation's place.
                self.correction = None

    def _is_near_anchor(self, point: FloatArray, root: FloatArray) -> bool:
        if self._anchor is None or not self.objective.piloted:
            return False
        offset, free = point - self._anchor, root.any(axis=1)
        distance = np.linalg.norm(np.linalg.lstsq(root[free], offset[free])[0])
        return bool(distance < _NEAR and np.abs(offset[~free]).max(initial=0) < 1)

    def visit(self, point: FloatArray, root: FloatArray) -> None:
        """Get ready for values around the search's best point, given a root of its covariance."""
        model = self.objective.model_at(point)
        if model is None:
            return
        if self.smooth:
            self.objective = self.objective.approximated_from(model)
        elif not self._is_near_anchor(point, root):
            with contextlib.suppress(ModelError, OverflowError):
                self.anchor_at(point)
        if self.bar is not None:
            pairs = list(zip(self.space.labels, self.space.entries(point), strict=True))
            self.bar.set_postfix_str(" ".join(f"{a}={b:.4g}" for a, b in pairs[:_N_SHOWN]))

    def expect(self, n_values: int) -> None:
        """Tell the bar about how many more values are needed."""
        if self.bar is not None:
            self.bar.total = self.bar.n + n_values

    def work(self, n_runs: int) -> int:
        """Return how many random numbers this many runs take."""
        return work_of(self.objective.estimator) * self.n_particles * n_runs

    def add_particles(self, factor: int = 4) -> bool:
        """Use up to this many times more particles. Return whether any more were allowed."""
        before = self.n_particles
        self.n_particles = max(min(factor * before, self.max_particles), before)
        return self.n_particles > before

    def __call__(self, points: FloatArray, seeds: Sequence[int], close: bool = False) -> FloatArray:
        """Return the values at points (n, p), as (n, seeds). An impossible point has -inf.

        Points are ``close`` if they are within a standard error or two of the last one visited.
        Smooth values are then quicker, and good enough for any but the final curvature.
        """
        if not self.smooth:
            return self.by_particles(points, seeds, close)
        self._count(len(points))
        began = time.thread_time()
        task = functools.partial(_smooth_value, self._objective(close), self.log_prior, points)
        values = np.empty(len(points))
        values[0] = task(0)
        serial = time.thread_time() - began < _THREADED_SECONDS
        execution = Execution(1) if serial else self.execution
        values[1:] = execution.map(functools.partial(_after_first, task), len(points) - 1)
        if self.correction is not None:
            values += self.correction(points)
        self.has_failed |= bool(np.isnan(values).any())
        return np.where(np.isnan(values), -np.inf, values)[:, None]

    def by_particles(
        self, points: FloatArray, seeds: Sequence[int], close: bool = False
    ) -> FloatArray:
        """Return the values of runs, with common random numbers, even if there are smooth ones."""
        self._count(len(points) * len(seeds))
        evaluate = ParallelObjective(self._objective(close), self.execution, self.log_prior)
        return evaluate(points, self.n_particles, seeds)

    def _objective(self, close: bool) -> Objective:
        return dataclasses.replace(self.objective, close=True) if close else self.objective

    def _count(self, n_values: int) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        if self.bar is not None:
            self.bar.total = max(self.bar.total, self.bar.n + 2 * n_values)
            self.bar.update(n_values)


def _after_first(task: Callable[[int], float], index: int) -> float:
    return task(index + 1)


def _smooth_value(
    objective: Objective,
    log_prior: Callable[[FloatArray], float] | None,
    points: FloatArray,
    index: int,
) -> float:
    try:
        prior = 0.0 if log_prior is None else log_prior(points[index])
        return prior + objective.approximation(points[index]) if prior > -math.inf else prior
    except OverflowError:
        return -math.inf
