"""Calls a user's integrand and checks what it returns."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.replication.summaries import real_array

Integrand: TypeAlias = Callable[[FloatArray], Any]


def check_callable(name: str, function: object) -> None:
    """Refuse something that is not a function."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of an array of points, not {function!r:.60}.")


def shaped_values(
    f: Integrand, points: FloatArray, name: str = "f", *, width: int | None = None
) -> FloatArray:
    """Return f at n points as shape (n, k), where k must be ``width`` if that is given."""
    count = len(points)
    # f gets a copy, so that one which works in place cannot alter points that are used again.
    values = real_array(f"The result of {name}", f(points.copy()))
    if values.ndim not in (1, 2) or len(values) != count or values.size == 0:
        if values.ndim == 2 and values.shape[1] == count:
            remedy = "Put the components in columns, with numpy.column_stack."
        else:
            remedy = "It gets many points at once, one a row: coordinate j is u[:, j]."
        raise ValueError(
            f"{name} returned shape {values.shape} for points of shape {points.shape}, but must "
            f"return one value or one row for each point. {remedy}"
        )
    values = values.reshape(count, -1)
    if width is not None and values.shape[1] != width:
        raise ValueError(
            f"{name} returned {values.shape[1]} value(s) for each point, where {width} "
            f"{'was' if width == 1 else 'were'} expected."
        )
    return values


def refuse_where(
    illegal: Any, values: FloatArray, points: FloatArray, name: str, reason: str
) -> None:
    """Raise an error that shows the first of the (n, k) values marked as illegal, if any is."""
    if illegal.any():
        row, column = np.argwhere(illegal)[0]
        component = f" in column {column}" if values.shape[1] > 1 else ""
        point = np.array2string(points[row], threshold=8, separator=", ", precision=17)
        raise ValueError(
            f"{name} returned {values[row, column]}{component} at the point {point}. {reason}"
        )


def finite_values(f: Integrand, points: FloatArray, *, width: int | None = None) -> FloatArray:
    """Return f at n points as shape (n, k), refusing NaN and infinity."""
    values = shaped_values(f, points, width=width)
    reason = "It must be finite there: look for an overflow, a log of zero or a division by zero."
    refuse_where(~np.isfinite(values), values, points, "f", reason)
    return values
