"""Checks a plain filter, and finds the filtering laws that it missed.

A plain run fails where the data lead the state away from all its particles. A run that is twisted
towards the data up to step h does not, and its last particles follow the filtering law at h. With
the look-ahead taken out of their weights, its earlier particles follow the earlier filtering laws
too, as long as those weights stay even. So a few such runs, ending at the doubtful steps, repair a
whole series.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.filtering.accuracy import (
    AGREEMENT,
    N_COMPANIONS,
    SMALLER,
    Moments,
    accuracy_at,
    disagreement,
    distance,
)
from sqmc.filtering.clouds import SparingRun, Weighted
from sqmc.filtering.findings import PILOT_MARGIN
from sqmc.filtering.health import collapse_limit, upset_limit
from sqmc.filtering.planner import plan, plan_if_any
from sqmc.filtering.probing import attempt
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.step import ESS, INCREMENT, MOMENTS
from sqmc.filtering.twisting.gaussian import Gaussian
from sqmc.filtering.twisting.shifts import shift_in_run
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.program import Program

Mask = NDArray[np.bool_]
Clouds = Iterator[tuple[int, Weighted]]

#: A small twisted run's distance from the plain one, times its effective share, follows the plain
#: run's true error closely. It must be within this share of the accuracy.
_TWISTED_AGREEMENT = 0.8
#: Under these effective shares a twisted run cannot serve an earlier step, or check one alone.
_USABLE_SHARE, _CHECKING_SHARE = 0.25, 0.5
#: A component that has lost all its spread for this many steps may have lost a regime for good.
_FROZEN_STEPS = 3
#: How many times the plain run's size a twisted run has, and a second forward run.
_TWISTED_SIZE, _FORWARD_SIZE = 2, 4
#: Twisted runs may cover the series this many times, or this many steps if that is more.
_MOST_PASSES, _MOST_STEPS = 30, 12_000
#: A long series gets fewer passes, down to two, so that its repair takes about this many steps.
_LONG_STEPS = 60_000
#: No run is enlarged past this size.
_LARGEST = 2**18
#: How many steps on each side of a proven failure are suspect.
_NEAR = 2
#: The repair gives up after this many twisted runs in a row have failed at their own last step.
_MOST_FAILURES = 3


class Task(NamedTuple):
    """What is to be filtered, and how."""

    program: Program
    y: FloatArray
    n_particles: int
    method: str
    seed: int
    #: Earlier steps are not wanted, so an error there matters only if it lasts until this one.
    first: int = 0

    @property
    def accuracy(self) -> float:
        return accuracy_at(self.n_particles)

    def part(self, number: int, n_particles: int, n_steps: int | None = None) -> "Task":
        """Return a task of another size, with random numbers of its own."""
        seed = derive_seed(self.seed, number)
        return self._replace(y=self.y[:n_steps], n_particles=n_particles, seed=seed)

    def enlarged(self, factor: int) -> int:
        return max(min(factor * self.n_particles, _LARGEST), self.n_particles)

    def companions(self) -> list["Task"]:
        return [self.part(-1 - j, self.n_particles // SMALLER) for j in range(N_COMPANIONS)]

    def looking_ahead(self) -> Plan:
        return plan(Problem(self.program, self.y, Goal.PARTICLES))

    def new_run(self, proposal: Proposal) -> Run:
        return Run(self.program, self.n_particles, self.method, proposal, self.seed)


class Filtered(NamedTuple):
    """One run's findings at each step."""

    moments: Moments
    increments: FloatArray
    ess: FloatArray
    #: Repeats the run, and yields its filtering laws at the chosen steps.
    replay: Callable[[Mask], Clouds]


def _replay_forward(task: Task, proposal: Proposal, wanted: Mask) -> Clouds:
    run = task.new_run(proposal)
    for time in run.steps(task.y, run.new_summaries(len(task.y), moments=True)):
        if wanted[time]:
            yield time, Weighted(run.particles, run.weights)


def filtered_from(summaries: FloatArray, replay: Callable[[Mask], Clouds]) -> Filtered:
    """Return the findings in a run's summaries, which have moments."""
    mean, var = (part.copy() for part in np.split(summaries[:, MOMENTS:], 2, axis=1))
    increments, ess = (summaries[:, column].copy() for column in (INCREMENT, ESS))
    return Filtered(Moments(mean, var), increments, ess, replay)


def run_forward(task: Task, proposal: Proposal) -> Filtered:
    """Filter the series in one run."""
    summaries = task.new_run(proposal).over(task.y, moments=True)
    return filtered_from(summaries, functools.partial(_replay_forward, task, proposal))


def _forward_error(task: Task, proposal: Proposal, found: Filtered) -> FloatArray:
    companions = [run_forward(own, proposal).moments for own in task.companions()]
    error = disagreement(found.moments, companions)
    error[found.ess < collapse_limit(task.n_particles)] = np.inf
    return error


