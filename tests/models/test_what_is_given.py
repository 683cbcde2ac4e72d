"""What a diffuse start leaves unknown, and what the fits of counts and ties say of themselves."""

import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import sqmc
from sqmc.distributions import Independent, Poisson
from sqmc.filtering.twisting.diffuse import flat_steps
from sqmc.maths import exp
from sqmc.models import LocalLevel, MarkovSwitchingAR, StochasticVolatility, Structural
from sqmc.statespace.data import prepare
from tests.cases import SIGMAS, Autoregression, assert_agrees

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
NILE = sqmc.read_series("examples/nile.csv").values


def test_a_season_is_predictable_once_it_has_been_seen():
    y = np.random.default_rng(0).poisson(20, 16).astype(float)
    y[1] = np.nan
    model = Structural(family="poisson", period=4, level_variance=1e-6, seasonal_variance=1e-6)
    result = sqmc.filter(model, y, rng=1)
    predictions = result.predictions
    assert np.flatnonzero(np.isinf(predictions.var)).tolist() == [0, 1, 2, 3, 5]
    assert np.flatnonzero(np.isnan(result.residuals)).tolist() == [0, 1, 2, 3, 5]
    assert np.flatnonzero(np.isinf(result.var[:, 0])).tolist() == [0, 1, 2, 3, 4]
    # Given one count the mean has a gamma law, so the next count is negative binomial.
    law, accuracy = stats.nbinom(y[0], 0.5), 0.25
    assert predictions.mean[4, 0] == pytest.approx(law.mean(), abs=accuracy * law.std())
    low, high = stats.norm.ppf(law.cdf([y[4] - 1, y[4]]))
    assert low - accuracy < result.residuals[4, 0] < high + accuracy


@pytest.mark.parametrize("family", ["poisson", "student", "binomial"])
@pytest.mark.parametrize("form", [{"period": 4}, {"period": 6, "harmonics": 3, "slope": True}])
def test_a_step_is_predictable_if_earlier_rows_of_the_design_span_its_own(family, form):
    generator = np.random.default_rng(0)
    model = Structural(family=family, exposure=np.full(60, 40.0), **form)
    model = model.replace(level_variance=1e-4, seasonal_variance=1e-4)
    model = model.replace(slope_variance=1e-6) if model.slope else model
    design = np.array([model.loadings @ np.linalg.matrix_power(model.matrix, t) for t in range(60)])
    for _ in range(5):
        y = generator.integers(15, 25, 60) / (100 if family == "student" else 1)
        y[:30][generator.random(30) < 0.5] = np.nan
        rank, seen = np.linalg.matrix_rank, design * ~np.isnan(y)[:, None]
        new = [
            rank([*seen[:t], design[t]], 1e-9) > rank([*seen[:t], 0 * design[t]], 1e-9)
            for t in range(60)
        ]
        np.testing.assert_array_equal(flat_steps(*prepare(model, y))[1][:, 0], new)


def test_a_count_of_zero_does_not_fix_a_level():
    model = Structural(family="poisson", level_variance=0.01)
    flat = flat_steps(*prepare(model, [0, 0, 3, 2, 0, 4]))
    assert [np.flatnonzero(one).tolist() for one in flat] == [[0, 1], [0, 1, 2]]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (Structural(), Structural(slope=True), "start of level, and .* start of level, slope"),
        (LocalLevel(), Structural(), "given nothing, and .* start of level"),
        (
            MarkovSwitchingAR(y=NILE, means=900, sigma=150),
            MarkovSwitchingAR(y=NILE, means=900, sigma=150, order=2),
            "the first observation, .* the first 2 observations",
        ),
    ],
)
def test_likelihoods_that_are_given_different_things_are_not_compared(first, second, message):
    with pytest.warns(sqmc.ReliabilityWarning, match=message):
        assert sqmc.log_bayes_factor(first, second, NILE, rng=1).warnings
    assert sqmc.log_bayes_factor(second, second, NILE, rng=1).value == 0


def test_a_fit_says_what_it_is_given():
    fit = sqmc.fit(MarkovSwitchingAR(y=NILE, order=2, means=900), NILE, "sigma", rng=1)
    assert "given the first 2 observations" in str(fit)
    assert "given a diffuse start of level" in str(sqmc.fit(Structural(), NILE, rng=1))
    assert "given" not in str(sqmc.fit(LocalLevel(), NILE, rng=1))


class TwoCounts(Autoregression):
    def observation(self, t, x):
        return Independent(Poisson(exp(x)), Poisson(0.01 * exp(x)))


def alarms_of(model, y, **options):
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        result = sqmc.fit(model, y, rng=1, workers=1, **options)
    assert not result.converged
    return [message for message in result.warnings if "unbounded" in message]


RETURNS = StochasticVolatility().simulate(200, rng=1)[1]


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (StochasticVolatility(), np.round(4 * RETURNS) / 4),
        (StochasticVolatility(mu=-27.0), 1e-6 * np.round(4 * RETURNS)),
        (TwoCounts(), np.column_stack([np.arange(40) % 3, np.zeros(40)])),
        (sqmc.models.PoissonAR(z=np.ones(30)), np.zeros(30)),
        (StochasticVolatility(), sqmc.Panel(np.round(4 * RETURNS).reshape(2, -1) / 4)),
    ],
    ids=["ticks", "small units", "a column of zeros", "only zeros", "a panel"],
)
def test_ties_are_not_blamed_for_a_search_that_failed_otherwise(model, y):
    assert not alarms_of(model, y, max_seconds=1e-9)


def test_a_spike_on_ties_is_reported_in_any_law():
    assert "30 exact copies of 7" in alarms_of(Structural(), np.full(30, 7.0))[0]
    y = np.where(np.arange(100) // 10 == 4, 9.5, NILE / 100)
    model = MarkovSwitchingAR(y=y, order=0, means=[9.5, 9.0], sigma=[0.01, 1.5])
    assert "10 exact copies of 9.5" in alarms_of(model, y)[0]


def by_quadrature(y, variance):
    levels = np.linspace(-22, 4, 700)
    spacing = levels[1] - levels[0]
    kernel = stats.norm.pdf(levels[:, None], levels, variance**0.5) * spacing
    masses = np.full(len(levels), spacing / np.sqrt(2 * np.pi))
    for t, count in enumerate(y):
        masses = (kernel @ masses if t else masses) * stats.poisson.pmf(count, np.exp(levels))
    return np.log(masses.sum())


RARE = np.random.default_rng(14).poisson(0.15, 80)


def test_rare_counts_are_fitted_by_the_negative_binomial():
    """Its maximum is at the Poisson limit, beside a plateau where the level is still."""
    best = optimize.minimize_scalar(lambda v: -by_quadrature(RARE, v), bounds=(0.05, 0.6))
    fit = sqmc.fit(Structural(family="negative-binomial"), RARE, rng=1, workers=1)
    assert fit.converged and list(fit.on_bound) == ["shape"]
    # A search ends within a tenth of a standard error of the top.
    assert fit.loglik.value == pytest.approx(-best.fun, abs=0.005 + SIGMAS * fit.loglik.stderr)


def test_noise_that_all_but_vanishes_is_no_obstacle_to_placing_a_start():
    # The integral of a Poisson likelihood over the log of its mean is a gamma function.
    total = RARE.sum()
    exact = special.gammaln(total) - total * np.log(80) - special.gammaln(RARE + 1).sum()
    estimate = sqmc.loglik(Structural(family="poisson", level_variance=1e-83), RARE, rng=1)
    assert_agrees(estimate, exact - np.log(2 * np.pi) / 2)
