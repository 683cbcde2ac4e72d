"""Paths of regimes that are unlikely until later data need them, against sums over paths."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import special, stats

import sqmc
from sqmc.distributions import Categorical, Independent, MvNormal, Normal
from sqmc.filtering import planner
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.statespace.data import prepare
from tests.cases import assert_agrees, assert_mean_is

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
ONE = {"rng": 1, "workers": 1}


class Jump(sqmc.Model):
    """Two common regimes set the mean of a second series. A rare one moves the level."""

    chance: float = 1e-5
    shift: float = 1.5
    spread: float = 0.0

    def initial(self):
        return Independent(Categorical((0.5, 0.5, 0.0)), Normal(0.0, 0.1))

    def transition(self, t, x, u):
        return self.moved(x, u)

    def moved(self, x, u):
        common = (1 - self.chance) / 2
        regime = u.draw(Categorical((common, common, self.chance)))
        jumps = 1.0 if regime == 2 else 0.0
        sd = (0.02**2 + jumps * self.spread**2) ** 0.5
        return regime, u.draw(Normal(x[1] + jumps * self.shift, sd))

    def observation(self, t, x):
        return Independent(Normal(x[1], 1.0), Normal(1.0 if x[0] == 1 else 0.0, 1.0))


def over_jumps(model, y):
    """Return the log-likelihood and the level's smoothed moments, from paths of up to 2 jumps."""
    steps, seen = np.arange(len(y)), ~np.isnan(y[:, 0])
    low, high = stats.norm.pdf(y[:, 1]), stats.norm.pdf(y[:, 1], 1)
    stays, leaps = np.log((1 - model.chance) * (low + high) / 2), np.log(model.chance * low)
    found = []
    for times in itertools.chain(*(itertools.combinations(steps[1:], k) for k in range(3))):
        jumps = np.isin(steps, times)
        mean, var = model.shift * jumps.cumsum(), 0.02**2 * steps + model.spread**2 * jumps.cumsum()
        cov, errors = 0.01 + np.minimum.outer(var, var), (y[:, 0] - mean)[seen]
        total = cov[seen][:, seen] + np.eye(seen.sum())
        gain, log = np.linalg.solve(total, cov[seen]).T, np.where(jumps, leaps, stays).sum()
        log -= errors @ np.linalg.solve(total, errors) / 2
        log -= np.linalg.slogdet(2 * np.pi * total)[1] / 2 + np.log1p(-model.chance)
        found.append((log, mean + gain @ errors, np.diag(cov - gain @ cov[seen])))
    logs, means, variances = map(np.array, zip(*found, strict=True))
    shares = special.softmax(logs)
    mean = shares @ means
    return special.logsumexp(logs), mean, np.sqrt(shares @ (variances + (means - mean) ** 2))


def shifted(by, gap):
    generator = np.random.default_rng(0)
    y = generator.normal(size=(40, 2))
    y[:, 1] += generator.integers(2, size=40)
    y[15:, 0] += by
    y[1 : 1 + gap, 0] = np.nan
    return y


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Jump(), shifted(1.5, 0)),
        (Jump(chance=1e-8), shifted(1.5, 0)),
        (Jump(chance=1e-6, shift=1.0), shifted(1.0, 0)),
        (Jump(chance=1e-9, shift=10.0), shifted(10.0, 35)),
        (Jump(chance=1e-7, shift=0.0, spread=5.0), shifted(6.0, 35)),
    ],
    ids=["rare", "rarer", "small", "in a gap", "of either sign in a gap"],
)
def test_a_rare_jump_outlives_thinning(model, y):
    loglik, mean, sd = over_jumps(model, y)
    assert_agrees(sqmc.loglik(model, y, **ONE), loglik, 1e-3)
    filtered, smoothed = sqmc.filter(model, y, rng=1), sqmc.smooth(model, y, rng=1)
    assert abs(filtered.mean[-1, 1] - mean[-1]) < filtered.accuracy * sd[-1]
    assert_array_less(abs(smoothed.mean[:, 1] - mean), smoothed.accuracy * sd)


