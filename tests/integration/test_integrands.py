"""Each integrand against its definition, and each exact value against another method."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from sqmc.integration import integrands

normal = stats.norm()
johnson = stats.johnsonsu(1, 1)


def ridge(u):
    return normal.ppf(u).sum() / math.sqrt(len(u))


RAMP_MEAN = normal.expect(lambda z: z - 1, lb=1)
SMOOTH_MEAN = normal.expect(lambda z: normal.cdf(1 + z))
DEFINITIONS = {
    "coordinate_sum": sum,
    "hinge": lambda u: max(sum(u) - len(u) / 2, 0),
    "half_space": lambda u: sum(u) > len(u) / 2,
    "centred_product": lambda u: 12 ** (len(u) / 2) * math.prod(u - 0.5),
    "squared_product": lambda u: math.prod((u - 0.5) ** 2),
    "oscillating_product": lambda u: math.prod(math.sin(1 / x) for x in u),
    "singular_product": lambda u: math.prod(u**-0.35),
    "sum_ueu": lambda u: sum(u * np.exp(u)) - len(u),
    "mc2": lambda u: -1 + (len(u) - 0.5) ** -len(u) * math.prod(len(u) - u),
    "piece_lin_gauss": lambda u: max(ridge(u) - 1, 0) - RAMP_MEAN,
    "ind_sum_normal": lambda u: (ridge(u) >= 1) - normal.sf(1),
    "smooth_gauss": lambda u: normal.cdf(1 + ridge(u)) - SMOOTH_MEAN,
    "ridge_johnson_su": lambda u: johnson.ppf(normal.cdf(ridge(u))) - johnson.mean(),
}
SUITE = list(DEFINITIONS)[-6:]
EVERY = [*DEFINITIONS, "coverage_suite"]


def test_every_public_integrand_is_tested():
    assert sorted(integrands.__all__) == sorted(["ExactIntegrand", *EVERY])


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("d", [1, 3, 32])
def test_values_follow_the_definition(name, d):
    f = getattr(integrands, name)(d)
    u = np.random.default_rng(d).random((30, d))
    assert (f.name, f.d) == (name, d)
    tiny = 1e-10 if name in SUITE else 0
    np.testing.assert_allclose(f(u), [DEFINITIONS[name](row) for row in u], 1e-9, tiny)


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("d", [1, 2, 5])
def test_exact_value_agrees_with_scipys_sobol_points(name, d):
    f = getattr(integrands, name)(d)
    rng = np.random.default_rng(d)
    means = [f(stats.qmc.Sobol(d, bits=53, rng=rng).random(4096)).mean() for _ in range(32)]
    assert abs(np.mean(means) - f.exact) <= 5 * stats.sem(means) + 1e-12


@pytest.mark.parametrize("d", [1, 2, 3, 10, 41])
def test_hinge_integrates_the_irwin_hall_tail(d):
    expected = integrate.quad(stats.irwinhall(d).sf, d / 2, d, epsabs=1e-12)[0]
    assert integrands.hinge(d).exact == pytest.approx(expected, rel=1e-8)


def test_hinge_tends_to_its_normal_limit():
    assert integrands.hinge(256).exact == pytest.approx(math.sqrt(256 / 24 / math.pi), rel=1e-3)


def test_rough_products_against_mpmath():
    wave = mpmath.quadosc(lambda x: mpmath.sin(x) / x**2, [1, mpmath.inf], omega=1)
    assert integrands.oscillating_product(3).exact == pytest.approx(float(wave**3), rel=1e-12)
    peak = mpmath.quad(lambda x: x**-0.2, [0, 1])
    f = integrands.singular_product(3, theta=0.2)
    assert f.exact == pytest.approx(float(peak**3), rel=1e-12)
    assert f([[1 / 32, 1, 1]]) == pytest.approx([2])


def test_the_suite_holds_the_six_in_the_papers_order():
    u = np.random.default_rng(0).random((50, 4))
    expected = np.column_stack([getattr(integrands, name)(4)(u) for name in SUITE])
    np.testing.assert_array_equal(integrands.coverage_suite(4)(u), expected)


def test_values_on_the_boundary():
    corner = [[0.0, 0.5]]
    assert integrands.oscillating_product(2)(corner) == 0
    assert integrands.singular_product(2)(corner) == 0
    assert integrands.smooth_gauss(2)(corner) == pytest.approx([-SMOOTH_MEAN])
    assert integrands.ind_sum_normal(2)([[1.0, 0.5]]) == pytest.approx([normal.cdf(1)])


@pytest.mark.parametrize("name", SUITE[2:])
def test_a_ridge_function_does_not_hide_a_point_outside_the_cube(name):
    assert np.isnan(getattr(integrands, name)(2)([[np.nan, 0.5], [1.5, 0.5], [-0.1, 0.5]])).all()


@pytest.mark.parametrize("name", EVERY)
def test_any_layout_works_the_input_is_kept_and_a_pickle_agrees(name):
    f = getattr(integrands, name)(3)
    u = np.random.default_rng(1).random((20, 3))
    before, expected = u.copy(), f(u)
    np.testing.assert_array_equal(u, before)
    np.testing.assert_allclose(f(np.asfortranarray(u)), expected, 1e-12, 1e-14)
    np.testing.assert_allclose(f(u[::2]), expected[::2], 1e-12, 1e-14)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(f))(u), expected)
    assert len(f(u[:0])) == 0


@pytest.mark.parametrize("name", EVERY)
def test_bad_input_is_named(name):
    make = getattr(integrands, name)
    with pytest.raises(ValueError, match="d must be at least 1"):
        make(0)
    with pytest.raises(ValueError, match="limit of 256"):
        make(257)
    for shape in [(3,), (5, 2)]:
        with pytest.raises(ValueError, match=r"takes points of shape \(n, 3\)"):
            make(3)(np.full(shape, 0.5))


@pytest.mark.parametrize(("d", "theta"), [(2, 1.0), (256, 0.99), (2, -0.1)])
def test_a_theta_with_no_finite_integral_is_refused(d, theta):
    with pytest.raises(ValueError, match="theta"):
        integrands.singular_product(d, theta=theta)


def test_different_thetas_are_different_integrands():
    assert integrands.singular_product(2, theta=0.2) != integrands.singular_product(2)
