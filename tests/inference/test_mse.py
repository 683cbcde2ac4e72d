import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.distributions import Normal, Uniform
from sqmc.inference import mse_truth
from sqmc.maths import ndtri
from sqmc.models import LocalLevel, StochasticVolatility

LEVEL = LocalLevel(observation_variance=1, level_variance=0.5, initial_variance=2)
Y = np.array([0.3, -0.8, 0.1, 1.2, 0.9, 1.7, 0.4, 0.6])
STEPS = np.arange(len(Y))
COVARIANCE = 2 + 0.5 * np.minimum.outer(STEPS, STEPS) + np.eye(len(Y))
EXACT = stats.multivariate_normal(cov=COVARIANCE).logpdf(Y)


class SimulatedLevel(LocalLevel):
    """The same law as a simulator, which no exact filter takes."""

    n_uniforms = 1

    def transition(self, t, x, u):
        return x + self.level_variance**0.5 * ndtri(u[0])


class Narrow(sqmc.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.0, 1.0)

    def observation(self, t, x):
        return Uniform(x - 0.1, x + 0.1)


SIMULATED = SimulatedLevel(observation_variance=1, level_variance=0.5, initial_variance=2)


def run(model=LEVEL, y=Y, **options):
    settings = {"n_particles": [32, 128], "n_replicates": 20, "proposal": "bootstrap", "rng": 1}
    return sqmc.mse_curve(model, y, **settings | options)


@pytest.fixture(scope="module")
def curve():
    return run(n_particles=[1024, 64, 256, 64], n_replicates=200)


def test_table_is_the_runs_errors_from_the_closed_form(curve):
    assert (curve.truth_source, curve.truth_error, curve.exact) == ("kalman", 0, False)
    assert curve.truth == pytest.approx(EXACT, abs=1e-10)
    assert curve.n_particles.tolist() == [64, 256, 1024]
    assert (curve.methods, curve.n_replicates, curve.warnings) == (("sqmc", "smc"), 200, ())
    for method in curve.methods:
        errors = curve.replicates[method] - EXACT
        np.testing.assert_allclose(curve.mse[method], (errors**2).mean(axis=1))
        np.testing.assert_allclose(curve.stderr[method], stats.sem(errors**2, axis=1))
        np.testing.assert_allclose(curve.bias[method], errors.mean(axis=1), atol=1e-10)
    np.testing.assert_allclose(curve.gain, curve.mse["smc"] / curve.mse["sqmc"])


def test_rates(curve):
    plain, quasi = curve.rates["smc"], curve.rates["sqmc"]
    assert abs(plain.rate - 1) < 4 * plain.stderr
    assert quasi.rate - plain.rate > 4 * math.hypot(plain.stderr, quasi.stderr)
    line = stats.linregress(np.log(curve.n_particles), np.log(curve.mse["sqmc"]))
    assert quasi.rate == pytest.approx(-line.slope)


def test_smc_error_on_one_step_is_that_of_importance_sampling():
    # With one step, N times the error tends to the weights' relative variance.
    second_moment = stats.norm(0, math.sqrt(2.5)).pdf(Y[0]) / (2 * math.sqrt(math.pi))
    expected = (second_moment / stats.norm(0, math.sqrt(3)).pdf(Y[0]) ** 2 - 1) / 512
    found = run(y=Y[:1], n_particles=512, n_replicates=1000, methods="smc")
    assert abs(found.mse["smc"][0] - expected) < 4 * found.stderr["smc"][0]
    assert found.rates == {"smc": None}
    assert list(found.columns()) == ["smc_mse", "smc_stderr", "smc_bias"]


def test_gain_error_agrees_with_a_bootstrap(curve):
    generator = np.random.default_rng(0)
    smc, quasi = (
        generator.choice((curve.replicates[method][0] - EXACT) ** 2, (4000, 200)).mean(axis=1)
        for method in ("smc", "sqmc")
    )
    # The bootstrap's own error is 1%; the rest allows for the delta method's second order.
    assert curve.gain_stderr[0] == pytest.approx((smc / quasi).std(), rel=0.1)


def test_a_cell_depends_on_the_seed_alone(curve):
    with ThreadPoolExecutor(2) as executor:
        for where in ({"workers": 1}, {"workers": 3}, {"executor": executor}):
            alone = run(n_particles=[256], methods=["smc"], **where)
            np.testing.assert_array_equal(
                alone.replicates["smc"][0], curve.replicates["smc"][1, :20]
            )
    assert len(np.unique(list(curve.replicates.values()))) == 2 * 3 * 200


