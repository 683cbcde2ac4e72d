"""Linear parts that are summed out, against sums over all paths of regimes, grids and Kalman."""

import functools
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import special, stats

import sqmc
from experiments import summed_casebook as casebook
from experiments.families import FAMILIES
from experiments.random_models import draw_case
from sqmc.distributions import (
    Binomial,
    Categorical,
    Diffuse,
    Independent,
    MvNormal,
    Normal,
    Poisson,
)
from sqmc.filtering import planner
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.models import LinearGaussian
from sqmc.statespace.data import prepare
from tests.cases import SIGMAS, assert_agrees, assert_mean_is

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
ONE = {"rng": 1, "workers": 1}
MOVES, CHANCES = np.array([[0.7, 0.3], [-0.4, 0.5]]), np.array([[0.8, 0.2], [0.35, 0.65]])
SHOCKS, ERRORS = np.array([[0.5, 0.2], [0.2, 0.3]]), np.array([[0.3, -0.1], [-0.1, 0.2]])


def plan_of(model, y, goal=Goal.LIKELIHOOD):
    return planner.plan(Problem(*prepare(model, y), goal))


class Tangled(sqmc.Model):
    """Correlated errors, a look at the step before, and a count that sees only the regime."""

    scaled: int = 1
    noise: float = 1.0

    def initial(self):
        return Independent(Categorical((0.4, 0.6)), MvNormal((1.0, -1.0), 2 * SHOCKS))

    def transition(self, t, x, u):
        regime = u.draw(Categorical(CHANCES[int(x[0])]))
        scale = 1 + 0.8 * regime if self.scaled else 1.0
        return regime, *u.draw(MvNormal(MOVES @ x[1:] / scale + x[0], scale * SHOCKS))

    def observation(self, t, x, previous):
        means = x[1] - 0.5 * previous[2], x[2] + x[1] + 2 * x[0]
        return Independent(MvNormal(means, self.noise * ERRORS), Poisson(1 + 3 * x[0]))


def given_regimes(model, y, regimes):
    """Return the log joint density with the data, and the smoothed moments, (T, 3) each."""
    n = len(y)
    mean, effects = np.zeros((n, 2)), np.zeros((n, 2, 2 * n))
    mean[0], effects[0, :, :2] = (1, -1), np.linalg.cholesky(2 * SHOCKS)
    for t in range(1, n):
        scale = 1 + 0.8 * model.scaled * regimes[t]
        mean[t], effects[t] = (
            MOVES @ mean[t - 1] / scale + regimes[t - 1],
            MOVES @ effects[t - 1] / scale,
        )
        effects[t, :, 2 * t : 2 * t + 2] = np.linalg.cholesky(scale * SHOCKS)
    reading = np.kron(np.eye(n), [[1, 0], [1, 1.0]])
    reading[2 * np.arange(n), 2 * np.maximum(np.arange(n) - 1, 0) + 1] -= 0.5
    errors = y[:, :2].ravel() - reading @ mean.ravel() - np.kron(regimes, [0, 2])
    seen, cov = ~np.isnan(errors), effects.reshape(2 * n, -1) @ effects.reshape(2 * n, -1).T
    spread = (reading @ cov @ reading.T + np.kron(np.eye(n), model.noise * ERRORS))[seen][:, seen]
    gain = np.linalg.solve(spread, reading[seen] @ cov).T
    log_density = stats.multivariate_normal.logpdf(errors[seen], cov=spread)
    log_density += np.nansum(stats.poisson.logpmf(y[:, 2], 1 + 3 * regimes))
    log_density += np.log([(0.4, 0.6)[regimes[0]], *CHANCES[regimes[:-1], regimes[1:]]]).sum()
    var = np.diag(cov - gain @ reading[seen] @ cov).reshape(n, 2)
    mean = mean + (gain @ errors[seen]).reshape(n, 2)
    return log_density, np.column_stack([regimes, mean]), np.column_stack([0 * regimes, var])


def over_all_regimes(model, y):
    paths = map(np.array, itertools.product((0, 1), repeat=len(y)))
    logs, means, variances = map(
        np.array, zip(*(given_regimes(model, y, p) for p in paths), strict=True)
    )
    shares = special.softmax(logs)
    mean = np.tensordot(shares, means, 1)
    return special.logsumexp(logs), mean, np.tensordot(shares, variances + (means - mean) ** 2, 1)


@functools.cache
def tangled(scaled, noise):
    model = Tangled(scaled=scaled, noise=noise)
    y = Tangled().simulate(7, rng=3)[1]
    y[2], y[4, 0], y[5, 2] = np.nan, np.nan, np.nan
    return model, y, *over_all_regimes(model, y)


KINDS = pytest.mark.parametrize("kind", [(1, 1.0), (0, 1.0), (1, 0.0)], ids=str)


