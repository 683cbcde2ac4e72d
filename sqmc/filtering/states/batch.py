"""Filters a whole series."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, draw_seed
from sqmc.errors import ModelError, warn
from sqmc.filtering.accuracy import AGREEMENT, distance, doubt_message, stated_accuracy
from sqmc.filtering.blocks import check_blocks
from sqmc.filtering.exact.linear import LinearStates, normal_quantiles
from sqmc.filtering.findings import lost_mass
from sqmc.filtering.health import run_messages, upset_limit
from sqmc.filtering.planner import check_proposal, plan, plan_if_any
from sqmc.filtering.results import (
    FilterResult,
    Marginals,
    check_probabilities,
    data_names,
    deferred,
)
from sqmc.filtering.run import check_run
from sqmc.filtering.solvers.blocks import block_plan
from sqmc.filtering.solvers.plans import ExactStates, Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.starts import start_warnings
from sqmc.filtering.states.branches import mend
from sqmc.filtering.states.by_block import filter_by_block
from sqmc.filtering.states.by_unit import takes_panels
from sqmc.filtering.states.pictures import band_of, shown_from_clouds
from sqmc.filtering.states.predictions import predict_by_particles, predict_exactly
from sqmc.filtering.states.repair import (
    Clouds,
    Filtered,
    Mask,
    Task,
    error_bounds,
    repair,
    run_forward,
)
from sqmc.filtering.states.summed import filter_summed
from sqmc.filtering.twisting.diffuse import flat_steps
from sqmc.filtering.twisting.shifts import is_surprised
from sqmc.statespace.data import index_of, label_warnings, prepare
from sqmc.statespace.model import Model
from sqmc.statespace.stepping import component_names
from sqmc.wording import at_step, option

#: A run's standard deviations may be off by this many times as much as its means.
_SD_ALLOWANCE = 1.5
#: The draws from an exact law that a model's own quantities are worked out on.
_EXACT_DRAWS = 1024


class _Answer(NamedTuple):
    """The filtering laws that were settled on."""

    found: Filtered
    proposal: str
    reason: str
    accuracy: float
    warnings: list[str]
    #: An exact filter's findings if one applies, whether or not they are the answer.
    exact: ExactStates | None = None


def _exact_answer(task: Task, exact: ExactStates, reason: str) -> _Answer:
    def clouds(wanted: Mask) -> Clouds:
        times = np.flatnonzero(wanted).tolist()
        return ((time, exact.cloud(time, _EXACT_DRAWS, task.seed)) for time in times)

    ess = np.full(len(task.y), float(task.n_particles))
    return _Answer(
        Filtered(exact.filtered, exact.increments, ess, clouds), "exact", reason, 0.0, [], exact
    )


def _errors_against(exact: ExactStates, plain: Filtered, strict: bool) -> FloatArray:
    truth = exact.filtered
    errors = distance(plain.moments.mean, truth.mean, truth)
    sd_errors = distance(np.sqrt(plain.moments.var), np.sqrt(truth.var), truth)
    return np.maximum(errors, sd_errors / _SD_ALLOWANCE) if strict else errors


def _judged(answer: _Answer, task: Task, errors: FloatArray, remedy: str) -> _Answer:
    """Give an answer the accuracy and the warnings that these bounds on its errors earn."""
    errors[: task.first] = 0.0
    found, (accuracy, steps) = answer.found, stated_accuracy(errors, task.accuracy)
    ess = np.where(np.arange(len(task.y)) < task.first, np.inf, found.ess)
    warnings = [*answer.warnings, *run_messages(found.increments, ess, task.n_particles)]
    if steps.size and not (found.increments == -math.inf).any():
        warnings.append(doubt_message("The filtered means", steps, task.accuracy, remedy))
    if answer.exact:
        accuracy = errors.max()
    return answer._replace(accuracy=math.inf if warnings else accuracy, warnings=warnings)


def _summed_answer(task: Task, forward: Plan) -> _Answer:
    assert forward.summing is not None
    found, errors, held = filter_summed(task, forward.summing)
    if task.program.placement is not None:
        flat = flat_steps(task.program, task.y)[0]
        found.moments.var[flat], errors[flat.any(axis=1)] = np.inf, 0.0
    remedy = f"Raise {option('n_particles')}, and check the model against the data there."
    return _judged(
        _Answer(found, forward.name if held else "twisted", forward.reason, task.accuracy, []),
        task,
        errors,
        remedy,
    )


def settle(task: Task, requested: str) -> _Answer:
    """Make the plain run, and keep it if it holds or if no other was allowed."""
    may_change, diffuse = requested == "auto", task.program.structure.diffuse

    @functools.cache
    def check() -> Plan | None:
        return plan_if_any(Problem(task.program, task.y, Goal.CHECK))

    def replaced(other: Plan | None, failure: str) -> _Answer | None:
        if not (may_change and other and other.states):
            return None
        return _exact_answer(task, other.states, f"{failure}, and {other.reason}")

    if diffuse and may_change and (answer := replaced(check(), "the start is diffuse")):
        return answer
    forward = plan(Problem(task.program, task.y, Goal.FILTERING, requested))
    task = task._replace(program=task.program.placed(forward.proposal.placement))
    if forward.summing is not None:
        return _summed_answer(task, forward)
    try:
        plain = run_forward(task, forward.proposal)
    except ModelError:  # An observation with no noise has no density to weigh particles by.
        if answer := replaced(check(), "particles cannot be weighed"):
            return answer
        raise
    kept = _Answer(plain, forward.name, forward.reason, task.accuracy, [*forward.warnings])
    if task.accuracy == math.inf:
        return _judged(kept, task, np.zeros(1), "")
    upset = plain.ess < upset_limit(task.n_particles)
    second = (
        plan_if_any(Problem(task.program, task.y, Goal.CHECK, "twisted")) if diffuse else check()
    )
    if second and second.states:
        # A run that misses a rare regime has too little spread, which alone earns no warning.
        strict = may_change or isinstance(second.states, LinearStates)
        errors = _errors_against(second.states, plain, strict)
        kept, failed = kept._replace(exact=second.states), upset | (errors > task.accuracy)
        failure = f"the plain run failed {at_step(failed.argmax())}"
        if failed.any() and (answer := replaced(second, failure)):
            return answer
    else:
        errors = error_bounds(task, forward.proposal, plain, second)
    whole = functools.cache(lambda: plan(Problem(task.program, task.y, Goal.PATHS)))
    # Runs of any size may all miss a rare move, but then the data surprise them.
    if may_change and second is None and is_surprised(plain.increments, task.first):
        evidence = *whole().evidence, whole().loglik if whole().exact else -math.inf
        errors[:] = np.inf if lost_mass(plain.increments.sum(), evidence) else errors
    errors[: task.first] = 0.0
    if not may_change or (errors.max() <= task.accuracy and not forward.findings):
        remedy = f"Use {option('proposal', 'auto')}, which repairs such steps, or more particles."
        return _judged(kept, task, errors, remedy)

    def best_of(found: Filtered) -> _Answer:
        apart = distance(plain.moments.mean, found.moments.mean, found.moments)
        if not (failed := upset | (apart > AGREEMENT * task.accuracy)).any():
            return kept
        reason = f"the plain run failed {at_step(failed.argmax())}"
        return _Answer(found, "twisted", reason, task.accuracy, [])

    if not forward.findings and (mended := mend(task, forward.proposal, plain, errors, second)):
        return _judged(best_of(mended[0]), task, mended[1], "")
    if answer := replaced(whole(), "the plain run could not be shown to hold"):
        return answer
    repaired = repair(task, forward.proposal, plain, whole())
    kept = best_of(repaired.result()) if repaired.source.any() else kept
    kept = kept._replace(warnings=[*kept.warnings, *repaired.warnings])
    remedy = f"Raise {option('n_particles')}, and check the model against the data there."
    errors = repaired.error / AGREEMENT
    if task.program.placement is not None:
        # Until the data have fixed a flat start, its wide stand-in shows through.
        flat, var = flat_steps(task.program, task.y)[0], kept.found.moments.var
        early = np.asarray(flat.any(axis=1))
        var[early[:, None] & (flat | repaired.unsettled[:, None])], errors[early] = np.inf, 0.0
    return _judged(kept, task, errors, remedy)


def _quantiles(answer: _Answer, clouds: Callable[[], Clouds], levels: FloatArray) -> FloatArray:
    normal = normal_quantiles(answer.found.moments, levels)
    if answer.proposal == "exact" and isinstance(answer.exact, LinearStates):
        return normal
    quantiles = np.empty_like(normal)
    for time, cloud in clouds() if levels.size else ():
        quantiles[:, time] = cloud.quantiles(levels)
    return np.where(answer.found.moments.var == np.inf, normal, quantiles)


@takes_panels
def filter(
    model: Model,
    y: ArrayLike,
    *,
    n_particles: int = 1024,
    quantiles: ArrayLike | None = None,
    method: str = "sqmc",
    proposal: str = "auto",
    blocks: Iterable[Iterable[int | str]] | None = None,
    rng: RandomSource = None,
) -> FilterResult:
    """Estimate the law of each state given the observations up to it.

    One plain run is made and checked. If it holds it is the answer, and equals an `OnlineFilter`
    with the same seed. If not, an exact filter or twisted runs take its place.

    Parameters
    ----------
    model : Model
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values. A `Panel` gives a `PanelResult`.
    n_particles : int, default 1024
        Particles in the plain run. Means are held to ``0.25 sqrt(1024 / n_particles)`` standard
        deviations. Under 64 particles nothing is checked.
    quantiles : array_like, shape (Q,), optional
        Probabilities at which to give each state's quantiles.
    method : {"sqmc", "smc"}
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        With ``"auto"`` the plain run uses the model's own proposal if it has one, and otherwise
        the bootstrap. Any other choice is checked but never replaced. ``"twisted"`` adapts each
        step to its own observation. For the likelihood alone `loglik` is far more accurate.
    blocks : list of lists, optional
        As in `loglik`. The result is then approximate, with an unknown ``accuracy``, and has no
        predictions or residuals.
    rng : optional
        Anything ``numpy.random.default_rng`` takes.

    Returns
    -------
    FilterResult
        An observation that no particle can explain has increment -inf and ``ess`` 0, and the
        filter goes on with equal weights.

    Warns
    -----
    ReliabilityWarning
        If some steps could not be shown to be accurate, or an observation is impossible.
    """
    probabilities, seed = check_probabilities(quantiles), draw_seed(rng)
    program, values = prepare(model, y)
    check_proposal(program, proposal)
    task = Task(program, values, check_run(program, n_particles, method), method, seed)
    if checked := check_blocks(program, blocks, proposal):
        chosen = block_plan(Problem(program, values, Goal.FILTERING, method=method), checked)
        fields = filter_by_block(chosen, task.n_particles, seed, probabilities)
        fields["warnings"] = (*label_warnings(model, y), *warn(fields["warnings"]))
        labels: Any = {"index": index_of(y), "components": component_names(model)}
        return FilterResult(
            **fields, **labels, probabilities=probabilities, _y=values, _y_names=data_names(y)
        )
    answer = settle(task, proposal)
    # A plain run that holds has found the states within the initial law's reach.
    held = answer.proposal in ("bootstrap", "guided") and answer.accuracy < math.inf
    conflicts = [] if held else start_warnings(program, values)
    found, band = answer.found, band_of(probabilities)
    clouds = functools.partial(found.replay, np.ones(len(values), bool))

    def predict() -> tuple[Marginals, FloatArray]:
        if isinstance(answer.exact, LinearStates):
            return predict_exactly(answer.exact, values, band)
        own = task.part(-1 - len(task.companions()), task.n_particles)
        return predict_by_particles(program, values, clouds(), band, own.n_particles, own.seed)

    return FilterResult(
        mean=found.moments.mean,
        var=found.moments.var,
        probabilities=probabilities,
        quantiles=_quantiles(answer, clouds, probabilities),
        index=index_of(y),
        components=component_names(model),
        warnings=(*label_warnings(model, y), *warn([*conflicts, *answer.warnings])),
        accuracy=float(answer.accuracy),
        loglik=float(found.increments.sum()),
        increments=found.increments,
        ess=found.ess,
        proposal=answer.proposal,
        proposal_reason=answer.reason,
        _y=values,
        _y_names=data_names(y),
        _checks=deferred(program, predict),
        _shown=deferred(program, lambda: shown_from_clouds(program, clouds(), band)),
    )
