"""BLAS's matrix product, for kernels that allocate nothing and take corners of larger arrays."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def gemm(typing_context: Any, out: Any, left: Any, right: Any, shape: Any, flags: Any) -> Any:
    """Set ``out`` to a product, where ``shape`` is (rows, inner length, columns).

    The three flags say whether each factor is transposed, and whether to add to ``out``. The
    entries of each row must be adjacent.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, size, double = ir.IntType(8), cgutils.intp_t, ir.DoubleType()

        def matrix(position: int) -> list[Any]:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            rows, columns = cgutils.unpack_tuple(builder, array.shape)
            stride = builder.sdiv(builder.extract_value(array.strides, 0), size(8))
            # NumPy gives a single row any stride that it likes, and BLAS checks it.
            stride = builder.select(builder.icmp_signed("==", rows, size(1)), columns, stride)
            return [builder.bitcast(array.data, byte.as_pointer()), stride]

        def number(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

        n_rows, n_terms, n_columns = cgutils.unpack_tuple(builder, arguments[3])
        *turned, added = cgutils.unpack_tuple(builder, arguments[4])
        letters = [builder.select(one, byte(ord("t")), byte(ord("n"))) for one in turned]
        # BLAS reads by columns, so it is asked for the transposed product.
        given = [byte(ord("d")), *letters[::-1], n_columns, n_rows, n_terms, number(double(1.0))]
        given += [*matrix(2), *matrix(1), number(builder.uitofp(added, double)), *matrix(0)]
        kind = ir.FunctionType(ir.IntType(32), [one.type for one in given])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "numba_xxgemm"), given)
        return context.get_dummy_value()

    whole, truth = types.UniTuple(types.int64, 3), types.UniTuple(types.boolean, 3)
    return types.none(out, left, right, whole, truth), emit
