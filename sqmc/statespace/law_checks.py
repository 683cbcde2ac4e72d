"""Tests whether a distribution's density describes its own draws, and says how it does not.

The probability that ``logpdf`` gives a region is compared with the share of ``ppf``'s draws that
fall in it. That asks nothing of the sampler, which need not be monotone, and holds for continuous,
discrete and mixed laws alike. Replicates measure the noise of each comparison.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.distributions.base import Distribution
from sqmc.distributions.frozen import Frozen
from sqmc.distributions.independent import Independent
from sqmc.distributions.vectors import Components
from sqmc.points.sobol import Sobol

_N_DRAWS, _N_REPLICATES = 2048, 8
#: A gap is a mistake if it is past this many standard errors, plus this share of the probability,
#: plus the weight of a few draws. A t law with 7 degrees of freedom passes 9 once in 23,000 times.
_STANDARD_ERRORS, _TOLERANCE, _FEW_DRAWS = 9.0, 2e-3, 2 / _N_DRAWS
#: Importance sampling keeps to where the weight is under this many times its mean, so that it can
#: miss nothing there. It is believed if that part holds this share of the draws.
_LARGEST_WEIGHT, _LEAST_COVERED = 30, 0.1
_WELL_COVERED = 0.5
#: A value drawn this often is an atom. Other values are grouped, so many to a cell.
_ATOM_COUNT, _CELL_COUNT = 8, 64
#: A cell is left out if it is this many times as long as some run of its draws.
_UNEVEN = 100
#: Rounding may put a few draws on the edge of the support, so this share may be impossible.
_STRAY_SHARE = 0.01
_TRUSTED = ("sqmc.distributions.", "scipy.stats._continuous_distns", "scipy.stats._discrete_distns")
_DECILES = np.arange(1, 10) / 10
#: Quadrants are compared for pairs among this many leading components.
_PAIRED_COMPONENTS = 6
#: The sampler's Jacobian is taken at so many points, by this step, if it is not near singular.
_N_JACOBIANS, _STEP, _MAX_CONDITION = 64, 1e-4, 1e6
#: It keeps this far inside the unit cube, and this share of its points may be spoilt by a kink.
_MARGIN, _KINKED_SHARE = 0.01, 0.1


class _Integral(NamedTuple):
    """Weighted points for integrating the density over a part of the space."""

    points: FloatArray  # (d, replicates, n)
    #: Each point's weight times the density there, (replicates, n).
    terms: FloatArray
    #: Which of the sampler's draws fall in that part, (replicates, n).
    covered: NDArray[np.bool_]


def _apply(law: Distribution, method: str, arguments: FloatArray) -> FloatArray:
    """Call ``ppf`` or ``logpdf`` on (d, ...), point by point if the law takes no arrays."""
    call, flat = getattr(law, method), arguments.reshape(*law.shape, -1)
    shape = arguments.shape if method == "ppf" else arguments.shape[1:]
    try:
        values = np.array(call(flat), dtype=float).reshape(shape)
        # A method written for one vector may also run on many, and mix them up.
        last = values.reshape(-1, flat.shape[-1])[:, -1]
        if np.allclose(last, call(flat.T[-1]), atol=0, equal_nan=True):
            return values
    except (TypeError, ValueError, IndexError):
        pass
    return np.array([call(point) for point in flat.T], dtype=float).T.reshape(shape)


def _uniforms(size: int, generator: np.random.Generator) -> FloatArray:
    """Return independent replicates of Sobol' points, (d, replicates, n)."""
    sets = [Sobol(size, rng=generator).random(_N_DRAWS).T for _ in range(_N_REPLICATES)]
    return np.stack(sets, axis=1)


def _cells(draws: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, NDArray[np.bool_]]:
    """Cut one component's range into cells. Return their ends, shares and whether they count.

    A cell that counts holds whole numbers, or one atom. The others are measured by length.
    """
    values, counts = np.unique(draws, return_counts=True)
    atom, whole = counts >= _ATOM_COUNT, bool((values == np.floor(values)).all())
    group = counts.cumsum() // _CELL_COUNT
    first = np.flatnonzero(np.append(True, atom[1:] | atom[:-1] | (np.diff(group) > 0)))
    low, high = values[first], np.maximum.reduceat(values, first)
    counting = atom[first] | whole
    # Rare values that repeat lie on some other lattice, which no length can measure.
    measurable = whole or np.count_nonzero((counts > 1) & ~atom) < _ATOM_COUNT
    # Even points would miss a crowd of draws within a long cell, or the length of a tail.
    runs = values[np.minimum(np.arange(len(values)) + _ATOM_COUNT, len(values) - 1)] - values
    even = (high > low) & (high - low < _UNEVEN * np.minimum.reduceat(runs, first))
    kept = atom[first] | (even & measurable)
    kept[0] = atom[0]
    shares = np.add.reduceat(counts, first)[kept]
    return low[kept], high[kept], shares / shares.sum(), counting[kept]


