"""A forecast's dates and other labels."""

import datetime

import numpy as np
import pandas as pd
import pytest

import sqmc
from sqmc.filtering.states.future_labels import continued_index
from tests.cases import Autoregression


def in_zone(zone, *times):
    return pd.DatetimeIndex(times).tz_localize(zone)


def dates(*texts):
    return pd.to_datetime(list(texts))


CAIRO, YORK = "Africa/Cairo", "America/New_York"
TRADING = pd.bdate_range("2023-12-11", "2024-01-04").drop(dates("2023-12-25", "2024-01-01"))
CASES = {
    "months three apart": (
        pd.PeriodIndex(["2023-01", "2023-04", "2023-07"], freq="M"),
        pd.PeriodIndex(["2023-10", "2024-01"], freq="M"),
    ),
    "periods of two days": (
        pd.period_range("2023-01-01", periods=3, freq="2D"),
        pd.period_range("2023-01-07", periods=2, freq="2D"),
    ),
    "coded months": (pd.Index([202310, 202311, 202312]), [202401, 202402]),
    "coded months over a year's end": (np.array([202209, 202212, 202303]), [202306, 202309]),
    "coded quarters": (np.array([20223, 20224, 20231]), [20232, 20233]),
    "coded weeks of a long year": (np.array([202050, 202051, 202052]), [202053, 202101]),
    "coded days": (np.array([20240226, 20240227, 20240228]), [20240229, 20240301]),
    "a plain count": (np.arange(199_998, 200_003), [200_003, 200_004]),
    "years": (np.array([2010, 2011, 2012], np.uint16), [2013, 2014]),
    "months after a point": (np.array([2020.10, 2020.11, 2020.12]), [2021.01, 2021.02]),
    "quarters after a point": (np.array([2019.4, 2020.1, 2020.2, 2020.3]), [2020.4, 2021.1]),
    "decimal years": (np.array([2020.25, 2020.5, 2020.75]), [2021.0, 2021.25]),
    "fractions": (np.array([0.1, 0.2, 0.3]), [0.4, 0.5]),
    "trading days": (TRADING, dates("2024-01-05", "2024-01-08")),
    "the middle of each month": (
        dates("2023-10-15", "2023-11-15", "2023-12-15"),
        dates("2024-01-15", "2024-02-15"),
    ),
    "the thirtieth of each month": (
        dates("2022-11-30", "2022-12-30", "2023-01-30"),
        dates("2023-02-28", "2023-03-30"),
    ),
    "two weeks": (dates("2023-01-02", "2023-01-09"), dates("2023-01-16", "2023-01-23")),
    "a midnight that will not exist": (
        pd.date_range("2023-04-24", periods=4, tz=CAIRO),
        in_zone(CAIRO, "2023-04-28 01:00", "2023-04-29 00:00"),
    ),
    "a midnight that did not exist": (
        in_zone(CAIRO, "2023-04-26 00:00", "2023-04-27 00:00", "2023-04-28 01:00"),
        in_zone(CAIRO, "2023-04-29", "2023-04-30"),
    ),
    "days as the clocks go back": (
        pd.date_range("2023-11-02 01:30", periods=3, tz=YORK),
        pd.to_datetime(["2023-11-05 05:30Z", "2023-11-06 06:30Z"]).tz_convert(YORK),
    ),
    "hours as the clocks go back": (
        pd.date_range("2023-11-04 22:00", periods=3, freq="h", tz=YORK),
        pd.to_datetime(["2023-11-05 05:00Z", "2023-11-05 06:00Z"]).tz_convert(YORK),
    ),
    "NumPy's months": (
        np.arange("2023-10", "2024-01", dtype="M8[M]"),
        np.array(["2024-01", "2024-02"], "M8[M]"),
    ),
    "date objects": (
        pd.Index([datetime.date(2023, 12, day) for day in (29, 30, 31)]),
        dates("2024-01-01", "2024-01-02"),
    ),
    "uneven periods": (pd.PeriodIndex(["2023-01", "2023-02", "2023-07"], freq="M"), [3, 4]),
    "a missing date": (dates("2023-01-01", None, "2023-01-03"), [3, 4]),
    "pairs": (pd.MultiIndex.from_product([[2023], [1, 2, 3]]), [3, 4]),
}


@pytest.mark.parametrize(("past", "future"), CASES.values(), ids=CASES)
def test_labels_go_on_as_they_began(past, future):
    found = continued_index(past, len(past), 2)
    assert list(found) == (pytest.approx(future) if isinstance(future, list) else list(future))


@pytest.mark.parametrize("index", [pd.date_range("2020", periods=5), pd.Index(range(2001, 2006))])
def test_a_series_with_its_newest_row_first_is_warned_of(index):
    y = pd.Series(np.arange(5.0), index)[::-1]
    with pytest.warns(sqmc.ReliabilityWarning, match=r"sort_index"):
        assert len(sqmc.forecast(Autoregression(), y, 2, rng=1).warnings) == 1
    assert not sqmc.forecast(Autoregression(), y.sort_index(), 2, rng=1).warnings
