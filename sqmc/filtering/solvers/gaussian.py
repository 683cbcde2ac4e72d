"""The solvers that twist by one Gaussian bump a step."""

import dataclasses
import math

from sqmc.filtering.findings import SecondMode
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.replicates import exact_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.piloted import PARTICLE_GOALS, MixtureTwist, unless_followed
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.trials import USELESS_VARIANCE
from sqmc.filtering.twisting.gaussian import offset_size
from sqmc.filtering.twisting.gaussian_fit import (
    Settled,
    approximate,
    approximate_closely,
    approximate_quickly,
    why_not_gaussian,
)
from sqmc.filtering.twisting.gaussian_fitters import ScalarFitter
from sqmc.filtering.twisting.scalar_adjoint import scalar_gradient
from sqmc.statespace.compilation.analysis.curvature import most_bent
from sqmc.statespace.compilation.analysis.jumps import is_continuous
from sqmc.statespace.placement import UnidentifiedError

ONE_MODE = "the states' law has one mode and light tails"


def _settle(problem: Problem, start: Settled | None) -> Settled | None:
    if problem.close and start is not None:
        loglik = approximate_quickly(problem.program, problem.y, start)
        if math.isfinite(loglik):
            return start._replace(loglik=loglik)
    try:
        program, start = problem.widely_placed(start)
    except UnidentifiedError:  # A search may try parameters at which the data say nothing.
        return None
    return approximate(program, problem.y, start)


@dataclasses.dataclass(frozen=True)
class GaussianTwist(Solver):
    """One bump a step, where a scan shows that it holds all the probability."""

    name, goals, requests = "Gaussian twist", frozenset(Goal), ("auto", "twisted")
    #: A mere check fits no matrices with more entries than this in all.
    check_entries: int = 2**22
    #: A mode can hide between the scan's rays if more directions than this bend together.
    scanned_together: int = 4
    #: For a gradient, the guesses must settle to this many standard deviations, and to this share
    #: of their first change.
    tolerances: tuple[float, float] = 0.02, 0.02

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        if problem.goal is Goal.APPROXIMATION:
            return self._approximation(problem)
        if problem.goal is Goal.GRADIENT:
            return self._with_gradient(problem)
        n_entries = len(problem.y) * (problem.program.structure.dimension + 1) ** 2
        if problem.goal is Goal.CHECK and n_entries > self.check_entries:
            return Declined()
        if problem.goal is not Goal.CHECK and most_bent(problem.program) > self.scanned_together:
            return Declined("too many directions bend together for a scan")
        proposal, shortfall = problem.gaussian
        if proposal is None or shortfall:
            return Declined(shortfall or "")
        return problem.offer(self, proposal, ONE_MODE)

    def _approximation(self, problem: Problem) -> Plan | Declined:
        """Return the Gaussian model that the bumps make, whatever a scan would say of it."""
        if why_not_gaussian(problem.program.structure):
            return Declined()
        if problem.expansion or most_bent(problem.program) > self.scanned_together:
            return Declined()
        warm = problem.settled
        for start in (warm, None) if warm else (None,):
            if isinstance(settled := attempt(_settle, problem, start), Settled):
                answer = exact_run(settled.loglik, len(problem.y))
                return problem.offer(self, Proposal("twisted"), "", answer=answer, start=settled)
        return Declined()

    def _with_gradient(self, problem: Problem) -> Plan | Declined:
        """Serve a scalar state, whose passes are several times quicker than Newton's."""
        structure, warm = problem.program.structure, problem.settled
        if why_not_gaussian(structure) or problem.expansion:
            return Declined()
        if offset_size(structure) > 1:
            return Declined() if is_continuous(problem.program) else self._approximation(problem)
        for start in (warm, None) if warm else (None,):
            program, start = problem.widely_placed(start)
            found = attempt(approximate_closely, program, problem.y, start, *self.tolerances)
            if found is not None and not isinstance(found, Declined):
                settled, fitter = found
                assert isinstance(fitter, ScalarFitter)
                gradient = problem.gradient_by(scalar_gradient, program, problem.y, fitter.table)
                answer = exact_run(settled.loglik, len(problem.y))
                fields = dict(answer=answer, start=settled, gradient=gradient)
                return problem.offer(self, Proposal("twisted"), "", **fields)
        return Declined()


@dataclasses.dataclass(frozen=True)
class UnprovenTwist(Solver):
    """The bumps that the scan had doubts of, where pilots have found nothing that works."""

    name, goals, requests = "unproven twist", PARTICLE_GOALS, ("auto", "twisted")
    #: Bumps must be this much better than a plan that pilots have vetted, and may be this much
    #: worse than one that they have not.
    doubt: float = 32.0

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        proposal, shortfall = problem.gaussian
        vetted = best is not None and best.piloted
        if proposal is None or shortfall is None:
            return Declined()
        if best and vetted and not problem.shift:  # noqa: SIM102, as the second test costs a trial
            if problem.trial(best).variance < USELESS_VARIANCE:
                return Declined()
        handicap = self.doubt if vetted else 1 / self.doubt
        plan = problem.offer(self, proposal, "", piloted=vetted, handicap=handicap)
        if problem.shift:
            reason = "it follows a shift in the data better than pilots do"
            return unless_followed(problem, plan._replace(reason=reason))
        obstacle = problem.declined.get(MixtureTwist.name, Declined("its pilots did no better"))
        finding = SecondMode(shortfall, obstacle.reason, proposal.placement is not None)
        return plan._replace(reason="no mixture could be fitted", findings=(finding,))
