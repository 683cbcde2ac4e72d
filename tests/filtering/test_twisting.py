"""Twisting any model: it stays unbiased, finds all the probability, and says when it cannot."""

import math

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from experiments.random_models import draw_case
from sqmc import models
from sqmc.distributions import Categorical, Independent, LogNormal, Normal, Poisson, StudentT
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.twisting.mixture import Exploration
from sqmc.inference.estimator import Estimator
from sqmc.inference.loglik import pool
from sqmc.maths import exp, ndtri, sqrt, where
from sqmc.replication.running import Execution
from sqmc.statespace.data import prepare
from tests.cases import (
    SIGMAS,
    Autoregression,
    SeesPrevious,
    Simulated,
    assert_agrees,
    assert_mean_is,
)

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


class Uneven(sqmc.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.5 * x, sqrt(0.1 + 0.6 * x * x))

    def observation(self, t, x):
        return Normal(x, 0.5)


class Parabola(sqmc.Model):
    b: float = 1.0
    c: float = 0.0

    def initial(self):
        return Normal(0.0, 0.7)

    def transition(self, t, x):
        return Normal(0.9 * x, 0.3)

    def observation(self, t, x):
        return Normal(self.b * x + self.c * x * x, 0.3)


class Beacons(sqmc.Model):
    def initial(self):
        return Independent(Normal(0.5, 2.0), Normal(-0.5, 2.0))

    def transition(self, t, x):
        return Independent(Normal(x[0], 0.1), Normal(x[1], 0.1))

    def observation(self, t, x):
        return Independent(
            Normal(sqrt((x[0] + 3) ** 2 + (x[1] + 3) ** 2), 0.1),
            Normal(sqrt((x[0] - 3) ** 2 + (x[1] - 3) ** 2), 0.1),
        )


class Absorbing(sqmc.Model):
    def initial(self):
        return Categorical((0.99, 0.01))

    def transition(self, t, x):
        return Categorical((0.99 * (1 - x), 0.01 + 0.99 * x))

    def observation(self, t, x):
        return Normal(2 * x, 1.0)


class AbsorbingSimulator(Absorbing):
    n_uniforms = 1

    def transition(self, t, x, u):
        return where(u[0] < 0.01, 1.0, x)


class Blurred(Absorbing):
    """No two of its particles are equal, so resampling cannot tell that they all agree."""

    n_uniforms = 2

    def transition(self, t, x, u):
        return where(u[0] < 0.01, 1.0, 1.0 * (x > 0.5)) + 1e-9 * u[1]


class Growing(sqmc.Model):
    def initial(self):
        return LogNormal(1.0, 0.7)

    def transition(self, t, x):
        return LogNormal(0.2 + 0.8 * sqmc.maths.log(x), 0.4)

    def observation(self, t, x):
        return Poisson(x)


class GrowingOnLogScale(sqmc.Model):
    def initial(self):
        return Normal(1.0, 0.7)

    def transition(self, t, x):
        return Normal(0.2 + 0.8 * x, 0.4)

    def observation(self, t, x):
        return Poisson(exp(x))


class SimulatedSeeingPrevious(Simulated, SeesPrevious):
    pass


class OneUniform(Autoregression):
    n_uniforms = 1

    def transition(self, t, x, u):
        return self.phi * x + self.sigma * ndtri(u[0])


def beacons_loglik(y):
    """A two-dimensional grid filter, whose move is a product of two one-dimensional ones."""
    axis = np.linspace(-8, 8, 401)
    east, north = np.meshgrid(axis, axis, indexing="ij")
    kernel = stats.norm.pdf(axis[:, None], axis, 0.1) * 0.04
    mass, total = stats.norm.pdf(east, 0.5, 2) * stats.norm.pdf(north, -0.5, 2) * 0.04**2, 0.0
    for first, second in y:
        mass = mass * stats.norm.pdf(first, np.hypot(east + 3, north + 3), 0.1)
        mass *= stats.norm.pdf(second, np.hypot(east - 3, north - 3), 0.1)
        total += np.log(mass.sum())
        mass = kernel @ (mass / mass.sum()) @ kernel.T
    return total


