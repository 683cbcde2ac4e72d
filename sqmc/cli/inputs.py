"""Reads a command's data, and makes its model to match."""

import dataclasses
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.cli import suitability
from sqmc.cli.console import Console
from sqmc.cli.flags import LAYOUT, TRANSFORMS
from sqmc.cli.specification import ModelSpecification
from sqmc.cli.tables import label_texts, printable
from sqmc.errors import ReliabilityWarning, warn
from sqmc.models import LocalLevel
from sqmc.reading import TimeSeries, read_series
from sqmc.reading.messages import listed
from sqmc.reading.reader import read_groups
from sqmc.statespace.columns import columns_of
from sqmc.statespace.compilation.program import covariates_of
from sqmc.statespace.model import Model, field_values
from sqmc.statespace.panel import Panel, named_warnings, naming
from sqmc.statespace.parameters import as_numbers
from sqmc.statespace.unit_models import shared_model

#: Each of a thousand units may have a note that differs only in its line numbers.
_MOST_NOTES = 10


def _layout(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in LAYOUT}


def _read(source: str, console: Console, **keywords: Any) -> TimeSeries:
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        series = read_series(source, **keywords)
    _announce(series, console)
    return series


def _announce(series: TimeSeries, console: Console) -> None:
    console.inform(series.summary())
    for note in series.notes:
        console.note(note)
    for warning in series.warnings:
        console.warn(warning)
    label_steps(series, console)


def label_steps(series: TimeSeries, console: Console) -> None:
    """Have messages give each step's date or label in this series."""
    console.label_of = lambda step: None
    if (index := series.index) is not None:
        # A bare number beside a step's number would be a puzzle.
        name = "" if index.dtype.kind == "M" else f"{printable(series.index_name or 'index')} "
        console.label_of = lambda step: (
            name + label_texts(index)[step] if step < len(index) else None
        )


def _reading_flags(options: Namespace) -> dict[str, Any]:
    return _layout(options) | {name: getattr(options, name) for name in ("column", *TRANSFORMS)}


def read_file(options: Namespace, console: Console, **keywords: Any) -> TimeSeries:
    """Read the data as the flags say, and say what was read."""
    return _read(options.data, console, **_reading_flags(options), **keywords)


def read_data(
    specification: ModelSpecification, options: Namespace, console: Console
) -> TimeSeries:
    """Read a model's observations and covariates, and put its defaults on their scale."""
    width = "all" if specification.elastic else specification.observed_width()
    series = read_file(options, console, covariate=specification.columns, n_columns=width)
    if specification.model_class is LocalLevel:
        _widen_start(specification, series, console)
    return series


def _end_to_end(units: dict[str, TimeSeries]) -> TimeSeries:
    """Return all the units' rows as one series, to be described and checked but never filtered."""
    parts = list(units.values())
    for unit, series in units.items():
        if series.names != parts[0].names:
            raise ValueError(
                f"Unit {unit!r} was read from {', '.join(series.names)}, but the first from "
                f"{', '.join(parts[0].names)}. Name the data with --column."
            )
    notes = [note for series in parts for note in series.notes]
    return dataclasses.replace(
        parts[0],
        values=np.concatenate([series.values for series in parts]),
        index=np.repeat(list(units), list(map(len, parts))),
        index_name="in unit",
        covariates={
            name: np.concatenate([series.covariates[name] for series in parts])
            for name in parts[0].covariates
        },
        n_rows=sum(series.n_rows for series in parts),
        n_missing_rows=sum(series.n_missing_rows for series in parts),
        notes=tuple(dict.fromkeys(notes))[:_MOST_NOTES],
        warnings=tuple(named_warnings({unit: one.warnings for unit, one in units.items()})),
    )


def read_panel(
    options: Namespace, console: Console, **keywords: Any
) -> tuple[dict[str, TimeSeries], TimeSeries]:
    """Read a series for each value of ``--group``. Return all their rows together too."""
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        units = read_groups(options.data, options.group, **_reading_flags(options), **keywords)
    whole = _end_to_end(units)
    _announce(whole, console)
    console.inform(f"They make {len(units):,} unit(s): {listed(list(map(printable, units)))}.")
    return units, whole


def read_units(
    specification: ModelSpecification, options: Namespace, console: Console
) -> tuple[dict[str, TimeSeries], TimeSeries]:
    """Do as `read_data` does for each value of ``--group``."""
    width = "all" if specification.elastic else specification.observed_width()
    units, whole = read_panel(options, console, covariate=specification.columns, n_columns=width)
    specification.check_units(len(units))
    if specification.model_class is LocalLevel:
        _widen_start(specification, whole, console)
    make_model(specification, whole, len(whole))  # This checks that the data suit the model.
    console.label_of = lambda step: None
    return units, whole


