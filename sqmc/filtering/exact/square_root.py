"""The Kalman filter and smoother, by rotations of square roots (Morf and Kailath, 1975).

The filtering law is held as x_t = m_t + L_t z_t, where z_t is standard normal given y_0 .. y_t. A
step writes the observation, the state and the last z in terms of independent normals, and rotates
those normals until the array is triangular. With x_t = c + F x_{t-1} + G w and
y_t = b + H (x_{t-1}, x_t) + V v::

               z_{t-1}  w   v                e   z_t  r
    y_t      [   H J        V ]            [ S   0    0 ]
    x_t      [  F L     G   0 ]     ->     [ K   L_t  0 ]      J = [ L    0 ]
    z_{t-1}  [   I      0   0 ]            [ A   B    C ]          [ F L  G ]

The observation fixes e. The last row is then the smoother's step, z_{t-1} = A e + B z_t + C r. So
no variance is ever subtracted and no covariance inverted, and singular noise needs no special case.

A diffuse start puts q flat unknowns before z, as further columns. Then e is linear in them, and
each observation adds a row to a triangle of least squares: de Jong's (1991) augmented filter.
Solving for the unknowns returns to the plain filter. That is put off until every pivot is strong,
since the first q rows may be nearly collinear, and extrapolating from them would take every digit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.jit import inline, kernel, lean_kernel
from sqmc.kernels.dense import dot

#: A sum this much smaller than its terms is rounding error, and is set to zero. Left in, it would
#: pass for information about a direction that has not been observed.
CANCELLED = 1e-12
#: A pivot's strength is its share of the terms that it is the sum of. One is taken if it is strong
#: or, where the filter can wait no longer, if it stands clear of rounding.
_STRONG, CLEAR = 1e-3, 1e-9


class Affine(NamedTuple):
    """At each of n steps, a draw is ``intercept + slope @ input + root @ normals``."""

    intercept: FloatArray  # (n, size)
    slope: FloatArray  # (n, size, inputs)
    root: FloatArray  # (n, size, size)


class Gaussians(NamedTuple):
    """At each of n steps, a law with covariance ``root @ root.T``."""

    mean: FloatArray  # (n, d)
    root: FloatArray  # (n, d, columns)


class Laws(NamedTuple):
    """What the filter holds at each of n steps. The state is ``mean + root @ (unknowns, z)``."""

    mean: FloatArray  # (n, d)
    root: FloatArray  # (n, d, q + d)
    #: The unknowns that have yet to be solved for.
    free: NDArray[np.bool_]  # (n, q)
    #: Each row times (unknowns, 1) is standard normal, or the row is zero.
    deferred: FloatArray  # (n, q, q + 1)
    #: How large the terms of those coefficients were, and then those that updated the state's.
    sizes: FloatArray  # (n, q + d, q)


class _Array(NamedTuple):
    """One step's rows, each ``centre + space @ (unknowns, normals)``. An equation's is zero."""

    centre: FloatArray
    space: FloatArray
    sizes: FloatArray


@inline
def _cleaned(total: float, magnitude: float) -> float:
    return 0.0 if abs(total) < CANCELLED * magnitude else total


@lean_kernel
def _multiply(left: FloatArray, right: FloatArray, product: FloatArray, terms: FloatArray) -> None:
    """Write ``left @ right`` into the top left corner of ``product``. ``terms`` is scratch."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            product[i, j] = terms[j] = 0.0
        for k in range(right.shape[0]):
            factor = left[i, k]
            for j in range(right.shape[1] if factor != 0.0 else 0):
                product[i, j] += factor * right[k, j]
                terms[j] += abs(factor * right[k, j])
        for j in range(right.shape[1]):
            product[i, j] = _cleaned(product[i, j], terms[j])


