"""A formula gives the same answers on staged values as on NumPy's floats."""

import math

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqmc.compiler.jit import OPTIONS
from sqmc.compiler.lanes import lane_by_lane, with_shortcut
from sqmc.compiler.lifting import lift_formula
from sqmc.compiler.wide import repeat, select_lazily
from sqmc.maths import exp, where
from tests.statespace.graphs import Compiled

VALUES = np.array([math.nan, math.inf, -math.inf, 0, 1, -1, 0.3, -2.5, 7])
A, B = (grid.ravel() for grid in np.meshgrid(VALUES, VALUES))


def compile_loop(formula):
    lifted = lift_formula(formula)

    @numba.njit(**OPTIONS)
    def loop(a, b, out):
        for i in range(len(a)):
            out[i] = lifted(a[i], b[i])

    return loop


def run(formula, a=A, b=B):
    out = np.empty_like(a)
    compile_loop(formula)(a, b, out)
    return out


def comparisons(a, b):
    flags = [a < b, a <= b, a > b, a >= b, a == b, a != b, ~(a < b), (a > 0) & (b > 0)]
    flags += [(a > 0) | (b > 0), True & (a > 0), np.False_ | (a > 0), 1 < a]  # noqa: SIM300
    return sum(flag * 2.0**i for i, flag in enumerate(flags))


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: (a + b) * (2 - a) / (+b - 0.5),
        lambda a, b: 1 / abs(a) - np.float64(3) * -b,
        lambda a, b: a**2 + b**5 + a**-1,
        lambda a, b: abs(a) ** b + 2**b,
        lambda a, b: where(a > b, 1, b) + where(True, 1.0, a),
        lambda a, b: sum(exp(np.array([a, b])) * np.array([1.0, 2.0])),
        comparisons,
    ],
)
def test_operators_follow_numpy(formula):
    with np.errstate(all="ignore"):
        expected = [formula(a, b) for a, b in zip(A, B, strict=True)]
    assert_allclose(run(formula), expected, rtol=1e-14)
    assert_allclose(Compiled(formula, 2)(A, B), expected, rtol=1e-14)


def test_sums_are_not_reassociated():
    assert_array_equal(run(lambda a, b: (a + b) - b, np.ones(32), np.full(32, 1e17)), 0)


def test_branching_on_a_staged_value_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        run(lambda a, b: a if a > b else b)


@lane_by_lane
def greatest_divisor(a, b):
    if a < 0:
        raise ValueError("negative")
    while b:
        a, b = b, a % b
    return a


def test_lanes_keep_their_order_and_their_failures_apart():
    a, b = np.random.default_rng(1).integers([[-20], [1]], 200, (2, 203))
    found = run(lambda a, b: greatest_divisor(a, b) + exp(0 * a), a.astype(float), b.astype(float))
    assert_array_equal(found, np.where(a < 0, math.nan, np.gcd(a, b) + 1))
    assert_array_equal(Compiled(greatest_divisor, 2)(a, b) + 1, found)


def halvings(a, b):
    """Count the halvings that take a below 1, but give up at a >= b."""

    def step(rest, count):
        return rest >= 2.0, (0.5 * rest, count + (rest >= 1.0))

    return select_lazily(a < b, lambda: repeat(a.stage, step, (a, 0.0))[1], -1.0)


@with_shortcut(halvings)
def marked_halvings(a, b):
    return 100.0 + math.frexp(a)[1]


def test_a_shortcut_settles_the_lanes_that_it_can():
    a = np.append(np.random.default_rng(2).uniform(1, 1000, 192), np.full(64, 900.0))
    b, exact = np.full_like(a, 700.0), np.frexp(a)[1]
    assert_array_equal(run(halvings, a, b), np.where(a < b, exact, -1))
    assert_array_equal(Compiled(marked_halvings, 2)(a, b), exact + 100 * (a >= b))
