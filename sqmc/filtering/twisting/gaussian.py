"""A twisted proposal with one Gaussian law a step, and its use within a step.

The move is taken to be x = m + L z, with z standard normal and m depending on the parent; a
log-normal component is on the log scale. A Gaussian transition has that form, and any smooth move
has it near a *base* noise. A look-ahead function psi is the exponential of a quadratic in the
*offset* v of a point from a centre: the point is x, or (parent, x) if the observation sees the
parent. Multiplying by psi makes z Gaussian with a mean that is linear in the offset of m
(Richard and Zhang, 2007; Guarniero, Johansen and Lee, 2017).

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
)
from sqmc.kernels.products import add_to_block, product
from sqmc.maths import log, ndtr
from sqmc.statespace.compilation.evaluator import aligned_zeros
from sqmc.statespace.structure import Structure

#: Columns of `Gaussian.tails`.
LOG_DETERMINANT, WIDENING, CUBIC = range(3)
#: How many scratch matrices `set_proposal` takes.
N_SCRATCH = 6
#: The uniforms nearest to 0 and 1 that a model is given.
_LEAST_UNIFORM, _GREATEST_UNIFORM = 1e-300, 1 - 2.0**-53


class Gaussian(NamedTuple):
    """The proposal at each of T steps, for offsets of size D and n random numbers a step.

    Only r directions of the noise are twisted, which are those that move the state. Matrices act
    on an offset with a 1 appended.
    """

    #: (D,): the scale of each of the offset's components.
    links: NDArray[np.int64]
    #: (T, D)
    centre: Matrix
    #: (T, r, D + 1): gives the mean of z.
    gain: Matrices
    #: (T, r, r): a matrix R such that z has covariance R'R.
    root: Matrices
    #: (T, D + 1, D + 1): the log integral of psi is minus half this quadratic form.
    form: Matrices
    #: (T, 3): a variate e is stretched to e (1 + widening + cubic e^2) before use.
    tails: Matrix
    #: (T, r): the share of that stretch which each variate gets. If empty, each gets all of it.
    shares: Matrix
    #: (T, n): the noise at which the move gives the offset. If empty, it is zero.
    base: Matrix
    #: (T, r, n): vectors h whose reflections I - h h' turn the first r axes into the twisted
    #: directions. If empty, those are the axes.
    reflections: Matrices
    #: (2,): whether the model takes its noise as uniforms, at the first step and later.
    uniform: NDArray[np.int64]
    #: Scratch rows, which each run has to itself: the points' normal variates, (n, width), the
    #: offsets and their products with a matrix, (D + 1, width) each, and the log integral of psi
    #: that a particle carries, (1, width).
    normals: Matrix
    offsets: Matrix
    products: Matrix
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
        size = max(size, self.base.shape[1])
        scratch = aligned_zeros(size + 2 * extended + 1, width)
        return self._replace(
            normals=scratch[:size],
            offsets=scratch[size : size + extended],
            products=scratch[size + extended : -1],
            carried=scratch[-1:],
        )


def offset_size(structure: Structure) -> int:
    """Return D."""
    return structure.dimension * (2 if structure.sees_previous else 1)


def flat_gaussian(structure: Structure, n_steps: int) -> Gaussian:
    """Return the proposal for psi = 1, which is the transition itself."""
    size, span = min(structure.dimension, structure.n_noise), offset_size(structure)
    logged = structure.log_scale or (False,) * structure.dimension
    links = [LOG if on_log_scale else IDENTITY for on_log_scale in logged]
    unallocated = np.zeros((0, 0))
    return Gaussian(
        links=np.array(links * (span // len(links))),
        centre=np.zeros((n_steps, span)),
        gain=np.zeros((n_steps, size, span + 1)),
        root=np.zeros((n_steps, size, size)) + np.eye(size),
        form=np.zeros((n_steps, span + 1, span + 1)),
        tails=np.zeros((n_steps, 3)),
        shares=unallocated,
        base=unallocated,
        reflections=np.zeros((0, 0, 0)),
        uniform=np.array([not structure.normal_start, not structure.normal_move], np.int64),
        normals=unallocated,
        offsets=unallocated,
        products=unallocated,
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

    ``psi`` is Q, and ``noise_root`` is L with zero rows added to make it (D + 1, r). Then z has
    precision P = I + L' Q L and mean G (v, 1), where G = -P^-1 L' Q. The integral of psi has the
    form M' Q M + G' G, where M = I + L G. That is the integrand's peak, as a sum of squares:
    completing the square would cancel badly for a precise observation.
    """
    gain, root, form, full = twist.gain[time], twist.root[time], twist.form[time], span + 1
    pull, precision, precision_root = scratch[0], scratch[1], scratch[2]
    whitened_pull, peak, psi_at_peak = scratch[3], scratch[4], scratch[5]
    product(pull, noise_root, psi, (size, full, full), LEFT_TRANSPOSED)
    product(precision, pull, noise_root, (size, full, size), PLAIN)
    for i in range(size):
        precision[i, i] += 1.0
    regular = cholesky(precision, precision_root, size)
    invert_lower(precision_root, root, size)
    product(whitened_pull, root, pull, (size, size, full), PLAIN)
    product(gain, root, whitened_pull, (size, size, full), LEFT_TRANSPOSED)
    log_determinant = 0.0
    for i in range(size):
        log_determinant += np.log(root[i, i])
        for j in range(full):
            gain[i, j] = -gain[i, j]
    twist.tails[time, LOG_DETERMINANT] = log_determinant
    product(peak, noise_root, gain, (full, size, full), PLAIN)
    for i in range(full):
        peak[i, i] += 1.0
    product(psi_at_peak, psi, peak, (full, full, full), PLAIN)
    product(form, peak, psi_at_peak, (full, full, full), LEFT_TRANSPOSED)
    product(form, gain, gain, (full, size, full), LEFT_TRANSPOSED + ADDED)
    for i in range(full):
        regular &= np.isfinite(form[i, i])
    return regular


