"""The reader's options, checked once."""

import codecs
import numbers
import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from sqmc.arguments import check_choice, check_count

#: A column's name, or its position counted from 1.
Selector: TypeAlias = str | int

MISSING_MARKS = frozenset(
    {"", ".", "..", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
)
DATE_ORDERS = ("dmy", "mdy", "ymd")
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
    index: Selector | bool | None
    order: str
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

    def __post_init__(self) -> None:
        check_choice("--order", self.order, ("auto", "file", "reverse", "sort"))
        check_choice("--blank-lines", self.blank_lines, (None, "skip", "missing"))
        check_choice("--decimal", self.decimal, (None, ".", ","))
        check_choice("header", self.header, (None, True, False))
        pattern = self.date_format
        if pattern not in (None, *DATE_ORDERS) and "%" not in str(pattern):
            raise ValueError(
                f"--date-format must be dmy, mdy, ymd or a pattern such as %d.%m.%Y, "
                f"not {pattern!r}."
            )
        if self.column and self.n_columns not in (None, len(self.column)):
            raise ValueError(
                f"The model observes {count(self.n_columns or 0, 'column')}, but --column names "
                f"{len(self.column)}. Give --column once for each."
            )
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"--encoding {self.encoding!r} is not a known text encoding. "
                    "Examples are utf-8, utf-16, cp1252 and shift_jis."
                ) from None


def as_selector(name: str, value: Any) -> Selector:
    """Return a name, or a position counted from 1."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} takes a name or a position counted from 1, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} counts positions from 1, so {value} is not a position.")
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
        f"--separator must be one character, or comma, semicolon, tab, space or none, "
        f"not {value!r}."
    )


def as_column_count(value: Any) -> int | None:
    """Return the number of columns that the caller expects, if it expects one."""
    return None if value in (None, "all") else check_count("n_columns", value)


def count(number: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(cell: str) -> str:
    """Quote a file's text for a message: short, and with control characters escaped."""
    return repr(str(cell) if len(cell) <= 50 else cell[:47] + "...")


def missing_flag(cell: str) -> str:
    """The flag that reads this cell as missing, ready for a shell."""
    if len(cell) > 50 or not cell.isprintable():
        return "--missing"
    return f"--missing{'=' if cell.startswith('-') else ' '}{shlex.quote(cell)}"


def _as_items(value: Any) -> Iterable[Any]:
    if value is None:
        return ()
    return value if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
