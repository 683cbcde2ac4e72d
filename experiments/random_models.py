"""Randomly drawn models, with simulated data and an exact log-likelihood.

The seeds take the families of ``experiments/families`` in turn. Nothing here is compiled or uses
sqmc's filters, so a seed gives the same case whatever becomes of them.
"""

from typing import NamedTuple

import numpy as np

from experiments.families import FAMILIES
from experiments.families.base import Family
from experiments.families.quadrature import Grid, forward

#: Two grids must agree to within this. The finer is then usually right to many more digits.
TOLERANCE = 1e-6
OUTLIER_SHARE, GAP_SHARE = 0.2, 0.3
_N_LEVELS = 4
_MAX_DRAWS = 50
#: An outlier stops at this many noise scales, which a heavy tail's quantile would far exceed.
_FARTHEST_OUTLIER = 15


class Case(NamedTuple):
    """A model, its data of shape (T,) or (T, 2), and the log-likelihood."""

    seed: int
    family: str
    model: Family
    y: np.ndarray
    loglik: float
    #: How far the log-likelihood is from that of a coarser and narrower grid.
    error: float
    outliers: bool
    gaps: bool
    #: How many draws were put aside before this one, because their grids did not agree.
    n_redrawn: int


def move(model, t, x, generator, size=()):
    """Return the state at step ``t`` in plain Python, or an array of them if given a size."""
    if t and hasattr(model, "n_uniforms"):
        return np.array(model.transition(t, x, generator.random((model.n_uniforms, *size))))[()]
    law = model.transition(t, x) if t else model.initial()
    return law.ppf(generator.random((*law.shape, *size))[()])


def _outlier(law, generator):
    """Return an observation as rare as a normal one 3.7 to 7 standard deviations out."""
    low, median, high = (law.ppf(np.full(law.shape, u)[()]) for u in (0.16, 0.5, 0.84))
    tail = 10 ** -generator.uniform(4, 12)
    u = np.full(law.shape, 0.5)
    u.flat[generator.integers(u.size)] = 1 - tail if generator.random() < 0.7 else tail
    reach = _FARTHEST_OUTLIER * (np.ceil(high - low) + 1 if law.discrete else (high - low) / 2)
    return np.clip(law.ppf(u[()]), median - reach, median + reach)


def _simulate(model, n_steps, n_outliers, generator):
    outlying = generator.choice(n_steps, n_outliers, replace=False)
    states, y, x = [], [], None
    for t in range(n_steps):
        x = move(model, t, x, generator)
        law = model.observation(t, x)
        states.append(x)
        ordinary = law.ppf(generator.random(law.shape)[()])
        y.append(_outlier(law, generator) if t in outlying else ordinary)
    return np.array(states), np.array(y)


def cut_gaps(y, generator):
    """Remove a run of up to five steps, and a tenth of the other entries."""
    first = generator.integers(len(y))
    y[first : first + generator.integers(1, 6)] = np.nan
    y[generator.random(y.shape) < 0.1] = np.nan


def exact_loglik(model, y, states):
    """Return the log-likelihood and its error, or None if no two grids in a row agree."""
    previous = np.nan
    for level in range(_N_LEVELS):
        try:
            with np.errstate(all="ignore"):
                loglik = forward(model.chain(Grid(level), states), y, generous=level % 2 == 0)
        except OverflowError:
            return None
        if abs(loglik - previous) < TOLERANCE:
            return loglik, abs(loglik - previous)
        previous = loglik
    return None


def draw_case(seed):
    """Return the `Case` of a seed, which is a whole number from 0."""
    family, generator = FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed)
    outliers, gaps = generator.random() < OUTLIER_SHARE, generator.random() < GAP_SHARE
    for n_redrawn in range(_MAX_DRAWS):
        model = family.draw(generator)
        n_steps = generator.integers(*family.lengths, endpoint=True)
        n_outliers = generator.integers(1, 3) if outliers else 0
        states, y = _simulate(model, n_steps, n_outliers, generator)
        model.shape_data(y, generator)
        if gaps:
            cut_gaps(y, generator)
        if not np.isnan(y).all() and (exact := exact_loglik(model, y, states)):
            return Case(seed, family.__name__, model, y, *exact, outliers, gaps, n_redrawn)
    raise RuntimeError(f"No grids agreed on {_MAX_DRAWS} draws of {family.__name__}.")
