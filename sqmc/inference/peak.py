"""Settles on a peak, and decides what can honestly be said about it."""

from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.climbing import Climber, Survey
from sqmc.inference.replicates import MAX_SPREAD
from sqmc.inference.stencil import standard_error

_MAX_ROUNDS = 40
#: The Monte Carlo error allowed in the peak's place, in standard errors, and in its curvature.
_PLACE_ERROR, _CURVATURE_ERROR = 0.04, 0.08
#: When no more work is allowed, errors this many times larger still pass, with a warning.
_SLACK = 2.5
#: Past this standard error in a log or a logit, the data say nothing of the parameter's size.
_UNDETERMINED = 3.0
_PROBES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])

NOISY = (
    "The likelihood estimates are too noisy to place the maximum, even with {n_particles:,} "
    "particles. Raise n_particles or max_work, or start from better values."
)
ROUGH = (
    "The estimates have Monte Carlo errors of up to {:.2f} standard errors, and the standard "
    "errors of up to {:.0%}. For less, raise n_particles or max_work."
)
NOT_QUADRATIC = (
    "The log-likelihood is not quadratic near its maximum, as on a curved ridge or at a kink. "
    "Some parameters may not be identified: fix one, or look at their profiles."
)
BLOCKED = (
    "The search stopped beside parameters that the model refuses, or at which the likelihood is "
    "zero or NaN. The maximum may lie on that edge. Declare it with sqmc.param(bounds=...)."
)
UNFINISHED = (
    "The search did not settle on a maximum. The likelihood may be unbounded or have a ridge. "
    "Try other starting values, or fewer free parameters."
)


class Peak(NamedTuple):
    """The shape of the surface where a search ended."""

    #: Why nothing can be said, or None.
    failure: str | None
    #: (p, k): steps of one standard error, in the directions that the data determine.
    root: FloatArray
    #: (p, p - k): long steps in the other directions.
    flat: FloatArray
    caveats: tuple[str, ...] = ()


def _failure(climber: Climber, message: str) -> Peak:
    nothing = np.empty((len(climber.point), 0))
    return Peak(message.format(n_particles=climber.n_particles), nothing, nothing)


def _split(climber: Climber, survey: Survey) -> tuple[FloatArray, FloatArray]:
    """Return the determined directions in the stencil's units, and the others in the point's."""
    curvatures, directions = survey.shape.principal()
    units = directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-10))
    reach = climber.reach(climber.point)[:, None]
    turned, errors, mixing = np.linalg.svd(climber.axes @ units / reach)
    weak = errors > _UNDETERMINED
    return units @ mixing[~weak].T, reach * turned[:, weak]


def _escapes(climber: Climber, survey: Survey, flat: FloatArray) -> bool:
    """Look far along flat directions, since a log scale has a plateau towards zero."""
    if not flat.size:
        return False
    steps = (np.concatenate([_PROBES, -_PROBES])[:, None, None] * flat.T).reshape(-1, len(flat))
    centre = climber.point
    if climber.move_to_best(survey, steps) > max(0.005, 4 * survey.shape.noise):
        return True
    climber.point = centre
    return False


def settle(climber: Climber) -> Peak:
    """Move a climber that is near a peak on to it, adding particles until the noise allows."""
    n_replicates, widest, blocked = 8 if len(climber.point) <= 4 else 5, 1.0, 0
    for _ in range(_MAX_ROUNDS):
        if (survey := climber.survey(n_replicates, halves=True)) is None:
            if (blocked := blocked + 1) > 6:
                break
            continue
        shape, axes = survey.shape, climber.axes
        units, flat = _split(climber, survey)
        slopes, curvatures = shape.along(units)
        distance = np.abs(slopes.mean(axis=0)).max(initial=0)
        place_error = standard_error(slopes).max(initial=0)
        concave = (curvatures.mean(axis=0) > 0.5).all()
        if distance > 1 or not concave:
            climber.line_search(survey)
        elif _escapes(climber, survey, flat):
            climber.search()
            continue
        else:
            climber.point = climber.point + axes @ units @ slopes.mean(axis=0)
        # Wider steps drown the noise, and they are free until the surface stops being quadratic.
        before = climber.drop
        drop = min(max(0.04, 25 * shape.noise, before / 2), widest)
        curvature_error = standard_error(curvatures).max(initial=0)
        excess = max(place_error / _PLACE_ERROR, curvature_error / _CURVATURE_ERROR)
        exhausted = n_replicates > 16
        imprecise = excess > (_SLACK if exhausted else 1)
        fits = climber.reshape(shape, drop)
        hopeless = shape.spread > MAX_SPREAD or shape.noise > 2 * _CURVATURE_ERROR * widest
        if hopeless or (fits and imprecise and drop < 1.5 * before):
            if climber.more_particles():
                continue
            if exhausted or shape.spread > MAX_SPREAD:
                return _failure(climber, NOISY)
            n_replicates *= 4
        elif fits and concave and not imprecise:
            # An axis that the reach has cut short lies in a flat direction, and may bend freely.
            short = np.linalg.norm(axes / climber.reach(climber.point)[:, None], axis=0) < 0.5
            own = np.diag(shape.curvatures.mean(axis=0))
            if (shape.bent * (short | (own > _UNDETERMINED**-2))).any():
                if (widest := before / 4) < 0.002:
                    return _failure(climber, NOT_QUADRATIC)
                climber.axes, climber.drop = climber.root * widest**0.5, widest
            elif distance < max(0.02, 3 * place_error):
                caveat = ROUGH.format(place_error, curvature_error / 2)
                return Peak(None, axes @ units, flat, (caveat,) if excess > 1 else ())
    return _failure(climber, BLOCKED if blocked > 2 else UNFINISHED)
