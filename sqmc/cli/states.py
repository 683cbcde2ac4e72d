"""``sqmc filter``, ``sqmc smooth`` and ``sqmc forecast``."""

import dataclasses
import math
from argparse import Namespace
from typing import Any

import numpy as np

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.groups import by_unit
from sqmc.cli.inputs import Inputs, make_model
from sqmc.cli.likelihoods import attributes
from sqmc.cli.report import Report
from sqmc.cli.specification import ModelSpecification
from sqmc.cli.tables import label_texts, printable, show_model, to_digits_of
from sqmc.filtering.residual_tests import residual_tests
from sqmc.filtering.results import Marginals, component_labels
from sqmc.plots.residuals import autocorrelations
from sqmc.reading import TimeSeries
from sqmc.statespace.compilation.program import covariates_of
from sqmc.tables import text_table
from sqmc.wording import at_step

_MARGINALS = "mean var quantiles"
#: A table longer than a screen is cut to a few rows at each end.
_MOST_ROWS, _END_ROWS = 24, 5
_HORIZON = 10


def time_axis(index: Any, name: str | None, n_steps: int) -> tuple[Any, str]:
    """Return an index and its name: the step numbers if there is none."""
    if index is None:
        return np.arange(n_steps), "step"
    return index, name or ("date" if index.dtype.kind == "M" else "index")


def _tables(subject: str, result: Marginals, index: Any, index_name: str, n_draws: int) -> str:
    """Return a table of each component, with a long series cut to its ends."""
    n_steps, size = result.mean.shape
    cut = n_steps > _MOST_ROWS
    rows = np.r_[:_END_ROWS, -_END_ROWS:0] if cut else np.arange(n_steps)
    tables = []
    for j, title in enumerate(component_labels(subject, result.components, size, " ")):
        if "_lag_" in title:  # It only repeats an earlier table.
            continue
        sd = np.sqrt(result.var[rows, j])
        numbers = {"mean": result.mean[rows, j], "sd": sd}
        for level, table in zip(result.probabilities, result.quantiles, strict=True):
            numbers[f"{100 * level:.10g}%"] = table[rows, j]
        # The Monte Carlo error of a mean of independent draws, which SQMC seldom exceeds.
        errors = 2 * sd / np.sqrt(n_draws)
        columns = [to_digits_of(errors, values) for values in numbers.values()]
        lines = list(zip(label_texts(index[rows]), *columns, strict=True))
        header = [printable(index_name), *numbers]
        if cut:
            lines.insert(_END_ROWS, ("...",) * len(header))
        tables.append(f"{title}\n{text_table(header, lines)}")
    return "\n\n".join(tables)


def _footer(n_steps: int, options: Namespace) -> str:
    wanted = n_steps > _MOST_ROWS and options.out is None
    return f"\n\n--out FILE writes all {n_steps:,} steps.\n" if wanted else "\n\n"


def _accuracy(result: Marginals) -> str:
    if not 0 < result.accuracy < math.inf:
        return ""
    bound = math.ceil(100 * result.accuracy) / 100
    return f"\nChecked: each mean's Monte Carlo error should be under {bound:g} of its sd"


def _report(
    inputs: Inputs, result: Any, options: Namespace, subject: str, facts: dict[str, Any], how: str
) -> Report:
    series = inputs.series
    about = inputs.facts()
    index, name = time_axis(series.index, series.index_name, len(series))
    tables = _tables(subject, result, index, name, options.particles)
    found = {"index": index, "index_name": name, "n_particles": options.particles}
    found |= attributes(result, f"proposal proposal_reason accuracy probabilities {_MARGINALS}")
    how += _accuracy(result)
    return Report(
        text=f"{show_model(about)}\n\n{tables}{_footer(len(series), options)}{how}",
        facts=about | found | facts,
        columns=result.columns(),
        index=index,
        index_name=name,
        draw=result.plot,
    )


def _inputs(
    specification: ModelSpecification,
    series: TimeSeries,
    past: TimeSeries,
    horizon: int,
    console: Console,
) -> Inputs:
    """Return the model for the past and the steps ahead, fitted to the past if that was asked."""
    options, model = specification.options, make_model(specification, series, len(past) + horizon)
    if options.fit:
        rows = {name: own[: len(past)] for name, own in covariates_of(model).items()}
        start, blocks = model.replace(**rows), getattr(options, "blocks", None)
        result = sqmc.fit(start, past, blocks=blocks, rng=options.seed, progress=console.progress)
        console.inform(str(result))
        model = model.replace(**result.params)
    return Inputs(model, past)


@by_unit
def filter_states(
    specification: ModelSpecification, series: TimeSeries, options: Namespace, console: Console
) -> Report:
    """Estimate each state from the data up to it."""
    inputs = _inputs(specification, series, series, 0, console)
    result = sqmc.filter(
        *inputs,
        n_particles=options.particles,
        quantiles=options.quantiles,
        method=options.method,
        proposal=options.proposal,
        blocks=options.blocks,
        rng=options.seed,
    )
    how = (
        f"Log-likelihood {result.loglik:.2f} in this one run; sqmc loglik gives an interval\n"
        f"{result.proposal.capitalize()} {options.method.upper()} with {options.particles:,} "
        f"particles; effective sample size {result.ess.min():,.0f} at its lowest, "
        f"{at_step(int(result.ess.argmin()))}"
    )
    if result.proposal == "exact":
        how = f"Log-likelihood {result.loglik:.2f}\nExact, since {result.proposal_reason}"
    facts = {"method": options.method} | attributes(result, "loglik increments ess")
    report = _report(inputs, result, options, "Filtered state", facts, how)
    return _with_residuals(report, result, series.names) if options.residuals else report


