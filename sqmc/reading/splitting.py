"""From text to a grid of cells: find the separator and split on it."""

import csv
import re
from itertools import pairwise

from .cells import (
    FEWEST_FOR_PATTERN,
    PLAIN_NUMBER,
    RUN_TOGETHER,
    Grid,
    Kind,
    is_comment,
    kind_of,
    sampled_rows,
    unflagged,
)
from .messages import show, spell
from .options import ONE_COLUMN, WHITESPACE, Options
from .sources import CHUNK, check_size

_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)
#: Every candidate is tried on this many characters of this many lines, which bounds the time.
_LINE_START, _SAMPLE_LINES = 2000, 60
#: A header is looked for in this many lines at the top.
_HEADING_LINES = 20
_TOKEN = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_ONE_NUMBER = re.compile(
    r"[-+\u2212]?(?:\d+(?:\.\d{3})*,\d+(?:[eE][-+]?\d+)?|\d+(?:,\d{3})+\.?\d*)"
)


def split_text(text: str, options: Options) -> Grid:
    """Split text into rows of cells, leaving out the lines that the options skip."""
    text = text.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if listed := re.fullmatch(r"\s*\[([^][]*)\]\s*", text):  # A Python or JSON list.
        text = listed[1].replace("\n", " ")
    check_size(n_rows=text.count("\n"))
    lines = text.removesuffix("\n").split("\n")
    start, stop, separator = options.skip_rows, len(lines), options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?[,; ]*', lines[0], re.IGNORECASE):
        start = max(start, 1)
        separator = declared[1] if separator is None else separator
    if options.skip_footer:
        while stop and not lines[stop - 1].strip():
            stop -= 1
        stop = max(0, stop - options.skip_footer)
    kept = lines[start:stop]
    if separator is None:
        separator = _find_separator(kept, options)
    if separator == WHITESPACE:
        check_size(
            n_cells=sum(len(text[i : i + CHUNK].split()) for i in range(0, len(text), CHUNK))
        )
    elif separator != ONE_COLUMN:
        check_size(n_cells=text.count(separator) + len(kept))
    if separator in (WHITESPACE, ONE_COLUMN) or '"' not in text:
        rows = [_split_line(line, separator) for line in kept]
        if separator == WHITESPACE and re.search(r"\d-(?:\d*\.|\d{3})|\*{3}", text):
            _part_numbers(rows, kept)
        return Grid(rows, list(range(start + 1, start + len(kept) + 1)), separator, lines)
    return Grid(*_split_quoted(kept, start, separator, options), separator, lines)


def _part_numbers(rows: list[list[str]], lines: list[str]) -> None:
    """Split cells that touch, as in ``2.8-999.9``, where the fullest line as long has its own."""
    ends: dict[int, list[int]] = {}
    for line, row in zip(lines, rows, strict=True):
        if len(row) > len(ends.get(len(line.rstrip()), ())) and PLAIN_NUMBER.fullmatch(row[-1]):
            ends[len(line.rstrip())] = [word.end() for word in _TOKEN.finditer(line)]
    for line, row in zip(lines, rows, strict=True):
        cuts = ends.get(len(line.rstrip()), [])
        if len(cuts) > len(row) and all(line[cut] in " -*" for cut in cuts[:-1]):
            cells = [line[a:b].strip() for a, b in pairwise([0, *cuts])]
            if all(cell in cells or RUN_TOGETHER.fullmatch(cell) for cell in row):
                row[:] = cells


def _split_line(line: str, separator: str) -> list[str]:
    stripped = line.strip()
    if not stripped and (separator != "\t" or "\t" not in line):
        return []
    if separator == ONE_COLUMN:
        quoted = len(stripped) > 1 and stripped[0] == stripped[-1] == '"'
        return [stripped[1:-1].strip() if quoted else stripped]
    if separator == WHITESPACE:
        return [(quoted or bare).strip() for quoted, bare in _TOKEN.findall(stripped)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [stripped]
    return [cell.strip() for cell in cells]


def _split_quoted(
    lines: list[str], start: int, separator: str, options: Options
) -> tuple[list[list[str]], list[int]]:
    """Split lines whose quoted cells may hold separators and line breaks."""
    # A quotation mark in a comment opens nothing.
    fed = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
    reader = csv.reader((line + "\n" for line in fed), delimiter=separator, skipinitialspace=True)
    rows, numbers, done = [], [], 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallows_rows(cells, separator, options):
                raise csv.Error
            blank = len(cells) == 1 and not lines[done].strip()
            rows.append([] if blank else [cell.strip() for cell in cells])
            numbers.append(start + done + 1)
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"A quotation mark on line {start + done + 1} is not closed, so it would swallow the "
            f"rows below. Close or remove it; {spell('skip_rows')} passes over a title."
        ) from None
    return rows, numbers


def _swallows_rows(cells: list[str], separator: str, options: Options) -> bool:
    inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    return any(
        len(parts) > 1 and any(kind_of(p.strip(), options.missing) is Kind.NUMBER for p in parts)
        for parts in inner
    )


