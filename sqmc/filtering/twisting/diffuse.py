"""Finds where the data put a diffuse start, in whatever units they have.

The flat laws are replaced by normal ones, which are moved to the fitted smoothing law and widened
until they no longer shape it. The likelihood is unbiased wherever they end: see `Placement`.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.errors import ModelError
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.twisting.gaussian import offset_size
from sqmc.filtering.twisting.gaussian_fit import Settled, settle
from sqmc.filtering.twisting.gaussian_fitters import Fitter, first_law
from sqmc.filtering.twisting.newton_fit import laws_at_mode
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement, UnidentifiedError, unidentified_error
from sqmc.wording import at_step

#: A Gaussian proposal starts from laws this many times as wide as the smoothing law. They then
#: differ from flat ones by 1e-8 over its width.
WIDE = 1e4
#: Pilots draw from the laws themselves, which must therefore be only a little wider than it.
NARROW = 4.0
#: A law this many times as wide as the smoothing law has next to no effect on it. One that is not
#: is made as wide as the second figure, in at most so many rounds.
_ENOUGH, _GROWTH, _MAX_ROUNDS = 30.0, 1e3, 12
#: Past this, a correlation matrix's least eigenvalue is rounding: only some sum is identified.
_SINGULAR = 1e-10
#: A quantity is still flat while this share of its variance is owed to the wide laws.
_OWED = 0.01


class Located(NamedTuple):
    """The smoothing law of the diffuse components at step 0, and the fit that found it."""

    mean: FloatArray
    sd: FloatArray
    settled: Settled

    def placement(self, factor: float, flat: bool = True) -> Placement:
        """Return laws with the same centre, ``factor`` times as wide."""
        return Placement(self.mean, factor * self.sd, flat)


def _first_width(program: Program) -> float:
    """Guess the state's units from the noise of one transition."""
    size = program.structure.dimension
    with np.errstate(all="ignore"):
        table = Evaluator(program, (MOVE,), size + 1).evaluate(
            MOVE, 1, previous=np.zeros((size, size + 1)), noise=np.eye(size, size + 1, 1)
        )
        states = table[program.structure.state_row + np.array(program.structure.diffuse)]
        noise = float(np.abs(states[:, 1:] - states[:, :1]).max())
    return _GROWTH * (noise if 0 < noise < np.inf else 1.0)


def _levels_off(evaluator: Evaluator, time: int, y: FloatArray, width: float) -> bool:
    """Whether an observation stays as likely however far some diffuse component goes one way."""
    structure = evaluator.structure
    axes = np.eye(structure.dimension)[:, list(structure.diffuse)]
    states = max(width, _GROWTH) * np.hstack([axes, -axes, 2 * axes, -2 * axes])
    with np.errstate(all="ignore"):
        table = evaluator.evaluate(WEIGH, time, previous=states, state=states, y=y)
    near, far = table[structure.density_row].reshape(2, -1)
    # A component that the observation ignores gives the same density both ways.
    matters = np.tile(np.not_equal(*near.reshape(2, -1)), 2)
    return bool((matters & (near > -np.inf) & (far >= near)).any())


def _first_bounding(
    program: Program, y: FloatArray, steps: NDArray[np.bool_], width: float
) -> int | None:
    """Return the first of some steps, (T,), whose observation does not level off, if any."""
    evaluator = Evaluator(program, (WEIGH,), 4 * len(program.structure.diffuse))
    times: list[int] = np.flatnonzero(steps).tolist()
    return next((time for time in times if not _levels_off(evaluator, time, y[time], width)), None)


def _one_sided_error(program: Program) -> UnidentifiedError:
    name = type(program.model).__name__
    return UnidentifiedError(
        f"The data cannot identify {name}'s Diffuse() start: they bound it on one side only, as "
        "when every count is zero or every trial succeeds. Use a series with other values too, or "
        "a model that starts from a Normal."
    )


def _settle_from_afar(program: Program, y: FloatArray) -> Fitter | None:
    """Fit from the prior's path, or else from the mode, which nonlinear moves may put far off."""
    if fitter := settle(program, y):
        return fitter
    laws = attempt(laws_at_mode, program, y) if offset_size(program.structure) > 1 else None
    if laws is None or isinstance(laws, Declined):
        return None
    return settle(program, y, Settled(laws, np.nan, False))


