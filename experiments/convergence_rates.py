"""Table EC.1 of Nakayama and Tuffin (2021): the rate alpha* at which a replicate's error falls."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import qmc

from experiments.harness import Experiment, markdown_table, seed_of
from experiments.sampling import LABELS
from sqmc.integration import estimate_rate, integrands
from sqmc.replication import fit_rate

INTEGRANDS = {"squared_product": "h_v", "oscillating_product": "h_b", "singular_product": "h_ub"}
POINT_SETS = ("sobol-shift", "sobol-linear", "lattice")
#: The paper's rates for each integrand and dimension, in the order of POINT_SETS.
PUBLISHED = {
    ("squared_product", 3): (1.3420, 1.3040, 1.4218),
    ("oscillating_product", 3): (0.6843, 0.6735, 0.6173),
    ("singular_product", 3): (0.6103, 0.6217, 0.5612),
    ("squared_product", 4): (1.2620, 1.1282, 1.1528),
    ("oscillating_product", 4): (0.6856, 0.6412, 0.6035),
    ("singular_product", 4): (0.6115, 0.5624, 0.5437),
}
#: The start of the lattice sequence's generating vector in Cools, Kuo and Nuyens (2006).
STANDARD_VECTOR = np.array([1, 182667, 469891, 498753])
#: The entries for h_v that disagree with the paper. They are measured again without sqmc's points.
CONTROLS = {
    (3, "lattice"): "Lat-RS, standard vector",
    (4, "lattice"): "Lat-RS, standard vector",
    (3, "sobol-shift"): "Sob-DS, SciPy's points",
}


def measure_rate(name, d, points, *, log2_sizes, n_replicates):
    rate = estimate_rate(
        getattr(integrands, name)(d),
        d,
        n_points=[2**m for m in log2_sizes],
        n_replicates=n_replicates,
        points=points,
        rng=seed_of("convergence_rates", name, d, points),
        workers=1,
    )
    paper = PUBLISHED[name, d][POINT_SETS.index(points)]
    return {"integrand": name, "d": d, "points": points, "paper": paper} | vars(rate)


def control_rate(d, points, *, log2_sizes, n_replicates):
    rng = np.random.default_rng(seed_of("convergence_rates", "control", d, points))
    f, sizes, deviations = integrands.squared_product(d), 2 ** np.array(log2_sizes), []
    for n in sizes:
        # Both point sets are held as 52-digit integers, in blocks that stay in cache.
        if points == "lattice":
            digits, combine = np.outer(np.arange(n), STANDARD_VECTOR[:d]) % n * (2**52 // n), np.add
        else:
            net = qmc.Sobol(d, scramble=False).random(n)
            digits, combine = (net * 2**52).astype(np.int64), np.bitwise_xor
        blocks = digits.reshape(-1, min(n, 4096), d)
        means = [
            np.mean([f((combine(block, shift) & 2**52 - 1) / 2**52).mean() for block in blocks])
            for shift in rng.integers(2**52, size=(n_replicates, d))
        ]
        deviations.append(np.std(means, ddof=1))
    paper = PUBLISHED["squared_product", d][POINT_SETS.index(points)]
    return {"d": d, "points": points, "paper": paper} | vars(fit_rate(sizes, deviations))


def draw(results):
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = dict(zip(PUBLISHED, figure.subplots(2, 3, sharex=True).flat, strict=True))
    for result in results:
        axes = panels[result["integrand"], result["d"]]
        sizes = np.array(result["n_points"], float)
        label = f"{LABELS[result['points']]} {result['rate']:.2f} (paper {result['paper']:.2f})"
        (dots,) = axes.loglog(sizes, result["deviations"], "o", ms=3, label=label)
        axes.loglog(sizes, result["constant"] * sizes ** -result["rate"], lw=1, c=dots.get_color())
    for (name, d), axes in panels.items():
        axes.set_title(f"{INTEGRANDS[name]}, d = {d}", fontsize=10)
        axes.legend(fontsize=8, loc="lower left")
    figure.supxlabel("points in a replicate", fontsize=10)
    figure.supylabel("standard deviation of a replicate", fontsize=10)
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("convergence_rates", __doc__, arguments)
    largest, n_replicates = (12, 20) if experiment.quick else (22, 100)
    design = {"log2_sizes": list(range(6, largest + 1)), "n_replicates": n_replicates}
    grid = [(name, d, points) for name, d in PUBLISHED for points in POINT_SETS]
    results = experiment.run(measure_rate, grid, design)
    controls = experiment.run(control_rate, CONTROLS, design)
    cell = "{rate:.2f} ± {stderr:.2f} ({paper:.2f})".format_map
    rows = {case: [INTEGRANDS[case[0]], case[1]] for case in PUBLISHED}
    for result in results:
        rows[result["integrand"], result["d"]].append(cell(result))
    header = ["Integrand", "d", *(f"{LABELS[points]} (paper)" for points in POINT_SETS)]
    second_table = markdown_table(
        ["Control on h_v", "d", "Rate (paper)"],
        [[CONTROLS[row["d"], row["points"]], row["d"], cell(row)] for row in controls],
    )
    experiment.save_figure(draw(results))
    experiment.report(
        {"rates": results, "controls": controls},
        f"{markdown_table(header, rows.values())}\n\n{second_table}",
    )


if __name__ == "__main__":
    main()
