"""Stand-ins for NumPy's arrays.

An array is a set of places in a buffer, so that views share their entries as NumPy's do. A buffer
makes its entries' symbols only when they are read, so a large matrix costs nothing until then.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqmc.compiler.graph import (
    FLOAT,
    TRUTH,
    TYPES,
    WHOLE,
    split_offset,
)
from sqmc.compiler.lifting import Recorded
from sqmc.statespace.compilation.tracing.buffers import Buffer, Computed, Constant, Stored
from sqmc.statespace.compilation.tracing.recorder import WHOLE_FIELDS, Recorder, Untraceable
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol, choose, plain, widest

# Among this many constants or fewer, choosing is quicker than looking one up.
_MOST_CHOSEN = 4


def kind_of(dtype: Any) -> str | None:
    """Return the kind that holds a NumPy type's numbers, or None if they are not real."""
    return {"b": TRUTH, "i": WHOLE, "u": WHOLE, "f": FLOAT}.get(np.dtype(dtype).kind)


def position_in(index: Symbol, length: Any, wraps: bool = True, span: int = 1) -> Symbol:
    """Return an index as a position that is safe to read. One out of range fails the loop."""
    graph, index = index.graph, index.whole()
    if wraps and graph.range_of(index.node)[0] < 0:
        later = graph.apply("add", WHOLE, index.node, graph.symbol(length).node)
        index = choose(index < 0, index.like(later), index)
    outside = graph.either((index < 0).node, (index > length - span).node)
    graph.check(outside)
    position = choose(index.like(outside), 0, index)
    return Symbol(graph, position.node)


def _operator(name: str) -> tuple[Any, Any, Any]:
    function = getattr(np, name)

    def in_place(self: "Array", other: Any) -> "Array":
        result = self.graph.call(function, (self, other))
        if widest(result.kind, self.kind) != self.kind:
            raise Untraceable("NumPy will not put floats in place of integers")
        self[...] = result
        return self

    return (
        lambda self, *others: self.graph.call(function, (self, *others)),
        lambda self, other: self.graph.call(function, (other, self)),
        in_place,
    )


