"""Stand-ins for single numbers, whose arithmetic means what it does in Python."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from sqmc.compiler.graph import (
    FLOAT,
    TRUTH,
    WHOLE,
    Node,
    split_offset,
)
from sqmc.compiler.lifting import Recorded
from sqmc.maths import floor, sqrt
from sqmc.statespace.compilation.tracing.recorder import INT64, Recorder, Untraceable

#: The kinds, each able to hold those before it.
RANKS = (TRUTH, WHOLE, FLOAT)
NUMBERS = (numbers.Real, np.bool_)
# An overflow is foreseen in floating point, so its limit leaves room for rounding.
_OVERFLOW_LIMIT = 2.0**63 * (1 - 1e-12)
# A call of pow takes one particle at a time, so whole powers up to this are written as products.
_MAX_UNROLLED_POWER = 8


def as_symbol(graph: Recorder, value: Any) -> "Symbol":
    """Return any number as a symbol."""
    kind = type(value)
    if kind is Symbol:
        return value
    if kind is float or not isinstance(value, numbers.Integral | np.bool_):
        if not isinstance(value, numbers.Real):
            raise Untraceable(f"a {kind.__name__} is used as a number")
        return Symbol(graph, graph.constant(float(value)), kind is float)
    if isinstance(value, bool | np.bool_):
        return Symbol(graph, graph.true if value else graph.false, kind is bool)
    if INT64[0] <= int(value) <= INT64[1]:
        return Symbol(graph, graph.constant(int(value), WHOLE), isinstance(value, int))
    return Symbol(graph, graph.constant(float(value)), True, _too_large)


def _too_large() -> NoReturn:
    raise Untraceable("an integer does not fit in 64 bits; use floats")


def _operator(name: str) -> tuple[Any, Any]:
    function = getattr(operator, name)

    def method(self: "Symbol", other: Any) -> Any:
        if type(other) is Symbol or isinstance(other, NUMBERS):
            return binary(name, self, self.graph.symbol(other))
        return _with_other(function, self, other, self)

    def reflected(self: "Symbol", other: Any) -> Any:
        if isinstance(other, NUMBERS):
            return binary(name, self.graph.symbol(other), self)
        return _with_other(function, other, self, self)

    return method, reflected


def _with_other(function: Any, a: Any, b: Any, own: "Symbol") -> Any:
    other = b if a is own else a
    is_sequence = isinstance(other, list | tuple)
    if is_sequence and function is operator.mul and own.node.kind != FLOAT:
        return NotImplemented  # The sequence is repeated.
    if isinstance(other, np.ndarray) or is_sequence:
        return own.graph.call(function, (own.graph.call(np.asarray, (a,)), b))
    return NotImplemented


class Symbol(Recorded):
    """One number or truth value."""

    __slots__ = ("exact", "graph", "node", "python")
    shape, ndim, size = (), 0, 1
    graph: Recorder

    def __init__(
        self,
        graph: Recorder,
        node: Node,
        python: bool | None = False,
        exact: "Callable[[], Symbol] | None" = None,
    ) -> None:
        self.graph, self.node = graph, node
        #: Whether the number would be Python's and not NumPy's, or None if it could be either.
        #: The two differ in the sum of two truth values, and in ~.
        self.python = python
        #: For a float that Python would hold as an integer, what gives it with all its digits.
        self.exact = exact

    __add__, __radd__ = _operator("add")
    __sub__, __rsub__ = _operator("sub")
    __mul__, __rmul__ = _operator("mul")
    __truediv__, __rtruediv__ = _operator("truediv")
    __floordiv__, __rfloordiv__ = _operator("floordiv")
    __mod__, __rmod__ = _operator("mod")
    __pow__, __rpow__ = _operator("pow")
    __and__, __rand__ = _operator("and_")
    __or__, __ror__ = _operator("or_")
    __xor__, __rxor__ = _operator("xor")
    __lshift__, __rlshift__ = _operator("lshift")
    __rshift__, __rrshift__ = _operator("rshift")
    __lt__, __gt__ = _operator("lt")
    __le__, __ge__ = _operator("le")
    __eq__, __ne__ = _operator("eq")[0], _operator("ne")[0]

    def __pos__(self) -> "Symbol":
        return self

    def __neg__(self) -> "Symbol":
        if self.node.kind != FLOAT or self.exact:
            return 0 - self
        return self.like(self.graph.apply("neg", FLOAT, self.node))

    def __abs__(self) -> "Symbol":
        if self.node.kind == FLOAT:
            return self.like(self.graph.apply("abs", FLOAT, self.node))
        if self.node.kind == TRUTH:
            return self.to(WHOLE) if self.python else self
        return choose(self < 0, -self, self)

    def __invert__(self) -> "Symbol":
        if self.node.kind == TRUTH and not _is_python(self):
            return self.like(self.graph.invert(self.node))
        return self.like(self.graph.apply("invert", WHOLE, self.whole().node))

    def like(self, node: Node) -> "Symbol":
        return Symbol(self.graph, node, self.python)

    def to(self, kind: str) -> "Symbol":
        """Return the number as another kind. A float that is no integer fails to become one."""
        if self.node.kind == kind:
            return self
        if kind == WHOLE and self.exact:
            return self.exact()
        if kind == WHOLE and self.node.kind == FLOAT:
            fits = abs(self) < 2.0**63
            self.graph.check(self.graph.invert(fits.node))
            return self.like(self.graph.cast(choose(fits, self, 0.0).node, WHOLE))
        return self.like(self.graph.cast(self.node, kind))

    def whole(self) -> "Symbol":
        """Return the number for a use that takes only integers."""
        if self.node.kind == FLOAT and not self.exact:
            raise Untraceable("a float is used where an integer is needed; write int(...)")
        return self.to(WHOLE)

    def known(self, use: str) -> Any:
        """Return the number's value, or refuse if it is not known while tracing."""
        value = self.graph.decide((self.exact() if self.exact else self).node)
        if value is None:
            raise Untraceable(f"{use} depends on the state, the time or a float parameter")
        return value.item() if self.python else value

    def __bool__(self) -> bool:
        return bool(self.to(TRUTH).known("a branch in a library"))

    def __index__(self) -> int:
        return int(self.whole().known("a size or a position"))

    def __hash__(self) -> int:
        return hash(self.known("a key"))

    def __float__(self) -> float:
        return float(self.known("a number that is given to a library"))

    def __format__(self, specification: str) -> str:
        known = self.graph.decide(self.node) is not None
        return format(self.known("a text"), specification) if known else repr(self)

    def __str__(self) -> str:
        return format(self)

    def __copy__(self) -> "Symbol":
        return self

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.graph.call(function, inputs, keywords)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        return self.graph.call(function, arguments, keywords)


