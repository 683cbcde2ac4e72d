"""Files that copy the layouts of real downloads, with invented values."""

import io
from pathlib import Path

import numpy as np
import pytest

import sqmc
from sqmc.reading.reader import read_groups

FOLDER = Path(__file__).parents[1] / "fixtures" / "downloads"
pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def read(text, **options):
    return sqmc.read_series(io.StringIO(text), **options)


def test_month_13_is_the_years_total():
    series = sqmc.read_series(FOLDER / "month_13.csv")
    assert len(series) == 24 and max(series) < 100 and "2 years, 24 months" in series.notes[0]
    assert list(sqmc.read_series(FOLDER / "month_13.csv", frequency="year")) == [846.5, 827.9]


@pytest.mark.parametrize(
    ("header", "form", "kept"),
    [
        ("year,month", "{},{}", 24),
        ("period", "{}M{:02}", 24),
        ("date", "{}-{:02}", 24),
        ("yyyymm", "{}{:02}.0", 24),
        ("yearweek", "{}{:02}", 26),
    ],
)
def test_other_spellings_of_month_13(header, form, kept):
    rows = [f"{form.format(year, k)},{k * 7 % 5}.5" for year in (2019, 2020) for k in range(1, 14)]
    assert len(read("\n".join([f"{header},value", *rows]))) == kept


def test_names_that_look_the_same_are_the_same():
    path = FOLDER / "no_break_space.csv"
    assert len(sqmc.read_series(path, where={"country": "New Zealand"})) == 7
    assert list(read_groups(path, "country")) == ["New Zealand", "Peru"]
    text = "town,year,n\nS\u00e3o Paulo,2001,4\nSa\u0303o  Paulo,2002,7\n"
    assert list(read(text, where={"town": "S\u00e3o Paulo"})) == [4, 7]


def test_a_remark_after_a_row_is_dropped_but_the_rest_of_a_name_is_not():
    series = sqmc.read_series(FOLDER / "provisional.txt", column="tmax")
    assert len(series) == 12 and series[-1] == 8.2 and "Dropped words" in " ".join(series.notes)
    with pytest.raises(ValueError, match="where most have"):
        read("year n place\n2001 4 Peru\n2002 5 Peru\n2003 6 New Zealand\n")


def test_rows_may_leave_out_their_last_cells():
    path = FOLDER / "short_rows.csv"
    assert list(sqmc.read_series(path, column="Players")) == list(range(507, 585, 7))
    assert sqmc.read_series(path, column="Viewers").n_missing == 3
    with pytest.raises(ValueError, match="Line 3 has 2 cells"):
        read("t,a,b\n1,5,6\n2,7\n3,8,9\n4,1,2\n", column="a")


def test_stars_may_touch_the_last_value():
    series = sqmc.read_series(FOLDER / "touching_stars.txt")
    assert len(series) == 66 and series[-1] == 63
    text = "Year    a    b    c\n2001   11   12   13\n2002   21*****   23\n2003   31   32   33\n"
    np.testing.assert_array_equal(read(text, column="b"), [12, np.nan, 32])


def test_counts_may_start_with_zeros_but_not_end_with_them():
    assert sqmc.read_series(FOLDER / "early_zeros.csv").warnings == ()
    newest_first = "week,n\n6,12\n5,14\n4,11\n3,13\n2,0\n1,0\n"
    assert read(newest_first).warnings == ()
    with pytest.warns(sqmc.ReliabilityWarning, match="missing=0"):
        read(newest_first, order="file")
