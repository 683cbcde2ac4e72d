"""A model's free parameters as one unconstrained vector."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.transforms import Interval, Matrix, Stationary, described
from sqmc.statespace.model import Model, check_names
from sqmc.statespace.parameters import declaration_of
from sqmc.wording import option

#: An unbounded parameter is told apart from an undetermined one up to this multiple of its size.
_WIDEST = 1e4
#: A central difference over this step in a log or a logit has a relative error near 1e-9.
_DIFFERENCE = 1e-4
#: A one-sided difference over this step has one near 1e-8.
_TINY = 2.0**-26


def entry_label(name: str, index: tuple[int, ...]) -> str:
    """Return the name of one entry of a parameter, such as ``Q[1,0]``."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _why_not_free(model: Model, field: dataclasses.Field[Any]) -> str | None:
    value = getattr(model, field.name)
    declared = declaration_of(field)
    if declared.is_covariate:
        return "it is a covariate"
    if field.type in (int, "int") or isinstance(value, bool):
        return "it takes whole numbers only"
    if not isinstance(value, float | int | np.ndarray):
        return "it is not a number or an array"
    if not np.isfinite(value).all():
        return "its value is not finite, so give it one that is"
    if declared.closed and np.isin(value, (declared.low, declared.high)).any():
        return "it lies on a limit, so give it a starting value inside"
    if not np.size(value) or (declared.matrix == "correlation" and np.shape(value) == (1, 1)):
        return "it has no entry that can vary"
    return None


def free_names(model: Model, free: str | Iterable[str] | None) -> list[str]:
    """Check a choice of parameters, or make the default one. The order is the model's."""
    fields = dataclasses.fields(model)
    owner = type(model).__name__
    if free is None:
        free = [
            field.name
            for field in fields
            if not (declaration_of(field).fixed or _why_not_free(model, field))
            and np.asarray(getattr(model, field.name)).dtype.kind == "f"
        ]
    if isinstance(free, Mapping) or not isinstance(free, Iterable):
        raise TypeError(
            f"free must be a list of parameter names, not {free!r}. Starting values are the "
            "model's own: set them with model.replace."
        )
    names = [free] if isinstance(free, str) else list(free)
    check_names(type(model), names)
    if not names:
        raise ValueError(f"No parameter of {owner} is free. Name at least one to estimate.")
    for field in fields:
        if field.name in names and (reason := _why_not_free(model, field)):
            raise ValueError(f"{owner}'s {field.name} cannot be estimated: {reason}.")
    return [field.name for field in fields if field.name in names]


def transform_of(
    model: Model, name: str, support: tuple[Any, Any] = (-math.inf, math.inf)
) -> Interval | Matrix:
    """Return the transform that a parameter's declaration and its prior's support call for."""
    declared = declaration_of(model.__dataclass_fields__[name])
    shape = np.shape(getattr(model, name))
    low = declared.low
    high = declared.high
    if declared.matrix and math.prod(shape) > 1:
        return (
            Stationary(shape)
            if declared.matrix == "stationary"
            else Matrix(shape[0], declared.matrix)
        )
    if declared.matrix:
        low, high = (max(low, 0), high) if declared.matrix == "covariance" else (-1, 1)
    transform = Interval(shape, np.maximum(low, support[0]), np.minimum(high, support[1]))
    if not (transform.low < transform.high).all():
        raise ValueError(
            f"The prior for {name} lies between {support[0]} and {support[1]}, but the model needs "
            f"it between {low:g} and {high:g}. Choose a prior that overlaps those bounds."
        )
    return transform


