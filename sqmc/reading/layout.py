"""Find the table in a grid: where its titles, header, body and footer lie.

The risk is a damaged first or last value that passes for a header or a footer, and so vanishes.
A row at the edge is therefore left out only when it looks nothing like data, and with a note.
"""

import re
from collections import Counter

from .cells import (
    GLANCE,
    SPREADSHEET_ERROR,
    YEAR,
    Grid,
    Kind,
    column_kind,
    is_comment,
    kind_of,
    majority,
    sampled_rows,
)
from .headers import Header, read_header
from .messages import count, show, spell
from .names import names_index
from .options import ONE_COLUMN, WHITESPACE, Options
from .table import Blank, Table
from .wide import times_across

_GAP = (Kind.NUMBER, Kind.MISSING)
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|min|max|minimum|maximum"
    r"|count|std|stdev|sd)\b",
    re.IGNORECASE,
)
#: Words and then a year, which a separator has cut off: "Source: ONS, 2021".
_CREDIT = re.compile(r"[^\d, ]+ [^\d,]\D*, (?:19|20)\d\d\.?")
_REMARK = re.compile(r".*\d.*\n\D*")
_DAMAGED = re.compile(
    r"=.*|(?:[-+<>~≈*(\[']|(?:about|approx|around|circa|ca|est)\b)?[. ]*\d\S*(?: \S+)?"
    r"|\S+ [-+]?\d+[.,]\d+|[-+]?\d+(?:[.,]\d+ | +#).*|[-?*\u2013\u2014]{1,2}",
    re.IGNORECASE,
)


def find_table(grid: Grid, header: bool | None, options: Options, notes: list[str]) -> Table:
    """Return the body of the grid as columns, and note what was left out around it."""
    filled = [i for i, row in enumerate(grid.rows) if any(row)]
    if not filled:
        skipped = options.skip_rows or options.skip_footer
        raise ValueError(
            f"Nothing is left after {spell('skip_rows')} and {spell('skip_footer')}. Skip fewer."
            if skipped
            else "The file is empty."
        )
    shape = _Shape(grid, filled[1:] if header else filled, options)
    first = shape.first_row(filled) if header is None else int(header)
    body = [i for i in filled[first:] if not is_comment(grid.rows[i])]
    while len(body) > 1 and shape.is_footer(body[-1]):
        body.pop()
    heading = read_header(grid, filled[:first], body, shape.kinds, header, options)

    above = [i for i in filled[:first] if i not in heading.rows]
    inside = [i for i in filled[first:] if i < body[-1] and is_comment(grid.rows[i])]
    below = [i for i in filled[first:] if i > body[-1]]
    for rows, where in ((above, "above"), (inside, "inside"), (below, "below")):
        grid.note_skipped(rows, where, notes)
    notes += heading.notes

    undated = Kind.DATE not in shape.kinds
    if len(body) == 1 and undated and options.n_columns in (None, 1) and not heading.names:
        return _along_one_line(grid, body[0], options)
    start = heading.rows[-1] + 1 if heading.rows else (body[0] if above else 0)
    stop = body[-1] + 1 if below else len(grid.rows)
    blanks = _blanks(grid, range(start, stop), body, heading, header)
    columns = _columns(grid, body, shape, len(heading.names), notes)
    pad = [""] * len(columns)
    return Table(
        columns=columns,
        kinds=[column_kind(column, options.missing) for column in columns],
        names=(heading.names + pad)[: len(columns)],
        lines=[grid.lines[i] for i in body],
        separator=grid.separator,
        has_header=bool(heading.names),
        aliases=[(names + pad)[: len(columns)] for names in heading.aliases],
        blanks=blanks,
        quoted=grid.separator == ONE_COLUMN
        and any('"' in grid.text[grid.lines[i] - 1] for i in body),
    )


