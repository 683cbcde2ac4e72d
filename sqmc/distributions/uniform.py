"""The uniform distribution."""

import math
from typing import Any

from sqmc.distributions.base import Distribution
from sqmc.distributions.scalar import is_probability, on_floats, positive, restrict
from sqmc.maths import log, where


class Uniform(Distribution):
    """The uniform distribution on an interval.

    Parameters
    ----------
    low, high : float, default 0 and 1
        The interval's ends, both finite. SciPy's second argument is the width instead.
    """

    low: Any = 0.0
    high: Any = 1.0

    @on_floats
    def ppf(self, u: Any) -> Any:
        width = self.high - self.low
        # Measured from the nearer end, so that rounding never leaves the interval.
        x = where(u < 0.5, self.low + u * width, self.high - (1.0 - u) * width)
        return where(is_probability(u) & (width >= 0) & (width < math.inf), x, math.nan)

    @on_floats
    def logpdf(self, x: Any) -> Any:
        width = self.high - self.low
        inside = (x >= self.low) & (x <= self.high)
        return restrict(0.0 - log(width), x, inside=inside, legal=positive(width))

    def support(self) -> tuple[float, float]:
        return float(self.low), float(self.high)