def _interval_slopes(values: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return the slopes of some entries in log(x - low) - log(high - x), or in x with no bounds."""
    inverse = 1 / (values - low) + 1 / (high - values)
    return 1 / np.where(inverse > 0, inverse, 1.0)


class Space:
    """The transforms of several parameters, side by side.

    Attributes
    ----------
    labels : list of str
        The name of each of the p distinct entries.
    low, high : ndarray, shape (p,)
        Their limits.
    """

    def __init__(self, transforms: Mapping[str, Interval | Matrix]) -> None:
        self.transforms = dict(transforms)
        self.labels: list[str] = []
        self.slices: dict[str, slice] = {}
        for name, transform in transforms.items():
            self.slices[name] = slice(len(self.labels), len(self.labels) + len(transform.indices))
            self.labels += [entry_label(name, index) for index in transform.indices]
        self.low = np.concatenate([one.low for one in transforms.values()])
        self.high = np.concatenate([one.high for one in transforms.values()])
        #: Which coordinates belong to a matrix, and so stand for no single entry.
        self.in_matrix = np.array(
            [isinstance(one, Matrix) for one in transforms.values() for _ in one.indices]
        )
        self.unitless = np.isfinite(self.low) | np.isfinite(self.high) | self.in_matrix
        #: 1 for each coordinate that is the log of a positive number, and otherwise 0.
        self.scale_direction = 1.0 * ((self.low == 0) & (self.high == np.inf))

    def describe(self) -> dict[str, dict[str, Any]]:
        """Return the transforms as plain data, for a stored result."""
        return {name: transform.arguments() for name, transform in self.transforms.items()}

    @classmethod
    def from_description(cls, description: Mapping[str, dict[str, Any]]) -> Self:
        """Undo `describe`."""
        return cls({name: described(arguments) for name, arguments in description.items()})

    def unconstrain(self, model: Model) -> FloatArray:
        """Return the coordinates of a model's values, (p,), not finite where they are outside."""
        parts = [one.unconstrain(getattr(model, name)) for name, one in self.transforms.items()]
        return np.concatenate(parts)

    def checked_point(self, model: Model) -> FloatArray:
        """Return the coordinates of a model's values, or raise if it has none."""
        point = self.unconstrain(model)
        for name, part in self.slices.items():
            if not np.isfinite(point[part]).all():
                raise ValueError(
                    f"{name} starts on the edge of its range, as a zero variance or a singular "
                    f"matrix does. Start it inside, or leave it out of {option('free')}."
                )
        return point

    def constrain(self, point: FloatArray) -> tuple[dict[str, Any], float]:
        """Return the parameters by name, and the log Jacobian."""
        params = {}
        total = 0.0
        for name, transform in self.transforms.items():
            params[name], log_jacobian = transform.constrain(point[self.slices[name]])
            total += log_jacobian
        return params, total

    def entries(self, point: FloatArray) -> FloatArray:
        """Return the distinct entries of the parameters, (p,)."""
        params, _ = self.constrain(point)
        pairs = [(np.asarray(params[name]), one) for name, one in self.transforms.items()]
        return np.array([value[index] for value, one in pairs for index in one.indices])

    def slopes(self, point: FloatArray) -> FloatArray:
        """Return the derivatives of the entries (rows) in the coordinates (columns), (p, p)."""
        slopes, entries = np.zeros((len(point), len(point))), self.entries(point)
        np.fill_diagonal(slopes, _interval_slopes(entries, self.low, self.high))
        for j in np.flatnonzero(self.in_matrix):
            step = _DIFFERENCE * (np.arange(len(point)) == j)
            change = self.entries(point + step) - self.entries(point - step)
            slopes[:, j] = change / (2 * _DIFFERENCE)
        return slopes

    def in_coordinates(
        self, point: FloatArray, model: Model, slopes: Mapping[str, Any]
    ) -> FloatArray:
        """Turn derivatives in each parameter, (..., *shape), into those in the coordinates."""
        parts = []
        for name, transform in self.transforms.items():
            value, own = np.ravel(getattr(model, name)), point[self.slices[name]]
            flat = np.reshape(
                slopes[name],
                (*np.shape(slopes[name])[: np.ndim(slopes[name]) - len(transform.shape)], -1),
            )
            if isinstance(transform, Interval):
                parts.append(flat * _interval_slopes(value, transform.low, transform.high))
            else:
                moved, _ = transform.constrain_rows(own + _TINY * np.eye(len(own)))
                parts.append(flat @ (np.reshape(moved, (len(own), -1)) - value).T / _TINY)
        return np.concatenate(parts, axis=-1)

    def in_parameters(self, point: FloatArray, slopes: FloatArray) -> FloatArray:
        """Turn derivatives in the coordinates, (..., p), into those in the distinct entries.

        Two entries of a symmetric matrix that mirror each other share their joint derivative.
        """
        mirrored = [
            isinstance(one, Matrix) and one.symmetric and index[0] != index[1]
            for one in self.transforms.values()
            for index in one.indices
        ]
        return np.linalg.solve(self.slopes(point).T, slopes.T).T / np.where(mirrored, 2.0, 1.0)

    def by_parameter(self, entries: FloatArray) -> dict[str, Any]:
        """Return one number for each distinct entry, (p,), in the parameters' own shapes."""
        shaped = {}
        for name, transform in self.transforms.items():
            value = np.zeros(transform.shape)
            for index, entry in zip(transform.indices, entries[self.slices[name]], strict=True):
                value[index] = entry
                if isinstance(transform, Matrix) and transform.symmetric:
                    value[index[::-1]] = entry
            shaped[name] = value if transform.shape else float(value)
        return shaped

    def first_steps(self, point: FloatArray) -> FloatArray:
        """Return a guess at a small change in each coordinate, (p,)."""
        return 0.1 * np.where(self.unitless | (point == 0), 1.0, np.abs(point))

    def reach(self, point: FloatArray) -> FloatArray:
        """Return the longest change in each coordinate that still counts as local, (p,)."""
        return np.where(self.unitless, 1.0, _WIDEST * np.maximum(np.abs(point), 1.0))
