"""Exact sums over small counts, against forward algorithms that use only SciPy."""

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments import summed_casebook as casebook
from sqmc.distributions import Binomial, EulerMultinomial, Independent, Normal, Poisson, Uniform

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
X = np.arange(260)


def forward(first, matrices, densities):
    masses, loglik = first, 0.0
    for t, density in enumerate(densities):
        masses = (masses @ matrices(t) if t else masses) * density
        masses, loglik = masses / masses.sum(), loglik + np.log(masses.sum())
    return loglik


def birds(y, start=2.0, arrivals=lambda t: 0.5, survival=0.8, detection=lambda t: 0.3):
    survivors = stats.binom.pmf(X, X[:, None], survival)
    seen = [
        np.nanprod(stats.binom.pmf(row[:, None], X, detection(t)), 0) for t, row in enumerate(y)
    ]
    first, gains = stats.poisson.pmf(X, start), X - X[:, None]
    return forward(first, lambda t: survivors @ stats.poisson.pmf(gains, arrivals(t)), seen)


@pytest.mark.parametrize("step", [0, 3, 5])
def test_the_cut_follows_data_that_lie_far_beyond_the_prior(step):
    y = np.array([[1, 0, 1], [np.nan] * 3, [2, np.nan, 1], [0, 0, 1], [1, 1, 0], [3, 2, 2.0]])
    y[step] = 35, 30, 28
    estimate = sqmc.loglik(casebook.Woodpeckers(), y)
    assert estimate.value == pytest.approx(birds(y), abs=1e-8)
    assert "less than 1e-10 of the probability" in estimate.proposal_reason


class Surveyed(casebook.Woodpeckers):
    effort: np.ndarray = sqmc.covariate(default=None)

    def transition(self, t, x, u):
        return u.draw(Binomial(x, self.survival)) + u.draw(Poisson(self.arrivals * (1 + t % 2)))

    def observation(self, t, x):
        return Independent(*[Binomial(x, self.detection * self.effort[t])] * 3)


def test_units_with_their_own_lengths_parameters_and_covariates():
    generator = np.random.default_rng(1)
    efforts = [generator.uniform(1, 3, 1 + i % 4) for i in range(18)]
    own = {"start": generator.uniform(1, 4, 18), "survival": np.tile([0.5, 0.8], 9)}
    series = [generator.poisson(1.0, (len(effort), 3)).astype(float) for effort in efforts]
    estimate = sqmc.loglik(Surveyed(), sqmc.Panel(series, effort=efforts, **own))
    assert estimate.proposal == "grid"
    for i, (y, effort) in enumerate(zip(series, efforts, strict=True)):
        laws = lambda t: 0.5 * (1 + t % 2), own["survival"][i], lambda t, e=effort: 0.3 * e[t]
        assert estimate.by_unit[i].value == pytest.approx(
            birds(y, own["start"][i], *laws), abs=1e-8
        )


class Household(sqmc.Model):
    """Two compartments, of which only a triangle is legal, and cases that come from outside."""

    def initial(self):
        return 5.0, 1.0

    def transition(self, t, x, u):
        s, i = x
        caught, recovered = (
            u.draw(EulerMultinomial(s, (0.2 * i,), 1.0))[0],
            u.draw(Binomial(i, 0.4)),
        )
        if u.draw(Uniform()) < 0.1 and s > caught:
            caught += 1
        return s - caught, i + caught - recovered

    def observation(self, t, x):
        return Normal(x[1], 0.7)


def test_several_counts_and_a_bare_uniform():
    y, matrix = np.array([1.2, 0.1, -0.3, 2.5, 3.0, 1.0]), np.zeros((7, 7, 7, 7))
    for s, i, caught, left, extra in np.ndindex(6, 7, 6, 7, 2):
        if s + i <= 6 and caught <= s and left <= i:
            mass = stats.binom.pmf(
                [caught, left, extra], [s, i, 1], [-np.expm1(-0.2 * i), 0.6, 0.1]
            )
            new = min(caught + extra, s)
            matrix[s, i, s - new, left + new] += mass.prod()
    seen = stats.norm.pdf(y[:, None], np.arange(49) % 7, 0.7)
    exact = forward(np.eye(49)[5 * 7 + 1], lambda t: matrix.reshape(49, 49), seen)
    assert sqmc.loglik(Household(), y).value == pytest.approx(exact, abs=1e-10)
    assert sqmc.smooth(Household(), y, rng=1).proposal == "exact"


class Wandering(sqmc.Model):
    """A law with no end on either side."""

    def initial(self):
        return Poisson(1.0)

    def transition(self, t, x, u):
        return x + u.draw(Poisson(0.7)) - u.draw(Poisson(0.9))

    def observation(self, t, x):
        return Normal(x, 1.0)


def test_a_count_may_fall_below_zero():
    y, x = -3.0 * np.arange(8), X - 130
    matrix = stats.skellam.pmf(x - x[:, None], 0.7, 0.9)
    exact = forward(stats.poisson.pmf(x, 1.0), lambda t: matrix, stats.norm.pdf(y[:, None], x))
    assert sqmc.loglik(Wandering(), y).value == pytest.approx(exact, abs=1e-8)


def test_large_counts_are_left_to_particles():
    model = casebook.Woodpeckers(start=5000.0, arrivals=1000.0)
    assert sqmc.loglik(model, model.simulate(5, rng=1)[1], rng=1).proposal != "grid"


def test_woodpeckers(reference_data):
    model, panel = casebook.woodpeckers(reference_data)
    assert sqmc.loglik(model, panel).value == pytest.approx(-8314.17355, abs=5e-6)
    result = sqmc.fit(model, panel, rng=1, workers=1)
    assert result.loglik.value == pytest.approx(-8144.42746, abs=1e-4)
    assert [*result.params.values()] == pytest.approx(
        [0.57973, 0.38104, 0.81638, 0.29387], abs=5e-4
    )
