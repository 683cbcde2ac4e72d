"""Maps between a bounded parameter and unconstrained coordinates."""

import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray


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
        self.shape, self.indices = shape, list(np.ndindex(shape))
        self.low, self.high = (np.full(shape, end, float).ravel() for end in (low, high))
        self._ends = list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def unconstrain(self, value: Any) -> FloatArray:
        """Return the coordinates, (n,), which are not finite for a value outside the limits."""
        flat, floor, ceiling = np.ravel(value), self.low > -np.inf, self.high < np.inf
        with np.errstate(all="ignore"):
            above = np.where(floor, np.log(flat - self.low), 0.0)
            below = np.where(ceiling, np.log(self.high - flat), 0.0)
        return np.where(floor | ceiling, above - below, flat)

    def constrain(self, point: FloatArray) -> tuple[Any, float]:
        """Return the value and the log Jacobian, which is -inf if rounding reaches a limit."""
        entries, log_jacobian = [], 0.0
        for z, (low, high) in zip(point.tolist(), self._ends, strict=True):
            if low > -math.inf and high < math.inf:
                # Measured from the nearer end, which keeps its digits.
                odds = math.exp(-abs(z))
                gap = (high - low) * odds / (1 + odds)
                entry = high - gap if z > 0 else low + gap
                log_jacobian += math.log(high - low) - abs(z) - 2 * math.log1p(odds)
            elif low > -math.inf:
                entry, log_jacobian = low + _exp(z), log_jacobian + z
            elif high < math.inf:
                entry, log_jacobian = high - _exp(-z), log_jacobian - z
            else:
                entry = z
            if not low < entry < high:
                log_jacobian = -math.inf
            entries.append(entry)
        return np.reshape(entries, self.shape) if self.shape else entries[0], log_jacobian


def _exp(z: float) -> float:
    return math.exp(z) if z < 709 else math.inf


class Matrix:
    """A positive definite covariance or correlation matrix, with attributes as in `Interval`.

    The coordinates are log variances and Fisher transforms of the partial correlations
    (Lewandowski, Kurowicka and Joe, 2009), so none has units. The distinct entries are those of
    the lower triangle, and the Jacobian is theirs.
    """

    def __init__(self, size: int, kind: str) -> None:
        self.shape, self._scaled = (size, size), kind == "covariance"
        self._rows, self._columns = np.tril_indices(size, 0 if self._scaled else -1)
        self.indices = list(zip(self._rows.tolist(), self._columns.tolist(), strict=True))
        self._diagonal = self._rows == self._columns
        self.low = np.where(self._diagonal, 0.0, -np.inf if self._scaled else -1.0)
        self.high = np.full(len(self.low), np.inf if self._scaled else 1.0)

    def unconstrain(self, value: Any) -> FloatArray:
        """Return the coordinates, (n,), which are not finite for a singular matrix."""
        try:
            root = np.linalg.cholesky(value)
        except np.linalg.LinAlgError:
            return np.full(len(self.indices), np.nan)
        remaining = np.sqrt((root**2)[:, ::-1].cumsum(axis=1)[:, ::-1])
        with np.errstate(all="ignore"):
            table = np.arctanh(root / remaining)
        np.fill_diagonal(table, np.log(np.diag(value)))
        return table[self._rows, self._columns]

    def constrain(self, point: FloatArray) -> tuple[Any, float]:
        """Return the value and the log Jacobian, which is -inf if rounding makes it singular."""
        size, table = self.shape[0], np.zeros(self.shape)
        table[self._rows, self._columns] = point
        log_variances, angles = np.diag(table), np.tril(table, -1)
        log_secants = math.log(2) - np.logaddexp(angles, -angles)
        remaining = np.exp(log_secants.cumsum(axis=1) - log_secants)
        root = (np.tanh(angles) + np.eye(size)) * remaining
        value = (root[:, None] * root).sum(axis=2)
        np.fill_diagonal(value, 1.0)
        log_jacobian = (log_secants * (size - np.arange(size))).sum()
        log_jacobian += (size + 1) / 2 * log_variances.sum()
        if np.diag(root).min() < 1e-7 or np.abs(log_variances).max() > 700:
            return value, -math.inf
        scales = np.exp(log_variances / 2)
        return value * np.outer(scales, scales), float(log_jacobian)
