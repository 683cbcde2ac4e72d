"""Models, data and statistical checks that several test files share."""

import numpy as np
from scipy import stats

import sqmc
from sqmc import models
from sqmc.distributions import Normal
from sqmc.maths import exp, sqrt

#: A sound statistical test fails about once in 16,000 seeds.
SIGMAS = 4.0


def untraceable(value):
    """Return a value, in a way that sends a model to the array path."""
    return value if id(None) else None


def linear_gaussian(d):
    """A stable model with correlated noise and no symmetry that could hide a transpose."""
    lag = np.subtract.outer(np.arange(d), np.arange(d))
    return models.LinearGaussian(
        F=0.4 ** (1 + abs(lag)) * np.where(lag > 0, -1, 1),
        Q=0.5 * 0.3 ** abs(lag),
        H=np.eye(d) + 0.2 * (lag == 1),
        R=d * 0.4 ** abs(lag),
        m0=np.linspace(1, -1, d),
        P0=0.5 ** abs(lag),
    )


def with_gaps(y):
    """Remove the first and last rows, one between, and some single entries."""
    y = y.copy()
    y[[0, 5, -1]] = np.nan
    y[3, 0] = y[8, -1] = np.nan
    return y


class Autoregression(sqmc.Model):
    phi: float = sqmc.param(0.8, bounds=(-1, 1))
    sigma: float = sqmc.param(0.6, bounds=(0, None))
    noise: float = sqmc.param(0.5, bounds=(0, None))

    def initial(self):
        return Normal(0.0, self.sigma / sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x):
        return Normal(x, self.noise)


class Guided(Autoregression):
    def proposal(self, t, x, y):
        variance = 1 / (self.sigma**-2 + self.noise**-2)
        return Normal(variance * (self.phi * x / self.sigma**2 + y / self.noise**2), sqrt(variance))

    def initial_proposal(self, y):
        return Normal(0.8 * y, 0.6)


class Driven(Autoregression):
    push: np.ndarray = sqmc.covariate()

    def transition(self, t, x):
        return Normal(self.phi * x + self.push[t], self.sigma)


class SeesPrevious(Autoregression):
    def observation(self, t, x, previous):
        return Normal(x - 0.7 * previous, self.noise)


class Simulated(Autoregression):
    """The same law as its parent's, from two uniforms."""

    n_uniforms = 2

    def transition(self, t, x, u):
        normals = Normal().ppf(u[0]) + Normal().ppf(u[1])
        return self.phi * x + self.sigma * normals / sqrt(2)


class Bounded(Autoregression):
    def observation(self, t, x):
        return sqmc.distributions.Uniform(x - 1, x + 1)


class Volatility(sqmc.Model):
    """A user's copy of the built-in model."""

    mu: float = -0.1
    phi: float = sqmc.param(0.9, bounds=(-1, 1))
    sigma: float = sqmc.param(0.1**0.5, bounds=(0, None))

    def initial(self):
        return Normal(0.0, self.sigma / sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x):
        return Normal(0.0, exp((self.mu + x) / 2))


def sigmas(n_runs):
    """The Student t quantile that is as strict as SIGMAS."""
    return stats.t.isf(stats.norm.sf(SIGMAS), n_runs - 1)


def assert_mean_is(runs, truth, slack=1e-9):
    """Check independent runs, along the first axis, against the values they estimate."""
    runs = np.asarray(runs)
    stderr = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    limit = stats.t.isf(stats.norm.sf(SIGMAS) / np.size(truth), len(runs) - 1)
    np.testing.assert_array_less(abs(runs.mean(axis=0) - truth), limit * stderr + slack)


def assert_agrees(estimate, truth, slack=0.0):
    """Check an Estimate against an exact value that is known to within ``slack``."""
    assert np.all(np.isfinite(estimate.stderr))
    limit = sigmas(estimate.n_replicates) * estimate.stderr + slack
    assert np.all(abs(estimate.value - truth) <= limit), (estimate, truth)
