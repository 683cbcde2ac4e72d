"""Fits a sum of Gaussian bumps to a positive function that is known at weighted points.

A bump is exp(-(v, 1)' Q (v, 1) / 2), for a *form* Q. The measure of misfit is the chi-square
distance, which is the variance that importance weights would have.
"""

import numpy as np

from sqmc.compiler.calling import copy
from sqmc.compiler.jit import kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.regression import (
    eigen,
    least_squares,
    product,
    sandwich,
    scale_to_one,
    tempered,
    weighted_total,
    whitening,
    with_ones,
)
from sqmc.kernels.weights import log_sum_of_rows, normalise

MAX_BUMPS = 4
#: A regression wants this many effective points for each coefficient.
POINTS_A_COEFFICIENT = 3.0
#: A bump's peak lies within this many standard deviations of its points, so that it is bounded.
_TRUST_RADIUS = 10.0
#: A bump with a smaller misfit is not corrected, and a further bump must cut it to this share.
_GOOD_FIT, _WORTHWHILE = 0.1, 0.7
#: The share of flat bump that is assumed in judging a fit, without which one point would decide.
_ASSUMED_DEFENCE = 0.01
_N_CORRECTIONS = 2
#: A correction keeps this much of the last weights, lest it rest on too few points.
_MEMORY = 0.1
_TINY = 1e-300


@kernel
def _ratios(target: Vector, fitted: Vector, flat: Vector, defence: float) -> Vector:
    ratios = np.empty(target.size)
    for i in range(target.size):
        ratios[i] = target[i] / (fitted[i] + defence * flat[i] + _TINY)
    return ratios


@kernel
def chi_square(target: Vector, fitted: Vector, flat: Vector, defence: float) -> float:
    """Return the misfit of ``fitted + defence * flat``. All three are masses that sum to 1."""
    return weighted_total(_ratios(target, fitted, flat, defence), target) * (1 + defence) - 1


@kernel
def masses(log_measure: Vector, log_values: Vector) -> tuple[Vector, float]:
    """Return a function's shares of its integral under a measure, and the integral's log."""
    logs, shares = np.empty(log_measure.size), np.empty(log_measure.size)
    for i in range(logs.size):
        logs[i] = log_measure[i] + log_values[i]
    log_mean, _ = normalise(logs, shares)
    scale_to_one(shares)
    return shares, log_mean


@kernel
def _log_bump(form: Matrix, points: Matrix) -> Vector:
    pulled, result = product(form, points), np.zeros(points.shape[1])
    for j in range(len(points)):
        first, second = pulled[j], points[j]
        for i in range(result.size):
            result[i] -= 0.5 * first[i] * second[i]
    return result


