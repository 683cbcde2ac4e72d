import numpy as np
import pytest

import sqmc
from tests.cases import Autoregression, Bounded, assert_agrees, linear_gaussian

Y = np.array([0.3, -1.2, 0.8, 1.9, 2.5])


def powers(x):
    return np.column_stack([x, x * x])


@pytest.mark.parametrize("time", [-1, 0, 2])
@pytest.mark.parametrize("proposal", ["auto", "twisted"])
def test_means_and_functions_of_them_match_kalman(time, proposal):
    options = {"time": time, "proposal": proposal, "rng": 1}
    model, exact = Autoregression(), sqmc.kalman_filter(Autoregression(), Y)
    mean, variance = exact.mean[time, 0], exact.var[time, 0]
    assert_agrees(sqmc.expectation(model, Y, lambda x: x, **options), mean)
    assert_agrees(sqmc.expectation(model, Y, powers, **options), [mean, mean**2 + variance])
    estimate = sqmc.expectation(model, Y, powers, lambda m: m[1] - m[0] ** 2, **options)
    assert_agrees(estimate, variance)
    assert estimate.stderr < 0.001


@pytest.mark.parametrize("proposal", ["auto", "twisted"])
def test_a_vector_state_comes_a_row_a_particle(proposal):
    model = linear_gaussian(3)
    y = model.simulate(5, rng=1)[1]
    estimate = sqmc.expectation(model, y, lambda x: x[:, 2], proposal=proposal, rng=1)
    assert_agrees(estimate, sqmc.kalman_filter(model, y).mean[-1, 2])


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_pooling_by_likelihood_removes_the_bias_of_averaging():
    model, options = Autoregression(noise=1.5), {"proposal": "bootstrap", "method": "smc"}
    exact = sqmc.kalman_filter(model, Y).mean[-1, 0]
    estimate = sqmc.expectation(
        model, Y, lambda x: x, n_particles=4, n_replicates=3000, workers=1, rng=1, **options
    )
    assert_agrees(estimate, exact)
    assert abs(estimate.replicates.mean() - exact) > 8 * estimate.stderr


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda x: x.mean(), {}, "a row a particle"),
        (lambda x: x * np.nan, {}, "NaN or infinite"),
        (powers, {"time": 5}, "time is 5"),
        (3, {}, "f must be a function"),
    ],
)
def test_bad_input_is_named(f, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sqmc.expectation(Autoregression(), Y, f, **options)


@pytest.mark.parametrize("proposal", ["bootstrap", "twisted"])
def test_the_log_bayes_factor_matches_kalman(proposal):
    first, second = Autoregression(), Autoregression(phi=0.5, noise=1.0)
    exact = sqmc.kalman_filter(first, Y).loglik - sqmc.kalman_filter(second, Y).loglik
    assert_agrees(sqmc.log_bayes_factor(first, second, Y, proposal=proposal, rng=1), exact)


def test_an_impossible_model_loses_outright():
    with pytest.warns(sqmc.ReliabilityWarning, match="Second model: No particle"):
        assert sqmc.log_bayes_factor(Autoregression(), Bounded(), [99.0], rng=1).value == np.inf
    with pytest.raises(ValueError, match="Neither model"):
        sqmc.log_bayes_factor(Bounded(), Bounded(), [99.0], rng=1)
    with pytest.raises(ValueError, match="step 0"):
        sqmc.expectation(Bounded(), [99.0], powers, rng=1)
