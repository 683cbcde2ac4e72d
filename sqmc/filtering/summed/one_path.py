"""The linear components given one path of the others, by Durbin and Koopman's (2012) smoother.

After step t the later data are summed up by a vector r and a matrix N. The smoothed mean is then
m + P r and the covariance P - P N P, where m and P are the filter's. No variance is inverted, so
zero noise needs no care.
"""

import math
from typing import NamedTuple

import numpy as np

from sqmc.compiler.calling import copy
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.summed.bank import Bank, move, observe, packed
from sqmc.filtering.summed.sampling import Steering, steer
from sqmc.kernels.dense import add_multiple, cholesky, dot, invert_lower
from sqmc.statespace.compilation.analysis.conditional import Sparse

#: N is inverted with its diagonal raised by this share, or by more until that works.
_RIDGE = 1e-10
#: The later data never pin a component down to less than this share of its variance.
_LEAST_VARIANCE = 1e-8


class Track(NamedTuple):
    """The first column of a bank's arrays after each of T steps, and scratch."""

    block: Matrix
    particles: Matrix
    gains: Matrices
    #: (5, m + 1, m + 1) and (k,)
    work: Matrices
    y: Vector


def make_track(bank: Bank, n_steps: int, n_observed: int) -> Track:
    """Allocate a track for a bank that keeps its gains."""
    shapes = bank.block.shape[:1], bank.particles.shape[:1], bank.gains.shape[:2]
    block, particles, gains = (np.zeros((n_steps, *shape)) for shape in shapes)
    return Track(block, particles, gains, np.zeros((5, *[bank.size + 1] * 2)), np.zeros(n_observed))


@lean_kernel
def _keep(bank: Bank, track: Track, time: int) -> None:
    for j in range(len(bank.block)):
        track.block[time, j] = bank.block[j, 0]
    for j in range(len(bank.particles)):
        track.particles[time, j] = bank.particles[j, 0]
    for k in range(len(bank.gains)):
        for j in range(bank.size + 2):
            track.gains[time, k, j] = bank.gains[k, j, 0]


@lean_kernel
def _add_transposed(matrix: Sparse, k: int, values: Vector, factor: float, out: Vector) -> None:
    """Add a multiple of a sparse matrix's row."""
    for e in range(matrix.starts[k], matrix.starts[k + 1]):
        out[matrix.columns[e]] += factor * values[matrix.entries[e]]


@lean_kernel
def _step_back(bank: Bank, track: Track, time: int, y: Vector, with_curvature: bool) -> None:
    """Take r and N, the last and the first rows of the first work matrix, to the step before."""
    own, values, m = bank.coefficients[min(time, 1)], track.block[time], bank.size
    known, spare = track.work[0], track.work[1]
    pull, slope, spread = known[m], spare[0], spare[m]
    for k in range(len(own.columns) - 1, -1, -1):
        if y[own.columns[k]] != y[own.columns[k]]:
            continue
        gain = track.gains[time, k]
        _add_transposed(own.seen, k, values, gain[m] - dot(gain, pull[:m]), pull)
        if with_curvature:
            slope[:] = 0.0
            _add_transposed(own.seen, k, values, 1.0, slope)
            for i in range(m):
                spread[i] = dot(known[i], gain[:m])
            both = gain[m + 1] + dot(gain, spread[:m])
            for i in range(m):
                add_multiple(both * slope[i] - spread[i], slope, known[i], m)
                add_multiple(-slope[i], spread, known[i], m)
    if own.still:
        return
    spare[:] = 0.0
    for i in range(0 if with_curvature else m, m + 1):
        for k in range(m):
            _add_transposed(own.move, k, values, known[i, k], spare[i])
    known[:] = 0.0
    copy(spare[m], pull, m)
    for k in range(m if with_curvature else 0):
        for e in range(own.move.starts[k], own.move.starts[k + 1]):
            add_multiple(values[own.move.entries[e]], spare[k], known[own.move.columns[e]], m)


