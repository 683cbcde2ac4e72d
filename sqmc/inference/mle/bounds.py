"""Maxima on a bound: finds them, and gives each a one-sided interval from its profile.

In a log or a logit a bound is infinitely far away, at the end of a plateau.
"""

import itertools
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import UNDETERMINED, Climber, pooled_error

#: A coordinate with a smaller standard error than this is nowhere near a bound.
WELL_DETERMINED = 0.4
#: This many units out, the distance from a bound is 3e-7 of what it was.
_FAR = 15.0
#: A maximum no higher than this above the bound is within half a standard error of it.
#: No quadratic in a log describes it, so it counts as on the bound.
WEAK_GAIN = 0.125
#: With no bound, a plateau has a fall of more than this within two standard errors on one side.
_WALL = 10.0
#: A logit with a larger error than this may be anywhere, and is tried at its start and at these.
_LOST, _LOGITS = 2.0, (-1.0, 3.0)
#: Smooth values that differ by less than this are equal.
_EQUAL = 1e-3
#: A walk away from a bound takes steps of 1, so many at a time and so many in all.
_STRIDES, _MOST_STRIDES = 6, 60
#: The fall at an end is the cut-off to this share, if smooth and if noisy, in so many tries.
_END_TOLERANCE, _NOISY_END_TOLERANCE, _MOST_TRIES = 0.01, 0.15, 14
#: The profile is also seen this far inside its end. One of these is near any maximum that it has.
_INSIDE = math.log(1.5), math.log(4), math.log(16), math.log(64)
_N_POLISHES, _MOST_FRESH = 3, 4


class Bound(NamedTuple):
    """A coordinate whose maximum is on a bound."""

    coordinate: int
    #: -1 or 1: which way the bound lies.
    sign: int
    #: Where the log-likelihood has fallen to the cut-off.
    end: float
    #: Points on its profile, each with how far it is below the highest of them or the bound.
    profile: tuple[tuple[float, FloatArray], ...] = ()
    #: Whether the maximum is a little inside the bound.
    inside: bool = False


def _gains(search: Climber, points: FloatArray, close: bool = False) -> tuple[FloatArray, float]:
    """Return how much higher some points are than the search's own, and the allowance for noise."""
    values = search.values(np.vstack([search.point, points]), close)
    with np.errstate(invalid="ignore"):
        gains = values[1:] - values[0]
    level = np.abs(gains).max(axis=1) < 1
    return np.nan_to_num(gains.mean(axis=1), nan=-np.inf, neginf=-np.inf), 2 * pooled_error(
        gains[level].T
    )


def _along(search: Climber, index: int, steps: FloatArray) -> FloatArray:
    points = np.tile(search.point, (len(steps), 1))
    points[:, index] += steps
    return points


def _walk_inwards(search: Climber, index: int, sign: int, cutoff: float) -> Bound | None:
    """Return the bound, if the log-likelihood falls away from it."""
    gains, n_at_once = np.zeros(1), 1 if search.smooth else _STRIDES
    while gains[-1] > -cutoff and len(gains) < _MOST_STRIDES:
        steps = -sign * np.arange(len(gains), len(gains) + n_at_once, dtype=float)
        more, noise = _gains(search, _along(search, index, steps))
        gains = np.append(gains, more)
    fallen = np.flatnonzero(gains <= -cutoff)
    last = fallen[0] if fallen.size else len(gains) - 1
    if not gains[np.isfinite(gains)].min() < -WEAK_GAIN - noise:
        return None
    return Bound(index, sign, search.point[index] - sign * last)


