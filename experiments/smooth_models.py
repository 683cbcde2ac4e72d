"""Randomly drawn smooth models of 3 to 40 components, with an exact log-likelihood.

Each is a set of independent scalar chains, so quadrature gives its likelihood. The state is those
chains after a random rotation, so every component moves and is seen with every other.
"""

from typing import ClassVar

import numpy as np
from scipy import stats

import sqmc
from experiments.families.quadrature import Chain, Grid, by_matrix, forward, masses, normal
from experiments.random_models import GAP_SHARE, TOLERANCE, Case, cut_gaps, move
from sqmc.distributions import Independent, MvNormal, Normal, Poisson, StudentT

SIZES = 3, 5, 8, 13, 24, 40
_LENGTHS, _N_LEVELS = (10, 40), 4


class Rotated(sqmc.Model):
    """Chains that are pulled towards zero, and seen through Poisson counts."""

    rotation: np.ndarray
    phi: np.ndarray
    sd: np.ndarray
    #: Each chain's level, or the scale of its observation's noise.
    scale: np.ndarray
    scales: ClassVar[tuple] = (0.5, 20)

    @classmethod
    def draw(cls, size, generator):
        return cls(
            rotation=stats.ortho_group.rvs(size, random_state=generator),
            phi=generator.uniform(0.5, 0.97, size),
            sd=generator.uniform(0.1, 0.4, size),
            scale=np.exp(generator.uniform(*np.log(cls.scales), size)),
        )

    def drift(self, chains, j):
        return self.phi[j] * chains

    def initial(self):
        return MvNormal(np.zeros(len(self.sd)), 4 * (self.rotation * self.sd**2) @ self.rotation.T)

    def transition(self, t, x):
        mean = self.rotation @ self.drift(self.rotation.T @ x, slice(None))
        return MvNormal(mean, (self.rotation * self.sd**2) @ self.rotation.T)

    def observation(self, t, x):
        return Independent(*[self.law(own, j) for j, own in enumerate(self.rotation.T @ x)])

    def law(self, chain, j):
        return Poisson(self.scale[j] * np.exp(chain))

    def log_density(self, y, x, j):
        """The same law again, for quadrature."""
        return stats.poisson.logpmf(y, self.scale[j] * np.exp(x))

    def chain(self, j, grid):
        reach = 8 * max(self.sd[j] / np.sqrt(1 - self.phi[j] ** 2), 2 * self.sd[j]) + 1
        x, weights = grid.even(-reach, reach, min(self.sd[j] / 2, 0.04))
        kernel = masses(normal(x, self.drift(x, j)[:, None], self.sd[j]), weights)
        start = masses(normal(x, 0.0, 2 * self.sd[j]), weights)
        return Chain(start, by_matrix(kernel), lambda y: self.log_density(y, x, j))


class Volatilities(Rotated):
    def law(self, chain, j):
        return Normal(0.0, self.scale[j] * np.exp(chain / 2))

    def log_density(self, y, x, j):
        return normal(y, 0.0, self.scale[j] * np.exp(x / 2))


class BentDrift(Rotated):
    """A pull that is weaker on one side."""

    scales: ClassVar[tuple] = (0.15, 1)

    def drift(self, chains, j):
        return self.phi[j] * (0.75 * chains + 0.25 * (np.sqrt(1 + chains**2) - 1))

    def law(self, chain, j):
        return Normal(chain, self.scale[j])

    def log_density(self, y, x, j):
        return normal(y, x, self.scale[j])


class Simulated(BentDrift):
    """The same, written as a simulator."""

    def transition(self, t, x, u):
        return self.rotation @ u.draw(Normal(self.drift(self.rotation.T @ x, slice(None)), self.sd))


class HeavyTails(Rotated):
    scales: ClassVar[tuple] = (0.3, 1)

    def law(self, chain, j):
        return StudentT(5.0, chain, self.scale[j])

    def log_density(self, y, x, j):
        return stats.t.logpdf(y, 5, x, self.scale[j])


class TwoModes(Rotated):
    """The first chain is seen through a square, which hides its side of a point near zero."""

    scales: ClassVar[tuple] = (0.15, 0.5)

    def law(self, chain, j):
        return Normal(chain if j else 2 * (chain - 0.1) ** 2, self.scale[j])

    def log_density(self, y, x, j):
        return normal(y, x if j else 2 * (x - 0.1) ** 2, self.scale[j])


#: Seven and six have no common factor, so the seeds give every family at every size.
FAMILIES = Rotated, Volatilities, BentDrift, Simulated, HeavyTails, TwoModes, Rotated


def exact_loglik(model, y):
    """Return the log-likelihood and its error, once two grids in a row agree."""
    previous, observed = np.nan, np.flatnonzero(~np.isnan(y).all(axis=0))
    for level in range(_N_LEVELS):
        with np.errstate(all="ignore"):
            loglik = sum(forward(model.chain(j, Grid(level)), y[:, j]) for j in observed)
        if abs(loglik - previous) < TOLERANCE:
            return loglik, abs(loglik - previous)
        previous = loglik
    raise RuntimeError(f"No grids agreed on {model!r}.")


def draw_smooth_case(seed):
    """Return the `Case` of a seed, which is a whole number from 0."""
    family, generator = FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed)
    model, gaps = family.draw(SIZES[seed % len(SIZES)], generator), generator.random() < GAP_SHARE
    x, rows = None, []
    for t in range(generator.integers(*_LENGTHS, endpoint=True)):
        if t:
            chains = model.drift(model.rotation.T @ x, slice(None))
            x = model.rotation @ generator.normal(chains, model.sd)
        else:
            x = move(model, 0, None, generator)
        rows.append(model.observation(t, x).ppf(generator.random(len(x))))
    y = np.array(rows)
    if gaps:
        cut_gaps(y, generator)
    return Case(seed, family.__name__, model, y, *exact_loglik(model, y), False, gaps, 0)
