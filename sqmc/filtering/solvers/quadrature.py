"""The solver that integrates a scalar state numerically, for a search."""

import dataclasses

from sqmc.filtering.exact.quadrature import (
    Coverage,
    Integral,
    integrate,
    loglik_gradient,
    normal_coverage,
)
from sqmc.filtering.probing import Declined
from sqmc.filtering.replicates import exact_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.twisting.gaussian_fit import settle, why_not_gaussian
from sqmc.filtering.twisting.newton_fit import laws_at_mode
from sqmc.statespace.compilation.analysis.jumps import is_continuous


def _from_gaussian_fit(problem: Problem) -> Integral | None:
    program, start = problem.widely_placed(problem.settled)
    fitter = None if program.structure.sees_previous else settle(program, problem.y, start)
    if (laws := fitter.laws if fitter else laws_at_mode(program, problem.y)) is None:
        return None
    coverage = normal_coverage(program, laws[0].ravel(), laws[1].ravel())
    return integrate(program, problem.y, coverage, problem.fineness)


@dataclasses.dataclass(frozen=True)
class Quadrature(Solver):
    """Nodes about the smoothing laws. They may miss a mode, so a search checks its end."""

    name, requests = "quadrature", ("auto", "twisted")
    goals = frozenset({Goal.APPROXIMATION, Goal.GRADIENT})

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        program, found = problem.program, None
        if not problem.fineness or program.structure.dimension > 1:
            return Declined()
        if why_not_gaussian(program.structure) or not is_continuous(program):
            return Declined()
        if isinstance(start := problem.anchor and problem.anchor.settled, Coverage):
            found = integrate(program.placed(start.placement), problem.y, start, problem.fineness)
        if (found := found or _from_gaussian_fit(problem)) is None:
            return Declined()
        placed = program.placed(found.coverage.placement)
        gradient = problem.gradient_by(loglik_gradient, placed, problem.y, found.lattice)
        fields = dict(answer=exact_run(found.loglik, len(problem.y)), start=found.coverage)
        return problem.offer(self, Proposal("twisted"), "", gradient=gradient, **fields)
