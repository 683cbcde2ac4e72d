import math

import numpy as np
import pytest
from scipy import stats

from sqmc.replication import budget_threshold, fit_rate, split_budget

SIZES = 2.0 ** np.arange(5, 13)


def test_a_rate_is_the_log_log_regression():
    errors = 3 * SIZES**-1.5 * np.random.default_rng(1).lognormal(0, 0.2, len(SIZES))
    fit, line = fit_rate(SIZES, errors), stats.linregress(np.log(SIZES), np.log(errors))
    assert (fit.rate, fit.stderr) == pytest.approx((-line.slope, line.stderr))
    assert fit.predict(100) == pytest.approx(math.exp(line.intercept) * 100**line.slope)


def test_known_noise_gives_a_standard_error_where_residuals_cannot():
    assert math.isnan(fit_rate([10, 1000], [1, 0.01]).stderr)
    fit = fit_rate([10, 1000], [1, 0.01], stderrs=[0.03, 0.0004])
    assert (fit.rate, fit.stderr) == pytest.approx((1, 0.05 / math.log(100)))
    assert str(fit) == "rate 1.000 (standard error 0.011)"


@pytest.mark.parametrize(
    ("assumption", "options", "corollary", "exponent"),
    [
        ("bounded-variation", {"rate": 1.35, "goal": "clt"}, 2, 0.588),
        ("bounded-variation", {"rate": 1.35}, 7, 0.417),
        ("bounded", {"rate": 0.65, "goal": "clt"}, 3, 0.435),
        ("bounded", {"rate": 0.65}, 8, 0.278),
        ("moments", {"rate": 0.5437, "goal": "clt", "moment": 1 / 0.35}, 4, 0.216),
    ],
)
def test_thresholds_match_the_papers_worked_values(assumption, options, corollary, exponent):
    found = budget_threshold(assumption, **options)
    assert (found.corollary, round(found.exponent, 3)) == (corollary, exponent)


@pytest.mark.parametrize("a", [1.0, 1.35, 2.5])
def test_error_rates_match_proposition_4(a):
    b = 3
    for assumption, goal, moment, expected in [
        ("replicate-moments", "clt", None, a),
        ("replicate-moments", "interval", None, a),
        ("bounded-variation", "clt", None, 1),
        ("bounded-variation", "interval", None, (3 * a - 2) / (4 * a - 3)),
        ("bounded", "clt", None, 2 * a / (2 * a + 1)),
        ("moments", "clt", 2 + b, 2 * a * (1 + 1 / b) / (2 * a * (1 + 2 / b) + 1)),
        ("moments", "interval", 2 + b, 3 * a / (4 * a + 1)),
        ("finite-variance", "interval", None, 0.5),
    ]:
        found = budget_threshold(assumption, rate=a, goal=goal, moment=moment)
        assert found.error_rate == pytest.approx(expected)


def test_a_split_fits_the_budget_and_stays_under_the_threshold():
    rng = np.random.default_rng(2)
    for _ in range(300):
        budget, rate = int(10 ** rng.uniform(1.3, 12)), rng.uniform(1, 2)
        assumption = str(rng.choice(["replicate-moments", "bounded-variation", "bounded"]))
        limit = budget ** budget_threshold(assumption, rate=rate).exponent
        n_points, n_replicates = split_budget(budget, assumption, rate=rate)
        assert budget - n_points < n_points * n_replicates <= budget
        assert n_replicates >= 16
        assert n_points.bit_count() == 1
        assert min(limit**0.99, budget / 16) / 2 < n_points < limit
    assert split_budget(1000, "finite-variance", rate=1) == (1, 1000)
    assert split_budget(10**5, "bounded", rate=1, power_of_two=False) == (9, 11_111)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_rate([1, 2], [1, 0]), "positive"),
        (lambda: fit_rate([2, 2], [1, 3]), "two different sizes"),
        (lambda: fit_rate([1, 2, 3], [1, 3]), "one length"),
        (lambda: fit_rate([1, 2], [1, 3], stderrs=[1]), "stderrs"),
        (lambda: budget_threshold("smooth", rate=1), "assumption must be"),
        (lambda: budget_threshold("bounded", rate=0.4), "plain Monte Carlo"),
        (lambda: budget_threshold("bounded-variation", rate=0.9), "at least 1"),
        (lambda: budget_threshold("moments", rate=1), "Give moment"),
        (lambda: budget_threshold("moments", rate=1, moment=3), "at least 4"),
        (lambda: split_budget(10, "bounded", rate=1), "budget must be at least 16"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
