"""Draws state paths given all the data, by the cheapest way that is shown to be accurate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray, check_memory
from sqmc.compiler.calling import DENSITY, WEIGH
from sqmc.filtering.accuracy import (
    AGREEMENT,
    N_COMPANIONS,
    SMALLER,
    Moments,
    accuracy_at,
    disagreement,
    doubt_message,
    stated_accuracy,
)
from sqmc.filtering.clouds import SparingRun
from sqmc.filtering.health import first_impossible_step, impossible_error
from sqmc.filtering.planner import check_proposal, plan
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.solvers.plans import Anchor, ExactStates, Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.states.backward import Parents, Paths, step_back
from sqmc.filtering.states.summed import summed_paths
from sqmc.filtering.step import INCREMENT
from sqmc.interrupts import check_stop
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.wording import option

#: A run is made this many times larger while it is not accurate, up to the second factor in all.
_GROWTH, _MOST_GROWTH = 4, 64
#: It also stops growing at this many stored numbers (256 MB), and this many drawn (some seconds).
_MOST_STORED, _MOST_DRAWN = 2**25, 2**28
#: A proposal's fit was strained if its pilots' log-likelihoods span this much, in all and a step.
_STRAINED, _STRAINED_A_STEP = 10.0, 0.5


class Request(NamedTuple):
    """The paths that are wanted."""

    program: Program
    y: FloatArray
    proposal: str
    n_particles: int
    n_paths: int
    #: For a forecast, how many of the last steps to keep. Then only the very last must be accurate.
    n_recent: int | None = None
    anchor: Anchor | None = None

    @property
    def n_kept(self) -> int:
        return min(self.n_recent or len(self.y), len(self.y))


class Sample(NamedTuple):
    """Paths of shape (P, steps, d), how they were drawn, and the reasons to distrust them."""

    paths: FloatArray
    sampler: str
    proposal: str
    reason: str
    n_particles: int
    accuracy: float
    warnings: list[str]
    exact: ExactStates | None = None
    plan: Plan | None = None


class _History(NamedTuple):
    """Every step's particles, with each step in sorted order."""

    #: (T, d + 1, N). The last row is the log look-ahead, which is zero unless twisted.
    particles: FloatArray
    #: (T, N + 1): cumulative resampling weights, from 0 to 1.
    edges: FloatArray
    #: (T, N): each particle's parent.
    parents: NDArray[np.uint32]
    increments: FloatArray


def _record(run: Run, y: FloatArray) -> _History:
    cloud, n_particles = run.cloud, run.cloud.weights.size
    n_rows = min(cloud.particles.shape[1], run.settings.dimension + 1)
    summaries = run.new_summaries(len(y), moments=False)
    history = _History(
        np.zeros((len(y), run.settings.dimension + 1, n_particles)),
        np.zeros((len(y), n_particles + 1)),
        np.zeros((len(y), n_particles), np.uint32),
        summaries[:, INCREMENT],
    )
    places, ranks = np.arange(n_particles, dtype=np.uint32), np.zeros(n_particles, np.uint32)
    for time in run.steps(y, summaries):
        order = run.sorted_order()
        history.particles[time, :n_rows] = cloud.particles[time & 1, :n_rows].take(order, axis=1)
        cumulative = cloud.weights.take(order).cumsum()
        history.edges[time, 1:] = cumulative / cumulative[-1]
        history.parents[time] = ranks.take(cloud.ancestors.take(order))
        ranks[order] = places
    return history


def _has_density(program: Program, y: FloatArray, proposal: Proposal) -> bool:
    """Whether the transition gives its own draws a density, as a singular Gaussian does not."""
    if program.structure.simulator or len(y) < 2:
        return not program.structure.simulator
    history = _record(Run(program, 64, "sqmc", proposal, 0), y[:2])
    previous, state = history.particles[0, :-1][:, history.parents[1]], history.particles[1, :-1]
    table = Evaluator(program, (DENSITY,), 64).evaluate(DENSITY, 1, previous=previous, state=state)
    return not np.isnan(table[program.structure.density_row]).all()


def _evenly(edges: FloatArray, count: int, generator: np.random.Generator) -> NDArray[np.intp]:
    """Choose particles by evenly spaced points among the inner edges of their weights."""
    return np.searchsorted(edges, (np.arange(count) + generator.random()) / count, side="right")


class _Drawn(NamedTuple):
    paths: FloatArray
    loglik: float


class _ImpossibleError(Exception):
    """No particle could explain the observation at the step that is the argument."""


