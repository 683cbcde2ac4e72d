"""Multivariate stochastic volatility with leverage."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import sqmc
from sqmc.distributions import MvNormal
from sqmc.maths import exp
from sqmc.models.multivariate_sv import MultivariateSV


class MultivariateLeverageSV(MultivariateSV):
    """`MultivariateSV` with returns correlated with the same step's shocks.

    The model and its defaults are those of Gerber and Chopin (2015); give ``mu`` d entries to
    set the dimension. The first return has no leverage.

    Parameters
    ----------
    mu, phi, sigma, correlation, state_correlation
        As in `MultivariateSV`.
    leverage : array_like, shape (d,), or one number for all
        Correlation of each standardised return with its own shock.
    cross_leverage : array_like, shape (d, d), or one number for every pair
        Correlation of return i with shock j. The diagonal is not used.
    """

    mu: ArrayLike = (-9.0, -9.0)
    correlation: Any = 0.6
    state_correlation: Any = 0.8
    leverage: ArrayLike = sqmc.param(-0.3, bounds=(-1, 1))
    cross_leverage: ArrayLike = sqmc.param(-0.1, bounds=(-1, 1), fixed=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        d = np.size(self.mu)
        self.require_shapes(leverage=(d,), cross_leverage=(d, d)[: np.ndim(self.cross_leverage)])
        if np.linalg.eigvalsh(self.residual_covariance)[0] <= 0:
            raise ValueError("The leverage is too strong for these correlations: reduce it.")

    @cached_property
    def cross(self) -> Any:
        """Correlations of the returns with the shocks, (d, d)."""
        return np.where(np.eye(np.size(self.mu)), self.leverage, self.cross_leverage)

    @cached_property
    def regression(self) -> Any:
        """Coefficients of the standardised returns on the shocks, (d, d)."""
        return self.cross @ np.linalg.pinv(self.state_correlation)

    @cached_property
    def residual_covariance(self) -> Any:
        """Covariance of the standardised returns given the shocks, (d, d)."""
        return self.correlation - self.regression @ self.cross.T

    def observation(self, t: int, x: Any, previous: Any) -> MvNormal:  # type: ignore[override]
        volatility = exp((self.mu + x) / 2)
        shock = (x - self.phi * previous) / self.sigma
        if t == 0:
            return MvNormal(0.0 * volatility, self.correlation, volatility)
        return MvNormal(
            volatility * (self.regression @ shock), self.residual_covariance, volatility
        )
