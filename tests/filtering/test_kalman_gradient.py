"""The quick Kalman filter and its gradient, against the general filter and its differences."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sqmc
from experiments import linear_casebook
from sqmc import models
from sqmc.distributions import Diffuse, Independent, MvNormal, Normal
from sqmc.filtering.exact import kalman, likelihood
from sqmc.filtering.planner import plan_if_any
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.maths import exp
from sqmc.statespace.compilation.analysis.chain import Chain
from sqmc.statespace.data import prepare
from sqmc.statespace.parameters import declaration_of
from tests.cases import linear_gaussian
from tests.filtering import test_collinear_starts, test_kalman


def assert_gradient(model, y, names, tolerance=1e-6):
    """Compare along a random direction in each field, whose entries change in proportion."""
    program, values = prepare(model, y)
    plan, truth = plan_if_any(Problem(program, values, Goal.GRADIENT)), kalman.log_likelihood
    assert plan.name == "kalman"
    assert plan.loglik == pytest.approx(truth(program, values), rel=1e-11)
    assert plan.loglik == likelihood.log_likelihood(program, values)
    slopes, generator = Chain(program, names)(program, plan.gradient), np.random.default_rng(0)
    for name in names:
        value = getattr(model, name)
        change = generator.normal(size=np.shape(value)) * np.where(value == 0, 0.1, value)
        if declaration_of(model.__dataclass_fields__[name]).matrix == "covariance":
            change = (change + change.T) / 2
        sides = [
            truth(*prepare(model.replace(**{name: value + k * 1e-4 * change}), y))
            for k in (-2, -1, 1, 2)
        ]
        expected = np.dot(sides, [1, -8, 8, -1]) / 12e-4
        found = np.sum(slopes[name] * change)
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance), name


def ragged(y, seed=0):
    """Return a series with scattered gaps, and with stretches long enough for steady states."""
    y, generator = y.copy(), np.random.default_rng(seed)
    y[:12][generator.random(y[:12].shape) < 0.3] = np.nan
    y[len(y) // 2 :, *[0] * (y.ndim - 1)][: len(y) // 4] = np.nan
    y[-2] = np.nan
    return y


@pytest.mark.parametrize("noise", ["correlated", "diagonal"])
@pytest.mark.parametrize("width", [1.0, 1e16])
def test_every_matrix_has_its_slopes_through_gaps_and_steady_states(noise, width, monkeypatch):
    monkeypatch.setattr(likelihood, "_STRETCH", 10_000)
    model = linear_gaussian(3)
    y = ragged(model.simulate(300, rng=1)[1])
    R = np.diag([0.5, 1, 2]) + 0.3 * (noise == "correlated")
    model = model.replace(R=R, P0=width * np.eye(3), m0=np.ones(3))
    assert_gradient(model, y, ["F", "Q", "H", "R", "m0", "P0"])


@pytest.mark.parametrize("seed", range(20))
def test_singular_models_with_wide_starts_have_the_rational_value(seed):
    model, y = test_kalman.random_case(seed)
    try:
        truth, _ = test_kalman.exact(model, y[:4])
    except ZeroDivisionError:
        with pytest.raises(ValueError, match="singular covariance"):
            likelihood.log_likelihood(*prepare(model, y[:4]))
    else:
        assert likelihood.log_likelihood(*prepare(model, y[:4])) == pytest.approx(truth, rel=1e-7)


class Arima(sqmc.Model):
    """An ARIMA(1, 1, 1) with a regressor, a diffuse level and no observation noise."""

    z: np.ndarray = sqmc.covariate()
    phi: float = 0.6
    theta: float = 0.4
    sd: float = 2.0
    beta: float = 3.0

    def initial(self):
        spread = (1 + 2 * self.phi * self.theta + self.theta**2) / (1 - self.phi**2)
        cov = self.sd**2 * np.array([[spread, self.theta], [self.theta, self.theta**2]])
        return Independent(Diffuse(), MvNormal(0.0, cov))

    def transition(self, t, x):
        shock = self.sd * np.array([1.0, self.theta])
        rest = MvNormal(np.array([self.phi * x[1] + x[2], 0.0]), np.outer(shock, shock))
        return Independent(Normal(x[0] + x[1], 0.0), rest)

    def observation(self, t, x):
        return Normal(x[0] + self.beta * self.z[t], 0.0)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_diffuse_start_with_no_noise_in_any_units(unit):
    z, shocks = np.random.default_rng(1).normal(size=(2, 200))
    y = ragged(unit * (1000 + 3 * z + 2 * shocks.cumsum()))
    assert_gradient(Arima(z=z, sd=2 * unit, beta=3 * unit), y, ["phi", "theta", "sd", "beta"])


class Changes(sqmc.Model):
    """Uneven steps, and correlated observations of the state and of its change."""

    gaps: np.ndarray = sqmc.covariate()
    rate: float = 0.3
    drift: float = 0.2
    weight: float = 0.8
    shared: float = 0.4

    def initial(self):
        return Diffuse()

    def transition(self, t, x):
        return Normal(self.drift + exp(-self.rate * self.gaps[t]) * x, self.gaps[t] ** 0.5)

    def observation(self, t, x, previous):
        mean = np.array([x, self.weight * (x - previous) + self.drift])
        return MvNormal(mean, np.array([[1.0, self.shared], [self.shared, 2.0]]))


def test_coefficients_may_vary_and_the_observation_may_see_the_previous_state():
    generator = np.random.default_rng(2)
    model, y = Changes(gaps=generator.uniform(0.2, 3, 60)), ragged(generator.normal(size=(60, 2)))
    assert_gradient(model, y, ["rate", "drift", "weight", "shared"])


@pytest.mark.parametrize("seed", [0, 2, 8])
def test_nearly_collinear_starts_keep_their_slopes(seed):
    model, y = test_collinear_starts.random_case(seed)
    program, values = prepare(model, y)
    _, gradient = likelihood.log_likelihood_and_gradient(program, values)
    slope = Chain(program, ["scales"])(program, gradient)["scales"] @ model.scales
    sides = [
        kalman.log_likelihood(*prepare(model.replace(scales=model.scales * (1 + k * 0.01)), y))
        for k in (-2, -1, 1, 2)
    ]
    assert slope == pytest.approx(np.dot(sides, [1, -8, 8, -1]) / 0.12, rel=1e-4, abs=1e-4)


class Leveraged(sqmc.Model):
    bend: float = 0.0
    kind: int = 0

    def initial(self):
        return Normal()

    def transition(self, t, x):
        return Normal(0.5 * x + (self.bend * x * x if self.kind else self.bend), 1.0)

    def observation(self, t, x):
        return Normal(x, 1.0)


def test_a_model_that_is_linear_only_at_these_values_gets_no_gradient_from_the_filter():
    y = np.sin(np.arange(20.0))
    assert_gradient(Leveraged(), y, ["bend"])
    program, values = prepare(Leveraged(kind=1), y)
    assert plan_if_any(Problem(program, values, Goal.LIKELIHOOD)).name == "kalman"
    plan = plan_if_any(Problem(program, values, Goal.GRADIENT))
    assert plan is None or plan.name != "kalman"


def test_a_gain_that_settles_slowly_is_not_taken_for_steady():
    model = models.LinearGaussian(F=1, Q=1e-7, H=1, R=1, m0=0, P0=math.sqrt(1e-7))
    program, y = prepare(model, model.simulate(30_000, rng=1)[1])
    assert_allclose(likelihood.log_likelihood(program, y), kalman.log_likelihood(program, y), 1e-13)


def test_the_factor_model_has_statsmodels_value_and_score():
    generator = np.random.default_rng(3)
    entries = generator.uniform(0.2, 0.8, (3, linear_casebook.N_SERIES))
    fields = dict(zip(["loadings", "variances", "rho"], entries, strict=True), phi=[0.5, 0.2])
    model, names = linear_casebook.Factor(**fields), ["loadings", "variances", "phi", "rho"]
    program, y = prepare(model, ragged(model.simulate(200, rng=1)[1]))
    peer = linear_casebook.factor_peer(model, y)
    peer.ssm.tolerance = 0
    params = np.concatenate([getattr(model, name) for name in names])
    loglik, gradient = likelihood.log_likelihood_and_gradient(program, y)
    slopes = Chain(program, names)(program, gradient)
    assert loglik == pytest.approx(peer.loglike(params), rel=1e-12)
    assert_allclose(np.concatenate([*slopes.values()]), peer.score(params), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("read", "maximum"), [(linear_casebook.factor, -4424.2171), (linear_casebook.yields, 2243.0633)]
)
def test_published_fits_reach_their_maxima(read, maximum, reference_data):
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):  # Of bounds.
        fit = sqmc.fit(*read(reference_data), workers=1)
    assert fit.converged and fit.loglik.value == pytest.approx(maximum, abs=2e-4)
