"""The compiled passes of the fit in `twist_fit.py`.

A *site* is a form in (u, v, 1), for the sampled components' offsets u before a step and v after it.
Minus half of it stands for what that step adds to the log marginal likelihood.
"""

import math

import numpy as np

from sqmc.compiler.calling import MOVE, WIDTH, call_loop, copy
from sqmc.compiler.jit import kernel, lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.summed.bank import Bank, add_overlap, move, observe
from sqmc.filtering.summed.sampling import Steering, set_first_factor, steer
from sqmc.kernels.dense import (
    LEFT_TRANSPOSED,
    PLAIN,
    RIGHT_TRANSPOSED,
    add_multiple,
    cholesky,
    drop_negative_eigenvalues,
    invert_lower,
    multiply,
)
from sqmc.kernels.products import product
from sqmc.statespace.compilation.analysis.conditional import Integers

#: The step of a central difference, in a component's spread or in normal variates.
_STEP = 1e-3
#: The noise keeps at least this much of its own precision, whatever the sites say.
_LEAST_PRECISION = 0.5


@lean_kernel
def linearise(
    bank: Bank, centre: Matrix, noise: Matrix, spread: Matrix, y: Matrix, maps: Matrices
) -> bool:
    """Set each step's map, (2 n + 1, r + n + 1), from (the noise's offset, u, 1) to (u, v, 1)."""
    n, r, block = bank.n_sampled, noise.shape[1], bank.block
    for time in range(len(y)):
        count, own = 2 * (r + n) + 1, maps[time]
        for j in range(r + n):
            row, step = (
                block[n + j if j < r else j - r],
                _STEP * (1.0 if j < r else spread[time, j - r]),
            )
            row[:count] = noise[time, j] if j < r else centre[time, j - r]
            row[2 * j] += step
            row[2 * j + 1] -= step
        copy(y[time], block[-1], y.shape[1])
        if not call_loop(bank.frame, MOVE, time, count):
            return False
        own[:] = 0.0
        own[2 * n, r + n] = 1.0
        for i in range(n):
            moved = block[bank.coefficients[min(time, 1)].sampled[i]]
            own[i, r + i], own[n + i, r + n] = 1.0, moved[count - 1] - centre[time + 1, i]
            for j in range(r + n):
                step = _STEP * (1.0 if j < r else spread[time, j - r])
                own[n + i, j] = (moved[2 * j] - moved[2 * j + 1]) / (2 * step) if step > 0 else 0.0
    return True


@lean_kernel
def recurse(
    sites: Matrices, maps: Matrices, noise: Matrix, tilt: Matrix, twist: Steering, work: Matrices
) -> None:
    """Set the proposals and forms, going backwards. The noise's own law is moved to ``tilt``.

    Where a form would be convex its site is bent, so that the sites still give the same proposal.
    """
    n, r = twist.centre.shape[1], noise.shape[1]
    full, span = 2 * n + 1, r + n + 1
    psi, half, joint, factor, pull, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    twist.form[-1] = 0.0
    for time in range(len(noise) - 1, -1, -1):
        root, gain, form = twist.root[time], twist.gain[time], twist.form[time]
        for i in range(full):
            for j in range(full):
                later = twist.form[time + 1, i - n, j - n] if min(i, j) >= n else 0.0
                psi[i, j] = sites[time, i, j] + later
        multiply(half, psi, maps[time], (full, full, span), PLAIN)
        multiply(joint, maps[time], half, (span, full, span), LEFT_TRANSPOSED)
        for j in range(r):
            joint[j, j] += 1.0 - _LEAST_PRECISION
            joint[j, span - 1] += noise[time, j] - tilt[time, j]
        if not cholesky(joint, factor, r):
            drop_negative_eigenvalues(joint, factor, spare, r)
        for j in range(r):
            joint[j, j] += _LEAST_PRECISION
        cholesky(joint, factor, r)
        invert_lower(factor, root, r)
        for i in range(r):
            for j in range(n + 1):
                half[i, j] = joint[i, r + j]
        multiply(pull, root, half, (r, r, n + 1), PLAIN)
        multiply(gain, root, pull, (r, r, n + 1), LEFT_TRANSPOSED)
        multiply(form, pull, pull, (n + 1, r, n + 1), LEFT_TRANSPOSED)
        for j in range(n + 1):
            for i in range(r):
                gain[i, j] = (noise[time, i] if j == n else 0.0) - gain[i, j]
            for i in range(j + 1):
                form[i, j] = form[j, i] = joint[r + i, r + j] - form[i, j]
                half[i, j] = half[j, i] = form[i, j]
        form[n, n] = 0.0
        if not cholesky(form, factor, n):
            drop_negative_eigenvalues(form, factor, spare, n)
            for i in range(n):
                for j in range(n):
                    sites[time, i, j] += form[i, j] - half[i, j]