def absorbing_loglik(y):
    """The sum over the step at which the state goes to 1, if it does."""
    before, after = stats.norm.logpdf(y), stats.norm.logpdf(y, 2)
    terms = [
        k * np.log(0.99) + np.log(0.01) * (k < len(y)) + before[:k].sum() + after[k:].sum()
        for k in range(len(y) + 1)
    ]
    return special.logsumexp(terms)


def test_a_second_mode_from_the_transition():
    model = models.ThetaLogistic(tau0=1, tau1=1, tau2=1, state_scale=0.05, observation_scale=0.05)
    y = [np.nan, -2.0]
    estimate = sqmc.loglik(model, y, rng=1)
    assert estimate.half_width < 0.01
    assert_agrees(estimate, -3.16217, 1e-5)
    start = np.linspace(-6, 3, 20_001)
    weights = stats.norm.pdf(start) * stats.norm.pdf(-2, start + 1 - np.exp(start), 0.05 * 2**0.5)
    share = weights[start > 0].sum() / weights.sum()
    found = np.mean(sqmc.smooth(model, y, rng=1).paths[:, 0] > 0)
    assert abs(found - share) < SIGMAS * math.sqrt(share * (1 - share) / 1024)


@pytest.mark.parametrize("series", range(5))
def test_mirror_modes_off_the_axes(series):
    y = Beacons().simulate(10, rng=series)[1]
    estimate = sqmc.loglik(Beacons(), y, rng=1)
    assert estimate.half_width < 0.05
    assert_agrees(estimate, beacons_loglik(y))


def test_intervals_cover_when_the_noise_depends_on_the_state():
    misses, n_series, n_intervals = 0, 4, 50
    for series in range(n_series):
        y = Uneven().simulate(40, rng=series)[1]
        exact, plan = (
            sqmc.grid_filter(Uneven(), y),
            Estimator.checked(Uneven(), y, 1, "sqmc", "twisted").plan(),
        )
        assert "depends on the state" in plan.reason
        for seed in range(n_intervals):
            runs = plan.replicate(256, 16, seed, Execution(1))
            estimate = pool(plan, runs, 0.95)
            misses += not estimate.low <= exact.loglik <= estimate.high
    assert misses <= stats.binom.isf(stats.norm.sf(SIGMAS), n_series * n_intervals, 0.05)


@pytest.mark.parametrize(("proposal", "reason"), [("auto", "linear"), ("twisted", "one mode")])
def test_the_proposal_is_checked_at_every_parameter_value(proposal, reason):
    there = Parabola(b=0.1, c=1.0)
    y = there.simulate(40, rng=1)[1]
    likelihood = sqmc.Likelihood(Parabola(), y, proposal=proposal)
    assert reason in likelihood.proposal_reason
    logliks = np.array([likelihood({"b": 0.1, "c": 1.0}, rng=seed) for seed in range(20)])
    assert_mean_is(np.exp(logliks - sqmc.grid_filter(there, y).loglik), 1.0)


@pytest.mark.parametrize("model", [Absorbing(), AbsorbingSimulator()])
@pytest.mark.parametrize("length", [10, 30])
def test_a_discrete_state_that_looks_hopeless_is_kept(model, length):
    y = np.random.default_rng(1).standard_normal(100)
    y[20 : 20 + length] += 2
    estimate = sqmc.loglik(model, y, rng=1)
    assert estimate.half_width < 0.1
    assert_agrees(estimate, absorbing_loglik(y))


def test_a_log_normal_transition_does_as_well_as_the_log_scale():
    y = Growing().simulate(50, rng=1)[1]
    y[25] = 4000  # Further out than a uniform can say.
    natural, logged = (sqmc.loglik(model, y, rng=1) for model in (Growing(), GrowingOnLogScale()))
    # The runs differ only in how the coarse sort breaks near ties.
    assert np.std(natural.replicates - logged.replicates) < 0.2 * logged.replicates.std()
    assert_agrees(natural, sqmc.grid_filter(GrowingOnLogScale(), y).loglik)


