"""The dates or other labels of a series' steps, and whether two series agree on them."""

import warnings
import weakref
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc.arrays import comes_from, real_numbers

#: A pandas index or a NumPy array, with one label a step.
Labels: TypeAlias = Any

#: Labels run backwards if they fall this many times as often as they rise, as a shuffle does not.
_MOSTLY = 4
#: Text is slow to read as dates, so about this many labels are tried.
_N_READ = 16
_TIME_NAMES = ("time", "date", "t")
# A model holds each covariate as a plain array. Its labels are kept here while that array lives.
_covariate_labels: dict[int, Labels] = {}


def _dated_coordinates(series: Any) -> list[Any]:
    coordinates = getattr(series, "coords", {}).values()
    return [one for one in coordinates if one.ndim == 1 and one.dtype.kind == "M"]


def _time_dimension(series: Any) -> Hashable:
    """Return the dimension of an xarray object that is named for time, dated, or else first."""
    dimensions = [
        name
        for variable in getattr(series, "data_vars", {None: series}).values()
        for name in variable.dims
    ]
    named = [name for name in dimensions if str(name).lower() in _TIME_NAMES]
    dated = [one.dims[0] for one in _dated_coordinates(series) if one.dims[0] in dimensions]
    return next(iter(named + dated + dimensions), None)


def rows_by_step(series: Any) -> NDArray[Any]:
    """Return a series' numbers with time on the first axis. See `real_numbers`."""
    if not comes_from("xarray", series) or (time := _time_dimension(series)) is None:
        return real_numbers(series)
    if not hasattr(series, "data_vars"):
        return real_numbers(series.transpose(time, ...))
    columns = []
    for name, variable in series.data_vars.items():
        if time not in variable.dims:
            raise TypeError(f"its variable {name!r} does not run along {time!r}")
        columns.append(real_numbers(variable.transpose(time, ...)))
    return np.column_stack(columns)


def index_of(series: Any) -> Labels | None:
    """Return the labels of a pandas or xarray object, a file's series or a covariate, or None."""
    if isinstance(series, np.ndarray):
        return _covariate_labels.get(id(series))
    if comes_from("xarray", series):
        time = _time_dimension(series)
        dated = [one.to_index() for one in _dated_coordinates(series) if one.dims == (time,)]
        return getattr(series, "indexes", {}).get(time, dated[0] if dated else None)
    index = getattr(series, "index", None)
    return None if callable(index) else index


def column_names(series: Any) -> tuple[str, ...]:
    """Return the names of a series' columns, or nothing unless every one has a name in words."""
    if comes_from("polars", series) and hasattr(series, "collect_schema"):  # It may be lazy.
        return tuple(series.collect_schema().names())
    for attribute in ("columns", "data_vars", "names", "name"):
        if hasattr(type(series), attribute) or attribute in getattr(series, "__dict__", ()):
            found = getattr(series, attribute)
            names = (found,) if attribute == "name" else tuple(found)
            fits = attribute != "name" or np.ndim(series) == 1
            return names if fits and all(isinstance(own, str) and own for own in names) else ()
    return ()


def _mostly_falls(index: Any) -> bool:
    """Whether labels end before they begin, and most steps go that way. Gaps count for nothing."""
    ranks = index.factorize(sort=True)[0]
    moves = np.diff(ranks[ranks >= 0])
    return bool(moves.sum() < 0 and (moves < 0).sum() > _MOSTLY * (moves > 0).sum())


