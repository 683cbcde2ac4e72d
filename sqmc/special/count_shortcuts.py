"""The quick ways to a Poisson, binomial or negative binomial quantile, on staged values.

A small mean is served by adding up probabilities from zero, and a large one by rounding a
Cornish-Fisher expansion, as Giles (2016) does for the Poisson law. A very skewed negative binomial
law is expanded about the gamma law instead. Each function returns the quantile when it is sure of
it. Too near a jump of the distribution function it returns ``-1 - guess`` instead, and for illegal
input something else that is not zero or more.
"""

import math
from typing import Any

from sqmc.compiler.staging import Value, select
from sqmc.compiler.tuples import define_formula
from sqmc.compiler.wide import WideStage, repeat, select_lazily, select_together
from sqmc.special import elementary
from sqmc.special.gamma_quantiles import gamma_shortcut

#: More than the rounding error of a sum of probabilities.
MARGIN = 1e-12
#: Past this, floats no longer hold every whole number.
LARGEST = 2.0**53
# Below this mean, adding up is the faster way. Once some lanes do so, it is up to the second.
_SMALL_MEAN, _SMALL_MEAN_IN_COMPANY = 10.0, 24.0
_MOST_TERMS = 2000.0
# Terms added between tests for the end, which the processor can seldom predict.
_TERMS_A_TEST = 4
# Taylor series of 2 atanh(s) / s, in s^2, enough for |s| <= 1/3.
_ATANH = tuple(2 / (2 * k + 1) for k in range(16))
# An expansion's error bound was checked up to this ratio of one term to the last.
_SLOWEST_DECAY = 0.45
# Below these odds, the expansion about the gamma law is the less accurate one.
_SKEWED_ODDS = 3.0


def _apply(name: str, x: Value) -> Value:
    """Apply an elementary function. On one number libm's tables answer sooner."""
    wide = isinstance(x.stage, WideStage)
    return getattr(elementary, name)(x) if wide else x.stage.pure_call(name, x)


def _root(x: Value) -> Value:
    return x.stage.pure_call("llvm.sqrt.f64", x)


def _floor(x: Value) -> Value:
    return x.stage.pure_call("llvm.floor.f64", x)


def _answer(guess: Value, certain: Value) -> Value:
    return select(certain, guess, select(guess > 0.0, -1.0 - guess, -1.0))


def _by_mean(wanted: Value, mean: Value) -> tuple[Value, Value]:
    """Split the wanted lanes into those that add up and those that expand."""
    limit = select_together(wanted & (mean < _SMALL_MEAN), _SMALL_MEAN_IN_COMPANY, _SMALL_MEAN)
    return wanted & (mean < limit), wanted & (mean >= limit)


def _add_up(wanted: Value, u: Value, first: Value, start: Any, growth: Any) -> tuple[Value, Value]:
    """Return a guess and whether it is certain, given ``first = log P(0)``.

    The recurrence is ``P(k + 1) = P(k) (start + growth k) / (k + 1)``.
    """

    def step(k: Value, mass: Value, rest: Value, passed: Value, nearest: Value) -> Any:
        for _ in range(_TERMS_A_TEST):
            rest = rest - mass
            nearest = select(abs(rest) < nearest, abs(rest), nearest)
            passed = select(rest > MARGIN, passed + 1.0, passed)
            mass = mass * ((start + growth * k) / (k + 1.0))
            k = k + 1.0
        return wanted & (rest > MARGIN) & (k < _MOST_TERMS), (k, mass, rest, passed, nearest)

    at_zero = elementary.exp_of_negative(first)
    _, _, rest, passed, nearest = repeat(u.stage, step, (0.0, at_zero, u, 0.0, 1.0))
    return passed, (rest < 0.0) & (nearest > MARGIN)


def _round_down(x: Value, error: Value, valid: Value) -> Value:
    """Answer with the whole part of x, which is certain if the error cannot change it."""
    guess = _floor(x)
    return _answer(guess, valid & (error < x - guess) & (x - guess < 1.0 - error))


