"""Turns a final stage into a result, with every warning that it earns."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray, draw_seed
from sqmc.inference.bayes.importance import sampler as streams
from sqmc.inference.bayes.importance.result import PosteriorResult
from sqmc.inference.bayes.importance.sampler import Sampler
from sqmc.inference.bayes.importance.stages import Stage, fault_of
from sqmc.inference.bayes.importance.state import State
from sqmc.inference.bayes.importance.weights import NO_VARIANCE, heavy_tail, normalised
from sqmc.inference.bayes.marginals import log_masses, prior_curves
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.problem import Inference
from sqmc.inference.bayes.tails import TAIL_RANKS
from sqmc.inference.bayes.terrain import Terrain
from sqmc.kernels.hilbert import hilbert_order
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.estimate import Estimate
from sqmc.replication.quantiles import t_quantile
from sqmc.replication.summaries import standard_error
from sqmc.wording import option

_LEVEL = 0.95
#: The Hilbert curve takes no more coordinates than this.
_MOST_SORTED = 64
#: With fewer effective draws than this, a tail quantile is known to no better than 0.15 sd.
_FEWEST_EFFECTIVE = 400
#: One draw with more than this share of a mean absolute deviation decides too much of the mean.
_DECISIVE = 0.05
#: If this share of the posterior would round to a bound when stretched by this much, it is cut off.
_MOST_AT_THE_END, _STRETCH = 0.002, 0.2


def _log_evidence(log_weights: FloatArray, warnings: tuple[str, ...]) -> Estimate:
    """Return the log of the mean weight, (n / R, R), with the delta method's interval."""
    top = log_weights.max()
    means = np.exp(log_weights - top).mean(axis=0)
    value = top + np.log(means.mean())
    stderr = standard_error(means) / means.mean()
    half_width = t_quantile(_LEVEL, len(means) - 1) * stderr
    with np.errstate(divide="ignore"):
        replicates = top + np.log(means)
    return Estimate(
        value=value,
        stderr=stderr,
        low=value - half_width,
        high=value + half_width,
        level=_LEVEL,
        replicates=replicates,
        warnings=warnings,
    )


def _resampled(points: FloatArray, weights: FloatArray, count: int, seed: int) -> NDArray[np.intp]:
    """Return draws' numbers in random order, by systematic resampling along the Hilbert curve."""
    generator = np.random.default_rng(seed)
    order = hilbert_order(points[:, :_MOST_SORTED])
    totals = weights[order].cumsum()
    levels = (np.arange(count) + generator.random()) / count * totals[-1]
    return generator.permutation(order[totals[:-1].searchsorted(levels, "right")])


def _weight_warnings(state: State, stage: Stage) -> list[str]:
    warnings = []
    if stage.too_noisy:
        warnings.append(
            f"With {stage.n_particles:,} particles the log-likelihood estimates have standard "
            f"deviation {stage.loglik_sd:.2g}, so a few runs carry the weight. Use a larger "
            f"{option('n_particles')}."
        )
    if fault := fault_of(stage):
        warnings.append(
            f"The importance sampler cannot be trusted here: {fault}. Its means, errors and "
            "evidence may all be wrong. Use pmmh, which needs no law that fits the whole "
            f"posterior, or try a larger {option('n_particles')} or firmer priors."
        )
    elif (n_effective := stage.n_effective()) < _FEWEST_EFFECTIVE:
        warnings.append(
            f"The weights are worth only {n_effective:.0f} equal ones, so the summaries are rough. "
            f"Raise {option('n_draws')}."
        )
    if not state.ran_dry:
        warnings.append(
            f"The search was still finding modes when it stopped, at {len(state.modes)}, so the "
            "means and the evidence may leave out others. Remove the model's symmetries, or narrow "
            "the search, with bounds or priors."
        )
    return warnings


def tail_warnings(problem: Inference, sampler: Sampler) -> list[str]:
    """Return the warnings about tails. Those of an old checkpoint have yet to be explored."""
    (modes, _, (*_, stage), warnings), objective = sampler.state, sampler.target.objectives[0]
    if warnings is not None:
        return list(warnings)
    if not (spines := problem.spines(objective, modes[0], stage.n_particles, 0)):
        return []
    points = np.vstack([spine.at_normals(TAIL_RANKS) for spine in spines])
    heights = Terrain(objective, problem.prior, problem.execution, 0, stage.n_particles).heights
    drawn = stage.head(len(stage.log_posteriors)).log_weights()
    heaviest = (heights(points) - stage.mixture.log_density(points)).max()
    if heaviest <= np.logaddexp.reduce(drawn) - math.log(len(drawn)) / 2:
        return []
    return [
        "The checkpoint was begun by an earlier sqmc, whose draws miss a tail of this posterior. "
        "Delete it and start afresh."
    ]


