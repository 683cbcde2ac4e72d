"""The filter's benchmarks run and report what they measure. No time is asserted."""

import contextlib

import pytest

import sqmc
from experiments import benchmark_costs, benchmark_filter, benchmarks


@contextlib.contextmanager
def stand_in():
    """A peer that takes a second, whatever it is asked."""
    yield lambda model, y, n_particles: {"seconds": 1.0, "loglik": 0.0}


def test_the_comparison_is_per_particle_and_step():
    results = benchmark_filter.measure(quick=True, peer=stand_in)
    first = results["speeds"][0]
    assert first["particles"] == pytest.approx(1e9 / (128 * 8))
    first["sqmc"] = first["particles"] / 100
    assert "| 100x |" in benchmark_filter.speed_table(results)
    for row, (mse, seconds) in zip(results["accuracy"], [(4, 3), (2, 1), (1, 1)], strict=True):
        row.update(mse=mse, seconds=seconds)
    assert benchmark_filter.accuracy_table(results).endswith("| 12x |")


def test_the_slow_models_do_take_the_array_path():
    for model in benchmark_filter.OnArrays(), benchmark_filter.Frozen():
        assert sqmc.check_model(model).path == "array"


def test_the_costs_and_the_profile_make_their_tables():
    results = benchmark_costs.measure(quick=True)
    assert benchmark_costs.cost_table(results).count("\n") == len(results["costs"]) + 1
    assert "| Whole step |" in benchmark_costs.profile_table(results)
    made_up = {"costs": [("a", 1.5, ""), ("b", 1.5, " s")]}
    assert benchmark_costs.cost_table(made_up).endswith("| a | 1.50 |\n| b | 1.50 s |")


def test_every_table_has_one_place_on_the_page():
    page = benchmarks.PAGE.read_text(encoding="utf-8")
    for tables in benchmarks.TABLES.values():
        for name in tables:
            page = benchmarks.fill_in(page, name, f"the {name} table")
            assert page.count(f"the {name} table") == 1
    assert "| --- |" not in page
    with pytest.raises(ValueError, match="needs one"):
        benchmarks.fill_in(page, "absent", "")
