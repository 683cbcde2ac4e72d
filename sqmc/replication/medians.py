"""The median of replicates and its distribution-free interval."""

import functools
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.replication.quantiles import upper_quantile


def _chance_above(ranks: Any, count: int) -> Any:
    """Return the chance that the j-th smallest value tops the median: P(Bin(count, 1/2) < j)."""
    from scipy.special import bdtr  # Takes longer to load than NumPy.

    return bdtr(ranks - 1, count, 0.5)


@functools.lru_cache(maxsize=64)
def outer_rank(count: int, tail: float) -> int:
    """Return the largest j whose j-th smallest value tops the median with chance <= ``tail``.

    The result is 0 if no value will do.
    """
    chances = _chance_above(np.arange(1, count + 1), count)
    return int(np.searchsorted(chances, tail * (1 + 1e-12), side="right"))


def median_limits(replicates: FloatArray, tail: float) -> tuple[Any, Any, Any, Any]:
    """Return the median, its standard error and both limits, along the first axis."""
    count = len(replicates)
    ordered = np.sort(replicates, axis=0)
    median = ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2
    # The standard error is read off the width of the 95% interval, so it too ignores outliers.
    inner = max(outer_rank(count, 0.025), 1)
    span = 2 * upper_quantile(_chance_above(inner, count))
    stderr = (ordered[-inner] - ordered[inner - 1]) / span
    rank = outer_rank(count, tail)
    return median, stderr, ordered[rank - 1], ordered[-rank]
