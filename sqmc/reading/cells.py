"""What one cell holds: a number, a date, a missing value or a word."""

import enum
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field

from .messages import count, show
from .options import WHITESPACE

#: A question about a whole column is often settled by this many cells at its top.
GLANCE = 50
#: Any two values are evenly spaced, and often equal, so a pattern needs three.
FEWEST_FOR_PATTERN = 3
#: Ten values fall in order by chance once in 1.8 million shuffles.
FEWEST_FOR_ORDER = 10
#: Rows spread over a file from which its layout is judged.
_SAMPLE_SIZE = 200
#: Past the 309 digits of the largest float. Longer cells would make the patterns slow.
_LONGEST_NUMBER = 400
#: A column with this share of numbers, among marks such as "<LOD", is still a rival for the data.
_FEWEST_NUMBERS = 0.2


class Kind(enum.Enum):
    """The kinds of cell, and of column."""

    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TIME = enum.auto()
    WORD = enum.auto()


class StoredNumber(str):
    """The digits of a number from a binary file, whose point is certainly a decimal point."""

    __slots__ = ()


class Uncalculated(str):
    """A formula that stands where a number would, had it been calculated."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """A file's rows of trimmed cells, titles and footers included. A blank line has no cells."""

    rows: list[list[str]]
    #: The line on which each row starts, counted from 1.
    lines: list[int]
    #: None for a workbook or an array.
    separator: str | None = None
    #: Every line of a text file, untouched.
    text: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Cells that look the same must be the same, whatever their spaces and accents are made of.
        for row in self.rows:
            if not (text := "|".join(row)).isascii() or "  " in text:
                row[:] = [type(c)(unicodedata.normalize("NFC", " ".join(c.split()))) for c in row]

    @property
    def unit(self) -> str:
        """What the user's editor calls a row."""
        return "row" if self.separator is None else "line"

    @property
    def is_spaced(self) -> bool:
        """Whether spaces separate the cells, so that an empty one leaves no trace."""
        return self.separator == WHITESPACE

    def text_of(self, i: int) -> str:
        """Row ``i`` as it stands in the file."""
        return (self.text[self.lines[i] - 1] if self.text else " ".join(self.rows[i])).strip()

    def note_skipped(self, rows: list[int], where: str, notes: list[str]) -> None:
        """Note any rows that were left out, which lie ``where`` with respect to the table."""
        if rows:
            notes.append(
                f"Skipped {count(len(rows), self.unit)} {where} the table, from {self.unit} "
                f"{self.lines[rows[0]]}: {show(self.text_of(rows[0]))}."
            )


# Typographic and full-width signs, and the apostrophes that group thousands.
_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u2019'", "---+.,  ")
_UNIT = r"(?:US|R|A|C|HK|NZ)?[$€£¥₹₩₽%]|USD|EUR|GBP|JPY|CHF"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_UNIT})? ?(?P<inner>[-(])?"
    rf"(?P<digits>[.,]?\d(?:[\d., ]*\d)?\.?(?:[eEdD][-+]?\d+)?)"
    rf" ?(?P<after>{_UNIT})?(?P<close>[-)])?"
)
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
#: The digits of a number under each decimal mark. Groups of two are India's lakh and crore.
SPELLINGS = {
    ".": re.compile(
        rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:\.\d*)?|\.\d+)"
        rf"{_EXPONENT}"
    ),
    ",": re.compile(rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ]\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
