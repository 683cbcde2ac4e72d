"""Reads the signs of trouble in a filter's per-step summaries."""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.wording import at_step, missing_value

_FEW_PARTICLES, _UPSET_PARTICLES = 5.0, 12.0


def first_impossible_step(increments: FloatArray) -> int | None:
    """Return the first step at which every particle had weight zero, if any."""
    impossible = increments == -np.inf
    return int(impossible.argmax()) if impossible.any() else None


def impossible_message(step: int, unit: str = "particle") -> str:
    """Say that a likelihood is zero, and what to do."""
    return (
        f"No {unit} can explain the observation {at_step(step)}, so the log-likelihood is -inf. "
        f"Check that observation and the parameters; if it is possible but rare, use more {unit}s."
    )


def impossible_error(step: int) -> ValueError:
    """Return the error for a call that has no answer once the likelihood is zero."""
    return ValueError(
        f"No particle can explain the observation {at_step(step)}, so the states have no law. "
        f"Check that observation and the parameters, or mark it as missing with {missing_value()}."
    )


def collapse_limit(n_particles: int) -> float:
    """Return the effective sample size below which a step's weights have collapsed."""
    return min(_FEW_PARTICLES, n_particles / 4)


def upset_limit(n_particles: int) -> float:
    """Return the effective sample size below which an online filter takes a step again."""
    return max(collapse_limit(n_particles), min(_UPSET_PARTICLES, n_particles / 64))


def collapse_messages(ess: FloatArray, n_particles: int, first_step: int = 0) -> list[str]:
    """Return a warning if the weights collapsed at some step. An impossible step has ``ess`` 0."""
    collapsed = (ess > 0) & (ess < collapse_limit(n_particles))
    if not collapsed.any():
        return []
    worst, others = np.where(collapsed, ess, np.inf).argmin(), collapsed.sum() - 1
    return [
        f"The weights collapsed {at_step(first_step + int(worst))}"
        + (f" and {others} other(s)" if others else "")
        + f": the effective sample size was {ess[worst]:.1f} of {n_particles:,}, so the result "
        "may be far off. Check that observation, and use more particles or a better proposal."
    ]


def run_messages(increments: FloatArray, ess: FloatArray, n_particles: int) -> list[str]:
    """Return the warnings that one run earns."""
    step = first_impossible_step(increments)
    impossible = [] if step is None else [impossible_message(step)]
    return impossible + collapse_messages(ess, n_particles)
