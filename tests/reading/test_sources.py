"""Encodings, workbooks, arrays, standard input and the size limits."""

import datetime
import gzip
import io
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from sqmc import read_series
from sqmc.reading import sources


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Débit"), ("cp1251", "Цена закрытия торгов"), ("cp932", "東京の平均気温")],
)
def test_a_legacy_code_page_gives_the_numbers_and_on_request_the_names(read, encoding, name):
    content = f"t;{name}\n1;2,5\n2;7\n".encode(encoding)
    assert_array_equal(read(content).values, [2.5, 7])
    assert "--encoding" in read(content).notes[0]
    assert read(content, encoding=encoding, column=name.upper()).names == (name,)


def test_a_workbook_with_notes_a_title_and_a_gap(read):
    days = [datetime.date(2020, 1, day) for day in (7, 6, 3, 2, 1)]
    body = [[None, day, y] for day, y in zip(days, [1.234, None, "#N/A", 7, 2.345], strict=True)]
    rows = [["Flows"], [], [None, "Date", "Flow"], *body]
    series = read(workbook(Notes=[["Version", 2]], Data=rows))
    assert_array_equal(series.values, [2.345, 7, nan, nan, 1.234])
    assert series.index.tolist() == days[::-1]
    assert series.names == ("Flow",)


def test_an_empty_cell_of_a_lone_workbook_column_keeps_its_step(read):
    assert_array_equal(read(workbook(A=[["y"], [1.5], [None], [2]])).values, [1.5, nan, 2])


def test_rival_sheets_need_a_choice(read):
    content = workbook(North=[[5], [1], [3]], South=[[4], [9], [6]])
    with pytest.raises(ValueError, match=r"'North', 'South'.*--sheet"):
        read(content)
    for sheet in ("south", 2, "2"):
        assert_array_equal(read(content, sheet=sheet).values, [4, 9, 6])
    with pytest.raises(ValueError, match="no sheet 'East'"):
        read(content, sheet="East")


def test_a_formula_without_a_stored_value_is_not_taken_for_a_gap(read):
    with pytest.raises(ValueError, match=r"row 3.*formula"):
        read(workbook(A=[["y"], [1.5], ["=A2*2"], [4], [2]]))


@pytest.mark.parametrize("shape", [(1,), (30,), (30, 1), (30, 3)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_an_array_reads_back_bit_for_bit(read, shape, dtype):
    array = np.random.default_rng(1).normal(0, 100, shape).astype(dtype)
    series = read(npy(array), n_columns=array.size // len(array))
    assert_array_equal(series.values.reshape(shape), array)


def test_an_array_keeps_its_gaps_and_its_field_names(read):
    assert_array_equal(read(npy([nan, 0.0, 1.5, nan])).values, [nan, 0, 1.5, nan])
    records = np.array([("2020-01-02", 5), ("2020-01-01", 7)], [("date", "M8[D]"), ("y", "f8")])
    assert_array_equal(read(npy(records), column="y").values, [7, 5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([1, None])), "Python objects"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros(3, complex)), "real numbers"),
        (npy(np.zeros(50))[:-9], "damaged"),
        (workbook(A=[[1]])[:-40], "damaged"),
        (gzip.compress(b"1\n2\n")[:-5], "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls workbook"),
        (b"<!DOCTYPE html>\n<p>404</p>", "web page"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_and_damaged_formats_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_paths_streams_and_gzip_agree(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1.5\n2\n")
    (tmp_path / "y.gz").write_bytes(gzip.compress(b"y\n1.5\n2\n"))
    for source in (tmp_path / "y.csv", str(tmp_path / "y.gz"), io.StringIO("y\n1.5\n2\n")):
        assert_array_equal(read_series(source).values, [1.5, 2])
    with pytest.raises(FileNotFoundError):
        read_series(tmp_path / "absent.csv")


def test_standard_input_is_read_without_loading_heavy_libraries():
    script = (
        "import sys, sqmc; print(sqmc.read_series('-').values.tolist(), "
        "{'pandas', 'openpyxl', 'scipy', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    content = "date,y\n2 Jan 2020,1.5\n3 Jan 2020,2\n".encode("utf-16")
    done = subprocess.run([sys.executable, "-c", script], input=content, capture_output=True)
    assert done.stdout.decode().strip() == "[1.5, 2.0] set()", done.stderr


def test_a_file_past_a_limit_is_refused(read, tmp_path):
    with open(tmp_path / "big.csv", "wb") as stream:
        stream.truncate(64 * 2**20 + 1)
    with pytest.raises(ValueError, match="64 MiB"):
        read_series(tmp_path / "big.csv")
    with pytest.raises(ValueError, match="2,000,000 rows"):
        read(b"1\n" * 2_000_001)
    with pytest.raises(ValueError, match="10,000,000 cells"):
        read(b"1,2,3,4,5,6,7,8,9,0\n" * 1_000_001)


def test_streams_and_packed_files_are_limited_by_their_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 20_000)
    text = b"1.5\n" * 6000
    for content in (text, gzip.compress(text), workbook(A=[[1.5]] * 600)):
        with pytest.raises(ValueError, match="size limit"):
            read(content)
