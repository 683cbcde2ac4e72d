"""Put rows in time order, and notice rows that are absent."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dates import direction
from .indexing import Index
from .options import count, show
from .table import Table


def time_order(table: Table, index: Index, order: str, notes: list[str]) -> NDArray[np.intp]:
    """Return the positions of the table's rows in time order, of shape (T,)."""
    rows, keys = np.arange(len(table.lines)), index.keys
    if order in ("file", "reverse"):
        return rows if order == "file" else rows[::-1]
    if keys is None:
        if order == "sort":
            raise ValueError(
                "--order sort needs dates or numbers to sort by. Name their column with --index, "
                "and if need be their format with --date-format."
            )
        return rows
    column = index.columns[0]

    def entry(row: int) -> str:
        text = " ".join(table.columns[j][row] for j in index.columns)
        return f"{show(text)} ({table.place(row)})"

    ranked = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(keys[ranked][1:] == keys[ranked][:-1])
    other_index = "If that column is not the index, use --index or --no-index."
    if len(repeats):
        k = repeats[ranked[repeats + 1].argmin()]
        raise ValueError(
            f"{entry(ranked[k + 1])} repeats {entry(ranked[k])} in {table.label(column)}. Remove "
            f"the repeat, or take the rows as they stand with --order file. {other_index}"
        )
    way = direction(keys)
    if order == "auto" and way == 0:
        rises = keys[1:] > keys[:-1]
        row = int((rises != (2 * rises.sum() >= len(rises))).argmax()) + 1
        raise ValueError(
            f"The rows are out of order in {table.label(column)}: {entry(row)} follows "
            f"{entry(row - 1)}. Sort them with --order sort, or take them as they stand with "
            f"--order file. {other_index}"
        )
    is_row_names = table.has_header and not table.names[column] and keys.dtype.kind != "M"
    if order == "auto" and way < 0 and is_row_names:
        raise ValueError(
            f"The row numbers in {table.label(column)} count down from {entry(0)}, so the rows "
            "were turned over once, into or out of time order. Keep them with --order file, or "
            "turn them back with --order reverse."
        )
    if way < 0:
        notes.append("The rows were newest first and have been put in time order.")
    elif way == 0:
        notes.append(f"Sorted the rows by {table.label(column)}.")
    return ranked


def note_absent_rows(table: Table, index: Index, rows: NDArray[np.intp], notes: list[str]) -> None:
    """Note where the index jumps, since every row counts as one step whatever its date."""
    if index.keys is None or len(rows) < 3 or direction(keys := index.keys[rows]) != 1:
        return
    steps = _steps(keys)
    jumps = np.flatnonzero(steps > 1.5 * np.quantile(steps, 0.5, method="lower"))
    if len(jumps):
        widest = jumps[steps[jumps].argmax()]
        notes.append(
            f"The index jumps further than usual in {count(len(jumps), 'place')}, furthest "
            f"between {table.place(rows[widest])} and {table.place(rows[widest + 1])}. Each row "
            "still counts as one time step."
        )


def _steps(keys: NDArray[Any]) -> NDArray[np.float64]:
    if keys.dtype == "datetime64[D]" and np.is_busday(keys).all():
        return np.busday_count(keys[:-1], keys[1:]).astype(np.float64)  # Weekends are no jump.
    return np.diff(keys).astype(np.float64)
