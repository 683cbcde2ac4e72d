"""Draws future states and observations."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, check_count, check_memory, draw_seed
from sqmc.compiler.calling import MOVE, OBSERVE
from sqmc.errors import warn
from sqmc.filtering.accuracy import accuracy_at
from sqmc.filtering.clouds import Mover
from sqmc.filtering.results import (
    Draws,
    Forecast,
    Marginals,
    check_probabilities,
    data_names,
    deferred,
    n_recent_steps,
    summarise_paths,
)
from sqmc.filtering.run import check_run
from sqmc.filtering.states.by_unit import takes_panels
from sqmc.filtering.states.future_labels import continued_index
from sqmc.filtering.states.paths import Request
from sqmc.filtering.states.pictures import band_of, shown_from_paths
from sqmc.filtering.states.posteriors import (
    parameters_of,
    pooled_accuracy,
    pooled_paths,
    shuffled,
    source_of,
)
from sqmc.interrupts import check_stop
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import index_of, label_warnings, prepare
from sqmc.statespace.simulation import drawing_evaluator, step_with_own_pasts
from sqmc.statespace.stepping import component_names


def _extend(
    program: Program, last: FloatArray, first: int, horizon: int, seed: int
) -> tuple[FloatArray, FloatArray]:
    """Go on from states, (N, d). Return states and observations, (N, horizon, d or k)."""
    n_paths, structure = len(last), program.structure
    mover = Mover(Evaluator(program, (MOVE, OBSERVE), n_paths), n_paths, seed)
    states = np.empty((n_paths, horizon, structure.dimension))
    observations = np.empty((n_paths, horizon, structure.n_observed))
    lone, past = drawing_evaluator(program, first)
    for ahead, time in enumerate(range(first, first + horizon)):
        check_stop()
        rows, moving, seeing = mover.deal(time, last.T)
        previous = last[rows].T
        if past is None:
            state = mover.move(time, previous, moving)
            seen = mover.evaluator.draw(OBSERVE, time, previous=previous, state=state, noise=seeing)
        else:
            inputs = np.ascontiguousarray(np.vstack([previous, mover.noise(time, moving), seeing]))
            drawn = np.ascontiguousarray(observations[rows, :ahead])
            both = step_with_own_pasts(lone, past, time, inputs, drawn)
            state, seen = np.split(both, [structure.dimension])
        states[rows, ahead], observations[rows, ahead] = state.T, seen.T
        last = states[:, ahead]
    return states, observations


@takes_panels
def forecast(
    model: Any,
    y: ArrayLike,
    horizon: int,
    *,
    posterior: Any = None,
    n_particles: int = 1024,
    quantiles: ArrayLike | None = (0.05, 0.5, 0.95),
    proposal: str = "auto",
    rng: RandomSource = None,
) -> Forecast:
    """Estimate the law of the states and observations after the end of a series.

    The paths start from the exact law of the last state if the model has an exact filter, and
    otherwise from a twisted run, which is checked as in `smooth`.

    Parameters
    ----------
    model : Model, or the result of `fit`, `posterior` or `pmmh`
        Its covariates need ``T + horizon`` rows. With a result, the forecast also carries the
        uncertainty of the parameters.
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values. A `Panel` gives a `PanelResult`.
    horizon : int
        How many steps ahead to go.
    posterior : such a result, or a mapping of names to draws, optional
        Draws to put in place of these parameters of ``model``. Use this form when the model
        needs longer covariates than the posterior's own.
    n_particles : int, default 1024
        Particles in the filter, and paths in the forecast.
    quantiles : array_like, shape (Q,), default (0.05, 0.5, 0.95)
        Probabilities at which to give quantiles.
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        As in `smooth`.
    rng : optional
        Anything ``numpy.random.default_rng`` takes.

    Returns
    -------
    Forecast

    Warns
    -----
    ReliabilityWarning
        If the last state could not be shown to be accurate, or the series runs newest first.
    """
    probabilities, seed = check_probabilities(quantiles), draw_seed(rng)
    horizon = check_count("horizon", horizon)
    source = source_of(model, posterior)
    program, values = prepare(source.model, y, horizon)
    n_particles, structure = check_run(program, n_particles, "sqmc"), program.structure
    n_values = 3 * horizon * (structure.dimension + structure.n_observed) + 3 * structure.n_rows
    remedy = "Use fewer particles or a shorter horizon."
    check_memory(8 * n_particles * n_values, f"Forecasting {horizon:,} steps", remedy)
    request = Request(program, values, proposal, n_particles, n_particles, n_recent_steps(horizon))
    groups, sample = pooled_paths(source, request, seed)
    futures = [
        _extend(own, paths[:, -1], len(values), horizon, derive_seed(seed, number, horizon))
        for number, (own, paths) in enumerate(groups)
    ]
    accuracy = sample.accuracy or accuracy_at(n_particles) / 2  # Then only the draws err.
    if source.draws:
        joined = [np.concatenate(pair, axis=2) for pair in futures]
        accuracy = math.inf if sample.warnings else pooled_accuracy(joined)
    labels, band = index_of(y), band_of(probabilities)
    index = continued_index(labels, len(values), horizon)

    def summarise(parts: Any, names: tuple[str, ...]) -> Draws:
        draws = shuffled(list(parts), seed)
        summary = summarise_paths(draws, probabilities)
        return Draws(**summary, index=index, components=names, accuracy=accuracy, draws=draws)

    def history() -> Marginals:
        whole = [
            (own, np.hstack([paths, states]))
            for (own, paths), (states, _) in zip(groups, futures, strict=True)
        ]
        return shown_from_paths(whole, len(values) - request.n_kept, band) or Marginals(
            **summarise_paths(np.concatenate([paths for _, paths in whole]), band),
            components=component_names(source.model),
        )

    states, observations = zip(*futures, strict=True)
    warnings = warn(sample.warnings)
    return Forecast(
        states=summarise(states, component_names(source.model)),
        observations=summarise(observations, ()),
        index=index,
        warnings=(*label_warnings(source.model, y), *warnings),
        _y=values,
        _y_names=data_names(y),
        _y_index=labels,
        _given=parameters_of(source, groups, len(values), seed),
        _history=deferred(program, history),
    )
