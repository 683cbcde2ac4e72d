"""Three more published analyses, written as their users would write them.

Each reader takes the folder of reference data, and returns a model and its observations.
"""

import numpy as np
import pandas as pd

import sqmc
from experiments import casebook
from sqmc.distributions import Diffuse, Independent, Mixture, MvNormal, Normal, StudentT


class DiffuseCod(casebook.Cod):
    def initial(self):
        return Independent(*[Diffuse() for _ in range(2 * casebook.N_AGES - 1)])


def rough_cod(folder):
    model, y = casebook.cod(folder)
    sds = dict(log_process_sd=[-0.693, 0.358, -0.357], log_observation_sd=[-0.357] * 5)
    return model.replace(log_q=[-11.0, -10, -10, -9, -9], a=1.0, b=-12.0, rho=0.5, **sds), y


def diffuse_cod(folder):
    model, y = casebook.cod(folder)
    return DiffuseCod(mortality=model.mortality, maturity=model.maturity, weight=model.weight), y


class Seal(sqmc.Model):
    """Position and velocity along two axes (Johnson and others, 2008), with Student errors."""

    hours: np.ndarray = sqmc.covariate()
    scales: np.ndarray = sqmc.covariate()
    freedom: np.ndarray = sqmc.covariate()
    beta: float = sqmc.param(0.03, bounds=(0, None))
    sigma: float = sqmc.param(1.5, bounds=(0, None))
    psi: float = sqmc.param(1.5, bounds=(0, None))

    def initial(self):
        return Normal(np.zeros(4), np.array([20, self.sigma, 20, self.sigma]))

    def transition(self, t, x):
        span = self.beta * self.hours[t]
        lost, variance = -np.expm1(-span), self.sigma**2
        position = variance / self.beta**2 * (2 * (span - lost) - lost**2)
        both = variance / self.beta * lost**2
        cov = np.array([[position, both], [both, variance * lost * (2 - lost)]])
        means = [
            np.array([x[j] + x[j + 1] * lost / self.beta, x[j + 1] * (1 - lost)]) for j in (0, 2)
        ]
        return Independent(*[MvNormal(mean, cov) for mean in means])

    def observation(self, t, x):
        scales = self.psi * self.scales[t]
        return Independent(*[StudentT(self.freedom[t, j], x[2 * j], scales[j]) for j in (0, 1)])


def seal(folder, freedom=5.0):
    """With ``freedom`` None, the degrees of freedom are the file's."""
    table = pd.read_csv(folder / "seal.csv")
    given = table[["df_x", "df_y"]].to_numpy()
    model = Seal(
        hours=table.hours.to_numpy(),
        scales=table[["scale_x", "scale_y"]].to_numpy(),
        freedom=np.full(given.shape, freedom) if freedom else given,
    )
    return model if freedom else model.replace(beta=0.05, sigma=2.0, psi=1.0), table[
        ["x", "y"]
    ].to_numpy()


class Stocks(sqmc.Model):
    """Six returns with one common factor. The state is their log variances, and then its own."""

    loadings: np.ndarray = (1.2, 1.8, 2, 1.7, 1, 0.5)
    mu: np.ndarray = np.log([1.8, 2.2, 2.3, 2.4, 4, 2.4])
    phi: np.ndarray = sqmc.param(np.full(7, 0.95), bounds=(-1, 1))
    sigma: np.ndarray = sqmc.param(np.full(7, 0.17), bounds=(0, None))

    def initial(self):
        return Normal(np.zeros(7), self.sigma / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x):
        common = np.outer(self.loadings, self.loadings) * np.exp(x[6])
        return MvNormal(np.zeros(6), common + np.diag(np.exp(self.mu + x[:6])))


def _returns(prices):
    return 100 * np.diff(np.log(prices.to_numpy(float)), axis=0)


def stocks(folder):
    y = _returns(pd.read_csv(folder / "dow_prices.csv", index_col=0))
    return Stocks(), y - y.mean(axis=0)


class Jumps(sqmc.Model):
    """Stochastic volatility with leverage, and rare jumps in the returns."""

    phi: float = sqmc.param(0.98, bounds=(-1, 1))
    sigma: float = sqmc.param(0.18, bounds=(0, None))
    drift: float = 0.02
    mu: float = 0.0
    rho: float = sqmc.param(-0.7, bounds=(-1, 1))
    p: float = sqmc.param(0.01, bounds=(0, 1))
    jump_mean: float = -1.0
    jump_sd: float = sqmc.param(1.5, bounds=(0, None))

    def initial(self):
        return Normal(0.0, self.sigma / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x, previous):
        rho, scale = self.rho if t > 0 else 0.0, np.exp((self.mu + previous) / 2)
        mean = self.drift + scale * rho * (x - self.phi * previous) / self.sigma
        variance = scale**2 * (1 - rho**2)
        jumped = Normal(mean + self.jump_mean, np.sqrt(variance + self.jump_sd**2))
        return Mixture((1 - self.p, self.p), Normal(mean, np.sqrt(variance)), jumped)


def jumps(folder):
    return Jumps(), _returns(pd.read_csv(folder / "spx.csv").Close)
