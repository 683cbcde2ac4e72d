"""A smooth law for one mode of a posterior: skewed, curved, and able to open like a funnel.

It is a triangular map of normal variates (Marzouk and others, 2016), so Sobol' points stay even
under it. For coordinates x taken in a chosen order, and each j in turn,

    s = L^-1 (x - centre),
    e_j = (s_j - m_j) / exp(l_j),
    z_j = (asinh(h_j e_j cosh k_j + sinh k_j) - k_j) / h_j,

where the mean m_j and the log scale l_j are regressions on the s before j, and z is standard
normal. The last line is Johnson's (1949) S_U law, with tail weight h and skew k.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from sqmc.arguments import FloatArray

#: A regression is quadratic or exponential within this many standard deviations of the centre.
#: Beyond, it grows more slowly, since no draw out there has a say in it.
#: A stored flow has meaning only with these values.
_BEND, _SATURATION = 8.0, 6.0
#: With any positive tail weight the tails outlast a posterior's, which on a log or logit scale are
#: seldom worse than exponential. The least gives the kurtosis of a Student law with 25 degrees of
#: freedom, and the most that of a power law.
_LEAST_TAIL, _MOST_TAIL = 0.25, 1.5
#: With more skew than this the shorter tail would be lighter than a normal one.
_MOST_SKEW = 1.0
#: The share of the fit's control variate that is used. All of it would leave the law free to move
#: its mass to where there are no draws.
_CONTROL = 0.9
#: The fit need not converge: a law that fits poorly costs time, never correctness.
_MAX_ITERATIONS, _GRADIENT_TOLERANCE = 60, 1e-3
#: No scale changes by more than e to this power, so that a trial step cannot overflow.
_LARGEST_LOG_SCALE = 30.0
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _terms(s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the regressors of the means and of the log scales, each (2, ...) for s (...)."""
    bowl = _BEND * (np.sqrt(_BEND**2 + s * s) - _BEND)
    slope = _SATURATION * np.tanh(s / _SATURATION)
    return np.array([s, bowl]), np.array([slope, np.log1p(bowl)])


def _regressors(s: FloatArray) -> FloatArray:
    """Return a constant and `_terms` as rows, (2, 1 + 2 p, n), for s (p, n)."""
    ones = np.ones((1, s.shape[1]))
    return np.array([np.vstack([ones, *terms]) for terms in _terms(s)])


class _Normals(NamedTuple):
    """The map's steps at n points. Each field is (p, n)."""

    scale: FloatArray
    e: FloatArray
    #: The argument of asinh, and the root of one plus its square.
    v: FloatArray
    root: FloatArray
    z: FloatArray
    #: The log of dz / ds.
    log_slope: FloatArray


