"""A run that keeps its whole paths. It resamples only where it must, so that they stay distinct."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import WIDTH, Frame, Rows, copy
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering import step
from sqmc.filtering.pacing import pieces
from sqmc.filtering.points import draw_points
from sqmc.filtering.resample import resample, sort_particles
from sqmc.filtering.run import Run
from sqmc.filtering.twisting.twist import Twist
from sqmc.filtering.workspace import Cloud, Scratch, Settings
from sqmc.kernels.dense import add_multiple
from sqmc.maths import log

#: Particles are resampled once their effective number is below this share.
_UNEVEN = 0.5


class Paths(NamedTuple):
    """Whole paths from one run."""

    #: (T, d, N) and (T, n, N): the states, and the noise as the model took it.
    states: Matrices
    noise: Matrices
    #: (N,): they sum to 1.
    weights: Vector
    loglik: float


@lean_kernel
def _advance(
    settings: Settings,
    cloud: Cloud,
    scratch: Scratch,
    twist: Twist | None,
    frame: Frame,
    rows: Rows,
    steps: tuple[int, int],
    y: Matrix,
    summaries: Matrix,
    states: Matrices,
    noise: Matrices,
    ancestors: NDArray[np.uint32],
    kept: Vector,
) -> int:
    """Do what `advance` does, but let particles that are not resampled keep their weights."""
    n_particles = cloud.weights.size
    for time in range(*steps):
        boosted = time > 0 and step.favour(settings, cloud, scratch, twist, time)
        this = step.begin(settings, rows, time, y[time], boosted)
        draw_points(settings, scratch, time, this.n_noise, this.normal)
        kept[:] = 0.0
        if boosted or (time > 0 and summaries[time - 1, step.ESS] < _UNEVEN * n_particles):
            if settings.quasi:
                sort_particles(settings, cloud.particles[(time - 1) & 1], scratch)
            resample(settings, cloud, scratch, time)
        else:
            scale = n_particles / cloud.weights.sum()
            for i in range(n_particles):
                cloud.ancestors[i] = i
            for i in range(n_particles):
                kept[i] = log(scale * cloud.weights[i])
        for i in range(n_particles):
            ancestors[time, i] = cloud.ancestors[i]
        for start in range(0, n_particles, frame[WIDTH]):
            count = min(frame[WIDTH], n_particles - start)
            outcome = step.move(settings, cloud, scratch, twist, frame, rows, this, start, count)
            for j in range(settings.dimension):
                copy(rows.states[j], states[time, j, start:], count)
            for j in range(min(this.n_noise, noise.shape[1])):
                copy(rows.noise[j], noise[time, j, start:], count)
            add_multiple(1.0, kept[start:], cloud.log_weights[start:], count)
            if outcome == step.FINISHED:
                outcome = step.weigh(settings, cloud, twist, frame, rows, this, start, count)
            if outcome != step.FINISHED:
                return outcome
        step.summarise(settings, cloud, scratch, twist, this, summaries[time])
    return step.FINISHED


def trace_paths(run: Run, y: FloatArray, with_noise: bool) -> Paths:
    """Take a new run over observations, (T, k)."""
    structure, n_particles = run.evaluator.structure, run.cloud.weights.size
    states = np.empty((len(y), structure.dimension, n_particles))
    noise = np.zeros((len(y), structure.n_noise * with_noise, n_particles))
    ancestors, summaries = (
        np.empty((len(y), n_particles), np.uint32),
        run.new_summaries(len(y), False),
    )
    for steps in pieces(len(y), run.work):
        records = y, summaries, states, noise, ancestors, np.empty(n_particles)
        if (outcome := _advance(*run.arguments, steps, *records)) != step.FINISHED:
            run.fail(outcome)
    lineage, end = np.arange(n_particles), len(y)
    for time in [*np.flatnonzero((ancestors != lineage).any(axis=1))[::-1], 0]:
        if end < len(y):
            states[time:end], noise[time:end] = (
                one[time:end, :, lineage] for one in (states, noise)
            )
        lineage, end = ancestors[time, lineage], time
    return Paths(states, noise, run.weights, float(summaries[:, step.INCREMENT].sum()))
