"""Climbs a smooth function by its gradient, and takes the curvature from gradients too.

The climb is SciPy's trust-region method with BFGS updates (Nocedal and Wright, 2006). It works in
axes that are each one standard error long, so its steps and tolerances have no units.
"""

import contextlib
import copy
import math
from typing import NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import (
    BLOCKED,
    NOT_QUADRATIC,
    UNDETERMINED,
    UNFINISHED,
    Curvature,
    failure,
    without_coordinate,
)
from sqmc.inference.mle.surface import Surface
from sqmc.inference.objective import Objective
from sqmc.statespace.panel import all_rows

#: How many standard errors from the top an approach may end, a close one, and a whole search.
_NEAR, _CLOSE, _AT_TOP = 0.2, 0.05, 0.01
#: After a move of more standard errors than this, the curvature is measured again.
_STALE = 0.2
#: The curvature is measured over this many standard errors, for an exact function and otherwise.
_EXACT_PROBE, _PROBE = 0.01, 0.1
#: Over this step in a log or a logit, the curvature may change by about twice as much.
_LOCAL = 0.04
#: Axes fit the curvature if it would change them by less than this factor.
_FITTING = 4.0
#: Slopes that are less symmetric than the first figure are measured on both sides. Past the second,
#: the curvature may be due to the bend of a ridge alone, which gives an asymmetry of 0.71.
_SKEWED, _CURVED = 0.15, 0.5
#: A longer step in a log or a logit could leap the maximum and land on the plateau beyond.
_LONGEST_STEP = 3.0
#: A coordinate with no bounds is undetermined once the others widen its error this many times.
_MOST_INFLATION = 1e4
#: Nothing is sought further from such a coordinate's value than this many times its size.
_WIDEST = 1e15
#: A plateau is searched in strides of this many reaches, up to so many, for a gain of this much.
_STRIDE, _MOST_STRIDES, _PLATEAU_GAIN = 1.5, 28, 0.005
#: Scales that are far off have a slope of at least this much for each observed value.
_FAR_OFF = 0.2
#: No more scales than this are tried alone.
_MOST_SCALES = 8
#: Over a step that changes it by less than this, a function is nearly quadratic.
_SMALL_GAIN = 0.5
#: Limits on rounds: in all, and those that find a curved ridge.
_MAX_ROUNDS, _MOST_CURVED = 16, 3
#: An axis with this curvature has its whole length, to within rounding.
_WHOLE = 1 - 1e-6
#: Keeps a sum of curvatures positive definite after rounding.
_JITTER = 1e-14


class _ArrivedError(Exception):
    """Ends SciPy's iterations."""


class _Measured(NamedTuple):
    """What one measurement of the curvature showed."""

    #: Whether the axes fitted it, and how far the slopes were from symmetric.
    fits: bool
    asymmetry: float
    #: Whether some probe was impossible.
    blocked: bool


