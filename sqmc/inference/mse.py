"""The error of the log-likelihood against the number of particles."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import (
    FloatArray,
    RandomSource,
    check_choice,
    check_count,
    check_memory,
    check_replicates,
    draw_seed,
)
from sqmc.errors import warn
from sqmc.filtering.planner import plan
from sqmc.filtering.replicates import Replicates, RunSummary
from sqmc.filtering.run import METHODS, check_run
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Goal
from sqmc.filtering.workspace import MAX_PARTICLES
from sqmc.inference.estimator import Estimator, execution_for
from sqmc.inference.loglik import pool
from sqmc.inference.mse_result import MseCurve
from sqmc.inference.mse_truth import Truth, find_truth, given_truth
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.budgets import RateFit, fit_rate
from sqmc.replication.summaries import standard_error
from sqmc.statespace.data import label_warnings
from sqmc.statespace.model import Model

#: The share of a mean squared error that the truth's own error may add without a warning.
_TRUTH_SHARE = 0.05
#: Runs contradict the truth if it is outside their interval at this level.
_CERTAIN = 1 - 1e-7
#: A gap of this many of the truth's own errors is not put down to them.
_TRUTH_ERRORS = 5
#: The memory that a `RunSummary` takes.
_BYTES_A_RUN = 250


def _listed(name: str, given: Any) -> list[Any]:
    single = isinstance(given, str) or not isinstance(given, Iterable)
    items = [given] if single else list(given)
    if not items:
        raise ValueError(f"{name} is empty. Give at least one.")
    return items


def _run_cells(
    chosen: Plan, cells: Sequence[tuple[str, int]], seed: int, replicate: int
) -> list[RunSummary]:
    """Make one run of each method and size, so that all tasks take equally long."""
    summaries = []
    for method, size in cells:
        # A cell's stream does not depend on which other cells were asked for.
        stream = derive_seed(derive_seed(seed, 1 + METHODS.index(method)), size)
        by_method = chosen._replace(method=method)
        summaries.append(by_method.run(size, derive_seed(stream, replicate)))
    return summaries


def _errors(values: FloatArray, truth: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each row's mean squared error, the standard error of that, and its mean error."""
    with np.errstate(invalid="ignore", over="ignore"):
        squares = (values - truth) ** 2
        stderr = standard_error(squares.T)
        bias = (values - truth).mean(axis=1)
        return squares.mean(axis=1), np.where(np.isnan(stderr), np.inf, stderr), bias


def _fit(sizes: Sequence[int], mse: FloatArray, stderr: FloatArray) -> RateFit | None:
    kept = ~np.isnan(mse)
    if kept.sum() < 2:
        return None
    return fit_rate(np.array(sizes)[kept], mse[kept], stderrs=stderr[kept])


def _warnings(
    chosen: Plan, runs: dict[tuple[str, int], Replicates], truth: Truth, smallest: float
) -> list[str]:
    warnings = [*chosen.warnings, *truth.warnings]
    if failed := [cell for cell, one in runs.items() if np.isinf(one.logliks).any()]:
        warnings.append(
            f"Some runs of up to {max(size for _, size in failed):,} particles gave -inf, because "
            "no particle could explain an observation. Their mean squared error is infinite, and "
            "is left out of the rates. Use more particles."
        )
    if truth.error**2 > _TRUTH_SHARE * smallest:
        warnings.append(
            f"The truth is itself uncertain by {truth.error:.2g}, which may add "
            f"{truth.error**2 / smallest:.0%} to the smallest mean squared error and so flatten "
            "the curve. Give a more precise truth."
        )
    best = pool(chosen, min(runs.values(), key=lambda one: one.sd), _CERTAIN)
    allowed = best.half_width + _TRUTH_ERRORS * truth.error
    if not best.warnings and abs(best.value - truth.value) > allowed:
        warnings.append(
            f"The most precise runs put the log-likelihood at {best.value:.12g}, with standard "
            f"error {best.stderr:.2g}, but the truth is {truth.value:.12g}, {truth.description}. "
            "The curve may be measuring that gap. Check the truth, and that it has enough digits."
        )
    return warnings


