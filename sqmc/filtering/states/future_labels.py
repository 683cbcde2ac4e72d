"""Continues a series' dates or other labels into the future."""

from typing import Any

import numpy as np

from sqmc.statespace.labels import Labels, as_index

#: Whole numbers such as 202312 are read as dates only if their years lie between these.
_FIRST_YEAR, _LAST_YEAR = 1500, 2500
#: Weekdays are trading days if at least this share of them is present. The rest are holidays.
_TRADING_SHARE = 0.85


def _even_gap(numbers: Any) -> Any:
    """Return the spacing of increasing, evenly spaced numbers, or None."""
    gaps = np.diff(numbers)
    tolerance = 1e-6 if gaps.dtype.kind == "f" else 0
    even = gaps.size and gaps[0] > 0 and (np.abs(gaps - gaps[0]) <= tolerance * gaps[0]).all()
    return gaps[0] if even else None


def _next_naive_dates(dates: Any, horizon: int) -> Any:
    """Continue dates that have no time zone, or return None."""
    import pandas as pd

    frequency = dates.freq or pd.DatetimeIndex(dates, freq="infer").freq
    months, days = 12 * dates.year + dates.month, dates.to_numpy().astype("datetime64[D]")
    one_time = len({*dates.time}) == 1
    if frequency is None and one_time and (gap := _even_gap(months)) is not None:
        if dates.is_month_end.all():
            frequency = pd.offsets.MonthEnd(gap)
        elif (dates.day == np.minimum(dates.day.max(), dates.days_in_month)).all():
            offsets = [
                pd.DateOffset(months=gap * (h + 1), day=dates.day.max()) for h in range(horizon)
            ]
            return pd.DatetimeIndex([dates[-1] + offset for offset in offsets], name=dates.name)
    if frequency is None and one_time and np.is_busday(days).all():
        n_weekdays = np.busday_count(days[0], days[-1]) + 1
        frequency = "B" if 1 < _TRADING_SHARE * n_weekdays <= len(days) else None
    if frequency is None and len(dates) == 2:
        frequency = dates[1] - dates[0]
    if frequency is None:
        return None
    return pd.date_range(dates[-1], periods=horizon + 1, freq=frequency, name=dates.name)[1:]


def _next_dates(dates: Any, horizon: int) -> Any:
    """Continue by the clock on the wall or, within a day, by the time that has passed."""
    import pandas as pd

    if dates.hasnans or not (dates.is_monotonic_increasing and dates.is_unique):
        return None
    if dates.tz is None:
        return _next_naive_dates(dates, horizon)
    wall = dates.tz_localize(None)
    gaps = dates[1:] - dates[:-1] if len(dates) > 1 else pd.TimedeltaIndex([], dtype="m8[ns]")
    elapsed = gaps[0] if gaps.nunique() == 1 else None
    if elapsed is None or elapsed >= pd.Timedelta(days=1):
        # A time that the clocks skipped was moved to the first that exists. Move it back.
        usual = pd.Series(wall - wall.normalize()).mode()[0]
        restored = wall.normalize() + usual
        is_same = _localise(restored, dates.tz).tz_localize(None) == wall
        wall = restored if is_same.all() else wall
        wall = pd.DatetimeIndex(wall, freq=dates.freq) if len(wall) == 1 else wall
        if (future := _next_naive_dates(wall, horizon)) is not None:
            return _localise(future, dates.tz)
    if elapsed is None:
        return None
    return pd.DatetimeIndex(dates[-1] + elapsed * pd.RangeIndex(1, horizon + 1), name=dates.name)


def _localise(wall: Any, zone: Any) -> Any:
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def _next_coded(codes: Any, horizon: int) -> Any:
    """Continue codes such as quarter 20234, month 202312, week 202352 and day 20231231."""
    import pandas as pd

    for base, n_periods in (10, 4), (100, 12):
        years, periods = np.divmod(codes, base)
        if years.min() < _FIRST_YEAR or years.max() > _LAST_YEAR or periods.min() < 1:
            continue
        gap = _even_gap(years * n_periods + periods)
        # Quarters are told from a plain count only by their jump at a year's end.
        if gap is not None and periods.max() <= n_periods and (base > 10 or np.ptp(years)):
            ahead = np.divmod(periods[-1] - 1 + gap * np.arange(1, horizon + 1), n_periods)
            return (years[-1] + ahead[0]) * base + ahead[1] + 1
    if codes.min() // 100 >= _FIRST_YEAR and codes.max() // 100 <= _LAST_YEAR:
        dates = pd.to_datetime([f"{code}1" for code in codes], format="%G%V%u", errors="coerce")
        future, form = _next_dates(dates, horizon), "%G%V"
    elif codes.min() // 10**4 >= _FIRST_YEAR and codes.max() // 10**4 <= _LAST_YEAR:
        dates = pd.to_datetime(codes.astype(str), format="%Y%m%d", errors="coerce")
        future, form = _next_dates(dates, horizon), "%Y%m%d"
    else:
        return None
    return None if future is None else future.strftime(form).to_numpy().astype(np.int64)


def _continued(index: Labels, horizon: int) -> Any:
    ahead = np.arange(1, horizon + 1)
    if hasattr(index, "to_timestamp"):  # pandas periods
        if index.hasnans:
            return None
        ordinals = index.asi8
        gap = _even_gap(ordinals) if len(index) > 1 else index.freq.n
        if gap is None:  # They may still be trading days.
            future = _next_dates(index.to_timestamp(), horizon)
            return None if future is None else future.to_period(index.freq)
        return type(index).from_ordinals(
            ordinals[-1] + gap * ahead, freq=index.freq, name=index.name
        )
    labels = np.asarray(index)
    if labels.dtype.kind in "iu":
        labels = labels.astype(np.int64)
        may_be_coded = labels.min() >= 10 * _FIRST_YEAR
        if may_be_coded and (future := _next_coded(labels, horizon)) is not None:
            return future
    for base in (10, 100) if labels.dtype.kind == "f" else ():  # Quarter 2023.4, or month 2023.12.
        codes = np.round(base * labels)
        is_coded = np.allclose(codes / base, labels, rtol=1e-12) and 1 in np.diff(codes)
        if is_coded and (future := _next_coded(codes.astype(np.int64), horizon)) is not None:
            return future / base
    if labels.dtype.kind in "ifm":
        gap = _even_gap(labels)
        return None if gap is None else labels[-1] + gap * ahead
    dates = as_index(index)
    if not hasattr(dates, "tz") or (future := _next_dates(dates, horizon)) is None:
        return None
    return future.to_numpy(labels.dtype) if index is labels and labels.dtype.kind == "M" else future


def continued_index(index: Labels | None, n_steps: int, horizon: int) -> Any:
    """Return the labels after a regular index, or failing that the step numbers."""
    future = None if index is None else _continued(index, horizon)
    return n_steps + np.arange(horizon) if future is None else future