def _expand(u: Value, mean: Value, sd: Value, skew: Any) -> Value:
    """Expand about the normal law. ``skew`` is the third cumulant over the second.

    For all three laws it also fixes the higher cumulants.
    """
    z = elementary.ndtri_inside(u)
    square, inverse = z * z, 1.0 / sd
    first = skew * (square - 1.0) * (1 / 6)
    second = z * (skew * skew * (square - 7.0) * (1 / 144) - (square - 1.0) * (1 / 48))
    third = skew * (9.0 - skew * skew) * (square * (3.0 * square + 7.0) - 16.0) * (1 / 6480)
    x = mean + (z * sd + (first + 0.5) + inverse * (second + inverse * third))
    unit = select(skew > 1.0, skew, 1.0)
    decay = unit * inverse
    # Twice the largest error found against exact tails, and then rounding error.
    size = 0.01 + abs(z) * (0.05 + square * (0.02 + 0.005 * square))
    error = unit * decay * decay * decay * size + 4e-16 * x
    answer = _round_down(x, error, (decay < _SLOWEST_DECAY) & (decay * abs(z) < 1.0))
    return select((x > LARGEST) & (decay < 1e-6), x, answer)


def _expand_about_gamma(wanted: Value, u: Value, n: Value, odds: Value) -> Value:
    """Invert Wise's (1950) expansion of the incomplete beta function for one large shape."""
    gamma = gamma_shortcut(select(wanted, n, -1.0), u, 1.0 - u)
    leading = gamma / _apply("log1p", 1.0 / odds)
    decay = (n + 1.0 + gamma) / leading
    x = leading + (n - 1.0) * (decay * (1 / 24) - 0.5)
    # Twice the largest error found against exact tails, and then that of the gamma quantile.
    error = 0.01 * (n + 1.0) * decay * decay * decay + 1e-11 * x
    answer = _round_down(x, error, (gamma > 0.0) & (decay < 3.0))
    return select(_apply("log", u) < -n * _apply("log1p", odds) - MARGIN, 0.0, answer)


def poisson_shortcut(rate: Any, u: Any) -> Any:
    """Try for the Poisson quantile."""
    legal = (rate >= 0.0) & (u > 0.0) & (u < 1.0)
    small, large = _by_mean(legal, rate)
    added = select_lazily(small, lambda: _answer(*_add_up(small, u, -rate, rate, 0.0)), -1.0)
    return select_lazily(large, lambda: _expand(u, rate, _root(rate), 1.0), added)


def binomial_shortcut(n: Any, p: Any, u: Any) -> Any:
    """Try for the binomial quantile."""
    q = 1.0 - p
    rare = select(q < p, q, p)
    whole = (n >= 0.0) & (n < math.inf) & (n == _floor(n))
    legal = whole & (rare >= 0.0) & (u > 0.0) & (u < 1.0)
    # Most of an epidemic's small counts are zero, which Bernoulli's inequality can show.
    none = legal & (u < 1.0 - n * p - MARGIN)
    small, large = _by_mean(legal & ~none, n * rare)

    def add_up() -> Value:
        # It is the rarer outcome that is counted.
        odds, s = rare / (1.0 - rare), rare / (rare - 2.0)
        first = n * s * elementary._polynomial(s * s, _ATANH)  # n log(1 - rare), found sooner.
        guess, certain = _add_up(small, select(q < p, 1.0 - u, u), first, n * odds, -odds)
        return _answer(select(q < p, n - guess, guess), certain)

    added = select_lazily(small, add_up, select(none, 0.0, -1.0))
    return select_lazily(large, lambda: _expand(u, n * p, _root(n * p * q), q - p), added)


def negative_binomial_shortcut(n: Any, odds: Any, u: Any) -> Any:
    """Try for the negative binomial quantile. ``odds`` is that of a failure, or the mean over n."""
    mean, skew = n * odds, 1.0 + 2.0 * odds
    legal = (n > 0.0) & (mean < math.inf) & (odds >= 0.0) & (u > 0.0) & (u < 1.0)
    skewed = legal & (odds > _SKEWED_ODDS) & (odds * odds > n) & (mean >= _SMALL_MEAN)
    # Skewness makes the normal expansion doubtful more often, so adding up pays for longer.
    small = legal & ~skewed & (mean < _SMALL_MEAN * skew)

    def add_up() -> Value:
        failure = odds / (1.0 + odds)
        return _answer(*_add_up(small, u, -n * _apply("log1p", odds), n * failure, failure))

    def expand() -> Value:
        return _expand(u, mean, _root(mean) * _root(1.0 + odds), skew)

    answer = select_lazily(skewed, lambda: _expand_about_gamma(skewed, u, n, odds), -1.0)
    return select_lazily(legal & ~skewed & ~small, expand, select_lazily(small, add_up, answer))


define_formula(poisson_shortcut, poisson_shortcut, 2)
define_formula(binomial_shortcut, binomial_shortcut, 3)
define_formula(negative_binomial_shortcut, negative_binomial_shortcut, 3)