def plain(value: Any) -> Any:
    """Return a constant symbol as the number that it stands for, and all else as it is."""
    if type(value) is Symbol and value.node.op == "constant" and not value.exact:
        return value.node.detail.item() if value.python else value.node.detail
    return value


def _is_python(value: Symbol) -> bool:
    if value.python is None:
        raise Untraceable(
            "a truth value may be Python's or NumPy's, which differ in +, * and ~; write "
            "1 * a + b, 'and' or 'not'"
        )
    return value.python


def widest(*kinds: str) -> str:
    """Return the kind that can hold all of some kinds."""
    return max(kinds, key=RANKS.index)


def choose(condition: Symbol, if_true: Any, if_false: Any) -> Symbol:
    """Return one of two numbers, without a branch."""
    graph = condition.graph
    a, b = graph.symbol(if_true), graph.symbol(if_false)
    kind = a.node.kind if a.node.kind == b.node.kind else widest(a.node.kind, b.node.kind)
    sides = graph.cast(a.node, kind), graph.cast(b.node, kind)
    node = graph.select(graph.cast(condition.node, TRUTH), *sides)
    if kind == WHOLE and node not in sides:
        lows, highs = zip(*map(graph.range_of, sides), strict=True)
        graph.bounded(node, min(lows), max(highs))
    chosen = Symbol(graph, node, a.python if a.python == b.python else None)
    if (a.exact or b.exact) and _is_integer(a) and _is_integer(b):
        chosen.exact = lambda: choose(condition, a.whole(), b.whole())
    return chosen


def library(name: str, *operands: Symbol) -> Symbol:
    """Return a function of LLVM's or libm's."""
    graph = operands[0].graph
    nodes = [graph.symbol(operand).to(FLOAT).node for operand in operands]
    return Symbol(graph, graph.apply("library", FLOAT, *nodes, detail=name))


def _is_integer(value: Symbol) -> bool:
    return value.node.kind != FLOAT or value.exact is not None


def _compare(graph: Recorder, name: str, a: Node, b: Node) -> Node:
    if a.kind == WHOLE:
        (least, most), (low, high) = graph.range_of(a), graph.range_of(b)
        if most < low or least > high or (most == low and name == "le"):
            return graph.constant(getattr(operator, name)(least, low), TRUTH)
        if least == high and name == "lt":
            return graph.false
    return graph.apply(name, TRUTH, a, b)


def _on_integers(name: str, a: Symbol, b: Symbol) -> Node:
    """Return a sum, difference or product, which fails where it would wrap round."""
    graph, operation = a.graph, getattr(operator, name)
    ends = [operation(x, y) for x in graph.range_of(a.node) for y in graph.range_of(b.node)]
    if min(ends) < INT64[0] or max(ends) > INT64[1]:
        graph.check((abs(operation(a.to(FLOAT), b.to(FLOAT))) > _OVERFLOW_LIMIT).node)
    elif name != "mul" and b.node.op == "constant":
        offset = operation(0, int(b.node.detail))
        if abs(offset + split_offset(a.node)[1]) <= INT64[1]:
            return graph.bounded(graph.shifted(a.node, offset), min(ends), max(ends))
    return graph.bounded(graph.apply(name, WHOLE, a.node, b.node), min(ends), max(ends))


