"""A question about one series, what the solvers have found out about it, and what a solver is."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.findings import Finding, Shift, lost_mass
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.trials import USELESS_VARIANCE, Trial, try_out
from sqmc.filtering.twisting.diffuse import NARROW, WIDE, Located, locate
from sqmc.filtering.twisting.gaussian_fit import (
    FittedGaussian,
    Settled,
    fit_gaussian,
    why_not_gaussian,
)
from sqmc.filtering.twisting.newton_fit import Expansion
from sqmc.filtering.twisting.pilots import Pilot, first_pilot, why_not_piloted
from sqmc.filtering.twisting.shifts import shift_in_pilot
from sqmc.statespace.compilation.analysis.jumps import is_continuous
from sqmc.statespace.compilation.program import Program


class Goal(enum.Enum):
    """What a plan is for."""

    #: The likelihood, exact or unbiased.
    LIKELIHOOD = enum.auto()
    #: The states given all the data, and the likelihood with them.
    PATHS = enum.auto()
    #: The same from particles, even where they are not needed.
    PARTICLES = enum.auto()
    #: A log-likelihood that is smooth in the parameters, and may be approximate.
    APPROXIMATION = enum.auto()
    #: The same, with its gradient if the solver has one.
    GRADIENT = enum.auto()
    #: Particles that follow the filtering laws, and so do not look ahead.
    FILTERING = enum.auto()
    #: The states by a way that costs less than a filter, to check one by.
    CHECK = enum.auto()


@dataclasses.dataclass(eq=False)
class Problem:
    """A model, observations (T, k), a goal and the user's options. It lasts for one planning."""

    program: Program
    y: FloatArray
    goal: Goal
    #: The proposal that the user asked for.
    requested: str = "auto"
    method: str = "sqmc"
    anchor: Anchor | None = None
    #: Whether the model is so near the anchor that checks and further passes can be spared.
    close: bool = False
    #: How finely quadrature may improve on an approximation, as a multiple of its usual nodes.
    fineness: float = 0.0
    #: The user's blocks of components, if there are any.
    blocks: tuple[tuple[int, ...], ...] | None = None
    #: The log-likelihoods of all pilots and trials so far, and each solver's reason to decline.
    evidence: list[float] = dataclasses.field(default_factory=list)
    declined: dict[str, Declined] = dataclasses.field(default_factory=dict)
    #: What is known to threaten any particles, whatever their proposal.
    findings: list[Finding] = dataclasses.field(default_factory=list)
    _trials: dict[tuple[int, bool], Trial] = dataclasses.field(default_factory=dict)

    def offer(self, solver: "Solver", proposal: Proposal, reason: str, **fields: Any) -> Plan:
        """Return a solver's plan for this problem."""
        return Plan(solver.name, self.program, self.y, self.method, proposal, reason, **fields)

    @property
    def ahead(self) -> bool:
        return self.goal is not Goal.FILTERING

    @property
    def unplaced(self) -> bool:
        """Whether the start is diffuse, and particles have yet to be given a place for it."""
        return bool(self.program.structure.diffuse) and self.program.placement is None

    @property
    def settled(self) -> Settled | None:
        """Where the anchor's Gaussian fit came to rest, if it had one."""
        start = self.anchor and self.anchor.settled
        return start if isinstance(start, Settled) else None

    @property
    def expansion(self) -> Expansion | None:
        """Where the anchor's fit by Newton's method came to rest, if it had one."""
        start = self.anchor and self.anchor.settled
        return start if isinstance(start, Expansion) else None

    def gradient_by(self, work: Callable[..., FloatArray], *arguments: Any) -> FloatArray | None:
        """Return a gradient along paths, if one is asked for and the graph allows it."""
        if self.goal is not Goal.GRADIENT or not is_continuous(self.program):
            return None
        found = attempt(work, *arguments)
        return None if isinstance(found, Declined) or not np.isfinite(found).all() else found

    @functools.cached_property
    def located(self) -> Located:
        return locate(self.program, self.y)

    def widely_placed(self, start: Settled | None) -> tuple[Program, Settled | None]:
        """Return the program with any diffuse start placed for a Gaussian fit, and its start."""
        if not self.unplaced:
            return self.program, start
        if start is not None and start.placement is not None:
            return self.program.placed(start.placement), start
        return self.program.placed(self.located.placement(WIDE, self.ahead)), self.located.settled

    @property
    def narrowly_placed(self) -> Program:
        """The program with any diffuse start placed for pilots, which draw from the placement."""
        if not self.unplaced:
            return self.program
        return self.program.placed(
            self.located.placement(NARROW if self.ahead else WIDE, self.ahead)
        )

    def _fit_gaussian(self, start: Settled | None) -> tuple[FittedGaussian, Proposal]:
        program, start = self.widely_placed(start)
        fitted = fit_gaussian(program, self.y, self.ahead, start)
        return fitted, Proposal("twisted", fitted.twist, program.placement)

    @functools.cached_property
    def gaussian(self) -> tuple[Proposal | None, str | None]:
        """One Gaussian bump a step if the fit settles, and any reason that it falls short."""
        if obstacle := why_not_gaussian(self.program.structure):
            return None, obstacle
        warm = self.settled
        for start in (warm, None) if warm else (None,):
            found = attempt(self._fit_gaussian, start)
            if not isinstance(found, Declined) and found[0].twist is not None:
                return found[1], found[0].shortfall
        return None, "no one Gaussian law a step fits the states"

    @property
    def shortfall(self) -> str:
        """Why one bump a step was not enough, as the first solver to say so put it."""
        reasons = (one.reason for one in self.declined.values() if one.reason and not one.error)
        return next(reasons, "no one Gaussian law a step fits the states")

    @functools.cached_property
    def pilot(self) -> Pilot | Declined:
        """The first pilot, which looks widely and follows no fit."""
        if obstacle := why_not_piloted(self.program.structure):
            return Declined(obstacle)
        pilot = attempt(first_pilot, self.narrowly_placed, self.y)
        if not isinstance(pilot, Declined):
            self.evidence.append(pilot.loglik)
        return pilot

    @functools.cached_property
    def shift(self) -> Shift | None:
        """Any shift in the data that the first pilot did not follow."""
        if isinstance(self.pilot, Declined):
            return None
        return shift_in_pilot(self.narrowly_placed, self.y, self.pilot)

    def trial(self, plan: Plan, thorough: bool = False) -> Trial:
        """Return how a plan does in a few small runs. An error is a likelihood of zero."""
        if (key := (id(plan.proposal), thorough)) not in self._trials:
            trial = attempt(
                try_out, plan._replace(method="sqmc").new_run, self.y, plan.proposal, thorough
            )
            if isinstance(trial, Declined):
                trial = Trial(plan.proposal, (-math.inf,), math.inf)
            self._trials[key] = trial
            self.evidence += trial.logliks * (not thorough)
        return self._trials[key]

    def findings_of(self, plan: Plan) -> tuple[Finding, ...]:
        """Return all the reasons to distrust a plan that trials have chosen."""
        trial = self._trials.get((id(plan.proposal), False))
        calm = trial is not None and trial.variance < USELESS_VARIANCE  # Noise is its own warning.
        lost = lost_mass(max(trial.logliks), self.evidence) if trial and calm else []
        return *self.findings, *plan.findings, *lost

    def prefers(self, challenger: Plan, holder: Plan) -> bool:
        """Whether trials favour one plan over another, once their handicaps are allowed for."""
        noisy = min(self.trial(challenger).variance, self.trial(holder).variance) > USELESS_VARIANCE
        noisy &= self.anchor is None  # Far from an anchor, the likelihood seldom matters.
        factor = challenger.handicap / holder.handicap
        return self.trial(challenger, noisy).beats(self.trial(holder, noisy), factor)


class Solver:
    """One way to solve some problems. Its thresholds are its own fields."""

    name: ClassVar[str]
    goals: ClassVar[frozenset[Goal]]
    #: The values of the user's ``proposal`` under which it may be used.
    requests: ClassVar[tuple[str, ...]] = ("auto",)
    #: Whether it needs no particles.
    exact: ClassVar[bool] = False

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        """Return a plan or decline, knowing the best plan so far. Any error declines too."""
        raise NotImplementedError

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        """Return a plan for much less work, from this solver's own at other parameters."""
        return Declined()