class Climb:
    """A `Climber` on a smooth surface."""

    smooth = True

    def __init__(self, surface: Surface, point: FloatArray, root: FloatArray | None = None) -> None:
        self.surface, self.point, space = surface, point, surface.objective.space
        self.has_curvature = root is not None
        self.root = np.diag(space.first_steps(point)) if root is None else root
        #: The longest change in each coordinate that is still local.
        self._reach = space.reach(point)
        if root is not None:
            self._reach = np.maximum(self._reach, ~space.unitless * np.linalg.norm(root, axis=1))
        #: The curvature along each axis. It is 1 unless the axis is convex or has been cut short.
        self._curvatures = np.ones(self.root.shape[1])
        self._here: tuple[FloatArray, object, float, FloatArray] | None = None

    @property
    def objective(self) -> Objective:
        return self.surface.objective

    @property
    def value(self) -> float:
        """The latest value that it has seen at its own point."""
        return self._here[2] if self._here else math.nan

    @property
    def determined(self) -> FloatArray:
        """The axes along which the function is concave, and curved enough to have an error."""
        return self.root[:, self._curvatures > _WHOLE]

    @property
    def _probe(self) -> float:
        return _EXACT_PROBE if self.surface.exact else _PROBE

    def values(self, points: FloatArray, close: bool = False) -> FloatArray:
        return np.array([[self.surface.value(point)] for point in points])

    def held(self, index: int, value: float) -> Self:
        other = copy.copy(self)
        other.point, other.root = self.point.copy(), without_coordinate(self.root, index)
        other.point[index], other._curvatures = value, np.ones(other.root.shape[1])
        return other

    def slope(self) -> tuple[float, FloatArray]:
        """Return the value and the gradient at the point, which are remembered."""
        here = self._here
        if not (here and here[0] is self.point and here[1] is self.surface.correction):
            here = self.point, self.surface.correction, *self.surface.slope(self.point, True)
        self._here = here
        return here[2:]

    def _move(self, point: FloatArray, value: float, gradient: FloatArray) -> None:
        self.point, self._here = point, (point, self.surface.correction, value, gradient)
        self.surface.clock.show(self.objective.space, point)

    def _take_axes(self, curvature: FloatArray) -> FloatArray:
        """Make each axis a standard error long, within reach. Return the new ones in the old."""
        values, vectors = np.linalg.eigh(curvature)
        scaled = self.root / (UNDETERMINED * self._reach[:, None])
        both = (vectors * np.abs(values)) @ vectors.T + scaled.T @ scaled
        whitening = np.linalg.inv(
            np.linalg.cholesky(both + _JITTER * np.trace(both) * np.eye(len(both)))
        ).T
        # Along each new axis, this share of the whole is the curvature's, and the rest the reach's.
        shares, vectors = np.linalg.eigh(whitening.T @ curvature @ whitening)
        change = whitening @ vectors / np.sqrt(np.maximum(np.abs(shares), 1 - np.abs(shares)))
        self.root, self._curvatures = self.root @ change, (curvature @ change * change).sum(axis=0)
        return change

    def _measure(self, both_sides: bool = False, rough: bool = False) -> _Measured:
        """Measure the curvature by differences of gradients, and fit the axes to it."""
        gradient, blocked = self.slope()[1], False
        if rough := rough and self.surface.iterates:
            gradient = self.surface.slope(self.point, rough=True)[1]
        sides = np.zeros((2, *self.root.shape))
        self.surface.clock.expect(3 * self.root.shape[1] + 8)
        for j, axis in enumerate(self.root.T):
            found, is_long = [], self._probe * np.abs(axis / self._reach).max() > _LOCAL
            for step in self._probe * np.array([1, -1, 1e-2, -1e-2, 1e-4, -1e-4]):
                value, other = self.surface.slope(self.point + step * axis, rough=rough)
                found += [(gradient - other) / step] * (value > -math.inf)
                blocked |= value == -math.inf
                if found and (step < 0 or not (both_sides or is_long)):
                    break
            sides[:, :, j] = found or 0.0
        slopes, one_sided = sides.mean(axis=0), self.root.T @ sides[0]
        space, free = self.objective.space, self.root.any(axis=1)
        with contextlib.suppress(np.linalg.LinAlgError):
            own = np.abs(np.diag(np.linalg.solve(self.root[free].T, slopes[free].T))) + 1e-300
            widest = _WIDEST * np.maximum(np.abs(self.point[free]), 1.0)
            reach = np.minimum(_MOST_INFLATION / UNDETERMINED / np.sqrt(own), widest)
            self._reach = self._reach.copy()
            self._reach[free] = np.where(space.unitless[free], 1.0, reach)
        curvature = self.root.T @ slopes
        change = self._take_axes((curvature + curvature.T) / 2)
        factors = np.linalg.svd(change, compute_uv=False)
        fits = bool(factors[0] < _FITTING and factors[-1] > 1 / _FITTING)
        return _Measured(fits, float(np.abs(one_sided - one_sided.T).max()), blocked)

    def _rescale(self) -> None:
        """Move the scales to the data's units: all together, or else one alone."""
        space, start = self.objective.space, self.point
        scales = space.scale_direction * self.root.any(axis=1)
        directions = np.array([scales, *np.diag(scales)[scales > 0][:_MOST_SCALES]])
        y = all_rows(self.objective.estimator.y)
        y, value = y[~np.isnan(y)], self.surface.value
        size = math.log(np.abs(y).mean() if y.any() else 1.0)
        for _ in directions:
            (height, gradient), ends = self.slope(), []
            for direction, slope in zip(directions, directions @ gradient, strict=True):
                if abs(slope) > _FAR_OFF * y.size:
                    stride = _STRIDE * np.sign(slope) * direction
                    ends.append(self._walk(height, stride, -_SMALL_GAIN))
                elif height == -math.inf and abs(size) > _LONGEST_STEP:
                    # With no slope to go by, try the data's size as a scale and as a variance.
                    ends += [
                        (value(at), at) for at in start + np.outer([size, 2 * size], direction)
                    ]
            highest = max((end for end, _ in ends), default=height)
            if not highest > height + _FAR_OFF * y.size:
                break
            # A scale that is left behind lies on a plateau, so the first end that will do is taken.
            least = max(highest - y.size, (highest + height) / 2)
            self.point = next(point for end, point in ends if end >= least)
        if self.point is not start:
            self.root = np.diag(space.first_steps(self.point))[:, self.root.any(axis=1)]

    def _walk(self, value: float, stride: FloatArray, fall: float) -> tuple[float, FloatArray]:
        """Stride from the point, which has this value, until a fall. Return the highest seen."""
        highest = value, self.point
        for count in range(1, _MOST_STRIDES):
            value = self.surface.value(point := self.point + count * stride)
            if value < highest[0] - fall:
                break
            highest = (value, point) if value > highest[0] else highest
        return highest

    def _iterate(self, distance: float) -> bool:
        """Take quasi-Newton steps. Return whether the top seems to be within this distance."""
        from scipy import optimize

        start, root, size = self.point, self.root, self.root.shape[1]
        updates = optimize.BFGS("damp_update", init_scale=1.0)
        updates.initialize(size, "hess")
        best, level, arrived = np.zeros(size), 0.0, True

        def loss(offset: FloatArray) -> tuple[float, FloatArray]:
            nonlocal best, level
            value, gradient = self.slope()
            if (step := offset - best).any():
                if step @ updates.dot(step) < (distance / 2) ** 2:
                    raise _ArrivedError
                if np.abs(root @ step / self._reach).max() > _LONGEST_STEP:
                    return math.inf, step
                higher, other = self.surface.slope(
                    point := start + root @ offset, True, insist=False
                )
                # An approximation's values and slopes disagree a little, and the slopes decide.
                gain, by_slopes = higher - value, float((gradient + other) @ root @ step) / 2
                if not self.surface.exact and max(abs(gain), abs(by_slopes)) < _SMALL_GAIN:
                    gain = by_slopes
                if not gain > 0:
                    return -level - gain, step
                updates.update(step, (gradient - other) @ root)
                self._move(point, higher, gradient := other)
                best, level = offset, level + gain
            slope = gradient @ root
            if slope @ np.linalg.solve(updates.get_matrix(), slope) < distance**2:
                raise _ArrivedError
            return -level, -slope

        radius = max(float(np.linalg.norm(self.slope()[1] @ root)), 1.0)
        options = dict(initial_trust_radius=radius, max_trust_radius=1e3 * radius, gtol=0.0)
        with contextlib.suppress(_ArrivedError, np.linalg.LinAlgError):
            # Any gain moves the climb, so SciPy must accept the same steps.
            options |= {"maxiter": 24 + 2 * size, "eta": 0.0}
            given = dict(jac=True, hess=lambda _: updates.get_matrix(), options=options)
            optimize.minimize(loss, best, method="dogleg", **given)
            arrived = False
        self._take_axes(updates.get_matrix())
        return arrived

    def approach(self, closely: bool = False) -> bool:
        if self.root.size and not self.has_curvature:
            self._rescale()
        if not self.root.size or self.slope()[0] == -math.inf:
            return not self.root.size
        for count in range(_MAX_ROUNDS):
            if count or not self.has_curvature:
                self._measure(rough=not count)
                self.has_curvature = True
            if self._iterate(_CLOSE if closely else _NEAR):
                return True
        return False

    def _escapes(self, directions: FloatArray) -> bool:
        """Look far along flat or convex directions, and move to any point that is higher."""
        centre = self.slope()[0]
        ends = [self._walk(centre, stride, 1.0) for stride in (*directions.T, *-directions.T)]
        highest, point = max(ends, key=lambda end: end[0])
        self.point = point if highest > centre + _PLATEAU_GAIN else self.point
        return highest > centre + _PLATEAU_GAIN

    def _settle(self) -> float:
        """Take Newton's steps by the gradient alone. Return how far they went, if not too far."""
        axes, travelled = self.determined, np.zeros(self.determined.shape[1])
        for _ in range(_MAX_ROUNDS):
            step = self.slope()[1] @ axes
            point, travelled = self.point + axes @ step, travelled + step
            if (distance := float(np.abs(travelled).max(initial=0))) > _STALE:
                break
            if np.abs(step).max(initial=0) < _AT_TOP:
                self.point = point if self.objective.model_at(point) else self.point
                return distance
            if (found := self.surface.slope(point, follow=True))[0] == -math.inf:
                break
            self._move(point, *found)
        return math.inf

    def finish(self) -> Curvature:
        if not self.root.size:
            return Curvature(None, self.root, self.root)
        both_sides, reason, n_curved = False, UNFINISHED, 0
        for _ in range(_MAX_ROUNDS if self.slope()[0] > -math.inf else 0):
            if not self.surface.exact:  # Further passes bring the centre to rest.
                self._here = None
            found, value, centre = self._measure(both_sides), self.slope()[0], self.point
            reason, distance = BLOCKED if found.blocked else UNFINISHED, self._settle()
            if distance == math.inf:
                arrived = self._iterate(_CLOSE)
                if arrived and found.blocked and self.slope()[0] < value + _PLATEAU_GAIN:
                    break
                continue
            n_curved += found.asymmetry > _CURVED and not found.blocked
            # The asymmetry shows how fast the curvature changes from place to place.
            is_sound = found.fits and found.asymmetry * distance < _SKEWED * self._probe
            is_sound &= np.abs((self.point - centre) / self._reach).max() < min(_LOCAL, self._probe)
            if found.asymmetry > _SKEWED and not both_sides:
                both_sides, is_sound = True, False
            if not (is_sound or n_curved > _MOST_CURVED):
                continue
            strides = self.root[:, self._curvatures <= _WHOLE] * (_STRIDE / UNDETERMINED)
            if strides.size and self._escapes(strides):
                self.approach(closely=True)
            elif found.asymmetry > _CURVED or (self._curvatures < -0.5).any():
                return failure(self.point, NOT_QUADRATIC)
            else:
                return Curvature(None, self.determined, strides / _STRIDE)
        return failure(self.point, NOT_QUADRATIC if n_curved else reason)
