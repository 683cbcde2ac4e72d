"""Follows a posterior into its tails, which draws about a mode would never reach.

As a noise scale nears zero, say, the other parameters settle at new values, and on the log scale
the posterior runs on as a long, narrow arm. So each coordinate is walked away from the mode while
the others climb. Laplace's approximation over them gives its marginal law (Tierney and Kadane,
1986), and the two together are a density that a sampler can draw from: a *spine*.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.modes import Mode
from sqmc.inference.bayes.terrain import Terrain

#: A walk ends once the log of the share of the mass that may lie ahead is below minus this.
_NEGLIGIBLE = 13.0
_MOST_STEPS, _MOST_HALVINGS, _MOST_CLIMBING = 30, 4, 12
#: A step is halved if the others land this many standard deviations from where they were expected,
#: or the log density this far. It is doubled if they miss by a quarter of that.
_MOST_MISS, _MOST_SURPRISE = 3.0, 6.0
#: The marginal law's table has this many cells between two knots, and no height below this.
_CELLS, _FLOOR = 16, -25.0
#: A spine is kept if weighing it by draws from all that went before would have this mean square.
_UNCOVERED = 2.0
_MOST_SPINES, _N_TRIALS = 6, 512
#: Past this many parameters, widths are costly to measure and each law takes many draws to fit. So
#: the first walks leave the widths alone, and fewer spines are kept.
_FEW_PARAMETERS = 8


class _Knot(NamedTuple):
    point: FloatArray
    #: (p, p - 1): a root of the other coordinates' covariance. The row of the walk's own is zero.
    root: FloatArray
    log_marginal: float


def _along(values: FloatArray, table: FloatArray, images: FloatArray) -> tuple[Any, Any]:
    """Interpolate linearly, and carry on beyond the ends. Return the slopes too."""
    cells = (table.searchsorted(values) - 1).clip(0, len(table) - 2)
    slopes = np.diff(images)[cells] / np.diff(table)[cells]
    return images[cells] + slopes * (values - table[cells]), slopes


@dataclasses.dataclass(frozen=True, eq=False)
class Spine:
    """Coordinates in which the posterior along a profile is nearly standard normal."""

    coordinate: int
    #: (K, p): points on the profile, in rising order of that coordinate.
    knots: FloatArray
    #: (K, p - 1, p - 1): inverses of the Cholesky factors of the other coordinates' covariances.
    whiteners: FloatArray
    #: (2, n): the coordinate's values, and the normal variates that have the same ranks.
    table: FloatArray

    @classmethod
    def through(cls, coordinate: int, knots: list[_Knot]) -> Self:
        points, roots, logs = map(np.array, zip(*knots, strict=True))
        upper = np.linalg.qr(np.delete(roots, coordinate, 1).mT).R
        lower = upper.mT * np.sign(upper.diagonal(0, 1, 2))[:, None]
        # The tails go on as they were, but fall by at least 1 over each step of the last length.
        values, logs = points[:, coordinate], np.maximum(logs - logs.max(), _FLOOR)
        falls = np.maximum(logs[[1, -2]] - logs[[0, -1]], 1.0)
        ends = values[[0, -1]] + (values[[0, -1]] - values[[1, -2]]) * 8 / falls
        values, logs = np.r_[ends[0], values, ends[1]], np.r_[logs[0] - 8, logs, logs[-1] - 8]
        places = np.arange(_CELLS * (len(values) - 1) + 1) / _CELLS
        edges = np.interp(places, range(len(values)), values)
        middles = (edges[1:] + edges[:-1]) / 2
        masses = np.exp(PchipInterpolator(values, logs)(middles)) * np.diff(edges)
        below, above = masses.cumsum()[:-1], masses[::-1].cumsum()[-2::-1]
        normals = np.sign(above - below) * ndtri(np.minimum(below, above) / masses.sum())
        rising = np.r_[True, normals[1:] > np.maximum.accumulate(normals)[:-1]]
        table = np.array([edges[1:-1], normals])[:, rising]
        return cls(coordinate, points, np.tril(np.linalg.inv(lower)), table)

    @functools.cached_property
    def _curve(self) -> Any:
        others = np.delete(self.knots, self.coordinate, 1)[:, None]
        return PchipInterpolator(
            self.knots[:, self.coordinate], np.hstack([others, self.whiteners])
        )

    def _others_at(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the others' centres and whiteners, which are constant beyond the last knots."""
        found = self._curve(values.clip(*self.knots[[0, -1], self.coordinate]))
        return found[:, 0], found[:, 1:]

    def straighten(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the new coordinates of points (n, p), and the log Jacobians, (n,)."""
        values = points[:, self.coordinate]
        (normals, slopes), (centres, whiteners) = (
            _along(values, *self.table),
            self._others_at(values),
        )
        rest = np.einsum("nij,nj->ni", whiteners, np.delete(points, self.coordinate, 1) - centres)
        log_jacobians = np.log(slopes) + np.log(whiteners.diagonal(0, 1, 2)).sum(axis=1)
        return np.insert(rest, self.coordinate, normals, 1), log_jacobians

    def bend(self, normals: FloatArray) -> FloatArray:
        """Undo `straighten`."""
        values, _ = _along(normals[:, self.coordinate], *self.table[::-1])
        centres, whiteners = self._others_at(values)
        rest = np.linalg.solve(whiteners, np.delete(normals, self.coordinate, 1)[:, :, None])
        return np.insert(centres + rest[:, :, 0], self.coordinate, values, 1)

    def at_normals(self, normals: FloatArray) -> FloatArray:
        """Return the points on the profile, (n, p), that have the ranks of some normal variates."""
        return self.bend(np.outer(normals, np.eye(self.knots.shape[1])[self.coordinate]))


def _log_volume(root: FloatArray, coordinate: int) -> float:
    return float(np.linalg.slogdet(np.delete(root, coordinate, 0))[1])


def _log_mass_ahead(terrain: Terrain, knot: _Knot, coordinate: int, step: float) -> float:
    """Return the log of the mass beyond a knot, if the likelihood there were to fall no further."""
    distances = np.r_[0.0, step * 2.0 ** np.arange(-3, 9)]
    line = np.tile(knot.point, (len(distances), 1))
    line[:, coordinate] += distances
    logs = terrain.prior.log_densities(line)
    terms = logs[:-1] - logs[0] + np.log(np.abs(np.diff(distances)))
    return knot.log_marginal + float(np.logaddexp.reduce(terms))


def _walk(
    terrain: Terrain,
    first: _Knot,
    coordinate: int,
    tangent: FloatArray,
    step: float,
    measures: bool,
) -> list[_Knot]:
    """Return the knots on one side of the first. ``tangent`` is the profile's slope there."""
    knots, log_mass, trend, n_halvings = [first], first.log_marginal + math.log(abs(step)), 0.0, 0
    for _ in range(_MOST_STEPS):
        last = knots[-1]
        guess = last.point + step * tangent
        summit = terrain.climb(guess, last.root, _MOST_CLIMBING if terrain.smooth else 2)
        miss = np.linalg.norm(np.linalg.lstsq(last.root, summit.point - guess)[0]) / _MOST_MISS
        change = summit.height + _log_volume(last.root, coordinate) - last.log_marginal
        # Where there is little mass, a rough place will do.
        slack = 1 + max(log_mass - last.log_marginal - math.log(abs(step)), 0) / _NEGLIGIBLE
        miss = max(miss, abs(change - trend * step) / _MOST_SURPRISE) / slack
        if miss > 1 and n_halvings < _MOST_HALVINGS:
            step, n_halvings = step / 2, n_halvings + 1
            continue
        if summit.height == -math.inf:
            break
        matters = last.log_marginal + change + math.log(abs(step)) > log_mass - _NEGLIGIBLE
        root = terrain.measured(summit, last.root) if matters and measures else last.root
        knots.append(_Knot(summit.point, root, summit.height + _log_volume(root, coordinate)))
        log_mass = np.logaddexp(log_mass, knots[-1].log_marginal + math.log(abs(step)))
        if _log_mass_ahead(terrain, knots[-1], coordinate, step) < log_mass - _NEGLIGIBLE:
            break
        tangent, trend = (summit.point - last.point) / step, change / step
        step, n_halvings = step * (2 if miss < 0.25 else 1), 0
    return knots[1:]


def _spine(
    terrain: Terrain, mode: Mode, height: float, coordinate: int, measures: bool
) -> Spine | None:
    # Turn the root until only its first column moves this coordinate.
    root = mode.root @ np.linalg.qr(mode.root[coordinate, :, None], "complete").Q
    sd, others = abs(root[coordinate, 0]), root[:, 1:].copy()
    others[coordinate] = 0.0
    first = _Knot(mode.point, others, height + _log_volume(others, coordinate))
    step = min(2 * sd, terrain.prior.space.reach(mode.point)[coordinate])
    tangent = root[:, 0] / root[coordinate, 0]
    below, above = (
        _walk(terrain, first, coordinate, tangent, one, measures) for one in (-step, step)
    )
    knots = [*reversed(below), first, *above]
    return Spine.through(coordinate, knots) if len(knots) > 2 else None


def _log_density(law: Spine | Mode, points: FloatArray, widths: FloatArray) -> FloatArray:
    """Return the log density, less a constant, if the variates have each of some widths equally."""
    if isinstance(law, Mode):
        distances, logs = law.distances(points), np.full(1, law.height - law.log_mass)
    else:
        normals, logs = law.straighten(points)
        distances = np.linalg.norm(normals, axis=1)
    terms = -((distances / widths[:, None]) ** 2) / 2 - points.shape[1] * np.log(widths[:, None])
    return logs + np.logaddexp.reduce(terms, axis=0) - math.log(len(widths))


def _needed(mode: Mode, spines: list[Spine]) -> list[Spine]:
    """Return the spines that go where the mode's normal law does not, the boldest first."""
    size = len(mode.point)
    one, widths = np.ones(1), np.array([1.0, 1 + 1 / math.sqrt(size)])
    normals = np.random.default_rng(0).standard_normal((_N_TRIALS, size))
    trials = {}
    for spine in spines:
        own = normals.copy()
        own[:, spine.coordinate] = ranks = np.linspace(-4.5, 4.5, _N_TRIALS)
        points, logs = spine.bend(own), -(ranks**2) / 2
        logs += _log_density(spine, points, one) - np.logaddexp.reduce(logs)
        trials[spine] = points, logs, _log_density(mode, points, widths)
    kept: list[Spine] = []
    crowding = max(size / _FEW_PARAMETERS, 1.0)
    while trials and len(kept) < _MOST_SPINES / crowding:
        needs = {key: np.logaddexp.reduce(logs - seen) for key, (_, logs, seen) in trials.items()}
        boldest = max(needs, key=needs.__getitem__)
        if not needs[boldest] > crowding**2 * math.log(_UNCOVERED):
            break
        kept.append(boldest)
        del trials[boldest]
        for points, _, seen in trials.values():
            np.logaddexp(seen, _log_density(boldest, points, widths), out=seen)
    return kept


@np.errstate(all="ignore")
def spines_of(terrain: Terrain, mode: Mode) -> list[Spine]:
    """Return the spines that a sampler needs about a mode.

    Without a gradient a walk is costly, so only bounded coordinates get one.
    """
    (height,) = terrain.heights(mode.point[None])
    if height == -math.inf:
        return []

    def walk(coordinates: list[int], measures: bool) -> list[Spine]:
        found = [_spine(terrain, mode, height, one, measures) for one in coordinates]
        return [spine for spine in found if spine is not None]

    few = len(mode.point) <= _FEW_PARAMETERS
    walked = np.flatnonzero(terrain.prior.bounded | terrain.has_gradient).tolist()
    spines = _needed(mode, walk(walked, measures=few))
    return spines if few else walk([spine.coordinate for spine in spines], measures=True)