def hold_bound(
    search: Climber, skipped: Collection[int], cutoff: float, profiled: bool
) -> tuple[Climber, Bound] | None:
    """Return a search with one more coordinate held on its bound, if any is highest there.

    With ``profiled``, the others are maximised there first, which finds a bound at a ridge's end.
    """
    space, errors = search.objective.space, np.linalg.norm(search.root, axis=1)
    # A coordinate with no bounds may have a plateau too, as the log of a mean of zeros has.
    is_weak = errors > np.where(space.unitless, WELL_DETERMINED, UNDETERMINED)
    for index in np.flatnonzero(is_weak & ~space.in_matrix).tolist():
        for sign in () if index in skipped else (-1, 1):
            # Most sides are ruled out by a point so near that its value is quickly found.
            nearby = _along(search, index, np.array([sign * 2 * errors[index]]))
            (gain,), noise = (0.0,), 0.0
            if not profiled:
                (gain,), noise = _gains(search, nearby, close=not search.smooth)
            if -math.inf < gain < -WEAK_GAIN - noise:
                continue
            if not space.unitless[index] and _gains(search, 2 * search.point - nearby)[0] > -_WALL:
                continue
            # Nearer than rounding, a bound of 1 is no longer told from its neighbours.
            two_sided = np.isfinite([space.low[index], space.high[index]]).all()
            room = 2 * _FAR - sign * search.point[index] if two_sided else math.inf
            far = _FAR if space.unitless[index] else max(_FAR, 4 * errors[index])
            steps = sign * min(far, max(room, 0.0)) * np.array([2 / 3, 1.0])
            held = search.held(index, search.point[index] + steps[-1])
            if profiled:
                held.approach(closely=True)
            # On a plateau the same proposal still serves, and elsewhere a low value is the answer.
            probes = _along(held, index, steps - steps[-1])
            (near, last), noise = _gains(search, probes, close=not search.smooth)
            if not (last > -WEAK_GAIN - noise and abs(last - near) < WEAK_GAIN + noise):
                continue
            if (
                bound := _walk_inwards(held if profiled else search, index, sign, cutoff)
            ) is not None:
                return held, bound
    return None


def lost_coordinates(search: Climber, bounds: list[Bound]) -> NDArray[np.bool_]:
    """Return which logits are on a bound or may be anywhere, (p,).

    A part whose noise is zero has no persistence to speak of. So that coefficient drifts, perhaps
    to where the bound is a maximum, though at another value the slope leads away from the bound.
    """
    space, is_lost = search.objective.space, np.linalg.norm(search.root, axis=1) > _LOST
    is_lost[[bound.coordinate for bound in bounds]] = True
    return np.asarray(is_lost & np.isfinite(space.low) & np.isfinite(space.high) & ~space.in_matrix)


def way_off_bounds(search: Climber, bounds: list[Bound], start: FloatArray) -> FloatArray | None:
    """Return a higher point that a bound has hidden, if there is one."""
    is_lost, found = lost_coordinates(search, bounds), [(_EQUAL, search.point)]
    values = [start, *(np.full(len(start), logit) for logit in _LOGITS)]
    for bound, value in itertools.product(bounds, values):
        if is_lost.any() and not is_lost[bound.coordinate]:
            for strides in np.arange(_MOST_STRIDES, dtype=float).reshape(-1, _STRIDES):
                points = np.where(
                    is_lost, value, _along(search, bound.coordinate, -bound.sign * strides)
                )
                found += zip(gains := _gains(search, points)[0], points, strict=True)
                if gains[-1] < -_WALL:
                    break
    best = max(found, key=lambda pair: pair[0])[1]
    return None if best is search.point else best


class OneSided(NamedTuple):
    """What the profile away from a bound showed."""

    bound: Bound
    #: The highest point on it, if that is not the bound itself.
    better: FloatArray | None
    #: Whether the maximum does belong to the bound. If not, it is inside, or on a ridge.
    stands: bool


