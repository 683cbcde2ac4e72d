"""Chooses what a mixture proposal knows of a parent, and on which scales."""

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.filtering.twisting.links import IDENTITY, LOG, ROOT, linked
from sqmc.filtering.twisting.mixture import Features, Trace
from sqmc.filtering.twisting.rotation import regress, standardised
from sqmc.kernels.minorities import MAX_GROUPS
from sqmc.statespace.structure import Structure

#: Links are chosen from this many steps of a pilot.
_N_STEPS = 12
#: A link must cut the unexplained share of the variance to this, or to rounding, to be used.
_CLEARLY_BETTER, _EXACT = 0.7, 1e-10
#: A component with up to this many whole values is a regime.
_MAX_LEVELS = 8
#: A noise scale that varies by less than this share is constant.
_CONSTANT = 1e-3


def is_whole(states: FloatArray) -> NDArray[np.bool_]:
    """Return which components, along the next to last axis, vary and are whole numbers."""
    rows = np.moveaxis(states, -2, 0).reshape(states.shape[-2], -1)
    return (rows == np.floor(rows)).all(axis=1) & (rows != rows[:, :1]).any(axis=1)


def plain_features(structure: Structure, counts: bool) -> Features:
    """Return the features for a first pilot. ``counts`` says that some component is whole."""
    span = structure.dimension * (2 if structure.sees_previous else 1)
    # Many draws of counts, each at its median, predict worse than a regression and cost a run.
    predicted = not (counts and structure.n_uniforms > 2 * structure.dimension)
    scaled = structure.dimension == structure.n_uniforms == 1 and not counts
    normal = structure.normal_start, structure.normal_move
    return Features(np.full(span, IDENTITY), predicted, scaled, *normal, np.zeros(0))


def _unexplained(link: int, before: FloatArray, zeta: FloatArray, states: FloatArray) -> FloatArray:
    """Return each component's typical share of variance that is not linear on a link's scale."""
    before, states = linked(link, before), standardised(linked(link, states))
    design = standardised(np.concatenate([before, zeta], axis=1))
    residuals = states - regress(design, states).mT @ design
    return np.exp(np.log(np.mean(residuals**2, axis=2) + _EXACT).mean(axis=0))


def _regime(states: FloatArray) -> FloatArray:
    """Return the vector that numbers the combinations of components with few whole values."""
    low, high = states.min(axis=(0, 2)), states.max(axis=(0, 2))
    code, n_groups = np.zeros(len(low) + 1), 1
    for j in np.flatnonzero(is_whole(states)):
        n_levels = high[j] - low[j] + 1
        if n_levels <= _MAX_LEVELS and n_groups * n_levels <= MAX_GROUPS:
            code[j] = n_groups
            code[-1] -= n_groups * low[j]
            n_groups *= n_levels
    return code if n_groups > 1 else np.zeros(0)


def choose_features(plain: Features, trace: Trace, zeta: FloatArray, size: int) -> Features:
    """Return the features that suit a first pilot, for a state of this size."""
    span, n_steps = plain.links.size, len(trace.seen)
    steps = np.unique(np.linspace(min(1, n_steps - 1), n_steps - 1, _N_STEPS).astype(int))
    before, states = trace.before[steps], trace.seen[steps, -size:]
    regime = _regime(trace.seen[:, -size:])
    least = trace.seen[:, -size:].min(axis=(0, 2))
    whole = is_whole(states)
    links = np.full(size, IDENTITY)
    if (least >= 0).any():
        inputs = before[:, :span], zeta[steps], states
        plain_share, root_share, log_share = (
            _unexplained(k, *inputs) for k in (IDENTITY, ROOT, LOG)
        )
        links[(least >= 0) & (root_share < _CLEARLY_BETTER * plain_share)] = ROOT
        best_share = np.minimum(_CLEARLY_BETTER * plain_share, root_share)
        links[(least > 0) & ~whole & (log_share < best_share)] = LOG
    if regime.size:
        links[regime[:-1] > 0] = IDENTITY
    scaled = plain.scaled
    if scaled:
        scales = np.diff(linked(links[0], before[:, -2:]), axis=1)
        scaled = bool((scales.std(axis=2) > _CONSTANT * np.abs(scales.mean(axis=2))).any())
    return plain._replace(links=np.tile(links, span // size), scaled=scaled, regime=regime)
