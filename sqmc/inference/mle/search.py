"""A whole search for a maximum: the approach, bounds, the curvature, and the correction."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.inference.mle.account import unbounded_warnings
from sqmc.inference.mle.bounds import Bound, hold_bound, profile_from
from sqmc.inference.mle.correction import correct
from sqmc.inference.mle.function import SearchFunction
from sqmc.inference.mle.newton import NewtonSearch
from sqmc.inference.mle.refinement import UNFINISHED, Curvature, count_replicates, failure, refine
from sqmc.inference.mle.stencil import stencil
from sqmc.inference.objective import Objective
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.wording import option

#: A search with no approximation at its start looks for one again after this many rounds.
_FIRST_ROUNDS = 4
#: Enough for a sampler, which only needs to start within its target.
_ROUGH_ROUNDS, _ROUGH_PARTICLES = 30, 1024
#: The particles of the first runs that correct an approximation.
_CORRECTING_PARTICLES = 64
#: How often bounds may be taken up or released.
_MAX_CHANGES = 4
#: Keeps the covariance along a ridge positive definite after rounding.
_JITTER = 1e-12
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
    """Takes one starting point to a maximum."""

    def __init__(self, function: SearchFunction, start: FloatArray, seed: int, fixed: bool) -> None:
        self.function, self._seed, self._fixed = function, seed, fixed
        self.newton = self._newton_at(start, 0)
        self.bounds: list[Bound] = []
        self.arrived = False

    def _newton_at(self, point: FloatArray, label: int) -> NewtonSearch:
        axes = np.diag(self.function.space.first_steps(point))
        return NewtonSearch(self.function, point, axes, derive_seed(self._seed, label))

    def _use_particles(self) -> None:
        function, point = self.function, self.newton.point
        function.smooth, function.correction = False, None
        function.anchor_at(point)
        largest, seed = function.max_particles, derive_seed(self._seed, 1)
        function.n_particles = function.objective.first_size(point, largest, seed, self._fixed)

    def _is_misled(self, start: FloatArray) -> bool:
        """Whether an approximation that is known to be doubtful has led to a worse place."""
        function = self.function
        function.anchor_at(self.newton.point)
        if not function.objective.piloted:
            return False
        ends = function.by_particles(np.array([start, self.newton.point]), self.newton.new_seeds(2))
        return not ends[1].max() > ends[0].min() - 1

    def approach(self, max_rounds: int, confirm: bool) -> None:
        """Go to within about a standard error of a maximum, by smooth values if there are any."""
        function, start = self.function, self.newton.point
        size = len(start)
        function.expect(12 * (2 * size + 2) + 3 * len(stencil(size, cross=True, halves=True)))
        if not self._fixed:
            function.n_particles = min(_CORRECTING_PARTICLES, function.max_particles)
        if not function.try_smooth(start):
            self._use_particles()
            self.arrived = self.newton.approach(_FIRST_ROUNDS, confirm)
            start = self.newton.point
            function.try_smooth(start)
        if function.smooth:
            self.arrived = self.newton.approach(max_rounds, confirm)
            if not (self.arrived or function.has_failed) or self._has_run_away():
                return
            with contextlib.suppress(ModelError, OverflowError):
                if self.arrived and not self._is_misled(start):
                    return
            self.newton, self.arrived = self._newton_at(start, 2), False
            self._use_particles()
        self.arrived = self.arrived or self.newton.approach(max_rounds, confirm)

    def _curvature(self) -> Curvature:
        function, n_axes = self.function, max(self.newton.axes.shape[1], 1)
        n_points = len(stencil(n_axes, cross=True, halves=True))
        function.expect(2 * n_points * (1 if function.smooth else count_replicates(n_axes)))
        if function.smooth:
            self.newton.approach(confirm=False, closely=True)
            near = self.newton.point
            if (warnings := correct(self.newton)) is not None:
                curvature = refine(self.newton)
                if curvature.failure is None or not function.has_failed:
                    return curvature._replace(warnings=warnings)
            self.newton.point = near
            self._use_particles()
            self.newton.approach()
        return refine(self.newton)

    def _has_run_away(self) -> bool:
        """Whether the search was still climbing a spike of density on tied data."""
        objective, point = self.function.objective, self.newton.point
        return not self.arrived and bool(unbounded_warnings(objective, point))

    def _hold_bounds(self, skipped: set[int], cutoff: float, profiled: bool = False) -> bool:
        count = len(self.bounds)
        while (found := hold_bound(self.newton, skipped, cutoff, profiled)) is not None:
            self.newton, bound = found
            self.bounds.append(bound)
            self.newton.approach(confirm=False)
        return len(self.bounds) > count

    def _release_bounds(self, cutoff: float) -> set[int]:
        """Give each bound its interval. If one does not stand, free them all, and return it."""
        for position, bound in enumerate(self.bounds):
            profile = profile_from(self.newton, bound, cutoff)
            self.bounds[position] = profile.bound
            if profile.better is not None:
                self.newton.point = profile.better
            if not profile.stands:
                self.newton, self.bounds = (
                    self._newton_at(self.newton.point, 3 + bound.coordinate),
                    [],
                )
                self.newton.approach(confirm=False)
                return {bound.coordinate}
        return set()

    def finish(self, cutoff: float) -> Curvature:
        """Go on to the maximum itself. Intervals at bounds end where the profile falls this far."""
        if self._has_run_away():
            return failure(self.newton, UNFINISHED)
        inside: set[int] = set()
        self._hold_bounds(inside, cutoff)
        for _ in range(_MAX_CHANGES):
            curvature = self._curvature()
            unclear = curvature.failure is not None or curvature.flat.size
            if unclear and self._hold_bounds(inside, cutoff, profiled=self.function.smooth):
                continue
            if curvature.failure is not None or not (freed := self._release_bounds(cutoff)):
                return curvature
            inside |= freed
            self._hold_bounds(inside, cutoff)
        return failure(self.newton, UNFINISHED)

    def out_of_time(self) -> Curvature:
        """Return the account of a search that `OutOfTimeError` has stopped."""
        return failure(self.newton, _OUT_OF_TIME.format(option("max_seconds")))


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
    function = SearchFunction(objective, execution, 1, max_particles, log_prior)
    search = Search(function, start, seed, fixed=False)
    search.approach(_ROUGH_ROUNDS, confirm=True)
    newton = search.newton
    if not search.arrived:
        newton.fit_axes_at_edge(function.space.first_steps(newton.point))
    value = function(newton.point[None], newton.new_seeds(1)).item()
    covariance = newton.root @ newton.root.T
    return Maximum(newton.point, covariance + _JITTER * np.diag(np.diag(covariance)), value)
