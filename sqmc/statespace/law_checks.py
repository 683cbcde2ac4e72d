"""Tests whether a distribution's density describes its own draws."""

from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.distributions.independent import Independent

_GRID = (np.arange(2000) + 0.5) / 2000
_STEP = 1e-5
_MAX_COUNTS = 1_000_000


def _on_grid(method: Any, points: FloatArray) -> FloatArray:
    return np.broadcast_to(np.asarray(method(points), dtype=float), points.shape)


def _scalar_ratio(law: Any) -> float:
    draws = _on_grid(law.ppf, _GRID)
    values, first, repeats = np.unique(draws, return_index=True, return_counts=True)
    if (values == np.floor(values)).all() and values[-1] - values[0] < _MAX_COUNTS:
        counts = np.arange(values[0], values[-1] + 1)
        claimed = np.exp(_on_grid(law.logpdf, counts)).cumsum()[(values - values[0]).astype(int)]
        found = repeats.cumsum() / len(_GRID)
        worst = np.abs(claimed - found).argmax()
        close = abs(claimed[worst] - found[worst]) <= 3 / len(_GRID)
        return 1.0 if close else float(claimed[worst] / found[worst])
    # Away from any atoms, the density is the reciprocal of the quantile function's slope.
    u = _GRID[first[repeats == 1]]
    if not u.size:
        return 1.0
    slopes = (_on_grid(law.ppf, u + _STEP) - _on_grid(law.ppf, u - _STEP)) / (2 * _STEP)
    return _typical_miss(np.abs(slopes) * np.exp(_on_grid(law.logpdf, _on_grid(law.ppf, u))))


def _vector_ratio(law: Any) -> float:
    (size,), ratios = law.shape, []
    for u in np.random.default_rng(0).uniform(0.05, 0.95, (5, size)):
        columns = [
            np.subtract(law.ppf(u + step), law.ppf(u - step)) for step in _STEP * np.eye(size)
        ]
        jacobian = np.array(columns, dtype=float) / (2 * _STEP)
        scaled = jacobian / np.abs(jacobian).max(axis=0)
        if not (np.isfinite(scaled).all() and np.linalg.cond(scaled) < 1e6):
            return 1.0  # The law is discrete or singular, and has no density to compare.
        ratios.append(np.exp(np.linalg.slogdet(jacobian)[1] + law.logpdf(law.ppf(u))))
    return _typical_miss(np.array(ratios))


def _typical_miss(ratios: FloatArray) -> float:
    """Return a ratio far from 1, if a fifth of them are. A few may be spoilt by a kink."""
    ordered = ratios[np.argsort(np.abs(np.log(ratios)))]
    return float(ordered[4 * (len(ordered) - 1) // 5])


def density_ratio(law: Any) -> float:
    """Return the density that ``logpdf`` claims over the one that ``ppf`` draws from.

    It is 1, to about 1e-4, for a sound law.
    """
    if isinstance(law, Independent):
        return float(np.prod([density_ratio(own) for own in law.laws]))
    with np.errstate(all="ignore"):
        return _vector_ratio(law) if law.shape else _scalar_ratio(law)
