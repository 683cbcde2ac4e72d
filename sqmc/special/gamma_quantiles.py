"""The quantile X of the gamma law with shape a and scale 1, for all lanes at once.

For a given shape, one polynomial covers all but the far tails:

- For a large shape, ``sqrt(a) log(X / a)`` is smooth in the normal variate z.
- For a small one, ``X / y`` is smooth in ``y = -log(1 - u^(1/a))``, which is X itself at a = 1.

The polynomial's coefficients are in turn piecewise polynomials in the shape, and are worked out
once for all the lanes that share it. They interpolate the iterative solver, which serves the rest.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.staging import Value, select
from sqmc.compiler.tuples import define_formula
from sqmc.compiler.wide import (
    evaluate_polynomials,
    in_every_lane,
    largest_lane,
    repeat,
    select_lazily,
)
from sqmc.special import derived, elementary
from sqmc.special.beta_tails import beta_deviation
from sqmc.special.gamma_density import GAMMA_LIMIT, log_gamma_peak
from sqmc.special.interpolants import cell_nodes, power_series

# With these limits and degrees the polynomials' relative error is about 1e-14.
_LARGE_SHAPE = 4.0
_Z_LIMIT, _Y_LIMIT = 5.0, 12.0
_DEGREE, _SHAPE_DEGREE = 31, 10
# Small shapes take this many cells of a, and then large ones as many of 1 / sqrt(a).
_N_CELLS = 16


@lean_kernel
def _solve(a: float, below: float, above: float) -> float:
    """Return ``log(X / a)``."""
    return beta_deviation(a, GAMMA_LIMIT, below, above, log_gamma_peak(a))


def _for_small_shape(a: float, y: float) -> float:
    log_below = a * (math.log(-math.expm1(-y)) if y < 1 else math.log1p(-math.exp(-y)))
    return a * math.exp(_solve(a, math.exp(log_below), -math.expm1(log_below))) / y


def _for_large_shape(s: float, z: float) -> float:
    return _solve(s**-2, math.erfc(-z * 0.5**0.5) / 2, math.erfc(z * 0.5**0.5) / 2) / s


@functools.cache
def _table() -> NDArray[np.float64]:
    """Return coefficients by cell, power of the place in the cell, and power of y or z."""
    places, nodes = cell_nodes(_N_CELLS, _SHAPE_DEGREE)[..., None], cell_nodes(1, _DEGREE)
    small = np.vectorize(_for_small_shape)(places * _LARGE_SHAPE, nodes * _Y_LIMIT)
    large = np.vectorize(_for_large_shape)(places * _LARGE_SHAPE**-0.5, (2 * nodes - 1) * _Z_LIMIT)
    return power_series(np.concatenate([small, large]))


def _log_share(share: Value, rest: Value) -> Value:
    """Return the log of a probability, taking its last digits from the rest if that is smaller."""
    return elementary.log(share) + select(rest < share, ((1.0 - share) - rest) / share, 0.0)


def _interpolate(wanted: Value, place: Value, x: Value) -> Value:
    """Evaluate the table at x in (-1, 1), taking each distinct place among the cells in turn."""

    def step(waiting: Value, result: Value) -> Any:
        shared = largest_lane(select(waiting >= 0.0, waiting, 0.0))
        cell = shared.stage.pure_call("llvm.floor.f64", shared)
        terms = evaluate_polynomials(
            "sqmc_gamma_table", _table(), cell, 2.0 * (shared - cell) - 1.0
        )
        coefficients: Any = [in_every_lane(x.stage, term) for term in terms]
        served = waiting == in_every_lane(x.stage, shared)
        waiting = select(served, -1.0, waiting)
        return waiting >= 0.0, (
            waiting,
            select(served, elementary._polynomial(x, coefficients), result),
        )

    return repeat(x.stage, step, (select(wanted, place, -1.0), 0.0))[1]


def gamma_shortcut(a: Any, below: Any, above: Any) -> Any:
    """Return the quantile with these two tails, or -1 for a far tail or illegal input."""
    small, large = (a > 0.0) & (a <= _LARGE_SHAPE), (a > _LARGE_SHAPE) & (a < math.inf)

    def find_y() -> Value:
        power = _log_share(below, above) / a
        return abs(_log_share(-derived.expm1(power), elementary.exp(power)))

    def find_z() -> Value:
        depth = elementary.ndtri_inside(select(below < above, below, above))
        return select(below < above, depth, -depth)

    y, z = select_lazily(small, find_y, 0.0), select_lazily(large, find_z, 0.0)
    s = 1.0 / a.stage.pure_call("llvm.sqrt.f64", a)
    x = select(small, y * (2 / _Y_LIMIT) - 1.0, z * (1 / _Z_LIMIT))
    # Each half's upper end must stay within its last cell.
    share = select(small, a * (1 / _LARGE_SHAPE), s * _LARGE_SHAPE**0.5)
    place = share * (_N_CELLS - 2.0**-47) + select(small, 0.0, _N_CELLS)
    covered = (small | large) & (below > 0.0) & (above > 0.0) & (abs(x) <= 1.0)
    value = _interpolate(covered, place, x)
    quantile = select_lazily(large, lambda: a * elementary.exp(s * value), y * value)
    return select(covered, quantile, -1.0)


define_formula(gamma_shortcut, gamma_shortcut, 3)


@lean_kernel
def gamma_quantile(a: float, below: float, above: float) -> float:
    """Return the quantile with these two tails, which sum to 1, or NaN for illegal input."""
    answer = gamma_shortcut(a, below, above)
    return answer if answer >= 0.0 else a * math.exp(_solve(a, below, above))
