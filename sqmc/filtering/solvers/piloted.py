"""The solvers that pilots vet: the model's own moves, and the mixture twist."""

import dataclasses

import numpy as np

from sqmc.filtering.findings import PILOT_MARGIN, lost_mass
from sqmc.filtering.probing import Declined
from sqmc.filtering.run import Proposal, untwisted
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.filtering.trials import ess_loss
from sqmc.filtering.twisting.mixture import flat_mixture
from sqmc.filtering.twisting.mixture_fit import fit_mixture
from sqmc.filtering.twisting.pilots import bootstrap_variances, has_rare_regime
from sqmc.filtering.twisting.shifts import follows
from sqmc.wording import option

PARTICLE_GOALS = frozenset({Goal.LIKELIHOOD, Goal.PATHS, Goal.PARTICLES, Goal.FILTERING})
#: Each time at which the state could set out after a shift may be a mode. Runs with more variance
#: than this in trials were seen to miss some of them, and those with less were not.
_ONE_PATH_VARIANCE = 2e-3


def unless_followed(problem: Problem, plan: Plan) -> Plan:
    """Return a plan with the finding of any shift in the data, unless its particles follow that."""
    if problem.shift is None or (
        problem.trial(plan).variance < _ONE_PATH_VARIANCE
        and follows(problem.program, problem.y, plan.proposal, problem.shift)
    ):
        return plan
    return plan._replace(findings=(*plan.findings, problem.shift))


@dataclasses.dataclass(frozen=True)
class _Piloted(Solver):
    goals = PARTICLE_GOALS
    #: A plan serves at other parameters until the effective sample size has fallen by the first
    #: factor on average, or by the second at its worst. Planning again costs dozens of runs.
    allowed_loss: tuple[float, float] = (2.0, 5.0)

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        if anchor.loss is None or problem.program.structure != earlier.program.structure:
            return Declined()
        if not problem.close:
            loss = ess_loss(problem.program, problem.y, earlier.proposal)
            if not (loss - anchor.loss <= np.log(self.allowed_loss)).all():
                return Declined()
        return earlier._replace(program=problem.program, evidence=())


@dataclasses.dataclass(frozen=True)
class Untwisted(_Piloted):
    """The bootstrap, or the model's own proposal."""

    name = "untwisted"
    #: The model's own proposal is dropped if the bootstrap has this many times less variance.
    clearly_better: float = 4.0
    #: With less variance than this a step, a mixture's own noise would leave it little to gain.
    easy_variance: float = 4e-5
    #: Nor are weights easy if they have more variance than this at some step.
    easy_weights: float = 10.0
    #: On an easy model, a pilot's log-likelihood is seldom this far above the truth.
    pilot_noise: float = 0.5

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        program, pilot = problem.narrowly_placed, problem.pilot
        own = untwisted(program)._replace(placement=program.placement)
        if not isinstance(pilot, Declined) and pilot.features.regime.size:  # None may be lost.
            features = pilot.features._replace(predicted=False)
            flat = flat_mixture(program.structure, features, len(problem.y))
            own = own._replace(name="bootstrap", twist=flat)
        plan = problem.offer(self, own, "", piloted=not isinstance(pilot, Declined), handicap=1.0)
        if own.name != "bootstrap":
            plain = plan._replace(proposal=own._replace(name="bootstrap"))
            plan = (
                plain
                if problem.trial(plain).beats(problem.trial(plan), self.clearly_better)
                else plan
            )
        if isinstance(pilot, Declined):
            return plan
        plan, trial = unless_followed(problem, plan), problem.trial(plan)
        if (
            trial.variance < self.easy_variance * len(problem.y)
            # Evidence for a rare path can build up over steps that each look harmless.
            and pilot.loglik < max(trial.logliks) + self.pilot_noise
            and bootstrap_variances(pilot).max() < self.easy_weights
            and not (plan.findings or has_rare_regime(pilot))
        ):
            reason = (
                "it is so precise here that twisting would not repay its cost; to twist all the "
                f"same, use {option('proposal', 'twisted')}"
            )
            return plan._replace(reason=reason, handicap=0.0)
        return plan


@dataclasses.dataclass(frozen=True)
class MixtureTwist(_Piloted):
    """Several bumps a step in the space of the noise, fitted by pilots."""

    name, requests = "mixture twist", ("auto", "twisted")
    #: A mixture must cut the variance by this factor to pay for its runs.
    cost: float = 2.0
    #: Weights with more variance than this rest on particles that trials may never have drawn.
    safe_weights: float = 100.0
    #: Then a mixture with this flat share is safer than the bootstrap, though no better in trials.
    #: It is kept unless it has more than this many times the variance.
    hedge: float = 0.5
    worth_of_safety: float = 16.0

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        program, pilot = problem.narrowly_placed, problem.pilot
        if isinstance(pilot, Declined):
            return pilot
        fitted = fit_mixture(program, problem.y, pilot, problem.ahead)
        problem.evidence += fitted.pilots[1:]
        problem.findings += fitted.findings
        plan = problem.offer(
            self,
            Proposal("twisted", fitted.twist, program.placement),
            f"{problem.shortfall}, so pilots fitted a mixture in the space of the noise",
            piloted=True,
            handicap=self.cost,
        )
        unsafe = fitted.untwisted_misfit > self.safe_weights
        if has_rare_regime(pilot):  # Trials of the bootstrap might never draw it.
            plan = plan._replace(handicap=1 / self.worth_of_safety)
        elif unsafe and best and best.name == "bootstrap" and not problem.prefers(plan, best):
            hedged = plan.proposal._replace(twist=fitted.twist.with_flat_share(self.hedge))
            plan = plan._replace(proposal=hedged, handicap=1 / self.worth_of_safety)
        # With no rival there is no trial yet, and pilots that agree spare one.
        doubtful = best is not None or np.ptp(fitted.pilots) > PILOT_MARGIN
        if doubtful and lost_mass(max(problem.trial(plan).logliks), fitted.pilots):
            explorer = plan._replace(proposal=plan.proposal._replace(twist=fitted.explorer))
            wide, own = (np.median(problem.trial(one, True).logliks) for one in (explorer, plan))
            plan = explorer if wide > own else plan
        return unless_followed(problem, plan)
