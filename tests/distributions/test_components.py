"""A scalar law that is given vectors stands for independent components."""

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc import distributions as d
from sqmc.compiler.calling import DENSITY, MOVE, OBSERVE, WEIGH
from sqmc.distributions.factors import factor_by_entries, whole_factor
from sqmc.maths import exp, expit, log
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from tests.cases import assert_agrees, linear_gaussian, untraceable, with_gaps

SIZES = np.array([3, 8, 20])
STATES = np.random.default_rng(0).normal(size=(3, 11))


class Shifted(d.Distribution):
    loc: float

    def logpdf(self, x):
        return d.Normal(self.loc + 1).logpdf(x)


class Summed(d.Distribution):
    terms: tuple

    def logpdf(self, x):
        return d.Normal(self.terms[0] + self.terms[2]).logpdf(x)


def observing(law, path):
    class Model(sqmc.Model):
        def initial(self):
            return d.Normal(np.zeros(3), path((1.0, 2.0, 3.0)))

        def transition(self, t, x):
            return d.Normal(0.5 * x)

        def observation(self, t, x):
            return law(x)

    return Model()


def zero_inflated(x, y):
    return np.log(expit(x) * (y == 0) + expit(-x) * stats.poisson(SIZES).pmf(y))


#: A law, and its components' log densities at (x, y).
CASES = {
    "normal": (lambda x: d.Normal(x, [1, 2, 3]), lambda x, y: stats.norm(x, [1, 2, 3]).logpdf(y)),
    "poisson": (lambda x: d.Poisson(exp(x)), lambda x, y: stats.poisson(np.exp(x)).logpmf(y)),
    "binomial": (
        lambda x: d.Binomial(SIZES, expit(x[0])),
        lambda x, y: stats.binom(SIZES, expit(x[0])).logpmf(y),
    ),
    "within independent": (
        lambda x: d.Independent(d.StudentT(4, x[:2]), d.Laplace(x[2])),
        lambda x, y: np.append(stats.t(4, x[:2]).logpdf(y[:2]), stats.laplace(x[2]).logpdf(y[2])),
    ),
    "censored": (
        lambda x: d.Censored(d.Normal(x), low=0.0),
        lambda x, y: np.where(y == 0, stats.norm(x).logcdf(0), stats.norm(x).logpdf(y)),
    ),
    "zero inflated": (lambda x: d.ZeroInflated(d.Poisson(SIZES), expit(x)), zero_inflated),
    "the user's": (Shifted, lambda x, y: stats.norm(x + 1).logpdf(y)),
}
paths = pytest.mark.parametrize("path", [tuple, untraceable], ids=["compiled", "arrays"])


def log_densities(model, y):
    evaluator = Evaluator(Program(model), [WEIGH], STATES.shape[1])
    return evaluator.evaluate(WEIGH, 1, state=STATES, y=y)[evaluator.structure.density_row]


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@paths
@pytest.mark.parametrize("name", CASES)
def test_the_density_is_a_sum_over_the_components_that_are_present(name, path):
    law, terms = CASES[name]
    model = observing(law, path)
    for y in np.array([[2.0, 0.0, 3.0], [1.0, np.nan, 0.0]]):
        expected = [terms(x, y)[y == y].sum() for x in STATES.T]
        np.testing.assert_allclose(log_densities(model, y), expected, rtol=1e-11)
    assert Program(model).compiles == (path is tuple)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@paths
def test_a_mixture_chooses_once_and_a_law_may_only_read_its_vector(path):
    y = np.array([0.5, 1.0, -2.0])
    mixture = observing(lambda x: d.Mixture((0.9, 0.1), d.Normal(x), d.Normal(x, 5.0)), path)
    narrow, wide = (stats.norm(STATES.T, sd).pdf(y).prod(axis=1) for sd in (1, 5))
    np.testing.assert_allclose(log_densities(mixture, y), np.log(0.9 * narrow + 0.1 * wide))
    expected = stats.norm(STATES[0] + STATES[2]).logpdf(0.5)
    np.testing.assert_allclose(log_densities(observing(Summed, path), 0.5), expected)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@paths
