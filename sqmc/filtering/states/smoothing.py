"""The law of the states given all the observations."""

import math
from typing import Any

from numpy.typing import ArrayLike

from sqmc.arguments import RandomSource, check_count, draw_seed
from sqmc.errors import warn
from sqmc.filtering.exact.linear import LinearStates, normal_quantiles
from sqmc.filtering.results import (
    SmoothResult,
    check_probabilities,
    data_names,
    deferred,
    summarise_paths,
)
from sqmc.filtering.run import check_run
from sqmc.filtering.states.by_unit import takes_panels
from sqmc.filtering.states.paths import Request
from sqmc.filtering.states.pictures import band_of, fitted_signal, shown_from_paths
from sqmc.filtering.states.posteriors import (
    parameters_of,
    pooled_accuracy,
    pooled_paths,
    shuffled,
    source_of,
)
from sqmc.filtering.workspace import MAX_PARTICLES
from sqmc.statespace.data import index_of, label_warnings, prepare
from sqmc.statespace.stepping import component_names


@takes_panels
def smooth(
    model: Any,
    y: ArrayLike,
    *,
    posterior: Any = None,
    n_particles: int = 1024,
    n_paths: int = 1024,
    quantiles: ArrayLike | None = None,
    proposal: str = "auto",
    rng: RandomSource = None,
) -> SmoothResult:
    """Estimate the law of the states given all the observations.

    A model with an exact filter is smoothed exactly. For any other, smaller runs check the paths,
    and more particles are used until they agree. Time and memory are proportional to
    ``T (n_particles + n_paths)``.

    Parameters
    ----------
    model : Model, or the result of `fit`, `posterior` or `pmmh`
        With a result, the paths also carry the uncertainty of the parameters.
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values. A `Panel` gives a `PanelResult`.
    posterior : such a result, or a mapping of names to draws, optional
        Draws to put in place of these parameters of ``model``. Each gives eight of the paths.
    n_particles : int, default 1024
        Particles in the first forward run.
    n_paths : int, default 1024
        Paths to draw backwards.
    quantiles : array_like, shape (Q,), optional
        Probabilities at which to give each state's quantiles.
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        As in `loglik`. Any choice but ``"auto"`` makes one run, which is checked.
    rng : optional
        Anything ``numpy.random.default_rng`` takes.

    Returns
    -------
    SmoothResult

    Warns
    -----
    ReliabilityWarning
        If some steps could not be shown to be accurate.
    """
    probabilities, seed = check_probabilities(quantiles), draw_seed(rng)
    n_paths = check_count("n_paths", n_paths, 1, MAX_PARTICLES)
    source = source_of(model, posterior)
    program, values = prepare(source.model, y)
    request = Request(program, values, proposal, check_run(program, n_particles, "sqmc"), n_paths)
    groups, sample = pooled_paths(source, request, seed)
    parts, band = [paths for _, paths in groups], band_of(probabilities)
    paths, accuracy = shuffled(parts, seed), sample.accuracy
    linear = isinstance(sample.exact, LinearStates)
    summary = summarise_paths(paths[:1] if linear else paths, probabilities)
    if sample.exact:
        summary["mean"], summary["var"] = moments = sample.exact.smoothed
        if linear:
            summary["quantiles"] = normal_quantiles(moments, probabilities)
    if source.draws:
        accuracy = math.inf if sample.warnings else pooled_accuracy(parts)
    return SmoothResult(
        **summary,
        index=index_of(y),
        components=component_names(source.model),
        warnings=(*label_warnings(source.model, y), *warn(sample.warnings)),
        accuracy=accuracy,
        paths=paths,
        sampler=sample.sampler,
        proposal=sample.proposal,
        proposal_reason=sample.reason,
        n_particles=sample.n_particles,
        _y=values,
        _y_names=data_names(y),
        _given=parameters_of(source, groups, 0, seed),
        _signal=deferred(program, lambda: fitted_signal(groups, band, seed)),
        _shown=deferred(program, lambda: shown_from_paths(groups, 0, band)),
    )