class _Shape:
    """The width and column kinds of a typical row of data, against which rows are judged."""

    def __init__(self, grid: Grid, filled: list[int], options: Options) -> None:
        self.grid = grid
        self.options = options
        self.missing = options.missing
        rows = [grid.rows[i] for i in filled if not is_comment(grid.rows[i])]
        rows = [rows[i] for i in sampled_rows(len(rows))]
        sample = [self.classify(row) for row in rows]
        typical = [kinds for kinds in sample if Kind.NUMBER in kinds or Kind.DATE in kinds]
        typical = typical or [kinds for kinds in sample if set(kinds) == {Kind.MISSING}]
        if not typical:
            start = f" It starts with {show(grid.text_of(filled[0]))}." if filled else ""
            raise ValueError(
                f"The file has no rows of numbers.{start} If it should have, check "
                f"{spell('separator')} and {spell('encoding')}."
            )
        # Facts above the data may outnumber a short table, but they do not start with a date.
        dated = [kinds for kinds in typical if kinds[0] is Kind.DATE]
        facts = typical[: len(typical) - len(dated)]
        if len(dated) > 1 and all(kinds[0] in (Kind.WORD, Kind.MISSING) for kinds in facts):
            typical = dated
        # On a tie the later row wins, since titles come first.
        self.width = Counter(map(len, reversed(typical))).most_common(1)[0][0]
        same = [kinds for kinds in reversed(typical) if len(kinds) == self.width]
        self.kinds = [majority(list(column)) for column in zip(*same, strict=True)]
        if set(self.kinds) == {Kind.MISSING}:
            self.kinds = [Kind.NUMBER] * self.width
        firsts = [row[0] for row, kinds in zip(rows, sample, strict=True) if Kind.NUMBER in kinds]
        has_years = 2 * sum(bool(YEAR.fullmatch(cell)) for cell in firsts) > len(firsts)
        self.is_timed = self.width > 1 and (self.kinds[0] is Kind.DATE or has_years)
        self.valued = [row for row, kinds in zip(rows, sample, strict=True) if Kind.NUMBER in kinds]

    def classify(self, row: list[str]) -> list[Kind]:
        return [kind_of(cell, self.missing) for cell in row]

    def pairs(self, i: int) -> list[tuple[Kind, Kind]]:
        """The expected and actual kind of each cell of row ``i`` that should hold a value."""
        both = zip(self.kinds, self.classify(self.grid.rows[i]), strict=False)
        return [pair for pair in both if pair[0] in (Kind.NUMBER, Kind.DATE)]

    def is_clean(self, i: int) -> bool:
        row, pairs = self.grid.rows[i], self.pairs(i)
        if is_comment(row) or len(row) < self.width or not pairs:
            return False
        if any(kind is found for kind, found in pairs):
            return all(found is kind or (kind, found) == _GAP for kind, found in pairs)
        # A title padded with separators has empty cells where a gap has marks such as NA.
        marked = any(c for c, kind in zip(row, self.kinds, strict=False) if kind is Kind.NUMBER)
        return marked and all(pair == _GAP for pair in pairs)

    def resembles_data(self, i: int) -> bool:
        row, pairs = self.grid.rows[i], self.pairs(i)
        if is_comment(row):
            return False
        if (Kind.DATE, Kind.DATE) in pairs or self.is_clean(i) or self._is_labelled_gap(i):
            return True
        if (Kind.NUMBER, Kind.NUMBER) in pairs:
            if self.kinds[0] is not Kind.WORD and _CREDIT.fullmatch(", ".join(filter(None, row))):
                return False
            prose = self.grid.separator == WHITESPACE and kind_of(row[0], self.missing) is Kind.WORD
            return not prose or len(row) == self.width
        values = [c for c, kind in zip(row, self.kinds, strict=False) if kind is not Kind.WORD]
        values = [cell for cell in values if cell]
        return bool(values) and all(
            _DAMAGED.fullmatch(cell)
            or SPREADSHEET_ERROR.fullmatch(cell)
            or cell.lower() in self.missing
            for cell in values
        )

    def is_about_data(self, i: int) -> bool:
        """Does this row above the data hold units, format codes or a fact, as ``Decimals,4``?"""
        row, pairs = self.grid.rows[i], self.pairs(i)
        is_keyed = kind_of(row[0], self.missing) is Kind.WORD and not re.search(r"\d", row[0])
        is_coded = len(pairs) > 1 and all(found is Kind.WORD for _, found in pairs)
        is_untimed = (self.is_timed and not row[0]) or (Kind.DATE, Kind.MISSING) in pairs
        is_units = is_untimed and all(found is not kind for kind, found in pairs)
        return (self.is_timed and is_keyed) or is_coded or is_units

    def _is_labelled_gap(self, i: int) -> bool:
        """Is this a label with no value, as in ``April,``, rather than a padded title or footer?"""
        row = self.grid.rows[i]
        if len(row) != self.width or set(self.pairs(i)) != {_GAP}:
            return False
        for j, cell in enumerate(row):
            others = [other[j] for other in self.valued if len(other) == self.width]
            if ":" in cell or cell.count(" ") > max((c.count(" ") for c in others), default=0):
                return False
        return True

    def first_row(self, filled: list[int]) -> int:
        """The position in ``filled`` of the first row of data."""
        first = next((k for k, i in enumerate(filled) if self.is_clean(i)), None)
        if first is None:
            return next((k for k, i in enumerate(filled) if self.resembles_data(i)), 0)
        row = self.grid.rows[filled[first]]
        names_chosen = any(name in row for name in self.options.column)
        if self._is_numbered_header(filled[first:]) or (
            names_chosen and times_across(row, self.options)
        ):
            return first + 1
        for k in range(first - 1, -1, -1):
            row = self.grid.rows[filled[k]]
            if is_comment(row):
                continue
            set_apart = filled[k] + 1 < filled[k + 1] and len(row) != self.width
            if set_apart or not self.resembles_data(filled[k]) or self.is_about_data(filled[k]):
                break
            if self.width > 1 and (names_index(row[0]) or _counts_columns(row[1:], row[0])):
                break  # A header with numbers for names, such as "Date,1,2,5".
            first = k
        return first

    def _is_numbered_header(self, rows: list[int]) -> bool:
        """Is the first row the ``0,1,2`` that pandas writes above unnamed columns?"""
        row = self.grid.rows[rows[0]]
        rest = [self.grid.rows[i] for i in rows[1:GLANCE]]
        if len(row) > 1 and _counts_columns(row[1:], row[0]):
            return bool(rest) and all(later[0] for later in rest)
        cells = [cell for later in rest for cell in later if cell]
        if not (cells and _counts_columns(row, "") and all("." in cell for cell in cells)):
            return False
        if len(row) == 1:
            line = self.grid.lines[rows[0]]
            skip = f"{spell('skip_rows', line - 1)} and " if line > 1 else ""
            raise ValueError(
                f"The 0 on {self.grid.unit} {line} may be a value, or the name that pandas gives "
                f"an unnamed column. Say which with {skip}{spell('header', False)} or "
                f"{skip}{spell('header', True)}."
            )
        return True

    def is_footer(self, i: int) -> bool:
        row = self.grid.rows[i]
        cells = [cell for cell in row if cell]
        kinds = self.classify(row)
        if Kind.DATE not in kinds:
            # A remark in a later column, such as "max of the year", does not make a summary.
            labels = [
                cell
                for j, (cell, kind) in enumerate(zip(row, self.kinds, strict=False))
                if kind is not Kind.WORD or not any(row[:j])
            ]
            if any(_SUMMARY.match(cell) for cell in labels) and not self._is_indexed(i):
                return True
        if self.resembles_data(i):
            return False
        # A lone word straight under the numbers, where a number belongs, is a stray word.
        is_word = len(cells[0].split()) == 1 and not re.fullmatch(
            r".*:|(?i:end|eof)|\W{3,}", cells[0]
        )
        fills_row = len(cells) == sum(kind is not Kind.MISSING for kind in self.kinds)
        return not (is_word and fills_row and any(self.grid.rows[i - 1]))

    def _is_indexed(self, i: int) -> bool:
        """Does a summary word stand in a row that has its number, as in ``1970,max``?"""
        row = self.grid.rows[i]
        return self.kinds[0] is Kind.NUMBER is kind_of(row[0], self.missing) and bool(
            re.fullmatch(r"\d+", row[0])
        )


