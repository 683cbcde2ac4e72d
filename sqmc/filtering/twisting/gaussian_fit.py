"""Fits a Gaussian proposal to a model and its data, afresh or from a fit at other parameters."""

import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.twisting import gaussian_scan
from sqmc.filtering.twisting.gaussian import CUBIC, WIDENING, Gaussian
from sqmc.filtering.twisting.gaussian_fitters import Fitter, Laws, new_fitter
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement
from sqmc.statespace.structure import Structure
from sqmc.wording import at_step

MAX_DIMENSION = 40
#: After the free passes, the guesses' widths keep this share of their last values.
MAX_PASSES, FREE_PASSES, DAMPING = 60, 10, 0.7
#: The fit has settled when no guess moves by more than this share of its own sd.
TOLERANCE = 0.25
#: A pass that shrinks the change by this factor is converging fast. Where the passes do, the next
#: would be within the tolerance after a change of that many times more.
_FAST = 3.0
#: The approximate log-likelihood errs by about the square of the guesses' error. It has settled
#: when a pass alters it by less than this, or by less than the second if the passes are slow.
_FAST_GAIN, _SLOW_GAIN = 3e-4, 1e-6
#: Guesses that change by less than this have come to rest.
AT_REST = 1e-3
#: The stretch of the normal variates grows with a step's roughness, up to these. They were chosen
#: for small variance and skewness on volatility, Poisson and binomial series.
_MAX_WIDENING, _CUBIC_RATE, _MAX_CUBIC = 0.1, 0.3, 0.02
#: Dents add up over a stretch of steps, since a slow state can leave for a second mode for that
#: long. Each counts for this much less with every step that passes.
_FADING = 0.9
DENTS = gaussian_scan.OBSERVATION_DENT, gaussian_scan.TRANSITION_DENT
#: The limits on the scan's findings, and what it means to pass each.
LIMITS = {
    gaussian_scan.UNEVEN_NOISE: (0.05, "the noise depends on the state"),
    gaussian_scan.OBSERVATION_DENT: (1.0, "the observation may make a second mode"),
    gaussian_scan.TRANSITION_DENT: (1.0, "the transition may make a second mode"),
    gaussian_scan.HIDDEN_MASS: (1e-3, "the state's law has a heavy tail"),
}


class Settled(NamedTuple):
    """Where a fit's guesses came to rest. Fits at other parameters can start from them."""

    laws: Laws
    #: The log-likelihood of the approximating Gaussian model.
    loglik: float
    #: Whether the passes converged fast.
    fast: bool
    #: Where any diffuse components started.
    placement: Placement | None = None


class FittedGaussian(NamedTuple):
    """A proposal, which is None if the fit did not settle, and any reason that it falls short."""

    twist: Gaussian | None
    shortfall: str | None


def why_not_gaussian(structure: Structure) -> str | None:
    """Return what in a model's form keeps it from a Gaussian proposal, or None."""
    if structure.simulator or structure.n_uniforms != structure.dimension:
        return "the transition is a simulator"
    if not structure.normal_move:
        return "the transition is not Gaussian"
    if structure.simulated_start or not structure.normal_start:
        return "the initial law is not Gaussian"
    if structure.log_scale is None:
        return "the initial law and the transition are Gaussian on different scales"
    if structure.dimension > MAX_DIMENSION:
        return f"the state has more than {MAX_DIMENSION} components"
    return None


def _renew(fitter: Fitter, count: int) -> float:
    """Make the forward pass of this number, and return its change in the guesses."""
    if count < FREE_PASSES:
        return fitter.forward()
    # A wide guess meets steep walls and turns narrow, and a narrow one turns wide again.
    _, *factors = fitter.laws
    before = [factor.copy() for factor in factors]
    change = fitter.forward()
    with np.errstate(all="ignore"):
        for factor, old in zip(factors, before, strict=True):
            factor += (old - factor) * DAMPING
    return change


def _started(program: Program, y: FloatArray, start: Settled | None) -> Fitter:
    fitter = new_fitter(program, y)
    if start is None or start.laws[-1].shape != fitter.laws[-1].shape:
        fitter.start()
    else:
        fitter.resume(start.laws)
    return fitter


def settle(program: Program, y: FloatArray, start: Settled | None = None) -> Fitter | None:
    """Return a fitter whose guesses are near the smoothing laws, or None if they do not settle."""
    fitter = _started(program, y, start)
    tolerance = _FAST * TOLERANCE if start is not None and start.fast else TOLERANCE
    for count in range(MAX_PASSES):
        fitter.backward()
        if _renew(fitter, count) < tolerance:
            return fitter
    return None