def _find_separator(lines: list[str], options: Options) -> str:
    """Choose the separator that leaves the most digits inside whole numbers and dates."""
    filled = [line for line in lines if line.strip() and not is_comment([line.split(",")[0]])]
    sample = [filled[i][:_LINE_START] for i in sampled_rows(len(filled), _SAMPLE_LINES)]
    best, best_score = ONE_COLUMN, 0
    for separator in _CANDIDATES:
        score = votes = 0
        for line in sample:
            cells = _split_line(line, separator)
            kinds = [kind_of(unflagged(cell), options.missing) for cell in cells]
            if Kind.NUMBER in kinds or Kind.DATE in kinds:
                votes += 1 if len(cells) > 1 else -1
                whole = (c for c, kind in zip(cells, kinds, strict=True) if kind is not Kind.WORD)
                score += sum(character.isdigit() for cell in whole for character in cell)
        if votes >= 0 and score > best_score and _splits_numbers(sample, separator, options):
            best, best_score = separator, score
    if best == "," and _commas_are_inside_numbers(filled, options):
        return ONE_COLUMN
    return (
        _instead_of_spaces(filled[:_HEADING_LINES], sample, options) if best == WHITESPACE else best
    )


def _splits_numbers(sample: list[str], separator: str, options: Options) -> bool:
    """Does the separator split any line that starts like data? One in a title is no evidence."""
    rows = [cells for line in sample if len(cells := _split_line(line, separator)) > 1]
    return len(rows) > 1 or any(kind_of(row[0], options.missing) is not Kind.WORD for row in rows)


def _instead_of_spaces(top: list[str], sample: list[str], options: Options) -> str:
    """Keep to spaces unless they lie inside cells, as in ``2 Jan 2020`` or ``Week 3,17``."""

    def kinds(line: str, separator: str) -> list[Kind]:
        return [kind_of(cell, options.missing) for cell in _split_line(line, separator)]

    if 2 * sum(kinds(line, ONE_COLUMN) == [Kind.DATE] for line in sample) > len(sample):
        return ONE_COLUMN
    headings = [line for line in top if not {Kind.NUMBER, Kind.DATE} & {*kinds(line, WHITESPACE)}]
    for separator in _CANDIDATES[:-1]:
        rows = [line for line in sample if set(kinds(line, separator)[1:]) - {Kind.WORD}]
        if 2 * len(rows) < len(sample):
            continue
        row = rows[len(rows) // 2]
        cells = kinds(row, separator)
        if Kind.WORD not in cells or separator in ";|" or (separator == "," and ", " in row):
            return separator
        words = [
            cell
            for cell, kind in zip(_split_line(row, separator), cells, strict=True)
            if kind is Kind.WORD
        ]
        if separator == "\t" and len(cells) > 2 and all(word[0].isalpha() for word in words):
            return separator  # The spaces are within names, such as "site 4".
        # A comma and a space in a heading alone are prose.
        if any(len(kinds(line, separator)) == len(cells) and ", " not in line for line in headings):
            return separator
        spaced = kinds(row, WHITESPACE)
        named = any(len(kinds(line, WHITESPACE)) == len(spaced) for line in headings)
        if separator == "," and Kind.WORD in spaced and not named:
            raise ValueError(
                f"The cells of {show(row)} may be separated by commas or by spaces. Say which with "
                f"{spell('separator', 'comma')} or {spell('separator', 'space')}."
            )
    return WHITESPACE


def _commas_are_inside_numbers(lines: list[str], options: Options) -> bool:
    """Tell a column of numbers such as ``12,5`` from two columns of whole numbers."""
    lines = [line.strip() for line in lines]
    starts = [i for i, line in enumerate(lines) if re.match(r'"?[-+\u2212]?\d', line)]
    split = [lines[i] for i in starts if "," in lines[i]]
    if not split or not all(_ONE_NUMBER.fullmatch(line) for line in split):
        return False
    if options.decimal == ",":
        return True
    heading = lines[starts[0] - 1] if starts[0] else ""
    if len(_split_line(heading, ",")) > 1 and ", " not in heading:
        return False
    # Nobody writes a whole number as 05 or -0, or one cell in a row that needs two.
    if any(re.search(r",0\d|^[-\u2212]0,", line) for line in split) or len(split) < len(starts):
        return True
    if any(line.strip('"').lower() in options.missing for line in lines):
        return True
    firsts = [float(line.partition(",")[0].replace("\u2212", "-")) for line in split]
    steps = {b - a for a, b in pairwise(firsts)} if len(firsts) >= FEWEST_FOR_PATTERN else {0}
    counts_rows = steps in ({1}, {-1})
    if heading and not counts_rows and (min(steps) > 0 or max(steps) < 0):
        raise ValueError(
            f"{show(split[0])} may be an index and a value, or one number. Say which with "
            f"{spell('separator', 'comma')} or {spell('separator', 'none')}."
        )
    return bool(heading) and not counts_rows
