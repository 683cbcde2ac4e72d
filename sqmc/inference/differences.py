"""A gradient by central differences, for a function that is a sum over units."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.inference.space import Space

#: The step for a function that is exact, in standard errors.
EXACT_STEP = 0.003
_N_TRIES, _N_NOISY_TRIES = 5, 14
#: A step whose effect is lost in noise grows by this factor.
_GROWTH = 6.0


class Group(NamedTuple):
    """Coordinates that can move at once, since each changes only its own unit's term."""

    coordinates: NDArray[np.int64]
    #: Whether there is one for each unit in turn. Otherwise there is one, which all units share.
    by_unit: bool

    def sums(self, terms: FloatArray) -> FloatArray:
        """Return the sum of the units' terms that each coordinate changes."""
        return terms if self.by_unit else terms.sum(axis=0, keepdims=True)


class Differences:
    """Its steps follow the curvature from call to call.

    A step that proves to be ``misjudged`` times too long or too short is tried again at once.
    """

    def __init__(self, space: Space, groups: list[Group], misjudged: float = 30.0) -> None:
        self._space, self._groups, self._misjudged = space, groups, misjudged
        self.steps = np.empty(0)

    @np.errstate(invalid="ignore")
    def __call__(
        self,
        terms_at: Callable[[FloatArray], FloatArray],
        point: FloatArray,
        centre: FloatArray,
        length: float = EXACT_STEP,
        noise: float = 0.0,
    ) -> FloatArray:
        """Return the gradient, given the terms at the point. ``length`` is in standard errors.

        A second difference that is within the ``noise`` is not taken for curvature.
        """
        gradient, longest = np.zeros(len(point)), self._space.reach(point) * min(length, 0.5)
        steps = self.steps.copy() if self.steps.size else self._space.first_steps(point) * length
        for group in self._groups:
            for _ in range(_N_NOISY_TRIES if noise else _N_TRIES):
                moved = np.zeros(len(point))
                moved[group.coordinates] = own = steps[group.coordinates]
                up, down = (group.sums(terms_at(point + sign * moved) - centre) for sign in (1, -1))
                # Beside an edge, the side that is possible stands for both.
                rise = np.where(np.isfinite(up), up, -down) - np.where(np.isfinite(down), down, -up)
                gradient[group.coordinates] = rise / (2 * own)
                bend = np.nan_to_num(np.abs(up + down), nan=np.inf)
                factors = np.where(bend < noise, _GROWTH, length / np.sqrt(bend + 1e-300))
                fitting = np.minimum(
                    own * factors.clip(0.1 * length, 1e3), longest[group.coordinates]
                )
                steps[group.coordinates] = fitting
                if np.abs(np.log(fitting / own)).max() < math.log(self._misjudged):
                    break
        self.steps = steps
        return gradient
