"""Maps between a bounded parameter and unconstrained coordinates."""

import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.distributions.autoregression import (
    companion,
    is_stationary,
    lags_of,
    stationary_covariance,
)

#: Past this, exp overflows.
_LARGEST_LOG = 709
#: A log variance must stay short of that, since the matrix is built from products.
_LARGEST_LOG_VARIANCE = 700
#: A Cholesky pivot below this has a square near rounding error, so the matrix counts as singular.
_SMALLEST_PIVOT = 1e-7


class Interval:
    """Entries that each lie in an interval: a logit, a log or no transform, by its finite ends.

    Attributes
    ----------
    low, high : ndarray, shape (n,)
        The limits of each distinct entry.
    indices : list of tuple
        Where each distinct entry stands in the value.
    """

    def __init__(self, shape: tuple[int, ...], low: Any, high: Any) -> None:
        self.shape = shape
        self.indices = list(np.ndindex(shape))
        self.low, self.high = (np.full(shape, end, float).ravel() for end in (low, high))
        self._ends = list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that make this transform again."""
        low, high = self.low.reshape(self.shape), self.high.reshape(self.shape)
        return {"shape": self.shape, "low": low, "high": high}

    def unconstrain(self, value: Any) -> FloatArray:
        """Return the coordinates, (n,), which are not finite for a value outside the limits."""
        flat = np.ravel(value)
        floor, ceiling = self.low > -np.inf, self.high < np.inf
        with np.errstate(all="ignore"):
            above = np.where(floor, np.log(flat - self.low), 0.0)
            below = np.where(ceiling, np.log(self.high - flat), 0.0)
        return np.where(floor | ceiling, above - below, flat)

    def constrain(self, point: FloatArray) -> tuple[Any, float]:
        """Return the value and the log Jacobian, which is -inf if rounding reaches a limit."""
        entries = []
        log_jacobian = 0.0
        for z, (low, high) in zip(point.tolist(), self._ends, strict=True):
            if low > -math.inf and high < math.inf:
                # Measured from the nearer end, which keeps its digits.
                odds = math.exp(-abs(z))
                gap = (high - low) * odds / (1 + odds)
                entry = high - gap if z > 0 else low + gap
                log_jacobian += math.log(high - low) - abs(z) - 2 * math.log1p(odds)
            elif low > -math.inf:
                entry = low + _exp(z)
                log_jacobian += z
            elif high < math.inf:
                entry = high - _exp(-z)
                log_jacobian -= z
            else:
                entry = z
            if not low < entry < high:
                log_jacobian = -math.inf
            entries.append(entry)
        return np.array(entries).reshape(self.shape) if self.shape else entries[0], log_jacobian

    def constrain_rows(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return `constrain` of each row of (m, n) at once: (m, *shape) and (m,)."""
        low, high = self.low, self.high
        floor, ceiling = low > -np.inf, high < np.inf
        with np.errstate(all="ignore"):
            odds = np.exp(-np.abs(points))
            gap = (high - low) * odds / (1 + odds)
            kinds = [floor & ceiling, floor, ceiling]
            between = np.where(points > 0, high - gap, low + gap)
            above, below = low + np.exp(points), high - np.exp(-points)
            entries = np.select(kinds, [between, above, below], points)
            log_slope = np.log(high - low) - np.abs(points) - 2 * np.log1p(odds)
            log_jacobians = np.select(kinds, [log_slope, points, -points], 0.0).sum(axis=1)
        inside = ((low < entries) & (entries < high)).all(axis=1)
        return entries.reshape(len(points), *self.shape), np.where(inside, log_jacobians, -np.inf)


def _exp(z: float) -> float:
    return math.exp(z) if z < _LARGEST_LOG else math.inf


