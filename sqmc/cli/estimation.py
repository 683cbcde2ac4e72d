"""``sqmc fit``, ``sqmc profile``, ``sqmc posterior`` and ``sqmc pmmh``."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.inputs import Inputs, describe_model, load_inputs
from sqmc.cli.likelihoods import attributes, estimate_facts, given
from sqmc.cli.priors import read_priors
from sqmc.cli.report import Report
from sqmc.cli.tables import show_value
from sqmc.statespace.model import check_names


def _held(params: dict[str, Any], free: Any) -> str:
    """Return a line that lists the parameters that were not estimated, if there are any."""
    held = [f"{name}={show_value(value)}" for name, value in params.items() if name not in free]
    return f"\nHeld fixed: {', '.join(held)}" if held else ""


@contextlib.contextmanager
def _resumable(options: Namespace, console: Console) -> Iterator[dict[str, Any]]:
    """Yield the options of a call that continues from its checkpoint, if there is one."""
    checkpoint = None if options.checkpoint is None else Path(options.checkpoint).expanduser()
    resuming = checkpoint is not None and checkpoint.exists()
    if resuming:
        console.inform(f"Continuing from {options.checkpoint}.")
    try:
        yield {
            "n_particles": options.particles,
            "checkpoint": checkpoint,
            "method": options.method,
            "proposal": options.proposal,
            "rng": None if resuming and not options.seed_given else options.seed,
            "workers": options.workers,
            "progress": console.progress,
        }
    except KeyboardInterrupt as interrupt:
        if checkpoint is not None and checkpoint.exists():
            interrupt.add_note(f"The same command continues from {options.checkpoint}.")
        raise


def _fitted(inputs: Inputs, options: Namespace, console: Console) -> sqmc.FitResult:
    limits = given(max_work=options.max_work, max_seconds=options.max_seconds)
    with _resumable(options, console) as common:
        result = sqmc.fit(
            inputs.model,
            inputs.series,
            options.free,
            starts=options.starts,
            blocks=options.blocks,
            level=options.level,
            **limits,
            **common,
        )
    options.seed = result.seed
    return result


def fit(options: Namespace, console: Console) -> Report:
    """Estimate parameters by maximum likelihood."""
    inputs = load_inputs(options, console)
    result = _fitted(inputs, options, console)
    about = inputs.facts() | describe_model(result.model)
    found = attributes(result, "stderr labels covariance aic converged level n_particles maxima")
    found |= {"on_bound": result.on_bound, "summary": result.summary().to_dict("index")}
    found |= attributes(result, "conditioned_on")
    return Report(
        text=f"{result}{_held(about['params'], result.params)}",
        facts=about | found | {"loglik": estimate_facts(result.loglik)},
        columns=result.columns(),
        draw=result.plot,
    )


def profile(options: Namespace, console: Console) -> Report:
    """Fit, and then maximise the likelihood over all the parameters but one."""
    inputs = load_inputs(options, console)
    # A slip in the name should not cost a whole fit.
    name = options.parameter.partition("[")[0]
    check_names(type(inputs.model), [name])
    if options.free and name not in options.free:
        raise ValueError(f"{name} is not estimated, so it has no profile. Add it to --free.")
    fitted = _fitted(inputs, options, console)
    result = fitted.profile(
        options.parameter, options.values, workers=options.workers, progress=console.progress
    )
    about = inputs.facts() | describe_model(fitted.model)
    return Report(
        text=f"{fitted}{_held(about['params'], fitted.params)}\n\n{result}",
        facts=about | attributes(result, "name estimate low high level values loglik stderr"),
        columns=result.columns(),
        draw=result.plot,
    )


def _sampled(
    sampler: Callable[..., Any], options: Namespace, console: Console, **settings: Any
) -> tuple[Inputs, Any]:
    """Run a sampler, continuing from its checkpoint if there is one."""
    priors = read_priors(options.prior)
    inputs = load_inputs(options, console)
    with _resumable(options, console) as common:
        result = sampler(*inputs, priors, **settings, n_draws=options.draws, **common)
    options.seed = result.seed
    return inputs, result


def _posterior_report(inputs: Inputs, result: Any, found: dict[str, Any]) -> Report:
    about = inputs.facts()
    found |= attributes(result, "n_particles method proposal loglik_sd interrupted")
    return Report(
        text=f"{about['model']}: {result}{_held(about['params'], result.draws)}",
        facts=about | found | {"summary": result.summary().to_dict("index")},
        columns=result.columns(),
        draw=result.plot,
        interrupted=result.interrupted,
    )


def posterior(options: Namespace, console: Console) -> Report:
    """Estimate the parameters' posterior and the evidence, by importance sampling."""
    inputs, result = _sampled(sqmc.posterior, options, console)
    found = attributes(result, "effective_size n_evaluations modes")
    found |= {"log_evidence": attributes(result.log_evidence, "value stderr low high level")}
    found |= {"n_draws": options.draws, "priors": options.prior}
    return _posterior_report(inputs, result, found)


def pmmh(options: Namespace, console: Console) -> Report:
    """Draw from the parameters' posterior by particle MCMC."""
    inputs, result = _sampled(
        sqmc.pmmh, options, console, n_warmup=options.warmup, n_chains=options.chains
    )
    n_chains, n_draws = result.loglik.shape
    found = attributes(result, "n_warmup acceptance_rate")
    found |= {"n_chains": n_chains, "n_draws": n_draws, "priors": options.prior}
    return _posterior_report(inputs, result, found)
