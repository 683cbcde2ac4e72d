"""Moves quadratics between a point's own units and the standard units of groups of its components.

There are G groups of g components, whose ``members`` are (G, g). Arrays with a matrix for each
step and group have them in that order along their first axis.
"""

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix
from sqmc.kernels.dense import LEFT_TRANSPOSED, PLAIN, RIGHT_TRANSPOSED, cholesky, invert_lower
from sqmc.kernels.products import product

#: Nodes reach off a singular law by the root of this, since its moves may bend out of it.
_RIDGE = 1e-7


@lean_kernel
def factor(
    covariances: Matrices, sd: Matrix, members: NDArray[np.int64], roots: Matrices, scratch: Matrix
) -> bool:
    """Set lower factors of the groups' covariances. Return whether they all have one."""
    (n_groups, size), regular = members.shape, True
    for row in range(len(roots)):
        time, own = row // n_groups, members[row % n_groups]
        for i in range(size):
            for j in range(i + 1):
                entry = covariances[time, own[i], own[j]] / sd[time, own[i]] / sd[time, own[j]]
                scratch[i, j] = entry + _RIDGE * (i == j)
        regular &= cholesky(scratch, roots[row], size)
        for i in range(size):
            for j in range(i + 1):
                roots[row, i, j] *= sd[time, own[i]]
    return regular


@lean_kernel
def _whiten(root: Matrix, whitening: Matrix) -> None:
    """Set the matrix that takes an offset, with a 1 appended, to standard units."""
    whitening[:] = 0.0
    invert_lower(root, whitening, len(root))
    whitening[-1, -1] = 1.0


@lean_kernel
def add_forms(
    total: Matrices, members: NDArray[np.int64], roots: Matrices, forms: Matrices, scratch: Matrices
) -> None:
    """Add forms in standard units, (g + 1, g + 1) each, to those of whole points."""
    (n_groups, size), whitening = members.shape, scratch[0]
    square = size + 1, size + 1, size + 1
    for row in range(len(roots)):
        whole, own = total[row // n_groups], members[row % n_groups]
        _whiten(roots[row], whitening)
        product(scratch[1], forms[row], whitening, square, PLAIN)
        product(scratch[2], whitening, scratch[1], square, LEFT_TRANSPOSED)
        for i in range(size + 1):
            for j in range(size + 1):
                whole[own[i] if i < size else -1, own[j] if j < size else -1] += scratch[2, i, j]


@lean_kernel
def standardise_moments(
    total: Matrices, members: NDArray[np.int64], roots: Matrices, parts: Matrices, scratch: Matrices
) -> None:
    """Do the transpose of `add_forms`: set the groups' parts of second moments, standardised."""
    (n_groups, size), whitening = members.shape, scratch[0]
    square = size + 1, size + 1, size + 1
    for row in range(len(roots)):
        whole, own = total[row // n_groups], members[row % n_groups]
        _whiten(roots[row], whitening)
        for i in range(size + 1):
            for j in range(size + 1):
                scratch[1, i, j] = whole[own[i] if i < size else -1, own[j] if j < size else -1]
        product(scratch[2], whitening, scratch[1], square, PLAIN)
        product(parts[row], scratch[2], whitening, square, RIGHT_TRANSPOSED)
