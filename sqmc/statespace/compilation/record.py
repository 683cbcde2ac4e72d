"""A model's numbers as one flat array of doubles, which is all that compiled code knows of it."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.statespace.compilation.tracing.buffers import MAX_EXACT_INTEGER


class Form(NamedTuple):
    """What one member is."""

    #: NumPy's letter for the kind of its numbers; "none" for None; or "inexact" for integers that
    #: doubles cannot hold.
    kind: str
    #: None for one of Python's numbers. That of a covariate leaves out its first axis.
    shape: tuple[int, ...] | None = None
    is_covariate: bool = False
    is_streamed: bool = False

    @property
    def size(self) -> int:
        """How many places it has before the covariates' rows."""
        if self.kind in ("none", "inexact"):
            return 0
        return 3 if self.is_covariate else math.prod(self.shape or ())


#: The name, form and offset of each member.
Layout: TypeAlias = tuple[tuple[str, Form, int], ...]

_SCALARS = {float: Form("f"), int: Form("i"), bool: Form("b"), type(None): Form("none")}
_form = functools.cache(Form)


def _is_inexact(value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return type(value) is int and abs(value) > MAX_EXACT_INTEGER
    if value.dtype.kind != "i" or not value.size:
        return False
    return value.max() > MAX_EXACT_INTEGER or value.min() < -MAX_EXACT_INTEGER


def pack_data(
    data: Mapping[str, Any], covariates: Collection[str], streamed: bool
) -> tuple[Layout, FloatArray]:
    """Flatten a model's numbers.

    A covariate's place holds only where its rows start, the time of the first and their number.
    The rows follow everything else, so that a new series length needs no new code.
    """
    layout = []
    head: list[float] = []
    rows: dict[int, Any] = {}
    for name, value in data.items():
        offset = len(head)
        if type(value) is float:
            form = _SCALARS[float]
            head.append(value)
        elif _is_inexact(value):
            form = Form("inexact")
        elif not isinstance(value, np.ndarray):
            form = _SCALARS[type(value)]
            head += [value] * form.size
        elif name in covariates:
            form = _form(value.dtype.kind, value.shape[1:], True, streamed)
            head.extend([0, 0, len(value)])
            rows[offset] = value.ravel()
        else:
            form = _form(value.dtype.kind, value.shape)
            head.extend(value.ravel().tolist())
        layout.append((name, form, offset))
    if not rows:
        return tuple(layout), np.array(head, dtype=np.float64)
    start = len(head)
    for offset, values in rows.items():
        head[offset] = start
        start += values.size
    return tuple(layout), np.concatenate([head, *rows.values()], dtype=np.float64)


def head_size(layout: Layout) -> int:
    """Return how many numbers come before the covariates' rows."""
    return layout[-1][2] + layout[-1][1].size if layout else 0


def with_room(layout: Layout, packed: FloatArray, size: int) -> FloatArray:
    """Return packed numbers with room for this many more before the covariates' rows."""
    end = head_size(layout)
    roomier = np.concatenate([packed[:end], np.zeros(size), packed[end:]])
    roomier[[offset for _, form, offset in layout if form.is_covariate]] += size
    return roomier


def covariate_views(layout: Layout, packed: FloatArray, name: str) -> tuple[Any, Any]:
    """Return views of a covariate's rows and of its (first time, number of rows)."""
    form, offset = next((form, offset) for own, form, offset in layout if own == name)
    start, shape = int(packed[offset]), (int(packed[offset + 2]), *(form.shape or ()))
    return packed[start : start + math.prod(shape)].reshape(shape), packed[offset + 1 : offset + 3]
