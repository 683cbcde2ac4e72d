"""Writes the LLVM code of single instructions, for one number or for a vector of particles."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from sqmc.compiler import calling
from sqmc.compiler.graph import FLOAT, TRUTH, WHOLE, Instruction
from sqmc.compiler.lanes import call_by_address, linked_address
from sqmc.compiler.staging import DOUBLE, FLAG, INTEGER, Stage, Value
from sqmc.compiler.wide import WideBuilder, WideStage

SCALAR_TYPES = {TRUTH: FLAG, WHOLE: INTEGER, FLOAT: DOUBLE}
_LANE = ir.IntType(32)
_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_ON_BITS = {name: name for name in ("add", "sub", "mul", "neg", "and_", "or_", "xor")}
_ON_BITS |= {"invert": "not_", "lshift": "shl", "rshift": "ashr"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_CASTS = {
    (TRUTH, WHOLE): "zext",
    (TRUTH, FLOAT): "uitofp",
    (WHOLE, FLOAT): "sitofp",
    (FLOAT, WHOLE): "fptosi",
}


class Context(NamedTuple):
    """What the kernel being written can reach."""

    frame: Any
    #: The number of the pass over the particles.
    turn: Any
    block: Any
    parameters: Any
    stride: int
    last_row: int
    #: Gives the name under which a table's or a function's address will be filled in.
    link_name: Callable[[Any], str]


def spread(write: Any, code: Any, width: int) -> Any:
    """Return a number in every lane, or a vector as it is."""
    if isinstance(code.type, ir.VectorType):
        return code
    kind = ir.VectorType(code.type, width)
    if isinstance(code, ir.Constant):
        return kind([code] * width)
    first = write.insert_element(kind(ir.Undefined), code, _LANE(0))
    return write.shuffle_vector(first, first, ir.VectorType(_LANE, width)(None))


def vector_at(write: Any, doubles: Any, offset: Any, width: int) -> Any:
    """Return a pointer to the vector that starts some way along an array of doubles."""
    return write.bitcast(write.gep(doubles, [offset]), ir.VectorType(DOUBLE, width).as_pointer())


class Writer:
    """Writes instructions on single numbers or, given a width, on the particles from ``column``."""

    def __init__(self, context: Context, write: Any, width: int = 0) -> None:
        self.context, self.write, self.width = context, write, width
        self.stage = WideStage(None, WideBuilder(write, width)) if width else Stage(None, write)
        self.column: Any = None
        #: Which lanes hold particles. The others hold whatever the block last did.
        self.live: Any = FLAG(1)

    def type_of(self, kind: str) -> Any:
        return ir.VectorType(SCALAR_TYPES[kind], self.width) if self.width else SCALAR_TYPES[kind]

    def widen(self, code: Any) -> Any:
        return spread(self.write, code, self.width) if self.width else code

    def any(self, flags: Any) -> Any:
        """Return whether a truth value holds for some particle."""
        if not isinstance(flags.type, ir.VectorType):
            return flags
        mask = self.write.bitcast(self.write.and_(flags, self.live), ir.IntType(self.width))
        return self.write.icmp_unsigned("!=", mask, mask.type(0))

    def as_stored(self, code: Any, kind: str) -> Any:
        """Return a value as the double that holds it in scratch memory."""
        convert = self.write.uitofp if kind == TRUTH else self.write.bitcast
        return convert(code, self.type_of(FLOAT))

    def from_stored(self, code: Any, kind: str) -> Any:
        if kind == TRUTH:
            return self.write.fcmp_unordered("!=", code, code.type(None))
        is_wide = isinstance(code.type, ir.VectorType)
        return self.write.bitcast(code, self.type_of(kind) if is_wide else SCALAR_TYPES[kind])

    def row_at(self, doubles: Any, offset: Any) -> Any:
        return vector_at(self.write, doubles, self.write.add(offset, self.column), self.width)

    def _lanes(self, code: Any) -> list[Any]:
        if not self.width:
            return [code]
        return [self.write.extract_element(self.widen(code), _LANE(i)) for i in range(self.width)]

    def _joined(self, codes: Sequence[Any]) -> Any:
        if not self.width:
            return codes[0]
        vector = ir.VectorType(codes[0].type, self.width)(ir.Undefined)
        for lane, code in enumerate(codes):
            vector = self.write.insert_element(vector, code, _LANE(lane))
        return vector

    def _memory(self, table: Any) -> Any:
        if table is None:
            return self.context.parameters
        address = linked_address(self.write, self.context.link_name(table))
        return self.write.inttoptr(address, DOUBLE.as_pointer())

    def _slot(self, position: Any) -> Any:
        return self.write.load(self.write.gep(self.context.frame, [position]))

    def _read(self, step: Instruction, position: Any) -> Any:
        write, context = self.write, self.context
        if step.op == "slot":
            return write.bitcast(self._slot(position), DOUBLE)
        if step.op == "observed":
            start = INTEGER(context.last_row * context.stride)
            return write.load(write.gep(context.block, [write.add(start, position)]))
        if step.op == "row":
            if not isinstance(position.type, ir.VectorType):
                offset = write.mul(position, INTEGER(context.stride))
                return write.load(self.row_at(context.block, offset), align=8)
            starts = [write.mul(row, INTEGER(context.stride)) for row in self._lanes(position)]
            first = write.gep(context.block, [self.column])
            cells = [write.gep(first, [write.add(at, INTEGER(i))]) for i, at in enumerate(starts)]
            return self._joined([write.load(cell) for cell in cells])
        memory = self._memory(step.detail)
        cells = [write.gep(memory, [one]) for one in self._lanes(position)]
        if step.op == "address":
            return self._joined([write.ptrtoint(cell, INTEGER) for cell in cells])
        return self._joined([write.load(cell) for cell in cells])

    def _divide(self, op: str, a: Any, b: Any) -> Any:
        """Round the quotient down, as Python does. The graph never divides by zero."""
        write, zero = self.write, a.type(None)
        rest = write.srem(a, b)
        opposed = write.icmp_signed("<", write.xor(rest, b), zero)
        rounded_up = write.and_(write.icmp_signed("!=", rest, zero), opposed)
        if op == "mod":
            return write.select(rounded_up, write.add(rest, b), rest)
        return write.sub(write.sdiv(a, b), write.zext(rounded_up, a.type))

    def _opaque(self, function: Any, wanted: Any, operands: list[Any], kinds: list[str]) -> Any:
        """Call a numba function for each particle that wants it. Say first whether it raised."""
        write = self.write
        n_results = len(function.kinds)
        given = cgutils.alloca_once(write, DOUBLE, max(len(operands), 1))
        columns = [self._lanes(self.as_stored(*pair)) for pair in zip(operands, kinds, strict=True)]
        results = []
        for lane, flag in enumerate(self._lanes(write.and_(wanted, self.live))):
            taken = cgutils.alloca_once(write, DOUBLE, 1 + n_results)
            cells = [write.gep(taken, [INTEGER(i)]) for i in range(1 + n_results)]
            for cell in cells:
                write.store(DOUBLE(0.0), cell)
            with write.if_then(flag):
                for i, column in enumerate(columns):
                    write.store(column[lane], write.gep(given, [INTEGER(i)]))
                address = linked_address(write, self.context.link_name(function))
                places = [write.ptrtoint(given, INTEGER), write.ptrtoint(cells[1], INTEGER)]
                write.store(call_by_address(write, address, places), taken)
            results.append([write.load(cell) for cell in cells])
        parts = zip(zip(*results, strict=True), [TRUTH, *function.kinds], strict=True)
        return [self.from_stored(self._joined(codes), kind) for codes, kind in parts]

    def _call(self, function: Any, operands: list[Any]) -> Any:
        if self.width and hasattr(function, "link"):  # An empty lane might start a long search.
            firsts = [self.widen(self.write.extract_element(x, _LANE(0))) for x in operands]
            pairs = zip(operands, firsts, strict=True)
            operands = [self.write.select(self.live, *pair) for pair in pairs]
        return self.stage.number(function(*(Value(self.stage, code) for code in operands)))

    def instruction(self, step: Instruction, operands: list[Any], kinds: list[str]) -> Any:
        """Return the code of an instruction, given that of its operands and their kinds."""
        write, op = self.write, step.op
        if op == "constant":
            number = step.detail == "True" if step.kind == TRUTH else step.detail
            return SCALAR_TYPES[step.kind]((float if step.kind == FLOAT else int)(number))
        if op in ("time", "pass"):
            return self._slot(INTEGER(calling.TIME)) if op == "time" else self.context.turn
        if op == "part":
            return operands[0][step.detail]
        if op in ("row", "load", "address", "observed", "slot"):
            return self._read(step, operands[0])
        if op == "select":
            return write.select(operands[0], *map(self.widen, operands[1:]))
        operands = [self.widen(code) for code in operands]
        first = operands[0]
        if op == "spread":
            return first
        if op == "call":
            return self._call(step.detail, operands)
        if op == "opaque":
            return self._opaque(step.detail, first, operands[1:], kinds[1:])
        if op == "cast":
            if step.kind == TRUTH:
                compare = write.fcmp_unordered if kinds[0] == FLOAT else write.icmp_signed
                return compare("!=", first, first.type(None))
            return getattr(write, _CASTS[kinds[0], step.kind])(first, self.type_of(step.kind))
        if kinds[0] == FLOAT:
            return self._on_floats(step, operands)
        if op in _COMPARISONS:
            return write.icmp_signed(_COMPARISONS[op], *operands)
        if op in ("floordiv", "mod"):
            return self._divide(op, *operands)
        return getattr(write, _ON_BITS[op])(*operands)

    def _on_floats(self, step: Instruction, operands: list[Any]) -> Any:
        write, op = self.write, step.op
        if op in _ON_FLOATS:  # "contract" permits fused multiply-adds and nothing else.
            return getattr(write, _ON_FLOATS[op])(*operands, flags=["contract"])
        if op in _COMPARISONS:
            compare = write.fcmp_unordered if op == "ne" else write.fcmp_ordered
            return compare(_COMPARISONS[op], *operands)
        if op == "neg":
            return write.fneg(operands[0])
        if op == "times":
            zero = operands[0].type(None)
            either = write.or_(*(write.fcmp_ordered("==", code, zero) for code in operands))
            return write.select(either, zero, write.fmul(*operands))
        name = "llvm.fabs.f64" if op == "abs" else step.detail
        return self.stage.pure_call(name, *(Value(self.stage, code) for code in operands)).code
