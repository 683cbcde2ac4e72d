"""The discrete Lyapunov equation."""

import numpy as np

from sqmc.compiler.jit import kernel
from sqmc.compiler.kernel_types import Matrix
from sqmc.kernels.dense import ADDED, PLAIN, RIGHT_TRANSPOSED
from sqmc.kernels.products import product

#: A root within rounding of 1 has not died away after this many squarings.
_MOST_DOUBLINGS = 56
#: A power whose squares sum to less than this adds nothing, even between very different units.
_NEGLIGIBLE = 1e-60


@kernel
def solve_lyapunov(power: Matrix, total: Matrix) -> bool:
    """Turn Q into the P = F P F' + Q, using up F. Return whether F is stable.

    It doubles (Smith, 1968). Every term is positive semi-definite, so nothing cancels.
    """
    size, work = len(power), np.empty_like(power)
    for _ in range(_MOST_DOUBLINGS):
        product(work, power, total, (size, size, size), PLAIN)
        product(total, work, power, (size, size, size), RIGHT_TRANSPOSED + ADDED)
        product(work, power, power, (size, size, size), PLAIN)
        power, work, squares = work, power, 0.0
        for entry in power.flat:
            squares += entry * entry
        if squares < _NEGLIGIBLE:
            return True
    return False
