"""Data that need a move too rare to be drawn, and the finer points of exact states."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc.distributions import Binomial, Categorical, Normal
from sqmc.filtering.solvers.exact import Grid
from sqmc.maths import expm1
from tests.cases import SIGMAS, Autoregression, assert_agrees
from tests.hard_cases import CASES

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


class Imported(sqmc.Model):
    """An infection among 2,000 people, which only an imported case can bring back."""

    imports: float

    def initial(self):
        return Binomial(2000, 0.0015)

    def transition(self, t, x):
        return Binomial(2000, -expm1(-(1.5 * x + self.imports) / 2000))

    def observation(self, t, x):
        return Binomial(x, 0.8)

    def exact(self, y):
        x = np.arange(120.0)
        moves = stats.binom.logpmf(x, 2000, -np.expm1(-(1.5 * x + self.imports) / 2000)[:, None])
        logs = stats.binom.logpmf(x, 2000, 0.0015) + stats.binom.logpmf(y[0], x, 0.8)
        for value in y[1:]:
            logs = special.logsumexp(logs[:, None] + moves, 0) + stats.binom.logpmf(value, x, 0.8)
        return special.logsumexp(logs)


def returning(n_zeros):
    return np.r_[2.0, 1, np.zeros(n_zeros), 3, 6, 9]


@pytest.mark.parametrize(("imports", "n_zeros"), [(1e-5, 5), (1e-6, 7), (1e-9, 14), (1e-15, 18)])
def test_an_import_after_extinction_is_summed_over(imports, n_zeros):
    model, y = Imported(imports=imports), returning(n_zeros)
    assert_agrees(sqmc.loglik(model, y, rng=1), model.exact(y), 1e-8)
    assert sqmc.Likelihood(model, y)(rng=1) == pytest.approx(model.exact(y), abs=1e-8)


def test_lost_mass_is_a_finding_for_every_call(monkeypatch):
    monkeypatch.setattr(Grid, "goals", frozenset())
    model, y = Imported(imports=1e-9), returning(14)
    for call in sqmc.loglik, sqmc.Likelihood, lambda *_: sqmc.Likelihood(model, sqmc.Panel([y])):
        with pytest.warns(sqmc.ReliabilityWarning, match="A pilot run found"):
            call(model, y)


class Chain(sqmc.Model):
    moves: np.ndarray
    means: np.ndarray

    def initial(self):
        return Categorical((1.0, 0.0, 0.0))

    def transition(self, t, x, u):
        return u.draw(Categorical(self.moves[int(x)]))

    def observation(self, t, x):
        return Normal(self.means[int(x)], 1.0)


def test_a_filter_notices_a_move_that_only_pilots_can_make():
    moves = np.array([[0.93 - 3e-9, 0.07, 3e-9], [0.0, 0.6, 0.4], [0.004, 0.0, 0.996]])
    model = Chain(moves=moves, means=np.array([-19.5, -8.9, -0.5]))
    y, law, means = np.r_[-19.5, -20.9, -18.6, -19.0, 0.2, -0.2, -1.0, -0.6], np.eye(3)[0], []
    for value in y:
        law = law * stats.norm.pdf(value, model.means)
        means.append(law @ np.arange(3) / law.sum())
        law = law @ moves / law.sum()
    for seed in range(4):
        with warnings.catch_warnings(action="ignore"):
            found = sqmc.filter(model, y, rng=seed)
        assert found.warnings or np.allclose(found.mean[:, 0], means, atol=0.01)


def test_intervals_for_events_under_an_exact_law_cover():
    exact, edges = sqmc.kalman_filter(Autoregression(), [0.3]), np.linspace(-2.3, 2.3, 200)
    states = exact.mean[0, 0] + edges * exact.var[0, 0] ** 0.5
    found = [
        sqmc.expectation(Autoregression(), [0.3], lambda x, c=c: x < c, rng=i, workers=1)
        for i, c in enumerate(states)
    ]
    misses = sum(
        not e.low <= p <= e.high for e, p in zip(found, stats.norm.cdf(edges), strict=True)
    )
    assert min(one.stderr for one in found) > 0
    assert misses <= stats.binom.isf(stats.norm.sf(SIGMAS), len(edges), 0.05)


def test_paths_on_a_grid_are_far_finer_than_their_law():
    case = CASES["shift"]
    paths = sqmc.smooth(case.model, case.y, rng=1).paths[..., 0]
    assert np.diff(np.unique(paths)).min() < 0.2 * case.laws.smoothed[1].min() ** 0.5
