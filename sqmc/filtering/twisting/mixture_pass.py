"""The backward pass that fits a mixture proposal to a pilot's particles.

At each step, last first, as in Guarniero, Johansen and Lee (2017):

1. Fit bumps to psi(x') = g(x') I(x'), the observation's density times the next step's look-ahead.
2. Near each bump, regress the state on its parent's features u and on the twisted directions:
   x' = A (u, 1) + B zeta + e, where the residual e has covariance E.
3. Integrate e out of the bump, and then zeta. That gives zeta's law and the integral I_k(u).
"""

from typing import NamedTuple

import numpy as np

from sqmc.compiler.calling import copy
from sqmc.compiler.jit import kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.twisting.bumps import POINTS_A_COEFFICIENT, chi_square, fit_bumps, masses
from sqmc.filtering.twisting.links import apply_link
from sqmc.filtering.twisting.mixture import FLAT, Mixture
from sqmc.filtering.twisting.mixture_step import set_bumps, set_densities, set_offsets
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.minorities import N_WORK_ROWS, protect_dissent
from sqmc.kernels.regression import (
    eigen,
    least_squares,
    lower_root,
    moments,
    product,
    sandwich,
    tempered,
    transposed,
    weighted_total,
    whitening,
    with_ones,
)
from sqmc.kernels.weights import VAST, log_sum_of_rows

#: Columns of the pass's report: the power to which the weights were tempered, the flat bump
#: that suits the pilot best, and the variance of the weights with the proposal and without it.
POWER, FLAT_SHARE, MISFIT, UNTWISTED_MISFIT = range(4)
N_COLUMNS = 4
#: Weights are tempered until their effective sample size is this share of the pilot.
_ESS_SHARE = 0.2
#: A tempered fit is sharpened until its error in the log would be about this.
_LOG_ERROR = 1.0
#: The regression of the state looks this many times as widely as the bump's points lie.
_WINDOW = 1.5
_WIDENING = 0.1
_FLAT_SHARES = (0.0, 0.03, 0.1, 0.3, 1.0, 10.0)
_LEAST_SHARE = 0.01
#: Weights that needed more tempering than this say too little to choose the flat share by.
RELIABLE_POWER = 0.5
#: Stands for the log of zero where sums must stay finite.
NOTHING = -1e200


class Aims(NamedTuple):
    """What a pass is asked for."""

    #: Whether psi includes later observations, or only its own step's.
    ahead: bool
    #: Bumps are added, up to this many, while the misfit is above the tolerance.
    max_bumps: int
    tolerance: float
    #: The weights are tempered by this power at least, so that minor modes count.
    power: float


@kernel
def _integrate_out(
    form: Matrix, mean: Matrix, root: Matrix
) -> tuple[Matrix, Matrix, Matrix, Vector]:
    """Integrate a bump at the point ``mean @ u + root @ z`` over standard normal z.

    Return the integral's form in u, and the axes, gain and precisions of z's tilted law.
    """
    rank = root.shape[1]
    pulled = product(transposed(root), form)
    precisions, axes = eigen(product(pulled, root), rank)
    gain = product(axes, product(pulled, mean))
    log_determinant = 0.0
    for j in range(rank):
        precisions[j] = 1 + max(precisions[j], 0.0)
        log_determinant += np.log(precisions[j])
        for k in range(gain.shape[1]):
            gain[j, k] /= -precisions[j]
    # The integral is taken as the integrand's peak: a sum of squares, where completing the
    # square would cancel badly for a precise observation.
    peak = product(root, product(transposed(axes), gain))
    _add(peak, mean)
    integral = sandwich(form, peak)
    _add(integral, product(transposed(gain), gain))
    integral[-1, -1] += log_determinant
    return integral, axes, gain, precisions


@kernel
def _add(target: Matrix, source: Matrix) -> None:
    for j in range(source.shape[0]):
        add_multiple(1.0, source[j], target[j], source.shape[1])


