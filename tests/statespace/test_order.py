"""Rows that run backwards, and columns that have changed places."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import sqmc
from sqmc.distributions import Gamma, Normal
from sqmc.models import Structural
from sqmc.statespace.data import label_warnings
from tests.cases import Autoregression

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
DAYS = pd.date_range("2020-01-25", periods=12)
INDEXES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "with a gap": DAYS.where(DAYS[3] != DAYS),
    "one misplaced": DAYS[[0, 1, 2, 4, 3, *range(5, 12)]],
    "objects": pd.Index(DAYS.date),
    "periods": DAYS.to_period(),
    "durations": DAYS - DAYS[0],
    "categories": pd.CategoricalIndex(DAYS),
    "intervals": pd.interval_range(DAYS[0], periods=12),
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "named months": pd.date_range("2020-06", periods=12, freq="MS").strftime("%b %Y"),
    "years": pd.Index(range(2001, 2013)),
    "nullable years": pd.Index(range(2001, 2013), dtype="Int64"),
    "fractions": pd.Index(2020 + np.arange(12) / 4),
    "named steps": pd.Index(range(12), name="week"),
    "year and quarter": pd.MultiIndex.from_product([[2019, 2020, 2021], [1, 2, 3, 4]]),
}


def warnings_for(index):
    return label_warnings(Autoregression(), pd.Series(0.0, index))


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_every_kind_of_time_is_seen_to_run_backwards(index):
    assert not warnings_for(index)
    (message,) = warnings_for(index[::-1])
    assert "from the newest to the oldest" in message


@pytest.mark.parametrize("kind", ["timestamp[s]", "timestamp[us, tz=UTC]", "date32[day]"])
def test_arrows_times_are_dates(kind):
    pytest.importorskip("pyarrow")
    dates = DAYS.tz_localize("UTC") if "tz" in kind else DAYS
    index = pd.Index(dates.date if "date" in kind else dates, dtype=f"{kind}[pyarrow]")
    assert warnings_for(index[::-1])
    ahead = sqmc.forecast(Autoregression(), pd.Series(0.0, index), 1, rng=1)
    assert ahead.index[0].date() == datetime.date(2020, 2, 6)


@pytest.mark.parametrize(
    "index",
    [range(11, -1, -1), [7, 3, 9, 8, 1, 5, 2, 6], list("cba"), ["week 9", "week 10"], [5, 5, 5]],
    ids=["rows after a sort", "a shuffle", "names", "text that only sorts so", "one time"],
)
def test_other_labels_are_left_alone(index):
    assert not warnings_for(index)


PRIORS = {"noise": Gamma(4.0, 0.1)}
CALLS = {
    "loglik": sqmc.loglik,
    "filter": sqmc.filter,
    "smooth": sqmc.smooth,
    "kalman_filter": sqmc.kalman_filter,
    "grid_filter": sqmc.grid_filter,
    "forecast": lambda model, y: sqmc.forecast(model, y, 2),
    "expectation": lambda model, y: sqmc.expectation(model, y, np.exp),
    "log_bayes_factor": lambda model, y: sqmc.log_bayes_factor(model, model.replace(phi=0.1), y),
    "mse_curve": lambda model, y: sqmc.mse_curve(model, y, n_particles=[16, 32], n_replicates=4),
    "fit": lambda model, y: sqmc.fit(model, y, "noise"),
    "posterior": lambda model, y: sqmc.posterior(model, y, PRIORS, n_draws=64),
    "pmmh": lambda model, y: sqmc.pmmh(model, y, PRIORS, n_draws=8, n_warmup=0, n_chains=2),
}
TAKE_PANELS = "loglik", "filter", "smooth", "forecast", "fit", "posterior", "pmmh"


@pytest.mark.parametrize(
    ("name", "as_panel"), [(name, False) for name in CALLS] + [(name, True) for name in TAKE_PANELS]
)
def test_every_call_raises_the_warning_and_keeps_it(name, as_panel):
    y = pd.Series(np.sin(np.arange(12.0)), INDEXES["years"])[::-1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = CALLS[name](Autoregression(), sqmc.Panel([y]) if as_panel else y)
    assert any("from the newest" in str(one.message) for one in caught)
    assert sum("from the newest" in message for message in result.warnings) == 1


WEEKS = [f"week {number}" for number in range(1, 13)]


def panel_by(times):
    frame = pd.DataFrame({"unit": 0, "time": times, "y": np.arange(12.0)})
    return sqmc.Panel.from_frame(frame[::-1], "unit", "y", time="time")


@pytest.mark.parametrize(
    "times",
    [WEEKS, pd.Categorical(WEEKS), pd.Categorical(WEEKS, ordered=True), [*WEEKS[:-1], 12]],
    ids=["text", "categories", "ordered by the alphabet", "mixed"],
)
def test_times_in_words_are_refused(times):
    with pytest.raises(TypeError, match="holds text"):
        panel_by(times)


@pytest.mark.parametrize(
    "times",
    [
        pd.Categorical(WEEKS, WEEKS, ordered=True),
        pd.Categorical(range(12), [*range(6, 12), *range(6)]),
        pd.Categorical(DAYS.strftime("%Y-%m-%d")),
    ],
    ids=["ordered by hand", "numbers", "dates"],
)
def test_categories_that_have_an_order_in_time_take_it(times):
    np.testing.assert_array_equal(panel_by(times)[0][:, 0], np.arange(12.0))


@pytest.fixture(scope="module")
def sales():
    """Return a table of two regressors and a series, and a fit to them."""
    noise = np.random.default_rng(0).normal(size=(3, 40))
    table = pd.DataFrame({"price": noise[0], "rain": noise[1], "y": [2, -1, 0.5] @ noise})
    model = Structural(regressors=table[["price", "rain"]], level_variance=0)
    return table, sqmc.fit(model, table.y, rng=1)


WAYS = {
    "replace": lambda fit, z: fit.model.replace(regressors=z),
    "twice": lambda fit, z: fit.model.replace(regressors=z).replace(level_variance=0.1),
    "pickled": lambda fit, z: pickle.loads(pickle.dumps(fit.model)).replace(regressors=z),
    "estimates": lambda fit, z: Structural(regressors=z, **fit.params),
    "estimates later": lambda fit, z: Structural(regressors=z).replace(**fit.params),
}


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_columns_in_another_order_than_the_fits_are_named(sales, way):
    table, fit = sales
    message = "has the columns rain, price, but the parameters are for price, rain"
    with pytest.warns(sqmc.ReliabilityWarning, match=message):
        result = sqmc.forecast(way(fit, table[["rain", "price"]]), table.y[:-2], 2, rng=1)
    assert message in result.warnings[0]
    for z in table[["price", "rain"]], table[["rain", "price"]].to_numpy():
        assert not sqmc.forecast(way(fit, z), table.y[:-2], 2, rng=1).warnings


def test_new_coefficients_go_with_the_new_order(sales):
    table, fit = sales
    model = fit.model.replace(regressors=table[["rain", "price"]], beta=fit.model.beta[::-1])
    assert sqmc.loglik(model, table.y).value == pytest.approx(fit.loglik.value)


def test_a_posterior_remembers_its_columns(sales):
    table, fit = sales
    posterior = sqmc.posterior(fit.model, table.y, {"beta": Normal(0, 5)}, rng=1)
    swapped = Structural(regressors=table[["rain", "price"]])
    with pytest.warns(sqmc.ReliabilityWarning, match="parameters are for price, rain"):
        sqmc.forecast(swapped, table.y[:-2], 2, posterior=posterior, n_particles=64, rng=1)