def _backward(request: Request, proposal: Proposal, seed: int) -> _Drawn:
    """Run the filter forwards, keeping its particles, and draw each path's parents afresh."""
    program, y, _, n_particles, n_paths, *_ = request
    structure, history = (
        program.structure,
        _record(Run(program, n_particles, "sqmc", proposal, seed), y),
    )
    if (step := first_impossible_step(history.increments)) is not None:
        raise _ImpossibleError(step)
    evaluator = Evaluator(program, (WEIGH, DENSITY), 8 * n_paths)
    generator, width = np.random.default_rng(seed), evaluator.block.shape[1]
    chosen = _evenly(history.edges[-1, 1:-1], n_paths, generator)
    rows, guide = generator.permutation(n_paths), np.empty(n_particles + 1, np.int64)
    scratch = np.empty(n_paths), np.empty(width), np.empty(width, np.int64), np.empty(width)
    paths = np.empty((len(y), n_paths, structure.dimension))
    for time in range(len(y) - 1, -1, -1):
        check_stop()
        order = chosen.argsort(kind="stable")
        chosen, rows = chosen[order], rows[order]
        states = history.particles[time, :-1].take(chosen, axis=1)
        paths[time, rows] = states.T
        chosen = history.parents[time].take(chosen).astype(np.int64)
        if time:
            before = history.particles[time - 1]
            parents = Parents(before[:-1], history.edges[time - 1], before[-1], guide)
            observation = y[time, : y.shape[1] * structure.sees_previous]
            current, key = Paths(states, chosen, *scratch), derive_seed(seed, time)
            if not step_back(
                parents, current, evaluator.frame, evaluator.rows, time, observation, key
            ):
                evaluator.raise_exception()
    return _Drawn(np.ascontiguousarray(paths.swapaxes(0, 1)), float(history.increments.sum()))


def _ancestral(request: Request, proposal: Proposal, seed: int) -> _Drawn:
    """Trace the last particles' ancestors, in a run that resamples as seldom as it can."""
    program, y, n_kept = request.program, request.y, request.n_kept
    sparing = SparingRun(program, request.n_particles, "sqmc", proposal, seed)
    particles = np.empty((n_kept, program.structure.dimension, sparing.size))
    parents, first = np.empty((n_kept, sparing.size), np.uint32), len(y) - n_kept
    for time in sparing.steps(y):
        if time >= first:
            particles[time - first] = sparing.run.particles
            parents[time - first] = sparing.run.cloud.ancestors[:-1]
    if sparing.log_total == -math.inf:
        raise _ImpossibleError(sparing.run.time - 1)
    generator, order = np.random.default_rng(seed), sparing.run.sorted_order()
    cumulative = sparing.resampling_weights[order].cumsum()
    chosen = order[_evenly(cumulative[:-1] / cumulative[-1], request.n_paths, generator)]
    chosen = generator.permutation(chosen)
    paths = np.empty((request.n_paths, n_kept, program.structure.dimension))
    for step in range(n_kept - 1, -1, -1):
        paths[:, step] = particles[step].take(chosen, axis=1).T
        chosen = parents[step].take(chosen)
    return _Drawn(paths, sparing.log_total)


_SAMPLERS = {"backward": _backward, "ancestral": _ancestral}


class _Attempt(NamedTuple):
    """Paths with their companions' disagreement at each step that must be accurate."""

    drawn: _Drawn
    sampler: str
    n_particles: int
    error: FloatArray


@np.errstate(invalid="ignore", over="ignore")
def _moments(paths: FloatArray, request: Request) -> Moments:
    judged = paths[:, -1:] if request.n_recent else paths
    return Moments(judged.mean(axis=0), judged.var(axis=0))


def _attempt(
    request: Request, proposal: Proposal, sampler: str, seed: int, check: bool
) -> _Attempt:
    drawn = _SAMPLERS[sampler](request, proposal, seed)
    moments = _moments(drawn.paths, request)
    error = np.zeros(len(moments.mean))
    if check:
        size = request.n_particles // SMALLER
        small = request._replace(n_particles=size, n_paths=min(size, request.n_paths))
        try:
            companions = [
                _moments(_SAMPLERS[sampler](small, proposal, derive_seed(seed, -j)).paths, small)
                for j in range(1, 1 + N_COMPANIONS)
            ]
            error = disagreement(moments, companions)
        except _ImpossibleError:
            error[:] = np.inf
    return _Attempt(drawn, sampler, request.n_particles, error)


