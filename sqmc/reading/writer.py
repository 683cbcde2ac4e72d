"""Write results as CSV."""

import os
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sqmc.files import write_atomically, write_out

from .dates import coarsen

# A spreadsheet set to another separator starts a cell after a semicolon, tab or line break too.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


def write_csv(
    target: str | os.PathLike[str] | IO[str],
    columns: Mapping[str, ArrayLike],
    *,
    index: ArrayLike | None = None,
    index_name: str | None = None,
) -> None:
    """Write named columns, after an optional index, as UTF-8 CSV.

    Floats keep every digit, dates are ISO 8601, and text that a spreadsheet would run as a
    formula gets a leading apostrophe. A file is replaced whole or not at all.

    Parameters
    ----------
    target : path, "-" or open text file
        ``"-"`` is standard output.
    columns : mapping of str to array-like of shape (T,) or (T, k)
        A (T, k) array ``mean`` becomes ``mean_0``, ``mean_1`` and so on, as in the results'
        own tables, or just ``mean`` if k is 1.
    index : array-like of shape (T,), optional
        Dates, numbers or labels for the first column.
    index_name : str, optional
        Its name; by default ``date`` for dates and ``index`` otherwise.

    Raises
    ------
    ValueError, TypeError
        If lengths differ, names repeat, or a column cannot be written without loss.
    OSError
        If the file cannot be written.
    """
    named = _flatten(columns, index, index_name)
    texts = [[_text(name), *_texts(name, values)] for name, values in named]
    content = "".join(",".join(row) + "\n" for row in zip(*texts, strict=True))
    if target == "-":
        write_out(content)
    elif isinstance(target, str | os.PathLike):
        write_atomically(target, content.encode())
    elif hasattr(target, "write"):
        target.write(content)
    else:
        raise TypeError(f"target must be a path, '-' or an open text file, not {target!r}.")


def _flatten(
    columns: Mapping[str, ArrayLike], index: ArrayLike | None, index_name: str | None
) -> list[tuple[str, NDArray[Any]]]:
    if not hasattr(columns, "items"):
        raise TypeError("columns must map names to arrays, as in {'mean': mean}.")
    named = []
    for name, values in columns.items():
        array = _as_array(values)
        if array.ndim == 2 and array.shape[1] > 1:
            named += [(f"{name}_{j}", column) for j, column in enumerate(array.T)]
        elif array.ndim == 1 or array.shape[1:] == (1,):
            named.append((str(name), array.ravel()))
        else:
            raise ValueError(f"Column {name!r} has shape {array.shape}, not (T,) or (T, k).")
    if not named:
        raise ValueError("There are no columns to write.")
    if index is not None:
        labels = _as_array(index)
        if labels.ndim != 1:
            raise ValueError(f"index has shape {labels.shape}, not (T,).")
        named.insert(0, (index_name or ("date" if labels.dtype.kind == "M" else "index"), labels))
    seen = set()
    for name, array in named:
        if name in seen:
            raise ValueError(f"Two columns are named {name!r}. Rename one, or set index_name.")
        if len(array) != len(named[0][1]):
            raise ValueError(
                f"Column {name!r} has {len(array):,} rows, but {named[0][0]!r} has "
                f"{len(named[0][1]):,}. Give columns of one length."
            )
        seen.add(name)
    return named


def _as_array(values: ArrayLike) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray):  # asarray would expose what the mask hides.
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    return np.asarray(values)


def _texts(name: str, values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "M":
        return coarsen(values).astype(str).tolist()
    if values.dtype.kind not in "biufUTO":
        raise TypeError(f"Column {name!r} has type {values.dtype}; write numbers, dates or text.")
    return [_text(value) for value in values.tolist()]


def _text(value: Any) -> str:
    if value is None:
        return "NaN"
    if isinstance(value, float | np.floating):
        return "NaN" if np.isnan(value) else repr(float(value))
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    text = _FORMULA_START.sub(r"\1'", str(value))
    needs_quotes = not text or re.search(r'[",;\t\r\n]', text)
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text
