"""Takes a search from near a maximum on to it, and decides what can honestly be said about it."""

from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.replicates import MAX_SD
from sqmc.inference.mle.climbers import (
    BLOCKED,
    NOT_QUADRATIC,
    PLACE_ERROR,
    UNFINISHED,
    Curvature,
    failure,
    imprecise,
)
from sqmc.inference.mle.newton import Measurement, NewtonSearch
from sqmc.inference.mle.stencil import Quadratic, pooled_error
from sqmc.wording import option

#: Newton's method needs few rounds. The rest are for adding particles and resizing the axes.
_MAX_ROUNDS = 24
#: Impossible stencils after which an edge gets the blame, and after which the search stops.
_EDGE_SUSPECTED, _MAX_BLOCKED = 2, 6
#: The Monte Carlo error allowed in the maximum's place, in standard errors, and in its curvature.
_CURVATURE_ERROR = 0.12
#: Four times the particles would not remove an error this many times too large.
_FAR_OFF = 4.0
#: A stencil of this many random numbers takes seconds, and twice those errors will then do.
#: Twice that again passes with a warning.
_COSTLY, _COSTLY_SLACK = 2e8, 2.0
#: When no more work is allowed, errors this many times larger still pass, with a warning.
_SLACK = 2.5
#: Past this standard error in a log or a logit, the data say nothing of the parameter's size.
_UNDETERMINED = 3.0
#: The multiples of the reach at which a flat direction is probed, and the gain that counts there.
_PROBES, _PLATEAU_GAIN = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0]), 0.005
#: A Newton step this short, in standard errors, leaves the curvature as it was measured.
#: Where values are noisy a round costs far more, and the curvature is known less well anyway.
_NEGLIGIBLE_STEP, _NOISY_NEGLIGIBLE_STEP = 0.06, 0.2
#: Axes start from a fifth of a standard error to a whole one long. These are the squares.
_LEAST_DROP, _MOST_DROP = 0.04, 1.0
#: When no more particles are allowed, the stencil is repeated more often and may be this wide, for
#: at most so many rounds.
_WIDEST_DROP, _MOST_REPEATED = 2.0, 3
#: What is not quadratic even over this drop has a kink or a curved ridge. Noise hides the second.
_KINK_DROP, _NOISY_KINK_DROP = 0.002, 0.05
#: A noisy step is taken untested if it is at most this many axes long.
_TRUSTED_AXES = 1.0
#: A noisy stencil has about this many repeats of all its axes together.
_N_REPEATS = 16
#: A drop this many times its error gives the curvature to 8%.
_DROP_TO_ERROR = 12


def _too_noisy(n_particles: int) -> str:
    return (
        f"The likelihood estimates are too noisy to place the maximum, even with {n_particles:,} "
        f"particles. Raise {option('n_particles')} or {option('max_work')}, or start from better "
        "values."
    )


class _Width(NamedTuple):
    """The drop of a stencil's axes, and the relative error of the curvature that they gave."""

    drop: float
    error: float


def _split_directions(search: NewtonSearch, quadratic: Quadratic) -> tuple[FloatArray, FloatArray]:
    """Return the determined directions in the stencil's units, and the others in the point's.

    For curvature V L V', the columns of V |L|^(-1/2) are steps of one standard error. Measured in
    reaches, their singular values are the standard errors along the principal axes.
    """
    curvatures, directions = quadratic.principal()
    unit_steps = directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-10))
    reach = search.reach
    principal_axes, errors, mixing = np.linalg.svd(search.axes @ unit_steps / reach, False)
    undetermined = errors > _UNDETERMINED
    return unit_steps @ mixing[~undetermined].T, reach * principal_axes[:, undetermined]


def _leaves_plateau(search: NewtonSearch, measured: Measurement, flat: FloatArray) -> bool:
    """Look far along flat directions, since a log scale has a plateau towards zero."""
    if not flat.size:
        return False
    steps = (np.concatenate([_PROBES, -_PROBES])[:, None, None] * flat.T).reshape(-1, len(flat))
    centre = search.point
    if search.move_to_best(measured, steps) > max(_PLATEAU_GAIN, 4 * measured.quadratic.drop_error):
        return True
    search.point = centre
    return False


def _is_too_wide(search: NewtonSearch, axes: FloatArray, quadratic: Quadratic) -> bool:
    """Whether the function departs from a quadratic along an axis that the data determine."""
    # An axis that the reach has cut short lies in a flat direction, and may bend freely.
    uncut = np.linalg.norm(axes / search.reach, axis=0) < 0.5
    curved = np.diag(quadratic.curvatures.mean(axis=0)) > _UNDETERMINED**-2
    return bool((quadratic.too_wide & (uncut | curved)).any())


