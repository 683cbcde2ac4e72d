"""Forecasts the end of a series from a moving origin, refitting on the way."""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import RandomSource, check_count, draw_seed
from sqmc.errors import ReliabilityWarning, warn
from sqmc.filtering.results import check_probabilities, data_names
from sqmc.filtering.run import check_run
from sqmc.filtering.states.by_unit import takes_panels
from sqmc.filtering.states.repair import Task
from sqmc.inference.backtesting.refits import Refitter, until
from sqmc.inference.backtesting.result import BacktestResult
from sqmc.inference.backtesting.scores import Scores, score_stretch
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import progress_bar
from sqmc.statespace.data import index_of, label_warnings, prepare
from sqmc.statespace.labels import as_index
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel
from sqmc.wording import at_step, option


def _position(start: Any, labels: Any, n_steps: int) -> int:
    """Return the first step to forecast."""
    if start is None:
        return n_steps // 2
    if isinstance(start, numbers.Integral) and not isinstance(start, bool):
        return int(start) + n_steps * (int(start) < 0)
    try:
        return int(as_index(labels).slice_locs(start, None)[0])
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"start must be a step's number, or a date in the index of y, not {start!r}."
        ) from None


def _in_brief(found: dict[int, Iterable[str]], n_made: int, noun: str) -> list[str]:
    """Return the first warning among many fits or filters, by their last steps, and their count."""
    doubted = {step: next(iter(own)) for step, own in found.items() if own}
    return [
        f"In {len(doubted):,} of {n_made:,} {noun}, first ending {at_step(step)}: {text}"
        for step, text in list(doubted.items())[:1]
    ]


@takes_panels
def _backtest(
    model: Model,
    y: ArrayLike,
    start: Any,
    horizon: int,
    refit_every: int | None,
    free: Any,
    quantiles: Any,
    n_particles: int,
    fitting: dict[str, Any],
    progress: bool,
    rng: RandomSource,
) -> BacktestResult:
    probabilities, seed, labels = check_probabilities(quantiles), draw_seed(rng), index_of(y)
    program, values = prepare(model, y)
    n_particles, n_steps = check_run(program, n_particles, "sqmc"), len(values)
    first, earliest = _position(start, labels, n_steps), horizon - (refit_every is None)
    if not earliest <= first < n_steps:
        raise ValueError(
            f"The first step to forecast must lie from {earliest:,} to {n_steps - 1:,}, counting "
            f"from 0, but it is {first:,}."
            + (" A whole number is a position, not a label." if first >= n_steps else "")
        )
    stride = refit_every or n_steps
    parts: list[Scores] = []
    refitter, estimates = Refitter(model, values, free, fitting), []
    #: The warnings of each fit and of each filter, by the last step that it saw.
    fits: dict[int, Iterable[str]] = {}
    doubts: dict[int, Iterable[str]] = {}
    with (
        warnings.catch_warnings(action="ignore", category=ReliabilityWarning),
        progress_bar(n_steps - first, progress, "step") as advance,
    ):
        for begin in range(first, n_steps, stride):
            end, current, n_known = min(begin + stride, n_steps), model, begin - horizon + 1
            if refit_every:
                params, fits[n_known - 1] = refitter.at(n_known, derive_seed(seed, begin, 0))
                current = model.replace(**params)
                estimates.append(params)
            own, rows = prepare(until(current, end), values[:end])
            task = Task(
                own, rows, n_particles, "sqmc", derive_seed(seed, begin, 1), max(n_known - 1, 0)
            )
            scores, doubts[end - 1] = score_stretch(task, begin, horizon, probabilities)
            parts.append(scores)
            advance(end - begin)

    messages = [
        *_in_brief(fits, len(fits), "fit(s)"),
        *_in_brief(doubts, len(doubts), "run(s) of the filter"),
    ]
    joined = Scores(*map(np.concatenate, zip(*parts, strict=True)))
    return BacktestResult(
        **joined._replace(quantiles=np.moveaxis(joined.quantiles, -1, 0))._asdict(),
        probabilities=probabilities,
        y=values[first:],
        index=np.arange(first, n_steps) if labels is None else labels[first:],
        components=data_names(y),
        start=first,
        horizon=horizon,
        refit_steps=np.array(list(fits), int),
        params={
            name: np.array([own[name] for own in estimates])
            for name in (refitter.free if fits else ())
        },
        warnings=(*label_warnings(model, y), *warn(messages)),
    )


def backtest(
    model: Model,
    y: ArrayLike | Panel,
    start: Any = None,
    *,
    horizon: int = 1,
    refit_every: int | None = None,
    free: str | Iterable[str] | None = None,
    quantiles: ArrayLike | None = (0.05, 0.5, 0.95),
    n_particles: int = 1024,
    max_seconds: float = 900.0,
    rng: RandomSource = None,
    workers: int | None = None,
    progress: bool = False,
) -> BacktestResult:
    """Forecast each of ``y[start:]`` from the data ``horizon`` steps before it, and score that.

    Linear Gaussian models are scored exactly, except that one which reads `past` is simulated
    beyond a horizon of 1. Covariates are taken as known in advance.

    Parameters
    ----------
    model : Model
        Without ``refit_every`` its parameters are used as they are. For an honest test they must
        not have been fitted to the steps that are forecast.
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values. A `Panel` gives a `PanelResult`.
    start : int or date, optional
        The first step to forecast: a position, which may count back from the end, or a date in
        the index of ``y``. By default it is the middle one.
    horizon : int, default 1
        How many steps ahead each forecast looks.
    refit_every : int, optional
        Fit the parameters to all that was known at the first forecast, and again after each so
        many steps, starting from the last estimates. A refit is within about a tenth of a
        standard error of what `fit` would give.
    free : str or list of str, optional
        The parameters to refit, as in `fit`.
    quantiles : array_like, shape (Q,), default (0.05, 0.5, 0.95)
        Probabilities at which to give the forecasts' quantiles and their hit rates.
    n_particles : int, default 1024
        As in `filter`.
    max_seconds : float, default 900
        The time allowed for each fit.
    rng, workers, progress
        As in `loglik`.

    Returns
    -------
    BacktestResult

    Warns
    -----
    ReliabilityWarning
        If a fit or the filter would, or a log score is beyond the particles' reach.
    """
    horizon = check_count("horizon", horizon)
    if refit_every is not None:
        refit_every = check_count("refit_every", refit_every)
        if isinstance(y, Panel):
            raise ValueError(
                f"A panel's units are tested at fixed parameters, so {option('refit_every')} "
                "cannot be used. Fit the model to their earlier steps first."
            )
    elif free is not None:
        raise ValueError(f"{option('free')} is for refits, so give {option('refit_every')} too.")
    fitting = {"max_seconds": max_seconds, "workers": workers}
    settings = start, horizon, refit_every, free, quantiles, n_particles, fitting, progress
    return _backtest(model, y, *settings, rng=rng)
