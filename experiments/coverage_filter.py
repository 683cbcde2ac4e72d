"""How often the intervals of ``loglik`` miss the exact value without a warning.

Each cell has 1,000 intervals: 100 on each of ten simulated series. The truth is the grid filter's.
"""

import functools
import itertools
import warnings

import numpy as np
from scipy import stats

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from sqmc import models

N_STEPS = 40
#: For each model, what replaces two of its observations in a series with outliers.
OUTLIERS = {
    "volatility": lambda y: 8 * y.std(),
    "toy": lambda y: y.max() + 10,
    "Poisson": lambda y: np.ceil(y.mean() + 8 * y.std()),
}
#: Half-widths that take some hundreds of particles on clean data.
TOLERANCES = {"volatility": 0.005, "toy": 0.2, "Poisson": 0.005}
MISS_LIMIT, CALM_SPREAD = 0.07, 0.2


@functools.cache
def problem(name, outliers, series):
    """Return a model, one of its series, and the exact log-likelihood."""
    model = {
        "volatility": models.StochasticVolatility(),
        "toy": models.NonlinearToy(),
        "Poisson": models.PoissonAR(z=np.ones(N_STEPS), beta=0.5, phi=0.7),
    }[name]
    y = model.simulate(N_STEPS, rng=seed_of("series", name, series))[1]
    if outliers:
        y[[N_STEPS // 3, 2 * N_STEPS // 3]] = OUTLIERS[name](y)
    exact = sqmc.grid_filter(model, y)
    if exact.warnings:
        raise RuntimeError(f"No exact value for {name}: {exact.warnings[0]}")
    return model, y, exact.loglik


def intervals(name, proposal, outliers, size, series, n_intervals):
    """Return, for each interval, whether it missed and warned, and its replicates' spread."""
    model, y, truth = problem(name, outliers, series)
    options = {"n_particles": size}
    if size == "tol":
        options = {"tol": TOLERANCES[name], "max_work": 2**12 * 16 * N_STEPS}
    generator, rows = np.random.default_rng(seed_of(name, proposal, outliers, size, series)), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
        for _ in range(n_intervals):
            one = sqmc.loglik(model, y, proposal=proposal, rng=generator, workers=1, **options)
            missed = not one.low <= truth <= one.high
            rows.append([missed, bool(one.warnings), one.replicates.std(ddof=1)])
    return rows


def summarise(cell, rows):
    missed, warned, spread = np.array(rows).T
    silent, calm = int((missed * (1 - warned)).sum()), warned[spread < CALM_SPREAD]
    return {
        **dict(zip(("model", "proposal", "outliers", "size"), cell, strict=True)),
        "n_intervals": len(rows),
        "silent_misses": silent / len(rows),
        "warned": warned.mean(),
        "n_calm": len(calm),
        "calm_warned": int(calm.sum()),
        "p_value": stats.binom.sf(silent - 1, len(rows), MISS_LIMIT),
    }


def report(cells, sizes):
    rows = [
        [model, proposal, "yes" if outliers else "no"]
        + [f"{100 * one['silent_misses']:.1f} ({100 * one['warned']:.0f})" for one in own]
        for (model, proposal, outliers), own in itertools.groupby(
            cells, lambda one: (one["model"], one["proposal"], one["outliers"])
        )
    ]
    header = ["Model", "Proposal", "Outliers", *(f"N = {n:,}" for n in sizes[:-1]), "`tol`"]
    worst = max(cells, key=lambda one: one["silent_misses"])
    clean = [one for one in cells if not one["outliers"] and one["n_calm"]]
    share = max(one["calm_warned"] / one["n_calm"] for one in clean)
    return (
        f"{markdown_table(header, rows)}\n\nThe worst cell has {worst['silent_misses']:.1%} silent "
        f"misses (p = {worst['p_value']:.2g} against {MISS_LIMIT:.0%}). On clean data, "
        f"{sum(one['calm_warned'] for one in clean):,} of the "
        f"{sum(one['n_calm'] for one in clean):,} intervals whose replicates had a standard "
        f"deviation under {CALM_SPREAD} warned, and in no cell more than {share:.1%}."
    )


def main(arguments=None):
    experiment = Experiment.from_command_line("coverage_filter", __doc__, arguments)
    sizes, n_series, n_intervals = (64, 100, 256, 1000, 4096, "tol"), 10, 100
    if experiment.quick:
        sizes, n_series, n_intervals = (100, "tol"), 1, 3
    # On the toy model "auto" is the bootstrap.
    pairs = [(name, "auto") for name in OUTLIERS]
    pairs += [(name, "bootstrap") for name in OUTLIERS if name != "toy"]
    cells = [(*pair, *rest) for pair in pairs for rest in itertools.product((False, True), sizes)]
    tasks = [(*cell, series) for cell in cells for series in range(n_series)]
    results = iter(experiment.run(intervals, tasks, {"n_intervals": n_intervals}))
    summary = [
        summarise(cell, [row for _ in range(n_series) for row in next(results)]) for cell in cells
    ]
    experiment.report(summary, report(summary, sizes))


if __name__ == "__main__":
    main()
