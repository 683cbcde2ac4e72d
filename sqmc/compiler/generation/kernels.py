"""Writes a kernel: first what all the particles share, and then a loop over vectors of them."""

import itertools
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from sqmc.compiler.generation.instructions import Context, Writer
from sqmc.compiler.generation.schedule import FUNCTION_COST, IMMEDIATE, LANE_COST, ROW, Kernel, cost
from sqmc.compiler.graph import BUNDLE, Instruction, Loop, Routine
from sqmc.compiler.staging import DOUBLE, FLAG, INTEGER

_EFFECTS = ("store", "fail", "result")
# Choices nested deeper than this compute both their sides.
_DEEPEST_CHOICE = 12
# A loop that costs more than this has enough to overlap within one vector.
_MOST_PAIRED = 400


def _guards(routine: Routine, kept: Sequence[int]) -> list[tuple[Any, ...]]:
    """Return for each instruction the sides of choices, outermost first, that alone need it."""
    guards: list[Any] = [None] * len(routine)
    for position in kept:
        guards[position] = ()
    for position in reversed(range(len(routine))):
        step, own = routine[position], guards[position] or ()
        guards[position] = own
        for k, operand in enumerate(step.operands):
            is_side = k and step.op == "select" and len(own) < _DEEPEST_CHOICE
            new, old = (*own, (step.operands[0], k)) if is_side else own, guards[operand]
            while old is not None and old[: len(new)] != new:
                new = new[:-1]
            guards[operand] = new
    return guards


class _Body:
    """Writes instructions in order, but skips a costly side of a choice that no particle takes."""

    def __init__(self, writer: Writer, routine: Routine, codes: dict[int, Any], kept: Any) -> None:
        self.writer, self.routine, self.codes = writer, routine, codes
        self.guards = _guards(routine, kept)

    def write(self, positions: Sequence[int], depth: int = 0) -> None:
        for position in positions:
            if position not in self.codes and len(self.guards[position]) <= depth:
                if self.routine[position].op == "select":
                    for side in 1, 2:
                        self._write_side(self.routine[position], side, depth)
                self.write_one(position)

    def write_one(self, position: int) -> None:
        step = self.routine[position]
        operands = [self.codes[operand] for operand in step.operands]
        if step.op == "loop":
            self.codes[position] = self._repeat(step.detail, operands)
        else:
            kinds = [self.routine[operand].kind for operand in step.operands]
            self.codes[position] = self.writer.instruction(step, operands, kinds)

    def _write_side(self, choice: Instruction, side: int, depth: int) -> None:
        needed, pending = set(), [choice.operands[side]]
        while pending:
            if (position := pending.pop()) not in self.codes and position not in needed:
                needed.add(position)
                pending += self.routine[position].operands
        writer, write, taken = self.writer, self.writer.write, self.codes[choice.operands[0]]
        # Particles seldom all go one way, and the processor cannot predict when they will.
        least = LANE_COST if isinstance(taken.type, ir.VectorType) else FUNCTION_COST
        if sum(cost(self.routine[position]) for position in needed) < least:
            self.write(sorted(needed), depth + 1)
            return
        before = write.block
        with write.if_then(writer.any(taken if side == 1 else write.not_(taken))):
            self.write(sorted(needed), depth + 1)
            inside = write.block

        def joined(code: Any) -> Any:
            either = write.phi(code.type)
            either.add_incoming(code, inside)
            either.add_incoming(code.type(None), before)
            return either

        for position in sorted(needed):
            code, is_bundle = self.codes[position], self.routine[position].kind == BUNDLE
            self.codes[position] = list(map(joined, code)) if is_bundle else joined(code)

    def _repeat(self, loop: Loop, operands: list[Any]) -> list[Any]:
        """A particle that has finished keeps its values while the others go on."""
        writer, write = self.writer, self.writer.write
        firsts = [writer.widen(code) for code in operands[: len(loop.updates)]]
        slots = [cgutils.alloca_once_value(write, code) for code in firsts]
        body, end = write.append_basic_block(), write.append_basic_block()
        write.branch(body)
        write.position_at_end(body)
        codes = dict(enumerate([*map(write.load, slots), *operands[len(slots) :]]))
        inner = _Body(writer, loop.body, codes, [loop.again, *loop.updates])
        inner.write(range(len(loop.body)))
        again = codes[loop.again]
        for k, (slot, update) in enumerate(zip(slots, loop.updates, strict=True)):
            write.store(write.select(again, writer.widen(codes[update]), codes[k]), slot)
        write.cbranch(writer.any(again), body, end)
        write.position_at_end(end)
        return [write.load(slot) for slot in slots]


def _reads_rows(step: Instruction) -> bool:
    if step.op == "loop":
        return any(map(_reads_rows, step.detail.body))
    return step.op in ("row", "spread", "store")


