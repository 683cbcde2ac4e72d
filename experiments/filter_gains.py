"""What the points and the proposal each gain: on real series, and as the dimension grows.

The real series are read from $SQMC_REFERENCE_DATA, and left out without it.
"""

import functools
import warnings

import numpy as np
from matplotlib.figure import Figure

import sqmc
from experiments import reference
from experiments.harness import Experiment, markdown_table, seed_of
from sqmc import models

FILTERS = {
    "SMC": ("smc", "bootstrap"),
    "SQMC": ("sqmc", "bootstrap"),
    "SMC, auto": ("smc", "auto"),
    "SQMC, auto": ("sqmc", "auto"),
}


@functools.cache
def problem(name):
    """Return the model, data and log-likelihood of a real series, or of a dimension."""
    if isinstance(name, int):  # Independent components, so that the grid filter is exact.
        model = models.MultivariateSV(mu=[-0.1] * name)
        y = model.simulate(50, rng=seed_of("series", name))[1]
        return model, y, sum(sqmc.grid_filter(models.StochasticVolatility(), c).loglik for c in y.T)
    model, y = reference.CASES[name].model, reference.read(name)
    if name == "Nile":
        return model, y, sqmc.kalman_filter(model, y).loglik
    exact = reference.CASES[name].exact
    return model, y, exact or sqmc.loglik(model, y, n_particles=2**14, rng=seed_of(name)).value


def measure(name, label, n_particles, n_runs):
    """Return the mean squared error of one run, and the proposal used."""
    (model, y, truth), (method, proposal) = problem(name), FILTERS[label]
    options = {"method": method, "proposal": proposal, "rng": seed_of(name, label)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
        runs = sqmc.loglik(model, y, n_particles=n_particles, n_replicates=n_runs, **options)
    return {"mse": np.mean((runs.replicates - truth) ** 2), "proposal": runs.proposal}


def table(title, results):
    def gain(worse, better):
        ratio = worse["mse"] / better["mse"]
        return "exact" if ratio > 1e12 else f"{float(f'{ratio:.2g}'):,.10g}"

    rows = [
        [
            name,
            *(f"{one['mse']:.2g}" for one in row),
            gain(*row[:2]),
            gain(*row[1::2]),
            row[-1]["proposal"],
        ]
        for name, row in results.items()
    ]
    return markdown_table([title, *FILTERS, "Gain, points", "Gain, proposal", "auto is"], rows)


def draw(results):
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    labels = (
        "ordinary particle filter",
        "SQMC",
        "twisted particle filter",
        "twisted SQMC (default)",
    )
    for column, label in enumerate(labels):
        errors = [row[column]["mse"] for row in results.values()]
        axes.semilogy(list(results), errors, "o--" if column % 2 == 0 else "o-", ms=4, label=label)
    axes.set(xlabel="state dimension", ylabel="mean squared error of the log-likelihood")
    axes.set_xticks(list(results))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("filter_gains", __doc__, arguments)
    series, dimensions, n_runs = list(reference.CASES), (1, 2, 3, 4, 6, 10, 15, 20), 300
    if experiment.quick:
        series, dimensions, n_runs = ["polio"], (1, 2), 10
    series = [name for name in series if reference.read(name) is not None]
    tasks = [(name, label) for name in (*dimensions, *series) for label in FILTERS]
    found = iter(experiment.run(measure, tasks, {"n_particles": 1024, "n_runs": n_runs}))
    by_dimension, real = (
        {name: [next(found) for _ in FILTERS] for name in names} for names in (dimensions, series)
    )
    experiment.save_figure(draw(by_dimension))
    text = f"{table('d', by_dimension)}\n\n{table('Series', real)}"
    experiment.report({"dimensions": by_dimension, "series": real}, text)


if __name__ == "__main__":
    main()
