"""Forecasts a stretch of a series at fixed parameters, and scores the forecasts.

The log score is the log of the forecast's density at the data. The continuous ranked probability
score, or CRPS, is E|Y - y| - E|Y - Y'| / 2, for independent draws Y and Y' from the forecast
(Gneiting and Raftery, 2007).
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.adaptation import adapted_step
from sqmc.filtering.clouds import Mover, Weighted
from sqmc.filtering.exact.linear import LinearStates, normal_quantiles
from sqmc.filtering.health import upset_limit
from sqmc.filtering.planner import plan_if_any
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.starts import start_warnings
from sqmc.filtering.states.batch import settle
from sqmc.filtering.states.predictions import MOST_DRAWS, Predictor
from sqmc.filtering.states.repair import Clouds, Mask, Task
from sqmc.filtering.twisting.diffuse import flat_steps
from sqmc.inference.backtesting.own_pasts import OwnPasts
from sqmc.interrupts import check_stop
from sqmc.kernels.random_bits import derive_seed
from sqmc.kernels.weights import normalise
from sqmc.maths import ndtr
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.past import past_field
from sqmc.wording import at_step


class Scores(NamedTuple):
    """The forecasts of n steps. Each array has the steps first, and then any k observations."""

    log_score: FloatArray
    crps: FloatArray
    pit: FloatArray
    mean: FloatArray
    var: FloatArray
    #: (n, k, Q)
    quantiles: FloatArray


def _unknown(flat: Mask, shape: tuple[int, ...], horizon: int) -> Mask:
    """Return which forecasts, (T, k), a diffuse start may reach, given which one-step ones it does.

    If no step since the origin had a flat prediction, none told anything of a flat direction.
    """
    unknown = np.zeros(shape, bool)
    unknown[: len(flat)] = flat
    for time in np.flatnonzero(unknown.any(axis=1)):
        unknown[time + 1 : time + horizon] = True
    return unknown


def _normal_log_density(errors: FloatArray, root: FloatArray) -> float:
    """Return the log density of the errors that are present, whose covariance is root @ root.T."""
    present = ~np.isnan(errors)
    upper: Any = np.linalg.qr(root[present].T, "r")
    scores = np.linalg.solve(upper.T, errors[present])
    return -float(
        np.log(math.sqrt(math.tau) * np.abs(upper.diagonal())).sum() + scores @ scores / 2
    )


def _exact_scores(
    exact: LinearStates, y: FloatArray, first: int, horizon: int, probabilities: FloatArray
) -> tuple[Scores, Mask]:
    laws, flat = exact.ahead(horizon)
    mean, roots = laws.mean[first:], laws.root[first:]
    errors, var = y[first:] - mean, np.square(roots).sum(axis=2)
    z = errors / np.sqrt(var)
    crps = errors * (2 * ndtr(z) - 1) + np.sqrt(var / math.pi) * (
        math.sqrt(2) * np.exp(-z * z / 2) - 1
    )
    log_score = np.array(list(map(_normal_log_density, errors, roots)))
    quantiles = np.moveaxis(normal_quantiles(Moments(mean, var), probabilities), 0, -1)
    unknown = _unknown(np.asarray(flat.any(axis=2)), y.shape, horizon)
    return Scores(log_score, crps, ndtr(z), mean, var, quantiles), unknown


def _crps(draws: FloatArray, y: FloatArray) -> FloatArray:
    """Return the score of each row of equally weighted draws, (k, N), from their order."""
    errors, size = np.sort(draws, axis=1) - y[:, None], draws.shape[1]
    return np.asarray(2 * (errors * ((errors > 0) - (np.arange(size) + 0.5) / size)).mean(axis=1))


#: A step, draws of its observation, their PIT, and log weights whose mean weight is its density.
_Drawn = tuple[int, FloatArray, FloatArray, FloatArray | None]


def _by_states(
    task: Task, clouds: Clouds, wanted: Mask, horizon: int, weighs: bool
) -> Iterator[_Drawn]:
    program, y, seed = task.program, task.y, derive_seed(task.seed, 1, horizon)
    mover = Mover(Evaluator(program, (MOVE, WEIGH), MOST_DRAWS), MOST_DRAWS, derive_seed(seed, 0))
    predictor = Predictor(program, y, MOST_DRAWS, seed)
    for time, cloud, draws, residuals in predictor.each(clouds, wanted, horizon):
        is_needed = weighs and not np.isnan(y[time]).all()
        log_weights = adapted_step(mover, time, cloud, y[time])[1] if is_needed else None
        yield time, draws, ndtr(residuals), log_weights


def _by_own_pasts(task: Task, clouds: Clouds, wanted: Mask, horizon: int) -> Iterator[_Drawn]:
    y, seed = task.y, derive_seed(task.seed, 1, horizon)
    paths, shares = (
        OwnPasts(task.program, y, MOST_DRAWS, seed),
        np.random.default_rng(seed).random(y.shape),
    )
    for origin, cloud in itertools.chain([(-1, None)], clouds):
        if wanted[time := origin + horizon]:
            check_stop()
            draws, log_weights = paths.at(time, origin, cloud)
            pit = np.heaviside(y[time, :, None] - draws, shares[time, :, None]).mean(axis=1)
            yield time, draws, pit, log_weights


def _particle_scores(
    task: Task, first: int, horizon: int, probabilities: FloatArray
) -> tuple[Scores, Mask, list[str]]:
    program, y, times = task.program, task.y, np.arange(len(task.y))
    answer = settle(task, "auto")
    unknown = _unknown(flat_steps(program, y)[1], y.shape, horizon)
    crps, pit, mean, var = np.full((4, *y.shape), np.nan)
    quantiles = np.full((*y.shape, len(probabilities)), np.nan)
    found = Scores(answer.found.increments.copy(), crps, pit, mean, var, quantiles)
    clouds = answer.found.replay((first <= times + horizon) & (times + horizon < len(y)))
    wanted, doubtful = (times >= first) & ~unknown.all(axis=1), []
    if horizon > 1 and past_field(program.model):
        steps = _by_own_pasts(task, clouds, wanted, horizon)
    else:  # A repaired filter's increments also make up the gaps between its runs' likelihoods.
        steps = _by_states(
            task, clouds, wanted, horizon, horizon > 1 or answer.proposal == "twisted"
        )
    for time, draws, below, log_weights in steps:
        pit[time] = below
        law = Weighted(draws, np.full(MOST_DRAWS, 1 / MOST_DRAWS))
        crps[time], quantiles[time] = _crps(draws, y[time]), law.quantiles(probabilities).T
        mean[time], var[time] = law.moments()
        if log_weights is not None:
            found.log_score[time], ess = normalise(log_weights, np.empty(MOST_DRAWS))
            doubtful += [time] * bool(ess < upset_limit(MOST_DRAWS))
        if past_field(program.model):  # Such a model takes the steps that lack their lags as given.
            unknown[time] |= (draws == y[time, :, None]).all(axis=1) & (
                abs(found.log_score[time]) < 1e-9
            )
    warnings = [*start_warnings(program, y), *answer.warnings]
    if doubtful:
        warnings.append(
            f"{len(doubtful):,} observation(s), the first {at_step(min(doubtful))}, lie so far "
            "from their forecasts that their log scores may be too low. Compare models by the CRPS."
        )
    return Scores(*(part[first:] for part in found)), unknown, warnings


@np.errstate(all="ignore")
def score_stretch(
    task: Task, first: int, horizon: int, probabilities: FloatArray
) -> tuple[Scores, list[str]]:
    """Score the forecast of each step from ``first``. What has no forecast or no datum is NaN."""
    checked = plan_if_any(Problem(task.program, task.y, Goal.CHECK))
    peeks = horizon > 1 and past_field(task.program.model)  # Its coefficients hold later data.
    if checked and isinstance(checked.states, LinearStates) and not peeks:
        scores, unknown = _exact_scores(checked.states, task.y, first, horizon, probabilities)
        warnings = list(start_warnings(task.program, task.y))
    else:
        scores, unknown, warnings = _particle_scores(task, first, horizon, probabilities)
    unknown, missing = unknown[first:], np.isnan(task.y[first:])
    for part in scores[1:]:
        part[unknown] = np.nan
    scores.log_score[(unknown & ~missing).any(axis=1) | missing.all(axis=1)] = np.nan
    return scores, warnings
