"""Cholesky factors of covariance matrices that may be singular, entry by entry or whole."""

import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.lifting import lift
from sqmc.compiler.staging import select
from sqmc.maths import sqrt, where

# A pivot below this share of its variance is rounding error, so the matrix is singular there.
_SINGULAR = 1e-14
# Past this share, a negative pivot or a lack of symmetry is a mistake and not rounding.
_ILLEGAL = 1e-8
_STRAY = 1e-12


@lift(select)
def _unless_degenerate(is_regular: Any, usual: Any, otherwise: Any, /) -> Any:
    """Do as ``where`` does, but tell a graph that this choice is no kink in the model."""
    return where(is_regular, usual, otherwise)


def factor_by_entries(matrix: list[list[Any]]) -> list[list[Any]]:
    """Return the rows of a lower factor: zero columns where singular, NaN where illegal."""
    rows: list[list[Any]] = []
    inverses: list[Any] = []
    for i, entries in enumerate(matrix):
        row: list[Any] = []
        excess = 0.0
        for j in range(i):
            rest = entries[j] - sum(a * b for a, b in zip(row, rows[j], strict=False))
            row.append(rest * inverses[j])
            # A singular column can only explain a covariance that is already accounted for.
            stray = abs(entries[j] - matrix[j][i]) + where(inverses[j] == 0, abs(rest), 0.0)
            excess = excess + where(stray * stray <= _STRAY * entries[i] * matrix[j][j], 0.0, 1.0)
        pivot = entries[i] - sum(a * a for a in row)
        legal = (pivot >= -_ILLEGAL * entries[i]) & (pivot < math.inf) & (excess == 0)
        regular = pivot > _SINGULAR * entries[i]
        root = sqrt(_unless_degenerate(regular, pivot, 1.0))
        inverses.append(_unless_degenerate(regular, 1.0 / root, 0.0))
        rows.append([*row, where(legal, _unless_degenerate(regular, root, 0.0), math.nan)])
    return rows


@np.errstate(all="ignore")
def whole_factor(cov: Any) -> FloatArray:
    """Return what `factor_by_entries` does, (d, d), by operations on whole columns."""
    from scipy.linalg.lapack import dpotrf

    cov = np.asarray(cov, dtype=float)
    variances = cov.diagonal()
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return np.diag(np.sqrt(np.where(variances < math.inf, variances, math.nan)))
    strays = abs(cov - cov.T)
    if not strays.any() or (strays * strays <= _STRAY * np.outer(variances, variances)).all():
        upper, failed = dpotrf(cov.T)
        if not failed and (upper.diagonal() ** 2 > _SINGULAR * variances).all():
            return upper.T
    limits = _STRAY * np.outer(variances, variances)
    factor, is_legal = np.zeros_like(cov), np.ones(len(cov), bool)
    for j, variance in enumerate(variances):
        rests = cov[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = rests[0]
        is_legal[j] &= -_ILLEGAL * variance <= pivot < math.inf
        if pivot > _SINGULAR * variance:
            factor[j:, j] = rests / math.sqrt(pivot)
        else:
            strays[j:, j] += abs(rests)
        is_legal[j + 1 :] &= strays[j + 1 :, j] ** 2 <= limits[j + 1 :, j]
    factor[np.diag_indices(len(cov))] = np.where(is_legal, factor.diagonal(), math.nan)
    return factor


def whitening(factor: FloatArray) -> tuple[FloatArray, float]:
    """Return a factor's inverse and the log of its determinant, or NaN if there is no density."""
    from scipy.linalg.lapack import dtrtri

    if not factor.diagonal().min() > 0:
        return np.full_like(factor, math.nan), math.nan
    return dtrtri(factor.T)[0].T, np.log(factor.diagonal()).sum()
