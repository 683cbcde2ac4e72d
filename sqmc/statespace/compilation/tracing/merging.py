"""Joins what two sides of a branch have made into one value, and one state of memory."""

import copy
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

from sqmc.compiler.graph import ON_STEP, Node
from sqmc.compiler.lifting import Recorded
from sqmc.compiler.origins import Origin, origin
from sqmc.distributions.base import Distribution
from sqmc.distributions.choice import Choice
from sqmc.statespace.compilation.tracing.arrays import Array, each, from_entries
from sqmc.statespace.compilation.tracing.buffers import Buffer
from sqmc.statespace.compilation.tracing.recorder import Recorder, Untraceable
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol, choose, plain, widest

#: By its identity, each object that can change, and a copy of what it holds.
Heap: TypeAlias = dict[int, tuple[Any, Any]]
_SCALARS = (Symbol, *NUMBERS)
_INERT = {Symbol, float, int, bool, str, type(None), range}


class Stream:
    """An iterator that can be put back where it was, since each side of a branch may use it."""

    __slots__ = ("items", "position", "source")

    def __init__(self, iterable: Any) -> None:
        is_live = isinstance(iterable, list | tuple | Array)
        self.items: Any = iterable if is_live else []
        self.source = iter(() if is_live else iterable)
        self.position: Any = 0

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        if self.position == len(self.items):
            following = next(self.source)
            self.items.append(following)
        self.position += 1
        return self.items[self.position - 1]


class Count(Stream):
    """A range, whose ends may be symbols."""

    __slots__ = ("step", "stop")

    def __init__(self, start: Any, stop: Any, step: int) -> None:
        self.items, self.position, self.stop, self.step = (), start, stop, step

    def has_more(self) -> Any:
        return plain(self.position < self.stop if self.step > 0 else self.position > self.stop)

    def take(self) -> Any:
        self.position = self.position + self.step
        return self.position - self.step

    def __next__(self) -> Any:
        if not self.has_more():
            raise StopIteration
        return self.take()


class Either(Recorded):
    """One of two things that have no common form. Whatever is done with it is done with each."""

    def __init__(self, condition: Symbol, if_true: Any, if_false: Any) -> None:
        self.graph, self.condition, self.sides = condition.graph, condition, (if_true, if_false)

    def __eq__(self, other: object = None) -> NoReturn:
        raise Untraceable("a value's type depends on the state or the time")

    __bool__ = __eq__


class Unsettled:
    """The value of a variable that a loop keeps changing in more than its numbers."""


def _state_of(value: Any) -> Any:
    """Return a copy of what an object holds, if it can change."""
    kind = type(value)
    if isinstance(value, list | dict | set):
        return list(value) if isinstance(value, list) else value.copy()
    if isinstance(value, Buffer):
        return value.written.copy()
    if isinstance(value, Stream):
        return [value.position]
    if kind is types.CellType:
        try:
            return [value.cell_contents]
        except ValueError:
            return []
    if kind.__module__ == "collections" and kind.__name__ == "deque":
        return list(value)
    is_foreign = kind is not types.SimpleNamespace and origin(kind.__module__) is Origin.LIBRARY
    if is_foreign or isinstance(value, Recorded) or issubclass(kind, Distribution | type):
        return None
    return dict(vars(value)) if hasattr(value, "__dict__") else None


def capture(roots: Iterable[Any]) -> Heap:
    """Return the state of all that can change among what some values lead to."""
    heap: Heap = {}
    pending, seen = list(roots), set()
    while pending:
        value = pending.pop()
        if type(value) in _INERT or id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, Array):
            pending.append(value.buffer)
        elif isinstance(value, tuple):
            pending += value
        elif isinstance(value, Either):
            pending += value.sides
        elif type(value) is types.FunctionType:
            pending += () if hasattr(value, "is_lifted") else value.__closure__ or ()
        elif type(value) in (types.MethodType, types.BuiltinMethodType):
            pending.append(value.__self__)
        elif (state := _state_of(value)) is not None:
            heap[id(value)] = value, state
            if isinstance(value, Stream):
                pending.append(
                    value.items if isinstance(value.items, Array) else tuple(value.items)
                )
            elif not isinstance(value, Buffer):
                pending += state.values() if isinstance(state, dict) else state
    return heap