def _residual_row(name: str, residuals: Any, index: Any) -> list[str]:
    present = residuals[~np.isnan(residuals)]
    if not present.size:
        return [printable(name), *["-"] * 6]
    worst = int(np.nanargmax(np.abs(residuals)))
    lagged = [autocorrelations(values, 1)[0] for values in (residuals, residuals**2)]
    numbers = [present.mean(), present.std(), *lagged, residuals[worst]]
    return [printable(name), *(f"{value:.2f}" for value in numbers), *label_texts(index[[worst]])]


def _with_residuals(report: Report, result: Any, names: tuple[str, ...]) -> Report:
    """Add the one-step predictions and a table of their residuals."""
    residuals, predictions = (
        result.residuals,
        dataclasses.replace(result.predictions, components=()),
    )
    header = ["", "mean", "sd", "lag-1 correlation", "of squares", "largest", "at"]
    rows = [_residual_row(*pair, report.index) for pair in zip(names, residuals.T, strict=True)]
    reach = 2 / math.sqrt(max(np.count_nonzero(~np.isnan(residuals), axis=0).min(), 1))
    labels = component_labels("residual", (), len(names))
    tests = [residual_tests(column, None) for column in residuals.T]
    p_values = [
        [printable(name), *(f"{p_value:.3f}" for _, p_value in own.values())]
        for name, own in zip(names, tests, strict=True)
    ]
    return dataclasses.replace(
        report,
        text=f"{report.text}\n\nOne-step residuals\n{text_table(header, rows)}\n"
        f"If the model holds, the sd is near 1, and the mean and correlations within {reach:.2f} "
        f"of 0\n\n{text_table(['p-values', *tests[0]], p_values)}",
        facts=report.facts
        | {
            "residuals": residuals,
            "residual_tests": dict(zip(names, tests, strict=True)),
            "predictions": attributes(predictions, f"probabilities {_MARGINALS}"),
        },
        columns={
            **report.columns,
            **predictions._columns("predicted_"),
            **dict(zip(labels, residuals.T, strict=True)),
        },
        draw=result.plot_residuals,
    )


@by_unit
def smooth(
    specification: ModelSpecification, series: TimeSeries, options: Namespace, console: Console
) -> Report:
    """Estimate each state from all the data."""
    inputs = _inputs(specification, series, series, 0, console)
    result = sqmc.smooth(
        *inputs,
        n_particles=options.particles,
        n_paths=options.paths,
        quantiles=options.quantiles,
        proposal=options.proposal,
        rng=options.seed,
    )
    how = (
        f"{options.paths:,} {result.sampler} paths from {result.proposal} SQMC with "
        f"{result.n_particles:,} particles"
    )
    if result.proposal == "exact":
        how = f"Exact, since {result.proposal_reason}"
    facts = {"n_paths": options.paths, "sampler": result.sampler}
    return _report(inputs, result, options, "Smoothed state", facts, how)


def _split_future(series: TimeSeries, horizon: int | None) -> tuple[TimeSeries, int]:
    """Take off the last rows, which have covariates but no data. Return the rest, and a horizon."""
    observed = ~np.isnan(series.values.reshape(len(series), -1)).all(axis=1)
    n_past = int(np.flatnonzero(observed).max(initial=0)) + 1
    n_future = len(series) - n_past
    if n_future < (horizon or 1):
        raise ValueError(
            "A forecast needs the covariates of the steps ahead. End the file with a row for "
            f"each, with its covariates and NA for the data: it has {n_future:,} such row(s), "
            f"and needs {f'{horizon:,}' if horizon else 'at least 1'}."
        )
    index = None if series.index is None else series.index[:n_past]
    past = dataclasses.replace(series, values=series.values[:n_past], index=index, covariates={})
    return past, horizon or n_future


@by_unit
def forecast(
    specification: ModelSpecification, series: TimeSeries, options: Namespace, console: Console
) -> Report:
    """Estimate future observations and states."""
    past = series
    horizon = options.horizon or _HORIZON
    if specification.columns:
        past, horizon = _split_future(series, options.horizon)
        console.note(f"The {horizon:,} row(s) after the last observation are the steps ahead.")
    steps = len(past) + np.arange(horizon)
    inputs = _inputs(specification, series, past, horizon, console)
    result = sqmc.forecast(
        *inputs,
        horizon,
        n_particles=options.particles,
        quantiles=options.quantiles,
        proposal=options.proposal,
        rng=options.seed,
    )
    if specification.columns and series.index is not None:
        result = dataclasses.replace(result, index=series.index[steps])
    index, name = time_axis(result.index, series.index_name, horizon)
    if index.dtype.kind == "i" and np.array_equal(index, steps):
        name = "step"
    about = inputs.facts()
    parts = {"Observation": result.observations, "State": result.states}
    tables = [_tables(title, part, index, name, options.particles) for title, part in parts.items()]
    return Report(
        text="\n\n".join([show_model(about), *tables])
        + f"{_footer(horizon, options)}Forecast from {options.particles:,} particles"
        + _accuracy(result.states),
        facts={
            **about,
            "index": index,
            "index_name": name,
            "horizon": horizon,
            "n_particles": options.particles,
            "accuracy": result.states.accuracy,
            "probabilities": result.states.probabilities,
            "observations": attributes(result.observations, _MARGINALS),
            "states": attributes(result.states, _MARGINALS),
        },
        columns=result.columns(),
        index=index,
        index_name=name,
        draw=result.plot,
    )
