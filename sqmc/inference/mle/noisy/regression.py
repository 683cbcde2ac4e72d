"""One Bayesian regression of a quartic on all the runs near a centre.

It is written with kernels, so its cost depends on the number of runs and not on that of the
coefficients. The curvature is shrunk towards the outer product of the scores, and the higher
terms towards zero, by as much as the runs themselves allow (MacKay, 1992).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sqmc.arguments import FloatArray

#: The prior variance of a slope and of a star's level, which the runs alone should decide.
_VAGUE = 100.0
#: The prior variance of the outer product's relative error: as a whole, and in any one direction.
_SCALE_VARIANCE = 0.1
#: With n observations, the other derivatives are expected to have variance this over n, in standard
#: errors. That guess is worth so many coefficients, and is revised so many times.
_EXPECTED, _GUESS_WORTH, _N_REVISIONS = 4.0, 2.0, 5
#: A value this far from its star's centre's is not expected to fit a polynomial to within 1.
#: A point is left out if its value or its offset is as large as the second.
_LARGE_CHANGE, _USELESS_CHANGE = 5.0, 30.0
#: The least error of a value, which keeps the kernel matrix positive definite.
_LEAST_NOISE = 1e-7


class Sample(NamedTuple):
    """Values at n points."""

    #: (n, k), in units of about a standard error.
    offsets: FloatArray
    #: (n,) each. Values with the same level number share an unknown constant.
    values: FloatArray
    variances: FloatArray
    levels: FloatArray


class Regression:
    """The posterior of the slope and curvature at the origin.

    ``guess`` (k, k) is the curvature's prior mean, and its prior error is in proportion.
    """

    def __init__(self, sample: Sample, guess: FloatArray, n_observed: int) -> None:
        useful = (np.abs(sample.values) < _USELESS_CHANGE) & (
            np.abs(sample.offsets).max(axis=1) < _USELESS_CHANGE
        )
        sample = Sample(*(own[useful] for own in sample))
        x, self._guess, self._root = sample.offsets, guess, np.linalg.cholesky(guess)
        self._scaled, self._drops = x @ self._root, (x @ guess * x).sum(axis=1) / 2
        together = sample.levels[:, None] == sample.levels
        residuals = sample.values + self._drops
        residuals = residuals - together @ residuals / together.sum(axis=1)
        inner, expected = x @ x.T, min(_EXPECTED / n_observed, 1.0)
        # Far out, terms of the fifth order are as large as those that are fitted.
        beyond = expected * np.diag(inner) ** 5 / math.factorial(5) ** 2
        beyond += (sample.values / _LARGE_CHANGE) ** 6
        known = _VAGUE * (inner + together) + _SCALE_VARIANCE * np.outer(self._drops, self._drops)
        known += np.diag(sample.variances + beyond + _LEAST_NOISE)
        square = inner * inner
        kernels = [(self._scaled @ self._scaled.T) ** 2 / 4, square * inner / 36, square**2 / 576]
        #: The variances of the second, third and fourth derivatives.
        self._variances = guessed = np.array([max(expected, _SCALE_VARIANCE), expected, expected])
        for revision in range(_N_REVISIONS + 1):
            matrix = known + sum(a * one for a, one in zip(self._variances, kernels, strict=True))
            matrix[np.diag_indices_from(matrix)] *= 1 + 1e-12
            factor = linalg.cho_factor(matrix, check_finite=False)
            self._inverse = linalg.cho_solve(factor, np.eye(len(x)), check_finite=False)
            self._weights = weights = self._inverse @ residuals
            if revision < _N_REVISIONS:
                found = self._variances**2 * [weights @ one @ weights for one in kernels]
                counts = self._variances * [np.vdot(self._inverse, one) for one in kernels]
                self._variances = (found + _GUESS_WORTH * guessed) / (counts + _GUESS_WORTH)
        self.log_evidence = float(-residuals @ weights / 2 - np.log(np.diag(factor[0])).sum())
        self.slope: FloatArray = _VAGUE * x.T @ weights
        self.slope_covariance: FloatArray = _VAGUE * (
            np.eye(len(guess)) - _VAGUE * x.T @ self._inverse @ x
        )
        spread = self._scaled @ self._root.T
        self.curvature: FloatArray = guess * (1 - _SCALE_VARIANCE * self._drops @ weights)
        self.curvature -= self._variances[0] / 2 * spread.T * weights @ spread

    def curvature_errors(self, directions: FloatArray) -> FloatArray:
        """Return the standard error of the curvature along each column of ``directions``."""
        sizes = (self._guess @ directions * directions).sum(axis=0)
        scaled = self._root.T @ directions
        prior = _SCALE_VARIANCE * sizes**2 + self._variances[0] * (scaled**2).sum(axis=0) ** 2
        shared = _SCALE_VARIANCE * np.outer(self._drops, sizes)
        shared += self._variances[0] / 2 * (self._scaled @ scaled) ** 2
        return np.sqrt(np.maximum(prior - (self._inverse @ shared * shared).sum(axis=0), 0.0))

    def misfit(self, radius: float) -> float:
        """Return the variance of what a quadratic leaves out, at a distance from the origin."""
        return float(self._variances[1:] @ [radius**6 / 36, radius**8 / 576])
