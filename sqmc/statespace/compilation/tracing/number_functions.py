"""Python's, NumPy's and SciPy's functions of single numbers, on symbols."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sqmc import maths
from sqmc.compiler.graph import FLOAT, TRUTH, WHOLE
from sqmc.statespace.compilation.tracing.symbols import Symbol, choose, library


def primitive(function: Any, *operands: Symbol) -> Symbol:
    """Return the result of a lifted function, which is one operation of the graph."""
    graph, name = operands[0].graph, function.__name__.lstrip("_")
    if name in ("where", "unless_degenerate"):
        node = choose(*operands).node
        graph.degenerate.update(
            [node] * (name != "where" and node not in [x.node for x in operands])
        )
        return Symbol(graph, node)
    if function.staged is function.__wrapped__:  # A formula in other lifted functions.
        return function.staged(*(operand.to(FLOAT) for operand in operands))
    if name in ("minimum", "maximum") and all(one.node.kind != FLOAT for one in operands):
        a, b = operands
        return Symbol(graph, choose(a < b if name == "minimum" else a > b, a, b).node)
    nodes = [graph.cast(operand.node, FLOAT) for operand in operands]
    return Symbol(graph, graph.apply("call", FLOAT, *nodes, detail=function))


def _rounding(on_floats: Callable[[Symbol], Symbol]) -> Callable[[Symbol], Symbol]:
    return lambda x: on_floats(x) if x.node.kind == FLOAT else x


def _log_sum(a: Symbol, b: Symbol) -> Symbol:
    gap = choose(a > b, b - a, a - b)
    # Two equal infinities have no gap.
    return choose(a > b, a, b) + maths.log1p(maths.exp(choose((a == b) & (gap != gap), 0.0, gap)))


def _log_gamma(x: Symbol) -> Symbol:
    return choose(x < 0.0, library("lgamma", x), maths.lgamma(x))


def _sign(x: Symbol) -> Symbol:
    return choose(x > 0, 1, choose(x < 0, -1, choose(x == x, 0, x)))


_LIBRARY = {"arcsin": "asin", "arccos": "acos", "arcsinh": "asinh", "arccosh": "acosh"}
_LIBRARY |= {"arctanh": "atanh", "gamma": "tgamma", "copysign": "llvm.copysign.f64"}
_LIBRARY |= {name: name for name in ("sinh", "cosh", "hypot", "cbrt", "erf", "erfc", "fmod")}
_OPERATORS = {"subtract": "sub", "multiply": "mul", "divide": "truediv", "remainder": "mod"}
_OPERATORS |= {"floor_divide": "floordiv", "power": "pow", "float_power": "pow", "add": "add"}
_OPERATORS |= {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
_OPERATORS |= {"equal": "eq", "not_equal": "ne", "negative": "neg", "positive": "pos"}
_OPERATORS |= {"bitwise_and": "and_", "bitwise_or": "or_", "bitwise_xor": "xor", "absolute": "abs"}
_OPERATORS |= {"invert": "invert", "left_shift": "lshift", "right_shift": "rshift"}
#: NumPy's and SciPy's universal functions, by name.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(maths, name) for name in maths.__all__ if name not in ("pi", "elementwise")},
    **{name: functools.partial(library, own) for name, own in _LIBRARY.items()},
    **{name: getattr(operator, own) for name, own in _OPERATORS.items()},
    "floor": _rounding(maths.floor),
    "ceil": _rounding(lambda x: -maths.floor(-x)),
    "rint": _rounding(functools.partial(library, "llvm.rint.f64")),
    "trunc": _rounding(functools.partial(library, "llvm.trunc.f64")),
    "fabs": lambda x: abs(x.to(FLOAT)),
    "square": lambda x: x * x,
    "sign": _sign,
    "arctan": lambda x: maths.arctan2(x, 1.0),
    "exp2": lambda x: 2.0**x,
    "logaddexp": _log_sum,
    "log_expit": lambda x: -_log_sum(x.graph.symbol(0.0), -x),
    "gammaln": _log_gamma,
    "betaln": lambda a, b: _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b),
    "xlogy": lambda x, y: choose((x == 0) & (y == y), 0.0, x * maths.log(y)),
    "fmin": lambda a, b: choose((a < b) | (b != b), a, b),
    "fmax": lambda a, b: choose((a > b) | (b != b), a, b),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x.to(FLOAT)) == math.inf,
    "isfinite": lambda x: abs(x.to(FLOAT)) < math.inf,
    "logical_and": lambda a, b: a.to(TRUTH) & b.to(TRUTH),
    "logical_or": lambda a, b: a.to(TRUTH) | b.to(TRUTH),
    "logical_xor": lambda a, b: a.to(TRUTH) ^ b.to(TRUTH),
    "logical_not": lambda x: ~x.to(TRUTH),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
}
# The library's logarithms are exact at whole powers of their base, which a quotient is not.
UFUNCS |= {name: functools.partial(library, name) for name in ("log2", "log10")}


def _giving(function: Callable[..., Symbol], python: bool, kind: str | None = None) -> Any:
    def convert(*operands: Symbol) -> Symbol:
        result = function(*operands)
        return Symbol(result.graph, (result if kind is None else result.to(kind)).node, python)

    return convert


def _round(x: Symbol, digits: Symbol | None = None) -> Symbol:
    if digits is None:
        return _giving(UFUNCS["rint"], True, WHOLE)(x)
    if x.python is not False:
        raise TypeError("Python and NumPy round to decimal places differently; use np.round")
    return round_as_numpy(x, operator.index(digits))


def round_as_numpy(x: Symbol, decimals: int = 0) -> Symbol:
    """Round to some decimal places."""
    if x.node.kind != FLOAT and decimals >= 0:
        return x
    scale, rint = 10.0 ** abs(decimals), UFUNCS["rint"]
    return (rint(x * scale) / scale if decimals >= 0 else rint(x / scale) * scale).to(x.node.kind)


def _log(x: Symbol, base: Symbol | None = None) -> Symbol:
    return maths.log(x) if base is None else maths.log(x) / maths.log(base)


_MATH_NAMES = {own: name for name, own in _LIBRARY.items()}
_MATH_NAMES |= {"atan": "arctan", "atan2": "arctan2", "lgamma": "gammaln", "pow": "power"}
#: Other functions of numbers, by the function. Each is given symbols.
ON_NUMBERS: dict[Any, Callable[..., Any]] = {
    **{
        function: _giving(UFUNCS[_MATH_NAMES.get(name, name)], True)
        for name, function in vars(math).items()
        if _MATH_NAMES.get(name, name) in UFUNCS and name != "remainder"
    },
    **{getattr(math, n): _giving(UFUNCS[n], True, WHOLE) for n in ("floor", "ceil", "trunc")},
    math.log: _giving(_log, True),
    math.hypot: _giving(
        lambda x, *rest: functools.reduce(UFUNCS["hypot"], rest, abs(x)), True, FLOAT
    ),
    **{kind: _giving(operator.pos, True, own) for kind, own in ((bool, TRUTH), (int, WHOLE))},
    float: _giving(operator.pos, True, FLOAT),
    np.float64: _giving(operator.pos, False, FLOAT),
    np.int64: _giving(operator.pos, False, WHOLE),
    np.bool_: _giving(operator.pos, False, TRUTH),
    operator.not_: _giving(lambda x: x == 0, True),
    round: _round,
    divmod: lambda a, b: (a // b, a % b),
}
