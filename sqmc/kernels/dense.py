"""Linear algebra on the leading corner of small scratch matrices.

A LAPACK call costs more than these whole products, and would allocate.
"""

import numpy as np

from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrix, Vector

#: Options of `multiply`, to be added together.
PLAIN, LEFT_TRANSPOSED, RIGHT_TRANSPOSED, ADDED = 0, 1, 2, 4
#: A pivot below this share of its variance is rounding error, so the matrix is singular there.
_SINGULAR = 1e-12
#: An entry below this share of its two diagonal entries needs no rotation.
_DIAGONAL = 1e-9
_MAX_SWEEPS = 30


@inline
def multiply(
    out: Matrix, left: Matrix, right: Matrix, shape: tuple[int, int, int], options: int
) -> None:
    """Set a product, where ``shape`` is (rows, inner length, columns)."""
    for i in range(shape[0]):
        for j in range(shape[2]):
            total = out[i, j] if options & ADDED else 0.0
            for k in range(shape[1]):
                first = left[k, i] if options & LEFT_TRANSPOSED else left[i, k]
                total += first * (right[j, k] if options & RIGHT_TRANSPOSED else right[k, j])
            out[i, j] = total


@inline
def cholesky(matrix: Matrix, root: Matrix, size: int) -> bool:
    """Set a lower factor, with a zero column at each singular pivot. Return whether none was."""
    regular = True
    for j in range(size):
        for i in range(j):
            root[i, j] = 0.0
        for i in range(j, size):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                root[j, j] = np.sqrt(rest) if rest > max(_SINGULAR * matrix[j, j], 0.0) else 0.0
                regular &= root[j, j] > 0
            else:
                root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0
    return regular


@inline
def invert_lower(root: Matrix, inverse: Matrix, size: int) -> None:
    """Invert a factor from `cholesky`, leaving zero rows for its singular directions."""
    for i in range(size):
        row, scale = inverse[i], 1.0 / root[i, i] if root[i, i] > 0 else 0.0
        for j in range(size):
            row[j] = 1.0 if i == j else 0.0
        for k in range(i):
            earlier, entry = inverse[k], root[i, k]
            for j in range(k + 1):
                row[j] -= entry * earlier[j]
        for j in range(i + 1):
            row[j] *= scale


@lean_kernel
def add_multiple(factor: float, source: Vector, target: Vector, count: int) -> None:
    """Add a multiple of one row's first ``count`` entries to another's."""
    for i in range(count):
        target[i] += factor * source[i]


@inline
def _turn(first: Vector, second: Vector, cosine: float, sine: float, size: int) -> None:
    for k in range(size):
        turned = cosine * first[k] - sine * second[k]
        second[k] = sine * first[k] + cosine * second[k]
        first[k] = turned


@lean_kernel
def diagonalise(matrix: Matrix, vectors: Matrix, rotated: Matrix, size: int) -> None:
    """Set ``rotated = vectors @ matrix @ vectors.T``, which is diagonal, by Jacobi's sweeps."""
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
            rotated[i, j] = matrix[i, j]
    for _ in range(_MAX_SWEEPS):
        settled = True
        for p in range(size):
            for q in range(p):
                if not abs(rotated[p, q]) > _DIAGONAL * (abs(rotated[p, p]) + abs(rotated[q, q])):
                    continue
                settled = False
                ratio = (rotated[q, q] - rotated[p, p]) / (2 * rotated[p, q])
                tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                _turn(vectors[p], vectors[q], cosine, cosine * tangent, size)
                _turn(rotated[p], rotated[q], cosine, cosine * tangent, size)
                _turn(rotated[:, p], rotated[:, q], cosine, cosine * tangent, size)
        if settled:
            break


@lean_kernel
def drop_negative_eigenvalues(matrix: Matrix, vectors: Matrix, rotated: Matrix, size: int) -> None:
    """Replace a symmetric matrix by the nearest positive semi-definite one."""
    diagonalise(matrix, vectors, rotated, size)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 0.0
            for k in range(size):
                matrix[i, j] += max(rotated[k, k], 0.0) * vectors[k, i] * vectors[k, j]
