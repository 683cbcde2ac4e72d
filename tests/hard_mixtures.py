"""Models on which a mixture twist, or the bootstrap, is apt to go wrong, with exact answers.

The answers come from the Kalman and forward recursions below, which use nothing of sqmc's.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

import sqmc
from sqmc import models
from sqmc.distributions import Binomial, Categorical, Independent, Normal, Poisson
from sqmc.maths import exp, sqrt


class Case(NamedTuple):
    """A model, its data, and what an exact filter makes of them."""

    model: sqmc.Model
    y: np.ndarray
    loglik: float
    #: (T, k): the filtering means and standard deviations of the first k components.
    mean: np.ndarray
    sd: np.ndarray


class Track(sqmc.Model, components="x y vx vy regime"):
    """An integrated Ornstein-Uhlenbeck track, whose two regimes are equal: so it is linear."""

    hours: np.ndarray = sqmc.covariate()
    scale: np.ndarray = sqmc.covariate()
    beta: float = sqmc.param(0.0265, bounds=(0, None))
    sigma: float = sqmc.param(2.065, bounds=(0, None))
    rate: float = sqmc.param(0.003, bounds=(0, None))
    #: Which of the five draws switches the regime, and which of each pair moves the speed.
    switch: int = 0
    swap: int = 0
    n_uniforms = 5

    def initial(self):
        place, speed = Normal(0.0, 20.0), Normal(0.0, self.sigma)
        return Independent(place, place, speed, speed, Categorical((0.5, 0.5)))

    def transition(self, t, x, u):
        h, b, s = self.hours[t], self.beta, self.sigma
        switched = Binomial(1, 1 - exp(-self.rate * h)).ppf(u[self.switch])
        e = exp(-b * h)
        speed = s * sqrt(1 - e * e)
        shared = s * s * (1 - e) ** 2 / b / speed
        own = sqrt(s * s / b**2 * (2 * b * h - 3 + 4 * e - e * e) - shared**2)
        z1 = Normal(0.0, 1.0).ppf(u[(self.switch + 1 + self.swap) % 5])
        z2 = Normal(0.0, 1.0).ppf(u[(self.switch + 2 - self.swap) % 5])
        z3 = Normal(0.0, 1.0).ppf(u[(self.switch + 3 + self.swap) % 5])
        z4 = Normal(0.0, 1.0).ppf(u[(self.switch + 4 - self.swap) % 5])
        return (
            x[0] + (1 - e) / b * x[2] + shared * z1 + own * z2,
            x[1] + (1 - e) / b * x[3] + shared * z3 + own * z4,
            e * x[2] + speed * z1,
            e * x[3] + speed * z3,
            x[4] + switched * (1 - 2 * x[4]),
        )

    def observation(self, t, x):
        return Independent(Normal(x[0], self.scale[t, 0]), Normal(x[1], self.scale[t, 1]))


def track(model, y):
    """Return a track's case, by a Kalman filter along each axis."""
    b, s, loglik = model.beta, model.sigma, 0.0
    means, sds = np.zeros((2, len(y), 4))
    for axis in range(2):
        mean, cov = np.zeros(2), np.diag([400.0, s * s])
        for t, h in enumerate(model.hours):
            if t:
                e = np.exp(-b * h)
                move, cross = np.array([[1, (1 - e) / b], [0, e]]), (1 - e) ** 2 / b
                noise = [[(2 * b * h - 3 + 4 * e - e * e) / b**2, cross], [cross, 1 - e * e]]
                mean, cov = move @ mean, move @ cov @ move.T + s * s * np.array(noise)
            variance = cov[0, 0] + model.scale[t, axis] ** 2
            loglik += stats.norm.logpdf(y[t, axis], mean[0], np.sqrt(variance))
            gain = cov[0] / variance
            mean, cov = mean + gain * (y[t, axis] - mean[0]), cov - np.outer(gain, cov[0])
            means[t, axis::2], sds[t, axis::2] = mean, np.sqrt(cov.diagonal())
    return Case(model, y, float(loglik), means, sds)


def seal(folder, start=330, **spelling):
    """Thirty fixes of a seal, from the folder of reference data."""
    rows = np.loadtxt(folder / "seal.csv", delimiter=",", skiprows=1)[start : start + 30]
    model = Track(hours=rows[:, 2], scale=1.55 * rows[:, 3:5], **spelling)
    return track(model, rows[:, :2] - rows[0, :2])


