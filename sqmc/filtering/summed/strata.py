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
#: A component has three tails: its mean may be low or high, or its variance large.
_N_SIDES = 3
#: There is at most one stratum in the tails for this many places.
_PLACES_EACH = 8


class Strata(NamedTuple):
    """The first strata are the middles of the regimes, and may be empty. The rest are in tails."""

    #: (children,) each: a child's regime, ring and stratum, and the possible children by stratum.
    regimes: Indices
    rings: Indices
    labels: Indices
    order: Indices
    #: (children,): the square of a child's distance, in the component in which that is greatest.
    squares: Vector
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
    return Strata(regimes, rings, labels, order, np.zeros(n_children), examples, table, edges)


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
def _find_rings(strata: Strata, bank: Bank, states: Matrix, logs: Vector, weights: Vector) -> int:
    """Put the children that are in tails first in ``order``, with their rings. Return how many."""
    squares, rings, first = strata.squares, strata.rings, bank.n_sampled + 1
    squares[: logs.size], stride = 0.0, 0 if bank.shared else 1
    for i in range(bank.size):
        means, variances = states[first + i], states[first + bank.size + packed(i, i)]
        total, centre, spread = 0.0, 0.0, 0.0
        for p in range(logs.size):
            if logs[p] > -math.inf:
                total, centre = total + weights[p], centre + weights[p] * means[p]
        centre /= total
        for p in range(logs.size):
            if logs[p] > -math.inf:
                spread += weights[p] * ((means[p] - centre) ** 2 + variances[p * stride])
        # A component that is all but known has a spread of rounding errors.
        spread = max(spread / total, (1e-12 * centre) ** 2, 1e-300)
        for p in range(logs.size):
            apart, wide = (means[p] - centre) ** 2 / spread, variances[p * stride] / spread
            if max(apart, wide) > squares[p]:
                side = 2 if wide > apart else int(means[p] > centre)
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
    far = strata.order[: _find_rings(strata, bank, states, logs, weights)]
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
