"""The exponential distribution."""

import math
from typing import Any

from sqmc.distributions.base import Distribution
from sqmc.distributions.scalar import drawing_scale, on_floats, restrict
from sqmc.maths import log, log1p, where


class Exponential(Distribution):
    """The exponential distribution.

    Parameters
    ----------
    scale : float, default 1
        Mean, which is one over the rate.
    """

    scale: Any = 1.0

    @on_floats
    def ppf(self, u: Any) -> Any:
        return drawing_scale(self.scale) * where(u >= 0, 0.0 - log1p(-u), math.nan)

    @on_floats
    def logpdf(self, x: Any) -> Any:
        log_density = -x / self.scale - log(self.scale)
        return restrict(log_density, x, inside=(x >= 0) & (x < math.inf), legal=self.scale > 0)

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf
