"""Quantiles for intervals, without the cost of importing scipy.stats."""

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
    from scipy.special import stdtrit  # Takes a fifth of a second to load.

    if not degrees_of_freedom > 0:
        raise ValueError(f"degrees_of_freedom must be positive, not {degrees_of_freedom!r}.")
    # The lower tail keeps its digits when the level is next to 1.
    return -float(stdtrit(degrees_of_freedom, (1 - check_level(level)) / 2))
