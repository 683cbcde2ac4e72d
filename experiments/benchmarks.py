"""Run every benchmark. The full mode rewrites the tables of docs/benchmarks.md.

Run it with nothing else on the machine. Peers are installed on first use. ``--only fit twisting``
chooses some of the benchmarks.
"""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from llvmlite import binding

from experiments import (
    benchmark_backtest,
    benchmark_compile,
    benchmark_costs,
    benchmark_epidemics,
    benchmark_filter,
    benchmark_fit,
    benchmark_linear,
    benchmark_panels,
    benchmark_pmmh,
    benchmark_points,
    benchmark_posterior,
    benchmark_smooth,
    benchmark_summed,
    benchmark_twisting,
)
from experiments.harness import Experiment
from sqmc.files import write_atomically

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
#: Each benchmark's tables, by the name of their place on the page.
TABLES = {
    benchmark_filter: {
        "speed": benchmark_filter.speed_table,
        "accuracy": benchmark_filter.accuracy_table,
    },
    benchmark_twisting: {"twisting": benchmark_twisting.table},
    benchmark_smooth: {"smooth": benchmark_smooth.table},
    benchmark_costs: {
        "costs": benchmark_costs.cost_table,
        "profile": benchmark_costs.profile_table,
    },
    benchmark_compile: {"compile": benchmark_compile.table},
    benchmark_epidemics: {"epidemics": benchmark_epidemics.table},
    benchmark_fit: {"fit": benchmark_fit.table, "harder-fits": benchmark_fit.harder_table},
    benchmark_backtest: {"backtest": benchmark_backtest.table},
    benchmark_linear: {"linear": benchmark_linear.table},
    benchmark_summed: {"summed": benchmark_summed.table},
    benchmark_panels: {
        "panel-scaling": benchmark_panels.scaling_table,
        "panel-coverage": benchmark_panels.coverage_table,
        "panel-published": benchmark_panels.published_table,
    },
    benchmark_points: {"points": benchmark_points.table},
    benchmark_posterior: {"posterior": benchmark_posterior.table},
    benchmark_pmmh: {"pmmh": benchmark_pmmh.table},
}


def hardware():
    vectors = "with" if binding.get_host_cpu_features().get("avx512f") else "without"
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "NumPy", "SciPy"))
    return (
        f"{os.cpu_count()} cores ({binding.get_host_cpu_name()}, {vectors} AVX-512), "
        f"{platform.system()}, Python {platform.python_version()}, {packages}."
    )


def fill_in(page, name, text):
    """Replace what stands between a place's two markers."""
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = marked.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page)
    if found != 1:
        raise ValueError(f"The page needs one '<!-- {name} -->' line, and then '<!-- end -->'.")
    return page


def main(arguments=None):
    modules = {module.__name__.partition("benchmark_")[2]: module for module in TABLES}
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--only", nargs="+", choices=modules, default=modules)
    chosen, rest = parser.parse_known_args(arguments)
    experiment = Experiment.from_command_line("benchmarks", __doc__, rest)
    texts, summary = {"hardware": hardware()}, {}
    for module in map(modules.get, chosen.only):
        summary[module.__name__] = results = module.measure(experiment.quick)
        texts |= {name: table(results) for name, table in TABLES[module].items()}
        if not experiment.quick:  # After each, so that a run that is stopped loses little.
            page = PAGE.read_text(encoding="utf-8")
            for name, text in texts.items():
                page = fill_in(page, name, text)
            write_atomically(PAGE, page.encode())
    experiment.report(summary, "\n\n".join(texts.values()))


if __name__ == "__main__":
    main()
