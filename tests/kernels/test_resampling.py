import numpy as np
import pytest

from sqmc.kernels.noise import fill_within_cells
from sqmc.kernels.resampling import resample_in_cells, resample_systematically
from sqmc.kernels.scrambling import count_levels
from sqmc.kernels.weights import normalise, weighted_moments


def weights_with_zeros(generator, n):
    weights = generator.exponential(size=n) ** 3 * (generator.random(n) < 0.7)
    weights[generator.integers(n)] = 1.0
    return weights


def systematic(u, weights):
    n = len(weights)
    ancestors = np.empty(n + 1, np.uint32)
    resample_systematically(u, weights, np.empty(n), np.empty(n, np.uint32), ancestors)
    return ancestors[:n]


@pytest.mark.parametrize("n", [1, 2, 7, 64, 1001])
def test_systematic_resampling_inverts_the_cdf(n):
    generator = np.random.default_rng(n)
    for _ in range(20):
        weights, u = weights_with_zeros(generator, n), generator.random()
        expected = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(n) + u) / n)
        np.testing.assert_array_equal(systematic(u, weights), expected)


@pytest.mark.parametrize("u", [0.0, 2.0**-53, 1 - 2.0**-53])
def test_a_weightless_particle_is_never_chosen_at_either_end(u):
    generator = np.random.default_rng(0)
    for n in range(1, 200):
        weights = np.concatenate([np.zeros(3), weights_with_zeros(generator, n), np.zeros(5)])
        assert weights[systematic(u, weights)].all()


@pytest.mark.parametrize("n", [1, 2, 7, 64, 1001])
def test_resampling_in_cells_inverts_the_sorted_cdf(n):
    generator, levels = np.random.default_rng(n), count_levels(n)
    for key in np.arange(20, dtype=np.uint64):
        weights, order = weights_with_zeros(generator, n), generator.permutation(n)
        cells = np.sort(generator.permutation(2**levels)[:n]).astype(np.uint32)
        before = np.searchsorted(cells, np.arange(2**levels + 1)).astype(np.uint32)
        u, ancestors = np.empty(n), np.empty(n + 1, np.uint32)
        fill_within_cells(key, cells, levels, u, n)
        scratch = np.empty(n), np.empty(n, np.uint32)
        resample_in_cells(key, weights, order.astype(np.uint32), before, *scratch, ancestors)
        expected = order[np.searchsorted(weights[order].cumsum() / weights.sum(), u)]
        np.testing.assert_array_equal(ancestors[:n], expected)


@pytest.mark.parametrize("shift", [-1e5, 0.0, 1e5])
def test_weights_and_moments_match_numpy_at_any_level(shift):
    generator = np.random.default_rng(0)
    logs, values, weights = (
        3 * generator.normal(size=101),
        generator.normal(size=101),
        np.empty(101),
    )
    logs[5] = -np.inf
    exact = np.exp(logs)
    level, ess = normalise(logs + shift, weights)
    assert level == pytest.approx(np.log(exact.mean()) + shift, abs=1e-10)
    assert ess == pytest.approx(exact.sum() ** 2 / (exact**2).sum())
    expected = np.average(values, weights=exact), np.cov(values, aweights=exact, ddof=0).item()
    values[5] = np.inf
    assert weighted_moments(values, weights) == pytest.approx(expected)


@pytest.mark.parametrize("n", [1, 15, 16, 100, 1000])
def test_weights_are_summed_in_one_fixed_order(n):
    weights, whole, lanes = np.empty(n), n // 16 * 16, np.zeros(16)
    _, ess = normalise(np.random.default_rng(n).normal(size=n), weights)

    def total(terms):
        parts = sum(terms[:whole].reshape(-1, 16), lanes)
        while len(parts) > 1:
            parts = np.add(*parts.reshape(2, -1))
        return np.append(parts, terms[whole:]).cumsum()[-1]

    assert ess == total(weights) * total(weights) / total(weights * weights)


def test_all_zero_weights_give_minus_infinity():
    weights = np.empty(3)
    assert normalise(np.full(3, -np.inf), weights) == (-np.inf, 0.0)
    assert weights.tolist() == [1, 1, 1]
