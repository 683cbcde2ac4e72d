"""Families in which part of the state can be summed out, and others that only look so."""

from typing import ClassVar

import numpy as np
from scipy import stats

from experiments.families.base import Family, between
from experiments.families.quadrature import Chain, by_matrix, masses, normal
from sqmc.distributions import Binomial, Independent, NegativeBinomialByMean, Normal, Poisson
from sqmc.maths import exp, maximum, where


class ScaledLevel(Family):
    """A level that is linear given a volatility, which scales its noise and the observation's."""

    phi: float = between(0.5, 0.95)
    sd: float = between(0.4, 0.8)
    noise: float = between(0.5, 1.2)
    sd_h: float = between(0.15, 0.4)
    power: float = between(-0.5, 0.5)
    lengths: ClassVar[tuple] = (10, 40)

    def mean(self, x):
        return self.phi * x

    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 0.5))

    def transition(self, t, x):
        level = Normal(self.mean(x[0]), self.sd * exp(x[1] / 4))
        return Independent(level, Normal(0.8 * x[1], self.sd_h))

    def observation(self, t, x):
        return Normal(x[0], self.noise * exp(self.power * x[1]))

    def chain(self, grid, states):
        x, w = grid.even(states[:, 0].min() - 9, states[:, 0].max() + 9, 0.2)
        h, v = grid.even(-4.5, 4.5, self.sd_h / 1.2)
        levels = masses(normal(x, self.mean(x)[:, None], self.sd * np.exp(h / 4)[:, None, None]), w)
        kernel = masses(normal(h, 0.8 * h[:, None], self.sd_h), v)
        return Chain(
            np.outer(masses(normal(h, 0, 0.5), v), masses(normal(x, 0, 1), w)),
            lambda t, mass: kernel.T @ (mass[:, None] @ levels)[:, 0],
            lambda y: normal(y, x, self.noise * np.exp(self.power * h)[:, None]),
        )


class NearlyLinear(ScaledLevel):
    """The same, but that the level is pulled back a little harder in its tails."""

    bend: float = between(0.02, 0.3)

    def mean(self, x):
        return self.phi * x * (1 - self.bend * x * x / (9 + x * x))


class SteeredRegime(Family):
    """An autoregression that is linear given a regime, but which itself sways the regime."""

    sway: float = between(0.05, 0.5)
    drift: float = between(0.5, 2)
    sd: float = between(0.3, 0.8)
    noise: float = between(0.3, 1)

    def chance(self, regime, x):
        return where(regime == 0, 0.1, 0.5) + self.sway / (1 + exp(-x))

    def initial(self):
        return Independent(Binomial(1, 0.5), Normal(0.0, 1.0))

    def transition(self, t, x):
        level = Normal(0.6 * x[1] + self.drift * x[0], self.sd)
        return Independent(Binomial(1, self.chance(x[0], x[1])), level)

    def observation(self, t, x):
        return Normal(x[1], self.noise)

    def chain(self, grid, states):
        x, w = grid.even(-8, 13, min(self.sd, self.noise) / 2)
        kernels = masses(normal(x, 0.6 * x[:, None] + [[[0]], [[self.drift]]], self.sd), w)
        high = self.chance(np.array([[0], [1]]), x)
        return Chain(
            np.outer([0.5, 0.5], masses(normal(x, 0, 1), w)),
            lambda t, mass: np.einsum("nrx,rxz->nz", mass * [1 - high, high], kernels),
            lambda y: normal(y, x, self.noise),
        )


class OpenPopulation(Family):
    """Survivors, and arrivals that come in flocks while there is room."""

    survival: float = between(0.3, 0.9)
    arrivals: float = between(0.3, 3)
    size: float = between(1, 10)
    detection: float = between(0.2, 0.9)
    n_uniforms: ClassVar[int] = 2

    def rate(self, x):
        return self.arrivals * maximum(1 - x / 30, 0.1)

    def initial(self):
        return Poisson(3.0)

    def transition(self, t, x, u):
        survivors = Binomial(x, self.survival).ppf(u[0])
        return survivors + NegativeBinomialByMean(self.rate(survivors), self.size).ppf(u[1])

    def observation(self, t, x):
        return Binomial(x, self.detection)

    def chain(self, grid, states):
        x = np.arange(int(states.max()) + 100 + 20 * grid.level)
        survivors = masses(stats.binom.logpmf(x, x[:, None], self.survival))
        chance = self.size / (self.size + self.rate(x)[:, None])
        arrivals = masses(stats.nbinom.logpmf(x - x[:, None], self.size, chance))
        return Chain(
            masses(stats.poisson.logpmf(x, 3.0)),
            by_matrix(survivors @ arrivals),
            lambda y: stats.binom.logpmf(y, x, self.detection),
        )


FAMILIES = (ScaledLevel, NearlyLinear, SteeredRegime, OpenPopulation)
