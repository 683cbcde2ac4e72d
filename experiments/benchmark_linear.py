"""Time `fit` beside statsmodels on linear Gaussian models, standard errors included, on one thread.

The series are read from $SQMC_REFERENCE_DATA; without it there is nothing to time.
"""

import os
import time
import warnings
from pathlib import Path

from tqdm import tqdm

import sqmc
from experiments import linear_casebook as casebook
from experiments.harness import Experiment, markdown_table

CASES = {
    "yield curve": (casebook.yields, casebook.yields_peer),
    "dynamic factor": (casebook.factor, casebook.factor_peer),
    "dynamic factor, matrices by SciPy": (
        lambda folder: casebook.factor(folder, casebook.MatrixFactor),
        casebook.factor_peer,
    ),
}


def _timed(work, n_runs):
    """Return the least processor time of some runs, and the result."""
    seconds = []
    for _ in range(n_runs):
        began, result = time.process_time(), work()
        seconds.append(time.process_time() - began)
    return min(seconds), result


def _one(name, folder, n_runs):
    read, as_peer = CASES[name]
    model, y = read(folder)

    def theirs():
        result = as_peer(model, y).fit(maxiter=1000, disp=False)
        return result.llf, result.bse

    with warnings.catch_warnings(action="ignore"):
        seconds, fit = _timed(lambda: sqmc.fit(model, y, rng=1, workers=1), 1 + n_runs)
        peer_seconds, (peer_loglik, _) = _timed(theirs, n_runs)
    facts = {"size": len(fit.labels), "loglik": fit.loglik.value, "converged": fit.converged}
    return facts | {"case": name, "seconds": seconds, "peer": [peer_seconds, peer_loglik]}


def measure(quick):
    folder = os.environ.get("SQMC_REFERENCE_DATA")
    names = [] if quick or not folder else CASES
    return [_one(name, Path(folder), 2) for name in tqdm(names, "benchmark_linear")]


def table(results):
    lines = [
        [
            row["case"],
            row["size"],
            f"{row['seconds']:.2f}",
            f"{row['peer'][0]:.2f}",
            f"{row['peer'][0] / row['seconds']:.1f}x",
            f"{row['loglik']:.4f}" + " (not converged)" * (not row["converged"]),
            f"{row['peer'][1]:.4f}",
        ]
        for row in results
    ]
    times = ["sqmc, s", "statsmodels, s", "Speed-up"]
    return markdown_table(["Model", "Parameters", *times, "sqmc's maximum", "statsmodels'"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_linear", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, table(results))


if __name__ == "__main__":
    main()
