"""Says when the data do not suit the model, and what to change."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.cli.tables import label_texts
from sqmc.distributions import Distribution, Independent
from sqmc.distributions.vectors import as_model_law
from sqmc.errors import ModelError
from sqmc.models import LocalLevel
from sqmc.reading import TimeSeries
from sqmc.statespace.compilation.program import covariates_of
from sqmc.statespace.model import Model
from sqmc.statespace.parameters import declaration_of
from sqmc.statespace.structure import find_structure
from sqmc.wording import at_step, option

#: Ten returns in a row are all positive about once in a thousand series.
_FEWEST_PRICES = 10
#: The series that are simulated to see what a model's defaults expect, and their greatest length.
_N_SIMULATIONS, _SIMULATED_STEPS = 20, 200
#: Data are far from the defaults if their steps are this many times larger or smaller than in any
#: of those series, or if their mean is this many of the series' standard deviations beyond all.
_FAR = 3.0


def _columns(series: TimeSeries) -> FloatArray:
    return series.values.reshape(len(series), -1)


def _observation_laws(model: Any, state: float) -> list[Distribution]:
    """Return the law of each column at a trial state, or none if the model will not say."""
    try:
        time = min([1, *(len(rows) - 1 for rows in covariates_of(model).values())])
        structure = find_structure(model, time)
        states = [np.full(structure.state_shape, state)[()]] * (1 + structure.sees_previous)
        with np.errstate(all="ignore"):
            law = as_model_law(model.observation(0, *states), "observation")
    except Exception:  # The state may be one that it refuses. A real fault is met again.
        return []
    return list(law.laws) if isinstance(law, Independent) else [law]


def not_counts(model: Model, series: TimeSeries) -> str | None:
    """Name the first value that a model of counts could never give."""
    laws, table = _observation_laws(model, 1.0), _columns(series)
    if len(laws) != table.shape[1]:
        return None
    for law, values, name in zip(laws, table.T, series.names, strict=True):
        if not law.discrete:
            continue
        with np.errstate(all="ignore"):
            wrong = (values % 1 > 0) | ((values < 0) & (law.support()[0] >= 0))
            step = int(wrong.argmax())
            if not wrong.any() or law.logpdf(values[step]) > -np.inf:
                continue
        place = at_step(step) if series.index is None else f"in {label_texts(series.index)[step]}"
        if series.transforms:
            remedy = f"Drop {' and '.join(map(option, series.transforms))}."
        elif values[step] < 0:
            remedy = f"If it marks a missing value, use --missing={values[step]:g}."
        else:
            remedy = (
                "Give the counts behind a rate or a mean, or use a model of measurements such as "
                "local-level."
            )
        return (
            f"{values[step]:.12g}, {place}, is not a count, and {type(model).__name__} takes "
            f"{name!r} for counts. {remedy}"
        )
    return None


def not_returns(model: Model, series: TimeSeries) -> str | None:
    """Warn of a column that is always positive, if the model centres it on zero in any state."""
    for values, name in zip(_columns(series).T, series.names, strict=True):
        present = values[~np.isnan(values)]
        if len(present) < _FEWEST_PRICES or present.min() <= 0 or not _is_centred(model):
            continue
        remedy = "If they are prices, add --log-returns."
        if series.transforms == ("log",):
            remedy = "If they were prices, use --log-returns in place of --log."
        elif series.transforms:
            remedy = "--demean centres them."
        return (
            f"{type(model).__name__} is a model of returns, which lie on both sides of zero, but "
            f"every value of {name!r} is positive. {remedy}"
        )
    return None


def _is_centred(model: Model) -> bool:
    laws = [law for state in (0.25, 1.0) for law in _observation_laws(model, state)]
    if _is_built_in(model) and type(model).__name__.endswith("SV"):
        return True  # Leverage moves the centre a little.
    with np.errstate(all="ignore"):
        medians = [law.ppf(np.full(law.shape, 0.5)[()]) for law in laws if not law.discrete]
    return 0 < len(laws) == len(medians) and not any(np.any(median) for median in medians)


def _is_built_in(model: Model) -> bool:
    return type(model).__module__.startswith("sqmc.")


def other_transforms(fitted_with: Any, series: TimeSeries) -> str | None:
    """Warn if the parameters come from a run that transformed its data in another way."""
    if not isinstance(fitted_with, list) or fitted_with == list(series.transforms):
        return None
    then, now = (
        " ".join(option(str(name)) for name in names) or "no transform"
        for names in (fitted_with, series.transforms)
    )
    return (
        f"The parameters in --params are for data read with {then}, but these are read with {now}. "
        "Give the same flags to both commands."
    )


def _size_of_steps(y: FloatArray) -> float:
    steps = np.abs(np.diff(y[~np.isnan(y)]))
    return float(steps.mean()) if len(steps) else math.nan


def far_from_defaults(model: Model, given: Collection[str], series: TimeSeries) -> str | None:
    """Warn if a built-in model, with some parameters not given, makes nothing like the data."""
    left = [
        field.name
        for field in dataclasses.fields(model)
        if field.name not in given
        and not (declaration_of(field).fixed or declaration_of(field).is_covariate)
    ]
    table = _columns(series)[:_SIMULATED_STEPS]
    if not (left and _is_built_in(model)) or np.isnan(table).all(axis=0).any():
        return None
    try:
        runs = [model.simulate(len(table), rng=seed)[1] for seed in range(_N_SIMULATIONS)]
    except (ModelError, ValueError):  # It may have a flat start, or blow up. The run will tell.
        return None
    for j, values in enumerate(table.T):
        drawn = np.array([run.reshape(table.shape)[:, j] for run in runs])
        drawn[:, np.isnan(values)] = np.nan
        sizes, size = [_size_of_steps(run) for run in drawn], _size_of_steps(values)
        means, mean = np.nanmean(drawn, axis=1), np.nanmean(values)
        margin = _FAR * np.nanstd(drawn)
        if size > _FAR * max(sizes) or 0 < size < min(sizes) / _FAR:
            unlike = f"change by about {size:.3g} a step, against {np.median(sizes):.3g}"
        elif not means.min() - margin <= mean <= means.max() + margin:
            unlike = f"average {mean:.3g}, against {np.median(means):.3g}"
        else:
            continue
        return (
            f"The values of {series.names[j]!r} {unlike} under the default {', '.join(left)} of "
            f"{type(model).__name__}. Set them with -p, or estimate them with sqmc fit --json and "
            "give the result to --params."
        )
    return None


def wider_start(series: TimeSeries) -> float | None:
    """Return a variance for the local level's start, if the data lie beyond the default one.

    It grows by powers of 100, so that a change of units by a power of ten changes no estimate.
    """
    variance = LocalLevel().initial_variance
    largest = float(np.nanmax(np.abs(series.values), initial=0.0))
    if largest <= math.sqrt(variance):
        return None
    return variance * 100.0 ** math.ceil(math.log10(largest / math.sqrt(variance)))
