"""Figure 1 of Gerber (2015): scrambled Sobol' points for any N, against powers of two."""

import numpy as np
from matplotlib.figure import Figure

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from sqmc.integration import integrands
from sqmc.replication import fit_rate

#: The paper's phi_1 to phi_4, with their dimensions.
INTEGRANDS = {"coordinate_sum": 3, "hinge": 3, "half_space": 3, "centred_product": 6}
#: Rates are fitted over this many doublings of N, at the large end.
OCTAVES = 8


def mean_squared_errors(name, d, *, log2_points, n_runs):
    """Return the mean squared error after each of the first ``2**log2_points`` points."""
    rng = np.random.default_rng(seed_of("arbitrary_size", name))
    f = getattr(integrands, name)(d)
    sizes = np.arange(1, 2**log2_points + 1)
    total = np.zeros(len(sizes))
    for _ in range(n_runs):
        total += np.cumsum(f(sqmc.Sobol(d, rng=rng).random(len(sizes))) - f.exact) ** 2
    return total / n_runs / sizes**2


def summarise(name, mse):
    """Compare the powers of two with the sizes between them, in the top octaves."""
    powers = len(mse) >> np.arange(OCTAVES, -1, -1)
    octaves = [mse[n : 2 * n - 1] for n in powers[:-1]]
    between = np.arange(powers[-2] + 1, powers[-1])
    joined = np.exp(np.interp(np.log(between), np.log(powers), np.log(mse[powers - 1])))
    return {
        "integrand": name,
        "rate_powers": fit_rate(powers, mse[powers - 1]).rate,
        "rate_between": fit_rate(powers[:-1], [np.median(octave) for octave in octaves]).rate,
        # In the last octave: the typical error over the line that joins the powers of two, and
        # the share of sizes that improve on the power of two below them.
        "penalty": np.median(mse[between - 1] / joined),
        "improving": np.mean(mse[between - 1] < mse[powers[-2] - 1]),
    }


def draw(curves):
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).flat
    for number, (axes, (name, mse)) in enumerate(zip(panels, curves.items(), strict=True), 1):
        sizes = np.arange(1.0, len(mse) + 1)
        powers = 2 ** np.arange(len(mse).bit_length())
        axes.loglog(sizes, mse, lw=0.6, label="every N")
        axes.loglog(powers, mse[powers - 1], "o:", ms=3, label="powers of two")
        axes.loglog(powers, mse[0] / powers, "k--", lw=0.8, label="$N^{-1}$ (Monte Carlo)")
        if name == "centred_product" and len(mse) > 2**14:
            tail = powers[14:]  # From here the paper expects the asymptotic rate.
            axes.loglog(tail, mse[tail[0] - 1] * (tail[0] / tail) ** 2, "k", label="$N^{-2}$")
        axes.set_title(rf"$\varphi_{number}$: {name}, d = {INTEGRANDS[name]}", fontsize=10)
        axes.legend(fontsize=8, loc="lower left")
    figure.supxlabel("points, N", fontsize=10)
    figure.supylabel("mean squared error", fontsize=10)
    return figure


def main(arguments=None):
    experiment = Experiment.from_command_line("arbitrary_size", __doc__, arguments)
    log2_points, n_runs = (12, 100) if experiment.quick else (18, 1000)
    design = {"log2_points": log2_points, "n_runs": n_runs}
    results = experiment.run(mean_squared_errors, INTEGRANDS.items(), design)
    curves = dict(zip(INTEGRANDS, map(np.array, results), strict=True))
    rows = [summarise(name, mse) for name, mse in curves.items()]
    table = markdown_table(
        ["Integrand", "Rate, powers of two", "Rate, other N", "Penalty", "N that improve"],
        [
            [
                f"`{row['integrand']}`",
                f"{row['rate_powers']:.2f}",
                f"{row['rate_between']:.2f}",
                f"{row['penalty']:,.{2 if row['penalty'] < 10 else 0}f}",
                f"{row['improving']:.0%}",
            ]
            for row in rows
        ],
    )
    experiment.save_figure(draw(curves))
    experiment.report(rows, table)


if __name__ == "__main__":
    main()