@lean_kernel
def _place(source: FloatArray, target: FloatArray, row: int, column: int) -> None:
    """Copy a matrix into another, from the given corner."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[row + i, column + j] = source[i, j]


@lean_kernel
def _triangularise(array: FloatArray, first_column: int) -> None:
    """Rotate columns until the array is lower triangular, which leaves ``array @ array.T`` alone.

    Each row's largest entry is its pivot, so a short column never takes on a long one's rounding.
    """
    n_rows, n_columns = array.shape
    for i in range(n_rows):
        pivot = own = first_column + i
        for j in range(own + 1, n_columns):
            if abs(array[i, j]) > abs(array[i, pivot]):
                pivot = j
        for row in range(i, n_rows):
            array[row, own], array[row, pivot] = array[row, pivot], array[row, own]
        for j in range(own + 1, n_columns):
            if array[i, j] == 0.0:
                continue
            tangent = array[i, j] / array[i, own]
            cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
            sine = tangent * cosine
            for row in range(i, n_rows):
                first, second = array[row, own], array[row, j]
                array[row, own] = cosine * first + sine * second
                array[row, j] = _cleaned(cosine * second - sine * first, abs(sine * first))
            array[i, j] = 0.0


@lean_kernel
def _substitute(array: _Array, row: int, column: int, end: int, n_columns: int) -> None:
    """Solve an equation for one variable, and put that into the first columns of later rows."""
    centre, space, sizes = array
    for other in range(row + 1, end):
        if space[other, column] != 0.0:
            factor = space[other, column] / space[row, column]
            centre[other] -= factor * centre[row]
            for j in range(n_columns):
                term = factor * space[row, j]
                space[other, j] = _cleaned(space[other, j] - term, abs(term))
            for j in range(min(n_columns, sizes.shape[1]) if other < len(sizes) else 0):
                sizes[other, j] = max(sizes[other, j], abs(factor) * sizes[row, j])


@lean_kernel
def _eliminate(
    array: _Array, first: int, stop: int, end: int, least: float, free: NDArray[np.bool_]
) -> int:
    """Solve the equations before ``stop`` for unknowns, strongest first. Return the next row.

    Those that are solved move to the top, where each leaves its pivot in ``centre``.
    """
    centre, space, sizes = array
    while True:
        best, row, column = least, first, -1
        for j in range(len(free) if first < stop else 0):
            top = first  # The equations have unit noise, so this one says most about the unknown.
            for i in range(first + 1, stop):
                top = i if abs(space[i, j]) > abs(space[top, j]) else top
            if abs(space[top, j]) > best * sizes[top, j]:
                best, row, column = abs(space[top, j]) / sizes[top, j], top, j
        if column < 0:
            return first
        centre[first], centre[row] = centre[row], centre[first]
        for j in range(space.shape[1]):
            space[first, j], space[row, j] = space[row, j], space[first, j]
        for j in range(len(free)):
            sizes[first, j], sizes[row, j] = sizes[row, j], sizes[first, j]
        _substitute(array, first, column, end, space.shape[1])
        centre[first], free[column], first = space[first, column], False, first + 1


@kernel
def _is_well_posed(array: _Array, first: int, end: int) -> bool:
    """Whether the equations have a strong pivot for every unknown that is in any of them."""
    q = array.sizes.shape[1]
    trial = _Array(np.zeros(end), np.zeros((end, q)), array.sizes[:end].copy())
    unsolved, n_unknowns = np.zeros(q, np.bool_), 0
    for j in range(q):
        for i in range(first, end):
            trial.space[i, j] = array.space[i, j]
            unsolved[j] |= array.space[i, j] != 0.0
        n_unknowns += unsolved[j]
    solved = first + n_unknowns
    return solved <= end and _eliminate(trial, first, end, end, _STRONG, unsolved) == solved


@lean_kernel
def _defer(array: _Array, row: int, sd: float, deferred: FloatArray, sizes: FloatArray) -> float:
    """Rotate an equation with noise ``sd`` into the triangle. Return its standardised residual."""
    q, own, own_sizes = len(deferred), array.space[row], array.sizes[row]
    own[q] = array.centre[row]
    for i in range(q):
        if own[i] != 0.0:
            length = math.hypot(deferred[i, i], own[i] / sd)
            cosine, sine = deferred[i, i] / length, own[i] / sd / length
            for j in range(i, q + 1):
                first, second = deferred[i, j], own[j] / sd
                deferred[i, j] = cosine * first + sine * second
                own[j] = sd * (cosine * second - sine * first)
            for j in range(q):
                first, second = sizes[i, j], own_sizes[j] / sd
                sizes[i, j] = math.sqrt((cosine * first) ** 2 + (sine * second) ** 2)
                own_sizes[j] = sd * math.sqrt((cosine * second) ** 2 + (sine * first) ** 2)
    return own[q] / sd


@lean_kernel
def _measure(
    array: _Array, row: int, reach: FloatArray, slope: FloatArray, root: FloatArray
) -> float:
    """Size a new equation's terms, ``|H| (I, |F|) |root|``. Divide by its noise and return that."""
    own, sizes, q = array.space[row], array.sizes[row], array.sizes.shape[1]
    noise = math.sqrt(dot(own[q:], own[q:])) or 1.0
    for k in range(len(root)):
        weight = reach[k]
        for i in range(len(root)):
            weight += reach[len(root) + i] * abs(slope[i, k])
        for j in range(q):
            sizes[j] += weight * abs(root[k, j]) / noise
    for j in range(len(own)):
        own[j] = _cleaned(own[j] / noise, sizes[j] if j < q else 0.0)
    array.centre[row] /= noise
    return noise


