"""The slopes of each special function, as formulas with derivatives of their own."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from sqmc import maths
from sqmc.compiler.graph import FLOAT
from sqmc.maths import exp, expit, expm1, log, log1p, sqrt, where
from sqmc.special.elementary import _STIRLING, _horner
from sqmc.special.gamma_density import log_beta_peak, log_gamma_density
from sqmc.statespace.compilation.tracing.symbols import Symbol, library

#: Takes a function's result and its operands, and returns its slope in one of them.
Slope: TypeAlias = Callable[..., Any]
_ROOT_TWO_PI = math.sqrt(math.tau)
# Central differences of sixth order. With this step, as a share of the shape, truncation and
# rounding both leave about ten digits of a first derivative and six of a third.
_STENCIL, _STEP = ((1, 3 / 4), (2, -3 / 20), (3, 1 / 60)), 2.0**-7


def digamma(x: Symbol) -> Symbol:
    """Return the slope of log Gamma, by Stirling's series as `lgamma` has it."""
    is_small = x < 10.0
    inverse = 1.0 / (z := where(is_small, x + 10.0, x))
    terms = [(2 * k + 1) * coefficient for k, coefficient in enumerate(_STIRLING)]
    series = inverse * (0.5 + inverse * _horner(inverse * inverse, terms))
    return log(z) - series - where(is_small, sum(1.0 / (x + k) for k in range(10)), 0.0)


def _signed_digamma(x: Symbol) -> Symbol:
    cotangent = maths.cos(math.pi * x) / maths.sin(math.pi * x)
    return where(x > 0.0, digamma(x), digamma(1.0 - x) - math.pi * cotangent)


def _in_shape(function: Callable[[Symbol], Symbol], shape: Symbol) -> Symbol:
    """Return a slope in a law's shape, which has no closed form, by differences."""
    total = sum(
        weight * (function(shape * (1 + k * _STEP)) - function(shape * (1 - k * _STEP)))
        for k, weight in _STENCIL
    )
    return total / (shape * _STEP)


def _log_logit_density(a: Symbol, b: Symbol, deviation: Symbol) -> Symbol:
    """Return the log density of logit X - log(a / b), for X beta."""
    return log_beta_peak(a, b) + a * deviation - (a + b) * log1p(a / (a + b) * expm1(deviation))


def _gamma_quantile(quantile: Any) -> tuple[Slope | None, ...]:
    return (
        lambda x, a, below, above: where(
            x > 0.0, x * _in_shape(lambda own: log(quantile(own, below, above)), a), 0.0
        ),
        lambda x, a, below, above: exp(-log_gamma_density(a, x)),
        None,  # The two tails sum to 1, so the whole slope is given to the first.
    )


def _beta_deviation(deviation: Any) -> tuple[Slope | None, ...]:
    def at(a: Symbol, b: Symbol, u: Symbol) -> Symbol:
        return deviation(a, b, log_beta_peak(a, b), u)

    return (
        lambda x, a, b, peak, u: _in_shape(lambda own: at(own, b, u), a),
        lambda x, a, b, peak, u: _in_shape(lambda own: at(a, own, u), b),
        None,  # The peak follows from the shapes, whose slopes include it.
        lambda x, a, b, peak, u: exp(-_log_logit_density(a, b, x)),
    )


def _signed_log_tail(tail: Any) -> tuple[Slope | None, ...]:
    def log_odds(a: Symbol, b: Symbol, deviation: Symbol) -> Symbol:
        """Unlike the tail, this does not jump where the smaller tail changes sides."""
        signed = tail(a, b, deviation)
        return signed - where(signed < 0.0, 1.0, -1.0) * log(-expm1(-abs(signed)))

    return (
        lambda x, a, b, d: -expm1(-abs(x)) * _in_shape(lambda own: log_odds(own, b, d), a),
        lambda x, a, b, d: -expm1(-abs(x)) * _in_shape(lambda own: log_odds(a, own, d), b),
        lambda x, a, b, d: exp(_log_logit_density(a, b, d) + abs(x)),
    )


