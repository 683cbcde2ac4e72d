"""The filter's time loop: Algorithm 2 of Gerber (2015), in any dimension, with any proposal.

Batch, online and smoothing runs all call `advance`. Particles move and are weighed a block at a
time, so that the model's inputs and outputs stay in the first-level cache.
"""

from typing import NamedTuple

import numpy as np

from sqmc.compiler.calling import (
    GUIDE,
    MOVE,
    WEIGH,
    WIDTH,
    Frame,
    Rows,
    call_loop,
    copy,
    load_observation,
)
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Indices, Matrix, Vector
from sqmc.filtering.points import draw_points, fill_noise
from sqmc.filtering.resample import resample, sort_particles
from sqmc.filtering.twisting.twist import Twist, allot, look_ahead, twist_noise
from sqmc.filtering.workspace import Cloud, Scratch, Settings
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.minorities import protect_dissent
from sqmc.kernels.weights import normalise, weighted_moments

#: Outcomes of a stage: it went well, the model raised, or it gave NaN or an infinite weight.
FINISHED, RAISED, ILLEGAL = range(3)
#: Columns of a step's summary. The means and then the variances follow, if there is room.
INCREMENT, ESS, MOMENTS = range(3)


@lean_kernel
def advance(
    settings: Settings,
    cloud: Cloud,
    scratch: Scratch,
    twist: Twist | None,
    frame: Frame,
    rows: Rows,
    first_time: int,
    y: Matrix,
    summaries: Matrix,
) -> int:
    """Take one step for each row of ``y``, filling that row of ``summaries``.

    After a failure the frame says where it was, the block holds the particles concerned, and
    only the log weights of the step before are lost.
    """
    n_particles = cloud.weights.size
    for row in range(len(y)):
        time = first_time + row
        boosted = time > 0 and favour(settings, cloud, scratch, twist, time)
        step = begin(settings, rows, time, y[row], boosted)
        draw_points(settings, scratch, step.time, step.n_noise, step.normal)
        if step.time > 0:
            if settings.quasi:
                sort_particles(settings, cloud.particles[(step.time - 1) & 1], scratch)
            resample(settings, cloud, scratch, step.time)
        for start in range(0, n_particles, frame[WIDTH]):
            count = min(frame[WIDTH], n_particles - start)
            outcome = move(settings, cloud, scratch, twist, frame, rows, step, start, count)
            if outcome == FINISHED:
                outcome = weigh(settings, cloud, twist, frame, rows, step, start, count)
            if outcome != FINISHED:
                return outcome
        summarise(settings, cloud, scratch, twist, step, summaries[row])
    return FINISHED


class Step(NamedTuple):
    """What differs from one step to another."""

    time: int
    #: Whether any of the observation is present.
    observed: bool
    #: Whether the model's own proposal moves the particles. It needs the whole observation.
    guided: bool
    #: How many random numbers a particle takes, and whether as normal variates.
    n_noise: int
    normal: bool
    #: Whether resampling favours some parents beyond their weights and their look-ahead.
    boosted: bool


@inline
def favour(
    settings: Settings, cloud: Cloud, scratch: Scratch, twist: Twist | None, time: int
) -> bool:
    """Give some parents more than their share, if that is called for, and return whether it is.

    This uses up the log weights. The children divide by the factors in ``scratch.log_boost``.
    """
    size, parents = settings.dimension, cloud.particles[(time - 1) & 1]
    log_weights, weights, log_boost = cloud.log_weights, cloud.weights, scratch.log_boost
    if twist is None:
        copy(log_weights, log_boost, weights.size)
        boosted = protect_dissent(parents, log_weights, log_boost, scratch.spare)
    else:
        boosted = allot(twist, parents[: size + 1], log_weights, log_boost, scratch.spare)
    if boosted:
        log_scale = normalise(log_weights, weights)[0] - normalise(log_boost, weights)[0]
        for i in range(weights.size):
            possible = log_weights[i] > -np.inf
            log_boost[i] = log_boost[i] - log_weights[i] + log_scale if possible else 0.0
    return boosted


@inline
def begin(settings: Settings, rows: Rows, time: int, observation: Vector, boosted: bool) -> Step:
    n_present = load_observation(rows, observation)
    guided = (settings.guided if time else settings.guided_start) and n_present == observation.size
    normal = (settings.normal_move if time else settings.normal_start) and not guided
    n_noise = settings.n_uniforms if time else settings.n_initial_noise
    return Step(time, n_present > 0, guided, n_noise, normal, boosted)


