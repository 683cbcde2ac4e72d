"""Log returns, and the checks on values that look like something other than data."""

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray

from .options import count, missing_flag
from .table import Table

_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)


def check_prices(prices: FloatArray, table: Table, columns: list[int]) -> None:
    """Refuse a price that has no logarithm; ``prices`` is (T, k), in the file's order."""
    for row, k in np.argwhere(prices <= 0)[:1]:
        raise ValueError(
            f"{table.cell(row, columns[k])} is not a positive price, so --log-returns cannot take "
            "its logarithm. Drop --log-returns if these are returns already, or read the value "
            f"as missing with {missing_flag(table.columns[columns[k]][row])}."
        )


def take_log_returns(
    prices: FloatArray, gaps: str, notes: list[str]
) -> tuple[FloatArray, NDArray[np.intp]]:
    """Return 100 times the log differences of (T, k) prices, and the row at which each ends."""
    rows = np.arange(len(prices))
    absent = np.isnan(prices).any(axis=1)
    if gaps == "drop":
        rows = rows[~absent]
    if len(rows) < 2:
        raise ValueError(f"--log-returns needs at least two prices, but there are {len(rows)}.")
    returns = 100 * np.diff(np.log(prices[rows]), axis=0)
    if absent.any() and gaps == "drop":
        notes.append(
            f"Dropped {count(int(absent.sum()), 'row')} with a missing price, which leaves "
            f"{count(int(np.sum(np.diff(rows) > 1)), 'return')} spanning more than one row."
        )
    elif absent.any():
        notes.append(
            f"A missing price makes the returns into and out of it missing: "
            f"{int(np.isnan(returns).sum()):,} in all. If the market was closed, --gaps drop "
            "joins the prices on either side."
        )
    return returns, rows[1:]


def note_suspects(values: FloatArray, table: Table, column: int, notes: list[str]) -> None:
    """Note a code such as -999 far from a column's other values, or a last row that sums them."""
    present = values[~np.isnan(values)]
    coded = np.isin(present, _CODES)
    with np.errstate(all="ignore"):
        if coded.any() and not coded.all():
            code, rest = present[coded][0], present[~coded]
            if max(rest.min() - code, code - rest.max()) > np.ptp(rest) / 2:
                notes.append(
                    f"{table.cell(int(np.argmax(values == code)), column)} was read as a number. "
                    f"If it marks a missing value, use --missing={code:g}."
                )
        is_sum = len(present) > 5 and np.isclose(present[:-1].sum(), values[-1], 1e-9, 0)
    if is_sum and np.count_nonzero(present) > 5 and abs(values[-1]) > np.abs(present[:-1]).max():
        notes.append(
            f"{table.cell(len(values) - 1, column)} is the sum of the values above it. If it is "
            "a total, use --skip-footer 1."
        )
