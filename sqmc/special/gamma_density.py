"""The gamma log density without cancellation, on which the other densities are built.

In ``(a - 1) log x - x - lgamma(a)`` the terms grow like ``a log a`` while the sum stays near
``log a``. Dividing ``x`` by about ``a`` first lets the large parts cancel on paper (Loader, 2000).
The Poisson, binomial, negative binomial, beta and Student laws are ratios of gamma densities.
"""

import math
from typing import Any

import numpy as np

from sqmc.compiler import staging
from sqmc.compiler.lifting import lift, lift_formula
from sqmc.special import elementary

#: A beta law with this second shape is a rescaled gamma law, to far below rounding error.
GAMMA_LIMIT = 2.0**300


@lift(elementary.log)
def _log(x: Any, /) -> Any:
    return np.log(x)


@lift(staging.select)
def _where(condition: Any, if_true: Any, if_false: Any, /) -> Any:
    return np.where(condition, if_true, if_false)[()]


def _pivot(a: Any) -> tuple[Any, Any]:
    """Return an m that is large enough for Stirling's series, and the log density at m."""
    small = a < 10.0
    pivot = _where(small, a + 10.0, a)
    inverse = 1.0 / pivot
    # Gamma(a + 10) / Gamma(a), with its factors paired off from the two ends.
    ends = a * (a + 9.0)
    rising = ends * (ends + 8.0) * (ends + 14.0) * (ends + 18.0) * (ends + 20.0)
    square = inverse * inverse
    climb = _where(small, rising * (square * square) * (square * square) * square, 1.0)
    series = inverse * elementary._horner(square, elementary._STIRLING)
    return pivot, _log(climb * (inverse / math.tau) ** 0.5) - series


def log_gamma_density(a: Any, x: Any) -> Any:
    """Return the log density at ``x >= 0`` of the gamma law with shape ``a`` and scale 1."""
    pivot, at_pivot = _pivot(a)
    ratio = x / pivot
    # At a = 1 only the origin is set apart, or the slope in a would be lost.
    power = _where((a == 1.0) & (ratio == 0.0), 0.0, (a - 1.0) * _log(ratio))
    return _where(x == math.inf, -math.inf, power - pivot * (ratio - 1.0)) + at_pivot


@lift_formula
def log_gamma_peak(a: Any, /) -> Any:
    """Return the log of the highest density of log X, for X gamma with shape ``a``."""
    return log_gamma_density(a, a) + _log(a)


@lift_formula
def log_beta_peak(a: Any, b: Any, /) -> Any:
    """Return the log of the highest density of logit X, for X beta with shapes ``a`` and ``b``."""
    return log_gamma_peak(a) + (log_gamma_peak(b) - log_gamma_peak(a + b))