class _KernelWriter:
    """Writes a function's body. It returns -1 if a check fails, and else its ``result`` or 0."""

    def __init__(
        self, context: Context, write: Any, kernel: Kernel, scratch: Any, table: Any
    ) -> None:
        self.context, self.write, self.scratch = context, write, scratch
        self.routine = routine = kernel.routine
        inputs = [position for position, step in enumerate(routine) if step.op == "input"]
        arguments = (write.load(write.gep(table, [INTEGER(i)])) for i in itertools.count())
        #: The source of each input with its argument, and the argument of each output.
        self.inputs = {
            i: (own, next(arguments)) for i, own in zip(inputs, kernel.inputs, strict=True)
        }
        self.outputs = {position: next(arguments) for position in kernel.outputs}
        self.varying = {position for position, (source, _) in self.inputs.items() if source == ROW}
        for position, step in enumerate(routine):
            if _reads_rows(step) or not self.varying.isdisjoint(step.operands):
                self.varying.add(position)
        self.failed = cgutils.alloca_once_value(write, FLAG(0))

    def _part(self, writer: Writer, codes: dict[int, Any], positions: list[int], kept: Any) -> None:
        """Write some instructions, with their inputs, checks and outputs."""
        write, routine = self.write, self.routine

        def cell(at: Any) -> Any:
            return (
                writer.row_at(self.scratch, at) if writer.width else write.gep(self.scratch, [at])
            )

        for position in filter(self.inputs.__contains__, positions):
            source, at = self.inputs[position]
            code = (
                write.bitcast(at, DOUBLE) if source == IMMEDIATE else write.load(cell(at), align=8)
            )
            codes[position] = writer.from_stored(code, routine[position].kind)
        computed = [position for position in positions if routine[position].op not in _EFFECTS]
        _Body(writer, routine, codes, [*kept, *self.outputs]).write(computed)
        for position in positions:
            step = routine[position]
            if step.op == "fail":
                fails = writer.any(codes[step.operands[0]])
                write.store(write.or_(write.load(self.failed), fails), self.failed)
            elif position in self.outputs:
                code = writer.as_stored(writer.widen(codes[position]), step.kind)
                write.store(code, cell(self.outputs[position]), 8)

    def _loop(self, shared: dict[int, Any], start: Any, stop: Any, width: int, whole: bool) -> None:
        """Write a loop over particles. Unless all its vectors are ``whole``, the last is masked."""
        write, writer, codes = self.write, Writer(self.context, self.write, width), dict(shared)
        with cgutils.for_range_slice(write, start, stop, INTEGER(width)) as (writer.column, _):
            n_left, writer.live = write.sub(stop, writer.column), writer.widen(FLAG(1))
            if not whole:
                lanes = ir.VectorType(DOUBLE, width)([float(lane) for lane in range(width)])
                writer.live = write.fcmp_ordered(
                    "<", lanes, writer.widen(write.sitofp(n_left, DOUBLE))
                )
            self._part(writer, codes, sorted(self.varying), ())
            stores = []
            for row, value in (step.operands for step in self.routine if step.op == "store"):
                offset = write.mul(codes[row], INTEGER(self.context.stride))
                stores.append(
                    (writer.row_at(self.context.block, offset), writer.widen(codes[value]))
                )
            is_full = FLAG(1) if whole else write.icmp_signed(">=", n_left, INTEGER(width))
            with write.if_else(is_full, likely=True) as (full, partial):
                with full:
                    for place, code in stores:
                        write.store(code, place, 8)
                with partial:  # The columns after the last particle are left as they are.
                    for place, code in stores:
                        write.store(
                            write.select(writer.live, code, write.load(place, align=8)), place, 8
                        )

    def body(self, width: int, count: Any) -> None:
        write, routine, codes = self.write, self.routine, dict[int, Any]()
        shared = [position for position in range(len(routine)) if position not in self.varying]
        read = [operand for position in self.varying for operand in routine[position].operands]
        self._part(Writer(self.context, write), codes, shared, read)
        costs, start = [cost(routine[position]) for position in self.varying], INTEGER(0)
        # Two vectors at a time hide the latency of a short chain of arithmetic.
        if costs and max(costs) <= FUNCTION_COST and sum(costs) <= _MOST_PAIRED:
            start = write.and_(count, INTEGER(-2 * width))
            self._loop(codes, INTEGER(0), start, 2 * width, whole=True)
        if costs:
            self._loop(codes, start, count, width, whole=False)
        results = [codes[step.operands[0]] for step in routine if step.op == "result"]
        write.ret(write.select(write.load(self.failed), INTEGER(-1), [*results, INTEGER(0)][0]))


def write_kernel(
    context: Context, write: Any, kernel: Kernel, width: int, count: Any, scratch: Any, table: Any
) -> None:
    """Write the body of a kernel's function."""
    _KernelWriter(context, write, kernel, scratch, table).body(width, count)
