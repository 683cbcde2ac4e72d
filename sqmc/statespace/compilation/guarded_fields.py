"""A model's array fields as Python code sees them: time does not wrap, and nor do integers."""

import copy
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sqmc.errors import ModelError
from sqmc.statespace.compilation.tracing.buffers import MAX_EXACT_INTEGER

_ROWS_ONLY = "An online filter has only its latest rows, so put that number in a field of its own."
_INT64 = range(-(2**63), 2**63)


def _as_in_python(operation: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def apply(left: Any, right: Any) -> Any:
        if not (isinstance(left, _WHOLE) and isinstance(right, _WHOLE)):
            plain = (np.int64(one) if type(one) is _Exact else one for one in (left, right))
            return operation(*plain)
        result = operation(int(left), int(right))
        return _Exact(result) if isinstance(result, int) and result in _INT64 else result

    return apply, lambda right, left: apply(left, right)


class _Exact(np.int64):
    """A NumPy integer that grows into a Python one where it would wrap round."""

    __add__, __radd__ = _as_in_python(operator.add)
    __sub__, __rsub__ = _as_in_python(operator.sub)
    __mul__, __rmul__ = _as_in_python(operator.mul)
    __floordiv__, __rfloordiv__ = _as_in_python(operator.floordiv)
    __mod__, __rmod__ = _as_in_python(operator.mod)
    __pow__, __rpow__ = _as_in_python(operator.pow)
    __lshift__, __rlshift__ = _as_in_python(operator.lshift)

    def __neg__(self) -> Any:
        return 0 - self

    def __abs__(self) -> Any:
        return -self if self < 0 else self


def _as_in_numpy(operation: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def apply(*operands: Any) -> Any:
        return operation(*(one.value if type(one) is _Flag else one for one in operands))

    return apply, lambda right, left: apply(left, right)


class _Flag:
    """NumPy's truth value, which also serves as 0 or 1 in a difference or as an index."""

    __array_priority__ = 1.0  # So that NumPy's numbers leave an operation to us.

    def __init__(self, value: np.bool_) -> None:
        self.value = value

    __add__, __radd__ = _as_in_numpy(operator.add)
    __sub__, __rsub__ = _as_in_numpy(lambda left, right: 1 * left - 1 * right)
    __mul__, __rmul__ = _as_in_numpy(operator.mul)
    __truediv__, __rtruediv__ = _as_in_numpy(operator.truediv)
    __floordiv__, __rfloordiv__ = _as_in_numpy(operator.floordiv)
    __mod__, __rmod__ = _as_in_numpy(operator.mod)
    __pow__, __rpow__ = _as_in_numpy(operator.pow)
    __and__, __rand__ = _as_in_numpy(operator.and_)
    __or__, __ror__ = _as_in_numpy(operator.or_)
    __xor__, __rxor__ = _as_in_numpy(operator.xor)
    __lt__, __gt__ = _as_in_numpy(operator.lt)
    __le__, __ge__ = _as_in_numpy(operator.le)
    __eq__ = _as_in_numpy(operator.eq)[0]
    __ne__ = _as_in_numpy(operator.ne)[0]

    def __invert__(self) -> "_Flag":
        return _Flag(~self.value)

    def __neg__(self) -> Any:
        return 0 - self

    def __abs__(self) -> "_Flag":
        return self

    def __bool__(self) -> bool:
        return bool(self.value)

    def __index__(self) -> int:
        return int(self.value)

    __hash__ = __index__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.value, dtype)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.value, name)


_WHOLE = (int, np.integer, np.bool_, _Flag)


def _guarded(item: Any) -> Any:
    if type(item) is np.int64:
        return _Exact(item)
    if type(item) is np.bool_:
        return _Flag(item)
    is_whole = type(item) is np.ndarray and item.dtype in (np.int64, np.bool_)
    return item.view(_WholeNumbers) if is_whole else item


class _WholeNumbers(np.ndarray[Any, Any]):
    """An array whose entries, taken one at a time, are `_Exact` or `_Flag`."""

    def __getitem__(self, index: Any) -> Any:
        return _guarded(self.view(np.ndarray)[index])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


class _GuardedRows(_WholeNumbers):
    """A covariate for which a negative time is an error, as it is in compiled code."""

    def __getitem__(self, index: Any) -> Any:
        time = index[0] if isinstance(index, tuple) and index else index
        if isinstance(time, numbers.Integral) and not 0 <= int(time) < len(self):
            raise IndexError(f"there is no row {time} in a covariate of {len(self)} rows")
        return super().__getitem__(index)


class RecentRows:
    """The latest rows of a covariate that arrives one row at a time.

    ``extent`` holds the time of the first row kept and the number kept. It and ``rows`` are
    views of the packed parameters, so compiled and Python code see the same rows.
    """

    def __init__(self, rows: Any, extent: Any, dtype: Any) -> None:
        self.rows, self.extent, self.dtype = rows, extent, dtype

    def __len__(self) -> int:
        raise ModelError(f"The model takes a covariate's length. {_ROWS_ONLY}")

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The model asks a covariate for its {name}. {_ROWS_ONLY}")

    def put(self, time: int, row: Any) -> None:
        """Store the row for ``time``, which is the latest step or the one after it."""
        if self.dtype.kind == "b" and not np.isin(row, (0, 1)).all():
            raise ValueError(f"A covariate of truth values cannot take {row}. Make it of floats.")
        if self.dtype.kind == "i" and np.abs(row).max(initial=0) >= MAX_EXACT_INTEGER:
            raise ValueError(f"{row} is too large for a covariate of integers. Make it of floats.")
        if time - self.extent[0] == len(self.rows):
            self.rows[:-1] = self.rows[1:]
            self.extent[0] += 1
        position = time - int(self.extent[0])
        self.rows[position], self.extent[1] = row, position + 1

    def __getitem__(self, index: Any) -> Any:
        time, *rest = index if isinstance(index, tuple) else (index,)
        position = time - int(self.extent[0])
        if not 0 <= position < self.extent[1]:
            raise IndexError(f"row {time} is not among the {len(self.rows)} latest covariate rows")
        return _guarded(self.rows[(position, *rest)].astype(self.dtype))


def with_guarded_fields(model: Any, covariates: Mapping[str, Any]) -> Any:
    """Return a copy of the model with guarded arrays. A covariate may be `RecentRows` instead."""
    arrays = {name: item for name, item in vars(model).items() if type(item) is np.ndarray}
    guarded = {name: _guarded(item) for name, item in arrays.items() if item.dtype.kind in "ib"}
    for name, rows in covariates.items():
        guarded[name] = rows.view(_GuardedRows) if isinstance(rows, np.ndarray) else rows
    view = copy.copy(model) if guarded else model
    vars(view).update(guarded)
    return view