@inline
def move(
    settings: Settings,
    cloud: Cloud,
    scratch: Scratch,
    twist: Twist | None,
    frame: Frame,
    rows: Rows,
    step: Step,
    start: int,
    count: int,
) -> int:
    """Draw a block of particles, and start their log weights at log(transition / proposal)."""
    size, time = settings.dimension, step.time
    parents, states = cloud.particles[(time + 1) & 1], cloud.particles[time & 1]
    ancestors, log_weights = cloud.ancestors[start:], cloud.log_weights[start:]
    _gather(parents[:size], ancestors, rows.parents, count)
    log_weights[:count] = 0.0
    for i in range(count if step.boosted else 0):
        log_weights[i] = -scratch.log_boost[ancestors[i]]
    if twist is None:
        fill_noise(settings, scratch, time, start, count, step.normal, rows.noise[: step.n_noise])
    else:
        _gather(parents[size:], ancestors, twist.carried, count)
        add_multiple(-1.0, twist.carried[0], log_weights, count)
        fill_noise(
            settings, scratch, time, start, count, step.normal, twist.normals[: step.n_noise]
        )
        if not twist_noise(twist, frame, rows, time, step.n_noise, start, count, log_weights):
            return RAISED
    if not call_loop(frame, GUIDE if step.guided else MOVE, time, count):
        return RAISED
    legal = True
    for j in range(size):
        source, target = rows.states[j], states[j, start:]
        for i in range(count):
            target[i] = source[i]
            legal &= source[i] == source[i]
    if legal and (step.guided or (settings.diffuse and time == 0)):
        legal = _add_log_weights(rows.log_density, log_weights, count)
    return FINISHED if legal or settings.pilot else ILLEGAL


@inline
def weigh(
    settings: Settings,
    cloud: Cloud,
    twist: Twist | None,
    frame: Frame,
    rows: Rows,
    step: Step,
    start: int,
    count: int,
) -> int:
    """Add the observation's log density to a block's log weights, and look ahead if twisted."""
    log_weights = cloud.log_weights[start:]
    if step.observed:
        if not call_loop(frame, WEIGH, step.time, count):
            return RAISED
        if not (_add_log_weights(rows.log_density, log_weights, count) or settings.pilot):
            return ILLEGAL
    if twist is not None:
        if not look_ahead(twist, frame, rows, step.time + 1, start, count, log_weights):
            return RAISED
        carried = cloud.particles[step.time & 1, settings.dimension :]
        for j in range(len(carried)):
            copy(twist.carried[j], carried[j, start:], count)
    return FINISHED


@inline
def summarise(
    settings: Settings,
    cloud: Cloud,
    scratch: Scratch,
    twist: Twist | None,
    step: Step,
    summary: Vector,
) -> None:
    """Set the weights to resample with, the likelihood's increment and any moments."""
    size, states, weights = settings.dimension, cloud.particles[step.time & 1], cloud.weights
    with_moments = summary.size > MOMENTS
    log_mean = 0.0
    if twist is None or with_moments:
        log_mean, summary[ESS] = normalise(cloud.log_weights, weights)
    if with_moments:
        for j in range(size):
            mean, variance = weighted_moments(states[j], weights)
            summary[MOMENTS + j] = mean
            summary[MOMENTS + size + j] = variance
    summary[INCREMENT] = log_mean + cloud.found_ahead[0]
    if twist is not None:
        # Resample by weight x look-ahead, whose mean is the twisted model's increment.
        log_ahead, combined = states[size], scratch.items[0].view(np.float64)
        copy(cloud.log_weights, combined, weights.size)
        _add_log_weights(log_ahead, combined, weights.size)
        log_mean_ahead, ess = normalise(combined, weights)
        if with_moments:
            cloud.found_ahead[0] = log_mean_ahead - log_mean if log_mean > -np.inf else 0.0
        else:
            summary[INCREMENT] = log_mean_ahead
            summary[ESS] = ess


@inline
def _gather(source: Matrix, ancestors: Indices, target: Matrix, count: int) -> None:
    for j in range(len(source)):
        own, row = source[j], target[j]
        for i in range(count):
            row[i] = own[ancestors[i]]


@inline
def _add_log_weights(terms: Vector, log_weights: Vector, count: int) -> bool:
    """Add terms to log weights, and return whether all are still below infinity."""
    legal = True
    for i in range(count):
        # A proposal may land where the transition cannot go; the density there is irrelevant.
        possible = log_weights[i] > -np.inf
        log_weights[i] += terms[i] if possible else 0.0
        legal &= log_weights[i] < np.inf
    return legal
