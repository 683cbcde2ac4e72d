"""The smooth function that a search climbs: the exact log-likelihood, or a corrected stand-in."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.differences import EXACT_STEP, Differences
from sqmc.inference.mle.clock import Clock
from sqmc.inference.objective import Objective

#: An approximation has few digits, so its differences step by this many standard errors.
_STEP = 0.1
#: The step of a log prior's differences, as a share of a first step.
_PRIOR_STEP = 1e-4


class Correction(NamedTuple):
    """A quadratic that takes the smooth approximation to the log-likelihood, near a centre."""

    centre: FloatArray
    #: (p,) and (p, p): its gradient there, and minus its Hessian.
    gradient: FloatArray
    curvature: FloatArray
    #: (p,): it is level past these offsets. Carried on, it would raise a false peak on a plateau.
    limits: Any = math.inf

    def __call__(self, point: FloatArray) -> tuple[float, FloatArray]:
        """Return the value and the gradient."""
        offset = np.clip(point - self.centre, -self.limits, self.limits)
        fall, within = self.curvature @ offset, np.abs(offset) < self.limits
        return float(offset @ (self.gradient - fall / 2)), (self.gradient - fall) * within


@dataclasses.dataclass(eq=False)
class Surface:
    """Smooth values, plus any log prior, at points in unconstrained coordinates."""

    #: Its anchor follows the search, so that each approximation starts from one nearby.
    objective: Objective
    clock: Clock
    log_prior: Callable[[FloatArray], float] | None = None
    correction: Correction | None = None
    #: Whether the latest values came from an exact filter.
    exact: bool = False
    #: Whether they came from quadrature.
    integrated: bool = False
    #: Whether the approximation has failed at some point.
    has_failed: bool = False
    _has_gradient: bool = False

    def __post_init__(self) -> None:
        #: The values so far, with no prior or correction, by their points.
        self._seen: dict[bytes, float] = {}
        self._differences = Differences(self.objective.space, self.objective.coordinate_groups())

    @property
    def iterates(self) -> bool:
        """Whether its gradients come from passes that must come to rest, and so may be rough."""
        return self._has_gradient and not (self.exact or self.integrated)

    def _evaluate(
        self, point: FloatArray, sloped: bool, follow: bool, *care: bool
    ) -> tuple[Any, Any]:
        """Return each unit's value, and any gradient of their sum."""
        self.clock.count(1)
        found = self.objective.smoothed(point, sloped, *care)
        if np.isfinite(found.logliks).all() and follow:
            self.objective = dataclasses.replace(self.objective, anchor=found.anchor)
            if (self.exact, self.integrated) != (found.exact, found.integrated):
                self.exact, self.integrated, self._seen = found.exact, found.integrated, {}
            self._seen[point.tobytes()] = found.logliks.sum()
        self.has_failed |= bool(np.isnan(found.logliks).any())
        return found.logliks, found.gradient

    def terms(self, point: FloatArray, follow: bool = False) -> FloatArray:
        """Return each unit's value, with no prior or correction."""
        return self._evaluate(point, follow, follow)[0]

    def take_quadrature(self, fineness: float) -> None:
        """Go on with other nodes, or with zero by the plain approximation."""
        anchor = None if self.integrated and not fineness else self.objective.anchor
        self.objective = dataclasses.replace(self.objective, anchor=anchor, fineness=fineness)
        self._seen = {}

    def _prior(self, point: FloatArray) -> float:
        return 0.0 if self.log_prior is None else self.log_prior(point)

    def value(self, point: FloatArray) -> float:
        """Return the value, which is -inf at an impossible point."""
        if (total := self._prior(point)) > -math.inf:
            key = point.tobytes()
            own = self._seen[key] = self._seen.get(key) or self.terms(point).sum()
            total += own
            total += self.correction(point)[0] if self.correction else 0.0
        return float(total) if math.isfinite(total) else -math.inf

    def slope(
        self, point: FloatArray, follow: bool = False, insist: bool = True, rough: bool = False
    ) -> tuple[float, FloatArray]:
        """Return the value and the gradient, (p,). With ``follow``, the anchor moves there."""
        impossible = -math.inf, np.zeros(len(point))
        if not math.isfinite(prior := self._prior(point)):
            return impossible
        logliks, gradient = self._evaluate(point, True, follow, insist, rough)
        if not math.isfinite(value := prior + logliks.sum()):
            return impossible
        self._has_gradient = gradient is not None
        if gradient is None:
            step = EXACT_STEP if self.exact else _STEP
            gradient = self._differences(self.terms, point, logliks, step)
        if self.log_prior is not None:
            steps = _PRIOR_STEP * self.objective.space.first_steps(point)
            rises = [self.log_prior(point + step) - prior for step in np.diag(steps)]
            gradient = gradient + np.nan_to_num(rises, neginf=0.0) / steps
        if self.correction is not None:
            level, slope = self.correction(point)
            value, gradient = value + level, gradient + slope
        return (float(value), gradient) if np.isfinite(gradient).all() else impossible

    def differences_along(
        self, point: FloatArray, axes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the central differences along some axes, (p, k), and minus the second ones.

        An approximation's slopes decide where a climb ends, and may disagree a little with its
        values. So where there are slopes, these are their integrals, by Simpson's rule.
        """
        centre, gradient = self.slope(point)
        if not self._has_gradient:
            up, down = (np.array([self.value(point + a) for a in way]) for way in (axes.T, -axes.T))
            return (up - down) / 2, 2 * centre - up - down
        up, down = ends = np.empty((2, axes.shape[1]))
        for side, j in np.ndindex(ends.shape):
            value, slope = self.slope(point + (1 - 2 * side) * axes[:, j])
            ends[side, j] = slope @ axes[:, j] if value > -math.inf else np.nan
        return (up + 4 * gradient @ axes + down) / 6, (down - up) / 2
