"""Binomial counts with a latent AR(1)."""

from typing import Any

import sqmc
from sqmc.distributions import Binomial, Normal
from sqmc.maths import expit


class BinomialAR(sqmc.Model):
    """Successes in a fixed number of trials, with log odds ``mu`` plus an AR(1).

    The defaults are the fit to the thalamic spike counts of Temereanca et al. (2008).

    Parameters
    ----------
    n_trials : int
        Trials at each step.
    mu : float
        The log odds when the state is zero.
    phi, sigma : float
        Persistence of the state, and the standard deviation of its shocks and of its first value.
    """

    n_trials: int = sqmc.param(50, bounds=(0, None))
    mu: float = 0.0
    phi: float = 0.9981
    sigma: float = sqmc.param(0.33, bounds=(0, None))

    def initial(self) -> Normal:
        return Normal(0.0, self.sigma)

    def transition(self, t: int, x: Any) -> Normal:
        return Normal(self.phi * x, self.sigma)

    def observation(self, t: int, x: Any) -> Binomial:
        return Binomial(self.n_trials, expit(self.mu + x))
