"""Finds how many particles an accuracy needs."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from sqmc.arguments import RandomSource, check_positive, check_replicates, draw_seed
from sqmc.errors import warn
from sqmc.inference.estimator import execution_for
from sqmc.inference.panels.estimator import AnyEstimator, AnyPlan, checked_estimator
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel, all_rows
from sqmc.wording import option

#: The default cap on the random numbers in one batch of runs: about a minute of one core.
MAX_WORK = 2e9
#: The sizes searched. Smaller runs are all overhead, and larger ones strain the memory.
FIRST_SIZE, _LAST_SIZE = 32, 2**22
#: A small pilot's standard deviation may be huge, and then says little of the size needed.
_LONGEST_JUMP = 16


def largest_size(estimator: AnyEstimator, n_runs: int, max_work: float, least: int = 1) -> int:
    """Return the largest power of two at which so many runs stay within the work cap."""
    affordable = int(max_work / (n_runs * work_of(estimator)))
    return min(1 << max(affordable, least).bit_length() - 1, _LAST_SIZE)


def work_of(estimator: AnyEstimator) -> int:
    """Return about how many random numbers one particle takes in a run."""
    return len(all_rows(estimator.y)) * estimator.program.structure.n_noise


def search_size(
    sd_at: Callable[[int], float], suffices: Callable[[int, float], bool], first: int, largest: int
) -> int:
    """Return the first size, doubling, whose measured standard deviation suffices.

    If none below ``largest`` does, that is returned with no pilot spent on it.
    """
    size = first
    while size < largest and not suffices(size, sd := sd_at(size)):
        # The standard deviation falls no faster than about 1 / N, so this seldom overshoots.
        jump = 2
        while jump < _LONGEST_JUMP and not suffices(2 * jump * size, sd / (2 * jump)):
            jump *= 2
        size *= jump
    return min(size, largest)


def size_for_sd(
    plan: AnyPlan, target_sd: float, n_runs: int, largest: int, seed: int, execution: Execution
) -> int:
    """Return a size whose runs have a standard deviation within the target, or the largest."""

    def sd_at(size: int) -> float:
        pilot = plan.replicate(size, n_runs, derive_seed(seed, size), execution)
        sd = pilot.sd if pilot.sd > pilot.rounding else 0.0
        return max(sd, 2 * target_sd) if pilot.collapsed else sd

    return search_size(sd_at, lambda _, sd: sd <= target_sd, FIRST_SIZE, largest)


def cap_warning(goal: str, reached: float, n_particles: int, max_work: float) -> str:
    """Say that the work cap stopped a search."""
    return (
        f"The work cap stopped the search at {n_particles:,} particles, with {reached:.2g} in "
        f"place of {goal}. Ask for less accuracy, or raise {option('max_work')} from "
        f"{max_work:.3g}."
    )


def choose_n_particles(
    model: Model,
    y: ArrayLike | Panel,
    target_sd: float,
    *,
    n_replicates: int = 32,
    max_work: float = MAX_WORK,
    method: str = "sqmc",
    proposal: str = "auto",
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> int:
    """Return a number of particles at which one run's log-likelihood is as precise as asked.

    Parameters
    ----------
    model : Model
    y : array_like of shape (T,) or (T, k), or Panel
    target_sd : float
        The standard deviation wanted of one run.
    n_replicates : int, default 32
        Runs in each pilot. With 32 a standard deviation is known to about 13%.
    max_work, method, proposal, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    int
        A power of two, from 32 up.

    Warns
    -----
    ReliabilityWarning
        If the work cap is reached first. The largest size within the cap is returned.
    """
    target_sd = check_positive("target_sd", target_sd)
    max_work = check_positive("max_work", max_work)
    n_replicates = check_replicates(n_replicates)
    seed = draw_seed(rng)
    estimator = checked_estimator(model, y, FIRST_SIZE, method, proposal)
    execution, plan = (
        execution_for(estimator.program, workers, executor, progress),
        estimator.plan(),
    )
    largest = largest_size(estimator, n_replicates, max_work)
    size = size_for_sd(plan, target_sd, n_replicates, largest, seed, execution)
    warnings = list(plan.warnings)
    if size == largest:
        last = plan.replicate(size, n_replicates, seed, execution)
        if last.sd > target_sd:
            goal = f"a standard deviation of {target_sd:g}"
            warnings.append(cap_warning(goal, last.sd, size, max_work))
        warnings += last.warnings()
    warn(warnings)
    return size
