"""The solvers that sum over the values of the state: the finite sum and the grid."""

import dataclasses
import math

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE
from sqmc.filtering.exact import grid, regimes
from sqmc.filtering.exact.counts import LOST, Counted, Cut, Units, sum_over_counts
from sqmc.filtering.exact.forward import MAX_POINTS, draw_from
from sqmc.filtering.exact.tabulated import CountedStates, TabulatedStates
from sqmc.filtering.findings import lost_mass
from sqmc.filtering.probing import Declined
from sqmc.filtering.replicates import summarise_sum
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.twisting.pilots import Pilot
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

_GOALS = frozenset({Goal.LIKELIHOOD, Goal.PATHS, Goal.APPROXIMATION, Goal.CHECK})
#: The states' laws are not kept if they would take arrays of more numbers than this.
_MOST_ENTRIES = 2**24


def _wants_states(problem: Problem) -> bool:
    return problem.goal in (Goal.PATHS, Goal.CHECK)


def _runs_well(program: Program, loops: tuple[int, ...]) -> bool:
    """Whether these loops compile, unless the particle filter's own do not either."""
    return not program.compiles or program.failure(loops) is None


class FiniteSum(Solver):
    """The forward algorithm, for a state with up to about a thousand whole values.

    Particles can miss a rare state altogether, and then agree on too low a likelihood.
    """

    name, goals, exact = "finite sum", _GOALS, True

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        program, structure = problem.program, problem.program.structure
        gaussian = structure.normal_start and structure.normal_move
        if problem.anchor or gaussian or not grid.has_densities(program):
            return Declined()
        evaluator = Evaluator(program, (MOVE,), 1)
        starts = draw_from(evaluator, 0, np.zeros((program.structure.dimension, 1)))[:, :, 0]
        draws = draw_from(evaluator, min(len(problem.y) - 1, 1), starts.T)
        if not (grid.is_whole(starts) and grid.is_whole(draws)):
            return Declined()
        if not _runs_well(program, regimes.LOOPS):
            return Declined()
        return self._solve(problem, np.array([starts.min(axis=0), starts.max(axis=0)]))

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        alike = problem.program.structure == earlier.program.structure
        return self._solve(problem, earlier.start) if alike else Declined()

    def _solve(self, problem: Problem, limits: FloatArray) -> Plan | Declined:
        program, y = problem.program, problem.y
        n_kept = _MOST_ENTRIES if _wants_states(problem) else 0
        found = regimes.sum_over_regimes(Evaluator(program, regimes.LOOPS, 1), y, limits, n_kept)
        if found is None or (n_kept and found[0].increments[-1] == -math.inf):
            return Declined()  # Particles carry on past an impossible step, as `filter` must.
        sweep, box = found
        return problem.offer(
            self,
            Proposal("grid"),
            "the state has so few whole values that they can be summed exactly",
            answer=summarise_sum(sweep.increments),
            states=TabulatedStates(program, y, box, sweep) if n_kept else None,
            start=box.limits,
        )


class SmallCounts(Solver):
    """The forward algorithm for counts that have no end, or that a simulator's draws move."""

    name, goals, exact = "small counts", _GOALS, True

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        return Declined() if problem.anchor else self._solve(problem, None)

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        alike = problem.program.structure == earlier.program.structure
        return self._solve(problem, earlier.start) if alike else Declined()

    def _solve(self, problem: Problem, cut: Cut | None) -> Plan | Declined:
        keep = _wants_states(problem)
        found = sum_over_counts(Units.alone(problem.program, problem.y), cut, keep)
        if found is None:
            return Declined()
        states = CountedStates(problem.program, problem.y, found) if keep else None
        return self.plan_of(problem, found)._replace(states=states)

    def plan_of(self, problem: Problem, found: Counted) -> Plan:
        """Return the plan that has a sum as its answer."""
        reason = (
            f"the counts are small, so their {found.chain.states.shape[1]:,} values were summed, "
            f"which leaves out less than {LOST:g} of the probability"
        )
        answer = summarise_sum(found.increments, LOST)
        return problem.offer(self, Proposal("grid"), reason, answer=answer, start=found.cut)


@dataclasses.dataclass(frozen=True)
class Grid(Solver):
    """Quadrature, for a scalar state whose particles may miss some of the probability."""

    name, goals, exact = "grid", _GOALS - {Goal.CHECK}, True
    #: A sweep may take this many pairs of points, over all its steps.
    most_work: int = 10**9
    #: A value that has this share of the weight may be absorbing, or all but so.
    consensus: float = 0.8
    #: A grid for paths has this many times the points that the likelihood needs.
    finer: int = 4

    def _all_agree(self, pilot: Pilot) -> bool:
        """Whether the state ever sits on one value, whose ways out may be too rare to be drawn."""
        states, logs = pilot.trace.seen[1:-1, -1], pilot.trace.log_filtered[1:-1]
        weights, likeliest = np.exp(logs - logs.max(axis=1, keepdims=True)), logs.argmax(axis=1)
        agree = states == np.take_along_axis(states, likeliest[:, None], axis=1)
        shares = (weights * agree).sum(axis=1) / weights.sum(axis=1)
        return grid.is_whole(states) and bool((shares > self.consensus).any())

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        if problem.program.structure.dimension > 1 or not grid.has_densities(problem.program):
            return Declined()
        if best is None or not best.piloted or isinstance(pilot := problem.pilot, Declined):
            return Declined()
        if not (problem.findings_of(best) or problem.shift or self._all_agree(pilot)):
            return Declined()
        limits, whole = grid.explore(problem.program, problem.y, best.proposal)
        wider = grid.reaching(limits, problem.shift.limits) if problem.shift else limits
        if wider is None:
            return Declined()
        cause = (
            "the data shift further than particles can follow"
            if problem.shift
            else "particles may miss some of the probability"
        )
        found = self._solve(problem, wider, whole, grid.FIRST_POINTS, cause)
        if isinstance(found, Plan) and lost_mass(found.loglik, problem.evidence):
            return Declined()
        return found

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        return self._solve(problem, *earlier.start)

    def _solve(
        self, problem: Problem, limits: FloatArray, whole: bool, size: int, cause: str
    ) -> Plan | Declined:
        program, y, keep = problem.program, problem.y, _wants_states(problem)
        largest = min(math.isqrt(self.most_work // len(y)), MAX_POINTS)
        if whole and np.ptp(limits) > largest / 2:
            return Declined()
        found = grid.refine(program, y, limits, whole, size, largest, keep=keep and whole)
        if keep and not (whole or found.warnings):  # Paths lie on the points, so they need more.
            size = min(self.finer * found.grid.points.size, largest)
            found = grid.refine(program, y, found.grid.limits, whole, size, size, keep=True)
        if found.warnings:
            return Declined()
        return problem.offer(
            self,
            Proposal("grid"),
            f"{cause}, and a grid is exact",
            answer=summarise_sum(found.sweep.increments, found.error),
            states=TabulatedStates(program, y, found.grid, found.sweep) if keep else None,
            start=(found.grid.limits, whole, found.grid.points.shape[1], cause),
        )
