"""Fills the field from which a model reads its own earlier observations."""

import contextlib
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.statespace.compilation.guarded_fields import with_guarded_fields
from sqmc.statespace.compilation.program import covariates_of
from sqmc.statespace.parameters import declaration_of
from sqmc.statespace.structure import find_structure

#: With no data to show how many values a step has, up to this many are tried.
_MOST_COLUMNS = 64


def past_field(model: Any) -> str | None:
    """Return the name of the field that a model, or its class, declares by `past`, if any."""
    fields = model.__dataclass_fields__
    names = [name for name, field in fields.items() if declaration_of(field).is_past]
    if names[1:]:
        raise TypeError(f"A model may declare past() once. Keep one of {', '.join(names)}.")
    return names[0] if names else None


def as_past(y: FloatArray) -> FloatArray:
    """Return observations (T, k) as a model reads them: (T,) if k is 1."""
    return y[:, 0] if y.shape[1] == 1 else y


def with_past(model: Any, y: FloatArray, horizon: int = 0) -> Any:
    """Return a model whose past is some observations, (T, k), and then missing ones."""
    if (name := past_field(model)) is None:
        return model
    rows = as_past(np.vstack([y, np.full((horizon, y.shape[1]), np.nan)]) if horizon else y)
    held = getattr(model, name)
    is_held = held is not None and held.dtype == float and np.array_equal(held, rows, True)
    return model if is_held else model.replace(**{name: rows})


def with_stand_in_past(model: Any, n_steps: int = 2) -> Any:
    """Return a model whose past is ones, in as many columns as it then observes."""
    if past_field(model) is None:
        return model
    for n_columns in range(1, _MOST_COLUMNS + 1):
        with contextlib.suppress(Exception):  # The wrong number may raise anything.
            tried = with_past(model, np.ones((n_steps, n_columns)))
            covariates = covariates_of(tried)
            time = min([1, *(len(rows) - 1 for rows in covariates.values())])
            if find_structure(with_guarded_fields(tried, covariates), time).n_observed == n_columns:
                return tried
    return with_past(model, np.ones((n_steps, 1)))  # Its fault is met again, and reported.
