"""The Laplace distribution."""

import math
from typing import Any

from sqmc.distributions.base import Distribution
from sqmc.distributions.scalar import drawing_scale, on_floats
from sqmc.maths import log, minimum, where


class Laplace(Distribution):
    """The Laplace, or double exponential, distribution.

    Parameters
    ----------
    loc : float, default 0
        Centre.
    scale : float, default 1
        Mean distance from the centre. The standard deviation is ``scale * sqrt(2)``.
    """

    loc: Any = 0.0
    scale: Any = 1.0

    @on_floats
    def ppf(self, u: Any) -> Any:
        log_tails = log(2.0 * minimum(u, 1.0 - u))
        return self.loc + drawing_scale(self.scale) * where(u <= 0.5, log_tails, -log_tails)

    @on_floats
    def logpdf(self, x: Any) -> Any:
        scale = where(self.scale > 0, self.scale, math.nan)
        return -abs(x - self.loc) / scale - log(2.0 * scale)

    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf
