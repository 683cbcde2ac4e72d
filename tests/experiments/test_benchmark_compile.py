"""The benchmark of compiling reports what it measures. No time is asserted."""

from experiments import benchmark_compile


def test_it_runs_and_makes_its_table():
    rows = benchmark_compile.measure(quick=True)
    assert len(rows) == 3 and all(figure > 0 for _, figure, _ in rows)
    table = benchmark_compile.table([("a", 4.0, " s"), ("b", 4.0, "")])
    assert table.endswith("| a | 4.0 s |\n| b | 4.0 |")
