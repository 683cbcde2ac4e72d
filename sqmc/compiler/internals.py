"""The one other part of numba that the rest of sqmc needs, and that numba does not publish."""

from numba.cpython.unsafe.numbers import trailing_zeros

__all__ = ["trailing_zeros"]
