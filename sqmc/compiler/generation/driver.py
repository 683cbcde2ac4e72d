"""Writes the function that the engine calls: it runs schedules on the block that a frame names."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from sqmc.compiler import calling
from sqmc.compiler.generation import matrices
from sqmc.compiler.generation.instructions import Context
from sqmc.compiler.generation.kernels import write_kernel
from sqmc.compiler.generation.schedule import Kernel, Schedule, schedule
from sqmc.compiler.graph import Instruction, Loop, Node, Routine, Table
from sqmc.compiler.lanes import linked_address
from sqmc.compiler.staging import DOUBLE, INTEGER

ENTRY = "loop"
_INTEGERS, _DOUBLES = INTEGER.as_pointer(), DOUBLE.as_pointer()
#: A kernel takes the frame, the number of the pass, scratch memory and its arguments.
_KERNEL_TYPE = ir.FunctionType(INTEGER, [_INTEGERS, INTEGER, _DOUBLES, _INTEGERS])
_MATRIX_WRITERS = {"product": matrices.write_product, "marginal": matrices.write_marginal}
_CACHE_LINE = 64


class Passes(NamedTuple):
    """A loop's passes over the particles, each given by its ``store`` and ``fail`` nodes."""

    #: At every step, or at step 0 alone if there is a ``later``.
    first: Sequence[Node]
    later: Sequence[Node] | None = None
    #: A pass that then follows several times, and one whose ``result`` says how many.
    repeated: Sequence[Node] | None = None
    turns: Sequence[Node] | None = None


def _instructions(routine: Routine) -> Iterator[Instruction]:
    for step in routine:
        yield step
        if step.op == "loop":
            yield from _instructions(step.detail.body)


