"""The coverage study of L'Ecuyer, Nakayama, Owen and Tuffin (2023): three intervals, 2,400 tasks.

A task is an integrand, a point set, a dimension, a number of points and a number of replicates.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from experiments.sampling import LABELS, replicate_means
from sqmc.integration.integrands import coverage_suite
from sqmc.replication import confidence_interval

INTEGRANDS = ("SumUeU", "MC2", "PieceLinGauss", "IndSumNormal", "SmoothGauss", "RidgeJohnsonSU")
INTERVALS = {"t": "Student t", "bootstrap-t": "Bootstrap t", "percentile": "Percentile bootstrap"}
#: The paper's limits on the observed coverage of a 95% interval.
TOO_LOW, TOO_HIGH = 0.927, 0.97
#: The paper's counts, out of 2,400 tasks.
PUBLISHED = {
    "Student t fails": 3,
    "Bootstrap t fails": 81,
    "Percentile bootstrap fails": 1698,
    "Bootstrap t fails, Sob-LMS on SumUeU": 44,
    "Bootstrap t fails, Sob-LMS on MC2": 30,
    "Bootstrap t fails, Sob-NUS": 6,
    "Bootstrap t fails, Sob-DS": 1,
    "Student t covers over 97%": 81,
    "Student t covers over 97%, Sob-LMS": 80,
    "Bootstrap t has infinite intervals": 21,
}


def distinct_draws(size, count, n_samples, rng):
    """Return indices below ``size``, shape (count, n_samples), with no repeat in any column."""
    indices = rng.integers(size, size=(count, n_samples))
    while (repeats := (np.diff(np.sort(indices, axis=0), axis=0) == 0).any(axis=0)).any():
        indices[:, repeats] = rng.integers(size, size=(count, repeats.sum()))
    return indices


def cover(points, d, log2_points, *, pool_size, replicate_counts, n_intervals, n_resamples):
    """Build a pool of estimates of each integral, and try every interval on samples from it."""
    rng = np.random.default_rng(seed_of("interval_coverage", points, d, log2_points))
    f = coverage_suite(d)
    pools = replicate_means(f, d, points, 2**log2_points, pool_size, rng).T
    rows = []
    for name, pool in zip(INTEGRANDS, pools, strict=True):
        case = {"integrand": name, "points": LABELS[points], "d": d, "log2_points": log2_points}
        shape = {"skewness": stats.skew(pool), "kurtosis": stats.kurtosis(pool, fisher=False)}
        for count in replicate_counts:
            samples = pool[distinct_draws(pool_size, count, n_intervals, rng)]
            row = case | shape | {"replicates": count}
            for interval in INTERVALS:
                with warnings.catch_warnings():  # Empty and infinite intervals count as they are.
                    warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
                    found = confidence_interval(
                        samples, interval=interval, n_resamples=n_resamples, rng=rng
                    )
                row[interval] = np.mean((found.low <= f.exact) & (f.exact <= found.high))
                if interval == "bootstrap-t":
                    row["infinite"] = np.isinf(found.high - found.low).sum()
            rows.append(row)
    return rows


def count_tasks(tasks):
    """Return our counterpart of each published count."""
    fails = tasks["bootstrap-t"] < TOO_LOW
    linear, generous = tasks.points == "Sob-LMS", tasks.t > TOO_HIGH
    chosen = [
        tasks.t < TOO_LOW,
        fails,
        tasks.percentile < TOO_LOW,
        fails & linear & (tasks.integrand == "SumUeU"),
        fails & linear & (tasks.integrand == "MC2"),
        fails & (tasks.points == "Sob-NUS"),
        fails & (tasks.points == "Sob-DS"),
        generous,
        generous & linear,
        tasks.infinite > 0,
    ]
    return {name: int(mask.sum()) for name, mask in zip(PUBLISHED, chosen, strict=True)}


def draw(tasks):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (interval, title) in zip(panels, INTERVALS.items(), strict=True):
        for count, group in tasks.groupby("replicates"):
            axes.plot(group["kurtosis"], 100 * group[interval], ".", ms=3, label=f"R = {count}")
        axes.axhline(95, color="black", lw=0.8)
        axes.axhline(100 * TOO_LOW, color="black", lw=0.8, ls="--")
        failures = (tasks[interval] < TOO_LOW).sum()
        axes.set(xscale="log", xlabel="kurtosis of a replicate")
        axes.set_title(f"{title}: {failures:,} of {len(tasks):,} fail", fontsize=10)
    panels[0].set_ylabel("coverage (%); dashed: failure")
    panels[0].legend(loc="lower left", markerscale=3)
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("interval_coverage", __doc__, arguments)
    if experiment.quick:
        dimensions, sizes = [4], [6, 8]
        design = {"pool_size": 1000, "replicate_counts": [5, 20], "n_resamples": 200}
    else:
        dimensions, sizes = [4, 8, 16, 32], [6, 8, 10, 12, 14]
        design = {"pool_size": 10_000, "replicate_counts": [5, 10, 20, 30], "n_resamples": 1000}
    grid = [(points, d, size) for size in sizes for d in dimensions for points in LABELS]
    rows = list(itertools.chain(*experiment.run(cover, grid, design | {"n_intervals": 1000})))
    tasks = pd.DataFrame(rows)
    counts = count_tasks(tasks)
    table = markdown_table(
        ["Tasks in which", f"sqmc, of {len(rows):,}", "Paper, of 2,400"],
        [(name, f"{counts[name]:,}", f"{paper:,}") for name, paper in PUBLISHED.items()],
    )
    experiment.save_figure(draw(tasks))
    experiment.report({"counts": counts, "tasks": rows}, table)


if __name__ == "__main__":
    main()
