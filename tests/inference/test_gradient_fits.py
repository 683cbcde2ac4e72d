"""Fits by gradients: in any units, on ridges and plateaus, on panels, and out of time."""

import itertools
import types
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import sqmc
from experiments import linear_casebook, random_fits, smooth_casebook, summed_casebook
from experiments.benchmark_fit import MAXIMA
from experiments.random_fits import Counts, Noisy
from sqmc.distributions import Laplace, Normal, PointMass, Poisson
from sqmc.inference.mle import clock, fit
from sqmc.models import Structural

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_is_the_same_in_any_units(seed):
    y = Noisy(mean=5.0, phi=0.8, s=0.6, o=0.7).simulate(120, rng=seed)[1]
    plain = sqmc.fit(Noisy(), y, rng=1)
    for unit in 1e-6, 1e4, 1e7:
        other = sqmc.fit(Noisy(), unit * y, rng=1)
        assert other.converged and other.on_bound.keys() == plain.on_bound.keys()
        assert other.loglik.value + len(y) * np.log(unit) == pytest.approx(
            plain.loglik.value, abs=0.02
        )
        assert other.stderr["mean"] == pytest.approx(unit * plain.stderr["mean"], rel=0.05)


@pytest.mark.parametrize("seed", [2, 3, 11, 13, 26, 45, 58, 92, 97, 114, 138])
def test_random_fits_that_start_in_the_wrong_units_reach_the_exact_maximum(seed):
    row = random_fits.judge(seed)
    assert row["converged"] and max(row["fall"], row["below truth"]) < random_fits.MISPLACED


def test_errors_on_a_ridge_between_two_variances_are_those_of_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    generator = np.random.default_rng(3)
    y = generator.normal(size=2000).cumsum() / 5 + Noisy(phi=0.5).simulate(2000, rng=3)[1]
    ours = sqmc.fit(Structural(ar=0.5), y, rng=1)
    peer = UnobservedComponents(y, "llevel", autoregressive=1, use_exact_diffuse=True)
    theirs = peer.fit(disp=False, cov_type="approx", maxiter=500, pgtol=1e-9, factr=10)
    assert ours.converged and not ours.on_bound
    np.testing.assert_allclose(np.sort(ours.columns()["stderr"]), np.sort(theirs.bse), rtol=0.05)


class Rate(sqmc.Model):
    mu: float = 0.0

    def initial(self):
        return PointMass(0.0)

    def transition(self, t, x):
        return PointMass(x)

    def observation(self, t, x):
        return Poisson(np.exp(self.mu))


def test_the_mean_of_a_unit_with_no_counts_has_only_an_upper_end():
    panel = sqmc.Panel([[2, 0, 3, 1.0], [0, 0, 0, 0.0]], mu=[0.0, 0.0])
    result = sqmc.fit(Rate(), panel, rng=1)
    low, high = result.on_bound["mu[1]"]
    assert result.converged and low == -np.inf
    assert 4 * np.exp(high) == pytest.approx(stats.chi2(1).ppf(0.95) / 2, rel=0.03)


class RoughWalk(sqmc.Model):
    s: float = sqmc.param(1.0, bounds=(0, None))
    b: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return Normal(0.0, 2.0)

    def transition(self, t, x):
        return Normal(x, self.s)

    def observation(self, t, x):
        return Laplace(x, self.b)


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_in_the_observations_density_leaves_the_errors_standing(seed):
    y = RoughWalk(s=0.4, b=0.7).simulate(80, rng=seed)[1]
    result, x = sqmc.fit(RoughWalk(), y, rng=1), np.linspace(y.min() - 4, y.max() + 4, 500)

    def loglik(s, b):
        moves, law, total = stats.norm.pdf(x, x[:, None], s), stats.norm.pdf(x, 0, 2), 0.0
        for densities in stats.laplace.pdf(y[:, None], x, b):
            total += np.log(mass := law @ densities * (x[1] - x[0]))
            law = law * densities / mass @ moves * (x[1] - x[0])
        return total

    centre = result.columns()["estimate"]
    for axis in 0.2 * np.linalg.cholesky(result.covariance).T:
        below, there, above = (loglik(*(centre + way * axis)) for way in (-1, 0, 1))
        assert abs(above - below) / 0.4 < 0.12
        assert (2 * there - above - below) / 0.04 == pytest.approx(1, rel=0.2)


def test_many_per_unit_parameters_match_the_closed_form():
    # With no persistence the values are independent, about each unit's own mean.
    y = np.random.default_rng(1).normal(np.arange(150)[:, None] / 10, 2.0, (150, 5))
    panel = sqmc.Panel(list(y), mean=np.zeros(150))
    result = sqmc.fit(Noisy(phi=0.0), panel, ["mean", "o"], rng=1)
    variance = y.var(axis=1).mean()
    error = np.sqrt(variance / 5)
    assert result.converged
    np.testing.assert_allclose(result.params["mean"], y.mean(axis=1), atol=0.02 * error)
    np.testing.assert_allclose(result.stderr["mean"], error, rtol=0.02)
    o = np.sqrt(variance - 1)
    assert result.stderr["o"] == pytest.approx(variance / o / np.sqrt(2 * y.size), rel=0.03)
    assert result.params["o"] == pytest.approx(o, abs=0.05 * result.stderr["o"])


