"""What the filter's step asks of a twisted proposal, of either kind."""

from typing import TypeAlias

from sqmc.compiler.dispatch import by_class
from sqmc.filtering.twisting import gaussian, mixture_step
from sqmc.filtering.twisting.gaussian import Gaussian
from sqmc.filtering.twisting.mixture import Mixture

Twist: TypeAlias = Gaussian | Mixture

#: Turns the points' normal variates into the model's noise, and adds log(their law / proposal).
twist_noise = by_class({Gaussian: gaussian.twist_noise, Mixture: mixture_step.twist_noise})
#: Sets what a block's states carry into the next step, their log look-ahead first.
look_ahead = by_class({Gaussian: gaussian.look_ahead, Mixture: mixture_step.look_ahead})
#: Says whether parents are drawn by other chances than weight x look-ahead, and sets both if so.
allot = by_class({Gaussian: gaussian.allot, Mixture: mixture_step.allot})
