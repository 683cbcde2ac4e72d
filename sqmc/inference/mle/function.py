"""The function that a search maximises: a smooth stand-in for the log-likelihood, or particles."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.inference.mle.clock import Clock
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.inference.sizing import work_of
from sqmc.replication.running import Execution

#: Pilots are run again when the search has moved this many standard errors.
_NEAR = 0.5


@dataclasses.dataclass(eq=False)
class SearchFunction:
    """The log-likelihood, plus any log prior, at points in unconstrained coordinates."""

    objective: Objective
    execution: Execution
    n_particles: int
    max_particles: int
    log_prior: Callable[[FloatArray], float] | None = None
    clock: Clock = dataclasses.field(default_factory=Clock)
    smooth = False
    _anchor: FloatArray | None = None

    def __post_init__(self) -> None:
        self.space = self.objective.space

    def anchor_at(self, point: FloatArray) -> None:
        """Choose and fit the proposal that runs near this point will start from."""
        if self._anchor is None or not np.array_equal(point, self._anchor):
            self.objective, _ = self.objective.chosen_at(point)
            self._anchor = point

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
        if not self._is_near_anchor(point, root):
            with contextlib.suppress(ModelError, OverflowError):
                self.anchor_at(point)
        self.clock.show(self.space, point)

    def work(self, n_runs: int) -> int:
        """Return how many random numbers this many runs take."""
        return work_of(self.objective.estimator) * self.n_particles * n_runs

    def add_particles(self, factor: int = 4) -> bool:
        """Use up to this many times more particles. Return whether any more were allowed."""
        before = self.n_particles
        self.n_particles = max(min(factor * before, self.max_particles), before)
        return self.n_particles > before

    def __call__(self, points: FloatArray, seeds: Sequence[int], close: bool = False) -> FloatArray:
        """Return the values at points (n, p), as (n, seeds). An impossible point has -inf."""
        self.clock.count(len(points) * len(seeds))
        objective = dataclasses.replace(self.objective, close=True) if close else self.objective
        evaluate = ParallelObjective(objective, self.execution, self.log_prior)
        return evaluate(points, self.n_particles, seeds)
