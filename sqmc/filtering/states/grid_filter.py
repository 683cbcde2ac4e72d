"""The grid filter as a call of its own."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, check_count
from sqmc.errors import warn
from sqmc.filtering.exact.forward import MAX_POINTS
from sqmc.filtering.exact.grid import (
    FIRST_POINTS,
    explore,
    has_densities,
    reaching,
    refine,
    refusal,
)
from sqmc.filtering.planner import plan
from sqmc.filtering.results import ExactResult
from sqmc.filtering.run import untwisted
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.statespace.data import index_of, label_warnings, prepare
from sqmc.statespace.model import Model
from sqmc.statespace.stepping import component_names


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GridResult(ExactResult):
    """Filtering moments from a grid. See also `ExactResult`.

    Attributes
    ----------
    grid : ndarray, shape (n_points,), or (n_points, d) for a vector state
        The grid used.
    error : float
        How far the log-likelihood is from that of a grid with two thirds as many points. The
        true error is usually far smaller.
    """

    grid: FloatArray
    error: float


def _check_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"bounds must be finite (low, high) with low < high, not {bounds!r}.")
    return low, high


def grid_filter(
    model: Model,
    y: ArrayLike,
    *,
    n_points: int | None = None,
    bounds: tuple[float, float] | None = None,
) -> GridResult:
    """Return the likelihood and filtering moments of a small state, all but exactly.

    Parameters
    ----------
    model : Model
        Its state must be a scalar, or a vector of whole numbers. Its initial law and transition
        must each have a density or be a single point. Whole numbers are summed over exactly.
    y : array_like, shape (T,) or (T, k)
        The observations, with NaN for missing values.
    n_points : int, optional
        The grid's size, up to 4,096. By default it grows until the log-likelihood settles.
    bounds : (float, float), optional
        The grid's ends, for a scalar state. By default they are moved out until they hold no mass.

    Returns
    -------
    GridResult

    Warns
    -----
    ReliabilityWarning
        If the grid is too coarse or too short, as it may be for densities with jumps.
    """
    program, values = prepare(model, y)
    size = FIRST_POINTS if n_points is None else check_count("n_points", n_points, 4, MAX_POINTS)
    given = None if bounds is None else np.array(_check_bounds(bounds))[:, None]
    if not has_densities(program):
        raise refusal(model)
    # A vector is refused at its first fraction, so no proposal is worth fitting for it.
    problem, scalar = Problem(program, values, Goal.PARTICLES), program.structure.dimension == 1
    chosen = plan(problem) if scalar else None
    limits, whole = explore(program, values, chosen.proposal if chosen else untwisted(program))
    warnings: list[str] = []
    if given is not None:
        if not scalar:
            raise ValueError("bounds are for a scalar state. Leave them out for a vector.")
        limits = np.array([np.floor(given[0]), np.ceil(given[1])]) if whole else given
    elif chosen and chosen.piloted and problem.shift:
        if (wider := reaching(limits, problem.shift.limits)) is None:
            warnings.append(problem.shift.warning)
        else:
            limits = wider
    largest = MAX_POINTS if n_points is None else size
    found = refine(program, values, limits, whole, size, largest, movable=given is None)
    return GridResult(
        mean=found.sweep.mean,
        var=found.sweep.var,
        index=index_of(y),
        components=component_names(model),
        warnings=(*label_warnings(model, y), *warn([*warnings, *found.warnings])),
        loglik=float(found.sweep.increments.sum()),
        increments=found.sweep.increments,
        grid=found.grid.points[0] if scalar else found.grid.points.T,
        error=found.error,
    )
