"""Tells, from a bounded record, when an online filter has lost track of its state."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Vector
from sqmc.filtering.accuracy import accuracy_at
from sqmc.filtering.run import Run
from sqmc.filtering.summed.run import SummedRun

#: Particles are marked at multiples of each of these steps, and this many marks of each are kept.
#: The filter is judged at multiples of the first, and after a surprising step.
_STRIDES, _N_MARKS = (4, 16), 4
#: A filter is at the edge of an earlier cloud if no more of its particles lay further out, and
#: near it at the second number, which counts only if the companions are drifting too.
_EDGE, _NEAR_EDGE = 2, 5
#: The square of the companions' disagreement is averaged over about this many looks, since one
#: surprising observation upsets them for a moment. No one look counts for more than the cap.
_MEMORY, _CAP = 3, 3.0
#: Track is lost when that average passes this many accuracies, and found again under the second.
_LOST, _FOUND = 1.5, 0.8
#: A step that leaves less than this effective share is surprising. It is judged at once, and so
#: are this many after it, which inherit its few particles however even their own weights are.
_SURPRISING_SHARE, _AFTERMATH = 0.1, 3


@lean_kernel
def _fewest_beyond(marks: Matrices, lineage: NDArray[np.uint32], weights: Vector) -> int:
    """Return the fewest of a mark's particles to one side of the ancestors' mean, in any row."""
    fewest, total = np.iinfo(np.int64).max, 0.0
    for weight in weights:
        total += weight
    for row in range(marks.shape[0] * marks.shape[1]):
        values, own = (
            marks[row // marks.shape[1], row % marks.shape[1]],
            lineage[row // marks.shape[1]],
        )
        centre, n_above, n_below = 0.0, 0, 0
        for i in range(len(weights)):
            centre += weights[i] * values[own[i]]
        centre /= total
        for i in range(len(weights)):
            n_above += values[i] >= centre - 1e-12 * abs(centre)
            n_below += values[i] <= centre + 1e-12 * abs(centre)
        if np.isfinite(centre):
            fewest = min(fewest, n_above, n_below)
    return fewest


@dataclasses.dataclass
class Tracker:
    """Watches for two signs.

    Smaller runs drift away from the filter when it has too few distinct particles left. But when
    the data lead into a tail, all runs stop short of it together. Then the particles' ancestors
    come from the very edge of their own cloud, and the truth probably lies beyond it.
    """

    #: (marks, d, N) and (marks, N): earlier particles, and the ancestors there of the last judged.
    marks: FloatArray
    lineage: NDArray[np.uint32]
    #: (N,): each latest particle's ancestor among those last judged.
    ancestors: NDArray[np.uint32]
    mean_square: float = 0.0
    lost: bool = False
    #: Every step up to this one is judged.
    wary_until: int = -1

    @classmethod
    def fresh(cls, dimension: int, n_particles: int) -> "Tracker":
        n_marks = len(_STRIDES) * _N_MARKS
        lineage = np.zeros((n_marks, n_particles), np.uint32)
        return cls(np.zeros((n_marks, dimension, n_particles)), lineage, lineage[0].copy())

    def forget(self) -> None:
        """Drop the marks, after a step whose particles have no known ancestors."""
        self.marks[:] = 0.0

    def newly_lost(
        self, run: Run | SummedRun, ess: float, disagreement: Callable[[], float]
    ) -> bool:
        """Take in a run's latest step. Return whether it has just lost track."""
        time, n_particles = run.time - 1, run.cloud.weights.size
        self.ancestors = self.ancestors.take(run.cloud.ancestors[:-1], mode="clip")
        if ess < _SURPRISING_SHARE * n_particles:
            self.wary_until = time + _AFTERMATH
        regular, wary = time % _STRIDES[0] == 0, time <= self.wary_until
        # Where every outcome is tried the weights show no surprise, so every step is judged.
        enumerated = isinstance(run, SummedRun) and bool(run.form.outcomes)
        if not (regular or wary or enumerated):
            return False
        self.lineage = self.lineage.take(self.ancestors, axis=1)
        self.ancestors = np.arange(n_particles, dtype=np.uint32)
        relative = min(disagreement() / accuracy_at(n_particles), _CAP)
        if regular:
            self.mean_square += (relative**2 - self.mean_square) / _MEMORY
        drifting = self.mean_square > _FOUND**2 or (wary and relative > _FOUND)
        was_lost, limit = self.lost, _FOUND if self.lost else _LOST
        if enumerated:
            self.lost = max(self.mean_square, relative**2) > limit**2
            return self.lost and not was_lost
        n_beyond = _fewest_beyond(self.marks, self.lineage, run.cloud.weights)
        self.lost = self.mean_square > limit**2 or n_beyond <= (_NEAR_EDGE if drifting else _EDGE)
        sampled = run.cloud.particles[time & 1, : run.settings.dimension]
        for level, stride in enumerate(_STRIDES):
            if time % stride == 0:
                slot = level * _N_MARKS + time // stride % _N_MARKS
                self.marks[slot], self.lineage[slot] = sampled, self.ancestors
        return self.lost and not was_lost
