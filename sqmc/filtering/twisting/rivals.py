"""Looks for modes that a Gaussian proposal would miss, by climbing from further starts.

Runs that all miss a mode agree with each other, so nothing in them shows the loss. A climb from a
random path owes nothing to the fit. Where it ends on another path, Laplace's approximation says how
much probability lies there. States forget, so each stretch of time over which the two paths differ
is judged by itself: a path that is far worse in one place may hold a rival in another.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.twisting.expansions import Expander, Path, Solution, times, usable
from sqmc.filtering.twisting.modes import Mode, climb

#: A proposal's draws reach this many standard deviations.
REACH = 3.0
#: Two paths are as one at a step if their squared distance, in standard deviations, is under this.
_TOGETHER = 0.01
#: A climb whose squared distance from the mode is under this over every stretch will end there.
_CAPTURED = 2.0
#: Once some start has led elsewhere, there are this many times as many.
_MORE_STARTS = 3
#: The directions in which modes differ leave out at most this share of their squared distances.
_UNEXPLAINED = 0.01
#: A start that the model rules out is drawn towards the mode by these factors.
_SHRINKAGE = 1.0, 0.3, 0.1, 0.01
#: A diffuse component starts this many of its standard deviations from the mode.
_DIFFUSE_SPREAD = 10.0


class Rival(NamedTuple):
    """A stretch of another mode that a proposal does not reach."""

    first: int
    #: Its probability, as a multiple of the fitted mode's.
    mass: float


def _standard_noise(solution: Solution, path: Path) -> FloatArray:
    """Return the standard normal variates with which a solution would draw a path, (T, r + n)."""
    moves, twist, *_ = solution
    offsets = np.zeros((len(path.points), twist.gain.shape[2]))
    offsets[1:, :-1], offsets[:, -1] = (path.points - moves.path.points)[:-1], 1.0
    along = times(moves.directions.mT, path.noise)
    residuals = along - times(twist.gain, times(moves.predictions, offsets))
    standard = np.linalg.solve(twist.root.mT, residuals[..., None])[..., 0]
    return np.hstack([standard, path.noise - times(moves.directions, along)])


def _stretches(solution: Solution, mode: Mode, other: Mode) -> Iterator[tuple[slice, float]]:
    """Yield the runs of steps at which two paths differ, and their squared distance over each."""
    apart = _standard_noise(solution, other.path) - _standard_noise(solution, mode.path)
    squares = np.nan_to_num(np.square(apart).sum(axis=1), nan=np.inf)
    gaps = np.square(other.path.points - mode.path.points) > _TOGETHER * np.square(mode.scales)
    differ = (squares > _TOGETHER) | (gaps & (mode.scales > 0)).any(axis=1)
    for first, stop in np.flatnonzero(np.diff(differ, prepend=False, append=False)).reshape(-1, 2):
        yield slice(first, stop), float(squares[first:stop].sum())


def _starts(expander: Expander, mode: Mode, n_starts: int) -> Iterator[FloatArray]:
    """Yield noise from the prior, in opposite pairs."""
    generator, diffuse = np.random.default_rng(1), list(expander.program.structure.diffuse)
    for _ in range(n_starts // 2):
        noise = generator.standard_normal(expander.taken.shape)
        if diffuse:
            sd = np.linalg.norm(mode.solution.twist.root[0], axis=0)
            noise[0, diffuse] *= _DIFFUSE_SPREAD * sd[diffuse]
        yield from (noise, -noise)


def other_modes(expander: Expander, mode: Mode, n_starts: int) -> list[Mode]:
    """Return the ends of the climbs that do not come back to a mode."""
    found: list[Mode] = []
    for count, noise in enumerate(_starts(expander, mode, _MORE_STARTS * n_starts)):
        if count == n_starts and not found:
            break
        last = None
        for factor in _SHRINKAGE:
            for last in climb(expander, mode.path.noise + factor * (noise - mode.path.noise)):
                if all(far < _CAPTURED for _, far in _stretches(mode.solution, mode, last)):
                    break
            else:
                found += [last] if last else []
            if last:
                break
    return found


def _remoteness(solution: Solution, mode: Mode, other: Mode) -> FloatArray:
    """Return how much further another mode's steps are from a proposal's centre, squared, (T,)."""
    own, others = (np.square(_standard_noise(solution, one.path)) for one in (mode, other))
    return np.nan_to_num((others - own).sum(axis=1), nan=np.inf)


def _rivals(solution: Solution, mode: Mode, other: Mode, stretch: float) -> Iterator[Rival]:
    gains, remoteness = other.log_masses - mode.log_masses, _remoteness(solution, mode, other)
    for steps, _ in _stretches(solution, mode, other):
        if abs(remoteness[steps].sum()) > (stretch * REACH) ** 2:
            yield Rival(int(steps.start), math.exp(min(gains[steps].sum(), 0.0)))


def worst_rivals(
    solution: Solution, mode: Mode, others: list[Mode], stretch: float = 1.0
) -> tuple[Rival, ...]:
    """Return the stretches out of a proposal's reach, on the path with most probability in them.

    ``stretch`` is the factor by which the proposal's tails reach further than a Gaussian's.
    """
    found = [tuple(_rivals(solution, mode, other, stretch)) for other in others]
    return max(found, key=lambda own: sum(one.mass for one in own), default=())


def untwisted_between(forms: FloatArray, mode: Mode, others: list[Mode]) -> FloatArray:
    """Return quadratics that say nothing along the directions in which some modes differ.

    Along those the particles move as the bootstrap's do, at every step, so they also reach modes
    that no climb found. The other directions keep their twist.
    """
    units = np.median(usable(mode.scales, mode.path.points), axis=0)
    apart = np.vstack([other.path.points - mode.path.points for other in others]) / units
    apart /= np.maximum(np.linalg.norm(apart, axis=1, keepdims=True), 1.0)
    squares, axes = np.linalg.eigh(apart.T @ apart)
    directions = units[:, None] * axes[:, squares.cumsum() > _UNEXPLAINED * squares.sum()]
    pulls = forms[:, :, :-1] @ directions
    return forms - pulls @ np.linalg.pinv(directions.T @ pulls[:, :-1], hermitian=True) @ pulls.mT


def is_within_reach(solution: Solution, mode: Mode, other: Mode) -> bool:
    """Whether a proposal draws each step of another mode nearly as often as that of its own."""
    return bool(_remoteness(solution, mode, other).max() < REACH**2)
