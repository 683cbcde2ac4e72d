"""A level that shifts under an observation law with heavy tails is followed, or earns a warning."""

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc.distributions import Independent, Mixture, Normal, StudentT

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


class Robust(sqmc.Model):
    q: float
    r: float

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x, self.q)

    def observation(self, t, x):
        return StudentT(4.0, x, self.r)

    def log_density(self, y, x):
        return stats.t.logpdf(y, 4.0, x, self.r)


class Cluttered(Robust):
    def observation(self, t, x):
        return Mixture((0.9, 0.1), Normal(x, self.r), Normal(0.0, 10.0))

    def log_density(self, y, x):
        signal, clutter = stats.norm.logpdf(y, x, self.r), stats.norm.logpdf(y, 0.0, 10.0)
        return np.logaddexp(np.log(0.9) + signal, np.log(0.1) + clutter)


class TwoLevels(Cluttered):
    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 0.1))

    def transition(self, t, x):
        return Independent(Normal(x[0], self.q), Normal(0.5 * x[1], 0.1))

    def observation(self, t, x):
        return Mixture((0.9, 0.1), Normal(x[0] + x[1], self.r), Normal(0.0, 10.0))


def shifted(model, size, at=25, n_steps=70):
    rng = np.random.default_rng(1)
    level = np.cumsum(model.q * rng.normal(size=n_steps)) + size * (np.arange(n_steps) >= at)
    return level + model.r * rng.normal(size=n_steps)


def by_quadrature(model, y, start_sd=1.0, decay=1.0):
    grid, spacing = np.linspace(min(y.min(), 0) - 6, max(y.max(), 0) + 6, 500, retstep=True)
    kernel = stats.norm.logpdf(grid[:, None], decay * grid, model.q) + np.log(spacing)
    masses = stats.norm.logpdf(grid, 0, start_sd) + np.log(spacing) + model.log_density(y[0], grid)
    for value in y[1:]:
        masses = special.logsumexp(kernel + masses, axis=1) + model.log_density(value, grid)
    return special.logsumexp(masses)


@pytest.mark.parametrize(
    ("model", "size"),
    [(Robust(q=0.1, r=0.15), 8), (Cluttered(q=0.1, r=0.2), 10), (Cluttered(q=0.25, r=0.4), -7)],
)
def test_a_scalar_state_gets_the_exact_value(model, size):
    y = shifted(model, size)
    truth, estimate = by_quadrature(model, y), sqmc.loglik(model, y, rng=1)
    assert estimate.proposal == "grid"
    assert "shift" in estimate.proposal_reason
    assert estimate.value == pytest.approx(truth, abs=1e-5)
    assert sqmc.grid_filter(model, y).loglik == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: sqmc.loglik(model, y, proposal="twisted", rng=1),
        lambda model, y: sqmc.Likelihood(model, y),
        lambda model, y: sqmc.filter(model, y, rng=1),
        lambda model, y: sqmc.smooth(model, y, rng=1),
        lambda model, y: sqmc.forecast(model, y, 2, rng=1),
    ],
    ids=["loglik", "Likelihood", "filter", "smooth", "forecast"],
)
def test_particles_that_may_stay_behind_say_where(call):
    model = TwoLevels(q=0.08, r=0.2)
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        call(model, shifted(model, 10))
    assert any("The data shift at step 2" in str(one.message) for one in caught)


def test_a_named_proposal_that_stays_behind_says_where():
    model = Cluttered(q=0.08, r=0.2)
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        sqmc.loglik(model, shifted(model, 10), proposal="twisted", rng=1)
    assert any("The data shift at step 2" in str(one.message) for one in caught)


def test_a_vector_state_has_no_grid_and_warns():
    model = TwoLevels(q=0.08, r=0.2)
    with pytest.warns(sqmc.ReliabilityWarning, match="The data shift"):
        assert sqmc.loglik(model, shifted(model, 10), rng=1).proposal != "grid"


def test_a_gaussian_bump_that_follows_the_shift_is_used():
    model = Robust(q=0.1, r=0.15)
    y = shifted(model, 8)
    estimate = sqmc.loglik(model, y, proposal="twisted", rng=1)
    assert abs(estimate.value - by_quadrature(model, y)) < 5 * estimate.stderr < 0.5


@pytest.mark.parametrize("kind", [Robust, Cluttered])
def test_outliers_are_no_shift(kind):
    model = kind(q=0.1, r=0.2)
    y = shifted(model, 0)
    y[[10, 30, 31, 50, 69]] += [9, 8, 8, -7, 9]
    estimate = sqmc.loglik(model, y, rng=1)
    assert estimate.proposal != "grid"
    assert abs(estimate.value - by_quadrature(model, y)) < 5 * estimate.stderr


class SureStart(Cluttered):
    def initial(self):
        return Normal(0.0, 0.3)

    def transition(self, t, x):
        return Normal(0.98 * x, self.q)


class TwoSureStarts(TwoLevels):
    def initial(self):
        return Independent(Normal(0.0, 0.3), Normal(0.0, 0.1))


@pytest.mark.parametrize("level", [4.0, 7.0, -9.0])
def test_a_series_that_starts_out_of_the_priors_reach_is_followed(level):
    model, y = SureStart(q=0.1, r=0.3), np.full(80, level)
    truth = by_quadrature(model, y, start_sd=0.3, decay=0.98)
    assert sqmc.loglik(model, y, rng=1).value == pytest.approx(truth, abs=1e-5)
    assert sqmc.grid_filter(model, y).loglik == pytest.approx(truth, abs=1e-5)
    assert sqmc.filter(model, y, rng=1).loglik == pytest.approx(truth, abs=1e-5)


def test_a_vector_state_that_starts_out_of_reach_warns():
    with pytest.warns(sqmc.ReliabilityWarning, match="The data shift"):
        sqmc.loglik(TwoSureStarts(q=0.05, r=0.3), np.full(80, 12.0), rng=1)
