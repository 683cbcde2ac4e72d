"""A whole search for a maximum: the approach, bounds, the curvature, and the correction."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.filtering.replicates import log_mean
from sqmc.inference.mle.account import unbounded_warnings
from sqmc.inference.mle.bounds import (
    WEAK_GAIN,
    WELL_DETERMINED,
    Bound,
    hold_bound,
    lost_coordinates,
    profile_from,
    way_off_bounds,
)
from sqmc.inference.mle.climb import Climb
from sqmc.inference.mle.climbers import UNFINISHED, Climber, Curvature, failure
from sqmc.inference.mle.clock import Clock
from sqmc.inference.mle.correction import Corrector, Effort
from sqmc.inference.mle.noisy.climber import NoisyClimber, by_particles, noisy_surface
from sqmc.inference.mle.noisy.state import State
from sqmc.inference.mle.noisy.walk import Walk
from sqmc.inference.mle.resuming import Progress
from sqmc.inference.mle.surface import Surface
from sqmc.inference.mle.unit_climb import MANY, UnitClimb
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.wording import option

#: Enough for a sampler, which only needs to start within its target, or to rank two points.
_ROUGH_PARTICLES, _ROUGH_WORK, _RANKING_RUNS = 1024, 1e7, 4
#: How often bounds may be taken up or released.
_MAX_CHANGES = 8
#: A coordinate that a flat direction moves by less than this share of the most is not on its ridge.
_ASIDE = 0.1
#: Keeps the covariance along a ridge positive definite after rounding.
_JITTER = 1e-12
#: At an edge, an axis ends where the function has fallen by about this much.
_EDGE_FALL = 3
_OUT_OF_TIME = (
    "The search ran out of time, and these are the best values that it had found. Start again "
    "from them, or raise {}."
)


class Maximum(NamedTuple):
    """Roughly where a maximum is."""

    #: (p,) and (p, p), in unconstrained coordinates.
    point: FloatArray
    covariance: FloatArray
    #: The log-likelihood there, plus any log prior. It may be approximate, or one noisy run's.
    loglik: float


class Search:
    """Takes one starting point to a maximum: by a smooth surface, or else by particles."""

    def __init__(self, surface: Surface, effort: Effort, start: FloatArray, seed: int) -> None:
        self.surface, self.effort, self.start, self._seed = surface, effort, start, seed
        self.climber: Climber = self._smooth_climber(start)
        self.corrector = Corrector(effort, derive_seed(seed, 0))
        self.bounds: list[Bound] = []
        self.arrived, self._first_value = False, math.nan
        self._was_stopped, self._left_for = False, -math.inf
        #: How far it had come in an earlier call, and what takes note of how far it comes.
        self.saved: Progress | None = None
        self.note: Callable[[Progress], None] = lambda progress: None

    @property
    def point(self) -> FloatArray:
        return self.climber.point

    @property
    def n_particles(self) -> int:
        """The size of the runs with which the search has ended."""
        return getattr(self.climber, "n_particles", self.corrector.n_particles)

    @property
    def has_settled(self) -> bool:
        """Whether a search by particles has found the maximum, with time to spare."""
        climber = self.climber
        return isinstance(climber, NoisyClimber) and climber.has_curvature and not self._was_stopped

    def _smooth_climber(self, point: FloatArray) -> Climber:
        surface, groups = self.surface, self.surface.objective.coordinate_groups()
        n_per_unit = sum(group.coordinates.size for group in groups if group.by_unit)
        if n_per_unit > MANY and surface.log_prior is None:
            return UnitClimb(surface, self.effort, point, self._seed)
        return Climb(surface, point)

    def _restart(self, point: FloatArray, smooth: bool) -> None:
        self._seed, self.bounds, surface = derive_seed(self._seed, 1), [], self.surface
        if smooth:
            self.climber = self._smooth_climber(point)
        else:
            surface.correction = None
            self._go_by_particles(point, None)

    def _go_by_particles(self, point: FloatArray, state: State | None) -> None:
        smooth, fixed = self.surface, self.effort.n_particles is not None
        noisy = noisy_surface(smooth.objective, smooth.log_prior, smooth.clock, self.effort, point)
        walk = by_particles(noisy, fixed, self._seed) if state is None else Walk(noisy, state)
        self.climber = NoisyClimber(walk, self.note)

    def ranked(self, points: FloatArray) -> FloatArray:
        """Return log-likelihoods at points, (n, p), from a few runs, as (n, runs)."""
        objective = dataclasses.replace(self.surface.objective, anchor=None, chosen=None)
        evaluate = ParallelObjective(objective, self.effort.execution, self.surface.log_prior)
        seeds = [derive_seed(0, i) for i in range(_RANKING_RUNS)]
        return evaluate(points, self.effort.n_particles or _ROUGH_PARTICLES // 4, seeds)

    def approach(self) -> None:
        """Go to within about a standard error of a maximum."""
        self.surface.clock.expect(4 * len(self.start) + 30)
        if isinstance(self.saved, State):
            self._go_by_particles(self.saved.point, self.saved)
        elif self._climbs_smoothly():
            return
        else:
            self._restart(self._better_of_both_ends(), smooth=False)
        self.arrived = self.climber.approach()

    def _climbs_smoothly(self) -> bool:
        """Approach by a smooth surface, and return False if there is none, or if it has failed."""
        if isinstance(self.climber, Climb):
            self._first_value = self.climber.slope()[0]
        if isinstance(self.saved, np.ndarray):
            self.climber = self._smooth_climber(self.saved)
        self.surface.clock.watcher = self.note
        try:
            self.arrived = self.climber.approach()
        finally:
            self.surface.clock.watcher = None
        if not (self.arrived or self.surface.value(self.point) > -math.inf):
            return False
        self.note(self.point)
        return self.arrived or not self.surface.has_failed or self._has_run_away()

    def _better_of_both_ends(self) -> FloatArray:
        """Return the point, unless an approximation has led to a worse one than the start."""
        if self.point is self.start:
            return self.start
        before, after = (
            log_mean(runs)[0] for runs in self.ranked(np.array([self.start, self.point]))
        )
        return self.point if after > before else self.start

    def _curvature(self) -> Curvature:
        if not isinstance(self.climber, Climb) or self.surface.exact:
            if self.climber.smooth:
                self.climber.approach(closely=True)
            return self.climber.finish()
        approached = self.point
        try:
            corrected = self.corrector.correct(self.climber)
        except (ModelError, OverflowError):
            corrected = None
        if corrected and (corrected.failure is None or not self.surface.has_failed):
            return corrected
        if unbounded_warnings(self.climber.objective, self.point):
            return failure(self.point, UNFINISHED)
        if self.surface.correction is None:  # A poor guide may have led further along a ridge.
            self.climber.point = approached
        self._restart(self._better_of_both_ends(), smooth=False)
        self.climber.approach()
        return self.climber.finish()

    def _has_run_away(self) -> bool:
        """Whether the search was still climbing a spike of density on tied data."""
        return not self.arrived and bool(unbounded_warnings(self.climber.objective, self.point))

    def _hold_bounds(self, skipped: set[int], cutoff: float, profiled: bool = False) -> bool:
        count = len(self.bounds)
        while (found := hold_bound(self.climber, skipped, cutoff, profiled)) is not None:
            self.climber, bound = found
            self.bounds.append(bound)
            self.climber.approach()
        return len(self.bounds) > count

    def _leaves_bounds(self) -> bool:
        """Start again from any higher point that the bounds have hidden."""
        if not self.climber.smooth:
            return False
        higher = way_off_bounds(self.climber, self.bounds, self.start)
        # A point that is barely higher leads back to the same bound.
        if higher is None or (value := self.surface.value(higher)) < self._left_for + WEAK_GAIN:
            return False
        self._left_for = value
        self._restart(higher, smooth=True)
        self.climber.approach()
        return True

    def _afresh(self) -> Climber:
        """Return a search with nothing held, whose doubtful coordinates are back at their start."""
        errors = np.linalg.norm(self.climber.root, axis=1)
        is_doubtful = (
            (errors == 0) | (errors > WELL_DETERMINED)
        ) & self.surface.objective.space.unitless
        return Climb(self.surface, np.where(is_doubtful, self.start, self.point))

    def _release_bounds(self, cutoff: float) -> set[int]:
        """Give each bound its interval. If one does not stand, free them all, and return it."""
        is_stuck = (
            isinstance(self.climber, Climb) and lost_coordinates(self.climber, self.bounds).any()
        )
        for position, bound in enumerate(self.bounds):
            profile = profile_from(self.climber, bound, cutoff, self._afresh if is_stuck else None)
            self.bounds[position] = profile.bound
            if profile.better is not None:
                self.climber.point = profile.better
            if not profile.stands:
                self._restart(self.point, self.climber.smooth)
                self.climber.approach()
                return {bound.coordinate}
        return set()

    def finish(self, cutoff: float) -> Curvature:
        """Go on to the maximum itself. Intervals at bounds end where the profile falls this far."""
        if self._has_run_away():
            return failure(self.point, UNFINISHED)
        if isinstance(self.climber, NoisyClimber):
            # Only precise values can tell a bound, and its profile costs several searches more.
            curvature = self.climber.finish()
            is_weak = np.linalg.norm(self.climber.root, axis=1).max() > WELL_DETERMINED
            if curvature.failure is not None or self.climber.is_costly or not is_weak:
                return curvature
        # A bound that has once been freed may be right after all, when the others have moved.
        once, inside = set[int](), set(getattr(self.climber, "per_unit", ()))
        for _ in range(_MAX_CHANGES):
            if self._hold_bounds(inside, cutoff) and self._leaves_bounds():
                continue
            errors, curvature = np.linalg.norm(self.climber.root, axis=1), self._curvature()
            unclear = curvature.failure is not None or curvature.flat.size > 0
            # A coordinate that was tried with about the error that it still has is not tried again.
            tried = np.flatnonzero(np.linalg.norm(self.climber.root, axis=1) < 2 * errors)
            skipped = inside if unclear else inside | set(tried.tolist())
            is_held = self._hold_bounds(skipped, cutoff)
            if unclear and self.climber.smooth and not is_held:
                # A bound may lie at a ridge's end, where only a search over the others can show it.
                if curvature.flat.size:
                    shares = np.abs(curvature.flat)
                    shares /= self.surface.objective.space.reach(self.point)[:, None]
                    shares /= shares.max(axis=0)
                    skipped = skipped | set(np.flatnonzero(shares.max(axis=1) < _ASIDE).tolist())
                is_held = self._hold_bounds(skipped, cutoff, profiled=True)
            if is_held:
                self._leaves_bounds()
                continue
            # Rounding makes a plateau at the top of a spike, which looks like a bound.
            if self.bounds and unbounded_warnings(self.climber.objective, self.point):
                return failure(self.point, UNFINISHED)
            if curvature.failure is not None or not (freed := self._release_bounds(cutoff)):
                return curvature
            once, inside = once | freed, inside | (once & freed)
        return failure(self.point, UNFINISHED)

    def smooth_gain(self) -> tuple[float, float]:
        """Return how far a smooth surface has risen from the start, and its value; or else NaN."""
        if not isinstance(self.climber, Climb):
            return math.nan, math.nan
        return self.climber.value - self._first_value, self.climber.value

    def stopped(self, error: Exception | None) -> Curvature:
        """Return the account of a search that an error has stopped, or else its time limit."""
        reason, self._was_stopped = _OUT_OF_TIME.format(option("max_seconds")), True
        if error is not None:
            reason = (
                f"The search was stopped by an error, at the best values that it had found: {error}"
            )
        stopped = failure(self.point, reason)
        climber = self.climber
        is_known = isinstance(climber, Climb | NoisyClimber) and climber.has_curvature
        return stopped._replace(root=climber.root) if is_known and not self.bounds else stopped


def _errors_at_edge(climber: Climber) -> FloatArray:
    """Return half of how far each coordinate can go, on its freer side, before a fall."""
    point, multiples = climber.point, 3.0 ** np.arange(-10, 8)
    steps = climber.objective.space.first_steps(point)
    offsets = np.multiply.outer(np.outer([1, -1], multiples), np.diag(steps)).reshape(
        -1, len(point)
    )
    values = climber.values(np.vstack([point, point + offsets])).max(axis=1)
    high = (values[1:] > values[0] - _EDGE_FALL).reshape(2, len(multiples), -1).any(axis=0)
    return steps * np.where(high, multiples[:, None], multiples[0]).max(axis=0) / 2


def find_maximum(
    objective: Objective,
    log_prior: Callable[[FloatArray], float] | None,
    start: FloatArray,
    seed: int,
    execution: Execution,
    max_particles: int = _ROUGH_PARTICLES,
) -> Maximum:
    """Return roughly where a search from a legal point ends, and the curvature there.

    It raises `ImpossibleStartError` if the likelihood is zero at the start.
    """
    surface = Surface(dataclasses.replace(objective, anchor=None), Clock(), log_prior)
    search = Search(surface, Effort(execution, None, _ROUGH_WORK, max_particles), start, seed)
    search.approach()
    if isinstance(search.climber, Climb):
        search.arrived = search.climber.finish().failure is None
        if (
            not surface.exact
            and search._better_of_both_ends() is start
            and search.point is not start
        ):
            search._restart(start, smooth=False)
            search.arrived = search.climber.approach()
    climber = search.climber
    root = climber.root if search.arrived else np.diag(_errors_at_edge(climber))
    covariance, value = root @ root.T, climber.values(climber.point[None])[0, 0]
    return Maximum(climber.point, covariance + _JITTER * np.diag(np.diag(covariance)), float(value))
