"""Lets numba code see as arrays the memory that a model's loops hand it by address."""

from typing import Any

from numba import carray, types
from numba.extending import intrinsic, register_jitable


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), emit


@register_jitable
def doubles_at(address: int, size: int) -> Any:
    """Return the doubles that start at an address."""
    return carray(_pointer(address), size, types.float64)


@register_jitable
def integers_at(address: int, size: int) -> Any:
    """Return the 64-bit integers that start at an address."""
    return carray(_pointer(address), size, types.int64)
