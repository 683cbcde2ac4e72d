"""Columns, covariates, log returns and the result."""

import pickle
from math import log

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from sqmc import read_series

PRICES = """Date,Adj Close,Rate
2020-01-08,121,0.5
2020-01-07,110,0.4
2020-01-06,,0.3
2020-01-03,100,0.2
2020-01-02,80,0.1
"""


@pytest.mark.parametrize("column", ["Adj Close", "adj close", "ADJ_CLOSE", "Adj.Close", 2, "2"])
def test_a_column_is_found_in_any_spelling(read, column):
    assert_array_equal(read(PRICES, column=column).values, [80, 100, nan, 110, 121])


def test_columns_come_in_the_order_asked_for(read):
    series = read(PRICES, column=["rate", "adj close"])
    assert series.names == ("Rate", "Adj Close")
    assert_array_equal(series.values[0], [0.1, 80])


def test_log_returns_keep_gaps_and_carry_dates_and_covariates(read):
    series = read(PRICES, covariate="rate", log_returns=True)
    assert_allclose(series.values, [100 * log(1.25), nan, nan, 100 * log(1.1)])
    assert_array_equal(series.covariates["Rate"], [0.2, 0.3, 0.4, 0.5])
    assert series.index[0] == np.datetime64("2020-01-03")
    assert series.summary() == (
        "Read 5 rows of 'Adj Close' from the input, 1 missing, giving 4 returns, 2 missing."
    )


def test_dropped_gaps_join_the_prices_and_demeaning_spares_covariates(read):
    series = read(PRICES, covariate="rate", log_returns=True, gaps="drop", demean=True)
    returns = 100 * np.log([1.25, 1.1, 1.1])
    assert_allclose(series.values, returns - returns.mean())
    assert_array_equal(series.covariates["Rate"], [0.2, 0.4, 0.5])
    assert series.index[1] == np.datetime64("2020-01-07")


def test_demeaning_ignores_missing_values(read):
    assert_allclose(read("1\nNA\n5\n", demean=True).values, [-2, nan, 2])


def test_the_index_may_serve_as_a_covariate(read):
    series = read("t,y\n3,5\n2,7\n1,2\n", covariate="t")
    assert_array_equal(series.values, [2, 7, 5])
    assert_array_equal(series.covariates["t"], [1, 2, 3])


@pytest.mark.parametrize("price", ["0", "-37.63"])
def test_a_price_without_a_logarithm_names_its_line(read, price):
    with pytest.raises(ValueError, match=r"line 3.*--log-returns.*--missing"):
        read(PRICES.replace("110", price), column=2, log_returns=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"column": "open"}, ValueError, "no column 'open'.*'Adj Close'"),
        ({"column": 0}, ValueError, "from 1"),
        ({"column": 1.5}, TypeError, "name or a position"),
        ({"column": [2, "adj close"]}, ValueError, "twice"),
        ({"column": 2, "covariate": 2}, ValueError, "Both"),
        ({"column": 2, "n_columns": 2}, ValueError, "observes 2 columns"),
        ({"n_columns": 3}, ValueError, "observes 3 columns"),
        ({"gaps": "drop"}, ValueError, "--log-returns"),
        ({"order": "up"}, ValueError, "--order"),
        ({"separator": "ab"}, ValueError, "--separator"),
        ({"encoding": "klingon"}, ValueError, "--encoding"),
        ({"date_format": "YYYY"}, ValueError, "--date-format"),
        ({"sheet": 1}, ValueError, "not a workbook"),
        ({"skip_rows": 9}, ValueError, "Nothing is left"),
    ],
)
def test_a_bad_option_is_explained(read, options, error, message):
    with pytest.raises(error, match=message):
        read(PRICES, **options)


def test_an_array_is_not_a_source():
    with pytest.raises(TypeError, match="pass them as data"):
        read_series(np.zeros(3))


def test_the_result_is_a_read_only_array_like_that_pickles(read):
    series = pickle.loads(pickle.dumps(read(PRICES, covariate="rate")))
    assert_array_equal(np.asarray(series), [80, 100, nan, 110, 121])
    assert (len(series), series.shape, series[1]) == (5, (5,), 100)
    with pytest.raises(ValueError, match="read-only"):
        series.values[0] = 1


def test_pandas_objects_keep_the_dates(read):
    frame = read(PRICES, covariate="rate").to_pandas()
    assert frame.index.name == "Date"
    assert frame.loc["2020-01-03"].to_dict() == {"Adj Close": 100, "Rate": 0.2}
    assert read(PRICES, column="rate").to_pandas().loc["2020-01-08"] == 0.5
