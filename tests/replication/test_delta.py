import math

import numpy as np
import pytest
from scipy import stats

from sqmc import ReliabilityWarning, delta_method
from sqmc.replication import correlation, ratio, standard_deviation, t_quantile

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def noisy(means, spread=0.01, count=16, seed=1):
    """Correlated replicates whose relative spread is about ``spread``."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(count, len(means))) + rng.normal(size=(count, 1))
    return np.array(means) * (1 + spread * noise)


def quadratic_form(replicates, gradient):
    """Equation (27) of Nakayama et al., as a standard error."""
    return math.sqrt(gradient @ np.cov(replicates.T) @ gradient / len(replicates))


@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-12])
@pytest.mark.parametrize("freedom", [1, 15, 1e6])
def test_t_quantile_matches_scipy(level, freedom):
    assert t_quantile(level, freedom) == pytest.approx(stats.t.isf((1 - level) / 2, freedom))


@pytest.mark.parametrize("given", ["numerical", "function", "values", "attribute"])
def test_interval_is_the_quadratic_form_with_student_t(given):
    replicates = noisy([3.0, 2.0])
    x, y = replicates.mean(axis=0)
    slopes = np.array([1 / y, -x / y**2])
    gradient = {"function": lambda m: [1 / m[1], -m[0] / m[1] ** 2], "values": slopes}.get(given)
    g = ratio if given == "attribute" else lambda m: m[0] / m[1]
    estimate = delta_method(g, replicates, gradient=gradient, level=0.9)
    stderr = quadratic_form(replicates, slopes)
    assert estimate.value == pytest.approx(x / y, rel=1e-14)
    assert estimate.stderr == pytest.approx(stderr, rel=1e-8)
    assert (estimate.low, estimate.high) == pytest.approx(stats.t.interval(0.9, 15, x / y, stderr))


@pytest.mark.parametrize("spread", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize("second", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("first", [1e-12, 1.0, 1e12])
def test_numerical_gradient_suits_means_of_any_size(first, second, spread):
    replicates = noisy([first, second], spread)
    numerical = delta_method(lambda m: math.log(m[0]) - 2 * math.log(m[1]), replicates)
    slopes = np.array([1, -2]) / replicates.mean(axis=0)
    expected = quadratic_form(replicates - replicates[0], slopes)
    assert numerical.stderr == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("g", "slope", "centre", "spread"),
    [
        (math.exp, math.exp, 0.0, 1e-3),
        (math.sin, math.cos, 1e6, 1e-3),
        (lambda m: math.sqrt(m - 1), lambda m: 0.5 / math.sqrt(m - 1), 1 + 1e-8, 1e-10),
        (lambda m: 1e6 + m, lambda m: 1.0, 1e-9, 1e-11),
    ],
    ids=["zero mean", "fast oscillation", "edge of the domain", "large offset"],
)
def test_numerical_gradient_in_awkward_places(g, slope, centre, spread):
    replicates = centre + spread * np.linspace(-1, 1, 16)
    estimate = delta_method(lambda m: g(m[0]), replicates)
    expected = abs(slope(replicates.mean())) * stats.sem(replicates - replicates[0])
    assert estimate.stderr == pytest.approx(expected, rel=1e-5, abs=0)


def test_ready_made_functions_match_numpy_and_their_own_differences():
    x, y = np.random.default_rng(3).multivariate_normal([1, 2], [[1, 0.6], [0.6, 2]], 500).T
    for g, columns, expected in [
        (ratio, [x, y], x.mean() / y.mean()),
        (standard_deviation, [x, x * x], x.std()),
        (correlation, [x, y, x * x, y * y, x * y], np.corrcoef(x, y)[0, 1]),
    ]:
        means = np.mean(columns, axis=1)
        assert g(means) == pytest.approx(expected, rel=1e-12)
        differences = [(g(means + h) - g(means - h)) / 2e-6 for h in 1e-6 * np.eye(len(means))]
        np.testing.assert_allclose(g.gradient(means), differences, rtol=1e-7)


def test_intervals_for_a_ratio_cover_as_claimed():
    trials = 1000
    estimates = [delta_method(ratio, noisy([3.0, 2.0], seed=seed)) for seed in range(trials)]
    covered = np.mean([estimate.low <= 1.5 <= estimate.high for estimate in estimates])
    assert abs(covered - 0.95) < 4 * math.sqrt(0.95 * 0.05 / trials)


@pytest.mark.parametrize(
    "g",
    [lambda m: m[0] ** 2, lambda m: m[0] * m[1], lambda m: m[0] ** 3, lambda m: 1.0],
    ids=["square", "product", "cube", "constant"],
)
def test_a_gradient_that_vanishes_at_the_true_means_warns(g):
    for seed in range(5):
        with pytest.warns(ReliabilityWarning, match="vanishes") as caught:
            estimate = delta_method(g, np.random.default_rng(seed).normal(size=(16, 2)))
        assert estimate.warnings == (str(caught[0].message),)
        assert caught[0].filename == __file__


def test_a_denominator_within_its_error_of_zero_warns():
    with pytest.warns(ReliabilityWarning, match="changes fast"):
        delta_method(ratio, np.column_stack([np.ones(16), np.linspace(-1, 1.5, 16)]))


def test_a_wrong_gradient_warns():
    with pytest.warns(ReliabilityWarning, match="does not match"):
        delta_method(lambda m: m[0] / m[1], noisy([3.0, 2.0]), gradient=[0.5, 0.75])


def test_a_ratio_of_proportional_columns_is_exact_and_quiet():
    column = noisy([1.0])[:, 0]
    estimate = delta_method(ratio, np.column_stack([3 * column, column]))
    assert estimate.value == pytest.approx(3, rel=1e-15)
    assert estimate.stderr < 1e-15


def test_a_g_that_works_in_place_changes_nothing():
    def g(means):
        means *= 2
        return means.sum()

    replicates = noisy([3.0, 2.0])
    assert delta_method(g, replicates) == delta_method(lambda m: (2 * m).sum(), replicates)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"replicates": [[1.0, 2.0]]}, ValueError, "at least 2 replicates"),
        ({"replicates": [[1, 2], [np.nan, 2]]}, ValueError, "Replicate 1 is nan"),
        ({"replicates": np.ones((2, 2, 2))}, ValueError, r"shape \(R,\) or \(R, k\)"),
        ({"replicates": [[1, 2], [3]]}, TypeError, "rectangular"),
        ({"replicates": [[1j, 2], [3, 4]]}, TypeError, "complex"),
        ({"replicates": np.ma.masked_less([[1, 2], [3, 4]], 2)}, ValueError, "masked"),
        ({"replicates": [[1, -1], [2, 1]]}, ValueError, "denominator"),
        ({"g": 3}, TypeError, "g must be a function"),
        ({"g": lambda m: m}, ValueError, "one number"),
        ({"g": lambda m: None}, TypeError, "real numbers"),
        ({"g": lambda m: np.log(-m[0])}, ValueError, "g is nan"),
        ({"g": correlation}, ValueError, "5 columns"),
        ({"g": standard_deviation}, ValueError, "no variance"),
        ({"gradient": [1.0]}, ValueError, r"shape \(2,\)"),
        ({"gradient": [1.0, np.inf]}, ValueError, "differentiable"),
        ({"level": 95}, ValueError, "level"),
    ],
)
def test_bad_input_names_its_cause(changes, error, message):
    with pytest.raises(error, match=message):
        delta_method(**{"g": ratio, "replicates": noisy([3.0, 2.0])} | changes)
