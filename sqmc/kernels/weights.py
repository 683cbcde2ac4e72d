"""Log weights to weights, and weighted moments."""

from typing import Any

import numpy as np

from sqmc.kernels import elementary
from sqmc.kernels.jit import inline, lean_kernel
from sqmc.kernels.lifting import lift
from sqmc.kernels.reductions import accumulate, extremes


@lift(elementary.exp_of_negative)
def _relative_weight(difference: Any) -> Any:
    return np.exp(difference)


@lean_kernel
def normalise(log_weights: Any, weights: Any) -> tuple[float, float]:
    """Set weights whose largest is 1. Return the log mean weight and the effective sample size.

    If every log weight is -inf, the result is (-inf, 0) and the weights are made equal.
    """
    top = extremes(log_weights)[1]
    if top == -np.inf:
        weights[:] = 1.0
        return -np.inf, 0.0
    for i in range(weights.size):
        weights[i] = _relative_weight(log_weights[i] - top)
    total = squares = 0.0
    for i in range(weights.size):
        total = accumulate(total, weights[i])
        squares = accumulate(squares, weights[i] * weights[i])
    return top + np.log(total / weights.size), total * total / squares


@inline
def _if_weighted(value: float, weight: float) -> float:
    # Selected and not multiplied away, since a weightless particle may be infinite.
    return value if weight > 0 else 0.0


@lean_kernel
def weighted_moments(values: Any, weights: Any) -> tuple[float, float]:
    """Return the weighted mean and variance."""
    total = first = second = 0.0
    for i in range(values.size):
        total = accumulate(total, weights[i])
        first = accumulate(first, weights[i] * _if_weighted(values[i], weights[i]))
    mean = first / total
    for i in range(values.size):
        deviation = _if_weighted(values[i] - mean, weights[i])
        second = accumulate(second, weights[i] * deviation * deviation)
    return mean, second / total