def test_many_per_unit_rates_reach_each_units_exact_maximum():
    model = Counts(phi=0.5, s=0.7, o=4.0)
    series = [model.simulate(12, rng=seed)[1] for seed in range(110)]
    result = sqmc.fit(model, sqmc.Panel(series, o=np.ones(110)), "o", rng=1)
    assert result.converged
    for y, rate, error in itertools.islice(
        zip(series, result.params["o"], result.stderr["o"], strict=True), 6
    ):
        exact = optimize.minimize_scalar(
            lambda o, y=y: -model.replace(o=o).exact(y), bounds=(0.3, 30)
        )
        assert rate == pytest.approx(exact.x, abs=0.12 * error)


def test_sandwich_errors_allow_for_heavy_tails():
    y = np.random.default_rng(1).standard_t(6, 400)
    plain = sqmc.fit(Noisy(phi=0.0, s=1e-4), y, ["mean", "o"], rng=1)
    robust, squares = plain.sandwich(), (y - y.mean()) ** 2
    assert robust.stderr["mean"] == pytest.approx(y.std() / 20, rel=0.01)
    assert robust.stderr["o"] == pytest.approx(squares.std() / 20 / (2 * y.std()), rel=0.01)
    assert robust.summary().loc["o", "high"] > plain.summary().loc["o", "high"]


@pytest.mark.parametrize("error", [clock.OutOfTimeError(), FloatingPointError("a late fault")])
def test_a_search_that_is_stopped_keeps_its_gain_and_approximate_errors(monkeypatch, error):
    y = Noisy(mean=1.0, phi=0.8, s=0.6, o=0.7).simulate(300, rng=0)[1]
    counted, count = [], clock.Clock.count
    monkeypatch.setattr(clock.Clock, "count", lambda self, n: counted.append(count(self, n)))
    whole, limit = sqmc.fit(Noisy(), y, rng=1), len(counted) - 2

    def stop_late(self, n):
        counted.append(n)
        if len(counted) == limit:
            raise error

    counted.clear()
    monkeypatch.setattr(clock.Clock, "count", stop_late)
    with pytest.warns(sqmc.ReliabilityWarning, match="(out of time|late fault).*approximate"):
        result = sqmc.fit(Noisy(), y, rng=1)
    assert not result.converged
    assert result.loglik.value == pytest.approx(whole.loglik.value, abs=0.05)
    np.testing.assert_allclose(result.columns()["stderr"], whole.columns()["stderr"], rtol=0.5)


def test_the_cod_assessment_from_its_rough_start(reference_data):
    table = sqmc.fit(*smooth_casebook.rough_cod(reference_data), rng=1).columns()
    errors = [0.121, 0.057, 0.054, 0.054, 0.055, 0.136, 0.115, 0.198, 0.114, 0.172, 0.142]
    errors += [0.137, 0.073, 0.146, 1.19, 0.047]
    assert (np.abs(table["estimate"] - MAXIMA["cod"]) < 0.05 * np.array(errors)).all()
    np.testing.assert_allclose(table["stderr"], errors, rtol=0.1)


def test_the_yield_curve_converges_with_two_noises_on_their_bound(reference_data):
    result = sqmc.fit(*linear_casebook.yields(reference_data), rng=1)
    assert result.converged and [low for low, _ in result.on_bound.values()] == [0, 0]
    assert result.loglik.value == pytest.approx(2243.0633, abs=1e-3)


@pytest.mark.parametrize("seconds", [3, 30])
def test_a_time_limit_on_the_output_model_is_kept_and_loses_nothing(
    reference_data, monkeypatch, seconds
):
    ticks = itertools.count()  # Each value of the likelihood takes a second.
    for module in clock, fit:
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=ticks.__next__))
    model, y = summed_casebook.output(reference_data)
    with pytest.warns(sqmc.ReliabilityWarning, match="ran out of time"):
        result = sqmc.fit(model, y, max_seconds=seconds, rng=1)
    assert next(ticks) <= seconds + 2 and result.loglik.high > -177.925


class PlainCounts(Counts):
    mu: float = 0.0
    o: float = sqmc.param(1.0, fixed=True)

    def observation(self, t, x):
        return Poisson(np.exp(self.mu + x))

    def densities(self, y, x):
        return stats.poisson.pmf(y, np.exp(self.mu + x))


@pytest.mark.parametrize("seed", range(8))
def test_the_interval_of_a_noise_near_zero_leaves_its_persistence_free(seed):
    y = np.random.default_rng(seed).poisson(2.7, 80).astype(float)
    with warnings.catch_warnings(action="ignore"):
        result = sqmc.fit(PlainCounts(), y, rng=1)
    assert result.converged or "flat in" in result.warnings[0]
    if result.converged and "s" in result.on_bound:
        beyond = 1.05 * result.on_bound["s"][1]
        top = optimize.minimize(
            lambda at: -PlainCounts(mu=at[0], phi=at[1], s=beyond).exact(y),
            [1.0, 0.0],
            bounds=[(0, 2), (-0.9, 0.9)],
        )
        assert -top.fun < result.loglik.value - 1.92


def test_a_backtest_leaves_a_corner_that_later_data_rule_out():
    y = PlainCounts(mu=1.0, phi=0.85, s=0.35).simulate(70, rng=1)[1]
    y = np.append(np.random.default_rng(2).poisson(2.7, 50), y).astype(float)
    with warnings.catch_warnings(action="ignore"):
        result = sqmc.backtest(PlainCounts(), y, start=40, refit_every=15, rng=1)
    whole = sqmc.fit(PlainCounts(), y[:115], rng=1)
    assert result.params["s"][0] < 0.05
    for name, estimates in result.params.items():
        assert abs(estimates[-1] - whole.params[name]) < 0.2 * whole.stderr[name]
