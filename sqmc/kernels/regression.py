"""Weighted moments and least squares for a few variables at many points, in compiled code.

Points are columns. Unlike those of `dense`, these kernels allocate their results. BLAS would
spend longer on each call than they do on the arithmetic.
"""

import numpy as np

from sqmc.compiler.calling import copy
from sqmc.compiler.jit import inline, kernel
from sqmc.compiler.kernel_types import Matrix, Vector
from sqmc.compiler.reductions import weighted_sum
from sqmc.kernels.dense import add_multiple, cholesky, diagonalise, invert_lower
from sqmc.kernels.weights import tempering_power

#: Added to each variance, as a share of it, so that collinear variables do no harm.
_JITTER = 1e-6
#: The same for the normal equations, whose variables are of order 1.
_RIDGE = 1e-9
#: A standard deviation below this share of the mean is rounding error.
_ROUNDING = 1e-13


@kernel
def product(left: Matrix, right: Matrix) -> Matrix:
    """Return ``left @ right``."""
    result = np.zeros((len(left), right.shape[1]))
    for j in range(len(left)):
        for k in range(len(right)):
            add_multiple(left[j, k], right[k], result[j], right.shape[1])
    return result


@kernel
def transposed(matrix: Matrix) -> Matrix:
    """Return a copy of ``matrix.T``."""
    result = np.empty((matrix.shape[1], len(matrix)))
    for j in range(len(matrix)):
        for k in range(matrix.shape[1]):
            result[k, j] = matrix[j, k]
    return result


@kernel
def sandwich(form: Matrix, change: Matrix) -> Matrix:
    """Return ``change.T @ form @ change``: a quadratic form in other variables."""
    return product(transposed(change), product(form, change))


@inline
def weighted_total(values: Vector, weights: Vector) -> float:
    """Return ``values @ weights``. A value of no weight may be infinite."""
    return weighted_sum(values, weights, 0.0, 1)


@inline
def scale_to_one(weights: Vector) -> None:
    """Divide weights by their sum."""
    factor = 1.0 / weighted_sum(weights, weights, 0.0, 0)
    for i in range(weights.size):
        weights[i] *= factor


@kernel
def with_ones(points: Matrix) -> Matrix:
    """Return the points with a last row of ones."""
    result = np.ones((len(points) + 1, points.shape[1]))
    for j in range(len(points)):
        copy(points[j], result[j], points.shape[1])
    return result


@kernel
def tempered(
    log_measure: Vector, log_values: Vector, ess: float, power: float
) -> tuple[Vector, float]:
    """Return (measure x values)^power, scaled to sum to 1, and the power.

    The power given is halved until it leaves this effective sample size.
    """
    n_points = log_measure.size
    logs, weights = np.empty(n_points), np.empty(n_points)
    for i in range(n_points):
        logs[i] = log_measure[i] + log_values[i]
    power = tempering_power(logs, power, ess, np.empty(n_points), weights)
    scale_to_one(weights)
    return weights, power


@kernel
def moments(left: Matrix, right: Matrix, weights: Vector) -> Matrix:
    """Return ``(left * weights) @ right.T``."""
    result, products = np.empty((len(left), len(right))), np.empty(weights.size)
    symmetric = left is right
    for j in range(len(left)):
        for k in range(j + 1 if symmetric else len(right)):
            first, second = left[j], right[k]
            for i in range(weights.size):
                products[i] = first[i] * second[i]
            result[j, k] = weighted_total(products, weights)
            if symmetric:
                result[k, j] = result[j, k]
    return result


@kernel
def lower_root(matrix: Matrix) -> Matrix:
    """Return a Cholesky factor, with a zero column for each singular direction."""
    root = np.empty(matrix.shape)
    cholesky(matrix, root, len(matrix))
    return root


@kernel
def _inverse_root(matrix: Matrix) -> Matrix:
    inverse = np.empty(matrix.shape)
    invert_lower(lower_root(matrix), inverse, len(matrix))
    return inverse


@kernel
def whitening(points: Matrix, weights: Vector) -> Matrix:
    """Return W such that ``W @ points`` has mean 0 and variance 1, but for its last row of ones.

    The weights sum to 1. A variable that varies only among points of next to no weight keeps a
    narrow scale, and one that does not vary at all becomes zero.
    """
    span, n_points, weights = len(points) - 1, weights.size, weights.copy()
    for i in range(n_points):  # A weight of 1e-200 would give a discrete variable that variance.
        weights[i] = weights[i] if weights[i] > _RIDGE else 0.0
    scale_to_one(weights)
    means, centred = np.empty(span), np.empty((span, n_points))
    for j in range(span):
        mean, own, row = weighted_total(points[j], weights), points[j], centred[j]
        means[j] = mean
        for i in range(n_points):
            row[i] = own[i] - mean
    matrix = moments(centred, centred, weights)
    for j in range(span):
        rounding = (_ROUNDING * means[j]) ** 2
        if not matrix[j, j] > rounding:
            unweighted = weighted_sum(centred[j], np.ones(n_points), 0.0, 2) / n_points
            matrix[j, j] = _JITTER * unweighted if unweighted > rounding else 0.0
        matrix[j, j] *= 1 + _JITTER
    inverse, result = _inverse_root(matrix), np.zeros((span + 1, span + 1))
    for j in range(span):
        for k in range(span):
            result[j, k] = inverse[j, k]
            result[j, span] -= inverse[j, k] * means[k]
    result[span, span] = 1.0
    return result


@kernel
def least_squares(design: Matrix, responses: Matrix, weights: Vector, n_last: int = 0) -> Matrix:
    """Return C, (k, p), for which ``C @ design`` is nearest the responses, (k, N).

    The first ``n_last`` rows of the design are a last resort: they get no share of what the other
    rows can explain as well.
    """
    normal = moments(design, design, weights)
    for j in range(len(normal)):
        normal[j, j] += (_JITTER if j < n_last else _RIDGE) * (1 + normal[j, j])
    inverse = _inverse_root(normal)
    return product(moments(responses, design, weights), product(transposed(inverse), inverse))


@kernel
def eigen(matrix: Matrix, size: int) -> tuple[Vector, Matrix]:
    """Return a leading symmetric corner's eigenvalues, largest first, and eigenvectors as rows."""
    vectors, rotated = np.empty((size, size)), np.empty((size, size))
    diagonalise(matrix, vectors, rotated, size)
    values, axes = np.empty(size), np.empty((size, size))
    for j in range(size):
        largest = 0
        for k in range(size):
            largest = k if rotated[k, k] > rotated[largest, largest] else largest
        values[j] = rotated[largest, largest]
        copy(vectors[largest], axes[j], size)
        rotated[largest, largest] = -np.inf
    return values, axes
