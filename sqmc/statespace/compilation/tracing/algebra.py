"""Products, factors and solves. A large matrix that all the particles share stays whole."""

import functools
import operator
from typing import Any

import numpy as np

from sqmc import maths
from sqmc.compiler.graph import BUNDLE, FLOAT, ON_LOOP, ON_PARTICLE, WHOLE, Matrix, Node
from sqmc.statespace.compilation.tracing.arrays import Array, as_array, each, from_entries
from sqmc.statespace.compilation.tracing.recorder import FIXED, Recorder
from sqmc.statespace.compilation.tracing.symbols import Symbol, choose

#: A matrix with more entries than this is not written out.
MOST_WRITTEN_OUT = 150
# Below this share of entries that are not zero, a constant matrix is quicker written out.
_SPARSE = 0.1


def address_in_memory(array: Array) -> Node | None:
    """Return where an array starts, if it is in memory and the same for all particles."""
    stored = array.in_memory()
    if stored is None or stored.depends >= ON_PARTICLE:
        return None
    start = array.graph.shifted(stored.start.node, int(array.places.flat[0]))
    return array.graph.node("address", (start,), WHOLE, stored.table, stored.depends)


def _in_rows(graph: Recorder, vector: Array) -> list[Node]:
    return [graph.in_rows(graph.cast(entry.node, FLOAT)) for entry in vector.entries()]


def _sum(graph: Recorder, terms: Any) -> Symbol:
    return functools.reduce(operator.add, terms) if len(terms) else graph.symbol(0.0)


def product(matrix: Array, vector: Array, lower: bool = False) -> Array:
    """Return a matrix times a vector. With ``lower``, the entries above the diagonal are zero."""
    graph, (n_rows, n_columns) = matrix.graph, matrix.shape
    if n_columns != len(vector):
        raise ValueError(f"a matrix of shape {matrix.shape} meets a vector of {len(vector)}")
    is_large, used = matrix.size > MOST_WRITTEN_OUT, np.ones(matrix.shape, bool)
    if is_large and (values := matrix.constant()) is not None:
        used = values != 0
    varies = ON_PARTICLE <= vector.depends < ON_LOOP and FLOAT in (matrix.kind, vector.kind)
    is_dense = is_large and min(matrix.shape) > 1 and used.mean() > _SPARSE
    if varies and is_dense and (address := address_in_memory(matrix)) is not None:
        places = matrix.places
        strides = int(places[1, 0] - places[0, 0]), int(places[0, 1] - places[0, 0])
        operands = address, *_in_rows(graph, vector)
        bundle = graph.node("product", operands, BUNDLE, Matrix(n_rows, strides, lower))
        return as_array(graph, [Symbol(graph, one) for one in graph.parts(bundle, FLOAT * n_rows)])
    entries, read, results = vector.entries(), matrix.buffer.read, []
    for places, own in zip(matrix.places.tolist(), np.tril(used) if lower else used, strict=True):
        results.append(_sum(graph, [read(places[j]) * entries[j] for j in own.nonzero()[0]]))
    return as_array(graph, results)


def unless_missing(whole: Symbol, cov: Array, residuals: Array, seen: Array) -> Symbol:
    """Return a normal log density, or that of the residuals that are seen if some are not."""
    graph = cov.graph
    is_whole = graph.symbol(seen.all())
    if seen.depends & ON_PARTICLE:  # A state has no gaps, so one that is NaN is a mistake.
        return choose(is_whole, whole, np.nan)
    if cov.kind != FLOAT or not cov.places.flags.c_contiguous or address_in_memory(cov) is None:
        cov = graph.once(np.ascontiguousarray, cov, float)  # type: ignore[attr-defined]
    flags = [one.node for one in seen.entries()]
    operands: Any = address_in_memory(cov), *_in_rows(graph, residuals), *flags
    bundle = graph.node("marginal", operands, BUNDLE, Matrix(1, (len(cov), 1)))
    return choose(is_whole, whole, Symbol(graph, graph.parts(bundle, FLOAT)[0]))


def matmul(graph: Recorder, a: Any, b: Any) -> Any:
    """Do as ``a @ b`` does."""
    a, b = as_array(graph, a), as_array(graph, b)
    if (a.ndim, b.ndim) == (2, 1):
        return product(a, b)
    if (a.ndim, b.ndim) == (1, 2):
        return product(b.T, a)
    return from_entries(graph, np.matmul(a.entries(), b.entries()))


def dot(graph: Recorder, a: Any, b: Any) -> Any:
    """Do as ``np.dot`` does."""
    a, b = as_array(graph, a), as_array(graph, b)
    if max(a.ndim, b.ndim) > 2:
        return from_entries(graph, np.dot(a.entries(), b.entries()))
    return matmul(graph, a, b) if a.ndim and b.ndim else a * b


def _square(graph: Recorder, matrix: Any) -> Any:
    entries = each(graph, lambda entry: entry.to(FLOAT), matrix)
    if entries.ndim != 2 or len(entries) != len(entries.T):
        raise ValueError("linear algebra needs one square matrix")
    return entries


def _eliminate(graph: Recorder, rows: Any) -> Symbol:
    """Make rows upper triangular in place, with partial pivoting. Return the swaps' sign."""
    sign = graph.symbol(1.0)
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            is_larger = abs(rows[i, k]) > abs(rows[k, k])
            rows[[k, i], k:] = each(graph, choose, is_larger, rows[[i, k], k:], rows[[k, i], k:])
            sign = choose(is_larger, -sign, sign)
        for i in range(k + 1, len(rows)):
            ratio = choose(rows[k, k] == 0.0, 0.0, rows[i, k] / rows[k, k])
            rows[i, k:] = [a - ratio * b for a, b in zip(rows[i, k:], rows[k, k:], strict=True)]
    return sign


def solve(graph: Recorder, a: Any, b: Any) -> Any:
    """Do as ``np.linalg.solve`` does. A matrix that is the same at every step is inverted once."""
    a, b = as_array(graph, a), as_array(graph, b)
    if not a.depends & ~FIXED:
        return matmul(graph, graph.call(np.linalg.inv, (a,)), b)
    size, rows = len(a), np.column_stack([_square(graph, a), b.entries()])
    _eliminate(graph, rows)
    for k in reversed(range(size)):
        graph.check((rows[k, k] == 0.0).node)
        for j in range(size, rows.shape[1]):
            known = _sum(graph, rows[k, k + 1 : size] * rows[k + 1 :, j])
            rows[k, j] = (rows[k, j] - known) / rows[k, k]
    return from_entries(graph, rows[:, size:].reshape(b.shape))


def determinant(graph: Recorder, a: Any) -> Symbol:
    """Do as ``np.linalg.det`` does."""
    rows = _square(graph, a)
    return functools.reduce(operator.mul, [_eliminate(graph, rows), *rows.diagonal()])


def cholesky(graph: Recorder, a: Any) -> Any:
    """Do as ``np.linalg.cholesky`` does."""
    matrix = _square(graph, a)
    factor = np.full(matrix.shape, 0.0, dtype=object)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = matrix[i, j] - _sum(graph, factor[i, :j] * factor[j, :j])
        if i == j:
            graph.check((rest <= 0.0).node)
        factor[i, j] = maths.sqrt(rest) if i == j else rest / factor[j, j]
    return from_entries(graph, factor)
