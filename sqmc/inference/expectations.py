"""Functions of filtering means, and Bayes factors, by the delta method."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import (
    FloatArray,
    RandomSource,
    check_count,
    check_level,
    check_replicates,
    draw_seed,
)
from sqmc.errors import warn
from sqmc.filtering.health import impossible_error
from sqmc.filtering.planner import plan
from sqmc.filtering.replicates import Replicates, RunSummary, summarise_run
from sqmc.filtering.run import check_run
from sqmc.filtering.solvers.plans import ASKED_FOR, Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.summed.run import SummedRun
from sqmc.inference.estimator import Estimator, execution_for
from sqmc.inference.loglik import pool
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.delta import Gradient, MeanFunction, check_function, linearise
from sqmc.replication.estimate import Estimate
from sqmc.replication.quantiles import t_quantile
from sqmc.replication.summaries import real_array, standard_error
from sqmc.statespace.data import label_warnings
from sqmc.statespace.model import Model
from sqmc.statespace.placement import conditioned_on
from sqmc.wording import option

#: A mean that rests on fewer particles than this, in all the runs together, has no sound interval.
_FEW_PARTICLES = 10


class _Means(NamedTuple):
    """What one run found. Each array has an entry for each of f's."""

    summary: RunSummary
    means: FloatArray
    #: One value that f took, and at how many particles it took any other.
    usual: FloatArray
    n_unusual: FloatArray
    #: The effective number of particles, or zero if they are one state or an exact sum's states.
    n_effective: float


