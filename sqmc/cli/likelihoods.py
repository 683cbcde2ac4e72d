"""``sqmc loglik`` and ``sqmc mse``."""

from argparse import Namespace
from typing import Any

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.inputs import load_inputs
from sqmc.cli.report import Report
from sqmc.cli.tables import show_model


def given(**keywords: Any) -> dict[str, Any]:
    """Return the keywords whose flags were given, so that the library's defaults fill the rest."""
    return {name: value for name, value in keywords.items() if value is not None}


def attributes(result: Any, names: str) -> dict[str, Any]:
    """Return some of a result's attributes, whose names are also the JSON keys."""
    return {name: getattr(result, name) for name in names.split()}


def estimate_facts(estimate: Any) -> dict[str, Any]:
    """Return a log-likelihood's interval, and how it was made."""
    return attributes(
        estimate, "value stderr low high level n_particles n_replicates method proposal"
    )


def loglik(options: Namespace, console: Console) -> Report:
    """Estimate the log-likelihood."""
    if options.max_work is not None and options.tol is None:
        raise ValueError("--max-work caps the search that --tol makes. Give --tol too.")
    inputs = load_inputs(options, console)
    estimate = sqmc.loglik(
        *inputs,
        **given(n_particles=options.particles, tol=options.tol, max_work=options.max_work),
        n_replicates=options.replicates,
        level=options.level,
        method=options.method,
        proposal=options.proposal,
        blocks=options.blocks,
        rng=options.seed,
        workers=options.workers,
        progress=console.progress,
    )
    about = inputs.facts()
    found = estimate_facts(estimate)
    by_unit = estimate.by_unit and estimate.by_unit.columns()
    row = found | {"n_obs": about["n_obs"], "n_missing": about["n_missing"], "seed": options.seed}
    return Report(
        text=f"{show_model(about)}\nLog-likelihood {estimate}\n{estimate.n_replicates:,} "
        f"{estimate.proposal} {estimate.method.upper()} runs of {estimate.n_particles:,} particles"
        f"\nWhy this proposal: {estimate.proposal_reason}",
        facts=found
        | about
        | attributes(estimate, "replicates proposal_reason")
        | given(by_unit=by_unit),
        columns=by_unit or {name: [value] for name, value in row.items()},
    )


def mse(options: Namespace, console: Console) -> Report:
    """Measure the log-likelihood's error against the number of particles."""
    inputs = load_inputs(options, console)
    curve = sqmc.mse_curve(
        *inputs,
        **given(n_particles=options.particles, methods=options.method),
        n_replicates=options.replicates,
        truth=options.truth,
        proposal=options.proposal,
        rng=options.seed,
        workers=options.workers,
        progress=console.progress,
    )
    about = inputs.facts()
    found = attributes(
        curve,
        "n_particles n_replicates methods proposal mse stderr bias gain gain_stderr exact truth "
        "truth_source truth_error",
    )
    found["rates"] = {
        method: fit and attributes(fit, "rate stderr constant")
        for method, fit in curve.rates.items()
    }
    return Report(
        text=f"{show_model(about)}\n{curve}",
        facts=found | about,
        columns=curve.columns(),
        index=curve.n_particles,
        index_name="n_particles",
        draw=curve.plot,
    )
