"""The precision of one default run on published smooth models, beside their reference values.

The series are read from $SQMC_REFERENCE_DATA; without it there is nothing to measure.
"""

import functools
import os
from pathlib import Path

import numpy as np
from tqdm import tqdm

import sqmc
from experiments import casebook, smooth_casebook
from experiments.harness import Experiment, markdown_table

N_RUNS = 32
#: Each model's reader, and its reference value, with that one's standard error.
CASES = {
    "cod": (casebook.cod, "-155.776 (0.006)"),
    "cod, diffuse start": (smooth_casebook.diffuse_cod, "-150.645 (0.008)"),
    "renewal": (casebook.renewal, "-973.186 (0.002)"),
    "six stocks": (smooth_casebook.stocks, "-12284.77 (0.02)"),
    "counts at 50 sites": (functools.partial(casebook.field, n_sites=50), "-1576.4 (0.1)"),
    "counts at 100 sites": (functools.partial(casebook.field, n_sites=100), "-3114.0 (0.2)"),
    "seal, 5 degrees of freedom": (smooth_casebook.seal, "-3285.8 (0.2)"),
    "seal, heavier tails": (
        functools.partial(smooth_casebook.seal, freedom=None),
        "-3333.0 (0.25)",
    ),
}


def _one(name, folder):
    read, reference = CASES[name]
    model, y = read(folder)
    found = sqmc.loglik(model, y, n_replicates=N_RUNS, rng=1, workers=1)
    return {
        "case": name,
        "sd": np.std(found.replicates, ddof=1),
        "loglik": f"{found.value:.3f} ({found.stderr:.3f})",
        "reference": reference,
        "warned": bool(found.warnings),
    }


def measure(quick):
    folder = os.environ.get("SQMC_REFERENCE_DATA")
    names = [] if quick or not folder else CASES
    return [_one(name, Path(folder)) for name in tqdm(names, "benchmark_smooth")]


def table(results):
    lines = [
        [row["case"], f"{row['sd']:.2g}", row["loglik"], row["reference"], "yes" * row["warned"]]
        for row in results
    ]
    return markdown_table(["Model", "A run's sd", "Log-likelihood", "Reference", "Warned"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_smooth", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, table(results))


if __name__ == "__main__":
    main()
