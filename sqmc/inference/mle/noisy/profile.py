"""Profiles of a noisy log-likelihood: points found side by side, and an interval through them.

The interval is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017). The
points are smoothed, and the cut-off is lowered to allow for the error in the place of their top.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.replicates import log_mean
from sqmc.inference.mle.climbers import Knot
from sqmc.inference.mle.noisy.climber import NoisyClimber, new_walk
from sqmc.inference.mle.noisy.surface import Surface
from sqmc.inference.sizing import FIRST_SIZE
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution

#: The first points, in standard errors, and how many batches of how many may follow on each side.
_FIRST_PLACES, _MOST_BATCHES, _BATCH = np.linspace(-2.7, 2.7, 13), 4, 3
#: Points go this far past the cut-off, and beside it are at most this far apart. Both are in the
#: root of twice the fall, which is standard errors for a quadratic.
_OVERSHOOT, _WIDEST_GAP = 0.3, 1.2
#: The runs behind each value. A search starts with this many times fewer particles than they have.
_N_RUNS, _THRIFT = 8, 8
#: A local quadratic rests on at least this many points, and none that is so many cut-offs down.
_FEWEST_POINTS, _IRRELEVANT = 5, 6.0


def _knot(
    surface: Surface, root: FloatArray, index: int, seed: int, starts: FloatArray, number: int
) -> Knot:
    """Return the profile from the best of some starts, (2, p), that hold one coordinate."""
    size, options = surface.max_particles, starts[number]
    seeds = [derive_seed(seed, 0, i) for i in range(_N_RUNS)]
    legal = [one for one in options if surface.objective.model_at(one) is not None]
    if not legal:
        return Knot(options[0], -math.inf, 0.0, True)
    surface = dataclasses.replace(surface, origin=legal[-1])
    own_seed = derive_seed(seed, 1, int(legal[-1][index].view(np.int64)))
    whole = NoisyClimber(
        new_walk(surface, root, own_seed, min(max(size // _THRIFT, FIRST_SIZE), size))
    )
    whole.point = legal[whole.values(np.array(legal), close=True).mean(axis=1).argmax()]
    search = whole.held(index, whole.point[index])
    converged = search.approach(closely=True)
    surface, state = search.walk
    surface.anchor_at(state.point)
    loglik, stderr = log_mean(surface.run(search.point[None], size, seeds, close=True).values[0])
    return Knot(search.point, loglik, stderr if loglik > -math.inf else 0.0, converged)


def _further(knots: list[Knot], index: int, top: float, cutoff: float) -> list[FloatArray]:
    """Return starts for the points that one side still needs, given its own from the top out."""
    distances = np.sqrt(2 * (top - np.array([knot.loglik for knot in knots])))
    wanted, shares = math.sqrt(2 * cutoff), np.arange(1, _BATCH + 1)[:, None]
    if len(knots) < 2:
        return []
    if distances[-1] < wanted + _OVERSHOOT:
        inner, step = knots[-1].point, 2 * (knots[-1].point - knots[-2].point)
    else:
        last = int(np.flatnonzero(distances < wanted)[-1])
        if distances[last + 1] - distances[last] < _WIDEST_GAP:
            return []
        inner = knots[last].point
        step = (knots[last + 1].point - inner) / (_BATCH + 1)
    chosen = np.arange(len(inner)) == index
    return [np.array([np.where(chosen, one, inner), one]) for one in inner + shares * step]


def noisy_knots(
    surface: Surface,
    root: FloatArray,
    index: int,
    grid: FloatArray | None,
    cutoff: float,
    seed: int,
    execution: Execution,
) -> list[Knot]:
    """Return the profile at a surface's origin, and then at a grid or as far as is needed.

    Each point is a task with a search of its own, whose runs are made one after another.
    """
    centre, error = surface.origin, float(np.linalg.norm(root[index]))
    # With covariance R R' and r this coordinate's row of it, the others regress by R r / r'r.
    trend, chosen = root @ root[index] / error**2, np.arange(len(centre)) == index
    offsets = error * _FIRST_PLACES if grid is None else grid - centre[index]
    offsets = np.append(0.0, offsets[np.abs(offsets) > 1e-9 * error])
    starts = [np.array([centre + chosen * one, centre + trend * one]) for one in offsets]
    knots: list[Knot] = []
    for _ in range(1 + _MOST_BATCHES * (grid is None)):
        task = functools.partial(_knot, surface, root, index, seed, np.array(starts))
        knots += execution.map(task, len(starts))
        rising = sorted(knots, key=lambda knot: knot.point[index])
        top = int(np.argmax([knot.loglik for knot in rising]))
        sides = (_further(rising[top::sign], index, rising[top].loglik, cutoff) for sign in (-1, 1))
        if not (starts := [one for side in sides for one in side]):
            break
    return knots


class Adjusted(NamedTuple):
    """A smooth curve through a profile's points, and the cut-off that allows for their errors."""

    #: (n,) each, on a fine grid.
    places: FloatArray
    curve: FloatArray
    cutoff: float


def _local_fits(places: FloatArray, centres: FloatArray, n_near: int) -> FloatArray:
    """Return matrices, (m, 3, n), that take n values to a quadratic's coefficients at m centres."""
    offsets = places - centres[:, None]
    widths = 1.2 * np.sort(np.abs(offsets))[:, [n_near - 1]]
    weights = np.maximum(1 - np.abs(offsets / widths) ** 3, 0.0) ** 1.5  # The root of the tricube.
    powers = offsets[:, :, None] ** np.arange(3)
    return np.linalg.pinv(weights[:, :, None] * powers) * weights[:, None]


def adjusted(
    places: FloatArray, logliks: FloatArray, errors: FloatArray, cutoff: float
) -> Adjusted | None:
    """Smooth a profile by local quadratics, or return None if few points are near its top."""
    near = logliks > logliks.max() - _IRRELEVANT * cutoff
    if near.sum() <= _FEWEST_POINTS:
        return None
    grid, logliks, errors = places[near], logliks[near], errors[near]
    places = (grid - grid[0]) / np.ptp(grid)

    def residual_variance(n_near: int) -> float:
        hat = _local_fits(places, places, n_near)[:, 0]
        return float(np.sum((logliks - hat @ logliks) ** 2) / np.sum((np.eye(len(hat)) - hat) ** 2))

    # Each residual variance is unbiased but for the misfit, so the least says how local to be.
    variance, n_near = min(
        (residual_variance(n), n) for n in range(_FEWEST_POINTS, len(places) + 1)
    )
    variance = max(variance, float(np.mean(errors**2)))
    fine = np.linspace(0.0, 1.0, 120)
    curve = _local_fits(places, fine, n_near)[:, 0] @ logliks
    _, slope, bend = _local_fits(places, fine[[curve.argmax()]], max(n_near, 3 * len(places) // 4))[
        0
    ]
    # The top's place has variance var(slope) / curvature^2, beside the data's own 1 / curvature.
    # On a plateau it has no place, and only the error in its height matters.
    curvature = max(-2 * bend @ logliks, 1e-300)
    extra = min(cutoff * variance * (slope @ slope) / curvature, 2 * math.sqrt(variance) + variance)
    return Adjusted(np.linspace(grid[0], grid[-1], len(fine)), curve, cutoff + extra)
