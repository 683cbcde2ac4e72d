"""Backtests against statsmodels' Kalman filter, and particles against the exact scores."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import sqmc
from sqmc import models
from sqmc.distributions import Normal, Poisson, StudentT
from sqmc.inference.backtesting import refits
from sqmc.inference.backtesting.result import mean_with_error
from sqmc.replication import t_quantile
from tests.cases import SIGMAS, Autoregression, linear_gaussian, with_gaps

Y = Autoregression().simulate(120, rng=3)[1]


class NearlyNormal(Autoregression):
    """Only particles can filter this, and the Kalman filter is right to six digits."""

    def observation(self, t, x):
        return StudentT(1e8, x, self.noise)


def forecast_by_statsmodels(model, y, time, horizon):
    hidden = y[: time + 1].copy()
    hidden[time - horizon + 1 :] = np.nan
    peer = MLEModel(hidden, k_states=len(model.F))
    peer["design"], peer["obs_cov"], peer["selection"] = model.H, model.R, np.eye(len(model.F))
    peer["transition"], peer["state_cov"] = model.F, model.Q
    peer.initialize_known(model.m0, model.P0)
    found = peer.filter([])
    mean, cov = found.predicted_state[:, time], found.predicted_state_cov[:, :, time]
    return model.H @ mean, model.H @ cov @ model.H.T + model.R


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_linear_model_has_the_kalman_filters_scores(horizon):
    model = linear_gaussian(2)
    y = with_gaps(model.simulate(14, rng=1)[1])
    result = sqmc.backtest(model, y, start=horizon - 1, horizon=horizon)
    for row, time in enumerate(range(horizon - 1, len(y))):
        (mean, cov), seen = forecast_by_statsmodels(model, y, time, horizon), ~np.isnan(y[time])
        laws = stats.norm(mean, np.sqrt(np.diag(cov)))
        np.testing.assert_allclose(result.quantiles[:, row], laws.ppf([[0.05], [0.5], [0.95]]))
        np.testing.assert_allclose(result.pit[row], laws.cdf(y[time]))
        if not seen.any():
            assert np.isnan([result.log_score[row], *result.crps[row]]).all()
            continue
        joint = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
        assert result.log_score[row] == pytest.approx(joint.logpdf(y[time, seen]))
    last = stats.norm(result.mean[-2, 0], np.sqrt(result.var[-2, 0]))
    below = integrate.quad(lambda z: last.cdf(z) ** 2, -np.inf, y[-2, 0])[0]
    above = integrate.quad(lambda z: last.sf(z) ** 2, y[-2, 0], np.inf)[0]
    assert result.crps[-2, 0] == pytest.approx(below + above)


@pytest.mark.parametrize("horizon", [1, 4])
def test_particles_agree_with_the_exact_scores(horizon):
    exact = sqmc.backtest(Autoregression(), Y, start=-40, horizon=horizon)
    found = sqmc.backtest(NearlyNormal(), Y, start=-40, horizon=horizon, rng=1)
    # The error of so many independent draws, in a forecast whose sd is about 1.
    error = SIGMAS / np.sqrt(1024)
    for name in "log_score", "crps", "pit", "mean", "quantiles":
        assert 0 < np.abs(getattr(found, name) - getattr(exact, name)).max() < error, name


def test_a_counts_pit_is_uniform_and_its_crps_is_the_sum():
    class Counts(Autoregression):
        def observation(self, t, x):
            return Poisson(0.7 + 0 * x)

    y = np.random.default_rng(0).poisson(0.7, 400)
    result, values = sqmc.backtest(Counts(), y, start=0, rng=1), np.arange(20)
    assert stats.kstest(result.pit[:, 0], "uniform").pvalue > 1e-4
    assert np.abs(result.hit_rates[:, 0] - result.probabilities).max() < SIGMAS * 0.5 / 20
    crps = np.square(stats.poisson(0.7).cdf(values) - (values >= y[:, None])).sum(axis=1)
    np.testing.assert_allclose(result.crps[:, 0], crps, atol=SIGMAS / 64)


def test_refits_see_only_what_was_known():
    class Driven(Autoregression):
        push: np.ndarray = sqmc.covariate()

        def observation(self, t, x):
            return Normal(x + self.push[t], self.noise)

    push, free = np.sin(np.arange(120)), ["phi", "sigma"]
    model, y = Driven(push=push), Y + push
    result = sqmc.backtest(model, y, start=80, horizon=2, refit_every=25, free=free, rng=1)
    assert result.refit_steps.tolist() == [78, 103]
    cold = sqmc.fit(Driven(push=push[:104]), y[:104], free, rng=1)
    assert result.params["phi"][1] == pytest.approx(
        cold.params["phi"], abs=0.05 * cold.stderr["phi"]
    )
    used = model.replace(**{name: own[1] for name, own in result.params.items()})
    np.testing.assert_allclose(result.crps[25:], sqmc.backtest(used, y, 105, horizon=2).crps)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_diffuse_start_has_no_forecast_until_it_is_known(family):
    model, y = models.Structural(family=family, level_variance=0.01), np.full(8, 20.0)
    result = sqmc.backtest(model, y, start=1, horizon=2, rng=1)
    assert np.isnan(result.log_score).tolist() == [True] + [False] * 6


def test_dates_tables_pictures_and_panels():
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=120), name="flow")
    result = pickle.loads(pickle.dumps(sqmc.backtest(Autoregression(), y, "2020-04")))
    table = result.to_pandas()
    assert result.start == 91 and table.index.equals(y.index[91:]) and (table.y == y[91:]).all()
    assert "29 forecasts" in str(result) and len(result.plot().axes) == 3
    units = sqmc.backtest(Autoregression(), sqmc.Panel({"a": Y[:100], "b": Y}), 91)
    np.testing.assert_allclose(units["b"].log_score, result.log_score)


def test_a_comparison_favours_the_true_model():
    y = Autoregression().simulate(600, rng=0)[1]
    true, wrong = (sqmc.backtest(Autoregression(phi=phi), y, 1) for phi in (0.8, 0.0))
    gain = true.compare(wrong)
    assert gain.value == pytest.approx((true.log_score - wrong.log_score).mean())
    assert gain.low > 0 > true.compare(wrong, "crps").high
    with pytest.raises(ValueError, match="different data"):
        true.compare(sqmc.backtest(Autoregression(), y, 2))


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_comparisons_interval_covers_when_forecasts_overlap(horizon):
    generator, n_trials, misses = np.random.default_rng(horizon), 2000, 0
    for _ in range(n_trials):
        terms = np.convolve(generator.normal(size=199 + horizon), np.ones(horizon), "valid")
        mean, error, freedom = mean_with_error(terms, horizon)
        misses += abs(mean) > t_quantile(0.95, freedom) * error
    assert abs(misses / n_trials - 0.05) < SIGMAS * np.sqrt(0.05 * 0.95 / n_trials)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 1990}, "a position, not a label"),
        ({"start": "May"}, "a date in the index"),
        ({"start": 1, "horizon": 3}, "from 2 to 119"),
        ({"free": "phi"}, "give refit_every"),
        ({"refit_every": 0}, "refit_every"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sqmc.backtest(Autoregression(), Y, **options)


def test_a_model_that_reads_its_past_does_not_see_the_steps_between():
    class Lagged(sqmc.Model):
        """Its observations are an autoregression, and its state is idle."""

        y: np.ndarray = sqmc.past()

        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, t, x):
            return Normal(0.0, 1.0)

        def observation(self, t, x):
            return Normal(0.8 * self.y[t - 1] if t else 0.0, 1.0)

    result = sqmc.backtest(Lagged(), Y, start=100, horizon=3, rng=1)
    law = stats.norm(0.8**3 * Y[97:-3], np.sqrt(1 + 0.8**2 + 0.8**4))
    for found, expected in [
        (result.log_score, law.logpdf(Y[100:])),
        (result.pit[:, 0], law.cdf(Y[100:])),
        (result.mean[:, 0], law.mean()),
    ]:
        np.testing.assert_allclose(found, expected, atol=SIGMAS * law.std()[0] / np.sqrt(4096))


@pytest.mark.parametrize("horizon", [1, 2])
def test_steps_that_are_taken_as_given_have_no_score(horizon):
    model = models.MarkovSwitchingAR(order=2, ar=[0.5, 0.1], means=[-1, 1])
    result = sqmc.backtest(model, Y[:8], start=horizon - 1, horizon=horizon, rng=1)
    assert np.isfinite(result.log_score[3 - horizon :]).all()
    assert horizon > 1 or np.isnan(result.log_score[:2]).all()


def test_a_refit_that_keeps_its_correction_is_near_a_whole_fit(monkeypatch):
    model, calls = models.StochasticVolatility(), []
    y = model.simulate(500, rng=0)[1]
    monkeypatch.setattr(refits, "fit", lambda *a, **k: calls.append(1) or sqmc.fit(*a, **k))
    result = sqmc.backtest(model, y, start=400, refit_every=45, rng=1)
    whole = sqmc.fit(model, y[:490], rng=2)
    assert len(calls) == 1 and len(result.refit_steps) == 3
    for name, estimates in result.params.items():  # The drift allowed, and each climb's own error.
        assert abs(estimates[-1] - whole.params[name]) < (0.1 + 2 * 0.05) * whole.stderr[name]
