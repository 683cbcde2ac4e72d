"""Finds the log-likelihood against which errors are measured."""

import math
import numbers
import warnings
from typing import Any, NamedTuple

from sqmc.errors import ReliabilityWarning
from sqmc.filtering.planner import plan, plan_if_any
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.states.grid_filter import grid_filter
from sqmc.filtering.workspace import MAX_PARTICLES
from sqmc.inference.estimator import Estimator
from sqmc.inference.loglik import pool
from sqmc.replication.running import Execution

# Even at the Monte Carlo rate, 16 runs of 16 times the size add only 1/256 to the smallest error.
_LARGER, _N_RUNS, _LEAST_SIZE = 16, 16, 4096


class Truth(NamedTuple):
    """A reference log-likelihood, where it came from, and how far off it may be."""

    value: float
    source: str
    description: str
    error: float = 0.0
    warnings: tuple[str, ...] = ()


def given_truth(value: Any) -> Truth:
    """Check a user's own reference value."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"truth must be the log-likelihood as a number, or None, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"truth must be finite, not {value!r}. Leave it out to have it computed.")
    return Truth(float(value), "given", "as given")


def _exact_truth(estimator: Estimator) -> Truth | None:
    program, y = estimator.program, estimator.y
    found = plan_if_any(Problem(program, y, Goal.APPROXIMATION))
    if found and found.name == "kalman":
        return Truth(found.loglik, "kalman", "from the Kalman filter")
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        result = attempt(grid_filter, program.model, y)
    if isinstance(result, Declined) or result.warnings:
        return None
    description = f"from a grid filter of {len(result.grid):,} points"
    return Truth(result.loglik, "grid", description, result.error)


def find_truth(estimator: Estimator, largest: int, seed: int, execution: Execution) -> Truth:
    """Return an exact filter's value, or else that of runs far larger than ``largest``."""
    if (exact := _exact_truth(estimator)) is not None:
        return exact
    best = plan(Problem(estimator.program, estimator.y, Goal.PARTICLES))
    size = min(max(1 << (_LARGER * largest - 1).bit_length(), _LEAST_SIZE), MAX_PARTICLES)
    estimate = pool(best, best.replicate(size, _N_RUNS, seed, execution), 0.95)
    if estimate.value == -math.inf:
        raise ValueError(f"There is no likelihood to measure errors from. {estimate.warnings[-1]}")
    description = f"from {_N_RUNS} {estimate.proposal} SQMC runs of {size:,} particles"
    inherited = tuple(f"In the runs that stand for the truth: {text}" for text in estimate.warnings)
    return Truth(estimate.value, "run", description, estimate.stderr, inherited)
