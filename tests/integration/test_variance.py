import itertools
import math

import numpy as np
import pytest
from scipy import stats

from sqmc import integrate
from sqmc.integration import sobol_quality, variance_bound_crossover, variance_bounds

TABLE_1 = {
    2: {3: 29.77, 4: 9.93, 5: 3.31, 6: 1.11, 7: 1, 8: 1, 20: 1},
    3: {4: 1.05, 5: 1, 6: 1, 7: 1, 8: 1},
    5: {6: 1, 7: 1, 8: 1},
    7: {8: 1},
}


@pytest.mark.parametrize("base", TABLE_1)
def test_crossovers_match_gerbers_table(base):
    for d, printed in TABLE_1[base].items():
        # The table rounds up.
        assert 0 <= printed - max(1, variance_bound_crossover(d, base=base)) < 0.01


@pytest.mark.parametrize(("base", "d", "t"), [(2, 3, 1), (2, 4, 3), (2, 6, 8), (3, 4, 2)])
def test_the_two_bounds_cross_where_equation_9_says(base, d, t):
    last = math.floor(base**t * variance_bound_crossover(d, base=base))
    before, after = (variance_bounds(n, d, t=t, base=base) for n in (last, last + 1))
    assert before.any_size >= before.gain
    assert after.any_size < after.gain


def test_worked_values():
    bounds = variance_bounds(64, 3, variance=64)
    assert (bounds.trivial, bounds.net, bounds.gain, bounds.best) == (64, 54, 324, 54)
    assert bounds.any_size == pytest.approx((math.sqrt(54) * (1 + math.sqrt(2)) + 1 / 4) ** 2)
    assert bounds.universal == variance_bounds(65, 3).net == math.inf
    assert variance_bounds(100, 2, variance=100).universal == pytest.approx(15.843, abs=1e-3)
    assert variance_bounds(50, 4, t=0, base=5, variance=50).net == pytest.approx(math.e)
    assert variance_bounds(1000, 1000).best == 1


def test_sobol_quality_is_known_and_holds_for_scipys_points():
    assert [sobol_quality(d) for d in range(1, 11)] == [0, 0, 1, 3, 5, 8, 11, 15, 19, 23]
    for d in (2, 3, 4):
        t, m = sobol_quality(d), 8
        points = stats.qmc.Sobol(d, scramble=False).random_base2(m)
        for digits in itertools.product(range(m - t + 1), repeat=d):
            if sum(digits) == m - t:
                boxes = np.floor(points * 2.0 ** np.array(digits))
                assert set(np.unique(boxes, axis=0, return_counts=True)[1]) == {2**t}


@pytest.mark.parametrize("n_points", [4, 24, 100])
def test_the_bounds_hold_for_an_integrand_that_defeats_the_net(n_points):
    def fine_checkerboard(u):
        return (-1.0) ** np.floor(u * 16).sum(axis=1)

    estimate = integrate(fine_checkerboard, 2, n_points=n_points, n_replicates=200, rng=1)
    assert estimate.replicates.var() < variance_bounds(n_points, 2).best


def test_impossible_sequences_are_refused():
    with pytest.raises(ValueError, match="exists in base 2"):
        variance_bounds(8, 3, t=0)
    with pytest.raises(ValueError, match="Give t"):
        variance_bounds(8, 3, base=3)
