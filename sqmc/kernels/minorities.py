"""Keeps some particles in states that have little weight now, but may explain later data.

Resampling may favour any parents, if their children's weights are divided by the same factors.
Without that, a state that no other can reach is lost for good as soon as its share of the weight
falls under 1 / N.
"""

import numpy as np

from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrix, Vector
from sqmc.compiler.reductions import extremes, weighted_sum
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.weights import VAST, normalise, vector_log

MAX_GROUPS, N_WORK_ROWS = 64, 4
#: Minorities have about this share of the particles among them, at the least.
_PROTECTED_SHARE = 0.2


@inline
def _has_ties(values: Vector) -> bool:
    """Whether some neighbours are equal. Copies of one parent, or of equal ones, lie together."""
    n_ties, following = 0, values[1:]
    for i in range(following.size):
        n_ties += values[i] == following[i]
    return n_ties > 0


@inline
def _majority(values: Vector, weights: Vector) -> float:
    """Return the value that has over half of the weight, if one has: a vote by elimination."""
    leader, lead = values[0], 0.0
    for i in range(values.size):
        lead += weights[i] if values[i] == leader else -weights[i]
        leader = values[i] if lead < 0 else leader
        lead = abs(lead)
    return leader


@lean_kernel
def protect_dissent(states: Matrix, log_weights: Vector, log_chances: Vector, work: Matrix) -> bool:
    """Favour the particles that differ, where nearly all the weight agrees on a component's value.

    That value may be absorbing, as a count of zero is. Both ends of a range can absorb, so the
    particles between the ends are a minority too, if they have little weight.

    Raise the minorities' ``log_chances``, which may be the same array as ``log_weights``, and
    return whether there were any. ``work`` has `N_WORK_ROWS` rows of scratch.
    """
    weights, own, shares, extra = work[0], work[1], work[2], work[3]
    n_particles, n_minorities, total = log_weights.size, 0, 0.0
    for j in range(len(states)):
        values = states[j]
        if not _has_ties(values):
            continue
        if total == 0:
            normalise(log_weights, weights)
            total, extra[:] = weighted_sum(weights, weights, 0.0, 0), 0.0
        leader = _majority(values, weights)
        for first, second in (leader, leader), extremes(values):
            for i in range(n_particles):
                differs = (values[i] != first) & (values[i] != second)
                own[i] = log_weights[i] if differs else -np.inf
                shares[i] = weights[i] if differs else 0.0
            shortfall = _PROTECTED_SHARE - weighted_sum(shares, shares, 0.0, 0) / total
            # Their weights may have underflowed, so their shares come from the logs.
            if shortfall > 0 and normalise(own, shares)[1] > 0:
                factor = shortfall / weighted_sum(shares, shares, 0.0, 0)
                add_multiple(factor, shares, extra, n_particles)
                n_minorities += 1
    if n_minorities == 0:
        return False
    normalise(log_chances, weights)
    top, factor = extremes(log_chances)[1], weighted_sum(weights, weights, 0.0, 0) / n_minorities
    for i in range(n_particles):
        raised = top + vector_log(weights[i] + factor * extra[i])
        log_chances[i] = raised if extra[i] > 0 else log_chances[i]
    return True


@lean_kernel
def protect_groups(groups: Vector, log_weights: Vector, work: Matrix) -> None:
    """Raise the log weights so that each group that has any weight gets a fair least share.

    ``groups`` numbers each particle's group, from 0 to `MAX_GROUPS` - 1. ``work`` has two rows of
    at least that length.
    """
    top, mass = work[0, :MAX_GROUPS], work[1, :MAX_GROUPS]
    top[:] = -np.inf
    mass[:] = 0.0
    for i in range(groups.size):
        groups[i] = groups[i] if 0 <= groups[i] < MAX_GROUPS else 0.0
        top[int(groups[i])] = max(top[int(groups[i])], log_weights[i])
    for i in range(groups.size):
        if log_weights[i] > -np.inf:
            mass[int(groups[i])] += np.exp(log_weights[i] - top[int(groups[i])])
    highest, total, n_groups = extremes(top)[1], 0.0, 0
    for group in range(MAX_GROUPS):
        if mass[group] > 0:
            total += mass[group] * np.exp(top[group] - highest)
            n_groups += 1
    log_least = highest + np.log(_PROTECTED_SHARE * total / max(n_groups, 1))
    for group in range(MAX_GROUPS):
        shortfall = log_least - top[group] - np.log(mass[group])
        mass[group] = shortfall if 0 < shortfall < VAST else 0.0
    for i in range(groups.size):
        log_weights[i] += mass[int(groups[i])]
