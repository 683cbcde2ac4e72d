"""The estimated log-likelihood in unconstrained coordinates, as `fit` and `pmmh` see it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError, ModelIndexError
from sqmc.inference.differences import Group
from sqmc.inference.estimator import Smoothed
from sqmc.inference.panels.estimator import AnyEstimator, AnyPlan
from sqmc.inference.sizing import FIRST_SIZE, search_size
from sqmc.inference.space import Space
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.statespace.compilation.analysis.chain import Chain
from sqmc.statespace.model import Model
from sqmc.statespace.unit_models import per_unit_names
from sqmc.wording import option

#: A number of particles that suits a twisted run is far too few for the run that replaces it.
FALL_BACK_PARTICLES = 1024
#: The start must have a likelihood above zero in this many runs, or particles are added.
_TRIAL_RUNS = 3


class ImpossibleStartError(ValueError):
    """The likelihood is zero at the starting values."""


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """Translates coordinates into parameter values for an estimator."""

    estimator: AnyEstimator
    space: Space
    #: The plan that the number of particles suits, which `chosen_at` sets.
    chosen: AnyPlan | None = None
    #: Where plans start, and whether the points are so near it that checks can be spared.
    anchor: Any = None
    close: bool = False
    #: How finely `smoothed` may use quadrature. With zero it uses none.
    fineness: float = 0.0
    #: The chain rule to the model's fields, once it has been made. Copies share it.
    _chains: list[Chain] = dataclasses.field(default_factory=list)

    @property
    def exact(self) -> bool:
        return self.chosen is not None and self.chosen.exact

    @property
    def piloted(self) -> bool:
        return self.chosen is not None and self.chosen.piloted

    @property
    def proposal(self) -> str:
        return self.chosen.name if self.chosen else "bootstrap"

    @property
    def reason(self) -> str:
        return self.chosen.reason if self.chosen else ""

    def model_at(self, point: FloatArray) -> Model | None:
        """Return the model at a point, or None if its own checks refuse those parameters."""
        params, log_jacobian = self.space.constrain(point)
        try:
            return self.estimator.model.replace(**params) if log_jacobian > -math.inf else None
        except ValueError:
            return None

    def legal_model_at(self, point: FloatArray) -> Model:
        """Return the model at a point where a search has stopped."""
        model = self.model_at(point)
        if model is None:
            owner = type(self.estimator.model).__name__
            raise ValueError(f"The search left the parameters that {owner} allows.")
        return model

    def chosen_at(self, point: FloatArray, near: Any = None) -> tuple[Self, tuple[str, ...]]:
        """Return the objective anchored at a legal point, and the warnings of its proposal there.

        The result depends on that point alone, and not on where this objective was anchored. An
        anchor that is ``near`` spares the approximation there a cold start.
        """
        chosen = self.estimator.plan(self.legal_model_at(point))
        anchor = self.estimator.anchor_at(chosen, True, near)
        return dataclasses.replace(self, chosen=chosen, anchor=anchor), chosen.warnings

    def approximated_from(self, model: Model, afresh: bool = False) -> Self:
        """Return the objective whose approximations start from that of a model."""
        anchor = self.estimator.approximated_from(model, None if afresh else self.anchor)
        return dataclasses.replace(self, anchor=anchor)

    def approximation(self, point: FloatArray) -> float:
        """Return the exact log-likelihood, or a smooth approximation, or else NaN."""
        if (model := self.model_at(point)) is None:
            return -math.inf
        return self.estimator.approximation(model, self.anchor, self.close)

    def smoothed(
        self, point: FloatArray, sloped: bool = False, insist: bool = True, rough: bool = False
    ) -> Smoothed:
        """Return what `approximation` does for each unit, and if ``sloped`` any gradient.

        If that fails from the anchor, a cold start is made only for a caller who will ``insist``.
        A ``rough`` one is smooth very near the anchor, but need not have come to rest.
        """
        found = Smoothed(np.array([-math.inf]), None, self.anchor, False)
        with contextlib.suppress(OverflowError):
            if (model := self.model_at(point)) is not None:
                found = self.estimator.smoothed(model, self.anchor, sloped, rough, self.fineness)
                if sloped and insist and self.anchor and np.isnan(found.logliks).any():
                    found = self.estimator.smoothed(model, None, sloped, False, self.fineness)
        if found.gradient is None:
            return found
        try:
            return found._replace(
                gradient=self.in_coordinates(point, found.program, found.gradient)
            )
        except ValueError:  # The model refuses values a very small step away.
            return found._replace(gradient=None)

    def value_and_gradient(self, point: FloatArray) -> tuple[float, FloatArray | None]:
        """Return `approximation` and its gradient, (p,), which is None if it has none."""
        found = self.smoothed(point, sloped=True)
        return float(found.logliks.sum()), found.gradient

    def in_coordinates(self, point: FloatArray, program: Any, in_packed: FloatArray) -> FloatArray:
        """Turn derivatives in a program's packed parameters, (..., n), into those at its point."""
        if not self._chains:
            self._chains.append(Chain(program, self.space.transforms))
        return self.space.in_coordinates(point, program.model, self._chains[0](program, in_packed))

    def coordinate_groups(self) -> list[Group]:
        """Return the coordinates, with each entry of a panel's per-unit parameters as one group."""
        groups, own = [], per_unit_names(self.estimator.model)
        for name, part in self.space.slices.items():
            n_units = self.space.transforms[name].shape[0] if name in own else 1
            table = np.arange(part.start, part.stop).reshape(n_units, -1)
            groups += [Group(column, name in own) for column in table.T]
        return groups

    def plan_for(self, model: Model, n_particles: int) -> tuple[AnyPlan, int]:
        """Return the plan at a model's values, and the number of particles to run it with."""
        plan = self.estimator.plan(model, self.anchor, self.close)
        as_good = plan.name == "twisted" and not (self.exact and plan.piloted)
        if (self.exact or self.proposal == "twisted") and not as_good:
            n_particles = max(n_particles, FALL_BACK_PARTICLES)
        return plan, n_particles

    def logliks(self, point: FloatArray, n_particles: int, seeds: Sequence[int]) -> list[float]:
        """Return one run's log-likelihood for each seed. A NaN raises `ModelError`."""
        model = self.model_at(point)
        if model is None:
            return [-math.inf] * len(seeds)
        plan, n_particles = self.plan_for(model, n_particles)
        with np.errstate(over="ignore"):
            return [plan.run(n_particles, seed).loglik for seed in seeds]

    def first_size(self, point: FloatArray, largest: int, seed: int, fixed: bool = False) -> int:
        """Return a small number of particles, or if ``fixed`` the largest, that explains the data.

        A model that gives NaN at this point raises its error here.
        """
        seeds = [derive_seed(seed, i) for i in range(_TRIAL_RUNS)]
        logliks = functools.cache(lambda size: self.logliks(point, size, seeds))
        quick = self.exact or (self.proposal == "twisted" and not self.piloted)
        first = largest if fixed else FIRST_SIZE if quick else FALL_BACK_PARTICLES // 4
        size = search_size(
            lambda n: -min(logliks(n)), lambda _, loss: loss < math.inf, first, largest
        )
        if max(logliks(size)) == -math.inf:
            raise ImpossibleStartError(
                f"The likelihood is zero at the start, {self.model_at(point)!r}, even with "
                f"{size:,} particles. Start from values that can explain the data: "
                f"{option('sqmc.loglik')} says which observation is at fault."
            )
        return size


@dataclasses.dataclass(frozen=True, eq=False)
class ParallelObjective:
    """Evaluates many points at once for a search, to which a NaN is only a place to avoid."""

    objective: Objective
    execution: Execution
    log_prior: Callable[[FloatArray], float] | None = None

    def __call__(self, points: FloatArray, n_particles: int, seeds: Sequence[int]) -> FloatArray:
        """Return the values at points (n, p), with common random numbers, as (n, seeds)."""
        task = functools.partial(
            _values, self.objective, self.log_prior, points, n_particles, seeds
        )
        return np.array(self.execution.map(task, len(points)))


def _values(
    objective: Objective,
    log_prior: Callable[[FloatArray], float] | None,
    points: FloatArray,
    n_particles: int,
    seeds: Sequence[int],
    index: int,
) -> FloatArray:
    impossible = np.full(len(seeds), -np.inf)
    try:
        prior = 0.0 if log_prior is None else log_prior(points[index])
        if prior == -math.inf:
            return impossible
        return prior + np.array(objective.logliks(points[index], n_particles, seeds))
    except ModelIndexError:
        raise
    except (ModelError, OverflowError):
        return impossible