def _over_cells(
    law: Distribution, pilot: FloatArray, draws: FloatArray, uniforms: FloatArray
) -> _Integral | None:
    """Integrate by importance sampling from the product of the pilot's histograms."""
    points, covered = np.empty_like(draws), np.ones(draws.shape[1:], bool)
    log_proposals = np.zeros((2, *draws.shape[1:]))  # At the points, and at the draws.
    for j, u in enumerate(uniforms):
        low, high, shares, counting = _cells(pilot[j])
        if not len(shares):
            return None
        starts, widths = shares.cumsum() - shares, high - low + counting
        cell = starts.searchsorted(u, "right") - 1
        offset = widths[cell] * (u - starts[cell]) / shares[cell]
        points[j] = low[cell] + np.where(counting[cell], np.floor(offset), offset)
        draws_cell = low.searchsorted(draws[j], "right") - 1
        covered &= (draws_cell >= 0) & (draws[j] <= high[draws_cell])
        log_proposals += np.log(shares / widths)[np.array([cell, draws_cell])]
    log_densities = np.array([_apply(law, "logpdf", where) for where in (points, draws)])
    weights, draws_weights = np.nan_to_num(np.exp(log_densities - log_proposals))
    limit = _LARGEST_WEIGHT * weights.mean()
    covered &= draws_weights < limit
    terms = np.where(weights < limit, weights, 0.0) / _N_DRAWS
    return _Integral(points, terms, covered) if covered.mean() > _LEAST_COVERED else None


def _over_atoms(law: Distribution, pilot: FloatArray, draws: FloatArray) -> _Integral | None:
    """Sum over the very values that the pilot drew, if fresh draws repeat enough of them."""
    size, n_pilot = len(pilot), pilot[0].size
    both = np.hstack([pilot.reshape(size, -1), draws.reshape(size, -1)])
    values, places = np.unique(both, axis=1, return_inverse=True)
    drawn = np.unique(places.ravel()[:n_pilot])
    covered = np.isin(places.ravel()[n_pilot:], drawn).reshape(draws.shape[1:])
    if not (law.discrete or (both == np.floor(both)).all()) or covered.mean() < _FEW_DRAWS:
        return None
    atoms = values[:, None, drawn]
    return _Integral(atoms, np.exp(_apply(law, "logpdf", atoms)), covered)


def _regions(pilot: FloatArray) -> Iterator[tuple[str, FloatArray]]:
    """Yield the description and the upper corner of each region: below deciles and medians."""
    size, flat = len(pilot), pilot.reshape(len(pilot), -1)
    cuts = np.quantile(flat, _DECILES, axis=1, method="lower").T
    medians = np.quantile(flat, 0.5, axis=1, method="lower")
    limits = [{j: cut} for j in range(size) for cut in np.unique(cuts[j])]
    pairs = itertools.combinations(range(min(size, _PAIRED_COMPONENTS)), 2)
    for limit in limits + [{i: medians[i], j: medians[j]} for i, j in pairs]:
        words = [f"x{f'[{j}]' * (size > 1)} <= {cut:.4g}" for j, cut in limit.items()]
        yield " and ".join(words), np.array([limit.get(j, np.inf) for j in range(size)])


def _differ(claimed: FloatArray, found: FloatArray) -> bool:
    """Whether two sets of replicates disagree about a probability."""
    gaps = claimed - found
    error = gaps.std(ddof=1) / math.sqrt(len(gaps))
    allowed = _STANDARD_ERRORS * error + _TOLERANCE * found.mean() + _FEW_DRAWS
    return not abs(gaps.mean()) <= allowed


def _wrong_constant(ratio: float) -> str:
    return (
        f"logpdf gives {ratio:.3g} times the probability that ppf does, everywhere. Its "
        f"normalising constant is wrong or missing: add about {-math.log(ratio):.3g} to it."
    )


_WRONG_SHAPE = (
    "No constant explains that. Look for a parameter that the two read differently, such as a "
    "variance for a scale, a shift or a weight, or for a missing Jacobian."
)


def _compare(integral: _Integral, pilot: FloatArray, draws: FloatArray) -> str | None:
    total, share = integral.terms.sum(axis=1), integral.covered.mean(axis=1)
    ratio, worst, wrong = total.mean() / share.mean(), None, _differ(total, share)
    largest_gap = 0.0
    for words, corner in _regions(pilot):
        corner = corner[:, None, None]
        claimed = (integral.terms * (integral.points <= corner).all(axis=0)).sum(axis=1)
        found = (integral.covered & (draws <= corner).all(axis=0)).mean(axis=1)
        gap = abs(claimed.mean() - found.mean())
        wrong = wrong or _differ(claimed, found)
        if _differ(claimed / ratio, found) and not gap < largest_gap:
            largest_gap = gap
            worst = (
                f"logpdf gives {words} a probability of about {claimed.mean():.3g}, but ppf "
                f"gives it {found.mean():.3g}. {_WRONG_SHAPE}"
            )
    if not wrong:
        return None
    return worst or _wrong_constant(ratio)


