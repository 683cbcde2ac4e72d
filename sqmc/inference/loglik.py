"""The log-likelihood with its interval."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import RandomSource, check_level, check_positive, check_replicates, draw_seed
from sqmc.errors import warn
from sqmc.filtering.blocks import too_many_components
from sqmc.filtering.findings import lost_mass
from sqmc.filtering.replicates import HOPELESS_SD, MAX_SD, Replicates, log_mean
from sqmc.filtering.solvers.blocks import BLOCK, BlockPlan
from sqmc.filtering.solvers.groups import GroupsPlan
from sqmc.filtering.solvers.plans import ASKED_FOR, Plan
from sqmc.filtering.starts import GROSS
from sqmc.inference.estimator import execution_for
from sqmc.inference.panels.estimator import AnyEstimator, AnyPlan, checked_estimator
from sqmc.inference.panels.parts import as_row
from sqmc.inference.panels.pooling import UnitEstimates, pool_units
from sqmc.inference.panels.replicates import PanelReplicates
from sqmc.inference.sizing import MAX_WORK, cap_warning, largest_size, size_for_sd
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.estimate import Estimate, matched_digits
from sqmc.replication.quantiles import t_quantile
from sqmc.replication.running import Execution
from sqmc.replication.summaries import standard_error
from sqmc.statespace.data import label_warnings
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel
from sqmc.statespace.placement import describe_components
from sqmc.wording import option

# Repeating the final runs until they look precise would favour intervals that are too short. So
# the search aims this much lower than it needs to, and repeats are rare.
_MARGIN = 1.5
#: However loose the tolerance, the search aims for a standard deviation at which intervals hold.
_SAFE_SD = 0.3
#: Fewer pilot runs say little of a standard deviation, and more are wasted on a power of two.
_FEWEST_PILOT_RUNS, _MOST_PILOT_RUNS = 16, 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class LikelihoodEstimate(Estimate):
    """An `Estimate` of a log-likelihood. Its ``replicates`` are the runs' log-likelihoods.

    Attributes
    ----------
    n_particles : int
        The number of particles in each run.
    method, proposal : str
        What was used; never ``"auto"``. An exact filter is the proposal ``"kalman"`` or ``"grid"``,
        and a block filter is ``"block"``.
    proposal_reason : str
        Why that proposal was used.
    by_unit : UnitEstimates or None
        For a `Panel`, each unit's part of the sum.

    Notes
    -----
    Runs that are far too noisy, or are known to have missed much of the probability, say only
    that the truth is unlikely to be below ``low``. Then ``stderr`` and ``high`` are infinite.
    """

    n_particles: int
    method: str
    proposal: str
    proposal_reason: str = ""
    by_unit: UnitEstimates | None = None

    @property
    def approximate(self) -> bool:
        """Whether it is a block filter's, whose interval need not cover the true likelihood."""
        return self.proposal == BLOCK

    def __str__(self) -> str:
        if math.isfinite(self.value) and self.high == math.inf and not self.approximate:
            return f"unknown, but probably above {self.low:.6g}"
        if self.approximate:
            value, error = matched_digits(self.stderr, self.value, self.stderr)
            return f"{value} (approximate, by a block filter; Monte Carlo error {error})"
        return super().__str__()


def _by_group(plan: GroupsPlan, replicates: Replicates) -> PanelReplicates:
    """Return the runs of groups that never interact as those of a panel's units."""
    plans = [group.plan for group in plan.groups]
    names = tuple(describe_components(plan.program.model, one.components) for one in plan.groups)
    return PanelReplicates(
        np.array([list(map(as_row, run.parts)) for run in replicates.runs]),
        replicates.n_particles,
        names,
        np.full(len(plans), replicates.n_particles),
        {k: own.evidence for k, own in enumerate(plans)},
        {name: own.warnings_at(math.inf) for name, own in zip(names, plans, strict=True)},
    )