def _put(value: Any, state: Any) -> None:
    if isinstance(value, Buffer):
        value.written = state.copy()
    elif isinstance(value, Stream):
        (value.position,) = state
    elif type(value) is types.CellType:
        if state:
            (value.cell_contents,) = state
    elif isinstance(state, list):
        value.clear()
        value.extend(state)
    else:
        target = value if isinstance(value, dict | set) else vars(value)
        target.clear()
        target.update(state)


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, set) or len(a) != len(b):
        return a == b if isinstance(a, set) else False
    if isinstance(a, dict):
        return all(b.get(key, Unsettled) is value for key, value in a.items())
    return all(one is other for one, other in zip(a, b, strict=True))


def changed(heap: Heap) -> list[Any]:
    """Return the objects that no longer hold what they did."""
    return [value for value, state in heap.values() if not _is_same(state, _state_of(value))]


def restore(heap: Heap) -> None:
    """Put objects back as they were. Those that are unchanged may be another thread's too."""
    for value in changed(heap):
        _put(value, heap[id(value)][1])


class Merger:
    """Merges pairs of values from two states of memory. ``join`` merges two numbers that differ."""

    def __init__(
        self, graph: Recorder, heaps: tuple[Heap, Heap], join: Callable[[Symbol, Symbol], Any]
    ) -> None:
        self.graph, self.heaps, self.join = graph, heaps, join
        self._done: dict[tuple[int, int], tuple[Any, ...]] = {}

    def unlike(self, a: Any, b: Any) -> Any:
        """Return the merger of two values that have no common form."""
        return Unsettled

    def missing(self, value: Any) -> Any:
        """Return the merger of a variable that only the second side has."""
        return Unsettled

    def memory(self) -> None:
        """Leave each object with the merger of its two states."""
        first, second = self.heaps
        restore(second)
        restore(first)
        both = [first[key] for key in first if key in second]
        both.sort(key=lambda pair: not isinstance(pair[0], Buffer))
        for value, own in both:
            other = second[id(value)][1]
            if _is_same(own, other):
                continue
            if isinstance(value, Buffer):
                sides = [
                    [side[place] if place in side else value.first(place) for side in (own, other)]
                    for place in own | other
                ]
                merged = [self.graph.symbol(self.values(*pair)) for pair in sides]
                value.written = dict(zip(own | other, merged, strict=True))
            elif type(value) is types.CellType and not (own and other):
                _put(value, own or [self.missing(*other)])
            elif (state := self._contents(own, other)) is not None:
                _put(value, state)
            else:
                raise Untraceable(
                    f"the size of a {type(value).__name__} depends on the state or the time"
                )

    def variables(self, a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any]:
        """Merge variables. One that a side lacks cannot be read there, so it needs no choice."""
        return a | {
            name: self.values(a[name], value) if name in a else self.missing(value)
            for name, value in b.items()
        }

    def _contents(self, a: Any, b: Any) -> Any:
        if isinstance(a, dict):
            return {key: self.values(a[key], b[key]) for key in a} if [*a] == [*b] else None
        if isinstance(a, set) or len(a) != len(b):
            return None
        return list(map(self.values, a, b))

    def values(self, a: Any, b: Any) -> Any:
        if a is b:
            return a
        if isinstance(a, _SCALARS) and isinstance(b, _SCALARS):
            x, y = self.graph.symbol(a), self.graph.symbol(b)
            return a if x.node is y.node and x.python == y.python else plain(self.join(x, y))
        if (id(a), id(b)) not in self._done:
            self._done[id(a), id(b)] = self._compound(a, b), a, b
        return self._done[id(a), id(b)][0]

    def _is_shared(self, value: Any) -> bool:
        return all(id(value) in heap for heap in self.heaps)

    def _compound(self, a: Any, b: Any) -> Any:
        kind = type(a)
        if isinstance(a, Array) and isinstance(b, Array) and a.shape == b.shape:
            sides = map(_entries_in, (a, b), self.heaps)
            merged = from_entries(self.graph, each(self.graph, self.values, *sides))
            # A write to the merger should show in the array that was chosen, and the reverse.
            for buffer in filter(self._is_shared, (a.buffer, b.buffer)):
                if not buffer.locked:
                    buffer.locked = merged.buffer.locked = "a branch may give it a second name"
            return merged
        if kind is not type(b):
            return self.unlike(a, b)
        if kind in (str, slice, range) and a == b:
            return a
        if isinstance(a, tuple) and (items := self._contents(a, b)) is not None:
            return kind(*items) if hasattr(a, "_fields") else tuple(items)
        if kind in (list, dict) and not (self._is_shared(a) or self._is_shared(b)):
            return self.unlike(a, b) if (items := self._contents(a, b)) is None else items
        fields = self._contents(vars(a), vars(b)) if isinstance(a, Distribution) else None
        if fields is not None and not _is_unlike([*fields.values()]):
            merged = copy.copy(a)
            vars(merged).update(fields)
            return merged
        return self.unlike(a, b)


