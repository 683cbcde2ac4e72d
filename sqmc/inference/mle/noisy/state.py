"""All that a noisy search knows between rounds, and its form in a checkpoint."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.noisy.surface import Runs


class Stage(enum.IntEnum):
    """How far a search has come. It has failed at any value after `SETTLING`."""

    CLIMBING, SETTLING, TOO_NOISY, BLOCKED, UNFINISHED = range(5)


class Kept(NamedTuple):
    """One star's points, (2 k + 1, k), its runs, and the variance of each."""

    points: FloatArray
    runs: Runs
    noise: float


@dataclasses.dataclass
class State:
    """A round depends on this alone. Its coordinates are the k that are not held."""

    point: FloatArray
    #: (k, k): steps of one standard error along the principal axes, cut short where it is flat.
    root: FloatArray
    #: Where the proposal was fitted, and a fading sum of the steps taken while settling.
    anchor: FloatArray
    drift: FloatArray
    seed: int
    n_particles: int
    stage: Stage = Stage.CLIMBING
    #: The variance of one run, and the arms' length in standard errors.
    noise: float = 0.0
    radius: float = 1.0
    #: The Monte Carlo errors of the place, in standard errors, and of the curvature, as a share.
    place_error: float = math.inf
    curvature_error: float = math.inf
    #: The variance of what a quadratic leaves out, one standard error away.
    misfit: float = 0.0
    #: Whether the last step was within its own error, and whether noise is what limits the next.
    is_near: bool = False
    is_noisy: bool = False
    #: Whether the last round found some curvature to be far less than had been thought.
    is_growing: bool = False
    #: How many random numbers the runs have taken.
    work: float = 0.0
    n_seeds: int = 0
    n_rounds: int = 0
    n_blocked: int = 0
    n_at_limit: int = 0
    kept: list[Kept] = dataclasses.field(default_factory=list)

    def as_plain(self) -> tuple[dict[str, Any], dict[str, FloatArray]]:
        """Return the single numbers, and the arrays, by name."""
        arrays = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        numbers = {name: own for name, own in vars(self).items() if name not in arrays}
        numbers["kept"] = [one.noise for one in self.kept]
        for i, (points, runs, _) in enumerate(self.kept):
            arrays |= {f"points {i}": points, f"values {i}": runs.values, f"terms {i}": runs.terms}
            arrays[f"shortfalls {i}"] = runs.shortfalls
        return numbers, arrays

    @classmethod
    def from_plain(cls, numbers: dict[str, Any], arrays: dict[str, FloatArray]) -> Self:
        """Undo `as_plain`."""
        kept = []
        for i, noise in enumerate(numbers["kept"]):
            values, terms = arrays[f"values {i}"], arrays[f"terms {i}"]
            shortfalls = arrays.get(f"shortfalls {i}", np.zeros(len(values)))
            runs = Runs(values, terms, 0 * terms, shortfalls)  # Only new stars' look-ahead is read.
            kept.append(Kept(arrays[f"points {i}"], runs, noise))
        own = {name: array for name, array in arrays.items() if " " not in name}
        fields: dict[str, Any] = {**numbers, **own, "kept": kept, "stage": Stage(numbers["stage"])}
        return cls(**fields)
