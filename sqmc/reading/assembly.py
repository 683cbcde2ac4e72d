"""From a table to a series: choose its columns and rows, order them, and transform them."""

import numpy as np
from numpy.typing import NDArray

from .calendars import name_calendar_columns
from .choosing import choose_columns
from .gaps import note_gaps
from .groups import check_one_series
from .indexing import read_index
from .messages import Remarks, count, spell
from .options import Options
from .ordering import time_order
from .periods import keep_frequency, rows_in_range
from .seasons import trim_unfilled
from .series import TimeSeries
from .suspects import check_suspects
from .table import Table
from .transforms import check_positive, transform
from .values import read_numbers
from .wide import turn_on_end


def make_series(table: Table, source: str, options: Options, remarks: Remarks) -> TimeSeries:
    """Return the one series that a table holds."""
    notes = remarks.notes
    if table.n_labels is not None:
        table = turn_on_end(table, options, notes)
    elif table.is_stacked:
        table = trim_unfilled(table, options)
    table = keep_frequency(name_calendar_columns(table), options, remarks)
    data, extra, timing = choose_columns(table, options, notes)
    index = read_index(table, timing, data, options, notes)
    if options.start is not None or options.end is not None:
        kept = rows_in_range(index, options)
        table = table.take(kept.tolist())
        index = index.take(kept)
    numbers = np.column_stack([read_numbers(table, j, options, notes) for j in data + extra])
    check_one_series(table, index, data + extra, options, remarks)
    check_positive(numbers[:, : len(data)], table, data, options)
    rows = time_order(table, index, numbers, options, notes)
    for j, values in zip(data + extra, numbers.T, strict=True):
        check_suspects(values, rows, table, j, remarks)
        if j in extra and np.isnan(values).any():
            notes.append(
                f"The covariate {table.cell(int(np.isnan(values).argmax()), j)} is missing."
            )

    index = index.take(rows)
    note_gaps(index, notes)
    steps = _blank_steps(table, index.labels is not None, options, notes)
    if len(steps):  # There is no index, so the rows are in the file's order or its reverse.
        numbers = np.insert(numbers, steps, np.nan, axis=0)
        numbers = numbers[::-1] if options.order == "reverse" else numbers
    else:
        numbers = numbers[rows]

    values, ends = transform(numbers[:, : len(data)], options, notes)
    for j, observed in zip(data, values.T, strict=True):
        if np.isnan(observed).all():
            notes.append(f"Every value from {table.label(j)} is missing.")
    names = _distinct_names(table, data + extra)
    return TimeSeries(
        values=values[:, 0] if len(data) == 1 else values,
        index=None if index.labels is None else index.labels[ends],
        index_name=" ".join(table.names[j] for j in index.columns).strip() or None,
        names=tuple(names[: len(data)]),
        covariates=dict(zip(names[len(data) :], numbers[ends, len(data) :].T, strict=True)),
        n_rows=len(numbers),
        n_missing_rows=int(np.isnan(numbers[:, : len(data)]).any(axis=1).sum()),
        notes=tuple(notes),
        source=source,
        warnings=tuple(remarks.warnings),
        transforms=options.transforms,
    )


def _distinct_names(table: Table, columns: list[int]) -> list[str]:
    names = [table.names[j] or f"column {j + 1}" for j in columns]
    return [
        f"{name} (column {j + 1})" if names.count(name) > 1 else name
        for name, j in zip(names, columns, strict=True)
    ]


def _blank_steps(
    table: Table, indexed: bool, options: Options, notes: list[str]
) -> NDArray[np.intp]:
    """The positions in the body before which an empty row stands for a time step."""
    choice = options.blank_lines
    if indexed:
        if choice == "missing" and table.blanks:
            notes.append("Skipped the empty rows, which have no place in the index.")
        return np.empty(0, dtype=np.intp)
    steps = [b.line for b in table.blanks if choice == "missing" or (b.is_step and not choice)]
    if choice is None:
        skipped = [b.line for b in table.blanks if b.ambiguous and not b.is_step]
        for lines, done, other, effect in (
            (steps, "Read {} as missing", "skip", "leaves such rows out"),
            (skipped, "Skipped {}", "missing", "makes each a missing value"),
        ):
            if lines:
                what = done.format(count(len(lines), f"empty {table.unit}"))
                notes.append(
                    f"{what}, from {table.unit} {lines[0]}; {spell('blank_lines', other)} {effect}."
                )
    return np.searchsorted(table.lines, steps)
