"""One step adapted to its own observation, with no fit made beforehand.

The move is a function of standard normal variates z. A proposal for z, Gaussian with a mean that is
linear in the parent, is fitted to weighted draws and then refitted to draws from itself. The
observation's density is raised to a power that keeps those weights usable, and that rises to 1 as
the proposal closes in: the cross-entropy method (Rubinstein and Kroese, 2004).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.clouds import Mover, Weighted
from sqmc.kernels.noise import to_normals, to_uniforms
from sqmc.kernels.random_bits import derive_seed
from sqmc.kernels.weights import normalise

_MOST_ROUNDS = 40
#: Each fit rests on at least this share of the draws, and one with twice as many is good enough.
_FITTED_SHARE = 0.2
#: The rounds stop when the power grows by less than this: then the parents limit it, not z.
_LEAST_GROWTH = 1.5
#: The transition itself makes this share of the final draws, which bounds their weights.
_DEFENCE = 0.1
_WIDENING = 1.1
#: With fewer draws than this for each coefficient, a covariance is not fitted.
_DRAWS_A_COEFFICIENT = 4
_HALVINGS = 14


class _Gaussian(NamedTuple):
    """z = gain @ (1, standardised parent) + root @ normals."""

    gain: FloatArray
    root: FloatArray

    def log_ratio(self, features: FloatArray, z: FloatArray) -> FloatArray:
        """Return the log of this density over the standard normal one."""
        whitened = np.linalg.inv(self.root) @ (z - self.gain @ features)
        return 0.5 * (z * z - whitened * whitened).sum(axis=0) - np.log(self.root.diagonal()).sum()


class _Draws(NamedTuple):
    features: FloatArray
    z: FloatArray
    states: FloatArray
    #: log(transition / proposal), and the observation's log density.
    log_prior: FloatArray
    log_density: FloatArray

    def weights(self, power: float) -> tuple[FloatArray, float]:
        """Return the weights with the density raised to a power, and their effective share."""
        weights = np.empty(self.log_prior.size)
        _, ess = normalise(self.log_prior + power * self.log_density, weights)
        return weights / weights.sum(), ess / weights.size

    def usable_power(self) -> float:
        if self.weights(1.0)[1] >= _FITTED_SHARE:
            return 1.0
        low, high = -100.0, 0.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            usable = self.weights(math.exp(middle))[1] >= _FITTED_SHARE
            low, high = (middle, high) if usable else (low, middle)
        return math.exp(low)


def _draw(
    mover: Mover,
    time: int,
    cloud: Weighted | None,
    y: FloatArray,
    proposal: _Gaussian | None,
    defence: float,
) -> _Draws:
    evaluator, structure = mover.evaluator, mover.evaluator.structure
    chances, ratios = cloud.protected() if cloud else (None, np.ones(0))
    parents, z, spare = mover.deal(time, cloud.particles if cloud else None, chances)
    to_normals(z.ravel(), z.size)
    previous, features, log_prior = None, np.ones((1, parents.size)), np.zeros(parents.size)
    if cloud is not None:
        previous, (mean, var) = cloud.particles[:, parents], cloud.moments()
        offsets = (previous - mean[:, None])[var > 0] / np.sqrt(var[var > 0, None])
        features, log_prior = np.vstack([features, offsets]), np.log(ratios[parents])
    if proposal is not None:
        z = np.where(spare[0] < defence, z, proposal.gain @ features + proposal.root @ z)
        log_prior -= np.logaddexp(
            np.log(defence), math.log1p(-defence) + proposal.log_ratio(features, z)
        )
    noise = z.copy()
    if not mover.takes_normals(time):
        to_uniforms(noise.ravel(), noise.size)
    states = evaluator.draw(MOVE, time, previous=previous, noise=noise)
    table = evaluator.evaluate(WEIGH, time, previous=previous, state=states, y=y)
    log_density = table[structure.density_row]
    if not (log_density < np.inf).all():
        culprit = (log_density < np.inf).argmin()
        value = "NaN" if np.isnan(log_density[culprit]) else "+inf"
        evaluator.raise_illegal(WEIGH, time, table[:, culprit], value)
    return _Draws(features, z, states, log_prior, log_density)


def _fit(draws: _Draws, weights: FloatArray) -> _Gaussian:
    roots, (n_noise, n_draws) = np.sqrt(weights), draws.z.shape
    gain: Any = np.linalg.lstsq((draws.features * roots).T, (draws.z * roots).T, rcond=1e-8)[0].T
    if _DRAWS_A_COEFFICIENT * n_noise**2 / 2 > _FITTED_SHARE * n_draws:
        return _Gaussian(gain, np.eye(n_noise))
    upper: Any = np.linalg.qr(((draws.z - gain @ draws.features) * roots).T, mode="r")
    return _Gaussian(gain, _WIDENING * upper.T * np.sign(upper.diagonal()))


@np.errstate(all="ignore")
def adapted_step(
    mover: Mover, time: int, cloud: Weighted | None, y: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return new particles, (d, N), and log weights, whose mean weight is unbiased.

    ``cloud`` is the filtering law of the step before, if there is one.
    """
    settings, proposal, best, best_share, power = mover.settings, None, None, 0.0, 0.0
    try:
        for number in range(_MOST_ROUNDS):
            mover.settings = settings._replace(seed=derive_seed(settings.seed, number))
            draws = _draw(mover, time, cloud, y, proposal, 0.0)
            if (share := draws.weights(1.0)[1]) >= best_share:
                best, best_share = proposal, share
            last_power, power = power, draws.usable_power()
            if share >= 2 * _FITTED_SHARE or power < _LEAST_GROWTH * last_power or not draws.z.size:
                break
            proposal = _fit(draws, draws.weights(power)[0])
            if not (proposal.root.diagonal() > 0).all():
                break
    finally:
        mover.settings = settings
    draws = _draw(mover, time, cloud, y, best, _DEFENCE)
    return draws.states, draws.log_prior + draws.log_density
