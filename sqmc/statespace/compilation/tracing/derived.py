"""Calls that depend on the parameters alone, and are left to Python.

Such a call may be to anything, SciPy included. It is made once for each set of parameters, and its
result is packed after them, so that to the graph it is one more input.
"""

import functools
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.graph import ON_PARAMETER, TYPES, Node, evaluate, ordered
from sqmc.compiler.lifting import Recorded
from sqmc.statespace.compilation.tracing.arrays import Array, kind_of, places_for
from sqmc.statespace.compilation.tracing.buffers import Stored
from sqmc.statespace.compilation.tracing.covariates import Covariate
from sqmc.statespace.compilation.tracing.recorder import Recorder, Untraceable
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol, plain


class ShapeChangedError(Exception):
    """At these parameters a result has another shape than it had when it was traced."""


class _Recipe:
    """Says how to get an argument's value from the packed parameters and the covariates."""

    def value(self, packed: FloatArray, covariates: Mapping[str, Any]) -> Any:
        raise NotImplementedError


def _filled(template: Any, packed: FloatArray, covariates: Mapping[str, Any]) -> Any:
    if isinstance(template, _Recipe):
        value = template.value(packed, covariates)
        if type(value) is np.ndarray:  # A write to an argument would be lost, so it must fail.
            value = value.view()
            value.flags.writeable = False
        return value
    if type(template) in (list, tuple):
        return type(template)(_filled(one, packed, covariates) for one in template)
    if type(template) is dict:
        return {key: _filled(one, packed, covariates) for key, one in template.items()}
    return template


class _Nodes(_Recipe):
    def __init__(self, nodes: list[Node], shape: tuple[int, ...], python: Any = False) -> None:
        self.nodes, self.shape, self.python = nodes, shape, python

    def value(self, packed: FloatArray, covariates: Mapping[str, Any]) -> Any:
        values = np.array(evaluate(self.nodes, packed)).reshape(self.shape)
        return values.item() if self.python else values[()]


class _Slots(_Recipe):
    def __init__(self, positions: Any, kind: str) -> None:
        self.positions, self.type = positions, TYPES[kind]

    def value(self, packed: FloatArray, covariates: Mapping[str, Any]) -> Any:
        return packed[self.positions].astype(self.type, copy=False)


class _Rows(_Recipe):
    def __init__(self, name: str) -> None:
        self.name = name

    def value(self, packed: FloatArray, covariates: Mapping[str, Any]) -> Any:
        return covariates[self.name]


class _Call(_Recipe):
    def __init__(self, template: Any) -> None:
        self.template = template

    def value(self, packed: FloatArray, covariates: Mapping[str, Any]) -> Any:
        function, arguments, keywords = _filled(self.template, packed, covariates)
        return function(*arguments, **keywords)


def _positions(template: Any) -> Iterator[int | None]:
    """Yield the packed positions that a template reads, and None for any that it works out."""
    if isinstance(template, _Slots):
        yield from np.ravel(template.positions).tolist()
    elif isinstance(template, _Nodes):
        for node in ordered(template.nodes):
            if node.op == "load" and node.detail is None:
                yield int(node.operands[0].detail) if node.operands[0].op == "constant" else None
    elif isinstance(template, _Call):
        yield from _positions(template.template)
    elif type(template) in (list, tuple, dict):
        for one in template.values() if type(template) is dict else template:
            yield from _positions(one)