@kernel
def _products(points: Matrix) -> Matrix:
    """Return the product of each pair of rows."""
    size, n_points = points.shape
    products, row = np.empty((size * (size + 1) // 2, n_points)), 0
    for j in range(size):
        for k in range(j + 1):
            first, second, own = points[j], points[k], products[row]
            for i in range(n_points):
                own[i] = first[i] * second[i]
            row += 1
    return products


@kernel
def _add_concave(form: Matrix, coefficients: Matrix) -> None:
    """Add a quadratic in whitened points to a log bump, and bring its peak within reach."""
    span, row = len(form) - 1, 0
    for j in range(span + 1):
        for k in range(j + 1):
            form[j, k] -= coefficients[0, row]
            form[k, j] -= coefficients[0, row]
            row += 1
    curvatures, axes = eigen(form, span)
    for m in range(span):
        slope = 0.0
        for j in range(span):
            slope += axes[m, j] * form[j, span]
        shortfall = max(abs(slope) / _TRUST_RADIUS - curvatures[m], 0.0)
        for j in range(span):
            for k in range(span):
                form[j, k] += shortfall * axes[m, j] * axes[m, k]


@kernel
def _fit_bump(points: Matrix, log_measure: Vector, log_values: Vector) -> Matrix:
    """Return the form of one bump, for points of shape (D + 1, N) whose last row is ones.

    A regression of the log values is exact for a Gaussian function, but blind to its zeros and
    apt to cut its tails. Newton steps then match the moments, as in a Poisson regression.
    """
    span, n_points = len(points) - 1, points.shape[1]
    target, log_mass = masses(log_measure, log_values)
    n_coefficients = (span + 1) * (span + 2) // 2
    weights, _ = tempered(log_measure, log_values, POINTS_A_COEFFICIENT * n_coefficients, 1.0)
    whitener = whitening(points, weights)
    whitened = product(whitener, points)
    design, response = _products(whitened), np.zeros((1, n_points))
    level = weighted_total(log_values, weights)
    for i in range(n_points):
        response[0, i] = log_values[i] - level if weights[i] > 0 else 0.0
    # The square of a variable with two values is linear in it. Any curvature would fit the points,
    # but the next step back would take it for real, so there must be none.
    form, n_curved = np.zeros((span + 1, span + 1)), n_coefficients - span - 1
    for _ in range(_N_CORRECTIONS + 1):
        _add_concave(form, least_squares(design, response, weights, n_curved))
        fitted, log_fitted_mass = masses(log_measure, _log_bump(form, whitened))
        form[span, span] += 2 * (log_fitted_mass - log_mass)
        gaps = response[0]
        for i in range(n_points):
            mean = 0.5 * (target[i] + fitted[i]) + _TINY
            gaps[i] = (target[i] - fitted[i]) / mean
            weights[i] = mean + _MEMORY * weights[i]
        if weighted_total(gaps, target) - weighted_total(gaps, fitted) < _GOOD_FIT:
            break
    return sandwich(form, whitener)


@kernel
def _log_shares(forms: Matrices, points: Matrix) -> tuple[Matrix, Vector]:
    """Return each bump's log share of the sum at each point, and the sum's log."""
    n_points = points.shape[1]
    shares, log_sum = np.empty((len(forms), n_points)), np.empty(n_points)
    for k in range(len(forms)):
        copy(_log_bump(forms[k], points), shares[k], n_points)
    log_sum_of_rows(shares, log_sum, np.empty(n_points), n_points)
    for k in range(len(forms)):
        add_multiple(-1.0, log_sum, shares[k], n_points)
    return shares, log_sum


@kernel
def _refit(points: Matrix, log_measure: Vector, log_values: Vector, shares: Matrix) -> Matrices:
    """Fit a bump to each share of the function: a step of the EM algorithm."""
    forms, piece = np.empty((len(shares), len(points), len(points))), np.empty(log_values.size)
    for k in range(len(shares)):
        copy(log_values, piece, piece.size)
        add_multiple(1.0, shares[k], piece, piece.size)
        form = _fit_bump(points, log_measure, piece)
        for j in range(len(points)):
            copy(form[j], forms[k, j], len(points))
    return forms


@kernel
def _split(points: Matrix, log_target: Vector, shares: Matrix, seed: int) -> Matrix:
    """Return shares with one more row, for the points nearer a seed than its bump's centre."""
    (n_bumps, n_points), owner = shares.shape, 0
    result = np.empty((n_bumps + 1, n_points))
    for k in range(n_bumps):
        owner = k if shares[k, seed] > shares[owner, seed] else owner
        copy(shares[k], result[k], n_points)
    weights, _ = masses(log_target, shares[owner])
    whitened, along = product(whitening(points, weights), points), np.zeros(n_points)
    for j in range(len(points) - 1):
        add_multiple(whitened[j, seed], whitened[j], along, n_points)
    for i in range(n_points):
        result[n_bumps, i] = -np.inf
        if along[i] > 0.5 * along[seed]:
            result[n_bumps, i] = shares[owner, i]
            result[owner, i] = -np.inf
    return result


@kernel
def fit_bumps(
    values: Matrix, log_measure: Vector, log_values: Vector, max_bumps: int, tolerance: float
) -> tuple[Matrices, Matrix, float]:
    """Fit bumps to a function at points (D, N), adding them while the misfit is too great.

    Return their forms, (K, D + 1, D + 1), their log shares at the points, (K, N), and the misfit.
    """
    points, n_points = with_ones(values), log_values.size
    target, _ = masses(log_measure, log_values)
    flat, _ = masses(log_measure, np.zeros(n_points))
    log_target = log_values.copy()
    add_multiple(1.0, log_measure, log_target, n_points)
    trial_shares = np.zeros((1, n_points))
    forms, shares, misfit = np.zeros((0, 0, 0)), trial_shares, np.inf
    for n_bumps in range(1, max_bumps + 1):
        for _ in range(min(n_bumps, 2)):
            trial = _refit(points, log_measure, log_values, trial_shares)
            trial_shares, log_sum = _log_shares(trial, points)
            fitted, _ = masses(log_measure, log_sum)
            trial_misfit = chi_square(target, fitted, flat, _ASSUMED_DEFENCE)
            if trial_misfit < tolerance:
                break
        if not trial_misfit < _WORTHWHILE * misfit:
            break
        forms, shares, misfit = trial, trial_shares, trial_misfit
        if misfit < tolerance or n_bumps == max_bumps:
            break
        ratios, seed = _ratios(target, fitted, flat, _ASSUMED_DEFENCE), 0
        for i in range(n_points):
            if target[i] * (ratios[i] - 1) > target[seed] * (ratios[seed] - 1):
                seed = i
        trial_shares = _split(points, log_target, shares, seed)
    return forms, shares, misfit
