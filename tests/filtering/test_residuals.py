"""One-step predictions and residuals."""

import pickle

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.distributions import Normal, Poisson
from sqmc.filtering.probing import Declined
from sqmc.filtering.residual_tests import residual_tests
from sqmc.maths import exp
from sqmc.plots.residuals import autocorrelations
from tests.cases import SIGMAS, Autoregression, SeesPrevious, Simulated, linear_gaussian, with_gaps

SCALE = 1.0


class Counts(Autoregression):
    def observation(self, t, x):
        return Poisson(exp(x))


class ReadsGlobal(Autoregression):
    def observation(self, t, x):
        return Normal(x, SCALE)


def textbook_predictions(F, Q, H, R, m0, P0, y):
    """Return each observation's predicted mean and variance, by the covariance form."""
    found, mean, cov = [], m0, P0
    for row in y:
        joint, seen = H @ cov @ H.T + R, ~np.isnan(row)
        found.append((H @ mean, joint.diagonal()))
        gain = cov @ H[seen].T @ np.linalg.inv(joint[np.ix_(seen, seen)])
        mean, cov = mean + gain @ (row - H @ mean)[seen], cov - gain @ H[seen] @ cov
        mean, cov = F @ mean, F @ cov @ F.T + Q
    return np.swapaxes(found, 0, 1)


def test_a_linear_model_has_the_kalman_filters_residuals():
    model = linear_gaussian(3)
    y = with_gaps(model.simulate(12, rng=1)[1])
    mean, var = textbook_predictions(model.F, model.Q, model.H, model.R, model.m0, model.P0, y)
    result = sqmc.filter(model, y, quantiles=[0.1, 0.9], rng=1)
    np.testing.assert_allclose(result.residuals, (y - mean) / np.sqrt(var), atol=1e-10)
    np.testing.assert_allclose(result.predictions.quantiles[0], stats.norm.ppf(0.1, mean, var**0.5))


@pytest.mark.parametrize(
    "model", [linear_gaussian(3), SeesPrevious()], ids=["vector", "sees the previous state"]
)
def test_particles_give_the_same_residuals(model, monkeypatch):
    y = with_gaps(model.simulate(12, rng=1)[1].reshape(12, -1))
    exact = sqmc.filter(model, y, rng=1)
    monkeypatch.setattr("sqmc.filtering.solvers.kalman.Kalman.prepare", lambda *_: Declined())
    found = sqmc.filter(model, y, n_particles=4096, rng=1)
    # The predicted means err by less than those of as many independent draws.
    np.testing.assert_allclose(found.residuals, exact.residuals, atol=SIGMAS / 64)
    np.testing.assert_allclose(found.predictions.var, exact.predictions.var, rtol=2 * SIGMAS / 64)


@pytest.mark.parametrize(("noise", "size", "least"), [(1.5, 5.0, 4.8), (0.01, 3.8, 3.09)])
def test_an_outlier_is_given_its_true_size(noise, size, least):
    """Where the state's noise must explain it, one particle in 1,024 may happen to reach it."""
    twin, y = Autoregression(noise=noise), np.array([0.3, -0.2, np.nan])
    predicted = sqmc.filter(twin, y, rng=1).predictions
    y[-1] = predicted.mean[-1, 0] + size * predicted.var[-1, 0] ** 0.5
    assert least < sqmc.filter(Simulated(noise=noise), y, rng=1).residuals[-1, 0] < size + 0.2


def test_counts_have_normal_residuals_under_their_own_model_only():
    y, limit = Counts().simulate(600, rng=1)[1], SIGMAS / np.sqrt(600)
    right = sqmc.filter(Counts(), y, n_particles=256, rng=1).residuals[:, 0]
    assert stats.kstest(right, "norm").pvalue > 2 * stats.norm.sf(SIGMAS)
    assert abs(right.mean()) < limit and abs(right.std() - 1) < limit
    assert (abs(autocorrelations(right, 3)) < limit).all()
    wrong = sqmc.filter(Counts(phi=0.0), y, n_particles=256, rng=1).residuals[:, 0]
    assert autocorrelations(wrong, 1) > 2 * limit


def test_a_pickle_holds_the_residuals_and_not_the_model():
    result = sqmc.filter(Counts(), [1, 0, 4], rng=1)
    stored = pickle.dumps(result)
    assert b"Counts" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).residuals, result.residuals)


def test_residuals_are_refused_once_the_model_has_changed(monkeypatch):
    result = sqmc.filter(ReadsGlobal(), [1.0, 0.0], rng=1)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    with pytest.raises(ValueError, match="has changed since"):
        result.plot_residuals()


def test_the_residual_tests_are_statsmodels():
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

    result = sqmc.filter(Autoregression(), Autoregression(phi=0.5).simulate(90, rng=0)[1], rng=1)
    residuals = result.residuals[:, 0]
    expected = [
        *(acorr_ljungbox(values, [10]).iloc[0] for values in (residuals, residuals**2)),
        stats.jarque_bera(residuals),
        breakvar_heteroskedasticity_test(residuals),
    ]
    np.testing.assert_allclose(result.residual_tests(), [list(row) for row in expected])


def test_gaps_do_not_change_the_size_of_the_residual_tests():
    generator = np.random.default_rng(0)
    values = np.where(
        generator.random((1000, 400)) < 0.5, np.nan, generator.normal(size=(1000, 400))
    )
    rate = np.mean([residual_tests(own, None)["ljung_box"][1] < 0.05 for own in values])
    assert abs(rate - 0.05) < SIGMAS * np.sqrt(0.05 * 0.95 / 1000)
