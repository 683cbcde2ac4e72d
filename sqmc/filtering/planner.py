"""The one place where a method is chosen, for every call."""

import dataclasses
from typing import Any

import numpy as np

from sqmc.arguments import check_choice
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.run import Proposal, untwisted
from sqmc.filtering.solvers.blocks import BlockPlan, block_plan
from sqmc.filtering.solvers.exact import FiniteSum, Grid, SmallCounts
from sqmc.filtering.solvers.gaussian import GaussianTwist, UnprovenTwist
from sqmc.filtering.solvers.groups import Groups, GroupsPlan
from sqmc.filtering.solvers.kalman import Kalman
from sqmc.filtering.solvers.newton import NewtonTwist
from sqmc.filtering.solvers.piloted import MixtureTwist, Untwisted
from sqmc.filtering.solvers.plans import ASKED_FOR, Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.solvers.quadrature import Quadrature
from sqmc.filtering.solvers.summed import LinearParts
from sqmc.filtering.trials import ess_loss
from sqmc.statespace.compilation.analysis.conditional import conditional_form
from sqmc.statespace.compilation.program import Program
from sqmc.wording import option

PROPOSALS = ("auto", "bootstrap", "guided", "twisted")
SOLVERS: tuple[Solver, ...] = (
    Kalman(),
    FiniteSum(),
    SmallCounts(),
    LinearParts(),
    Quadrature(),
    GaussianTwist(),
    NewtonTwist(),
    Groups(lambda own: (plan if own.goal is Goal.LIKELIHOOD else plan_if_any)(own)),
    Untwisted(),
    MixtureTwist(),
    UnprovenTwist(),
    Grid(),
)


def choose(problem: Problem) -> Plan | None:
    """Ask each solver in turn. Take the first plan that needs no trial, or else the best in trials.

    Pilots and trials have random numbers of their own. So the choice depends on the model and the
    data alone, and the runs that follow it stay unbiased.
    """
    best = None
    for solver in _allowed(problem):
        offer = attempt(solver.prepare, _posed_to(solver, problem), best)
        if isinstance(offer, Declined):
            problem.declined[solver.name] = offer
        elif not offer.handicap:
            return offer
        elif best is None or problem.prefers(offer, best):
            best = offer
    return best


def _goal_for(solver: Solver, goal: Goal) -> Goal:
    """A solver with no gradient is asked for its approximation, whose differences then serve."""
    return Goal.APPROXIMATION if goal is Goal.GRADIENT and goal not in solver.goals else goal


def _posed_to(solver: Solver, problem: Problem) -> Problem:
    goal = _goal_for(solver, problem.goal)
    return problem if goal is problem.goal else dataclasses.replace(problem, goal=goal)


def _allowed(problem: Problem) -> list[Solver]:
    """Return the solvers that serve the goal. A user who names an ordinary filter gets one."""
    return [
        solver
        for solver in SOLVERS
        if _goal_for(solver, problem.goal) in solver.goals
        and problem.requested in solver.requests
        and not (solver.exact and problem.method == "smc")
    ]


def _resumed(problem: Problem) -> Plan | None:
    """Return the anchor's own solver's plan, if that still serves."""
    if problem.anchor and (earlier := problem.anchor.plan):
        for solver in SOLVERS:
            if solver.name == earlier.solver and _goal_for(solver, problem.goal) in solver.goals:
                found = attempt(solver.resume, _posed_to(solver, problem), problem.anchor, earlier)
                return None if isinstance(found, Declined) else found
    return None


def plan_if_any(problem: Problem) -> Plan | None:
    """Return the plan for a goal that no solver may serve: a check or an approximation."""
    return None if problem.blocks else _resumed(problem) or choose(problem)


def _without_choice(problem: Problem) -> tuple[Proposal, str] | None:
    """Return the proposal and its reason, if the user or the goal has left nothing to choose."""
    if problem.requested not in ("auto", "twisted"):
        return Proposal(problem.requested), ASKED_FOR
    if problem.requested == "auto" and not problem.unplaced:
        if problem.goal is Goal.FILTERING:
            return untwisted(problem.program), "a filter does not look ahead"
        if problem.goal is not Goal.PATHS and np.isnan(problem.y).all():
            return untwisted(problem.program), "nothing is observed"
    return None


