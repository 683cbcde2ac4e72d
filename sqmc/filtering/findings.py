"""Reasons to distrust particles that their own agreement cannot show. They are data until shown."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from sqmc.arguments import FloatArray
from sqmc.wording import at_step, option

#: A log-normal pilot is this far above the truth less than once in 1,000 runs, whatever its sd.
PILOT_MARGIN = 5.0


class Shift(NamedTuple):
    """The data leave the particles behind."""

    step: int
    #: (2, d): the least and the greatest of the states that would fit those data.
    limits: FloatArray
    #: (T,): at shifted steps, the log density midway between leaping and staying behind; else -inf.
    log_densities: FloatArray

    @property
    def warning(self) -> str:
        return (
            f"The data shift {at_step(self.step)} by far more than the state's noise allows, and "
            "particles take them for outliers, so the likelihood may be far too low. Check those "
            "observations, give the transition heavier tails, or allow for the shift in the model."
        )


class SecondMode(NamedTuple):
    """One Gaussian bump a step may not hold all the probability, and nothing better was found."""

    shortfall: str
    obstacle: str
    diffuse: bool

    @property
    def warning(self) -> str:
        rival = "a run of" if self.diffuse else f"{option('proposal', 'bootstrap')} and"
        return (
            f"The twisted proposal may miss part of the likelihood: {self.shortfall}, and "
            f"{self.obstacle}. Compare it with {rival} many particles."
        )


class Saturation(NamedTuple):
    """The data ask for more noise than a uniform can stand for."""

    step: int

    @property
    def warning(self) -> str:
        return (
            f"The data {at_step(self.step)} need a uniform nearer to 1 than a float can be, so "
            "the likelihood may be far too low. Check that observation and the parameters, or "
            "give the transition heavier tails."
        )


class LostMass(NamedTuple):
    """Runs have found far less of the likelihood than some pilot did."""

    found: float
    loglik: float

    @property
    def warning(self) -> str:
        return (
            f"A pilot run found a log-likelihood of {self.found:.6g}, far above these runs' "
            f"{self.loglik:.6g}, so they have missed much of the probability. Check the model and "
            "its parameters against the data, which seem to need a very unlikely move. Many more "
            "particles may find it."
        )


def lost_mass(loglik: float, evidence: Sequence[float]) -> list[LostMass]:
    """Return a finding if a log-likelihood is far below those of some pilots and trials.

    Runs that all miss the same mass agree with each other, however many particles they have. But
    by Markov's inequality an unbiased pilot exceeds K times the truth with probability under 1/K.
    """
    found = max(evidence, default=-math.inf)
    return [LostMass(found, loglik)] if -math.inf < loglik < found - PILOT_MARGIN else []


Finding: TypeAlias = Shift | SecondMode | Saturation | LostMass