def _can_grow_to(request: Request, n_particles: int) -> bool:
    structure = request.program.structure
    return (
        n_particles <= _MOST_GROWTH * request.n_particles
        and n_particles * request.n_kept * (structure.dimension + 3) <= _MOST_STORED
        and n_particles * len(request.y) * (structure.dimension + structure.n_noise) <= _MOST_DRAWN
    )


def _best_attempt(request: Request, proposal: Proposal, accuracy: float, seed: int) -> _Attempt:
    """Try backward sampling, then ancestors, and then the better of them with more particles."""
    limit, check = AGREEMENT * accuracy, accuracy < math.inf
    backward = not request.n_recent and _has_density(request.program, request.y, proposal)
    best = _attempt(request, proposal, "backward" if backward else "ancestral", seed, check)
    if request.proposal != "auto":
        return best
    n_particles = request.n_particles
    while best.error.max() > limit:
        if backward:  # It does no better than ancestors where the moves are very short.
            sampler, backward = "ancestral", False
        elif _can_grow_to(request, n_particles := n_particles * _GROWTH):
            sampler = best.sampler
        else:
            break
        seed = derive_seed(seed, len(request.y))
        again = _attempt(request._replace(n_particles=n_particles), proposal, sampler, seed, check)
        if n_particles > best.n_particles or again.error.max() < best.error.max():
            best = again
    return best


def _summed_sample(request: Request, chosen: Plan, seed: int) -> Sample:
    found = summed_paths(chosen, request.n_particles, request.n_paths, seed)
    warnings, target = chosen.warnings_at(found.loglik), accuracy_at(request.n_paths)
    accuracy, steps = stated_accuracy(np.full(len(request.y), found.error), target)
    if steps.size:
        remedy = f"Raise {option('n_particles')}, and check the model against the data."
        warnings.append(doubt_message("The means of the paths", steps, target, remedy))
    paths, accuracy = found.paths[:, -request.n_kept :], math.inf if warnings else accuracy
    return Sample(
        paths, "ancestral", chosen.name, chosen.reason, request.n_particles, accuracy, warnings
    )._replace(plan=chosen)


def sample_paths(request: Request, seed: int, like: Sample | None = None) -> Sample:
    """Draw the paths. Given ``like``, from a similar model, do as was done there, unchecked."""
    program, y, n_kept = request.program, request.y, request.n_kept
    check_proposal(program, request.proposal)
    check_memory(
        8
        * n_kept
        * (program.structure.dimension + 3)
        * (request.n_particles + 2 * request.n_paths),
        f"Smoothing {n_kept:,} steps",
        "Use fewer particles or paths.",
    )
    chosen = plan(Problem(program, y, Goal.PATHS, request.proposal, anchor=request.anchor))
    if exact := chosen.states:
        paths = exact.paths(request.n_paths, n_kept, seed)
        return Sample(
            paths, "backward", "exact", chosen.reason, request.n_particles, 0.0, [], exact
        )
    if chosen.summing is not None:
        return _summed_sample(request, chosen, seed)
    proposal, pilots = chosen.proposal, chosen.evidence or (0.0,)
    accuracy = accuracy_at(min(request.n_particles, request.n_paths))
    # A fit that never reached the states leaves all runs ending in the same wrong place. Their
    # pasts still disagree, so then a forecast is judged by whole paths.
    strained = not max(pilots) - min(pilots) <= max(_STRAINED, _STRAINED_A_STEP * len(y))
    judged = request._replace(n_recent=None) if strained else request
    try:
        if like is None or like.exact:
            best = _best_attempt(judged, proposal, accuracy, seed)
        else:
            copied = request._replace(n_particles=like.n_particles)
            best = _attempt(copied, proposal, like.sampler, seed, check=False)
    except _ImpossibleError as impossible:
        raise impossible_error(impossible.args[0]) from None
    warnings = chosen.warnings_at(best.drawn.loglik)
    reached, steps = stated_accuracy(best.error / AGREEMENT, accuracy)
    if steps.size:
        subject = (
            "The states that the forecast starts from" if request.n_recent else "Smoothed means"
        )
        remedy = f"Raise {option('n_particles')} past {best.n_particles:,}"
        if request.proposal != "auto":
            remedy += f" or use {option('proposal', 'auto')}"
        remedy += ", and check the model against the data there."
        warnings.append(doubt_message(subject, steps + len(y) - len(best.error), accuracy, remedy))
    accuracy = math.inf if warnings else reached
    paths = best.drawn.paths[:, -n_kept:]
    return Sample(
        paths,
        best.sampler,
        chosen.name,
        chosen.reason,
        best.n_particles,
        accuracy,
        warnings,
        plan=chosen,
    )
