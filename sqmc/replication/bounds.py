"""Error bounds that hold for any number of replicates, given a known variance or range."""

import math
from typing import Any

import numpy as np

from sqmc.replication.summaries import real_array


def check_bounds(bounds: Any) -> tuple[float, float]:
    """Return a finite range (lowest, highest)."""
    ends = real_array("bounds", bounds)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise ValueError(f"bounds must be two finite numbers, lowest first, not {bounds!r}.")
    return float(ends[0]), float(ends[1])


def chebyshev_margin(deviation: float, count: int, alpha: float, one_sided: bool) -> float:
    """Return the error exceeded with probability at most ``alpha``; Cantelli's for one side."""
    return deviation * math.sqrt((1 - alpha if one_sided else 1) / (alpha * count))


def hoeffding_margin(width: float, count: int, tail: float) -> float:
    """Solve ``exp(-2 count (error / width)**2) = tail``."""
    return width * math.sqrt(-math.log(tail) / (2 * count))


def bernstein_margin(width: float, stderr: Any, count: int, tail: float) -> Any:
    """Return the one-sided empirical Bernstein bound (Maurer and Pontil, 2009, Theorem 4)."""
    exponent = math.log(2 / tail)
    return stderr * math.sqrt(2 * exponent) + 7 * width * exponent / (3 * (count - 1))
