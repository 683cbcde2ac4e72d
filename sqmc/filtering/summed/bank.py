"""A block of Kalman filters, one a particle (Chen and Liu, 2000).

Every number is a row with a column a particle, so the arithmetic runs in vectors however small
the matrices are. A covariance that all the particles share is kept in the first column alone.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from sqmc.compiler.calling import MOVE, TIME, Frame, call_loop, copy
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Indices, Matrices, Matrix, Vector
from sqmc.errors import ModelError
from sqmc.kernels.weights import vector_log
from sqmc.statespace.compilation.analysis.conditional import Coefficients, Conditional
from sqmc.statespace.compilation.evaluator import aligned_zeros
from sqmc.statespace.compilation.program import Program
from sqmc.wording import at_step

#: An observation whose variance is below this share of its terms has none but rounding's.
_CANCELLED = 1e-14


class Bank(NamedTuple):
    """For n sampled components, and a linear vector of length m."""

    frame: Frame
    block: Matrix
    coefficients: tuple[Coefficients, Coefficients]
    n_sampled: int
    size: int
    shared: bool
    #: (rows, width): the sampled components, one number that a filter may have them carry, the
    #: mean, and the covariance's lower triangle. The next two are views of the last parts.
    particles: Matrix
    mean: Matrix
    cov: Matrix
    log_weights: Vector
    #: (k or 1, m + 2, width): for each entry of y, its gain, its error over its variance, and one
    #: over that variance.
    gains: Matrices
    work: Matrix


def n_rows(form: Conditional) -> int:
    """Return how many numbers a particle has."""
    return len(form.sampled) + 1 + form.size * (form.size + 3) // 2


def make_bank(form: Conditional, program: Program, keeps_gains: bool = False) -> Bank:
    """Allocate a bank, which one thread may use."""
    (frame, block), n, m = form.loop.wired(program), len(form.sampled), form.size
    width, n_gains = block.shape[1], len(form.coefficients[0].columns) if keeps_gains else 1
    particles = aligned_zeros(n_rows(form), width)
    return Bank(
        frame,
        block,
        form.coefficients,
        n,
        m,
        form.shared,
        particles,
        particles[n + 1 : n + 1 + m],
        particles[n + 1 + m :],
        aligned_zeros(width),
        aligned_zeros(n_gains, m + 2, width),
        aligned_zeros(m * m + 2 * m + 3, width),
    )


def raise_failure(program: Program, bank: Bank) -> NoReturn:
    """Report the step at which a bank's loop raised, or gave NaN."""
    raise ModelError(
        f"{at_step(bank.frame[TIME], capital=True)}, {program.model!r} raised an error or gave "
        "NaN. Look for a negative scale, probabilities that do not sum to 1, an index out of "
        "range, or a missing covariate."
    )


@inline
def packed(i: int, j: int) -> int:
    """Return the row of a covariance's entry."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@inline
def _fill(row: Vector, value: float, count: int) -> None:
    for p in range(count):
        row[p] = value


@inline
def _add_product(target: Vector, a: Vector, b: Vector, count: int) -> None:
    for p in range(count):
        target[p] += a[p] * b[p]


@inline
def _take_product(target: Vector, a: Vector, b: Vector, count: int) -> None:
    for p in range(count):
        target[p] -= a[p] * b[p]


@inline
def _set_product(target: Vector, a: Vector, b: Vector, count: int) -> None:
    for p in range(count):
        target[p] = a[p] * b[p]


@inline
def _share(bank: Bank, row: Vector, count: int) -> None:
    _fill(row, row[0], count if bank.shared else 0)


@lean_kernel
def gather(bank: Bank, source: Matrix, chosen: Indices, target: Matrix, count: int) -> None:
    """Copy some particles to the first columns of another array."""
    n_own = len(source) - len(bank.cov) * bank.shared
    for j in range(n_own):
        own, row = source[j], target[j]
        for p in range(count):
            row[p] = own[chosen[p]]
    for j in range(n_own, len(source)):
        target[j, 0] = source[j, 0]


@lean_kernel
def put(bank: Bank, target: Matrix, start: int, count: int) -> None:
    """Copy the bank's particles to an array, from the column ``start``."""
    n_own = len(target) - len(bank.cov) * bank.shared
    for j in range(n_own):
        copy(bank.particles[j], target[j, start:], count)
    for j in range(n_own, len(target)):
        target[j, 0] = bank.particles[j, 0]


