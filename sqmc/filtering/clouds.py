"""Work on weighted particles outside the compiled step: moving them, and resampling sparingly."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE
from sqmc.filtering.points import draw_points, fill_noise
from sqmc.filtering.resample import resample, sort_particles
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.workspace import make_scratch
from sqmc.interrupts import check_stop
from sqmc.kernels.minorities import N_WORK_ROWS, protect_dissent
from sqmc.kernels.noise import to_normals
from sqmc.kernels.weights import normalise
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement

#: A sparing run resamples when its effective sample size falls under this share of its size.
_RESAMPLE_BELOW = 0.6


class Weighted(NamedTuple):
    """Particles, (d, N), and their weights, (N,), which sum to 1."""

    particles: FloatArray
    weights: FloatArray

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return the mean and variance, (d,) each. A particle of no weight may be infinite."""
        particles, weights = self.particles[:, self.weights > 0], self.weights[self.weights > 0]
        with np.errstate(invalid="ignore", over="ignore"):
            mean = particles @ weights
            return mean, np.square(particles - mean[:, None]) @ weights

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        """Return quantiles, (Q, d), of the particles' own law, so that a count's is a count."""
        order = self.particles.argsort(axis=1)
        below = self.weights[order].cumsum(axis=1)
        places = (below < probabilities[:, None, None] * below[:, -1:]).sum(axis=2)
        rows = np.arange(len(order))
        return self.particles[rows, order[rows, places]]

    def protected(self) -> tuple[FloatArray, FloatArray]:
        """Return chances to resample by that spare minorities, and the weights over the chances."""
        chances, states = np.empty(self.weights.size), np.ascontiguousarray(self.particles)
        with np.errstate(divide="ignore"):
            logs = np.log(self.weights)
        if not protect_dissent(states, logs, logs, np.empty((N_WORK_ROWS, logs.size))):
            return self.weights, np.ones(logs.size)
        normalise(logs, chances)
        chances /= chances.sum()
        return chances, self.weights / np.where(chances > 0, chances, 1.0)

    def resized(self, size: int, offset: float = 0.5) -> "Weighted":
        """Return a cloud of a given size, by adding copies of no weight or by resampling."""
        particles, weights = self
        if (extra := size - weights.size) >= 0:
            padded = np.pad(particles, [(0, 0), (0, extra)], "edge")
            return Weighted(padded, np.pad(weights, (0, extra)))
        order, points = particles[0].argsort(), (np.arange(size) + offset) / size
        chances, ratios = self.protected()
        chosen = order[np.searchsorted(chances[order].cumsum()[:-1], points, side="right")]
        return Weighted(particles[:, chosen], ratios[chosen] / ratios[chosen].sum())


class Mover:
    """Deals a step's quasi-random points to any N particles, and moves them by the model."""

    def __init__(self, evaluator: Evaluator, n_particles: int, seed: int) -> None:
        self.evaluator, structure = evaluator, evaluator.structure
        # This run lends its arrays and takes no step, so any place will do for a diffuse start.
        idle = Proposal("bootstrap", placement=Placement.standard(structure))
        run = Run(evaluator.program, n_particles, "sqmc", idle, seed)
        self.settings, self._cloud = run.settings, run.cloud
        widest = structure._replace(n_uniforms=structure.n_noise + structure.n_observed)
        self._scratch = make_scratch(widest, n_particles)

    def deal(
        self, time: int, particles: FloatArray | None, weights: FloatArray | None = None
    ) -> tuple[NDArray[np.uint32], FloatArray, FloatArray]:
        """Return each point's parent, its uniforms for the move, and k more for an observation.

        There are no particles before step 0. Without weights, each is a parent exactly once.
        """
        structure, settings, scratch = self.evaluator.structure, self.settings, self._scratch
        n_moving = structure.n_uniforms if time else structure.n_initial_noise
        uniforms = np.empty((n_moving + structure.n_observed, scratch.order.size))
        draw_points(settings, scratch, time, len(uniforms), False)
        fill_noise(settings, scratch, time, 0, scratch.order.size, False, uniforms)
        parents = scratch.order
        if particles is not None:
            sort_particles(settings, np.ascontiguousarray(particles), scratch)
        if weights is not None:
            self._cloud.weights[:] = weights
            resample(settings, self._cloud, scratch, time)
            parents = self._cloud.ancestors[:-1]
        return parents.copy(), uniforms[:n_moving], uniforms[n_moving:]

    def takes_normals(self, time: int) -> bool:
        """Whether the move into a step takes normal variates in place of uniforms."""
        structure = self.evaluator.structure
        return structure.normal_move if time else structure.normal_start

    def noise(self, time: int, uniforms: FloatArray) -> FloatArray:
        """Return uniforms in the form that the move into a step takes."""
        noise = uniforms.copy()
        if self.takes_normals(time):
            to_normals(noise.ravel(), noise.size)
        return noise

    def move(self, time: int, previous: FloatArray | None, uniforms: FloatArray) -> FloatArray:
        """Return the states, (d, N), that the uniforms give."""
        return self.evaluator.draw(MOVE, time, previous=previous, noise=self.noise(time, uniforms))