def profile_from(
    search: Climber, bound: Bound, cutoff: float, afresh: Callable[[], Climber] | None = None
) -> OneSided:
    """Find where the profile of a held coordinate falls to the cut-off.

    Other coordinates may be stuck where only the bound suits them. ``afresh`` then gives a search
    in which they are free, and each end is checked by that.
    """
    seen: list[tuple[float, FloatArray]] = []
    noise = 0.0

    def fall_at(value: float, start: Climber) -> tuple[float, Climber]:
        nonlocal noise
        inner = start.held(bound.coordinate, value)
        inner.approach(closely=True)
        (gain,), own_noise = _gains(search, inner.point[None])
        seen.append((gain, inner.point))
        noise = max(noise, own_noise)
        return -gain, inner

    # Near a bound the fall grows as a power, from 1 to 2, of the distance from it.
    tolerance = _END_TOLERANCE if search.smooth else _NOISY_END_TOLERANCE
    end, power, inner, home = bound.end, 1.5, search, search
    last_end, last_excess, n_tries, n_fresh = end, 0.0, 0, 0
    while (n_tries := n_tries + 1) <= _MOST_TRIES:
        fall, reached = fall_at(end, inner)
        if afresh and n_fresh < _MOST_FRESH and (abs(fall / cutoff - 1) < tolerance or not n_fresh):
            n_fresh, (other_fall, other) = n_fresh + 1, fall_at(end, afresh())
            if other_fall < fall - WEAK_GAIN:
                reached = inner = home = other
                fall, last_end, last_excess, n_tries, seen[:] = other_fall, end, 0.0, 0, seen[-1:]
        if fall < -WEAK_GAIN - noise:
            return OneSided(bound, reached.point, False)
        # Far past the end, the other coordinates may have gone on to plateaus of their own.
        inner = reached if fall < 2 * cutoff else inner
        excess = math.log(min(max(fall / cutoff, 0.02), 50.0))
        if end != last_end:
            power = min(max((excess - last_excess) / (bound.sign * (last_end - end)), 0.3), 12.0)
        longest = 1.0 if excess * last_excess >= 0 else 0.9 * abs(end - last_end)
        last_end, last_excess = end, excess
        end += bound.sign * min(max(excess / power, -longest), longest)
        if abs(excess) < tolerance:
            break
    else:
        if excess <= -1:  # The cut-off is still far, so the interval runs to where it was passed.
            passed = [point[bound.coordinate] for gain, point in seen if -gain > cutoff]
            further = [one for one in passed if bound.sign * (last_end - one) > 0]
            end = min(further, key=lambda one: abs(one - last_end), default=-bound.sign * math.inf)
    if afresh and not math.isfinite(end):  # The others' intervals must hold their values there.
        fall_at((other := afresh()).point[bound.coordinate], other)
    inside = [fall_at(last_end + bound.sign * distance, home)[0] for distance in _INSIDE]
    for _ in range(_N_POLISHES if min(inside) < -_EQUAL - noise else 0):
        # A parabola in the distance from the bound, through the best value and its neighbours.
        places = [math.exp(bound.sign * (last_end - point[bound.coordinate])) for _, point in seen]
        distances, gains = np.array(
            sorted([(0.0, 0.0), *zip(places, (one[0] for one in seen), strict=True)])
        ).T
        top = int(np.clip(gains.argmax(), 1, len(gains) - 2))
        bend, slope, _ = np.polyfit(distances[top - 1 : top + 2], gains[top - 1 : top + 2], 2)
        if not bend < 0 < slope or abs(slope / (2 * bend * distances[top]) + 1) < _END_TOLERANCE:
            break
        fall_at(last_end - bound.sign * math.log(-slope / (2 * bend)), home)
    gain, better = max(seen, key=lambda pair: pair[0])
    on_ridge = (
        search.smooth
        and np.abs(inside).max() < _EQUAL
        and (math.isfinite(end) or max(-g for g, _ in seen) < _EQUAL)
    )
    stands = gain < WEAK_GAIN + noise and not on_ridge
    inside_bound = gain > _EQUAL + noise
    highest = gain if inside_bound else 0.0
    profile = tuple((highest - own, point) for own, point in seen)
    bound = bound._replace(end=end, profile=profile, inside=inside_bound)
    return OneSided(bound, better if inside_bound else None, stands)
