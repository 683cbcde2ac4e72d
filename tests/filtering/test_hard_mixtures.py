"""Regimes, several modes and absorbing states, against exact filters."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc.filtering.clouds import SparingRun
from sqmc.filtering.planner import plan
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.step import INCREMENT
from sqmc.kernels.minorities import N_WORK_ROWS, protect_dissent
from sqmc.statespace.data import prepare
from tests import hard_mixtures as hard
from tests.cases import SIGMAS, assert_agrees
from tests.hard_cases import CASES

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

SURVIVALS = [hard.infection, hard.latent, hard.biomass, hard.drift]


def assert_right(case, proposal="auto", greatest_error=0.15):
    estimate = sqmc.loglik(case.model, case.y, proposal=proposal, rng=0)
    assert estimate.stderr < greatest_error
    # The slack is the error of a grid or a branching process.
    assert abs(estimate.value - case.loglik) < SIGMAS * estimate.stderr + 0.003


def errors(means, case):
    """The errors of some means in the exact sds, or in hundredths where those are less."""
    means = np.reshape(means, (len(case.y), -1))[:, : case.mean.shape[1]]
    return abs(means - case.mean) / np.maximum(case.sd, 0.01)


def online_means(case, **options):
    online = sqmc.OnlineFilter(case.model, rng=0, **options)
    return np.array([online.update(value).mean for value in case.y])


@pytest.mark.parametrize("switch", range(5))
@pytest.mark.parametrize("swap", range(2))
def test_equal_regimes_on_the_seal(reference_data, switch, swap):
    case = hard.seal(reference_data, switch=switch, swap=swap)
    assert case.loglik == pytest.approx(-235.389, abs=1e-3)
    assert_right(case, "auto", 0.02)


@pytest.mark.parametrize("seed", range(8))
def test_equal_regimes_on_simulated_tracks(seed):
    assert_right(hard.simulated_track(seed, switch=seed % 5, swap=seed % 2), "twisted")


@pytest.mark.parametrize("seed", [11, 13, 18])
def test_unequal_regimes(seed):
    assert_right(hard.switching(seed))


@pytest.mark.parametrize("n_steps, seed", [(300, 1), (300, 6), (1000, 2), (1000, 3)])
def test_a_long_series_with_two_modes(n_steps, seed):
    assert_right(hard.toy(n_steps, seed))


@pytest.mark.parametrize("seed", [8, 12, 13, 29, 31, 55])
def test_a_mode_that_needs_an_unlikely_move_gets_a_bump(seed):
    case = CASES["mirrored modes"]
    y = np.random.default_rng(seed).permutation(case.y)
    assert_agrees(sqmc.loglik(case.model, y, rng=1), case.loglik(case.model.a, y), 1e-5)


def test_the_exact_answers_are_the_known_ones():
    assert hard.toy().loglik == pytest.approx(-772.96, abs=0.005)
    assert hard.infection().loglik == pytest.approx(-37.433, abs=0.001)
    assert hard.infection().mean[-1] == pytest.approx(12.15, abs=0.005)


@pytest.mark.parametrize("proposal", ["auto", "twisted", "bootstrap"])
@pytest.mark.parametrize("make", SURVIVALS)
def test_the_likelihood_of_a_survival(make, proposal):
    assert_right(make(), proposal)


@pytest.mark.parametrize("make", SURVIVALS)
def test_the_states_after_a_survival(make):
    case = make()
    assert errors(sqmc.filter(case.model, case.y, rng=0).mean, case).max() < 0.25
    with warnings.catch_warnings():  # Few lineages survive, so earlier steps may be in doubt.
        warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
        assert errors(sqmc.smooth(case.model, case.y, rng=0).mean, case)[-1].max() < 0.25


@pytest.mark.parametrize("proposal", ["auto", "twisted"])
@pytest.mark.parametrize("make", [hard.infection, hard.biomass, hard.drift])
def test_an_online_filter_keeps_the_survivors(make, proposal):
    assert errors(online_means(make(), proposal=proposal), make()).max() < 0.25


def test_a_forecast_and_an_expectation_after_a_survival():
    case = hard.infection()
    assert (sqmc.forecast(case.model, case.y, 1, rng=0).states.draws > 0).mean() > 0.99
    alive = sqmc.expectation(case.model, case.y, lambda x: 1.0 * (x > 0), rng=0)
    assert np.ravel(alive.value)[-1] == pytest.approx(1.0, abs=1e-4)


@pytest.mark.parametrize("make", [hard.infection, hard.biomass])
def test_no_alarm_at_an_outbreak_that_dies_out(make):
    case = make(hard.DIES_OUT)
    assert_right(case, "auto")
    assert errors(sqmc.filter(case.model, case.y, rng=0).mean, case).max() < 0.25
    assert errors(online_means(case), case).max() < 0.25
    assert sqmc.smooth(case.model, case.y, rng=0).mean[-1] < 0.01
    assert sqmc.forecast(case.model, case.y, 3, rng=0).states.mean.max() < 0.01


def test_a_pickled_filter_keeps_the_survivors():
    case = hard.infection()
    online = sqmc.OnlineFilter(case.model, rng=0)
    for value in case.y:
        online = pickle.loads(pickle.dumps(online))
        last = online.update(value)
    assert last.mean == online_means(case)[-1]


@pytest.mark.parametrize("proposal", ["bootstrap", "twisted"])
def test_a_sparing_run_keeps_the_survivors(proposal):
    case, totals = hard.infection(), []
    program, y = prepare(case.model, case.y)
    chosen = plan(Problem(program, y, Goal.PARTICLES, proposal)).proposal
    for seed in range(30):
        sparing = SparingRun(program, 512, "sqmc", chosen, seed)
        assert len(list(sparing.steps(y))) == len(y)
        totals.append(sparing.log_total)
    ratios = np.exp(np.array(totals) - case.loglik)
    assert abs(ratios.mean() - 1) < SIGMAS * stats.sem(ratios) < 0.4


def test_survivors_outlast_the_range_of_a_float():
    program, y = prepare(hard.Infection(), np.zeros(1500))
    run = Run(program, 256, "sqmc", Proposal("bootstrap"), 0)
    assert np.isfinite(run.over(y)[:, INCREMENT]).all()
    survivors = run.cloud.log_weights[run.particles[0] > 0]
    assert survivors.size > 10 and survivors.max() < run.cloud.log_weights.max() - 750


@pytest.mark.parametrize(
    "values, rare",
    [((0, 0, 1, 2), (2, 3)), ((5, 5, 1, 9), (2, 3)), ((0, 9, 4, 5), (2, 3)), ((1, 1, 1, 0), (3,))],
)
def test_a_minority_gets_a_share_in_its_own_proportions(values, rare):
    states, logs = np.repeat([values], 10, axis=1).astype(float), np.zeros((4, 10))
    logs[list(rare)] = np.linspace(-900, -903, 10)
    chances = logs.ravel().copy()
    assert protect_dissent(states, logs.ravel(), chances, np.empty((N_WORK_ROWS, 40)))
    shares = special.softmax(chances).reshape(4, 10)[list(rare)]
    assert 0.1 < shares.sum() < 0.2
    np.testing.assert_allclose(shares[0] / shares[0].sum(), special.softmax(logs[rare[0]]))
