"""Staged values that hold several lanes, and branches and loops that all the lanes take together.

LLVM will not vectorise a loop over particles that has another loop inside it. A formula run on a
`WideStage` is vector code from the start. The same formula on a plain `Stage` is scalar code.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from sqmc.compiler.staging import DOUBLE, FLAG, INTEGER, Stage, Value, select


class WideBuilder:
    """Writes each instruction for a whole vector, spreading constants across its lanes."""

    def __init__(self, plain: Any, width: int) -> None:
        self.plain, self.width = plain, width

    def widen(self, item: Any) -> Any:
        """Return the vector form of a scalar type or constant, and anything else as it is."""
        if isinstance(item, ir.DoubleType | ir.IntType):
            return ir.VectorType(item, self.width)
        if isinstance(item, ir.Constant) and not isinstance(item.type, ir.VectorType):
            return self.widen(item.type)([item] * self.width)
        return item

    def __getattr__(self, name: str) -> Any:
        instruction = getattr(self.plain, name)
        return lambda *operands, **options: instruction(*map(self.widen, operands), **options)


class WideStage(Stage):
    """A stage whose builder is a `WideBuilder`."""

    def _is_flag(self, operand: Any) -> bool:
        return isinstance(operand, Value) and operand.code.type.element == FLAG

    def number(self, operand: Any) -> Any:
        if self._is_flag(operand):
            return self.builder.uitofp(operand.code, DOUBLE)
        return self.builder.widen(super().number(operand))

    def flag(self, operand: Any) -> Any:
        return operand.code if self._is_flag(operand) else self.builder.widen(super().flag(operand))

    def pure_call(self, name: str, *operands: Any) -> Value:
        write, kind = self.builder.plain, self.builder.widen(DOUBLE)
        if not name.startswith("llvm."):  # libm takes one number at a time.
            codes, result, plain = list(map(self.number, operands)), kind(None), Stage(None, write)
            for lane in map(INTEGER, range(kind.count)):
                own = (Value(plain, write.extract_element(code, lane)) for code in codes)
                result = write.insert_element(result, plain.pure_call(name, *own).code, lane)
            return Value(self, result)
        signature = ir.FunctionType(kind, [kind] * len(operands))
        name = name.replace(".f64", f".v{kind.count}f64")
        function = cgutils.get_or_insert_function(write.module, signature, name)
        return Value(self, write.call(function, [self.number(x) for x in operands]))


def _plain_builder(stage: Stage) -> Any:
    return stage.builder.plain if isinstance(stage, WideStage) else stage.builder


def any_lane(condition: Value) -> Any:
    """Return the code of one truth value: whether the condition holds in some lane."""
    stage, flags = condition.stage, condition.stage.flag(condition)
    if not isinstance(stage, WideStage):
        return flags
    write, mask = stage.builder.plain, ir.IntType(flags.type.count)
    return write.icmp_unsigned("!=", write.bitcast(flags, mask), mask(0))


def select_together(condition: Value, if_any: Any, if_none: Any) -> Value:
    """Do as `select` does, but give every lane the first choice if some lane asks for it."""
    stage = condition.stage
    choices = stage.number(if_any), stage.number(if_none)
    return Value(stage, _plain_builder(stage).select(any_lane(condition), *choices))


def select_lazily(condition: Value, compute: Callable[[], Value], otherwise: Any) -> Value:
    """Do as `select` does, but skip the computation when no lane needs it."""
    stage, write = condition.stage, _plain_builder(condition.stage)
    result = cgutils.alloca_once_value(write, stage.number(otherwise))
    with write.if_then(any_lane(condition)):
        write.store(select(condition, compute(), otherwise).code, result)
    return Value(stage, write.load(result))


def repeat(
    stage: Stage, step: Callable[..., tuple[Value, Sequence[Any]]], start: Sequence[Any]
) -> list[Value]:
    """Update a state until no lane asks for more, and return it.

    ``step`` takes the state's numbers, and returns whether to go on and their new values. A lane
    that has finished keeps stepping with the others, which must leave its answer unchanged.
    """
    write = _plain_builder(stage)
    slots = [cgutils.alloca_once_value(write, stage.number(value)) for value in start]
    body, end = write.append_basic_block(), write.append_basic_block()
    write.branch(body)
    write.position_at_end(body)
    again, state = step(*(Value(stage, write.load(slot)) for slot in slots))
    for value, slot in zip(state, slots, strict=True):
        write.store(stage.number(value), slot)
    write.cbranch(any_lane(again), body, end)
    write.position_at_end(end)
    return [Value(stage, write.load(slot)) for slot in slots]


def largest_lane(x: Value) -> Value:
    """Return the largest number in any lane, on a plain stage."""
    if not isinstance(x.stage, WideStage):
        return x
    write = x.stage.builder.plain
    signature = ir.FunctionType(DOUBLE, [x.code.type])
    name = f"llvm.vector.reduce.fmax.v{x.code.type.count}f64"
    largest = write.call(cgutils.get_or_insert_function(write.module, signature, name), [x.code])
    return Value(Stage(x.stage.context, write), largest)


def in_every_lane(stage: Stage, x: Value) -> Value:
    """Return a plain stage's number as a value of ``stage``, which may be wide."""
    if not isinstance(stage, WideStage):
        return x
    write, kind = stage.builder.plain, stage.builder.widen(DOUBLE)
    first = write.insert_element(kind(ir.Undefined), x.code, ir.IntType(32)(0))
    zeros = stage.builder.widen(ir.IntType(32)(0))
    return Value(stage, write.shuffle_vector(first, first, zeros))


def evaluate_polynomials(
    name: str, table: NDArray[np.float64], cell: Value, x: Value
) -> list[Value]:
    """Return the polynomials in ``table[cell]`` at one number, each taking a lane of its own.

    The table has shape (cells, powers, polynomials), and is compiled in under its name.
    """
    write, (_, n_powers, width) = x.stage.builder, table.shape
    stage = WideStage(x.stage.context, WideBuilder(write, width))
    data = write.module.globals.get(name) or cgutils.global_constant(
        write, name, cgutils.make_bytearray(table.tobytes()), linkage="linkonce_odr"
    )
    data.align = 64
    rows = write.bitcast(data, stage.builder.widen(DOUBLE).as_pointer())
    rows = write.gep(rows, [write.fptosi((cell * n_powers).code, INTEGER)])
    terms = [
        Value(stage, write.load(write.gep(rows, [INTEGER(power)]), align=8))
        for power in range(n_powers)
    ]
    total, argument = terms.pop(), in_every_lane(stage, x)
    while terms:
        total = total * argument + terms.pop()
    return [Value(x.stage, write.extract_element(total.code, INTEGER(i))) for i in range(width)]
