"""The graph's derivatives, against mpmath's at fifty digits and against differences."""

import functools
import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from sqmc import distributions as d
from sqmc import maths
from sqmc.statespace.compilation.analysis.derivatives import NotDifferentiableError, derivative
from tests.statespace.graphs import Compiled


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(50):
        yield


def derivatives(function, n_inputs, orders):
    """Compile the derivatives in each of some sequences of inputs."""

    def transform(graph, results, inputs):
        def step(node, i):
            return derivative(graph, node, inputs[i])

        return [functools.reduce(step, order, results[0]) for order in orders]

    return Compiled(function, n_inputs, transform)


def assert_derivatives(function, exact, points, variables, tolerance=1e-9, rounding=0.0):
    """Check every derivative up to the second, and the third in each variable by itself."""
    orders = [(i,) * k for i in variables for k in (1, 3)]
    orders += itertools.combinations_with_replacement(variables, 2)
    compiled = derivatives(function, len(points[0]), orders)
    for point in points:
        expected = [
            float(mp.diff(exact, point, [order.count(i) for i in range(len(point))]))
            for order in orders
        ]
        np.testing.assert_allclose(
            compiled(*point), expected, tolerance, rounding, err_msg=str(point)
        )


FUNCTIONS = {
    maths.exp: (mp.exp, -300, 0.3, 40),
    maths.expm1: (mp.expm1, -40, 1e-9),
    maths.log: (mp.log, 1e-8, 1e8),
    maths.log1p: (mp.log1p, -0.999, 1e-12),
    maths.sqrt: (mp.sqrt, 1e-6, 7),
    maths.tanh: (mp.tanh, -25, 0.4, 25),
    maths.expit: (lambda x: 1 / (1 + mp.exp(-x)), -50, 0.3, 50),
    maths.logit: (lambda p: mp.log(p / (1 - p)), 1e-9, 0.3),
    maths.ndtr: (mp.ncdf, -9, 0.3, 9),
    maths.ndtri: (lambda u: mp.sqrt(2) * mp.erfinv(2 * u - 1), 1e-12, 0.3, 0.9999),
    maths.lgamma: (mp.loggamma, 1e-5, 1, 9.99, 10.01, 1e7),
    special.gammaln: (lambda x: mp.log(abs(mp.gamma(x))), -2.3, 3),
    math.gamma: (mp.gamma, -0.5, 4.2),
    **{
        getattr(math, n): (getattr(mp, n), -0.7, 0.2) for n in ("sin", "cos", "tan", "asin", "acos")
    },
    **{getattr(math, n): (getattr(mp, n), -0.7, 0.2) for n in ("sinh", "cosh", "asinh", "atanh")},
    **{
        getattr(math, n): (getattr(mp, n), 1.3, 5)
        for n in ("acosh", "erf", "erfc", "atan", "log10")
    },
    np.cbrt: (mp.cbrt, 0.2),
    np.log2: (lambda x: mp.log(x, 2), 0.2),
}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_functions_of_one_number(function):
    exact, *points = FUNCTIONS[function]
    assert_derivatives(function, exact, [(x,) for x in points], [0], 1e-11)


def test_functions_of_two_numbers_and_choices():
    def ours(x, y):
        root = math.sqrt(x - 1) if x > 1 else math.log(1 - x)  # The other side is NaN.
        return x**y + math.atan2(x, y) * math.hypot(x, y) + root * max(x, y) * (x % y) * abs(y - 2)

    def exact(x, y):
        root = mp.sqrt(x - 1) if x > 1 else mp.log(1 - x)
        return x**y + mp.atan2(x, y) * mp.hypot(x, y) + root * max(x, y) * (x % y) * abs(y - 2)

    assert_derivatives(ours, exact, [(0.4, 2.5), (3.7, 1.1)], [0, 1], 1e-11)


def choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


def log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def log_gamma(x, a, scale):
    return (a - 1) * mp.log(x) - x / scale - mp.loggamma(a) - a * mp.log(scale)


def log_normal(x, loc, scale):
    return mp.log(mp.npdf(x, loc, scale))


def log_student(x, df, loc, scale):
    fall = (df + 1) / 2 * mp.log1p(((x - loc) / scale) ** 2 / df)
    return -fall - log_beta(df / 2, 0.5) - mp.log(mp.sqrt(df) * scale)


def log_negative_binomial(x, n, p):
    return choose(x + n - 1, x) + n * mp.log(p) + x * mp.log1p(-p)


def student_cdf(x, df):
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return tail if x < 0 else 1 - tail


