"""Estimates that follow a growing series.

Most of a fit's cost is in the particle runs that correct or confirm its smooth surface, and in its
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
#: Estimates that have moved this many standard errors are checked by a whole fit.
_MOST_ERRORS = 3.0
#: From a profile's start, this much further in a log or a logit is about a standard error inside.
_INSIDE = 4.5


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
        """Climb the new surface with any old correction, unless that may be stale."""
        state = whole._fit_state
        kept, growth = state.get("correction"), n_steps / len(state["y"]) - 1
        if not (whole.converged and (kept or state.get("fineness"))) or growth > _MOST_GROWTH:
            return None
        space, model = Space.from_description(state["transforms"]), until(self.model, n_steps)
        objective = Objective(checked_estimator(model, self.y[:n_steps], 1, "sqmc", "auto"), space)
        surface = Surface(
            dataclasses.replace(objective, fineness=state.get("fineness", 0.0)), Clock()
        )
        if kept:
            surface.correction = Correction(*kept)
            # The correction's slope is a sum over steps, so new ones add to it as a random walk.
            slope = math.sqrt(np.mean(np.square(surface.correction.gradient @ state["root"])))
            if slope * math.sqrt(growth) > _MOST_DRIFT:
                return None
        # No slope would lead off a plateau, so an estimate near a bound starts well inside it.
        centre, errors = state["point"], np.linalg.norm(state["root"], axis=1)
        inwards = np.sign(state.get("start", centre) - centre)
        start = np.where(
            inwards,
            state.get("start", centre) + _INSIDE * inwards,
            np.clip(
                space.unconstrain(model.replace(**self._params)), centre - errors, centre + errors
            ),
        )
        climb = Climb(surface, start, None if whole.on_bound else state["root"])
        if not (climb.approach(closely=True) and (kept or surface.integrated)):
            return None
        is_near = (np.abs(climb.point - centre) < _MOST_ERRORS * errors) | (inwards != 0)
        return space.constrain(climb.point)[0] if is_near.all() else None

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