def _student_quantile(quantile: Any) -> tuple[Slope | None, ...]:
    def in_freedom(x: Symbol, df: Symbol, u: Symbol) -> Symbol:
        # In the tails the quantile grows too fast for differences, but its asinh does not.
        slope = _in_shape(lambda own: library("asinh", quantile(own, u)), df)
        return library("hypot", x, 1.0) * slope  # type: ignore[arg-type]

    def in_uniform(x: Symbol, df: Symbol, u: Symbol) -> Symbol:
        half = 0.5 * maths.minimum(df, 1e100)
        constant = log_gamma_density(half, half) - log_gamma_density(half + 0.5, half)
        return _ROOT_TWO_PI * exp((half + 0.5) * log1p(0.5 * x * x / half) - constant)

    return in_freedom, in_uniform


def _sign(x: Symbol) -> Symbol:
    """Zero counts as positive, so that abs(x) ** 2 has its second derivative there too."""
    return where(x < 0.0, -1.0, 1.0)


def _times(a: Symbol, b: Symbol) -> Symbol:
    return Symbol(a.graph, a.graph.apply("times", FLOAT, a.node, b.node))


#: By a function's name, its slope in each operand, or None where that is zero. A function of the
#: lifted function itself gives them if they need to call it.
SLOPES: dict[str, Any] = {
    "abs": (lambda y, x: _sign(x),),
    "exp": (lambda y, x: y,),
    "expm1": (lambda y, x: exp(x),),
    "log": (lambda y, x: 1.0 / x,),
    "log1p": (lambda y, x: 1.0 / (1.0 + x),),
    "log2": (lambda y, x: (1 / math.log(2)) / x,),
    "log10": (lambda y, x: (1 / math.log(10)) / x,),
    "sqrt": (lambda y, x: 0.5 / y,),
    "cbrt": (lambda y, x: 1.0 / (3.0 * y * y),),
    "sin": (lambda y, x: maths.cos(x),),
    "cos": (lambda y, x: -maths.sin(x),),
    "tan": (lambda y, x: 1.0 + y * y,),
    "asin": (lambda y, x: 1.0 / sqrt((1.0 - x) * (1.0 + x)),),
    "acos": (lambda y, x: -1.0 / sqrt((1.0 - x) * (1.0 + x)),),
    "arctan2": (lambda z, y, x: x / (x * x + y * y), lambda z, y, x: -y / (x * x + y * y)),
    "sinh": (lambda y, x: library("cosh", x),),
    "cosh": (lambda y, x: library("sinh", x),),
    # Not 1 - y^2, nor y (1 - y) for expit, which lose their digits in the tails.
    "tanh": (lambda y, x: 4.0 * expit(2.0 * x) * expit(-2.0 * x),),
    "asinh": (lambda y, x: 1.0 / library("cosh", y),),
    "acosh": (lambda y, x: 1.0 / library("sinh", y),),
    "atanh": (lambda y, x: 1.0 / ((1.0 - x) * (1.0 + x)),),
    "expit": (lambda y, x: y * expit(-x),),
    "logit": (lambda y, p: 1.0 / (p * (1.0 - p)),),
    "ndtr": (lambda y, x: exp(-0.5 * x * x) / _ROOT_TWO_PI,),
    "ndtri": (lambda z, u: _ROOT_TWO_PI * exp(0.5 * z * z),),
    "erf": (lambda y, x: exp(-x * x) * (2 / math.sqrt(math.pi)),),
    "erfc": (lambda y, x: exp(-x * x) * (-2 / math.sqrt(math.pi)),),
    "lgamma": (lambda y, x: digamma(x),),
    "library lgamma": (lambda y, x: _signed_digamma(x),),
    "tgamma": (lambda y, x: y * _signed_digamma(x),),
    "hypot": (lambda z, x, y: x / z, lambda z, x, y: y / z),
    "pow": (lambda z, x, y: _times(y, x ** (y - 1.0)), lambda z, x, y: _times(z, log(x))),
    "fmod": (lambda z, x, y: 1.0, lambda z, x, y: -library("llvm.rint.f64", (x - z) / y)),
    "llvm.copysign.f64": (lambda z, x, y: _sign(x) * _sign(z), None),
    "minimum": (lambda z, a, b: 1.0 * (a < b), lambda z, a, b: 1.0 * ~(a < b)),
    "maximum": (lambda z, a, b: 1.0 * (a > b), lambda z, a, b: 1.0 * ~(a > b)),
    "standard_quantile": _gamma_quantile,
    "deviation": _beta_deviation,
    "signed_log_tail": _signed_log_tail,
    "student_quantile": _student_quantile,
    # These are constant between their jumps.
    **dict.fromkeys(("floor", "llvm.rint.f64", "llvm.trunc.f64", "quantile", "first_to_reach"), ()),
}
