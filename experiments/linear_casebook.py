"""Two published linear Gaussian analyses, as their users would write them, and statsmodels' forms.

Each reader takes the folder of reference data, and returns a model and its observations.
"""

import numpy as np
import pandas as pd
import scipy.linalg

import sqmc
from sqmc.distributions import Independent, MvNormal, Normal, stationary

MONTHS = np.array([3.0, 6, 12, 24, 36, 60, 84, 120])
N_SERIES = 10


def nelson_siegel(decay):
    """Return the loadings on the level, slope and curvature, (maturities, 3)."""
    slope = (1 - np.exp(-decay * MONTHS)) / (decay * MONTHS)
    return np.column_stack([np.ones(len(MONTHS)), slope, slope - np.exp(-decay * MONTHS)])


class Yields(sqmc.Model):
    """Three Nelson-Siegel factors that follow a VAR(1) (Diebold, Rudebusch and Aruoba, 2006)."""

    mean: np.ndarray
    A: np.ndarray = sqmc.param(matrix="stationary")
    Q: np.ndarray = sqmc.param(matrix="covariance")
    noise: np.ndarray = sqmc.param(bounds=(0, None))
    decay: float = sqmc.param(0.0609, bounds=(0, None))

    def initial(self):
        return stationary(self.A, self.Q, self.mean)

    def transition(self, t, x):
        return MvNormal(self.mean + self.A @ (x - self.mean), self.Q)

    def observation(self, t, x):
        return Normal(nelson_siegel(self.decay) @ x, self.noise)


def yields(folder):
    """Start from least squares: of the yields on the loadings, and the factors on their lags."""
    y = pd.read_csv(folder / "fed_yields.csv", index_col=0).to_numpy()
    loadings = nelson_siegel(0.0609)
    factors = np.linalg.lstsq(loadings, y.T)[0].T
    centred = factors - factors.mean(axis=0)
    matrix = np.linalg.lstsq(centred[:-1], centred[1:])[0].T
    shocks, errors = centred[1:] - centred[:-1] @ matrix.T, y - factors @ loadings.T
    return Yields(mean=factors.mean(axis=0), A=matrix, Q=np.cov(shocks.T), noise=errors.std(0)), y


def yields_peer(model, y):
    """Return the model for statsmodels, started at ``model``. It is quickest with a free A."""
    from statsmodels.tsa.statespace import mlemodel

    lower = np.tril_indices(3)

    def noise_of(params):
        root = np.zeros((3, 3), params.dtype)
        root[lower] = params[12:18]
        return root @ root.T

    class Peer(mlemodel.MLEModel):
        start_params = np.r_[
            model.mean,
            model.A.ravel(),
            np.linalg.cholesky(model.Q)[lower],
            model.noise,
            model.decay,
        ]

        def update(self, params, **options):
            params = super().update(params, **options)
            self["design"] = loadings = nelson_siegel(params[26])
            self["obs_intercept"] = loadings @ params[:3]
            self["obs_cov"] = np.diag(params[18:26] ** 2)
            self["transition"], self["state_cov"] = params[3:12].reshape(3, 3), noise_of(params)
            self["selection"] = np.eye(3)

    return Peer(y, k_states=3, initialization="stationary")


class Factor(sqmc.Model):
    """One factor that is an AR(2), and an AR(1) for each series. There is no other noise."""

    loadings: np.ndarray
    variances: np.ndarray = sqmc.param(bounds=(0, None))
    phi: np.ndarray = sqmc.param(matrix="stationary")
    rho: np.ndarray = sqmc.param(bounds=(-1, 1))

    def initial(self):
        errors = Normal(0.0, np.sqrt(self.variances / (1 - self.rho**2)))
        return Independent(stationary(self.phi, 1.0), errors)

    def transition(self, t, x):
        factor = Normal(self.phi @ x[:2], 1.0)
        return Independent(factor, Normal(x[0], 0.0), Normal(self.rho * x[2:], self.variances**0.5))

    def observation(self, t, x):
        return Normal(self.loadings * x[0] + x[2:], 0.0)


class MatrixFactor(Factor):
    """The same, with its matrices made by SciPy whenever a model is made."""

    def __post_init__(self):
        transition = scipy.linalg.block_diag([self.phi, [1, 0]], np.diag(self.rho))
        noise = np.diag(np.r_[1.0, 0.0, self.variances])
        matrices = {
            "F": transition,
            "Q": noise,
            "H": np.column_stack([self.loadings, np.zeros(N_SERIES), np.eye(N_SERIES)]),
            "P": scipy.linalg.solve_discrete_lyapunov(transition, noise),
        }
        for name, matrix in matrices.items():
            object.__setattr__(self, name, matrix)

    def initial(self):
        return MvNormal(np.zeros(N_SERIES + 2), self.P)

    def transition(self, t, x):
        return MvNormal(self.F @ x, self.Q)

    def observation(self, t, x):
        return MvNormal(self.H @ x, np.zeros((N_SERIES, N_SERIES)))


def factor_peer(model, y):
    """Return the model for statsmodels, which finds its own starting values."""
    from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

    return DynamicFactor(y, k_factors=1, factor_order=2, error_order=1)


def factor(folder, kind=Factor):
    """Start with each series half explained by the factor."""
    y = pd.read_csv(folder / "us_monthly.csv", index_col=0).to_numpy()
    half = np.full(N_SERIES, 0.5)
    return kind(loadings=half, variances=half, phi=np.array([0.5, 0.0]), rho=0 * half), y
