"""Follows a function's branches and loops.

Where a condition is not known, both ways are taken, the one furthest behind first, and ways that
reach the same instruction are merged there. So twenty branches cost twenty merges, and not a
million paths. A loop is unrolled, unless its length is not known or is very great. Then its body
is traced once, on variables that stand for any iteration.
"""

import dis
import inspect
import itertools
import math
import operator
import sys
import types
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sqmc.compiler.graph import ON_LOOP, Node
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.tracing import bytecode
from sqmc.statespace.compilation.tracing.merging import (
    BranchMerger,
    Count,
    Heap,
    LoopMerger,
    Merger,
    NoReturnError,
    Stream,
    capture,
    restore,
)
from sqmc.statespace.compilation.tracing.opcodes import STEPS, YIELDED, Frame
from sqmc.statespace.compilation.tracing.recorder import Untraceable
from sqmc.statespace.compilation.tracing.symbols import Symbol

_RETURNED = sys.maxsize
#: A loop is kept as a loop if it would unroll to more nodes than this, or more iterations.
MOST_UNROLLED_NODES, _MOST_ITERATIONS = 60_000, 5000
# A loop of unknown length that cannot be kept as one is unrolled this far, in case it ends.
_MOST_GUESSED_ITERATIONS = 256
# Tracing gives up at a graph this large, or after this many iterations of one loop.
_MOST_NODES, _ENDLESS = 2_000_000, 1_000_000


class _Way(Frame):
    """A frame with its place, the conditions under which it got there, and its view of memory."""

    index = 0
    path: tuple[Node, ...] = ()
    #: None while memory is as this way left it.
    heap: Heap | None = None

    def copy(self) -> "_Way":
        other = _Way(self.graph, self.function, dict(self.variables))
        other.stack, other.index = list(self.stack), self.index
        other.path, other.heap = self.path, self.heap
        return other


class _Visit(NamedTuple):
    """The latest arrival at a loop's head."""

    path: tuple[Node, ...]
    graph_size: int
    number: int = 0
    #: Why the loop cannot be rolled, once that has been tried.
    refusal: Untraceable | None = None
    #: Whether it has been rolled, so that no way can come back from this iteration.
    is_last: bool = False


def _common(a: Sequence[Node], b: Sequence[Node]) -> int:
    pairs = enumerate(zip(a, b, strict=False))
    return next((i for i, (one, other) in pairs if one is not other), min(len(a), len(b)))


