"""The sampler benchmark's simulation of its peer, and its table. Nothing here is timed."""

import numpy as np
import pytest
from scipy import stats

from experiments import benchmark_pmmh


def standard_normal(points):
    return -(points**2).sum(axis=1) / 2, np.ones(len(points), bool)


def test_the_simulated_walk_is_exact_and_noise_lowers_its_acceptance_as_theory_says():
    rng = np.random.default_rng(1)
    starts = rng.normal(size=(2000, 3))
    draws, _, _ = benchmark_pmmh.simulate_walk(standard_normal, starts, np.eye(3), 1.0, 100, rng)
    assert (draws[:, -1] ** 2).mean() == pytest.approx(1, abs=4 * (2 / starts.size) ** 0.5)
    tiny = 1e-12 * np.eye(3)
    _, accepted, _ = benchmark_pmmh.simulate_walk(standard_normal, starts, tiny, 1.0, 100, rng)
    # Each of the chains' rates has a standard deviation of under 0.1.
    assert accepted == pytest.approx(2 * stats.norm.cdf(-(0.5**0.5)), abs=0.4 / 2000**0.5)


def test_the_table_compares_with_the_peer_s_best_and_owns_up_to_a_miss():
    shared = dict(n_particles=8, ms_an_iteration=2, accepted=0.5, slowest="mu", ess=9, series="a")
    speeds = [("sqmc", "own", 45), ("peer", "simulated", 0.3), ("peer", "simulated", 0.5)]
    rows = [dict(shared, sampler=a, source=b, ess_a_second=c) for a, b, c in speeds]
    text = benchmark_pmmh.table(rows)
    assert "| simulated with its measured noise | 8 | 2 | 50% | 9 (mu) | 0.3 | 150x |" in text
    assert "90x the peer at its best" in text