class Matrix:
    """A positive definite covariance or correlation matrix, with attributes as in `Interval`.

    The coordinates are log variances and Fisher transforms of the partial correlations
    (Lewandowski, Kurowicka and Joe, 2009), so none has units. The distinct entries are those of
    the lower triangle, and the Jacobian is theirs.

    With coordinates z, the matrix is S L L' S, where S = diag(exp(z_ii / 2)) and

        L_ij = tanh(z_ij) r_ij for j < i,    L_ii = r_ii,    r_ij = prod over k < j of sech(z_ik).

    Each row of L has length 1, and r_ij is the length that remains from column j on.
    """

    symmetric = True

    def __init__(self, size: int, kind: str) -> None:
        self.shape: tuple[int, ...] = (size, size)
        self.kind = kind
        scaled = kind == "covariance"
        self._rows, self._columns = np.tril_indices(size, 0 if scaled else -1)
        self.indices: list[tuple[int, ...]]
        self.indices = list(zip(self._rows.tolist(), self._columns.tolist(), strict=True))
        self.low = np.where(self._rows == self._columns, 0.0, -np.inf if scaled else -1.0)
        self.high = np.full(len(self.low), np.inf if scaled else 1.0)

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that make this transform again."""
        return {"size": self.shape[0], "kind": self.kind}

    def allows(self, entries: FloatArray) -> Any:
        """Return whether each row of distinct entries, (m, n), makes a legal value."""
        matrices = np.tile(np.eye(self.shape[0]), (len(entries), 1, 1))
        matrices[:, self._rows, self._columns] = entries
        return np.linalg.eigvalsh(matrices, UPLO="L")[:, 0] > 0

    def unconstrain(self, value: Any) -> FloatArray:
        """Return the coordinates, (n,), which are not finite for a singular matrix."""
        try:
            root = np.linalg.cholesky(value)
        except np.linalg.LinAlgError:
            return np.full(len(self.indices), np.nan)
        remaining = np.sqrt((root**2)[:, ::-1].cumsum(axis=1)[:, ::-1])
        with np.errstate(all="ignore"):
            z = np.arctanh(root / remaining)
        np.fill_diagonal(z, np.log(np.diag(value)))
        return z[self._rows, self._columns]

    def constrain(self, point: FloatArray) -> tuple[Any, float]:
        """Return the value and the log Jacobian, which is -inf if rounding makes it singular."""
        values, log_jacobians = self.constrain_rows(point[None])
        return values[0], float(log_jacobians[0])

    @np.errstate(all="ignore")
    def constrain_rows(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return `constrain` of each row of (m, n): (m, *shape) and (m,)."""
        size = self.shape[0]
        z, eye = np.zeros((len(points), size, size)), np.eye(size)
        z[:, self._rows, self._columns] = points
        log_variances, angles = z.diagonal(0, 1, 2), z * (1 - eye)
        log_secants = math.log(2) - np.logaddexp(angles, -angles)
        root = (np.tanh(angles) + eye) * np.exp(log_secants.cumsum(axis=2) - log_secants)
        correlation = np.where(eye, 1.0, np.einsum("nik,njk->nij", root, root))
        legal = root.diagonal(0, 1, 2).min(axis=1) >= _SMALLEST_PIVOT
        legal &= np.abs(log_variances).max(axis=1) <= _LARGEST_LOG_VARIANCE
        # Counting j from 0, this is sum (size - j) log sech(z_ij) + (size + 1) / 2 sum z_ii.
        log_jacobians = (log_secants * (size - np.arange(size))).sum(axis=(1, 2))
        log_jacobians += (size + 1) / 2 * log_variances.sum(axis=1)
        scales = np.exp(np.where(legal[:, None], log_variances, 0.0) / 2)
        values = correlation * (scales[:, :, None] * scales[:, None])
        return values, np.where(legal, log_jacobians, -np.inf)


class Stationary(Matrix):
    """The coefficients of a stationary autoregression, of shape (p,), (d, d) or (p, d, d).

    As in Ansley and Kohn (1986), the coordinates stand for partial autocorrelations. Give the
    innovations unit variance, and let L L' be the covariance of the last p values. Then

        B = [A_1 ... A_p] L

    may be any matrix, and the coordinates are asinh(B). For an AR(1) that is Fisher's transform.
    """

    symmetric, kind = False, "stationary"

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = tuple(shape)
        self.indices = list(np.ndindex(self.shape))
        self.low, self.high = (
            np.full(len(self.indices), -np.inf),
            np.full(len(self.indices), np.inf),
        )

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape}

    def allows(self, entries: FloatArray) -> Any:
        return np.array([is_stationary(row.reshape(self.shape)) for row in entries])

    def unconstrain(self, value: Any) -> FloatArray:
        order, size = lags_of(self.shape)
        try:
            root = np.linalg.cholesky(stationary_covariance(value, np.eye(size)))
        except np.linalg.LinAlgError:
            return np.full(len(self.indices), np.nan)
        effects = companion(value)[:size] @ root
        return np.arcsinh(effects.reshape(size, order, size).swapaxes(0, 1).ravel())

    def constrain_rows(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        try:
            return self._constrained(points)
        except np.linalg.LinAlgError:  # Rounding has made some row's covariance singular.
            if len(points) == 1:
                return np.zeros((1, *self.shape)), np.full(1, -np.inf)
            values, log_jacobians = zip(*map(self.constrain, points), strict=True)
            return np.array(values), np.array(log_jacobians)

    def _constrained(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        order, size = lags_of(self.shape)
        legal = np.abs(points).max(axis=1) < -math.log(_SMALLEST_PIVOT)
        points = np.where(legal[:, None], points, 0.0)
        blocks = np.sinh(points).reshape(-1, order, size, size)
        effects = blocks.swapaxes(1, 2).reshape(-1, size, order * size)
        cov = variance = np.eye(size) + effects @ effects.mT
        root = np.linalg.cholesky(cov)
        for lag in range(1, order):  # Each lag's autocovariance follows from those before it.
            lagged = effects[:, :, : lag * size] @ root.mT
            cov = np.block([[variance, lagged], [lagged.mT, cov]])
            root = np.linalg.cholesky(cov)
        companions = np.tile(np.eye(order * size, k=-size), (len(points), 1, 1))
        companions[:, :size] = np.linalg.solve(root.mT, effects.mT).mT
        values = companions[:, :size].reshape(-1, size, order, size).swapaxes(1, 2)
        # dA L = dB - A dL. The last term brings in the determinant of Lyapunov's operator on
        # symmetric matrices, which is the product of 1 - r_i r_j over the roots with i <= j.
        roots = np.linalg.eigvals(companions)
        legal &= np.abs(roots).max(axis=1) < 1
        gaps = np.log(
            np.where(legal[:, None, None], np.abs(1 - roots[:, :, None] * roots[:, None]), 1)
        )
        log_jacobians = np.triu(gaps).sum(axis=(1, 2)) + np.log(np.cosh(points)).sum(axis=1)
        log_jacobians -= size * np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        return values.reshape(-1, *self.shape), np.where(legal, log_jacobians, -np.inf)


def described(arguments: dict[str, Any]) -> Interval | Matrix:
    """Return the transform that has these ``arguments``."""
    if "low" in arguments:
        return Interval(**arguments)
    return Matrix(**arguments) if "kind" in arguments else Stationary(**arguments)
