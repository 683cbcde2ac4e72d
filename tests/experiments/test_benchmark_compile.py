"""The benchmark of compiling reports what it measures. No time is asserted."""

from experiments import benchmark_compile


def test_it_runs_and_owns_up_to_a_miss():
    rows = benchmark_compile.measure(quick=True)
    assert len(rows) == 3 and all(figure > 0 for _, figure, _, _ in rows)
    table = benchmark_compile.table([("a", 4.0, " s", 3), ("b", 4.0, "", 5), ("c", 1.0, "", None)])
    assert table.endswith("at most 3 s, MISSED |\n| b | 4.0 | at most 5, met |\n| c | 1.0 | none |")
