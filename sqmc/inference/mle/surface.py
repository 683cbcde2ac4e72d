"""The smooth function that a search climbs: the exact log-likelihood, or a corrected stand-in."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.clock import Clock
from sqmc.inference.objective import Objective

#: Where there is no gradient, differences step by about this many standard errors: for an exact
#: function, and for an approximation, whose passes leave it fewer digits.
_EXACT_STEP, _STEP = 0.003, 0.1
#: A step that proves this many times too long or too short is tried again, so many times.
_MISJUDGED, _N_TRIES = 30.0, 4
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
    #: Whether the approximation has failed at some point.
    has_failed: bool = False
    _steps: FloatArray | None = None

    def _evaluate(self, point: FloatArray, sloped: bool, follow: bool) -> tuple[Any, Any]:
        """Return each unit's value, and any gradient of their sum."""
        self.clock.count(1)
        found = self.objective.smoothed(point, sloped)
        if np.isfinite(found.logliks).all() and follow:
            self.objective = dataclasses.replace(self.objective, anchor=found.anchor)
            self.exact = found.exact
        self.has_failed |= bool(np.isnan(found.logliks).any())
        return found.logliks, found.gradient

    def _prior(self, point: FloatArray) -> float:
        return 0.0 if self.log_prior is None else self.log_prior(point)

    def value(self, point: FloatArray, follow: bool = False) -> float:
        """Return the value, which is -inf at an impossible point."""
        if (total := self._prior(point)) > -math.inf:
            total += self._evaluate(point, self.objective.anchor is None, follow)[0].sum()
            total += self.correction(point)[0] if self.correction else 0.0
        return float(total) if math.isfinite(total) else -math.inf

    def slope(self, point: FloatArray, follow: bool = False) -> tuple[float, FloatArray]:
        """Return the value and the gradient, (p,). With ``follow``, the anchor moves there."""
        impossible = -math.inf, np.zeros(len(point))
        if not math.isfinite(prior := self._prior(point)):
            return impossible
        logliks, gradient = self._evaluate(point, True, follow)
        if not math.isfinite(value := prior + logliks.sum()):
            return impossible
        gradient = self._differences(point, logliks) if gradient is None else gradient
        if self.log_prior is not None:
            steps = _PRIOR_STEP * self.objective.space.first_steps(point)
            rises = [self.log_prior(point + step) - prior for step in np.diag(steps)]
            gradient = gradient + np.nan_to_num(rises, neginf=0.0) / steps
        if self.correction is not None:
            level, slope = self.correction(point)
            value, gradient = value + level, gradient + slope
        return (float(value), gradient) if np.isfinite(gradient).all() else impossible

    def _differences(self, point: FloatArray, centre: FloatArray) -> FloatArray:
        """Return central differences, whose steps follow the curvature from call to call."""
        space, gradient = self.objective.space, np.zeros(len(point))
        steps = space.first_steps(point) if self._steps is None else self._steps.copy()
        wanted, longest = _EXACT_STEP if self.exact else _STEP, space.reach(point) * _STEP
        for group in self.objective.independent_groups:
            for _ in range(_N_TRIES):
                moved = np.zeros(len(point))
                moved[group.coordinates] = own = steps[group.coordinates]
                up, down = (
                    group.sums(self._evaluate(point + sign * moved, False, False)[0] - centre)
                    for sign in (1, -1)
                )
                # Beside an edge, the side that is possible stands for both.
                rise = np.where(np.isfinite(up), up, -down) - np.where(np.isfinite(down), down, -up)
                gradient[group.coordinates] = rise / (2 * own)
                factors = wanted / np.sqrt(np.nan_to_num(np.abs(up + down), nan=np.inf) + 1e-300)
                fitting = np.minimum(own * factors.clip(0.01, 1e3), longest[group.coordinates])
                steps[group.coordinates] = fitting
                if np.abs(np.log(fitting / own)).max() < math.log(_MISJUDGED):
                    break
        self._steps = steps
        return gradient
