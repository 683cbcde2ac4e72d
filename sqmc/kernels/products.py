"""Matrix products of any size: plain loops for small ones, and BLAS for the rest."""

from sqmc.compiler.blas import gemm
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrix
from sqmc.kernels.dense import ADDED, LEFT_TRANSPOSED, RIGHT_TRANSPOSED, add_multiple, multiply

#: With a shorter inner length than this, a call costs more than BLAS saves.
_SHORTEST = 6
#: BLAS keeps a product with these sides to the caller's thread. Runs have threads of their own,
#: and their results may not depend on how many there are.
_TILE = 64


@lean_kernel
def _by_tiles(
    out: Matrix, left: Matrix, right: Matrix, shape: tuple[int, int, int], options: int
) -> None:
    turn_left, turn_right = options & LEFT_TRANSPOSED != 0, options & RIGHT_TRANSPOSED != 0
    for i in range(0, shape[0], _TILE):
        for j in range(0, shape[2], _TILE):
            for k in range(0, shape[1], _TILE):
                gemm(
                    out[i:, j:],
                    left[k:, i:] if turn_left else left[i:, k:],
                    right[j:, k:] if turn_right else right[k:, j:],
                    (min(_TILE, shape[0] - i), min(_TILE, shape[1] - k), min(_TILE, shape[2] - j)),
                    (turn_left, turn_right, k > 0 or options & ADDED != 0),
                )


@inline
def product(
    out: Matrix, left: Matrix, right: Matrix, shape: tuple[int, int, int], options: int
) -> None:
    """Do what `multiply` does."""
    if shape[1] < _SHORTEST:
        multiply(out, left, right, shape, options)
    else:
        _by_tiles(out, left, right, shape, options)


@lean_kernel
def add_to_block(
    out: Matrix, matrix: Matrix, block: Matrix, shape: tuple[int, int, int], options: int
) -> None:
    """Add ``matrix``, which may be `LEFT_TRANSPOSED`, times a block with a column a particle."""
    if shape[1] >= _SHORTEST:
        _by_tiles(out, matrix, block, shape, options | ADDED)
        return
    for i in range(shape[0]):
        for k in range(shape[1]):
            factor = matrix[k, i] if options & LEFT_TRANSPOSED else matrix[i, k]
            if factor != 0:
                add_multiple(factor, block[k], out[i], shape[2])
