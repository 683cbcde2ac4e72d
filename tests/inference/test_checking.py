import random

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.distributions import Distribution, Independent, MvNormal, Normal, Poisson
from sqmc.maths import exp, log, where
from tests.cases import Autoregression, Bounded, Guided, SeesPrevious, Simulated, linear_gaussian


class Unnormalised(Distribution):
    rate: float

    def ppf(self, u):
        return -log(1 - u) / self.rate

    def logpdf(self, x):
        return -self.rate * x


class ShiftedCounts(Poisson):
    def ppf(self, u):
        return Poisson.ppf(self, u) + 1


class TooWide(MvNormal):
    def ppf(self, u):
        return 2 * MvNormal(self.mean, self.cov).ppf(u)


class Overcounted(Distribution):
    shape = (2,)

    def ppf(self, u):
        return Poisson(3.0).ppf(u[0]), Poisson(1.0).ppf(u[1])

    def logpdf(self, x):
        return Poisson(3.0).logpdf(x[0]) + Poisson(1.0).logpdf(x[1]) + 7


class Mixture(Distribution):
    centre: float

    def ppf(self, u):
        first = Normal(self.centre, 1.0).ppf(u / 0.7)
        return where(u < 0.7, first, Normal(self.centre, 3.0).ppf((u - 0.7) / 0.3))

    def logpdf(self, x):
        narrow, wide = Normal(self.centre, 1.0).logpdf(x), Normal(self.centre, 3.0).logpdf(x)
        return log(0.7 * exp(narrow) + 0.3 * exp(wide))


def observing(law):
    class Model(Autoregression):
        def observation(self, t, x):
            return law(x)

    return Model()


@pytest.mark.parametrize(
    "model",
    [Guided(), SeesPrevious(), Simulated(), linear_gaussian(3), observing(lambda x: Mixture(x))],
)
def test_a_sound_model_passes(model):
    report = sqmc.check_model(model)
    assert report.ok and report.path == "compiled"
    assert "No mistakes found" in str(report)


def test_the_array_path_is_reported_with_its_reason():
    report = sqmc.check_model(observing(lambda x: stats.t(4, x)))
    assert report.ok and report.path == "array"
    assert "scipy.stats.t" in str(report)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: Unnormalised(4.0), "logpdf gives 0.25 times"),
        (lambda x: Independent(Normal(x), ShiftedCounts(3.0)), "disagrees with its sampler"),
        (lambda x: TooWide((x, x), np.eye(2)), "No constant explains"),
        (lambda x: Normal(0.0, x), "where its law is Normal(loc=0.0, scale=-"),
        (lambda x: Overcounted(), "normalising constant is wrong or missing: add about -7"),
        (lambda x: Normal(x + random.random()), "no random numbers"),
        (lambda x: Normal(x * np.eye(2)), "a vector with one entry a component"),
        (lambda x: x, "must be a distribution"),
    ],
)
def test_a_mistake_is_found(law, message):
    report = sqmc.check_model(observing(law))
    assert not report.ok
    assert message in report.problems[0]


def test_a_meaning_that_compiling_would_change_is_kept():
    class Overflowing(Autoregression):
        base: int = 10**10

        def observation(self, t, x):
            return Normal(x + self.base * self.base * self.base / 1e30)

    assert sqmc.check_model(Overflowing()).ok


def test_data_is_tried_too():
    assert "step 1" in sqmc.check_model(Bounded(), [0.0, 99.0]).problems[0]
    assert "shape (3, 2)" in sqmc.check_model(Bounded(), np.zeros((3, 2))).problems[0]


def test_a_missing_covariate_is_a_mistake_only_where_it_is_needed():
    class Offset(Autoregression):
        z: np.ndarray = sqmc.covariate()

        def observation(self, t, x):
            return Normal(x + self.z[t])

    model = Offset(z=[0, np.nan, 1])
    assert sqmc.check_model(model, [1, np.nan, 2]).ok
    assert "covariate z is missing" in sqmc.check_model(model, [1, 2, 3]).problems[0]


def test_a_vector_law_that_cannot_skip_a_gap_is_named():
    report = sqmc.check_model(observing(lambda x: Overcounted()), [[1, 2], [np.nan, 1]])
    assert "leave out components that are NaN" in report.problems[-1]