def _range_warnings(prior: Prior, points: FloatArray, weights: FloatArray) -> list[str]:
    """Warn if the posterior ends only because its values round to a bound, or overflow."""
    further = points + _STRETCH * (points - weights @ points)
    names = [
        name
        for name, transform in prior.space.transforms.items()
        if weights @ np.isinf(transform.constrain_rows(further[:, prior.space.slices[name]])[1])
        > _MOST_AT_THE_END
    ]
    if not names:
        return []
    return [
        f"The posterior of {', '.join(names)} runs to the end of the floating-point numbers, so it "
        "may be improper, and the results leave out what lies beyond. Use a firmer prior."
    ]


def _mean_warnings(result: PosteriorResult) -> list[str]:
    """Warn of a tail that is harmless on the unconstrained scale, but not on the parameter's."""
    weights = result.weights
    heavy = []
    for label, values in result._entries(result.weighted_draws).items():
        terms = weights * np.abs(values - weights @ values)
        if terms.max() > _DECISIVE * terms.sum() and heavy_tail(terms, NO_VARIANCE):
            heavy.append(label)
    if not heavy:
        return []
    return [
        f"A few far draws decide the posterior mean and standard deviation of {', '.join(heavy)}, "
        "which may not exist. Use the quantiles, or a prior with a lighter tail."
    ]


def summarise(
    sampler: Sampler, n_draws: int, warnings: list[str], **facts: Any
) -> tuple[PosteriorResult, NDArray[np.intp]]:
    """Return the last stage as a result with no paths, and the number of each of its ``draws``."""
    state, prior, seed = sampler.state, sampler.target.prior, draw_seed(sampler.seed)
    stage = state.stages[-1]
    stage = stage.head(len(stage.log_posteriors) // stage.n_replicates * stage.n_replicates)
    if stage.log_posteriors.max() == -math.inf:
        raise ValueError(
            f"With {stage.n_particles:,} particles the posterior was zero at every draw. Use a "
            f"larger {option('n_particles')}, or declare the edges of the priors as bounds."
        )
    log_weights = stage.log_weights()
    weights = normalised(log_weights)
    kept = np.flatnonzero(weights)
    numbers = _resampled(
        stage.points[kept], weights[kept], n_draws, derive_seed(seed, streams.RESAMPLING)
    )
    draws = prior.values(stage.points[kept[numbers]])

    warnings = [*warnings, *_weight_warnings(state, stage)]
    warnings += _range_warnings(prior, stage.points[kept], weights[kept])
    masses = log_masses(prior, stage.n_replicates, derive_seed(seed, streams.MASSES))
    if lost := [name for name, mass in masses.items() if np.isnan(mass).any()]:
        warnings.append(
            f"The model allows too little of the prior for {', '.join(lost)} to measure, so the "
            "evidence is NaN. The draws stand. Give a prior that lies within the bounds."
        )
    by_replicate = log_weights.reshape(-1, stage.n_replicates) - sum(masses.values())
    objective = sampler.target.objectives[0]
    result = PosteriorResult(
        draws=draws,
        log_evidence=_log_evidence(by_replicate, tuple(warnings)),
        weighted_draws=prior.values(stage.points[kept]),
        weights=weights[kept],
        modes=[prior.space.constrain(mode.point)[0] for mode in state.modes],
        n_evaluations=state.n_evaluations,
        n_particles=stage.n_particles,
        loglik_sd=stage.loglik_sd,
        proposal=objective.proposal,
        proposal_reason=objective.reason,
        seed=sampler.seed,
        warnings=tuple(warnings),
        _replicate_of=kept % stage.n_replicates,
        _indices={name: list(one.indices) for name, one in prior.space.transforms.items()},
        _prior_curves=prior_curves(prior, draws),
        **facts,
    )
    if not fault_of(stage):
        result = dataclasses.replace(result, warnings=(*warnings, *_mean_warnings(result)))
    return result, kept[numbers]
