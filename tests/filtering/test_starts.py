"""Diffuse starts, and the warning that an initial law conflicts with the data."""

import pickle

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.distributions import Diffuse, Gamma, Independent, Normal, Poisson, StudentT
from sqmc.filtering.starts import start_warnings
from sqmc.inference.estimator import Estimator
from sqmc.models import LocalLevel, StochasticVolatility, Structural
from sqmc.statespace.data import prepare
from tests.cases import Autoregression, assert_agrees, linear_gaussian

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
NILE = sqmc.read_series("examples/nile.csv").values


class Regression(sqmc.Model, components="level effect error"):
    """A flat level and coefficient, and a proper error that starts at ``first``."""

    z: np.ndarray = sqmc.covariate()
    unit: float = 1.0
    first: float = 0.0

    def initial(self):
        return Independent(Diffuse(), Diffuse(), Normal(self.first, self.unit))

    def transition(self, t, x):
        return Independent(Normal(x[0], 0.0), Normal(x[1], 0.0), Normal(0.0, self.unit))

    def observation(self, t, x):
        return Normal(x[0] + self.z[t] * x[1] + x[2], self.unit)

    def exact(self, y):
        """Integrate the two coefficients out by least squares."""
        design, variance = np.column_stack([np.ones(len(y)), self.z]), 2 * self.unit**2
        basis, triangle = np.linalg.qr(design)
        errors = y - basis @ (basis.T @ y)
        log_volume = np.log(variance) - np.log(abs(np.diag(triangle))).sum()
        return stats.norm.logpdf(errors, 0, variance**0.5).sum() + log_volume


@pytest.mark.parametrize(
    ("unit", "z_unit", "level"), [(1, 1, 0), (1e-6, 1e5, 1e4), (1e9, 1e-4, 50)]
)
def test_both_filters_are_exact_in_any_units(unit, z_unit, level):
    z, y = (
        z_unit * np.r_[np.sin(np.pi * np.arange(5)), np.cos(np.arange(15))],
        unit * (level + NILE[:20] / 100),
    )
    model = Regression(z=z, unit=unit)
    result = sqmc.kalman_filter(model, y)
    assert result.loglik == pytest.approx(model.exact(y), abs=1e-8)
    assert np.isinf(result.var[:5, 1]).all() and np.isfinite(result.var[5:]).all()
    assert_agrees(
        sqmc.loglik(model, y, n_particles=32, proposal="twisted", rng=1), model.exact(y), 1e-8
    )


@pytest.mark.parametrize("function", [sqmc.kalman_filter, sqmc.loglik, sqmc.fit])
@pytest.mark.parametrize(("z", "names"), [(0.0, "of effect in"), (2.0, "of level, effect in")])
def test_what_the_data_cannot_identify_is_named(function, z, names):
    with pytest.raises(sqmc.ModelError, match=names):
        function(Regression(z=np.full(20, z)), NILE[:20] / 100)


@pytest.mark.parametrize("function", [sqmc.loglik, sqmc.fit])
def test_zeros_are_possible_but_identify_no_level(function):
    with pytest.raises(sqmc.ModelError, match=r"cannot identify.*zero"):
        function(Structural(family="poisson"), np.zeros(24))


def test_an_impossible_count_is_found_among_zeros():
    with pytest.raises(sqmc.ModelError, match="at step 24 is impossible"):
        sqmc.loglik(Structural(family="poisson"), np.r_[np.zeros(24), 2.5])


def test_a_placed_start_reaches_another_process():
    plan = Estimator.checked(Structural(), NILE, 16, "sqmc", "twisted").plan()
    assert pickle.loads(pickle.dumps(plan)).run(16, 1) == plan.run(16, 1)


def test_a_flat_start_serves_a_model_that_is_not_compiled():
    class Slow(Autoregression):
        def initial(self):
            return Diffuse()

        def observation(self, t, x):
            return stats.norm(x, self.noise)

    expected = stats.norm.logpdf(1.5 - 0.8 * 2, 0, (0.16 + 0.36 + 0.25) ** 0.5) + stats.norm.logpdf(
        0
    )
    with pytest.warns(sqmc.SlowModelWarning):
        for proposal in "auto", "twisted":
            found = sqmc.loglik(Slow(), [2.0, 1.5], n_particles=16, proposal=proposal, rng=1)
            assert_agrees(found, expected, 1e-9)


class Jumps(Autoregression):
    def initial(self):
        return Diffuse()

    def transition(self, t, x):
        return StudentT(3.0, x)


class FlatMove(Autoregression):
    def transition(self, t, x):
        return Diffuse()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Structural().simulate(5), "cannot be simulated"),
        (lambda: sqmc.loglik(Structural(), NILE, proposal="bootstrap"), "proposal='auto'"),
        (lambda: sqmc.OnlineFilter(Structural()), "Diffuse"),
        (lambda: sqmc.loglik(Jumps(), NILE), "needs a transition that is Normal"),
        (lambda: sqmc.loglik(FlatMove(), NILE), "only initial"),
        (lambda: Diffuse().ppf(0.5), "cannot be drawn from"),
        (lambda: sqmc.loglik(Structural(family="poisson"), NILE + 0.5), "impossible"),
    ],
)
def test_it_is_refused_where_it_cannot_work(call, message):
    with pytest.raises(sqmc.ModelError, match=message):
        call()


@pytest.mark.parametrize("function", [sqmc.loglik, sqmc.fit, sqmc.kalman_filter, sqmc.filter])
def test_a_conflict_is_seen_even_after_a_fit_has_hidden_it(function):
    model = LocalLevel(observation_variance=3.7e10, level_variance=1.7e10)
    with pytest.warns(sqmc.ReliabilityWarning, match=r"conflicts with the data.*near 1.1\d?e\+06"):
        assert "conflicts" in function(model, 1000 * NILE).warnings[0]


class Rate(sqmc.Model):
    def initial(self):
        return Gamma(4.0)

    def transition(self, t, x):
        return Gamma(20.0, x / 20)

    def observation(self, t, x):
        return Poisson(x)


def warnings_of(model, y):
    return start_warnings(*prepare(model, y))


def test_a_conflict_is_seen_in_other_models():
    z = np.cos(np.arange(20.0))
    assert "puts error near 30" in warnings_of(Regression(z=z, first=30.0), z)[0]
    assert "far above" in warnings_of(StochasticVolatility(), 100 * z)[0]
    assert not warnings_of(StochasticVolatility(phi=0.95), np.zeros(20))
    assert "far above" in warnings_of(Rate(), [400, 410])[0]


@pytest.mark.parametrize(
    "model", [LocalLevel(), linear_gaussian(2), StochasticVolatility(), Rate()]
)
def test_a_models_own_series_never_conflict(model):
    assert not any(warnings_of(model, model.simulate(30, rng=seed)[1]) for seed in range(100))
