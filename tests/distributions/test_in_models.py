"""Built-in and users' own distributions, inside a model's compiled loops."""

import math
import re

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import sqmc
from sqmc import distributions as d
from sqmc.compiler.calling import MOVE, OBSERVE, WEIGH
from sqmc.maths import elementwise, exp, expit, log, log1p, where
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

# Not a multiple of any vector width, so the loops' scalar remainders run too.
N_PARTICLES = 301


def run_compiled(model, previous, u, y):
    """Return the states that the uniforms give and the log densities of y at ``previous``."""
    program = Program(model)
    assert program.failure() is None
    evaluator = Evaluator(program, (MOVE, WEIGH), N_PARTICLES)
    weighed = evaluator.evaluate(WEIGH, 1, state=previous, y=y)
    return evaluator.draw(MOVE, 1, previous=previous, noise=u), weighed[
        program.structure.density_row
    ]


class EveryLaw(sqmc.Model):
    shape: float = 2.5
    trials: int = 90
    switching: np.ndarray = sqmc.param([[0.9, 0.1, 0.0], [0.2, 0.8, 0.0]])

    def initial(self):
        return d.MvNormal(0.0, ((self.shape,),))

    def transition(self, t, x):
        return d.MvNormal(x, ((1.0,),))

    def observation(self, t, x):
        return d.Independent(
            d.Poisson(exp(3 * x[0])),
            d.Binomial(self.trials, expit(x[0])),
            d.NegativeBinomial(self.shape, expit(x[0])),
            d.Categorical((expit(x[0]), expit(-x[0]))),
            d.Categorical(self.switching[int(x[0] > 0)]),
            d.StudentT(self.shape, scale=exp(x[0])),
            d.LogNormal(x[0]),
            d.Gamma(self.shape, exp(x[0])),
            d.InverseGamma(exp(x[0])),
            d.Beta(self.shape, exp(x[0])),
            d.Exponential(exp(x[0])),
            d.Laplace(x[0], 2),
            d.Uniform(high=9 + x[0]),
            d.TruncatedNormal(x[0], low=0),
        )


def test_every_law_agrees_with_scipy_in_vectorised_loops():
    rng = np.random.default_rng(1)
    model, x = EveryLaw(), rng.normal(size=N_PARTICLES)
    twins = [
        stats.poisson(np.exp(3 * x)),
        stats.binom(90, expit(x)),
        stats.nbinom(2.5, expit(x)),
        stats.bernoulli(expit(-x)),
        stats.bernoulli(np.where(x > 0, 0.8, 0.1)),
        stats.t(2.5, scale=np.exp(x)),
        stats.lognorm(1, scale=np.exp(x)),
        stats.gamma(2.5, scale=np.exp(x)),
        stats.invgamma(np.exp(x)),
        stats.beta(2.5, np.exp(x)),
        stats.expon(scale=np.exp(x)),
        stats.laplace(x, 2),
        stats.uniform(0, 9 + x),
        stats.truncnorm(-x, math.inf, x),
    ]
    program = Program(model)
    assert program.failure([OBSERVE]) is None
    evaluator = Evaluator(program, (WEIGH, OBSERVE), N_PARTICLES)
    u = rng.random((len(twins), N_PARTICLES))
    expected = [twin.ppf(own) for twin, own in zip(twins, u, strict=True)]
    assert_allclose(evaluator.draw(OBSERVE, 1, state=x[None], noise=u), expected, rtol=1e-10)
    for j, twin in enumerate(twins):
        discrete, y = hasattr(twin, "logpmf"), np.full(len(twins), math.nan)
        y[j] = 1 if discrete else 0.7
        found = evaluator.evaluate(WEIGH, 1, state=x[None], y=y)[program.structure.density_row]
        assert_allclose(found, (twin.logpmf if discrete else twin.logpdf)(y[j]), 1e-12, 1e-13)


