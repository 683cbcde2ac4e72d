import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sqmc
from sqmc import models
from tests.cases import (
    Autoregression,
    Bounded,
    Guided,
    Simulated,
    Volatility,
    assert_agrees,
    assert_mean_is,
    linear_gaussian,
)

Y = np.random.default_rng(0).normal(size=20).round(2)


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize("d", [1, 2, 4, 10])
def test_bootstrap_intervals_agree_with_kalman(d, method):
    model = linear_gaussian(d)
    y = model.simulate(25, rng=d)[1]
    estimate = sqmc.loglik(model, y, n_particles=4096, method=method, proposal="bootstrap", rng=1)
    assert_agrees(estimate, sqmc.kalman_filter(model, y).loglik)
    assert estimate.stderr < 0.1


def test_a_state_of_forty_components_works():
    class Wide(sqmc.Model):
        def initial(self):
            return sqmc.distributions.Independent(*[stats.norm()] * 40)

        def transition(self, t, x):
            return sqmc.distributions.Independent(*[sqmc.distributions.Normal(v / 2) for v in x])

        def observation(self, t, x):
            return sqmc.distributions.Normal(x[0] + x[39], 1.0)

    twin = models.LinearGaussian(F=0.5, Q=2, H=1, R=1, m0=0, P0=2)
    estimate = sqmc.loglik(Wide(), Y[:4], proposal="bootstrap", rng=1)
    assert_agrees(estimate, sqmc.kalman_filter(twin, Y[:4]).loglik)


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
@pytest.mark.parametrize("n_particles", [1, 7, 100, 1000])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Volatility(), {"proposal": "bootstrap"}),
        (Volatility(), {"proposal": "bootstrap", "method": "smc"}),
        (Volatility(), {"proposal": "twisted"}),
        (Guided(), {"proposal": "guided"}),
        (linear_gaussian(2), {"proposal": "bootstrap"}),
    ],
)
def test_the_likelihood_is_unbiased(model, options, n_particles):
    y = model.simulate(4, rng=3)[1]
    exact = (sqmc.grid_filter if type(model) is Volatility else sqmc.kalman_filter)(model, y).loglik
    runs = sqmc.loglik(
        model, y, n_particles=n_particles, n_replicates=1500, workers=1, rng=1, **options
    )
    assert_mean_is(np.exp(runs.replicates - exact), 1.0)


def test_a_simulator_gives_its_laws_likelihood():
    assert_agrees(
        sqmc.loglik(Simulated(), Y, rng=1), sqmc.kalman_filter(Autoregression(), Y).loglik
    )


def test_the_error_falls_faster_than_monte_carlos():
    y = Volatility().simulate(100, rng=1)[1]
    exact, sizes = sqmc.grid_filter(Volatility(), y).loglik, 2 ** np.arange(8, 15)
    options = {"n_replicates": 100, "proposal": "bootstrap"}
    runs = [sqmc.loglik(Volatility(), y, n_particles=n, rng=n, **options) for n in sizes]
    errors = [np.mean((run.replicates - exact) ** 2) for run in runs]
    assert stats.linregress(np.log(sizes), np.log(errors)).slope < -1.4


def test_the_interval_is_the_delta_method_on_the_likelihoods():
    estimate = sqmc.loglik(Volatility(), Y, n_particles=64, level=0.9, method="smc", rng=1)
    likelihoods = np.exp(estimate.replicates)
    assert estimate.value == pytest.approx(special.logsumexp(estimate.replicates) - np.log(16))
    assert estimate.stderr == pytest.approx(stats.sem(likelihoods) / likelihoods.mean())
    expected = stats.t.interval(0.9, 15, estimate.value, estimate.stderr)
    assert (estimate.low, estimate.high) == pytest.approx(expected, rel=1e-12)
    assert (estimate.n_particles, estimate.method, estimate.proposal) == (64, "smc", "twisted")