def simulated_track(seed=0, **spelling):
    """Thirty fixes whose gaps and errors vary a hundredfold, as a satellite's do."""
    rng = np.random.default_rng(seed)
    hours, scale = np.exp(rng.normal(0.0, 1.8, 30)), np.exp(rng.normal(1.0, 1.3, (30, 2)))
    _, y = Track(hours=hours, scale=scale).simulate(30, rng=rng)
    return track(Track(hours=hours, scale=scale, **spelling), y)


def forward(model, y, states, start, move, density):
    """Return the case of a chain on ``states``, (S, k), with a matrix ``move(t)`` into step t."""
    law, loglik, means, sds = start, 0.0, [], []
    for t, value in enumerate(y):
        law = (law @ move(t) if t else law) * (1.0 if np.isnan(value) else density(value))
        loglik, law = loglik + np.log(law.sum()), law / law.sum()
        means.append(law @ states)
        sds.append(np.sqrt(law @ (states - means[-1]) ** 2))
    return Case(model, np.asarray(y, float), float(loglik), np.array(means), np.array(sds))


@functools.cache
def toy(n_steps=300, seed=1, state_variance=10.0, observation_variance=1.0):
    """The model of Gordon, Salmond and Smith on its own data: two modes at nearly every step."""
    model = models.NonlinearToy(
        state_variance=state_variance, observation_variance=observation_variance
    )
    x = np.linspace(
        -40, 40, 1 + int(400 / min(observation_variance, state_variance / 10, 1.0) ** 0.5)
    )
    centre, width = 0.5 * x + 25 * x / (1 + x * x), x[1] - x[0]

    def move(t):
        gaps = x - centre[:, None] - 8 * np.cos(1.2 * t)
        return (
            width
            * np.exp(-gaps * gaps / (2 * state_variance))
            / np.sqrt(2 * np.pi * state_variance)
        )

    start, y = width * stats.norm.pdf(x, 0, np.sqrt(2)), model.simulate(n_steps, rng=seed)[1]
    seen = stats.norm(x * x / 20, observation_variance**0.5)
    return forward(model, y, x[:, None], start, move, seen.pdf)


class Switching(sqmc.Model, components="x regime"):
    """An autoregression whose level, noise and errors depend on a regime that seldom changes."""

    level: np.ndarray = sqmc.param((0.0, 1.0))
    noise: np.ndarray = sqmc.param((0.3, 1.0), bounds=(0, None))
    offset: np.ndarray = sqmc.param((0.0, 0.0))
    error: np.ndarray = sqmc.param((0.3, 0.3), bounds=(0, None))
    change: float = sqmc.param(0.05, bounds=(0, 1))

    def initial(self):
        return Independent(Normal(0.0, 1.0), Binomial(1, 0.5))

    def transition(self, t, x, u):
        k = int((x[1] + u.draw(Binomial(1, self.change))) % len(self.level))
        return u.draw(Normal(0.7 * x[0] + self.level[k], self.noise[k])), k

    def observation(self, t, x):
        return Normal(x[0] + self.offset[int(x[1])], self.error[int(x[1])])


@functools.cache
def switching(seed, n_steps=60):
    """A random model of two or three unequal regimes, on its own data."""
    rng = np.random.default_rng(seed)
    n, x = 2 + seed % 2, np.linspace(-15, 15, 401)
    level, offset = rng.normal(0, 0.6, (2, n)) * rng.integers(2, size=(2, 1))
    noise, error = np.exp(rng.uniform(-2, 0.3, (2, n)))
    change = 10 ** rng.uniform(-2, -0.7)
    model = Switching(level=level, noise=noise, offset=offset, error=error, change=change)
    chain, width = (1 - change) * np.eye(n) + change * np.roll(np.eye(n), 1, axis=1), x[1] - x[0]
    moves = width * stats.norm.pdf(x, 0.7 * x[:, None, None] + level[:, None], noise[:, None])
    move = np.block([[chain[j, k] * moves[:, k] for k in range(n)] for j in range(n)])
    regime, x = np.repeat(np.arange(n), x.size), np.tile(x, n)
    start = width * stats.norm.pdf(x) * (regime < 2) / 2
    seen, y = stats.norm(x + offset[regime], error[regime]), model.simulate(n_steps, rng=rng)[1]
    return forward(model, y, np.c_[x, regime], start, lambda t: move, seen.pdf)


class Infection(sqmc.Model):
    """An infection that gives no immunity. Once nobody has it, nobody ever will."""

    size: int = 200
    contact: float = sqmc.param(0.6, bounds=(0, None))
    recovery: float = sqmc.param(0.3, bounds=(0, 1))

    def initial(self):
        return 1.0

    def transition(self, t, x, u):
        new = u.draw(Binomial(self.size - x, 1 - exp(-self.contact * x / self.size)))
        return x + new - u.draw(Binomial(x, self.recovery))

    def observation(self, t, x):
        return Poisson(0.3 * x + 0.1)


