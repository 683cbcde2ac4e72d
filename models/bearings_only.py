"""Tracking from angles alone."""

from typing import Any

import sqmc
from sqmc.distributions import Distribution, Independent, MvNormal, Normal
from sqmc.maths import arctan2, exp, floor, log1p, pi


def wrap(angle: Any) -> Any:
    """Return the same direction as an angle in [-pi, pi)."""
    return angle - 2 * pi * floor(angle / (2 * pi) + 0.5)


class Bearing(Distribution):
    """A normal law wrapped round the circle, accurate to 1e-8 for a scale up to 1."""

    loc: Any
    scale: Any

    def ppf(self, u: Any) -> Any:
        return wrap(Normal(self.loc, self.scale).ppf(u))

    def logpdf(self, x: Any) -> Any:
        near = abs(wrap(x - self.loc))
        other_way = exp(-2 * pi * (pi - near) / self.scale**2)
        return Normal(0.0, self.scale).logpdf(near) + log1p(other_way)


class BearingsOnly(sqmc.Model):
    """A target with random acceleration, whose bearing is measured from the origin.

    The state is (east, east velocity, north, north velocity), as in Gordon, Salmond and Smith
    (1993). Bearings are in radians, anticlockwise from east.

    Parameters
    ----------
    acceleration, bearing_scale : float
        Standard deviations of the acceleration and of a bearing's error.
    initial_mean, initial_scale : array_like, shape (4,)
        Means and standard deviations of the first state.
    """

    acceleration: float = sqmc.param(0.001, bounds=(0, None))
    bearing_scale: float = sqmc.param(0.005, bounds=(0, 1))
    initial_mean: Any = sqmc.param((-0.05, 0.001, 0.7, -0.055), fixed=True)
    initial_scale: Any = sqmc.param((0.1, 0.005, 0.1, 0.01), bounds=(0, None), fixed=True)

    def __post_init__(self) -> None:
        self.require_shapes(initial_mean=(4,), initial_scale=(4,))

    def initial(self) -> Independent:
        mean, scale = self.initial_mean, self.initial_scale
        return Independent(
            Normal(mean[0], scale[0]),
            Normal(mean[1], scale[1]),
            Normal(mean[2], scale[2]),
            Normal(mean[3], scale[3]),
        )

    def transition(self, t: int, x: Any) -> Independent:
        east, east_velocity, north, north_velocity = x
        push = ((0.25, 0.5), (0.5, 1.0))  # One acceleration moves both position and velocity.
        return Independent(
            MvNormal((east + east_velocity, east_velocity), push, self.acceleration),
            MvNormal((north + north_velocity, north_velocity), push, self.acceleration),
        )

    def observation(self, t: int, x: Any) -> Bearing:
        return Bearing(arctan2(x[2], x[0]), self.bearing_scale)