def _widen_start(specification: ModelSpecification, series: TimeSeries, console: Console) -> None:
    has_start = specification.given & {"initial_mean", "initial_variance"}
    if not has_start and (variance := suitability.wider_start(series)):
        specification.set_defaults({"initial_variance": variance})
        console.note(
            f"Widened the first level's variance to {variance:g}, to cover these data; "
            "-p initial_variance=VALUE sets it."
        )


def read_covariates(
    specification: ModelSpecification, options: Namespace, console: Console
) -> TimeSeries:
    """Read a file for its covariate columns alone, which become the series' values."""
    try:
        return _read(options.data, console, column=specification.columns, **_layout(options))
    except ValueError as error:
        raise ValueError(str(error).replace("--column", "--covariate")) from None


def covariate_columns(
    specification: ModelSpecification, series: TimeSeries, n_steps: int
) -> dict[str, FloatArray]:
    """Return the first rows of each covariate column, under the name that the user gave it."""
    columns = (values[:n_steps] for values in series.covariates.values())
    return dict(zip(specification.columns, columns, strict=True))


def describe_model(model: Model) -> dict[str, Any]:
    """Return a model's name and parameters, in the form that ``--params`` reads."""
    covariates = covariates_of(shared_model(model))
    values = field_values(model) | getattr(model, "_given", {})
    params = {
        name: value
        for name, value in values.items()
        if name not in covariates and (isinstance(value, str) or as_numbers(value) is not None)
    }
    named = columns_of(shared_model(model))[0]
    return {"model": type(model).__name__, "params": params} | (
        {"covariate_columns": named} if named else {}
    )


def describe_series(series: TimeSeries) -> dict[str, Any]:
    """Return what was read, and how it was transformed."""
    return {
        "source": series.source,
        "columns": series.names,
        "n_rows": series.n_rows,
        "n_obs": len(series),
        "n_missing": series.n_missing,
        "transforms": series.transforms,
    }


class Inputs(NamedTuple):
    """A model and the series that it is to explain."""

    model: Model
    series: TimeSeries

    def facts(self) -> dict[str, Any]:
        """Return what every data command's JSON says about its inputs."""
        return describe_model(self.model) | describe_series(self.series)


class PanelInputs(Inputs):
    """A model, and a panel in place of its series."""

    about: dict[str, Any]

    def facts(self) -> dict[str, Any]:
        return self.about


def make_model(specification: ModelSpecification, series: TimeSeries, n_steps: int) -> Model:
    """Return the model for a series, with ``n_steps`` rows of covariates."""
    width = int(np.prod(series.shape[1:]))
    columns = covariate_columns(specification, series, n_steps)
    model = specification.build(n_steps, columns, width)
    if specification.position is None:  # A panel's units are checked together.
        _check_suitable(specification, model, series)
    return model


def _check_suitable(specification: ModelSpecification, model: Model, series: TimeSeries) -> None:
    """Give the likeliest reason, if any, why the data do not suit the model."""
    options = specification.options
    problem = suitability.not_counts(model, series)
    # Only these two have an answer for impossible data.
    if problem and options.command not in ("loglik", "check"):
        raise ValueError(problem)
    problem = problem or suitability.other_transforms(specification.fitted_with, series)
    problem = problem or suitability.not_returns(model, series)
    fits = "free" in options and getattr(options, "refit_every", True)
    estimates = options.fit or fits or "prior" in options
    if not (problem or estimates):
        problem = suitability.far_from_defaults(model, specification.given, series)
    warn([problem] if problem else [])


def panel_inputs(
    specification: ModelSpecification, units: dict[str, TimeSeries], whole: TimeSeries
) -> Inputs:
    """Return the model and the panel, from what `read_units` gave."""
    options, models = specification.options, []
    for position, (unit, series) in enumerate(units.items()):
        with naming(unit):
            models.append(make_model(specification.of_unit(position), series, len(series)))
    names = *specification.covariates, *options.per_unit
    panel: Any = Panel(units, **{name: [getattr(one, name) for one in models] for name in names})
    inputs = PanelInputs(models[0], panel)
    inputs.about = describe_model(models[0]) | describe_series(whole)
    inputs.about["params"] |= {name: panel.per_unit[name] for name in options.per_unit}
    inputs.about |= {"group": options.group, "units": panel.units}
    return inputs


def load_inputs(options: Namespace, console: Console) -> Inputs:
    """Return the model and the series, or the panel, that the flags describe."""
    specification = ModelSpecification(options)
    if options.group is not None:
        return panel_inputs(specification, *read_units(specification, options, console))
    series = read_data(specification, options, console)
    return Inputs(make_model(specification, series, len(series)), series)