@kernel
def _linearise(
    inputs: Matrix, values: Matrix, weights: Vector, predicted: bool
) -> tuple[Matrix, Matrix, Matrix]:
    """Return A, B and a root of E, with a last row each for the 1 appended to the state.

    ``inputs`` has rows (u, zeta, 1). The weights only choose a window on the inputs: used
    directly, they would select on the residual and bias the regression.
    """
    span, (n_inputs, n_points) = len(values), inputs.shape
    whitener = whitening(inputs, weights)
    design, nearness = product(whitener, inputs), np.zeros(n_points)
    for j in range(n_inputs - 1):
        row = design[j]
        for i in range(n_points):
            nearness[i] -= (0.5 / _WINDOW**2) * row[i] * row[i]
    window, _ = tempered(nearness, np.zeros(n_points), 2 * POINTS_A_COEFFICIENT * n_inputs, 1.0)
    # Where the pilot cannot tell a slope, a predicted state is taken at its word.
    residuals = values.copy()
    for j in range(span if predicted else 0):
        add_multiple(-1.0, inputs[j], residuals[j], n_points)
    coefficients = least_squares(design, residuals, window)
    explained = product(coefficients, design)
    for j in range(span):
        add_multiple(-1.0, explained[j], residuals[j], n_points)
    slopes, lower = (
        product(coefficients, whitener),
        lower_root(moments(residuals, residuals, window)),
    )
    mean, residual_root = np.zeros((span + 1, span + 1)), np.zeros((span + 1, span))
    noise_root = np.zeros((span + 1, n_inputs - span - 1))
    for j in range(span):
        copy(slopes[j], mean[j], span)
        copy(slopes[j, span:], noise_root[j], noise_root.shape[1])
        mean[j, j] += 1.0 if predicted else 0.0
        mean[j, span] = slopes[j, -1]
    mean[span, span] = 1.0
    _add(residual_root, lower)
    return mean, noise_root, residual_root


@kernel
def _set_bump(
    mixture: Mixture, time: int, form: Matrix, inputs: Matrix, values: Matrix, weights: Vector
) -> None:
    """Add a bump to a step's proposal, unless it is not finite."""
    bumps, k = mixture.bumps, mixture.bumps.number[time]
    mean, noise_root, residual_root = _linearise(
        inputs, values, weights, mixture.features.predicted
    )
    identity = np.zeros(form.shape)
    for j in range(len(form)):
        identity[j, j] = 1.0
    softened = _integrate_out(form, identity, residual_root)[0]
    integral, axes, gain, precisions = _integrate_out(softened, mean, noise_root)
    total = 0.0
    for j in range(len(integral)):
        total += abs(integral[j, j])
        copy(integral[j], bumps.form[time, k, j], len(integral))
    for j in range(len(axes)):
        total += precisions[j]
        copy(axes[j], bumps.axes[time, k, j], len(axes))
        copy(gain[j], bumps.gain[time, k, j], len(integral))
        sd = precisions[j] ** -0.5
        bumps.sd[time, k, j] = sd
        bumps.width[time, k, j] = max(sd * (1 + _WIDENING * (1 - sd * sd)), 1 / VAST)
    bumps.number[time] += total < -NOTHING


@kernel
def _log_integral(mixture: Mixture, time: int, features: Matrix, rank: int) -> Vector:
    """Return log I at some parents' features."""
    n_points, work = features.shape[1], mixture.work
    set_offsets(mixture, time, features, n_points)
    set_bumps(mixture, time, rank, n_points)
    result = np.empty(n_points)
    log_sum_of_rows(work.terms[: mixture.bumps.number[time]], result, work.spare[0], n_points)
    return result


@kernel
def _centre(mixture: Mixture, time: int, zeta: Matrix, weights: Vector) -> tuple[Matrix, Matrix]:
    """Centre a step on the weighted pilot. Return the rows (u, zeta, 1), and the states."""
    bumps, trace, work, links = mixture.bumps, mixture.trace, mixture.work, mixture.features.links
    span, n_points = links.size, weights.size
    values, inputs = np.empty((span, n_points)), np.empty((span + len(zeta), n_points))
    for j in range(span):
        apply_link(links[j], trace.seen[time, j], values[j], n_points)
        apply_link(links[j], trace.before[time, j], inputs[j], n_points)
        bumps.centre[time, j] = weighted_total(inputs[j], weights)
        level = weighted_total(values[j], weights)
        for i in range(n_points):
            values[j, i] -= level
    if mixture.features.scaled:
        apply_link(links[-1], trace.before[time, span], work.scale, n_points)
        bumps.unit[time] = weighted_total(work.scale, weights) - bumps.centre[time, span - 1]
    set_offsets(mixture, time, trace.before[time], n_points)
    for j in range(span):
        copy(work.offsets[j], inputs[j], n_points)
    for j in range(len(zeta)):
        copy(zeta[j], work.zeta[j], n_points)
        for i in range(n_points):
            inputs[span + j, i] = work.scale[i] * zeta[j, i]
    return with_ones(inputs), values