def _of_group(warning: str) -> str:
    return re.sub(r"^Unit '(.*?)':", r"In \1:", warning).replace("unit(s)", "group(s)")


def _pool_blocks(plan: BlockPlan, replicates: Replicates, level: float) -> dict[str, Any]:
    """Average each block's likelihoods, and add the logs. Blocks' errors may be correlated."""
    blocks = [
        Replicates(list(runs), replicates.n_particles)
        for runs in zip(*(run.parts for run in replicates.runs), strict=True)
    ]
    means = np.array([log_mean(block.logliks)[0] for block in blocks])
    value, stderr = float(means.sum()), math.inf
    if value > -math.inf:
        shares = sum(
            np.exp(block.logliks - mean) for block, mean in zip(blocks, means, strict=True)
        )
        stderr = max(float(standard_error(np.array(shares))), replicates.rounding)
    half_width = t_quantile(level, len(replicates.runs) - 1) * stderr
    noisiest = max(range(len(blocks)), key=lambda k: blocks[k].sd)
    own = [f"Block {noisiest}, the noisiest: {text}" for text in blocks[noisiest].warnings()]
    high = value + half_width if blocks[noisiest].sd < HOPELESS_SD else math.inf
    interval = {"stderr": stderr, "low": value - half_width, "high": high}
    return {"value": value, **interval, "warnings": (*plan.warnings, *own)}


def pool(
    plan: AnyPlan, replicates: Replicates | PanelReplicates, level: float
) -> LikelihoodEstimate:
    """Return the log of the mean likelihood, with its delta-method interval. Raises no warning."""
    common: dict[str, Any] = {
        "level": level,
        "replicates": replicates.logliks,
        "n_particles": replicates.n_particles,
        "method": plan.method,
        "proposal": plan.name,
        "proposal_reason": plan.reason,
    }
    if isinstance(replicates, PanelReplicates):
        return LikelihoodEstimate(**pool_units(replicates, level), **common)
    if isinstance(plan, BlockPlan):
        return LikelihoodEstimate(**_pool_blocks(plan, replicates, level), **common)
    if isinstance(plan, GroupsPlan):
        found = pool_units(_by_group(plan, replicates), level)
        found.update(by_unit=None, warnings=tuple(map(_of_group, found["warnings"])))
        return LikelihoodEstimate(**found, **common)
    value, stderr = log_mean(replicates.logliks)
    stderr = max(stderr, replicates.rounding)
    half_width = t_quantile(level, len(replicates.runs) - 1) * stderr
    low, high = value - half_width, value + half_width if value > -math.inf else math.inf
    assert isinstance(plan, Plan)  # Only a panel's runs come from any other.
    warnings = (*plan.warnings_at(high), *replicates.warnings(plan.reason == ASKED_FOR))
    if replicates.sd > MAX_SD:
        warnings += tuple(too_many_components(plan.program))
    if lost_mass(high, plan.evidence) or HOPELESS_SD < replicates.sd < math.inf:
        # By Markov's inequality, this end holds for any unbiased estimate.
        stderr, low, high = math.inf, value + math.log(1 - level), math.inf
    interval: dict[str, Any] = {"stderr": stderr, "low": low, "high": high}
    return LikelihoodEstimate(value=value, **interval, warnings=warnings, **common)


