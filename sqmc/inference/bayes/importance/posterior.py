"""Importance sampling over the parameters, with one unbiased likelihood estimate at each draw.

The weights are unbiased too, so means are consistent and the evidence is unbiased whatever the
number of particles (Tran and others, 2013).
"""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import RandomSource, check_count, check_memory, draw_seed
from sqmc.errors import warn
from sqmc.inference.bayes.importance import sampler as streams
from sqmc.inference.bayes.importance.report import summarise, tail_warnings
from sqmc.inference.bayes.importance.result import PosteriorResult
from sqmc.inference.bayes.importance.sampler import Sampler, Target, first_state
from sqmc.inference.bayes.importance.scouting import all_modes
from sqmc.inference.bayes.importance.stages import FEWEST_DRAWS
from sqmc.inference.bayes.importance.state import State
from sqmc.inference.bayes.modes import find_mode
from sqmc.inference.bayes.problem import Inference
from sqmc.inference.checkpoint import Checkpoint, claims_checkpoint, plain_seed
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.data import index_of, label_warnings
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel

#: A draw's coordinates, values and the fit's work take about this many bytes for each parameter.
_BYTES_AN_ENTRY = 400


@claims_checkpoint
def posterior(
    model: Model,
    y: ArrayLike | Panel,
    priors: Mapping[str, Any] | Callable[[dict[str, Any]], float],
    *,
    n_draws: int = 4000,
    n_particles: int | None = None,
    free: str | Iterable[str] | None = None,
    n_paths: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    method: str = "sqmc",
    proposal: str = "auto",
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> PosteriorResult:
    """Return the parameters' posterior and the model's evidence, by adaptive importance sampling.

    It searches for the posterior's modes, fits a law to them, and weighs Sobol' draws from that
    law by one filter run each. Independent replicates give the Monte Carlo errors.

    Parameters
    ----------
    model : Model
        Gives the fixed parameters, and the place to start looking for the others.
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values.
    priors : dict or callable
        As in `pmmh`. For the evidence, a law that the model's bounds cut is scaled to have mass 1
        again. A log density function is taken as it stands, so it needs its constant.
    n_draws : int, default 4000
        The equally weighted draws returned. At least as many are weighed, and more if they are
        worth less than half that number.
    n_particles : int, optional
        By default a pilot chooses the number that gives effective draws fastest.
    free : str or list of str, optional
        The parameters of a joint prior: by default those that `fit` would estimate.
    n_paths : int, default 0
        State paths to draw, one for each of the first draws.
    checkpoint : path, optional
        A file in which progress is saved. The same call again continues from it, bit for bit,
        and a larger ``n_draws`` extends it. With ``rng=None`` its seed is used.
    method, proposal, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    PosteriorResult
        After Ctrl-C it rests on the draws so far, and ``interrupted`` is set. If tuning was not
        over, the checkpoint is saved and ``KeyboardInterrupt`` is raised.

    Raises
    ------
    ModelError
        If the model gives NaN where the posterior is not negligible.
    ValueError
        If the checkpoint is damaged or is of another problem. The file is left as it was.

    Warns
    -----
    ReliabilityWarning
        If the weights are few or have a heavy tail, or there may be more modes than were found.
    """
    n_draws = check_count("n_draws", n_draws)
    n_paths = check_count("n_paths", n_paths, 0, n_draws)
    problem = Inference.checked(
        model, y, priors, free, n_paths, method, proposal, workers, executor
    ).batched()
    objective, prior, execution, _ = problem
    if n_particles is not None:
        n_particles = problem.check_size(n_particles, FEWEST_DRAWS)
    check_memory(
        _BYTES_AN_ENTRY * n_draws * (len(prior.space.labels) + 1) + n_paths * problem.path_bytes,
        f"Keeping {n_draws:,} draws and {n_paths:,} paths",
        "Ask for fewer.",
    )
    seed = plain_seed(rng)

    file = state = None
    if checkpoint is not None:
        settings = {"n_particles": n_particles, "method": method, "proposal": proposal}
        file = Checkpoint(checkpoint, "posterior", objective, prior, settings)
        seed, state = file.load(None if rng is None else seed, State.from_contents) or (seed, None)
        if state is None:
            file.prepare()
    root_seed = draw_seed(seed)
    chosen = {}
    if state is None:
        search_seed = derive_seed(root_seed, streams.SEARCH)
        first = find_mode(objective, prior, n_particles, search_seed, execution)
        anchored, _ = chosen[first.point.tobytes()] = objective.chosen_at(first.point)
        scouting_seed = derive_seed(root_seed, streams.SCOUTING)
        modes, ran_dry = all_modes(problem, anchored, first, n_particles, scouting_seed)
    else:
        modes, ran_dry = list(state.modes), state.ran_dry
    anchors = [chosen.get(one.point.tobytes()) or objective.chosen_at(one.point) for one in modes]
    target = Target(prior, modes, [anchored for anchored, _ in anchors])
    warnings = list(dict.fromkeys(one for _, messages in anchors for one in messages))
    start = state or first_state(problem, target, ran_dry, n_particles, root_seed)
    by_default = workers is None and executor is None
    sampler = Sampler(target, start, seed, n_particles, execution, by_default, file, saved=state)

    interrupted = False
    try:
        sampler.run(n_draws, progress)
    except KeyboardInterrupt:
        last = sampler.state.stages[-1]
        if not last.final or len(last.log_posteriors) < FEWEST_DRAWS:
            raise
        interrupted = True
        warnings.insert(
            0,
            f"Interrupted after {len(last.log_posteriors):,} of {last.wanted(n_draws):,} draws"
            + (", with no paths." if n_paths else ".")
            + (" Run again to continue from the checkpoint." if file else ""),
        )
    finally:
        sampler.save()

    warnings += tail_warnings(problem, sampler)
    facts = {
        "model": objective.estimator.model,
        "_y": objective.estimator.y,
        "index": index_of(y),
        "method": method,
        "interrupted": interrupted,
    }
    no_paths = np.empty((0, *problem.path_shape))
    result, numbers = summarise(sampler, n_draws, warnings, paths=no_paths, **facts)
    if n_paths and not interrupted:
        problem.check_tracing(result.n_particles, n_paths)
        try:
            result = dataclasses.replace(result, paths=sampler.paths(numbers[:n_paths], progress))
        except KeyboardInterrupt:
            stopped = ("Interrupted before the paths were drawn.", *result.warnings)
            result = dataclasses.replace(result, interrupted=True, warnings=stopped)
    warnings = [*label_warnings(model, y), *warn(result.warnings)]
    return dataclasses.replace(result, warnings=tuple(warnings))
