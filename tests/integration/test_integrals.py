import math
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

from sqmc import Estimate, ReliabilityWarning, confidence_interval, delta_method, integrate
from sqmc.integration import correlation_of, estimate_rate, standard_deviation_of
from sqmc.integration.averaging import POINT_SETS, make_engine, sum_blocks
from sqmc.points import Sobol
from sqmc.replication import ratio

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

EXACT = (math.e - 1) ** 3


def smooth(u):
    return np.exp(u.sum(axis=1))


def pair(u):
    return np.column_stack([u[:, 0] * smooth(u), smooth(u)])


def assert_near(estimate, exact):
    assert np.all(np.abs(estimate.value - exact) < 4.5 * estimate.stderr)


def points_seen(**options):
    """Return the points of the first replicate, and the estimate."""
    blocks = []

    def f(u):
        blocks.append(u.copy())
        return smooth(u)

    estimate = integrate(f, 3, n_replicates=2, workers=1, rng=1, **options)
    return np.concatenate(blocks), estimate


@pytest.mark.parametrize("n_points", [1, 3, 1000, 4096])
@pytest.mark.parametrize("points", POINT_SETS)
def test_every_point_set_is_unbiased_at_any_size(points, n_points):
    estimate = integrate(smooth, 3, n_points=n_points, n_replicates=64, points=points, rng=1)
    assert isinstance(estimate, Estimate)
    assert estimate.n_points == n_points
    assert_near(estimate, EXACT)
    if n_points >= 1000:
        plain = math.sqrt((((math.e**2 - 1) / 2) ** 3 - EXACT**2) / (64 * n_points))
        assert (estimate.stderr < plain / 4) == (points != "random")


@pytest.mark.parametrize("points", ["sobol", "lattice-baker", "random"])
def test_a_replicate_is_the_mean_over_distinct_points(points):
    seen, estimate = points_seen(n_points=40_001, points=points)
    assert len(np.unique(seen[:, 0])) == len(seen) == 2 * 40_001
    assert 0 < seen.min() < seen.max() < 1
    means = smooth(seen).reshape(2, -1).mean(axis=1)
    np.testing.assert_allclose(estimate.replicates, means, rtol=1e-14)


@pytest.mark.parametrize(
    ("points", "scramble"),
    [("sobol", "nested"), ("sobol-linear", "linear"), ("sobol-shift", "shift")],
)
def test_sobol_points_are_those_of_the_public_engine(points, scramble):
    engine = make_engine(points, 5, 7)
    engine.fast_forward(3)
    drawn = np.concatenate([engine.random(10), engine.random(87)])
    np.testing.assert_array_equal(drawn, Sobol(5, scramble=scramble, rng=7).random(100)[3:])


def test_the_default_integral_does_not_load_scipy_stats():
    code = "import sys, sqmc; sqmc.integrate(lambda u: u, 1); print('scipy.stats' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("tol", [None, 0.02])
def test_intervals_cover_as_claimed(tol):
    trials = 300
    options = {"n_points": 16, "n_replicates": 10, "tol": tol, "workers": 1}
    estimates = [integrate(smooth, 3, **options, rng=seed) for seed in range(trials)]
    covered = np.mean([estimate.low <= EXACT <= estimate.high for estimate in estimates])
    assert abs(covered - 0.95) < 4 * math.sqrt(0.95 * 0.05 / trials)


def test_columns_are_integrated_side_by_side():
    both, second = integrate(pair, 3, rng=1), integrate(smooth, 3, rng=1)
    assert_near(both, [(math.e - 1) ** 2, EXACT])
    np.testing.assert_array_equal(both.replicates[:, 1], second.replicates)


@pytest.mark.parametrize("randomisation", ["common", "independent"])
def test_a_function_of_integrals(randomisation):
    options = {"n_points": 64, "n_replicates": 100, "randomisation": randomisation}
    estimate = integrate(pair, 3, g=ratio, **options, rng=1)
    assert_near(estimate, 1 / (math.e - 1))
    reference = delta_method(ratio, estimate.replicates)
    assert (estimate.low, estimate.high) == (reference.low, reference.high)
    dependent = stats.pearsonr(*estimate.replicates.T).pvalue < 1e-4
    assert dependent == (randomisation == "common")


@pytest.mark.parametrize(
    "options",
    [
        {"interval": "median"},
        {"side": "upper", "level": 0.9},
        {"interval": "bernstein", "bounds": (1, 21)},
        {"interval": "chebyshev", "variance": 0.01},
    ],
)
def test_interval_options_are_passed_on(options):
    estimate = integrate(smooth, 3, rng=1, **options)
    reference = confidence_interval(estimate.replicates, **options)
    assert vars(estimate).keys() - vars(reference).keys() == {"n_points"}
    assert (estimate.value, estimate.low, estimate.high, estimate.level) == (
        reference.value,
        reference.low,
        reference.high,
        reference.level,
    )


@pytest.mark.parametrize("points", ["sobol", "sobol-linear", "random"])
def test_tol_keeps_the_work_done(points):
    seen, reached = points_seen(n_points=3, tol=0.3, points=points)
    assert reached.n_points > 4
    assert len(seen) == 2 * reached.n_points
    _, direct = points_seen(n_points=reached.n_points, points=points)
    np.testing.assert_allclose(reached.replicates, direct.replicates, rtol=1e-14)


