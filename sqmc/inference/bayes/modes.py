"""Finds a posterior's mode, and its rough shape there, for a sampler to start from."""

import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.mle.search import find_maximum
from sqmc.inference.objective import ImpossibleStartError, Objective
from sqmc.inference.sizing import MAX_WORK, largest_size
from sqmc.replication.running import Execution

#: Unless N is given, this many runs stay within the work cap, but any may have so many particles.
_N_RUNS, _ALWAYS_ALLOWED = 30, 256
#: The mode is wanted only roughly, so its search has few particles.
_SEARCH_PARTICLES = 4096
#: No direction is narrower than this share of the widest, in units of the coordinates' spreads.
_LEAST_WIDTH = 1e-7


class Mode(NamedTuple):
    """A peak of the posterior, in unconstrained coordinates."""

    #: (p,), and a square root of the inverse curvature, (p, p).
    point: FloatArray
    root: FloatArray
    #: The log-likelihood plus the log prior. It may be approximate.
    height: float

    @property
    def log_mass(self) -> float:
        """The log of the peak's mass by Laplace's approximation, less a constant."""
        return self.height + float(np.linalg.slogdet(self.root)[1])

    def distances(self, points: FloatArray) -> FloatArray:
        """Return how many standard deviations away each of some points, (n, p), lies."""
        whitened = np.einsum("ij,nj->ni", np.linalg.inv(self.root), points - self.point)
        return np.asarray(np.hypot.reduce(np.abs(whitened), axis=1))


def most_particles(objective: Objective) -> int:
    """Return the most particles that a sampler may choose by itself."""
    return min(largest_size(objective.estimator, _N_RUNS, MAX_WORK, _ALWAYS_ALLOWED), 2**16)


def climb(
    objective: Objective,
    prior: Prior,
    start: FloatArray,
    n_particles: int | None,
    seed: int,
    execution: Execution,
) -> Mode:
    """Return the mode that a search from a legal point reaches."""
    largest = max(min(most_particles(objective), _SEARCH_PARTICLES), n_particles or 0)
    point, covariance, height = find_maximum(
        objective, prior.log_density, start, seed, execution, largest
    )
    # On a ridge the covariance is singular to rounding, and has no Cholesky factor.
    spreads = np.sqrt(np.diag(covariance))
    variances, directions = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    widths = np.sqrt(np.maximum(variances, _LEAST_WIDTH**2))
    return Mode(point, np.ascontiguousarray(spreads[:, None] * directions * widths), height)


def find_mode(
    objective: Objective, prior: Prior, n_particles: int | None, seed: int, execution: Execution
) -> Mode:
    """Search from the model's values or, failing those, from points that the priors suggest."""
    model = objective.estimator.model
    errors = []
    for start in prior.starts(model):
        if prior.log_density(start) == -math.inf or objective.model_at(start) is None:
            continue
        try:
            return climb(objective, prior, start, n_particles, seed, execution)
        except ImpossibleStartError as impossible:
            errors.append(impossible)
    if errors:
        raise errors[0]
    raise ValueError(
        f"The prior is zero at the start, {model!r}. Give the model values that the prior allows."
    )
