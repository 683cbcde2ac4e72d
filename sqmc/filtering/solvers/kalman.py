"""The solver of models that are linear and Gaussian."""

from sqmc.filtering.exact import grid, kalman
from sqmc.filtering.exact.linear import LinearStates
from sqmc.filtering.probing import Declined
from sqmc.filtering.replicates import exact_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver

#: The states' laws are not kept if they would take arrays of more numbers than this.
_MOST_ENTRIES = 2**24


class Kalman(Solver):
    """The Kalman filter, for a model that is linear and Gaussian."""

    name, exact = "Kalman", True
    goals = frozenset({Goal.LIKELIHOOD, Goal.PATHS, Goal.APPROXIMATION, Goal.CHECK})

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        structure = problem.program.structure
        if problem.anchor or not (structure.normal_start and structure.normal_move):
            return Declined()
        return self._solve(problem)

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        return self._solve(problem)

    def _solve(self, problem: Problem) -> Plan | Declined:
        program, y, states = problem.program, problem.y, None
        # A model that runs on arrays has no facts, and the filter checks it as it goes.
        if (facts := program.facts) is not None and not facts.is_linear_gaussian:
            return Declined()
        if not grid.has_densities(program) or (program.compiles and program.failure(kalman.LOOPS)):
            return Declined()
        if problem.goal not in (Goal.PATHS, Goal.CHECK):
            loglik = kalman.log_likelihood(program, y)
        elif len(y) * program.structure.dimension**2 <= _MOST_ENTRIES:
            states = LinearStates.of(program, y)
            loglik = float(states.increments.sum())
        else:
            return Declined()
        answer, reason = exact_run(loglik, len(y)), "the model is linear and Gaussian"
        return problem.offer(self, Proposal("kalman"), reason, answer=answer, states=states)