def test_the_seed_alone_decides_the_result():
    first = sqmc.loglik(Volatility(), Y, rng=5, workers=1)
    for workers in 2, 5, None:
        assert sqmc.loglik(Volatility(), Y, rng=np.random.default_rng(5), workers=workers) == first
    assert sqmc.loglik(Volatility(), Y, rng=6).value != first.value
    assert len(set(first.replicates)) == 16


@pytest.mark.parametrize("proposal", ["auto", "bootstrap", "twisted"])
def test_no_observations_give_zero(proposal):
    estimate = sqmc.loglik(Volatility(), [np.nan] * 3, n_particles=7, proposal=proposal, rng=1)
    assert (estimate.value, estimate.low, estimate.high, estimate.warnings) == (0, 0, 0, ())


def test_data_may_come_in_any_form_and_is_left_alone():
    whole = np.arange(6) % 3
    frozen = np.repeat(whole, 2).astype(float)[::2]
    frozen.flags.writeable = False
    forms = [whole.tolist(), whole.astype("f4"), whole.astype(">i2"), frozen, whole[:, None]]
    forms += [pd.Series(whole), pd.DataFrame({"y": whole})]
    expected = sqmc.loglik(Volatility(), whole, rng=1)
    assert all(sqmc.loglik(Volatility(), form, rng=1) == expected for form in forms)
    masked, gappy = np.ma.masked_equal(whole, 2), np.where(whole == 2, np.nan, whole)
    assert sqmc.loglik(Volatility(), masked, rng=1) == sqmc.loglik(Volatility(), gappy, rng=1)
    assert whole.tolist() == [0, 1, 2, 0, 1, 2] and np.isnan(gappy).sum() == 2


