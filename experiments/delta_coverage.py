"""How often 95% delta-method intervals cover a ratio, a standard deviation and a correlation.

The estimator is that of Nakayama et al. (2024), whose paper has no experiment. Here
x = exp(a . z) and y = exp(b . z), where z has four independent entries of mean 0 and variance 1.
Uniform entries make the integrands bounded; normal ones make them unbounded and skewed.
"""

import math
import warnings

import numpy as np
from matplotlib.figure import Figure
from scipy import special, stats

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from experiments.sampling import LABELS, replicate_means
from sqmc.replication import confidence_interval, correlation, ratio, standard_deviation

A = np.array([0.4, 0.2, 0.1, 0.1])
B = np.array([0.1, 0.3, -0.2, 0.1])
#: For each law of z: its quantile function, and E exp(c z).
INPUTS = {
    "uniform": (lambda u: 12**0.5 * (u - 0.5), lambda c: np.sinh(3**0.5 * c) / (3**0.5 * c)),
    "normal": (special.ndtri, lambda c: np.exp(c**2 / 2)),
}
#: Each target's function of means, and which of the columns x, y, x**2, y**2, x y it takes.
TARGETS = {
    "ratio": (ratio, [0, 1]),
    "standard deviation": (standard_deviation, [0, 2]),
    "correlation": (correlation, [0, 1, 2, 3, 4]),
}


def true_values(inputs):
    """Return the closed form of each target, and of E x**2."""
    x, y, xx, yy, xy = (INPUTS[inputs][1](c).prod() for c in (A, B, 2 * A, 2 * B, A + B))
    return {
        "ratio": x / y,
        "standard deviation": math.sqrt(xx - x**2),
        "correlation": (xy - x * y) / math.sqrt((xx - x**2) * (yy - y**2)),
        "mean square": xx,
    }


def count_hits(inputs, points, n_points, *, n_replicates, n_intervals):
    def columns(u):
        z = INPUTS[inputs][0](u)
        x, y = np.exp(z @ A), np.exp(z @ B)
        return np.array([x, y, x * x, y * y, x * y]).T

    rng = np.random.default_rng(seed_of("delta_coverage", inputs, points, n_points))
    replicates = replicate_means(columns, len(A), points, n_points, n_intervals * n_replicates, rng)
    runs = replicates.reshape(n_intervals, n_replicates, -1)
    truth, coverage = true_values(inputs), {}
    for target, (g, chosen) in TARGETS.items():
        with warnings.catch_warnings():  # An interval that comes with a warning counts too.
            warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
            found = [sqmc.delta_method(g, run[:, chosen]) for run in runs]
        coverage[target] = np.mean([one.low <= truth[target] <= one.high for one in found])
    # A control with no delta method in it: Student's interval for the plain mean of x**2.
    plain, exact = confidence_interval(runs[:, :, 2].T), truth["mean square"]
    coverage["mean square"] = np.mean((plain.low <= exact) & (exact <= plain.high))
    return {
        "inputs": inputs,
        "points": points,
        "n_points": n_points,
        "n_intervals": n_intervals,
        "coverage": coverage,
        "skewness": stats.skew(replicates[:, 2]),
    }


def draw(rows):
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    cases = list(dict.fromkeys((row["inputs"], row["points"]) for row in rows))
    panels = figure.subplots(1, 3, sharey=True)
    for axes, target in zip(panels, TARGETS, strict=True):
        axes.axhspan(93, 97, color="0.92")
        axes.axhline(95, color="black", lw=0.8)
        for place, (inputs, points) in enumerate(cases):
            chosen = [row for row in rows if (row["inputs"], row["points"]) == (inputs, points)]
            shares = np.array([row["coverage"][target] for row in chosen])
            axes.errorbar(
                [row["n_points"] * 1.04**place for row in chosen],  # Nudged apart.
                100 * shares,
                196 * np.sqrt(shares * (1 - shares) / chosen[0]["n_intervals"]),
                fmt="o-" if inputs == "uniform" else "s--",
                ms=3,
                lw=1,
                label=f"{inputs} inputs, {LABELS[points]}",
            )
        axes.set_xscale("log", base=2)
        axes.set_title(target, fontsize=10)
        axes.set_xlabel("points in a replicate")
    panels[0].set_ylabel("coverage (%), with 95% error bars")
    panels[0].legend(loc="lower left", fontsize=8)
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("delta_coverage", __doc__, arguments)
    if experiment.quick:
        point_sets, sizes, n_intervals = ["sobol"], [256], 400
    else:
        point_sets, sizes, n_intervals = ["sobol", "lattice-baker"], [64, 256, 1024], 4000
    rows = experiment.run(
        count_hits,
        [(inputs, points, size) for inputs in INPUTS for points in point_sets for size in sizes],
        {"n_replicates": 16, "n_intervals": n_intervals},
    )
    table = markdown_table(
        ["Inputs", "Points", "N", *map(str.capitalize, TARGETS), "Control", "Skewness"],
        [
            [
                row["inputs"],
                LABELS[row["points"]],
                f"{row['n_points']:,}",
                *(f"{share:.1%}" for share in row["coverage"].values()),
                f"{row['skewness']:z.1f}",
            ]
            for row in rows
        ],
    )
    experiment.save_figure(draw(rows))
    experiment.report(rows, table)


if __name__ == "__main__":
    main()
