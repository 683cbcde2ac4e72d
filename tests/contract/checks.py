"""For each entry point, a function that runs it on a case and asserts that it is right."""

import contextlib
import warnings

import numpy as np
import pytest
from scipy import stats

import sqmc
from tests.cases import SIGMAS, assert_agrees, assert_mean_is
from tests.hard_cases import CASES

#: The quadrature behind the exact answers is good to this.
SLACK = 1e-5
ONE = {"rng": 1, "workers": 1}


def assert_states(result, law):
    mean, var = law
    assert result.accuracy <= 0.25
    limit = (result.accuracy + 1e-4) * np.sqrt(var) + 1e-9
    np.testing.assert_array_less(abs(result.mean[:, 0] - mean), limit)


def loglik(case):
    assert_agrees(sqmc.loglik(case.model, case.y, **ONE), case.laws.loglik, SLACK)


def likelihood(case):
    function, a = sqmc.Likelihood(case.model, case.y), 1.1 * case.model.a
    runs = np.array([function({"a": a}, rng=seed) for seed in range(12)])
    assert_mean_is(np.exp(runs - case.loglik(a)), 1.0, SLACK)


def panel_of_1(case):
    assert_agrees(sqmc.loglik(case.model, sqmc.Panel([case.y]), **ONE), case.laws.loglik, SLACK)


def panel_of_20(case):
    """The hard series hides among ordinary ones."""
    series = [case.model.simulate(8, rng=seed)[1] for seed in range(19)]
    series.insert(13, case.y)
    estimate = sqmc.loglik(case.model, sqmc.Panel(series), **ONE)
    assert_agrees(estimate.by_unit[13], case.laws.loglik, SLACK)
    assert_agrees(estimate, sum(case.loglik(case.model.a, y) for y in series), 20 * SLACK)


def fit(case):
    result = sqmc.fit(case.model, case.y, **ONE)
    a, error = result.params["a"], result.stderr["a"]
    below, there, above = (case.loglik(a + step * error / 20) for step in (-1, 0, 1))
    assert_agrees(result.loglik, there, SLACK)
    # In standard errors, the slope is the distance to the maximum and the curvature is 1.
    assert abs(10 * (above - below)) < 0.2
    assert 400 * (2 * there - above - below) == pytest.approx(1.0, rel=0.4)
    assert there > case.curve[2].max() - 0.05


def _posterior_of(case):
    """Return the prior, and the exact mean and log evidence."""
    nodes, weights, logliks = case.curve
    masses = weights * np.exp(logliks - logliks.max())
    prior = {"a": stats.uniform(case.span[0], np.ptp(case.span))}
    return prior, masses @ nodes / masses.sum(), logliks.max() + np.log(masses.sum())


def posterior(case):
    prior, mean, evidence = _posterior_of(case)
    result = sqmc.posterior(case.model, case.y, prior, n_draws=512, **ONE)
    assert abs(result.mean["a"] - mean) < stats.t.isf(stats.norm.sf(SIGMAS), 7) * result.mcse["a"]
    assert_agrees(result.log_evidence, evidence, 1e-3)


def pmmh(case):
    prior, mean, _ = _posterior_of(case)
    with warnings.catch_warnings():  # Such short chains are known to be imprecise.
        warnings.filterwarnings("ignore", ".*(R-hat|effective sample size)")
        result = sqmc.pmmh(case.model, case.y, prior, n_draws=120, n_warmup=40, n_chains=2, **ONE)
    row = result.summary().loc["a"]
    assert abs(row["mean"] - mean) < SIGMAS * row["mcse_mean"]


def filter(case):
    assert_states(sqmc.filter(case.model, case.y, rng=1), case.laws.filtered)


def smooth(case):
    result, (mean, var) = sqmc.smooth(case.model, case.y, rng=1), case.laws.smoothed
    assert_states(result, (mean, var))
    np.testing.assert_array_less(
        abs(result.paths[..., 0].mean(axis=0) - mean), 0.25 * var**0.5 + 1e-9
    )


def forecast(case):
    assert_states(sqmc.forecast(case.model, case.y, 1, rng=1).states, case.laws.ahead)


def expectation(case):
    estimate = sqmc.expectation(case.model, case.y, lambda x: x.reshape(len(x), -1)[:, 0], **ONE)
    assert_agrees(estimate, case.laws.filtered[0, -1], SLACK)


def online(case):
    """Its signs show errors of about one standard deviation, so it is held to that."""
    running = sqmc.OnlineFilter(case.model, rng=1)
    for y, mean, var in zip(case.y, *case.laws.filtered, strict=True):
        assert abs(running.update(y).mean[0] - mean) <= var**0.5 + 1e-9


LIKELIHOODS = loglik, likelihood, panel_of_1, panel_of_20
STATES = filter, smooth, forecast, expectation, online
PARAMETERS = fit, posterior, pmmh

#: Every call must be right with no warning, but for these, which may warn in its place.
MAY_WARN = {
    # An online filter cannot go back for states that it has left behind.
    "slow level": [online],
    "quiet returns": [online],
    "shift": [online],
    # At the step where the exact filter gives up on outliers, its law has two distant modes.
    "shift in a pair": [online, filter],
    # That the initial law conflicts with the data is also true, and worth saying.
    "start out of reach": [online, fit],
}


def keeps_the_contract(name, call):
    """A warning is raised as an error, which ends the call: only silence has to be right."""
    allowed = [sqmc.ReliabilityWarning] * (call in MAY_WARN.get(name, ()))
    raising = warnings.catch_warnings(action="error", category=sqmc.ReliabilityWarning)
    with raising, contextlib.suppress(*allowed):
        call(CASES[name])
