"""Moves a maximum of the smooth approximation to that of the likelihood itself.

The gap between the two changes slowly with the parameters. So the exact score at one point, less
the approximation's gradient there, says how far the maximum must move.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.loglik import pool
from sqmc.inference.mle.climb import Climb
from sqmc.inference.mle.climbers import PLACE_ERROR, Curvature, imprecise, pooled_error
from sqmc.inference.mle.surface import Correction
from sqmc.inference.objective import Objective
from sqmc.inference.scoring import ScoreRuns, largest_traced
from sqmc.inference.sizing import work_of
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution

_MAX_ROUNDS = 6
#: The Monte Carlo errors aimed at, in standard errors, each while it takes no more than so many
#: random numbers. When no more are allowed, a somewhat larger one passes with a warning.
_COSTLY_ERROR, _SLACK = 2 * PLACE_ERROR, 3.0
_AIMS = (0.016, 2e6), (PLACE_ERROR / 2, 1e7), (PLACE_ERROR, 5e7), (_COSTLY_ERROR, math.inf)
#: The first runs' particles, and how many runs show the noise, in all the axes together.
_FIRST_PARTICLES, _N_REPEATS, _FEWEST_RUNS, _MOST_RUNS = 64, 12, 4, 64
#: A scalar state is sorted so well that differences of a few small runs have less noise than its
#: paths' slopes, and show the gap's bend too. Up to this many axes, they cost no more.
_FEW_AXES = 16
#: Per standard error, the gap's slope changes by up to about this share of itself.
_USUAL_BEND = 0.4
#: A bend past the first share of the likelihood's own is measured in every direction. Past the
#: second, the approximation is no guide.
_LARGE_BEND, _POOR_BEND = 0.15, 0.75
#: A bend is believed if it is this many times its error.
_CLEAR_BEND = 3.0
#: A plan serves within this many standard errors of where it was made.
_NEAR = 2.0
#: The gap is extrapolated to this many standard errors, which is past the end of an interval.
_TRUSTED = 3.0
#: Quadrature is confirmed by nodes this much finer, if its value and its slopes along the axes then
#: miss by less than the second figure. It is refined until they do, up to the third.
_FINER, _MISS, _FINEST = 1.4, 0.01, 8.0
#: Runs of these sizes are tried until their mean has this error. It may miss by so many of those.
_CONFIRMING_PARTICLES, _CONFIRMING_ERROR, _CLEAR_MISS = (256, 1024, 4096), 0.06, 4.0
_CONFIRMING_RUNS = 8


class Effort(NamedTuple):
    """What a search may spend on particles."""

    execution: Execution
    #: The user's number of particles, if any, and the most random numbers in one batch of runs.
    n_particles: int | None
    max_work: float
    #: A limit on the particles of a search that need only be rough.
    max_particles: int | None = None


class _Gap(NamedTuple):
    """The exact log-likelihood less the surface, along k axes."""

    #: (k,): its slope, with a typical Monte Carlo error.
    slope: FloatArray
    error: float
    #: (k, k): minus its second derivatives, where they have been seen.
    bend: FloatArray


def _no_gap(axes: FloatArray) -> _Gap:
    return _Gap(np.zeros(axes.shape[1]), 0.0, np.zeros((axes.shape[1],) * 2))


class Corrector:
    """Corrects climbs. It keeps the latest plan, and the size of its runs."""

    climb: Climb

    def __init__(self, effort: Effort, seed: int) -> None:
        self.effort, self._seed = effort, seed
        self.n_particles = effort.n_particles or _FIRST_PARTICLES
        #: The objective with the latest plan as its anchor.
        self.anchored: Objective | None = None
        self._anchor = np.empty(0)

    def anchored_near(self, point: FloatArray) -> Objective | None:
        """Return the objective with the latest plan, if that was made near a point."""
        if self.anchored is None or not self.climb.root.size:
            return None
        offset, free = point - self._anchor, self.climb.root.any(axis=1)
        is_near = (
            np.linalg.norm(_to_axes(self.climb.root) @ offset) < _NEAR and not offset[~free].any()
        )
        return self.anchored if is_near else None

    def _gap(self, point: FloatArray, axes: FloatArray) -> _Gap:
        """Compare the exact score with the surface's slope along some axes."""
        surface, (execution, given, max_work, _) = self.climb.surface, self.effort
        slope = surface.slope(point, follow=True)[1]
        if (anchored := self._anchor_at(point)).exact:
            return _no_gap(axes)
        dimension = anchored.estimator.program.structure.dimension
        # A mixture goes stale a standard error away, and the logs of its runs are then too low.
        is_line = dimension == 1 and axes.shape[1] <= _FEW_AXES
        runs = ScoreRuns(anchored, point, axes, order=2, traced=not is_line or anchored.piloted)
        n_runs = max(_N_REPEATS // axes.shape[1], _FEWEST_RUNS) // (1 if runs.scorer else 2)
        work = work_of(anchored.estimator) * runs.cost
        largest = given or largest_traced(anchored.estimator)
        while True:
            surface.clock.count(runs.cost * (n_runs - len(runs.logliks)))
            self._seed = derive_seed(self._seed, 1)
            runs.extend(self.n_particles, n_runs, self._seed, execution)
            score, errors = runs.pooled()
            error, spent = math.sqrt(np.mean(errors**2)), work * self.n_particles * n_runs
            if not math.isfinite(error):
                error = 1.0
            aim = next(aim for aim, most in _AIMS if spent * (error / aim) ** 2 < most)
            clear = np.maximum(np.abs(score - slope @ axes) - _CLEAR_BEND * errors, 0.0)
            if is_line and np.linalg.norm(clear) > _NEAR:
                # Several scores and plans would be needed, and a search by values is quicker.
                return _no_gap(axes)._replace(error=math.inf)
            factor = min((error / aim) ** 2, 16, max_work / spent)
            # A large gap is measured again where it leads, and so need not be precise.
            is_first = (
                runs.scorer is not None
                and error < _COSTLY_ERROR
                and _is_far((score - slope @ axes) / 2, error)
            )
            if factor <= 1 or is_first or (self.n_particles >= largest and n_runs >= _MOST_RUNS):
                if runs.scorer is not None:
                    return _no_gap(axes)._replace(slope=score - slope @ axes, error=error)
                slopes, curvatures = surface.differences_along(point, axes * runs.lengths)
                bends = runs.bends.mean(axis=0) - curvatures / runs.lengths**2
                noise = pooled_error(runs.bends * runs.lengths**2) / runs.lengths**2
                is_clear = np.abs(bends) > _CLEAR_BEND * noise
                return _Gap(score - slopes / runs.lengths, error, np.diag(bends * is_clear))
            if factor > 3 and self.n_particles < largest:  # Larger runs gain more than more runs.
                self.n_particles = min(self.n_particles * 2 ** int(math.log2(factor)), largest)
                runs.clear()
            elif n_runs < _MOST_RUNS:
                n_runs = min(math.ceil(1.2 * factor * n_runs), _MOST_RUNS)
            else:
                self.n_particles = min(2 * self.n_particles, largest)
                runs.clear()

    def _add(self, centre: FloatArray, axes: FloatArray, gap: FloatArray, bend: FloatArray) -> None:
        """Add a slope, (k,), and a curvature, (k, k), along some axes to the surface."""
        surface, to_axes = self.climb.surface, _to_axes(axes)
        gradient, curvature = gap @ to_axes, to_axes.T @ bend @ to_axes
        if (earlier := surface.correction) is not None:
            gradient, curvature = gradient + earlier(centre)[1], curvature + earlier.curvature
        limits = _TRUSTED * np.linalg.norm(self.climb.root, axis=1)
        surface.correction = Correction(centre, gradient, curvature, limits)

    def _anchor_at(self, point: FloatArray) -> Objective:
        if self.anchored is None or not self.anchored_near(point):
            objective = self.climb.surface.objective
            self.anchored, self._anchor = objective.chosen_at(point, objective.anchor)[0], point
        return self.anchored

    def _is_fine_enough(self) -> bool:
        """Refine the climb's quadrature until finer nodes agree with it. Say whether they do."""
        climb, surface = self.climb, self.climb.surface
        while surface.integrated and (fineness := surface.objective.fineness):
            (level, slope), finer = climb.slope(), dataclasses.replace(surface)
            finer.take_quadrature(_FINER * fineness)
            other_level, other_slope = finer.slope(climb.point, follow=True)
            misses = np.append((other_slope - slope) @ climb.determined, other_level - level)
            if finer.integrated and np.abs(misses).max() < _MISS:
                return True
            if _FINER**2 * fineness > _FINEST:
                break
            surface.take_quadrature(_FINER**2 * fineness)
            climb.point = climb.point.copy()
            climb.approach(closely=True)
        return False

    def _particles_agree(self) -> bool:
        """Whether the planner finds no more of the likelihood than the quadrature has."""
        surface, point, level = self.climb.surface, self.climb.point, self.climb.value
        anchored, (execution, given, *_) = self._anchor_at(point), self.effort
        if not (anchored.piloted or anchored.exact):  # A scan has shown that there is one mode.
            return True
        plan = anchored.estimator.plan(anchored.legal_model_at(point), anchored.anchor, True)
        for self.n_particles in (given,) if given else _CONFIRMING_PARTICLES:
            surface.clock.count(_CONFIRMING_RUNS)
            runs = plan.replicate(self.n_particles, _CONFIRMING_RUNS, self._seed, execution)
            if (estimate := pool(plan, runs, 0.95)).stderr < _CONFIRMING_ERROR:
                break
        allowed = _MISS + _CLEAR_MISS * min(estimate.stderr, _CONFIRMING_ERROR)
        return abs(estimate.value - level) < allowed

    def correct(self, climb: Climb) -> Curvature | None:
        """Finish a climb at the exact maximum. Return None if its surface is no guide."""
        self.climb, step, is_bent = climb, None, False
        climb.approach(closely=True)
        for _ in range(_MAX_ROUNDS):
            if not self._is_fine_enough():
                break
            centre, found = climb.point, climb.finish()
            if np.linalg.norm(_to_axes(climb.root) @ (climb.point - centre)) < _NEAR / 2:
                if climb.surface.integrated and (found.failure or self._particles_agree()):
                    return found
                break
        if climb.surface.objective.fineness:
            climb.surface.take_quadrature(0.0)
            if climb.surface.integrated:
                climb.point, self.anchored = climb.point.copy(), None
                climb.approach(closely=True)
        for _ in range(_MAX_ROUNDS):
            centre, axes = climb.point, climb.determined
            gap, error, bend = self._gap(centre, axes) if axes.size else _no_gap(axes)
            if self.anchored is not None and self.anchored.exact:  # Its values now serve.
                climb.surface.objective, climb.surface.correction = self.anchored, None
                climb.point = centre.copy()
                return climb.finish()
            if error > _SLACK * PLACE_ERROR or not np.isfinite(gap + bend).all():
                return None
            if step is not None and not is_bent:
                # The last step should have made the gap zero, so what is left shows its bend.
                excess = np.linalg.norm(gap) - 3 * error * math.sqrt(len(gap))
                if is_bent := bool(excess > _LARGE_BEND * np.linalg.norm(step)):
                    bend = np.array([gap - self._gap(centre + a / 2, axes)[0] for a in axes.T])
                    bend += bend.T
            if np.linalg.eigvalsh(bend).min(initial=0) < -_POOR_BEND:
                return None
            self._add(centre, axes, gap, bend)
            climb.approach(closely=True)
            if _is_far(step := _to_axes(axes) @ (climb.point - centre), error):
                continue
            if (curvature := climb.finish()).failure is not None:
                return curvature
            step = _to_axes(curvature.root) @ (climb.point - centre)
            if not _is_far(step, error) and len(step) <= len(gap):
                return curvature._replace(warnings=(imprecise(error),) * (error > _COSTLY_ERROR))
        return None


def _is_far(step: FloatArray, error: float) -> bool:
    """Whether the gap may have changed over a step, (k,), by more than it is known to."""
    return bool(_USUAL_BEND * (step @ step) > PLACE_ERROR / 2 + 4 * error**2 * len(step))


def _to_axes(axes: FloatArray) -> FloatArray:
    """Return the matrix that puts a step in units of some axes, (p, k)."""
    scale = np.linalg.norm(axes, axis=1, keepdims=True)
    scale[scale == 0] = np.inf  # A coordinate that is held on its bound takes no correction.
    return np.linalg.pinv(axes / scale) / scale.T
