"""Where searches start, and which distinct maxima several of them reach."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqmc.arguments import FloatArray, check_count
from sqmc.filtering.replicates import log_mean
from sqmc.inference.mle.search import Search
from sqmc.inference.space import Space
from sqmc.points.sobol import Sobol
from sqmc.statespace.model import Model
from sqmc.statespace.parameters import default_of

Starts: TypeAlias = int | Iterable[Mapping[str, Any]]

_MOST_STARTS = 10_000
#: Scattered starts lie within this many of the search's first steps of the model's values: a
#: factor of 7 in a scale, and twice the size of a parameter with no bounds.
_SCATTER = 20.0
#: Two ends are one maximum unless the log-likelihood dips this far below both between them.
_VALLEY, _BETWEEN = 0.3, np.array([0.25, 0.5, 0.75])


class End(NamedTuple):
    """One maximum, and how many searches reached it."""

    search: Search
    loglik: float
    n_starts: int


def with_suggested_values(model: Model, space: Space, values: Mapping[str, Any]) -> Model:
    """Return the model with these values in place of any free parameters' defaults."""
    changes = {}
    for name in values.keys() & space.slices.keys():
        default, shape = default_of(model.__dataclass_fields__[name]), space.transforms[name].shape
        comparable = np.shape(default) in ((), shape)
        if comparable and np.all(getattr(model, name) == default):
            changes[name] = np.broadcast_to(values[name], shape)
    return model.replace(**changes)


def starting_points(model: Model, space: Space, starts: Starts, seed: int) -> list[FloatArray]:
    """Return the model's own coordinates, and then those of the further starts."""
    own = space.checked_point(model)
    if not isinstance(starts, Iterable):
        count = check_count("starts", starts, 1, _MOST_STARTS) - 1
        if not count:
            return [own]
        offsets = 2 * Sobol(len(own), rng=seed).random(count) - 1
        return [own, *(own + _SCATTER * space.first_steps(own) * offsets)]
    points = [own]
    for values in starts:
        if not isinstance(values, Mapping):
            raise TypeError(
                f"starts must be a number, or a list of dicts such as [{{'phi': 0.5}}], not "
                f"{starts!r}."
            )
        other = model.replace(**values)
        if held := [name for name in values if name not in space.slices]:
            raise ValueError(f"A start gives {held[0]}, which is not free. Set it in the model.")
        points.append(space.checked_point(other))
    return points


def _is_one_maximum(higher: Search, lower: Search) -> bool:
    start, stop = lower.point, higher.point
    points = np.vstack([start, start + _BETWEEN[:, None] * (stop - start)])
    values = higher.climber.values(points).max(axis=1)
    return bool(values[1:].min() > values[0] - _VALLEY)


def distinct_ends(searches: list[Search]) -> list[End]:
    """Return the distinct maxima that some searches have approached, highest first."""
    if len(searches) == 1:
        return [End(searches[0], np.nan, 1)]
    ends = [
        End(search, log_mean(search.ranked(search.point[None])[0])[0], 1) for search in searches
    ]
    distinct: list[End] = []
    for end in sorted(ends, key=lambda end: -end.loglik):
        for position, higher in enumerate(distinct):
            if _is_one_maximum(higher.search, end.search):
                distinct[position] = higher._replace(n_starts=higher.n_starts + 1)
                break
        else:
            if end.search.arrived or not distinct:
                distinct.append(end)
    return distinct
