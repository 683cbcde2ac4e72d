"""The categorical distribution."""

import functools
import itertools
import math
import operator
from typing import Any, ClassVar

import numpy as np

from sqmc.distributions.base import Distribution
from sqmc.distributions.components import count
from sqmc.distributions.scalar import as_floats, is_probability, restrict
from sqmc.maths import log, where

# A total further than this from 1 is a mistake and not rounding.
_TOLERANCE = 1e-6


class Categorical(Distribution):
    """A choice among the categories 0, 1, ..., K - 1.

    Parameters
    ----------
    probabilities : array_like, shape (K,)
        They must sum to 1, to within 1e-6. On arrays the categories run along the first axis.
    """

    probabilities: Any
    discrete: ClassVar[bool] = True

    def _size(self) -> int:
        size = count(self.probabilities)
        if not size:
            raise ValueError("Categorical needs a sequence with one probability a category.")
        return size

    def _unpack(self, x: Any) -> tuple[Any, list[Any], list[Any], Any]:
        """Return ``x``, the probabilities, their running totals and whether they are legal."""
        x, *masses = as_floats([x, *(self.probabilities[k] for k in range(self._size()))])
        totals = list(itertools.accumulate(masses))
        checks = [mass >= 0 for mass in masses] + [abs(totals[-1] - 1.0) <= _TOLERANCE]
        return x, masses, totals, functools.reduce(operator.and_, checks)

    @np.errstate(all="ignore")
    def ppf(self, u: Any) -> Any:
        u, _, totals, legal = self._unpack(u)
        # The tiny floor makes u = 0 pass over leading categories of probability zero.
        level = where(u > 0, u * totals[-1], math.ulp(0.0))
        category = sum(where(total < level, 1.0, 0.0) for total in totals[:-1])
        return where(legal & is_probability(u), category, math.nan)

    @np.errstate(all="ignore")
    def logpdf(self, x: Any) -> Any:
        x, masses, totals, legal = self._unpack(x)
        chosen = 0.0
        for category, mass in enumerate(masses):
            chosen = where(x == category, mass, chosen)
        return restrict(log(chosen / totals[-1]), x, inside=chosen > 0, legal=legal)

    def support(self) -> tuple[float, float]:
        return 0.0, self._size() - 1.0
