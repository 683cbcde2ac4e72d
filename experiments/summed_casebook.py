"""Published analyses in which part of the state can be summed out, written with no hint of that.

Each reader takes the folder of reference data, and returns a model and its observations.
"""

import numpy as np
import pandas as pd
from scipy import linalg

import sqmc
from sqmc.distributions import (
    Binomial,
    Categorical,
    Independent,
    MvNormal,
    Normal,
    PointMass,
    Poisson,
)

POSITIVE, PROBABILITY = (0, None), (0, 1)


class Inflation(sqmc.Model, components="trend h g"):
    """A trend and noise, each with stochastic volatility (Stock and Watson, 2007)."""

    sd_h: float = sqmc.param(0.2, bounds=POSITIVE)
    sd_g: float = sqmc.param(0.2, bounds=POSITIVE)

    def initial(self):
        return Normal([2.0, 0.0, -1.0], [3.0, 1.0, 1.0])

    def transition(self, t, x):
        trend, h, g = x
        return Independent(Normal(trend, np.exp(g / 2)), Normal(h, self.sd_h), Normal(g, self.sd_g))

    def observation(self, t, x):
        return Normal(x[0], np.exp(x[1] / 2))


class SimulatedInflation(Inflation):
    """The same as a simulator, in which the trend's noise has the new volatility."""

    def transition(self, t, x, u):
        h, g = u.draw(Normal(x[1], self.sd_h)), u.draw(Normal(x[2], self.sd_g))
        return u.draw(Normal(x[0], np.exp(g / 2))), h, g


def inflation(folder, model=Inflation):
    return model(), 400 * np.diff(np.log(pd.read_csv(folder / "us_cpi.csv").cpi.to_numpy()))


class VolatileYields(sqmc.Model):
    """Three Nelson-Siegel factors (Diebold, Rudebusch and Aruoba, 2006), and their volatility."""

    months: np.ndarray = sqmc.param(fixed=True)
    mean: np.ndarray = (6.0, -2.0, -1.0)
    matrix: np.ndarray = np.diag([0.99, 0.97, 0.95])
    cov: np.ndarray = sqmc.param(np.diag([0.08, 0.12, 0.4]), matrix="covariance")
    noise: np.ndarray = sqmc.param(np.full(8, 0.08), bounds=POSITIVE)
    decay: float = sqmc.param(0.06, bounds=POSITIVE)
    phi: float = sqmc.param(0.95, bounds=(-1, 1))
    sigma: float = sqmc.param(0.25, bounds=POSITIVE)

    def initial(self):
        factors = MvNormal(self.mean, linalg.solve_discrete_lyapunov(self.matrix, self.cov))
        return Independent(factors, Normal(0.0, self.sigma / np.sqrt(1 - self.phi**2)))

    def transition(self, t, x):
        factors = MvNormal(self.mean + self.matrix @ (x[:3] - self.mean), np.exp(x[3]) * self.cov)
        return Independent(factors, Normal(self.phi * x[3], self.sigma))

    def observation(self, t, x):
        decayed = np.exp(-self.decay * self.months)
        slope = (1 - decayed) / (self.decay * self.months)
        return Normal(x[0] + slope * x[1] + (slope - decayed) * x[2], self.noise)


def volatile_yields(folder):
    table = pd.read_csv(folder / "fed_yields.csv", index_col=0)
    return VolatileYields(months=table.columns.to_numpy(float)), table.to_numpy()


class Output(sqmc.Model, components="cycle lag regime"):
    """Growth that switches between two rates, and a cycle (Lam, 1990; Kim, 1994)."""

    low: float = -1.457
    gain: float = 2.421
    ar: np.ndarray = (1.246, -0.367)
    sigma: float = sqmc.param(0.773, bounds=POSITIVE)
    stay: np.ndarray = sqmc.param((0.465, 0.954), bounds=PROBABILITY)
    noise: float = sqmc.param(0.0, bounds=POSITIVE, closed=True, fixed=True)

    def initial(self):
        high = (1 - self.stay[0]) / (2 - self.stay[0] - self.stay[1])
        return Independent(Normal(5.0, 1.0), Normal(5.0, 1.0), Categorical([1 - high, high]))

    def transition(self, t, x):
        high = self.stay[1] if x[2] == 1 else 1 - self.stay[0]
        cycle = Normal(self.ar[0] * x[0] + self.ar[1] * x[1], self.sigma)
        return Independent(cycle, PointMass(x[0]), Categorical([1 - high, high]))

    def observation(self, t, x):
        return Normal(self.low + self.gain * x[2] + x[0] - x[1], self.noise)


def output(folder, noise=0.0):
    return Output(noise=noise), pd.read_csv(folder / "hamilton_gnp.csv").growth.to_numpy()[-129:]


