"""Choose rows by their time: a range of dates, or one of several frequencies."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import MONTH_NAME, YEAR, Kind, column_kind
from .indexing import Index
from .messages import Remarks, count, spell
from .names import calendar_part, names_stamp, names_time
from .options import FREQUENCIES, Options
from .table import Table

_ISO_TIME = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d{1,6})?)?)?)?)?)?")
#: How each frequency is written, with its year or in a column beside one. Month 13 is the year.
_PERIODS = {
    "year": rf"(?![0-9]{{2}}12[-/]13){YEAR.pattern}(?:(?:[-/]|[- ]?m)?13)?|m13|q05|annual|year",
    "quarter": r"(?:\d{4}[-: ]?)?q0?[1-4]|q[1-4][-/ ]?\d{4}",
    "month": rf"{YEAR.pattern}(?:[-/]|[- ]?m)?(?:0[1-9]|1[0-2])|(?:\d{{4}})?m(?:0?[1-9]|1[0-2])"
    rf"|(?:\d{{4}}[- ])?{MONTH_NAME}|{MONTH_NAME}[- ]\d{{4}}",
    "week": r"\d{4}[- ]?w\d\d",
    "day": r"\d{4}-\d\d-\d\d",
}
_PERIOD = re.compile("|".join(f"(?P<{name}>{form})" for name, form in _PERIODS.items()), re.I)


def keep_frequency(table: Table, options: Options, remarks: Remarks) -> Table:
    """Return the rows of one frequency, if a column of times mixes several."""
    for j, cells in enumerate(table.columns if options.index is not False else ()):
        is_timing = table.kinds[j] is Kind.DATE or names_time(table.names[j])
        is_unnamed = j == 0 and len(table.columns) > 1 and not table.names[0]
        if not (is_timing or is_unnamed) or names_stamp(table.names[j]):
            continue
        if (
            options.frequency is None
            and min(map(len, cells)) >= len("2020-01-31")
            and cells[0][0].isdigit()
        ):
            continue  # Nothing is coarser than a day.
        # Beside a year, a bare number is of the part that the column is named for.
        part = calendar_part(table.names[j]) if "year" in map(calendar_part, table.names) else ""
        mark = "w" * ("week" in table.names[j].lower()) or "m" * (part == "month")
        bare = {c: re.sub(r"\.0$|(?<=^\d{3})[,. ](?=\d{3}$)", "", c) for c in set(cells)}
        matches = {c: _PERIOD.fullmatch(mark * own.isdecimal() + own) for c, own in bare.items()}
        found = [match.lastgroup for match in map(matches.get, cells) if match]
        if len(found) < len(cells):
            continue
        sizes = {name: found.count(name) for name in FREQUENCIES if name in found}
        if options.frequency in sizes and len(sizes) == 1:
            return table
        if len(sizes) > 1 and (options.frequency or not _has_stray(cells, found, sizes)):
            break
    else:
        if options.frequency:
            raise ValueError(
                f"No column holds times for {spell('frequency', options.frequency)} to choose "
                "from. Drop it."
            )
        return table
    chosen = options.frequency or list(sizes)[-1]
    held = ", ".join(count(size, name) for name, size in sizes.items())
    if chosen not in sizes:
        raise ValueError(f"The table holds {held}, so {spell('frequency', chosen)} leaves nothing.")
    others = " or ".join(spell("frequency", name) for name in sizes if name != chosen)
    is_short = not options.frequency and sizes[chosen] < max(sizes.values())
    (remarks.warnings if is_short else remarks.notes).append(
        f"The table mixes {held}. Read the {chosen}s; {others} reads the others."
    )
    table = table.take([i for i, name in enumerate(found) if name == chosen])
    kinds = [
        *table.kinds[:j],
        column_kind(table.columns[j], options.missing),
        *table.kinds[j + 1 :],
    ]
    return replace(table, kinds=kinds)


def _has_stray(cells: list[str], found: list[str | None], sizes: dict[str, int]) -> bool:
    """Is a frequency's only row more likely a date cut short? Such a row lies among the others."""
    for i in (found.index(name) for name, size in sizes.items() if size == 1):
        years = {cell[:4] for cell in cells[max(0, i - 1) : i + 2]}
        is_within = 0 < i < len(cells) - 1 and found[i - 1] == found[i + 1] and len(years) == 1
        if is_within or "day" in sizes:
            return True
    return False


def rows_in_range(index: Index, options: Options) -> NDArray[np.intp]:
    """Return the positions of the rows from ``start`` to ``end``, both included."""
    if index.labels is None or index.keys is None:
        raise ValueError(
            f"{spell('start')} and {spell('end')} need dates or numbers to go by. Name their "
            f"column with {spell('index')}, and if need be their format with "
            f"{spell('date_format')}."
        )
    kept = np.ones(len(index.keys), dtype=bool)
    if options.start is not None:
        kept &= ~_outside(index.labels, index.keys, "start", options.start)[0]
    if options.end is not None:
        kept &= ~_outside(index.labels, index.keys, "end", options.end)[1]
    if not kept.any():
        first, last = index.labels[[index.keys.argmin(), index.keys.argmax()]]
        raise ValueError(
            f"No row is left by {spell('start')} and {spell('end')}. The file runs from {first} to "
            f"{last}."
        )
    return np.flatnonzero(kept)


def _outside(
    labels: NDArray[Any], keys: NDArray[Any], keyword: str, text: str
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which rows come before a time, and which after. A year or a month is a span of time."""
    try:
        if labels.dtype.kind == "M":
            first, last = _span(text)
            times = labels.astype(first.dtype)
            return times < first, times > last
        if labels.dtype.kind != "U":
            if np.isnan(float(text)):
                raise ValueError(text)
            return labels < float(text), labels > float(text)
        # A label such as 2020-35 is matched whole, or by its year.
        named = keys[(labels == text) | np.char.startswith(labels, f"{text}-")]
        return keys < named.min(), keys > named.max()
    except ValueError:
        advice = (
            f" {spell('date_format')} turns text into dates."
            if keys.dtype.kind == "M" != labels.dtype.kind
            else ""
        )
        raise ValueError(
            f"{spell(keyword, text)} is not a time in the file's index. Write it as in "
            f"{spell(keyword, str(labels[len(labels) // 2]))}.{advice}"
        ) from None


def _span(text: str) -> tuple[np.datetime64, np.datetime64]:
    """The first and last of the years, months, days or smaller units that a text covers."""
    if quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text, re.IGNORECASE):
        first = np.datetime64(quarter[1], "M") + 3 * (int(quarter[2]) - 1)
        return first, first + 2
    if not _ISO_TIME.fullmatch(text):
        raise ValueError(text)
    return np.datetime64(text), np.datetime64(text)
