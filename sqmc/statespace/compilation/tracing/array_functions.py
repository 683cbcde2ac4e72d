"""NumPy's functions, on stand-ins for arrays.

Wherever it can, NumPy does the work itself, on an array's places or on an array of its symbols.
So the rules for axes and broadcasting are NumPy's own.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sqmc import maths
from sqmc.compiler.graph import FLOAT, TRUTH, TYPES, WHOLE
from sqmc.statespace.compilation.tracing import algebra
from sqmc.statespace.compilation.tracing.arrays import (
    Array,
    as_array,
    each,
    entries_of,
    from_entries,
    kind_of,
)
from sqmc.statespace.compilation.tracing.number_functions import UFUNCS, round_as_numpy
from sqmc.statespace.compilation.tracing.recorder import Recorder
from sqmc.statespace.compilation.tracing.symbols import Symbol, choose, widest

#: Functions that can give a view of their first argument.
VIEWS = {np.reshape, np.ravel, np.transpose, np.squeeze, np.expand_dims, np.swapaxes, np.moveaxis}
VIEWS |= {np.flip, np.flipud, np.fliplr, np.diagonal, np.broadcast_to, np.atleast_1d, np.atleast_2d}
VIEWS |= {np.split, np.array_split, np.matrix_transpose}
#: Functions that only move entries or do arithmetic on them, with the positions of their arrays.
_ON_ENTRIES: dict[Any, tuple[int, ...]] = {
    **dict.fromkeys((np.roll, np.tile, np.repeat, np.delete, np.take, np.pad), (0,)),
    **dict.fromkeys((np.diag, np.tril, np.triu, np.trace, np.diff), (0,)),
    **dict.fromkeys((np.append, np.outer, np.kron, np.inner, np.tensordot, np.cross), (0, 1)),
    **dict.fromkeys((np.convolve, np.polyval), (0, 1)),
    np.insert: (0, 2),
    np.einsum: (1, 2, 3, 4),
}
_JOINS = (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack)


def known(value: Any) -> Any:
    """Return a shape, an axis or such an argument with its stand-ins' values."""
    if isinstance(value, Symbol | Array):
        return value.known("a size or a position")
    if type(value) is dict:
        return {name: known(one) for name, one in value.items()}
    return type(value)(map(known, value)) if type(value) in (list, tuple) else value


def view(graph: Recorder, function: Any, array: Any, *rest: Any, **keywords: Any) -> Any:
    """Apply one of `VIEWS`."""
    array = as_array(graph, array)
    if not isinstance(array, Array):
        return from_entries(graph, function(entries_of(graph, array), *known(rest)))
    places = function(array.places, *known(rest), **known(keywords))
    return [*map(array.view, places)] if isinstance(places, list) else array.view(places)


def _on_entries(function: Any, graph: Recorder, *arguments: Any, **keywords: Any) -> Any:
    given = [
        entries_of(graph, as_array(graph, one)) if i in _ON_ENTRIES[function] else known(one)
        for i, one in enumerate(arguments)
    ]
    kinds = {
        entry.node.kind
        for i in _ON_ENTRIES[function]
        for one in given[i : i + 1]
        for entry in one.flat
    }
    counts = function in (np.trace, np.diff) and kinds == {TRUTH}
    if counts:
        raise TypeError(f"{function.__name__} of truth values cannot be traced")
    return from_entries(graph, function(*given, **known(keywords)), widest(*kinds or {FLOAT}))


def _join(function: Any, graph: Recorder, arrays: Any, *rest: Any, **keywords: Any) -> Any:
    parts = [entries_of(graph, part) for part in arrays]
    return from_entries(graph, function(parts, *known(rest), **known(keywords)))


def broadcast(
    graph: Recorder, function: Callable[..., Any], *operands: Any, out: Any = None
) -> Any:
    """Apply a function of NumPy's numbers to each entry."""
    given = [one if isinstance(one, Array) else as_array(graph, one) for one in operands]
    if any(isinstance(one, Array) for one in given):
        result = from_entries(graph, each(graph, function, *given))
    else:
        result = function(*given)
    if out is None:
        return result
    (target,) = out if isinstance(out, tuple) else (out,)
    target[...] = result
    return target


