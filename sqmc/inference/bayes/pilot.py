"""Chooses the number of particles that gives a sampler its effective draws soonest.

Costs come from a formula and never from a clock, so that a seed fixes the result.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.modes import Mode, most_particles
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.inference.sizing import search_size
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.statespace.panel import all_rows

#: A smaller run is all overhead.
_FEWEST_PARTICLES = 8
#: These give the standard deviation of the log-likelihood to about 13%.
N_POINTS, _N_RUNS = 4, 8
#: A run that lost every particle counts as this far below the best, not infinitely far.
_LOST_RUN = 5
#: Past this standard deviation of the log-likelihood, chains stick and weights collapse.
TOO_NOISY = 2.0
#: Twice the particles divide that standard deviation by about this.
_GAIN_OF_DOUBLING = 1.7
#: What a run costs besides its particles, in particles' worth of time: at each step if it is
#: twisted or not, and once for the whole series.
_TWISTED_OVERHEAD, _PLAIN_OVERHEAD, _CALL_OVERHEAD = 40, 20, 30_000


class Size(NamedTuple):
    """A number of particles, and the standard deviation of one log-likelihood with it."""

    n_particles: int
    loglik_sd: float

    @property
    def too_noisy(self) -> bool:
        return self.loglik_sd > TOO_NOISY


def points_near(mode: Mode, prior: Prior, seed: int) -> FloatArray:
    """Return a mode and a few typical points about it, as rows."""
    normals = np.random.default_rng(seed).standard_normal((N_POINTS - 1, len(mode.point)))
    nearby = mode.point + normals @ mode.root.T
    return np.vstack([mode.point, nearby[prior.log_densities(nearby) > -np.inf]])


def noise_at(evaluate: ParallelObjective, points: FloatArray, n_particles: int, seed: int) -> float:
    """Return a log-likelihood's standard deviation at points (n, p): infinite if all are zero."""
    seeds = [derive_seed(seed, n_particles, i) for i in range(_N_RUNS)]
    values = evaluate(points, n_particles, seeds)
    values = values[np.isfinite(values).any(axis=1)]
    if not values.size:
        return math.inf
    values = np.where(np.isfinite(values), values, values.max(axis=1, keepdims=True) - _LOST_RUN)
    return float(np.sqrt(values.var(axis=1, ddof=1).mean()))


def choose_size(
    objective: Objective,
    points: FloatArray,
    n_particles: int | None,
    runs_needed: Callable[[float], float],
    seed: int,
    execution: Execution,
) -> Size:
    """Measure the noise at points (n, p), with ``n_particles`` or else the best power of two.

    ``runs_needed`` gives the runs that an effective draw takes, up to a constant factor, from the
    standard deviation of one log-likelihood.
    """
    if objective.exact:
        return Size(n_particles or _FEWEST_PARTICLES, 0.0)
    evaluate = ParallelObjective(objective, execution)
    sd_at = functools.cache(lambda size: noise_at(evaluate, points, size, seed))
    if n_particles is not None:
        return Size(n_particles, sd_at(n_particles))
    overhead = _TWISTED_OVERHEAD if objective.proposal == "twisted" else _PLAIN_OVERHEAD
    overhead += _CALL_OVERHEAD // len(all_rows(objective.estimator.y))

    def suffices(size: int, sd: float) -> bool:
        """Whether twice the particles would cost more time than they save."""
        if sd > TOO_NOISY:  # No size is usable yet, and the formula does not hold.
            return False
        doubled = (2 * size + overhead) * runs_needed(sd / _GAIN_OF_DOUBLING)
        return doubled >= (size + overhead) * runs_needed(sd)

    size = search_size(sd_at, suffices, _FEWEST_PARTICLES, most_particles(objective))
    return Size(size, sd_at(size))
