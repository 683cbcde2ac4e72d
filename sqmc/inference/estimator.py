"""One series and a user's options, for which a likelihood can be planned at any parameters."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray
from sqmc.filtering.blocks import Blocks
from sqmc.filtering.planner import anchor_at, check_proposal, plan, plan_if_any
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.run import check_run
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.solvers.quadrature import Quadrature
from sqmc.filtering.solvers.scores import Fisher, Replay, scorer_of
from sqmc.filtering.starts import FAR, start_warnings
from sqmc.replication.running import Execution, usable_workers
from sqmc.statespace.compilation.program import Program, check_covariates
from sqmc.statespace.data import check_columns, prepare
from sqmc.statespace.model import Model, check_names
from sqmc.statespace.past import with_past


def execution_for(
    program: Program, workers: int | None, executor: Any, progress: bool = False
) -> Execution:
    """Check a user's choice of where to run."""
    if workers is None and not program.compiles:  # Threads would queue for the GIL.
        workers = 1
    return Execution(usable_workers(workers), executor, progress)


class Smoothed(NamedTuple):
    """The exact log-likelihood or a smooth approximation, at one parameter value."""

    #: One for each unit. NaN means that there is none.
    logliks: FloatArray
    #: That of their sum in the program's packed parameters, or in coordinates once it is turned.
    gradient: FloatArray | None
    anchor: Any
    exact: bool
    program: Program | None = None
    #: Whether it is by quadrature, and so needs no correction unless that has missed something.
    integrated: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """Poses one series to the planner. Threads and other processes may share it."""

    program: Program
    #: (T, k)
    y: FloatArray
    method: str
    #: The proposal that the user asked for, which may be "auto".
    requested: str
    blocks: Blocks | None = None

    @classmethod
    def checked(
        cls, model: Model, y: ArrayLike, n_particles: int, method: str, proposal: str
    ) -> Self:
        """Check a user's arguments. Nothing is run, since the model's values may be a guess."""
        program, values = prepare(model, y)
        check_proposal(program, proposal)
        check_run(program, n_particles, method)
        return cls(program, values, method, proposal)

    @property
    def model(self) -> Model:
        return self.program.model

    def _program_at(self, model: Model | None, fresh: bool = False) -> Program:
        if model is None:
            return self.program
        model = with_past(model, self.y)
        check_covariates(model, len(self.y), "y has")
        program = Program(model) if fresh else self.program.at(model)
        check_columns(self.y, program.structure.n_observed, type(model).__name__)
        return program

    def problem(self, goal: Goal, program: Program | None = None, *nearby: Any) -> Problem:
        own = Problem(program or self.program, self.y, goal, self.requested, self.method, *nearby)
        own.blocks = self.blocks
        return own

    def plan(
        self,
        model: Model | None = None,
        anchor: Anchor | None = None,
        close: bool = False,
        fresh: bool = False,
    ) -> Plan:
        """Plan the likelihood, by default at the model's own values.

        With ``fresh``, the model's code and globals may have changed since this was made.
        """
        return plan(self.problem(Goal.LIKELIHOOD, self._program_at(model, fresh), anchor, close))

    def anchor_at(self, chosen: Any, reuse: bool, near: Anchor | None = None) -> Anchor:
        """Return an anchor. With ``reuse``, a plan that took pilots will serve wherever it can."""
        return anchor_at(chosen, self.requested, reuse, near and near.settled)

    def approximation(self, model: Model, anchor: Anchor | None, close: bool = False) -> float:
        """Return a model's exact log-likelihood, or a smooth approximation, or else NaN."""
        found = plan_if_any(
            self.problem(Goal.APPROXIMATION, self._program_at(model), anchor, close)
        )
        return found.loglik if found else math.nan

    def smoothed(self, model: Model, anchor: Anchor | None, sloped: bool, *care: Any) -> Smoothed:
        """Return `approximation`, where the next should start, and if ``sloped`` any gradient.

        ``care`` is the problem's ``close`` and ``fineness``.
        """
        program, goal = self._program_at(model), Goal.GRADIENT if sloped else Goal.APPROXIMATION
        found = plan_if_any(self.problem(goal, program, anchor, *care))
        if found is None:
            return Smoothed(np.array([math.nan]), None, anchor, False)
        moved = Anchor(found) if found.exact else Anchor(None, found.start)
        logliks, integrated = np.array([found.loglik]), found.solver == Quadrature.name
        return Smoothed(logliks, found.gradient, moved, found.exact, program, integrated)

    def scorer(self, model: Model, anchor: Anchor, chosen: Any) -> Replay | Fisher | None:
        """Return a way to estimate the score from paths, at or near an anchor and its plan."""
        if model != chosen.program.model:
            chosen = self.plan(model, anchor, close=True)
        found = attempt(scorer_of, chosen, anchor.settled)
        return None if isinstance(found, Declined) else found

    def approximated_from(self, model: Model, anchor: Anchor | None) -> Anchor:
        """Return an anchor, or move one, so that approximations start from this model's."""
        if anchor and anchor.plan and anchor.plan.exact:
            return anchor
        found = plan_if_any(self.problem(Goal.APPROXIMATION, self._program_at(model), anchor))
        if found and found.exact:
            return Anchor(found)
        return (anchor or Anchor())._replace(**{"settled": found.start} if found else {})

    def suggested_values(self) -> dict[str, Any]:
        """Return the model's ``starting_values`` for these data, if it has that method."""
        suggest = getattr(self.model, "starting_values", None)
        if not callable(suggest):
            return {}
        values = dict(suggest(self.y.reshape(-1, *self.program.structure.observation_shape).copy()))
        check_names(type(self.model), values)
        return values

    def start_warnings(
        self, model: Model, far: float = FAR, near: Anchor | None = None
    ) -> list[str]:
        """Return a warning if a model's initial law conflicts with the data.

        An anchor that is ``near`` may show at no cost that it does not.
        """
        return start_warnings(self._program_at(model), self.y, far, near and near.settled)
