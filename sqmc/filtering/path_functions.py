"""Applies a user's function to each path of the states, with the parameters behind that path."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypedDict

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.interrupts import check_stop
from sqmc.replication.summaries import real_array

PathFunction: TypeAlias = Callable[[FloatArray, Mapping[str, Any]], Any]


class Parameters(dict[str, Any]):
    """Some parameters by name. The model's other fields can be looked up too."""

    def __init__(self, params: Mapping[str, Any], others: Mapping[str, Any]) -> None:
        super().__init__(params)
        self._others = others

    def __missing__(self, name: str) -> Any:
        if name not in self._others:
            known = ", ".join({**self, **self._others})
            raise KeyError(f"The model has no field {name!r}. It has {known}.")
        return self._others[name]


class Given(TypedDict):
    """The model's fields for each of P paths, as plain data that can be stored."""

    shared: dict[str, Any]
    #: The fields that differ, for each draw of the parameters, and each path's draw, (P,).
    draws: list[dict[str, Any]]
    draw_of: Any


def apply_to_paths(
    f: PathFunction, paths: FloatArray, given: Given
) -> tuple[FloatArray, tuple[str, ...]]:
    """Return f of each path as (P, steps or 1, m), and any names of the m quantities."""
    values, names = [], ()
    for path, draw in zip(paths, given["draw_of"], strict=True):
        check_stop()
        value = f(path.copy(), given["shared"] | given["draws"][draw])
        if isinstance(value, Mapping):
            names, value = tuple(value), np.column_stack(np.broadcast_arrays(*value.values()))
        values.append(real_array("The result of f", value))
    shape = values[0].shape
    if len(shape) > 2 or any(value.shape != shape for value in values):
        raise ValueError(
            "f must return a number, or an array of shape (T,) or (T, m), of one shape for all "
            f"paths. For the first it gave shape {shape}."
        )
    return np.reshape(values, (len(paths), *shape, 1, 1)[:3]), names
