"""Declaring, converting and checking a model's fields."""

import dataclasses
import math
import numbers
import typing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import check_choice, is_number
from sqmc.arrays import comes_from, real_numbers
from sqmc.distributions.autoregression import is_stationary
from sqmc.statespace.labels import keep_labels, rows_by_step

# On the correlation scale, departures smaller than these come from rounding.
_ENTRY_TOLERANCE = 1e-8
_EIGENVALUE_TOLERANCE = 1e-9


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What `param`, `covariate`, `past` or `time_table` said about a field."""

    low: float = -math.inf
    high: float = math.inf
    fixed: bool = False
    matrix: str | None = None
    is_covariate: bool = False
    is_time_table: bool = False
    closed: bool = False
    is_past: bool = False


def declaration_of(field: dataclasses.Field[Any]) -> Declaration:
    """Return a field's declaration; a plain field has no bounds."""
    return field.metadata.get("sqmc") or Declaration()


def default_of(field: dataclasses.Field[Any]) -> Any:
    """Return a field's default, or ``dataclasses.MISSING``."""
    default = field.default_factory() if callable(field.default_factory) else field.default
    # A class that was pickled by value has its own copy of the marker.
    return dataclasses.MISSING if type(default) is type(dataclasses.MISSING) else default


def make_field(default: Any, declaration: Declaration) -> Any:
    """Return a dataclass field. Array defaults are safe to share, as each model copies them."""
    metadata = {"sqmc": declaration}
    if type(default).__hash__ is None:
        return dataclasses.field(default_factory=lambda: default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def param(
    default: Any = dataclasses.MISSING,
    *,
    bounds: tuple[float | None, float | None] = (None, None),
    fixed: bool = False,
    matrix: str | None = None,
    closed: bool = False,
) -> Any:
    """Declare a model parameter with its limits.

    Parameters
    ----------
    default : float, int or array_like, optional
        The value used when none is given.
    bounds : (float or None, float or None)
        Exclusive lower and upper limits, applied to every entry of an array. They are checked
        when a model is made, and give `fit` and `pmmh` their transforms.
    fixed : bool, default False
        Whether `fit` leaves the parameter alone unless it is named in ``free``.
    matrix : {"covariance", "correlation", "stationary"}, optional
        The first two require a symmetric positive semi-definite matrix, with a unit diagonal for
        the second. A single correlation is left for `Model.require_shapes` to expand. The third
        requires the coefficients of a stationary autoregression: of shape (p,) for an AR(p),
        (d, d) for a VAR(1), or (p, d, d) for a VAR(p).
    closed : bool, default False
        Whether the limits themselves are allowed, as for a variance that may be zero. A value that
        is given on a limit stays there in a fit.

    Notes
    -----
    A field that is annotated ``float | None``, or the like, may also be None. It is then never
    estimated.
    """
    try:
        lower, upper = bounds
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        ordered = low < high
    except (TypeError, ValueError):
        ordered = False
    if not ordered:
        raise ValueError(f"bounds must be (low, high) with low < high, or None, not {bounds!r}.")
    check_choice("matrix", matrix, (None, "covariance", "correlation", "stationary"))
    return make_field(default, Declaration(float(low), float(high), fixed, matrix, closed=closed))


def covariate(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare an array field with one row a time step, read as ``self.name[t]``.

    Its length is checked against the data. Row ``t`` goes with ``y[t]`` and with the transition
    *into* step ``t``. With ``default=None`` it is optional.
    """
    if default is not None and default is not dataclasses.MISSING:
        raise ValueError("A covariate's default can only be None, as its length follows the data.")
    return make_field(default, Declaration(fixed=True, is_covariate=True))


def past() -> Any:
    """Declare a field for the observations, so that step ``t`` can read ``self.name[t - 1]``.

    sqmc fills it: with the data when filtering, and with the model's own draws when simulating or
    forecasting. It has shape (T,) or (T, k), and NaN where a value is missing. There is no row
    before the first, and the rows from ``t`` on are not the past, so read neither.
    """
    return make_field(None, Declaration(fixed=True, is_covariate=True, is_past=True))


def time_table() -> Any:
    """Declare a field of covariates that have times of their own, to be read by `interpolate`.

    Its value has shape (n, 1 + k): times in increasing order, and then k covariates. The times of
    a pandas object may instead be its index, if that has a name or holds floats.
    """
    return make_field(dataclasses.MISSING, Declaration(fixed=True, is_time_table=True))


def _stored(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only copy, as bool, as int64 if that holds its integers, or as float64."""
    too_large = array.dtype == np.uint64 and (array > np.iinfo(np.int64).max).any()
    kind = "f" if too_large else array.dtype.kind
    copy = array.astype({"b": bool, "f": np.float64}.get(kind, np.int64), order="C")
    copy.flags.writeable = False
    return copy


def as_numbers(value: Any) -> Any:
    """Return a Python number or a read-only bool, int64 or float64 array; None if it is neither."""
    if type(value) is np.ndarray and value.ndim and value.dtype == float:
        return _stored(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if is_number(value):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if not (isinstance(value, list | tuple | range) or hasattr(value, "__array__")):
        return None
    try:
        array = _stored(real_numbers(value))
    except (TypeError, ValueError):
        return None
    return array if array.ndim else array.item()


def _as_covariate(name: str, given: Any) -> NDArray[Any]:
    advice = f"{name} is a covariate: give a numeric array with one row a step"
    try:
        rows = _stored(rows_by_step(given))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{advice}, but {error}. For dates, give numbers such as the days since the first."
        ) from error
    if rows.ndim == 0:
        raise TypeError(f"{advice}.")
    keep_labels(rows, given)
    return rows


def _as_time_table(name: str, given: Any) -> NDArray[Any]:
    if comes_from("pandas", given) and (given.index.name or given.index.dtype.kind in "fM"):
        given = given.reset_index()
    advice = f"{name} needs two or more rows, each a time and then the covariates at that time"
    try:
        table = _stored(real_numbers(given).astype(float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{advice}, but {error}. Give dates as numbers, such as years.") from error
    if table.ndim != 2 or min(table.shape) < 2:
        raise ValueError(f"{advice}, but it has shape {table.shape}.")
    if (unknown := ~np.isfinite(table).all(axis=1)).any():
        raise ValueError(f"Row {unknown.argmax()} of {name} is not finite. Fill it in or drop it.")
    if (early := np.diff(table[:, 0]) <= 0).any():
        raise ValueError(
            f"The first column of {name} must be times in increasing order, but row "
            f"{early.argmax() + 1} is no later than the one before."
        )
    return table


def _check_matrix(name: str, value: Any, kind: str) -> None:
    matrix = np.atleast_2d(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square {kind} matrix, not of shape {np.shape(value)}.")
    # On the correlation scale, so that the check does not depend on each component's units.
    sd = np.sqrt(np.abs(matrix.diagonal()))
    sd[sd == 0] = 1.0
    scaled = matrix / (sd[:, None] * sd)
    asymmetry = np.abs(scaled - scaled.T).max()
    if asymmetry > _ENTRY_TOLERANCE or np.linalg.eigvalsh(scaled)[0] < -_EIGENVALUE_TOLERANCE:
        raise ValueError(f"{name} must be symmetric and positive semi-definite, as a {kind} is.")
    if kind == "correlation" and np.abs(np.diag(matrix) - 1).max() > _ENTRY_TOLERANCE:
        raise ValueError(f"{name} is a correlation matrix, so its diagonal must be 1.")


def _check_stationary(name: str, value: Any) -> None:
    try:
        stable = is_stationary(value)
    except ValueError as error:
        raise ValueError(f"{name} is declared stationary. {error}") from None
    if not stable:
        raise ValueError(
            f"{name} must be stationary, but its autoregression has a root on or inside the unit "
            "circle. Shrink the coefficients towards zero."
        )


def _allows_none(annotation: Any) -> bool:
    if isinstance(annotation, str):
        return annotation.endswith("| None")
    return type(None) in typing.get_args(annotation)


def convert_field(owner: str, field: dataclasses.Field[Any], given: Any) -> Any:
    """Return a field's value in its stored form, or say what is wrong with it."""
    name, declared = f"{owner}'s {field.name}", declaration_of(field)
    plain = type(given) is float and field.type in (float, "float") and not declared.is_covariate
    if plain and declared.low < given < declared.high and not declared.matrix:
        return given  # Samplers come this way at every draw.
    optional = field.default is None if declared.is_covariate else _allows_none(field.type)
    if given is None and optional:
        return None
    if declared.is_covariate:
        return _as_covariate(name, given)
    if declared.is_time_table:
        return _as_time_table(name, given)
    value = as_numbers(given)
    if field.type in (float, "float", int, "int", float | None, "float | None"):
        if value is None or isinstance(value, np.ndarray):
            raise TypeError(f"{name} must be a single number, not {given!r}.")
        if field.type in (int, "int") and not float(value).is_integer():
            raise ValueError(f"{name} must be a whole number, not {given!r}.")
        value = int(value) if field.type in (int, "int") else float(value)
    elif value is None:
        if declared != Declaration() or "array" in str(field.type).lower():
            raise TypeError(f"{name} must be a number or a regular array of them, not {given!r}.")
        return given
    inside = (declared.low < value) & (value < declared.high)
    if declared.closed:
        inside |= np.isfinite(value) & ((value == declared.low) | (value == declared.high))
    if not (inside is True or (inside is not False and inside.all())):
        if np.isfinite(value).all():
            raise ValueError(
                f"{name} must lie {'' if declared.closed else 'strictly '}between "
                f"{declared.low:g} and {declared.high:g}, but it is {given!r}."
            )
        if not np.array_equal(value, default_of(field)):
            raise ValueError(f"{name} must be finite, not {given!r}.")
    if declared.matrix == "stationary":
        _check_stationary(name, value)
    elif declared.matrix == "covariance" or (declared.matrix and np.ndim(value)):
        _check_matrix(name, value, declared.matrix)
    return value


def shaped_field(
    owner: str, field: dataclasses.Field[Any], value: Any, shape: tuple[int, ...]
) -> Any:
    """Return a field's value as an array of the given shape; see `Model.require_shapes`."""
    array = np.asarray(value)
    if (
        array is value
        and array.shape == shape
        and array.dtype == float
        and not array.flags.writeable
    ):
        return value  # It is already in its stored form.
    if array.ndim == 0 and declaration_of(field).matrix == "correlation":
        array = np.where(np.eye(shape[0], dtype=bool), 1.0, array)
    elif array.ndim == 0 and len(shape) == 1:
        array = np.full(shape, array)
    elif array.ndim < len(shape) and np.squeeze(array).shape == tuple(n for n in shape if n != 1):
        array = array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"{owner}'s {field.name} has shape {array.shape}, but the other parameters call for "
            f"{shape}."
        )
    shaped = convert_field(owner, field, array.astype(np.float64))
    if declaration_of(field).is_covariate:
        keep_labels(shaped, value)
    return shaped
