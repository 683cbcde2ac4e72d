"""Brings the projected quadratics to rest, for a log-likelihood that is smooth in the parameters.

A pass projects the observations at some *nodes*, and its smoothing laws say where the next nodes
belong. Anderson's (1965) mixing of the latest passes speeds that. The nodes are mixed and not the
quadratics, so that the log-likelihood is exactly that of its own nodes, as its gradient assumes.
The moves' curvature is left out, since it can keep the passes from coming to rest.
"""

import math
from typing import TypeAlias

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import WEIGH
from sqmc.filtering.twisting.expansions import Expander, Path, Smoothed, add_by_group, usable
from sqmc.filtering.twisting.refinement import AT_REST, MOST_STALLED, Aim, Refined, roots_of

#: The path's points and noise, and then the roots for each size of group.
Nodes: TypeAlias = list[FloatArray]

#: So many passes are mixed, once no law changes by more standard deviations than the second figure.
_DEPTH, _NEARLY_LINEAR = 6, 1.0
#: A pass takes a share of its step. That shrinks so if the steps swing wider, and else may grow.
_SLOWING, _LEAST_SHARE = 0.6, 0.2
#: Keeps the mixing's least squares from resting on rounding errors.
_RIDGE = 1e-8


def nodes_of(expander: Expander, smoothed: Smoothed, offsets: Nodes | None = None) -> Nodes:
    """Return the nodes of some laws, with any offsets added."""
    nodes = [*smoothed.means, *(roots_of(smoothed, members) for members in expander.groups[WEIGH])]
    return [np.add(*pair) for pair in zip(nodes, offsets, strict=True)] if offsets else nodes


def _mixed(ends: list[Nodes], steps: list[FloatArray]) -> Nodes:
    """Return the combination of some passes' ends whose combination of steps is shortest."""
    products = np.inner(steps, steps)
    weights = np.linalg.solve(products + _RIDGE * np.diag(products.diagonal()), np.ones(len(steps)))
    return [np.tensordot(weights / weights.sum(), own, 1) for own in zip(*ends, strict=True)]


def project_to_rest(
    expander: Expander, smoothed: Smoothed, aim: Aim, offsets: Nodes | None = None
) -> Refined:
    """Renew the nodes from some laws, until they are their own laws' plus any offsets."""
    nodes, ends, steps = nodes_of(expander, smoothed, offsets), list[Nodes](), list[FloatArray]()
    sd = usable(smoothed.sd, smoothed.means.points)
    share, least, n_stalled, wanted = 1.0, math.inf, 0, None
    for _ in range(aim.max_passes):
        path, roots, forms, edged = Path(*nodes[:2]), nodes[2:], expander.new_forms(), False
        forms[:, -1, -1] = -2 * expander.log_densities(path)
        for members, own in zip(expander.groups[WEIGH], roots, strict=True):
            projected, roughness = expander.project(WEIGH, path, members, own)
            add_by_group(forms, members, own, projected)
            edged |= bool(roughness.max() == np.inf)
        solution = expander.solve(expander.moves(path, sd, smoothed.noise_sd), forms, sd)
        smoothed = expander.smooth(solution)
        end, units = nodes_of(expander, smoothed, offsets), sd
        step = np.concatenate(
            [(end[0] - path.points) / units]
            + [
                (new - old) / units[:, members, None]
                for new, old, members in zip(end[2:], roots, expander.groups[WEIGH], strict=True)
            ],
            axis=None,
        )
        change = np.abs(step).max()
        wanted = wanted or min(aim.tolerance, max(aim.shrinkage * change, AT_REST))
        least, n_stalled = min(least, change), 0 if change < least else n_stalled + 1
        if not change >= wanted or n_stalled > MOST_STALLED:
            break
        if steps and step @ step > steps[-1] @ steps[-1]:
            share = (
                max(_SLOWING * share, _LEAST_SHARE)
                if step @ steps[-1] < 0
                else min(share / _SLOWING, 1.0)
            )
        # Mixing seeks any point of rest, and would hold the passes back as they leave a saddle.
        if n_stalled or change > _NEARLY_LINEAR:
            ends, steps, sd = [], [], usable(smoothed.sd, smoothed.means.points)
        nodes = [old + share * (new - old) for new, old in zip(end, nodes, strict=True)]
        ends, steps = [*ends, nodes][-_DEPTH:], [*steps, step][-_DEPTH:]
        nodes = _mixed(ends, steps) if len(ends) > 1 else nodes
    settled, misfit = bool(change < aim.tolerance), expander.new_forms()
    return Refined(solution, smoothed, forms, misfit, False, settled, edged, tuple(roots))
