"""The stationary law, and the declaration that keeps an autoregression stationary."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sqmc
from sqmc.distributions import MvNormal, Normal, Uniform, stationary
from sqmc.distributions.autoregression import companion
from sqmc.inference.transforms import Stationary


@pytest.mark.parametrize("shape", [(1,), (3,), (3, 3), (2, 2, 2)])
def test_the_covariance_solves_lyapunovs_equation(shape):
    generator, size = np.random.default_rng(1), shape[-1] if len(shape) > 1 else 1
    coefficients, _ = Stationary(shape).constrain(generator.normal(size=np.prod(shape)))
    root, mean = generator.normal(size=(size, 1)), generator.normal(size=size)
    law, matrix = stationary(coefficients, root @ root.T, mean), companion(coefficients)
    noise = np.pad(root @ root.T, (0, len(matrix) - size))
    assert_allclose(law.cov, linalg.solve_discrete_lyapunov(matrix, noise), rtol=1e-8)
    assert_allclose(law.mean, np.tile(mean, len(matrix) // size))


def test_closed_forms_and_unit_roots():
    assert stationary(0.6, 4.0, 1.0).logpdf(0.0) == pytest.approx(stats.norm.logpdf(0, 1, 2.5))
    assert stationary([1 - 2**-30], 1.0).cov == pytest.approx(2**29, rel=1e-6)
    assert np.isnan(stationary(1.0, 1.0).ppf(0.3))
    assert np.isnan(stationary([0.5, 0.5], 1.0).cov).all()
    with pytest.raises(ValueError, match="for 2 series"):
        stationary(np.eye(2) / 2, 1.0)


class SecondOrder(sqmc.Model):
    phi: np.ndarray = sqmc.param((0.3, 0.1), matrix="stationary")

    def initial(self):
        return stationary(self.phi, 1.0)

    def transition(self, t, x):
        return MvNormal(np.array([self.phi @ x, x[0]]), np.diag([1.0, 0.0]))

    def observation(self, t, x):
        return Normal(x[0], 0.5)


def test_the_declaration_refuses_what_is_not_stationary():
    assert SecondOrder(phi=(1.5, -0.6)).phi[0] == 1.5
    with pytest.raises(ValueError, match="must be stationary"):
        SecondOrder(phi=(0.6, 0.5))
    with pytest.raises(ValueError, match="must have shape"):
        SecondOrder(phi=np.zeros((2, 3)))


def test_without_data_the_posterior_is_the_prior_cut_to_the_stationary_triangle():
    result = sqmc.posterior(
        SecondOrder(), [np.nan] * 3, {"phi": Uniform(-2, 2)}, n_draws=1000, rng=1
    )
    assert (np.abs(result.mean["phi"] - [0, -1 / 3]) < 5 * result.mcse["phi"]).all()
    assert abs(result.log_evidence.value) < 5 * result.log_evidence.stderr


def test_a_fit_is_that_of_the_same_model_with_free_coefficients():
    class Free(SecondOrder):
        phi: np.ndarray = sqmc.param((0.3, 0.1))

    y = SecondOrder(phi=(1.2, -0.5)).simulate(200, rng=1)[1]
    fit, free = pickle.loads(pickle.dumps(sqmc.fit(SecondOrder(), y))), sqmc.fit(Free(), y)
    assert fit.converged
    assert_allclose(fit.params["phi"], free.params["phi"], atol=0.02 * free.stderr["phi"].min())
    assert_allclose(fit.stderr["phi"], free.stderr["phi"], rtol=0.02)


def test_the_score_passes_through_the_stationary_law():
    model = SecondOrder(phi=(1.2, -0.5))
    y = model.simulate(10, rng=1)[1]
    sides = [
        [sqmc.kalman_filter(model.replace(phi=model.phi + k * step), y).loglik for k in (1, -1)]
        for step in 1e-5 * np.eye(2)
    ]
    assert_allclose(sqmc.score(model, y).value["phi"], np.dot(sides, [1, -1]) / 2e-5, rtol=1e-5)
