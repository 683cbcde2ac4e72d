"""Time the analyses in which part of the state is summed out, with default options.

Times are processor times on one thread, once all is compiled. The data come from the folder that
SQMC_REFERENCE_DATA names, and without it only the simulated case is run.
"""

import os
import time
from pathlib import Path

from scipy import stats

import sqmc
from experiments import summed_casebook as casebook
from experiments.harness import Experiment, markdown_table

ONE = {"rng": 1, "workers": 1}
CASES = {
    "Inflation": casebook.inflation,
    "Output": casebook.output,
    "A seal with two behaviours": casebook.switching_seal,
    "Woodpeckers": casebook.woodpeckers,
}


def seconds(call, *arguments):
    began = time.process_time()
    call(*arguments, **ONE)
    return time.process_time() - began


def one(name, model, y):
    """Return a row of a name, one run's standard deviation, and the seconds of a fit."""
    sd = sqmc.loglik(model, y, **ONE).replicates.std(ddof=1)
    return name, float(sd), seconds(sqmc.fit, model, y)


def measure(quick):
    if quick:
        return [
            one("Output, simulated", casebook.Output(), casebook.Output().simulate(60, rng=1)[1])
        ]
    rows = []
    if folder := os.environ.get("SQMC_REFERENCE_DATA"):
        model, y = casebook.inflation(Path(folder))
        sqmc.fit(model, y, **ONE)  # This compiles what the search needs.
        rows = [one(name, *read(Path(folder))) for name, read in CASES.items()]
        priors = dict.fromkeys(["sd_h", "sd_g"], stats.halfnorm(scale=0.5))
        rows.append(
            ("Inflation's posterior", rows[0][1], seconds(sqmc.posterior, model, y, priors))
        )
    return [*rows, one("A drifting VAR of 24 components, simulated", *casebook.simulated_var())]


def table(rows):
    lines = [[name, f"{sd:.3f}", f"{taken:.1f}"] for name, sd, taken in rows]
    return markdown_table(["Analysis", "A run's standard deviation", "Seconds to fit"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_summed", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
