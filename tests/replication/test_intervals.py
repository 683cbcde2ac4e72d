import itertools
import math

import numpy as np
import pytest
from scipy import stats

from sqmc import ReliabilityWarning, confidence_interval, delta_method
from sqmc.replication import bootstrap, ratio

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

SAMPLE = np.random.default_rng(1).beta(2, 5, size=20)
ALTERNATIVES = {"both": "two-sided", "lower": "greater", "upper": "less"}
APPROXIMATE = ["t", "normal", "percentile", "bootstrap-t", "median"]


def ends(estimate):
    return estimate.low, estimate.high


@pytest.mark.parametrize("side", ALTERNATIVES)
def test_student_t_matches_scipy(side):
    expected = stats.ttest_1samp(SAMPLE, 0, alternative=ALTERNATIVES[side]).confidence_interval(0.9)
    assert ends(confidence_interval(SAMPLE, level=0.9, side=side)) == pytest.approx(expected)


def test_normal_matches_scipy():
    expected = stats.norm.interval(0.95, SAMPLE.mean(), stats.sem(SAMPLE))
    assert ends(confidence_interval(SAMPLE, interval="normal")) == pytest.approx(expected)


@pytest.mark.parametrize("side", ALTERNATIVES)
@pytest.mark.parametrize("count", [6, 9, 20, 101])
def test_median_matches_scipy(side, count):
    sample = np.random.default_rng(count).standard_cauchy(count)
    estimate = confidence_interval(sample, interval="median", side=side)
    expected = stats.quantile_test(sample, alternative=ALTERNATIVES[side]).confidence_interval()
    assert ends(estimate) == tuple(expected)
    assert estimate.value == pytest.approx(np.median(sample))


def test_the_medians_standard_error_approaches_the_asymptotic_one():
    sample = stats.norm.ppf((np.arange(10_001) + 0.5) / 10_001)
    expected = math.sqrt(math.pi / 2 / len(sample))
    assert confidence_interval(sample, interval="median").stderr == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.parametrize("count", [5, 6])
@pytest.mark.parametrize("interval", ["percentile", "bootstrap-t"])
def test_bootstraps_match_the_enumeration_of_every_resample(interval, count):
    sample, n_resamples = SAMPLE[:count], 200_000
    resamples = np.array(list(itertools.product(sample, repeat=count)))
    limits = resamples.mean(axis=1)
    if interval == "bootstrap-t":
        with np.errstate(divide="ignore"):
            t = (limits - sample.mean()) / (resamples.std(axis=1, ddof=1) / math.sqrt(count))
        limits = sample.mean() - t * stats.sem(sample)
    estimate = confidence_interval(sample, interval=interval, n_resamples=n_resamples, rng=1)
    slack = 4 * math.sqrt(0.025 * 0.975 / n_resamples)
    for end, chance in zip(ends(estimate), (0.025, 0.975), strict=True):
        assert np.mean(limits < end - 1e-12) - slack <= chance
        assert np.mean(limits <= end + 1e-12) + slack >= chance


@pytest.mark.parametrize(("level", "ranks"), [(0.95, (25, 975)), (0.9, (50, 950))])
def test_the_percentile_interval_uses_the_published_order_statistics(monkeypatch, level, ranks):
    def count_up(samples, seed, first_sample, first_resample, studentise, out):
        out[:] = np.arange(1000, 0, -1)

    monkeypatch.setattr(bootstrap, "_resample", count_up)
    assert ends(confidence_interval([-1, 1], interval="percentile", level=level)) == ranks


def test_resamples_with_no_variance_make_the_bootstrap_t_unbounded():
    with pytest.warns(ReliabilityWarning, match="unbounded"):
        estimate = confidence_interval([0.1, 0.1, 0.1, 0.1, 0.7], interval="bootstrap-t", rng=1)
    assert estimate.high == np.inf
    assert -np.inf < estimate.low < estimate.value


@pytest.mark.parametrize("interval", APPROXIMATE)
def test_equal_replicates_give_a_point_and_a_warning(interval):
    with pytest.warns(ReliabilityWarning, match="do not vary"):
        estimate = confidence_interval([0.1] * 7, interval=interval, rng=1)
    assert (estimate.value, estimate.stderr, *ends(estimate)) == (0.1, 0.0, 0.1, 0.1)


