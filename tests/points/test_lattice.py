import warnings

import numpy as np
import pytest
from scipy import stats

from sqmc.errors import ReliabilityWarning
from sqmc.points import Lattice
from sqmc.points.generating_vectors import rule_vector, sequence_vector


def assert_is_shifted_lattice(points, vector):
    n = len(points)
    scaled = (points - points[0]) * n
    np.testing.assert_allclose(scaled, np.rint(scaled), rtol=0, atol=1e-6)
    residues = np.rint(scaled).astype(int) % n
    expected = np.outer(np.arange(n), vector.astype(int)) % n
    np.testing.assert_array_equal(residues[np.argsort(residues[:, 0])], expected)


@pytest.mark.parametrize("n", [1, 2, 64, 2**16])
def test_each_power_of_two_of_the_sequence_is_a_lattice(n):
    assert_is_shifted_lattice(Lattice(4, rng=1).random(n), sequence_vector(4, (16,)))


def test_the_sequence_stays_a_lattice_when_its_vector_gains_digits():
    engine = Lattice(3, rng=2)
    points = np.vstack([engine.random(2**15) for _ in range(4)])
    assert_is_shifted_lattice(points, sequence_vector(3, (16, 20)))
    with pytest.warns(ReliabilityWarning):
        across = engine.reset().fast_forward(2**16 - 5).random(10)
    np.testing.assert_array_equal(across, points[2**16 - 5 : 2**16 + 5])


@pytest.mark.parametrize("n", [1, 2, 3, 1000, 1021, 1024, 30030])
def test_a_rule_of_any_size_is_a_lattice(n):
    assert_is_shifted_lattice(Lattice(4, n_points=n, rng=3).random(n), rule_vector(n, 4))


def test_baker_folds_the_same_points():
    plain, folded = (Lattice(3, baker=baker, rng=4).random(256) for baker in (False, True))
    np.testing.assert_array_equal(folded, 1 - np.abs(2 * plain - 1))


def test_variance_on_a_periodic_integrand_is_the_sum_over_the_dual_lattice():
    n, runs = 100, 2000
    vector = rule_vector(n, 2).astype(int)
    # f = prod(1 + 2 pi^2 B2(u)) has the Fourier coefficients prod(1 / max(1, h^2)).
    h = np.stack(np.meshgrid(*[np.arange(-400, 401)] * 2), axis=-1).reshape(-1, 2)
    dual = h[(h @ vector % n == 0) & h.any(axis=1)]
    variance = np.sum(np.prod(np.maximum(np.abs(dual), 1.0) ** -4, axis=1))
    u = np.array([Lattice(2, n_points=n, rng=seed).random(n) for seed in range(runs)])
    squares = (np.prod(1 + 2 * np.pi**2 * (u * u - u + 1 / 6), axis=2).mean(axis=1) - 1) ** 2
    assert abs(squares.mean() - variance) < 4 * stats.sem(squares)


def test_part_of_a_prime_rule_is_as_good_as_sampling_without_replacement():
    n, part = 101, 10
    means = [Lattice(2, n_points=n, rng=seed).random(part).mean(axis=0) for seed in range(3000)]
    squares = (np.array(means) - 0.5) ** 2
    lattice = 1 / (12 * n**2)
    expected = lattice + (1 / 12 - lattice) / part * (n - part) / (n - 1)
    assert np.all(np.abs(squares.mean(axis=0) - expected) < 4 * stats.sem(squares))


def test_an_incomplete_lattice_warns_once_with_the_remedy():
    engine = Lattice(2, rng=0)
    with pytest.warns(ReliabilityWarning, match=r"Lattice\(2, n_points=1000\)") as caught:
        engine.random(1000)
        engine.random(1000)
    assert [warning.filename for warning in caught] == [__file__]


def test_whole_lattices_do_not_warn():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        engine = Lattice(2, rng=0)
        for n in (0, 256, 256, 256, 256, 3072):
            engine.random(n)
        Lattice(2, n_points=1000).random(300)
    assert not caught


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="baker must be"):
        Lattice(2, baker="yes")
    for n_points in (0, 10.5, 2**24 + 1):
        with pytest.raises(ValueError, match="n_points"):
            Lattice(2, n_points=n_points)
