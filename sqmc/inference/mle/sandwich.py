"""Standard errors that do not need the model to be right (White, 1982)."""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.profiles import FitState
from sqmc.inference.pointwise import step_densities
from sqmc.inference.space import Space

#: Each step's score is found twice, by differences over these many standard errors. The noise of
#: the two is independent, so it leaves their product unbiased.
_LENGTHS = 0.25, 0.2


def sandwich_covariance(fit: FitState, covariance: FloatArray, n_particles: int) -> FloatArray:
    """Return V (sum of s s') V, for the entries' covariance V and each step's score s."""
    space, known = Space.from_description(fit["transforms"]), np.isfinite(np.diag(covariance))
    slopes, block = space.slopes(fit["point"]), np.ix_(known, known)
    errors = np.sqrt(np.diag(covariance)[known])
    root = errors[:, None] * np.linalg.cholesky(covariance[block] / np.outer(errors, errors))
    axes = np.linalg.solve(slopes[:, known][known], root).T @ np.eye(len(known))[known]
    steps = np.multiply.outer(np.outer(_LENGTHS, [1, -1]), axes).reshape(-1, len(known))
    values = [space.constrain(fit["point"] + step)[0] for step in steps]
    draws = {name: np.array([[own[name] for own in values]]) for name in space.transforms}
    densities = step_densities(fit["model"], fit["y"], draws, n_particles)
    pairs = densities.reshape(len(_LENGTHS), 2, len(axes), -1)
    first, second = ((up - down) / (2 * h) for (up, down), h in zip(pairs, _LENGTHS, strict=True))
    robust = covariance.copy()
    robust[block] = root @ (first @ second.T + second @ first.T) @ root.T / 2
    return robust