@pytest.mark.parametrize("model", [Simulated(noise=0.1), SimulatedSeeingPrevious(noise=0.1)])
def test_a_simulator_gains_with_no_change(model):
    twin = (SeesPrevious if isinstance(model, SeesPrevious) else Autoregression)(noise=0.1)
    y = twin.simulate(40, rng=1)[1]
    default = sqmc.loglik(model, y, rng=1)
    plain = sqmc.loglik(model, y, proposal="bootstrap", n_particles=2**13, rng=1)
    assert "simulator" in default.proposal_reason and default.stderr < plain.stderr / 3
    assert_agrees(default, sqmc.kalman_filter(twin, y).loglik)


def spoilt(mixture, generator):
    """Return a mixture whose parts are wrong, and disagree with one another."""
    bumps = mixture.bumps
    gain, turned = bumps.gain.copy(), generator.standard_normal(bumps.reflections.shape)
    gain[:, 1:, :, -1] += 0.7
    turned = np.triu(turned)
    turned[0, :, 1:] = 0  # The first step has one variate, and a reflection must stay one.
    bumps = bumps._replace(
        form=0.5 * bumps.form,
        gain=gain,
        width=bumps.width**0.5,
        unit=1.5 * bumps.unit,
        reflections=turned * math.sqrt(2) / np.linalg.norm(turned, axis=2, keepdims=True),
    )
    return mixture._replace(bumps=bumps, exploration=Exploration(0.2, 0.7, 0.0)).with_flat_share(
        0.3
    )


@pytest.mark.parametrize("n_particles", [7, 100])
@pytest.mark.parametrize(
    ("model", "twin"),
    [
        (Parabola(b=0.1, c=1.0), None),
        (Uneven(), None),
        (Absorbing(), None),
        (Simulated(), Autoregression()),
        (SimulatedSeeingPrevious(), SeesPrevious()),
    ],
    ids=["modes", "scaled", "regimes", "rotated", "previous"],
)
def test_the_likelihood_is_unbiased_with_a_spoilt_mixture(model, twin, n_particles):
    y = np.array([0.4, 1.9, 2.2, 0.8, 1.1])
    exact = sqmc.grid_filter(twin or model, y).loglik
    program, values = prepare(model, y)

    def ratios(twist):
        proposal = Proposal("twisted", twist)
        runs = (Run(program, n_particles, "sqmc", proposal, seed) for seed in range(1000))
        return np.exp([run.over(values)[:, 0].sum() - exact for run in runs])

    good = Estimator(program, values, "sqmc", "twisted").plan().proposal.twist
    other = Estimator(program, 0.7 * values[::-1], "sqmc", "twisted").plan().proposal.twist
    bad, sound = ratios(spoilt(other, np.random.default_rng(1))), ratios(good)
    assert not np.allclose(bad, sound, rtol=0.01)
    assert_mean_is(bad, 1.0)
    assert_mean_is(sound, 1.0)


def test_pilots_survive_states_at_which_the_model_is_undefined():
    class Positive(sqmc.Model):
        def initial(self):
            return StudentT(30.0, 3.0, 0.3)

        def transition(self, t, x):
            return Normal(3 + 0.5 * (x - 3), 0.3)

        def observation(self, t, x):
            return Normal(sqrt(x), 0.02)

    y = Positive().simulate(60, rng=1)[1]
    estimate = sqmc.loglik(Positive(), y, rng=1)
    assert estimate.proposal == "twisted"
    assert_agrees(estimate, sqmc.grid_filter(Positive(), y, bounds=(0.01, 7)).loglik)


def test_an_easy_model_keeps_the_bootstrap_and_says_why():
    model = OneUniform(noise=10.0)
    estimate = sqmc.loglik(model, model.simulate(30, rng=1)[1], rng=1)
    assert estimate.proposal == "bootstrap" and "proposal='twisted'" in estimate.proposal_reason


def test_noise_beyond_what_a_uniform_can_hold_warns():
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        sqmc.loglik(OneUniform(noise=0.1), [0.0, 0.1, 9.0, 7.0], rng=1)
    assert any("at step 2 need a uniform nearer to 1" in str(one.message) for one in caught)


@pytest.mark.parametrize("n_particles", [256, 2**14])
def test_lost_mass_is_reported_however_many_particles_agree(n_particles):
    y = np.random.default_rng(1).standard_normal(100)
    y[20:35] += 2
    careful = Estimator.checked(Blurred(), y, 1, "sqmc", "twisted").plan()
    plan = careful._replace(proposal=Proposal("bootstrap"))
    runs = plan.replicate(n_particles, 4, 1, Execution(1))
    estimate = pool(plan, runs, 0.95)
    assert "missed much of the probability" in estimate.warnings[0]
    assert estimate.low < absorbing_loglik(y) < estimate.high == estimate.stderr == math.inf


