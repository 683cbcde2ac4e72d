"""The log posterior as cheaply as it can be had, and how to climb it and measure its width.

Directions are the columns of a *root*, (p, k), which is a guess at a square root of the covariance.
With k < p the other directions are held.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError, ModelIndexError
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution

#: The steps of differences of smooth values, in standard deviations. Noisy ones take a whole one.
_STEP = 0.01
#: A climb ends where Newton's step would gain less than this, or than this if values are noisy.
_GAIN, _NOISY_GAIN = 0.02, 0.5
#: A first step is at most this many standard deviations, and is halved at most this often.
_FIRST_REACH, _MOST_HALVINGS = 4.0, 8
#: One measurement changes a width by at most this factor, and is repeated if by more than its root.
_MOST_CHANGE, _MOST_MEASUREMENTS = 4.0, 6


def guarded(function: Callable[[FloatArray], Any], point: FloatArray) -> Any:
    """Return a function of a point, or None if the model has no meaning there."""
    try:
        with np.errstate(all="ignore"):
            return function(point)
    except ModelIndexError:
        raise
    except (ModelError, OverflowError):
        return None


def _guarded_at(function: Callable[[FloatArray], Any], points: FloatArray, index: int) -> Any:
    return guarded(function, points[index])


class Summit(NamedTuple):
    """Where a climb ended."""

    point: FloatArray
    height: float
    #: Whether it is level there. If not, the climb met an edge or ran out of steps.
    arrived: bool


@dataclasses.dataclass(frozen=True)
class Terrain:
    """An approximation to the log posterior, or else runs that share their random numbers."""

    objective: Objective
    prior: Prior
    execution: Execution
    seed: int
    #: Zero for the approximation.
    n_particles: int = 0
    has_gradient: bool = False

    @classmethod
    def smooth_near(
        cls, objective: Objective, prior: Prior, point: FloatArray, execution: Execution
    ) -> Self | None:
        """Return the approximation, or None if there is none at a legal point."""
        with contextlib.suppress(ModelError, OverflowError):
            objective = objective.approximated_from(objective.legal_model_at(point))
            if math.isfinite(objective.approximation(point)):
                has_gradient = objective.value_and_gradient(point)[1] is not None
                return cls(objective, prior, execution, 0, has_gradient=has_gradient)
        return None

    @property
    def smooth(self) -> bool:
        return not self.n_particles

    def runs(self, points: FloatArray, n_runs: int) -> FloatArray:
        """Return log-likelihood estimates at points (n, p), as (n, runs)."""
        seeds = [derive_seed(self.seed, i) for i in range(n_runs)]
        return ParallelObjective(self.objective, self.execution)(points, self.n_particles, seeds)

    def _map(self, function: Callable[[FloatArray], Any], points: FloatArray) -> list[Any]:
        return self.execution.map(functools.partial(_guarded_at, function, points), len(points))

    def heights(self, points: FloatArray) -> FloatArray:
        """Return the values at points (n, p), with -inf wherever there is none."""
        heights = self.prior.log_densities(points)
        possible = heights > -np.inf
        if self.smooth:
            found = self._map(self.objective.approximation, points[possible])
            heights[possible] += np.array(found, dtype=float)
        else:
            heights[possible] += self.runs(points[possible], 1).ravel()
        return np.where(heights < np.inf, heights, -np.inf)

    @np.errstate(invalid="ignore")
    def slopes(self, points: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the heights at points (n, p) and their slopes, (n, k), which may not be finite."""
        step = _STEP if self.smooth else 1.0
        offsets = step * np.vstack([np.zeros(len(root)), root.T, -root.T])
        by_differences = self.prior.log_densities if self.has_gradient else self.heights
        values = by_differences((points[:, None] + offsets).reshape(-1, len(root)))
        heights, ahead, behind = np.split(
            values.reshape(len(points), -1), [1, 1 + root.shape[1]], 1
        )
        heights, slopes = heights[:, 0], (ahead - behind) / (2 * step)
        if self.has_gradient:
            rows = np.flatnonzero(heights > -np.inf)
            pairs = self._map(self.objective.value_and_gradient, points[rows])
            for row, pair in zip(rows, pairs, strict=True):
                heights[row] += pair[0] if pair else np.nan
                slopes[row] += pair[1] @ root if pair and pair[1] is not None else np.nan
        return np.where(heights < np.inf, heights, -np.inf), slopes

    def _height_and_slope(self, point: FloatArray, root: FloatArray) -> tuple[float, FloatArray]:
        (height,), (slope,) = self.slopes(point[None], root)
        return height, np.where(np.isfinite(slope), slope, 0.0)

    def climb(self, point: FloatArray, root: FloatArray, most_steps: int) -> Summit:
        """Go uphill by the BFGS method. SciPy's would not take noise, or places with no value."""
        height, slope = self._height_and_slope(point, root)
        inverse, reach, n_failures = np.eye(len(slope)), _FIRST_REACH, 0
        for _ in range(most_steps if height > -math.inf else 0):
            step = inverse @ slope
            if not slope @ step / 2 > (_GAIN if self.smooth else _NOISY_GAIN):
                return Summit(point, height, True)
            step *= min(1.0, reach / np.hypot.reduce(np.abs(step)))
            for _ in range(_MOST_HALVINGS if self.smooth else 2):
                trial = point + root @ step
                if self.has_gradient:
                    higher, new_slope = self._height_and_slope(trial, root)
                else:
                    (higher,) = self.heights(trial[None])
                if higher > height:
                    break
                step, n_failures = step / 2, n_failures + (higher == -math.inf)
                if n_failures > _MOST_HALVINGS:  # An approximation takes longest where it fails.
                    return Summit(point, height, False)
            else:
                break
            if not self.has_gradient:
                _, new_slope = self._height_and_slope(trial, root)
            change, reach = slope - new_slope, max(_FIRST_REACH, 3 * np.linalg.norm(step))
            if (bend := step @ change) > 0:
                kept = np.eye(len(step)) - np.outer(step, change) / bend
                inverse = kept @ inverse @ kept.T + np.outer(step, step) / bend
            else:
                inverse *= 2
            point, height, slope = trial, higher, new_slope
        return Summit(point, height, False)

    @np.errstate(invalid="ignore")
    def _curvature(self, summit: Summit, root: FloatArray, crossed: bool) -> FloatArray:
        """Return the negative second differences over one standard deviation, (k, k)."""
        size = root.shape[1]
        if self.has_gradient:
            _, slopes = self.slopes(summit.point + np.vstack([root.T, -root.T]), root)
            curvature = (slopes[size:] - slopes[:size]) / 2
        else:
            rows, columns = np.tril_indices(size, -1) if crossed else np.zeros((2, 0), int)
            steps = np.vstack([root.T, (root.T[rows] + root.T[columns]) / math.sqrt(2)])
            falls = 2 * summit.height - self.heights(summit.point + steps)
            falls -= self.heights(summit.point - steps)
            curvature = np.diag(falls[:size])
            crosses = falls[size:] - (falls[rows] + falls[columns]) / 2
            curvature[rows, columns] = curvature[columns, rows] = crosses
        # Beside a cliff, only the widths along the directions themselves mean anything.
        own = np.nan_to_num(curvature.diagonal(), nan=np.inf, neginf=np.inf)
        if own.max() < _MOST_CHANGE**2 and np.isfinite(curvature).all():
            return (curvature + curvature.T) / 2
        return np.diag(own.clip(1.0, _MOST_CHANGE**2))

    def _still_suits(self, summit: Summit, root: FloatArray) -> bool:
        """Whether the gradient changes as a root says it should, along one mixed direction."""
        signs = np.where(np.sin(np.arange(root.shape[1]) ** 2) < 0, -0.5, 0.5)
        _, (ahead, behind) = self.slopes(summit.point + np.outer([1, -1], root @ signs), root)
        return bool(np.abs((behind - ahead) / (2 * signs) - 1).max() < 0.5)

    def measured(self, summit: Summit, root: FloatArray) -> FloatArray:
        """Return a root over each of whose columns the height falls as a normal law's would."""
        if not root.size or (self.has_gradient and self._still_suits(summit, root)):
            return root
        for _ in range(_MOST_MEASUREMENTS if self.smooth else 1):
            falls, directions = np.linalg.eigh(self._curvature(summit, root, self.smooth))
            falls = falls.clip(1 / _MOST_CHANGE, _MOST_CHANGE**2)
            root = root @ (directions / np.sqrt(falls)) @ directions.T
            if falls.min() > 1 / _MOST_CHANGE and falls.max() < _MOST_CHANGE:
                break
        return root
