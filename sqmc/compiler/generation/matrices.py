"""The kernels that take a whole matrix. Their sizes are arguments, so one serves for all."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from sqmc.compiler.generation.instructions import spread, vector_at
from sqmc.compiler.jit import kernel
from sqmc.compiler.lanes import address_of, call_by_address, linked_address
from sqmc.compiler.pointers import doubles_at, integers_at
from sqmc.compiler.staging import DOUBLE, INTEGER

# A tile of this many rows, by two vectors of particles, fills the registers and hides the latency
# of a multiply-add.
_TILE_ROWS, _TILE_VECTORS = 5, 2
#: The arguments are the numbers of rows and columns, two strides, whether the matrix is lower
#: triangular, and where its address is. The places of the vector and of the results follow.
_N_SIZES = 6
_LOG_ROOT_TWO_PI = 0.5 * math.log(math.tau)


def write_product(write: Any, width: int, count: Any, scratch: Any, table: Any) -> None:
    """Write the product of a matrix with each particle's vector."""

    def argument(*offsets: Any) -> Any:
        place = table
        for offset in offsets:
            place = write.gep(place, [offset])
        return write.load(place)

    def least(a: Any, b: Any) -> Any:
        return write.select(write.icmp_signed("<", a, b), a, b)

    n_rows, n_columns, down, along, lower, cell = (argument(INTEGER(i)) for i in range(_N_SIZES))
    address = write.bitcast(write.load(write.gep(scratch, [cell])), INTEGER)
    matrix, head = write.inttoptr(address, DOUBLE.as_pointer()), INTEGER(_N_SIZES)
    zero, last = ir.VectorType(DOUBLE, width)(None), write.sub(n_rows, INTEGER(1))
    with cgutils.for_range_slice(write, INTEGER(0), n_rows, INTEGER(_TILE_ROWS)) as (top, _):
        # A tile that overhangs the matrix repeats its last row.
        rows = [least(write.add(top, INTEGER(i)), last) for i in range(_TILE_ROWS)]
        starts = [write.gep(matrix, [write.mul(row, down)]) for row in rows]
        is_lower = write.icmp_signed("!=", lower, INTEGER(0))
        n_terms = write.select(is_lower, write.add(rows[-1], INTEGER(1)), n_columns)
        tile_width = INTEGER(_TILE_VECTORS * width)
        with cgutils.for_range_slice(write, INTEGER(0), count, tile_width) as (column, _):
            firsts = [
                write.gep(scratch, [write.add(column, INTEGER(v * width))])
                for v in range(_TILE_VECTORS)
            ]
            sums = [[cgutils.alloca_once_value(write, zero) for _ in firsts] for _ in rows]
            with cgutils.for_range(write, n_terms) as term:
                place, offset = argument(head, term.index), write.mul(term.index, along)
                xs = [write.load(vector_at(write, one, place, width), align=8) for one in firsts]
                for start, own in zip(starts, sums, strict=True):
                    entry = spread(write, write.load(write.gep(start, [offset])), width)
                    for x, total in zip(xs, own, strict=True):
                        product = write.fmul(entry, x, flags=["contract"])
                        write.store(
                            write.fadd(write.load(total), product, flags=["contract"]), total
                        )
            for row, own in zip(rows, sums, strict=True):
                place = argument(head, n_columns, row)
                for first, total in zip(firsts, own, strict=True):
                    write.store(write.load(total), vector_at(write, first, place, width), 8)
    write.ret(INTEGER(0))


@kernel
def _marginal(count: int, scratch_address: int, table_address: int) -> float:
    """Give each particle the normal log density of the entries that are present, if some are not.

    The operands are a covariance matrix, d residuals, and d flags that say which are present.
    """
    size = integers_at(table_address, _N_SIZES)[1] // 2
    table = integers_at(table_address, _N_SIZES + 2 * size + 1)
    scratch = doubles_at(scratch_address, table[_N_SIZES - 1 :].max() + count)
    places, result = table[_N_SIZES:], scratch[table[-1] : table[-1] + count]
    present = np.array([i for i in range(size) if scratch[places[size + i]] != 0])
    result[:] = 0.0
    if present.size == size:
        return 0.0
    address = integers_at(scratch_address + 8 * table[_N_SIZES - 1], 1)[0]
    cov = doubles_at(address, size * size)
    factor, normals = np.empty((present.size, present.size)), np.empty((present.size, count))
    for i, component in enumerate(present):
        z = normals[i]
        for n in range(count):
            z[n] = scratch[places[component] + n]
        for j in range(i + 1):
            rest = cov[component * size + present[j]]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j == i:
                factor[i, i] = math.sqrt(rest) if rest > 0 else math.nan
                break
            factor[i, j] = entry = rest / factor[j, j]
            for n in range(count if entry else 0):
                z[n] -= entry * normals[j, n]
        constant = math.log(factor[i, i]) + _LOG_ROOT_TWO_PI
        for n in range(count):
            z[n] /= factor[i, i]
            result[n] -= 0.5 * z[n] * z[n] + constant
    return 0.0


MARGINAL_LINK = "marginal", lambda: address_of(_marginal, (numba.int64,) * 3)


def write_marginal(write: Any, width: int, count: Any, scratch: Any, table: Any) -> None:
    """Write the call of `_marginal`."""
    places = [write.ptrtoint(pointer, INTEGER) for pointer in (scratch, table)]
    call_by_address(write, linked_address(write, MARGINAL_LINK[0]), [count, *places])
    write.ret(INTEGER(0))
