"""The stand-in for a covariate."""

import math
from typing import Any

import numpy as np

from sqmc.compiler.graph import (
    ON_STEP,
    WHOLE,
)
from sqmc.compiler.lifting import Recorded
from sqmc.statespace.compilation.tracing.arrays import (
    Array,
    as_array,
    is_decided,
    places_for,
    position_in,
    window_of,
)
from sqmc.statespace.compilation.tracing.buffers import Stored
from sqmc.statespace.compilation.tracing.recorder import Recorder, Untraceable
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol


class Covariate(Recorded):
    """An array with a row a step. Its length is not known, and a negative time does not wrap."""

    __array_ufunc__, __array_function__ = Symbol.__array_ufunc__, Symbol.__array_function__

    def __init__(
        self, graph: Recorder, name: str, kind: str, shape: Any, head: int, streamed: bool
    ) -> None:
        self.graph, self.name, self.row_shape, self.streamed = graph, name, shape, streamed
        fields = Stored(graph, WHOLE, graph.symbol(head), ON_STEP)
        start, self.first_time, self.n_rows = map(fields.first, range(3))
        self.rows = Stored(graph, kind, start, ON_STEP)
        self.ndim = 1 + len(shape)

    @property
    def shape(self) -> tuple[Any, ...]:
        if self.streamed:
            raise Untraceable("it takes the length of a covariate that is still arriving")
        return (Symbol(self.graph, self.n_rows.node, True), *self.row_shape)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.graph.call(getattr, (self, name))

    def __getitem__(self, index: Any) -> Any:
        graph, (time, *rest) = self.graph, index if isinstance(index, tuple) else (index,)
        if isinstance(time, slice) and not all(map(is_decided, (time.start, time.stop))):
            time, span = window_of(graph, time)
            graph.check((self.n_rows < span).node)
            rows = [self[(time + i, *rest)] for i in range(span)]
            return as_array(graph, rows)
        if not isinstance(time, (Symbol, *NUMBERS)):
            return graph.call(np.ndarray.__getitem__, (self, index))
        time = graph.symbol(time).whole()
        position = position_in(
            time - self.first_time if self.streamed else time, self.n_rows, False
        )
        size = graph.constant(math.prod(self.row_shape), WHOLE)
        row = self.rows.moved(position.like(graph.apply("mul", WHOLE, position.node, size)))
        return Array(row, places_for(self.row_shape))[tuple(rest)]


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _form in (f"__{_name}__", f"__r{_name}__"):
        setattr(Covariate, _form, getattr(Array, _form))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(Covariate, f"__{_name}__", getattr(Array, f"__{_name}__"))
