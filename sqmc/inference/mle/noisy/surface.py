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
from sqmc.filtering.solvers.plans import MOST_TERMS
from sqmc.inference.mle.clock import Clock
from sqmc.inference.objective import Objective
from sqmc.inference.sizing import work_of
from sqmc.replication.running import Execution
from sqmc.statespace.panel import all_rows

#: Neighbouring terms are added up, but this many are left for each coordinate.
_TERMS_A_COORDINATE = 8


class Runs(NamedTuple):
    """Runs at n points with each of s seeds."""

    #: (n, s): the log-likelihood plus any log prior. An impossible point has -inf.
    values: FloatArray
    #: (n, s, m): the parts of the log-likelihood, by step or by unit, less their mean.
    terms: FloatArray
    #: (n, s, m): how much of each term is the looking ahead of a twist that was fitted elsewhere.
    ahead: FloatArray
    #: (n,): about how far the mean of the values falls short of the truth, for their noise.
    shortfalls: FloatArray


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
        sizes = {terms.shape[2] for own, terms in found if own.max() > -math.inf}
        # Terms can be compared only if all the plans split the likelihood in the same way.
        size = sizes.pop() if len(sizes) == 1 else 1
        terms = np.zeros((*values.shape, 2, size))
        for row, (_, own) in zip(terms, found, strict=True):
            if own.shape[2] == size:
                row[:] = own[:, :2] - own[:, :2].mean(axis=2, keepdims=True)
        shortfalls = np.array([_shortfall(own[:, 2]) for _, own in found])
        return Runs(values, terms[:, :, 0], terms[:, :, 1], shortfalls)


def _shortfall(terms: FloatArray) -> float:
    """Return half the variance of the sum of some terms, (s, m), whose errors are independent.

    The log of an unbiased estimate is too low by that much. For a small gap between two seeds this
    is a quarter of its square. For a large one it is half the gap, which trusts the higher run.
    """
    gaps = terms - np.roll(terms, 1, axis=0)
    return float((np.logaddexp(gaps, -gaps) - math.log(2)).sum() / 2 / len(terms))


def _runs_at(
    objective: Objective,
    log_prior: Callable[[FloatArray], float] | None,
    points: FloatArray,
    n_particles: int,
    seeds: Sequence[int],
    index: int,
) -> tuple[FloatArray, FloatArray]:
    """Return the values (s,) and their splits (s, 3, m) at one point. A NaN is only avoided."""
    point, impossible = points[index], (np.full(len(seeds), -np.inf), np.zeros((len(seeds), 3, 1)))
    try:
        prior = 0.0 if log_prior is None else log_prior(point)
        if prior == -math.inf or (model := objective.model_at(point)) is None:
            return impossible
        plan, n_particles = objective.plan_for(model, n_particles)
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.array([plan.split(n_particles, seed) for seed in seeds])
            most = max(MOST_TERMS, _TERMS_A_COORDINATE * len(point))
            starts = np.arange(0, terms.shape[2], math.ceil(terms.shape[2] / most))
            terms = np.add.reduceat(terms, starts, axis=2)
            values = prior + terms[:, 0].sum(axis=1)
    except ModelIndexError:
        raise
    except (ModelError, OverflowError):
        return impossible
    possible = np.isfinite(values)
    terms[~possible] = 0.0
    terms[:, 2] *= possible.all()
    return np.where(possible, values, -np.inf), terms