def test_forms_of_the_result(curve):
    frame = curve.to_pandas()
    assert frame.loc[256, "sqmc_mse"] == curve.mse["sqmc"][1]
    assert list(frame)[-2:] == ["gain", "gain_stderr"]
    text = str(pickle.loads(pickle.dumps(curve)))
    for part in ("bootstrap proposal", "Kalman filter", "1,024", f"{curve.mse['smc'][2]:.2e}"):
        assert part in text
    figure = curve.plot()
    np.testing.assert_array_equal(figure.axes[0].containers[1][0].get_ydata(), curve.mse["smc"])
    plt.close(figure)


def test_exact_runs_get_no_rate_and_no_gain():
    found = run(proposal="auto")
    assert (found.proposal, found.exact, found.warnings) == ("twisted", True, ())
    assert found.rates == {"sqmc": None, "smc": None}
    assert np.isnan(found.gain).all()
    assert "rounding" in str(found)
    assert "proposal='bootstrap'" in str(found)


def test_no_observations_means_no_error():
    found = run(y=[np.nan] * 3)
    assert (found.truth, found.exact, found.mse["smc"].tolist()) == (0, True, [0, 0])


def test_grid_truth():
    model, grid = StochasticVolatility(), np.linspace(-8, 8, 2001)
    density = stats.norm(0, model.sigma / math.sqrt(1 - model.phi**2)).pdf(grid)
    density *= stats.norm(0, np.exp((model.mu + grid) / 2)).pdf(Y[0])
    found = run(model, Y[:1])
    assert found.truth_source == "grid"
    assert found.truth == pytest.approx(math.log(np.trapezoid(density, grid)), abs=1e-7)


def test_truth_from_larger_runs():
    found = run(SIMULATED, n_particles=[64, 300])
    assert (found.truth_source, found.warnings) == ("run", ())
    assert abs(found.truth - EXACT) < 5 * found.truth_error
    assert "8,192 particles" in str(found)


def test_a_grid_that_warns_is_not_trusted():
    exact = math.log((stats.norm.cdf(Y[0] + 0.1) - stats.norm.cdf(Y[0] - 0.1)) / 0.2)
    found = run(Narrow(), Y[:1], n_particles=[256])
    assert found.truth_source == "run"
    assert abs(found.truth - exact) < 5 * found.truth_error


def test_an_uncertain_truth_is_warned_about(monkeypatch):
    monkeypatch.setattr(mse_truth, "_LARGER", 0)
    monkeypatch.setattr(mse_truth, "_LEAST_SIZE", 64)
    with pytest.warns(sqmc.ReliabilityWarning, match="truth is itself uncertain"):
        run(SIMULATED, n_particles=[1024])


def test_a_given_truth_is_used_and_checked():
    assert run(truth=EXACT).truth_source == "given"
    with pytest.warns(sqmc.ReliabilityWarning, match="measuring that gap"):
        wrong = run(truth=EXACT + 1)
    np.testing.assert_allclose(wrong.bias["sqmc"], run().bias["sqmc"] - 1)


def test_runs_that_fail_are_left_out_of_the_rates():
    exact = np.log((stats.norm.cdf(Y + 0.1) - stats.norm.cdf(Y - 0.1)) / 0.2).sum()
    with pytest.warns(sqmc.ReliabilityWarning, match="up to 2 particles gave -inf"):
        found = run(Narrow(), n_particles=[2, 1024, 2048], truth=exact)
    mse = found.mse["smc"]
    assert mse[0] == found.stderr["smc"][0] == np.inf
    assert found.rates["smc"].rate == pytest.approx(np.log2(mse[1] / mse[2]))
    assert np.isnan(found.gain).tolist() == [True, False, False]
    assert "inf" in str(found)


def test_impossible_data():
    with pytest.raises(ValueError, match=r"no likelihood to measure.*step 0"):
        run(Narrow(), [1e3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_particles": []}, "n_particles is empty"),
        ({"n_particles": [64, 0]}, "n_particles must be at least 1"),
        ({"n_particles": [2**40]}, "past the limit"),
        ({"n_replicates": 1}, "n_replicates must be at least 2"),
        ({"methods": ["qmc"]}, "one of 'sqmc', 'smc'"),
        ({"truth": math.nan}, "truth must be finite"),
        ({"truth": "kalman"}, "truth must be the log-likelihood"),
        ({"proposal": "guided"}, "needs a method proposal"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)