def count_replicates(n_axes: int) -> int:
    """Return how often a noisy stencil is repeated, so that its noise is known well enough."""
    return min(max(_N_REPEATS // n_axes, 2), 8)


def refine(search: NewtonSearch) -> Curvature:
    """Move a search that is near a maximum on to it, adding particles until the noise allows."""
    function, n_axes = search.function, search.axes.shape[1]
    if not n_axes:
        return Curvature(None, search.axes, search.axes)
    n_replicates, most_drop, n_blocked = count_replicates(n_axes), _MOST_DROP, 0
    n_repeated = 0
    narrower = None
    negligible = _NEGLIGIBLE_STEP if function.smooth else _NOISY_NEGLIGIBLE_STEP
    for count in range(_MAX_ROUNDS):
        if n_repeated > _MOST_REPEATED:
            return failure(search.point, _too_noisy(function.n_particles))
        measured = search.measure(n_replicates, halves=True)
        n_repeated += n_repeated > 0
        if measured is None:
            n_blocked += 1
            if n_blocked > _MAX_BLOCKED:
                break
            continue

        # Step. Along unit steps the curvature should be 1, so the slopes are Newton's step.
        quadratic = measured.quadratic
        axes = search.axes
        unit_steps, flat = _split_directions(search, quadratic)
        slopes, curvatures = quadratic.along(unit_steps)
        distance = np.abs(slopes.mean(axis=0)).max(initial=0)
        concave = (curvatures.mean(axis=0) > 0.5).all()
        # Noise can make a direction look nearly flat, and send the step far beyond the stencil.
        untried = np.abs(unit_steps @ slopes.mean(axis=0)).max(initial=0) > _TRUSTED_AXES
        if distance > 1 or not concave or (untried and not function.smooth):
            search.line_search(measured)
        elif _leaves_plateau(search, measured, flat):
            search.approach()
            continue
        else:
            search.point = search.point + axes @ unit_steps @ slopes.mean(axis=0)

        # Judge the noise. Wider axes drown it, and are free while the function stays quadratic.
        place_error, curvature_error = pooled_error(slopes), pooled_error(curvatures)
        excess = max(place_error / PLACE_ERROR, curvature_error / _CURVATURE_ERROR)
        allowed = (
            _COSTLY_SLACK if function.work(n_replicates * len(measured.points)) > _COSTLY else 1
        )
        precise = excess <= max(_SLACK if n_repeated else 1, allowed**2)
        last_drop = search.drop
        drop = max(
            _LEAST_DROP,
            _DROP_TO_ERROR * quadratic.drop_error,
            last_drop / 2 if function.smooth else last_drop,
        )
        if narrower is not None and curvature_error > narrower.error:
            most_drop = narrower.drop  # The noise grew with the axes.
        drop = min(drop, most_drop)
        axes_fit = search.fit_axes(quadratic, drop)
        widening = drop >= 1.5 * last_drop
        narrower = _Width(last_drop, curvature_error) if widening and axes_fit else None
        hopeless = quadratic.sd > MAX_SD * (2 if n_repeated else 1)
        hopeless |= quadratic.drop_error > _SLACK * _CURVATURE_ERROR * most_drop

        # A costly stencil's first measurement only sets its axes.
        settled = axes_fit and (count > 0 or allowed == 1)
        if hopeless or (settled and not precise and not widening):
            if function.add_particles(16 if excess > _FAR_OFF else 4):
                continue
            if n_repeated or quadratic.sd > 2 * MAX_SD:
                return failure(search.point, _too_noisy(function.n_particles))
            n_replicates, n_repeated = 4 * n_replicates, 1
            most_drop = most_drop if most_drop < _MOST_DROP else _WIDEST_DROP
            search.resize(min(_DROP_TO_ERROR * quadratic.drop_error, most_drop))
        elif axes_fit and concave and precise:
            if _is_too_wide(search, axes, quadratic):
                most_drop = last_drop / (4 if function.smooth else 2.5)
                if most_drop < (_KINK_DROP if function.smooth else _NOISY_KINK_DROP):
                    return failure(search.point, NOT_QUADRATIC)
                search.resize(most_drop)
            elif distance < negligible + 3 * place_error:
                warnings = (imprecise(place_error, curvature_error),) if excess > allowed else ()
                return Curvature(None, axes @ unit_steps, flat, warnings)
    return failure(search.point, BLOCKED if n_blocked > _EDGE_SUSPECTED else UNFINISHED)