def test_a_worthless_estimate_is_not_printed_with_a_standard_error():
    model = Autoregression(noise=0.01)
    y = model.simulate(50, rng=1)[1]
    with pytest.warns(sqmc.ReliabilityWarning):
        estimate = sqmc.loglik(model, y, n_particles=16, proposal="bootstrap", rng=1)
    assert str(estimate).startswith("unknown") and "standard error" not in str(estimate)
    assert estimate.low < sqmc.kalman_filter(model, y).loglik


def test_check_model_reports_the_proposal_that_loglik_uses():
    y = Parabola(c=1.0).simulate(30, rng=1)[1]
    for model in Parabola(), Parabola(b=0.1, c=1.0):
        assert sqmc.Likelihood(model, y).proposal_reason in str(sqmc.check_model(model, y))


class RareKind(sqmc.Model):
    """One unit in 30,000 is of a second kind, for good."""

    def initial(self, u):
        return sqmc.maths.where(u.draw(Normal(0.0, 1.0)) > 4.0, 1.0, 0.0)

    def transition(self, t, x, u):
        return x + 0.0 * u.draw(Normal(0.0, 1.0))

    def observation(self, t, x):
        return Normal(3 * x, 1.0)


@pytest.mark.parametrize("level", [2.0, 2.5, 3.0])
def test_a_rare_regime_is_found_though_no_single_step_points_to_it(level):
    y = np.full(4, level)
    kinds = [stats.norm.logpdf(y, mean).sum() for mean in (0, 3)]
    exact = np.logaddexp(kinds[0] + stats.norm.logcdf(4), kinds[1] + stats.norm.logsf(4))
    estimate = sqmc.loglik(RareKind(), y, rng=1)
    assert abs(estimate.value - exact) < 4 * estimate.stderr < 0.5


class ThreeKinds(sqmc.Model):
    def initial(self):
        return sqmc.distributions.Categorical((0.5, 1e-7, 0.5 - 1e-7))

    def transition(self, t, x):
        return sqmc.distributions.PointMass(x)

    def observation(self, t, x):
        return Normal(x, 1.0)


def test_a_discrete_state_too_rare_for_any_pilot_is_summed_exactly():
    terms = np.log([0.5, 1e-7, 0.5 - 1e-7]) + 40 * stats.norm.logpdf(1, [0, 1, 2])
    estimate = sqmc.loglik(ThreeKinds(), np.ones(40), rng=1)
    assert estimate.proposal == "grid"
    assert estimate.value == pytest.approx(special.logsumexp(terms), abs=1e-9)
    assert sqmc.Likelihood(ThreeKinds(), np.ones(40))(rng=1) == estimate.value


class RobustLevel(sqmc.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x, 0.05)

    def observation(self, t, x):
        return sqmc.distributions.StudentT(3.0, x, 0.05)


@pytest.mark.parametrize("n_before", [2, 5])
def test_a_mode_that_only_later_data_favour_is_found(n_before):
    # The best path takes the first few observations for outliers.
    y, nodes = [0.0] * n_before + [2.0] * 7, np.linspace(-4, 5, 901)
    moves = 0.01 * stats.norm.pdf(nodes, nodes[:, None], 0.05)
    law = 0.01 * stats.norm.pdf(nodes)
    for value in y:
        law = law * stats.t.pdf(value, 3, nodes, 0.05) @ moves
    estimate = sqmc.loglik(RobustLevel(), y, rng=1)
    assert abs(estimate.value - np.log(law.sum())) < 4 * estimate.stderr < 0.2


def test_a_minor_mode_stays_in_view_of_the_later_pilots():
    # A parabola's far branch holds 14% of the likelihood, but 1% of the first filtering law.
    case = draw_case(1163)
    estimate = sqmc.loglik(case.model, case.y, rng=1)
    assert abs(estimate.value - case.loglik) < 4 * estimate.stderr < 0.05
