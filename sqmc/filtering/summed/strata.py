"""Sorts the children of particles into strata, whose weights thinning then keeps exactly.

A weight says how likely a child is now, and not whether later data may need it. That depends on
its state: its regime, and its Kalman filter, which remembers a rare move long after the regime has
changed back. So children whose filters lie far out are thinned only against their neighbours.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Indices, Matrix, Vector
from sqmc.filtering.summed.bank import Bank, packed

#: So many regimes are thinned apart. Any more go with the last.
_MOST_REGIMES = 32
#: A filter is in a tail beyond this many of the whole law's standard deviations.
_TAIL = 2.0
#: A tail is cut into rings of this width in standard deviations, which beyond the second number
#: grows in proportion to the distance.
_WIDTH, _EVEN_UNTIL, _N_RINGS = 0.25, 4.0, 128
#: A direction has three tails: the mean may be low or high, or the variance large.
_N_SIDES = 3
#: There is at most one stratum in the tails for this many places.
_PLACES_EACH = 8
#: A spread within this share of a mean, or a variance within it of another, is rounding.
_ROUNDING = 1e-12


class Strata(NamedTuple):
    """The first strata are the middles of the regimes, and may be empty. The rest are in tails."""

    #: (children,) each: a child's regime, ring and stratum, and the possible children by stratum.
    regimes: Indices
    rings: Indices
    labels: Indices
    order: Indices
    #: (children,): the square of a child's distance, in the direction in which that is greatest.
    squares: Vector
    #: (2, children): the children's means and variances in one direction.
    projected: Matrix
    #: (m,) and (m, m) each: the whole law's mean and covariance, and uncorrelated directions in it.
    centre: Vector
    cov: Matrix
    directions: Matrix
    #: A child in each regime.
    examples: Indices
    #: (rings, regimes): the stratum of each pair while they are being numbered, and otherwise 0.
    table: NDArray[np.uint32]
    #: Where each stratum begins in ``order``.
    edges: NDArray[np.int64]


def make_strata(n_children: int, n_linear: int) -> Strata:
    """Allocate the strata."""
    regimes, rings, labels, order = np.zeros((4, n_children), np.uint32)
    examples = np.zeros(_MOST_REGIMES, np.uint32)
    table = np.zeros((n_linear * _N_SIDES * _N_RINGS, _MOST_REGIMES), np.uint32)
    edges = np.zeros(_MOST_REGIMES + n_children + 1, np.int64)
    floats, matrices = np.zeros((3, n_children)), np.zeros((2, n_linear, n_linear))
    law = np.zeros(n_linear), matrices[0], matrices[1]
    return Strata(
        regimes, rings, labels, order, floats[0], floats[1:], *law, examples, table, edges
    )


@inline
def alike(left: Matrix, i: int, right: Matrix, j: int, n_rows: int) -> bool:
    """Whether two particles agree in their first rows."""
    same = True
    for k in range(n_rows):
        same &= left[k, i] == right[k, j]
    return same


@lean_kernel
def _find_regimes(strata: Strata, states: Matrix, logs: Vector, n_sampled: int, most: int) -> int:
    """Set the possible children's regimes, and return how many there are."""
    n_regimes = 0
    for p in range(logs.size):
        if logs[p] > -math.inf:
            k = 0
            while k < min(n_regimes, most - 1):
                if alike(states, p, states, strata.examples[k], n_sampled):
                    break
                k += 1
            n_regimes, strata.examples[k], strata.regimes[p] = max(n_regimes, k + 1), p, k
    return n_regimes


@lean_kernel
def _find_law(strata: Strata, bank: Bank, states: Matrix, logs: Vector, weights: Vector) -> None:
    """Set the mean and covariance of the mixture of the children's filters."""
    centre, first, stride, total = strata.centre, bank.n_sampled + 1, 0 if bank.shared else 1, 0.0
    for p in range(logs.size):
        total += weights[p] if logs[p] > -math.inf else 0.0
    for i in range(bank.size):
        means, mean = states[first + i], 0.0
        for p in range(logs.size):
            mean += weights[p] * means[p] if logs[p] > -math.inf else 0.0
        centre[i] = mean = mean / total
        for j in range(i + 1):
            others, within, cov = states[first + j], states[first + bank.size + packed(i, j)], 0.0
            for p in range(logs.size):
                own = (means[p] - mean) * (others[p] - centre[j]) + within[p * stride]
                cov += weights[p] * own if logs[p] > -math.inf else 0.0
            strata.cov[i, j] = cov / total