@KINDS
def test_with_room_for_every_path_of_regimes_the_filter_is_exact(kind):
    model, y, loglik, mean, var = tangled(*kind)
    estimate, filtered = sqmc.loglik(model, y, **ONE), sqmc.filter(model, y, rng=1)
    assert estimate.proposal_reason.startswith("Kalman filters sum out x[1], x[2], and every")
    assert [estimate.value, filtered.loglik] == pytest.approx([loglik] * 2, abs=1e-9)
    assert_allclose([filtered.mean[-1], filtered.var[-1]], [mean[-1], var[-1]], atol=1e-9)
    assert plan_of(model, y).new_run(8, 0).form.shared == (kind[0] == 0)


@pytest.mark.parametrize("n_particles", [1, 2, 5])
def test_thinning_is_unbiased(n_particles):
    model, y, loglik, *_ = tangled(1, 1.0)
    plan = plan_of(model.replace(), y)
    assert_mean_is(np.exp([plan.run(n_particles, i).loglik - loglik for i in range(600)]), 1.0)


@KINDS
def test_paths_and_expectations_have_every_component(kind):
    model, y, _, mean, var = tangled(*kind)
    result = sqmc.smooth(model, y, rng=1)
    assert_array_less(abs(result.mean - mean), result.accuracy * np.sqrt(var) + 1e-6)
    squares = (result.paths - mean)[..., 1:] ** 2
    assert_array_less(abs(squares.mean(0) - var[:, 1:]), result.accuracy * squares.std(0) + 1e-9)
    square = sqmc.expectation(model, y, lambda x: x[:, 2] ** 2, **ONE)
    assert_agrees(square, mean[-1, 2] ** 2 + var[-1, 2], 1e-9)


def test_merging_is_exact_until_it_merges_and_close_after():
    model, y, loglik, *_ = tangled(1, 1.0)
    short = over_all_regimes(model, y[:4])[0]
    assert plan_of(model, y[:4], Goal.APPROXIMATION).loglik == pytest.approx(short, abs=1e-9)
    assert plan_of(model, y, Goal.APPROXIMATION).loglik == pytest.approx(loglik, abs=0.01)


def test_an_online_filter_is_the_plain_run_and_can_be_pickled():
    model, y = casebook.Output(), casebook.Output().simulate(25, rng=1)[1]
    online, batch = sqmc.OnlineFilter(model, rng=1), sqmc.filter(model, y, rng=1)
    for t, value in enumerate(y):
        assert_allclose(online.update(value).mean, batch.mean[t], atol=1e-12)
        online = pickle.loads(pickle.dumps(online)) if t == 15 else online
    assert (online.proposal, online.particles.shape) == ("summed", (1024, 3))
    assert online.loglik == pytest.approx(batch.loglik)
    assert np.isfinite(batch.residuals).all()


class Wide(sqmc.Model):
    """Its matrices are large enough to stay whole, and their zeros keep the volatility apart."""

    matrix: np.ndarray = sqmc.param(fixed=True)
    cov: np.ndarray = sqmc.param(fixed=True)

    def initial(self):
        return MvNormal(np.zeros(14), self.cov)

    def transition(self, t, x):
        return MvNormal(self.matrix @ x, self.cov)

    def observation(self, t, x):
        return Normal(x[:3], np.exp(x[13]))


def test_whole_matrices_are_read_by_their_zeros():
    generator = np.random.default_rng(1)
    matrix, root = np.zeros((2, 14, 14))
    matrix[:13, :13], root[:13, :13] = generator.normal(0, 0.2, (2, 13, 13))
    root[13, 13], y = 1e-5, generator.normal(size=(12, 3))
    cov = root @ root.T
    twin = LinearGaussian(F=matrix, Q=cov, H=np.eye(3, 14), R=np.eye(3), m0=np.zeros(14), P0=cov)
    estimate = sqmc.loglik(Wide(matrix=matrix, cov=cov), y, n_particles=64, **ONE)
    assert "sum out" in estimate.proposal_reason
    assert estimate.value == pytest.approx(sqmc.kalman_filter(twin, y).loglik, abs=1e-5)


class FlatTrend(sqmc.Model):
    sd_h: float = 1e-4

    def initial(self):
        return Independent(Diffuse(), Diffuse(), Normal(0.0, self.sd_h))

    def transition(self, t, x):
        return Normal([x[0] + x[1], x[1], x[2]], [0.5 * np.exp(x[2]), 0.1, self.sd_h])

    def observation(self, t, x):
        return Normal(x[0], 0.7)


class CalmTrend(FlatTrend):
    def transition(self, t, x):
        return Normal([x[0] + x[1], x[1], x[2]], [0.5, 0.1, self.sd_h])