def mse_curve(
    model: Model,
    y: ArrayLike,
    *,
    n_particles: Iterable[int] | int = (64, 128, 256, 512, 1024, 2048),
    n_replicates: int = 100,
    methods: Iterable[str] | str = ("sqmc", "smc"),
    truth: float | None = None,
    proposal: str = "auto",
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> MseCurve:
    """Measure how the error of one run's log-likelihood falls with the number of particles.

    Parameters
    ----------
    model : Model
    y : array_like, shape (T,) or (T, k)
        The observations, with NaN for missing values.
    n_particles : sequence of int, default (64, 128, ..., 2048)
        The sizes to try.
    n_replicates : int, default 100
        Independent runs of each method at each size. With 100 an error is known to about 15%.
    methods : sequence of {"sqmc", "smc"}, default both
    truth : float, optional
        The exact log-likelihood. By default it comes from `kalman_filter` if that applies, else
        from `grid_filter` if that applies and gives no warning, else from 16 runs with at least
        16 times the largest number of particles.
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        All methods use the same one, so that the gain is due to the points alone. ``"auto"`` is
        the best that the model supports, even if it has an exact filter.
        ``"bootstrap"`` gives the comparison of Gerber and Chopin (2015).
    rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    MseCurve

    Warns
    -----
    ReliabilityWarning
        If the truth is too uncertain for the smallest error or the runs contradict it, or if
        some runs give -inf.
    """
    given_sizes = _listed("n_particles", n_particles)
    sizes = sorted({check_count("n_particles", size, 1, MAX_PARTICLES) for size in given_sizes})
    names = _listed("methods", methods)
    for name in names:
        check_choice("Each of methods", name, METHODS)
    names = list(dict.fromkeys(names))
    cells = [(name, size) for name in names for size in sizes]
    n_replicates = check_replicates(n_replicates)
    seed = draw_seed(rng)
    reference = None if truth is None else given_truth(truth)
    n_runs = n_replicates * len(cells)
    check_memory(_BYTES_A_RUN * n_runs, f"Keeping {n_runs:,} runs", "Use fewer replicates.")
    estimator = Estimator.checked(model, y, sizes[-1], names[0], proposal)
    execution = execution_for(estimator.program, workers, executor, progress)
    check_run(estimator.program, sizes[-1], names[0], min(execution.workers, n_replicates))
    chosen = plan(estimator.problem(Goal.PARTICLES))
    if reference is None:
        reference = find_truth(estimator, sizes[-1], derive_seed(seed, 0), execution)
    task = functools.partial(_run_cells, chosen, cells, seed)
    summaries = execution.map(task, n_replicates)
    runs = {
        cell: Replicates([row[i] for row in summaries], cell[1]) for i, cell in enumerate(cells)
    }

    replicates, mse, stderr, bias = {}, {}, {}, {}
    # The informative errors: those that are finite and above rounding.
    informative = {name: np.full(len(sizes), np.nan) for name in METHODS}
    relative = dict(informative)
    for name in names:
        row = [runs[name, size] for size in sizes]
        replicates[name] = np.array([one.logliks for one in row])
        mse[name], stderr[name], bias[name] = _errors(replicates[name], reference.value)
        kept = np.isfinite(stderr[name]) & [one.sd > one.rounding for one in row]
        informative[name] = np.where(kept, mse[name], np.nan)
        relative[name] = stderr[name] / informative[name]
    gain = informative["smc"] / informative["sqmc"]
    smallest = float(np.fmin.reduce(list(informative.values()), axis=None, initial=np.inf))
    return MseCurve(
        n_particles=np.array(sizes, dtype=np.int64),
        proposal=chosen.name,
        proposal_reason=chosen.reason,
        replicates=replicates,
        mse=mse,
        stderr=stderr,
        bias=bias,
        rates={name: _fit(sizes, informative[name], stderr[name]) for name in names},
        gain=gain,
        gain_stderr=gain * np.hypot(relative["smc"], relative["sqmc"]),
        exact=all(one.sd <= one.rounding for one in runs.values()),
        truth=reference.value,
        truth_source=reference.source,
        truth_description=reference.description,
        truth_error=reference.error,
        warnings=(*label_warnings(model, y), *warn(_warnings(chosen, runs, reference, smallest))),
    )
