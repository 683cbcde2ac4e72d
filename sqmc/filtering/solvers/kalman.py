"""The solver of models that are linear and Gaussian."""

from sqmc.filtering.exact import grid, kalman, likelihood
from sqmc.filtering.exact.linear import LinearStates
from sqmc.filtering.probing import Declined
from sqmc.filtering.replicates import exact_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver

#: The states' laws are not kept if they would take arrays of more numbers than this.
_MOST_ENTRIES = 2**24


def _is_linear(problem: Problem) -> bool:
    """Whether the model is linear and Gaussian and, for a gradient, stays so at values nearby."""
    finder, parameters = problem.program.loops.fact_finder, problem.program.parameters
    find = finder.nearby if problem.goal is Goal.GRADIENT else finder
    return finder.always.is_linear_gaussian or find(parameters).is_linear_gaussian


class Kalman(Solver):
    """The Kalman filter, for a model that is linear and Gaussian."""

    name, exact = "Kalman", True
    goals = frozenset({Goal.LIKELIHOOD, Goal.PATHS, Goal.APPROXIMATION, Goal.GRADIENT, Goal.CHECK})

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        structure = problem.program.structure
        if problem.anchor or not (structure.normal_start and structure.normal_move):
            return Declined()
        return self._solve(problem)

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        return self._solve(problem)

    def _solve(self, problem: Problem) -> Plan | Declined:
        program, y, states, gradient = problem.program, problem.y, None, None
        if not grid.has_densities(program):
            return Declined()
        # A model that runs on arrays has no facts, and the general filter checks it as it goes.
        if program.compiles and (not _is_linear(problem) or program.failure(kalman.LOOPS)):
            return Declined()
        if problem.goal is Goal.GRADIENT:
            if not program.compiles:
                return Declined()
            loglik, gradient = likelihood.log_likelihood_and_gradient(program, y)
        elif problem.goal not in (Goal.PATHS, Goal.CHECK):
            loglik = (likelihood if program.compiles else kalman).log_likelihood(program, y)
        elif len(y) * program.structure.dimension**2 <= _MOST_ENTRIES:
            states = LinearStates.of(program, y)
            loglik = float(states.increments.sum())
        else:
            return Declined()
        found = {"answer": exact_run(loglik, len(y)), "states": states, "gradient": gradient}
        return problem.offer(self, Proposal("kalman"), "the model is linear and Gaussian", **found)
