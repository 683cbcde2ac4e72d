"""Estimates that follow a growing series.

Most of a fit's cost is in the particle runs that correct its smooth approximation, and in its
standard errors. A refit needs no errors, and a few more steps hardly change a small correction.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climb import Climb
from sqmc.inference.mle.clock import Clock
from sqmc.inference.mle.fit import fit
from sqmc.inference.mle.result import FitResult
from sqmc.inference.mle.surface import Correction, Surface
from sqmc.inference.objective import Objective
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.inference.space import Space
from sqmc.statespace.compilation.program import covariates_of
from sqmc.statespace.model import Model

#: A correction is kept while it may have drifted by no more than this many standard errors, and
#: the series has grown by no more than this share.
_MOST_DRIFT, _MOST_GROWTH = 0.1, 0.5


def until(model: Model, n_steps: int) -> Model:
    """Return a model with only the first rows of its covariates."""
    covariates = covariates_of(model).items()
    return model.replace(**{name: np.array(rows[:n_steps]) for name, rows in covariates})


@dataclasses.dataclass
class Refitter:
    """Fits a model to ever longer beginnings of a series, (T, k)."""

    model: Model
    y: FloatArray
    free: Any
    #: Further keywords of `fit`.
    options: dict[str, Any]
    #: The latest whole fit, and the latest estimates.
    _whole: FitResult | None = None
    _params: dict[str, Any] = dataclasses.field(default_factory=dict)

    def _followed(self, whole: FitResult, n_steps: int) -> dict[str, Any] | None:
        """Climb the new approximation with the old correction, unless that may be stale."""
        state = whole._fit_state
        kept, growth = state.get("correction"), n_steps / len(state["y"]) - 1
        if not (kept and whole.converged) or whole.on_bound or growth > _MOST_GROWTH:
            return None
        space, correction = Space.from_description(state["transforms"]), Correction(*kept)
        model = until(self.model.replace(**self._params), n_steps)
        objective = Objective(checked_estimator(model, self.y[:n_steps], 1, "sqmc", "auto"), space)
        surface = Surface(objective, Clock(), correction=correction)
        climb = Climb(surface, space.unconstrain(model), state["root"])
        # The correction's slope is a sum over steps, so the new ones add to it as a random walk.
        slope = math.sqrt(np.mean(np.square(correction.gradient @ state["root"])))
        if slope * math.sqrt(growth) > _MOST_DRIFT or not climb.approach(closely=True):
            return None
        is_near = (np.abs(climb.point - correction.centre) < correction.limits).all()
        return space.constrain(climb.point)[0] if is_near else None

    def at(self, n_steps: int, seed: int) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Return the estimates from the first steps, and any warnings."""
        start = self.model
        if (whole := self._whole) is not None:
            if (params := self._followed(whole, n_steps)) is not None:
                self._params = params
                return params, whole.warnings
            # A search can stick where an estimate was on a bound or adrift, so that starts afresh.
            placed = [name for name, error in whole.stderr.items() if np.isfinite(error).all()]
            start = start.replace(**{name: self._params[name] for name in placed})
        whole = fit(until(start, n_steps), self.y[:n_steps], self.free, rng=seed, **self.options)
        self._whole, self._params, self.free = whole, whole.params, list(whole.params)
        return whole.params, whole.warnings
