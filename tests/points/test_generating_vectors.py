"""The FFT searches against the criterion worked out point by point."""

import math

import numpy as np
import pytest

from sqmc.points.generating_vectors import rule_vector, sequence_vector
from sqmc.points.unit_groups import unit_table


def p2(vector, n):
    x = np.outer(np.arange(n), np.array(vector, int)) % n / n
    weights = 2 / (2 + np.arange(1, len(vector) + 1))
    return np.mean(np.prod(1 + weights * 2 * np.pi**2 * (x * x - x + 1 / 6), axis=1) - 1)


def units(n):
    return [a for a in range(1, n) if math.gcd(a, n) == 1]


def least_used(candidates, earlier, n):
    uses = [sum(a % n in (b % n, -b % n) for b in earlier) for a in candidates]
    return [a for a, count in zip(candidates, uses, strict=True) if count == min(uses)]


@pytest.mark.parametrize("n", [*range(2, 33), 49, 90, 101, 105, 128, 243, 360, 509, 512])
def test_rule_equals_a_naive_search(n):
    vector = [1]
    while len(vector) < 6:
        candidates = least_used(units(n), vector, n)
        scores = np.array([p2([*vector, a], n) for a in candidates])
        vector.append(candidates[np.argmax(scores <= scores.min() * (1 + 1e-11))])
    assert rule_vector(n, 6).tolist() == vector


def test_each_sequence_component_has_the_best_worst_ratio():
    vector = sequence_vector(6, (7, 9)).tolist()
    for j in range(1, 6):
        earlier, chosen = vector[:j], vector[j]
        stages = [
            (range(1, 8), least_used(units(128), earlier, 8 << j.bit_length()), chosen % 128),
            (range(8, 10), range(chosen % 128, 512, 128), chosen),
        ]
        for levels, candidates, component in stages:
            tables = {2**m: {a: p2([*earlier, a], 2**m) for a in units(2**m)} for m in levels}
            worst = {
                a: max(table[a % n] / min(table.values()) - 1 for n, table in tables.items())
                for a in candidates
            }
            assert worst[component] <= min(worst.values()) * 1.001 + 1e-10


@pytest.mark.parametrize("d", [2, 4, 8])
def test_the_sequence_is_close_to_the_best_rule_at_every_size(d):
    """The documented price of one vector for all sizes."""
    vector = sequence_vector(d, (16,))
    assert max(p2(vector, 2**m) / p2(rule_vector(2**m, d), 2**m) for m in range(1, 17)) < 2.5


@pytest.mark.parametrize(
    "vector", [lambda: rule_vector(1024, 128), lambda: sequence_vector(128, (16,))]
)
def test_no_two_coordinates_coincide_in_many_dimensions(vector):
    residues = vector().astype(int) % 1024
    assert np.unique(np.minimum(residues, 1024 - residues)).size == 128


def test_unit_tables_turn_products_into_shifts():
    rng = np.random.default_rng(0)
    for modulus in range(2, 600):
        table = unit_table(modulus)
        listed = [a for a in units(modulus) if modulus % 4 or a % 4 == 1]
        assert sorted(table.ravel()) == listed
        index = tuple(rng.integers(table.shape))
        shifted = np.roll(table, np.negative(index), axis=tuple(range(table.ndim)))
        assert np.array_equal(table * table[index] % modulus, shifted)
