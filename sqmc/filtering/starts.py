"""Warns of an initial law that conflicts with the data, as a wide one in the wrong units does.

The test is Box's (1980). Write the first state as m + L z, for standard normal z, and let z have
mean a and covariance S given the data. Before the data are seen, a has covariance I - S, so
a' (I - S)^-1 a is chi-squared. It stays large even when a fit has inflated the variances to
hide the conflict, which a test of z alone would miss.
"""

import math
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.probing import attempt
from sqmc.filtering.twisting.diffuse import WIDE, locate
from sqmc.filtering.twisting.gaussian_fit import fit_gaussian, settle, why_not_gaussian
from sqmc.filtering.twisting.gaussian_fitters import first_law
from sqmc.filtering.twisting.newton_fit import Expansion
from sqmc.maths import ndtr
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import UnidentifiedError, describe_components

#: A sound model passes this many standard deviations once in a million series.
FAR = 4.75
#: A likelihood is right whatever the initial law. So where the test is only approximate, `loglik`
#: speaks only of a conflict this gross.
GROSS = 12.0
#: Later steps say little more about the start. So many are used, and two for each component.
_N_STEPS = 48
#: The least eigenvalue of I - S that counts: if the laws are exact, and if they are approximate.
_EXACT_FLOOR, _ROUGH_FLOOR = 1e-8, 0.1
#: A fit this rough is exact but for rounding.
_ROUNDING = 1e-6
#: Where a start that is not Gaussian is tried along each of its variates. Uniforms end near 8.
_PLACES = np.linspace(-7.5, 7.5, 31)


def _message(model: Any, component: int | None, detail: str) -> list[str]:
    what = "the state" if component is None else describe_components(model, [component])
    return [
        f"The initial law of {type(model).__name__} conflicts with the data: it puts {what} "
        f"{detail}. Results will depend on that law. Move it or widen it to suit the data's units, "
        "or use distributions.Diffuse(), as the Structural model does."
    ]


def _starts(program: Program, noise: FloatArray) -> FloatArray:
    structure = program.structure
    table = Evaluator(program, (MOVE,), noise.shape[1]).evaluate(MOVE, 0, noise=noise)
    return table[structure.state_row : structure.density_row]


@np.errstate(all="ignore")
def conflict_given(
    program: Program, mean: FloatArray, root: FloatArray, exact: bool, far: float = FAR
) -> list[str]:
    """Return any warning, given the first state's smoothing mean (d,) and covariance root (d, d).

    A log-normal component is on the log scale.
    """
    structure, size = program.structure, program.structure.dimension
    noise = np.eye(size, size + 1, 1)
    draws = _starts(program, noise if structure.normal_start else ndtr(noise))
    logged = np.array(structure.log_scale or [False] * size)
    draws[logged] = np.log(draws[logged])
    centre, factor = draws[:, 0], draws[:, 1:] - draws[:, :1]
    sd = np.linalg.norm(factor, axis=1)
    sd[list(structure.diffuse)] = 0.0
    kept = np.flatnonzero(sd > 0)
    if not (kept.size and np.isfinite(draws).all() and np.isfinite(mean + root.sum(axis=1)).all()):
        return []
    # In each component's own units, and in the directions in which the initial law has any spread.
    axes, lengths, _ = np.linalg.svd(factor[kept] / sd[kept, None], full_matrices=False)
    axes, lengths = axes[:, lengths > _ROUNDING], lengths[lengths > _ROUNDING]
    whitening = (axes / lengths).T / sd[kept]
    z_mean, z_root = whitening @ (mean - centre)[kept], whitening @ root[kept]
    gains, directions = np.linalg.eigh(np.eye(len(z_mean)) - z_root @ z_root.T)
    floor = _EXACT_FLOOR if exact else _ROUGH_FLOOR
    # Where the data give no curvature, as returns of zero do, they point to no place of their own.
    along = np.where(gains > _EXACT_FLOOR, directions.T @ z_mean, 0.0)
    implied = directions @ (along / np.maximum(gains, floor))
    # The chi-squared quantile, by Wilson and Hilferty's cube root.
    n = max(int((gains > floor).sum()), 1)
    if not z_mean @ implied > n * (1 - 2 / (9 * n) + far * math.sqrt(2 / (9 * n))) ** 3:
        return []
    shifts = (axes * lengths) @ implied
    j, shift = kept[np.abs(shifts).argmax()], shifts[np.abs(shifts).argmax()]
    own, found = (np.exp if logged[j] else np.asarray)([centre[j], centre[j] + shift * sd[j]])
    where = f"near {found:.3g}" if exact else f"far {'above' if shift > 0 else 'below'} that"
    detail = f"near {own:.3g}, and they put it {where}"
    return _message(program.model, int(j) if size > 1 else None, detail)