class Driver:
    """One loop, scheduled. Its code holds no address, so it can be kept for another process."""

    def __init__(
        self, passes: Passes, n_rows: int, stride: int, n_columns: int, width: int
    ) -> None:
        self.n_rows, self.stride, self.width = n_rows, stride, width
        self.schedules = [
            None if one is None else schedule(one, n_columns + _CACHE_LINE // 8) for one in passes
        ]
        #: What gives the number that belongs under each name, once the code is loaded.
        self.links: dict[str, Callable[[], int]] = {}
        #: The modules whose source the code depends on.
        self.modules = {__name__}
        self._names: dict[Any, str] = {}
        self._functions: dict[Any, Any] = {}
        for i, one in enumerate(self.schedules):
            if one is not None:
                self._gather(i, one)

    def _gather(self, i: int, own: Schedule) -> None:
        if own.table.size:
            self.links[f"table.{i}"] = lambda: own.table.ctypes.data
            self.links[f"table.{i}.size"] = lambda: own.table.size
            self.links["scratch.size"] = lambda: max(s.scratch_size for s in self.schedules if s)
        if "marginal" in own.kernels:
            self.links.update([matrices.MARGINAL_LINK])
        for kernel in own.kernels:
            for step in _instructions(kernel.routine) if isinstance(kernel, Kernel) else ():
                self._name(step.op, step.detail)

    def _name(self, op: str, detail: Any) -> None:
        if op == "call":
            self._names[detail] = f"{detail.__module__}.{detail.__qualname__}"
            self.modules.add(detail.__module__)
            if hasattr(detail, "link"):
                self.links.update([detail.link])
        elif (op == "opaque" or isinstance(detail, Table)) and detail not in self._names:
            kinds = "".join(getattr(detail, "kinds", ()))
            self._names[detail] = name = f"{op}.{len(self._names)}{kinds}"
            self.links[name] = lambda: detail.address if kinds else detail.values.ctypes.data

    def _described(self, routine: Routine) -> list[Any]:
        return [
            (*step[:3], self._described(step.detail.body), *step.detail[1:])
            if isinstance(step.detail, Loop)
            else (*step[:3], self._names.get(step.detail, step.detail))
            for step in routine
        ]

    def description(self) -> str:
        """Return text that differs whenever the code would, given the same source of sqmc."""
        kernels = [
            own and [own.table.size > 0]
            + [k if isinstance(k, str) else (self._described(k[0]), *k[1:]) for k in own.kernels]
            for own in self.schedules
        ]  # fmt: skip
        return repr((self.n_rows, self.stride, self.width, kernels))

    def _function(self, module: Any, kernel: Kernel | str) -> Any:
        if kernel in self._functions:
            return self._functions[kernel]
        function = ir.Function(module, _KERNEL_TYPE, f"kernel.{len(self._functions)}")
        function.linkage = "internal"
        function.attributes.add("noinline")
        function.attributes.add("nounwind")
        write = ir.IRBuilder(function.append_basic_block())
        frame, turn, scratch, table = function.args
        count, block, parameters = (
            write.load(write.gep(frame, [INTEGER(slot)]))
            for slot in (calling.COUNT, calling.BLOCK, calling.PARAMETERS)
        )
        if isinstance(kernel, str):
            _MATRIX_WRITERS[kernel](write, self.width, count, scratch, table)
        else:
            block, parameters = (write.inttoptr(one, _DOUBLES) for one in (block, parameters))
            last_row, name = self.n_rows - 1, self._names.__getitem__
            context = Context(frame, turn, block, parameters, self.stride, last_row, name)
            write_kernel(context, write, kernel, self.width, count, scratch, table)
        self._functions[kernel] = function
        return function

    def _run(self, write: Any, i: int, shared: list[Any], end: Any) -> Any:
        """Run a schedule, and return its result. If it fails, go to the end."""
        own = self.schedules[i]
        assert own is not None
        functions = [self._function(write.module, kernel) for kernel in own.kernels]
        result = cgutils.alloca_once_value(write, INTEGER(0))

        def call(function: Any, arguments: Any) -> None:
            outcome = write.call(function, [*shared, arguments])
            with cgutils.if_unlikely(write, write.icmp_signed("<", outcome, INTEGER(0))):
                write.branch(end)
            write.store(write.or_(write.load(result), outcome), result)

        if not own.table.size:
            call(functions[0], _INTEGERS(None))
            return write.load(result)
        table = write.inttoptr(linked_address(write, f"table.{i}"), _INTEGERS)
        position = cgutils.alloca_once_value(write, INTEGER(0))
        head, after, done = (write.append_basic_block() for _ in range(3))
        write.branch(head)
        write.position_at_end(head)
        entry = write.gep(table, [write.load(position)])
        switch = write.switch(write.load(entry), after)
        for number, function in enumerate(functions):
            switch.add_case(INTEGER(number), case := write.append_basic_block())
            write.position_at_end(case)
            call(function, write.gep(entry, [INTEGER(2)]))
            write.branch(after)
        write.position_at_end(after)
        following = write.add(write.load(position), write.load(write.gep(entry, [INTEGER(1)])))
        write.store(following, position)
        size = linked_address(write, f"table.{i}.size")
        write.cbranch(write.icmp_signed("<", following, size), head, done)
        write.position_at_end(done)
        return write.load(result)

    def module(self) -> Any:
        """Return the LLVM module. Its entry marks the frame as done unless a check fails."""
        module = ir.Module()
        entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INTEGERS]), ENTRY)
        entry.attributes.add("nounwind")
        write, frame = ir.IRBuilder(entry.append_basic_block()), entry.args[0]
        end, memory, scratch = entry.append_basic_block(), None, _DOUBLES(None)
        if "scratch.size" in self.links:
            malloc = ir.Function(module, ir.FunctionType(_DOUBLES, [INTEGER]), "malloc")
            size = write.mul(linked_address(write, "scratch.size"), INTEGER(8))
            memory = write.call(malloc, [write.add(size, INTEGER(_CACHE_LINE))])
            with cgutils.if_unlikely(write, cgutils.is_null(write, memory)):
                write.branch(end)
            start = write.add(write.ptrtoint(memory, INTEGER), INTEGER(_CACHE_LINE - 1))
            scratch = write.inttoptr(write.and_(start, INTEGER(-_CACHE_LINE)), _DOUBLES)
        shared = [frame, INTEGER(0), scratch]
        if self.schedules[1] is None:
            self._run(write, 0, shared, end)
        else:
            time = write.load(write.gep(frame, [INTEGER(calling.TIME)]))
            with write.if_else(write.icmp_signed("==", time, INTEGER(0))) as branches:
                for i, branch in enumerate(branches):
                    with branch:
                        self._run(write, i, shared, end)
        if self.schedules[2] is not None:
            with cgutils.for_range(write, self._run(write, 3, shared, end)) as turn:
                self._run(write, 2, [frame, turn.index, scratch], end)
        write.store(INTEGER(1), write.gep(frame, [INTEGER(calling.DONE)]))
        write.branch(end)
        write.position_at_end(end)
        if memory is not None:
            free = ir.Function(module, ir.FunctionType(ir.VoidType(), [_DOUBLES]), "free")
            write.call(free, [memory])
        write.ret_void()
        self._functions.clear()
        return module
