"""Time a long backtest with refits, and a band that carries a fit's error, on one thread."""

import os
import time
from pathlib import Path

import numpy as np

import sqmc
from experiments import smooth_casebook
from experiments.harness import Experiment, markdown_table


def _backtest(folder, quick):
    model, y = smooth_casebook.jumps(folder)
    sqmc.backtest(model, y[:600], start=-50, refit_every=50, rng=1, workers=1)  # Compiles.
    n_days, began = 50 if quick else 1000, time.process_time()
    result = sqmc.backtest(model, y, start=-n_days, refit_every=50, rng=1, workers=1)
    outcome = f"mean log score {result.log_score.mean():.3f}"
    return f"Backtest of {n_days:,} days, refitted every 50", time.process_time() - began, outcome


def _band(folder):
    model, y = smooth_casebook.diffuse_cod(folder)
    fitted = sqmc.fit(model, y, rng=1, workers=1)
    sqmc.smooth(fitted.model, y, rng=1)  # Compiles.
    began = time.process_time()
    biomass = sqmc.smooth(fitted, y, rng=1).derived(
        lambda x, params: np.exp(x[-1, :7]) @ (params["maturity"][-1] * params["weight"][-1])
    )
    low, _, high = biomass.quantiles.ravel()
    return "95% band for the biomass", time.process_time() - began, f"{low:,.0f} to {high:,.0f}"


def measure(quick):
    """Return each task's name, seconds and outcome, or nothing without the reference data."""
    if not (folder := os.environ.get("SQMC_REFERENCE_DATA")):
        return []
    return [_backtest(Path(folder), quick), _band(Path(folder))]


def table(rows):
    lines = [[name, f"{seconds:.1f}", outcome] for name, seconds, outcome in rows]
    return markdown_table(["Task", "Seconds", "Result"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_backtest", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
