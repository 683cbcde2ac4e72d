"""The filter that samples the other components, with or without a twist.

The look-ahead has two factors. One is Gaussian in the sampled components. The other is the
likelihood of the later data under a particle's own Kalman filter, were the sampled components to
follow a reference path from there on.
"""

from typing import NamedTuple

import numpy as np

from sqmc.compiler.calling import WIDTH, copy
from sqmc.compiler.jit import inline, kernel, lean_kernel
from sqmc.compiler.kernel_types import Indices, Matrices, Matrix, Vector
from sqmc.filtering.points import draw_points, fill_noise
from sqmc.filtering.resample import resample, sort_particles
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.filtering.summed.bank import Bank, add_overlap, gather, move, observe, put
from sqmc.filtering.workspace import Cloud, Scratch, Settings
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.weights import normalise


class Steering(NamedTuple):
    """A twist for T steps, n sampled components and r normal variates. Any later steps have none.

    Matrices act on the sampled components' offset from ``centre``, with a 1 appended.
    """

    #: (T + 1, n): the components before each step, and after the last.
    centre: Matrix
    #: (T, r, n + 1) and (T, r, r): the noise has this mean, and the covariance R'R.
    gain: Matrices
    root: Matrices
    #: (T + 1, n + 1, n + 1): the first factor's log is minus half this form.
    form: Matrices
    #: (T, m) and (T, m (m + 1) / 2): the Gaussian function of x that stands for the later data.
    later_mean: Matrix
    later_cov: Matrix


NO_STEERING = Steering(*(np.zeros((0,) * n_axes) for n_axes in (2, 3, 3, 3, 2, 2)))


class History(NamedTuple):
    """Each particle's noise, (T, r, N), and its parent, (T, N). With no steps, nothing is kept."""

    noise: Matrices
    parents: Indices


@kernel
def trace(history: History, chosen: int) -> Matrix:
    """Return the noise, (T, r), along the ancestry of one of the last particles."""
    noise = np.empty((len(history.noise), history.noise.shape[1]))
    for time in range(len(noise) - 1, -1, -1):
        for j in range(noise.shape[1]):
            noise[time, j] = history.noise[time, j, chosen]
        chosen = np.int64(history.parents[time, chosen])  # type: ignore[assignment]
    return noise


@lean_kernel
def steer(bank: Bank, twist: Steering, time: int, normals: Matrix, count: int) -> None:
    """Put the noise in the block, and start the log weights at log(its law / its proposal)."""
    n, gain, root, log_weights = (
        bank.n_sampled,
        twist.gain[time],
        twist.root[time],
        bank.log_weights,
    )
    log_weights[:count] = 0.0
    for j in range(len(gain)):
        noise, own, constant = bank.block[n + j], normals[j], gain[j, n]
        for k in range(n):
            constant -= gain[j, k] * twist.centre[time, k]
        noise[:count] = constant
        for k in range(n):
            add_multiple(gain[j, k], bank.particles[k], noise, count)
        for k in range(j, len(gain)):
            add_multiple(root[k, j], normals[k], noise, count)
        log_width = np.log(root[j, j])
        for p in range(count):
            log_weights[p] += 0.5 * (own[p] * own[p] - noise[p] * noise[p]) + log_width


@lean_kernel
def set_first_factor(bank: Bank, twist: Steering, time: int, out: Vector, count: int) -> None:
    """Set the log of the look-ahead's Gaussian factor, after the step at ``time``."""
    n, form, centre = bank.n_sampled, twist.form[time + 1], twist.centre[time + 1]
    out[:count] = 0.0
    for j in range(n):
        first = bank.particles[j]
        for p in range(count):
            out[p] -= form[j, n] * (first[p] - centre[j])
        for k in range(j + 1):
            second, factor = bank.particles[k], form[j, k] * (0.5 if k == j else 1.0)
            for p in range(count):
                out[p] -= factor * (first[p] - centre[j]) * (second[p] - centre[k])


@inline
def _look_ahead(bank: Bank, twist: Steering, time: int, count: int) -> None:
    """Trade the parents' look-ahead, which the particles carry, for their own."""
    carried = bank.particles[bank.n_sampled]
    add_multiple(-1.0, carried, bank.log_weights, count)
    set_first_factor(bank, twist, time, carried, count)
    add_overlap(bank, twist.later_mean[time], twist.later_cov[time], carried, count)
    add_multiple(1.0, carried, bank.log_weights, count)


@lean_kernel
def advance(
    settings: Settings,
    cloud: Cloud,
    scratch: Scratch,
    bank: Bank,
    twist: Steering,
    normals: Matrix,
    history: History,
    first_time: int,
    y: Matrix,
    summaries: Matrix,
) -> bool:
    """Do as `step.advance` does, sorting by the sampled components. Return False on a failure."""
    n, n_particles = bank.n_sampled, cloud.weights.size
    for row in range(len(y)):
        time = first_time + row
        twisted = time < len(twist.gain)
        parents, children = cloud.particles[(time + 1) & 1], cloud.particles[time & 1]
        draw_points(settings, scratch, time, len(normals), True)
        if time > 0:
            if settings.quasi:
                sort_particles(settings, parents[:n], scratch)
            resample(settings, cloud, scratch, time)
        for start in range(0, n_particles, bank.frame[WIDTH]):
            count = min(bank.frame[WIDTH], n_particles - start)
            gather(bank, parents, cloud.ancestors[start:], bank.particles, count)
            noise = bank.block[n : n + len(normals)]
            fill_noise(settings, scratch, time, start, count, True, normals if twisted else noise)
            bank.log_weights[:count] = 0.0
            if twisted:
                steer(bank, twist, time, normals, count)
            if not (move(bank, time, y[row], count) and observe(bank, time, y[row], count)):
                return False
            if twisted:
                _look_ahead(bank, twist, time, count)
            put(bank, children, start, count)
            copy(bank.log_weights, cloud.log_weights[start:], count)
            for j in range(len(noise) if len(history.noise) else 0):
                copy(noise[j], history.noise[time, j, start:], count)
        for p in range(n_particles if len(history.noise) else 0):
            history.parents[time, p] = cloud.ancestors[p]
        summaries[row, INCREMENT], summaries[row, ESS] = normalise(cloud.log_weights, cloud.weights)
    return True
