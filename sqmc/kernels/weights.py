"""Log weights to weights, and weighted moments."""

from typing import Any

import numpy as np

from sqmc.compiler.calling import copy
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrix, Vector
from sqmc.compiler.lifting import lift
from sqmc.compiler.reductions import extremes, weighted_sum
from sqmc.special import elementary

#: A term that is added to a log weight, to be taken off later, stays under this. A greater one
#: would round the weight itself away, and the likelihood with it.
VAST = 1e10
#: Tempering gives up here, and goes faster while the weight is all on about one point.
_LEAST_POWER, _ONE_POINT = 1e-30, 1.5


@lift(elementary.log)
def vector_log(x: Any) -> Any:
    """Return a logarithm, in a form that vectorises."""
    return np.log(x)


@lift(elementary.exp_of_negative)
def relative_weight(difference: Any) -> Any:
    """Return the exponential of a number that is not above zero."""
    return np.exp(difference)


@lean_kernel
def normalise(log_weights: Vector, weights: Vector) -> tuple[float, float]:
    """Set weights whose largest is 1. Return the log mean weight and the effective sample size.

    If every log weight is -inf, the result is (-inf, 0) and the weights are made equal.
    """
    top = extremes(log_weights)[1]
    if top == -np.inf:
        weights[:] = 1.0
        return -np.inf, 0.0
    for i in range(weights.size):
        weights[i] = relative_weight(log_weights[i] - top)
    total, squares = weighted_sum(weights, weights, 0.0, 0), weighted_sum(weights, weights, 0.0, 1)
    return top + np.log(total / weights.size), total * total / squares


@lean_kernel
def weighted_moments(values: Vector, weights: Vector) -> tuple[float, float]:
    """Return the weighted mean and variance."""
    total = weighted_sum(values, weights, 0.0, 0)
    mean = weighted_sum(values, weights, 0.0, 1) / total
    return mean, weighted_sum(values, weights, mean, 2) / total


@lean_kernel
def log_sum_of_rows(logs: Matrix, result: Vector, top: Vector, count: int) -> None:
    """Set the log of the sum of each column's exponentials. ``top`` is scratch."""
    copy(logs[0], top, count)
    result[:count] = 1.0
    for k in range(1, len(logs)):
        row = logs[k]
        for i in range(count):
            smaller = relative_weight(-abs(row[i] - top[i]))
            result[i] = result[i] * smaller + 1.0 if row[i] > top[i] else result[i] + smaller
            top[i] = max(top[i], row[i])
    for i in range(count if len(logs) > 1 else 0):
        top[i] += vector_log(result[i])
    copy(top, result, count)


@lean_kernel
def tempering_power(
    log_weights: Vector, power: float, ess: float, tempered: Vector, weights: Vector
) -> float:
    """Halve a power of the weights until it leaves this effective sample size, and return it.

    ``tempered`` and ``weights`` are set to that power's log weights and weights. If few weights
    are above zero, half their number will do.
    """
    n_possible = 0
    for i in range(log_weights.size):
        n_possible += log_weights[i] > -np.inf
    while True:
        for i in range(log_weights.size):
            tempered[i] = power * log_weights[i]
        reached = normalise(tempered, weights)[1]
        if reached >= min(ess, n_possible / 2) or power < _LEAST_POWER:
            return power
        power *= 0.5 if reached > _ONE_POINT else 0.125
