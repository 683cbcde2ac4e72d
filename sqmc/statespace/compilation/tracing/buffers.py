"""Where the entries of a traced array come from."""

import functools
from typing import Any

import numpy as np

from sqmc.compiler.graph import (
    FLOAT,
    ON_PARTICLE,
    WHOLE,
    Table,
)
from sqmc.statespace.compilation.tracing.recorder import Recorder
from sqmc.statespace.compilation.tracing.symbols import Symbol

#: Doubles hold every integer up to this exactly.
MAX_EXACT_INTEGER = 2**53


class Buffer:
    """The storage of some arrays. Subclasses say what it held at first."""

    #: What its first contents depend on, if that is known without reading them.
    depends: int | None = None

    def __init__(self, graph: Recorder, kind: str) -> None:
        self.graph, self.kind = graph, kind
        self.written: dict[int, Symbol] = {}
        #: Why it cannot be written to, if it cannot.
        self.locked = ""

    def first(self, place: int) -> Symbol:
        raise NotImplementedError

    def read(self, place: int) -> Symbol:
        return self.written[place] if place in self.written else self.first(place)


class Computed(Buffer):
    """Symbols."""

    def __init__(self, graph: Recorder, kind: str, entries: list[Symbol]) -> None:
        super().__init__(graph, kind)
        self.first = entries.__getitem__  # type: ignore[method-assign, assignment]


class Constant(Buffer):
    """Numbers that are known."""

    depends = 0

    def __init__(self, graph: Recorder, kind: str, values: Any) -> None:
        super().__init__(graph, kind)
        self.values = np.array(values, order="C").ravel()

    def first(self, place: int) -> Symbol:
        return self.graph.symbol(self.values[place])

    @functools.cached_property
    def stored(self) -> "Stored | None":
        """The same numbers in a table, if doubles can hold them."""
        if self.kind == WHOLE and abs(self.values.astype(float)).max() >= MAX_EXACT_INTEGER:
            return None
        return Stored(self.graph, self.kind, self.graph.symbol(0), 0, Table(self.values))


class Stored(Buffer):
    """Doubles in memory from ``start`` on: in a table, the packed parameters or the block."""

    depends: int

    def __init__(
        self, graph: Recorder, kind: str, start: Symbol, depends: int, table: Table | None = None
    ) -> None:
        super().__init__(graph, kind)
        self.start, self.table, self.depends = start, table, depends | start.node.depends
        self.in_rows = depends == ON_PARTICLE

    def moved(self, offset: Symbol) -> "Stored":
        graph = self.graph
        start = Symbol(graph, graph.apply("add", WHOLE, self.start.node, offset.node))
        moved = Stored(graph, self.kind, start, self.depends, self.table)
        moved.in_rows, moved.locked = self.in_rows, "it was picked by a position that varies"
        return moved

    def first(self, place: int) -> Symbol:
        graph, op = self.graph, "row" if self.in_rows else "load"
        position = graph.shifted(self.start.node, place)
        node = graph.cast(graph.node(op, (position,), FLOAT, self.table, self.depends), self.kind)
        if self.kind == WHOLE:
            graph.bounded(node, -MAX_EXACT_INTEGER, MAX_EXACT_INTEGER)
        return Symbol(graph, node)