def _counts_columns(cells: list[str], corner: str) -> bool:
    return not corner and cells == [str(j) for j in range(len(cells))]


def _columns(
    grid: Grid, body: list[int], shape: _Shape, n_names: int, notes: list[str]
) -> list[list[str]]:
    """Transpose the body, refusing a row whose cells may have slipped into other columns."""
    width = max(shape.width, n_names)
    used = max(j + 1 for j, kind in enumerate(shape.kinds) if kind is not Kind.MISSING)
    needed = max((j + 1 for j, kind in enumerate(shape.kinds) if kind is Kind.NUMBER), default=0)
    # One short row is damage, but several are how the file leaves out its last empty cells.
    omits = not grid.is_spaced and sum(len(grid.rows[i]) < n_names for i in body) > 1
    uneven = [i for i in body if len(grid.rows[i]) != shape.width]
    for i, row in ((i, grid.rows[i]) for i in uneven):
        is_short = len(row) < needed and shape.classify(row) != [Kind.DATE]
        # Words after a whole row are a remark on it, unless they may be the rest of a name.
        is_remark = shape.is_clean(i) and _REMARK.fullmatch("\n".join(row[width - 1 :]))
        spilled = Kind.NUMBER in shape.classify(row[used:]) and len(row) > shape.width
        if spilled or (any(row[width:]) and not is_remark) or (is_short and not omits):
            raise ValueError(
                f"Line {grid.lines[i]} has {count(len(row), 'cell')} where most have "
                f"{shape.width}: {show(grid.text_of(i))}. Write NA for a missing value and quote "
                f"numbers that hold the separator, which {spell('separator')} sets. If the line "
                f"holds no data, {spell('skip_rows')} or {spell('skip_footer')} leaves it out."
            )
        note = "Read short rows' last cells as missing" if is_short else "Dropped words after rows"
        if (is_short or any(row[width:])) and not any(own.startswith(note) for own in notes):
            notes.append(f"{note}, from {grid.unit} {grid.lines[i]}: {show(grid.text_of(i))}.")
    rows = [grid.rows[i] + [""] * (width - len(grid.rows[i])) for i in body]
    columns = [[row[j] for row in rows] for j in range(width)]
    while len(columns) > max(1, n_names) and not any(columns[-1]):
        columns.pop()
    return columns


