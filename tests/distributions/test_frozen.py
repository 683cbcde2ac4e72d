"""SciPy's distributions, standing in for ours."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sqmc.distributions import Independent, MvNormal, Normal, Poisson
from sqmc.distributions.frozen import as_distribution

U = np.array([0.01, 0.4, 0.9])


def test_continuous_law():
    law = as_distribution(stats.weibull_min(2, loc=1), "It")
    assert_allclose(law.ppf(U), 1 + np.sqrt(-np.log1p(-U)))
    assert_allclose(law.logpdf([0, 4]), [-math.inf, math.log(6) - 9])
    assert (law.support(), law.discrete) == ((1, math.inf), False)


def test_discrete_law():
    law = as_distribution(stats.geom(0.5), "It")
    assert_allclose(law.ppf(U), [1, 1, 4])
    assert_allclose(law.logpdf([0, 3]), [-math.inf, math.log(1 / 8)])
    assert (law.support(), law.discrete) == ((1, math.inf), True)


@pytest.mark.parametrize(
    ("name", "parameters", "classic"),
    [
        ("Uniform", {"a": 1, "b": 5}, stats.uniform(1, 4)),
        ("Binomial", {"n": 5, "p": 0.3}, stats.binom(5, 0.3)),
    ],
)
def test_scipys_newer_interface(name, parameters, classic):
    pytest.importorskip("scipy", "1.16")
    law = as_distribution(getattr(stats, name)(**parameters), "It")
    expected = as_distribution(classic, "It")
    assert_allclose(law.ppf(U), expected.ppf(U))
    assert_allclose(law.logpdf(2), expected.logpdf(2))
    assert (law.support(), law.discrete) == (expected.support(), name == "Binomial")


def test_gaussian_laws_become_ours_so_that_they_can_be_twisted():
    for frozen in (stats.norm(1, 2), stats.norm(scale=2, loc=1), stats.norm(1, scale=2)):
        law = as_distribution(frozen, "It")
        assert (type(law), law.loc, law.scale) == (Normal, 1, 2)
    frozen = stats.multivariate_normal([1, 2], [[2, 1], [1, 3]])
    law = as_distribution(frozen, "It")
    assert type(law) is MvNormal
    assert_allclose(law.logpdf([0.5, 4]), frozen.logpdf([0.5, 4]))


def test_independent_takes_frozen_laws():
    law = Independent(stats.expon(), Poisson(2))
    assert_allclose(law.logpdf([3, 0]), -5)
    assert_allclose(law.logpdf([math.nan, 0]), -2)


@pytest.mark.parametrize("wrong", [1.5, None, Normal, (Normal(), Normal())])
def test_other_objects_are_refused(wrong):
    with pytest.raises(TypeError, match="The prior must be a distribution"):
        as_distribution(wrong, "The prior")


def test_a_law_without_quantiles_is_refused():
    with pytest.raises(TypeError, match="no quantile function"):
        as_distribution(stats.multivariate_t([0, 0]), "It")
