"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

import dataclasses
import functools
import numbers
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, check_count, check_memory, draw_seed
from sqmc.errors import warn
from sqmc.filtering.proposals import check_proposal
from sqmc.filtering.run import check_run
from sqmc.inference.chains import LOGLIK, POINT, SOURCE, Kernel, Progress
from sqmc.inference.checkpoint import Checkpoint
from sqmc.inference.posterior import PMMHResult, convergence_doubts
from sqmc.inference.priors import Prior
from sqmc.inference.starting import parallel_options
from sqmc.inference.surface import Surface
from sqmc.inference.tuning import adapt, adaptation_times, begin
from sqmc.replication.running import progress_bar, run_replicates
from sqmc.statespace.data import index_of, prepare
from sqmc.statespace.model import Model

#: The chains meet about this often, to be saved. When they do never affects a result.
_ROUND_SECONDS = 0.5


class _Sampler:
    """Advances all the chains in rounds. ``progress`` is always a state that can be resumed."""

    def __init__(
        self, surface: Surface, prior: Prior, seed: int, progress: Progress, file: Checkpoint | None
    ) -> None:
        self.surface = dataclasses.replace(surface, proposal=progress.proposal)
        self.prior, self.seed, self.progress, self.file = prior, seed, progress, file
        self._saved, self._next_save = progress.n_iterations, 0.0

    @property
    def kernel(self) -> Kernel:
        tuned = self.progress.moves, self.progress.n_particles
        return Kernel(self.surface, self.prior, *tuned, draw_seed(self.seed))

    def save(self) -> None:
        if self.file is not None and self.progress.n_iterations > self._saved:
            began = time.monotonic()
            self.file.save(self.seed, self.progress)
            # A long file on a slow disk is written less often.
            self._saved = self.progress.n_iterations
            self._next_save = began + 20 * (time.monotonic() - began)

    def run(self, n_warmup: int, total: int, running: dict[str, Any], shown: bool) -> None:
        done, (n_chains, _, width) = self.progress.n_iterations, self.progress.rows.shape
        rows, times, count = np.empty((n_chains, 1 + total, width)), adaptation_times(n_warmup), 1
        rows[:, : done + 1] = self.progress.rows
        with progress_bar(n_chains * (total - done), shown) as advance:
            while done < total:
                began = time.monotonic()
                length = min(count, min([total, *(one for one in times if one > done)]) - done)
                task = functools.partial(self.kernel.advance, rows[:, done].copy(), done, length)
                rows[:, done + 1 : done + 1 + length] = run_replicates(task, n_chains, **running)
                done += length
                pace = length * _ROUND_SECONDS / max(time.monotonic() - began, 1e-6)
                # A distant executor's delay must not shrink the rounds until it is all there is.
                count = max(int(min(pace, 8 * count)), 1 if running["executor"] is None else 10)
                progress = self.progress._replace(rows=rows[:, : done + 1])
                if done in times:
                    progress = progress._replace(moves=adapt(progress))
                self.progress = progress
                advance(n_chains * length)
                if time.monotonic() >= self._next_save:
                    self.save()


def _path(kernel: Kernel, rows: FloatArray, iterations: Any, index: int) -> FloatArray:
    chain, place = divmod(index, len(iterations))
    return kernel.path(rows[chain, place], chain, int(iterations[place]))


def _posterior(prior: Prior, rows: FloatArray) -> dict[str, FloatArray]:
    params = [prior.space.constrain(point)[0] for chain in rows[:, :, POINT:] for point in chain]
    return {
        name: np.reshape([one[name] for one in params], (*rows.shape[:2], *transform.shape))
        for name, transform in prior.space.transforms.items()
    }


def _plain_seed(rng: RandomSource) -> int:
    """Return an integer that gives the same draws as ``rng`` does when it is passed as ``rng``."""
    drawn = draw_seed(rng)
    return int(rng) if isinstance(rng, numbers.Integral) else drawn


