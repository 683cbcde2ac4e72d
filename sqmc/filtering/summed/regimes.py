"""The filters that try every outcome of a discrete move, and then keep fewer particles.

Thinning (Fearnhead and Clifford, 2003) leaves the likelihood unbiased, and keeps no particle twice.
Merging (Kim, 1994) is approximate, but smooth in the parameters.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.calling import WIDTH, copy
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Indices, Key, Matrix, Vector
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.filtering.summed.bank import Bank, gather, move, observe, packed, put
from sqmc.filtering.summed.sampling import History
from sqmc.filtering.workspace import Cloud
from sqmc.kernels.noise import to_uniform
from sqmc.kernels.random_bits import random_word
from sqmc.kernels.weights import normalise

#: So many regimes are thinned apart. Any more go with the last.
MOST_REGIMES = 32
#: This share of the places is dealt equally, since later data may favour a regime that is rare now.
_RESERVED = 0.125


class Brood(NamedTuple):
    """All the children of N particles, by outcome and then by parent."""

    #: (r, K) each, at step 0 and later.
    outcomes: tuple[Matrix, Matrix]
    #: (rows, N K), and then (N K,) each.
    particles: Matrix
    log_weights: Vector
    weights: Vector
    parents: Indices
    regimes: Indices
    order: Indices
    #: (MOST_REGIMES + 1,) each: a child in each regime, and where each begins in ``order``.
    examples: Indices
    edges: NDArray[np.int64]


def make_brood(outcomes: tuple[Matrix, Matrix], n_rows: int, n_particles: int) -> Brood:
    """Allocate the children."""
    size = max(n_particles * outcomes[1].shape[1], outcomes[0].shape[1])
    floats, places = np.zeros((2, size)), np.zeros((3, size), np.uint32)
    marks = np.zeros(MOST_REGIMES + 1, np.uint32), np.zeros(MOST_REGIMES + 1, np.int64)
    return Brood(outcomes, np.zeros((n_rows, size)), floats[0], floats[1], *places, *marks)  # type: ignore[call-arg]


@lean_kernel
def _breed(bank: Bank, brood: Brood, cloud: Cloud, time: int, y: Vector) -> int:
    """Make all the children, and return how many parents they have, or 0 after a failure.

    The living particles come first in a cloud, and their weights sum to 1.
    """
    outcomes, parents = brood.outcomes[min(time, 1)], cloud.particles[(time + 1) & 1]
    n_parents = 1
    while time and n_parents < cloud.weights.size and cloud.log_weights[n_parents] > -math.inf:
        n_parents += 1
    n_children = n_parents * outcomes.shape[1]
    for k in range(outcomes.shape[1]):
        for p in range(n_parents):
            brood.parents[k * n_parents + p] = p
    for start in range(0, n_children, bank.frame[WIDTH]):
        count, chosen = min(bank.frame[WIDTH], n_children - start), brood.parents[start:]
        gather(bank, parents, chosen, bank.particles, count)
        for p in range(count):
            bank.log_weights[p] = cloud.log_weights[chosen[p]] if time else 0.0
        for k in range(start // n_parents, (start + count - 1) // n_parents + 1):
            first, last = max(k * n_parents - start, 0), min((k + 1) * n_parents - start, count)
            for j in range(len(outcomes)):
                bank.block[bank.n_sampled + j, first:last] = outcomes[j, k]
        if not (move(bank, time, y, count) and observe(bank, time, y, count)):
            return 0
        put(bank, brood.particles, start, count)
        copy(bank.log_weights, brood.log_weights[start:], count)
    return n_parents


@inline
def _alike(left: Matrix, i: int, right: Matrix, j: int, n_rows: int) -> bool:
    same = True
    for k in range(n_rows):
        same &= left[k, i] == right[k, j]
    return same


@lean_kernel
def _group(brood: Brood, n_sampled: int, n_children: int, most: int) -> int:
    """Order the possible children by regime, but otherwise as they are. Return how many regimes."""
    n_regimes, edges, states = 0, brood.edges, brood.particles
    edges[:] = 0
    for p in range(n_children):
        if brood.log_weights[p] > -math.inf:
            k = 0
            while k < min(n_regimes, most - 1):
                if _alike(states, p, states, brood.examples[k], n_sampled):
                    break
                k += 1
            n_regimes, brood.examples[k], brood.regimes[p] = max(n_regimes, k + 1), p, k
            edges[k] += 1
    for k in range(n_regimes):
        edges[k + 1] += edges[k]
    for p in range(n_children - 1, -1, -1):
        if brood.log_weights[p] > -math.inf:
            edges[brood.regimes[p]] -= 1
            brood.order[edges[brood.regimes[p]]] = p
    return n_regimes


@lean_kernel
def _thin(
    brood: Brood, members: Indices, n_places: int, key: Key, kept: Indices, logs: Vector
) -> int:
    """Keep up to ``n_places`` children, with the same total weight. Return how many.

    Those above a level are all kept. The rest duel in turn for the other places (Deville and Tillé,
    1998), and the winners are raised to it. One uniform for all would leave runs far from normal.
    """
    weights, top = brood.weights, -math.inf
    for p in members:
        top = max(top, brood.log_weights[p])
    for p in members:
        weights[p] = math.exp(brood.log_weights[p] - top)
    level, n_above = math.inf if members.size > n_places else 0.0, -1
    while level > 0.0:
        below, count = 0.0, 0
        for p in members:
            count += weights[p] > level
            below += 0.0 if weights[p] > level else weights[p]
        if count <= n_above or count >= n_places:
            break
        level, n_above = below / (n_places - count), count
    n_kept, waiting, chance, log_level = 0, members[0], 0.0, top + np.log(level)
    for p in members:
        if weights[p] > level or members.size <= n_places:
            if n_kept < n_places:
                kept[n_kept], logs[n_kept], n_kept = p, brood.log_weights[p], n_kept + 1
        elif weights[p] > 0:
            own, uniform = weights[p] / level, to_uniform(random_word(key, p))
            chance += own
            if chance < 1.0:
                waiting = p if uniform * chance < own else waiting
                continue
            stays = uniform * (2.0 - chance) < 1.0 - own
            if n_kept < n_places:
                kept[n_kept], logs[n_kept], n_kept = waiting if stays else p, log_level, n_kept + 1
            waiting, chance = p if stays else waiting, chance - 1.0
    if chance > 0.5 and n_kept < n_places:  # It is 0 or 1, but for rounding.
        kept[n_kept], logs[n_kept], n_kept = waiting, log_level, n_kept + 1
    return n_kept


@lean_kernel
def advance(
    seed: int,
    cloud: Cloud,
    brood: Brood,
    bank: Bank,
    history: History,
    first_time: int,
    y: Matrix,
    summaries: Matrix,
) -> bool:
    """Take a step for each row of ``y``, thinning each regime apart. Return False on a failure."""
    size, kept, logs = cloud.weights.size, cloud.ancestors, cloud.log_weights
    for row in range(len(y)):
        time = first_time + row
        outcomes, n_parents = brood.outcomes[min(time, 1)], _breed(bank, brood, cloud, time, y[row])
        if not n_parents:
            return False
        n_children = n_parents * outcomes.shape[1]
        log_mean, ess = normalise(brood.log_weights[:n_children], brood.weights[:n_children])
        log_total = log_mean + math.log(n_children)
        # Until some have been thinned away the sum is exact, however few children it has.
        summaries[row, INCREMENT], summaries[row, ESS] = log_total, size if ess > 0 else 0
        if ess == 0:  # Go on as if nothing had been seen, and no outcome had been preferred.
            for p in range(n_children):
                brood.log_weights[p] = 0.0 if p < n_parents else -math.inf
            log_total = math.log(n_parents)
        n_regimes = _group(brood, bank.n_sampled, n_children, min(MOST_REGIMES, size))
        n_kept, total = 0, brood.weights[:n_children].sum()
        for k in range(n_regimes):
            members, share = brood.order[brood.edges[k] : brood.edges[k + 1]], 0.0
            for p in members:
                share += brood.weights[p] / total
            share = (1 - _RESERVED) * share + _RESERVED / n_regimes
            n_places = min(1 + int(share * (size - n_regimes)), size - n_kept)
            n_places = members.size if brood.edges[n_regimes] <= size else n_places
            key = random_word(seed, time)
            n_kept += _thin(brood, members, n_places, key, kept[n_kept:], logs[n_kept:])
        gather(bank, brood.particles, kept, cloud.particles[time & 1], n_kept)
        for p in range(size):
            logs[p] = logs[p] - log_total if p < n_kept else -math.inf
        for p in range(n_kept if len(history.noise) else 0):
            history.parents[time, p] = brood.parents[kept[p]]
            for j in range(len(outcomes)):
                history.noise[time, j, p] = outcomes[j, kept[p] // n_parents]
    return True


@inline
def _absorb(bank: Bank, kept: Matrix, k: int, children: Matrix, p: int, share: float) -> None:
    """Give a particle the moments of its mixture with a child."""
    first, m = bank.n_sampled + 1, bank.size
    for i in range(m):
        for j in range(i + 1):
            e = first + m + packed(i, j)
            apart = (children[first + i, p] - kept[first + i, k]) * (
                children[first + j, p] - kept[first + j, k]
            )
            kept[e, k] += share * (children[e, p] - kept[e, k] + (1 - share) * apart)
    for i in range(first, first + m):
        kept[i, k] += share * (children[i, p] - kept[i, k])


@lean_kernel
def merged_loglik(cloud: Cloud, brood: Brood, bank: Bank, n_pasts: int, y: Matrix) -> float:
    """Merge the children that agree in their regime and latest outcomes, which number ``n_pasts``.

    The result is NaN if the model fails, or the cloud has no room.
    """
    loglik, n, logs, children = 0.0, bank.n_sampled, cloud.log_weights, brood.particles
    for time in range(len(y)):
        n_parents, n_outcomes = (
            _breed(bank, brood, cloud, time, y[time]),
            brood.outcomes[min(time, 1)].shape[1],
        )
        if not n_parents:
            return math.nan
        n_children, n_kept, kept = n_parents * n_outcomes, 0, cloud.particles[time & 1]
        log_mean, _ = normalise(brood.log_weights[:n_children], brood.weights[:n_children])
        if log_mean == -math.inf:
            return -math.inf
        log_total = log_mean + math.log(n_children)
        loglik += log_total
        for p in range(n_children):
            own = brood.log_weights[p] - log_total
            if own == -math.inf:
                continue
            children[n, p] = (int(children[n, p]) * n_outcomes + p // n_parents) % n_pasts
            k = 0
            while k < n_kept and not _alike(children, p, kept, k, n + 1):
                k += 1
            if k == logs.size:
                return math.nan
            if k < n_kept:
                logs[k] = np.logaddexp(logs[k], own)
                _absorb(bank, kept, k, children, p, math.exp(own - logs[k]))
                continue
            for j in range(len(kept)):
                kept[j, k] = children[j, p]
            n_kept, logs[k] = n_kept + 1, own
        logs[n_kept:] = -math.inf
    return loglik
