"""Quantiles for intervals, without the cost of importing scipy.stats."""

import math

from sqmc.arguments import check_level


def t_quantile(level: float, degrees_of_freedom: float) -> float:
    """Return the number of standard errors in half of a two-sided Student t interval.

    Parameters
    ----------
    level : float
        The confidence level, such as 0.95.
    degrees_of_freedom : float
        R - 1 for R replicates.
    """
    if not degrees_of_freedom > 0:
        raise ValueError(f"degrees_of_freedom must be positive, not {degrees_of_freedom!r}.")
    return upper_quantile((1 - check_level(level)) / 2, degrees_of_freedom)


def upper_quantile(tail: float, degrees_of_freedom: float = math.inf) -> float:
    """Return what Student's t, by default the normal law, exceeds with probability ``tail``."""
    from scipy.special import ndtri, stdtrit  # Takes longer to load than NumPy.

    # The lower tail keeps its digits when the level is next to 1.
    if degrees_of_freedom == math.inf:
        return -float(ndtri(tail))
    return -float(stdtrit(degrees_of_freedom, tail))
