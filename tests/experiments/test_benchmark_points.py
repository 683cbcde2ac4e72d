"""The points benchmark's plumbing. No test depends on how long anything takes."""

import numpy as np
import pytest

from experiments import benchmark_points, point_timer


def test_quick_mode_times_sqmc_and_scipy():
    rows = benchmark_points.measure(True, packages=("sqmc", "SciPy"))
    cases = [(row["package"], row["scramble"]) for row in rows]
    assert cases == [("sqmc", "nested"), ("sqmc", "linear"), ("SciPy", "linear")]
    assert all(0 < row["draw_ns"] < row["total_ns"] < np.inf for row in rows)
    assert "| linear | 8,192 | SciPy " in benchmark_points.table(rows)


def test_the_table_gives_ratios():
    names = ("package", "scramble", "draw_ns", "total_ns")
    timings = [
        ("sqmc", "nested", 10, 20),
        ("sqmc", "linear", 1, 2),
        ("SciPy", "linear", 2, 10),
        ("QMCPy", "nested", 4000, 5000),
    ]
    rows = [dict(zip(names, row, strict=True), version="1", n_points=1024) for row in timings]
    assert benchmark_points.table(rows).splitlines()[2:] == [
        "| nested | 1,024 | QMCPy 1 | 10.0 | 4,000 | 400x | 250x |",
        "| linear | 1,024 | SciPy 1 | 1.00 | 2.00 | 2.00x | 5.00x |",
    ]


def test_points_that_are_no_net_are_not_timed():
    def independent(seed):
        return lambda n: np.random.default_rng(seed).random((n, 8))

    with pytest.raises(RuntimeError, match="not scrambled and stratified"):
        point_timer.best_times(independent, 64, 8, 0)
