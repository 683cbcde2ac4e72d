"""Measles in twenty towns: apart, in blocks, and with the coupling estimated.

It reads the folder that $SQMC_REFERENCE_DATA names. Times are processor times on one thread.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np

import sqmc
from experiments import casebook
from experiments.harness import Experiment, markdown_table

OPTIONS = {"rng": 1, "workers": 1}
#: The largest towns set off the others' outbreaks far more often than they seed themselves.
TRUE_COUPLING, FIRST_GUESS = 400.0, 100.0


def towns(n_towns, n_weeks):
    model, y = casebook.towns(Path(os.environ["SQMC_REFERENCE_DATA"]), n_towns)
    return model.replace(times=model.times[:n_weeks]), y[:n_weeks]


def by_town(n_towns):
    return np.arange(4 * n_towns).reshape(-1, 4)


def as_seir(model, k):
    """Return one town as the built-in model, which shares no code with it."""
    own, years = model.town(k), np.arange(1949.5, 1952.6, 0.5)  # The knots of both tables.
    tables = (np.asarray(table) for table in (model.population, model.births))
    columns = [np.interp(years, table[:, 0], table[:, 1 + k]) for table in tables]
    return sqmc.models.SEIR(
        times=model.times,
        start_time=model.start_time,
        demography=np.column_stack([years, *columns]),
        initial_shares=np.array([own.pop(name) for name in ("S_0", "E_0", "I_0")]),
        sigma_se=own.pop("sigmaSE"),
        **own,
    )


def uncoupled(n_towns, n_weeks, **size):
    """Return the log-likelihood of them all, and the sum of each one's as a model by itself."""
    model, y = towns(n_towns, n_weeks)
    whole = sqmc.loglik(model.replace(coupling=0.0), y, **size, **OPTIONS)
    alone = [sqmc.loglik(as_seir(model, k), y[:, k], **size, **OPTIONS) for k in range(n_towns)]
    # As in a panel, the log of each mean is too low by half its variance.
    total = sum(one.value + one.stderr**2 / 2 for one in alone)
    error = np.linalg.norm([one.stderr for one in alone])
    return [
        ["Uncoupled, all at once", f"{whole.value:.2f} ({whole.stderr:.2f})"],
        ["Uncoupled, town by town", f"{total:.2f} ({error:.2f})"],
    ]


def run_time(n_towns, n_weeks):
    model, y = towns(n_towns, n_weeks)
    options = {"blocks": by_town(n_towns), "n_replicates": 2, **OPTIONS}
    sqmc.loglik(model, y, n_particles=16, **options)
    began = time.process_time()
    sqmc.loglik(model, y, **options)
    return [f"A block run of {n_towns} towns", f"{(time.process_time() - began) / 2:.2f} s"]


def recovered(n_towns, n_weeks, **limits):
    """Return the coupling that a block filter finds in simulated reports."""
    model = towns(n_towns, n_weeks)[0].replace(coupling=TRUE_COUPLING)
    y, began = model.simulate(n_weeks, rng=1)[1], time.process_time()
    start = model.replace(coupling=FIRST_GUESS)
    fit = sqmc.fit(start, y, "coupling", blocks=by_town(n_towns), **limits, **OPTIONS)
    found = f"{fit.params['coupling']:.0f} ({fit.stderr['coupling']:.0f})"
    what = f"A coupling of {TRUE_COUPLING:g} between {n_towns} towns, fitted"
    return [what, f"{found} in {time.process_time() - began:.0f} s"]


def measure(quick):
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        if quick:
            return [
                *uncoupled(2, 6, n_particles=64),
                run_time(2, 6),
                recovered(2, 6, max_seconds=1),
            ]
        times = [run_time(n_towns, 104) for n_towns in (5, 10, 20)]
        return [*uncoupled(20, 104), *times, recovered(5, 104)]


def main(arguments=None):
    experiment = Experiment.from_command_line("many_towns", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, markdown_table(["Measure", "Result"], rows))


if __name__ == "__main__":
    main()