def locate(program: Program, y: FloatArray) -> Located:
    """Return where observations (T, k) put the diffuse components, or raise if they cannot."""
    diffuse = np.array(program.structure.diffuse)
    width = _first_width(program) if len(y) > 1 else _GROWTH
    placement = Placement(np.zeros(len(diffuse)), np.full(len(diffuse), width))
    loose = None
    # Noise that all but vanishes says nothing of the units, so it must reach as far as none does.
    for number in range(_MAX_ROUNDS + max(math.ceil(1 - math.log(width, _GROWTH)), 0)):
        fitter = _settle_from_afar(program.placed(placement), y)
        if fitter is None:
            break
        mean, root = (part[diffuse] for part in first_law(fitter.laws))
        sd = np.linalg.norm(root, axis=1)
        if not (np.isfinite(sd).all() and sd.all()):
            break
        loose = np.maximum(_ENOUGH * sd, np.abs(mean - placement.centre)) > placement.width
        if not loose.any():
            return Located(mean, sd, Settled(fitter.laws, np.nan, False))
        if loose.all() and np.isinf(fitter.roughness).any() and number == 0:
            time = _first_bounding(program, y, np.isinf(fitter.roughness), width)
            if time is None:
                raise _one_sided_error(program)
            raise ModelError(
                f"The observation {at_step(time)} is impossible "
                f"for states that {type(program.model).__name__}'s Diffuse() start may have. Look "
                "for data outside the law's range, such as a count that is not whole. If that "
                "range moves with the state, start from a Normal near the data."
            )
        if np.linalg.svd(root / sd[:, None], compute_uv=False)[-1] ** 2 < _SINGULAR:
            break
        placement = Placement(mean, _GROWTH * sd)
    if loose is not None:
        raise unidentified_error(program.model, diffuse[loose])
    observed = np.asarray(~np.isnan(y).all(axis=1))
    if observed.any() and _first_bounding(program, y, observed, width) is None:
        raise _one_sided_error(program)
    # A later shift can keep the fit from settling, and the opening steps place the start as well.
    with contextlib.suppress(ModelError):
        if len(y) > 1:
            return locate(program, y[: len(y) // 2])
    raise ModelError(
        f"No Gaussian law could be fitted to the states of {program.model!r}, so its Diffuse() "
        "start cannot be placed. Check that the observations are possible under the model, or "
        "start from a Normal near the data."
    )


def _unit_rows(rows: FloatArray) -> FloatArray:
    return np.nan_to_num(rows / np.linalg.norm(rows, axis=-1, keepdims=True))


def _still_flat(rows: FloatArray, precision: FloatArray) -> NDArray[np.bool_]:
    """Whether some unit combinations of the start, (n, q), owe their variance to the wide laws."""
    gains = np.linalg.solve(precision, rows.T).T
    return np.asarray(
        np.square(gains / WIDE).sum(axis=1) > _OWED * (1 + (gains * rows).sum(axis=1))
    )


@np.errstate(all="ignore")
def flat_steps(program: Program, y: FloatArray) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which filtered components, (T, d), and which predictions, (T, k), are still flat.

    Each is linear in the start, to first order. It is known once the observations that bound the
    start span that combination, which counting them does not tell.
    """
    structure, q = program.structure, len(program.structure.diffuse)
    components, predictions = np.zeros((len(y), structure.dimension), bool), np.zeros(y.shape, bool)
    if not q:
        return components, predictions
    located = locate(program, y)
    evaluator = Evaluator(program.placed(located.placement(1 / WIDE)), (MOVE, WEIGH), 4 * q)
    # Paths with no noise, whose starts differ a little along each diffuse component.
    noise = np.kron(np.eye(structure.dimension)[:, structure.diffuse], [1.0, -1.0])
    states, precision = noise, np.eye(q) / WIDE**2
    far = float((np.abs(located.mean) + _GROWTH * located.sd).max())
    # Any value gives the direction of a density's slope, unless the state is at its peak.
    extremes = np.fmin.reduce(y), np.fmax.reduce(y)
    for time, seen in enumerate(y):
        previous = states
        table = evaluator.evaluate(MOVE, time, previous=previous, noise=noise * (time == 0))
        states, rows = table[structure.state_row : structure.density_row], np.zeros((len(seen), q))
        bounds = np.zeros(len(seen), bool)
        for j, alone in enumerate(np.where(np.eye(len(seen)), 1.0, np.nan)):
            for values in seen, *extremes:
                table = evaluator.evaluate(
                    WEIGH, time, previous=previous, state=states, y=alone * values
                )
                slope = np.diff(table[structure.density_row])[::2]
                rows[j] = slope if np.abs(rows[j]).max() < np.abs(slope).max() < np.inf else rows[j]
            bounds[j] = seen[j] == seen[j] and not _levels_off(evaluator, time, alone * seen, far)
        rows = _unit_rows(rows)
        predictions[time] = _still_flat(rows, precision)
        precision += rows[bounds].T @ rows[bounds]
        components[time] = _still_flat(_unit_rows(np.diff(states)[:, ::2]), precision)
        if not components[time].any():
            break
    return components, predictions
