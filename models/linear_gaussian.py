"""The linear Gaussian model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import sqmc
from sqmc.distributions import MvNormal


class LinearGaussian(sqmc.Model):
    """``x = F x + N(0, Q)`` and ``y = H x + N(0, R)``, starting from ``N(m0, P0)``.

    A number will do for a 1 x 1 matrix. `sqmc.kalman_filter` gives this model's exact answers.

    Parameters
    ----------
    F, Q : array_like, shape (d, d)
        The transition matrix and its noise covariance, which may be singular.
    H : array_like, shape (k, d)
        The observation matrix.
    R : array_like, shape (k, k)
        The observation's noise covariance.
    m0, P0 : array_like, shapes (d,) and (d, d)
        Mean and covariance of the first state.
    """

    F: ArrayLike
    Q: ArrayLike = sqmc.param(matrix="covariance")
    H: ArrayLike = sqmc.param(fixed=True)
    R: ArrayLike = sqmc.param(matrix="covariance")
    m0: ArrayLike = sqmc.param(fixed=True)
    P0: ArrayLike = sqmc.param(matrix="covariance", fixed=True)

    def __post_init__(self) -> None:
        d, k = len(np.atleast_2d(self.F)), len(np.atleast_2d(self.H))
        self.require_shapes(F=(d, d), Q=(d, d), H=(k, d), R=(k, k), m0=(d,), P0=(d, d))

    def initial(self) -> MvNormal:
        return MvNormal(self.m0, self.P0)

    def transition(self, t: int, x: Any) -> MvNormal:
        return MvNormal(self.F @ x, self.Q)

    def observation(self, t: int, x: Any) -> MvNormal:
        return MvNormal(self.H @ x, self.R)
