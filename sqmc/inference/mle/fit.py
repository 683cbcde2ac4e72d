"""Maximum likelihood."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, check_level, check_positive, draw_seed
from sqmc.errors import ModelError, ModelIndexError, warn
from sqmc.filtering.replicates import MAX_SD
from sqmc.inference.checkpoint import Checkpoint, claims_checkpoint, plain_seed
from sqmc.inference.estimator import execution_for
from sqmc.inference.loglik import LikelihoodEstimate, pool
from sqmc.inference.mle.account import (
    entry_covariance,
    one_sided_intervals,
    reached_entries,
    unbounded_warnings,
)
from sqmc.inference.mle.climbers import UNFINISHED, Curvature, failure
from sqmc.inference.mle.clock import Clock, OutOfTimeError
from sqmc.inference.mle.correction import Effort
from sqmc.inference.mle.profiles import FitState, cutoff_at, profile_start
from sqmc.inference.mle.result import FitResult
from sqmc.inference.mle.resuming import Journal
from sqmc.inference.mle.search import Search
from sqmc.inference.mle.starts import (
    End,
    Starts,
    distinct_ends,
    starting_points,
    with_suggested_values,
)
from sqmc.inference.mle.surface import Surface
from sqmc.inference.objective import ImpossibleStartError, Objective
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.inference.sizing import MAX_WORK
from sqmc.inference.space import Space, free_names, transform_of
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import new_bar
from sqmc.statespace.data import label_warnings
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel, all_rows
from sqmc.statespace.placement import conditioned_on

#: Runs for the log-likelihood at the estimates, after a noisy search and after a corrected one.
_FINAL_RUNS, _FEWER_FINAL_RUNS = 16, 8
#: They are repeated with this many times the particles, or twice that, if they are too noisy.
_MORE = 4
#: The search may take this share of the time allowed, and the final runs have the rest.
_SEARCH_SHARE = 0.9
#: Particles compare a fit with its start if the approximation is out by this much of the gain.
_DOUBTFUL_SHARE = 0.5


def _search_from(searches: list[Search], cutoff: float) -> tuple[list[End], Curvature]:
    """Approach a maximum from each start that is possible, and go on to the highest."""
    begun, ends, errors = list[Search](), list[End](), list[Exception]()
    try:
        for search in searches:
            begun.append(search)
            try:
                search.approach()
            except ModelIndexError:
                raise
            except (ImpossibleStartError, ModelError) as error:
                errors.append(error)
                begun.pop()
        if not begun:
            raise errors[0]
        ends = distinct_ends(begun)
        return ends, ends[0].search.finish(cutoff)
    except (OutOfTimeError, ArithmeticError, ValueError) as error:
        if isinstance(error, ModelIndexError) or not (ends or isinstance(error, OutOfTimeError)):
            raise
        searches[0].surface.clock.deadline = math.inf
        ends = ends or distinct_ends(begun)
        return ends, ends[0].search.stopped(None if isinstance(error, OutOfTimeError) else error)


def _loglik_at(search: Search, point: FloatArray, level: float, seed: int) -> LikelihoodEstimate:
    """Return the log-likelihood from fresh runs, with the correction's proposal if that is near."""
    objective = search.corrector.anchored_near(point)
    estimator, model = (
        search.surface.objective.estimator,
        search.surface.objective.legal_model_at(point),
    )
    plan = estimator.plan(model, objective.anchor if objective else None)
    n_runs = _FEWER_FINAL_RUNS if search.climber.smooth else _FINAL_RUNS
    runs = plan.replicate(search.n_particles, n_runs, seed, search.effort.execution)
    if search.has_settled and runs.sd > MAX_SD and search.effort.n_particles is None:
        # A regression through hundreds of runs can bear more noise than this mean can.
        size = _MORE * search.n_particles * (2 if runs.sd > 2 * MAX_SD else 1)
        runs = plan.replicate(size, n_runs, seed, search.effort.execution)
    return pool(plan, runs, level)


def _no_worse_than_start(
    search: Search, curvature: Curvature, level: float, seed: int
) -> tuple[Curvature, LikelihoodEstimate]:
    """Return the account and log-likelihood of a search's end, or of its start if higher."""
    try:
        end = _loglik_at(search, search.point, level, seed)
    except ModelError:
        end = None
    gain, value = search.smooth_gain()
    if end and (
        search.point is search.start
        or search.surface.exact
        or search.has_settled  # Particles have led it all the way, and no approximation.
        or abs(end.value - value) < _DOUBTFUL_SHARE * gain + 1
    ):
        return curvature, end
    start = _loglik_at(search, search.start, level, seed)
    if end and not start.low > end.high and end.value > -math.inf:
        return curvature, end
    search.climber.point, search.bounds = search.start, []
    reason = "It found nothing better than its start, which is returned."
    return failure(search.start, f"{curvature.failure or UNFINISHED} {reason}"), start


def _maxima(ends: list[End], space: Space, loglik: float) -> tuple[dict[str, Any], ...]:
    return tuple(
        {
            "loglik": end.loglik if position else loglik,
            "params": space.constrain(end.search.point)[0],
            "n_starts": end.n_starts,
        }
        for position, end in enumerate(ends)
    )


