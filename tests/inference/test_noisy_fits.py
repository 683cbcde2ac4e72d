"""Fits, profiles and checkpoints where a search has only particles to go by."""

import concurrent.futures
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import sqmc
from experiments.block_bias import Ring, block_limit
from sqmc.cli import main
from sqmc.distributions import Normal
from sqmc.inference.mle.clock import Clock, OutOfTimeError
from sqmc.inference.mle.noisy.profile import adjusted
from sqmc.models import LocalLevel
from tests.inference.test_fit import NILE, SAMPLE, Level

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

NOISY = {"proposal": "bootstrap", "workers": 1}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-checkpoint-1.bin"


class Regression(sqmc.Model):
    z: np.ndarray = sqmc.covariate()
    b: np.ndarray = np.zeros(6)
    start: float = 0.0
    scale: float = sqmc.param(2.0, bounds=(0, None))

    def initial(self):
        return Normal(self.start, 0.3)

    def transition(self, t, x):
        return Normal(0.8 * x, 0.3)

    def observation(self, t, x):
        return Normal(x + self.z[t] @ self.b, self.scale)


def test_many_correlated_parameters_and_the_initial_state_match_the_kalman_fit():
    generator = np.random.default_rng(1)
    model = Regression(z=generator.normal(size=(80, 6)) + 2 * generator.normal(size=(80, 1)))
    y = model.replace(b=generator.normal(size=6), start=3.0, scale=1.0).simulate(80, rng=1)[1]
    exact, result = sqmc.fit(model, y, rng=1).columns(), sqmc.fit(model, y, rng=1, **NOISY)
    found = result.columns()
    assert result.converged
    assert (np.abs(found["estimate"] - exact["estimate"]) < 4 * 0.04 * exact["stderr"]).all()
    np.testing.assert_allclose(found["stderr"], exact["stderr"], rtol=3 * 0.06)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    result = sqmc.fit(Level(a=0.0), unit * SAMPLE, ["b", "scale"], rng=5, **NOISY)
    error = unit * SAMPLE.std() / np.sqrt(len(SAMPLE))
    assert result.converged
    assert result.params["b"] == pytest.approx(unit * SAMPLE.mean(), abs=0.1 * error)
    assert list(result.stderr.values()) == pytest.approx([error, error / 2**0.5], rel=0.1)


@pytest.mark.parametrize(
    ("model", "free", "unknown"),
    [
        (Level(), ["a", "b", "scale"], ["a", "b"]),
        (Level(), ["a", "unused", "scale"], ["unused"]),
        (Level(), ["a", "c", "scale"], ["a", "c"]),
    ],
)
def test_a_ridge_leaves_errors_for_what_the_data_identify(model, free, unknown):
    with pytest.warns(sqmc.ReliabilityWarning, match=f"flat in {', '.join(unknown)}"):
        result = sqmc.fit(model, SAMPLE, free, rng=6, **NOISY)
    fitted = result.model
    assert [name for name, error in result.stderr.items() if np.isnan(error)] == unknown
    assert fitted.a * fitted.c + fitted.b == pytest.approx(SAMPLE.mean(), abs=0.03)
    assert result.stderr["scale"] == pytest.approx(SAMPLE.std() / np.sqrt(80), rel=0.1)


def test_a_saddle_is_not_taken_for_a_maximum():
    with pytest.warns(sqmc.ReliabilityWarning, match="flat in a, c"):
        fitted = sqmc.fit(Level(a=0.0, c=0.0), SAMPLE, ["a", "c", "scale"], rng=6, **NOISY).model
    assert fitted.a * fitted.c == pytest.approx(SAMPLE.mean(), abs=0.03)


def test_an_edge_is_named():
    with pytest.warns(sqmc.ReliabilityWarning, match="edge"):
        assert not sqmc.fit(Level(ceiling=1.2), SAMPLE, ["a", "scale"], rng=6, **NOISY).converged


def test_a_maximum_on_a_bound_has_the_exact_one_sided_interval():
    model, y = LocalLevel(observation_variance=1, level_variance=1, initial_variance=1), SAMPLE
    exact, result = (sqmc.fit(model, np.diff(y), rng=7, **one) for one in ({}, NOISY))
    assert result.converged
    assert result.on_bound["level_variance"] == pytest.approx(
        exact.on_bound["level_variance"], rel=0.3
    )


def test_a_profile_is_the_exact_one_wherever_its_points_run():
    model, y = LocalLevel(initial_mean=1100, initial_variance=2e4), NILE[:60]
    exact = sqmc.fit(model, y, rng=1).profile("observation_variance")
    result = sqmc.fit(model, y, rng=1, **NOISY)
    profile = result.profile("observation_variance", workers=1)
    # An error of 0.1 in the log-likelihood moves an end by 0.05 standard errors, of about 0.3.
    assert (profile.low, profile.high) == pytest.approx((exact.low, exact.high), rel=0.05)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        again = result.profile("observation_variance", profile.values[[0, -1]], executor=executor)
    np.testing.assert_allclose(again.loglik[[0, -1]], profile.loglik[[0, -1]], atol=0.2)


def test_adjusted_intervals_cover_where_the_noise_rivals_the_data():
    generator, places, n_trials = np.random.default_rng(1), np.linspace(-3, 3, 13), 300
    covered = 0
    for truth in generator.normal(size=n_trials):
        logliks = -(places**2) / 2 + 0.7 * generator.normal(size=13)
        grid, curve, cutoff = adjusted(places, logliks, np.full(13, 0.7), 1.92)
        assert cutoff > 1.92
        covered += abs(truth) < 3 and np.interp(truth, grid, curve) > curve.max() - cutoff
    assert stats.binomtest(int(covered), n_trials, 0.95).pvalue > 0.001


def test_a_block_filter_s_likelihood_is_searched():
    model, blocks = Ring(n_places=4, phi=0.7, coupling=0.3), [[0], [1], [2], [3]]
    y = model.simulate(40, rng=1)[1]
    with pytest.warns(sqmc.ReliabilityWarning, match="approximate"):
        result = sqmc.fit(
            model.replace(phi=0.0), y, "phi", blocks=blocks, max_work=1e7, rng=1, workers=1
        )
    best = optimize.minimize_scalar(
        lambda phi: -block_limit(model.replace(phi=phi), y, blocks)[0], bounds=(0, 0.999)
    )
    assert result.params["phi"] == pytest.approx(best.x, abs=0.5 * result.stderr["phi"])
    assert result.loglik.approximate and "approximate" in str(result)


def _stop_after(patch, n_values):
    counted = []

    def count(clock, more):
        counted.append(more)
        if sum(counted) > n_values and clock.deadline < np.inf:
            raise OutOfTimeError

    patch.setattr(Clock, "count", count)
    return counted


@pytest.mark.parametrize("n_values", [30, 200])
def test_a_resumed_fit_equals_an_unbroken_one(tmp_path, monkeypatch, n_values):
    model, y, path = (
        LocalLevel(initial_mean=1100, initial_variance=2e4),
        NILE[:40],
        tmp_path / "fit",
    )
    options = {"free": "observation_variance", "starts": 2, **NOISY}
    unbroken = _stop_after(monkeypatch, np.inf)
    whole = sqmc.fit(model, y, rng=3, **options)
    _stop_after(monkeypatch, n_values)
    with pytest.warns(sqmc.ReliabilityWarning, match="ran out of time"):
        sqmc.fit(model, y, rng=3, checkpoint=path, **options)
    rest = _stop_after(monkeypatch, np.inf)
    resumed = sqmc.fit(model, y, checkpoint=path, **options)
    assert (resumed.params, resumed.stderr) == (whole.params, whole.stderr)
    assert sum(rest) < sum(unbroken)
    with pytest.raises(ValueError, match="What changed: the data"):
        sqmc.fit(model, y + 1, checkpoint=path, **options)


def test_the_command_line_continues_a_smooth_fit(tmp_path, capsys):
    data = Path(__file__).parents[2] / "examples" / "nile.csv"
    for _ in range(2):
        assert not main(["fit", "local-level", str(data), "--checkpoint", str(tmp_path / "fit")])
    captured = capsys.readouterr()
    assert "Continuing from" in captured.err and captured.out.count(": converged") == 2


def stopped_fit(path, **limits):
    """Make or continue the fit of which the fixture is a checkpoint."""
    model = LocalLevel(observation_variance=3e3, initial_mean=1100, initial_variance=2e4)
    return sqmc.fit(model, NILE[:12], "observation_variance", checkpoint=path, **NOISY, **limits)


def test_a_checkpoint_of_format_1_is_continued(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path)
    with warnings.catch_warnings(action="ignore"):
        saved = stopped_fit(path, max_seconds=1e-9)
    result = stopped_fit(path)
    exact = sqmc.fit(result.model, NILE[:12], "observation_variance")
    for fit, errors in (saved, 1.0), (result, 0.16):
        gap = fit.params["observation_variance"] - exact.params["observation_variance"]
        assert abs(gap) < errors * exact.stderr["observation_variance"]