@pytest.mark.parametrize("points", ["sobol", "lattice-baker"])
def test_tol_stops_at_the_first_size_that_meets_it(points):
    estimate = integrate(smooth, 3, tol=2e-5, points=points, rng=1)
    assert estimate.half_width <= 2e-5
    assert_near(estimate, EXACT)
    with pytest.warns(ReliabilityWarning, match="not reached.*max_points"):
        short = integrate(
            smooth, 3, tol=2e-5, max_points=estimate.n_points - 1, points=points, rng=1
        )
    assert short.half_width > 2e-5
    assert short.n_points == estimate.n_points // 2


def test_a_missed_rare_event_is_not_passed_off_as_exact():
    with pytest.warns(ReliabilityWarning, match="rare event"):
        assert integrate(lambda u: u[:, 0] < 1e-12, 1, tol=1e-3, rng=1).value == 0


def test_memory_does_not_grow_with_the_points():
    integrate(smooth, 8, rng=1)
    tracemalloc.start()
    try:
        integrate(smooth, 8, n_points=2**19, n_replicates=2, workers=1, rng=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**19 * 8  # One column of the points.


def test_sums_keep_their_digits():
    blocks = (np.full((1, 1), 0.1) for _ in range(10_000))
    assert sum_blocks(blocks)[0] == math.fsum([0.1] * 10_000)


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_standard_deviation_and_correlation_survive_a_large_mean(offset):
    def normals(u):
        z = special.ndtri(u)
        return offset + np.column_stack([2 * z[:, 0], 0.6 * z[:, 0] + 0.8 * z[:, 1]])

    assert_near(standard_deviation_of(lambda u: normals(u)[:, 0], 2, rng=1), 2)
    assert_near(correlation_of(normals, 2, rng=1), 0.6)


@pytest.mark.parametrize(("points", "rate"), [("sobol", 1.5), ("lattice", 1), ("random", 0.5)])
def test_estimated_rates_match_the_theory_for_a_linear_integrand(points, rate):
    fit = estimate_rate(lambda u: u[:, 0], 1, n_points=[4, 16, 64, 256], points=points, rng=1)
    assert fit.stderr < 0.05
    assert abs(fit.rate - rate) < 4 * fit.stderr
    exact = np.array(fit.n_points) ** -float(rate) / math.sqrt(12)
    np.testing.assert_allclose(fit.deviations, exact, rtol=4 / math.sqrt(2 * 99))


def test_a_rate_needs_errors_and_sizes():
    with pytest.raises(ValueError, match="no error to fit"):
        estimate_rate(lambda u: u[:, 0] < 0.5, 1, n_points=[4, 8], rng=1)
    with pytest.raises(ValueError, match="two different sizes"):
        estimate_rate(smooth, 1, n_points=[4, 4])
    with pytest.raises(ValueError, match="one value for each point"):
        estimate_rate(pair, 1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"f": lambda u: np.where(u[:, 0] > 0.9, np.nan, 1)},
            ValueError,
            r"nan at the point \[0.9",
        ),
        ({"f": lambda u: np.where(u > [1, 0.5, 1], np.inf, 1)}, ValueError, "inf in column 1"),
        ({"f": lambda u: np.full(len(u), 1e308)}, ValueError, "overflows"),
        ({"f": np.sum}, ValueError, r"returned shape \(\)"),
        ({"f": lambda u: u.T}, ValueError, "column_stack"),
        ({"f": lambda u: u[0], "d": 64, "n_points": 64}, ValueError, r"u\[:, j\]"),
        ({"f": lambda u: u[0], "d": 256}, ValueError, r"u\[:, j\]"),
        ({"f": lambda u: u + 1j}, TypeError, "complex"),
        ({"f": lambda u: None}, TypeError, "real numbers"),
        ({"f": 3}, TypeError, "f must be a function"),
        ({"d": 0}, ValueError, "d must be at least 1"),
        ({"d": 10**6}, ValueError, "past the limit"),
        ({"n_points": 2.5}, ValueError, "n_points must be a whole number"),
        ({"n_points": 2**33}, ValueError, "n_points is"),
        ({"n_replicates": 1}, ValueError, "n_replicates"),
        ({"level": 95}, ValueError, "level"),
        ({"points": "halton"}, ValueError, "points must be one of"),
        ({"randomisation": "shared"}, ValueError, "randomisation"),
        ({"tol": 0}, ValueError, "tol"),
        ({"tol": 1, "max_points": 10}, ValueError, "max_points"),
        ({"tol": 1, "interval": "hoeffding", "bounds": (0, 21)}, ValueError, "cannot serve tol"),
        ({"interval": "hoeffding", "bounds": (0, 10)}, ValueError, "outside bounds"),
        ({"rng": "seed"}, TypeError, "rng"),
    ],
)
def test_bad_input_names_its_cause(changes, error, message):
    with pytest.raises(error, match=message):
        integrate(**{"f": smooth, "d": 3, "rng": 1} | changes)
