"""The score and the approximations' gradients, against differences of exact likelihoods."""

import pickle

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments import smooth_models
from experiments.random_fits import Counts, Noisy, Volatility
from sqmc import distributions as d
from sqmc.distributions import Normal
from sqmc.filtering.twisting.adjoint import _weigh_nodes
from sqmc.filtering.twisting.newton_passes import project_rows
from sqmc.inference.estimator import Estimator
from sqmc.inference.objective import Objective
from sqmc.inference.space import Space, free_names, transform_of
from sqmc.kernels.quadratic import standard_nodes
from sqmc.statespace.compilation.analysis.jumps import is_continuous
from sqmc.statespace.compilation.program import Program
from tests.cases import linear_gaussian

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def slopes_of(exact, model, names, step=1e-4):
    """Return the derivatives of a function of the model, along a random direction in each field."""
    generator, found = np.random.default_rng(0), {}
    for name in names:
        value = getattr(model, name)
        way = generator.normal(size=np.shape(value)) if np.ndim(value) else 1.0
        way = way + way.T if name in ("Q", "R") else way
        up, down = (exact(model.replace(**{name: value + h * way})) for h in (step, -step))
        found[name] = way, (up - down) / (2 * step)
    return found


def assert_score_agrees(model, y, exact, free=None, **options):
    found = sqmc.score(model, y, free, rng=1, **options)
    for name, (way, slope) in slopes_of(exact, model, found.value).items():
        # The entries' errors may be correlated, and their sum bounds that of any combination.
        error = np.sum(np.abs(way) * found.stderr[name])
        assert np.sum(way * found.value[name]) == pytest.approx(slope, 1e-5, 4.5 * error)
    return found


def test_an_exact_filter_gives_the_score_exactly():
    model = linear_gaussian(2)
    y = model.simulate(25, rng=1)[1]
    found = assert_score_agrees(model, y, lambda m: sqmc.kalman_filter(m, y).loglik, ["F", "Q"])
    assert not found.stderr["Q"].any() and np.array_equal(found.value["Q"], found.value["Q"].T)
    assert "Q[1, 0]" in str(pickle.loads(pickle.dumps(found)))


