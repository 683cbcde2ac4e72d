"""Time `fit`, standard errors included: beside TMB on one thread, and alone on harder models.

TMB needs R and Debian's r-cran-tmb, or the package from CRAN. Without it, its column is empty.
"""

import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

import sqmc
from experiments import published_models, reference
from experiments.benchmark_filter import best_time
from experiments.harness import Experiment, markdown_table
from experiments.peers import ONE_THREAD, peers_folder

HERE = Path(__file__).parent
N_SEEDS = 25
#: The exact maxima, from a grid filter.
MAXIMA = {
    "pound/dollar": [-0.9193, 0.97413, 0.17148],
    "polio": [0.2383, -3.746, 0.1614, -0.4803, 0.4137, -0.0108, 0.6606, 0.5226],
}


def tmb_fit(y, covariates, start):
    """Return TMB's time and estimates, or None if it is not installed."""
    rscript = shutil.which("Rscript")
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(TMB)"], capture_output=True).returncode
    ):
        print("R or its package TMB is missing, so TMB is skipped.", file=sys.stderr)
        return None
    folder = peers_folder() / "tmb"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(HERE / "tmb_models.cpp", folder)
    np.savetxt(folder / "data.txt", np.column_stack([y, *covariates]))
    command = [rscript, HERE / "tmb_peer.R", "data.txt", *map(str, start)]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | ONE_THREAD, text=True)
    seconds, *estimates = map(float, output.strip().splitlines()[-1].split())
    return {"seconds": seconds, "estimates": estimates}


def _beside_tmb(name, model, y, quick, peer):
    covariates = [model.z] if hasattr(model, "z") else []
    start = [*np.ravel(model.beta if covariates else model.mu), model.phi, model.sigma]
    fits = [sqmc.fit(model, y, rng=seed, workers=1) for seed in range(2 if quick else N_SEEDS)]
    tables = [fit.columns() for fit in fits]
    return {
        "case": name,
        "tmb": peer(y, covariates, start),
        "seconds": best_time(lambda: sqmc.fit(model, y, rng=0, workers=1), 0 if quick else 2),
        "estimates": [table["estimate"] for table in tables],
        "stderr": np.mean([table["stderr"] for table in tables], axis=0),
    }


def harder_cases():
    """Yield a name, a model at a rough start, and data."""
    model, y, _ = published_models.outbreak()
    yield "outbreak", model.replace(beta=1.5, gamma=0.4, reporting=0.9), y
    if os.environ.get("SQMC_REFERENCE_DATA"):
        model, y, _ = published_models.great_tits()
        yield "great tits", model.replace(r=1.5, K=150.0, s=0.3, start=120.0), y
        model = sqmc.models.MultivariateSV(mu=[0.0] * 3, phi=0.9, sigma=0.3, correlation=0.0)
        yield "three currencies", model, reference.read("three currencies")


def _alone(name, model, y):
    with warnings.catch_warnings(action="ignore"):
        sqmc.loglik(model, y, n_particles=16, n_replicates=2)  # Compiles.
        began = time.perf_counter()
        fit = sqmc.fit(model, y, rng=1)
    seconds = time.perf_counter() - began
    facts = {"size": len(fit.labels), "loglik": fit.loglik.value, "converged": fit.converged}
    return {"case": name, "seconds": seconds} | facts


def measure(quick, peer=tmb_fit):
    """Return the times and estimates beside TMB's, and the times of the harder fits."""
    y, name = reference.pound_dollar()
    cases = [(name, sqmc.models.StochasticVolatility(), y)]
    if (counts := reference.read("polio")) is not None:
        cases.append(("polio", sqmc.models.PoissonAR(z=reference.CASES["polio"].model.z), counts))
    beside = [_beside_tmb(*case, quick, peer) for case in tqdm(cases, "benchmark_fit")]
    return {"beside": beside, "alone": [] if quick else [_alone(*case) for case in harder_cases()]}


def _worst_error(row, estimates):
    if row["case"] not in MAXIMA:
        return None
    return np.abs((np.array(estimates) - MAXIMA[row["case"]]) / row["stderr"]).max()


def table(results):
    lines = []
    for row in results["beside"]:
        peer, error = row["tmb"], _worst_error(row, row["estimates"])
        line = [row["case"], f"{row['seconds']:.3f}", "", "", "", ""]
        if peer:
            ratio = peer["seconds"] / row["seconds"]
            line[2:4] = f"{peer['seconds']:.3f}", f"{ratio:.2f}x"
        if error is not None:
            line[4] = f"{error:.3f}"
            line[5] = f"{_worst_error(row, peer['estimates']):.3f}" if peer else ""
        lines.append(line)
    header = ["Series", "sqmc, s", "TMB, s", "Speed-up", "sqmc's worst error", "TMB's error"]
    return markdown_table(header, lines)


def harder_table(results):
    lines = [
        [
            row["case"],
            row["size"],
            f"{row['seconds']:.1f}",
            f"{row['loglik']:.2f}",
            "yes" if row["converged"] else "NO",
        ]
        for row in results["alone"]
    ]
    return markdown_table(["Model", "Parameters", "Seconds", "Log-likelihood", "Converged"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_fit", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, f"{table(results)}\n\n{harder_table(results)}")


if __name__ == "__main__":
    main()