class _Run:
    """One call of a function."""

    def __init__(self, graph: Any, function: Any, variables: dict[str, Any]) -> None:
        self.graph, self.code = graph, bytecode.read(function.__code__)
        self.start = _Way(graph, function, variables)
        self.start.path = graph.path
        #: All that the caller can see change.
        self.roots = list(variables.values())

    def _suspend(self, way: _Way) -> _Way:
        if way.heap is None:
            way.heap = capture([*self.roots, *way.variables.values(), *way.stack])
        return way

    def _resume(self, way: _Way) -> None:
        if way.heap is not None:
            restore(way.heap)
        way.heap, self.graph.path = None, way.path

    def _merged(self, merger: Merger, a: _Way, b: _Way) -> _Way:
        merger.memory()
        way = a.copy()
        way.variables, way.heap = merger.variables(a.variables, b.variables), None
        way.stack = list(map(merger.values, a.stack, b.stack))
        return way

    def _join(self, ways: list[_Way]) -> _Way:
        """Merge the ways that have reached one place, those that parted latest first."""
        graph = self.graph
        ways = sorted(ways, key=lambda way: [node.number for node in way.path])
        while len(ways) > 1:
            shared = [_common(a.path, b.path) for a, b in itertools.pairwise(ways)]
            n = max(shared)
            i = len(shared) - 1 - shared[::-1].index(n)
            a, b = sorted(ways[i : i + 2], key=lambda way: len(way.path))
            own, other = graph.all_of(a.path[n:]), graph.all_of(b.path[n:])
            way = self._merged(BranchMerger(Symbol(graph, own), (a.heap or {}, b.heap or {})), a, b)
            way.path = a.path[:n]
            if own is not graph.invert(other):
                way.path += (graph.either(own, other),)
            ways[i : i + 2] = [self._suspend(way) if len(ways) > 2 else way]
        return ways[0]

    def _rank(self, index: int) -> tuple[float, int]:
        """A way at a loop's head waits until the others have finished the iteration."""
        body = self.code.loops.get(index)
        return (index, 0) if body is None else (body.end + 0.5, len(body.members))

    def follow(self, first: _Way, head: int | None = None) -> _Way | None:
        """Return the way that returns or, given a loop's head, the one that comes back to it."""
        loops = self.code.loops
        goal, path = _RETURNED if head is None else head, first.path
        waiting: dict[int, list[_Way]] = {}
        visits: dict[int, _Visit] = {}
        way, is_whole = first, True
        while True:
            self._resume(way)
            ways = self._advance(way, waiting)
            n_ways = len(ways)
            ways = [one for one in ways if not (one.index in visits and visits[one.index].is_last)]
            inside = [one for one in ways if head is None or one.index in loops[head].members]
            is_whole &= len(inside) == len(ways)
            if waiting or n_ways > 1:
                inside = list(map(self._suspend, inside))
            for one in inside:
                waiting.setdefault(one.index, []).append(one)
            if not waiting:
                return None
            index = min(waiting, key=lambda i: (i == goal, self._rank(i)))
            way = self._join(waiting.pop(index))
            if is_whole and not waiting:  # Any others have raised, so no condition is needed.
                way.path = path
            if index == goal:
                return way
            for left in [one for one in visits if loops[one].members.isdisjoint([index, *waiting])]:
                del visits[left]
            if index in loops:
                way = self._at_head(way, visits)

    def _at_head(self, way: _Way, visits: dict[int, _Visit]) -> _Way:
        """Return the way into a loop's next iteration, which is the last if the loop is rolled."""
        check_stop()
        graph, head = self.graph, way.index
        if (last := visits.get(head)) is None:
            visits[head] = _Visit(way.path, graph.size)
            return way
        visit = visits[head] = _Visit(way.path, graph.size, last.number + 1, last.refusal)
        if graph.size > _MOST_NODES or visit.number > _ENDLESS:
            raise Untraceable("a loop is too long to trace")
        self._resume(way)
        n_left, growth = visit.number, graph.size - last.graph_size
        if not self.code.loops[head].is_for:
            varies = _common(way.path, last.path) < len(way.path)
        elif not isinstance(source := way.stack[-1], Count):
            return way
        elif not (varies := isinstance(source.has_more(), Symbol)):
            n_left = (source.stop - source.position) // source.step
        if visit.refusal and varies and visit.number > _MOST_GUESSED_ITERATIONS:
            raise visit.refusal
        is_long = growth * n_left > MOST_UNROLLED_NODES or (growth and n_left > _MOST_ITERATIONS)
        if visit.refusal or not (varies or is_long):
            return way
        try:
            way = self._roll(self._suspend(way), math.inf if varies else 4 * growth + 50)
            visits[head] = visit._replace(is_last=True)
        except Untraceable as refusal:
            visits[head] = visit._replace(refusal=refusal)
        return way

    def _roll(self, entry: _Way, most_nodes: float) -> _Way:
        """Put a loop in the graph, and return the way into its last iteration."""
        graph, failure = self.graph, self.graph.failure
        general, firsts = entry.copy(), dict[Node, Node]()
        general.path = graph.unless_failed()  # After an error, the loop might never end.
        graph.loop_depth += 1
        try:
            while True:  # Until no further variable turns out to change.
                size, graph.failure = graph.size, graph.false
                if (again := self.follow(general.copy(), entry.index)) is None:
                    return entry
                if max(graph.size - size, len(firsts)) > most_nodes:
                    raise Untraceable("a loop is better unrolled")
                heaps = general.heap or {}, self._suspend(again).heap or {}
                merger = LoopMerger(graph, heaps, firsts, ON_LOOP << graph.loop_depth - 1)
                wider = self._suspend(self._merged(merger, general, again))
                if not merger.has_widened:
                    break
                general = wider
            goes_on = graph.both(graph.all_of(again.path), graph.invert(graph.failure))
        finally:
            graph.loop_depth, graph.failure = graph.loop_depth - 1, failure
        if not firsts:
            raise Untraceable("a loop changes nothing that could end it")
        updates = [merger.updates.get(node, node) for node in firsts]
        lasts = graph.loop([*firsts], [*firsts.values()], updates, goes_on)
        by_variable = dict(zip(firsts, lasts, strict=True))
        heaps = general.heap or {}, entry.heap or {}
        settle = Merger(graph, heaps, lambda a, b: a.like(by_variable[a.node]))
        last = self._merged(settle, general, entry)
        last.path = entry.path
        return last

    def _advance(self, way: _Way, waiting: Mapping[int, Any]) -> list[_Way]:
        """Run a way until it forks, jumps, ends or meets another, and return what goes on."""
        steps, loops = self.code.steps, self.code.loops
        try:
            while True:
                step = steps[way.index]
                if (action := STEPS.get(step.opname)) is None:
                    return self._jump(way, step)
                action(way, step)
                way.index += 1
                if way.index in waiting or way.index in loops:
                    return [way]
        except NoReturnError:
            return []
        except Untraceable as refusal:
            error: BaseException = refusal
        except Exception as raised:
            if way.path and isinstance(raised, LookupError | ArithmeticError):
                self.graph.path = way.path
                self.graph.check(self.graph.true)  # Python would raise too, if it came this way.
                return []
            error = Untraceable(str(raised) or repr(raised))
        assert isinstance(error, Untraceable)
        code = way.function.__code__
        line = step.positions and step.positions.lineno
        error.place = error.place or f"{code.co_filename}, line {line}"
        raise error

    def _jump(self, way: _Way, step: dis.Instruction) -> list[_Way]:
        name, stack, graph = step.opname, way.stack, self.graph
        if name in ("RETURN_VALUE", "RETURN_CONST"):
            result = step.argval if name == "RETURN_CONST" else stack.pop()
            way.stack = [way.variables.get(YIELDED, result)]
            way.variables, way.index = {}, _RETURNED
            return [way]
        if name == "RAISE_VARARGS":
            graph.check(graph.true)
            return []
        if way.index not in self.code.targets or name == "SEND":
            raise Untraceable(f"Python's instruction {name} cannot be traced")
        target, following = self.code.targets[way.index], way.index + 1
        if name in bytecode.JUMPS:
            way.index = target
            return [way]
        if name == "FOR_ITER":
            return self._iterate(way, target)
        tested = stack[-1] if name.endswith("OR_POP") else stack.pop()
        if name.endswith("NONE"):
            condition = graph.call(operator.is_, (tested, None))
        else:
            condition = graph.call(bool, (tested,))
        jumps_if = "FALSE" not in name and "NOT_NONE" not in name
        ways = self._fork(way, condition)
        for outcome, one in ways.items():
            one.index = target if outcome == jumps_if else following
            if name.endswith("OR_POP") and outcome != jumps_if:
                one.stack.pop()
        return list(ways.values())

    def _fork(self, way: _Way, condition: Any) -> dict[bool, _Way]:
        if not isinstance(condition, Symbol):
            return {bool(condition): way}
        graph, node = self.graph, condition.node
        if (known := graph.decide(node)) is not None:
            return {bool(known): way}
        if node in way.path or graph.invert(node) in way.path:
            return {node in way.path: way}
        other = self._suspend(way).copy()
        way.path, other.path = (*way.path, node), (*way.path, graph.invert(node))
        return {True: way, False: other}

    def _iterate(self, way: _Way, target: int) -> list[_Way]:
        source: Stream = way.stack[-1]
        item: Any = Stream
        if not isinstance(source, Count):
            item = next(source, Stream)
        ways = self._fork(
            way, source.has_more() if isinstance(source, Count) else item is not Stream
        )
        if (going := ways.get(True)) is not None:
            self._resume(going)
            going.stack.append(
                source.take() if isinstance(source, Count) else self.graph.wrap(item)
            )
            going.index += 1
        if (done := ways.get(False)) is not None:
            done.index = target
            # From Python 3.12, it is the instruction after the loop that clears the stack.
            done.stack[-1:] = [source, None] if sys.version_info >= (3, 12) else []
        return list(ways.values())