def test_a_simulator_draws_a_vector(path):
    class Model(sqmc.Model):
        def initial(self):
            return d.Poisson(path((3.0, 8.0, 20.0)))

        def transition(self, t, x, u):
            return u.draw(d.Binomial(x, 0.5)) + u.draw(d.Poisson(SIZES / 2))

        def observation(self, t, x):
            return d.Poisson(x.sum())

    noise, before = np.random.default_rng(1).random((6, 9)), np.full((3, 9), 7.0)
    found = Evaluator(Program(Model()), [MOVE], 9).draw(MOVE, 1, previous=before, noise=noise)
    expected = stats.binom(7, 0.5).ppf(noise[:3]) + stats.poisson(SIZES[:, None] / 2).ppf(noise[3:])
    np.testing.assert_array_equal(found, expected)


def test_vectors_of_two_lengths_are_explained():
    with pytest.raises(ValueError, match=r"Normal was given arrays of shape \(2,\) and \(3,\)"):
        Program(observing(lambda x: d.Normal(x, (1.0, 2.0)), tuple))


def test_branches_may_give_laws_of_different_classes():
    class Model(sqmc.Model):
        def initial(self):
            return d.Normal(np.zeros(3))

        def transition(self, t, x):
            return d.Normal(x) if t < 3 else d.StudentT(3.0, x)

        def observation(self, t, x):
            laws = [d.Poisson(exp(v)) if v > 0 else d.Normal(log(-v)) for v in x]
            return d.Independent(*laws)

    y, program = np.array([2.0, 0.0, 3.0]), Program(Model())
    counts, normal = stats.poisson(np.exp(STATES.T)), stats.norm(np.log(abs(STATES.T)))
    expected = np.where(STATES.T > 0, counts.logpmf(y), normal.logpdf(y)).sum(axis=1)
    np.testing.assert_allclose(log_densities(Model(), y), expected)
    assert not program.structure.normal_move  # Though the first transition is Gaussian.
    noise, evaluator = expit(STATES), Evaluator(program, [MOVE], 11)
    for time, law in (2, stats.norm), (3, stats.t(3)):
        found = evaluator.draw(MOVE, time, previous=STATES, noise=noise)
        np.testing.assert_allclose(found, STATES + law.ppf(noise))


@pytest.mark.parametrize("size", [9, 14, 70])
def test_a_large_normal_law_agrees_with_scipy(size):
    model, generator = linear_gaussian(size), np.random.default_rng(size)
    before, state, noise = generator.normal(size=(3, size, 21))
    evaluator = Evaluator(Program(model), [MOVE, WEIGH, DENSITY, OBSERVE], 21)
    row, moved = evaluator.structure.density_row, model.F @ before
    drawn = evaluator.draw(MOVE, 1, previous=before, noise=noise)
    np.testing.assert_allclose(drawn, moved + np.linalg.cholesky(model.Q) @ noise, atol=1e-12)
    found = evaluator.evaluate(DENSITY, 1, previous=before, state=state)[row]
    np.testing.assert_allclose(
        found, stats.multivariate_normal(cov=model.Q).logpdf((state - moved).T)
    )
    for share in 1.0, 0.6:
        y = generator.normal(size=size)
        seen = generator.random(size) < share
        law = stats.multivariate_normal(cov=model.R[np.ix_(seen, seen)])
        expected = law.logpdf((y - (model.H @ state).T)[:, seen])
        y[~seen] = np.nan
        np.testing.assert_allclose(evaluator.evaluate(WEIGH, 1, state=state, y=y)[row], expected)
        assert model.observation(1, state[:, 0]).logpdf(y) == pytest.approx(expected[0])
    assert evaluator.arrays is None


def test_a_large_model_is_filtered_as_kalman_would():
    model = linear_gaussian(14)
    y = with_gaps(model.simulate(12, rng=1)[1])
    assert_agrees(
        sqmc.loglik(model, y, proposal="twisted", rng=1), sqmc.kalman_filter(model, y).loglik, 1e-8
    )


@pytest.mark.parametrize("fault", ["none", "singular", "negative", "lopsided", "unexplained"])
def test_the_two_factorisations_agree(fault):
    root = np.random.default_rng(2).normal(size=(6, 3 if fault == "singular" else 6))
    cov = root @ root.T
    if fault in ("negative", "lopsided"):
        cov[4, 4 if fault == "negative" else 1] = -1.0
    if fault == "unexplained":
        cov[2, :3] = cov[:3, 2] = 0.0
    with np.errstate(all="ignore"):
        rows = factor_by_entries(cov.tolist())
    expected = np.array([row + [0.0] * (6 - len(row)) for row in rows])
    assert np.isnan(expected).any() == (fault not in ("none", "singular"))
    np.testing.assert_allclose(whole_factor(cov), expected, atol=1e-6)
