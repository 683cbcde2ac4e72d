"""Priors once they are cut to the model's bounds: the mass that is left, and curves to plot."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.distributions import Distribution, Independent, MvNormal, Normal
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.space import entry_label
from sqmc.inference.transforms import Interval, Matrix
from sqmc.kernels.random_bits import derive_seed

#: So many passes over so many cells invert a quantile function to about 1e-14.
_PASSES, _CELLS = 6, 256
#: A mass below this is known to fewer than four digits.
_LEAST_MASS = 1e-10
#: The points in each estimate of a mass that has no formula, and the fewest that must be inside.
_N_POINTS, _FEWEST_INSIDE = 2**13, 100
_CURVE_POINTS = 200
#: A curve spans these quantiles of the draws, and this share of their distance more on each side.
_CURVE_LEVELS, _CURVE_MARGIN = (0.0005, 0.9995), 0.1


def _level(law: Distribution, value: float) -> float:
    """Return the chance of a draw below a value. A law has a quantile function, but no CDF."""
    low, high = 0.0, 1.0
    for _ in range(_PASSES):
        edges = np.linspace(low, high, _CELLS + 1)
        with np.errstate(all="ignore"):
            cell = int(np.count_nonzero(law.ppf(edges[1:-1]) < value))
        low, high = edges[cell : cell + 2]
    return (low + high) / 2


def _mass_between(law: Distribution, low: float, high: float) -> float:
    """Return a scalar law's mass between two bounds, or NaN if rounding hides it."""
    start, end = law.support()
    mass = (_level(law, high) if high < end else 1.0) - (_level(law, low) if low > start else 0.0)
    return mass if mass >= _LEAST_MASS else math.nan


def _independent_laws(law: Distribution, size: int) -> list[Distribution] | None:
    """Return each entry's own law, or None if the entries may be dependent."""
    if not law.shape:
        return [law] * size
    if isinstance(law, Independent) and not any(part.shape for part in law.laws):
        return list(law.laws)
    return None


def _share_inside(law: Distribution, transform: Interval | Matrix, seed: int) -> float:
    """Estimate the chance that a draw of all of a parameter's entries is legal."""
    from sqmc.points import Sobol  # Loading SciPy's statistics takes most of a second.

    entries = np.transpose(law.ppf(Sobol(len(transform.low), rng=seed).random(_N_POINTS).T))
    inside = ((transform.low < entries) & (entries < transform.high)).all(axis=1)
    if isinstance(transform, Matrix):
        inside &= transform.allows(entries)
    return float(inside.mean()) if inside.sum() >= _FEWEST_INSIDE else math.nan


def log_masses(prior: Prior, n_replicates: int, seed: int) -> dict[str, FloatArray]:
    """Return the log of the mass that the bounds leave each law, as independent estimates (R,).

    It is NaN where too little is left to measure. A log density function is taken as it stands.
    """
    masses = {}
    for index, (name, law) in enumerate(prior.marginals.items()):
        transform = prior.space.transforms[name]
        bounded = np.isfinite(transform.low).any() or np.isfinite(transform.high).any()
        if not isinstance(law, Distribution) or not (bounded or isinstance(transform, Matrix)):
            continue
        laws = _independent_laws(law, len(transform.low))
        if laws is not None and isinstance(transform, Interval):
            each = list(map(_mass_between, laws, transform.low, transform.high))
            masses[name] = np.full(n_replicates, np.log(each).sum())
        else:
            seeds = [derive_seed(seed, index, replicate) for replicate in range(n_replicates)]
            masses[name] = np.log([_share_inside(law, transform, one) for one in seeds])
    return masses


def _heights(law: Any, transform: Interval, entry: int, values: FloatArray) -> FloatArray | None:
    """Return one entry's prior density at some values, or None if that would take an integral."""
    if not isinstance(law, Distribution):
        return None if transform.shape else np.exp([np.sum(law(x)) for x in values.tolist()])
    laws = _independent_laws(law, len(transform.low))
    uncut = np.isinf(transform.low).all() and np.isinf(transform.high).all()
    if isinstance(law, MvNormal) and uncut:
        scales = np.sqrt(np.diag(law.cov)) * np.asarray(law.scale)
        laws = list(map(Normal, np.broadcast_to(law.mean, law.shape), scales))
    if laws is None:
        return None
    mass = _mass_between(laws[entry], transform.low[entry], transform.high[entry])
    return np.asarray(np.exp(laws[entry].logpdf(values)) / mass)


def prior_curves(prior: Prior, draws: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    """Return each entry's prior density where its draws lie, as rows of values and heights.

    A joint prior and the entries of a matrix have none.
    """
    curves = {}
    for name, law in prior.marginals.items():
        transform = prior.space.transforms[name]
        if isinstance(transform, Matrix):
            continue
        for entry, index in enumerate(transform.indices):
            with np.errstate(all="ignore"):
                first, last = np.quantile(draws[name][..., *index], _CURVE_LEVELS)
                margin = _CURVE_MARGIN * (last - first)
                low = max(first - margin, transform.low[entry])
                high = min(last + margin, transform.high[entry])
                values = np.linspace(low, high, _CURVE_POINTS + 2)[1:-1]
                heights = _heights(law, transform, entry, values)
            if heights is not None and np.isfinite(heights).all():
                curves[entry_label(name, index)] = np.array([values, heights])
    return curves