def _divide_integers(name: str, a: Symbol, b: Symbol) -> Node:
    graph = a.graph
    is_wrong = graph.either((b == 0).node, graph.both((b == -1).node, (a == INT64[0]).node))
    graph.check(is_wrong)
    node = graph.apply(name, WHOLE, a.node, choose(a.like(is_wrong), 1, b).node)
    low, high = graph.range_of(b.node)
    if name == "mod":
        return graph.bounded(node, min(low + 1, 0), max(high - 1, 0))
    size = max(map(abs, graph.range_of(a.node)))
    return graph.bounded(node, -size, size)


def _divide_floats(name: str, a: Symbol, b: Symbol) -> Node:
    """Divide as NumPy does: the remainder has the divisor's sign, and is exact."""
    rest = library("fmod", a, b)
    opposed = (rest != 0.0) & ((b < 0.0) != (rest < 0.0))
    if name == "mod":
        zero = library("llvm.copysign.f64", a.graph.symbol(0.0), b)
        return choose(opposed, rest + b, choose(rest == 0.0, zero, rest)).node
    quotient = choose(opposed, (a - rest) / b - 1.0, (a - rest) / b)
    return choose(b == 0.0, a / b, floor(quotient) + (quotient - floor(quotient) > 0.5)).node


def _shift(name: str, a: Symbol, b: Symbol) -> Node:
    graph = a.graph
    graph.check(graph.either((b < 0).node, (b > 63).node))
    places = (b & 63).node
    node = graph.apply(name, WHOLE, a.node, places)
    if name == "lshift":
        graph.check((a.like(graph.apply("rshift", WHOLE, node, places)) != a).node)
    return node


def _whole_power(base: Symbol, exponent: Symbol) -> Symbol:
    """Raise by repeated squaring. Only the last six bits count, unless the base is 0, 1 or -1."""
    graph, size = base.graph, abs(base.to(FLOAT) ** exponent.to(FLOAT))
    graph.check(graph.either((exponent < 0).node, (size > _OVERFLOW_LIMIT).node))
    exponent = choose(exponent > 63, 62 + (exponent & 1), exponent)
    result, square = graph.constant(1, WHOLE), base.node
    for bit in range(6):
        product = graph.apply("mul", WHOLE, result, square)
        result = graph.select(((exponent & (1 << bit)) != 0).node, product, result)
        square = graph.apply("mul", WHOLE, square, square)
    return base.like(result)


def _power(base: Symbol, exponent: Symbol) -> Node:
    power = exponent.node.detail if exponent.node.op == "constant" else math.nan
    if power == 0.5:
        return sqrt(base).node
    if 1 <= abs(power) <= _MAX_UNROLLED_POWER and power == int(power) and power >= -2:
        product = math.prod([base] * (int(abs(power)) - 1), start=base)
        return (product if power > 0 else 1.0 / product).node
    return library("pow", base, exponent).node


def binary(name: str, a: Symbol, b: Symbol) -> Symbol:
    """Return the result of one of Python's operators, named as in the ``operator`` module."""
    graph, kinds = a.graph, (a.node.kind, b.node.kind)
    python = a.python and b.python if a.python is not None else b.python and None
    if kinds == (TRUTH, TRUTH):
        if name in ("add", "mul") and not _is_python(Symbol(graph, a.node, python)):
            name = "or_" if name == "add" else "and_"
        if name in ("and_", "or_"):
            return Symbol(graph, (graph.either, graph.both)[name == "and_"](a.node, b.node), python)
        if name == "xor":
            return Symbol(graph, graph.apply(name, TRUTH, a.node, b.node), python)
    is_whole = _is_integer(a) and _is_integer(b)
    if name in ("and_", "or_", "xor"):
        return Symbol(graph, graph.apply(name, WHOLE, a.whole().node, b.whole().node), python)
    if name in ("lshift", "rshift"):
        return Symbol(graph, _shift(name, a.whole(), b.whole()), python)
    if name in ("floordiv", "mod") and is_whole:
        return Symbol(graph, _divide_integers(name, a.whole(), b.whole()), python)
    kind = FLOAT if FLOAT in kinds or name in ("truediv", "pow") else WHOLE
    x, y = graph.cast(a.node, kind), graph.cast(b.node, kind)
    if name in ("lt", "le", "eq", "ne"):
        return Symbol(graph, _compare(graph, name, x, y), python)
    if kind == WHOLE:
        return Symbol(graph, _on_integers(name, a.like(x), b.like(y)), python)
    if name in ("floordiv", "mod"):
        return Symbol(graph, _divide_floats(name, Symbol(graph, x), Symbol(graph, y)), python)
    node = _power(a.like(x), b.like(y)) if name == "pow" else graph.apply(name, FLOAT, x, y)
    result = Symbol(graph, node, python)
    # A power of an integer is a float, unless it goes where every digit matters.
    if is_whole and name == "pow":
        if b.node.op != "constant" or b.node.detail >= 0:
            result.exact = lambda: _whole_power(a.whole(), b.whole())
    elif is_whole and name != "truediv":
        result.exact = lambda: binary(name, a.whole(), b.whole())
    return result
