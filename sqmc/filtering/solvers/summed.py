"""The solver that sums out the linear components, and samples or enumerates the rest."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sqmc.filtering.probing import Declined
from sqmc.filtering.replicates import exact_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.summed.run import Summing, describe, merged_loglik
from sqmc.filtering.summed.sampling import NO_STEERING, Steering
from sqmc.filtering.summed.twist_fit import NEAR, Fitted, Fitter, Sites, distance
from sqmc.filtering.twisting.diffuse import NARROW
from sqmc.statespace.compilation.analysis.conditional import Conditional, conditional_form
from sqmc.statespace.placement import Placement


class Start(NamedTuple):
    """What a plan at other parameters starts from."""

    sampled: tuple[int, ...]
    sites: Sites | None
    placement: Placement | None


@dataclasses.dataclass(frozen=True)
class LinearParts(Solver):
    """A Kalman filter in each particle, for components that are linear given the others."""

    name = "linear parts"
    goals = frozenset({Goal.LIKELIHOOD, Goal.PATHS, Goal.APPROXIMATION, Goal.FILTERING})
    #: The change in the sampled components' laws, in their standard deviations, at which a twist
    #: has settled, and at which an approximation has.
    tolerance: float = NEAR
    smooth_tolerance: float = 2e-3
    #: Fits that end this many standard deviations apart have found different modes.
    apart: float = 1.0
    #: With one mode, and less variance than this in trials, no other solver is asked.
    easy_variance: float = 1.0
    #: A diffuse linear component starts this many times as wide as its smoothing law. The bias is
    #: the square of one over this, and rounding grows as the square.
    wide: float = 1e3

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        if (form := conditional_form(problem.program)) is None:
            return Declined()
        if problem.goal is Goal.FILTERING and set(problem.program.structure.diffuse) - {
            *form.linear
        }:
            return Declined()
        start = self._warm(problem, form) or Start(form.sampled, None, self._placed(problem, form))
        if problem.goal is Goal.APPROXIMATION:
            return self._approximation(problem, form, start)
        plain = self._offer(problem, start._replace(sites=None))
        if form.outcomes or problem.goal is Goal.FILTERING:
            # Any failure is left to an ordinary filter, which can say more of its cause.
            holds = any(plain.run(size, 0).loglik > -math.inf for size in (16, 1024))
            return plain if holds else Declined()
        fitter = Fitter(form, problem.program.placed(start.placement), problem.y)
        fits = [fitter.from_cold(self.tolerance, tilt) for tilt in (0.0, 1.0, -1.0)]
        found = sorted((fit for fit in fits if fit), key=lambda fit: -fit.bound)
        plain = plain._replace(handicap=1.0)
        # One bump would drop any other mode, so then the particles are left to find them all.
        if len(found) > 1 and all(distance(found[0].sites, f.sites) < self.apart for f in found):
            twisted = self._offer(problem, start._replace(sites=found[0].sites), found[0].twist)
            trial, facts = problem.trial(twisted), problem.program.facts
            if not problem.trial(plain).beats(trial, 1.0):
                easy = facts and facts.is_smooth and trial.variance < self.easy_variance
                evidence = tuple(problem.evidence)
                return twisted._replace(handicap=0.0 if easy else 1.0, evidence=evidence)
        return plain if min(problem.trial(plain).logliks) > -math.inf else Declined()

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        form = conditional_form(problem.program)
        if form is None or form.sampled != earlier.start.sampled:
            return Declined()
        start = self._warm(problem, form) or earlier.start
        if problem.goal is Goal.APPROXIMATION:
            return self._approximation(problem, form, start)
        if earlier.start.sites is None or form.outcomes:
            return self._offer(problem, start._replace(sites=None))
        start = start if start.sites else earlier.start
        fitter = Fitter(form, problem.program.placed(start.placement), problem.y)
        if start.sites and fitter.suits(start.sites) and (twist := fitter.renewed(start.sites)):
            return self._offer(problem, start, twist)
        fitted = self._fit(problem, form, start, self.tolerance)
        return self._offer(problem, start, fitted.twist) if fitted else Declined()

    def _warm(self, problem: Problem, form: Conditional) -> Start | None:
        start = problem.anchor and problem.anchor.settled
        return start if isinstance(start, Start) and start.sampled == form.sampled else None

    def _placed(self, problem: Problem, form: Conditional) -> Placement | None:
        if not problem.unplaced:
            return problem.program.placement
        is_linear = np.isin(problem.program.structure.diffuse, form.linear)
        located = problem.located.placement(1.0)
        return located._replace(width=located.width * np.where(is_linear, self.wide, NARROW))

    def _fit(
        self, problem: Problem, form: Conditional, start: Start, tolerance: float
    ) -> Fitted | None:
        fitter = Fitter(form, problem.program.placed(start.placement), problem.y)
        if start.sites and fitter.suits(start.sites):
            return fitter.settle(start.sites, tolerance) or fitter.from_cold(tolerance)
        return fitter.from_cold(tolerance)

    def _offer(self, problem: Problem, start: Start, twist: Steering = NO_STEERING) -> Plan:
        proposal = Proposal("twisted" if len(twist.gain) else "summed", placement=start.placement)
        summing, reason = Summing(twist, start.placement), describe(problem.program)
        return problem.offer(self, proposal, reason, start=start, summing=summing)

    def _approximation(self, problem: Problem, form: Conditional, start: Start) -> Plan | Declined:
        loglik, is_smooth = math.nan, getattr(problem.program.facts, "is_smooth", False)
        if form.outcomes:
            loglik = merged_loglik(problem.program.placed(start.placement), problem.y)
        elif is_smooth and (fitted := self._fit(problem, form, start, self.smooth_tolerance)):
            loglik, start = fitted.loglik, start._replace(sites=fitted.sites)
        # Within one search, no value is better than that of another approximation.
        if math.isnan(loglik) and self._warm(problem, form) is None:
            return Declined()
        answer = exact_run(loglik, len(problem.y))
        return problem.offer(self, Proposal("summed"), "", answer=answer, start=start)
