"""The sampler's record, and the rule that decides from it what to draw next.

Tuning stages teach the mixture, each from all the draws so far (Cornuet and others, 2012). A final
stage then draws independent replicates from a fixed mixture, and only it is reported. Nothing here
looks at a clock, so that a seed fixes the result.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.importance.mixtures import MAX_FLOWS, SETTLED, Mixture
from sqmc.inference.bayes.importance.weights import effective_size, heavy_tail, normalised
from sqmc.inference.bayes.pilot import Size
from sqmc.kernels.random_bits import derive_seed
from sqmc.points import Sobol

#: Sobol' points gain from large sets. But with half as many replicates as this, one error in two
#: thousand would be six times its estimate.
N_REPLICATES = 16
#: A tuning stage has at least this many draws, and at least this many for each parameter.
FEWEST_DRAWS, _DRAWS_A_PARAMETER = 256, 48
#: A final stage grows to at most this many times the draws asked for.
_MOST_GROWTH = 8
#: Tuning ends when this share of the draws is effective, apart from the likelihood's own noise.
_GOOD_EFFICIENCY = 0.5
#: It also ends when so many stages in a row have not beaten the best by this factor.
_PATIENCE, _PROGRESS = 4, 1.1
_FEWEST_STAGES, _MOST_STAGES = 2, 30
#: A final stage that fails its checks joins the tuning draws, until there have been this many.
_MOST_FINALS = 3
#: A final stage with a smaller effective share than this has failed.
_LEAST_EFFICIENCY = 0.02
#: Past this Pareto shape there is no third moment, so intervals falter. Another stage is tried.
_SKEWED = 1 / 3


class Stage(NamedTuple):
    """Draws from one mixture. In a final stage, draw i belongs to replicate i mod R."""

    mixture: Mixture
    final: bool
    #: Whether the mixture was fitted to a tempered posterior.
    tempered: bool
    n_particles: int
    #: The standard deviation of one log-likelihood estimate, from a pilot.
    loglik_sd: float
    #: (n, p)
    points: FloatArray
    #: The log posterior, less the log evidence, at the first k <= n points.
    log_posteriors: FloatArray
    #: Whether those come from the approximation, which serves for tuning and needs no particles.
    approximate: bool = False
    n_replicates: int = N_REPLICATES

    @classmethod
    def first(
        cls, mixture: Mixture, n_particles: int, loglik_sd: float, approximate: bool = False
    ) -> Self:
        """Return a tuning stage with no draws yet."""
        points = np.empty((0, mixture.size))
        return cls(mixture, False, False, n_particles, loglik_sd, points, np.empty(0), approximate)

    @property
    def too_noisy(self) -> bool:
        """Whether the runs' noise would ruin the weights of any mixture."""
        return Size(self.n_particles, self.loglik_sd).too_noisy

    def head(self, count: int) -> "Stage":
        """Return the stage as it was with ``count`` draws."""
        return self._replace(points=self.points[:count], log_posteriors=self.log_posteriors[:count])

    def log_weights(self) -> FloatArray:
        """Return the log weight of each draw, once all are evaluated."""
        return self.log_posteriors - self.mixture.log_density(self.points)

    def n_effective(self) -> float:
        """Return the effective number of draws, once all are evaluated."""
        if self.log_posteriors.max() == -math.inf:
            return 0.0
        return effective_size(normalised(self.log_weights()))

    def wanted(self, n_draws: int) -> int:
        """Return how many draws the stage needs, as far as those evaluated show.

        A final stage doubles until its effective draws are half of ``n_draws``, or it fails.
        """
        least = n_draws if self.final else _DRAWS_A_PARAMETER * self.mixture.size
        count = first = max(FEWEST_DRAWS, 1 << (least - 1).bit_length())
        count = max(count, len(self.points))
        while self.final and count <= len(self.log_posteriors) and count < _MOST_GROWTH * first:
            head = self.head(count)
            if head.n_effective() >= n_draws / 2 or fault_of(head):
                break
            count *= 2
        return count

    def doubled(self, seed: int) -> "Stage":
        """Return the stage with twice the points. Growing by doubling alone keeps their bits."""
        start = len(self.points)
        n_sets = self.n_replicates if self.final else 1
        sets = [
            Sobol(self.mixture.size, rng=derive_seed(seed, replicate))
            .fast_forward(start // n_sets)
            .random(max(start, FEWEST_DRAWS) // n_sets)
            for replicate in range(n_sets)
        ]
        uniforms = np.stack(sets, axis=1).reshape(-1, self.mixture.size)
        return self._replace(points=np.vstack([self.points, self.mixture.points(uniforms)]))


def fault_of(stage: Stage, limit: float | None = None) -> str:
    """Return any reason why a final stage cannot be trusted, or has a shape above ``limit``."""
    n_effective = stage.n_effective()
    if n_effective < _LEAST_EFFICIENCY * len(stage.points):
        return f"its {len(stage.points):,} weights are worth only {n_effective:.0f} equal ones"
    weights = normalised(stage.log_weights())
    if shape := heavy_tail(weights, limit):
        return f"its weights have a heavy tail (Pareto shape {shape:.2f})"
    # A missed funnel has little mass but much of the variance, so the squares show it first.
    squares = (stage.points - weights @ stage.points) ** 2
    if shape := heavy_tail(weights * (1 + (squares / (weights @ squares)).mean(axis=1)), limit):
        return f"its weighted squared deviations have a heavy tail (Pareto shape {shape:.2f})"
    return ""


def is_finished(stages: Sequence[Stage]) -> bool:
    """Return whether the last of some complete stages is the one to report."""
    n_finals = sum(stage.final for stage in stages)
    last = stages[-1]
    is_last_try = n_finals >= _MOST_FINALS or last.too_noisy
    return last.final and (is_last_try or not fault_of(last, _SKEWED))


def _efficiency(stage: Stage) -> float:
    """Return the share of effective draws that the stage would have with an exact likelihood."""
    noise = 1.0 if stage.approximate else math.exp(min(stage.loglik_sd, 1.0) ** 2)
    return noise * stage.n_effective() / len(stage.points)


def next_stage(stages: Sequence[Stage], bounded: NDArray[np.bool_]) -> Stage:
    """Refit the mixture to all the draws, and return an empty stage that will draw from it.

    ``bounded`` marks the coordinates that are logs or logits.
    """
    last = stages[-1]
    empty, stages = last.head(0), [one for one in stages if one.approximate == last.approximate]
    settled = empty._replace(final=True, approximate=False)
    points = np.vstack([stage.points for stage in stages])
    log_posteriors = np.concatenate([stage.log_posteriors for stage in stages])
    if log_posteriors.max() == -math.inf:
        return settled if len(stages) >= _PATIENCE else empty._replace(final=False)
    # Each draw is weighed as if it came from all the mixtures at once (Owen and Zhou, 2000).
    terms = [math.log(len(one.points)) + one.mixture.log_density(points) for one in stages]
    log_sampled = np.logaddexp.reduce(terms, axis=0) - math.log(len(points))

    finals = [index for index, stage in enumerate(stages) if stage.final]
    recent = stages[finals[-1] + 1 :] if finals else stages
    efficiencies = [_efficiency(stage) for stage in recent if not stage.tempered]
    good = bool(efficiencies) and not last.tempered and efficiencies[-1] >= _GOOD_EFFICIENCY
    stalled = len(efficiencies) > _PATIENCE and (
        max(efficiencies[-_PATIENCE:]) < _PROGRESS * max(efficiencies[:-_PATIENCE])
    )

    mixture = last.mixture
    misfit = len(efficiencies) > _FEWEST_STAGES and not (good or stalled or last.tempered)
    if (last.final or misfit) and len(mixture.flows) < MAX_FLOWS:
        variance_terms = 2 * log_posteriors - log_sampled - mixture.log_density(points)
        mixture = mixture.with_flow_at(points[variance_terms.argmax()])
    mixture, tempered = mixture.refitted(points, log_posteriors, log_sampled, bounded)

    hopeless = last.too_noisy or len(stages) >= _MOST_STAGES
    if len(recent) >= _FEWEST_STAGES and (hopeless or ((good or stalled) and not tempered)):
        mixture = mixture._replace(wide_share=SETTLED)
        return settled._replace(mixture=mixture, tempered=tempered)
    return empty._replace(mixture=mixture, final=False, tempered=tempered)
