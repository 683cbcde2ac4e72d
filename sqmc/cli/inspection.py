"""``sqmc read`` and ``sqmc check``, which look at the data and the model before any run."""

import dataclasses
import functools
from argparse import Namespace
from typing import Any

import numpy as np

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.groups import joined
from sqmc.cli.inputs import describe_model, describe_series, load_inputs, read_file, read_panel
from sqmc.cli.likelihoods import attributes
from sqmc.cli.report import Report
from sqmc.cli.specification import ModelSpecification
from sqmc.cli.states import time_axis
from sqmc.cli.tables import label_texts, printable, show_model
from sqmc.plots.states import Band, plot_bands, plot_units
from sqmc.reading import TimeSeries
from sqmc.tables import text_table
from sqmc.wording import option

#: A series longer than this is shown by a few rows at each end.
_MOST_ROWS, _END_ROWS = 12, 5
#: The rows of ones that ``--intercept`` gives a model that is checked with no data.
_STEPS = 30
_STATISTICS: dict[str, Any] = {"least": np.min, "mean": np.mean, "greatest": np.max, "sd": np.std}


def _number(value: float) -> str:
    return "NA" if np.isnan(value) else f"{value:.8g}"


def read(options: Namespace, console: Console) -> Report:
    """Show what the other commands would read from a file."""
    if options.group is None:
        return _shown(read_file(options, console, covariate=options.covariate))
    units, whole = read_panel(options, console, covariate=options.covariate)
    rows = [_unit_row(unit, series) for unit, series in units.items()]
    if len(rows) > _MOST_ROWS:
        rows[_END_ROWS:-_END_ROWS] = [["..."] * len(rows[0])]
    header = [printable(options.group), "steps", "missing", "from", "to", *_STATISTICS]
    lines = {unit: (series.index, series.values) for unit, series in units.items()}
    return dataclasses.replace(
        joined({unit: _shown(series) for unit, series in units.items()}, options),
        text=text_table(header, rows),
        draw=functools.partial(plot_units, lines, printable(whole.source)),
    )


def _statistics(values: Any) -> list[str]:
    present = values[~np.isnan(values)]
    return [f"{one(present):.5g}" if present.size else "NA" for one in _STATISTICS.values()]


def _unit_row(unit: str, series: TimeSeries) -> list[str]:
    ends = label_texts(time_axis(series.index, None, len(series))[0][[0, -1]])
    counts = f"{len(series):,}", f"{series.n_missing:,}"
    return [printable(unit), *counts, *ends, *_statistics(series.values)]


def _shown(series: TimeSeries) -> Report:
    table = series.values.reshape(len(series), -1)
    columns = dict(zip(series.names, table.T, strict=True)) | dict(series.covariates)
    index, index_name = time_axis(series.index, series.index_name, len(series))

    is_cut = len(series) > _MOST_ROWS
    shown = np.r_[:_END_ROWS, -_END_ROWS:0] if is_cut else np.arange(len(series))
    texts = [[_number(value) for value in values[shown]] for values in columns.values()]
    rows = [list(row) for row in zip(label_texts(index[shown]), *texts, strict=True)]
    if is_cut:
        rows.insert(_END_ROWS, ["..."] * len(rows[0]))
    rows.append([""] * len(rows[0]))
    rows += map(list, zip(_STATISTICS, *map(_statistics, columns.values()), strict=True))
    bands = [Band(printable(name), values) for name, values in columns.items()]
    title = " ".join([printable(series.source), *map(option, series.transforms)])
    return Report(
        text=text_table([printable(name) for name in (index_name, *columns)], rows),
        facts=describe_series(series)
        | {
            "index": index,
            "index_name": index_name,
            "values": table,
            "covariates": series.covariates,
        },
        columns=columns,
        index=index,
        index_name=index_name,
        draw=functools.partial(plot_bands, bands, series.index, title),
    )


def check(options: Namespace, console: Console) -> Report:
    """Look for the usual mistakes in a model, and try it on any data."""
    if options.data is None:
        specification = ModelSpecification(options)
        if specification.columns:
            raise ValueError("--covariate names a column, so give its file after the model.")
        model, series = specification.build(_STEPS, {}), None
        about = describe_model(model)
    else:
        model, series = inputs = load_inputs(options, console)
        about = inputs.facts()
    found = sqmc.check_model(model, series, rng=options.seed)
    return Report(
        text=f"{show_model(about)}\n{found}",
        facts=about | attributes(found, "ok problems path") | {"findings": found.notes},
        failed=not found.ok,
    )
