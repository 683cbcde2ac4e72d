"""Weighs each stage's draws by filter runs, on threads or an executor, saving as it goes."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray, draw_seed
from sqmc.errors import ModelError, ModelIndexError
from sqmc.inference.bayes.importance.flows import Flow
from sqmc.inference.bayes.importance.mixtures import Mixture
from sqmc.inference.bayes.importance.stages import Stage, is_finished, next_stage
from sqmc.inference.bayes.importance.state import State
from sqmc.inference.bayes.importance.weights import normalised
from sqmc.inference.bayes.modes import Mode
from sqmc.inference.bayes.pilot import N_POINTS, Size, choose_size, points_near
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.problem import Inference
from sqmc.inference.bayes.runs import Place, out_of_reach, traced_path
from sqmc.inference.bayes.spines import Spine
from sqmc.inference.bayes.tails import TAIL_RANKS, noise_warnings
from sqmc.inference.bayes.terrain import Terrain, guarded
from sqmc.inference.checkpoint import Checkpoint
from sqmc.inference.objective import Objective
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution, progress_bar

#: The streams under a seed.
SEARCH, SCOUTING, PILOT, POINTS, RUNS, PATHS, RESAMPLING, MASSES = range(8)
#: Runs are gathered about this often, to be saved. When they are never affects a result.
_ROUND_SECONDS = 1.0
#: A round is at most this many times the last, whose pace may have been a fluke.
_ROUND_GROWTH = 8
#: A distant executor's delay must not shrink the rounds until it is all there is.
_SHORTEST_REMOTE_ROUND = 256
#: Runs that take less than this are mostly Python, which threads would only slow down.
_THREADED_SECONDS = 1e-3
#: What the mixture's misfit adds to the weights' relative variance, once Sobol' points have
#: removed what they can.
_MISFIT = 0.03
#: An approximation is used for tuning if its error varies by less than this over the posterior.
_MOST_GAP = 1.0
#: A draw whose approximate weight is below this share of the mean is run only with a chance in
#: proportion, but at least this. Such draws lie far out, where a proposal takes longest to fit.
_LIGHT, _LEAST_CHANCE = 0.01, 1 / 256


def _runs_needed(loglik_sd: float) -> float:
    """Return the relative variance of a weight whose log-likelihood has normal noise."""
    return _MISFIT + math.expm1(loglik_sd**2)


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The posterior. A point's filter starts its fit from that of the nearest mode."""

    prior: Prior
    modes: Sequence[Mode]
    objectives: Sequence[Objective]

    def nearest(self, points: FloatArray) -> NDArray[np.intp]:
        """Return the mode that each of some points, (n, p), belongs to."""
        return np.asarray(np.argmin([mode.distances(points) for mode in self.modes], axis=0))

    def loglik(self, point: FloatArray, nearest: int, n_particles: int, seed: int) -> float:
        """Return one run's log-likelihood. A NaN is an error unless it is far from any mass."""
        objective, mode = self.objectives[nearest], self.modes[nearest]
        try:
            return objective.logliks(point, n_particles, [seed])[0]
        except ModelIndexError:
            raise
        except ModelError:
            top = Place(mode.point, mode.height)
            if not out_of_reach(objective, self.prior, top, point, n_particles, [seed]):
                raise
            return -math.inf

    def approximation(self, point: FloatArray, nearest: int) -> float:
        """Return the approximate log-likelihood, or else that halfway to the mode, or else NaN.

        Where it fails the posterior is seldom large, and that halfway is seldom the smaller.
        """
        for place in point, (point + self.modes[nearest].point) / 2:
            found = guarded(self.objectives[nearest].approximation, place)
            if found is not None and not math.isnan(found):
                return float(found)
        return math.nan

    def pilot(
        self, points: FloatArray, n_particles: int | None, seed: int, execution: Execution
    ) -> Size:
        """Return the pilot of the mode that needs the most particles at its share of the points."""
        nearest = self.nearest(points)
        return max(
            choose_size(
                self.objectives[k], points[nearest == k], n_particles, _runs_needed, seed, execution
            )
            for k in np.unique(nearest)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Draws:
    """Some of a stage's draws, with all that a worker needs to run their filters."""

    target: Target
    n_particles: int
    #: The seed of the stage's runs.
    seed: int
    #: Each draw's number in its stage, its point and its mode.
    numbers: list[int]
    points: FloatArray
    nearest: list[int]
    #: The log-likelihood below which each draw is too light to be sure of a run: -inf for a draw
    #: that need not be asked, and inf where the approximation will do.
    floors: list[float]

    def loglik(self, index: int) -> float:
        """Return an estimate. A light draw is dropped or made heavier, which leaves it unbiased."""
        point, nearest, floor = self.points[index], self.nearest[index], self.floors[index]
        seed, chance = derive_seed(self.seed, self.numbers[index]), 1.0
        if floor == math.inf:
            found = guarded(self.target.objectives[nearest].approximation, point)
            return found if found is not None and found < math.inf else -math.inf
        if floor > -math.inf and (rough := self.target.approximation(point, nearest)) < floor:
            chance = max(math.exp(rough - floor), _LEAST_CHANCE)
            if np.random.default_rng(seed).random() > chance:
                return -math.inf
        return self.target.loglik(point, nearest, self.n_particles, seed) - math.log(chance)

    def path(self, seed: int, index: int) -> FloatArray:
        objective = self.target.objectives[self.nearest[index]]
        run_seed = derive_seed(self.seed, self.numbers[index])
        seed = derive_seed(seed, index)
        return traced_path(objective, self.points[index], self.n_particles, run_seed, seed)


def _follows_the_runs(terrain: Terrain, points: FloatArray) -> bool:
    """Whether an approximation is the log-likelihood, to within a constant, at points (n, p)."""
    if terrain.objective.exact:
        return False
    rough = [guarded(terrain.objective.approximation, point) for point in points]
    with np.errstate(invalid="ignore"):
        gaps = np.logaddexp.reduce(terrain.runs(points, N_POINTS), axis=1) - np.array(rough, float)
        return bool(np.ptp(gaps) < _MOST_GAP)


def first_state(
    problem: Inference, target: Target, ran_dry: bool, n_particles: int | None, seed: int
) -> State:
    """Run the pilot, and start from Laplace's approximation at each mode and along its spines."""
    modes, execution, pilot_seed = target.modes, problem.execution, derive_seed(seed, PILOT, 0)
    points = [points_near(mode, target.prior, derive_seed(seed, PILOT)) for mode in modes]
    pilot = target.pilot(np.vstack(points), n_particles, pilot_seed, execution)
    flows, masses, spines, warnings = [], [], list[Spine | None](), list[str]()
    shares, size = normalised(np.array([mode.log_mass for mode in modes])), len(modes[0].point)
    approximate = True
    for mode, objective, share, near in zip(modes, target.objectives, shares, points, strict=True):
        own = problem.spines(objective, mode, pilot.n_particles, pilot_seed)
        places = np.vstack([near, *(spine.at_normals(TAIL_RANKS) for spine in own)])
        terrain = Terrain(objective, target.prior, execution, pilot_seed, pilot.n_particles)
        approximate = approximate and _follows_the_runs(terrain, places)
        flows += [Flow.around(mode.point, mode.root)]
        flows += [Flow.around(np.zeros(size), np.eye(size))] * len(own)
        spines += [None, *own]
        masses += [share / (1 + len(own))] * (1 + len(own))
        if not pilot.too_noisy and share == shares.max():
            warnings = noise_warnings(objective, own, pilot.n_particles, pilot_seed, execution)
    stage = Stage.first(Mixture.of(flows, np.array(masses), spines), *pilot, approximate)
    return State(tuple(modes), ran_dry, (stage,), tuple(warnings))


@dataclasses.dataclass(eq=False)
class Sampler:
    """Takes the stages to their end. ``state`` can always be resumed."""

    target: Target
    state: State
    seed: int
    #: The user's choice, if there was one.
    n_particles: int | None
    execution: Execution
    #: Whether the number of threads was left to us.
    may_drop_threads: bool
    checkpoint: Checkpoint | None
    #: The state that the checkpoint holds.
    saved: State | None = None
    _round: int = 1

    def _stream(self, *labels: int) -> int:
        return derive_seed(draw_seed(self.seed), *labels)

    def save(self) -> None:
        if self.checkpoint is not None and self.state is not self.saved:
            self.checkpoint.save(self.seed, self.state.contents())
            self.saved = self.state

    def run(self, n_draws: int, progress: bool) -> None:
        """Tune, and draw, until a final stage passes its checks or no more are allowed."""
        while True:
            if not self.state.stages[-1].final:
                with progress_bar(None, progress) as advance:
                    while not self.state.stages[-1].final:
                        self._fill(n_draws, advance)
                        self._add_stage()
            stage = self.state.stages[-1]
            while (n_left := stage.wanted(n_draws) - len(stage.log_posteriors)) > 0:
                with progress_bar(n_left, progress) as advance:
                    self._fill(n_draws, advance)
                stage = self.state.stages[-1]
            if is_finished(self.state.stages):
                return
            self._add_stage()

    def _add_stage(self) -> None:
        stages = self.state.stages
        stage, last = next_stage(stages, self.target.prior.bounded), stages[-1]
        if last.final and self.n_particles is None:
            # A stage may have failed because the runs are noisier in the tails than at the mode.
            heaviest = last.points[np.argsort(last.log_weights())[-N_POINTS:]]
            seed = self._stream(PILOT, len(stages))
            pilot = self.target.pilot(heaviest, None, seed, self.execution)
            if pilot.n_particles > last.n_particles and not pilot.too_noisy:
                stage = stage._replace(n_particles=pilot.n_particles, loglik_sd=pilot.loglik_sd)
        self.state = self.state._replace(stages=(*stages, stage))

    def _floors(self, log_priors: FloatArray) -> FloatArray:
        """Return the floors of `_Draws` for the last stage."""
        *earlier, stage = self.state.stages
        if stage.approximate or not (earlier and earlier[-1].approximate):
            return np.full(len(log_priors), np.inf if stage.approximate else -np.inf)
        tuned = earlier[-1].log_weights()
        light = np.logaddexp.reduce(tuned) + math.log(_LIGHT / len(tuned))
        usual, wide = np.logaddexp.reduce(stage.mixture.log_parts(stage.points), axis=0)
        with np.errstate(invalid="ignore"):
            return np.where(wide > usual, light + np.logaddexp(usual, wide) - log_priors, -np.inf)

    def _draws(self, numbers: NDArray[np.intp], floors: FloatArray) -> _Draws:
        stage = self.state.stages[-1]
        seed = self._stream(RUNS, len(self.state.stages))
        points = stage.points[numbers]
        nearest = self.target.nearest(points).tolist()
        return _Draws(
            self.target, stage.n_particles, seed, numbers.tolist(), points, nearest, floors.tolist()
        )

    def _paced(self, stage: Stage) -> Execution:
        """Return where to make a stage's runs, from the time that one takes at the mode."""
        if not self.may_drop_threads or self.execution.workers == 1:
            return self.execution
        began = time.thread_time()
        self.target.objectives[0].logliks(self.target.modes[0].point, stage.n_particles, [0])
        quick = time.thread_time() - began < _THREADED_SECONDS
        return self.execution._replace(workers=1) if quick else self.execution

    def _fill(self, n_draws: int, advance: Callable[[int], object]) -> None:
        """Make and weigh the draws that the last stage wants now."""
        stage = self.state.stages[-1]
        wanted = stage.wanted(n_draws)
        while len(stage.points) < wanted:
            stage = stage.doubled(self._stream(POINTS, len(self.state.stages)))
        self.state = self.state.with_last(stage)
        log_priors = self.target.prior.log_densities(stage.points)
        floors, execution = self._floors(log_priors), self._paced(stage)
        shortest = execution.workers if execution.executor is None else _SHORTEST_REMOTE_ROUND
        while (done := len(stage.log_posteriors)) < wanted:
            began = time.monotonic()
            values = log_priors[done : done + max(self._round, shortest)].copy()
            possible = np.flatnonzero(values > -np.inf)
            draws = self._draws(done + possible, floors[done + possible])
            values[possible] += execution.map(draws.loglik, len(possible))
            stage = stage._replace(log_posteriors=np.append(stage.log_posteriors, values))
            self.state = self.state.with_last(stage)
            pace = len(values) * _ROUND_SECONDS / max(time.monotonic() - began, 1e-6)
            self._round = int(min(pace, _ROUND_GROWTH * max(self._round, shortest)))
            advance(len(values))
            if self.checkpoint is not None and self.checkpoint.due:
                self.save()

    def paths(self, numbers: NDArray[np.intp], progress: bool) -> FloatArray:
        """Return a path of the states for each of some draws of the last stage, (n, T, d)."""
        task = functools.partial(self._draws(numbers, np.zeros(0)).path, self._stream(PATHS))
        return np.array(Execution(*self.execution[:2], progress).map(task, len(numbers)))
