"""Functions of a fit's parameters, and bands that carry their error."""

import pickle
import sys

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments.smooth_casebook import diffuse_cod
from sqmc import models
from sqmc.distributions import Normal
from tests.cases import SIGMAS, Autoregression


class Mean(sqmc.Model):
    """The state is mu plus noise that nothing observes, so its law given the data is known."""

    mu: float = 1.0
    sd: float = sqmc.param(1.0, bounds=(0, None))
    spread: float = sqmc.param(0.1, fixed=True)

    def initial(self):
        return Normal(self.mu, self.spread)

    def transition(self, t, x):
        return Normal(self.mu, self.spread)

    def observation(self, t, x):
        return Normal(self.mu, self.sd)


Y = np.random.default_rng(0).normal(3, 2, 50)


@pytest.fixture(scope="module")
def fitted():
    return sqmc.fit(Mean(), Y, rng=1)


def test_the_delta_method_gives_the_textbook_errors(fitted):
    mean, sd, n = Y.mean(), Y.std(), len(Y)
    ratio = fitted.derived(lambda p: p["mu"] / p["sd"])
    assert ratio.stderr == pytest.approx(np.sqrt((1 + (mean / sd) ** 2 / 2) / n), rel=0.01)
    assert (ratio.low, ratio.high) == pytest.approx(
        stats.norm.interval(0.95, ratio.value, ratio.stderr)
    )
    both = fitted.derived(lambda p: [p["sd"] ** 2, p["spread"]], level=0.5)
    np.testing.assert_allclose(both.stderr, [sd**2 * np.sqrt(2 / n), 0], rtol=0.01)
    assert "25%" in str(both) and "95% interval" in str(pickle.loads(pickle.dumps(ratio)))
    with pytest.raises(KeyError, match="It has mu, sd, spread"):
        fitted.derived(lambda p: p["sigma"])


def test_a_fit_serves_as_a_posterior(fitted):
    smoothed = sqmc.smooth(Mean(), Y, posterior=fitted, rng=1)
    variance, n_draws = Y.var() / len(Y) + 0.1**2, 128
    assert smoothed.var.mean() == pytest.approx(variance, rel=SIGMAS * np.sqrt(2 / n_draws))
    # Each path goes with its own parameters, so their error cancels here.
    for result in smoothed, sqmc.forecast(fitted, Y, 50, rng=1):
        noise = pickle.loads(pickle.dumps(result)).derived(lambda x, p: x[:, 0] - p["mu"])
        assert noise.quantiles.shape == (3, 50, 1)
        assert noise.var.mean() == pytest.approx(0.1**2, rel=SIGMAS * np.sqrt(2 / 1024 / 50))
    peak = smoothed.derived(lambda x, p: {"peak": x.max(), "spread": p["spread"]})
    assert peak.mean.shape == (1, 2) and peak.components == ("peak", "spread")


def test_a_variance_on_its_bound_has_draws_but_no_delta_method():
    y = np.diff(np.random.default_rng(0).normal(size=60))  # Its level is steadier than any.
    result = sqmc.fit(models.Structural(), y, rng=1)
    high = result.on_bound["level_variance"][1]
    assert np.quantile(result.draws["level_variance"], 0.95) == pytest.approx(high, rel=0.02)
    assert result.derived(lambda p: p["observation_variance"] ** 0.5).stderr > 0
    with pytest.warns(sqmc.ReliabilityWarning, match="depends on level_variance"):
        total = result.derived(lambda p: p["level_variance"] + p["observation_variance"])
    assert np.isnan(total.stderr)


def test_a_scale_that_may_be_zero_has_no_absurd_draws(fitted):
    vague = type(fitted)(**vars(fitted) | {"covariance": np.diag([1.0, 20.0**2])})
    assert 0 < vague.draws["sd"].min() < vague.draws["sd"].max() < fitted.params["sd"] + 5 * 20


def test_cods_biomass_has_tmbs_interval(reference_data):
    model, y = diffuse_cod(reference_data)
    result = sqmc.smooth(sqmc.fit(model, y, rng=1), y, rng=1)
    biomass = result.derived(lambda x, p: (np.exp(x[:, :7]) * p["maturity"] * p["weight"]).sum(1))
    np.testing.assert_allclose(biomass.quantiles[[0, 2], -1, 0], [48_589, 76_920], rtol=0.05)


def test_a_fit_of_a_scripts_model_opens_elsewhere(fitted, monkeypatch):
    script = sys.modules["__main__"]
    own = type("Scripted", (Mean,), {"__module__": "__main__"})
    monkeypatch.setattr(script, "Scripted", own, raising=False)
    content = pickle.dumps(sqmc.fit(own(), Y, rng=1))
    assert type(pickle.loads(content).model) is own
    monkeypatch.delattr(script, "Scripted")
    assert pickle.loads(content).model.mu == fitted.model.mu
    monkeypatch.setattr(sys.implementation, "cache_tag", "another")
    opened = pickle.loads(content)
    assert opened.model is None and str(opened) == str(fitted).replace("Mean", "Scripted")
    assert opened.derived(lambda p: p["mu"]).stderr == pytest.approx(fitted.stderr["mu"])


def test_a_units_row_has_its_name():
    panel = sqmc.Panel({"north": Y[:25], 7: Y[25:]}, mu=[1.0, 1.0])
    result = sqmc.fit(Mean(), panel, rng=1)
    assert "mu[unit 7]" in str(result)
    assert "mu[north]" in str(result) and result.labels[0] == "mu[0]"
    assert result.profile("mu[north]").estimate == pytest.approx(Y[:25].mean(), abs=0.02)
    assert "mu[north]" in str(
        sqmc.posterior(Mean(), panel, {"mu": Normal(0, 9)}, n_draws=600, rng=1)
    )


def test_arviz_gets_the_data_and_each_steps_density():
    y = Autoregression().simulate(30, rng=0)[1]
    options = {"n_draws": 20, "n_warmup": 20, "n_chains": 2, "rng": 1}
    with pytest.warns(sqmc.ReliabilityWarning):
        result = sqmc.pmmh(Autoregression(), y, {"phi": stats.uniform(-1, 2)}, **options)
    data = result.to_arviz()
    np.testing.assert_array_equal(data.observed_data["y"], y)
    exact = sqmc.kalman_filter(Autoregression(phi=result.posterior["phi"][1, 7]), y)
    np.testing.assert_allclose(data.log_likelihood["y"][1, 7], exact.increments)
    np.testing.assert_allclose(data.log_likelihood["y"].sum("step"), result.loglik)
    assert not hasattr(result.to_arviz(log_likelihood=False), "log_likelihood")