class LogNormalCounts(Counts):
    """The same counts, with the state on its own scale."""

    def initial(self):
        return d.LogNormal(0.0, self.s / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return d.LogNormal(self.phi * np.log(x), self.s)

    def observation(self, t, x):
        return d.Poisson(self.o * x)


class Lagged(Counts):
    """The same again, as a simulator that carries two lags with no noise."""

    def initial(self, u):
        return u.draw(super().initial()), 0.0, 0.0

    def transition(self, t, x, u):
        return u.draw(d.Normal(self.phi * x[0], self.s)), x[0], x[1]

    def observation(self, t, x, previous):
        return d.Poisson(self.o * np.exp(x[0] + x[1] - previous[0] * (t > 0)))


@pytest.mark.parametrize("family", [Volatility, Counts, LogNormalCounts, Lagged])
def test_replayed_paths_give_the_exact_score(family):
    model = family(phi=0.7, s=0.8, o=1.3)
    y = model.replace(s=0.5, o=2.0).simulate(40, rng=1)[1]
    y[[0, 7]] = np.nan
    found = assert_score_agrees(model, y, lambda m: m.exact(y))
    assert 0 < found.stderr["s"] < 0.05 * abs(found.value["s"])


def test_the_scores_errors_are_honest():
    model = Counts(phi=0.7, s=0.8, o=1.3)
    y = model.simulate(30, rng=2)[1]
    exact = slopes_of(lambda m: m.exact(y), model, ["s"])["s"][1]
    runs = [sqmc.score(model, y, "s", n_particles=64, rng=seed, workers=1) for seed in range(40)]
    ratios = [(run.value["s"] - exact) / run.stderr["s"] for run in runs]
    assert stats.kstest(ratios, stats.t(15).cdf).pvalue > 1e-3


@pytest.mark.parametrize("seed", [0, 2, 18])
def test_dense_models_have_the_score_of_their_independent_chains(seed):
    case = smooth_models.draw_smooth_case(seed)
    exact = lambda model: smooth_models.exact_loglik(model, case.y)[0]  # noqa: E731
    assert_score_agrees(case.model, case.y, exact, ["phi", "sd", "scale"])


class Threshold(sqmc.Model):
    level: float = 0.2
    drop: float = 1.0

    def initial(self):
        return d.Normal(0.0, 1.0)

    def transition(self, t, x):
        return d.Normal(0.0, 1.0)

    def observation(self, t, x):
        return d.Normal(self.drop if x > self.level else 0.0, 1.0)


def test_a_jump_is_not_taken_for_a_flat_place():
    def exact(model):
        share = stats.norm.sf(model.level)
        return np.log(share * stats.norm.pdf(y, model.drop) + (1 - share) * stats.norm.pdf(y)).sum()

    y = Threshold(level=-1.0).simulate(30, rng=1)[1]
    found = assert_score_agrees(Threshold(), y, exact)
    assert found.value["level"] < -10 * found.stderr["level"]
    assert is_continuous(Program(Lagged())) and not is_continuous(Program(Threshold()))


class Thinned(sqmc.Model):
    p: float = sqmc.param(0.6, bounds=(0, 1))

    def initial(self):
        return d.Poisson(4.0)

    def transition(self, t, x):
        return d.Poisson(1.0 + self.p * x)

    def observation(self, t, x):
        return d.Poisson(x + self.p)


def test_paths_of_counts_give_the_score_of_the_finite_sum():
    y = Thinned(p=0.8).simulate(15, rng=1)[1]
    exact = lambda model: sqmc.grid_filter(model, y).loglik  # noqa: E731
    assert not assert_score_agrees(Thinned(), y, exact).stderr["p"]
    assert assert_score_agrees(Thinned(), y, exact, proposal="bootstrap").stderr["p"] > 0


class PlainlyLagged(Lagged):
    def observation(self, t, x):
        return d.Poisson(self.o * np.exp(x[1]))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_nodes_weights_undo_the_projection(size):
    generator, forms = np.random.default_rng(size), np.zeros((1, size + 1, size + 1))
    values, moments = (
        generator.normal(size=standard_nodes(size).shape[1]),
        generator.normal(size=forms.shape),
    )
    project_rows(values[None], forms, np.zeros(1))
    moments += moments.mT
    _weigh_nodes(moments, weights := np.zeros((1, len(values))))
    assert weights @ (values - values[0]) == pytest.approx(-np.sum(forms * moments) / 2)


@pytest.mark.parametrize("family", [Volatility, LogNormalCounts, PlainlyLagged])
def test_an_approximations_gradient_is_that_of_its_values(family):
    model = family(phi=0.7, s=0.4, o=1.3)
    estimator = Estimator.checked(model, model.simulate(40, rng=1)[1], 1, "sqmc", "auto")
    space = Space({name: transform_of(model, name) for name in free_names(model, None)})
    point = space.unconstrain(model)
    objective = Objective(estimator, space)
    for _ in range(2):
        objective = Objective(estimator, space, anchor=objective.smoothed(point, True).anchor)
    rises = [
        objective.value_and_gradient(point + step)[0]
        - objective.value_and_gradient(point - step)[0]
        for step in 0.01 * np.eye(3)
    ]
    gradient = objective.value_and_gradient(point)[1]
    np.testing.assert_allclose(gradient, np.divide(rises, 0.02), rtol=0.005, atol=0.02)


def test_a_likelihood_of_zero_has_no_score():
    with pytest.raises(ValueError, match="no gradient"):
        sqmc.score(Thinned(), [1.0, -1.0])
    with pytest.raises(ValueError, match="no parameter"):
        sqmc.score(Noisy(), [1.0], "sigma")


class Pulse(Noisy):
    """A pulse in the mean, whose time is measured from any origin."""

    origin: float = 0.0
    centre: float = 20.0
    single: bool = False

    @property
    def pulse(self):
        values = 30 * stats.norm.pdf(self.origin + np.arange(40), self.centre, 3.0)
        return values.astype(np.float32 if self.single else float).astype(float)

    def observation(self, t, x):
        return d.Normal(x + self.pulse[t], self.o)


@pytest.mark.parametrize(("origin", "single"), [(2460000.0, False), (1.7e9, False), (0.0, True)])
def test_what_python_derives_is_differentiated_at_any_origin_and_precision(origin, single):
    y = Pulse(centre=21.5).simulate(40, rng=1)[1]
    exact = slopes_of(lambda m: m.exact(y - m.pulse), Pulse(), ["centre"])["centre"][1]
    found = sqmc.score(Pulse(origin=origin, centre=origin + 20, single=single), y, "centre")
    assert found.value["centre"] == pytest.approx(exact, rel=0.01 if single else 1e-3)


class Reverting(Noisy):
    """A rate of exactly zero has a branch of its own."""

    rate: float = 0.0

    def transition(self, t, x):
        share = 1.0 if self.rate == 0 else -np.expm1(-2 * self.rate) / (2 * self.rate)
        return d.Normal(np.exp(-self.rate) * x, np.sqrt(share))


@pytest.mark.parametrize("proposal", ["auto", "twisted"])
def test_a_branch_for_one_value_does_not_hide_the_slope_there(proposal):
    y = Reverting(rate=0.3).simulate(30, rng=1)[1]
    exact = lambda model: sqmc.kalman_filter(model, y).loglik  # noqa: E731
    found = sqmc.score(Reverting(), y, "rate", proposal=proposal, rng=1).value["rate"]
    assert found == pytest.approx(slopes_of(exact, Reverting(), ["rate"])["rate"][1], rel=1e-3)


class Shifted(sqmc.Model):
    """Its observations are independent, but its runs are noisy and jump with the parameters."""

    n_initial_uniforms = n_uniforms = 2
    mu: float = 1e-6

    def initial(self, u):
        return np.floor(4 * u[0]), np.floor(4 * u[1])

    def transition(self, t, x, u):
        return np.floor(4 * u[0]), (x[0] + x[1] + np.floor(4 * u[1])) % 4

    def observation(self, t, x):
        return Normal(self.mu + x[1], 0.5)


def test_differences_at_a_value_near_zero_do_not_take_noise_for_curvature():
    y = Shifted().simulate(60, rng=1)[1]
    found = sqmc.score(Shifted(), y, proposal="bootstrap", rng=1)
    errors = y[:, None] - np.arange(4)
    weights = np.exp(-2 * errors**2)
    exact = ((4 * errors * weights).sum(axis=1) / weights.sum(axis=1)).sum()
    assert found.stderr["mu"] < 1 and abs(found.value["mu"] - exact) < 4 * found.stderr["mu"]
