import re
from unittest import mock

import numpy as np
import pytest

import sqmc
from sqmc import models
from sqmc.distributions import Laplace, Normal, Poisson, StudentT
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.twisting.gaussian_fit import fit_gaussian
from sqmc.maths import exp
from sqmc.statespace.data import prepare
from tests.cases import (
    Autoregression,
    Bounded,
    Guided,
    SeesPrevious,
    Volatility,
    assert_agrees,
    assert_mean_is,
    linear_gaussian,
    with_gaps,
)


class HeavyNoise(Autoregression):
    def observation(self, t, x):
        return StudentT(3.0, x, self.noise)


class Counts(Autoregression):
    def observation(self, t, x):
        return Poisson(exp(x))


class Squared(Autoregression):
    def initial(self):
        return Normal(0.3, 3.0)

    def observation(self, t, x):
        return Normal(x * x, self.noise)


@pytest.mark.parametrize(
    "model",
    [
        *map(linear_gaussian, (1, 2, 4, 10)),
        linear_gaussian(3).replace(Q=np.diag([1.0, 0, 0])),
        linear_gaussian(2).replace(R=1e-8 * np.eye(2), P0=1e7 * np.eye(2)),
        SeesPrevious(),
    ],
)
def test_twisting_a_linear_gaussian_model_is_exact_and_still_covers(model):
    y = with_gaps(model.simulate(30, rng=1)[1].reshape(30, -1))
    estimate = sqmc.loglik(model, y, n_particles=32, proposal="twisted", rng=2)
    assert estimate.proposal == "twisted" and not estimate.warnings
    assert estimate.low <= sqmc.kalman_filter(model, y).loglik <= estimate.high
    assert 0 < estimate.half_width < 1e-6


@pytest.mark.parametrize("n_particles", [7, 100])
@pytest.mark.parametrize("model", [Volatility(), linear_gaussian(2), SeesPrevious()])
def test_the_likelihood_is_unbiased_with_a_bad_look_ahead(model, n_particles):
    program, y = prepare(model, model.simulate(5, rng=1)[1])
    exact = (sqmc.grid_filter if type(model) is Volatility else sqmc.kalman_filter)(model, y).loglik

    def ratios(twist):
        runs = (
            Run(program, n_particles, "sqmc", Proposal("twisted", twist), s) for s in range(1500)
        )
        return np.exp([run.over(y)[:, 0].sum() - exact for run in runs])

    # Fitted to other data, and then spoilt so that its parts disagree with one another.
    good, bad = fit_gaussian(program, y).twist, fit_gaussian(program, 0.5 * y[::-1] + 0.3).twist
    bad.form[:] *= 0.5
    bad.gain[:, :, -1] += 1.5
    bad.root[:] *= 1.4
    bad.tails[:] += [program.structure.dimension * np.log(1.4), 0.1, 0.02]
    spoilt = ratios(bad)
    assert spoilt.std() > 3 * ratios(good).std()
    assert_mean_is(spoilt, 1.0)


@pytest.mark.parametrize(
    ("model", "outlier"),
    [(Volatility(), 0.0), (Volatility(), 20.0), (Counts(), 5000.0), (HeavyNoise(), 20.0)],
)
def test_twisting_copes_with_zeros_and_outliers(model, outlier):
    y = model.simulate(60, rng=1)[1]
    y[[0, 30]], y[10:13] = outlier, np.nan
    estimate = sqmc.loglik(model, y, rng=2)
    assert estimate.proposal == "twisted" and not estimate.warnings
    assert estimate.half_width < 0.01
    assert_agrees(estimate, sqmc.grid_filter(model, y).loglik)


def test_a_long_series_with_shocks_is_pinned_down():
    model = Volatility(mu=0.0, phi=0.98, sigma=0.15)
    states, y = model.simulate(5000, rng=1)
    y[400::900] = 8 * np.maximum(y.std(), np.exp(states[400::900] / 2))
    estimate = sqmc.loglik(model, y, rng=2)
    assert estimate.half_width < 0.02 and not estimate.warnings
    assert_agrees(estimate, sqmc.grid_filter(model, y).loglik)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Squared(phi=0.99, sigma=0.1), "second mode"),
        (HeavyNoise(noise=0.05), "second mode|heavy tail"),
        (models.NonlinearToy(), "second mode|no one Gaussian"),
    ],
)
def test_a_mixture_takes_over_where_one_gaussian_would_lose_mass(model, reason):
    y = model.simulate(25, rng=5)[1]
    exact = sqmc.grid_filter(model, y, n_points=1300).loglik
    for proposal in "auto", "twisted":
        estimate = sqmc.loglik(model, y, proposal=proposal, rng=1)
        assert not estimate.warnings
        assert_agrees(estimate, exact)
    assert re.search(f"({reason}).*mixture", estimate.proposal_reason)


def test_forced_twisting_copes_with_a_density_with_edges():
    estimate = sqmc.loglik(Bounded(), [0.4], proposal="twisted", rng=1)
    assert_agrees(estimate, np.log((sqmc.maths.ndtr(1.4) - sqmc.maths.ndtr(-0.6)) / 2))


def test_a_guided_proposal_is_corrected_for_and_helps():
    model = Guided(noise=0.1)
    y = with_gaps(model.simulate(30, rng=1)[1][:, None])
    guided, plain = (sqmc.loglik(model, y, proposal=p, rng=2) for p in ("guided", "bootstrap"))
    assert_agrees(guided, sqmc.kalman_filter(model, y).loglik)
    assert guided.stderr < plain.stderr / 5


def test_auto_takes_a_good_guided_proposal_and_drops_a_bad_one():
    class Sound(Guided):
        def initial(self):
            return Laplace(0.0, 1.0)

    class Misguided(Sound):
        def proposal(self, t, x, y):
            return Normal(-y, 0.3)

    y = Guided().simulate(30, rng=1)[1]
    with mock.patch(
        "sqmc.filtering.solvers.problem.why_not_piloted", return_value="there are no pilots"
    ):
        assert sqmc.Likelihood(Sound(), y).proposal == "guided"
        fallen = sqmc.Likelihood(Misguided(), y)
        with pytest.raises(
            ValueError, match="initial law is not Gaussian, and there are no pilots"
        ):
            sqmc.loglik(Sound(), y, proposal="twisted")
    assert fallen.proposal == "bootstrap" and "cannot be twisted" in fallen.proposal_reason


@pytest.mark.parametrize(
    ("model", "proposal", "message"),
    [
        (models.LogisticDiffusion(n_uniforms=2000), "twisted", "1,000 random numbers.*use fewer"),
        (Volatility(), "guided", r"needs a method proposal\(self, t, x, y\)"),
        (Volatility(), "best", "proposal must be one of"),
    ],
)
def test_an_unsupported_proposal_says_why(model, proposal, message):
    for call in sqmc.loglik, sqmc.filter, sqmc.smooth, sqmc.Likelihood:
        with pytest.raises(ValueError, match=message):
            call(model, [1.0, 2.0], proposal=proposal)