def _blanks(
    grid: Grid, span: range, body: list[int], heading: Header, header: bool | None
) -> list[Blank]:
    blanks = []
    for i in span:
        row = grid.rows[i]
        if any(row):
            continue
        inside = body[0] < i < body[-1]
        # Programs write "" for a missing value that is alone on its line.
        written_gap = len(row) == 1 and grid.separator is not None
        under_header = bool(heading.rows) and i < body[0]
        top = i < body[0] and grid.separator is not None
        padding = bool(row) and i > body[-1]
        is_step = bool(row) and (inside or written_gap or under_header or top)
        if is_step and under_header and header is None and len(heading.names) == 1:
            _check_not_title(grid, heading, i, body[0])
        blanks.append(Blank(grid.lines[i], is_step, inside or under_header or padding))
    return blanks


def _check_not_title(grid: Grid, heading: Header, blank: int, first: int) -> None:
    if " " in heading.names[0]:
        line = grid.lines[heading.rows[-1]]
        skip = f"{spell('skip_rows', line - 1)} and " if line > 1 else ""
        raise ValueError(
            f"The empty cell on {grid.unit} {grid.lines[blank]} may be a missing first value under "
            f"the header {show(heading.names[0])}, or spacing under a title. Say which with "
            f"{skip}{spell('header', True)} or {spell('skip_rows', grid.lines[first] - 1)}."
        )


def _along_one_line(grid: Grid, i: int, options: Options) -> Table:
    cells, name = list(grid.rows[i]), ""
    if len(cells) > 1 and not cells[-1]:
        cells.pop()  # A closing separator.
    while grid.separator is None and len(cells) > 1 and not cells[0]:
        del cells[0]
    is_word = kind_of(cells[0], options.missing) is Kind.WORD and cells[0][0].isalpha()
    if is_word and len(cells) > 1 and options.header is None and not _DAMAGED.fullmatch(cells[0]):
        name = cells.pop(0)
    return Table(
        columns=[cells],
        kinds=[Kind.NUMBER],
        names=[name],
        lines=list(range(1, len(cells) + 1)),
        separator=grid.separator,
        has_header=bool(name),
        only_line=grid.lines[i] if len(cells) > 1 else None,
    )