@claims_checkpoint
def fit(
    model: Model,
    y: ArrayLike | Panel,
    free: str | Iterable[str] | None = None,
    *,
    starts: Starts = 1,
    n_particles: int | None = None,
    level: float = 0.95,
    max_work: float = MAX_WORK,
    max_seconds: float = 900.0,
    checkpoint: str | os.PathLike[str] | None = None,
    method: str = "sqmc",
    proposal: str = "auto",
    blocks: Iterable[Iterable[int | str]] | None = None,
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> FitResult:
    """Estimate parameters by maximum likelihood, with standard errors.

    The search is local. It starts from the model's values, or for those left at their defaults from
    what its ``starting_values(y)`` suggests, and stays within its bounds. It uses an
    exact filter where there is a cheap one. Otherwise it climbs a Gaussian approximation and
    corrects that with particles, or failing that uses particles throughout.

    Parameters
    ----------
    model : Model
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values.
    free : str or list of str, optional
        The parameters to estimate. By default, every float or array of floats that is not
        declared ``fixed`` or a covariate.
    starts : int or list of dict, default 1
        How many searches to make, the further ones from values scattered about the model's; or
        the further starting values themselves. The highest maximum is the result, and all the
        distinct ones are in its ``maxima``.
    n_particles : int, optional
        Particles in each run. By default they are added until the Monte Carlo error of the
        estimates is under 4% of a standard error, or up to 20% in a search that takes a minute.
    level : float, default 0.95
        The confidence level of the intervals.
    max_work : float, default 2e9
        Particles are not added once a step of the search would take this many random numbers.
    max_seconds : float, default 900
        After this long the search stops at its best point, with a warning.
    checkpoint : path, optional
        A file in which the search saves its progress. The same call continues from it, with its
        seed, after a stop or a time limit.
    method, proposal, blocks, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    FitResult

    Warns
    -----
    ReliabilityWarning
        Whenever ``converged`` is False: a direction is flat, the likelihood is too noisy or
        unbounded, or the search did not settle. Also if a limit on particles leaves Monte Carlo
        errors above their aim.
    """
    level = check_level(level)
    max_work = check_positive("max_work", max_work)
    clock = Clock(time.monotonic() + _SEARCH_SHARE * check_positive("max_seconds", max_seconds))
    given_seed = plain_seed(rng)
    given_size = 1 if n_particles is None else n_particles
    estimator = checked_estimator(model, y, given_size, method, proposal, blocks)
    model, execution = estimator.model, execution_for(estimator.program, workers, executor)
    if np.isnan(all_rows(estimator.y)).all():
        raise ValueError("Every value of y is missing, so there is nothing to fit.")
    space = Space({name: transform_of(model, name) for name in free_names(model, free)})

    suggested = with_suggested_values(model, space, estimator.suggested_values())
    starts = list(starts) if isinstance(starts, Iterator) else starts
    objective, effort = (
        Objective(estimator, space, fineness=1.0),
        Effort(execution, n_particles, max_work),
    )
    blocks, file = getattr(estimator, "blocks", None), None
    if checkpoint is not None:
        points = starting_points(suggested, space, starts, 0)
        settings: dict[str, Any] = {"method": method, "proposal": proposal}
        settings["starts"] = np.round(points, 9).tolist() if np.iterable(starts) else len(points)
        settings["n_particles"] = n_particles and int(n_particles)
        settings["blocks"] = blocks and list(map(list, blocks))
        file = Checkpoint(checkpoint, "fit", objective, None, settings)
    journal = Journal(file, given_seed, rng is not None)
    seed = draw_seed(journal.seed)
    points = starting_points(suggested, space, starts, derive_seed(seed, 0))
    with journal, new_bar(0) if progress else contextlib.nullcontext() as clock.bar:
        searches = [
            Search(Surface(objective, clock), effort, point, derive_seed(seed, 1, number))
            for number, point in enumerate(points)
            if objective.model_at(point) is not None
        ]
        for number, search in enumerate(searches):
            search.saved = journal.saved.get(number)
            search.note = functools.partial(journal.note, number)
        ends, curvature = _search_from(searches, cutoff_at(level))
        clock.expect(0)

    search, clock.deadline, clock.bar = ends[0].search, math.inf, None
    spikes = unbounded_warnings(search.climber.objective, search.point) if curvature.failure else []
    curvature, estimate = _no_worse_than_start(search, curvature, level, derive_seed(seed, 2))
    point, correction = search.point, search.surface.correction
    covariance, failures = entry_covariance(space, point, curvature, search.bounds)
    failures = spikes + failures
    fitted = objective.legal_model_at(point)
    near = search.surface.objective.anchor if search.climber.smooth else None
    conflicts = [] if curvature.failure else estimator.start_warnings(fitted, near=near)
    warnings = warn([*conflicts, *failures, *curvature.warnings, *estimate.warnings])
    start, root = profile_start(search.climber, search.bounds)
    return FitResult(
        model=fitted,
        params={name: getattr(fitted, name) for name in space.transforms},
        stderr=space.by_parameter(np.sqrt(np.diag(covariance))),
        labels=tuple(space.labels),
        covariance=covariance,
        loglik=estimate,
        converged=not failures,
        level=level,
        n_particles=search.n_particles,
        warnings=(*label_warnings(model, y), *warnings),
        on_bound={} if curvature.failure else one_sided_intervals(space, point, search.bounds),
        maxima=_maxima(ends, space, estimate.value),
        conditioned_on=conditioned_on(estimator.program.model, estimator.program.structure),
        seed=journal.seed,
        _fit_state=FitState(
            model=model,
            y=estimator.y,
            transforms=space.describe(),
            method=method,
            requested=proposal,
            blocks=blocks,
            proposal=estimate.proposal,
            point=point,
            start=start,
            reached=reached_entries(space, curvature, search.bounds, cutoff_at(level)),
            root=root,
            fineness=search.surface.objective.fineness
            * (search.climber.smooth and search.surface.integrated),
            correction=correction and tuple(correction),
            n_particles=search.n_particles,
            seed=derive_seed(seed, 3),
        ),
    )
