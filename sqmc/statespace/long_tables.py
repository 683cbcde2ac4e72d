"""Splits a table with one row for each unit and step into the units' series."""

import itertools
from collections.abc import Hashable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arrays import comes_from, real_numbers
from sqmc.errors import warn
from sqmc.statespace.labels import as_index, keep_labels
from sqmc.wording import missing_value


def _as_pandas(frame: Any) -> Any:
    """Return a DataFrame in which the named levels of the index are columns too."""
    import pandas as pd

    if comes_from("polars", frame) and hasattr(frame, "to_dict"):
        frame = frame.to_dict(as_series=False)
    if isinstance(frame, Mapping):
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}.")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _select(frame: Any, columns: Any) -> Any:
    for name in columns if isinstance(columns, list) else [columns]:
        if not isinstance(name, Hashable):
            raise TypeError(f"Give the name of a column, not a {type(name).__name__}.")
        if name not in frame:
            listed = ", ".join(map(repr, frame.columns))
            raise ValueError(f"The table has no column {name!r}. Its columns are: {listed}.")
    return frame[columns]


def _numbers(frame: Any, columns: Any) -> NDArray[Any]:
    selected = _select(frame, columns)
    try:
        return real_numbers(selected)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The column {columns!r} must hold numbers, but {error}.") from error


def _keys(frame: Any, name: Hashable) -> Any:
    column = _select(frame, name)
    if (blank := column.isna().to_numpy()).any():
        raise ValueError(f"Row {blank.argmax()} has no {name!r}. Fill it in or drop the row.")
    return column


def _times(frame: Any, name: Hashable) -> Any:
    """Return a column as an index that sorts in time order, which text need not."""
    import pandas as pd

    given = pd.Index(_keys(frame, name))
    times = as_index(given)
    if times.inferred_type not in ("string", "bytes", "mixed", "mixed-integer"):
        return times
    # An order of categories is believed unless it is the alphabet's, which pandas gives by default.
    if getattr(given, "ordered", False) and not given.categories.is_monotonic_increasing:
        return given
    raise TypeError(
        f"The column {name!r} holds text, such as {times[0]!r}, whose order in time is not "
        "known. Convert it to numbers or dates."
    )


def _check_times(units: Any, codes: Any, times: Any, ranks: Any, spaced: bool) -> None:
    """Refuse a repeated time and, if steps are evenly ``spaced``, warn of a skipped one."""
    within, moves = np.diff(codes) == 0, np.diff(ranks)
    if (repeated := within & (moves == 0)).any():
        row = repeated.argmax()
        raise ValueError(
            f"Unit {units[codes[row]]!r} has two rows at {times[row]}. Drop one, or combine them."
        )
    if not (spaced and within.any()):
        return
    skips = moves > 1
    if times.dtype.kind in "iufM":
        gaps = np.asarray(times[1:] - times[:-1])
        # Months differ a little in length, and working days have weekends between them.
        skips = gaps > 1.5 * gaps[within].min()
        if times.dtype.kind == "M":
            skips &= (moves > 1) | (gaps > np.timedelta64(5, "D"))
    if (skips := skips & within).any():
        row, count = skips.argmax(), len(np.unique(codes[1:][skips]))
        message = (
            f"{count:,} unit(s) skip a time: unit {units[codes[row]]!r} goes from {times[row]} to "
            f"{times[row + 1]}. Each row is one step, so add rows with {missing_value()} for the "
            "steps that were not observed."
        )
        warn([message])


def split_table(
    frame: Any, group: Hashable, y: Any, time: Hashable | None, fields: Mapping[str, Any]
) -> tuple[dict[Hashable, NDArray[Any]], dict[str, list[NDArray[Any]]]]:
    """Return each unit's observations, with their labels, and its rows of each field."""
    frame = _as_pandas(frame)
    codes, names = _keys(frame, group).factorize()
    units, order, times = names.tolist(), np.argsort(codes, kind="stable"), None
    if time is not None:
        times = _times(frame, time)
        ranks, _ = times.factorize(sort=True)
        order = np.lexsort((ranks, codes))
        times = times[order]
        # A model that is given the times can allow for their gaps.
        _check_times(units, codes[order], times, ranks[order], time not in fields.values())
    edges = np.searchsorted(codes[order], np.arange(len(units) + 1))
    spans = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]

    def split(columns: Any) -> list[NDArray[Any]]:
        rows = _numbers(frame, columns)[order]
        return [rows[span] for span in spans]

    series = split(y)
    if times is not None:
        for rows, span in zip(series, spans, strict=True):
            keep_labels(rows, SimpleNamespace(index=times[span]))
    return dict(zip(units, series, strict=True)), {name: split(one) for name, one in fields.items()}
