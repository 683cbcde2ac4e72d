"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sqmc.arguments import FloatArray, RandomSource, check_count, check_memory, draw_seed
from sqmc.errors import warn
from sqmc.inference.bayes.chains import LOGLIK, POINT, SOURCE, MetropolisHastings, SamplerState
from sqmc.inference.bayes.marginals import prior_curves
from sqmc.inference.bayes.pmmh_result import PMMHResult, convergence_warnings
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.problem import Inference
from sqmc.inference.bayes.tuning import adapt, adaptation_times, begin
from sqmc.inference.checkpoint import Checkpoint, claims_checkpoint, plain_seed
from sqmc.inference.objective import Objective
from sqmc.replication.running import Execution, progress_bar
from sqmc.statespace.data import index_of, label_warnings
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel

#: The chains meet about this often, to be saved. When they do never affects a result.
_ROUND_SECONDS = 0.5
#: A round is at most this many times the last, whose pace may have been a fluke.
_ROUND_GROWTH = 8
#: A distant executor's delay must not shrink the rounds until it is all there is.
_SHORTEST_REMOTE_ROUND = 10
_MAX_CHAINS = 4096


class _Sampler:
    """Advances all the chains in rounds. ``state`` can always be resumed."""

    def __init__(
        self,
        objective: Objective,
        prior: Prior,
        seed: int,
        state: SamplerState,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.objective = objective
        self.prior = prior
        self.seed = seed
        self.state = state
        self.checkpoint = checkpoint
        self._n_saved = state.n_iterations

    @property
    def rule(self) -> MetropolisHastings:
        moves = self.state.moves
        n_particles = self.state.n_particles
        seed = draw_seed(self.seed)
        return MetropolisHastings(self.objective, self.prior, moves, n_particles, seed)

    def save(self) -> None:
        if self.checkpoint is not None and self.state.n_iterations > self._n_saved:
            self.checkpoint.save(self.seed, self.state.contents())
            self._n_saved = self.state.n_iterations

    def run(self, n_warmup: int, total: int, execution: Execution, progress: bool) -> None:
        done = self.state.n_iterations
        n_chains, _, width = self.state.rows.shape
        rows = np.empty((n_chains, 1 + total, width))
        rows[:, : done + 1] = self.state.rows
        times = adaptation_times(n_warmup)
        shortest = 1 if execution.executor is None else _SHORTEST_REMOTE_ROUND
        planned = 1
        with progress_bar(n_chains * (total - done), progress) as advance:
            while done < total:
                began = time.monotonic()
                next_stop = min([total, *(one for one in times if one > done)])
                length = min(planned, next_stop - done)
                task = functools.partial(self.rule.advance, rows[:, done].copy(), done, length)
                rows[:, done + 1 : done + 1 + length] = execution.map(task, n_chains)
                done += length
                pace = length * _ROUND_SECONDS / max(time.monotonic() - began, 1e-6)
                planned = max(int(min(pace, _ROUND_GROWTH * planned)), shortest)
                state = self.state._replace(rows=rows[:, : done + 1])
                # In one assignment, so that Ctrl-C cannot come between the rows and their moves.
                self.state = state._replace(moves=adapt(state)) if done in times else state
                advance(n_chains * length)
                if self.checkpoint is not None and self.checkpoint.due:
                    self.save()

    def paths(self, iterations: NDArray[np.int_], execution: Execution) -> FloatArray:
        """Return each chain's path of the states at some iterations, (chain, iteration, T, d)."""
        rows = self.state.rows[:, iterations]
        task = functools.partial(_path, self.rule, rows, iterations)
        paths = np.array(execution.map(task, len(rows) * len(iterations)))
        return paths.reshape(*rows.shape[:2], *paths.shape[1:])


def _path(
    rule: MetropolisHastings, rows: FloatArray, iterations: NDArray[np.int_], index: int
) -> FloatArray:
    chain, place = divmod(index, len(iterations))
    return rule.path(rows[chain, place], chain, int(iterations[place]))


@claims_checkpoint
def pmmh(
    model: Model,
    y: ArrayLike | Panel,
    priors: Mapping[str, Any] | Callable[[dict[str, Any]], float],
    *,
    n_draws: int = 2000,
    n_warmup: int = 500,
    n_chains: int = 4,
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
) -> PMMHResult:
    """Draw from the parameters' posterior by particle marginal Metropolis-Hastings.

    The chains start dispersed about a mode that is found from the model's values. They mix
    random-walk moves with independent ones, both fitted in warm-up only. Their limit is the exact
    posterior, whatever the number of particles.

    Parameters
    ----------
    model : Model
        Gives the fixed parameters, and the place to start looking for the others.
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values.
    priors : dict or callable
        Maps each free parameter to a law from `sqmc.distributions`, a frozen SciPy one,
        `SquareRoot` or `Rescaled` of either, or a log density function. An array takes one law
        for every entry, a list of laws or a vector law. For a joint prior, give a function from
        a dict of parameters to their log density. Priors are cut to the model's bounds.
    n_draws : int, default 2000
        Draws kept from each chain.
    n_warmup : int, default 500
        Iterations of each chain that tune the moves and are then dropped.
    n_chains : int, default 4
    n_particles : int, optional
        By default a pilot chooses the number that gives effective draws fastest.
    free : str or list of str, optional
        The parameters of a joint prior: by default those that `fit` would estimate.
    n_paths : int, default 0
        State paths to keep from each chain, at evenly spaced draws.
    checkpoint : path, optional
        A file in which progress is saved. The same call again continues from it, bit for bit,
        and a larger ``n_draws`` extends it. With ``rng=None`` its seed is used.
    method, proposal, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    PMMHResult
        After Ctrl-C it holds the draws so far, and ``interrupted`` is set. If there are none yet,
        the checkpoint is saved and ``KeyboardInterrupt`` is raised.

    Raises
    ------
    ModelError
        If the model gives NaN where the posterior is not negligible. The message shows the
        parameters. A likelihood of zero, and parameters that the model's own checks refuse, are
        only rejections.
    ValueError
        If the checkpoint is damaged or is of another problem. The file is left as it was.

    Warns
    -----
    ReliabilityWarning
        If an R-hat is above 1.01, an effective sample size is below 400, or the likelihood
        estimates are too noisy.
    """
    n_draws = check_count("n_draws", n_draws)
    n_chains = check_count("n_chains", n_chains, 1, _MAX_CHAINS)
    n_warmup = check_count("n_warmup", n_warmup, 0)
    n_paths = check_count("n_paths", n_paths, 0, n_draws)
    total = n_warmup + n_draws
    problem = Inference.checked(
        model, y, priors, free, n_paths, method, proposal, workers, executor
    )
    objective, prior, execution, _ = problem
    if n_particles is not None:
        n_particles = problem.check_size(n_particles, n_chains)
    check_memory(
        n_chains * (32 * total * (len(prior.space.labels) + 16) + n_paths * problem.path_bytes),
        f"Keeping {n_chains:,} chains of {total:,} iterations and {n_paths:,} paths",
        "Ask for fewer.",
    )
    seed = plain_seed(rng)

    file = stored = None
    if checkpoint is not None:
        sizes = {"n_warmup": n_warmup, "n_chains": n_chains, "n_particles": n_particles}
        settings = sizes | {"method": method, "proposal": proposal}
        file = Checkpoint(checkpoint, "pmmh", objective, prior, settings)
        stored = file.load(None if rng is None else seed, SamplerState.from_contents)
        if stored is None or stored[1].n_iterations < total:
            file.prepare()
    if stored is None:
        objective, state = begin(problem.batched(), n_chains, n_particles, draw_seed(seed))
    else:
        seed, state = stored
        objective, _ = objective.chosen_at(state.anchor)
        state = state._replace(proposal=objective.proposal, proposal_reason=objective.reason)
    sampler = _Sampler(objective, prior, seed, state, file)
    early_warnings = (*label_warnings(model, y), *warn(sampler.state.warnings))

    paths, path_draws = np.empty((n_chains, 0, *problem.path_shape)), np.arange(0)
    interrupted = False
    try:
        if sampler.state.n_iterations < total:
            sampler.run(n_warmup, total, execution, progress)
            sampler.save()
        if n_paths:
            problem.check_tracing(state.n_particles, n_chains * n_paths)
            draws = (np.arange(n_paths) + 1) * n_draws // n_paths - 1
            traced = sampler.paths(n_warmup + 1 + draws, execution._replace(progress=progress))
            paths, path_draws = traced, draws
    except KeyboardInterrupt:
        if sampler.state.n_iterations <= n_warmup:
            raise
        interrupted = True
    finally:
        sampler.save()

    rows = sampler.state.rows[:, n_warmup + 1 : total + 1]
    draws_by_name = prior.values(rows[:, :, POINT:])
    indices = {name: list(one.indices) for name, one in prior.space.transforms.items()}
    result = PMMHResult(
        posterior=draws_by_name,
        model=objective.legal_model_at(sampler.state.anchor),
        loglik=rows[:, :, LOGLIK].copy(),
        accepted=rows[:, :, SOURCE] == n_warmup + 1 + np.arange(rows.shape[1]),
        paths=paths,
        path_draws=path_draws,
        index=index_of(y),
        n_warmup=n_warmup,
        n_particles=sampler.state.n_particles,
        loglik_sd=sampler.state.loglik_sd,
        method=method,
        proposal=sampler.state.proposal,
        proposal_reason=sampler.state.proposal_reason,
        seed=sampler.seed,
        interrupted=interrupted,
        warnings=(),
        _y=objective.estimator.y,
        _indices=indices,
        _prior_curves=prior_curves(prior, draws_by_name),
    )
    warnings = convergence_warnings(result)
    if interrupted:
        warnings.insert(
            0,
            f"Interrupted with {rows.shape[1]:,} of {n_draws:,} draws a chain"
            + (" and no paths." if n_paths else ".")
            + (" Run again to continue from the checkpoint." if file else ""),
        )
    return dataclasses.replace(result, warnings=(*early_warnings, *warn(warnings)))