@kernel
def filter_steps(
    move: Affine,
    observation: Affine,
    reach: FloatArray,
    y: FloatArray,
    laws: Laws,
    results: Laws,
    backward: Affine,
    increments: FloatArray,
    first_settled: int,
) -> int:
    """Take n steps, or stop at an observation with a singular covariance. Return the steps taken.

    Step t goes from row t of ``laws`` to row t + 1 of ``results``, which may be the same arrays.
    From step ``first_settled`` on nothing is deferred. ``reach``, (k, 2d), is the largest that each
    entry of H gets. ``backward`` gets (A e, B, C) for (unknowns, z), unless it has no rows.
    """
    size, n_observed, q = move.intercept.shape[1], y.shape[1], laws.free.shape[1]
    # Rows: the equations, which end at the state's; then z_{t-1}, and the unknowns.
    state, last = q + n_observed, q + n_observed + size
    n_rows = last + (size + q if len(backward.intercept) else 0)
    space = np.empty((n_rows, n_observed + 2 * size + 3 * q))
    array = _Array(np.empty(n_rows), space, np.empty((last, q)))
    centre, terms = array.centre, np.empty(q + 2 * size)
    pair_mean, pair_root = np.zeros(2 * size), np.zeros((2 * size, q + 2 * size))
    t, noiseless = 0, False
    while t < len(y):
        # The law of (x_{t-1}, x_t) before y_t is seen. Its root is J.
        for i in range(size):
            pair_mean[i] = laws.mean[t, i]
            pair_mean[size + i] = move.intercept[t, i] + dot(move.slope[t, i], laws.mean[t])
        _place(laws.root[t], pair_root, 0, 0)
        _multiply(move.slope[t], laws.root[t], pair_root[size:], terms)
        _place(move.root[t], pair_root, size, q + size)

        n_free = 0
        for j in range(q):
            results.free[t + 1, j] = laws.free[t, j]
            n_free += laws.free[t, j]
        first, end, term = state, n_rows if n_free else min(n_rows, last + size), 0.0
        space[0 if n_free else q : end] = 0.0
        centre[:] = 0.0
        array.sizes[0 if n_free else q :] = 0.0
        for i in range(q):
            if laws.deferred[t, i, i] != 0.0:
                first -= 1
                _place(laws.deferred[t, i : i + 1, :q], space, first, 0)
                _place(laws.sizes[t, i : i + 1], array.sizes, first, 0)
                centre[first] = laws.deferred[t, i, q]
                space[first, q + 2 * size + n_observed + i] = 1.0
        first_deferred = first
        for i in range(n_observed - 1, -1, -1):
            if not math.isnan(y[t, i]):
                first, term = first - 1, term - 0.5 * math.log(2 * math.pi)
                _multiply(observation.slope[t, i : i + 1], pair_root, space[first:], terms)
                _place(observation.root[t, i : i + 1], space, first, q + 2 * size)
                error = observation.intercept[t, i] - y[t, i]
                centre[first] = error + dot(observation.slope[t, i], pair_mean)
                if n_free:
                    term -= math.log(_measure(array, first, reach[i], move.slope[t], laws.root[t]))
        _place(pair_root[size:], space, state, 0)
        for i in range(size):
            centre[state + i] = pair_mean[size + i]
        for i in range(end - last):
            space[last + i, (q + i) % (q + size)] = i < size or laws.free[t, i - size]

        if n_free:
            _place(laws.sizes[t, q:], array.sizes, state, 0)
            due = t <= q or t % q == 0  # The trial costs as much as a step.
            settles = t >= first_settled or (due and _is_well_posed(array, first, state))
            stop, solved = state if settles else first_deferred if noiseless else first, first
            first = _eliminate(array, first, stop, end, CLEAR, results.free[t + 1])
            for row in range(solved, first):
                term -= math.log(abs(centre[row]))
            for row in range(first, last if settles else first):
                for j in range(q):  # What was too weak to solve for is taken for rounding.
                    if row < state or abs(space[row, j]) < CLEAR * array.sizes[row, j]:
                        space[row, j] = 0.0
            results.deferred[t + 1] = 0.0
            results.sizes[t + 1] = 0.0

        # The density of the other equations is that of e, over the determinant of S.
        _triangularise(space[first:end], q)
        own = q
        while own - q < state - first and space[first + own - q, own] != 0.0:
            row, sd = first + own - q, space[first + own - q, own]
            _substitute(array, row, own, end, q if n_free else 0)
            error = _defer(array, row, sd, results.deferred[t + 1], results.sizes[t + 1])
            term -= 0.5 * error * error + math.log(abs(sd))
            own += 1
        if own - q < state - first:  # An equation with no noise cannot be deferred.
            if noiseless or not n_free:
                return t
            noiseless = True
            continue

        increments[t] = term
        if n_free:
            _place(array.sizes[state:], results.sizes[t + 1], q, 0)
        for i in range(size):
            results.mean[t + 1, i] = centre[state + i]
        _place(space[state:last, :q], results.root[t + 1], 0, 0)
        _place(space[state:last, own : own + size], results.root[t + 1], 0, q)
        for i in range(end - last):
            row, j = last + i, (q + i) % (q + size)
            backward.intercept[t, j] = centre[row]
            _place(space[row : row + 1, :q], backward.slope[t], j, 0)
            _place(space[row : row + 1, own : own + size], backward.slope[t], j, q)
            _place(space[row : row + 1, own + size : own + 2 * size + q], backward.root[t], j, 0)
        t, noiseless = t + 1, False
    return t


@kernel
def smooth_steps(
    filtered: Gaussians,
    backward: Affine,
    z_mean: FloatArray,
    z_root: FloatArray,
    smoothed: Gaussians,
) -> None:
    """Go back over n steps. The law of (unknowns, z) given all the data starts as the last's."""
    width, size = len(z_mean), filtered.mean.shape[1]
    space, earlier_mean, terms = np.empty((width, 2 * width)), np.empty(width), np.empty(width)
    for t in range(len(filtered.mean) - 1, -1, -1):
        # x_t = m_t + L_t z_t
        for i in range(size):
            smoothed.mean[t, i] = filtered.mean[t, i] + dot(filtered.root[t, i], z_mean)
        _multiply(filtered.root[t], z_root, smoothed.root[t], terms)
        # z_{t-1} = A e + B z_t + C r
        for i in range(width):
            earlier_mean[i] = backward.intercept[t, i] + dot(backward.slope[t, i], z_mean)
        for i in range(width):
            z_mean[i] = earlier_mean[i]
        _multiply(backward.slope[t], z_root, space, terms)
        _place(backward.root[t], space, 0, width)
        _triangularise(space, 0)
        _place(space[:, :width], z_root, 0, 0)