@lean_kernel
def as_model_noise(twist: Gaussian, time: int, noise: Vector, count: int) -> None:
    """Turn a row of normal variates into uniforms, if those are what the model takes."""
    for i in range(count if twist.uniform[min(time, 1)] else 0):
        noise[i] = min(max(ndtr(noise[i]), _LEAST_UNIFORM), _GREATEST_UNIFORM)


@inline
def load_base(twist: Gaussian, rows: Rows, time: int, count: int) -> None:
    """Give the block's particles the base noise."""
    for j in range(len(twist.normals)):
        noise = rows.noise[j]
        noise[0] = twist.base[time, j] if len(twist.base) else 0.0
        as_model_noise(twist, time, noise, 1)
        noise[:count] = noise[0]


@inline
def _find_offsets(twist: Gaussian, frame: Frame, rows: Rows, time: int, count: int) -> bool:
    """Set the offsets of the moves at the base noise, for the parents in the block."""
    load_base(twist, rows, time, count)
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
    size, span = min(twist.gain.shape[1], n_noise), len(rows.seen)
    jacobian = twist.offsets[span]
    jacobian[:count] = 1.0
    for j in range(size):
        normals, share = twist.normals[j], twist.shares[time, j] if len(twist.shares) else 1.0
        linear, cubic = 1.0 + share * twist.tails[time, WIDENING], share * twist.tails[time, CUBIC]
        for i in range(count):
            square = normals[i] * normals[i]
            log_weights[i] += 0.5 * square
            jacobian[i] *= linear + 3.0 * cubic * square
            normals[i] *= linear + cubic * square
        rows.noise[j, :count] = twist.gain[time, j, span]
    add_to_block(rows.noise, twist.gain[time], twist.offsets, (size, span, count), PLAIN)
    add_to_block(rows.noise, twist.root[time], twist.normals, (size, size, count), LEFT_TRANSPOSED)
    for j in range(size):
        noise = rows.noise[j]
        for i in range(count):
            log_weights[i] -= 0.5 * (noise[i] * noise[i])
    for j in range(size, n_noise):
        copy(twist.normals[j], rows.noise[j], count)
    for k in range(size - 1 if len(twist.reflections) else -1, -1, -1):
        mirror, along = twist.reflections[time, k], twist.products[0]
        along[:count] = 0.0
        for j in range(k, n_noise):
            add_multiple(mirror[j], rows.noise[j], along, count)
        for j in range(k, n_noise):
            add_multiple(-mirror[j], along, rows.noise[j], count)
    for j in range(n_noise):
        as_model_noise(twist, time, rows.noise[j], count)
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
    form = twist.form[time]
    for j in range(span):
        twist.products[j, :count] = 2.0 * form[j, span]
    add_to_block(twist.products, form, twist.offsets, (span, span, count), PLAIN)
    for j in range(span):
        offsets, factor = twist.offsets[j], twist.products[j]
        for i in range(count):
            out[i] -= 0.5 * factor[i] * offsets[i]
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
