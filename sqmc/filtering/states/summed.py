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
from sqmc.filtering.summed.run import SummedRun, Summing, form_of
from sqmc.kernels.random_bits import derive_seed

#: So many twisted runs may be tried, and then plain ones. Sizes are multiples of the first run's.
_MOST_TWISTED, _TWISTED_SIZE, _LARGER = 16, 2, (4, 16)
#: Each path has a run of its own, of at least this size. That is doubled until a few runs have
#: this effective share, or all would have this many times the particles that were asked for.
_LEAST_SIZE, _N_TRIED, _EVEN_SHARE, _MOST_WORK = 8, 32, 0.7, 512
#: The worst of many means is seldom this many standard errors off.
_WORST = 4.0
#: Small runs have no room for rare paths of regimes, and may all miss them. So their likelihood is
#: compared with that of this many runs of at least this size, and may fall this far short in logs.
_N_LARGE, _LARGE_SIZE, _NEGLIGIBLE = 8, 1024, 0.01


def _new_run(task: Task, summing: Summing) -> SummedRun:
    return SummedRun(task.program, task.n_particles, task.method, summing, task.seed)


def _replay(task: Task, summing: Summing, wanted: Mask) -> Clouds:
    run = _new_run(task, summing)
    for time in run.steps(task.y, run.new_summaries(len(task.y), moments=False)):
        if wanted[time]:
            yield time, run.drawn()


def _run(task: Task, summing: Summing) -> Filtered:
    """Filter in one run. A twisted one finds the laws from its twist's last step on."""
    run, first = _new_run(task, summing), max(len(summing.twist.gain) - 1, 0)
    summaries = np.full((len(task.y), MOMENTS + 2 * task.program.structure.dimension), np.nan)
    summaries[:first, :MOMENTS] = run.over(task.y[:first])
    summaries[first:] = run.over(task.y[first:], moments=True)
    if len(summing.twist.gain):  # As in any repair, its increments are totals.
        summaries[:, INCREMENT], summaries[:first, ESS] = summaries[:, INCREMENT].cumsum(), 0.0
    return filtered_from(summaries, functools.partial(_replay, task, summing))


def _checked(task: Task, summing: Summing) -> tuple[Filtered, FloatArray]:
    """Return a run, and its companions' disagreement with it."""
    found = _run(task, summing)
    if task.accuracy == math.inf:
        return found, np.zeros(len(task.y))
    error = disagreement(found.moments, [_run(own, summing).moments for own in task.companions()])
    return found, np.where(found.ess < collapse_limit(task.n_particles), np.inf, error)


def filter_summed(task: Task, summing: Summing) -> tuple[Filtered, FloatArray, bool]:
    """Return the filtering laws, bounds on their errors, (T,), and whether the plain run held."""
    plain, error = _checked(task, summing)
    first = plain._replace(moments=Moments(*map(np.copy, plain.moments)))
    state = Repair(task, [first], np.zeros(len(task.y), np.intp), error, [False], [])
    tried, program = np.zeros(len(task.y), bool), task.program.placed(summing.placement)
    for number in range(_MOST_TWISTED):
        if not (waiting := np.flatnonzero(state.unsettled & ~tried)).size:
            break
        # Twisted towards the data up to a doubtful step, a run also mends those that follow it.
        tried[waiting[0]] = True
        chosen = plan(Problem(program, task.y[: waiting[0] + 1], Goal.PATHS))
        if chosen.summing is None or chosen.name != "twisted":
            break
        own = task.part(number, task.enlarged(_TWISTED_SIZE), waiting[-1] + 1)
        state.offer(*_checked(own, chosen.summing), twisted=True)
    for factor in _LARGER:
        if (waiting := np.flatnonzero(state.unsettled)).size:
            own = task.part(_MOST_TWISTED + factor, task.enlarged(factor), waiting[-1] + 1)
            state.offer(*_checked(own, summing), twisted=False)
    held = not state.source.any()
    return plain if held else state.result(), state.error / AGREEMENT, held


class SummedPaths(NamedTuple):
    """Paths, (P, T, d), a bound on their means' error, and the runs' log-likelihood."""

    paths: FloatArray
    error: float
    loglik: float


def _one_from_each(
    chosen: Plan, size: int, n_runs: int, seed: int
) -> tuple[SummedRun, FloatArray, list[FloatArray], int | None]:
    """Return the last run, all the log-likelihoods, a path's noise from each, and any dead end."""
    assert chosen.summing is not None
    run = SummedRun(chosen.program, size, "sqmc", chosen.summing, 0).keep_ancestry(len(chosen.y))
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


def _log_mean(logliks: FloatArray) -> tuple[float, float]:
    """Return the log of the mean likelihood, and its squared standard error."""
    shares = _shares(logliks)
    return logliks.max() - math.log(shares.size * shares.max()), shares.size * shares.var(ddof=1)


def _shortfall(logliks: FloatArray, large: FloatArray | None) -> float:
    """Return how far small runs' log-likelihood is below large ones', beyond what noise allows."""
    if large is None:
        return 0.0
    (found, noise), (reference, own_noise) = _log_mean(logliks), _log_mean(large)
    gap = reference - found - _WORST * math.sqrt(noise + own_noise)
    return gap if gap > 0 else 0.0


def summed_paths(chosen: Plan, n_particles: int, n_paths: int, seed: int) -> SummedPaths:
    """Draw paths given all the data.

    One run's ancestries soon merge, and a backward draw would cost a Kalman filter for each pair
    of particles. So each of many small runs gives one path, with its likelihood as the weight.
    """
    size, n_runs, large = _LEAST_SIZE, max(n_paths, _N_TRIED), None
    if form_of(chosen.program).outcomes:
        seeds = (derive_seed(seed, -1 - i) for i in range(_N_LARGE))
        large = np.array([chosen.run(max(n_particles, _LARGE_SIZE), own).loglik for own in seeds])
    while 2 * size * n_runs <= _MOST_WORK * max(n_particles, n_runs):
        logliks = _one_from_each(chosen, size, _N_TRIED, derive_seed(seed, size))[1]
        shares = _shares(logliks)
        if _EVEN_SHARE * _N_TRIED * (shares @ shares) < 1 and (
            _shortfall(logliks, large) < _NEGLIGIBLE
        ):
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
    # Leaving out a share m of a law moves its mean by up to sqrt(m / (1 - m)) standard deviations.
    error = max(error, math.sqrt(math.expm1(min(_shortfall(logliks, large), 700.0))))
    return SummedPaths(paths, error, _log_mean(logliks)[0])