def pmmh(
    model: Model,
    y: ArrayLike,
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
    y : array_like, shape (T,) or (T, k)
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
    program, values = prepare(model, y)
    check_proposal(program, proposal)
    n_draws, n_chains = check_count("n_draws", n_draws), check_count("n_chains", n_chains, 1, 4096)
    n_warmup = check_count("n_warmup", n_warmup, 0)
    n_paths = check_count("n_paths", n_paths, 0, n_draws)
    running, prior = parallel_options(program, workers, executor), Prior(model, priors, free)
    at_once = min(running["workers"], n_chains)
    size = check_run(program, 1 if n_particles is None else n_particles, method, at_once)
    n_particles, total = None if n_particles is None else size, n_warmup + n_draws
    path_bytes = 8 * len(values) * program.structure.dimension
    check_memory(
        n_chains * (32 * total * (len(prior.space.labels) + 16) + 2 * n_paths * path_bytes),
        f"Keeping {n_chains:,} chains of {total:,} iterations and {n_paths:,} paths",
        "Ask for fewer.",
    )
    surface, seed = Surface(model, values, prior.space, method, proposal), _plain_seed(rng)
    file, stored = None, None
    if checkpoint is not None:
        sizes = {"n_warmup": n_warmup, "n_chains": n_chains, "n_particles": n_particles}
        settings = sizes | {"method": method, "proposal": proposal}
        file = Checkpoint(checkpoint, surface, prior, settings)
        stored = file.load(None if rng is None else seed)
        if stored is None or stored[1].n_iterations < total:
            file.prepare()
    if stored is None:
        stored = seed, begin(surface, prior, n_chains, n_particles, draw_seed(seed), running)
    sampler, interrupted = _Sampler(surface, prior, *stored, file), False
    doubts = list(warn(sampler.progress.doubts))
    chosen, paths = np.arange(0), np.empty((n_chains, 0, len(values), program.structure.dimension))
    try:
        if sampler.progress.n_iterations < total:
            sampler.run(n_warmup, total, running, progress)
            sampler.save()
        if n_paths:
            needed = 2 * path_bytes * sampler.progress.n_particles * at_once
            check_memory(needed, "Tracing paths", "Use fewer particles or workers, or n_paths=0.")
            draws = (np.arange(n_paths) + 1) * n_draws // n_paths - 1
            at = n_warmup + 1 + draws
            task = functools.partial(_path, sampler.kernel, sampler.progress.rows[:, at], at)
            traced = run_replicates(task, n_chains * n_paths, **running, progress=progress)
            chosen, paths = draws, np.reshape(traced, (n_chains, n_paths, *paths.shape[2:]))
    except KeyboardInterrupt:
        if sampler.progress.n_iterations <= n_warmup:
            raise
        interrupted = True
    finally:
        sampler.save()
    rows = sampler.progress.rows[:, n_warmup + 1 : total + 1]
    result = PMMHResult(
        posterior=_posterior(prior, rows),
        loglik=rows[:, :, LOGLIK].copy(),
        accepted=rows[:, :, SOURCE] == n_warmup + 1 + np.arange(rows.shape[1]),
        paths=paths,
        path_draws=chosen,
        index=index_of(y),
        n_warmup=n_warmup,
        n_particles=sampler.progress.n_particles,
        loglik_sd=sampler.progress.noise,
        method=method,
        proposal=sampler.progress.proposal,
        seed=sampler.seed,
        interrupted=interrupted,
        warnings=(),
        _space=prior.space,
    )
    later = convergence_doubts(result)
    if interrupted:
        later.insert(
            0,
            f"Interrupted with {rows.shape[1]:,} of {n_draws:,} draws a chain"
            + (" and no paths." if n_paths else ".")
            + (" Run again to continue from the checkpoint." if file else ""),
        )
    return dataclasses.replace(result, warnings=(*doubts, *warn(later)))
