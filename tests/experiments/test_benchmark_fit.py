"""The comparison of `fit` with TMB reports what it measures. No time is asserted."""

import numpy as np

from experiments import benchmark_fit


def test_the_speed_up_and_the_errors_are_worked_out_and_a_miss_is_owned_up_to():
    exact = np.array(benchmark_fit.MAXIMA["pound/dollar"])
    row = {"case": "pound/dollar", "maximum": exact, "seconds": 2.0, "stderr": [1.0, 1.0, 2.0]}
    row |= {"estimates": [exact, exact + 0.02], "tmb": {"seconds": 1.0, "estimates": exact - 0.3}}
    line = benchmark_fit.table({"beside": [row]}).splitlines()[-1]
    assert line.endswith("| 0.50x | 0.020 | 0.300 |")


def test_a_missing_peer_leaves_its_columns_empty():
    results = benchmark_fit.measure(quick=True, peer=lambda *arguments: None)
    assert "| 2.000 |  |  |" in benchmark_fit.table(
        {"beside": [results["beside"][0] | {"seconds": 2}]}
    )