def _frozen(moments: Moments) -> Mask:
    """Return the steps at which some component has long since lost the spread that it had."""
    spread = np.sqrt(moments.var) > 1e-12 * np.abs(moments.mean)
    frozen = ~spread & np.maximum.accumulate(spread)
    for _ in range(_FROZEN_STEPS - 1):
        frozen[1:] &= frozen[:-1]
    return np.asarray(frozen.any(axis=1))


def lost_steps(task: Task, found: Filtered, second: Plan | None) -> Mask:
    """Return the steps at which a forward run may have lost what companions would lose too."""
    lost, shares = _frozen(found.moments), found.ess / task.n_particles
    if second is None and (shift := shift_in_run(task.program, task.y, found.increments, shares)):
        lost[shift.step :] = True
    return lost


def twisted_bounds(
    task: Task, plain: Filtered, second: Plan | None
) -> tuple[FloatArray, FloatArray] | None:
    """Return the errors, (T,), that a run of any twisted plan shows, and its effective shares."""
    found = attempt(run_forward, task, second.proposal) if second else None
    if not isinstance(found, Filtered):
        return None
    share = found.ess / task.n_particles
    apart = distance(plain.moments.mean, found.moments.mean, plain.moments)
    return apart * np.maximum(share, 1e-9) / _TWISTED_AGREEMENT, share


