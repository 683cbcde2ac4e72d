"""Long tables, which hold several series: choose one, and never join them unawares."""

import difflib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import FEWEST_FOR_PATTERN, PLAIN_NUMBER, Kind
from .indexing import Index, judged_numbers
from .messages import Remarks, listed, show, spell
from .names import names_group, names_index, names_part_of_time, names_time
from .options import Options
from .table import Table, fold

#: A few rows may repeat by accident. A grouping must leave no more than this share of the repeats.
_STRAY_SHARE = 0.1


def keep_matching(table: Table, options: Options) -> Table:
    """Return the rows that meet every condition of ``where``."""
    for selector, wanted in options.where:
        column = table.find(selector, "where")
        present = list(dict.fromkeys(table.columns[column]))
        chosen = {cell for value in wanted for cell in _matches(table, column, present, value)}
        rows = [i for i, cell in enumerate(table.columns[column]) if cell in chosen]
        if not rows:
            raise ValueError(
                f"{spell('where')} gives no value for {table.label(column)}. Give one."
            )
        table = table.take(rows, [column] if len(wanted) == 1 else [])
    return table


def _matches(table: Table, column: int, present: list[str], value: str) -> list[str]:
    """The cells that are this value: to the letter, or else in another case, or as a number."""
    readings: Any = str, fold, lambda text: float(text) if PLAIN_NUMBER.fullmatch(text) else text
    for read in readings:
        if found := [cell for cell in present if read(cell) == read(value)]:
            return found
    close = difflib.get_close_matches(value, present, 1)
    hint = f" Did you mean {show(close[0])}?" if close else ""
    among = " of those chosen" if table.selectors else ""
    raise ValueError(
        f"No row{among} has {value!r} in {table.label(column)}.{hint} {spell('where')} takes one "
        f"of {listed([show(cell) for cell in present])}."
    )


def rows_by_group(table: Table, columns: Sequence[int]) -> dict[tuple[str, ...], list[int]]:
    """The rows that have each combination of values in these columns."""
    rows = defaultdict(list)
    for i, values in enumerate(zip(*(table.columns[j] for j in columns), strict=True)):
        rows[values].append(i)
    return dict(rows)


def several_series(table: Table, columns: Sequence[int], options: Options) -> str:
    """Say which columns tell the series apart, and how to choose the first."""
    values = [show(" / ".join(group)) for group in rows_by_group(table, columns)]
    first = {table.selector(j): str(table.columns[j][0]) for j in columns}
    # The advice must work as typed, and a second where= would replace the first.
    if not spell("where").startswith("-"):
        first = {name: one[0] for name, one in options.where if len(one) == 1} | first
    return (
        f"{len(values):,} series, told apart by {table.listing(list(columns))}: {listed(values)}. "
        f"Choose one, as in {spell('where', first)}."
    )


def check_one_series(
    table: Table, index: Index, taken: list[int], options: Options, remarks: Remarks
) -> None:
    """Refuse rows whose times make sense only group by group, and doubt any with named groups."""
    keys, timed = _times(table, index, taken, options)
    candidates = [
        j for j in range(len(table.columns)) if j not in (*timed, *taken) and _may_group(table, j)
    ]
    named = [j for j in candidates if names_group(table.names[j])]
    if keys is not None and candidates and (columns := _grouping(table, keys, candidates)):
        message = f"The table holds {several_series(table, columns, options)}"
        # Labels such as weekdays come round again within one series.
        is_certain = (index.keys is not None and timed == index.columns) or set(named) & {*columns}
        if is_certain and options.order in ("auto", "sort") and options.repeats is None:
            raise ValueError(message)
        remarks.warnings.append(message)
        return
    for j in named:
        if len(set(table.columns[j])) * FEWEST_FOR_PATTERN <= len(table.lines):
            choices = several_series(table, [j], options)
            remarks.warnings.append(f"The rows were read as one series, but may be {choices}")
            return


def _times(
    table: Table, index: Index, taken: list[int], options: Options
) -> tuple[NDArray[Any] | None, list[int]]:
    """The rank of each row's time, if anything tells it, and the columns that do."""
    keys, columns = index.keys, index.columns
    is_dated = keys is not None and keys.dtype.kind == "M"
    is_named = any(names_time(table.names[j]) for j in columns)
    if options.index is None and not (is_dated or is_named):
        # Times that start again do not look like an index, and row numbers may have been taken.
        for j, name in enumerate(table.names):
            if j not in taken and names_time(name) and table.kinds[j] is Kind.NUMBER:
                keys, columns = judged_numbers(table, j, options), [j]
                break
    if keys is None and index.labels is not None:
        first_seen = {label: rank for rank, label in enumerate(dict.fromkeys(index.labels))}
        keys = np.array([first_seen[label] for label in index.labels])
    return None if keys is None else np.unique(keys, return_inverse=True)[1], columns


def _may_group(table: Table, column: int) -> bool:
    """Could a column's values be the names of several series?"""
    if names_part_of_time(table.names[column]):
        return False
    is_named = names_group(table.names[column])
    if table.kinds[column] is Kind.NUMBER and not (is_named or table.all_recur(column)):
        return False
    return 1 < len(set(table.columns[column])) < len(table.lines)


def _disorder(ranks: NDArray[Any], groups: NDArray[Any]) -> tuple[int, int]:
    """Count the rows that repeat a time within their group, and those that go against its flow."""
    rows = np.argsort(groups, kind="stable")
    steps = np.diff(ranks[rows])[np.diff(groups[rows]) == 0]
    n_repeats = len(ranks) - len(np.unique(groups * len(ranks) + ranks))
    return n_repeats, int(min(np.sum(steps > 0), np.sum(steps < 0)))


def _grouping(table: Table, ranks: NDArray[Any], candidates: list[int]) -> list[int]:
    """Add columns, the most helpful first, until each group's times are distinct or in order."""
    groups = np.zeros(len(ranks), dtype=np.int64)
    left = _disorder(ranks, groups)
    repeats = left[0]
    if left == (0, 0):
        return []
    codes = {j: np.unique(table.columns[j], return_inverse=True)[1] for j in candidates}
    chosen: list[int] = []
    # Without repeats, only a column that puts every group in order is evidence.
    while left[0] > _STRAY_SHARE * repeats if repeats else left[1] > 0:
        splits = {
            j: np.unique(groups * len(ranks) + code, return_inverse=True)[1]
            for j, code in codes.items()
            if j not in chosen
        }
        merit = {
            j: (_disorder(ranks, split)[not repeats], _unlikeliness(table, j), j)
            for j, split in splits.items()
        }
        if not merit or min(merit.values())[0] >= left[not repeats]:
            return []
        chosen.append(min(merit, key=merit.__getitem__))
        groups = splits[chosen[-1]]
        left = _disorder(ranks, groups)
    # A flag such as "revised" may part one repeat from its twin, without making two series.
    is_named = any(names_group(table.names[j]) for j in chosen)
    if not is_named and (repeats == 1 or (not repeats and len(chosen) > 1)):
        return []
    return sorted(chosen)


def _unlikeliness(table: Table, column: int) -> tuple[bool, bool, bool]:
    """Order the columns that make the same groups: a name is better than a code or a latitude."""
    name = table.names[column]
    return table.kinds[column] is not Kind.WORD, not names_group(name), names_index(name)