@pytest.mark.parametrize("interval", APPROXIMATE)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_intervals_scale_with_the_replicates(interval, scale):
    plain = confidence_interval(SAMPLE, interval=interval, rng=1)
    scaled = confidence_interval(SAMPLE * scale, interval=interval, rng=1)
    np.testing.assert_allclose(np.divide(ends(scaled), scale), ends(plain), rtol=1e-12)


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ("t", 0.95),
        ("normal", 1 - 2 * stats.t.sf(stats.norm.isf(0.025), 16)),
        ("bootstrap-t", 0.95),
        ("median", 1 - 2 * stats.binom.cdf(4, 17, 0.5)),
    ],
)
def test_coverage_of_normal_replicates(interval, expected):
    trials = 4000
    samples = np.random.default_rng(2).normal(size=(17, trials))
    estimate = confidence_interval(samples, interval=interval, rng=3)
    covered = np.mean((estimate.low <= 0) & (estimate.high >= 0))
    assert abs(covered - expected) < 4 * math.sqrt(expected * (1 - expected) / trials)


def test_finite_sample_bounds_match_their_formulas():
    sample = 10 + 4 * np.random.default_rng(4).random(400)

    def margin(interval, **known):
        estimate = confidence_interval(sample, interval=interval, level=0.99, **known)
        return estimate.value - estimate.low

    assert margin("chebyshev", variance=9) == pytest.approx(10 * 3 / 20)
    assert margin("chebyshev", bounds=(10, 14)) == pytest.approx(10 * 2 / 20)
    cantelli = margin("chebyshev", variance=9, side="lower")
    assert (9 / 400) / (9 / 400 + cantelli**2) == pytest.approx(0.01)
    hoeffding = margin("hoeffding", bounds=(10, 14)) / 4
    assert 2 * math.exp(-2 * 400 * hoeffding**2) == pytest.approx(0.01)
    exponent = math.log(4 / 0.01)
    assert margin("bernstein", bounds=(10, 14)) == pytest.approx(
        math.sqrt(2 * sample.var(ddof=1) * exponent / 400) + 4 * 7 * exponent / (3 * 399)
    )


@pytest.mark.parametrize("side", ALTERNATIVES)
@pytest.mark.parametrize("interval", ["chebyshev", "hoeffding", "bernstein"])
def test_finite_sample_bounds_cover_every_bernoulli_mean_exactly(interval, side):
    count = 60
    successes = np.arange(count + 1)
    samples = np.arange(count)[:, None] < successes
    estimate = confidence_interval(samples, interval=interval, bounds=(0, 1), side=side, level=0.8)
    p = np.linspace(0, 1, 201)[:, None]
    covers = (estimate.low <= p) & (p <= estimate.high)
    assert (stats.binom.pmf(successes, count, p) * covers).sum(axis=1).min() >= 0.8
    assert estimate.low.min() == 0
    assert estimate.high.max() == 1


def test_a_function_of_means():
    replicates = np.column_stack([SAMPLE + 3, SAMPLE[::-1] + 5])
    reference = delta_method(ratio, replicates)
    assert confidence_interval(replicates, g=ratio) == reference
    studentised = confidence_interval(replicates, g=ratio, interval="bootstrap-t", rng=1)
    assert studentised.half_width == pytest.approx(reference.half_width, rel=0.2)
    median = confidence_interval(replicates, g=ratio, interval="median")
    assert median.value == pytest.approx(np.median(replicates[:, 0] / replicates[:, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "bca"}, "interval must be one of"),
        ({"side": "left"}, "side must be one of"),
        ({"level": 1}, "level must lie"),
        ({"interval": "hoeffding"}, "needs bounds"),
        ({"interval": "chebyshev"}, "or a known variance"),
        ({"interval": "hoeffding", "bounds": (0.3, 1)}, "outside bounds"),
        ({"interval": "hoeffding", "bounds": (1, 0)}, "lowest first"),
        ({"interval": "hoeffding", "bounds": (0, 1), "g": np.sum}, "not for a function"),
        ({"bounds": (0, 1)}, "used only"),
        ({"variance": 1}, "used only"),
        ({"gradient": [1]}, "Give g too"),
        ({"interval": "percentile", "n_resamples": 39}, "at least 40"),
        ({"interval": "median", "level": 1 - 1e-7}, "at least 25 replicates"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        confidence_interval(SAMPLE, **options)