def _entries_in(array: Array, heap: Heap) -> Any:
    """Return an array's symbols as they are in one state of memory."""
    buffer = copy.copy(array.buffer)
    buffer.written = heap.get(id(array.buffer), (None, buffer.written))[1]
    return Array(buffer, array.places).entries()


def _is_unlike(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_is_unlike, value))
    return value is Unsettled or isinstance(value, Either)


class BranchMerger(Merger):
    """Merges the two sides of a condition."""

    def __init__(self, condition: Symbol, heaps: tuple[Heap, Heap]) -> None:
        super().__init__(condition.graph, heaps, lambda a, b: choose(condition, a, b))
        self.condition = condition

    def unlike(self, a: Any, b: Any) -> Any:
        if isinstance(a, Distribution) and isinstance(b, Distribution):
            return Choice(Symbol(self.graph, self.condition.node), a, b)
        return Either(self.condition, a, b)

    def missing(self, value: Any) -> Any:
        return value

    def pick(self, a: Any, b: Any) -> Any:
        """Merge two values that are both still held elsewhere."""
        self.heaps = (heap := capture([a, b]), heap)
        return self.values(a, b)


class LoopMerger(Merger):
    """Merges the starts of two iterations. A number that differs becomes a variable of the loop."""

    def __init__(
        self, graph: Recorder, heaps: tuple[Heap, Heap], firsts: dict[Node, Node], bit: int
    ) -> None:
        super().__init__(graph, heaps, self._variable)
        #: Each variable's first value, and its next.
        self.firsts, self.updates = firsts, dict[Node, Node]()
        self.bit, self.has_widened = bit, False

    def _variable(self, before: Symbol, after: Symbol) -> Symbol:
        graph, kind = self.graph, widest(before.node.kind, after.node.kind)
        python = before.python if before.python == after.python else None
        is_variable = before.node in self.firsts and before.node not in self.updates
        if not (is_variable and (kind, python) == (before.node.kind, before.python)):
            node = graph.node("carried", (), kind, graph.size, self.bit | ON_STEP)
            self.firsts[node] = graph.cast(self.firsts.get(before.node, before.node), kind)
            before, self.has_widened = Symbol(graph, node, python), True
        self.updates[before.node] = graph.cast(after.node, kind)
        return before

    def unlike(self, a: Any, b: Any) -> Any:
        self.has_widened |= a is not Unsettled
        return Unsettled

    def missing(self, value: Any) -> Any:
        return self.unlike(None, value)


class NoReturnError(BaseException):
    """Every way through some code raises. The graph's failure already says so."""


def branch(condition: Symbol, sides: Sequence[Callable[[], Any]], roots: Sequence[Any]) -> Any:
    """Return the first side's result where a condition holds, and the second's elsewhere."""
    graph, path, before = condition.graph, condition.graph.path, capture(roots)
    outcomes = []
    for side, literal in zip(sides, (condition.node, graph.invert(condition.node)), strict=True):
        restore(before)
        graph.path = (*path, literal)
        try:
            result = side()
            outcomes.append((result, capture([result, *roots])))
        except NoReturnError:
            continue
        finally:
            graph.path = path
    if not outcomes:
        raise NoReturnError
    if len(outcomes) == 1:
        restore(outcomes[0][1])
        return outcomes[0][0]
    merger = BranchMerger(condition, (outcomes[0][1], outcomes[1][1]))
    merger.memory()
    return merger.values(outcomes[0][0], outcomes[1][0])
