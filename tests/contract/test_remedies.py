"""A warning names a remedy, and following it gives the right answer with no warning."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.distributions import Diffuse, Independent, Mixture, Normal, StudentT, Uniform
from tests.cases import Autoregression, assert_agrees
from tests.contract.checks import assert_states
from tests.hard_cases import CASES, SlowLevel, SureStart

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def advice(call, *arguments, **options):
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        call(*arguments, **options)
    return " ".join(str(one.message) for one in caught)


def test_noisy_runs_are_cured_by_a_tolerance():
    case = CASES["mirrored modes"]
    assert "give tol" in advice(sqmc.loglik, case.model, case.y, n_particles=4, rng=1)
    assert_agrees(sqmc.loglik(case.model, case.y, tol=0.05, rng=1), case.laws.loglik)


@pytest.mark.parametrize("name", ["slow level", "shift", "shift in a pair"])
def test_a_hopeless_bootstrap_is_cured_by_the_default(name):
    case = CASES[name]
    model = case.model.replace(a=0.2) if name == "slow level" else case.model
    assert "Use proposal='auto'" in advice(sqmc.loglik, model, case.y, proposal="bootstrap", rng=1)
    assert_agrees(sqmc.loglik(model, case.y, rng=1), case.loglik(model.a), 1e-5)


@pytest.mark.parametrize("name", ["slow level", "quiet returns", "shift"])
def test_doubtful_states_are_cured_by_the_default(name):
    case = CASES[name]
    assert "proposal='auto'" in advice(sqmc.filter, case.model, case.y, proposal="bootstrap", rng=1)
    assert_states(sqmc.filter(case.model, case.y, rng=1), case.laws.filtered)


def test_the_work_cap_is_cured_by_raising_it():
    case, options = CASES["quiet returns"], {"tol": 1e-3, "rng": 1}
    assert "raise max_work" in advice(sqmc.loglik, case.model, case.y, max_work=3e4, **options)
    assert_agrees(sqmc.loglik(case.model, case.y, max_work=1e9, **options), case.laws.loglik)


class Bounded(Autoregression):
    def observation(self, t, x):
        return Uniform(x - 0.1, x + 0.1)


def test_runs_that_explain_nothing_are_cured_by_more_particles():
    y, options = [0.4, 0.9], {"proposal": "bootstrap", "rng": 1}
    assert "use more" in advice(sqmc.loglik, Bounded(), y, n_particles=16, **options)
    first, second = np.meshgrid(*(v + np.linspace(-0.099, 0.099, 100) for v in y))
    density = np.exp(-(first**2) / 2 - (second - 0.8 * first) ** 2 / 0.72) / (1.2 * np.pi)
    assert_agrees(sqmc.loglik(Bounded(), y, **options), np.log(density.mean()), 1e-5)


class Pair(SureStart):
    def initial(self):
        return Independent(Normal(0.0, 0.3), Normal(0.0, 1.0))

    def transition(self, t, x):
        return Independent(Normal(0.98 * x[0], 0.15), Normal(0.0, 1.0))

    def observation(self, t, x):
        return Mixture((0.9, 0.1), Normal(x[0], self.a), Normal(0.0, 10.0))


class Leaping(Pair):
    def transition(self, t, x):
        return Independent(StudentT(1.0, 0.98 * x[0], 0.15), Normal(0.0, 1.0))


def test_a_shift_is_cured_by_heavier_tails():
    case, y = CASES["start out of reach"], np.r_[np.zeros(10), np.full(20, 6.0)]
    assert "heavier tails" in advice(sqmc.loglik, Pair(), y, rng=1)
    cauchy = lambda a, t, x, new: stats.cauchy.logpdf(new, 0.98 * x, 0.15)  # noqa: E731
    exact = dataclasses.replace(case, y=y, move=cauchy, x=np.linspace(-12, 18, 700))
    assert (
        "shift" not in (noisy := advice(sqmc.loglik, Leaping(), y, rng=1)) and "give tol" in noisy
    )
    assert_agrees(sqmc.loglik(Leaping(), y, tol=0.2, rng=1), exact.loglik(0.3), 1e-3)


class Unsure(SlowLevel):
    def initial(self):
        return Diffuse()


def test_a_conflicting_start_is_cured_by_a_diffuse_one():
    y = np.array([100.0, 100.5])
    assert "Diffuse()" in advice(sqmc.loglik, SlowLevel(), y)
    variance = 2 * 0.5**2 + 0.04**2
    exact = -(0.5**2) / (2 * variance) - np.log(2 * np.pi * variance**0.5)
    assert_agrees(sqmc.loglik(Unsure(), y), exact)
