"""Remembers the order of the named covariate columns that a model's parameters go with."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sqmc.statespace.labels import column_names
from sqmc.statespace.parameters import declaration_of

#: The columns' names, by covariate.
Columns: TypeAlias = Mapping[str, Sequence[str]]

# Estimates are plain arrays. The columns that one was fitted to are kept here while it lives.
_fitted_to: dict[int, Columns] = {}


def columns_of(model: Any) -> tuple[Columns, Columns]:
    """Return the columns that a model's covariates have, and those that its parameters expect."""
    return getattr(model, "__dict__", {}).get("_columns", ({}, {}))


def name_columns(model: Any, own: Columns, expected: Columns) -> None:
    """Record a new model's columns, and those that its parameters expect if they may differ."""
    if own := {field: names for field, names in own.items() if len(names) > 1}:
        vars(model)["_columns"] = own, {**own, **expected}


def note_columns(model: Any, values: Mapping[str, Any], original: Any = None) -> None:
    """Record the columns of a model that was given these fields, and has the rest of another's."""
    own, expected = map(dict, columns_of(original))
    fields = model.__dataclass_fields__
    fitted: dict[str, Sequence[str]] = {}
    for name, value in values.items():
        if type(value) is float:
            continue
        if declaration_of(fields[name]).is_covariate:
            own[name] = column_names(value)
        elif id(value) in _fitted_to:
            fitted |= _fitted_to[id(value)]
        elif expected:  # New coefficients, one a column, go with the columns as they now are.
            shape = np.shape(getattr(model, name))
            expected = {key: names for key, names in expected.items() if len(names) not in shape}
    if own:
        name_columns(model, own, expected | fitted)


def note_estimates(model: Any, estimates: Mapping[str, Any]) -> None:
    """Let any model that is given one of these arrays know which columns it was fitted to."""
    for value in estimates.values() if (own := columns_of(model)[0]) else ():
        if isinstance(value, np.ndarray):
            _fitted_to[id(value)] = own
            weakref.finalize(value, _fitted_to.pop, id(value), None)


def order_warnings(own: Columns, expected: Columns, remedy: str = "") -> list[str]:
    """Return a warning for each covariate that has a column where another was expected."""
    return [
        f"The covariate {field} has the columns {', '.join(names)}, but the parameters are for "
        f"{', '.join(before)}. Columns are matched by position, so put them in that order"
        f"{remedy}."
        for field, names in own.items()
        for before in [list(expected.get(field, ()))]
        if any(name in before and before.index(name) != j for j, name in enumerate(names))
    ]


def reordered_warnings(model: Any) -> list[str]:
    """Return a warning if a model's parameters are for its columns in another order."""
    return order_warnings(*columns_of(model), ", or give a plain array if this is meant")