#: A law, its exact log density, the first input that is continuous, and points (x, parameters).
DENSITIES = {
    "normal": (d.Normal, log_normal, 0, (0.3, -1, 2), (40, 0, 0.5)),
    "log-normal": (
        d.LogNormal,
        lambda x, *p: log_normal(mp.log(x), *p) - mp.log(x),
        0,
        (1e-6, 1, 2),
    ),
    "gamma": (d.Gamma, log_gamma, 0, (0.7, 1, 2), (1e-5, 0.1, 3), (900, 400, 2)),
    "exponential": (d.Exponential, lambda x, s: log_gamma(x, 1, s), 1, (30, 0.5)),
    "inverse gamma": (
        d.InverseGamma,
        lambda x, a, s: log_gamma(1 / x, a, 1 / s) - 2 * mp.log(x),
        0,
        (0.4, 3, 2),
    ),
    "white noise": (
        d.GammaWhiteNoise,
        lambda x, s, dt: log_gamma(x, dt / s**2, s**2),
        0,
        (0.3, 0.4, 0.5),
    ),
    "beta": (
        d.Beta,
        lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) - log_beta(a, b),
        0,
        *((0.2, 1, 3), (1e-7, 0.5, 40)),
    ),
    "student": (d.StudentT, log_student, 0, (0.3, 4, -1, 2), (1e4, 2.5, 0, 0.1)),
    "laplace": (d.Laplace, lambda x, m, s: -abs(x - m) / s - mp.log(2 * s), 0, (0.3, 1, 2)),
    "uniform": (d.Uniform, lambda x, low, high: -mp.log(high - low), 1, (0.3, -1, 2)),
    "truncated": (
        lambda m, s, low: d.TruncatedNormal(m, s, low, 50.0),
        lambda x, m, s, low: (
            log_normal(x, m, s) - mp.log(mp.ncdf(-low, -m, s) - mp.ncdf(-50, -m, s))
        ),
        1,
        *((0.3, 1, 2, -0.5), (12.1, 0, 1, 12)),
    ),
    "poisson": (d.Poisson, lambda x, r: x * mp.log(r) - r, 1, (3, 1e-6), (0, 2), (5000, 4000)),
    "binomial": (
        lambda p: d.Binomial(9, p),
        lambda x, p: x * mp.log(p) + (9 - x) * mp.log1p(-p),
        1,
        (2, 1e-7),
        (9, 0.3),
        (0, 0.3),
    ),
    "negative binomial": (d.NegativeBinomial, log_negative_binomial, 1, (4, 2.5, 0.3), (0, 1, 0.9)),
    "by its mean": (
        d.NegativeBinomialByMean,
        lambda x, mean, n: log_negative_binomial(x, n, n / (n + mean)),
        1,
        *((4, 2.5, 3), (900, 20, 0.7)),
    ),
    "beta-binomial": (
        lambda a, b: d.BetaBinomial(9, a, b),
        lambda x, a, b: log_beta(x + a, 9 - x + b) - log_beta(a, b),
        1,
        (2, 1, 3.5),
    ),
    "rounded": (
        d.RoundedNormal,
        lambda x, m, s: mp.log(mp.ncdf(0.5 - x, -m, s) - mp.ncdf(-0.5 - x, -m, s)),
        1,
        *((3, 2.2, 1.5), (30, 2, 1.5)),
    ),
    "categorical": (lambda p: d.Categorical((p, 1 - p)), lambda x, p: mp.log1p(-p), 1, (1, 0.3)),
    "multinomial": (
        lambda p: d.Independent(d.Multinomial(7, (p, 0.2, 0.8 - p))),
        lambda x, p: 2 * mp.log(p) + 4 * mp.log(0.8 - p),
        1,
        (2, 0.3),
    ),
    "exits": (
        lambda a, b: d.EulerMultinomial(9, (a, b, 0.5), 0.1),
        lambda x, a, b: (
            2 * mp.log(a)
            + mp.log(b)
            + 7 * mp.log(-mp.expm1(-(a + b + 0.5) / 10) / (a + b + 0.5))
            - (a + b) / 5
        ),
        1,
        (2, 3, 1.5),
    ),
    "mixture": (
        lambda p, m: d.Mixture((p, 1 - p), d.Normal(m), d.Normal(0, 5)),
        lambda x, p, m: mp.log(p * mp.npdf(x, m) + (1 - p) * mp.npdf(x, 0, 5)),
        0,
        (1.5, 0.9, 0.2),
    ),
    "censored normal": (
        lambda m, s: d.Censored(d.Normal(m, s), low=0.0),
        lambda x, m, s: mp.log(mp.ncdf(0, m, s)),
        1,
        *((0, -1, 2), (0, 30, 1)),
    ),
    "censored gamma": (
        lambda a, s: d.Censored(d.Gamma(a, s), high=5.0),
        lambda x, a, s: mp.log(mp.gammainc(a, 5 / s, regularized=True)),
        1,
        *((5, 2.6, 2.2), (5, 1.5, 0.1)),
    ),
    "censored student": (
        lambda df, m: d.Censored(d.StudentT(df, m), low=0.0),
        lambda x, df, m: mp.log(student_cdf(-m, df)),
        1,
        *((0, 4, -0.7), (0, 3, 50)),
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_log_densities(name):
    make, exact, first, *points = DENSITIES[name]

    def ours(x, *parameters):
        law = make(*parameters)
        return law.logpdf((x, 1.0, 4.0) if law.shape else x)

    tolerance = 1e-5 if name in ("censored gamma", "censored student") else 1e-7
    # A density is a sum of terms of order one, so a derivative near zero has their rounding.
    assert_derivatives(ours, exact, points, range(first, len(points[0])), tolerance, 1e-15)


#: A law, its exact distribution function, and points (u, parameters).
QUANTILES = {
    "gamma": (
        d.Gamma,
        lambda x, a: mp.gammainc(a, 0, x, regularized=True),
        (0.3, 1),
        (1e-9, 0.4),
        (0.99999, 70),
    ),
    "beta": (
        d.Beta,
        lambda x, a, b: mp.betainc(a, b, 0, x, regularized=True),
        (0.3, 2, 5),
        (1e-8, 3, 0.6),
    ),
    "student": (d.StudentT, student_cdf, (0.7, 4), (1e-7, 2.5)),
    "log-normal": (d.LogNormal, lambda x, m, s: mp.ncdf(mp.log(x), m, s), (1e-10, 1, 2)),
    "exponential": (d.Exponential, lambda x, s: -mp.expm1(-x / s), (0.4, 2)),
    "laplace": (lambda s: d.Laplace(0.0, s), lambda x, s: mp.exp(x / s) / 2, (0.1, 2)),
    "truncated": (
        lambda m, low: d.TruncatedNormal(m, 1.0, low),
        lambda x, m, low: 1 - mp.ncdf(m - x) / mp.ncdf(m - low),
        *((0.4, 0.5, -1), (0.4, 0, 6)),
    ),
}


@pytest.mark.parametrize("name", QUANTILES)
def test_quantiles(name):
    make, cdf, *points = QUANTILES[name]
    n_inputs = len(points[0])
    orders = [(i,) * k for i in range(n_inputs) for k in (1, 2, 3)] + [(0, 1), (1, 0, 0)]
    compiled = derivatives(lambda u, *parameters: make(*parameters).ppf(u), n_inputs, orders)
    for point in points:
        near = mp.mpf(float(make(*point[1:]).ppf(point[0])))

        def exact(u, *parameters, near=near):
            return near * mp.findroot(lambda r: cdf(near * r, *parameters) / u - 1, (1, 1 + 1e-9))

        counts = [[order.count(i) for i in range(n_inputs)] for order in orders]
        expected = np.array([float(mp.diff(exact, point, own)) for own in counts])
        # A shape's slopes are differences, of which each order loses two digits.
        tolerances = [10.0 ** (2 * len(order) - 10) for order in orders]
        np.testing.assert_array_less(
            abs(compiled(*point) - expected), tolerances * abs(expected) + 1e-12
        )


def test_special_points_keep_their_derivatives():
    curvature = derivatives(lambda x: d.StudentT(4.0).logpdf(x), 1, [(0, 0)])
    slope = derivatives(lambda u: d.StudentT(4.0).ppf(u), 1, [(0,)])
    assert curvature(0.0) == pytest.approx(-5 / 4)
    assert slope(0.5) == pytest.approx(1 / stats.t(4).pdf(0))
    assert derivatives(lambda rate: d.Poisson(rate).ppf(0.4), 1, [(0,)])(3.0) == 0


def test_a_function_of_the_users_is_differentiated_unless_its_loop_varies():
    @maths.elementwise
    def newton_root(x):
        root = x if x > 1 else 1.0
        for _ in range(12):
            root = (root + x / root) / 2
        return root

    def halved(x):
        while x > 1:
            x /= 2
        return x

    assert_derivatives(newton_root, mp.sqrt, [(0.3,), (7,)], [0])
    with pytest.raises(NotDifferentiableError, match="fixed length"):
        derivatives(halved, 1, [(0,)])
