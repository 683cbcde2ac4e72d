"""Values that look like something other than data: codes for a missing value, and totals."""

import re
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray

from .cells import FEWEST_FOR_PATTERN
from .messages import Remarks, count, spell
from .table import Table

#: The usual codes: runs of nines or eights, the ends of 16-bit integers, and huge fill values.
_CODE = re.compile(
    r"-(?:9\.?9[9.]*|[678]{3,}|1000+|3276[78])|9\.?9\.?9[9.]*|32767|65535|-?[\d.]+e\+[23]\d"
)
#: Codes that are near the data, and stand out only as a column's one negative value.
_SMALL_CODES = (-1.0, -8.0, -9.0)
#: How far a value must lie from the rest, in units of their range, if it is a usual code or if
#: it is merely repeated.
_CODE_DISTANCE, _REPEAT_DISTANCE = 0.5, 1.0
#: Beside whole numbers no larger than this, -1 is more likely a step down than a code.
_LARGEST_CATEGORY = 3
#: A last value that is the sum of so few others may be chance.
_FEWEST_SUMMED = 5
_ROUNDING = 1e-9


def check_suspects(values: FloatArray, rows: Any, table: Table, j: int, remarks: Remarks) -> None:
    """Warn of each likely code for a missing value, and note a last row that sums the others."""
    present = values[~np.isnan(values)]
    timed = values[rows][~np.isnan(values[rows])]
    with np.errstate(all="ignore"):  # Counts are often zero until something starts.
        codes = _sentinels(timed if np.any(timed % 1) else np.trim_zeros(timed, "f"))
        n_summed = np.count_nonzero(present[:-1])
        is_sum = n_summed >= _FEWEST_SUMMED and np.isclose(
            present[:-1].sum(), values[-1], _ROUNDING, 0
        )
    for code in codes:
        places = np.flatnonzero(values == code)
        rest = present[~np.isin(present, codes)]
        remarks.warnings.append(
            f"{table.cell(int(places[0]), j)} was read as a number in "
            f"{count(len(places), 'row')}, though the other values run from {rest.min():g} to "
            f"{rest.max():g}. If it marks a missing value, use "
            f"{spell('missing', int(code) if code.is_integer() and abs(code) < 2**53 else code)}."
        )
    if is_sum and abs(values[-1]) > np.abs(present[:-1]).max():
        remarks.notes.append(
            f"{table.cell(len(values) - 1, j)} is the sum of the values above it. If it is a "
            f"total, use {spell('skip_footer', 1)}."
        )


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.12g}"))


def _sentinels(present: FloatArray) -> list[float]:
    """The values at the ends of a column's range that probably stand for missing ones."""
    distinct, counts = np.unique(present, return_counts=True)
    # A file may use two codes, such as -999 and -888, and each would hide the other.
    ends = {*distinct[:2].tolist(), *distinct[-2:].tolist()}
    codes = sorted(filter(_is_code, ends))
    rest = distinct[~np.isin(distinct, codes)]
    if not len(rest):
        return []
    codes = [code for code in codes if _distance(code, rest) > _CODE_DISTANCE * np.ptp(rest)]
    kept = ~np.isin(distinct, codes)
    distinct, counts = distinct[kept], counts[kept]
    if len(distinct) < 2:
        return codes
    for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])):
        value = float(distinct[end])
        is_repeated = counts[end] > 1
        has_range = len(rest) >= FEWEST_FOR_PATTERN
        is_far = has_range and _distance(value, rest) > _REPEAT_DISTANCE * np.ptp(rest)
        is_coded = value in _SMALL_CODES or (value < 0 and _is_code(value))
        if is_coded and rest.min() >= 0 and rest.max() > _LARGEST_CATEGORY:
            is_suspect = is_repeated or is_far or np.all(rest == np.round(rest))
        else:
            is_suspect = is_repeated and is_far
        if is_suspect:
            codes.append(value)
    return codes


def _distance(value: float, rest: FloatArray) -> float:
    return max(rest.min() - value, value - rest.max())