class SwitchingSeal(sqmc.Model, components="x vx y vy behaviour"):
    """A seal's track (Johnson and others, 2008), with two behaviours and Gaussian errors."""

    hours: np.ndarray = sqmc.covariate()
    scales: np.ndarray = sqmc.covariate()
    beta: np.ndarray = sqmc.param((0.02, 0.2), bounds=POSITIVE)
    sigma: np.ndarray = sqmc.param((2.0, 1.0), bounds=POSITIVE)
    psi: float = sqmc.param(3.0, bounds=POSITIVE)
    stay: np.ndarray = sqmc.param((0.9, 0.9), bounds=PROBABILITY)

    def initial(self, u):
        s = u.draw(Binomial(1, 0.5))
        sigma = self.sigma[int(s)]
        return np.append(u.draw(Normal(0.0, np.array([20.0, sigma, 20.0, sigma]))), s)

    def axis(self, t, s, position, velocity):
        beta, variance, dt = self.beta[s], self.sigma[s] ** 2, self.hours[t]
        lost = -np.expm1(-beta * dt)
        drift = variance / beta**2 * (2 * (beta * dt - lost) - lost**2)
        both = variance / beta * lost**2
        mean = np.array([position + velocity * lost / beta, velocity * (1 - lost)])
        return MvNormal(mean, np.array([[drift, both], [both, variance * lost * (2 - lost)]]))

    def transition(self, t, x, u):
        s = int(x[4]) if u.draw(Binomial(1, self.stay[int(x[4])])) else 1 - int(x[4])
        east, north = u.draw(self.axis(t, s, x[0], x[1])), u.draw(self.axis(t, s, x[2], x[3]))
        return east[0], east[1], north[0], north[1], s

    def observation(self, t, x):
        return Normal(np.array([x[0], x[2]]), self.psi * self.scales[t])


def switching_seal(folder):
    table = pd.read_csv(folder / "seal.csv")
    scales = table[["scale_x", "scale_y"]].to_numpy()
    return SwitchingSeal(hours=table.hours.to_numpy(), scales=scales), table[["x", "y"]].to_numpy()


class DriftingVar(sqmc.Model):
    """Three series on two lags, with coefficients and log variances that walk (Primiceri, 2005)."""

    lags: np.ndarray = sqmc.covariate()
    sd_intercepts: float = sqmc.param(0.05, bounds=POSITIVE)
    sd_slopes: float = sqmc.param(0.01, bounds=POSITIVE)
    sd_volatility: np.ndarray = sqmc.param((0.2, 0.2, 0.2), bounds=POSITIVE)

    def initial(self):
        return Normal(np.zeros(24), np.repeat([0.5, 1.0], [21, 3]))

    def transition(self, t, x):
        sd = np.tile(np.array([self.sd_intercepts] + [self.sd_slopes] * 6), 3)
        return Normal(x, np.concatenate([sd, self.sd_volatility]))

    def observation(self, t, x):
        coefficients = x[:21].reshape(3, 7)
        return Normal(coefficients[:, 0] + coefficients[:, 1:] @ self.lags[t], np.exp(x[21:] / 2))


def drifting_var(folder):
    """Inflation, and a short and a long interest rate, by quarter."""
    prices = pd.read_csv(folder / "us_cpi.csv", index_col=0).cpi
    rates = pd.read_csv(folder / "fed_yields.csv", index_col=0)[["3", "120"]]
    rates = rates.groupby(pd.PeriodIndex(rates.index, freq="M").asfreq("Q").astype(str)).mean()
    y = rates.join(400 * np.log(prices).diff(), how="inner").to_numpy()
    return DriftingVar(lags=np.hstack([y[1:-1], y[:-2]])), y[2:]


def simulated_var(n_steps=200):
    """The same model, with variances away from its defaults, on lags that it has made itself."""
    generator, y = np.random.default_rng(1), np.zeros((n_steps + 2, 3))
    coefficients, h = np.hstack([np.zeros((3, 1)), 0.4 * np.eye(3, 6)]), np.zeros(3)
    for t in range(2, n_steps + 2):
        coefficients += generator.normal(0, [0.1] + [0.015] * 6, (3, 7))
        h += generator.normal(0, [0.1, 0.2, 0.3])
        y[t] = generator.normal(coefficients @ np.r_[1, y[t - 1], y[t - 2]], np.exp(h / 2))
    return DriftingVar(lags=np.hstack([y[1:-1], y[:-2]])), y[2:]


class Woodpeckers(sqmc.Model):
    """Birds at a site, which survive or arrive, counted on three visits (Dail and Madsen, 2011)."""

    start: float = sqmc.param(2.0, bounds=POSITIVE)
    arrivals: float = sqmc.param(0.5, bounds=POSITIVE)
    survival: float = sqmc.param(0.8, bounds=PROBABILITY)
    detection: float = sqmc.param(0.3, bounds=PROBABILITY)

    def initial(self):
        return Poisson(self.start)

    def transition(self, t, x, u):
        return u.draw(Binomial(x, self.survival)) + u.draw(Poisson(self.arrivals))

    def observation(self, t, x):
        return Independent(*[Binomial(x, self.detection)] * 3)


def woodpeckers(folder):
    counts = pd.read_csv(folder / "green_woodpecker.csv").to_numpy(float)
    return Woodpeckers(), sqmc.Panel(list(counts.reshape(len(counts), -1, 3)))