@lean_kernel
def _set_later_data(bank: Bank, track: Track, time: int, mean: Vector, cov: Vector) -> None:
    """Set the Gaussian function of x that r and N stand for: its covariance is N^-1 - P."""
    m, filtered = bank.size, track.particles[time, bank.n_sampled + 1 :]
    known, raised, root, inverse = track.work[0], track.work[1], track.work[2], track.work[3]
    ridge = _RIDGE
    while ridge < 1.0:
        for i in range(m):
            for j in range(m):
                raised[i, j] = known[i, j] if min(known[i, i], known[j, j]) > 0 else 0.0
            raised[i, i] = known[i, i] * (1 + ridge) if known[i, i] > 0 else 1.0
        if cholesky(raised, root, m):
            break
        ridge *= 100
    invert_lower(root, inverse, m)
    raised[:] = 0.0
    for k in range(m):
        for i in range(k + 1):
            add_multiple(inverse[k, i], inverse[k], raised[i], k + 1)
    for i in range(m):
        mean[i] = filtered[i] + dot(raised[i], known[m][:m])
        for j in range(i + 1):
            cov[packed(i, j)] = raised[i, j] - filtered[m + packed(i, j)]
        is_seen = known[i, i] > 0 and ridge < 1.0
        cov[packed(i, i)] += _LEAST_VARIANCE / known[i, i] if is_seen else math.inf


@lean_kernel
def follow_centre(bank: Bank, twist: Steering, track: Track, zeros: Matrix, y: Matrix) -> bool:
    """Track the path of the proposal's means, and set the twist's later data by it."""
    bank.particles[:, 0] = 0.0
    for time in range(len(y)):
        steer(bank, twist, time, zeros, 1)
        legal = move(bank, time, y[time], 1) and observe(bank, time, y[time], 1)
        if not (legal and bank.log_weights[0] > -math.inf):
            return False
        _keep(bank, track, time)
    track.work[0] = 0.0
    for time in range(len(y) - 1, -1, -1):
        _set_later_data(bank, track, time, twist.later_mean[time], twist.later_cov[time])
        _step_back(bank, track, time, y[time], True)
    return True


@lean_kernel
def _simulate_step(bank: Bank, track: Track, time: int, normals: Vector, free: Matrix) -> None:
    """Move a draw of x that has no constants and sees no data, and take what it shows off y."""
    own, m, cov, root = bank.coefficients[min(time, 1)], bank.size, track.work[1], track.work[2]
    cov[:] = 0.0
    for e in range(len(own.noise)):
        i, j = own.noise[e, 0], own.noise[e, 1]
        cov[i, j] = cov[j, i] = bank.block[own.noise[e, 2], 0]
    cholesky(cov, root, m)
    for i in range(m):
        free[time, i] = dot(root[i], normals[: i + 1])
        for e in range(own.move.starts[i], own.move.starts[i + 1] if time else 0):
            free[time, i] += (
                bank.block[own.move.entries[e], 0] * free[time - 1, own.move.columns[e]]
            )
    for k in range(len(own.columns)):
        shown = math.sqrt(bank.block[own.variances[k], 0]) * normals[m + k]
        for e in range(own.seen.starts[k], own.seen.starts[k + 1]):
            shown += bank.block[own.seen.entries[e], 0] * free[time, own.seen.columns[e]]
        track.y[own.columns[k]] -= shown


@lean_kernel
def draw_linear(
    bank: Bank, track: Track, noise: Matrix, normals: Matrix, y: Matrix, out: Matrix
) -> bool:
    """Draw x, (T, m), given the data and the sampled noise, (T, r) (Durbin and Koopman, 2002).

    That takes normal variates, (T, m + k). The sampled components are left in the track.
    """
    n, m = bank.n_sampled, bank.size
    bank.particles[:, 0] = 0.0
    for time in range(len(y)):
        for j in range(noise.shape[1]):
            bank.block[n + j, 0] = noise[time, j]
        if not move(bank, time, y[time], 1):
            return False
        copy(y[time], track.y, y.shape[1])
        _simulate_step(bank, track, time, normals[time], out)
        bank.log_weights[0] = 0.0
        if not observe(bank, time, track.y, 1):
            return False
        _keep(bank, track, time)
    track.work[0] = 0.0
    for time in range(len(y) - 1, -1, -1):
        filtered, pull = track.particles[time, n + 1 :], track.work[0, m]
        for i in range(m):
            out[time, i] += filtered[i]
            for j in range(m):
                out[time, i] += filtered[m + packed(i, j)] * pull[j]
        _step_back(bank, track, time, y[time], False)
    return True
