"""The solver that twists any smooth model by Newton's method."""

import dataclasses
import math

from sqmc.filtering.findings import SecondMode
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.replicates import exact_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.piloted import PARTICLE_GOALS, unless_followed
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.trials import USELESS_VARIANCE
from sqmc.filtering.twisting.adjoint import loglik_gradient
from sqmc.filtering.twisting.folds import first_fold
from sqmc.filtering.twisting.newton_fit import (
    NewtonFit,
    approximate_newton,
    fit_newton,
    refit,
    why_not_smooth,
)
from sqmc.filtering.twisting.pilots import why_not_piloted
from sqmc.filtering.twisting.refinement import Aim
from sqmc.statespace.compilation.analysis.jumps import is_continuous
from sqmc.wording import at_step

SMOOTH = "the model is smooth, and Newton's method found the states' mode"
SEVERAL = "Newton's method found several modes, and steers only where they agree"
_SMOOTH_GOALS = frozenset({Goal.APPROXIMATION, Goal.GRADIENT})


@dataclasses.dataclass(frozen=True)
class NewtonTwist(Solver):
    """One bump a step about the highest mode that several starts find."""

    name, requests = "Newton twist", ("auto", "twisted")
    goals = PARTICLE_GOALS | _SMOOTH_GOALS
    #: With no more components than this, and few random numbers, pilots keep particles in every
    #: cell of a grid. That finds modes which a few starts would miss, so such models are theirs.
    mapped_dimension: int = 2
    n_starts: int = 4
    #: How far the passes go for a proposal, and for an approximation.
    aim: Aim = Aim(0.1)  # noqa: RUF009
    smooth_aim: Aim = Aim(0.1, 0.02, smooth=True, max_passes=150)  # noqa: RUF009
    #: With less variance than this in trials, for each component and step, a mixture would not
    #: repay its pilots.
    easy_variance: float = 1e-4
    #: Where there are several modes, a plan that leaves the choice between them to the particles is
    #: safer. It is taken if it has less variance than this in trials.
    usable_variance: float = USELESS_VARIANCE
    #: Modes out of reach matter if their share of the likelihood is above this much of the
    #: standard deviation in trials. That is about half of a default estimate's standard error.
    visible_loss: float = 1 / 16
    #: A mixture may drop modes too, and its trials seldom show it. So it must be this much better
    #: than a plan that does not choose between them.
    safety: float = 4.0
    #: A plan that may miss such modes must be this much better than one that pilots have vetted.
    doubt: float = 32.0

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        structure = problem.program.structure
        if problem.goal is Goal.GRADIENT or (problem.goal in _SMOOTH_GOALS and problem.expansion):
            # A search checks its end by particles, so a kink or a second mode does no harm here.
            usable = is_continuous(problem.program) or not why_not_smooth(problem.program)
            return self._approximation(problem) if usable else Declined()
        few = structure.n_noise <= 2 * structure.dimension + 1
        if structure.dimension <= self.mapped_dimension and few:
            return Declined()
        if obstacle := why_not_smooth(problem.program):
            return Declined(obstacle)
        if problem.goal is Goal.APPROXIMATION:
            return self._approximation(problem)
        fold = first_fold(problem.narrowly_placed, problem.y)
        folded = fold is not None and problem.gaussian[1] is not None
        if folded and not why_not_piloted(structure):
            return Declined("an observation folds the states")
        fit = fit_newton(problem.widely_placed(None)[0], problem.y, self.aim, self.n_starts)
        if fit is None or fit.saturated:
            return Declined("Newton's method found no mode")
        plan = self._offer(problem, fit)
        if len(fit.modes) > 1:
            wide = fit.hedged()
            hedged = self._offer(problem, wide)._replace(start=None, reason=SEVERAL)
            trial = problem.trial(hedged)
            if trial.variance < self.usable_variance or trial.beats(problem.trial(plan), 1.0):
                fit, plan = wide, hedged
        if fold is not None and folded and len(fit.modes) == 1:
            shortfall = f"the observation may make a second mode {at_step(fold)}"
            finding = SecondMode(shortfall, "no pilots can look for it", fit.placement is not None)
            return plan._replace(findings=(finding,), handicap=1.0)
        variance = problem.trial(plan).variance
        if sum(one.mass for one in fit.rivals) > self.visible_loss * math.sqrt(variance):
            step = max(fit.rivals, key=lambda one: one.mass).first
            shortfall = f"the states have another mode {at_step(step)}"
            finding = SecondMode(shortfall, "no mixture did better", fit.placement is not None)
            return plan._replace(findings=(finding,), handicap=self.doubt)
        easy = variance < self.easy_variance * len(problem.y) * structure.dimension
        # Every climb may take a shift for outliers. Pilots can find one if the move is Gaussian.
        shift = structure.normal_move and problem.shift
        if easy and len(fit.modes) == 1 and fit.refined.settled and not shift:
            return plan
        return unless_followed(
            problem, plan._replace(handicap=1.0 if plan.start else 1 / self.safety)
        )

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        if problem.goal in _SMOOTH_GOALS or earlier.start is None:
            return Declined()
        fit = refit(problem.program, problem.y, earlier.start, self.aim)
        if not fit.refined.settled:
            return Declined()
        return self._offer(problem, fit)._replace(findings=earlier.findings)

    def _offer(self, problem: Problem, fit: NewtonFit) -> Plan:
        proposal = Proposal("twisted", fit.twist(problem.ahead), fit.placement)
        return problem.offer(self, proposal, SMOOTH, start=fit.expansion, piloted=True)

    def _approximation(self, problem: Problem) -> Plan | Declined:
        fit = None
        if start := problem.expansion:
            is_rough = problem.close and problem.goal is Goal.GRADIENT and not start.tilted
            aim = Aim(math.inf, smooth=True, max_passes=1) if is_rough else self.smooth_aim
            fit = attempt(refit, problem.program, problem.y, start, aim)
        if not (isinstance(fit, NewtonFit) and fit.refined.settled):
            if start and problem.goal is Goal.GRADIENT:  # A shorter step costs far less.
                return Declined()
            program = problem.widely_placed(None)[0]
            fit = approximate_newton(program, problem.y, self.smooth_aim)
        if fit is None or fit.refined.edged:
            return Declined()
        fields = dict(answer=exact_run(fit.loglik, len(problem.y)), start=fit.expansion)
        gradient = problem.gradient_by(loglik_gradient, fit.expander, fit.refined)
        return problem.offer(self, Proposal("twisted"), "", gradient=gradient, **fields)
