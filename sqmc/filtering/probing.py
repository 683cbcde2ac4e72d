"""The one guarded way to evaluate a model where no particle has been."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sqmc.statespace.placement import UnidentifiedError

Result = TypeVar("Result")


class Declined(NamedTuple):
    """Why some work has no result, as a clause, and any error that stopped it."""

    reason: str = ""
    error: Exception | None = None


def attempt(work: Callable[..., Result], *arguments: Any) -> Result | Declined:
    """Do work that visits states which the model may never reach, and may refuse by any error.

    A real fault is met again by the runs, which report it. Data that cannot identify a diffuse
    start have no likelihood by any method, so that error passes.
    """
    try:
        with np.errstate(all="ignore"):
            return work(*arguments)
    except (CancelledError, Warning, UnidentifiedError):
        raise
    except Exception as error:
        return Declined(f"it failed ({type(error).__name__}: {str(error).rstrip('.')})", error)
