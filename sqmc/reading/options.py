"""The reader's options, checked once."""

import codecs
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from sqmc.arguments import check_choice, check_count

from .messages import count, spell

#: A column's name, or its position counted from 1.
Selector: TypeAlias = str | int

MISSING_MARKS = frozenset(
    {"", ".", "..", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
    | {":", *("*" * width for width in range(3, 13))}
)
DATE_ORDERS = ("dmy", "mdy", "ymd")
#: From the coarsest to the finest.
FREQUENCIES = ("year", "quarter", "month", "week", "day")
TRANSFORMS = ("log_returns", "log", "difference", "demean")
WHITESPACE = " "
ONE_COLUMN = ""
_SEPARATOR_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "none": ONE_COLUMN,
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_series`, in the form that its stages use."""

    column: tuple[Selector, ...]
    covariate: tuple[Selector, ...]
    n_columns: int | None
    all_columns: bool
    where: tuple[tuple[Selector, tuple[str, ...]], ...]
    start: str | None
    end: str | None
    log_returns: bool
    log: bool
    difference: bool
    gaps: str
    demean: bool
    index: Selector | bool | None
    order: str
    repeats: str | None
    frequency: str | None
    date_format: str | None
    missing: frozenset[str]
    blank_lines: str | None
    header: bool | None
    skip_rows: int
    skip_footer: int
    separator: str | None
    decimal: str | None
    encoding: str | None
    sheet: Selector | None
    table: int | None

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> "Options":
        """Check and convert a value for every keyword of `read_series`."""
        index, sheet, table = given["index"], given["sheet"], given["table"]
        converted = {
            "column": as_selectors("column", given["column"]),
            "covariate": as_selectors("covariate", given["covariate"]),
            "n_columns": as_column_count(given["n_columns"]),
            "all_columns": given["n_columns"] == "all",
            "where": as_conditions(given["where"]),
            "start": None if given["start"] is None else str(given["start"]).strip(),
            "end": None if given["end"] is None else str(given["end"]).strip(),
            "index": index if index is None or index is False else as_selector("index", index),
            "missing": as_missing_marks(given["missing"]),
            "skip_rows": check_count("skip_rows", given["skip_rows"], 0),
            "skip_footer": check_count("skip_footer", given["skip_footer"], 0),
            "separator": as_separator(given["separator"]),
            "sheet": None if sheet is None else as_selector("sheet", sheet),
            "table": None if table is None else check_count("table", table),
        }
        return cls(**{**given, **converted})

    def is_missing(self, cell: str) -> bool:
        """Whether a cell is one of the marks of a missing value."""
        return cell.lower() in self.missing

    @property
    def transforms(self) -> tuple[str, ...]:
        """The keywords of the transforms that are asked for, in the order that they apply."""
        return tuple(name for name in TRANSFORMS if getattr(self, name))

    def __post_init__(self) -> None:
        for name in TRANSFORMS:
            check_choice(name, getattr(self, name), (True, False))
        check_choice("gaps", self.gaps, ("missing", "drop"))
        if self.gaps == "drop" and not (self.log_returns or self.difference):
            raise ValueError(
                f"{spell('gaps', 'drop')} joins the values across a gap, so it needs "
                f"{spell('log_returns', True)} or {spell('difference', True)}."
            )
        if self.log_returns and (self.log or self.difference):
            raise ValueError(
                f"{spell('log_returns', True)} takes logarithms and differences itself. Drop "
                f"{spell('log')} and {spell('difference')}."
            )
        check_choice("repeats", self.repeats, (None, "first", "last"))
        check_choice("frequency", self.frequency, (None, *FREQUENCIES))
        check_choice("order", self.order, ("auto", "file", "reverse", "sort"))
        check_choice("blank_lines", self.blank_lines, (None, "skip", "missing"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("header", self.header, (None, True, False))
        pattern = self.date_format
        if pattern not in (None, *DATE_ORDERS) and "%" not in str(pattern):
            raise ValueError(
                f"{spell('date_format')} must be dmy, mdy, ymd or a pattern such as %d.%m.%Y, not "
                f"{pattern!r}."
            )
        if self.column and self.n_columns not in (None, len(self.column)):
            raise ValueError(
                f"The model observes {count(self.n_columns or 0, 'column')}, but {spell('column')} "
                f"names {len(self.column)}. Give {spell('column')} once for each."
            )
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"{spell('encoding', self.encoding)} is not a known text encoding. Examples "
                    "are utf-8, utf-16, cp1252 and shift_jis."
                ) from None


def as_selector(name: str, value: Any) -> Selector:
    """Return a name, or a position counted from 1."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{spell(name)} takes a name or a position counted from 1, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{spell(name)} counts positions from 1, so {value} is not a position.")
    return int(value)


def as_selectors(name: str, value: Any) -> tuple[Selector, ...]:
    """Return none, one or several selectors as a tuple."""
    return tuple(as_selector(name, item) for item in _as_items(value))


def as_missing_marks(value: Any) -> frozenset[str]:
    """Return the standard marks of a missing value and the user's own, in lower case."""
    return MISSING_MARKS | {str(item).strip().lower() for item in _as_items(value)}


def as_separator(value: Any) -> str | None:
    """Return the separating character, given itself or its name."""
    if value is None:
        return None
    if isinstance(value, str):
        character = _SEPARATOR_NAMES.get(value.lower(), value)
        if len(character) <= 1 and character not in ('"', "\n", "\r"):
            return character
    raise ValueError(
        f"{spell('separator')} must be one character, or comma, semicolon, tab, space or none, not "
        f"{value!r}."
    )


def as_column_count(value: Any) -> int | None:
    """Return the number of columns that the caller expects, if it expects one."""
    return None if value in (None, "all") else check_count("n_columns", value)


def as_conditions(value: Any) -> tuple[tuple[Selector, tuple[str, ...]], ...]:
    """Return each column of a ``where`` with the texts that it may hold."""
    if value is None:
        return ()
    if not isinstance(value, Mapping):
        raise TypeError(
            f"where maps columns to values, as in where={{'country': 'Chile'}}, not {value!r}."
        )
    return tuple(
        (as_selector("where", column), tuple(str(item).strip() for item in _as_items(wanted)))
        for column, wanted in value.items()
    )


def _as_items(value: Any) -> Iterable[Any]:
    if value is None:
        return ()
    return value if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