def approximate(program: Program, y: FloatArray, start: Settled | None = None) -> Settled | None:
    """Run the passes until the log-likelihood is a smooth function of the parameters.

    Return None if they do not settle, or if the density has an edge that they cannot follow.
    """
    fitter = _started(program, y, start)
    last_loglik, change, fast = math.inf, math.inf, start is None or start.fast
    for count in range(MAX_PASSES):
        loglik, last_change = fitter.backward(), change
        least_gain = _FAST_GAIN if fast and start is not None else _SLOW_GAIN
        if change < TOLERANCE and abs(loglik - last_loglik) < least_gain:
            break
        last_loglik, change = loglik, _renew(fitter, count)
        if change < AT_REST:
            break
        if last_change < _FAST * TOLERANCE:
            fast = _FAST * change < last_change
    else:
        return None
    regular = math.isfinite(loglik) and fitter.roughness.max() < math.inf
    if program.placement is not None:
        loglik += float(np.log(program.placement.width).sum())
    return Settled(fitter.laws, loglik, fast, program.placement) if regular else None


def approximate_closely(
    program: Program, y: FloatArray, start: Settled | None, tolerance: float, shrinkage: float
) -> tuple[Settled, Fitter] | None:
    """Do what `approximate` does, until the guesses themselves have come to rest.

    A gradient errs by the guesses' error, and not by its square. The last change is within the
    tolerance, and ``shrinkage`` times the first.
    """
    fitter, wanted = _started(program, y, start), None
    change, fast = math.inf, start is None or start.fast
    for count in range(MAX_PASSES):
        fitter.backward()
        # Slow passes swing from side to side, and damping then speeds them.
        last_change, change = change, _renew(fitter, count if fast else FREE_PASSES)
        fast &= change > TOLERANCE or 2 * change < last_change
        wanted = wanted or min(tolerance, max(shrinkage * change, AT_REST**2))
        if change < wanted:
            break
    loglik = fitter.backward()
    if not (change < tolerance and math.isfinite(loglik) and fitter.roughness.max() < math.inf):
        return None
    if program.placement is not None:
        loglik += float(np.log(program.placement.width).sum())
    return Settled(fitter.laws, loglik, fast, program.placement), fitter


def approximate_quickly(program: Program, y: FloatArray, start: Settled) -> float:
    """Return the log-likelihood after one renewal of the guesses, or NaN if that is too few."""
    if not start.fast or start.placement is not None:
        return math.nan
    fitter = _started(program, y, start)
    fitter.backward()
    return fitter.backward() if fitter.forward() < _FAST * TOLERANCE else math.nan


def _shortfall(fitter: Fitter) -> str | None:
    """Fit psi once more. Return why it may not hold all of the model's probability, or None."""
    findings = fitter.scan()
    if fitter.roughness.max() == math.inf:
        return f"the density has an edge {at_step(fitter.roughness.argmax())}"
    for column, (limit, meaning) in LIMITS.items():
        found = findings[:, column]
        if column in DENTS and found.any():
            found = np.convolve(np.minimum(found, 1e9), _FADING ** np.arange(30))[: len(found)]
        if found.max() > limit:
            return f"{meaning} {at_step((found > limit).argmax())}"
    return None


def stretched_twist(fitter: Fitter) -> Gaussian:
    """Return a fitter's proposal, with tails as heavy as its roughness calls for."""
    # Where the quadratic is only approximate, the target may have heavier tails than the
    # proposal, and the weights no variance. A cubic stretch outlasts any Gaussian tail.
    twist = fitter.twist()
    twist.tails[:, WIDENING] = np.minimum(fitter.roughness, _MAX_WIDENING)
    twist.tails[:, CUBIC] = np.minimum(_CUBIC_RATE * fitter.roughness, _MAX_CUBIC)
    return twist


def fit_gaussian(
    program: Program, y: FloatArray, ahead: bool = True, start: Settled | None = None
) -> FittedGaussian:
    """Fit look-ahead functions to observations of shape (T, k).

    Without ``ahead``, each is fitted to its own step's observation only, so that the particles
    follow the filtering laws and not the smoothing ones.
    """
    fitter = settle(program, y, start)
    if fitter is None:  # A psi fitted in the wrong place is far worse than none.
        return FittedGaussian(None, "no one Gaussian law a step fits the states")
    shortfall = _shortfall(fitter)
    if not ahead:
        fitter.backward(False)
    return FittedGaussian(stretched_twist(fitter), shortfall)