def _by_jacobian(law: Distribution, uniforms: FloatArray, may_fold: bool) -> str | None:
    """Compare the density with the sampler's Jacobian, which stays sharp in many dimensions.

    Their product is 1 for a one-to-one sampler, and more for one that reaches a value in several
    ways. It is never less. Unless the law ``may_fold``, a constant excess is a mistake too.
    """
    size = len(uniforms)
    u = _MARGIN + (1 - 2 * _MARGIN) * uniforms[:, 0, :_N_JACOBIANS]
    steps = _STEP * np.eye(size)[:, None, :]
    centres = _apply(law, "ppf", u)
    ahead, behind = (_apply(law, "ppf", u[:, :, None] + side * steps) for side in (1, -1))
    changes = (ahead - behind).swapaxes(0, 1)  # (points, outputs, inputs)
    scales = np.abs(changes).max(axis=2, keepdims=True)
    resolved = scales[:, :, 0] > _MAX_CONDITION * np.spacing(np.abs(centres.T))
    continuous = resolved.all() and (centres != np.floor(centres)).any(axis=1).all()
    if not continuous or not np.median(np.linalg.cond(changes / scales)) < _MAX_CONDITION:
        return None  # The law is discrete or singular, and has no density to compare.
    log_volumes = np.linalg.slogdet(changes / (2 * _STEP))[1]
    ratios = np.exp(log_volumes + _apply(law, "logpdf", centres))
    typical = float(np.median(ratios))
    too_low = np.mean(ratios < 1 - _TOLERANCE) > _KINKED_SHARE
    if np.ptp(ratios) < _TOLERANCE * typical:
        too_high = not may_fold and abs(typical - round(typical)) > _TOLERANCE
        return _wrong_constant(typical) if too_low or too_high else None
    if too_low:
        return (
            f"logpdf gives as little as {ratios.min():.3g} times the density that ppf does, and "
            f"elsewhere {ratios.max():.3g} times. {_WRONG_SHAPE}"
        )
    return None


@np.errstate(all="ignore")
def disagreement(law: Distribution) -> str | None:
    """Say how a law's ``logpdf`` departs from its ``ppf``, or return None if it does not."""
    generator, size = np.random.default_rng(0), math.prod(law.shape)
    pilot, draws = (_apply(law, "ppf", _uniforms(size, generator)) for _ in range(2))
    if not np.isfinite(pilot).all():
        return "ppf gives NaN or infinity for some uniforms between 0 and 1."
    log_densities = _apply(law, "logpdf", pilot)
    if (pilot == pilot[:, :1, :1]).all() and not np.isfinite(log_densities).any():
        return None  # A continuous law with no noise has no density.
    if (impossible := ~(log_densities > -np.inf)).mean() > _STRAY_SHARE:
        example = ", ".join(f"{value:.6g}" for value in pilot[:, impossible][:, 0])
        return (
            f"ppf draws values such as {example}, where logpdf gives "
            f"{log_densities[impossible][0]}. Make the two agree on which values are possible."
        )
    uniforms = _uniforms(size, generator)
    integrals = [_over_atoms(law, pilot, draws), _over_cells(law, pilot, draws, uniforms)]
    full = [one for one in integrals if one and one.covered.mean() > _WELL_COVERED]
    partial = [one for one in integrals if one and one.covered.mean() <= _WELL_COVERED]
    # Each test is sound alone. They are ordered by how well they tell a constant from a shape.
    findings = [
        *(_compare(integral, pilot, draws) for integral in full),
        _by_jacobian(law, uniforms, may_fold=bool(full)),
        *(_compare(integral, pilot, draws) for integral in partial),
    ]
    return next(filter(None, findings), None)


def foreign_laws(law: Distribution) -> Iterator[Distribution]:
    """Yield the parts of a law that are neither sqmc's nor SciPy's, which have their own tests."""
    source = getattr(law.law, "dist", law.law) if isinstance(law, Frozen) else law
    if isinstance(law, Components):  # They differ only in their numbers.
        yield from foreign_laws(law.laws[0])
    elif type(law).ppf is Independent.ppf and type(law).logpdf is Independent.logpdf:
        for part in vars(law)["laws"]:
            yield from foreign_laws(part)
    elif not type(source).__module__.startswith(_TRUSTED):
        yield law
