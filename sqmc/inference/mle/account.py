"""What may honestly be said of the place where a search ended."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.distributions.independent import Independent
from sqmc.inference.mle.bounds import Bound
from sqmc.inference.mle.climbers import Curvature
from sqmc.inference.objective import Objective
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.inference.space import Space
from sqmc.statespace.panel import all_rows, with_rows
from sqmc.wording import missing_value, option

#: An entry has no standard error if a flat direction moves it by this share of the one it shows.
_LOOSE_SHARE = 0.25
#: A profile's last point is meant to be at the cut-off, and may be this many times as low.
_NEAR_CUTOFF = 1.15
#: Measurements on a continuous scale do not repeat this often by chance.
_MANY_TIES = 3
#: Runs of so many particles show a spike, if it adds this much more than they can err by.
_ROUGH_PARTICLES, _SURE = 256, 10.0


def _finite_fall(pair: tuple[float, FloatArray]) -> float:
    return pair[0] if pair[0] < np.inf else 0.0


def entry_covariance(
    space: Space, point: FloatArray, curvature: Curvature, bounds: list[Bound]
) -> tuple[FloatArray, list[str]]:
    """Return the entries' covariance, NaN where it has not been earned, and any failure.

    It is J R R' J', for the entries' slopes J and the root R of the coordinates' covariance.
    """
    from scipy import sparse

    if curvature.failure is not None and curvature.root.size:
        root = space.slopes(point) @ curvature.root
        return root @ root.T, [f"{curvature.failure} The standard errors are only approximate."]
    if curvature.failure is not None:
        unknown = np.full((len(point), len(point)), np.nan)
        return unknown, [f"{curvature.failure} No standard errors are given."]
    slopes = space.slopes(point)
    root = sparse.csr_array(slopes) @ curvature.root
    covariance = root @ root.T
    for bound in bounds:
        # Off the bound the others move with a held parameter, as they do along its profile.
        fall, there = max(
            bound.profile if bound.inside else (), key=_finite_fall, default=(0, point)
        )
        if 0 < fall < np.inf:
            shift = (space.entries(there) - space.entries(point)) / np.sqrt(2 * fall)
            covariance += np.outer(shift, shift)
    held = [bound.coordinate for bound in bounds]
    covariance[held] = covariance[:, held] = np.nan
    if not curvature.flat.size:
        return covariance, []
    drift = slopes @ curvature.flat
    loose = np.linalg.norm(drift, axis=1) > _LOOSE_SHARE * np.linalg.norm(root, axis=1)
    loose[held] = False
    if not loose.any():  # A direction within a matrix that barely moves its entries.
        loose = np.abs(curvature.flat).max(axis=1) > 0.5 * np.abs(curvature.flat).max()
    covariance[loose] = covariance[:, loose] = np.nan
    names = ", ".join(np.array(space.labels)[loose])
    return covariance, [
        f"The likelihood is flat in {names}: "
        + ("the matrix is singular at the maximum, or " if space.in_matrix[loose].any() else "")
        + "the data do not determine it. It has no standard error, and the others' take it as "
        f"known. Look at its profile, or leave it out of {option('free')}."
    ]


def one_sided_intervals(
    space: Space, point: FloatArray, bounds: list[Bound]
) -> dict[str, tuple[float, float]]:
    """Return the interval of each entry that is on a bound, by its label."""
    intervals = {}
    for index, sign, end, *_ in bounds:
        near, far = (space.low, space.high)[::-sign]
        moved = np.where(np.arange(len(point)) == index, end, point)
        other = space.entries(moved)[index] if np.isfinite(end) else far[index]
        low, high = sorted([float(near[index]), float(other)])
        intervals[space.labels[index]] = low, high
    return intervals


def reached_entries(
    space: Space, curvature: Curvature, bounds: list[Bound], cutoff: float
) -> FloatArray:
    """Return entries, (n, p), that the intervals must hold, since the cut-off allows them.

    A standard error takes a parameter on its bound as known. But as that parameter leaves the
    bound, the others can go far beyond their Wald intervals at little cost in likelihood.
    """
    errors = np.linalg.norm(curvature.root, axis=1) * ~space.in_matrix
    reached = [
        space.entries(point + sign * errors * np.sqrt(2 * max(cutoff - fall, 0.0)))
        for bound in bounds
        for fall, point in bound.profile
        if fall < _NEAR_CUTOFF * cutoff
        for sign in (-1, 1)
    ]
    return np.reshape(reached, (-1, len(errors)))


def _rough_loglik(objective: Objective, point: FloatArray, rows: FloatArray, smooth: bool) -> float:
    """Return the log-likelihood of other observations, (T, k), at little cost; or else NaN."""
    own, model = objective.estimator, objective.legal_model_at(point)
    proposal = own.requested if smooth else "bootstrap"
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ArithmeticError, ValueError):
        other = checked_estimator(model, with_rows(own.y, rows), 1, own.method, proposal)
        if smooth:
            return other.approximation(model, None)
        return other.plan().run(_ROUGH_PARTICLES, 0).loglik
    return math.nan


def _is_spiked(
    objective: Objective, point: FloatArray, tied: NDArray[np.bool_], gap: float
) -> bool:
    """Whether tied values, (T, k), have more density than a probability or their gap allows."""
    rows, most = all_rows(objective.estimator.y), max(-math.log(gap), 0.0)
    whole = objective.approximation(point)
    if not (smooth := math.isfinite(whole)):
        whole = _rough_loglik(objective, point, rows, smooth)
    if whole > most * rows.size + _SURE:
        return True
    rest = _rough_loglik(objective, point, np.where(tied, np.nan, rows), smooth)
    if not math.inf > whole - rest > most * tied.sum() + _SURE:
        return False
    # Without those values, an approximation may merely have settled on a worse mode.
    parted = rows + tied * gap / 2 * np.sin(np.arange(1, len(rows) + 1))[:, None]
    return not _rough_loglik(objective, point, parted, smooth) > whole - _SURE


def _is_discrete(law: Any) -> bool:
    if isinstance(law, Independent):
        return all(map(_is_discrete, law.laws))
    return getattr(law, "discrete", False) is True


def unbounded_warnings(objective: Objective, point: FloatArray) -> list[str]:
    """Return why a search failed, if it ended with a spike of density on tied values."""
    rows, program = all_rows(objective.estimator.y), objective.estimator.program
    if program.compiles and _is_discrete(program.loops.recording.laws["observation"]):
        return []  # A probability is at most 1.
    for j, column in enumerate(rows.T):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if counts.max(initial=0) < _MANY_TIES or objective.model_at(point) is None:
            continue
        value = values[counts.argmax()]
        gap = np.abs(values - value)[values != value].min(initial=1.0)
        if _is_spiked(objective, point, (rows == value) & (np.arange(rows.shape[1]) == j), gap):
            ties = "zeros" if value == 0 else f"copies of {value:g}"
            return [
                f"The data have {counts.max():,} exact {ties}. A density can grow without limit "
                "at a repeated value, as its scale shrinks, and then the likelihood is unbounded "
                f"and has no maximum. If they are gaps, such as days with no trading, make them "
                f"{missing_value()}. Otherwise give the observation a law that allows for them."
            ]
    return []