class SparingRun:
    """A run that resamples only when its weights have become uneven (Liu and Chen, 1995).

    Resampling drops some particles however even the weights are. A component with no noise never
    regains that variety, and nor do the particles' pasts. A well twisted run may never resample.

    Between resamplings the step is handed equal weights, so that it makes each particle a parent
    exactly once. That needs a power of two, to which the size is rounded up.
    """

    def __init__(
        self, program: Program, n_particles: int, method: str, proposal: Proposal, seed: int
    ) -> None:
        self.size = 1 << (n_particles - 1).bit_length()
        self.run = Run(program, self.size, method, proposal, seed)
        #: The weights to resample the latest particles with, look-ahead included, of mean 1.
        self.resampling_weights = np.ones(self.size)
        #: The estimate of the log-likelihood, with the look-ahead, at this step and the last.
        self.log_total = self._log_before = 0.0
        #: The log weights that the latest particles have from parents that were not resampled.
        self._inherited = np.zeros(self.size)

    def steps(self, y: FloatArray) -> Iterator[int]:
        """Yield each step's time, or stop at an observation that no particle can explain."""
        run, cloud = self.run, self.run.cloud
        summary, work = run.new_summaries(1, moments=False), run.scratch.spare
        held = np.zeros(self.size)
        for time in range(len(y)):
            check_stop()
            run.advance(y[time : time + 1], summary)
            self._inherited = held.take(cloud.ancestors[:-1])
            carried = cloud.particles[time & 1, run.settings.dimension :]
            ahead = carried[0] if len(carried) else 0.0
            log_weights = cloud.log_weights + self._inherited + ahead
            log_mean, ess = normalise(log_weights, cloud.weights)
            self._log_before = self.log_total
            self.log_total += log_mean
            if self.log_total == -math.inf:
                return
            self.resampling_weights = cloud.weights / cloud.weights.mean()
            yield time
            if time + 1 == len(y):
                return
            # A particle of no weight may be where the model is undefined, and must not move.
            even = ess >= _RESAMPLE_BELOW * self.size and cloud.weights.min() > 1e-100
            if even and not protect_dissent(run.particles, log_weights, log_weights.copy(), work):
                held, cloud.log_weights[:], cloud.weights[:] = log_weights - log_mean, -ahead, 1.0
            else:
                held, cloud.log_weights[:] = np.zeros(self.size), log_weights - ahead

    def filtered(self) -> tuple[Weighted, float]:
        """Return the filtering law, without the look-ahead, and the log-likelihood up to here."""
        weights = np.empty(self.size)
        log_mean, _ = normalise(self.run.cloud.log_weights + self._inherited, weights)
        return Weighted(self.run.particles, weights / weights.sum()), self._log_before + log_mean
