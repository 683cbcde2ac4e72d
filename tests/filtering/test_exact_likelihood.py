"""The exact likelihoods that `fit` and the samplers use."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc.distributions import Binomial, Normal, Poisson, Uniform
from sqmc.filtering.planner import plan_if_any
from sqmc.filtering.solvers.plans import Anchor
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.maths import sin, where
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import prepare
from tests.cases import Autoregression, Simulated, Volatility, linear_gaussian, with_gaps


class Exactly:
    """The exact likelihood at any values, or None, as a sampler gets it from an anchor."""

    def __init__(self, plan):
        self.name, self.anchor = plan.name, Anchor(plan)

    def __call__(self, program):
        problem = Problem(program, self.anchor.plan.y, Goal.APPROXIMATION, anchor=self.anchor)
        found = plan_if_any(problem)
        return found.loglik if found and found.exact else None


def likelihood_of(model, y):
    found = plan_if_any(Problem(*prepare(model, y), Goal.APPROXIMATION))
    return Exactly(found) if found and found.exact else None


def test_a_linear_model_gets_the_kalman_filter_at_any_values():
    model = linear_gaussian(2)
    y = with_gaps(model.simulate(20, rng=0)[1])
    likelihood = pickle.loads(pickle.dumps(likelihood_of(model, y)))
    other = model.replace(Q=3 * model.Q)
    assert likelihood.name == "kalman"
    assert likelihood(Program(other)) == pytest.approx(sqmc.kalman_filter(other, y).loglik)


class Bent(Autoregression):
    square: float = 0.0
    wave: float = 0.0

    def observation(self, t, x):
        return Normal(x + self.square * x * x + self.wave * sin(x), self.noise)


@pytest.mark.parametrize("change", [{"square": 1.0}, {"square": 1e-9}, {"wave": 1e-6}])
def test_a_model_that_is_linear_at_one_value_is_not_taken_for_linear_at_another(change):
    likelihood = likelihood_of(Bent(), [0.3, -1.0, 0.5])
    assert likelihood.name == "kalman"
    assert likelihood(Program(Bent(**change))) is None


class Counts(sqmc.Model):
    """A binomial chain, whose move depends on the time and whose observation sees the parent."""

    n: float = 3.0
    p: float = 0.3

    def initial(self):
        return Binomial(self.n, self.p)

    def transition(self, t, x):
        return Binomial(self.n, self.p * (1 + x) / (1 + self.n) * where(t == 3, 0.5, 1.0))

    def observation(self, t, x, previous):
        return Normal(x - 0.2 * previous, 0.5)

    def exact(self, y):
        x = np.arange(self.n + 1)
        logs = stats.binom.logpmf(x, self.n, self.p) + stats.norm.logpdf(y[0], 0.8 * x, 0.5)
        for t in range(1, len(y)):
            chance = self.p * (1 + x[:, None]) / (1 + self.n) * (0.5 if t == 3 else 1)
            terms = logs[:, None] + stats.binom.logpmf(x, self.n, chance)
            if not np.isnan(y[t]):
                terms += stats.norm.logpdf(y[t], x - 0.2 * x[:, None], 0.5)
            logs = special.logsumexp(terms, axis=0)
        return special.logsumexp(logs)


@pytest.mark.parametrize("values", [{}, {"n": 40}, {"n": 30, "p": 1e-40}, {"p": 0.0}])
def test_the_states_are_found_again_however_rare(values):
    y = np.array([0.3, 2.0, np.nan, 1.0, 90.0, 0.0])
    likelihood, model = likelihood_of(Counts(p=0.0), y), Counts(**values)
    assert likelihood.name == "grid"
    assert likelihood(Program(model)) == pytest.approx(model.exact(y), rel=1e-11)


class Absorbing(sqmc.Model):
    def initial(self):
        return 0.0

    def transition(self, t, x):
        return Binomial(1, where(x == 1, 1.0, 0.01))

    def observation(self, t, x):
        return Normal(2 * x, 0.1)


def test_a_state_whose_probability_underflows_can_return():
    y = np.r_[0.0, np.full(10, 2.0), np.zeros(30)]
    paths = np.arange(len(y)) >= np.arange(1, len(y) + 1)[:, None]
    priors = np.arange(len(y)) * np.log(0.99) + np.log(0.01) * paths[:, -1]
    exact = special.logsumexp(priors + stats.norm.logpdf(y, 2 * paths, 0.1).sum(axis=1))
    assert likelihood_of(Absorbing(), y)(Program(Absorbing())) == pytest.approx(exact, rel=1e-12)


class Unbounded(Absorbing):
    def transition(self, t, x):
        return Poisson(1 + 0.5 * x)


def test_a_law_with_no_upper_end_is_summed():
    y, x = np.array([0.3, 3.9, 14.0]), np.arange(60)
    masses = (x == 0) * stats.norm.pdf(y[0], 2 * x, 0.1)
    for value in y[1:]:
        masses = (
            masses @ stats.poisson.pmf(x, 1 + 0.5 * x[:, None]) * stats.norm.pdf(value, 2 * x, 0.1)
        )
    assert sqmc.loglik(Unbounded(), y).value == pytest.approx(np.log(masses.sum()), abs=1e-9)


class Continuous(Absorbing):
    """Its densities at the whole numbers sum to 1."""

    def transition(self, t, x):
        return Uniform(-0.5, 1.5)


@pytest.mark.parametrize("model", [Volatility(), Simulated(), Continuous()])
def test_other_models_have_none(model):
    assert likelihood_of(model, [0.3, -1.0, 0.5]) is None
