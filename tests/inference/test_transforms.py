"""Transforms, the choice of free parameters, and priors."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import sqmc
from sqmc.distributions import Beta, Gamma, InverseGamma, MvNormal, Normal, Poisson, Uniform
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.space import Space, free_names
from sqmc.inference.transforms import Interval, Matrix, Stationary
from sqmc.models import LocalLevel, MultivariateSV, PoissonAR, StochasticVolatility

TRANSFORMS = {
    "intervals": Interval((2, 2), [[-np.inf, 2], [-np.inf, 0.4]], [[np.inf, np.inf], [-3, 0.45]]),
    "scalar": Interval((), -1, 1),
    **{f"{kind}-{n}": Matrix(n, kind) for kind in ("covariance", "correlation") for n in (2, 4)},
    **{f"stationary-{shape}": Stationary(shape) for shape in [(3,), (3, 3), (3, 2, 2)]},
}


class Wide(sqmc.Model):
    vector: np.ndarray = (0.5, 0.5)
    covariance: np.ndarray = sqmc.param(((1.0, 0.0), (0.0, 1.0)), matrix="covariance")
    lags: np.ndarray = (1, 2)
    count: int = 3
    cap: float = np.inf


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_inverts_and_has_the_jacobian_of_its_differences(name):
    transform = TRANSFORMS[name]
    space, size = Space({"x": transform}), len(transform.indices)
    for point in np.random.default_rng(1).normal(size=(5, size)):
        value, log_jacobian = transform.constrain(point)
        np.testing.assert_allclose(transform.unconstrain(value), point, atol=1e-8)
        steps = 1e-5 * np.eye(size)
        slopes = [(space.entries(point + h) - space.entries(point - h)) / 2e-5 for h in steps]
        assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
        np.testing.assert_allclose(space.slopes(point), np.transpose(slopes), atol=1e-6)
        if type(transform) is Matrix:
            assert (value == value.T).all() and np.linalg.eigvalsh(value)[0] > 0


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("far", [-1e4, 1e4])
def test_a_point_that_rounds_to_a_limit_has_no_density(name, far):
    transform = TRANSFORMS[name]
    assert transform.constrain(np.full(len(transform.indices), far))[1] == -np.inf


def test_the_default_free_parameters_are_the_floats_not_declared_fixed():
    assert free_names(LocalLevel(), None) == ["observation_variance", "level_variance"]
    assert free_names(PoissonAR(z=np.ones(3)), None) == ["beta", "phi", "sigma"]
    assert free_names(MultivariateSV(mu=[0.0]), None) == ["mu", "phi", "sigma"]
    assert free_names(Wide(), None) == ["vector", "covariance"]
    assert free_names(LocalLevel(), "initial_mean") == ["initial_mean"]


@pytest.mark.parametrize(
    ("free", "message"),
    [("count", "whole"), ("cap", "not finite"), ("vectr", "Did you mean"), ([], "at least one")],
)
def test_a_parameter_that_cannot_be_free_is_refused(free, message):
    with pytest.raises(ValueError, match=message):
        free_names(Wide(), free)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (sqmc.SquareRoot(InverseGamma(2.5, 0.025)), lambda x: stats.invgamma.cdf(40 * x * x, 2.5)),
        (sqmc.SquareRoot(stats.chi2(3)), stats.chi(3).cdf),
        (sqmc.Rescaled(Beta(20, 1.5), -1, 1), stats.beta(20, 1.5, -1, 2).cdf),
        (sqmc.Rescaled(stats.triang(0.3, 5, 4), 0, 2), stats.triang(0.3, 0, 2).cdf),
    ],
)
def test_transformed_laws_match_scipy(law, cdf):
    law, (low, high) = pickle.loads(pickle.dumps(law)), law.support()
    for level in (0.1, 0.9):
        assert cdf(law.ppf(level)) == pytest.approx(level)
        mass, _ = integrate.quad(lambda x: np.exp(law.logpdf(x)), low, law.ppf(level))
        assert mass == pytest.approx(level)
    assert (law.logpdf(np.array([low - 0.5, high + 0.5])) == -np.inf).all()


def test_a_law_that_cannot_be_transformed_is_refused():
    with pytest.raises(ValueError, match="positive numbers"):
        sqmc.SquareRoot(Normal(0, 1))
    with pytest.raises(ValueError, match="two ends"):
        sqmc.Rescaled(Normal(0, 1), 0, 1)
    with pytest.raises(ValueError, match="low < high"):
        sqmc.Rescaled(Beta(1, 1), 1, 0)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("vector", Normal(1, 2), lambda x: stats.norm(1, 2).logpdf(x).sum()),
        ("vector", stats.Normal(mu=1, sigma=2), lambda x: stats.norm(1, 2).logpdf(x).sum()),
        ("vector", [Uniform(0, 2), stats.expon()], lambda x: -np.log(2) - x[1]),
        ("vector", MvNormal([0, 1], np.eye(2)), stats.multivariate_normal([0, 1]).logpdf),
        ("vector", stats.multivariate_normal([0, 1]), stats.multivariate_normal([0, 1]).logpdf),
        ("vector", Gamma(1e-4, 1e4), lambda x: stats.gamma(1e-4, scale=1e4).logpdf(x).sum()),
        ("vector", lambda x: -(x @ x), lambda x: -(x @ x)),
        ("covariance", stats.invwishart(4, np.eye(2)), stats.invwishart(4, np.eye(2)).logpdf),
    ],
)
def test_priors_on_arrays(name, given, expected):
    prior = Prior(Wide(), {name: given}, None)
    point = np.linspace(-3, 2, len(prior.space.labels))
    params, log_jacobian = prior.space.constrain(point)
    assert prior.log_density(point) == pytest.approx(expected(params[name]) + log_jacobian)


@pytest.mark.parametrize(
    ("model", "priors", "message"),
    [
        (StochasticVolatility(), {"phi": Uniform(2, 3)}, "overlaps those bounds"),
        (StochasticVolatility(), {"phi": Normal(0, -1)}, "has no density"),
        (StochasticVolatility(), {"phi": Poisson(1)}, "discrete"),
        (StochasticVolatility(), {"phi": stats.poisson(1)}, "discrete"),
        (StochasticVolatility(), {"phi": Normal}, "needs its arguments"),
        (StochasticVolatility(), {"phi": stats.beta}, "needs its arguments"),
        (StochasticVolatility(), {"phi": 0.9}, "must be a distribution"),
        (StochasticVolatility(), {"phi": (0, 1)}, "must be a distribution"),
        (StochasticVolatility(), {"rho": Normal(0, 1)}, "no parameter 'rho'"),
        (StochasticVolatility(), {}, "at least one"),
        (StochasticVolatility(), [Normal(0, 1)], "must be a dict"),
        (Wide(), {"vector": [Normal(0, 1)] * 3}, "has 3 entries"),
        (Wide(), {"vector": Normal(np.zeros(2), 1)}, "Give a list"),
        (Wide(), {"covariance": InverseGamma(2, 1)}, "law of matrices"),
    ],
)
def test_bad_priors_are_refused(model, priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior(model, priors, None)