#: Cases that stop and start again, and cases that stop for good.
RETURNS = (0, 1, 2, 3, 2, 1, *[0] * 18, 1, 1, 2, 2, 3, 4)
DIES_OUT = (0, 1, 2, 3, 2, 1, *[0] * 12, 1, *[0] * 11)


@functools.cache
def infection(y=RETURNS, **fields):
    """An infection's case. Counts above 200 have no chance under data as small as these."""
    model, x = Infection(**fields), np.arange(201)
    move = np.zeros((201, 201))
    for i in x:
        new = stats.binom.pmf(x, model.size - i, 1 - np.exp(-model.contact * i / model.size))
        move[i] = np.convolve(new, stats.binom.pmf(x, i, 1 - model.recovery))[:201]
    return forward(
        model, y, x[:, None], 1.0 * (x == 1), lambda t: move,
        lambda y: stats.poisson.pmf(y, 0.3 * x + 0.1),
    )  # fmt: skip


class Latent(sqmc.Model, components="exposed infectious susceptible"):
    """An SEIR outbreak in a large town. It is over only when two counts are zero together."""

    size: int = 50_000

    def initial(self):
        return 0.0, 2.0, self.size - 2.0

    def transition(self, t, x, u):
        caught = u.draw(Binomial(x[2], 1 - exp(-0.8 * x[1] / self.size)))
        fell_ill, recovered = u.draw(Binomial(x[0], 0.5)), u.draw(Binomial(x[1], 0.4))
        return x[0] + caught - fell_ill, x[1] + fell_ill - recovered, x[2] - caught

    def observation(self, t, x):
        return Poisson(0.4 * x[1] + 0.1)


@functools.cache
def latent(y=RETURNS):
    """Its case, by a branching process: few of the town are ever infected."""
    n = np.arange(45)
    move = np.zeros((n.size,) * 4)
    for e in n:
        ill, i = np.arange(e + 1)[:, None], n[:, None, None]
        exposed = stats.binom.pmf(ill, e, 0.5) * stats.poisson.pmf(n - (e - ill), 0.8 * i)
        move[e] = exposed.mT @ stats.binom.pmf(n - ill, i, 0.6)
    states, move = np.array([*np.ndindex(n.size, n.size)]), move.reshape(n.size**2, -1)
    start, seen = 1.0 * (states == (0, 2)).all(axis=1), stats.poisson(0.4 * states[:, 1] + 0.1)
    return forward(Latent(), y, states, start, lambda t: move, seen.pmf)


class Biomass(sqmc.Model):
    """A continuous stock that is gone for good once it touches zero."""

    def initial(self):
        return 1.0

    def transition(self, t, x, u):
        moved = u.draw(Normal(1.1 * x, 0.7))
        return moved if x > 0 and moved > 0 else 0.0

    def observation(self, t, x):
        return Poisson(x + 0.1)


@functools.cache
def biomass(y=RETURNS):
    """Its case, on cells of width 0.02 beside the atom at zero."""
    edges = np.r_[-np.inf, np.arange(0, 20, 0.02)]
    x = np.r_[0.0, edges[2:] - 0.01, 1.0]
    move = np.pad(np.diff(stats.norm.cdf(edges, 1.1 * x[:, None], 0.7)), [(0, 0), (0, 1)])
    move[0] = x == 0
    start = 1.0 * (np.arange(x.size) == x.size - 1)
    return forward(Biomass(), y, x[:, None], start, lambda t: move, stats.poisson(x + 0.1).pmf)


class Drift(sqmc.Model):
    """The copies of an allele among twelve, which may be lost or fixed: both ends absorb."""

    def initial(self):
        return 6.0

    def transition(self, t, x, u):
        return u.draw(Binomial(12, x / 12))

    def observation(self, t, x):
        return Binomial(40, 0.02 + 0.08 * x)


@functools.cache
def drift():
    """Nothing is seen for so long that one allele should have won, and then both are there."""
    x, y = np.arange(13), np.array([20, *[np.nan] * 130, 18, 22, 25])
    move, seen = stats.binom.pmf(x, 12, x[:, None] / 12), stats.binom(40, 0.02 + 0.08 * x)
    return forward(Drift(), y, x[:, None], 1.0 * (x == 6), lambda t: move, seen.pmf)