@kernel
def sample_paths(
    bank: Bank,
    twist: Steering,
    normals: Matrices,
    y: Matrix,
    states: Matrices,
    gains: Matrix,
    log_weights: Matrix,
) -> bool:
    """Follow the proposal with no resampling, from variates (T, r, S).

    This sets the sampled components, (T + 1, n, S), what each step adds to the log marginal
    likelihood as the path leaves the reference, (T, S), and each step's log weight, (T, S).
    """
    n, width = bank.n_sampled, bank.frame[WIDTH]
    own, ahead = np.empty((normals.shape[1], width)), np.empty((3, width))
    for start in range(0, normals.shape[2], width):
        count = min(width, normals.shape[2] - start)
        bank.particles[:, :count], ahead[:] = 0.0, 0.0
        for time in range(len(y)):
            for j in range(len(own)):
                copy(normals[time, j, start:], own[j], count)
            steer(bank, twist, time, own, count)
            gain, log_weight = gains[time, start:], log_weights[time, start:]
            copy(bank.log_weights, log_weight, count)
            for p in range(count):
                bank.log_weights[p], log_weight[p] = -ahead[0, p], log_weight[p] - ahead[1, p]
            if not (move(bank, time, y[time], count) and observe(bank, time, y[time], count)):
                return False
            ahead[0] = 0.0
            add_overlap(bank, twist.later_mean[time], twist.later_cov[time], ahead[0], count)
            set_first_factor(bank, twist, time, ahead[1], count)
            for p in range(count):
                gain[p] = bank.log_weights[p] + ahead[0, p]
                log_weight[p] += gain[p] + ahead[1, p]
            for j in range(n):
                copy(bank.particles[j], states[time + 1, j, start:], count)
    return True


@kernel
def regress(
    states: Matrices, gains: Matrix, centre: Matrix, read: Integers, sites: Matrices
) -> None:
    """Set each step's site by least squares, in the components that are ``read``."""
    n, size, n_paths = centre.shape[1], read.size, gains.shape[1]
    n_terms, full = (size + 1) * (size + 2) // 2, size + 1
    offsets, terms = np.ones((full, n_paths)), np.empty((n_terms + 1, n_paths))
    gram, root = np.empty((n_terms + 1, n_terms + 1)), np.empty((n_terms + 1, n_terms + 1))
    whitening, form, half = np.empty((full, full)), np.empty((full, full)), np.empty((full, full))
    found: Vector = np.empty(n_terms)
    places, means = np.full(full, 2 * n), np.zeros(full)
    for time in range(len(gains)):
        # Step 0 has no components before it, so its own stand in. The constant comes first.
        for k in range(size):
            place = places[k + 1] = read[k] if time else n + read[k] % n
            own = states[time + place // n, place % n]
            mean = own[0] + (own - own[0]).sum() / n_paths
            means[k + 1] = mean - centre[time + place // n, place % n]
            for p in range(n_paths):
                offsets[k + 1, p] = own[p] - mean
        product(form, offsets, offsets, (full, n_paths, full), RIGHT_TRANSPOSED)
        cholesky(form, half, full)
        invert_lower(half, whitening, full)
        whitening[0, 0] = 1.0
        product(terms, whitening, offsets, (full, full, n_paths), PLAIN)
        e = full
        for i in range(1, full):
            for j in range(1, i + 1):
                for p in range(n_paths):
                    terms[e, p] = terms[i, p] * terms[j, p]
                e += 1
        for p in range(n_paths):
            terms[n_terms, p] = gains[time, p] - gains[time, 0]
        product(gram, terms, terms, (n_terms + 1, n_paths, n_terms + 1), RIGHT_TRANSPOSED)
        cholesky(gram, root, n_terms + 1)
        copy(root[n_terms], found, n_terms)
        for i in range(n_terms - 1, -1, -1):
            found[i] = found[i] / root[i, i] if root[i, i] > 0 else 0.0
            add_multiple(-found[i], root[i], found, i)
        e, form[0, 0] = full, 0.0
        for i in range(1, full):
            form[0, i] = form[i, 0] = -found[i]
            for j in range(1, i + 1):
                form[i, j] = form[j, i] = -found[e] * (2.0 if i == j else 1.0)
                e += 1
        for i in range(full):
            for k in range(1, full):
                whitening[i, 0] -= whitening[i, k] * means[k]
        multiply(half, form, whitening, (full, full, full), PLAIN)
        multiply(form, whitening, half, (full, full, full), LEFT_TRANSPOSED)
        sites[time] = 0.0
        for i in range(full):
            for j in range(full):
                sites[time, places[i], places[j]] += (
                    form[i, j] if math.isfinite(form[i, j]) else 0.0
                )