def _bind(function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    code = function.__code__
    is_plain = not code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    if is_plain and len(arguments) == code.co_argcount and not (keywords or code.co_kwonlyargcount):
        return dict(zip(code.co_varnames, arguments, strict=False))
    bare = types.FunctionType(code, {}, None, function.__defaults__, function.__closure__)
    bare.__kwdefaults__ = function.__kwdefaults__
    bound = inspect.signature(bare).bind(*arguments, **keywords)
    bound.apply_defaults()
    return dict(bound.arguments)


def interpret(
    graph: Any, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> Any:
    """Return the result of a Python function. A generator is run to its end at once."""
    code, path, failure = function.__code__, graph.path, graph.failure
    variables = {
        name: graph.wrap(one) for name, one in _bind(function, arguments, keywords).items()
    }
    variables.update(zip(code.co_freevars, function.__closure__ or (), strict=True))
    run = _Run(graph, function, variables)
    try:
        way = run.follow(run.start)
    finally:
        graph.path = path
    if run.code.catches and graph.failure is not failure:
        raise Untraceable(f"{function.__name__} catches exceptions that depend on its numbers")
    if way is None:
        raise NoReturnError
    restore(way.heap or {})
    return Stream(way.stack[0]) if code.co_flags & inspect.CO_GENERATOR else way.stack[0]
