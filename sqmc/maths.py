"""Mathematical functions for model authors.

Each works on numbers and NumPy arrays, and in compiled models on numbers and vector states.
All but `sin`, `cos` and `tan` compile to vector instructions. In a model, their NumPy and
``math`` namesakes compile to the same code.
"""

from typing import Any

import numpy as np

from sqmc.compiler import staging
from sqmc.compiler.elementwise import elementwise
from sqmc.compiler.lifting import from_library, lift
from sqmc.special import derived, elementary

__all__ = [
    "arctan2",
    "cos",
    "elementwise",
    "exp",
    "expit",
    "expm1",
    "floor",
    "lgamma",
    "log",
    "log1p",
    "logit",
    "maximum",
    "minimum",
    "ndtr",
    "ndtri",
    "pi",
    "sin",
    "sqrt",
    "tan",
    "tanh",
    "where",
]

pi = np.pi


def _special() -> Any:
    from scipy import special

    return special


@lift(elementary.exp)
def exp(x: Any, /) -> Any:
    """Return e to the power ``x``."""
    return np.exp(x)


@lift(elementary.log)
def log(x: Any, /) -> Any:
    """Return the natural logarithm."""
    return np.log(x)


@lift(elementary.log1p)
def log1p(x: Any, /) -> Any:
    """Return ``log(1 + x)``, accurately for small ``x``."""
    return np.log1p(x)


@lift(derived.expm1)
def expm1(x: Any, /) -> Any:
    """Return ``exp(x) - 1``, accurately for small ``x``."""
    return np.expm1(x)


@lift(from_library("llvm.sqrt.f64"))
def sqrt(x: Any, /) -> Any:
    """Return the square root."""
    return np.sqrt(x)


@lift(from_library("llvm.floor.f64"))
def floor(x: Any, /) -> Any:
    """Return the largest whole number not above ``x``, as a float."""
    return np.floor(x)


@lift(from_library("llvm.sin.f64"))
def sin(x: Any, /) -> Any:
    """Return the sine."""
    return np.sin(x)


@lift(from_library("llvm.cos.f64"))
def cos(x: Any, /) -> Any:
    """Return the cosine."""
    return np.cos(x)


@lift(from_library("tan"))
def tan(x: Any, /) -> Any:
    """Return the tangent."""
    return np.tan(x)


@lift(derived.tanh)
def tanh(x: Any, /) -> Any:
    """Return the hyperbolic tangent."""
    return np.tanh(x)


@lift(derived.arctan2)
def arctan2(y: Any, x: Any, /) -> Any:
    """Return the angle of the point ``(x, y)``, between -pi and pi."""
    return np.arctan2(y, x)


@lift(elementary.ndtri)
def ndtri(u: Any, /) -> Any:
    """Return the standard normal quantile."""
    return _special().ndtri(u)


@lift(derived.ndtr)
def ndtr(x: Any, /) -> Any:
    """Return the standard normal distribution function."""
    return _special().ndtr(x)


@lift(staging.select)
def where(condition: Any, if_true: Any, if_false: Any, /) -> Any:
    """Choose without a branch. Both alternatives are evaluated."""
    return np.where(condition, if_true, if_false)[()]


@lift(elementary.lgamma)
def lgamma(x: Any, /) -> Any:
    """Return ``log Gamma(x)`` for ``x >= 0``, and NaN below zero."""
    return where(np.less(x, 0), np.nan, _special().gammaln(x))


@lift(lambda a, b: where((a < b) | (a != a), a, b))
def minimum(a: Any, b: Any, /) -> Any:
    """Return the smaller number, or NaN if either is NaN."""
    return np.minimum(a, b)


@lift(lambda a, b: where((a > b) | (a != a), a, b))
def maximum(a: Any, b: Any, /) -> Any:
    """Return the larger number, or NaN if either is NaN."""
    return np.maximum(a, b)


@lift(lambda x: 1.0 / (1.0 + exp(-x)))
def expit(x: Any, /) -> Any:
    """Return the logistic function ``1 / (1 + exp(-x))``."""
    return _special().expit(x)


@lift(lambda p: log(p / (1.0 - p)))
def logit(p: Any, /) -> Any:
    """Return ``log(p / (1 - p))``."""
    return _special().logit(p)
