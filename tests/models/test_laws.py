"""Each built-in model against its definition, written out independently."""

import numpy as np
import pytest
from scipy import integrate, stats

import sqmc
from sqmc import models
from sqmc.models.bearings_only import Bearing
from tests.cases import assert_agrees, assert_mean_is, linear_gaussian

TOWN = {"start_time": 1950.6, "demography": [[1950, 3.4e6, 6e4], [1952, 3.3e6, 5e4]]}
EXAMPLES = {
    "LinearGaussian": linear_gaussian(2),
    "MarkovSwitchingAR": models.MarkovSwitchingAR(y=np.arange(9.0)),
    "PoissonAR": models.PoissonAR(z=np.ones((9, 2))),
    "SEIR": models.SEIR(times=1950.6 + np.arange(1, 9) * 7 / 365.25, **TOWN),
}


@pytest.mark.parametrize("name", models.__all__)
def test_it_is_compiled_and_free_of_mistakes(name):
    report = sqmc.check_model(EXAMPLES.get(name) or getattr(models, name)())
    assert (report.path, report.problems) == ("compiled", ())


def test_multivariate_leverage_is_the_stated_joint_normal():
    model = models.MultivariateLeverageSV(mu=[-9.0, -8.0])
    cross = np.array([[-0.3, -0.1], [-0.1, -0.3]])
    joint = np.block([[0.6 + 0.4 * np.eye(2), cross], [cross, 0.8 + 0.2 * np.eye(2)]])
    previous, x, y = np.array([0.2, -0.4]), np.array([0.5, -0.1]), np.array([0.01, -0.02])
    volatility, sigma = np.exp((model.mu + x) / 2), 0.1**0.5
    normals = np.concatenate([y / volatility, (x - 0.9 * previous) / sigma])
    expected = stats.multivariate_normal(cov=joint).logpdf(normals)
    expected -= np.log(volatility * sigma).sum()
    found = model.transition(1, previous).logpdf(x) + model.observation(1, x, previous).logpdf(y)
    assert found == pytest.approx(expected)


def test_uncorrelated_volatilities_multiply():
    model = models.MultivariateSV(mu=[-0.5, 0.3], phi=[0.9, 0.6])
    y = model.simulate(30, rng=1)[1]
    y[4, 0] = y[9, 1] = np.nan
    parts = [models.StochasticVolatility(mu=model.mu[j], phi=model.phi[j]) for j in range(2)]
    exact = sum(sqmc.grid_filter(part, y[:, j]).loglik for j, part in enumerate(parts))
    assert_agrees(sqmc.loglik(model, y, rng=2), exact)


def test_the_epidemic_matches_a_plain_simulation():
    generator, n = np.random.default_rng(1), 200_000
    susceptible, infectious = np.full(n, 760), np.full(n, 3)
    for _ in range(3 * 4):
        infected = generator.binomial(susceptible, 1 - np.exp(-1.8 * infectious / 763 / 4))
        recovered = generator.binomial(infectious, 1 - np.exp(-0.45 / 4))
        susceptible, infectious = susceptible - infected, infectious + infected - recovered
    densities = stats.poisson.pmf(60, 0.95 * infectious + 0.1)
    estimate = sqmc.loglik(models.SIR(), [np.nan] * 3 + [60], rng=2)
    assert_agrees(estimate, np.log(densities.mean()), 4 * stats.sem(densities) / densities.mean())


def test_the_diffusion_without_a_ceiling_grows_exponentially():
    model = models.LogisticDiffusion(r=0.5, K=1e15, s=0.3, start=10.0)
    means = [sqmc.filter(model, [np.nan] * 2, rng=seed).mean[1, 0] for seed in range(12)]
    assert_mean_is(means, 10 * (1 + 0.5 / 365) ** 365)


def test_a_bearing_has_a_density_on_the_circle():
    law = Bearing(3.0, 0.9)
    assert integrate.quad(lambda x: np.exp(law.logpdf(x)), -np.pi, np.pi)[0] == pytest.approx(1)
    assert law.logpdf(-3.1) == pytest.approx(law.logpdf(2 * np.pi - 3.1))


def test_bearings_are_tracked():
    model = models.BearingsOnly()
    states, y = model.simulate(10, rng=1)
    np.testing.assert_allclose(np.diff(states[:, 0]), (states[1:, 1] + states[:-1, 1]) / 2)
    mean = sqmc.filter(model, y, n_particles=2**15, rng=2).mean
    error = np.arctan2(mean[:, 2], mean[:, 0]) - np.arctan2(states[:, 2], states[:, 0])
    assert abs(error).max() < 4 * model.bearing_scale


@pytest.mark.parametrize("model", [models.SIR(), models.LogisticDiffusion(n_uniforms=5)], ids=repr)
def test_a_whole_transition_can_still_be_called_and_replaced(model):
    class Wrapped(type(model)):
        def transition(self, t, x, u):
            return super().transition(t, x, u)

    wrapped = Wrapped(**vars(model)).simulate(6, rng=1)
    for found, expected in zip(wrapped, model.simulate(6, rng=1), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
