"""The parts that a structural time series adds up, each a small linear system of its own."""

import math
from typing import Any, NamedTuple

import numpy as np

from sqmc.statespace.structure import MAX_DIMENSION


class Part(NamedTuple):
    """x' = matrix @ x + independent shocks. The signal reads the first component."""

    names: list[str]
    matrix: Any
    variances: list[float]
    #: The covariance that it starts with, or None if it starts diffuse.
    stationary: Any = None


def trend(level_variance: float, slope_variance: float | None) -> Part:
    """Return a level, with a slope if that has a variance."""
    if slope_variance is None:
        return Part(["level"], 1.0, [level_variance])
    return Part(["level", "slope"], [[1.0, 1.0], [0.0, 1.0]], [level_variance, slope_variance])


def _rotation(turns: float) -> Any:
    cosine, sine = math.cos(math.tau * turns), math.sin(math.tau * turns)
    return np.array([[cosine, sine], [-sine, cosine]])


def _lagged(name: str, first_row: Any, variance: float) -> Part:
    """Return the system that makes a new first entry, and moves the others down."""
    lags = [f"{name}_lag_{k}" for k in range(1, len(first_row))]
    matrix = np.vstack([first_row, np.eye(len(first_row))[:-1]])
    return Part([name, *lags], matrix, [variance] + [0.0] * len(lags))


def _check_season(period: float, harmonics: int) -> None:
    if period < 2 or not (harmonics or period.is_integer()):
        raise ValueError(
            f"Structural's period is {period:g}. It must be 0 for no seasons, or at least 2, and "
            "whole unless you give a number of harmonics."
        )
    if not 0 <= 2 * harmonics <= period:
        raise ValueError(
            f"Structural's harmonics must lie between 0 and half its period of {period:g}."
        )
    if (size := 2 * harmonics or period - 1) > MAX_DIMENSION:
        raise ValueError(
            f"Structural's period of {period:g} would take {size:,.0f} components, and a state has "
            f"at most {MAX_DIMENSION:,}. Give it a few harmonics, such as harmonics=6."
        )


def seasons(periods: list[float], harmonics: list[int], variances: list[float]) -> list[Part]:
    """Return each period's dummies or waves, without the waves that another period supplies.

    The 7th harmonic of a week of hours is the first of a day, and no data could tell them apart.
    """
    for period, count in zip(periods, harmonics, strict=True):
        _check_season(period, count)
    dummies = [int(period) for period, count in zip(periods, harmonics, strict=True) if not count]
    if math.lcm(*dummies) < math.prod(dummies):
        raise ValueError(
            f"Structural's periods {dummies} have a common factor, so their effects cannot be told "
            "apart. Give a number of harmonics for the longer."
        )
    parts, taken = [], [k / period for period in dummies for k in range(1, period // 2 + 1)]
    for period, count, variance in zip(periods, harmonics, variances, strict=True):
        tag = f"_{period:g}" * (len(periods) > 1)
        if not count:
            parts.append(_lagged(f"season{tag}", -np.ones(int(period) - 1), variance))
        for k in range(1, count + 1):
            if not any(math.isclose(k / period, other) for other in taken):
                taken.append(k / period)
                size = 1 if 2 * k == period else 2  # The fastest wave is never out of phase.
                names = [f"harmonic{tag}_{k}", f"quadrature{tag}_{k}"][:size]
                parts.append(Part(names, _rotation(k / period)[:size, :size], [variance] * size))
    return parts


def cycle(period: float, damping: Any, variance: Any) -> Part:
    """Return a wave that dies away, and that shocks renew."""
    matrix, stationary = damping * _rotation(1 / period), np.eye(2) * variance / (1 - damping**2)
    return Part(["cycle", "cycle_quadrature"], matrix, [variance] * 2, stationary)


def autoregression(coefficients: Any, variance: Any) -> Part:
    """Return a stationary autoregression, whose covariance solves P = A P A' + Q."""
    part = _lagged("ar", coefficients, variance)
    if np.abs(np.linalg.eigvals(part.matrix)).max() >= 1:
        raise ValueError(
            f"Structural's ar must be stationary, and {coefficients.tolist()} is not. The level "
            "already supplies a unit root."
        )
    identity = np.eye(part.matrix.size)
    unit = np.linalg.solve(identity - np.kron(part.matrix, part.matrix), identity[0])
    square = unit.reshape(part.matrix.shape)
    return part._replace(stationary=variance * (square + square.T) / 2)


def block_diagonal(blocks: list[Any]) -> Any:
    """Return square matrices along the diagonal of one."""
    squares = [np.atleast_2d(block) for block in blocks]
    whole, first = np.zeros((sum(map(len, squares)),) * 2), 0
    for square in squares:
        whole[first : first + len(square), first : first + len(square)] = square
        first += len(square)
    return whole
