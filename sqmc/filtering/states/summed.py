"""Filtering laws and paths from particles that carry Kalman filters."""

import functools
import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.accuracy import AGREEMENT, Moments, disagreement
from sqmc.filtering.health import collapse_limit, first_impossible_step, impossible_error
from sqmc.filtering.planner import plan
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.states.repair import Clouds, Filtered, Mask, Repair, Task, filtered_from
from sqmc.filtering.step import ESS, INCREMENT, MOMENTS
from sqmc.filtering.summed.run import SummedRun, Summing
from sqmc.kernels.random_bits import derive_seed

#: Runs this many times the plain one's size are tried, and then this many that are twisted.
_LARGER, _MOST_TWISTED = (4, 16), 32
#: Each path has a run of its own, of at least this size. That is doubled until a few runs have
#: this effective share, or all would have this many times the particles that were asked for.
_LEAST_SIZE, _N_TRIED, _EVEN_SHARE, _MOST_WORK = 8, 32, 0.7, 512
#: The worst of many means is seldom this many standard errors off.
_WORST = 4.0


def _new_run(task: Task, summing: Summing) -> SummedRun:
    return SummedRun(task.program, task.n_particles, task.method, summing, task.seed)


def _replay(task: Task, summing: Summing, wanted: Mask) -> Clouds:
    run = _new_run(task, summing)
    for time in run.steps(task.y, run.new_summaries(len(task.y), moments=False)):
        if wanted[time]:
            yield time, run.drawn()


def _run(task: Task, summing: Summing) -> Filtered:
    """Filter in one run. A twisted one finds the last step's law alone, and the log-likelihood."""
    run = _new_run(task, summing)
    summaries = run.new_summaries(len(task.y), moments=True)
    if len(summing.twist.gain):
        run.advance(task.y, summaries)
        summaries[:, INCREMENT] = summaries[:, INCREMENT].cumsum()
        summaries[:-1, ESS], summaries[:-1, MOMENTS:] = 0.0, np.nan
    else:
        summaries = run.over(task.y, moments=True)
    return filtered_from(summaries, functools.partial(_replay, task, summing))


def _checked(task: Task, summing: Summing) -> tuple[Filtered, FloatArray]:
    """Return a run, and its companions' disagreement with it."""
    found = _run(task, summing)
    if task.accuracy == math.inf:
        return found, np.zeros(len(task.y))
    error = disagreement(found.moments, [_run(own, summing).moments for own in task.companions()])
    return found, np.where(found.ess < collapse_limit(task.n_particles), np.inf, error)


def filter_summed(task: Task, summing: Summing) -> tuple[Filtered, FloatArray]:
    """Return the filtering laws and bounds on their errors, (T,). The plain run is kept if it holds."""
    plain, error = _checked(task, summing)
    first = plain._replace(moments=Moments(*map(np.copy, plain.moments)))
    state = Repair(task, [first], np.zeros(len(task.y), np.intp), error, [False], [])
    for factor in _LARGER:
        if state.unsettled.any():
            larger = task.part(factor, task.enlarged(factor), np.flatnonzero(state.unsettled)[-1] + 1)
            state.offer(*_checked(larger, summing), twisted=False)
    for last in np.flatnonzero(state.unsettled)[:_MOST_TWISTED].tolist():
        own = task.part(_LARGER[-1] + 1 + last, task.enlarged(_LARGER[0]), last + 1)
        chosen = plan(Problem(task.program.placed(summing.placement), own.y, Goal.PATHS))
        if chosen.summing is None or chosen.name != "twisted":
            break
        state.offer(*_checked(own, chosen.summing), twisted=True)
    return state.result() if state.source.any() else plain, state.error / AGREEMENT


class SummedPaths(NamedTuple):
    """Paths, (P, T, d), a bound on their means' error, and the runs' size and log-likelihood."""

    paths: FloatArray
    error: float
    n_particles: int
    loglik: float


def _one_from_each(
    chosen: Plan, size: int, n_runs: int, seed: int
) -> tuple[SummedRun, FloatArray, list[FloatArray], int | None]:
    """Return the last run, all the log-likelihoods, a path's noise from each, and any dead end."""
    assert chosen.summing is not None
    run = SummedRun(chosen.program, size, "sqmc", chosen.summing, 0, n_kept=len(chosen.y))
    logliks, noises, step = np.empty(n_runs), [], None
    for i, uniform in enumerate(np.random.default_rng(seed).random(n_runs)):
        increments = run.again(derive_seed(seed, i)).over(chosen.y)[:, INCREMENT]
        logliks[i], step = increments.sum(), first_impossible_step(increments)
        noises.append(run.noise_of_one(uniform))
    return run, logliks, noises, step


@np.errstate(invalid="ignore")
def _shares(logliks: FloatArray) -> FloatArray:
    weights = np.exp(logliks - logliks.max())
    return weights / weights.sum()


def summed_paths(chosen: Plan, n_particles: int, n_paths: int, seed: int) -> SummedPaths:
    """Draw paths given all the data.

    One run's ancestries soon merge, and a backward draw would cost a Kalman filter for each pair
    of particles. So each of many small runs gives one path, with its likelihood as the weight.
    """
    size, n_runs = _LEAST_SIZE, max(n_paths, _N_TRIED)
    while 2 * size * n_runs <= _MOST_WORK * max(n_particles, n_runs):
        shares = _shares(_one_from_each(chosen, size, _N_TRIED, derive_seed(seed, size))[1])
        if _EVEN_SHARE * _N_TRIED * (shares @ shares) < 1:
            break
        size *= 2
    run, logliks, noises, step = _one_from_each(chosen, size, n_runs, seed)
    if step is not None and logliks.max() == -math.inf:
        raise impossible_error(step)
    generator, shares = np.random.default_rng(derive_seed(seed, 0)), _shares(logliks)
    points = (generator.permutation(n_paths) + generator.random()) / n_paths
    picked = np.searchsorted(shares.cumsum()[:-1], points, side="right")
    paths = run.completed([noises[i] for i in picked], chosen.y, derive_seed(seed, 1))
    error = _WORST * float(np.linalg.norm(np.bincount(picked))) / n_paths
    return SummedPaths(paths, error, size * n_runs, logliks.max() - math.log(n_runs * shares.max()))
