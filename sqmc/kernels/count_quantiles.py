"""Quantiles of the Poisson, binomial and negative binomial laws.

A small mean is served by adding up probabilities from zero, and a large one by rounding a
Cornish-Fisher expansion, as Giles (2016) does for the Poisson law. When either lands too near a
jump of the distribution function to be sure, a search on exact tail probabilities decides.
"""

import math

import numpy as np

from sqmc.kernels.beta_tails import beta_deviation, beta_tails
from sqmc.kernels.elementary import ndtri
from sqmc.kernels.gamma_density import GAMMA_LIMIT, log_gamma_peak
from sqmc.kernels.jit import inline, lean_kernel

# Below this mean, adding up is the faster way.
_SMALL_MEAN = 16.0
# More than the rounding error of a sum of probabilities.
_MARGIN = 1e-12
# A tail within this share of its target is a tie, so that Binomial(5, 0.5) has median 2.
_TIE = 1e-13
# Past this, floats no longer hold every whole number.
_LARGEST = 2.0**53


@inline
def _add_up(u: float, mass: float, start: float, growth: float) -> float:
    """Return the quantile, or -1 in doubt, given P(0) and the law's recurrence.

    That is ``P(k + 1) = P(k) (start + growth k) / (k + 1)``.
    """
    rest = u - mass
    k = 0.0
    while rest > _MARGIN and k < 2000.0 and mass > 0.0:
        mass *= (start + growth * k) / (k + 1.0)
        rest -= mass
        k += 1.0
    return k if rest < -_MARGIN and u > _MARGIN else -1.0


@inline
def _expand(u: float, mean: float, deviation: float, skew: float) -> tuple[float, bool]:
    """Return a guess at the quantile, and whether it is certain.

    ``deviation`` is the standard deviation, and ``skew`` the third cumulant over the second.
    """
    z = ndtri(u)
    square = z * z
    inverse = 1.0 / deviation
    second = skew * inverse * skew * (square - 7.0) / 144.0 - inverse * (square - 1.0) / 48.0
    x = mean + (z * (deviation + second) + skew * (square - 1.0) / 6.0 + 0.5)
    guess = np.floor(x)
    unit = max(abs(skew), 1.0)
    small = unit * inverse
    if not (small < 0.36 and small * abs(z) < 1.0):
        return guess, False
    # Twice Giles's bound on the next term, scaled to the law's skewness, and rounding error.
    error = unit * small * small * (4.0 + square * (2.0 + square)) / 80.0 + 4e-16 * x
    return guess, error < x - guess < 1.0 - error or (x > _LARGEST and small < 1e-6)


@lean_kernel
def _reaches(k: float, u: float, size: float, odds: float, shrinks: bool) -> bool:
    """Whether ``P(X <= k) >= u``. That is a beta upper tail, at the given odds."""
    b = size - k if shrinks else size
    if k < 0.0 or b <= 0.0:
        return k >= 0.0
    above, below = beta_tails(k + 1.0, b, math.log(b * odds / (k + 1.0)))
    return below >= u * (1.0 - _TIE) if u <= 0.5 else above <= (1.0 - u) * (1.0 + _TIE)


@lean_kernel
def _search(guess: float, u: float, size: float, odds: float, shrinks: bool) -> float:
    """Return the exact quantile, by strides that double away from a guess and then halve."""
    k = min(guess, size if shrinks else 1e308) if guess > 0.0 else 0.0
    low, high, stride = -1.0, math.inf, max(1.0, k / (0.5 * _LARGEST))
    for _ in range(2200):
        if _reaches(k, u, size, odds, shrinks):
            high = k
            k = max(k - stride, np.floor(0.5 * low + 0.5 * high))
        else:
            low = k
            k = min(k + stride, np.floor(0.5 * low + 0.5 * high))
        if not low < k < high:
            break
        stride *= 2.0
    return high


@lean_kernel
def poisson_quantile(rate: float, u: float) -> float:
    """Return the least k with ``P(X <= k) >= u``, or NaN for illegal input."""
    if not (rate >= 0.0 and 0.0 <= u <= 1.0):
        return math.nan
    if u == 0.0 or rate == 0.0 or u < 1.0 - rate - _MARGIN:
        return 0.0
    if u == 1.0 or rate == math.inf:
        return math.inf
    if rate < _SMALL_MEAN:
        guess = _add_up(u, math.exp(-rate), rate, 0.0)
        certain = guess >= 0.0
    else:
        guess, certain = _expand(u, rate, math.sqrt(rate), 1.0)
    if certain or rate > 1e30:
        return guess
    return _search(guess, u, GAMMA_LIMIT, max(rate, 1e-200) / GAMMA_LIMIT, False)


@lean_kernel
def binomial_quantile(n: float, p: float, u: float) -> float:
    """Return the least k with ``P(X <= k) >= u``, or NaN for illegal input."""
    if not (0.0 <= n < math.inf and n == np.floor(n) and 0.0 <= p <= 1.0 and 0.0 <= u <= 1.0):
        return math.nan
    mean, q = n * p, 1.0 - p
    if u == 0.0 or mean == 0.0 or u < 1.0 - mean - _MARGIN:
        return 0.0
    if u == 1.0 or p == 1.0:
        return n
    rare = min(p, q)
    if n * rare < _SMALL_MEAN:
        odds = rare / (1.0 - rare)
        mass = math.exp(n * math.log1p(-rare))
        guess = _add_up(u if p <= q else 1.0 - u, mass, n * odds, -odds)
        certain = guess >= 0.0
        if p > q:  # It was the failures that were counted.
            guess = n - guess
    else:
        guess, certain = _expand(u, mean, math.sqrt(mean * q), q - p)
    return guess if certain else _search(guess, u, n, p / q, True)


@lean_kernel
def negative_binomial_quantile(n: float, p: float, u: float) -> float:
    """Return the least k with ``P(X <= k) >= u``, or NaN for illegal input."""
    if not (0.0 < n < math.inf and 0.0 <= p <= 1.0 and 0.0 <= u <= 1.0):
        return math.nan
    q = 1.0 - p
    mean, deviation, skew = n * q / p, math.sqrt(n * q) / p, (1.0 + q) / p
    if u == 0.0 or p == 1.0 or u < 1.0 - mean - _MARGIN:
        return 0.0
    if u == 1.0 or mean == math.inf:
        return math.inf
    # A skewed law makes the expansion doubtful more often, so adding up pays for longer.
    if mean < min(_SMALL_MEAN * skew, 400.0):
        guess = _add_up(u, math.exp(n * math.log(p)), n * q, q)
        certain = guess >= 0.0
    else:
        guess, certain = _expand(u, mean, deviation, skew)
    if certain:
        return guess
    if skew > 4.0:  # The gamma law with the same three moments is a far better guess.
        shape = 4.0 * n * q / (1.0 + q) ** 2
        relative = beta_deviation(shape, GAMMA_LIMIT, u, 1.0 - u, log_gamma_peak(shape))
        guess = np.floor(mean / (1.0 + q) * (2.0 * math.exp(relative) - p) + 0.5)
    return guess if guess > _LARGEST else _search(guess, u, n, q / p, False)
