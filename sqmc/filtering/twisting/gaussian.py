"""A twisted proposal for a Gaussian transition, and its use within a step.

The transition is x = m + L z, with z standard normal and m depending on the parent; a log-normal
component is taken on the log scale. A look-ahead function psi is the exponential of a quadratic
in the *offset* v of a point from a centre: the point is x, or (parent, x) if the observation
sees the parent. Multiplying by psi makes z Gaussian with a mean that is linear in the offset of
m (Richard and Zhang, 2007; Guarniero, Johansen and Lee, 2017).

The proposal works on z, so a singular L needs no care, and its weight is the plain ratio of two
densities of z. The log integral of psi is added to a parent's weight and taken off its
children's. The likelihood estimate is therefore unbiased whatever psi is, and whatever rounding
does to it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.calling import MOVE, Frame, Rows, call_loop, copy
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.twisting.links import IDENTITY, LOG, apply_link
from sqmc.kernels.dense import (
    ADDED,
    LEFT_TRANSPOSED,
    PLAIN,
    add_multiple,
    cholesky,
    invert_lower,
    multiply,
)
from sqmc.maths import log
from sqmc.statespace.compilation.evaluator import aligned_zeros
from sqmc.statespace.structure import Structure

#: Columns of `Gaussian.tails`.
LOG_DETERMINANT, WIDENING, CUBIC = range(3)
#: How many scratch matrices `set_proposal` takes.
N_SCRATCH = 6


class Gaussian(NamedTuple):
    """The proposal at each of T steps, for states of size d and offsets of size D.

    Matrices act on an offset with a 1 appended.
    """

    #: (D,): the scale of each of the offset's components.
    links: NDArray[np.int64]
    #: (T, D)
    centre: Matrix
    #: (T, d, D + 1): gives the mean of z.
    gain: Matrices
    #: (T, d, d): a lower matrix R such that z has covariance R'R.
    root: Matrices
    #: (T, D + 1, D + 1): the log integral of psi is minus half this quadratic form.
    form: Matrices
    #: (T, 3): a variate e is stretched to e (1 + widening + cubic e^2) before use.
    tails: Matrix
    #: Scratch rows, which each run has to itself: the points' normal variates, (d, width), the
    #: offsets, (D + 1, width), and the log integral of psi that a particle carries, (1, width).
    normals: Matrix
    offsets: Matrix
    carried: Matrix

    @property
    def n_carried(self) -> int:
        return 1

    @property
    def takes_normals(self) -> bool:
        return True

    @property
    def first_sorted_row(self) -> int:
        return 0

    def for_width(self, width: int) -> "Gaussian":
        """Return the same proposal with fresh scratch rows."""
        _, size, extended = self.gain.shape
        scratch = aligned_zeros(size + extended + 1, width)
        return self._replace(normals=scratch[:size], offsets=scratch[size:-1], carried=scratch[-1:])


def offset_size(structure: Structure) -> int:
    """Return D."""
    return structure.dimension * (2 if structure.sees_previous else 1)


def flat_gaussian(structure: Structure, n_steps: int) -> Gaussian:
    """Return the proposal for psi = 1, which is the transition itself."""
    size, span = structure.dimension, offset_size(structure)
    links = [LOG if on_log_scale else IDENTITY for on_log_scale in structure.log_scale or ()]
    unallocated = np.zeros((0, 0))
    return Gaussian(
        links=np.array(links * (span // size)),
        centre=np.zeros((n_steps, span)),
        gain=np.zeros((n_steps, size, span + 1)),
        root=np.zeros((n_steps, size, size)) + np.eye(size),
        form=np.zeros((n_steps, span + 1, span + 1)),
        tails=np.zeros((n_steps, 3)),
        normals=unallocated,
        offsets=unallocated,
        carried=unallocated,
    )


@inline
def set_proposal(
    twist: Gaussian,
    time: int,
    psi: Matrix,
    noise_root: Matrix,
    scratch: Matrices,
    size: int,
    span: int,
) -> bool:
    """Set a step's proposal for log psi = -(v, 1)' Q (v, 1) / 2. Return whether it is finite.

    ``psi`` is Q, and ``noise_root`` is L with zero rows added to make it (D + 1, d). Then z has
    precision P = I + L' Q L and mean G (v, 1), where G = -P^-1 L' Q. The integral of psi has the
    form M' Q M + G' G, where M = I + L G. That is the integrand's peak, as a sum of squares:
    completing the square would cancel badly for a precise observation.
    """
    gain, root, form, full = twist.gain[time], twist.root[time], twist.form[time], span + 1
    pull, precision, precision_root = scratch[0], scratch[1], scratch[2]
    whitened_pull, peak, psi_at_peak = scratch[3], scratch[4], scratch[5]
    multiply(pull, noise_root, psi, (size, full, full), LEFT_TRANSPOSED)
    multiply(precision, pull, noise_root, (size, full, size), PLAIN)
    for i in range(size):
        precision[i, i] += 1.0
    regular = cholesky(precision, precision_root, size)
    invert_lower(precision_root, root, size)
    multiply(whitened_pull, root, pull, (size, size, full), PLAIN)
    multiply(gain, root, whitened_pull, (size, size, full), LEFT_TRANSPOSED)
    log_determinant = 0.0
    for i in range(size):
        log_determinant += np.log(root[i, i])
        for j in range(full):
            gain[i, j] = -gain[i, j]
    twist.tails[time, LOG_DETERMINANT] = log_determinant
    multiply(peak, noise_root, gain, (full, size, full), PLAIN)
    for i in range(full):
        peak[i, i] += 1.0
    multiply(psi_at_peak, psi, peak, (full, full, full), PLAIN)
    multiply(form, peak, psi_at_peak, (full, full, full), LEFT_TRANSPOSED)
    multiply(form, gain, gain, (full, size, full), LEFT_TRANSPOSED + ADDED)
    for i in range(full):
        regular &= np.isfinite(form[i, i])
    return regular


@inline
def _find_offsets(twist: Gaussian, frame: Frame, rows: Rows, time: int, count: int) -> bool:
    """Set the offsets of the transition's means, for the parents in the block."""
    for j in range(len(rows.states)):
        rows.noise[j, :count] = 0.0
    if not call_loop(frame, MOVE, time, count):
        return False
    for j in range(len(rows.seen)):
        source, target, centre = rows.seen[j], twist.offsets[j], twist.centre[time, j]
        if twist.links[j] != IDENTITY:
            apply_link(twist.links[j], source, target, count)
            source = target
        for i in range(count):
            target[i] = source[i] - centre
    return True


