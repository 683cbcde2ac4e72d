import numpy as np
import pytest

from sqmc.kernels.scrambling import count_levels
from sqmc.kernels.sorting import COUNTS_SIZE, sort_coarsely, sort_keys, sort_line


def scratch(n):
    return np.empty(n, np.uint32), np.empty((2, n), np.uint64), np.empty(COUNTS_SIZE, np.uint32)


@pytest.mark.parametrize("n_bits", [1, 2, 7, 12, 23, 24, 25, 32])
@pytest.mark.parametrize("n", [1, 2, 1000])
def test_radix_sort_is_numpys_stable_sort(n, n_bits):
    keys = np.random.default_rng(n_bits).integers(2**n_bits, size=n, dtype=np.uint32)
    order, items, counts = scratch(n)
    sort_keys(keys, n_bits, order, items, counts)
    np.testing.assert_array_equal(order, keys.argsort(kind="stable"))


def test_coarse_sort_orders_the_leading_bits_and_declines_a_crowd():
    keys = np.random.default_rng(0).integers(2**16, size=1000, dtype=np.uint32)
    order, items, _ = scratch(1000)
    assert sort_coarsely(keys, 16, 10, order, items)
    np.testing.assert_array_equal(order, (keys >> 6).argsort(kind="stable"))
    assert not sort_coarsely(keys >> 8, 16, 10, order, items)


CLOUDS = {
    "normal": lambda x: x,
    "heavy": lambda x: x**-3,
    "outlier": lambda x: np.append(x[1:], 1e300),
    "infinite": lambda x: np.concatenate([[np.inf], x[2:], [-np.inf]])[: len(x)],
    "ties": np.round,
    "identical": np.zeros_like,
    "tiny": lambda x: x * 1e-320,
    "overflowing range": lambda x: np.tanh(x) * 1.7e308,
}


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.parametrize("n", [1, 2, 7, 100, 5000, 2**18 + 3])
def test_no_particle_ends_more_than_a_few_places_from_its_rank(cloud, n):
    values = CLOUDS[cloud](np.random.default_rng(n).normal(size=n))
    order, items, counts = scratch(n)
    sort_line(values, count_levels(n), np.empty(n, np.uint32), order, items, counts)
    np.testing.assert_array_equal(np.sort(order), np.arange(n))
    exact, places = np.sort(values), np.arange(n)
    assert (values[order] >= exact[np.maximum(places - 24, 0)]).all()
    assert (values[order] <= exact[np.minimum(places + 24, n - 1)]).all()