@kernel
def _assess(
    mixture: Mixture, time: int, rank: int, log_measure: Vector, log_values: Vector, report: Vector
) -> float:
    """Report the flat share with the least misfit. Return the bumps' log mean integral.

    A bump that was fitted to the foot of a slope may rise far above the function, out where no
    particle has been, and would then draw all the parents to itself. So one that has under
    1 / sqrt(N) of its mass among the particles is shrunk by the square of the shortfall. It gives
    way to those that the pilot has seen, and the next pilot still tries it.
    """
    work, n_bumps, n_points = mixture.work, mixture.bumps.number[time], log_measure.size
    log_fitted = _log_integral(mixture, time, mixture.trace.before[time], rank)
    flat, log_total = masses(log_measure, np.zeros(n_points))
    log_integrals = work.terms[:n_bumps].copy()
    set_densities(mixture, time, rank, n_points)
    _add(work.terms[:n_bumps], log_integrals)
    log_sum_of_rows(work.terms[:n_bumps], log_fitted, work.spare[0], n_points)
    fitted, _ = masses(log_measure, log_fitted)
    log_mass = -np.inf
    for k in range(1, n_bumps):
        log_claimed = masses(log_measure, log_integrals[k])[1]
        log_seen = masses(log_measure, work.terms[k])[1] + 0.5 * np.log(n_points)
        penalty = 2 * max(log_claimed - log_seen, 0.0)
        mixture.bumps.form[time, k, -1, -1] += 2 * penalty
        log_mass = np.logaddexp(log_mass, log_claimed - penalty)
    target, _ = masses(log_measure, log_values)
    report[UNTWISTED_MISFIT] = chi_square(target, flat, flat, 0.0)
    report[MISFIT] = np.inf
    for share in _FLAT_SHARES:
        misfit = chi_square(target, fitted, flat, max(share, _LEAST_SHARE))
        if misfit < report[MISFIT]:
            report[MISFIT] = misfit
            report[FLAT_SHARE] = share if report[POWER] >= RELIABLE_POWER else 0.0
    return log_mass - log_total


@kernel
def _fit_step(
    mixture: Mixture, time: int, zeta: Matrix, log_values: Vector, aims: Aims, report: Vector
) -> None:
    bumps, log_measure = mixture.bumps, mixture.trace.log_predictive[time].copy()
    n_points = log_values.size
    # Resampling sees to a minority's share. Bumps that had to outweigh an absorbing state by a
    # factor of e^20 would be too steep for the survivors beside it.
    work = np.empty((N_WORK_ROWS, n_points))
    protect_dissent(mixture.trace.seen[time], log_measure, log_measure, work)
    weights, power = tempered(log_measure, log_values, _ESS_SHARE * n_points, aims.power)
    inputs, values = _centre(mixture, time, zeta, weights)
    soft_measure, soft_values = np.empty(n_points), np.empty(n_points)
    for i in range(n_points):
        soft_measure[i] = power * log_measure[i]
        soft_values[i] = power * log_values[i]
    forms, log_shares, misfit = fit_bumps(
        values, soft_measure, soft_values, aims.max_bumps, aims.tolerance
    )
    sharpening = min(max(_LOG_ERROR / np.sqrt(abs(misfit)), 1.0), 1 / power)
    add_multiple(1.0, soft_measure, soft_values, n_points)
    for k in range(len(forms)):
        form = forms[k]
        for j in range(len(form)):
            for m in range(len(form)):
                form[j, m] *= sharpening
        own, _ = tempered(soft_values, log_shares[k], POINTS_A_COEFFICIENT * len(inputs), 1.0)
        _set_bump(mixture, time, form, inputs, values, own)
    report[POWER] = power
    if bumps.number[time] > 1:
        bumps.form[time, FLAT, -1, -1] = -2 * NOTHING
        log_mass = _assess(mixture, time, len(zeta), log_measure, log_values, report)
        # Scaled to a mean of 1, so that no constant grows along the series.
        for k in range(1, bumps.number[time]):
            bumps.form[time, k, -1, -1] += 2 * log_mass
        if report[FLAT_SHARE] > 0:
            bumps.form[time, FLAT, -1, -1] = -2 * np.log(report[FLAT_SHARE])


@kernel
def backward(
    mixture: Mixture,
    zeta: Matrices,
    ranks: tuple[int, int],
    aims: Aims,
    start: int,
    stop: int,
    report: Matrix,
) -> None:
    """Fit the steps in [start, stop), last first.

    ``mixture`` holds the pilot's trace and starts flat. ``zeta`` is (T, r, N), and ``ranks`` says
    how many of its rows the first step and the later ones use.
    """
    trace = mixture.trace
    n_steps, n_points = trace.log_filtered.shape
    for time in range(stop - 1, start - 1, -1):
        log_values = np.zeros(n_points)
        if aims.ahead and time + 1 < n_steps:
            scaled = 1 if mixture.features.scaled else 0
            log_values = _log_integral(mixture, time + 1, trace.after[time], scaled)
        possible = False
        for i in range(n_points):
            alive = trace.log_filtered[time, i] > -np.inf
            log_density = trace.log_filtered[time, i] - trace.log_predictive[time, i]
            log_values[i] = log_values[i] + log_density if alive else -np.inf
            possible |= alive
        if possible:
            rank = ranks[min(time, 1)]
            _fit_step(mixture, time, zeta[time, :rank], log_values, aims, report[time])