@lean_kernel
def twist_noise(
    twist: Gaussian,
    frame: Frame,
    rows: Rows,
    time: int,
    n_noise: int,
    start: int,
    count: int,
    log_weights: Vector,
) -> bool:
    """Turn the points' normal variates into the model's noise, and add the log density ratio."""
    if not _find_offsets(twist, frame, rows, time, count):
        return False
    size, span = len(rows.states), len(rows.seen)
    linear = 1.0 + twist.tails[time, WIDENING]
    cubic = twist.tails[time, CUBIC]
    jacobian = twist.offsets[span]
    jacobian[:count] = 1.0
    for j in range(size):
        normals = twist.normals[j]
        for i in range(count):
            square = normals[i] * normals[i]
            log_weights[i] += 0.5 * square
            jacobian[i] *= linear + 3.0 * cubic * square
            normals[i] *= linear + cubic * square
    for j in range(size):
        noise = rows.noise[j]
        noise[:count] = twist.gain[time, j, span]
        for k in range(span):
            add_multiple(twist.gain[time, j, k], twist.offsets[k], noise, count)
        for k in range(j, size):
            add_multiple(twist.root[time, k, j], twist.normals[k], noise, count)
        for i in range(count):
            log_weights[i] -= 0.5 * (noise[i] * noise[i])
    log_determinant = twist.tails[time, LOG_DETERMINANT]
    for i in range(count):
        log_weights[i] += log(jacobian[i]) + log_determinant
    return True


@lean_kernel
def log_integral(
    twist: Gaussian, frame: Frame, rows: Rows, time: int, count: int, out: Vector
) -> bool:
    """Set the log integral of psi at ``time``, up to a constant, from the block's states.

    The states become the block's parents.
    """
    out[:count] = 0.0
    if time == len(twist.centre):
        return True
    size, span = len(rows.states), len(rows.seen)
    for j in range(size):
        copy(rows.states[j], rows.parents[j], count)
    if not _find_offsets(twist, frame, rows, time, count):
        return False
    form, factor = twist.form[time], twist.offsets[span]
    for j in range(span):
        offsets, slope, curvature = twist.offsets[j], form[j, span], 0.5 * form[j, j]
        for i in range(count):
            factor[i] = slope + curvature * offsets[i]
        for k in range(j):
            add_multiple(form[j, k], twist.offsets[k], factor, count)
        for i in range(count):
            out[i] -= factor[i] * offsets[i]
    # Any finite value is valid. If the transition is undefined here, a draw will report it.
    for i in range(count):
        out[i] = out[i] if abs(out[i]) < np.inf else 0.0
    return True


@inline
def look_ahead(
    twist: Gaussian, frame: Frame, rows: Rows, time: int, start: int, count: int, _: Vector
) -> bool:
    """Set what the block's states carry into the step at ``time``."""
    return log_integral(twist, frame, rows, time, count, twist.carried[0])


@inline
def allot(twist: Gaussian, parents: Matrix, log_weights: Vector, out: Vector, _: Matrix) -> bool:
    """Say that resampling follows the weights: Gaussian noise has no absorbing state."""
    return False