def test_a_diffuse_start_gives_the_kalman_filter_s_values():
    y = 1e3 + np.random.default_rng(1).normal(2, 1, 30).cumsum()
    estimate, exact = sqmc.loglik(FlatTrend(), y, **ONE), sqmc.kalman_filter(CalmTrend(), y)
    assert "sum out" in estimate.proposal_reason
    assert estimate.value == pytest.approx(exact.loglik, abs=1e-4)
    filtered = sqmc.filter(FlatTrend(), y, rng=1)
    assert_allclose(filtered.var[:, :2], exact.var[:, :2], rtol=1e-3)
    found, truth = (sqmc.smooth(model(), y, rng=1) for model in (FlatTrend, CalmTrend))
    assert_array_less(abs(found.mean - truth.mean), found.accuracy * np.sqrt(truth.var))
    assert_allclose(found.var, truth.var, rtol=0.25)


class Mirrored(sqmc.Model):
    """The data cannot tell the sign of a loading that hardly moves."""

    def initial(self):
        return Normal([0.0, 0.3], [1.0, 1.0])

    def transition(self, t, x):
        return Normal([0.0, x[1]], [1.0, 1e-3])

    def observation(self, t, x):
        return Normal(x[0] * x[1], 0.2)


def test_a_second_mode_is_not_dropped():
    y, h = 1.5 * np.random.default_rng(1).normal(size=20), np.linspace(-7, 7, 2001)
    logs = stats.norm.logpdf(y[:, None], 0, np.hypot(h, 0.2)).sum(axis=0) + stats.norm.logpdf(
        h, 0.3
    )
    assert_agrees(sqmc.loglik(Mirrored(), y, **ONE), special.logsumexp(logs, b=h[1] - h[0]), 1e-3)


@pytest.mark.parametrize("turn", range(2))
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("ScaledLevel", "linear parts"),
        ("Switching", "linear parts"),
        ("OpenPopulation", "small counts"),
        ("NearlyLinear", None),
        ("SteeredRegime", None),
    ],
)
def test_random_models_are_summed_only_if_they_can_be(name, solver, turn):
    case = draw_case([one.__name__ for one in FAMILIES].index(name) + turn * len(FAMILIES))
    chosen = plan_of(case.model, case.y)
    assert chosen.solver == solver if solver else chosen.summing is None
    assert_agrees(sqmc.loglik(case.model, case.y, **ONE), case.loglik, 1e-5)


class Rare(sqmc.Model):
    def initial(self):
        return Independent(Binomial(1, 1e-12), Normal(0.0, 0.1), Binomial(1, 0.5))

    def transition(self, t, x, u):
        return x[0], u.draw(Normal(0.0, 0.1)), u.draw(Binomial(1, 0.5))

    def observation(self, t, x):
        return Normal(x[0] + x[1], 1.0)


def test_a_rare_regime_outlives_thinning():
    y = np.ones(120)
    logs = stats.norm.logpdf(y[:, None], [0, 1], 1.01**0.5).sum(axis=0) + np.log([1, 1e-12])
    assert sqmc.loglik(Rare(), y, **ONE).value == pytest.approx(special.logsumexp(logs), abs=1e-5)


@pytest.mark.parametrize(
    ("read", "reference", "error", "sd"),
    [
        (casebook.inflation, -423.98, 0.01, 0.05),
        (functools.partial(casebook.inflation, model=casebook.SimulatedInflation), None, 0, 0.05),
        (casebook.volatile_yields, 1777.5, 0.1, 0.15),
        (casebook.output, -177.92, 0.005, 0.02),
        (functools.partial(casebook.output, noise=0.2), -178.22, 0.005, 0.02),
    ],
)
def test_published_analyses(reference_data, read, reference, error, sd):
    estimate = sqmc.loglik(*read(reference_data), n_replicates=8, **ONE)
    assert estimate.replicates.std(ddof=1) < sd
    assert reference is None or abs(estimate.value - reference) < error + SIGMAS * estimate.stderr


class SteadySeal(casebook.SwitchingSeal, components="x vx y vy"):
    def initial(self):
        return Normal(0.0, np.array([20.0, self.sigma[0], 20.0, self.sigma[0]]))

    def transition(self, t, x):
        return Independent(self.axis(t, 0, x[0], x[1]), self.axis(t, 0, x[2], x[3]))


def test_a_seal_with_equal_behaviours_has_the_kalman_filter_s_value(reference_data):
    model, y = casebook.switching_seal(reference_data)
    model = model.replace(beta=(0.03, 0.03), sigma=(1.5, 1.5))
    steady = SteadySeal(hours=model.hours, scales=model.scales, beta=model.beta, sigma=model.sigma)
    estimate = sqmc.loglik(model, y, n_particles=64, n_replicates=2, **ONE)
    assert estimate.value == pytest.approx(sqmc.kalman_filter(steady, y).loglik, abs=1e-7)