def _to_tolerance(
    estimator: AnyEstimator,
    plan: AnyPlan,
    tol: float,
    n_replicates: int,
    level: float,
    max_work: float,
    seed: int,
    execution: Execution,
) -> LikelihoodEstimate:
    sufficient_sd = tol * math.sqrt(n_replicates) / t_quantile(level, n_replicates - 1)
    n_units = len(estimator.y) if isinstance(estimator.y, Panel) else 1
    target_sd = min(sufficient_sd / _MARGIN, _SAFE_SD * math.sqrt(n_units))
    n_pilots = min(max(n_replicates, _FEWEST_PILOT_RUNS), _MOST_PILOT_RUNS)
    largest = largest_size(estimator, max(n_replicates, n_pilots), max_work)
    size = size_for_sd(plan, target_sd, n_pilots, largest, derive_seed(seed, 0), execution)
    for attempt in itertools.count(1):
        replicates = plan.replicate(size, n_replicates, derive_seed(seed, attempt), execution)
        estimate = pool(plan, replicates, level)
        reached = estimate.half_width
        if reached <= tol:
            return estimate
        if estimate.stderr == replicates.rounding:
            warning = f"{option('tol')} is {tol:g}, but rounding error allows only {reached:.2g}."
            break
        if size == largest:
            warning = cap_warning(f"a half-width of {tol:g}", reached, size, max_work)
            break
        size *= 2
    return dataclasses.replace(estimate, warnings=(*estimate.warnings, warning))


def loglik(
    model: Model,
    y: ArrayLike | Panel,
    *,
    n_particles: int = 1024,
    n_replicates: int = 16,
    tol: float | None = None,
    level: float = 0.95,
    max_work: float = MAX_WORK,
    method: str = "sqmc",
    proposal: str = "auto",
    blocks: Iterable[Iterable[int | str]] | None = None,
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> LikelihoodEstimate:
    """Estimate a model's log-likelihood, with an interval for the Monte Carlo error.

    Parameters
    ----------
    model : Model
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values.
    n_particles : int, default 1024
        Particles in each run, up to 2**26. Powers of two do best. Not used with ``tol``.
    n_replicates : int, default 16
        Independent runs, at least 2.
    tol : float, optional
        The half-width wanted. Pilots choose the number of particles, and fresh runs then give
        the estimate.
    level : float, default 0.95
        The confidence level.
    max_work : float, default 2e9
        With ``tol``, the cap on particles x replicates x steps x random numbers a step.
    method : {"sqmc", "smc"}
        Scrambled Sobol' points, or an ordinary filter with systematic resampling.
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        How particles move. ``"auto"`` needs none where the model has an exact filter, unless
        ``method`` is ``"smc"``. Otherwise it picks the best that the model supports.
    blocks : list of lists, optional
        Sets of components, by position or name, for a block particle filter. It serves many weakly
        coupled places, but is biased: the result is ``approximate``, and its interval allows for
        Monte Carlo error only.
    rng : optional
        Anything ``numpy.random.default_rng`` takes.
    workers : int, optional
        Threads to use: by default the usable cores. It never changes the result.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the replicates in place of threads. It never changes the result.
    progress : bool, default False
        Show a bar on standard error.

    Returns
    -------
    LikelihoodEstimate
        The log of the mean of the likelihoods. A run in which no particle explains some
        observation counts as likelihood zero. If all do, the value is -inf and the interval is
        the whole line.

    Warns
    -----
    ReliabilityWarning
        If the runs vary too much for the interval to hold, the weights collapse, an observation
        is impossible, or ``tol`` is not reached.
    """
    n_replicates = check_replicates(n_replicates)
    level = check_level(level)
    tol = None if tol is None else check_positive("tol", tol)
    max_work = check_positive("max_work", max_work)
    seed = draw_seed(rng)
    estimator = checked_estimator(model, y, n_particles, method, proposal, blocks)
    execution, plan = (
        execution_for(estimator.program, workers, executor, progress),
        estimator.plan(),
    )
    if tol is None:
        estimate = pool(plan, plan.replicate(n_particles, n_replicates, seed, execution), level)
    else:
        estimate = _to_tolerance(
            estimator, plan, tol, n_replicates, level, max_work, seed, execution
        )
    conflicts = estimator.start_warnings(estimator.model, GROSS)
    warnings = (*label_warnings(model, y), *warn([*conflicts, *estimate.warnings]))
    return dataclasses.replace(estimate, warnings=warnings)
