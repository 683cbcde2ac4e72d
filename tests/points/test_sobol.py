import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from sqmc.points import Sobol

SCRAMBLES = ["nested", "linear", "shift"]


@pytest.mark.parametrize(("d", "n"), [(1, 64), (8, 2**15), (21201, 32)])
def test_unscrambled_points_are_scipys(d, n):
    expected = qmc.Sobol(d, scramble=False).random(n)
    np.testing.assert_array_equal(Sobol(d, scramble=None).random(n), expected)


def test_unscrambled_points_are_scipys_far_along_the_stream():
    skip = 2**22 + 12345
    expected = qmc.Sobol(6, scramble=False).fast_forward(skip).random(100)
    np.testing.assert_array_equal(Sobol(6, scramble=None).fast_forward(skip).random(100), expected)


@pytest.mark.parametrize("scramble", SCRAMBLES)
@pytest.mark.parametrize("skip", [0, 3 * 2**10, 2**32 - 2**10])
def test_scrambling_keeps_the_net(scramble, skip):
    points = Sobol(7, scramble=scramble, rng=1).fast_forward(skip).random(2**10)
    for column in points.T:
        assert np.unique((column * 2**10).astype(int)).size == 2**10
    for bits in range(11):  # The first two coordinates form a (0, 10, 2)-net.
        boxes = (points[:, :2] * [2**bits, 2 ** (10 - bits)]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 2**10


@pytest.mark.parametrize("scramble", ["nested", "linear"])
def test_variance_is_that_of_stratified_sampling_in_one_dimension(scramble):
    n, runs = 8, 4000
    errors = np.array(
        [Sobol(4, scramble=scramble, rng=seed).random(n).mean(axis=0) - 0.5 for seed in range(runs)]
    ).ravel()
    squares = errors**2 * 12 * n**3
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


def test_nested_errors_are_normal_even_where_linear_ones_are_not():
    """A hash that only imitates Owen's scramble tends to fail this."""
    n, d = 2**8, 4000
    nested, linear = (
        (Sobol(d, scramble=scramble, rng=2).random(n).mean(axis=0) - 0.5) * np.sqrt(12 * n**3)
        for scramble in ("nested", "linear")
    )
    assert stats.kstest(nested, "norm").pvalue > 1e-3
    assert stats.kstest(linear, "norm").pvalue < 1e-10


@pytest.mark.parametrize("scramble", SCRAMBLES)
def test_more_dimensions_leave_the_first_ones_alone(scramble):
    few, many = (Sobol(d, scramble=scramble, rng=3).random(100) for d in (2, 9))
    np.testing.assert_array_equal(many[:, :2], few)


@pytest.mark.parametrize("scramble", ["owen", True, False])
def test_an_unknown_scramble_lists_the_choices(scramble):
    with pytest.raises(ValueError, match="'nested', 'linear', 'shift', None"):
        Sobol(2, scramble=scramble)


def test_a_draw_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="several calls"):
        Sobol(20000).random(2**32)
