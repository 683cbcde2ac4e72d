"""Write a known table in many dialects, and read it back."""

import csv
import io
import random
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

DATE_FORMATS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%Y%m%d"]
SPACED_DATE_FORMATS = ["%b %d, %Y", "%d %B %Y", "%Y-%m-%d 00:00:00", "%A, %d %b %Y"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@dataclass
class Sample:
    """A table, its cells as one dialect spells them, and that dialect's other choices."""

    values: np.ndarray
    index: np.ndarray | None
    rows: list[list[str]]
    header: list[str] | None
    separator: str
    above: list[str]
    below: list[str]
    quoting: int
    line_end: str
    encoding: str

    def line_of(self, row):
        return len(self.above) + (self.header is not None) + row + 1

    def content(self):
        stream = io.StringIO()
        stream.writelines(line + self.line_end for line in self.above)
        writer = csv.writer(
            stream, delimiter=self.separator, quoting=self.quoting, lineterminator=self.line_end
        )
        writer.writerows([self.header, *self.rows] if self.header else self.rows)
        stream.writelines(line + self.line_end for line in self.below)
        return stream.getvalue().encode(self.encoding)


def draw_sample(seed, n_columns=1):
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    n = pick([25, 40, 70])
    separator = pick(",;\t| ")
    comma = separator in ";\t" and pick([True, False])
    digits = pick([0, 1, 2, 6])
    values = np.round(rng.normal(pick([0, 300]), pick([3, 5000]), (n, n_columns)), digits) + 0.0
    values[rng.random(values.shape) < pick([0, 0.1, 0.3])] = np.nan
    # Without a fraction, 1,234 may be either of two numbers.
    grouping = "," if digits and separator != " " and pick([True, False]) else ""
    kind = pick(["dates", "dates", "years", "steps", None])
    header = pick([True, True, False])
    # A bare column of numbers such as 3,5 is ambiguous: it may be two columns.
    comma = comma and bool(kind or header or n_columns > 1)
    marks = ["NA", "NaN", "null", "#N/A", "."] + ([""] if separator != " " and kind else [])
    mark = pick(marks)

    def spell(value):
        text = mark if np.isnan(value) else f"{value:{grouping}.{digits}f}"
        swap = comma and not np.isnan(value)
        return text.translate(str.maketrans(",.", ".,")) if swap else text

    rows = [[spell(value) for value in row] for row in values]
    names = [pick(["price", "Débit", "GBP/USD", "y", "COUNT"]) + "x" * j for j in range(n_columns)]
    index = None
    if kind == "dates":
        index = np.busday_offset("1995-01-02", rng.integers(7000) + np.arange(n))
        pattern = pick(DATE_FORMATS + (SPACED_DATE_FORMATS if separator != " " else []))
        labels, name = [day.strftime(pattern) for day in index.tolist()], pick(["date", "DATE"])
    elif kind:
        index = np.arange(n) + (1950 if kind == "years" else pick([0, 1]))
        labels, name = [str(label) for label in index], "Year" if kind == "years" else "t"
    if kind:
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
        rows, names = rows[:: pick([1, 1, -1])], [name, *names]
    return Sample(
        values=values[:, 0] if n_columns == 1 else values,
        index=index,
        rows=rows,
        header=names if header else None,
        separator=separator,
        above=pick([[], [], ["Daily closing figures", ""], ["# exported: 3 May 2021"]]),
        below=pick([[], [], ["", ""], ["", "Source: the statistics office, 2021"]]),
        quoting=pick([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        line_end=pick(["\n", "\r\n", "\r"]),
        encoding=pick(ENCODINGS),
    )


@pytest.mark.parametrize("n_columns", [1, 3])
def test_a_table_reads_back_exactly_in_any_dialect(read, n_columns):
    for seed in range(400):
        sample = draw_sample(seed, n_columns)
        series = read(sample.content(), n_columns=n_columns)
        assert_array_equal(series.values, sample.values, err_msg=f"seed {seed}")
        assert_array_equal(series.index, sample.index, err_msg=f"seed {seed}")
        assert series.n_rows == len(sample.values)
        assert series.n_missing == np.isnan(sample.values).sum()


def test_a_stray_word_is_refused_by_line_and_the_named_flag_settles_it(read):
    for seed in range(200):
        sample = draw_sample(seed)
        row = random.Random(seed).choice([1, 10, len(sample.rows) - 1])
        sample.rows[row][-1] = "closed"
        with pytest.raises(ValueError, match=rf"line {sample.line_of(row)}\b.*--missing closed"):
            read(sample.content())
        series = read(sample.content(), missing="closed")
        assert series.n_rows == len(sample.rows)
        kept = ~np.isnan(series.values)
        assert kept.sum() >= np.sum(~np.isnan(sample.values)) - 1
        assert_array_equal(series.values[kept], sample.values[kept])


def test_swapped_rows_are_refused_and_sorting_restores_them(read):
    samples = [draw_sample(seed) for seed in range(200)]
    for sample in (s for s in samples if s.index is not None and s.header):
        sample.rows[4], sample.rows[17] = sample.rows[17], sample.rows[4]
        with pytest.raises(ValueError, match=r"out of order.*line \d+.*--order sort"):
            read(sample.content())
        assert_array_equal(read(sample.content(), order="sort").values, sample.values)


def test_a_mangled_file_gives_a_series_or_a_message_and_never_a_crash(read):
    refused = 0
    for seed in range(500):
        pick, content = random.Random(seed), bytearray(draw_sample(seed).content()[:300])
        for _ in range(pick.choice([1, 3, 20])):
            content[pick.randrange(len(content))] = pick.choice(b'",;\t \n-.:/#0e\xe9')
        try:
            series = read(bytes(content))
        except ValueError as error:
            assert "--" in str(error), f"seed {seed} names no flag"
            refused += 1
        else:
            assert series.n_rows == len(series) > 0
    assert 0 < refused < 500
