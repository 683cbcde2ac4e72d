"""Time `fit` with its standard errors: beside TMB, and alone on harder models, on one thread.

TMB needs R and Debian's r-cran-tmb, or the package from CRAN. Without it, its column is empty.
"""

import os
import shutil
import subprocess
import sys
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
from scipy import stats
from tqdm import tqdm

import sqmc
from experiments import casebook, published_models, reference, smooth_casebook
from experiments.harness import Experiment, markdown_table
from experiments.peers import ONE_THREAD, peers_folder
from sqmc.inference.space import Space, free_names, transform_of

HERE = Path(__file__).parent
#: The most fits whose errors are taken, and the seconds after which no more are made.
N_SEEDS, SEED_SECONDS = 25, 6
WARM_UP_SECONDS = 15
#: The exact maxima: the first two from a grid filter. Other cases take a step by a precise score.
MAXIMA = {
    "pound/dollar": [-0.9193, 0.97413, 0.17148],
    "polio": [0.2383, -3.746, 0.1614, -0.4803, 0.4137, -0.0108, 0.6606, 0.5226],
    "cod": [
        *(-10.840, -9.390, -8.905, -8.661, -8.299, -2.192, -0.690, -2.344),
        *(-0.277, -1.545, -2.363, -0.459, -1.268, 1.847, -13.86, 0.9086),
    ],
}


def tmb_fit(model, y, tables):
    """Return TMB's time, log-likelihood and estimates, or None if it is not installed."""
    rscript = shutil.which("Rscript")
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(TMB)"], capture_output=True).returncode
    ):
        print("R or its package TMB is missing, so TMB is skipped.", file=sys.stderr)
        return None
    source = HERE / "tmb_models.cpp"
    folder = peers_folder() / f"tmb-{zlib.crc32(source.read_bytes()):08x}"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, folder)
    space = Space({name: transform_of(model, name) for name in free_names(model, None)})
    tables = {"y": y, "p": space.unconstrain(model), "x": np.zeros(np.shape(y))} | tables
    for name, values in tables.items():
        np.savetxt(folder / f"{name}.txt", values)
    command = [rscript, HERE / "tmb_peer.R", type(model).__name__, *tables]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | ONE_THREAD, text=True)
    seconds, loglik, *point = map(float, output.strip().splitlines()[-1].split())
    return {"seconds": seconds, "loglik": loglik, "estimates": space.entries(np.array(point))}


def _timed_fit(model, y, seed):
    began, fit = time.process_time(), sqmc.fit(model, y, rng=seed, workers=1)
    return time.process_time() - began, fit


def _by_precise_score(fit, y):
    """Return the maximum after Newton's step from a fit, with NaN where it has no error."""
    known = np.isfinite(fit.columns()["stderr"])
    score = sqmc.score(fit.model, y, n_particles=512, n_replicates=8, rng=N_SEEDS)
    slope = np.concatenate([np.ravel(own) for own in score.value.values()])
    return fit.columns()["estimate"] + fit.covariance[:, known] @ slope[known]


def _beside_tmb(name, model, y, tables, quick, peer):
    _timed_fit(model, y, N_SEEDS)  # Compiles.
    timed = [_timed_fit(model, y, 0)]
    while len(timed) < (2 if quick else N_SEEDS) and sum(t for t, _ in timed) < SEED_SECONDS:
        timed.append(_timed_fit(model, y, len(timed)))
    columns = [fit.columns() for _, fit in timed]
    return {
        "case": name,
        "maximum": MAXIMA.get(name) or (None if quick else _by_precise_score(timed[0][1], y)),
        "tmb": peer(model, y, tables),
        "seconds": np.median([seconds for seconds, _ in timed]),
        "loglik": np.mean([fit.loglik.value for _, fit in timed]),
        "estimates": [table["estimate"] for table in columns],
        "stderr": np.mean([table["stderr"] for table in columns], axis=0),
    }


def shared_cases(quick):
    """Yield a name, a model at a rough start, data, and the other tables that TMB needs."""
    y, name = reference.pound_dollar()
    yield name, sqmc.models.StochasticVolatility(), y, {}
    if quick or not (folder := os.environ.get("SQMC_REFERENCE_DATA")):
        return
    z = reference.CASES["polio"].model.z
    yield "polio", sqmc.models.PoissonAR(z=z), reference.read("polio"), {"z": z}
    model, y = smooth_casebook.rough_cod(Path(folder))
    tables = {name: getattr(model, name) for name in ("mortality", "maturity", "weight")}
    yield (
        "cod",
        model,
        y,
        tables | {"x": np.tile(model.initial().ppf(np.full(13, 0.5)), (len(y), 1))},
    )
    model, y = casebook.renewal(Path(folder))
    delays = np.column_stack([model.generation, casebook._daily(stats.lognorm(0.45, scale=6.5))])
    yield "renewal", model, y, {"delays": delays, "x": np.append(np.zeros(len(y)), 5.0)}
    for n_sites in 50, 100:
        model, y = casebook.field(Path(folder), n_sites)
        yield f"counts at {n_sites} sites", model, y, {"distance": model.distance}


def many_regressors():
    """Return a model with 198 regressors that have no effect, and counts on which they do."""
    generator = np.random.default_rng(0)
    model = sqmc.models.PoissonAR(z=generator.normal(size=(2000, 198)) / 14)
    return model, model.replace(beta=generator.normal(size=198)).simulate(2000, rng=0)[1]


def harder_cases():
    """Yield a name, a model at a rough start, and data."""
    model, y, _ = published_models.outbreak()
    yield "outbreak", model.replace(beta=1.5, gamma=0.4, reporting=0.9), y
    if os.environ.get("SQMC_REFERENCE_DATA"):
        model, y, _ = published_models.great_tits()
        yield "great tits", model.replace(r=1.5, K=150.0, s=0.3, start=120.0), y
        model = sqmc.models.MultivariateSV(mu=[0.0] * 3, phi=0.9, sigma=0.3, correlation=0.0)
        yield "three currencies", model, reference.read("three currencies")
        for read in smooth_casebook.stocks, smooth_casebook.jumps, smooth_casebook.seal:
            yield read.__name__, *read(Path(os.environ["SQMC_REFERENCE_DATA"]))
    yield "a regression of counts", *many_regressors()


def _alone(name, model, y):
    with warnings.catch_warnings(action="ignore"):
        sqmc.fit(model, y, max_seconds=WARM_UP_SECONDS, rng=0)  # Compiles.
        seconds, fit = _timed_fit(model, y, 1)
    facts = {"size": len(fit.labels), "loglik": fit.loglik.value, "converged": fit.converged}
    return {"case": name, "seconds": seconds} | facts


def measure(quick, peer=tmb_fit):
    """Return the times and estimates beside TMB's, and the times of the harder fits."""
    beside = [
        _beside_tmb(*case, quick, peer) for case in tqdm(shared_cases(quick), "benchmark_fit")
    ]
    return {"beside": beside, "alone": [] if quick else [_alone(*case) for case in harder_cases()]}


def _worst_error(row, estimates):
    if row["maximum"] is None:
        return None
    return np.nanmax(np.abs((np.array(estimates) - row["maximum"]) / row["stderr"]))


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