def _run_for_means(
    chosen: Plan, f: Callable[[FloatArray], Any], n_particles: int, seed: int, index: int
) -> _Means:
    seed = derive_seed(seed, index)
    if chosen.states and chosen.answer:
        summary, (particles, weights) = (
            chosen.answer,
            chosen.states.cloud(len(chosen.y) - 1, n_particles, seed),
        )
    else:
        run = chosen.new_run(n_particles, seed)
        summary = summarise_run(run.over(chosen.y))
        particles, weights = (
            run.drawn() if isinstance(run, SummedRun) else (run.particles, run.weights)
        )
    states = particles.T.reshape(-1, *chosen.program.structure.state_shape).copy()
    n_particles = len(states)
    values = real_array("The result of f", f(states))
    if values.ndim not in (1, 2) or len(values) != n_particles:
        raise ValueError(
            f"f must map states of shape {states.shape} to shape ({n_particles},) or "
            f"({n_particles}, k), a row a particle, but returned shape {values.shape}."
        )
    counted = (weights > 0) & (summary.loglik > -math.inf)
    if not np.isfinite(values[counted]).all():
        raise ValueError("f is NaN or infinite at a state that has weight. It must be finite.")
    means = np.einsum("n,n...->...", weights[counted], values[counted])
    held = values[counted] if counted.any() else np.zeros_like(values[:1])
    usual = np.partition(held, len(held) // 2, axis=0)[len(held) // 2]
    varies = counted.any() and (states[counted] != states[counted][0]).any()
    summed = chosen.states is not None and np.array_equal(states, np.round(states))
    n_effective = float((varies and not summed) / (weights @ weights))
    return _Means(summary, means, usual, (held != usual).sum(axis=0), n_effective)


def _rarely_changes(results: list[_Means]) -> Any:
    """Return whether each entry of f has one value at nearly all particles, as a rare event has."""
    usual = np.array([run.usual for run in results])
    few = np.sum([run.n_unusual for run in results], axis=0) < _FEW_PARTICLES
    varies = sum(run.n_effective for run in results) > 10 * _FEW_PARTICLES
    return few & (usual == usual[0]).all(axis=0) & varies


def _rarity_warning(results: list[_Means], rare: Any, level: float) -> tuple[str, float]:
    """Return the warning, and a bound on the probability of the states at which f differs."""
    from scipy.special import gammaincinv  # Takes longer to load than NumPy.

    count = int(np.sum([run.n_unusual for run in results], axis=0)[rare].max())
    bound = gammaincinv(count + 1, (1 + level) / 2) / sum(run.n_effective for run in results)
    subject = "f" if np.ndim(rare) == 0 else f"Entry {np.flatnonzero(rare)[0]} of f"
    return (
        f"{subject} has the same value at {'all but ' + str(count) if count else 'all'} of the "
        "particles, so the runs cannot measure its mean. The states where it differs have a "
        f"probability below about {bound:.2g}. Raise {option('n_particles')} to reach them."
    ), bound


def expectation(
    model: Model,
    y: ArrayLike,
    f: Callable[[FloatArray], Any],
    g: MeanFunction | None = None,
    *,
    time: int = -1,
    gradient: Gradient = None,
    n_particles: int = 1024,
    n_replicates: int = 16,
    level: float = 0.95,
    method: str = "sqmc",
    proposal: str = "auto",
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate g of the filtering means of f, with an interval.

    A run's likelihood times its mean is unbiased, though its mean alone is not. So the runs are
    pooled as a ratio of means, each weighted by its likelihood.

    Parameters
    ----------
    model : Model
    y : array_like, shape (T,) or (T, k)
    f : callable
        Maps states of shape (N,) for a scalar state, else (N, d), to shape (N,) or (N, m).
    g : callable, optional
        Maps the (m,) means to a number. By default the means themselves are estimated.
    time : int, default -1
        The step whose filtering law is meant: by default the last.
    gradient : callable or array_like, optional
        As in `delta_method`.
    n_particles, n_replicates, level, method, proposal, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    Estimate
        Its ``replicates`` are each run's own means of f.

    Warns
    -----
    ReliabilityWarning
        As `loglik` does, and if f has one value at nearly all the particles. The interval for an
        event that rare reaches a bound on its probability.
    """
    n_replicates = check_replicates(n_replicates)
    level = check_level(level)
    seed = draw_seed(rng)
    if not callable(f):
        raise TypeError(f"f must be a function of an array of states, not {f!r}.")
    if g is not None:
        check_function(g)
    estimator = Estimator.checked(model, y, n_particles, method, proposal)
    program, n_steps = estimator.program, len(estimator.y)
    last = check_count("time", time, -n_steps, n_steps - 1) % n_steps
    chosen = plan(Problem(program, estimator.y[: last + 1], Goal.PATHS, proposal, method))
    execution = execution_for(program, workers, executor, progress)
    n_particles = check_run(program, n_particles, method, min(execution.workers, n_replicates))
    task = functools.partial(_run_for_means, chosen, f, n_particles, seed)
    results = execution.map(task, n_replicates)
    replicates = Replicates([run.summary for run in results], n_particles)
    logliks = replicates.logliks
    if logliks.max() == -math.inf:
        raise impossible_error(max(run.impossible_step or 0 for run in replicates.runs))
    means = np.array([run.means for run in results])
    weights = np.exp(logliks - logliks.max())
    value: Any = np.average(means, axis=0, weights=weights)
    # Each run's first-order effect on the ratio. These average to zero.
    effects = ((means - value).T * (weights / weights.mean())).T
    warnings: tuple[str, ...] = ()
    if g is not None:
        value, effects, warnings = linearise(g, value + effects, gradient)
    stderr = standard_error(effects)
    half_width = t_quantile(level, n_replicates - 1) * stderr
    low, high = value - half_width, value + half_width
    if np.any(rare := _rarely_changes(results)):
        warning, bound = _rarity_warning(results, rare, level)
        warnings, usual = (*warnings, warning), results[0].usual
        if g is None:  # For an event, the bound is an interval.
            low = np.where(rare & (usual == 1), np.minimum(low, 1 - bound), low)[()]
            high = np.where(rare & (usual == 0), np.maximum(high, bound), high)[()]
    return Estimate(
        value=value,
        stderr=stderr,
        low=low,
        high=high,
        level=level,
        replicates=means,
        warnings=(
            *label_warnings(model, y),
            *warn(
                [
                    *chosen.warnings_at(float(logliks.max())),
                    *replicates.warnings(chosen.reason == ASKED_FOR),
                    *warnings,
                ]
            ),
        ),
    )


def log_bayes_factor(
    model: Model,
    other: Model,
    y: ArrayLike,
    *,
    n_particles: int = 1024,
    n_replicates: int = 16,
    level: float = 0.95,
    method: str = "sqmc",
    proposal: str = "auto",
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate ``log p(y | model) - log p(y | other)``, at the models' own parameters.

    The two share their random numbers, so for similar models much of the error cancels.

    Parameters
    ----------
    model, other : Model
        A positive value favours ``model``.
    y : array_like, shape (T,) or (T, k)
    n_particles, n_replicates, level, method, proposal, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    Estimate
        Its ``replicates``, of shape (R, 2), are the two models' log-likelihoods.
    """
    n_replicates = check_replicates(n_replicates)
    level = check_level(level)
    seed = draw_seed(rng)
    estimators = [
        Estimator.checked(one, y, n_particles, method, proposal) for one in (model, other)
    ]
    estimates = []
    rounding = 0.0
    for estimator in estimators:
        execution, chosen = (
            execution_for(estimator.program, workers, executor, progress),
            estimator.plan(),
        )
        replicates = chosen.replicate(n_particles, n_replicates, seed, execution)
        estimates.append(pool(chosen, replicates, level))
        rounding += replicates.rounding
    first, second = estimates
    if first.value == second.value == -math.inf:
        raise ValueError(f"Neither model can explain the data. {first.warnings[-1]}")
    value = first.value - second.value
    stderr, low, high = math.inf, -math.inf, math.inf
    if math.isfinite(value):
        # A run's first-order effect on the log of a mean is its ratio to that mean, less 1.
        effects = [np.expm1(one.replicates - one.value) for one in estimates]
        stderr = max(float(standard_error(effects[0] - effects[1])), rounding)
        half_width = t_quantile(level, n_replicates - 1) * stderr
        low, high = value - half_width, value + half_width
    warnings = [f"First model: {warning}" for warning in first.warnings]
    warnings += [f"Second model: {warning}" for warning in second.warnings]
    given = [conditioned_on(one.model, one.program.structure) or "nothing" for one in estimators]
    if given[0] != given[1]:
        warnings.append(
            f"The first model's likelihood is given {given[0]}, and the second's {given[1]}. So "
            "their ratio has an arbitrary factor, which can depend on the data's units. Compare "
            "models that are given the same, or that have proper initial laws."
        )
    labelled = dict.fromkeys([*label_warnings(model, y), *label_warnings(other, y)])
    return Estimate(
        value=value,
        stderr=stderr,
        low=low,
        high=high,
        level=level,
        replicates=np.column_stack([first.replicates, second.replicates]),
        warnings=(*labelled, *warn(warnings)),
    )
