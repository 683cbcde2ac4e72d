"""Tunes a sampler: its starting points and number of particles, and then its moves in warm-up.

Nothing here looks at a clock, so that a seed fixes the result.
"""

import math

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.chains import (
    INDEPENDENT,
    LOG_PRIOR,
    LOGLIK,
    POINT,
    RUNS,
    TUNING,
    SamplerState,
)
from sqmc.inference.bayes.diagnostics import bulk_ess
from sqmc.inference.bayes.modes import find_mode
from sqmc.inference.bayes.moves import Moves
from sqmc.inference.bayes.pilot import choose_size, points_near
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.problem import Inference
from sqmc.inference.bayes.tails import noise_warnings
from sqmc.inference.objective import Objective
from sqmc.kernels.random_bits import derive_seed
from sqmc.wording import option

#: A proposal's misfit slows a chain as much as a log-likelihood with this standard deviation.
_MISFIT = 0.6
#: Chains start this many posterior standard deviations out, less by a factor at each failed try.
_DISPERSION, _RETREAT, _MAX_TRIES = 2.0, 0.8, 100
#: The moves are fitted to no fewer iterations than the first, and no more often than the second.
_FEWEST_ITERATIONS, _SHORTEST_GAP = 10, 20
#: Neither kind of move is ever dropped, since each rescues the other.
_LEAST_SHARE, _MOST_SHARE = 0.15, 0.85
#: More draws than this would only slow the mixture's fit.
_MOST_DRAWS = 5000


def _autocorrelation_time(loglik_sd: float) -> float:
    """Return the iterations that an effective draw takes, up to a constant factor.

    The curve is close to that of Pitt and others (2012) for a perfect proposal, with the
    proposal's own misfit counted as further noise.
    """
    noise = math.hypot(loglik_sd, _MISFIT)
    return math.exp(1.13 * noise + 0.58 * noise**2)


def _first_row(
    objective: Objective, prior: Prior, moves: Moves, n_particles: int, seed: int, chain: int
) -> FloatArray:
    """Draw a dispersed start, drawing nearer to the mode if the posterior is zero there."""
    generator = np.random.default_rng(derive_seed(seed, TUNING, 4, chain))
    for attempt in range(_MAX_TRIES):
        offset = (moves.root * generator.standard_normal(len(moves.root))).sum(axis=1)
        point = moves.centres[0] + _DISPERSION * _RETREAT**attempt * offset
        log_prior = prior.log_density(point)
        if log_prior == -math.inf:
            continue
        (loglik,) = objective.logliks(point, n_particles, [derive_seed(seed, RUNS, chain, 0)])
        if loglik > -math.inf:
            return np.array([loglik, log_prior, 0, 0, *point])
    raise ValueError(
        f"With {n_particles:,} particles the likelihood estimate is zero even at the posterior "
        f"mode. Use a larger {option('n_particles')}, or leave it out to have it chosen."
    )


def begin(
    problem: Inference, n_chains: int, n_particles: int | None, seed: int
) -> tuple[Objective, SamplerState]:
    """Find the posterior's mode and rough shape, run the pilot, and start the chains."""
    objective, prior, execution, _ = problem
    mode = find_mode(objective, prior, n_particles, derive_seed(seed, TUNING, 0), execution)
    objective, warnings = objective.chosen_at(mode.point)
    points = points_near(mode, prior, derive_seed(seed, TUNING, 2))
    pilot_seed = derive_seed(seed, TUNING, 3)
    pilot = choose_size(
        objective, points, n_particles, _autocorrelation_time, pilot_seed, execution
    )
    n_particles, loglik_sd = pilot
    spines = problem.spines(objective, mode, n_particles, pilot_seed)
    moves = Moves.around(mode.point, mode.root).along(spines)
    if pilot.too_noisy:
        warnings += (
            f"With {n_particles:,} particles the log-likelihood estimates have standard deviation "
            f"{loglik_sd:.2g}, so the chains will stick. Use a larger {option('n_particles')}.",
        )
    else:
        warnings += (*noise_warnings(objective, spines, n_particles, pilot_seed, execution),)

    starts = [_first_row(objective, prior, moves, n_particles, seed, i) for i in range(n_chains)]
    rows = np.array(starts)[:, None]
    return objective, SamplerState(
        n_particles,
        objective.proposal,
        loglik_sd,
        warnings,
        moves,
        rows,
        mode.point,
        objective.reason,
    )


def adaptation_times(n_warmup: int) -> list[int]:
    """Return the iterations after which the moves are fitted again. The last ends the warm-up."""
    times = [n_warmup]
    while times[-1] >= 2 * _SHORTEST_GAP:
        times.append(times[-1] - max(_SHORTEST_GAP, times[-1] // 3))
    return [time for time in reversed(times) if time >= _FEWEST_ITERATIONS]


def adapt(state: SamplerState) -> Moves:
    """Fit the moves to the last three quarters of the warm-up draws of all the chains."""
    rows = state.rows[:, state.n_iterations // 4 :]
    points = rows[:, :, POINT:]
    size = points.shape[2]
    # Each kind of move is used more, the further it has been carrying the chains.
    jumps = (state.moves.whiten(np.diff(points, axis=1).reshape(-1, size)) ** 2).sum(axis=1)
    independent = rows[:, 1:, INDEPENDENT].ravel() == 1
    far, near = ((jumps[kind].sum() + 1) / (kind.sum() + 1) for kind in (independent, ~independent))
    share = float(np.clip(far**2 / (far**2 + near**2), _LEAST_SHARE, _MOST_SHARE))
    # A chain that is still on its way in would make the proposals far too wide. A Gaussian's log
    # density is hardly ever 12 + 2 p below its top.
    log_posteriors = rows[:, :, LOGLIK] + rows[:, :, LOG_PRIOR]
    draws = points[log_posteriors >= np.quantile(log_posteriors, 0.75) - 12 - 2 * size]
    sizes = np.nan_to_num([bulk_ess(points[:, :, j]) for j in range(size)])
    effective = min(max(float(sizes.mean()), 3.0 * size), len(draws))
    return state.moves.refitted(draws[:: 1 + len(draws) // _MOST_DRAWS], effective, share)
