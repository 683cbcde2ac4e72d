"""Maximises a log-likelihood that only particles can give, from its values alone.

Far from the maximum it *climbs* by the method of scoring, with a search along each step that bends
back on to any ridge. Near the maximum it *settles*: runs in random directions are added to one
regression, with ever more particles, until the maximum's place is known well enough.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import (
    BLOCKED,
    PLACE_ERROR,
    UNDETERMINED,
    UNFINISHED,
    Curvature,
    failure,
    imprecise,
    without_coordinate,
)
from sqmc.inference.mle.clock import Clock
from sqmc.inference.mle.correction import Effort
from sqmc.inference.mle.noisy.rounds import WORST_ERROR, climb, is_overrated, settle
from sqmc.inference.mle.noisy.stars import odd_and_even, star_points
from sqmc.inference.mle.noisy.state import Stage, State
from sqmc.inference.mle.noisy.surface import Surface
from sqmc.inference.mle.noisy.walk import Walk
from sqmc.inference.objective import Objective
from sqmc.inference.sizing import FIRST_SIZE, largest_size
from sqmc.kernels.random_bits import derive_seed
from sqmc.wording import option

#: The Monte Carlo error in the place, in standard errors, that an approach aims at; and that a
#: close one does; and that the costliest searches do in the end, which adds 2% to the whole error.
_ROUGH_ERROR, _CLOSE_ERROR, _COSTLY_ERROR = 0.4, 0.125, 0.2
#: The aim of a search is relaxed once it has done this share of the work that a round is allowed.
#: It then adds no particles for an error that is less than so many times too large.
_CHEAP_SHARE, _NEARLY = 0.075, 1.5
#: After this share it does not trace the profiles that a bound needs.
_COSTLY_SHARE = 0.25
#: A search that has met its limit on particles ends by measuring their noise from so many runs.
_N_LAST_RUNS = 16
#: The curvature's relative error may be this many times the place's.
_CURVATURE_SLACK = 3.0
#: Limits on rounds: in all, with impossible points, and with the most particles.
_MOST_ROUNDS, _MOST_BLOCKED, _MOST_AT_LIMIT = 100, 12, 8
#: A search that is settling fits its proposal again once it has moved this many standard errors.
_STALE = 0.5
#: An axis leaves a ridge if a step of one standard error, which should lose 0.5, loses this much.
_OFF_RIDGE = 4.0
#: The runs behind each of `values`.
_N_RUNS = 6


@dataclasses.dataclass(eq=False)
class NoisyClimber:
    """The `Climber` of a noisy surface."""

    walk: Walk
    #: Called with the state after each round.
    after_round: Callable[[State], None] = lambda state: None

    @property
    def smooth(self) -> bool:
        return False

    @property
    def point(self) -> FloatArray:
        return self.walk.surface.whole(self.walk.state.point)

    @point.setter
    def point(self, point: FloatArray) -> None:
        surface, state = self.walk
        surface.origin, state.point, state.is_near = point, point[~surface.held], False

    def _whole(self, steps: FloatArray) -> FloatArray:
        whole = np.zeros((len(self.walk.surface.held), steps.shape[1]))
        whole[~self.walk.surface.held] = steps
        return whole

    @property
    def root(self) -> FloatArray:
        return self._whole(self.walk.axes(UNDETERMINED))

    @property
    def objective(self) -> Objective:
        return self.walk.surface.objective

    @property
    def n_particles(self) -> int:
        return self.walk.state.n_particles

    @property
    def has_curvature(self) -> bool:
        return self.walk.state.is_near and self._error() < WORST_ERROR

    @property
    def is_costly(self) -> bool:
        return self.walk.state.work > _COSTLY_SHARE * self.walk.surface.max_work

    def values(self, points: FloatArray, close: bool = False) -> FloatArray:
        surface, state = self.walk
        surface.anchor_at(state.anchor)
        return surface.run(points, state.n_particles, self.walk.new_seeds(_N_RUNS), close).values

    def held(self, index: int, value: float) -> Self:
        (surface, state), chosen = self.walk, np.arange(len(self.point)) == index
        origin, held = np.where(chosen, value, self.point), surface.held | chosen
        root = without_coordinate(self.root, index)[~held]
        surface = dataclasses.replace(surface, origin=origin, held=held, anchored=None)
        return type(self)(new_walk(surface, root, self.walk.new_seeds(1)[0], state.n_particles))

    def _round(self) -> None:
        walk, state = self.walk, self.walk.state
        # A proposal that was fitted elsewhere has more noise, whose bias pulls a search back there.
        moved = np.linalg.solve(walk.axes(1.0), state.point - state.anchor)
        climbing = state.stage is Stage.CLIMBING
        if np.linalg.norm(moved) > (math.sqrt(len(moved)) if climbing else _STALE):
            state.anchor = state.point
        walk.surface.clock.show(self.objective.space, self.point)
        (climb if climbing else settle)(walk)
        state.n_rounds += 1
        if state.n_blocked > _MOST_BLOCKED:
            state.stage = Stage.BLOCKED
        elif state.n_rounds >= _MOST_ROUNDS:
            state.stage = Stage.UNFINISHED
        self.after_round(state)

    def _error(self) -> float:
        state = self.walk.state
        return max(state.place_error, state.curvature_error / _CURVATURE_SLACK)

    def _search(self, aim: float) -> bool:
        """Make rounds until the errors are within an aim, or are least. Say if it got there."""
        walk, (surface, state) = self.walk, self.walk
        while state.point.size and state.stage <= Stage.SETTLING:
            slack = max(state.work / (_CHEAP_SHARE * surface.max_work), 1.0)
            allowed, error = max(aim, min(slack * PLACE_ERROR, _COSTLY_ERROR)), self._error()
            exhausted = state.n_at_limit >= _MOST_AT_LIMIT or (
                state.n_at_limit and walk.bias > WORST_ERROR
            )
            if exhausted and error > max(allowed, WORST_ERROR):
                state.stage = Stage.TOO_NOISY
                break
            if state.is_near and (error <= allowed or exhausted):
                break
            short = error > allowed * (_NEARLY if slack > 1 else 1)
            if short and state.is_noisy and not walk.add_particles():
                state.n_at_limit += 1
            self._round()
        return state.stage <= Stage.SETTLING

    def approach(self, closely: bool = False) -> bool:
        return self._search(_CLOSE_ERROR if closely else _ROUGH_ERROR)

    def _overreach(self, axes: FloatArray) -> FloatArray:
        """Return how many times too long each axis is to stay on a ridge, or 1 if it stays."""
        state = self.walk.state
        if self.is_costly and state.misfit < 1:
            return np.ones(len(axes))
        values = self.walk.run(star_points(state.point, axes)).values.mean(axis=1)
        drops = -odd_and_even(values)[1] / 2 / (_OFF_RIDGE + 3 * math.sqrt(state.noise))
        # Off a curved ridge the drop is quartic. An impossible point says nothing of ridges.
        return np.where(np.isfinite(drops), np.maximum(drops, 1.0), 1.0) ** 0.25

    def finish(self) -> Curvature:
        walk, state = self.walk, self.walk.state
        if not state.point.size:
            return Curvature(None, self.root, self.root)
        while self._search(PLACE_ERROR) and (walk.leaves_plateau() or is_overrated(walk)):
            pass
        reasons = {Stage.BLOCKED: BLOCKED, Stage.UNFINISHED: UNFINISHED}
        reasons[Stage.TOO_NOISY] = (
            f"The likelihood estimates are too noisy to place the maximum, even with "
            f"{state.n_particles:,} particles. Raise {option('n_particles')} or "
            f"{option('max_work')}, or start from better values."
        )
        if (limited := state.n_at_limit >= _MOST_AT_LIMIT) and state.stage not in reasons:
            # Pairs of runs seldom show the rare, very low ones that too few particles give.
            values = walk.run(state.point[None], walk.new_seeds(_N_LAST_RUNS)).values
            state.noise = float(values.var(ddof=1)) if np.isfinite(values).all() else math.inf
            state.stage = Stage.TOO_NOISY if walk.bias > WORST_ERROR else state.stage
        if state.stage in reasons:
            return failure(self.point, reasons[state.stage])
        axes = walk.axes(1.0)
        overreach = self._overreach(axes)
        axes, flat = axes / overreach, (walk.lengths > UNDETERMINED) | (overreach > 1)
        warnings = (imprecise(state.place_error, state.curvature_error),) if limited else ()
        return Curvature(
            None, self._whole(state.root[:, ~flat]), self._whole(axes[:, flat]), warnings
        )


def new_walk(surface: Surface, root: FloatArray | None, seed: int, n_particles: int) -> Walk:
    """Return a walk from a surface's origin, which may know a root of the covariance."""
    point = surface.origin[~surface.held]
    guess = np.diag(surface.objective.space.first_steps(surface.origin)[~surface.held])
    walk = Walk(surface, State(point, guess, point, 0 * point, seed, n_particles))
    if root is not None and point.size:
        walk.set_root(root)
    return walk


