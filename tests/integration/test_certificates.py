import itertools
import math
import re

import numpy as np
import pytest

from sqmc.integration import completely_monotone_bracket, convex_bracket, monotone_bracket

BRACKETS = [monotone_bracket, convex_bracket, completely_monotone_bracket]


def smooth(u):
    return np.exp(u.sum(axis=1))


def test_one_dimension_gives_the_classical_rules():
    endpoints = monotone_bracket(lambda u: u[:, 0], n_points=11)
    assert (endpoints.low, endpoints.high) == pytest.approx((0.45, 0.55), abs=1e-13)
    chords = convex_bracket(lambda u: u[:, 0] ** 2, n_points=21)
    assert (chords.low, chords.high) == pytest.approx(
        (1 / 3 - 1 / 1200, 1 / 3 + 1 / 600), abs=1e-13
    )
    assert (endpoints.n_evaluations, chords.n_evaluations) == (11, 21)


@pytest.mark.parametrize("bracket", BRACKETS)
def test_random_exponentials_are_bracketed_within_budget(bracket):
    rng = np.random.default_rng(1)
    for _ in range(60):
        d = int(rng.integers(1, 6))
        rates, n_points, calls = rng.uniform(0.1, 3, d), int(rng.integers(2**d + 1, 3000)), []

        def f(u, rates=rates, calls=calls):
            calls.append(len(u))
            return np.exp(u @ rates) - 5

        found = bracket(f, d, n_points=n_points)
        exact = np.prod(np.expm1(rates) / rates) - 5
        assert found.low <= exact <= found.high
        spare = 4096 if bracket is completely_monotone_bracket else 0
        assert found.n_evaluations == sum(calls) <= n_points + spare
        low, high = map(float, re.match(r"between (\S+) and (\S+),", str(found)).groups())
        assert low <= found.low <= found.high <= high


@pytest.mark.parametrize("bracket", [monotone_bracket, completely_monotone_bracket])
@pytest.mark.parametrize(("d", "corners"), [(2, 16), (3, 4)])
def test_the_indicator_of_every_upper_box_is_bracketed(bracket, d, corners):
    # Every completely monotone function is a mixture of these, and they sit on the points.
    for corner in itertools.product(np.linspace(0, 1, corners + 1), repeat=d):
        found = bracket(lambda u, corner=corner: (u >= corner).all(axis=1), d, n_points=32)
        assert found.low <= np.prod(np.subtract(1, corner)) <= found.high


@pytest.mark.parametrize(
    ("bracket", "d", "rate"),
    [
        (monotone_bracket, 2, 1 / 2),
        (convex_bracket, 2, 1),
        (completely_monotone_bracket, 2, 1),
        (completely_monotone_bracket, 4, 1 / 2),
    ],
)
def test_widths_fall_at_the_stated_rates(bracket, d, rate):
    wide, narrow = (bracket(smooth, d, n_points=2**m).half_width for m in (11, 17))
    assert math.log2(wide / narrow) / 6 == pytest.approx(rate, abs=0.1)


def test_decreasing_and_concave_functions():
    mixed = monotone_bracket(lambda u: u[:, 0] - u[:, 1] ** 2, 2, increasing=[True, False])
    assert abs(mixed.value - 1 / 6) <= mixed.half_width < 0.005
    concave = convex_bracket(lambda u: np.sqrt(u[:, 0]), concave=True)
    assert abs(float(concave) - 2 / 3) <= concave.half_width < 1e-7


@pytest.mark.parametrize("bracket", BRACKETS)
def test_rounding_cannot_push_a_constant_out(bracket):
    found = bracket(lambda u: np.full(len(u), 0.1), 2, n_points=999)
    assert found.low <= 0.1 <= found.high < found.low + 1e-14


@pytest.mark.parametrize(
    ("bracket", "f", "options", "message"),
    [
        (monotone_bracket, lambda u: u[:, 0] - u[:, 1], {}, "not increasing in coordinate 1"),
        (convex_bracket, lambda u: np.sin(3 * u[:, 0]), {}, "not convex"),
        (convex_bracket, smooth, {"concave": True}, "not concave"),
        (completely_monotone_bracket, lambda u: u.max(axis=1), {}, "not completely monotone"),
        (monotone_bracket, lambda u: np.where(u[:, 0] > 0, 0, -np.inf), {}, "returned -inf"),
        (monotone_bracket, smooth, {"n_points": 3}, "at least 4"),
        (monotone_bracket, smooth, {"increasing": [True]}, "increasing must be"),
        (convex_bracket, lambda u: u, {}, "2 value"),
    ],
)
def test_no_certificate_is_given_against_the_evidence(bracket, f, options, message):
    with pytest.raises(ValueError, match=message):
        bracket(f, 2, **options)
