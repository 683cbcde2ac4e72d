"""Numbers that write machine code when Python does arithmetic on them.

A formula written in plain Python emits straight-line LLVM code when it is handed `Value` objects.
The code has no calls and no branches, so it serves a vector of particles as well as one. This is
how each operation of a model's graph, and each special function in a kernel, gets its code.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
FLAG = ir.IntType(1)
TRUTH_SUM = "NumPy adds two truth values as 'or' and will not subtract them; write 1 * a + b"
# A call of pow would not vectorise, so whole powers up to this are written as products.
_MAX_UNROLLED_POWER = 8


class Stage(NamedTuple):
    """The place where code is being written."""

    #: numba's context, or None in a model's loops, which are made without numba.
    context: Any
    builder: Any

    def number(self, operand: Any) -> Any:
        """Return a `Value` or a constant as an LLVM double."""
        if not isinstance(operand, Value):
            return DOUBLE(float(operand))
        if operand.code.type == FLAG:
            return self.builder.uitofp(operand.code, DOUBLE)
        return operand.code

    def flag(self, operand: Any) -> Any:
        """Return a `Value` or a constant as an LLVM truth value."""
        if not isinstance(operand, Value):
            return FLAG(bool(operand))
        return operand.code if operand.code.type == FLAG else (operand != 0).code

    def pure_call(self, name: str, *operands: Any) -> "Value":
        """Call an LLVM or libm function, marked pure so that it can move out of a loop."""
        signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        function.attributes.add("readnone")
        function.attributes.add("nounwind")
        return Value(self, self.builder.call(function, [self.number(x) for x in operands]))

    def constant_table(self, values: Any) -> Any:
        """Compile in a flat array of doubles, and return a pointer to its first entry."""
        kind = types.Array(types.float64, 1, "C", readonly=True)
        constant = self.context.make_constant_array(self.builder, kind, values)
        return self.context.make_array(kind)(self.context, self.builder, constant).data

    def raise_if(self, condition: Any, error: type[Exception], message: str) -> None:
        """Leave the function being written, with an exception, if an LLVM truth value holds."""
        with cgutils.if_unlikely(self.builder, condition):
            self.context.call_conv.return_user_exc(self.builder, error, (message,))

    def call(self, dispatcher: Any, argument_types: Sequence[Any], codes: Sequence[Any]) -> Any:
        """Call a jitted function. Return whether it raised, its result and the result's type."""
        dispatcher.compile(tuple(argument_types))
        compiled = dispatcher.overloads[tuple(argument_types)]
        self.context.add_linking_libs([compiled.library])
        status, result = self.context.call_internal_no_propagate(
            self.builder, compiled.fndesc, compiled.signature, list(codes)
        )
        return status.is_error, result, compiled.signature.return_type


def _is_flag(operand: Any) -> bool:
    if isinstance(operand, Value):
        return getattr(operand.code.type, "element", operand.code.type) == FLAG
    return isinstance(operand, bool)


def _binary(emit: Callable[[Stage, Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Value", other: Any) -> Any:
        if not isinstance(other, Value | numbers.Real):
            return NotImplemented
        left, right = (other, self) if reflected else (self, other)
        return Value(self.stage, emit(self.stage, left, right))

    return method


def _arithmetic(instruction: str) -> tuple[Any, Any]:
    def emit(stage: Stage, left: Any, right: Any) -> Any:
        if instruction in ("fadd", "fsub") and _is_flag(left) and _is_flag(right):
            raise TypeError(TRUTH_SUM)
        # "contract" permits fused multiply-adds and nothing else.
        write = getattr(stage.builder, instruction)
        return write(stage.number(left), stage.number(right), flags=["contract"])

    return _binary(emit), _binary(emit, reflected=True)


def _logic(instruction: str) -> Any:
    def emit(stage: Stage, left: Any, right: Any) -> Any:
        if not (_is_flag(left) or _is_flag(right)):
            raise TypeError("a distribution's numbers are floats, so & and | need comparisons")
        return getattr(stage.builder, instruction)(stage.flag(left), stage.flag(right))

    return _binary(emit)


def _comparison(symbol: str) -> Any:
    compare = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
    return _binary(lambda s, a, b: getattr(s.builder, compare)(symbol, s.number(a), s.number(b)))


class Value:
    """One float or truth value in the code being written."""

    def __init__(self, stage: Stage, code: Any) -> None:
        self.stage, self.code = stage, code

    __add__, __radd__ = _arithmetic("fadd")
    __sub__, __rsub__ = _arithmetic("fsub")
    __mul__, __rmul__ = _arithmetic("fmul")
    __truediv__, __rtruediv__ = _arithmetic("fdiv")
    __and__ = __rand__ = _logic("and_")
    __or__ = __ror__ = _logic("or_")
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(
        _comparison, ["<", "<=", ">", ">=", "==", "!="]
    )

    def __neg__(self) -> "Value":
        return Value(self.stage, self.stage.builder.fneg(self.stage.number(self)))

    def __pos__(self) -> "Value":
        return self

    def __invert__(self) -> "Value":
        return Value(self.stage, self.stage.builder.not_(self.stage.flag(self)))

    def __abs__(self) -> "Value":
        return self.stage.pure_call("llvm.fabs.f64", self)

    def __pow__(self, exponent: Any) -> "Value":
        if isinstance(exponent, int) and 2 <= exponent <= _MAX_UNROLLED_POWER:
            return math.prod([self] * (exponent - 1), start=self)
        return self.stage.pure_call("llvm.pow.f64", self, exponent)

    def __rpow__(self, base: Any) -> "Value":
        return self.stage.pure_call("llvm.pow.f64", base, self)

    def __bool__(self) -> bool:
        raise TypeError("a distribution cannot branch on its numbers; use sqmc.maths.where")


def find_stage(operands: Sequence[Any]) -> Stage | None:
    """Return the stage of the first `Value` among the operands, if there is one."""
    for operand in operands:
        if isinstance(operand, Value):
            return operand.stage
    return None


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two numbers without a branch."""
    if not isinstance(condition, Value):
        return if_true if condition else if_false
    stage = condition.stage
    chosen = stage.builder.select(
        stage.flag(condition), stage.number(if_true), stage.number(if_false)
    )
    return Value(stage, chosen)