def test_common_laws_compile_to_vector_code():
    class Model(sqmc.Model):
        def initial(self):
            return d.Poisson(3.0)

        def transition(self, t, x):
            return d.Poisson(x)

        def observation(self, t, x):
            counts = d.Poisson(x), d.Binomial(9, expit(x)), d.NegativeBinomial(2, expit(x))
            return d.Independent(*counts, d.StudentT(4, x))

    program = Program(Model())
    assert program.failure() is None
    move, weigh = (str(program.loops.code[loop].driver.module()) for loop in (MOVE, WEIGH))
    assert re.search(r'call <\d x double> @"sqmc.distributions.poisson', move)
    assert re.search(r"store <\d x double>", weigh)


@elementwise
def _triangle_quantile(u):
    if u < 0.5:
        return math.sqrt(2 * u) - 1
    return 1 - math.sqrt(2 - 2 * u)


class Triangle(d.Distribution):
    centre: float = 0.0

    def ppf(self, u):
        return self.centre + _triangle_quantile(u)

    def logpdf(self, x):
        distance = abs(x - self.centre)
        return log(where(distance > 1, 0.0, 1 - distance))


class Exponentiated(d.Distribution):
    """Has another law for its parameter."""

    law: d.Distribution

    def ppf(self, u):
        return exp(self.law.ppf(u))

    def logpdf(self, x):
        return self.law.logpdf(log(x)) - log(x)


class Waits(d.Distribution):
    """A vector law with a vector parameter."""

    log_rates: np.ndarray
    shape = (2,)

    def ppf(self, u):
        return -log1p(-u) / exp(self.log_rates)

    def logpdf(self, x):
        return sum(self.log_rates - x * exp(self.log_rates))


class OwnLaws(sqmc.Model):
    def initial(self):
        return d.Independent(Triangle(), Triangle())

    def transition(self, t, x):
        return d.Independent(Triangle(centre=x[0]), Exponentiated(d.Normal(x[1], 2.0)))

    def observation(self, t, x):
        return d.Independent(Waits(x), Triangle(x[0] / 10))


def test_users_own_laws_are_compiled():
    rng = np.random.default_rng(2)
    x, u = rng.normal(size=(2, N_PARTICLES)), rng.random((2, N_PARTICLES))
    states, log_density = run_compiled(OwnLaws(), x, u, [0.5, 2.0, 0.1])
    assert_allclose(states[0], stats.triang.ppf(u[0], 0.5, x[0] - 1, 2), rtol=1e-11)
    assert_allclose(states[1], stats.lognorm.ppf(u[1], 2, 0, np.exp(x[1])), rtol=1e-12)
    expected = stats.expon.logpdf([[0.5], [2.0]], 0, np.exp(-x)).sum(axis=0)
    assert_allclose(log_density, expected + stats.triang.logpdf(0.1, 0.5, x[0] / 10 - 1, 2))
    assert Triangle(3).support() == (2, 4)


class Folded(d.Normal):
    def ppf(self, u):
        return super().ppf(0.5 + 0.5 * u)


def test_a_subclass_is_drawn_by_its_own_ppf():
    class Model(sqmc.Model):
        def initial(self):
            return Folded()

        def transition(self, t, x):
            return Folded()

        def observation(self, t, x):
            return d.PointMass(x)

    states, y = Model().simulate(200, rng=1)
    assert stats.kstest(states, stats.halfnorm.cdf).pvalue > 1e-3
    assert (y == states).all()
    assert Folded().support() == (0, math.inf)


def test_a_law_that_branches_compiles_alone_and_within_another():
    class Coin(d.Distribution):
        def ppf(self, u):
            return 1.0 if u > 0.5 else 0.0

    class Model(sqmc.Model):
        def initial(self):
            return Coin()

        def transition(self, t, x):
            return d.Mixture((0.5, 0.5), Coin(), d.PointMass(2.0))

        def observation(self, t, x):
            return d.Normal(x)

    assert set(Model().simulate(40, rng=1)[0]) == {0, 1, 2}