def _to_normals(
    s: FloatArray,
    regressors: FloatArray,
    coefficients: FloatArray,
    tail: FloatArray,
    skew: FloatArray,
) -> _Normals:
    mean, log_scale = coefficients @ regressors
    log_scale = np.clip(log_scale, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
    scale = np.exp(log_scale)
    e = (s - mean) / scale
    v = (tail * np.cosh(skew))[:, None] * e + np.sinh(skew)[:, None]
    root = np.sqrt(1 + v * v)
    z = (np.arcsinh(v) - skew[:, None]) / tail[:, None]
    log_slope = np.log(np.cosh(skew)[:, None] / root) - log_scale
    return _Normals(scale, e, v, root, z, log_slope)


class Flow(NamedTuple):
    """The map between p coordinates and p normal variates."""

    #: (p,): the coordinates, from the one that depends on no other to the one that may on all.
    order: NDArray[np.intp]
    #: (p,) and (p, p): the centre and the lower triangular L, both in that order.
    centre: FloatArray
    root: FloatArray
    #: (2, p, 1 + 2 p): the coefficients of the means, and of the log scales, on `_regressors`.
    coefficients: FloatArray
    #: Each (p,).
    tail: FloatArray
    skew: FloatArray

    @classmethod
    def around(
        cls, centre: FloatArray, root: FloatArray, order: NDArray[np.intp] | None = None
    ) -> Self:
        """Return a nearly Gaussian law, given any square root, (p, k), of its covariance."""
        size = len(centre)
        order = np.arange(size) if order is None else order
        # If root' = Q R then root root' = R' R, so R' is the Cholesky factor up to signs.
        lower = np.linalg.qr(root[order].T).R.T
        lower = np.ascontiguousarray(lower * np.where(np.diag(lower) < 0, -1.0, 1.0))
        coefficients = np.zeros((2, size, 1 + 2 * size))
        return cls(
            order, centre[order], lower, coefficients, np.full(size, _LEAST_TAIL), np.zeros(size)
        )

    @property
    def spread(self) -> FloatArray:
        """A square root of the covariance, roughly, in the coordinates' own order, (p, p)."""
        return self.root[self.order.argsort()]

    def whiten(self, points: FloatArray) -> FloatArray:
        """Return s, (p, n), for points (n, p)."""
        return np.linalg.inv(self.root) @ (points[:, self.order] - self.centre).T

    def points(self, z: FloatArray) -> FloatArray:
        """Return the points, (n, p), that variates z, (n, p), stand for."""
        size = len(self.centre)
        angles = self.tail * z + self.skew
        e = (np.sinh(angles) - np.sinh(self.skew)) / (self.tail * np.cosh(self.skew))
        s = np.empty((size, len(z)))
        regressors = np.zeros((2, 1 + 2 * size, len(z)))
        regressors[:, 0] = 1.0
        for j in range(size):
            mean, log_scale = (self.coefficients[:, j, None] @ regressors)[:, 0]
            log_scale = np.clip(log_scale, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
            s[j] = mean + np.exp(log_scale) * e[:, j]
            regressors[:, 1 + j :: size] = _terms(s[j])
        return (self.centre + (self.root @ s).T)[:, self.order.argsort()]

    def log_densities(self, points: FloatArray, widths: FloatArray) -> FloatArray:
        """Return the log density at points (n, p) if z has each standard deviation, (k, n)."""
        s = self.whiten(points)
        normals = _to_normals(s, _regressors(s), self.coefficients, self.tail, self.skew)
        log_jacobian = normals.log_slope.sum(axis=0) - np.log(np.diag(self.root)).sum()
        squares = (normals.z**2).sum(axis=0) / widths[:, None] ** 2
        return log_jacobian - squares / 2 - len(s) * (np.log(widths[:, None]) + _LOG_ROOT_TWO_PI)

    def fitted(self, points: FloatArray, weights: FloatArray, log_sampled: FloatArray) -> "Flow":
        """Return the law with this order, centre and L that best fits weighted draws.

        The draws, (n, p), came from the density r, whose log is ``log_sampled``, and their weights
        w sum to 1. The loss for a density q is

            -sum(w log q) + c log sum(q / r) + a ridge penalty.

        The first term is the usual cross-entropy. The second is nearly constant, as q integrates to
        1, but with c = 1 its noise cancels the first's when q is the target.
        """
        size = len(self.centre)
        s = self.whiten(points)
        regressors = _regressors(s)
        earlier = np.tri(size, k=-1, dtype=bool)
        free = np.array([np.hstack([np.ones((size, 1), bool), earlier, earlier])] * 2)
        ridge = (weights**2).sum()  # One draw's worth.

        def unpack(vector: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            coefficients = np.zeros(free.shape)
            coefficients[free] = vector[2 * size :]
            return coefficients, vector[:size], vector[size : 2 * size]

        def loss(vector: FloatArray) -> tuple[float, FloatArray]:
            coefficients, tail, skew = unpack(vector)
            scale, e, v, root, z, log_slope = _to_normals(s, regressors, coefficients, tail, skew)
            log_density = (log_slope - z * z / 2).sum(axis=0)
            log_ratios = log_density - log_sampled
            ratios = np.exp(log_ratios - log_ratios.max())
            control = log_ratios.max() + math.log(ratios.sum())
            value = _CONTROL * control - weights @ log_density + ridge * (vector @ vector)
            # Each name below is the derivative of the log density in that quantity.
            by_angle = z / tail[:, None]
            by_v = -(by_angle + v / root) / root
            by_e = by_v * (tail * np.cosh(skew))[:, None]
            pull = _CONTROL * ratios / ratios.sum() - weights
            stretch = (by_v * e) @ pull
            by_tail = stretch * np.cosh(skew) + (by_angle * z) @ pull
            by_skew = stretch * tail * np.sinh(skew) + (by_v @ pull) * np.cosh(skew)
            by_skew += by_angle @ pull + np.tanh(skew) * pull.sum()
            by_regressions = np.array([-by_e / scale, -by_e * e - 1]) * pull
            by_coefficients = by_regressions @ regressors.transpose(0, 2, 1)
            gradient = np.concatenate([by_tail, by_skew, by_coefficients[free]])
            return float(value), gradient + 2 * ridge * vector

        bounds = [(_LEAST_TAIL, _MOST_TAIL)] * size + [(-_MOST_SKEW, _MOST_SKEW)] * size
        best = minimize(
            loss,
            np.concatenate([self.tail, self.skew, self.coefficients[free]]),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [(-math.inf, math.inf)] * int(free.sum()),
            options={"maxiter": _MAX_ITERATIONS, "ftol": 0.0, "gtol": _GRADIENT_TOLERANCE},
        )
        coefficients, tail, skew = unpack(best.x)
        return self._replace(coefficients=coefficients, tail=tail, skew=skew)
