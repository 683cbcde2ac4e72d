"""One run of an online filter, whose latest step can be undone or taken again."""

import functools

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.adaptation import adapted_step
from sqmc.filtering.clouds import Mover, Weighted
from sqmc.filtering.run import Run
from sqmc.filtering.step import ESS, INCREMENT, MOMENTS
from sqmc.filtering.summed.run import SummedRun
from sqmc.kernels.random_bits import derive_seed
from sqmc.kernels.weights import normalise


class Stream:
    """An untwisted run, with the summary of its latest step."""

    def __init__(self, run: Run | SummedRun) -> None:
        self.run, self.size = run, run.cloud.weights.size
        program, size = run.evaluator.program if isinstance(run, Run) else run.program, self.size
        self.summary = self.run.new_summaries(1, moments=True)
        split = MOMENTS + program.structure.dimension
        self.moments = Moments(self.summary[:, MOMENTS:split], self.summary[:, split:])
        self._log_weights_before = np.zeros(size)

    @property
    def ess(self) -> float:
        return self.summary.item(ESS)

    @property
    def rows(self) -> FloatArray:
        """All the numbers of the latest particles, as a view."""
        return self.run.cloud.particles[(self.run.time - 1) & 1]

    @functools.cached_property
    def _mover(self) -> Mover:
        assert isinstance(self.run, Run)  # Only such a run's steps are taken again.
        return Mover(self.run.evaluator, self.size, derive_seed(self.run.settings.seed, 0))

    def advance(self, y: FloatArray) -> None:
        """Take a step, or raise and stay as before. ``y`` has shape (1, k)."""
        time = self.run.time
        self._log_weights_before[:] = self.run.cloud.log_weights  # All that a step spoils.
        try:
            self.run.advance(y, self.summary)
        except BaseException:
            self._go_back(time)
            raise

    def _go_back(self, time: int) -> None:
        self.run.restore(time, self.run.cloud.particles[(time - 1) & 1], self._log_weights_before)

    def undo(self, time: int) -> None:
        """Go back to before the step at ``time``, if it has been taken."""
        if self.run.time > time:
            self._go_back(time)

    def adapt(self, y: FloatArray) -> None:
        """Take the latest step again, with a proposal fitted to its observation."""
        time, before = self.run.time - 1, None
        if time:
            weights = np.empty(self.size)
            normalise(self._log_weights_before, weights)
            before = Weighted(self.run.cloud.particles[(time - 1) & 1], weights / weights.sum())
        self._replace(self.run.time, *adapted_step(self._mover, time, before, y[0]))

    def take_over(self, time: int, cloud: Weighted) -> None:
        """Stand for another run's filtering law after ``time`` steps."""
        particles, weights = cloud.resized(self.size)
        with np.errstate(divide="ignore"):
            self._replace(time, particles, np.log(weights))

    def _replace(self, time: int, particles: FloatArray, log_weights: FloatArray) -> None:
        self.run.restore(time, particles, log_weights)
        self.summary[0, [INCREMENT, ESS]] = normalise(log_weights, self.run.cloud.weights)
        self.moments.mean[0], self.moments.var[0] = Weighted(particles, self.run.weights).moments()
