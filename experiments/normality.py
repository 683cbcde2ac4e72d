"""The Shapiro-Wilk study of Nakayama and Tuffin (2021), Figure EC.5.

A budget of n evaluations is split into n**c points and n**(1 - c) replicates. For which c does
the overall mean look normal?
"""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from experiments.convergence_rates import INTEGRANDS, POINT_SETS
from experiments.harness import Experiment, markdown_table, seed_of
from experiments.sampling import LABELS, replicate_means
from sqmc.integration import integrands

SIGNIFICANCE = 0.05
SMALLEST_DRAWN = 1e-12


def shapiro_wilk(points, log2_points, *, d, log2_budget, n_estimates):
    """Test ``n_estimates`` overall means of each integrand for normality."""
    rng = np.random.default_rng(seed_of("normality", points, log2_points))
    functions = [getattr(integrands, name)(d) for name in INTEGRANDS]
    count = n_estimates * 2 ** (log2_budget - log2_points)
    replicates = replicate_means(
        lambda u: np.array([f(u) for f in functions]).T, d, points, 2**log2_points, count, rng
    )
    estimates = replicates.reshape(n_estimates, -1, len(functions)).mean(axis=1)
    return [
        {
            "integrand": f.name,
            "points": points,
            "c": log2_points / log2_budget,
            "p_value": stats.shapiro(stats.zscore(sample)).pvalue,
            "skewness": stats.skew(sample),
        }
        for f, sample in zip(functions, estimates.T, strict=True)
    ]


def curve(rows, name, points):
    """Return c and the p-values for one integrand and point set."""
    chosen = [row for row in rows if (row["integrand"], row["points"]) == (name, points)]
    return np.array([(row["c"], row["p_value"]) for row in chosen]).T


def draw(rows):
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (name, title) in zip(panels, INTEGRANDS.items(), strict=True):
        for points in POINT_SETS:
            c, p_values = curve(rows, name, points)
            shown = np.maximum(p_values, SMALLEST_DRAWN)
            axes.semilogy(c, shown, "o-", ms=3, lw=1, label=LABELS[points])
        axes.axhline(SIGNIFICANCE, color="black", lw=0.8, ls="--")
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("c")
    panels[0].set_ylabel(f"p-value, cut off at {SMALLEST_DRAWN:g}; dashed: 5%")
    panels[1].legend(loc="lower left")
    return figure


def rejections(rows, name, points):
    c, p_values = curve(rows, name, points)
    rejected = c[p_values < SIGNIFICANCE]
    where = f" (c = {', '.join(f'{x:.2f}' for x in rejected)})" if 0 < len(rejected) < 5 else ""
    return f"{len(rejected)} of {len(c)}{where}"


def main(arguments=None):
    experiment = Experiment.from_command_line("normality", __doc__, arguments)
    log2_budget = 8 if experiment.quick else 14
    results = experiment.run(
        shapiro_wilk,
        [(points, size) for points in POINT_SETS for size in range(2, log2_budget - 1)],
        {"d": 4, "log2_budget": log2_budget, "n_estimates": 100},
    )
    rows = [row for result in results for row in result]
    table = markdown_table(
        ["Rejections at 5%", *(LABELS[points] for points in POINT_SETS)],
        [
            [title, *(rejections(rows, name, points) for points in POINT_SETS)]
            for name, title in INTEGRANDS.items()
        ],
    )
    experiment.save_figure(draw(rows))
    experiment.report(rows, table)


if __name__ == "__main__":
    main()
