"""Reasons to distrust particles that their own agreement cannot show. They are data until shown."""

from typing import NamedTuple, TypeAlias

from sqmc.arguments import FloatArray
from sqmc.wording import at_step, option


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


Finding: TypeAlias = Shift | SecondMode | Saturation
