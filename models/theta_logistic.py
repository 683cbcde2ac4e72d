"""Theta-logistic population growth."""

from typing import Any

import sqmc
from sqmc.distributions import Normal
from sqmc.maths import exp


class ThetaLogistic(sqmc.Model):
    """Log abundance that grows by ``tau0 - tau1 exp(tau2 x)`` a step, seen with Gaussian noise.

    Parameters
    ----------
    tau0, tau1, tau2 : float
        Growth rate at low density, and the strength and shape of density dependence.
    state_scale, observation_scale : float
        Standard deviations of the growth and of the observation.
    initial_mean, initial_scale : float
        The law of the first state.
    """

    tau0: float = 0.15
    tau1: float = sqmc.param(0.12, bounds=(0, None))
    tau2: float = sqmc.param(0.1, bounds=(0, None))
    state_scale: float = sqmc.param(0.47, bounds=(0, None))
    observation_scale: float = sqmc.param(0.39, bounds=(0, None))
    initial_mean: float = sqmc.param(0.0, fixed=True)
    initial_scale: float = sqmc.param(1.0, bounds=(0, None), fixed=True)

    def initial(self) -> Normal:
        return Normal(self.initial_mean, self.initial_scale)

    def transition(self, t: int, x: Any) -> Normal:
        return Normal(x + self.tau0 - self.tau1 * exp(self.tau2 * x), self.state_scale)

    def observation(self, t: int, x: Any) -> Normal:
        return Normal(x, self.observation_scale)
