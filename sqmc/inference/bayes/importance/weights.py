"""What importance weights are worth, and whether they can be trusted."""

import math

import numpy as np

from sqmc.arguments import FloatArray

#: From this generalised Pareto shape on, the terms of a sum act as if their variance were infinite.
NO_VARIANCE = 0.5
_FEWEST_EXCESSES = 5


def normalised(log_weights: FloatArray) -> FloatArray:
    """Return weights that sum to 1. Some must be above zero."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: FloatArray) -> float:
    """Return the number of equal weights that would be as even (Kish, 1965). They sum to 1."""
    return float(1 / (weights @ weights))


def pareto_shape(terms: FloatArray) -> float:
    """Return the shape of the largest of some terms, (n,), as Vehtari and others (2024) define it.

    It is the estimate of Zhang and Stephens (2009), drawn towards a half by ten imaginary terms.
    """
    tail = np.sort(terms)[-1 - math.ceil(min(len(terms) / 5, 3 * math.sqrt(len(terms)))) :]
    excesses = tail[tail > tail[0]] - tail[0]
    if (count := len(excesses)) < _FEWEST_EXCESSES:
        return math.inf
    n_nodes = 30 + math.isqrt(count)
    nodes = 1 - np.sqrt(n_nodes / (np.arange(n_nodes) + 0.5))
    ratios = 1 / excesses[-1] + nodes / (3 * excesses[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(ratios, excesses)).mean(axis=1)
    ratio = normalised(count * (np.log(-ratios / shapes) - shapes - 1)) @ ratios
    return float((np.log1p(-ratio * excesses).sum() + 5) / (count + 10))


def heavy_tail(terms: FloatArray, limit: float | None = None) -> float:
    """Return the Pareto shape of a sum's terms, (n,), if it is too heavy, or else 0.

    The default limit is that of Vehtari and others (2024). The shape has no scale, so even nearly
    equal terms can have a large one. It counts only if the largest is also above root n times their
    mean, as with a finite variance it would not be (Ionides, 2008).
    """
    if terms.max() <= terms.mean() * math.sqrt(len(terms)):
        return 0.0
    shape = pareto_shape(terms / terms.max())
    return shape if shape > (limit or min(1 - 1 / math.log10(len(terms)), 0.7)) else 0.0