def error_bounds(
    task: Task, proposal: Proposal, plain: Filtered, second: Plan | None
) -> FloatArray:
    """Return how far off a plain run may be at each step, for less than the cost of another."""
    bounds = np.where(plain.ess < upset_limit(task.n_particles), np.inf, 0.0)
    if checked := twisted_bounds(task.part(0, task.n_particles // SMALLER), plain, second):
        bounds = np.maximum(bounds, checked[0])
        if np.median(checked[1]) > _CHECKING_SHARE:
            return bounds
    bounds[lost_steps(task, plain, second)] = np.inf
    return np.maximum(bounds, _forward_error(task, proposal, plain) / AGREEMENT)


def _sparing(task: Task, proposal: Proposal) -> SparingRun:
    return SparingRun(task.program, task.n_particles, task.method, proposal, task.seed)


def _replay_twisted(task: Task, wanted: Mask) -> Clouds:
    # The fit is made again, since all the runs' proposals together could fill the memory.
    sparing = _sparing(task, task.looking_ahead().proposal)
    for time in sparing.steps(task.y):
        if wanted[time]:
            yield time, sparing.filtered()[0]


def _run_twisted(task: Task, proposal: Proposal, wanted: Mask) -> Filtered:
    """Find the chosen steps' laws. ``increments`` holds the log-likelihood up to each."""
    shape = len(task.y), task.program.structure.dimension
    found = Filtered(
        Moments(np.full(shape, np.nan), np.full(shape, np.nan)),
        np.full(len(task.y), -np.inf),
        np.zeros(len(task.y)),
        functools.partial(_replay_twisted, task),
    )
    sparing = _sparing(task, proposal)
    for time in sparing.steps(task.y):
        if wanted[time]:
            cloud, found.increments[time] = sparing.filtered()
            found.moments.mean[time], found.moments.var[time] = cloud.moments()
            found.ess[time] = 1 / (cloud.weights @ cloud.weights)
    return found


@dataclasses.dataclass
class Repair:
    """The best estimate so far at each step, and the run that it came from."""

    task: Task
    runs: list[Filtered]
    #: (T,) each: the place in ``runs``, and the disagreement of that run's companions.
    source: NDArray[np.intp]
    error: FloatArray
    #: Whether each run was twisted.
    twisted: list[bool]
    warnings: list[str]
    #: The means of the larger forward run, once there is one.
    forward: FloatArray | None = None

    @property
    def unsettled(self) -> Mask:
        return self.error > AGREEMENT * self.task.accuracy

    def offer(self, found: Filtered, error: FloatArray, twisted: bool) -> None:
        """Take a run's findings at the unsettled steps where it has less error."""
        better = np.flatnonzero((error < self.error[: len(error)]) & self.unsettled[: len(error)])
        self.source[better], self.error[better] = len(self.runs), error[better]
        # Each step comes from one run, so the moments of all can share one pair of arrays.
        for best, own in zip(self.runs[0].moments, found.moments, strict=True):
            best[better] = own[better]
        self.runs.append(found._replace(moments=self.runs[0].moments))
        self.twisted.append(twisted)

    def twist_to(self, last: int, size: int, chosen: Plan | None = None) -> bool:
        """Run a filter twisted towards the data up to a step. Return whether that is settled."""
        task = self.task.part(len(self.runs), self.task.enlarged(size), last + 1)
        chosen = chosen or task.looking_ahead()
        proposal, wanted = chosen.proposal, self.unsettled
        found = _run_twisted(task, proposal, wanted)
        wanted = wanted[: last + 1] & (found.ess >= _USABLE_SHARE * task.n_particles)
        if chosen.findings or chosen.piloted or not isinstance(proposal.twist, Gaussian):
            # A mode that later data rule out is missing from this run, whatever its weights show.
            others = self.runs[0].moments.mean[: last + 1]
            apart = distance(others, found.moments.mean, found.moments)
            wanted &= apart <= AGREEMENT * self.task.accuracy
        wanted[last] = found.ess[last] >= collapse_limit(task.n_particles)
        companions = [_run_twisted(own, proposal, wanted).moments for own in task.companions()]
        error = np.where(wanted, disagreement(found.moments, companions), np.inf)
        self.offer(found, error, twisted=True)
        if last == len(self.error) - 1:
            self.warnings = chosen.warnings_at(found.increments[last])
        return not self.unsettled[last]

    def run_larger(self, plain_proposal: Proposal, adapt: bool) -> None:
        """Run forwards with more particles, and if asked adapt each step to its observation."""
        task = self.task.part(len(self.runs), self.task.enlarged(_FORWARD_SIZE))
        adapted = adapt and plan_if_any(Problem(task.program, task.y, Goal.FILTERING, "twisted"))
        proposal = adapted.proposal if adapted else plain_proposal
        found = run_forward(task, proposal)
        error = _forward_error(task, proposal, found)
        # Where it falls behind the twisted run's likelihood, it has missed a move that is rare.
        with np.errstate(invalid="ignore"):
            behind = np.fmax.accumulate(
                np.fmax(self.runs[1].increments - found.increments.cumsum(), 0)
            )
            error[np.diff(behind, prepend=0.0) > PILOT_MARGIN] = np.inf
        self.offer(found, error, twisted=False)
        self.forward = found.moments.mean

    def spread_doubt(self) -> None:
        """Unsettle the forward run's steps next to any at which a twisted run shows it wrong.

        Deep in a tail its companions can agree with it by chance, but it fails in stretches.
        """
        if self.forward is None:
            return
        best, limit = self.runs[0].moments, AGREEMENT * self.task.accuracy
        twisted = np.array(self.twisted)[self.source]
        wrong = twisted & (distance(self.forward, best.mean, best) > limit)
        near = np.convolve(wrong, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] > 0
        self.error[near & ~twisted] = np.maximum(self.error[near & ~twisted], 2 * limit)

    def result(self) -> Filtered:
        """Join the runs. The increments add up to the log-likelihood of the last step's run."""
        increments, ess, total = np.empty(len(self.error)), np.empty(len(self.error)), 0.0
        for time, place in enumerate(self.source):
            run = self.runs[place]
            increments[time] = run.increments[time] - (total if self.twisted[place] else 0.0)
            ess[time] = min(run.ess[time], self.task.n_particles)
            total += increments[time] if math.isfinite(increments[time]) else 0.0
        return Filtered(self.runs[0].moments, increments, ess, self._replay)

    def _replay(self, wanted: Mask) -> Clouds:
        for place in np.unique(self.source[wanted]):
            yield from self.runs[place].replay(wanted & (self.source == place))


def repair(task: Task, proposal: Proposal, plain: Filtered, whole: Plan) -> Repair:
    """Estimate every step afresh, until each is settled or the work allowed is spent."""
    n_steps, own_moments = len(task.y), Moments(*map(np.copy, plain.moments))
    state = Repair(
        task,
        runs=[plain._replace(moments=own_moments)],
        source=np.zeros(n_steps, np.intp),
        error=np.where(np.arange(n_steps) < task.first, 0.0, np.inf),
        twisted=[False],
        warnings=[],
    )
    state.twist_to(n_steps - 1, _TWISTED_SIZE, whole)
    if state.runs[1].increments[-1] == plain.increments.sum() == -math.inf:
        return state
    if state.unsettled.any():
        uneven = np.quantile(plain.ess, 0.1) < task.n_particles / 8
        state.run_larger(proposal, adapt=bool(uneven or _frozen(plain.moments).any()))
    budget = max(min(_MOST_PASSES * n_steps, _LONG_STEPS), 2 * n_steps, _MOST_STEPS)
    n_failures = 0
    tried = np.zeros(n_steps, bool)
    while True:
        state.spread_doubt()
        waiting = np.flatnonzero((state.unsettled & ~tried)[: max(budget, 0)])
        if not waiting.size or n_failures == _MOST_FAILURES:
            return state
        last = int(waiting[-1])
        tried[last], budget = True, budget - (last + 1)
        settled = state.twist_to(last, _TWISTED_SIZE)
        if not settled:
            budget -= SMALLER * (last + 1)
            settled = state.twist_to(last, SMALLER * _TWISTED_SIZE)
        n_failures = 0 if settled else n_failures + 1
