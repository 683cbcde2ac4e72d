"""The comparison with pypomp runs and reports what it measures. No time is asserted."""

import contextlib

from experiments import benchmark_epidemics


@contextlib.contextmanager
def stand_in():
    yield lambda model, y, n_runs, seed: {"seconds": 1.0, "logliks": [2.0 * seed] * n_runs}


def test_the_gains_are_ratios_to_the_peer(monkeypatch):
    first = next(benchmark_epidemics.cases())
    monkeypatch.setattr(benchmark_epidemics, "cases", lambda: [first])
    results = benchmark_epidemics.measure(quick=True, peer=stand_in)
    filters = results[0]["filters"]
    assert filters["pypomp"] == {"seconds": 1.0, "logliks": [0.0, 2.0]}
    assert len(set(filters["bootstrap"]["logliks"])) == 2
    filters["bootstrap"] = {"seconds": 0.25, "logliks": [0.0, 1.0]}
    filters["auto"] = {"seconds": 2.0, "logliks": [0.0, 0.5]}
    peer, bootstrap, auto = benchmark_epidemics.table(results).splitlines()[2:]
    assert f"| {1e9 / (1024 * 7 * 42):.1f} | 1.00 | 2 |" in peer
    assert bootstrap.endswith("| 4x | 16x |")
    assert auto.endswith("| 0.5x | 8x |")
