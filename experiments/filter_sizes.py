"""Gerber (2015), Figure 2: SQMC's error for any number of particles, beside powers of two.

The paper has every multiple of four up to 2^13. Here there are four sizes between each two powers.
"""

import functools
import warnings

import numpy as np
from matplotlib.figure import Figure

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from sqmc import models

MODELS = {
    "volatility": models.StochasticVolatility(),
    "toy": models.NonlinearToy(),
    "bivariate volatility": models.MultivariateSV(),
}
BETWEEN = (1.125, 1.25, 1.5, 1.75)


@functools.cache
def problem(name, n_steps):
    """Return a simulated series and its exact log-likelihood."""
    y = MODELS[name].simulate(n_steps, rng=seed_of("series", name))[1]
    # The bivariate model is two independent copies of the scalar one.
    scalar = MODELS[name if y.ndim == 1 else "volatility"]
    return y, sum(sqmc.grid_filter(scalar, column).loglik for column in np.atleast_2d(y.T))


def mean_squared_error(name, method, n_particles, n_steps, n_runs):
    y, truth = problem(name, n_steps)
    options = {"method": method, "proposal": "bootstrap", "rng": seed_of(name, method, n_particles)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
        runs = sqmc.loglik(MODELS[name], y, n_particles=n_particles, n_replicates=n_runs, **options)
    return np.mean((runs.replicates - truth) ** 2)


def rate(errors, sizes):
    return -np.polyfit(np.log(sizes), np.log([errors[n] for n in sizes]), 1)[0]


def summarise(name, ours, baseline):
    powers = list(baseline)
    large, others = powers[-5:], [n for n in ours if n > powers[-5] and n not in powers]
    line = np.exp(np.interp(np.log(others), np.log(powers), np.log([ours[n] for n in powers])))
    return {
        "model": name,
        "rate_powers": rate(ours, large),
        "rate_between": rate(ours, others),
        "rate_smc": rate(baseline, large),
        "penalty": np.median([ours[n] for n in others] / line),
        "gain": baseline[powers[-1]] / ours[powers[-1]],
    }


def draw(curves):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (name, (ours, baseline)) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        axes.loglog(*zip(*sorted(ours.items()), strict=True), lw=0.9, label="SQMC, any N")
        axes.loglog(list(baseline), [ours[n] for n in baseline], "o:", ms=3, label="powers of two")
        axes.loglog(*zip(*baseline.items(), strict=True), "k--", lw=0.8, label="SMC")
        axes.set_title(name, fontsize=10)
        axes.legend(fontsize=8, loc="lower left")
    figure.supxlabel("particles, N", fontsize=10)
    figure.supylabel("mean squared error", fontsize=10)
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("filter_sizes", __doc__, arguments)
    levels, n_steps, n_runs = (8, 8, 20) if experiment.quick else (13, 100, 700)
    powers = [2**level for level in range(3, levels + 1)]
    sizes = {
        "sqmc": powers + [int(n * share) for n in powers[:-1] for share in BETWEEN],
        "smc": powers,
    }
    tasks = [(name, method, n) for name in MODELS for method in sizes for n in sizes[method]]
    errors = iter(experiment.run(mean_squared_error, tasks, {"n_steps": n_steps, "n_runs": n_runs}))
    curves = {name: [{n: next(errors) for n in own} for own in sizes.values()] for name in MODELS}
    rows = [summarise(name, *pair) for name, pair in curves.items()]
    header = ["Model", "Rate, powers of two", "Rate, other N", "Rate, SMC", "Penalty", "Gain"]
    lines = [
        [
            row["model"],
            *(f"{value:.2f}" for value in list(row.values())[1:-1]),
            f"{row['gain']:,.0f}",
        ]
        for row in rows
    ]
    experiment.save_figure(draw(curves))
    experiment.report(rows, markdown_table(header, lines))


if __name__ == "__main__":
    main()
