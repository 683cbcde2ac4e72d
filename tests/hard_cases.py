"""Hard models with their data, and exact answers from a forward algorithm that uses only SciPy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import sqmc
from sqmc.distributions import (
    Binomial,
    Categorical,
    Independent,
    Mixture,
    Normal,
    Poisson,
    StudentT,
)
from sqmc.maths import cos, exp, ndtri, where


class Laws(NamedTuple):
    """The log-likelihood, and the first component's (means, variances) under each law."""

    loglik: float
    filtered: np.ndarray
    smoothed: np.ndarray
    ahead: np.ndarray


def _log_product(log_matrix, log_vector):
    terms = log_matrix + log_vector
    top = np.maximum(terms.max(axis=1), -1e300)
    return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))


def _moments(log_masses, x):
    masses = np.exp(log_masses - log_masses.max(axis=-1, keepdims=True))
    masses /= masses.sum(axis=-1, keepdims=True)
    mean = masses @ x
    return np.array([mean, (masses * (x - mean[..., None]) ** 2).sum(axis=-1)])


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A model whose parameter ``a`` is to be estimated, with a uniform prior over ``span``.

    The log densities take that parameter first. The states ``x`` are evenly spaced.
    """

    model: sqmc.Model
    y: np.ndarray
    span: tuple[float, float]
    x: np.ndarray
    start: Callable
    move: Callable
    seen: Callable
    varies: bool = False

    def _forward(self, a, y):
        x, step = self.x, np.log(self.x[1] - self.x[0])
        kernel = functools.cache(lambda t: self.move(a, t, x, x[:, None]) + step)
        kernels = [kernel(t if self.varies else 1) for t in range(len(y) + 1)]
        seen = np.nan_to_num(self.seen(a, y[:, None], x), nan=0.0, neginf=-np.inf)
        laws = [self.start(a, x) + step + seen[0]]
        for t in range(1, len(y)):
            laws.append(_log_product(kernels[t], laws[-1]) + seen[t])
        return np.array(laws), kernels, seen

    @np.errstate(all="ignore")
    def loglik(self, a, y=None):
        return np.logaddexp.reduce(self._forward(a, self.y if y is None else y)[0][-1])

    @functools.cached_property
    @np.errstate(all="ignore")
    def laws(self):
        laws, kernels, seen = self._forward(self.model.a, self.y)
        later = np.zeros_like(laws)
        for t in range(len(self.y) - 1, 0, -1):
            later[t - 1] = _log_product(kernels[t].T, later[t] + seen[t])
        ahead = _log_product(kernels[-1], laws[-1])[None]
        found = (_moments(one, self.x) for one in (laws, laws + later, ahead))
        return Laws(np.logaddexp.reduce(laws[-1]), *found)

    @functools.cached_property
    def curve(self):
        """Gauss-Legendre nodes over the span, their weights, and the log-likelihood there."""
        nodes, weights = np.polynomial.legendre.leggauss(20)
        nodes = np.interp(nodes, (-1, 1), self.span)
        return nodes, weights / 2, np.array([self.loglik(a) for a in nodes])


class TwoApart(Case):
    """Two copies of a case that never interact, each with its own column of ``y``."""

    def loglik(self, a, y=None):
        return sum(Case.loglik(self, a, own) for own in (self.y if y is None else y).T)

    @functools.cached_property
    def laws(self):
        first = Case(self.model, self.y[:, 0], self.span, self.x, self.start, self.move, self.seen)
        return first.laws._replace(loglik=self.loglik(self.model.a))


def _scale(value):
    return sqmc.param(value, bounds=(0, None))


def _walk(sd, decay=1.0):
    return lambda a, t, x, new: stats.norm.logpdf(new, decay * x, sd)


def _normal_start(sd, mean=0.0):
    return lambda a, x: stats.norm.logpdf(x, mean, sd)


def _noise(size, seed=1):
    return np.random.default_rng(seed).standard_normal(size)


class SlowLevel(sqmc.Model):
    a: float = _scale(0.5)

    def initial(self):
        return Normal(0.0, 0.5)

    def transition(self, t, x):
        return Normal(x, 0.04)

    def observation(self, t, x):
        return Normal(x, self.a)


class Switch(sqmc.Model):
    a: float = _scale(1.0)

    def initial(self):
        return Categorical((0.99, 0.01))

    def transition(self, t, x):
        return Categorical((0.99 * (1 - x), 0.01 + 0.99 * x))

    def observation(self, t, x):
        return Normal(2 * x, self.a)


class SimulatedSwitch(Switch):
    n_uniforms = 1

    def transition(self, t, x, u):
        return where(u[0] < 0.01, 1.0, x)


class Guarded(sqmc.Model):
    """A volatility model that refuses states where no particle goes."""

    a: float = _scale(1.0)

    def initial(self):
        return Normal(0.0, 0.3)

    def transition(self, t, x):
        return Normal(0.8 * x, 0.18)

    def observation(self, t, x):
        assert abs(x) < 3.5
        return Normal(0.0, self.a * exp(x / 2))


class Volatility(sqmc.Model):
    a: float = _scale(1.0)

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.95 * x, 0.3)

    def observation(self, t, x):
        return Normal(0.0, self.a * exp(x / 2))


class Blurred(sqmc.Model):
    a: float = _scale(10.0)
    n_uniforms = 1

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x, u):
        return 0.8 * x + 0.6 * ndtri(u[0])

    def observation(self, t, x):
        return Normal(x, self.a)


class BlurredPair(sqmc.Model):
    a: float = _scale(10.0)

    def initial(self):
        return Normal(np.zeros(2), 1.0)

    def transition(self, t, x, u):
        return np.clip(u.draw(Normal(0.8 * x, 0.6)), -7.0, 7.0)

    def observation(self, t, x):
        return Normal(x, self.a)


class Remembering(sqmc.Model):
    """A simulator whose observation reads the state back from a component with no noise."""

    a: float = _scale(8.0)

    def initial(self, u):
        level = u.draw(Normal(0.0, 0.5))
        return level, exp(level), 1.0

    def transition(self, t, x, u):
        level = u.draw(Normal(0.8 * x[0], 0.3))
        return level, exp(level), x[1]

    def observation(self, t, x):
        return Poisson(self.a * x[1])


class Toy(sqmc.Model):
    a: float = _scale(1.0)

    def initial(self):
        return Normal(0.0, 2.0)

    def transition(self, t, x):
        return Normal(x / 2 + 25 * x / (1 + x * x) + 8 * cos(1.2 * t), 3.0)

    def observation(self, t, x):
        return Normal(x * x / 20, self.a)


class Robust(sqmc.Model):
    a: float = _scale(0.6)

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x, 0.2)

    def observation(self, t, x):
        return StudentT(8.0, x, self.a)


class RobustPair(Robust):
    """The same level, beside a component that nothing reads."""

    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 0.1))

    def transition(self, t, x):
        return Independent(Normal(x[0], 0.2), Normal(0.5 * x[1], 0.1))

    def observation(self, t, x):
        return StudentT(8.0, x[0], self.a)


class SureStart(sqmc.Model):
    a: float = _scale(0.3)

    def initial(self):
        return Normal(0.0, 0.3)

    def transition(self, t, x):
        return Normal(0.98 * x, 0.15)

    def observation(self, t, x):
        return Mixture((0.9, 0.1), Normal(x, self.a), Normal(0.0, 10.0))


class EqualRegimes(sqmc.Model):
    """A linear simulator, with a regime that seldom changes and that makes no difference."""

    a: float = _scale(0.3)
    noise: np.ndarray = sqmc.param((0.6, 0.6), fixed=True)

    def initial(self):
        return Independent(Normal(0.0, 1.0), Categorical((0.5, 0.5)))

    def transition(self, t, x, u):
        regime = x[1] + u.draw(Binomial(1, 0.003)) * (1 - 2 * x[1])
        return u.draw(Normal(0.8 * x[0], self.noise[int(regime)])), regime

    def observation(self, t, x):
        return Normal(x[0], self.a)


class NoisyVolatility(sqmc.Model):
    """A volatility, and the linear noise whose size it sets."""

    a: float = _scale(0.5)

    def initial(self, u):
        h = u.draw(Normal(0.0, 1.0))
        return h, u.draw(Normal(0.0, exp(h / 2)))

    def transition(self, t, x, u):
        h = u.draw(Normal(0.9 * x[0], 0.4))
        return h, u.draw(Normal(0.0, exp(h / 2)))

    def observation(self, t, x):
        return Normal(self.a * x[1], 0.3)


class Outbreak(sqmc.Model):
    a: float = _scale(0.3)

    def initial(self):
        return 1.0

    def transition(self, t, x, u):
        caught = u.draw(Binomial(200 - x, 1 - exp(-0.003 * x)))
        return x + caught - u.draw(Binomial(x, 0.3))

    def observation(self, t, x):
        return Poisson(self.a * x + 0.1)


@functools.cache
def _outbreak_kernel():
    x, kernel = np.arange(201), np.zeros((201, 201))
    for now in x:
        caught = stats.binom.pmf(x[: 201 - now], 200 - now, -np.expm1(-0.003 * now))
        kernel[:, now] = np.convolve(caught, stats.binom.pmf(x[: now + 1], now, 0.7))
    with np.errstate(divide="ignore"):
        return np.log(kernel)


def _switch(model):
    with np.errstate(divide="ignore"):
        kernel = np.log([[0.99, 0.0], [0.01, 1.0]])
    y = _noise(45) + 2 * (np.arange(45) // 8 == 2)
    laws = lambda a, x: np.log([0.99, 0.01]), lambda *_: kernel
    return Case(model, y, (0.8, 1.8), np.arange(2.0), *laws, _seen(lambda a, x: (2 * x, a)))


def _seen(mean_and_sd):
    return lambda a, y, x: stats.norm.logpdf(y, *mean_and_sd(a, x))


def _robust(model):
    y = 0.6 * _noise(40) + 8 * (np.arange(40) >= 12)
    laws = _normal_start(1.0), _walk(0.2), lambda a, y, x: stats.t.logpdf(y, 8, x, a)
    return Case(model, y, (0.4, 1.6), np.linspace(-5, 13, 145), *laws)


def _cluttered(a, y, x):
    signal, clutter = stats.norm.logpdf(y, x, a), stats.norm.logpdf(y, 0, 10)
    return np.logaddexp(np.log(0.9) + signal, np.log(0.1) + clutter)


_LEVEL = _seen(lambda a, x: (x, a))
_RETURNS = _seen(lambda a, x: (0, a * np.exp(x / 2)))
CASES = {
    "slow level": Case(
        SlowLevel(),
        np.where(np.arange(40) == 7, np.nan, 0.5 * _noise(40) + 1.5 * (np.arange(40) >= 20)),
        (0.4, 1.3),
        np.linspace(-3, 3.5, 240),
        *(_normal_start(0.5), _walk(0.04), _LEVEL),
    ),
    "rare switch": _switch(Switch()),
    "simulated switch": _switch(SimulatedSwitch()),
    "guarded": Case(
        Guarded(),
        _noise(30),
        (0.5, 1.5),
        np.linspace(-3, 3, 80),
        *(_normal_start(0.3), _walk(0.18, 0.8), _RETURNS),
    ),
    "quiet returns": Case(
        Volatility(),
        np.r_[_noise(12), np.full(14, 0.01), _noise(4, 2)],
        (0.1, 1.5),
        np.linspace(-11, 7, 120),
        *(_normal_start(1.0), _walk(0.3, 0.95), _RETURNS),
    ),
    "easy simulator": Case(
        Blurred(),
        10 * _noise(30),
        (5.0, 16.0),
        np.linspace(-7, 7, 60),
        *(_normal_start(1.0), _walk(0.6, 0.8), _LEVEL),
    ),
    "two apart": TwoApart(
        BlurredPair(),
        10 * _noise((15, 2)),
        (5.0, 16.0),
        np.linspace(-7, 7, 60),
        *(_normal_start(1.0), _walk(0.6, 0.8), _LEVEL),
    ),
    "smooth simulator": Case(
        Remembering(),
        np.round(8 * np.exp(0.5 * np.sin(np.arange(24) / 2) + 0.3 * _noise(24))),
        (4.0, 16.0),
        np.linspace(-3.5, 3.5, 120),
        *(_normal_start(0.5), _walk(0.3, 0.8)),
        lambda a, y, x: stats.poisson.logpmf(y, a * np.exp(x)),
    ),
    "mirrored modes": Case(
        Toy(),
        np.array([0.9, 4.1, 0.3, 5.5, 1.2, 6.4, 17.9, 1.0, 2.2, 8.8, 13.0, 2.6, 0.4, 9.7]),
        (0.8, 2.5),
        np.linspace(-38, 38, 500),
        _normal_start(2.0),
        lambda a, t, x, new: stats.norm.logpdf(
            new, x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t), 3
        ),
        _seen(lambda a, x: (x * x / 20, a)),
        varies=True,
    ),
    "equal regimes": Case(
        EqualRegimes(),
        _noise(30, 3),
        (0.3, 1.6),
        np.linspace(-7, 7, 120),
        *(_normal_start(1.0), _walk(0.6, 0.8), _LEVEL),
    ),
    "noisy volatility": Case(
        NoisyVolatility(),
        np.where(np.arange(30) == 9, np.nan, _noise(30, 4) * np.linspace(0.3, 1.2, 30)),
        (0.2, 1.5),
        np.linspace(-8, 8, 100),
        *(_normal_start(1.0), _walk(0.4, 0.9)),
        _seen(lambda a, x: (0, np.sqrt(0.09 + a * a * np.exp(x)))),
    ),
    "shift": _robust(Robust()),
    "shift in a pair": _robust(RobustPair()),
    "start out of reach": Case(
        SureStart(),
        5 + 0.3 * _noise(36),
        (0.15, 0.5),
        np.linspace(-4, 8, 130),
        *(_normal_start(0.3), _walk(0.15, 0.98), _cluttered),
    ),
    "extinction": Case(
        Outbreak(),
        np.r_[0.0, 1, 2, 3, 2, 1, np.zeros(18), 1, 1, 2, 2, 3, 4],
        (0.1, 0.6),
        np.arange(201.0),
        lambda a, x: np.where(x == 1, 0.0, -np.inf),
        lambda *_: _outbreak_kernel(),
        lambda a, y, x: stats.poisson.logpmf(y, a * x + 0.1),
    ),
}
