"""Reads covariates that have times of their own, in Python and in compiled code."""

from typing import Any

import numpy as np

from sqmc.errors import ModelError
from sqmc.statespace.compilation.tracing.array_functions import count_before
from sqmc.statespace.compilation.tracing.arrays import as_array

# A time this share of the table's span beyond one of its ends is a rounding error.
_SLACK = 1e-9


def _covers(first: Any, last: Any, time: Any) -> Any:
    slack = _SLACK * (last - first)
    return (time >= first - slack) & (time <= last + slack)


def interpolate(table: Any, time: Any) -> Any:
    """Return a table's covariates at a time, by straight lines between its rows.

    Parameters
    ----------
    table : ndarray, shape (n, 1 + k)
        A model's field declared with `time_table`: times in order, and then k covariates.
    time : float
        A time within the table's. Nothing is extrapolated.

    Returns
    -------
    float if k is 1, else ndarray of shape (k,)
    """
    if np.ndim(table) != 2 or min(np.shape(table)) < 2 or not (np.diff(table[:, 0]) > 0).all():
        raise ModelError("interpolate needs a field that is declared with sqmc.time_table().")
    times, *columns = table.T
    outside = ~_covers(times[0], times[-1], np.asarray(time))
    if outside.any():
        raise ModelError(
            f"The model asked for its covariates at time {np.asarray(time)[outside].flat[0]:.10g}, "
            f"but their table runs from {times[0]:.10g} to {times[-1]:.10g}. Extend the table."
        )
    values = [np.interp(time, times, column) for column in columns]
    return values[0] if len(values) == 1 else np.array(values)


def _traced(graph: Any, table: Any, time: Any) -> Any:
    """Search without a loop, so that it is done once for all the particles that share a time."""
    table, time = as_array(graph, table), graph.symbol(time)
    times = table[:, 0]
    graph.check((~_covers(times[0], times[-1], time)).node)
    row = count_before(times[1:-1], lambda own: own <= time) if len(times) > 2 else 0
    (start, *before), (end, *after) = table[row], table[row + 1]
    share = (time - start) / (end - start)
    values = [a + share * (b - a) for a, b in zip(before, after, strict=True)]
    return values[0] if len(values) == 1 else as_array(graph, values)


vars(interpolate).update(is_lifted=True, traced=_traced)