def _text_runs_backwards(index: Any) -> bool:
    """Whether a few of the labels read as falling dates, and by no reading as rising ones."""
    import pandas as pd

    sample = index[:: len(index) // _N_READ + 1]
    with warnings.catch_warnings(action="ignore"):
        readings = [
            pd.to_datetime(sample, format="mixed", dayfirst=first, errors="coerce", utc=True)
            for first in (False, True)
        ]
    readings = [dates for dates in readings if not dates.hasnans]
    rises = any(dates.is_monotonic_increasing for dates in readings)
    return not rises and any(dates.is_monotonic_decreasing for dates in readings)


def runs_backwards(labels: Labels | None) -> bool:
    """Whether labels are times, as dates, numbers or text, and the newest comes first."""
    if labels is None or len(labels) < 2:
        return False
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iufM" and labels[0] < labels[-1]:
        return False  # Spares loading pandas.
    index = as_index(labels)
    if index.is_monotonic_increasing:
        return False
    if index.inferred_type == "string":
        return _text_runs_backwards(index)
    if index.dtype.kind in "iu" and index.name is None and index.min() == 0:
        return False  # These are row numbers, as after putting a newest-first table in order.
    levels = [as_index(level) for level in getattr(index, "levels", [index])]
    unordered = ("string", "mixed", "mixed-integer", "boolean")
    return all(level.inferred_type not in unordered for level in levels) and _mostly_falls(index)


def keep_labels(rows: NDArray[Any], source: Any) -> None:
    """Remember for `index_of` that a covariate's rows have the labels of their source."""
    if (labels := index_of(source)) is not None:
        _covariate_labels[id(rows)] = labels
        weakref.finalize(rows, _covariate_labels.pop, id(rows), None)


def as_index(labels: Labels) -> Any:
    """Return a pandas index, of dates if the labels are date objects or ISO text."""
    import pandas as pd

    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    is_wrapped = type(index) is pd.Index and not isinstance(index.dtype, np.dtype)
    if is_wrapped or isinstance(index, pd.CategoricalIndex):  # As Arrow's timestamps are.
        index = pd.Index(index.tolist(), name=index.name)
    if index.inferred_type in ("date", "datetime", "string"):
        try:
            return pd.to_datetime(index, format="ISO8601")
        except (TypeError, ValueError):
            pass
    return index


def _in_terms_of(own: Any, other: Any) -> Any:
    """Return dates as periods, years or clock times, if that is all the other index holds."""
    import pandas as pd

    if isinstance(own, pd.DatetimeIndex) and getattr(other, "tz", None) is None:
        own = own.tz_localize(None)
        if isinstance(other, pd.PeriodIndex):
            return own.to_period(other.freq)
    if hasattr(own, "year") and other.dtype.kind in "iu" and other.isin(own.year).any():
        return own.year
    return own


def _are_row_numbers(own: Any, other: Any) -> bool:
    """Whether an index only counts the rows, and the other is no shuffle of that count."""
    count = np.arange(len(own))
    if own.dtype.kind not in "iu" or not np.array_equal(own, count):
        return False
    return other.dtype.kind not in "iu" or not np.array_equal(np.sort(other), count)


def first_difference(labels: Labels, other_labels: Labels) -> int | None:
    """Return the first step that two series label differently, over the shorter one's length."""
    length = min(len(labels), len(other_labels))
    own, other = as_index(labels[:length]), as_index(other_labels[:length])
    if own.equals(other) or _are_row_numbers(own, other) or _are_row_numbers(other, own):
        return None
    own, other = _in_terms_of(own, other), _in_terms_of(other, own)
    if own.dtype.kind in "iuf" and other.dtype.kind in "iuf":
        different = ~np.isclose(own, other, rtol=1e-14, atol=0, equal_nan=True)
    elif own.inferred_type == other.inferred_type:
        different = own.to_numpy(dtype=object) != other.to_numpy(dtype=object)
        different &= ~(own.to_flat_index().isna() & other.to_flat_index().isna())
    else:  # Labels of two kinds can be seen to disagree only by running in opposite directions.
        opposite = (own.is_monotonic_increasing and other.is_monotonic_decreasing) or (
            own.is_monotonic_decreasing and other.is_monotonic_increasing
        )
        return 0 if opposite and length > 1 else None
    return int(different.argmax()) if different.any() else None