def _along(function: Callable[[list[Symbol]], Any]) -> Callable[..., Any]:
    """Make a reduction, with NumPy's arguments, of a function of a list."""

    def reduction(graph: Recorder, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        entries = entries_of(graph, as_array(graph, a))
        axes = range(entries.ndim) if axis is None else np.atleast_1d(known(axis))
        moved = np.moveaxis(entries, axes, range(-len(axes), 0))
        results = np.empty(moved.shape[: moved.ndim - len(axes)], dtype=object)
        for index in np.ndindex(results.shape):
            results[index] = function(list(moved[(*index, ...)].flat))
        return from_entries(graph, np.expand_dims(results, tuple(axes)) if keepdims else results)

    return reduction


def _counted(entry: Symbol) -> Symbol:
    return entry.to(WHOLE) if entry.node.kind == TRUTH else entry


def _total(entries: list[Symbol]) -> Any:
    return functools.reduce(operator.add, map(_counted, entries)) if entries else 0.0


def _variance(entries: list[Symbol]) -> Symbol:
    mean = _total(entries) / len(entries)
    return _total([(entry - mean) ** 2 for entry in entries]) / len(entries)


def _best_place(beats: Any, entries: list[Symbol]) -> Any:
    best, place = entries[0], 0
    for i, entry in enumerate(entries[1:], 1):
        is_better = beats(entry, best) | ((entry != entry) & (best == best))
        best, place = choose(is_better, entry, best), choose(is_better, i, place)  # type: ignore[assignment]
    return place


def _log_sum(entries: list[Symbol]) -> Symbol:
    top = functools.reduce(maths.maximum, entries)
    shift = choose(abs(top) < math.inf, top, 0.0)
    return shift + maths.log(_total([maths.exp(entry - shift) for entry in entries]))


def _softmax(graph: Recorder, x: Any, axis: Any = None) -> Any:
    x = as_array(graph, x)
    weights = maths.exp(x - x.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def _running(function: Any, graph: Recorder, a: Any, axis: Any = None) -> Any:
    return from_entries(graph, function(each(graph, _counted, as_array(graph, a)), known(axis)))


def _array(graph: Recorder, values: Any, dtype: Any = None, copy: bool | None = True) -> Any:
    kind = None if dtype is None or np.dtype(dtype).kind == "O" else kind_of(dtype)
    if kind not in (None, TRUTH) and np.dtype(dtype) not in (np.float64, np.int64):
        raise TypeError(f"an array of {np.dtype(dtype)} cannot be traced")
    if isinstance(values, Array) and kind in (None, values.kind) and not copy:
        return values
    return from_entries(graph, entries_of(graph, values), kind)


def _like(function: Any, graph: Recorder, a: Any, *rest: Any, **keywords: Any) -> Any:
    a = as_array(graph, a)
    example = np.zeros(a.shape, TYPES[a.kind if isinstance(a, Array) else a.node.kind])
    if function is np.full_like:
        return graph.call(np.full, (a.shape, *rest), {"dtype": example.dtype} | keywords)
    return graph.call(function, (example, *rest), keywords)


def _full(graph: Recorder, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return _array(graph, np.broadcast_to(entries_of(graph, fill_value), known(shape)), dtype)


def _clip(graph: Recorder, a: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    low, high = limits.pop("min", a_min), limits.pop("max", a_max)
    a = a if low is None else graph.call(np.maximum, (a, low), limits)
    return a if high is None else graph.call(np.minimum, (a, high), limits)


def _fill_diagonal(graph: Recorder, a: Array, val: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


def count_before(table: Array, is_before: Callable[[Symbol], Symbol]) -> Symbol:
    """Return how many of a sorted vector's entries pass a test, by a search with no loop."""
    graph, n_left = table.graph, len(table)
    start = graph.symbol(np.int64(0))
    while half := n_left // 2:
        start = choose(is_before(graph.symbol(table[start + half])), start + half, start)
        n_left -= half
    return start + is_before(graph.symbol(table[start]))


def _searchsorted(graph: Recorder, a: Any, v: Any, side: str = "left") -> Any:
    table, after = as_array(graph, a), operator.ge if side == "left" else operator.gt
    return broadcast(graph, lambda x: count_before(table, lambda entry: ~after(entry, x)), v)


def _interp(graph: Recorder, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, values = as_array(graph, xp), as_array(graph, fp)

    def at(point: Symbol) -> Symbol:
        i = maths.maximum(count_before(knots[:-1], lambda knot: knot <= point) - 1, 0)
        slope = (values[i + 1] - values[i]) / (knots[i + 1] - knots[i])
        inside = choose(point == knots[-1], values[-1], slope * (point - knots[i]) + values[i])
        inside = choose(point > knots[-1], values[-1] if right is None else right, inside)
        return choose(point < knots[0], values[0] if left is None else left, inside)

    return broadcast(graph, at, x)


def _norm(graph: Recorder, x: Any, *, axis: Any = None) -> Any:
    return _along(lambda entries: maths.sqrt(_total([one * one for one in entries])))(
        graph, x, axis
    )


def ufunc_method(graph: Recorder, ufunc: Any, name: str, a: Any, *rest: Any, **options: Any) -> Any:
    """Apply ``outer``, ``at``, ``reduce`` or ``accumulate``."""
    if name == "outer":
        a = as_array(graph, a)
        return graph.call(ufunc, (a[(..., *[None] * np.ndim(rest[0]))], *rest), options)
    if name == "at":
        index, values = np.broadcast_arrays(*(entries_of(graph, one) for one in rest))
        for i, value in zip(index.flat, values.flat, strict=True):
            a[i] = graph.call(ufunc, (a[i], value))
        return None
    entries = each(graph, _counted if ufunc in (np.add, np.multiply) else operator.pos, a)
    method = getattr(np.frompyfunc(UFUNCS[ufunc.__name__], 2, 1), name)
    return from_entries(graph, method(entries, *known(rest), **known(options)))


_maximum = _along(functools.partial(functools.reduce, maths.maximum))
_minimum = _along(functools.partial(functools.reduce, maths.minimum))
#: By the function, or by the name of one of SciPy's. Each takes the graph first.
ON_ARRAYS: dict[Any, Callable[..., Any]] = {
    **{function: functools.partial(_on_entries, function) for function in _ON_ENTRIES},
    **{function: functools.partial(_join, function) for function in _JOINS},
    **{function: functools.partial(_running, function) for function in (np.cumsum, np.cumprod)},
    **{one: functools.partial(_like, one) for one in (np.zeros_like, np.ones_like, np.full_like)},
    np.empty_like: functools.partial(_like, np.zeros_like),
    np.array: _array,
    np.copy: _array,
    np.asarray: functools.partial(_array, copy=None),
    np.ascontiguousarray: functools.partial(_array, copy=None),
    np.astype: _array,
    np.full: _full,
    np.sum: _along(_total),
    np.prod: _along(lambda entries: math.prod(map(_counted, entries))),
    np.mean: _along(lambda entries: _total(entries) / len(entries)),
    np.var: _along(_variance),
    np.std: _along(lambda entries: maths.sqrt(_variance(entries))),
    **dict.fromkeys((np.max, np.amax), _maximum),
    **dict.fromkeys((np.min, np.amin), _minimum),
    np.argmax: _along(functools.partial(_best_place, operator.gt)),
    np.argmin: _along(functools.partial(_best_place, operator.lt)),
    np.any: _along(lambda entries: functools.reduce(UFUNCS["logical_or"], entries).to(TRUTH)),
    np.all: _along(lambda entries: functools.reduce(UFUNCS["logical_and"], entries).to(TRUTH)),
    np.count_nonzero: _along(lambda entries: _total([entry != 0 for entry in entries])),
    np.where: lambda graph, condition, a, b: broadcast(graph, choose, condition, a, b),
    np.clip: _clip,
    **dict.fromkeys(
        (np.round, np.around),
        lambda graph, a, decimals=0: broadcast(
            graph, lambda x: round_as_numpy(x, known(decimals)), a
        ),
    ),
    np.searchsorted: _searchsorted,
    np.interp: _interp,
    np.matmul: algebra.matmul,
    np.dot: algebra.dot,
    np.linalg.solve: algebra.solve,
    np.linalg.inv: lambda graph, a: algebra.solve(graph, a, np.eye(len(a))),
    np.linalg.det: algebra.determinant,
    np.linalg.cholesky: algebra.cholesky,
    np.linalg.norm: _norm,
    "scipy.special.logsumexp": _along(_log_sum),
    "scipy.special.softmax": _softmax,
}
#: These must be given the stand-ins themselves, even for constants.
ON_ANY_ARRAYS: dict[Any, Callable[..., Any]] = {
    **{function: lambda g, *a, f=function, **k: view(g, f, *a, **k) for function in VIEWS},
    np.fill_diagonal: _fill_diagonal,
    np.copyto: lambda graph, dst, src: dst.__setitem__(..., src),
    np.shape: lambda graph, a: a.shape if hasattr(a, "shape") else entries_of(graph, a).shape,
    np.ndim: lambda graph, a: len(
        np.shape(a) if hasattr(a, "shape") else entries_of(graph, a).shape
    ),
    np.size: lambda graph, a: math.prod(graph.call(np.shape, (a,))),
    np.isscalar: lambda graph, element: isinstance(element, Symbol),
}
