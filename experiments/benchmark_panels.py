"""Time and memory against the number of units in a panel, and the coverage of its interval.

The peer is sqmc itself, called once a unit. Times are of one thread, with compiling left out.
"""

import os
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import sqmc
from experiments.harness import Experiment, markdown_table
from experiments.panel_models import (
    Contacts,
    Counts,
    Deaths,
    SimulatedCounts,
    exact_counts,
    simulated_counts,
)
from sqmc.inference.loglik import pool
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.replication.running import Execution

MODEL = Counts(exposure=[1.0])
N_PARTICLES = 64
#: The loop of single calls is timed on this many units.
N_LOOPED = 100
#: The model, units, particles, replicates and method.
COVERAGE_CASES = [
    (MODEL, 1000, 16, 4, "sqmc"),
    (MODEL, 10_000, 8, 2, "sqmc"),
    (MODEL, 10_000, 8, 4, "smc"),
    (SimulatedCounts(exposure=[1.0]), 1000, 256, 8, "sqmc"),
]


def _seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def _scaling(n_units):
    y, exposure = simulated_counts(n_units)
    options = {"n_particles": N_PARTICLES, "rng": 0, "workers": 1}

    def whole():
        return sqmc.loglik(MODEL, sqmc.Panel(y, exposure=exposure), **options)

    def looped():
        for i in range(min(n_units, N_LOOPED)):
            sqmc.loglik(Counts(exposure=exposure[i]), y[i], **options)

    whole(), looped()
    tracemalloc.start()
    whole()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    function = sqmc.Likelihood(MODEL, sqmc.Panel(y, exposure=exposure), n_particles=16)
    return {
        "n_units": n_units,
        "seconds": _seconds(whole),
        "bytes": peak,
        "looped": _seconds(looped) * n_units / min(n_units, N_LOOPED),
        "call": min(_seconds(lambda: function({"phi": 0.69})) for _ in range(3)),
    }


def _coverage(model, n_units, n_particles, n_replicates, method, n_trials):
    y, exposure = simulated_counts(n_units)
    panel = sqmc.Panel(y, exposure=exposure)
    exact, covered, uncorrected = exact_counts(MODEL, panel).sum(), [], []
    plan = checked_estimator(model, panel, n_particles, method, "auto").plan()
    for seed in range(n_trials):
        found = pool(plan, plan.replicate(n_particles, n_replicates, seed, Execution(1)), 0.95)
        covered.append(found.low < exact < found.high < np.inf)
        plain = np.log(np.exp(found.by_unit.replicates).mean(axis=0)).sum()
        uncorrected.append(abs(plain - exact) < found.half_width < np.inf)
    case = [n_units, n_particles, n_replicates, f"{found.proposal} {method.upper()}"]
    return {"case": case, "covered": covered, "uncorrected": uncorrected}


def _published(folder):
    deaths = pd.read_csv(folder / "alcohol.csv").to_numpy()[:, 1:].T
    alcohol = Deaths(population=deaths[4]), sqmc.Panel(deaths[:4], population=deaths[4:])
    contacts = Contacts(), sqmc.Panel(pd.read_csv(folder / "contacts.csv").to_numpy()[:, :4])
    for name, problem, n_particles, reference in [
        ("Alcohol deaths, 4 age groups", alcohol, 1024, "-832.29373, exact"),
        ("Contacts, 882 people", contacts, 256, "about -9554"),
        ("Contacts, 882 people", contacts, 1024, "about -9554"),
    ]:
        sqmc.loglik(*problem, n_particles=8, n_replicates=2)
        began = time.perf_counter()
        found = sqmc.loglik(*problem, n_particles=n_particles, rng=1, workers=2)
        seconds = time.perf_counter() - began
        yield [
            name,
            f"{n_particles:,}",
            f"{found}".split(",")[0] + ")",
            reference,
            f"{seconds:.2f}",
        ]


def measure(quick):
    sizes = (30, 60) if quick else (1000, 3000, 10_000)
    cases = [(MODEL, 30, *COVERAGE_CASES[0][2:])] if quick else COVERAGE_CASES
    folder = None if quick else os.environ.get("SQMC_REFERENCE_DATA")
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        return {
            "scaling": [_scaling(n) for n in tqdm(sizes, "benchmark_panels", unit="size")],
            "coverage": [
                _coverage(*case, 3 if quick else 100) for case in tqdm(cases, unit="case")
            ],
            "published": list(_published(Path(folder))) if folder else [],
        }


def scaling_table(results):
    lines = [
        [
            f"{row['n_units']:,}",
            f"{row['seconds']:.2f}",
            f"{1e6 * row['seconds'] / row['n_units']:,.0f}",
            f"{row['bytes'] / 1e3 / row['n_units']:.1f}",
            f"{row['looped'] / row['seconds']:.0f}x",
            f"{1e6 * row['call'] / row['n_units']:.1f}",
        ]
        for row in results["scaling"]
    ]
    header = ["Units", "Seconds", "µs a unit", "Peak kB a unit", "Gain on a loop"]
    return markdown_table([*header, "One `Likelihood` call, µs a unit"], lines)


def coverage_table(results):
    lines = [
        [f"{row['case'][0]:,}", *row["case"][1:]]
        + [f"{sum(row[key])} of {len(row[key])}" for key in ("covered", "uncorrected")]
        for row in results["coverage"]
    ]
    header = ["Units", "Particles", "Replicates", "Filter", "Covered", "Without the correction"]
    return markdown_table(header, lines)


def published_table(results):
    header = ["Panel", "Particles", "Log-likelihood", "Reference", "Seconds on two threads"]
    return markdown_table(header, results["published"])


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_panels", __doc__, arguments)
    results = measure(experiment.quick)
    tables = scaling_table(results), coverage_table(results), published_table(results)
    experiment.report(results, "\n\n".join(tables))


if __name__ == "__main__":
    main()
