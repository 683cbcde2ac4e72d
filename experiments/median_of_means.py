"""The median of replicates against their mean on a smooth integrand, as discussed by Owen.

After a linear scramble most replicates are far better than their variance suggests, and the
median ignores the rest. After a nested scramble they are nearly normal, and it gains nothing.
"""

import numpy as np
from matplotlib.figure import Figure

from experiments.harness import Experiment, markdown_table, seed_of
from experiments.sampling import LABELS, replicate_means
from sqmc.integration.integrands import sum_ueu
from sqmc.replication import confidence_interval, fit_rate

POINT_SETS = ("sobol-linear", "sobol")
#: Each way of combining replicates, and the interval that goes with it.
ESTIMATORS = {"mean": "t", "median": "median"}


def compare(points, d, log2_points, *, n_replicates, n_runs):
    rng = np.random.default_rng(seed_of("median_of_means", points, d, log2_points))
    f = sum_ueu(d)
    replicates = replicate_means(f, d, points, 2**log2_points, n_replicates * n_runs, rng)
    result = {"points": points, "d": d, "n_points": 2**log2_points}
    for estimator, interval in ESTIMATORS.items():
        found = confidence_interval(replicates.reshape(n_replicates, n_runs), interval=interval)
        result[estimator] = {
            "rmse": np.sqrt(np.mean((found.value - f.exact) ** 2)),
            "coverage": np.mean((found.low <= f.exact) & (f.exact <= found.high)),
        }
    return result


def summarise(results):
    """Return one curve for each dimension, point set and estimator."""
    curves = []
    for d, points in dict.fromkeys((result["d"], result["points"]) for result in results):
        chosen = [result for result in results if (result["d"], result["points"]) == (d, points)]
        sizes = [result["n_points"] for result in chosen]
        for estimator in ESTIMATORS:
            errors = [result[estimator]["rmse"] for result in chosen]
            curves.append(
                {
                    "d": d,
                    "points": points,
                    "estimator": estimator,
                    "n_points": sizes,
                    "rmse": errors,
                    "rate": fit_rate(sizes, errors).rate,
                    "coverage": np.mean([result[estimator]["coverage"] for result in chosen]),
                }
            )
    return curves


def draw(curves, dimensions):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = dict(zip(dimensions, figure.subplots(1, len(dimensions), sharey=True), strict=True))
    for curve in curves:
        panels[curve["d"]].loglog(
            curve["n_points"],
            curve["rmse"],
            "o-" if curve["estimator"] == "median" else "s--",
            color=f"C{POINT_SETS.index(curve['points'])}",
            ms=3,
            lw=1,
            label=f"{LABELS[curve['points']]}, {curve['estimator']}",
        )
    for d, axes in panels.items():
        axes.set_title(f"SumUeU, d = {d}", fontsize=10)
        axes.set_xlabel("points in a replicate")
    panels[dimensions[0]].set_ylabel("root mean squared error")
    panels[dimensions[0]].legend()
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("median_of_means", __doc__, arguments)
    dimensions = [1, 4]
    sizes, n_runs = (range(4, 11, 2), 40) if experiment.quick else (range(4, 15), 1000)
    results = experiment.run(
        compare,
        [(points, d, size) for d in dimensions for points in POINT_SETS for size in sizes],
        {"n_replicates": 11, "n_runs": n_runs},
    )
    curves = summarise(results)
    table = markdown_table(
        ["d", "Points", "Estimator", "Rate", f"RMSE at N = {2 ** sizes[-1]:,}", "Coverage"],
        [
            [
                curve["d"],
                LABELS[curve["points"]],
                curve["estimator"],
                f"{curve['rate']:.2f}",
                f"{curve['rmse'][-1]:.1e}",
                f"{curve['coverage']:.1%}",
            ]
            for curve in curves
        ],
    )
    experiment.save_figure(draw(curves, dimensions))
    experiment.report(curves, table)


if __name__ == "__main__":
    main()