def _summed_filter(problem: Problem) -> Plan | None:
    """Return a plain filter whose particles carry Kalman filters, if there may be one."""
    solvers = [one for one in _allowed(problem) if isinstance(one, LinearParts)]
    found = attempt(solvers[0].prepare, problem, None) if solvers else None
    return found if isinstance(found, Plan) else None


def sums_online(program: Program, requested: str) -> bool:
    """Whether a filter that has yet to see its data should carry Kalman filters."""
    allowed = requested in LinearParts.requests and not program.structure.diffuse
    return allowed and conditional_form(program) is not None


def plan(problem: Problem) -> Plan:
    """Return the plan for a problem, or raise if its options leave none."""
    if problem.blocks:
        return block_plan(problem, problem.blocks)
    if problem.goal is Goal.FILTERING and (summed := _summed_filter(problem)):
        return summed
    if given := _without_choice(problem):
        return Plan("", problem.program, problem.y, problem.method, *given)
    if best := _resumed(problem):
        return best
    best = choose(problem)
    if best is not None and (best.exact or not (best.piloted or best.handicap)):
        return best
    unfitted = problem.declined.get(MixtureTwist.name)
    if unfitted:
        owner = type(problem.program.model).__name__
        reason = f"{owner} cannot be twisted: {problem.shortfall}, and {unfitted.reason}"
    else:
        remedy = f"to twist all the same, use {option('proposal', 'twisted')}"
        reason = f"it did as well as twisting in trials; {remedy}"
    if best is None:
        if problem.unplaced and unfitted and unfitted.error:  # It says why there is no placement.
            raise unfitted.error
        raise ValueError(f"{reason}. Use {option('proposal', 'auto')}.")
    findings, evidence = problem.findings_of(best), tuple(problem.evidence)
    return best._replace(reason=best.reason or reason, findings=findings, evidence=evidence)


def anchor_at(chosen: Plan, requested: str, reuse: bool, settled: Any = None) -> Anchor:
    """Return an anchor. With ``reuse``, a plan that took pilots will serve wherever it can.

    ``settled`` is where an approximation at the same parameters came to rest, if that is known.
    """
    if isinstance(chosen, GroupsPlan):
        groups = (
            one._replace(anchor=anchor_at(one.plan, requested, reuse)) for one in chosen.groups
        )
        return Anchor(chosen._replace(start=tuple(groups)))
    if chosen.exact or isinstance(chosen, BlockPlan):
        return Anchor(chosen)
    if chosen.summing is not None and not chosen.handicap:
        return Anchor(chosen, chosen.start)
    program, y = chosen.program, chosen.y
    if settled is None:
        smooth = choose(Problem(program, y, Goal.APPROXIMATION, requested, anchor=Anchor()))
        settled = smooth.start if smooth else None
    loss = attempt(ess_loss, program, y, chosen.proposal) if reuse and chosen.piloted else None
    if isinstance(loss, np.ndarray) and np.isfinite(loss).all():
        return Anchor(chosen, settled, loss)
    return Anchor(None, settled)


def check_proposal(program: Program, name: Any) -> None:
    """Refuse a proposal that does not exist, or that the model cannot support."""
    check_choice("proposal", name, PROPOSALS)
    structure, owner = program.structure, type(program.model).__name__
    if name == "guided" and not (structure.guided or structure.guided_start):
        raise ValueError(
            f"{option('proposal', 'guided')} needs a method proposal(self, t, x, y), which {owner} "
            f"does not have. Define it, or use {option('proposal', 'auto')}."
        )
    if name == "guided" and structure.guided and structure.simulator:
        raise ValueError(
            f"{option('proposal', 'guided')} needs the transition's density, but {owner}'s "
            "transition is a simulator. Return a distribution from it, or use "
            f"{option('proposal', 'auto')}."
        )
