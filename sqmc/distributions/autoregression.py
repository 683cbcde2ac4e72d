"""The stationary law of an autoregression."""

import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.lifting import find_graph
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.normal import Normal
from sqmc.maths import sqrt, where

#: A root within rounding of 1 has not died away after this many squarings.
_MOST_DOUBLINGS = 56
#: A power whose squares sum to less than this adds nothing, even between very different units.
_NEGLIGIBLE = 1e-60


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
    return bool(np.abs(np.linalg.eigvals(companion(coefficients))).max() < 1)


@np.errstate(all="ignore")
def stationary_covariance(coefficients: Any, cov: Any) -> FloatArray:
    """Solve P = F P F' + Q by doubling (Smith, 1968), or return NaN if F is not stable.

    Every term is positive semi-definite, so nothing cancels, and exact zeros stay.
    """
    power, size = companion(coefficients), len(np.atleast_2d(cov))
    total = np.zeros_like(power)
    total[:size, :size] = cov
    for _ in range(_MOST_DOUBLINGS):
        total += power.dot(total).dot(power.T)
        power = power.dot(power)
        if np.vdot(power, power) < _NEGLIGIBLE:
            return (total + total.T) / 2
    return np.full_like(total, math.nan)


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