#: In columns of fixed width, a minus sign or a row of stars may take the only space between two.
RUN_TOGETHER = re.compile(r"-?(?:\d*\.)?\d+(?:-\d*\.\d+|-\d{3,}|\*{3,})+|\*{5,}")
YEAR = re.compile(r"(?:1[5-9]|2[01])[0-9][0-9]")
_RULE = re.compile(r"[-=_+:|~\u2014\u2500]{3,}")
#: Statistical offices put letters after a value, such as p for provisional and e for estimated.
_FLAGGED = re.compile(r"([-+\d.,]+|:) [bcdefnprsuz]{1,3}")
INFINITY = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0_]+[!?]|#N/A.*|#{3,}", re.IGNORECASE)

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:tember|t)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.] ?\d{1,2}[-/.] ?(?:\d{4}|\d\d)"
    r"|\d{4}(?:[-/m]|[- ]m)\d{1,2}|\d{1,2}/\d{4}|\d{4}[-: ]?q[1-4]|q[1-4][-/ ]?\d{4}|\d{4}-?w\d\d"
    rf"|{YEAR.pattern}[- ]?[sh][12]|[sh][12][- ]{YEAR.pattern}"
    r"|\d{4}年\d{1,2}月(?:\d{1,2}日)?|\d{8}(?=[t ]\d\d?:)"
    rf"|(?:(?:{_DAY}|\d{{4}})[-/. ]{{0,2}}{MONTH_NAME}[-/., ]{{0,2}}"
    rf"|{MONTH_NAME}[-/., ]{{0,2}}(?:{_DAY}[-/, ]{{1,2}})?)(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- ]{MONTH_NAME})"
    rf"(?:(?:t|,? +){CLOCK})?",
    re.IGNORECASE,
)
_TIME = re.compile(CLOCK, re.IGNORECASE)


def undress(cell: str) -> tuple[bool, str, str] | None:
    """Split a number such as ``($1,200.50)`` into (is it negative, digits, unit)."""
    match = _DRESSED.fullmatch(cell.translate(_SIGNS)) if len(cell) < _LONGEST_NUMBER else None
    if match is None:
        return None
    marks = "".join(match[part] or "" for part in ("open", "sign", "inner", "close"))
    if marks not in ("", "+", "-", "()") or (match["before"] and match["after"]):
        return None
    if not any(spelling.fullmatch(match["digits"]) for spelling in SPELLINGS.values()):
        return None
    return marks in ("-", "()"), match["digits"], match["before"] or match["after"] or ""


def unflagged(cell: str) -> str:
    """Return a value such as ``2.5 p`` without its flag."""
    return flagged[1] if (flagged := _FLAGGED.fullmatch(cell)) else cell


def kind_of(cell: str, missing: frozenset[str]) -> Kind:
    """Classify a cell by its shape. Whether a date exists is checked when it is read."""
    if cell.lower() in missing:
        return Kind.MISSING
    if PLAIN_NUMBER.fullmatch(cell) or isinstance(cell, Uncalculated):
        return Kind.NUMBER
    if _DATE.fullmatch(cell):
        return Kind.DATE
    if _TIME.fullmatch(cell):
        return Kind.TIME
    return Kind.NUMBER if INFINITY.fullmatch(cell) or undress(cell) else Kind.WORD


def is_comment(row: list[str]) -> bool:
    """Is this a ``#`` comment or a code fence, as opposed to ``#N/A`` or a label like ``#1``?"""
    if not row or not row[0].startswith(("#", "```")):
        return False
    return not (SPREADSHEET_ERROR.fullmatch(row[0]) or row[0][1:2].isdigit())


def is_rule(row: list[str]) -> bool:
    """Is this a line drawn across the table, as under a header?"""
    return bool(_RULE.fullmatch("".join(row)))


def majority(kinds: list[Kind]) -> Kind:
    """The commonest kind among the cells that are not missing."""
    present = Counter(kind for kind in kinds if kind is not Kind.MISSING)
    return max(present, key=lambda k: (present[k], k is not Kind.WORD), default=Kind.MISSING)


def column_kind(cells: list[str], missing: frozenset[str]) -> Kind:
    """Classify a column by a sample of its cells."""
    present = [cell for cell in cells if cell.lower() not in missing]
    kinds = [kind_of(present[i], missing) for i in sampled_rows(len(present))]
    if majority(kinds) is Kind.WORD and kinds.count(Kind.NUMBER) >= _FEWEST_NUMBERS * len(kinds):
        return Kind.NUMBER
    return majority(kinds)


def sampled_rows(n: int, size: int = _SAMPLE_SIZE) -> range:
    """Positions of about ``size`` rows spread over all ``n``."""
    return range(0, n, max(1, n // size) | 1)  # An odd stride, for files with alternate blanks.
