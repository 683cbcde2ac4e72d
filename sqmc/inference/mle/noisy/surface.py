"""Runs of a filter at many parameter values, with the terms that each log-likelihood sums."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError, ModelIndexError
from sqmc.inference.mle.clock import Clock
from sqmc.inference.objective import Objective
from sqmc.inference.sizing import work_of
from sqmc.replication.running import Execution
from sqmc.statespace.panel import all_rows

#: Neighbouring terms are added up until there are at most this many, or this many a coordinate.
_MOST_TERMS, _TERMS_A_COORDINATE = 256, 8


class Runs(NamedTuple):
    """Runs at n points with each of s seeds."""

    #: (n, s): the log-likelihood plus any log prior. An impossible point has -inf.
    values: FloatArray
    #: (n, s, m): the parts of the log-likelihood, by step or by unit, less their mean.
    terms: FloatArray


@dataclasses.dataclass(eq=False)
class Surface:
    """The estimated log-likelihood as a function of the k coordinates that are not held."""

    objective: Objective
    execution: Execution
    clock: Clock
    log_prior: Callable[[FloatArray], float] | None
    max_particles: int
    max_work: float
    #: (p,) each: the values of all the coordinates, and which of them stay there.
    origin: FloatArray
    held: NDArray[np.bool_]
    #: Where the objective's proposal was fitted.
    anchored: FloatArray | None = None

    @functools.cached_property
    def n_observed(self) -> int:
        return max(int(np.isfinite(all_rows(self.objective.estimator.y)).sum()), 1)

    @property
    def work(self) -> int:
        """How many random numbers one particle takes in a run."""
        return work_of(self.objective.estimator)

    def whole(self, point: FloatArray) -> FloatArray:
        """Return all p coordinates, from the k that move."""
        whole = self.origin.copy()
        whole[~self.held] = point
        return whole

    def reach(self, point: FloatArray) -> FloatArray:
        """Return the longest change in each coordinate that still counts as local, (k,)."""
        return self.objective.space.reach(self.whole(point))[~self.held]

    def anchor_at(self, point: FloatArray) -> None:
        """Choose and fit the proposal that later runs share, unless that has been done."""
        if self.anchored is None or not np.array_equal(point, self.anchored):
            first = self.objective.chosen is None
            with contextlib.suppress(*() if first else (ValueError, ArithmeticError)):
                self.objective = self.objective.chosen_at(self.whole(point))[0]
            self.anchored = point

    def run(self, points: FloatArray, n_particles: int, seeds: Sequence[int], close: bool) -> Runs:
        """Run at whole points, (n, p). All share each seed, so that their errors partly cancel."""
        self.clock.count(len(points) * len(seeds))
        objective = dataclasses.replace(self.objective, close=close)
        task = functools.partial(_runs_at, objective, self.log_prior, points, n_particles, seeds)
        found = self.execution.map(task, len(points))
        values = np.array([own for own, _ in found])
        sizes = {terms.shape[1] for own, terms in found if own.max() > -math.inf}
        # Terms can be compared only if all the plans split the likelihood in the same way.
        size = sizes.pop() if len(sizes) == 1 else 1
        terms = np.zeros((*values.shape, size))
        for row, (_, own) in zip(terms, found, strict=True):
            if own.shape[1] == size:
                row[:] = own
        return Runs(values, terms)


def _runs_at(
    objective: Objective,
    log_prior: Callable[[FloatArray], float] | None,
    points: FloatArray,
    n_particles: int,
    seeds: Sequence[int],
    index: int,
) -> tuple[FloatArray, FloatArray]:
    """Return the values (s,) and terms (s, m) at one point. A NaN is only a place to avoid."""
    point, impossible = points[index], (np.full(len(seeds), -np.inf), np.zeros((len(seeds), 1)))
    try:
        prior = 0.0 if log_prior is None else log_prior(point)
        if prior == -math.inf or (model := objective.model_at(point)) is None:
            return impossible
        plan, n_particles = objective.plan_for(model, n_particles)
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.array([plan.terms(n_particles, seed) for seed in seeds])
            most = max(_MOST_TERMS, _TERMS_A_COORDINATE * len(point))
            starts = np.arange(0, terms.shape[1], math.ceil(terms.shape[1] / most))
            terms = np.add.reduceat(terms, starts, axis=1)
            values = prior + terms.sum(axis=1)
    except ModelIndexError:
        raise
    except (ModelError, OverflowError):
        return impossible
    possible = np.isfinite(values)
    terms[~possible] = 0.0
    return np.where(possible, values, -np.inf), terms - terms.mean(axis=1, keepdims=True)