def test_thinning_in_the_tails_is_unbiased():
    model, y = Jump(chance=1e-4), shifted(1.5, 0)
    loglik, plan = over_jumps(model, y)[0], planner.plan(Problem(*prepare(model, y), Goal.PATHS))
    assert_mean_is(np.exp([plan.run(64, seed).loglik - loglik for seed in range(600)]), 1.0)


class Climb(sqmc.Model):
    """A level that gains 1 at each step in the second regime."""

    chances: np.ndarray = sqmc.param(((0.9, 0.1), (0.5, 0.5)), fixed=True)
    sd: float = 0.05
    noise: float = 0.1

    def initial(self):
        return Independent(Categorical((0.6, 0.4)), Normal(0.0, 0.1))

    def transition(self, t, x, u):
        regime = u.draw(Categorical(self.chances[int(x[0])]))
        return regime, u.draw(Normal(x[1] + regime, self.sd))

    def observation(self, t, x):
        return Normal(x[1], self.noise)


def over_climbs(model, y):
    """Return the log-likelihood, and the last level's mean and sd, from all paths."""
    paths = np.array(list(itertools.product((0, 1), repeat=len(y))))
    logs = np.log([0.6, 0.4])[paths[:, 0]]
    logs += np.log(model.chances)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    steps, seen = np.arange(len(y)), ~np.isnan(y)
    cov, levels = (
        0.01 + model.sd**2 * np.minimum.outer(steps, steps),
        paths.cumsum(1) - paths[:, :1],
    )
    total, errors = cov[seen][:, seen] + model.noise**2 * np.eye(seen.sum()), (y - levels)[:, seen]
    logs += stats.multivariate_normal.logpdf(errors, cov=total)
    gain, shares = np.linalg.solve(total, cov[seen, -1]), special.softmax(logs)
    means = levels[:, -1] + errors @ gain
    var = cov[-1, -1] - gain @ cov[seen, -1] + shares @ (means - shares @ means) ** 2
    return special.logsumexp(logs), shares @ means, var**0.5


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Climb(), np.r_[0, [np.nan] * 13, 14, 14]),
        (
            Climb(chances=np.array([[0.8, 0.2]] * 2), sd=0.01, noise=3.0),
            np.r_[0.2 * np.arange(14), 60, 60],
        ),
    ],
    ids=["after a gap", "late"],
)
def test_an_online_filter_follows_a_surprise(model, y):
    (loglik, mean, sd), online = over_climbs(model, y), sqmc.OnlineFilter(model, rng=1)
    last = [online.update(value) for value in y][-1]
    assert_allclose(last.loglik, loglik, atol=0.05)
    assert abs(last.mean[1] - mean) < 0.25 * sd


def test_an_online_filter_says_at_once_that_a_path_was_too_rare_to_keep():
    online = sqmc.OnlineFilter(Climb(), rng=1)
    for value in [0.0, *[np.nan] * 59]:
        online.update(value)
    with pytest.warns(sqmc.ReliabilityWarning, match="lost track of the state .* at step 60"):
        online.update(60.0)
    assert online.lost


class HiddenJump(Jump):
    """The level is the sum of two components, each of which is far less certain than a jump."""

    def initial(self):
        cov = np.array([[100.01, -100.0], [-100.0, 100.0]])
        return Independent(Categorical((0.5, 0.5, 0.0)), MvNormal(np.zeros(2), cov))

    def transition(self, t, x, u):
        regime, level = self.moved(x, u)
        return regime, level, x[2]

    def observation(self, t, x):
        return Independent(Normal(x[1] + x[2], 1.0), Normal(1.0 if x[0] == 1 else 0.0, 1.0))


@pytest.mark.parametrize(("shift", "spread", "gap"), [(1.5, 0.0, 0), (0.0, 5.0, 35)])
def test_a_jump_that_shows_only_in_a_sum_outlives_thinning(shift, spread, gap):
    model, y = HiddenJump(chance=1e-7, shift=shift, spread=spread), shifted(shift + spread, gap)
    estimate = sqmc.loglik(model, y, **ONE)
    assert estimate.proposal == "summed"
    assert_agrees(estimate, over_jumps(model, y)[0], 1e-3)
