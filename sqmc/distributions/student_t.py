"""Student's t distribution."""

import math
from typing import Any

from sqmc.compiler.lanes import lane_by_lane
from sqmc.compiler.lifting import lift
from sqmc.distributions.base import Distribution
from sqmc.distributions.normal import LOG_ROOT_TWO_PI
from sqmc.distributions.scalar import drawing_scale, on_floats
from sqmc.maths import exp, log, log1p, minimum, ndtri, sqrt, where
from sqmc.special.gamma_density import log_gamma_density
from sqmc.special.student_quantiles import student_stretch


@lane_by_lane
def _stretch(df: float, u: float, z: float, s: float) -> float:
    return student_stretch(df, u, z, s)


def _standard(df: Any, u: Any) -> Any:
    z = ndtri(u)
    return z * exp(_stretch(df, u, z, 1.0 / sqrt(df)))


@lift(_standard)
def _student_quantile(df: Any, u: Any, /) -> Any:
    """In a graph this is one operation, since its parts have no derivatives at the median."""
    return _standard(df, u)


vars(_student_quantile)["link"] = vars(_stretch)["link"]


class StudentT(Distribution):
    """Student's t distribution.

    Parameters
    ----------
    df : float
        Degrees of freedom, positive. Infinity gives the normal law.
    loc : float, default 0
        Centre.
    scale : float, default 1
        Scale. The standard deviation is ``scale * sqrt(df / (df - 2))``.
    """

    df: Any
    loc: Any = 0.0
    scale: Any = 1.0

    @on_floats
    def ppf(self, u: Any) -> Any:
        return self.loc + drawing_scale(self.scale) * _student_quantile(self.df, u)

    @on_floats
    def logpdf(self, x: Any) -> Any:
        df = where(self.df > 0, minimum(self.df, 1e100), math.nan)
        scale = where(self.scale > 0, self.scale, math.nan)
        half = 0.5 * df
        # This is log(Gamma(half + 1/2) / Gamma(half) / sqrt(half)), without the cancellation.
        constant = log_gamma_density(half, half) - log_gamma_density(half + 0.5, half)
        size = abs(x - self.loc) / (scale * sqrt(df))
        huge = size > 1e100  # Its square might overflow, and adding 1 changes nothing.
        fall = where(huge, df + 1.0, half + 0.5) * log1p(where(huge, size, size * size))
        return (constant - LOG_ROOT_TWO_PI - log(scale)) - fall

    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf
