"""Rows of uniforms and normal scores from counter-based bits."""

from typing import Any

import numpy as np

from sqmc.kernels import elementary
from sqmc.kernels.counter import random_word
from sqmc.kernels.jit import inline, lean_kernel
from sqmc.kernels.lifting import lift


@lift(elementary.ndtri_inside)
def normal_score(u: Any) -> Any:
    """Return the normal quantile of a u known to lie strictly inside (0, 1)."""
    from scipy.special import ndtri

    return ndtri(u)


@inline
def to_uniform(word: Any) -> float:
    """Turn a word's top 52 bits into the middle of their cell, so never into 0 or 1."""
    from_one_to_two = np.uint64((word >> np.uint64(12)) | np.uint64(0x3FF << 52))
    return from_one_to_two.view(np.float64) - (1.0 - 2.0**-53)


@lean_kernel
def fill_independent(key: Any, start: int, row: Any, count: int) -> None:
    """Fill a row with independent uniforms."""
    for i in range(count):
        row[i] = to_uniform(random_word(key, start + i))


@lean_kernel
def fill_within_cells(key: Any, start: int, cells: Any, levels: int, row: Any, count: int) -> None:
    """Fill a row with a uniform from each cell, whose ``levels`` digits stand at the top."""
    for i in range(count):
        low = random_word(key, start + i) >> np.uint64(levels)
        row[i] = to_uniform((np.uint64(cells[i]) << np.uint64(32)) | low)


@lean_kernel
def to_normal_scores(row: Any, count: int) -> None:
    """Replace a row of uniforms by their normal quantiles."""
    for i in range(count):
        row[i] = normal_score(row[i])
