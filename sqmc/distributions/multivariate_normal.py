"""The multivariate normal distribution."""

import functools
import itertools
import math
import operator
from typing import Any

import numpy as np

from sqmc.compiler.lifting import find_graph
from sqmc.distributions.base import Distribution
from sqmc.distributions.components import count, join, split
from sqmc.distributions.factors import factor_by_entries, whitening, whole_factor
from sqmc.distributions.normal import LOG_ROOT_TWO_PI
from sqmc.maths import log, ndtri, where

#: With more components than this, a covariance that does not vary is factorised as a whole.
_MOST_BY_ENTRIES = 8


def _varies(scale: Any) -> bool:
    return not (type(scale) is float and scale == 1.0)


def _call(function: Any, cov: Any) -> Any:
    graph = find_graph([cov])
    return function(cov) if graph is None else graph.once(function, cov)


def _lower_product(matrix: Any, vector: list[Any]) -> Any:
    if (graph := find_graph([matrix, vector])) is not None:
        return graph.lower_product(matrix, vector)
    return np.tensordot(matrix, join(vector), 1)


def _marginal(cov: Any, residuals: list[Any], seen: list[Any]) -> Any:
    """Return the log density of the residuals that are seen, given a whole covariance."""
    if (graph := find_graph([cov, residuals])) is None:
        if not all(seen):
            cov, residuals = cov[np.ix_(seen, seen)], list(itertools.compress(residuals, seen))
        if not residuals:
            return 0.0
    inverse, log_determinant = _call(whitening, _call(whole_factor, cov))
    normals = _lower_product(inverse, residuals)
    whole = -0.5 * sum(z * z for z in normals) - (log_determinant + len(normals) * LOG_ROOT_TWO_PI)
    return whole if graph is None else graph.unless_missing(whole, cov, residuals, seen)


def log_density_by_entries(cov: list[list[Any]], residuals: list[Any], seen: list[Any]) -> Any:
    """Return the log density of the residuals that are seen. The others are given as zero."""
    # Giving missing components the identity's rows and columns leaves the others' marginal.
    marginal = [
        [where(seen[i] & seen[j], entry, float(i == j)) for j, entry in enumerate(row)]
        for i, row in enumerate(cov)
    ]
    normals: list[Any] = []
    constant = 0.0
    for rest, present, row in zip(residuals, seen, factor_by_entries(marginal), strict=True):
        diagonal = where(row[-1] > 0, row[-1], math.nan)
        for entry, z in zip(row, normals, strict=False):
            rest = rest - entry * z
        normals.append(rest * (1.0 / diagonal))
        constant = constant + where(present, log(diagonal) + LOG_ROOT_TWO_PI, 0.0)
    return -0.5 * sum(z * z for z in normals) - constant


class MvNormal(Distribution):
    """The multivariate normal distribution.

    Parameters
    ----------
    mean : array_like, shape (d,)
        Mean. A single number stands for all components.
    cov : array_like, shape (d, d)
        Covariance matrix. A singular one can be drawn from but has no density.
    scale : array_like, shape (d,), default 1
        Multiplies each component's deviation, making the covariance ``S cov S`` with
        ``S = diag(scale)``. Put what depends on the state here and keep ``cov`` constant, so that
        it is not factorised once a particle.
    """

    mean: Any
    cov: Any
    scale: Any = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        size = count(self.cov)
        if not size:
            raise ValueError("MvNormal needs a square covariance matrix. For a scalar use Normal.")
        return (size,)

    def _vector(self, name: str) -> list[Any]:
        value, (size,) = getattr(self, name), self.shape
        return [value] * size if count(value) is None else split(value, size, f"MvNormal's {name}")

    def _matrix(self) -> list[list[Any]]:
        return [split(row, self.shape[0], "Each row of MvNormal's cov") for row in self.cov]

    def _whole_cov(self) -> Any:
        """Return the covariance as an array, if it is large and the same for all the particles."""
        (size,), cov = self.shape, self.cov
        if size <= _MOST_BY_ENTRIES:
            return None
        if (graph := find_graph([cov])) is not None:
            cov = graph.if_fixed(cov)
        elif type(cov) is not np.ndarray or cov.dtype.hasobject:
            return None
        return cov if cov is not None and cov.shape == (size, size) else None

    def _residuals(self, values: list[Any], seen: list[Any]) -> tuple[list[Any], Any]:
        """Return the deviations over their scales, and the sum of the scales' logs."""
        residuals, log_scale = [], 0.0
        means, scales = self._vector("mean"), self._vector("scale")
        for value, present, mean, scale in zip(values, seen, means, scales, strict=True):
            scale = (
                where(present, where(scale > 0, scale, math.nan), 1.0) if _varies(scale) else 1.0
            )
            rest = where(present, (value - mean) / scale, 0.0)
            # Its square is infinite too, but it cannot turn the later normals into NaN.
            residuals.append(where(abs(rest) == math.inf, 1e200, rest))
            log_scale = log_scale + log(scale)
        return residuals, log_scale

    @np.errstate(all="ignore")
    def ppf(self, u: Any) -> Any:
        uniforms = split(u, self.shape[0], "The argument of MvNormal.ppf")
        return MvNormal._from_normal(self, [ndtri(own) for own in uniforms])

    @np.errstate(all="ignore")
    def logpdf(self, x: Any) -> Any:
        values = split(x, self.shape[0], "The argument of MvNormal.logpdf")
        seen = [value == value for value in values]
        residuals, log_scale = self._residuals(values, seen)
        if (cov := self._whole_cov()) is not None and not any(map(np.ndim, seen)):
            return _marginal(cov, residuals, seen) - log_scale
        return log_density_by_entries(self._matrix(), residuals, seen) - log_scale

    @property
    def _gaussian(self) -> bool:
        return True

    def _from_normal(self, z: Any) -> Any:
        normals = [z[j] for j in range(*self.shape)]
        if (cov := self._whole_cov()) is not None:
            deviations = _lower_product(_call(whole_factor, cov), normals)
        else:
            rows = factor_by_entries(self._matrix())
            deviations = [
                functools.reduce(operator.add, map(operator.mul, row, normals)) for row in rows
            ]
        parts = zip(self._vector("mean"), self._vector("scale"), deviations, strict=True)
        return join([mean + where(scale >= 0, scale, math.nan) * own for mean, scale, own in parts])
