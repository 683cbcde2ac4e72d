"""The table found in a file: its columns of text, with their names and line numbers."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from .cells import Kind
from .messages import listed, show, spell
from .options import Selector


@dataclass(frozen=True)
class Blank:
    """A row with nothing in it, in or next to the table."""

    line: int
    #: Is it more likely a row of missing values than spacing, if the table has no index?
    is_step: bool
    #: Could it be either? A blank line after the last value is plainly spacing.
    ambiguous: bool


@dataclass(frozen=True)
class Table:
    """The body of a file, column by column."""

    columns: list[list[str]]
    kinds: list[Kind]
    #: One per column; empty where the file gives none.
    names: list[str]
    #: The line of each row.
    lines: list[int]
    separator: str | None
    has_header: bool
    #: Other rows of a header of several rows, whose names also select a column.
    aliases: list[list[str]] = field(default_factory=list)
    blanks: list[Blank] = field(default_factory=list)
    #: For a series written along one line, that line; ``lines`` then counts its values.
    only_line: int | None = None
    #: Was a comma inside quotes the only sign of the separator?
    quoted: bool = False
    #: The columns by which rows were chosen. They name the series, so they are not its data.
    selectors: tuple[int, ...] = ()
    #: In a table with time across it, how many columns of labels come before the times.
    n_labels: int | None = None
    #: Once such a table is turned on end, the line from which each column of values came.
    source_lines: list[int] = field(default_factory=list)
    #: Was it made by stacking the months or quarters of each year?
    is_stacked: bool = False

    def take(self, rows: Sequence[int], selectors: Iterable[int] = ()) -> "Table":
        """The table of just these rows, which were chosen by the given columns."""
        return replace(
            self,
            columns=[[cells[i] for i in rows] for cells in self.columns],
            lines=[self.lines[i] for i in rows],
            blanks=[],
            selectors=(*self.selectors, *selectors),
        )

    def is_constant(self, column: int) -> bool:
        """Whether several rows all have the same text in a column."""
        cells = self.columns[column]
        return len(cells) > 1 and all(cell == cells[0] for cell in cells)

    def all_recur(self, column: int) -> bool:
        """Whether every text in a column is there twice or more, as with codes but not data."""
        return min(Counter(self.columns[column]).values()) > 1

    def selector(self, column: int) -> Selector:
        """What a user can type to choose a column: its name if that is safe, or its position."""
        name = self.names[column]
        usable = name.isprintable() and name[:1].isalpha() and "=" not in name
        return name if usable and self.names.count(name) == 1 else column + 1

    @property
    def unit(self) -> str:
        """What the user's editor calls a row."""
        return "row" if self.separator is None else "line"

    @property
    def is_as_written(self) -> bool:
        """Whether each row is a line of the file, so that skipping lines would skip rows."""
        return self.only_line is None and not (
            self.source_lines or self.is_stacked or self.selectors
        )

    def place(self, row: int) -> str:
        """Where a row of the body is in the file."""
        if self.source_lines:
            return f"under {self.columns[0][row]}"
        if self.only_line is not None:
            return f"{self.unit} {self.only_line}, value {self.lines[row]}"
        return f"{self.unit} {self.lines[row]}"

    def label(self, column: int) -> str:
        """What messages call a column."""
        name = self.names[column]
        return f"column {column + 1} ({show(name)})" if name else f"column {column + 1}"

    def cell(self, row: int, column: int) -> str:
        """A cell's text and place, to start a message."""
        where = "" if len(self.columns) == 1 else f", {self.label(column)}"
        if self.source_lines and column:
            where = f", {self.unit} {self.source_lines[column - 1]}"
        return f"{show(self.columns[column][row])} ({self.place(row)}{where})"

    def listing(self, columns: list[int] | range) -> str:
        """Several columns' labels, for a message."""
        return listed([self.label(j) for j in columns])

    def find(self, selector: Selector, keyword: str) -> int:
        """The column with this name, in any case, or failing that at this position."""
        if isinstance(selector, str) and selector.strip():
            for simplify in (str.strip, fold, _letters):
                for names in (self.names, *self.aliases):
                    wanted = simplify(selector)
                    found = [j for j, name in enumerate(names) if simplify(name) == wanted != ""]
                    if len(found) == 1:
                        return found[0]
                    if found:
                        raise ValueError(
                            f"{spell(keyword, selector)} fits {self.listing(found)}. "
                            f"Give the position instead, such as {found[0] + 1}."
                        )
        if str(selector).strip().isdecimal() and 1 <= int(selector) <= len(self.columns):
            return int(selector) - 1
        raise ValueError(
            f"There is no column {selector!r}. {spell(keyword)} takes a name or a position counted "
            f"from 1; the file has {self.listing(range(len(self.columns)))}."
        )


def fold(name: str) -> str:
    """Make texts equal that differ only in case, spacing or the coding of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _letters(name: str) -> str:
    """Make ``adj_close``, ``Adj.Close`` and ``Adj Close`` equal, but not ``1.5`` and ``15``."""
    folded = fold(name)
    if not any(character.isalpha() for character in folded):
        return folded
    return folded.replace(".", " ").replace("_", " ")