def noisy_surface(
    objective: Objective,
    log_prior: Callable[[FloatArray], float] | None,
    clock: Clock,
    effort: Effort,
    point: FloatArray,
) -> Surface:
    """Return the surface on which no coordinate is held."""
    n_runs = max(8 * len(point) + 4, 80)  # About those of a round.
    affordable = largest_size(objective.estimator, n_runs, effort.max_work, FIRST_SIZE // 2)
    largest = effort.n_particles or effort.max_particles or affordable
    objective, held = dataclasses.replace(objective, chosen=None), np.zeros(len(point), bool)
    given = effort.execution, clock, log_prior, largest, effort.max_work
    return Surface(objective, *given, point, held)


def by_particles(surface: Surface, fixed: bool, seed: int) -> Walk:
    """Return a walk from a surface's origin, or raise if the likelihood is zero there.

    Its number of particles may be ``fixed``.
    """
    surface.anchor_at(surface.origin)
    largest, trial_seed = surface.max_particles, derive_seed(seed, 0)
    size = surface.objective.first_size(surface.origin, largest, trial_seed, fixed)
    if surface.objective.proposal == "twisted" and not fixed:
        size = min(size, FIRST_SIZE)  # Far from the maximum, steep slopes stand out of any noise.
    return new_walk(surface, None, seed, size)
