"""The stationary law of an autoregression."""

import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.lifting import find_graph
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.normal import Normal
from sqmc.kernels.lyapunov import solve_lyapunov
from sqmc.maths import sqrt, where


def lags_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the order p and the number of series d of coefficients with this shape."""
    if len(shape) > 3 or not math.prod(shape) or (len(shape) > 1 and shape[-1] != shape[-2]):
        raise ValueError(
            "An autoregression's coefficients must have shape (p,) for one series, (d, d) for a "
            f"VAR(1) or (p, d, d) for a VAR(p), not {shape}."
        )
    size = shape[-1] if len(shape) > 1 else 1
    return math.prod(shape) // size**2, size


def companion(coefficients: Any) -> FloatArray:
    """Return the matrix, (p d, p d), that moves the last p values, the newest first."""
    order, size = lags_of(np.shape(coefficients))
    matrix = np.eye(order * size, k=-size)
    matrix[:size] = np.reshape(coefficients, (order, size, size)).swapaxes(0, 1).reshape(size, -1)
    return matrix


def is_stationary(coefficients: Any) -> bool:
    """Whether all the companion matrix's eigenvalues lie inside the unit circle."""
    matrix = companion(coefficients)
    return bool(solve_lyapunov(matrix, np.zeros(matrix.shape)))


def stationary_covariance(coefficients: Any, cov: Any) -> FloatArray:
    """Return the covariance of the last p values, which is NaN if they are not stationary."""
    matrix, size = companion(coefficients), len(cov) if np.ndim(cov) else 1
    total = np.zeros(matrix.shape)
    total[:size, :size] = cov
    return (total + total.T) / 2 if solve_lyapunov(matrix, total) else total * math.nan


def stationary(coefficients: Any, cov: Any, mean: Any = 0.0) -> Normal | MvNormal:
    """Return the stationary law of a Gaussian autoregression, for a model's ``initial``.

    Parameters
    ----------
    coefficients : float or array_like, shape (p,), (d, d) or (p, d, d)
        Those of an AR(1), an AR(p), a VAR(1) or a VAR(p). Any transition matrix is a VAR(1)'s.
        Declare them with ``param(matrix="stationary")``, and a fit will keep them so.
    cov : float or array_like, shape (d, d)
        The innovations' variance or covariance, which may be singular.
    mean : float or array_like, shape (d,), default 0
        The series' mean.

    Returns
    -------
    Normal or MvNormal
        The law of the last p values, the newest first. It is NaN if there is no stationary law.
    """
    graph = find_graph([coefficients, cov, mean])
    shape, cov_shape, mean_shape = (
        graph.call(np.shape, (one,)) if graph else np.shape(one)
        for one in (coefficients, cov, mean)
    )
    order, size = lags_of(shape)
    if (cov_shape != (size, size) and (size > 1 or cov_shape)) or mean_shape not in ((), (size,)):
        raise ValueError(
            f"Coefficients of shape {shape} are for {size} series, but cov has shape {cov_shape} "
            f"and mean has shape {mean_shape}."
        )
    if not (shape or cov_shape or mean_shape):
        share = (1 - coefficients) * (1 + coefficients)
        return Normal(mean, sqrt(cov / where(share > 0, share, math.nan)))
    given = coefficients, cov
    total = graph.once(stationary_covariance, *given) if graph else stationary_covariance(*given)
    return MvNormal([mean[i] for i in range(size)] * order if mean_shape else mean, total)
