"""The standard nonlinear test case."""

from typing import Any

import sqmc
from sqmc.distributions import Normal
from sqmc.maths import cos, sqrt


class NonlinearToy(sqmc.Model):
    """The model of Gordon, Salmond and Smith (1993), as in Gerber (2015), model (16).

    The observation sees only the square of the state, so the filtering law is often bimodal.

    Parameters
    ----------
    state_variance, observation_variance, initial_variance : float
        Variances of the transition, the observation and the first state.
    """

    state_variance: float = sqmc.param(10.0, bounds=(0, None))
    observation_variance: float = sqmc.param(1.0, bounds=(0, None))
    initial_variance: float = sqmc.param(2.0, bounds=(0, None), fixed=True)

    def initial(self) -> Normal:
        return Normal(0.0, sqrt(self.initial_variance))

    def transition(self, t: int, x: Any) -> Normal:
        return Normal(0.5 * x + 25 * x / (1 + x * x) + 8 * cos(1.2 * t), sqrt(self.state_variance))

    def observation(self, t: int, x: Any) -> Normal:
        return Normal(x * x / 20, sqrt(self.observation_variance))
