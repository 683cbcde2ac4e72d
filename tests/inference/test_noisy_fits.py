"""Fits, profiles and checkpoints where a search has only particles to go by."""

import concurrent.futures
import inspect
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import sqmc
from experiments import random_fits
from experiments.block_bias import Ring, block_limit
from sqmc.cli import main
from sqmc.distributions import Normal
from sqmc.inference.estimator import Estimator
from sqmc.inference.mle.clock import Clock, OutOfTimeError
from sqmc.inference.mle.noisy import climber
from sqmc.inference.mle.noisy.profile import adjusted
from sqmc.inference.mle.noisy.rounds import is_overrated
from sqmc.inference.mle.noisy.stars import Scores, star_points
from sqmc.inference.mle.noisy.surface import Runs, Surface, _shortfall
from sqmc.models import SIR, LocalLevel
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


def test_an_outer_product_that_is_far_too_large_along_a_ridge_does_not_end_the_search(monkeypatch):
    generator, run = np.random.default_rng(2), Surface.run
    model = Regression(z=generator.normal(size=(80, 6)) + 4 * generator.normal(size=(80, 1)))
    y = model.replace(b=generator.normal(size=6), scale=1.0).simulate(80, rng=1)[1]
    exact = sqmc.fit(model, y, "b", rng=1)
    sizes, directions = np.linalg.eigh(exact.covariance)
    shifts = np.diff(generator.normal(size=79), prepend=0, append=0)  # They sum to zero.

    def inflated(surface, points, *others, **options):
        runs, places = run(surface, points, *others, **options), points @ directions[:, -1]
        return runs._replace(terms=runs.terms + places[:, None, None] / sizes[-1] ** 0.5 * shifts)

    monkeypatch.setattr(Surface, "run", inflated)
    result = sqmc.fit(model, y, "b", rng=1, **NOISY)
    gaps = (result.params["b"] - exact.params["b"]) @ directions
    assert result.converged and (np.abs(gaps) < 4 * 0.04 * np.sqrt(sizes)).all()
    np.testing.assert_allclose(result.stderr["b"], exact.stderr["b"], rtol=3 * 0.06)


def test_the_last_check_finds_a_standard_error_that_is_too_small_in_any_direction(monkeypatch):
    generator, walks = np.random.default_rng(3), []
    model = Regression(z=generator.normal(size=(80, 6)))
    monkeypatch.setattr(climber, "is_overrated", walks.append)
    sqmc.fit(model, model.simulate(80, rng=1)[1], "b", rng=1, **NOISY)
    walk, direction = walks[0], stats.uniform_direction(6).rvs(random_state=generator)
    right = walk.state.root
    assert not is_overrated(walk)
    walk.set_root(right - 0.5 * np.outer(right @ direction, direction))
    assert is_overrated(walk) and not walk.state.is_near
    np.testing.assert_allclose(linalg.svdvals(np.linalg.solve(right, walk.state.root)), 1, atol=0.2)


def test_the_information_leaves_out_a_look_ahead_that_is_measured_with_noise():
    generator, offsets = np.random.default_rng(1), star_points(np.zeros(3), np.eye(3))
    slopes = np.linalg.qr(generator.normal(size=(200, 3)))[0]  # The information is the identity.
    ahead = np.outer(offsets @ [1.0, -1.0, 0.5], np.diff(generator.normal(size=201)))[:, None]
    terms = np.repeat((offsets @ slopes.T)[:, None] + ahead, 2, axis=1)
    stars = [
        Runs(
            terms.sum(axis=2), terms, ahead + 0.1 * generator.normal(size=terms.shape), np.zeros(7)
        )
        for _ in range(2)
    ]
    found = Scores.of(stars, [np.eye(3)] * 2)
    assert np.linalg.norm(found.slopes, 2) ** 2 > 100
    # An entry's error is about 0.1 / sqrt(4) from the noise, and 1 / sqrt(200) from the look-ahead.
    np.testing.assert_allclose(found.information, np.eye(3), atol=3 * 0.09)


def test_a_twisted_run_less_its_look_ahead_gives_the_filter_s_increments():
    y = SIR().simulate(12, rng=1)[1]
    plan = Estimator.checked(SIR(), y, 64, "sqmc", "twisted").plan()
    splits = np.array([plan.split(2048, seed) for seed in range(8)])
    assert splits[0, 0].sum() == pytest.approx(plan.run(2048, 0).loglik)
    filtered = splits[:, 0] - splits[:, 1]
    plain = [sqmc.filter(SIR(), y, proposal="bootstrap", rng=i).increments for i in range(8)]
    errors = np.hypot(stats.sem(filtered), stats.sem(plain)) + 1e-12  # The start is known.
    assert (np.abs(filtered.mean(axis=0) - np.mean(plain, axis=0)) < 5 * errors).all()
    assert (np.abs(splits[:, 1].mean(axis=0)) > 5 * errors).any()


def test_shortfalls_make_good_most_of_what_noise_takes_from_the_log_likelihood():
    model = LocalLevel(initial_mean=1100, initial_variance=2e4)
    plan = Estimator.checked(model, NILE, 64, "smc", "bootstrap").plan()
    pairs = np.array([plan.split(64, seed)[2] for seed in range(800)]).reshape(400, 2, -1)
    errors = pairs.sum(axis=2).mean(axis=1) - sqmc.loglik(model, NILE).value
    assert errors.mean() < -10 * stats.sem(errors)
    assert abs(np.mean(errors + list(map(_shortfall, pairs)))) < abs(errors.mean()) / 2


@pytest.mark.parametrize("seed", [27, 28])
def test_a_start_in_the_wrong_units_does_not_sweep_other_parameters_on_to_a_plateau(seed):
    row = random_fits.judge(seed, proposal="bootstrap")
    assert row["converged"] and max(row["fall"], row["below truth"]) < random_fits.MISPLACED
    np.testing.assert_allclose(row["ratios"], 1, atol=3 * 0.06)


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


def test_the_command_line_takes_blocks(tmp_path, capsys):
    model, data = Ring(n_places=4, phi=0.7, coupling=0.3), tmp_path / "ring.csv"
    y, file = model.simulate(10, rng=1)[1], inspect.getfile(Ring)
    np.savetxt(data, y, delimiter=",", header="a,b,c,d", comments="")
    line = [
        f"{file}:Ring",
        str(data),
        *(f"--column={name}" for name in "abcd"),
        "--seed",
        "1",
        "--json",
    ]
    line += ["-p", "n_places=4", "-p", "phi=0.7", "-p", "coupling=0.3", "--blocks", "0,1", "2,3"]
    with pytest.warns(sqmc.ReliabilityWarning, match="approximate"):
        expected = sqmc.loglik(model, y, blocks=[[0, 1], [2, 3]], rng=1)
    for command in ["filter"], ["fit", "--free", "phi", "-n", "64"], ["loglik"]:
        main([*command[:1], *line, *command[1:]])
        found = json.loads(capsys.readouterr().out)
        assert any("block filter" in warning for warning in found["warnings"])
    assert found["value"] == pytest.approx(expected.value)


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
