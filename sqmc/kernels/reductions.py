"""Sums and extremes that vectorise, without switching on fastmath for anything else."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sqmc.kernels.jit import inline


@intrinsic
def accumulate(typing_context: Any, total: Any, term: Any) -> Any:
    """Return ``total + term``, letting the compiler reorder this one chain of additions."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["reassoc", "nsz", "contract"])

    return types.float64(types.float64, types.float64), emit


@inline
def _flip(bits: Any) -> Any:
    """Map a float's bits to an integer of the same order, or back."""
    return np.int64(bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF))


@inline
def extremes(values: Any) -> tuple[float, float]:
    """Return the least and greatest of values that include no NaN."""
    least, greatest = np.int64(2**63 - 1), np.int64(-(2**63))
    for i in range(values.size):
        rank = _flip(np.float64(values[i]).view(np.int64))
        least, greatest = min(least, rank), max(greatest, rank)
    return np.int64(_flip(least)).view(np.float64), np.int64(_flip(greatest)).view(np.float64)
