"""Turns users' observations into the (T, k) array that the filters read."""

from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import warn
from sqmc.statespace.columns import reordered_warnings
from sqmc.statespace.compilation.cross_check import cross_check_on
from sqmc.statespace.compilation.program import Program, check_covariates, covariates_of
from sqmc.statespace.labels import first_difference, rows_by_step, runs_backwards
from sqmc.statespace.labels import index_of as index_of
from sqmc.statespace.model import check_is_model
from sqmc.statespace.past import with_past
from sqmc.wording import at_step, option


def as_floats(y: Any, name: str = "y") -> FloatArray:
    """Return a fresh float64 copy in which masked entries, None, null and NA are NaN."""
    try:
        return np.array(rows_by_step(y), dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, with NaN for missing values, but {error}. "
            "Drop any date or text column; to read a file use sqmc.read_series."
        ) from error


def as_observations(y: Any) -> FloatArray:
    """Return observations of shape (T, k), or say what is wrong with them."""
    values = as_floats(y)
    if values.ndim not in (1, 2):
        raise ValueError(f"y must have shape (T,) or (T, k), a row a step, not {values.shape}.")
    if values.size == 0:
        raise ValueError("y is empty. Give at least one observation.")
    values = values.reshape(len(values), -1)
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise ValueError(
            f"y is infinite {at_step(int(infinite.argmax()))}. Correct it, or use NaN if it is "
            "missing."
        )
    return values


def check_columns(values: FloatArray, n_observed: int, owner: str) -> None:
    """Refuse observations with the wrong number of columns."""
    if values.shape[1] != n_observed:
        remedy = "Transpose it." if len(values) == n_observed else "Choose the columns to use."
        raise ValueError(
            f"y has shape {values.shape}, but {owner} observes {n_observed} value(s) a step, so it "
            f"needs shape {'(T,)' if n_observed == 1 else f'(T, {n_observed})'}. {remedy}"
        )


def label_warnings(model: Any, y: Any) -> list[str]:
    """Return a warning if the data run backwards, or a covariate has its labels out of order."""
    warnings, labels = reordered_warnings(model), index_of(y)
    if labels is not None and runs_backwards(labels):
        remedy = "Reverse it, as with y.sort_index(), or give it as a plain array if this is meant."
        if (flag := option("order")) != "order":
            remedy = f"Drop {flag}, or change it, unless this is meant."
        warnings.append(
            f"The labels of y run from the newest to the oldest, {labels[0]} to {labels[-1]}, and "
            f"its rows are taken in that order. {remedy}"
        )
    for name, rows in covariates_of(model).items():
        own = index_of(rows)
        if own is None or labels is None or (step := first_difference(own, labels)) is None:
            continue
        warnings.append(
            f"The index of the covariate {name} differs from the index of y, first "
            f"{at_step(step)}: {own[step]} against {labels[step]}. Rows are matched by position. "
            "Reindex the covariate, or give it as a plain array if this is meant."
        )
    return warnings


def prepare(model: Any, y: Any, horizon: int = 0) -> tuple[Program, FloatArray]:
    """Check a model and its data against each other. Return the program and y as (T, k)."""
    check_is_model(model)
    values = as_observations(y)
    model = with_past(model, values, horizon)
    need = "y and the horizon together have" if horizon else "y has"
    check_covariates(model, len(values) + horizon, need)
    warn(label_warnings(model, y))
    program = Program(model)
    check_columns(values, program.structure.n_observed, type(model).__name__)
    cross_check_on(program, values)
    return program, values
