"""What the graph is said to show of a model, against what is known of each by construction."""

import numpy as np
import pytest

import sqmc
from sqmc import models
from sqmc.distributions import (
    Binomial,
    Categorical,
    Gamma,
    Independent,
    MvNormal,
    Normal,
    PointMass,
    Poisson,
    StudentT,
)
from sqmc.maths import exp, sin
from sqmc.statespace.compilation.program import Program
from tests.cases import linear_gaussian


def facts_of(move, observation=lambda x: Normal(x[0]), start=(0.0, 0.0, 0.0)):
    class Model(sqmc.Model):
        def initial(self):
            return start if isinstance(start, Independent) else Normal(start)

        def observation(self, t, x):
            return observation(x)

    def simulated(self, t, x, u):
        return move(x, u)

    is_simulator = move.__code__.co_argcount == 2
    Model.transition = simulated if is_simulator else lambda self, t, x: move(x)
    return Program(Model()).facts


@pytest.mark.parametrize("size", [1, 3, 20])
def test_a_linear_model_is_found_to_be(size):
    facts, everything = Program(linear_gaussian(size)).facts, tuple(range(size))
    assert facts.is_linear_gaussian and facts.is_smooth and facts.whole == ()
    assert (
        facts.linear == facts.linear_alone == facts.constant_noise == facts.groups[0] == everything
    )


@pytest.mark.parametrize(
    ("move", "observation", "linear", "alone"),
    [
        (lambda x: Normal(x + 1e-12 * sin(x[2])), None, (0, 1), ()),
        (lambda x: Normal([x[0], x[1], max(x[2], -1e6)]), None, (0, 1), (0, 1)),
        (lambda x: Normal([x[0], x[1], x[2] if x[1] < 1e9 else 0]), None, (0, 2), (0,)),
        (lambda x: Normal([x[0] * x[1], x[1], x[2]]), None, (0, 2), (2,)),
        (lambda x: Normal(x, [x[1], 1, 1]), None, (0, 2), (2,)),
        (lambda x: Normal([x[0], x[0] + x[1] ** 2, x[2]]), None, (2,), (2,)),
        (lambda x: Independent(Normal(x[:2]), StudentT(4, x[1])), None, (0,), (0,)),
        (lambda x: Normal(x), lambda x: Poisson(exp(x[0])), (1, 2), (1, 2)),
        (lambda x: Normal(x), lambda x: StudentT(4, x[0] + x[1]), (2,), (2,)),
        (lambda x: Normal(x), lambda x: Normal(x[0], exp(x[1])), (0, 2), (2,)),
        (
            lambda x: Normal(x),
            lambda x: Independent(Normal(x[0]), Poisson(3.0)),
            (0, 1, 2),
            (0, 1, 2),
        ),
        (lambda x, u: (u.draw(Normal(x[0])) * u.draw(Normal()), *x[1:]), None, (1, 2), (1, 2)),
    ],
)
def test_a_model_that_is_nearly_linear_is_not_taken_for_linear(move, observation, linear, alone):
    facts = facts_of(move, *filter(None, [observation]))
    assert (facts.is_linear_gaussian, facts.linear, facts.linear_alone) == (False, linear, alone)


def test_a_trend_is_linear_given_its_volatilities_as_a_law_or_a_simulator():
    def simulate(x, u):
        h, g = u.draw(Normal(x[1:], 0.2))
        return u.draw(Normal(x[0], exp(g / 2))), h, g

    for move in simulate, lambda x: Normal(x, [exp(x[2] / 2), 0.2, 0.2]):
        facts = facts_of(move, lambda x: Normal(x[0], exp(x[1] / 2)))
        assert (facts.linear, facts.linear_alone, facts.constant_noise) == ((0,), (), (1, 2))
        assert facts.is_smooth and facts.groups == ((0, 1, 2),)


def test_a_cycle_is_linear_given_a_regime():
    def move(x):
        stay = 0.95 if x[0] else 0.5
        cycle = Normal(1.2 * x[1] - 0.4 * x[2])
        return Independent(Categorical((1 - stay, stay)), cycle, PointMass(x[1]))

    start = Independent(Categorical((0.5, 0.5)), Normal(), Normal())
    facts = facts_of(move, lambda x: Normal(2 * x[0] + x[1] - x[2], 0.2), start)
    assert (facts.linear, facts.whole, facts.deterministic) == ((1, 2), (0,), (2,))
    assert facts.constant_noise == (1,) and not facts.is_smooth


def test_whole_numbers_are_followed_through_sums_and_lags():
    def move(x, u):
        return u.draw(Binomial(x[0], 0.8)) + u.draw(Poisson(0.5)), 2 * x[0] - x[1], x[2] + x[0] / 2

    counts = Independent(Poisson(2.0), PointMass(3), PointMass(0))
    assert facts_of(move, start=counts).whole == (0, 1)
    assert facts_of(move, start=Independent(Poisson(2.0), PointMass(0.5), Normal())).whole == (0,)
    assert Program(models.SIR()).facts.whole == (0, 1)


@pytest.mark.parametrize(
    ("move", "is_smooth"),
    [
        (lambda x: MvNormal(x, exp(x[0]) * (np.eye(3) + 0.5)), True),
        (lambda x: Gamma(exp(x)), True),
        (lambda x: StudentT(4, x), True),
        (lambda x: Normal(abs(x)), False),
        (lambda x: Normal(np.where(x > 0, x, 0.5 * x)), False),
        (lambda x: Poisson(exp(x)), False),
    ],
)
def test_smoothness(move, is_smooth):
    assert facts_of(move).is_smooth == is_smooth


@pytest.mark.parametrize("size", [4, 20])
def test_groups_follow_the_zeros_of_the_parameters(size):
    one, blocks = np.eye(size), np.kron(np.eye(2), np.full((size // 2,) * 2, 0.01))
    model = models.LinearGaussian(F=blocks, Q=one, H=one, R=one, m0=0, P0=one)
    assert Program(model).facts.groups == (tuple(range(size // 2)), tuple(range(size // 2, size)))
    for name in "F", "Q", "H", "R", "P0":
        matrix = getattr(model, name).copy()
        matrix[0, -1] = matrix[-1, 0] = 0.1
        assert len(Program(model.replace(**{name: matrix})).facts.groups) == 1


def test_check_model_puts_the_facts_in_words():
    class Trend(sqmc.Model, components="trend volatility count"):
        def initial(self):
            return Independent(Normal(), Normal(), Poisson(3.0))

        def transition(self, t, x):
            return Independent(Normal(x[0], exp(x[1] / 9)), Normal(x[1] / 2), Poisson(3.0))

        def observation(self, t, x):
            return Normal(x[::2])

    assert sqmc.check_model(Trend()).notes[2] == (
        "The component trend is linear and Gaussian, given the others. The component count is a "
        "whole number. The components volatility and count have noise that does not depend on the "
        "state. The state falls into 2 groups that never interact: trend and volatility; count. "
        "The move may have jumps or kinks."
    )