@pytest.mark.parametrize("proposal", ["bootstrap", "twisted"])
def test_identical_particles_give_the_exact_answer(proposal):
    model = linear_gaussian(2).replace(Q=np.zeros((2, 2)), P0=np.zeros((2, 2)))
    y = Y.reshape(10, 2)
    estimate = sqmc.loglik(model, y, proposal=proposal, rng=1)
    assert estimate.low < sqmc.kalman_filter(model, y).loglik < estimate.high < estimate.low + 1e-8


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "y is empty"),
        (np.zeros((3, 2)), {}, r"needs shape \(T,\)"),
        (np.zeros((2, 2, 2)), {}, "y must have shape"),
        ([0, np.inf], {}, "infinite at step 1"),
        (["1.0"], {}, "real numbers"),
        ([1j], {}, "real numbers"),
        (pd.Series(pd.date_range("2020", periods=2)), {}, "real numbers"),
        (Y, {"n_particles": 0}, "n_particles must be at least 1"),
        (Y, {"n_particles": 2.5}, "whole number"),
        (Y, {"n_particles": 2**40}, "past the limit"),
        (Y, {"n_particles": 2**26, "workers": 4096, "n_replicates": 4096}, "memory"),
        (Y, {"n_replicates": 1}, "n_replicates must be at least 2"),
        (Y, {"n_replicates": 10**9}, "past the limit"),
        (Y, {"level": 95}, "between 0 and 1"),
        (Y, {"tol": 0}, "tol must be a positive"),
        (Y, {"method": "qmc"}, "method must be one of"),
        (Y, {"rng": "seed"}, "rng must be"),
        (Y, {"workers": 0}, "workers must be at least 1"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sqmc.loglik(Volatility(), y, **options)


def test_when_every_replicate_is_impossible():
    with pytest.warns(sqmc.ReliabilityWarning, match="observation at step 2"):
        estimate = sqmc.loglik(Bounded(), [0.0, 0.1, 99.0], rng=1)
    assert (estimate.value, estimate.low, estimate.high) == (-np.inf, -np.inf, np.inf)


@pytest.mark.filterwarnings("ignore:The weights collapsed")
def test_impossible_replicates_count_as_zero():
    options = {"n_particles": 16, "n_replicates": 400, "proposal": "bootstrap", "rng": 1}
    with pytest.warns(sqmc.ReliabilityWarning, match="of 400 replicates .* step 1"):
        estimate = sqmc.loglik(Bounded(), [np.nan, 3.0], **options)
    assert_agrees(estimate, np.log((stats.norm.cdf(4) - stats.norm.cdf(2)) / 2))


def test_spread_and_collapse_warn_from_the_callers_line():
    y = np.append(Y, 30.0)
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        estimate = sqmc.loglik(Volatility(), y, proposal="bootstrap", rng=1)
    assert estimate.warnings == tuple(str(one.message) for one in caught)
    assert "standard deviation" in estimate.warnings[0]
    assert "collapsed at step 20" in estimate.warnings[1]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("proposal", ["auto", "bootstrap"])
def test_tol_is_met_with_a_power_of_two(proposal):
    exact, sizes = sqmc.grid_filter(Volatility(), Y).loglik, []
    for tol in 0.1, 0.0005:
        estimate = sqmc.loglik(Volatility(), Y, tol=tol, proposal=proposal, rng=1)
        assert estimate.half_width <= tol and not estimate.warnings
        assert_agrees(estimate, exact)
        sizes.append(estimate.n_particles)
    assert sizes[0] < sizes[1] and [size.bit_count() for size in sizes] == [1, 1]


def test_an_unreachable_tol_says_why():
    with pytest.warns(sqmc.ReliabilityWarning, match="work cap .* 2,048 particles"):
        assert sqmc.loglik(Volatility(), Y, tol=1e-9, max_work=1e6, rng=1).n_particles == 2048
    with pytest.warns(sqmc.ReliabilityWarning, match="rounding error allows only"):
        assert sqmc.loglik(Autoregression(), Y, tol=1e-15, rng=1).n_particles == 32
    with pytest.warns(sqmc.ReliabilityWarning, match="work cap .* 1,024 particles"):
        assert sqmc.choose_n_particles(Volatility(), Y, 1e-9, max_work=1e6, rng=1) == 1024


def test_the_chosen_size_is_about_the_smallest_that_will_do():
    options = {"proposal": "bootstrap", "method": "smc"}
    size = sqmc.choose_n_particles(Volatility(), Y, 0.05, rng=1, **options)
    runs = sqmc.loglik(Volatility(), Y, n_particles=size, n_replicates=400, rng=2, **options)
    # Sizes go up in steps of sqrt(2) in the spread, and a pilot's spread is good to 13%.
    assert 0.05 / 2**0.5 / 1.5 < runs.replicates.std() < 0.05 * 1.5


def test_likelihood_follows_its_parameters_and_remembers_nothing():
    likelihood = sqmc.Likelihood(Volatility(), Y, n_particles=64)
    changes = {"phi": 0.2, "mu": 0.5}
    runs = np.array([likelihood(changes, rng=seed) for seed in range(100)])
    assert_mean_is(np.exp(runs - sqmc.grid_filter(Volatility(**changes), Y).loglik), 1.0)
    likelihood({"sigma": 2.0})
    assert (
        pickle.loads(pickle.dumps(likelihood))(changes, rng=0)
        == likelihood(changes, rng=0)
        == runs[0]
    )
    for params, message in ({"rho": 0}, "no parameter 'rho'"), ({"phi": 2}, "phi must lie"):
        with pytest.raises(ValueError, match=message):
            likelihood(params)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_run_of_hours(workers):
    script = f"""
import os, signal, threading, numpy as np, sqmc
signal.signal(signal.SIGINT, signal.default_int_handler)
model, options = sqmc.models.StochasticVolatility(), dict(proposal="bootstrap", workers={workers})
sqmc.loglik(model, [0.1, 0.2], **options)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
sqmc.loglik(model, np.ones(10**6), n_particles=2**18, **options)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300
    )
    assert run.returncode == -signal.SIGINT and "KeyboardInterrupt" in run.stderr