@lean_kernel
def move(bank: Bank, time: int, y: Vector, count: int) -> bool:
    """Move the sampled components by the noise in the block, and predict the linear ones."""
    block, own, m, work = bank.block, bank.coefficients[min(time, 1)], bank.size, bank.work
    wide, (starts, columns, entries, constants) = 1 if bank.shared else count, own.move
    for j in range(bank.n_sampled):
        copy(bank.particles[j], block[j], count)
    copy(y, block[-1], y.size)
    if not call_loop(bank.frame, MOVE, time, count):
        return False
    for j in range(bank.n_sampled):
        copy(block[own.sampled[j]], bank.particles[j], count)
    for i in range(m):
        copy(block[constants[i]], work[i], count)
        for e in range(starts[i], starts[i + 1]):
            _add_product(work[i], block[entries[e]], bank.mean[columns[e]], count)
    for i in range(m):
        copy(work[i], bank.mean[i], count)
    for i in range(0 if own.still else m):
        for j in range(m):
            _fill(work[i * m + j], 0.0, wide)
            for e in range(starts[i], starts[i + 1]):
                _add_product(
                    work[i * m + j], block[entries[e]], bank.cov[packed(columns[e], j)], wide
                )
    for i in range(0 if own.still else m):
        for j in range(i + 1):
            target = bank.cov[packed(i, j)]
            _fill(target, 0.0, wide)
            for e in range(starts[j], starts[j + 1]):
                _add_product(target, block[entries[e]], work[i * m + columns[e]], wide)
    for e in range(len(own.noise)):
        target, source = bank.cov[packed(own.noise[e, 0], own.noise[e, 1])], block[own.noise[e, 2]]
        for p in range(wide):
            target[p] += source[p]
    return True


@lean_kernel
def observe(bank: Bank, time: int, y: Vector, count: int) -> bool:
    """Update by each entry of y in turn, and add to the log weights. Return False after a NaN."""
    block, own, m, work = bank.block, bank.coefficients[min(time, 1)], bank.size, bank.work
    wide, (starts, columns, entries, constants) = 1 if bank.shared else count, own.seen
    variance, least, total = work[2 * m], work[2 * m + 1], work[2 * m + 2]
    _fill(total, 0.0, count)
    for i in range(m):
        copy(bank.cov[packed(i, i)], work[m + i], wide)
    for k in range(len(own.columns)):
        value, gain = y[own.columns[k]], bank.gains[min(k, len(bank.gains) - 1)]
        if value != value:
            continue
        error, precision, centre = gain[m], gain[m + 1], block[constants[k]]
        for p in range(count):
            error[p] = value - centre[p]
        copy(block[own.variances[k]], variance, wide)
        _fill(least, 0.0, wide)
        for i in range(m):
            _fill(work[i], 0.0, wide)
            for e in range(starts[k], starts[k + 1]):
                _add_product(work[i], block[entries[e]], bank.cov[packed(i, columns[e])], wide)
        for e in range(starts[k], starts[k + 1]):
            slope, before = block[entries[e]], work[m + columns[e]]
            _take_product(error, slope, bank.mean[columns[e]], count)
            _add_product(variance, slope, work[columns[e]], wide)
            for p in range(wide):
                least[p] += _CANCELLED * slope[p] * slope[p] * before[p]
        for p in range(wide):  # With no variance there is no density, and the weight is zero.
            is_void = variance[p] <= least[p]
            precision[p] = 0.0 if is_void else 1.0 / variance[p]
            variance[p] = math.inf if is_void else vector_log(math.tau * variance[p])
        _share(bank, precision, count)
        _share(bank, variance, count)
        for p in range(count):
            total[p] += variance[p] + error[p] * error[p] * precision[p]
        for i in range(m):
            _set_product(gain[i], work[i], precision, wide)
            _share(bank, gain[i], count)
            _add_product(bank.mean[i], gain[i], error, count)
            for j in range(i + 1):
                _take_product(bank.cov[packed(i, j)], gain[i], work[j], wide)
        _set_product(error, error, precision, count)
    legal, prior, log_weights = True, block[own.log_weight], bank.log_weights
    for p in range(count):  # An outcome that cannot happen may have any coefficients.
        log_weights[p] += prior[p] - 0.5 * total[p] if prior[p] != -math.inf else -math.inf
        legal &= log_weights[p] < math.inf
    return legal


@lean_kernel
def add_overlap(bank: Bank, centre: Vector, cov: Vector, out: Vector, count: int) -> None:
    """Add the log integral of each filter's law times a Gaussian function, up to a constant.

    That function has a packed covariance, whose diagonal is infinite where it is flat.
    """
    m, wide, work = bank.size, 1 if bank.shared else count, bank.work
    rest, factor, logs, inverse = work[m * m :], work[-1], work[-2], work[-3]
    for i in range(m):
        for p in range(count):
            rest[i, p] = bank.mean[i, p] - centre[i]
    for e in range(len(cov)):
        source, target, more = bank.cov[e], work[e], cov[e]
        for p in range(wide):
            target[p] = source[p] + more
    for j in range(m):
        if cov[packed(j, j)] == math.inf:
            continue
        pivot, own = work[packed(j, j)], rest[j]
        for p in range(wide):  # Any finite value leaves the likelihood unbiased.
            is_regular = 0.0 < pivot[p] < math.inf
            inverse[p] = 1.0 / pivot[p] if is_regular else 0.0
            logs[p] = vector_log(pivot[p]) if is_regular else 0.0
        _share(bank, inverse, count)
        _share(bank, logs, count)
        for p in range(count):
            out[p] -= 0.5 * (logs[p] + own[p] * own[p] * inverse[p])
        for i in range(j + 1, m):
            _set_product(factor, work[packed(i, j)], inverse, wide)
            _share(bank, factor, count)
            _take_product(rest[i], factor, own, count)
            for k in range(j + 1, i + 1):
                _take_product(work[packed(i, k)], factor, work[packed(k, j)], wide)
    for p in range(count):
        out[p] = out[p] if np.abs(out[p]) < math.inf else 0.0
