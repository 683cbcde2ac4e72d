"""What runs on both sides of a centre, along k directions, show of the likelihood's shape.

A log-likelihood is a sum of terms, one for each step. The outer products of their slopes estimate
the information (Berndt, Hall, Hall and Hausman, 1974), so all k^2 entries cost only O(k) runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sqmc.arguments import FloatArray
from sqmc.inference.mle.noisy.surface import Runs

#: Added to the information before it is inverted, in units in which it is about 1.
_DAMPING = 0.3
#: Runs are weighted as if their errors had Student's law with these degrees of freedom.
_FREEDOM = 3


def star_points(centre: FloatArray, arms: FloatArray) -> FloatArray:
    """Return the centre, and then a step forwards and a step back along each column of ``arms``."""
    return centre + np.vstack([np.zeros(len(centre)), arms.T, -arms.T])


def odd_and_even(numbers: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return first and second differences, (k, ...), of what runs at `star_points` gave."""
    forwards, back = np.split(numbers[1:], 2)
    return (forwards - back) / 2, forwards + back - 2 * numbers[0]


def noise_of(stars: Sequence[Runs]) -> float:
    """Return the variance of one run, less what runs with one seed have in common."""
    odd, even = np.hstack([odd_and_even(np.diff(star.values)[:, 0]) for star in stars])
    # Sizes are averaged before they are squared, since a run that has lost its way is far out.
    return float(np.pi / 2 * max(np.abs(odd).mean(), np.abs(even - even.mean()).mean() / 2) ** 2)


def variances_of(star: Runs, noise: float) -> FloatArray:
    """Return the variance of the mean of each point's two runs, which is more where they differ."""
    gaps = np.diff(star.values)[:, 0]
    own = (gaps - np.median(gaps)) ** 2 / 2
    noises = noise + 2 * np.maximum(star.shortfalls - np.median(star.shortfalls), 0.0)
    return np.maximum(noises, (_FREEDOM * noises + own) / (_FREEDOM + 1)) / 2


def _slopes(stars: Sequence[FloatArray], arms: Sequence[FloatArray]) -> FloatArray:
    """Return each seed's slopes, (seeds, m, k), from each star's terms."""
    return np.array(
        [
            np.linalg.solve(own.T, odd).T
            for terms, own in zip(stars, arms, strict=True)
            for odd in odd_and_even(terms)[0].swapaxes(0, 1)
        ]
    )


def _crossed(each: FloatArray) -> FloatArray:
    """Return the outer product of different seeds' slopes, to which noise adds nothing."""
    total, n = each.sum(axis=0), len(each)
    return (total.T @ total - (each.swapaxes(1, 2) @ each).sum(axis=0)) / (n * (n - 1))


def _real_share(each: FloatArray) -> FloatArray:
    """Return the matrix, (k, k), that shrinks some slopes by the share of them that is noise."""
    mean = each.mean(axis=0)
    whole = mean.T @ mean + _DAMPING**2 * np.eye(mean.shape[1])
    shares, directions = linalg.eigh(_crossed(each), whole)
    return directions * np.maximum(shares, 0.0) @ directions.T @ whole


class Scores(NamedTuple):
    """The slopes of the log-likelihood's m terms at a centre, in units of some axes."""

    #: (m, k)
    slopes: FloatArray
    #: (k, k) each: their outer product, without the part that noise adds, and with it.
    information: FloatArray
    outer: FloatArray

    @classmethod
    def of(cls, stars: Sequence[Runs], arms: Sequence[FloatArray]) -> "Scores":
        """Combine stars about one centre, whose arms (k, k) are in the axes' units."""
        each = _slopes([star.terms for star in stars], arms)
        # Along a ridge the states shift, so a fixed twist moves much likelihood from step to step.
        # That can make the outer product a hundred times too large, and is taken out again.
        ahead = _slopes([star.ahead for star in stars], arms)
        filtered = each - ahead @ _real_share(ahead)
        sizes, directions = np.linalg.eigh(_crossed(filtered))
        information, mean = (
            directions * np.maximum(sizes, 0.0) @ directions.T,
            filtered.mean(axis=0),
        )
        return cls(each.mean(axis=0), information, mean.T @ mean)

    def straightened(self, offsets: FloatArray, terms: FloatArray) -> FloatArray:
        """Return the offsets (n, k) that would give some runs' terms (n, m) if all were linear.

        These are an exponential family's natural parameters, in which a curved ridge is straight.
        They have little noise, since a run's error is spread over all its terms. The first
        offset is taken to be straight already.
        """
        if terms.shape[1] != len(self.slopes):
            return offsets
        bends = terms - terms[0] - (offsets - offsets[0]) @ self.slopes.T
        damped = self.slopes.T @ self.slopes + _DAMPING * np.eye(offsets.shape[1])
        return offsets + np.linalg.solve(damped, (bends @ self.slopes).T).T
