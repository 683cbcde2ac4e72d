import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc import models
from sqmc.distributions import Binomial, Categorical, Normal, Poisson
from tests.cases import (
    Autoregression,
    Bounded,
    Driven,
    SeesPrevious,
    Simulated,
    Volatility,
    linear_gaussian,
    with_gaps,
)


def joint_law(model, n_steps):
    """Return the mean and covariance of all the states, stacked, with no recursion on data."""
    d = len(model.F)
    powers = [np.linalg.matrix_power(model.F, k) for k in range(n_steps)]
    steps = range(n_steps)
    spread = np.block(
        [[powers[t - s] if s <= t else np.zeros((d, d)) for s in steps] for t in steps]
    )
    shocks = np.kron(np.eye(n_steps), model.Q)
    shocks[:d, :d] = model.P0
    return spread[:, :d] @ model.m0, spread @ shocks @ spread.T


def condition(model, y):
    """Return the log-likelihood and every state's mean and variance, by one dense solve."""
    mean, covariance = joint_law(model, len(y))
    seen, identity = ~np.isnan(y.ravel()), np.eye(len(y))
    observing = np.kron(identity, model.H)[seen]
    total = observing @ covariance @ observing.T + np.kron(identity, model.R)[np.ix_(seen, seen)]
    error = y.ravel()[seen] - observing @ mean
    gain = np.linalg.solve(total, observing @ covariance).T
    variance = np.diag(covariance - gain @ observing @ covariance)
    loglik = stats.multivariate_normal(cov=total).logpdf(error)
    return loglik, (mean + gain @ error).reshape(len(y), -1), variance.reshape(len(y), -1)


@pytest.mark.parametrize(
    "model",
    [
        linear_gaussian(1),
        linear_gaussian(3),
        linear_gaussian(3).replace(Q=np.diag([1.0, 0, 0]), P0=np.zeros((3, 3))),
    ],
    ids=["scalar", "vector", "singular"],
)
def test_kalman_equals_conditioning_the_joint_gaussian(model):
    y = with_gaps(model.simulate(12, rng=1)[1])
    result, (loglik, mean, variance) = sqmc.kalman_filter(model, y), condition(model, y)
    assert result.loglik == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(result.smoothed_mean, mean, atol=1e-9)
    np.testing.assert_allclose(result.smoothed_var, variance, atol=1e-9)
    for time in 3, 5, 8:
        _, mean, variance = condition(model, y[: time + 1])
        np.testing.assert_allclose(result.mean[time], mean[-1], atol=1e-9)
        np.testing.assert_allclose(result.var[time], variance[-1], atol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_kalman_is_exact_in_any_units(unit):
    model = models.LocalLevel()
    y = 1000 + 100 * np.sin(np.arange(20.0))
    names = ("observation_variance", "level_variance", "initial_variance")
    scaled = model.replace(**{name: getattr(model, name) * unit**2 for name in names})
    expected = sqmc.kalman_filter(model, y).loglik - 20 * np.log(unit)
    assert sqmc.kalman_filter(scaled, y * unit).loglik == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("model", [Volatility(), models.ThetaLogistic(), Bounded(), Simulated()])
def test_kalman_refuses_any_other_model(model):
    with pytest.raises(ValueError, match="The Kalman filter needs"):
        sqmc.kalman_filter(model, [0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    "model", [Autoregression(), SeesPrevious(), Driven(push=np.arange(12) % 3)]
)
def test_the_grid_agrees_with_kalman(model):
    y = with_gaps(model.simulate(12, rng=1)[1][:, None])
    y[7] += 6
    grid, kalman = sqmc.grid_filter(model, y), sqmc.kalman_filter(model, y)
    assert not grid.warnings
    for name in "increments", "mean", "var":
        np.testing.assert_allclose(getattr(grid, name), getattr(kalman, name), atol=1e-8)


def test_the_grid_sums_over_a_whole_number_state():
    class Survivors(sqmc.Model):
        def initial(self):
            return Poisson(6.0)

        def transition(self, t, x):
            return Binomial(x, 0.7)

        def observation(self, t, x):
            return Normal(x, 1.0)

    counts = np.arange(60)
    first = stats.poisson.pmf(counts, 6) * stats.norm.pdf(5.5, counts)
    second = first @ stats.binom.pmf(counts, counts[:, None], 0.7) * stats.norm.pdf(3.2, counts)
    assert sqmc.grid_filter(Survivors(), [5.5, 3.2]).loglik == pytest.approx(np.log(second.sum()))


def test_the_grid_is_the_forward_algorithm_for_regimes():
    class Regimes(sqmc.Model):
        moves: np.ndarray = ((0.9, 0.1), (0.3, 0.7))

        def initial(self):
            return Categorical((0.5, 0.5))

        def transition(self, t, x):
            return Categorical(self.moves[int(x)])

        def observation(self, t, x):
            return Normal(x, 1.0)

    exact = 0.5 * stats.norm.pdf(0.2, [0, 1]) @ Regimes().moves @ stats.norm.pdf(1.4, [0, 1])
    result = sqmc.grid_filter(Regimes(), [0.2, 1.4], bounds=(0, 1))
    assert result.loglik == pytest.approx(np.log(exact)) and not result.warnings
    with pytest.raises(ValueError, match="greatest as bounds"):
        sqmc.grid_filter(Regimes(), [0.2, 1.4])


@pytest.mark.parametrize(
    ("options", "message"), [({"n_points": 9}, "too coarse"), ({"bounds": (-1, 1)}, "hold mass")]
)
def test_a_poor_grid_warns(options, message):
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        sqmc.grid_filter(Autoregression(), [0.3], **options)
    assert any(message in str(one.message) for one in caught)


def test_the_grid_refuses_a_vector_state_and_bad_bounds():
    with pytest.raises(ValueError, match="needs a scalar state"):
        sqmc.grid_filter(linear_gaussian(3), np.zeros((2, 3)))
    with pytest.raises(ValueError, match="low < high"):
        sqmc.grid_filter(Autoregression(), [0.3], bounds=(1, 0))
