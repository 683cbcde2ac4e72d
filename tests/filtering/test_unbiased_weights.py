"""Whatever the proposal, the exponential of a run's log-likelihood has the right mean."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc import models
from sqmc.distributions import Binomial, Independent, Normal
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.step import INCREMENT
from sqmc.filtering.twisting.gaussian_fit import fit_gaussian
from sqmc.filtering.twisting.mixture import flat_mixture
from sqmc.filtering.twisting.mixture_fit import fit_mixture
from sqmc.filtering.twisting.pilots import first_pilot
from sqmc.statespace.data import prepare
from tests import hard_mixtures
from tests.cases import SIGMAS, Guided

N_STEPS, N_PARTICLES, N_RUNS = 7, 48, 400


class Jumping(sqmc.Model):
    """Two linear systems that take turns. One noise drives both components, so it is singular."""

    slopes: np.ndarray
    loadings: np.ndarray
    errors: np.ndarray
    leave: np.ndarray

    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 1.0), Binomial(1, 0.5))

    def transition(self, t, x, u):
        k = int((x[2] + u.draw(Binomial(1, self.leave[int(x[2])]))) % 2)
        z = u.draw(Normal(0.0, 1.0))
        return (
            self.slopes[k, 0] * x[0] + self.slopes[k, 1] * x[1] + self.loadings[k, 0] * z,
            self.slopes[k, 2] * x[0] + self.slopes[k, 3] * x[1] + self.loadings[k, 1] * z,
            k,
        )

    def observation(self, t, x):
        return Normal(x[0], self.errors[int(x[2])])


def kalman(y, start, steps):
    """The log-likelihood of the first component, given each step's (slopes, noise, error)."""
    mean, cov, loglik = np.zeros(len(start)), start, 0.0
    for t, (value, (slopes, noise, error)) in enumerate(zip(y, steps, strict=False)):
        if t:
            mean, cov = slopes @ mean, slopes @ cov @ slopes.T + noise
        variance = cov[0, 0] + error**2
        loglik -= 0.5 * (np.log(2 * np.pi * variance) + (value - mean[0]) ** 2 / variance)
        gain = cov[0] / variance
        mean, cov = mean + gain * (value - mean[0]), cov - np.outer(gain, cov[0])
    return loglik


def jumping(seed):
    """A random model and its likelihood, summed over every path of the regimes.

    The regimes are equal for one seed in three, and for another the second absorbs.
    """
    rng, kinds = np.random.default_rng(seed), [0, int(seed % 3 > 0)]
    slopes, loadings = rng.uniform(-0.7, 0.7, (2, 4))[kinds], rng.normal(0, 1, (2, 2))[kinds]
    errors, leave = rng.uniform(0.5, 1.5, 2)[kinds], rng.uniform(0.02, 0.5, 2)
    leave[1] *= seed % 3 < 2
    model = Jumping(slopes=slopes, loadings=loadings, errors=errors, leave=leave)
    y, terms = model.simulate(N_STEPS, rng=rng)[1], []
    for path in map(np.array, itertools.product((0, 1), repeat=N_STEPS)):
        steps = [(slopes[k].reshape(2, 2), np.outer(*loadings[[k, k]]), errors[k]) for k in path]
        moves = stats.bernoulli.logpmf(path[1:] != path[:-1], leave[path[:-1]]).sum()
        terms.append(np.log(0.5) + moves + kalman(y, np.eye(2), steps))
    return model, y, special.logsumexp(terms)


def logliks(program, y, proposal, method="sqmc", n_runs=N_RUNS):
    runs = (Run(program, N_PARTICLES, method, proposal, seed) for seed in range(n_runs))
    return np.array([run.over(y)[:, INCREMENT].sum() for run in runs])


def assert_unbiased(program, y, proposal, exact, method="sqmc"):
    ratios = np.exp(logliks(program, y, proposal, method) - exact)
    assert stats.sem(ratios) < 0.1, "Runs as noisy as these would hide a bias."
    assert abs(ratios.mean() - 1) < SIGMAS * stats.sem(ratios) + 1e-9


def assert_mixtures_unbiased(model, y, exact):
    program, y = prepare(model, y)
    pilot = first_pilot(program, y)
    fitted = fit_mixture(program, y, pilot, ahead=True).twist
    flat = flat_mixture(program.structure, pilot.features._replace(predicted=False), len(y))
    filtering = fit_mixture(program, y, pilot, ahead=False).twist
    for twist in fitted, fitted.with_flat_share(0.5), flat, filtering:
        assert_unbiased(program, y, Proposal("twisted", twist), exact)
    for method in "sqmc", "smc":
        assert_unbiased(program, y, Proposal("bootstrap"), exact, method)


@pytest.mark.parametrize("seed", range(9))
def test_simulators_with_regimes_and_singular_noise(seed):
    assert_mixtures_unbiased(*jumping(seed))


@pytest.mark.parametrize("seed", range(3))
def test_counts_that_nearly_die_out(seed):
    rng = np.random.default_rng(seed)
    y = (1, *[0] * int(rng.integers(4, 8)), np.nan, 2, 2)
    case = hard_mixtures.infection(y, contact=rng.uniform(0.3, 0.7), recovery=rng.uniform(0.3, 0.5))
    assert_mixtures_unbiased(case.model, case.y, case.loglik)


@pytest.mark.parametrize("seed", range(3))
def test_guided_proposals(seed):
    rng = np.random.default_rng(seed)
    phi, sigma, noise = rng.uniform(0.3, 0.9, 3)
    model = Guided(phi=phi, sigma=sigma, noise=noise)
    program, y = prepare(model, model.simulate(N_STEPS, rng=rng)[1])
    step = np.full((1, 1), phi), sigma**2, noise
    exact = kalman(y[:, 0], np.full((1, 1), sigma**2 / (1 - phi**2)), itertools.repeat(step))
    assert_unbiased(program, y, Proposal("guided"), exact)


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_twists_with_singular_noise_fitted_to_other_data(seed):
    rng = np.random.default_rng(seed)
    slopes, loadings = rng.uniform(-0.7, 0.7, (2, 2)), rng.normal(0, 1, 2)
    noise, one = np.outer(loadings, loadings), np.eye(2)
    model = models.LinearGaussian(F=slopes, Q=noise, H=one[:1], R=one[:1, :1], m0=[0, 0], P0=one)
    program, y = prepare(model, model.simulate(N_STEPS, rng=rng)[1])
    # A twist that was fitted to the data themselves would be exact, and test little.
    twist = fit_gaussian(program, y + rng.normal(0, 0.3, y.shape), True, None).twist
    exact = kalman(y[:, 0], one, itertools.repeat((slopes, noise, 1.0)))
    assert_unbiased(program, y, Proposal("twisted", twist), exact)


@pytest.mark.parametrize("size", [1e20, -1e20, 1e130])
def test_a_vast_look_ahead_does_not_round_the_weights_away(size):
    model, y, exact = jumping(1)
    program, y = prepare(model, y)
    twist = fit_mixture(program, y, first_pilot(program, y), ahead=True).twist
    twist.bumps.form[3:5, 1, -1, -1] = -size
    ratios = np.exp(logliks(program, y, Proposal("twisted", twist)) - exact)
    assert abs(ratios.mean() - 1) < SIGMAS * stats.sem(ratios) < 0.5