@lean_kernel
def _find_direction(strata: Strata, i: int) -> float:
    """Take from a component what the earlier ones explain, and return the variance that is left.

    A jump may be small beside the spread of each component, and yet large in a sum that the data
    have pinned down. This is a row of an LDL' factorisation, which overwrites the covariance.
    """
    cov, direction = strata.cov, strata.directions[i]
    least = max(_ROUNDING * cov[i, i], (_ROUNDING * strata.centre[i]) ** 2, 1e-300)
    direction[:], direction[i] = 0.0, 1.0
    for j in range(i):
        for k in range(j):
            cov[i, j] -= cov[i, k] * cov[j, k] * cov[k, k]
        cov[i, j] /= cov[j, j]
        cov[i, i] -= cov[i, j] ** 2 * cov[j, j]
        for k in range(j + 1):
            direction[k] -= cov[i, j] * strata.directions[j, k]
    cov[i, i] = variance = max(cov[i, i], least)
    return float(variance)


@lean_kernel
def _project(strata: Strata, bank: Bank, states: Matrix, i: int, n_children: int) -> None:
    """Set the children's centred means and their variances in a direction."""
    means, variances, direction = strata.projected[0], strata.projected[1], strata.directions[i]
    first, means[:n_children], variances[:n_children] = bank.n_sampled + 1, 0.0, 0.0
    for j in range(i + 1):
        row, factor, centre = states[first + j], direction[j], strata.centre[j]
        for p in range(n_children):
            means[p] += factor * (row[p] - centre)
        for k in range(j + 1):
            row = states[first + bank.size + packed(j, k)]
            factor = direction[j] * direction[k] * (1.0 if j == k else 2.0)
            for p in range(1 if bank.shared else n_children):
                variances[p] += factor * row[p]


@lean_kernel
def _find_rings(strata: Strata, bank: Bank, states: Matrix, logs: Vector) -> int:
    """Put the children that are in tails first in ``order``, with their rings. Return how many."""
    squares, rings = strata.squares, strata.rings
    means, variances = strata.projected[0], strata.projected[1]
    squares[: logs.size], stride = 0.0, 0 if bank.shared else 1
    for i in range(bank.size):
        precision = 1.0 / _find_direction(strata, i)
        _project(strata, bank, states, i, logs.size)
        for p in range(logs.size):
            apart, wide = means[p] ** 2 * precision, variances[p * stride] * precision
            if max(apart, wide) > squares[p]:
                side = 2 if wide > apart else int(means[p] > 0)
                squares[p], rings[p] = max(apart, wide), (i * _N_SIDES + side) * _N_RINGS
    n_far = 0
    for p in range(logs.size):
        if logs[p] > -math.inf and squares[p] > _TAIL**2:
            ring = math.asinh(math.sqrt(squares[p]) / _EVEN_UNTIL) * _EVEN_UNTIL / _WIDTH
            rings[p] += int(min(ring, _N_RINGS - 1.0))
            strata.order[n_far], n_far = p, n_far + 1
    return n_far


@lean_kernel
def _label_tails(strata: Strata, far: Indices, n_regimes: int, most: int) -> int:
    """Join neighbouring rings until there are at most ``most`` strata in all. Return how many."""
    table, shift = strata.table, 0
    while (2 * len(table)) >> shift > 1:
        n_strata = n_regimes
        for p in far:
            ring, regime = strata.rings[p] >> shift, strata.regimes[p]
            if not table[ring, regime]:
                table[ring, regime], n_strata = n_strata, n_strata + 1
            strata.labels[p] = table[ring, regime]
        for p in far:
            table[strata.rings[p] >> shift, strata.regimes[p]] = 0
        if n_strata <= most:
            return n_strata
        shift += 1
    for p in far:
        strata.labels[p] = strata.regimes[p]
    return n_regimes


@lean_kernel
def stratify(
    strata: Strata, bank: Bank, states: Matrix, logs: Vector, weights: Vector, n_places: int
) -> tuple[int, int]:
    """Order the possible children by stratum. Return the numbers of regimes and of strata."""
    n_regimes = _find_regimes(strata, states, logs, bank.n_sampled, min(_MOST_REGIMES, n_places))
    labels, edges = strata.labels, strata.edges
    for p in range(logs.size):
        labels[p] = strata.regimes[p]
    _find_law(strata, bank, states, logs, weights)
    far = strata.order[: _find_rings(strata, bank, states, logs)]
    most = min(n_regimes + n_places // _PLACES_EACH, n_places)
    n_strata = _label_tails(strata, far, n_regimes, most)
    edges[: n_strata + 1] = 0
    for p in range(logs.size):
        if logs[p] > -math.inf:
            edges[labels[p]] += 1
    for k in range(n_strata):
        edges[k + 1] += edges[k]
    for p in range(logs.size - 1, -1, -1):
        if logs[p] > -math.inf:
            edges[labels[p]] -= 1
            strata.order[edges[labels[p]]] = p
    return n_regimes, n_strata
