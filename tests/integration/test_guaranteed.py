import math

import numpy as np
import pytest
from scipy import special, stats

from sqmc import ReliabilityWarning
from sqmc.integration import guaranteed_integral
from sqmc.integration.guaranteed import main_size, pilot_size

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def normal(u):
    return 5 + 2 * special.ndtri(u[:, 0])


def bernoulli_kurtosis(p):
    return float(stats.bernoulli(p).stats("k")) + 3


@pytest.mark.parametrize("n", [100, 10_000])
def test_the_pilot_size_inverts_the_published_kurtosis_limit(n):
    risk, inflation = 0.025, 1.5
    limit = (n - 3) / (n - 1) + risk * n / (1 - risk) * (1 - inflation**-2) ** 2
    assert pilot_size(limit - 1e-9, risk, inflation) == n
    assert pilot_size(limit + 1e-9, risk, inflation) == n + 1


@pytest.mark.parametrize("p", [0.5, 0.1, 0.001])
def test_each_stage_keeps_its_exact_risk_for_a_bernoulli_integrand(p):
    risk, sigma = 0.025, math.sqrt(p * (1 - p))
    n = pilot_size(bernoulli_kurtosis(p), risk, 1.2)
    k = np.arange(n + 1)
    too_small = 1.2 * np.sqrt(k * (n - k) / (n * (n - 1))) < sigma
    assert stats.binom.pmf(k[too_small], n, p).sum() <= risk
    for relative_tol in (1, 0.1, 0.01, 0.001):
        n = main_size(bernoulli_kurtosis(p), risk, relative_tol)
        law, error = stats.binom(n, p), n * relative_tol * sigma
        assert law.cdf(n * p - error) + law.sf(n * p + error) <= risk


def test_the_main_size_lies_between_the_normal_and_chebyshev_sizes():
    for relative_tol in (1, 0.1, 1e-2, 1e-4):
        size = main_size(3, 0.025, relative_tol)
        assert stats.norm.isf(0.0125) ** 2 <= size * relative_tol**2 <= 40
    assert size * relative_tol**2 == pytest.approx(stats.norm.isf(0.0125) ** 2, rel=0.01)


def test_the_result_meets_its_tolerance():
    options = {"tol": 0.02, "excess_kurtosis": 1, "rng": 1}
    estimate = guaranteed_integral(normal, 1, **options, workers=1)
    assert estimate.low < 5 < estimate.high
    assert estimate.half_width == pytest.approx(0.02)
    assert estimate.deviation_bound == pytest.approx(2.4, rel=4 / math.sqrt(2 * estimate.n_pilot))
    needed = main_size(4, 1 - math.sqrt(0.95), 0.02 / estimate.deviation_bound)
    assert 0 <= estimate.n_points * estimate.n_replicates - needed < estimate.n_replicates
    assert estimate == guaranteed_integral(normal, 1, **options, workers=3)


@pytest.mark.parametrize(
    ("f", "message"),
    [(lambda u: u[:, 0] < 1e-9, "was constant"), (lambda u: u[:, 0] < 0.01, "heavier tails")],
)
def test_evidence_against_the_kurtosis_bound_warns(f, message):
    with pytest.warns(ReliabilityWarning, match=message):
        guaranteed_integral(f, 1, tol=0.01, excess_kurtosis=0, rng=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tol": 1e-9}, "past max_evaluations"),
        ({"tol": 1e-300}, "past max_evaluations"),
        ({"excess_kurtosis": 1e12}, "past max_evaluations"),
        ({"excess_kurtosis": -3}, "at least -2"),
        ({"inflation": 1}, "above 1"),
        ({"f": lambda u: u, "d": 2}, "one value for each point"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        guaranteed_integral(**{"f": normal, "d": 1, "tol": 0.1, "excess_kurtosis": 0} | changes)
