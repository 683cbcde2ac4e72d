"""Models that read their own earlier observations."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sqmc
from sqmc.cli.entry import main
from sqmc.distributions import Normal, PointMass
from sqmc.models import MarkovSwitchingAR
from tests.cases import SIGMAS, assert_mean_is, untraceable

A, B = np.random.default_rng(1).normal(size=(2, 40))


class Garch(sqmc.Model):
    y: np.ndarray = sqmc.past()
    alpha: float = sqmc.param(0.2, bounds=(0, 1))

    def initial(self):
        return 1.0

    def transition(self, t, x):
        return PointMass(0.3 + self.alpha * self.y[t - 1] ** 2 + 0.5 * x)

    def observation(self, t, x):
        return Normal(0.0, np.sqrt(x))


class SlowGarch(Garch):
    def transition(self, t, x):
        return untraceable(super().transition(t, x))


def variances(y, alpha=0.2):
    found = [1.0]
    for value in y:
        found.append(0.3 + alpha * value**2 + 0.5 * found[-1])
    return np.array(found)


def garch_loglik(y, alpha=0.2):
    return stats.norm.logpdf(y, 0, np.sqrt(variances(y, alpha)[:-1])).sum()


class Crossed(sqmc.Model):
    seen: np.ndarray = sqmc.past()

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.0, 1.0)

    def observation(self, t, x):
        return Normal(np.array([x, 0.9 * self.seen[t - 1, 0] if t else 0.0]), 1e-6)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@pytest.mark.parametrize("model", [Garch(), SlowGarch()], ids=["compiled", "arrays"])
def test_simulations_and_forecasts_read_their_own_draws(model):
    states, y = model.simulate(30, rng=1)
    assert_allclose(states, variances(y)[:-1])
    future = sqmc.forecast(model, A[:5], 3, n_particles=64, rng=1)
    for states, own in zip(future.states.draws, future.observations.draws, strict=True):
        assert_allclose(states[:, 0], variances(np.r_[A[:5], own[:, 0]])[5:-1])


def test_a_past_may_have_several_columns():
    _, y = Crossed().simulate(10, rng=1)
    assert_allclose(y[1:, 1], 0.9 * y[:-1, 0], atol=1e-5)


def test_filters_read_the_data():
    assert sqmc.loglik(Garch(), A, rng=1).value == pytest.approx(garch_loglik(A))
    function = sqmc.Likelihood(Garch(y=B[:7]), A)
    assert function({"alpha": 0.4}, rng=1) == pytest.approx(garch_loglik(A, 0.4))
    online = sqmc.OnlineFilter(Garch(), n_particles=8, rng=1)
    assert [online.update(value) for value in A][-1].loglik == pytest.approx(garch_loglik(A))
    series = [np.roll(A, i)[: 5 + i] for i in range(20)]
    estimate = sqmc.loglik(Garch(), sqmc.Panel(series), rng=1)
    assert estimate.value == pytest.approx(sum(map(garch_loglik, series)))
    paths = sqmc.smooth(Garch(), A, posterior={"alpha": [0.4]}, n_paths=8, rng=1).paths
    assert_allclose(paths[0, :, 0], variances(A, 0.4)[:-1])
    assert sqmc.check_model(Garch(), A).problems == sqmc.check_model(Garch()).problems == ()


def test_a_backtest_cannot_look_at_the_future():
    seen, changed = (
        sqmc.backtest(Garch(), np.append(A[:29], later), start=30, horizon=2, rng=1)
        for later in ([0.0, 1.0], [5.0, 1.0])
    )
    assert seen.log_score == pytest.approx(changed.log_score, abs=0.02)


def test_the_command_line_simulates_an_autoregression(capsys):
    arguments = "simulate markov-switching -p ar=0.9 --steps 4000 --seed 1 --json"
    assert not main(arguments.split())
    y = np.ravel(json.loads(capsys.readouterr().out)["y"])
    assert abs(np.corrcoef(y[1:], y[:-1])[0, 1] - 0.9) < SIGMAS * np.sqrt(0.19 / len(y))


def test_an_autoregression_reads_the_series_that_it_is_run_on():
    exact = stats.norm.logpdf(B[1:], 0.6 * B[:-1]).sum()
    for model in MarkovSwitchingAR(y=A, ar=0.6), MarkovSwitchingAR(ar=0.6):
        assert sqmc.loglik(model, B).value == pytest.approx(exact)


def test_a_switching_autoregression_forecasts_any_horizon():
    model = MarkovSwitchingAR(y=A, ar=0.8, means=[-1.0, 1.5], stay=[0.7, 0.9])
    high, future = sqmc.grid_filter(model, A).mean[-1, 0], sqmc.forecast(model, A, 3, rng=1)
    chances = np.array([1 - high, high])
    deviation = A[-1] - chances @ model.means
    for ahead, draws in enumerate(future.observations.draws[:, :, 0].T, 1):
        chances = chances @ model.matrix
        assert_mean_is(draws, chances @ model.means + 0.8**ahead * deviation)
