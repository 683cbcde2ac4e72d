"""The normal distribution."""

import math
from typing import Any

from sqmc.distributions.base import Distribution
from sqmc.distributions.scalar import drawing_scale, on_floats
from sqmc.maths import log, ndtri, where

LOG_ROOT_TWO_PI = 0.5 * math.log(math.tau)


class Normal(Distribution):
    """The normal distribution.

    Parameters
    ----------
    loc : float, default 0
        Mean.
    scale : float, default 1
        Standard deviation. Zero gives a constant, which can be drawn but has no density.
    """

    loc: Any = 0.0
    scale: Any = 1.0

    @on_floats
    def ppf(self, u: Any) -> Any:
        return Normal._from_normal(self, ndtri(u))

    @on_floats
    def logpdf(self, x: Any) -> Any:
        scale = where(self.scale > 0, self.scale, math.nan)
        z = (x - self.loc) / scale
        return -0.5 * z * z - (log(scale) + LOG_ROOT_TWO_PI)

    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def _gaussian(self) -> bool:
        return True

    def _from_normal(self, z: Any) -> Any:
        return self.loc + drawing_scale(self.scale) * z
