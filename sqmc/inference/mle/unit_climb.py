"""Newton's method for a panel with many per-unit parameters, in time linear in the units.

A unit's log-likelihood depends on the s shared coordinates and on k of its own. So one evaluation
moves the same coordinate in every unit at once, and the curvature has the form of an arrow: it is
solved unit by unit, with a Schur complement for the shared part.
"""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import (
    PLACE_ERROR,
    UNDETERMINED,
    UNFINISHED,
    Curvature,
    failure,
    imprecise,
)
from sqmc.inference.mle.correction import Effort
from sqmc.inference.mle.surface import Surface
from sqmc.inference.objective import Objective
from sqmc.inference.sizing import work_of
from sqmc.kernels.random_bits import derive_seed

#: With more per-unit coordinates than this, dense algebra on them costs more than the likelihood.
MANY = 100
#: Differences step by so many standard errors, and change by at most this factor in a round.
_STEP, _GROWTH = 0.3, 4.0
#: A step in a log or a logit is at most this long: for differences, and for Newton's method.
_LONGEST_DIFFERENCE, _LONGEST_STEP = 0.3, 2.0
#: The shares of Newton's step that are tried.
_SHARES = 1.0, 0.3, 0.03
#: A round that gains less than this in each unit, and by the shared coordinates, has stalled.
_LEAST_GAIN = 5e-3
#: A unit that has stalled this many standard errors from its quadratic's top is on a plateau.
_LOPSIDED = 0.3
_MAX_ROUNDS, _FIRST_PARTICLES = 60, 64


def _inverse_root(curvatures: FloatArray, floors: FloatArray) -> FloatArray:
    """Return roots of the inverse curvatures, (..., k, k), made positive and at most 1 / floors."""
    values, vectors = np.linalg.eigh(curvatures / floors[..., None] / floors[..., None, :])
    return vectors / floors[..., None] / np.sqrt(np.maximum(np.abs(values), 1.0))[..., None, :]


class _Arrow(NamedTuple):
    """The inverse curvature in units of the differences' steps, for U units."""

    #: (s, s) and (U, k, k): roots of the shared covariance, and of each unit's own given that.
    shared: FloatArray
    own: FloatArray
    #: (U, k, s): how each unit's maximum follows the shared coordinates.
    trends: FloatArray

    def whitened(self, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn the units' slopes, (U, s + k), into Newton's step in standard errors."""
        shared, own = np.split(slopes, [len(self.shared)], axis=1)
        total = shared.sum(axis=0) + np.einsum("uk,uks->s", own, self.trends)
        return total @ self.shared, np.einsum("uk,ukj->uj", own, self.own)

    def step(self, slopes: FloatArray) -> FloatArray:
        """Return Newton's step for each unit, (U, s + k)."""
        shared, own = self.whitened(slopes)
        shared = self.shared @ shared
        own = np.einsum("ukj,uj->uk", self.own, own) + self.trends @ shared
        return np.hstack([np.tile(shared, (len(own), 1)), own])


class UnitClimb:
    """A `Climber` for such a panel. Only its shared coordinates can be held."""

    smooth = True

    def __init__(self, surface: Surface, effort: Effort, point: FloatArray, seed: int) -> None:
        self.surface, self.effort, self.point, self._seed = surface, effort, point, seed
        groups, space = surface.objective.coordinate_groups(), surface.objective.space
        groups.sort(key=lambda group: group.by_unit)
        #: (U, s + k): the coordinates that each unit depends on.
        self._table = np.column_stack(np.broadcast_arrays(*(one.coordinates for one in groups)))
        self._n_shared = sum(not group.by_unit for group in groups)
        self.per_unit = set(self._table[:, self._n_shared :].ravel().tolist())
        self._steps, self._arrow = space.first_steps(point), list[_Arrow]()
        #: The exact log-likelihood's slope less the surface's, in each unit's coordinates.
        self._gaps, self._centre = np.zeros(self._table.shape), point[self._table]
        self._is_lopsided = np.zeros(len(self._table), bool)
        self.n_particles = effort.n_particles or _FIRST_PARTICLES

    @property
    def objective(self) -> Objective:
        return self.surface.objective

    @property
    def root(self) -> FloatArray:
        if not self._arrow:
            return np.diag(self._steps)
        shared, own, trends = self._arrow[0]
        steps, (n_units, size, n_shared) = self._steps[self._table], trends.shape
        root = np.zeros((len(self.point), n_shared + n_units * size))
        rows, scales = self._table[:, n_shared:], steps[:, n_shared:, None]
        root[self._table[0, :n_shared], :n_shared] = steps[0, :n_shared, None] * shared
        root[rows, :n_shared] = scales * (trends @ shared)
        columns = n_shared + np.arange(n_units * size).reshape(n_units, 1, size)
        root[rows[:, :, None], columns] = scales * own
        return root

    def _terms(self, point: FloatArray, follow: bool = False) -> FloatArray:
        offsets = np.clip(point[self._table] - self._centre, -_LONGEST_STEP, _LONGEST_STEP)
        is_unitless = self.objective.space.unitless[self._table]
        offsets = np.where(is_unitless, offsets, point[self._table] - self._centre)
        terms = self.surface.terms(point, follow) + (self._gaps * offsets).sum(axis=1)
        return np.where(terms < np.inf, terms, -np.inf)

    def values(self, points: FloatArray, close: bool = False) -> FloatArray:
        return np.array([[self._terms(point).sum()] for point in points])

    def held(self, index: int, value: float) -> Self:
        other, kept = copy.copy(self), self._table[0] != index
        other.point = np.where(np.arange(len(self.point)) == index, value, self.point)
        if not kept.all():
            other._table, other._gaps = self._table[:, kept], self._gaps[:, kept]
            other._centre, other._n_shared = self._centre[:, kept], self._n_shared - 1
            shared, own, trends = self._arrow[0]
            kept = kept[: self._n_shared]
            other._arrow = [_Arrow(shared[kept][:, kept], own, trends[:, :, kept])]
        return other

    def _moved(self, steps: Any) -> FloatArray:
        """Return the point after steps in each unit's coordinates, in the differences' units."""
        point = self.point.copy()
        point[self._table] = self.point[self._table] + steps * self._steps[self._table]
        return point

    def _both_ways(self, terms: Callable[[FloatArray], FloatArray], length: float) -> FloatArray:
        """Return the terms at a step up and a step down each coordinate, (2, ..., s + k)."""
        axes = length * np.eye(self._table.shape[1])
        return np.array(
            [np.stack([terms(self._moved(a)) for a in way], -1) for way in (axes, -axes)]
        )

    def _measure(self, centre: FloatArray) -> tuple[FloatArray, bool]:
        """Fit the steps to the curvature. Return the units' slopes, and if the steps did fit."""
        n_shared, axes = self._n_shared, np.eye(self._table.shape[1])
        up, down = np.nan_to_num(self._both_ways(self._terms, 1.0) - centre[:, None], neginf=-1e3)
        curvatures = -(up + down)[:, :, None] * axes
        for i, j in itertools.combinations(range(len(axes)), 2):
            both = sum(
                self._terms(self._moved(way * (axes[i] + axes[j]))) - centre for way in (1, -1)
            )
            excess = np.nan_to_num(both + curvatures[:, i, i] + curvatures[:, j, j], neginf=0.0)
            curvatures[:, i, j] = curvatures[:, j, i] = -excess / 2
        drops = np.bincount(self._table.ravel(), (up + down).ravel(), len(self.point))
        reach = self.objective.space.reach(self.point)
        factors = np.clip(_STEP / np.sqrt(np.abs(drops) + 1e-300), _GROWTH**-2, _GROWTH)
        factors = np.minimum(factors, _LONGEST_DIFFERENCE * reach / self._steps)
        self._steps, factors = self._steps * factors, factors[self._table]
        curvatures *= factors[:, :, None] * factors[:, None]
        floors = (self._steps / (UNDETERMINED * reach))[self._table]
        own = _inverse_root(curvatures[:, n_shared:, n_shared:], floors[:, n_shared:])
        trends = -own @ own.mT @ curvatures[:, n_shared:, :n_shared]
        left = curvatures[:, :n_shared, :n_shared] + curvatures[:, :n_shared, n_shared:] @ trends
        self._arrow = [_Arrow(_inverse_root(left.sum(axis=0), floors[0, :n_shared]), own, trends)]
        return (up - down) / 2 * factors, bool(
            np.abs(np.log(factors[:, :n_shared])).max(initial=0) < 1
        )

    def approach(self, closely: bool = False) -> bool:
        for _ in range(_MAX_ROUNDS):
            centre, n_shared = self._terms(self.point, follow=True), self._n_shared
            if not np.isfinite(centre).all():
                return False
            slopes, fitted = self._measure(centre)
            step, reach = self._arrow[0].step(slopes), self.objective.space.reach(self.point)
            lengths = np.abs(step) * (self._steps / (_LONGEST_STEP * reach))[self._table]
            step /= max(lengths[0, :n_shared].max(initial=0), 1.0)
            step[:, n_shared:] /= np.maximum(lengths[:, n_shared:].max(axis=1, keepdims=True), 1.0)
            # The shared coordinates take one share of the step, and then each unit takes its own.
            for share in (*_SHARES, 0.0):
                is_shared = np.arange(step.shape[1]) < n_shared
                tried = [np.where(is_shared, share, own) * step for own in (share or 1, 0.3, 0)]
                terms = np.array([self._terms(self._moved(one)) for one in tried])
                if (gains := terms.max(axis=0) - centre).sum() >= 0:
                    break
            self.point = self._moved(np.choose(terms.argmax(axis=0)[:, None], tried))
            shared, own = self._arrow[0].whitened(slopes)
            self._is_lopsided = np.abs(own).max(axis=1) > _LOPSIDED
            shared_gain, own_gains = (
                min(shared @ shared / 2, gains.sum()),
                terms.max(axis=0) - terms[-1],
            )
            if fitted and max(shared_gain, own_gains.max()) < _LEAST_GAIN:
                return True
        return False

    def _correct(self) -> float:
        """Add the exact slopes less the surface's. Return their error, in standard errors."""
        anchored = dataclasses.replace(self.objective.chosen_at(self.point)[0], close=True)
        smooth, length = self._both_ways(self._terms, 1 / _STEP), 1 / _STEP
        self._seed = derive_seed(self._seed, 0)
        seeds = [derive_seed(self._seed, 1, i) for i in range(2)]

        def runs(point: FloatArray) -> FloatArray:
            self.surface.clock.count(len(seeds))
            plan = anchored.estimator.plan(anchored.legal_model_at(point), anchored.anchor)
            return np.array([plan.terms(self.n_particles, seed) for seed in seeds])

        while True:
            up, down = self._both_ways(runs, length) - smooth[:, None]
            gaps = np.nan_to_num((up - down) / (2 * length), posinf=0.0, neginf=0.0)
            shared, own = self._arrow[0].whitened((gaps[0] - gaps[1]) / 2)
            error = math.sqrt(max(np.square(shared).sum() / max(shared.size, 1), np.mean(own**2)))
            work = 16 * own.shape[1] * self.n_particles * work_of(anchored.estimator)
            if error < PLACE_ERROR or self.effort.n_particles or work > self.effort.max_work:
                break
            self.n_particles *= 4
        self._gaps = self._gaps + gaps.mean(axis=0) / self._steps[self._table]
        self._centre = self.point[self._table]
        return error

    def finish(self) -> Curvature:
        error, arrived = 0.0, self.approach()
        if arrived and not self.surface.exact:
            error, arrived = self._correct(), self.approach()
        if not arrived:
            return failure(self.point, UNFINISHED)
        root, (shared, own, _) = self.root, self._arrow[0]
        units = (self._steps / self.objective.space.reach(self.point))[self._table][:, :, None]
        shared, own = units[0, : len(shared)] * shared, units[:, len(shared) :] * own
        lengths = np.append(np.linalg.norm(shared, axis=0), np.linalg.norm(own, axis=1))
        is_flat = np.isclose(lengths, UNDETERMINED)
        is_flat[self._n_shared :] |= np.repeat(self._is_lopsided, self._arrow[0].own.shape[1])
        warnings = (imprecise(error),) * (error > 2 * PLACE_ERROR)
        return Curvature(None, root[:, ~is_flat], root[:, is_flat], warnings)
