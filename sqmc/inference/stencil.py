"""The gradient and curvature of a rough surface, from differences too wide for its jumps."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray


def stencil(size: int, cross: bool, halves: bool) -> FloatArray:
    """Return the centre, then each offset, then each offset's opposite, as rows.

    The offsets are the axes, with ``cross`` their pairwise sums, and with ``halves`` their halves.
    """
    axes = np.eye(size)
    pairs = [axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2) if cross]
    offsets = np.vstack([axes, *pairs, *(axes / 2 if halves else [])])
    return np.vstack([np.zeros(size), offsets, -offsets])


def standard_error(replicates: FloatArray) -> FloatArray:
    """Return the standard error of the mean over the first axis."""
    return replicates.std(axis=0, ddof=1) / math.sqrt(len(replicates))


class Quadratic(NamedTuple):
    """What R independent stencils say, in units of the stencil's axes."""

    #: (R, p)
    gradients: FloatArray
    #: (R, p, p): minus the Hessians.
    curvatures: FloatArray
    #: The standard error of a mean second difference.
    noise: float
    #: The standard deviation of one value.
    spread: float
    #: Along each axis, whether half steps show that the stencil is too wide for a quadratic.
    bent: FloatArray

    @classmethod
    def from_values(cls, values: FloatArray, size: int, cross: bool, halves: bool) -> "Quadratic":
        """Read the finite values, (points, R), on a `stencil`."""
        forward, back = np.split((values[1:] - values[0]).T, 2, axis=1)
        slopes, drops = (forward - back) / 2, -(forward + back)
        gradients, own = slopes[:, :size], drops[:, :size]
        curvatures = own[:, :, None] * np.eye(size)
        for k, (i, j) in enumerate(itertools.combinations(range(size), 2) if cross else ()):
            mixed = (drops[:, size + k] - own[:, i] - own[:, j]) / 2
            curvatures[:, i, j] = curvatures[:, j, i] = mixed
        bent = np.zeros(size)
        if halves:
            scale, skew = np.abs(own.mean(axis=0)), gradients - 2 * slopes[:, -size:]
            # Richardson's extrapolation removes the cubic term, where that stands out of the noise.
            clear = np.abs(skew.mean(axis=0)) > 4 * standard_error(skew)
            gradients = gradients - 4 / 3 * skew * clear
            for change, allowed in (
                (skew, 0.03 * np.sqrt(scale)),
                (own - 4 * drops[:, -size:], 0.1 * scale),
            ):
                bent += np.abs(change.mean(axis=0)) > allowed + 2.5 * standard_error(change)
        # Even an exact likelihood is rounded, and its replicates share the error.
        noise = np.sqrt(np.mean(standard_error(own) ** 2)) + 1e-13 * (1 + abs(values[0, 0]))
        spread = np.median(values.std(axis=1, ddof=1))
        return cls(gradients, curvatures, float(noise), float(spread), bent)

    def principal(self) -> tuple[FloatArray, FloatArray]:
        """Return the mean curvature's eigenvalues, (p,), and eigenvectors, as columns."""
        mean = self.curvatures.mean(axis=0)
        if np.count_nonzero(mean - np.diag(np.diag(mean))) == 0:
            return np.diag(mean), np.eye(len(mean))
        values, vectors = np.linalg.eigh(mean)
        return values, vectors

    def along(self, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the slopes and curvatures, each (R, k), along the columns of ``directions``."""
        curvatures = ((self.curvatures @ directions) * directions).sum(axis=1)
        return self.gradients @ directions, curvatures