class Array(Recorded):
    """An array of one or more axes. Its methods are NumPy's functions of the same names."""

    __slots__ = ("buffer", "graph", "places")
    graph: Recorder

    def __init__(self, buffer: Buffer, places: Any) -> None:
        self.graph, self.buffer, self.places = buffer.graph, buffer, places

    __add__, __radd__, __iadd__ = _operator("add")
    __sub__, __rsub__, __isub__ = _operator("subtract")
    __mul__, __rmul__, __imul__ = _operator("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _operator("divide")
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operator("floor_divide")
    __mod__, __rmod__, __imod__ = _operator("remainder")
    __pow__, __rpow__, __ipow__ = _operator("power")
    __matmul__, __rmatmul__, __imatmul__ = _operator("matmul")
    __and__, __rand__, __iand__ = _operator("bitwise_and")
    __or__, __ror__, __ior__ = _operator("bitwise_or")
    __xor__, __rxor__, __ixor__ = _operator("bitwise_xor")
    __lt__, __gt__ = _operator("less")[:2]
    __le__, __ge__ = _operator("less_equal")[:2]
    __eq__, __ne__ = _operator("equal")[0], _operator("not_equal")[0]
    __neg__, __pos__ = _operator("negative")[0], _operator("positive")[0]
    __abs__, __invert__ = _operator("absolute")[0], _operator("invert")[0]
    __copy__ = _operator("copy")[0]
    __array_ufunc__, __array_function__ = Symbol.__array_ufunc__, Symbol.__array_function__

    kind = property(lambda self: self.buffer.kind)
    dtype = property(lambda self: np.dtype(TYPES[self.kind]))
    shape = property(lambda self: self.places.shape)
    ndim = property(lambda self: self.places.ndim)
    size = property(lambda self: self.places.size)
    T = property(lambda self: Array(self.buffer, self.places.T))
    flat = property(lambda self: self.ravel())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(getattr(np.ndarray, name, None)):
            raise AttributeError(f"an array's {name} cannot be traced")
        return functools.partial(self.graph.call_method, self, name)  # type: ignore[attr-defined]

    def __len__(self) -> int:
        return len(self.places)

    def __bool__(self) -> bool:
        raise Untraceable("an array is used as one truth value; use any or all")

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        values = self.constant()
        return np.asarray(self.entries() if values is None else values, dtype)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def entries(self) -> Any:
        """Return the symbols, in an array of objects."""
        entries = np.empty(self.size, dtype=object)
        entries[:] = list(map(self.buffer.read, self.places.ravel().tolist()))
        return entries.reshape(self.shape)

    @property
    def depends(self) -> int:
        buffer = self.buffer
        places = self.places.ravel().tolist() if buffer.depends is None else buffer.written
        each_entry = [buffer.read(place).node.depends for place in places]
        return functools.reduce(operator.or_, each_entry, buffer.depends or 0)

    def constant(self) -> Any:
        """Return a copy of the numbers, or None unless all are constants."""
        if isinstance(self.buffer, Constant) and not self.buffer.written:
            return self.buffer.values[self.places]
        if self.depends or (self.buffer.depends == 0 and not isinstance(self.buffer, Constant)):
            return None
        values = [entry.node.detail for entry in self.entries().flat]
        return np.array(values, self.dtype).reshape(self.shape)

    def known(self, use: str) -> Any:
        """Return the numbers, or refuse if they are not known while tracing."""
        if (values := self.constant()) is not None:
            return values
        values = [entry.known(use) for entry in self.entries().flat]
        return np.array(values, self.dtype).reshape(self.shape)

    def in_memory(self) -> Stored | None:
        """Return a buffer in memory that has this array at its places, if there is one."""
        buffer = self.buffer
        if buffer.written or not self.size:
            return None
        if isinstance(buffer, Constant):
            return buffer.stored
        return buffer if isinstance(buffer, Stored) else None

    def view(self, places: Any) -> Any:
        """Return the entries at some of this array's places, shared if those are a view too."""
        if not np.ndim(places):
            return plain(self.buffer.read(int(places)))
        picked = Array(self.buffer, places)
        if np.may_share_memory(places, self.places):
            return picked
        if isinstance(self.buffer, Constant) and not self.buffer.written:
            return as_array(self.graph, picked.constant())
        return from_entries(self.graph, picked.entries(), self.kind)

    def _pick(self, axis: int, index: Symbol, span: int | None = None) -> Any:
        """Take one position along an axis, or ``span`` of them, where the index varies."""
        places = np.moveaxis(self.places, axis, 0)
        if len(places) < (span or 1):
            raise IndexError("the array is too short")
        position = position_in(index, len(places), span is None, span or 1)

        def at(buffer: Buffer, i: int) -> Array:
            own = places[i, ...] if span is None else np.moveaxis(places[i : i + span], 0, axis)
            return Array(buffer, own)

        is_few = isinstance(self.buffer, Constant) and len(places) <= _MOST_CHOSEN
        if not is_few and (stored := self.in_memory()) is not None:
            stride = int(places[-1].flat[0] - places[0].flat[0]) // max(len(places) - 1, 1)
            offset = self.graph.apply("mul", WHOLE, position.node, self.graph.symbol(stride).node)
            return at(stored.moved(position.like(offset)), 0)
        chosen = at(self.buffer, 0).entries()
        for i in range(1, len(places) - (span or 1) + 1):
            pick = functools.partial(choose, position == i)
            chosen = each(self.graph, pick, at(self.buffer, i).entries(), chosen)
        buffer = Computed(self.graph, self.kind, list(chosen.flat))
        buffer.locked = "it was picked by a position that varies"
        return Array(buffer, places_for(chosen.shape))

    def _settled(self, index: Any) -> tuple[list[Any], int | None]:
        """Return an index's items with what is known filled in, and the first axis that is not."""
        items, varying = list(index) if isinstance(index, tuple) else [index], None
        for axis, item in reversed(list(enumerate(items))):
            if isinstance(item, list | tuple):
                item = as_array(self.graph, item) if item else np.zeros(0, int)
            item = plain(item)
            # A stored array is as easily read at any position, so no value need be fixed for it.
            looks_up = type(item) is Symbol and isinstance(self.buffer, Stored)
            parts = (item.start, item.stop, item.step) if isinstance(item, slice) else (item,)
            if looks_up or not all(map(is_decided, parts)):
                varying = axis
            elif isinstance(item, Symbol):
                item = operator.index(item)
            elif isinstance(item, Array):
                item = item.known("an index")
            items[axis] = item
        if varying is not None and not all(isinstance(i, int | slice) for i in items[:varying]):
            items[:varying] = map(operator.index, items[:varying])
        return items, varying

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int:
            return self.view(self.places[index])
        items, axis = self._settled(index)
        if axis is None:
            return self.view(self.places[tuple(items)])
        item = items[axis]
        if isinstance(item, Array):
            if item.kind == TRUTH or len(items) > 1:
                raise Untraceable("a mask that varies picks a varying number of entries; use where")
            rows = as_array(self.graph, [self[one] for one in item.entries().flat])
            return rows.reshape(item.shape + self.shape[1:])
        if isinstance(item, slice):
            items[axis] = slice(None)
            return self._pick(axis, *window_of(self.graph, item))[tuple(items)]
        del items[axis]
        return self._pick(axis, item)[tuple(items)]

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.buffer.locked:
            raise Untraceable(f"an array is written to, and {self.buffer.locked}; copy it first")
        graph, (items, axis) = self.graph, self._settled(index)
        if axis is None:
            places = np.asarray(self.places[tuple(items)])
            entries = np.empty(places.shape, dtype=object)
            entries[...] = entries_of(graph, value)
            for place, entry in zip(places.ravel().tolist(), entries.flat, strict=True):
                self.buffer.written[place] = Symbol(graph, entry.to(self.kind).node)
        elif isinstance(mask := items[axis], Array) and mask.kind == TRUTH and not np.ndim(value):
            if len(items) > 1 or mask.shape != self.shape:
                raise Untraceable("a mask that varies must have its array's shape")
            self[...] = each(graph, choose, mask, value, self)
        elif isinstance(items[axis], Symbol) and is_decided(items[axis]):
            self[(*items[:axis], operator.index(items[axis]), *items[axis + 1 :])] = value
        elif isinstance(items[axis], Symbol):
            position, value = position_in(items[axis], self.shape[axis]), entries_of(graph, value)
            for i in range(self.shape[axis]):
                own = (*items[:axis], i, *items[axis + 1 :])
                self[own] = each(graph, choose, position == i, value, self[own])
        else:
            raise Untraceable("an array is written to at a slice or a mask that varies; use where")


def is_decided(value: Any) -> bool:
    """Whether whole-number fields alone settle a value."""
    if isinstance(value, Symbol | Array):
        depends = value.node.depends if isinstance(value, Symbol) else value.depends
        return not depends & ~WHOLE_FIELDS
    return True


def window_of(graph: Recorder, item: slice) -> tuple[Symbol, int]:
    """Return the start and the length of a slice that moves, such as ``t - 3 : t``."""
    if item.step is None and item.start is not None and item.stop is not None:
        start, stop = (graph.symbol(end).whole() for end in (item.start, item.stop))
        (base, first), (other, last) = split_offset(start.node), split_offset(stop.node)
        if base is other and last > first:
            return start, last - first
    raise Untraceable("a slice's length depends on the state or the time")


def places_for(shape: tuple[int, ...]) -> Any:
    """Return the places of an array that fills its buffer."""
    return np.arange(math.prod(shape)).reshape(shape)


def entries_of(graph: Recorder, value: Any) -> Any:
    """Return a number, an array or nested sequences of them as an array of symbols."""
    if isinstance(value, Array):
        return value.entries()
    if isinstance(value, (Symbol, *NUMBERS)):
        entries: Any = np.empty((), dtype=object)
        entries[()] = graph.symbol(value)
        return entries
    if isinstance(value, np.ndarray):
        entries = np.empty(value.size, dtype=object)
        entries[:] = list(map(graph.symbol, value.flat))
        return entries.reshape(value.shape)
    if not isinstance(value, list | tuple | range):
        raise Untraceable(f"a {type(value).__name__} is used as an array")
    return np.stack([entries_of(graph, one) for one in value]) if value else np.empty(0, object)


def from_entries(graph: Recorder, entries: Any, kind: str | None = None) -> Any:
    """Return an array of objects as an `Array`, or as one number if it has no axes."""
    if not isinstance(entries, np.ndarray):
        entries = entries_of(graph, entries)
    symbols = list(map(graph.symbol, entries.flat))
    kind = kind or widest(*{symbol.node.kind for symbol in symbols} or {FLOAT})
    symbols = [Symbol(graph, symbol.to(kind).node) for symbol in symbols]
    if not entries.ndim:
        return symbols[0]
    return Array(Computed(graph, kind, symbols), places_for(entries.shape))


def as_array(graph: Recorder, value: Any) -> Any:
    """Do as ``np.asarray`` does."""
    if isinstance(value, Array):
        return value
    if isinstance(value, np.ndarray) and value.ndim and (kind := kind_of(value.dtype)):
        return Array(Constant(graph, kind, value), places_for(value.shape))
    return from_entries(graph, entries_of(graph, value))


def each(graph: Recorder, function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function of symbols, with broadcasting, and return an array of objects."""
    arrays = np.broadcast_arrays(*(entries_of(graph, operand) for operand in operands))
    results = np.empty(arrays[0].size, dtype=object)
    results[:] = list(map(function, *(array.flat for array in arrays)))
    return results.reshape(arrays[0].shape)