def _by_gaussian_fit(program: Program, y: FloatArray, far: float) -> list[str] | None:
    """Return any warning, or None if no one Gaussian law describes the first state."""
    if why_not_gaussian(program.structure):
        return None
    if program.structure.diffuse:
        try:
            program = program.placed(locate(program, y).placement(WIDE))
        except UnidentifiedError:  # These are only the first steps.
            return None
    fitter = settle(program, y)
    if fitter is None:
        return None
    exact = bool(fitter.roughness.max() < _ROUNDING)
    warnings = conflict_given(program, *first_law(fitter.laws), exact, FAR if exact else far)
    # The fit may have found a minor mode.
    return None if warnings and fit_gaussian(program, y).shortfall else warnings


def _is_cleared_by(program: Program, fit: Expansion, far: float) -> bool:
    """Whether the smoothing laws of a fit by Newton's method show no conflict."""
    if why_not_gaussian(program.structure):
        return False
    size, smoothed = program.structure.dimension, fit.smoothed
    root: Any = np.linalg.cholesky(smoothed.covariances[0, -size:, -size:])
    law = smoothed.means.points[0, -size:], root
    return not conflict_given(program.placed(fit.placement), *law, exact=True, far=min(far, FAR))


def _by_first_observation(program: Program, y: FloatArray, far: float) -> list[str]:
    """Warn if the first observation is best explained by a start far out in the law's tail."""
    structure, size = program.structure, program.structure.dimension
    if np.isnan(y[0]).all() or structure.diffuse:
        return []
    noise = np.kron(np.eye(size), _PLACES).astype(np.float64)
    states = _starts(program, noise if structure.normal_start else ndtr(noise))
    evaluator = Evaluator(program, (WEIGH,), noise.shape[1])
    table = evaluator.evaluate(WEIGH, 0, previous=states, state=states, y=y[0])
    fits = np.where(table[structure.density_row] < np.inf, table[structure.density_row], -np.inf)
    fits, near = fits.reshape(size, -1), np.abs(_PLACES) < min(far, _PLACES[-1])
    # A peak within reach may lie between two places, and be far higher than either.
    peaks = (fits[:, 1:-1] > fits[:, :-2]) & (fits[:, 1:-1] > fits[:, 2:])
    posterior = fits - _PLACES**2 / 2
    if peaks[:, near[1:-1]].any() or not posterior[:, ~near].max() > posterior[:, near].max():
        return []
    axis, place = np.unravel_index(posterior.argmax(), posterior.shape)
    values = states.reshape(size, size, -1)[axis, axis]
    own = values[len(values) // 2]
    side = "above" if values[place] > own else "below"
    detail = f"near {own:.3g}, and the first observation puts it far {side} that"
    return _message(program.model, int(axis) if size > 1 else None, detail)


def start_warnings(
    program: Program, y: FloatArray, far: float = FAR, settled: Any = None
) -> list[str]:
    """Return a warning if the initial law conflicts with observations (T, k). Raise nothing.

    ``settled`` is where any approximation at these parameters came to rest.
    """
    structure = program.structure
    if structure.simulated_start or len(structure.diffuse) == structure.dimension:
        return []
    if isinstance(settled, Expansion) and attempt(_is_cleared_by, program, settled, far) is True:
        return []
    first = int(np.isnan(y).all(axis=1).argmin())
    early = y[: first + _N_STEPS + 2 * structure.dimension]
    warnings = attempt(_by_gaussian_fit, program, early, far)
    if warnings is None:
        warnings = attempt(_by_first_observation, program, y, far)
    return warnings if isinstance(warnings, list) else []
