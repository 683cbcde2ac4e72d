import math

import numpy as np
import pytest
from scipy import special, stats

from sqmc import ReliabilityWarning
from sqmc.integration import importance_resampling, importance_sampling, resampled_points

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

BOTH = pytest.mark.parametrize("estimator", [importance_sampling, importance_resampling])


def first(x):
    return x[:, 0]


def beta_weight(x):
    """Independent Beta(2, 1) coordinates, whose mean is 2/3."""
    return np.log(x).sum(axis=1)


@BOTH
@pytest.mark.parametrize("constant", [-5000.0, 0.0, 5000.0])
def test_a_normal_target_with_any_normalising_constant(estimator, constant):
    def log_weight(x):
        return constant + (x**2 / 8 - (x - 1) ** 2 / 2).sum(axis=1)

    estimate = estimator(
        lambda x: x[:, 0] ** 2, log_weight, 2, transform=lambda u: 2 * special.ndtri(u), rng=1
    )
    assert abs(estimate.value - 2) < 4 * estimate.stderr < 0.05


@BOTH
def test_f_is_not_called_outside_the_targets_support(estimator):
    # Most of the variance is one point falling past the jump, as it does in a fifth of the
    # replicates. Sixteen would all miss it 3% of the time, and understate the error.
    estimate = estimator(
        lambda x: np.sqrt(x[:, 0] - 0.7),
        lambda x: np.where(x[:, 0] > 0.7, 0, -np.inf),
        1,
        n_replicates=200,
        rng=1,
    )
    assert abs(estimate.value - 2 / 3 * math.sqrt(0.3)) < 4 * estimate.stderr


@BOTH
def test_pooling_removes_the_bias_of_a_small_run(estimator):
    # A run of one point ignores its weight, so the average of the runs would tend to 1/2.
    estimate = estimator(first, beta_weight, 1, n_points=1, n_replicates=500, workers=1, rng=1)
    assert abs(estimate.value - 2 / 3) < 4 * estimate.stderr < 0.06


@BOTH
def test_threads_do_not_change_the_result(estimator):
    serial, threaded = (estimator(first, beta_weight, 2, workers=w, rng=1) for w in (1, 3))
    assert serial == threaded


@pytest.mark.parametrize("n_points", [1000, 1024])
def test_resampled_points_follow_the_target_more_closely_than_exact_draws(n_points):
    samples = [resampled_points(beta_weight, 2, n_points=n_points, rng=seed) for seed in range(40)]
    assert samples[0].shape == (n_points, 2)
    assert stats.kstest(samples[0][:, 1], stats.beta(2, 1).cdf).pvalue > 0.5
    errors = np.mean(samples, axis=1) - 2 / 3
    # Without the Hilbert order, the resampling alone leaves about 0.4 of the exact draws' variance.
    assert np.mean(errors**2) < stats.beta(2, 1).var() / n_points / 30


@BOTH
def test_collapsed_weights_warn(estimator):
    with pytest.warns(ReliabilityWarning) as caught:
        estimate = estimator(first, lambda x: 40 * beta_weight(x), 3, rng=1)
    assert "collapsed" in estimate.warnings[-1]
    assert estimate.warnings == tuple(str(warning.message) for warning in caught)


@BOTH
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_weight": lambda x: np.full(len(x), -np.inf)}, "weight of zero"),
        ({"log_weight": lambda x: np.full(len(x), np.nan)}, "log_weight returned nan"),
        ({"log_weight": lambda x: np.full(len(x), np.inf)}, "log_weight returned inf"),
        ({"log_weight": lambda x: x}, "log_weight returned 2 value"),
        ({"transform": lambda u: u * np.inf}, "transform returned inf"),
        ({"f": lambda x: x}, "f returned 2 value"),
        ({"level": 0}, "level"),
    ],
)
def test_bad_input_names_its_cause(estimator, changes, message):
    with pytest.raises(ValueError, match=message):
        estimator(**{"f": first, "log_weight": beta_weight, "d": 2, "rng": 1} | changes)