class Deferred(Recorded):
    """Any other object that depends on the parameters, such as one of SciPy's frozen laws."""

    def __init__(self, graph: Recorder, recipe: _Recipe, key: Hashable, name: str) -> None:
        self.graph, self._recipe, self._key, self._name = graph, recipe, key, name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.graph.call(getattr, (self, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.graph.call(self, arguments, keywords)

    def __bool__(self) -> bool:
        raise Untraceable(f"it branches on {self._name}")


def _template(value: Any) -> tuple[Any, Hashable]:
    """Return a value with recipes for its stand-ins, and a key that is equal for equal values."""
    if isinstance(value, Symbol):
        return _Nodes([value.node], (), value.python), value.node
    if isinstance(value, Deferred):
        return value._recipe, value._key
    if isinstance(value, Covariate):
        if value.streamed:
            raise Untraceable(f"it reads the whole of {value.name}, which is still arriving")
        return _Rows(value.name), (Covariate, value.name)
    if isinstance(value, Array):
        stored = value.in_memory()
        if (numbers := value.constant()) is not None:
            value = numbers
        elif stored and stored.table is None and stored.start.node.op == "constant":
            positions = stored.start.node.detail + value.places
            return _Slots(positions, value.kind), (Stored, value.shape, positions.tobytes())
        else:
            nodes = [entry.node for entry in value.entries().flat]
            return _Nodes(nodes, value.shape), (value.shape, *nodes)
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
        return value, (value.shape, value.dtype, value.tobytes())
    if type(value) in (list, tuple, dict):
        pairs = [_template(one) for one in (value.items() if type(value) is dict else value)]
        return type(value)(own for own, _ in pairs), (type(value), *(key for _, key in pairs))
    is_simple = value is None or isinstance(value, (str, slice, *NUMBERS))
    return value, (str(type(value)), repr(value) if is_simple else id(value))


def _leaves(result: Any) -> list[Any]:
    return [*result] if isinstance(result, tuple) else [result]


def _is_numeric(value: Any) -> bool:
    is_array = type(value) is np.ndarray and kind_of(value.dtype) is not None
    return is_array or isinstance(value, NUMBERS)


class _Step(NamedTuple):
    call: _Call
    start: int
    shapes: tuple[tuple[int, ...], ...]


class Derivations:
    """The calls of one model's graph, in order."""

    def __init__(self) -> None:
        self.steps: list[_Step] = []
        #: How many numbers they add to the packed parameters.
        self.size = 0
        self._results: dict[Hashable, Any] = {}

    @property
    def shapes(self) -> Hashable:
        return tuple(step.shapes for step in self.steps)

    @functools.cached_property
    def positions_read(self) -> set[int | None] | None:
        """The packed positions that the calls read, once tracing is over. None stands for any."""
        read = set(_positions([step.call for step in self.steps]))
        return None if None in read else read

    def record(
        self,
        graph: Recorder,
        covariates: Mapping[str, Any],
        call: tuple[Any, Sequence[Any], dict[str, Any]],
        name: str,
    ) -> Any:
        """Make a call at the present parameters, and return stand-ins for its result."""
        template, key = _template((call[0], tuple(call[1]), call[2]))
        if key not in self._results:
            recipe = _Call(template)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = recipe.value(graph.parameters, covariates)
            self._results[key] = recipe, result, len(graph.parameters)
            if all(map(_is_numeric, leaves := _leaves(result))):
                self.steps.append(_Step(recipe, len(graph.parameters), (*map(np.shape, leaves),)))
                self.size += sum(map(np.size, leaves))
                graph.parameters = np.concatenate([graph.parameters, *map(np.ravel, leaves)])
        recipe, result, start = self._results[key]
        if not all(map(_is_numeric, _leaves(result))):
            return Deferred(graph, recipe, key, name)
        parts: list[Any] = []
        for leaf in _leaves(result):
            kind = kind_of(np.asarray(leaf).dtype) or "f"
            array = Array(
                Stored(graph, kind, graph.symbol(start), ON_PARAMETER), places_for(np.shape(leaf))
            )
            parts.append(array if np.ndim(leaf) else plain(array[()]))
            if not np.ndim(leaf):
                parts[-1].python = type(leaf) in (bool, int, float)
            start += np.size(leaf)
        if not isinstance(result, tuple):
            return parts[0]
        return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)

    def forget_results(self) -> None:
        """Let go of what only tracing needs."""
        self._results = {}

    def fill(self, packed: FloatArray, covariates: Mapping[str, Any]) -> None:
        """Put the results in their places. One that raises is NaN, since it may not be needed."""
        with np.errstate(all="ignore"):
            for call, start, shapes in self.steps:
                try:
                    leaves = _leaves(call.value(packed, covariates))
                except Exception:
                    leaves = [np.full(shape, np.nan) for shape in shapes]
                if (*map(np.shape, leaves),) != shapes:
                    raise ShapeChangedError
                for leaf in leaves:
                    packed[start : start + np.size(leaf)] = np.ravel(leaf)
                    start += np.size(leaf)
