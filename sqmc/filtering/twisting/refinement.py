"""Refits a mode's quadratics over the whole width of the smoothing laws.

A quadratic that is projected under the law serves skewed observations better than the mode's does
(Khan and Lin, 2017). Where an observation's log density is not concave, as with heavy tails or a
mixture, the projection holds to one peak. There the quadratic is chosen to give the mean and
covariance that the observation itself would, which is expectation propagation (Minka, 2001).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.twisting import group_units
from sqmc.filtering.twisting.expansions import (
    Expander,
    Members,
    Moves,
    Smoothed,
    Solution,
    add_by_group,
    recentred,
    stacked,
    times,
    usable,
    without_negative_curvature,
)
from sqmc.filtering.twisting.gaussian import CUBIC, WIDENING, Gaussian

#: By a group's size, how many nodes along each axis its tilted moments take. They are even in
#: asinh, out to so many standard deviations.
_N_TILTED, _REACH = {1: 127, 2: 17}, {1: 30.0, 2: 10.0}
#: No smaller change in the laws is sought, since differences leave little more precision.
AT_REST = 1e-5
#: Passes that have not come nearer to rest for so long never will.
MOST_STALLED = 30
#: A pass takes this share of each new quadratic at first, and then less, down to the last figure,
#: whenever the change fails to shrink.
_TILTED_SHARE, _SLOWING, _LEAST_SHARE = 0.6, 0.7, 0.2
#: Where passes creep one way, a pass may take this share.
_MOST_SHARE = 1.8
#: A projection with less curvature than this, in the law's own units, is clearly convex.
_CONVEX = -0.05
#: A variate's stretch grows with its direction's misfit, up to some misfit, where it has this
#: widening and cubic term. Each was chosen for small variance: without tilted moments, and with.
_FULL_MISFITS, _STRETCHES = (0.15, 0.4), ((0.1, 0.02), (0.2, 0.15))
#: Each stretch adds variance of its own, so a step's shares of it have at most this length.
_MOST_STRETCH = 1.5


class Aim(NamedTuple):
    """What some passes are for."""

    #: They end when no law changes by this many of its standard deviations, nor by this share of
    #: the first pass's change. The second lets a small step in the parameters be followed.
    tolerance: float
    shrinkage: float = math.inf
    #: Whether the result must be a smooth function of the parameters, and need not be the best
    #: proposal. Then the moves' curvature is left out.
    smooth: bool = False
    max_passes: int = 40


class Refined(NamedTuple):
    """Quadratics that have come to rest, and the laws that they give."""

    solution: Solution
    smoothed: Smoothed
    #: (T, D + 1, D + 1): the observations' quadratics, about the solution's path.
    forms: FloatArray
    #: (T, D + 1, D + 1): the square of the quadratics' misfit, as a form.
    misfit: FloatArray
    #: Whether they match tilted moments, where they can.
    tilted: bool
    settled: bool
    #: Whether an observation's density has an edge among the nodes.
    edged: bool = False
    #: For each size of group, the nodes' roots, if the forms are just their projection.
    roots: tuple[FloatArray, ...] = ()


def roots_of(smoothed: Smoothed, members: Members) -> FloatArray:
    """Return lower factors, (T, G, g, g), of the groups' smoothing laws."""
    sd, square = usable(smoothed.sd, smoothed.means.points), members.shape[1:] * 2
    roots = np.empty((len(sd), len(members), *square))
    if not group_units.factor(smoothed.covariances, sd, members, stacked(roots), np.empty(square)):
        raise FloatingPointError("a smoothing law has no covariance")
    return roots


def _standardised(forms: FloatArray, members: Members, roots: FloatArray) -> FloatArray:
    """Return the groups' parts of some forms, in their standard units, with no constant."""
    own = np.zeros((*roots.shape[:2], *np.add(roots.shape[2:], 1)))
    own[..., :-1, :-1] = roots.mT @ forms[:, members[:, :, None], members[:, None, :]] @ roots
    own[..., :-1, -1] = own[..., -1, :-1] = times(roots.mT, forms[:, members, -1])
    return own


@functools.cache
def _tilted_nodes(size: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return nodes, (g, n), the products of (u, 1) with itself there, and their log weights."""
    even, spacing = np.linspace(-1, 1, _N_TILTED[size], retstep=True)
    grid = np.reshape(np.meshgrid(*[even * math.asinh(_REACH[size])] * size), (size, -1))
    nodes, cell = np.sinh(grid), spacing * math.asinh(_REACH[size]) / math.sqrt(math.tau)
    extended = np.vstack([nodes, np.ones(nodes.shape[1])])
    log_weights = (np.log(cell * np.cosh(grid)) - nodes**2 / 2).sum(axis=0)
    return nodes, (extended[:, None] * extended).reshape(-1, nodes.shape[1]), log_weights


def _tilted_masses(values: FloatArray, old: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the nodes' masses with the values in place of the old forms, and their log scale."""
    _, products, log_weights = _tilted_nodes(old.shape[-1] - 1)
    values = values - values[..., values.shape[-1] // 2, None]
    logs = values + old.reshape(*old.shape[:2], -1) @ products / 2 + log_weights
    logs = np.where(logs < np.inf, logs, -np.inf)
    top = logs.max(axis=2, keepdims=True)
    return np.exp(logs - top), top


def tilted_chances(
    expander: Expander, refined: Refined, members: Members, roots: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return nodes and their chances under the tilted laws, (T, G, n), if the groups have those."""
    if members.shape[1] not in _N_TILTED:
        return None
    nodes, old = _tilted_nodes(members.shape[1])[0], _standardised(refined.forms, members, roots)
    runs = expander.values(WEIGH, refined.solution.moves.path, members, roots, nodes)
    masses = np.concatenate([_tilted_masses(values, old[steps])[0] for steps, values in runs])
    return nodes, masses / masses.sum(axis=2, keepdims=True)


def _tilt(values: FloatArray, old: FloatArray) -> FloatArray:
    """Return the forms that, in place of the old ones, give the moments that the values would."""
    size, (masses, top) = old.shape[-1] - 1, _tilted_masses(values, old)
    moments = (masses @ _tilted_nodes(size)[1].T).reshape(old.shape)
    mass = moments[..., -1:, -1:]
    mean = moments[..., :-1, -1:] / mass
    covariance = moments[..., :-1, :-1] / mass - mean * mean.mT
    # No law is narrower than the nodes can show.
    covariance += np.eye(size) * (math.asinh(_REACH[size]) / _N_TILTED[size]) ** 2 * 1e-2
    cavity, new = np.eye(size) - old[..., :-1, :-1], np.zeros(old.shape)
    new[..., :-1, :-1] = np.linalg.inv(covariance) - cavity
    new = without_negative_curvature(np.nan_to_num(new))
    precision = cavity + new[..., :-1, :-1]
    new[..., :-1, -1] = new[..., -1, :-1] = old[..., :-1, -1] - (precision @ mean)[..., 0]
    peak = (mean.mT @ precision @ mean)[..., 0, 0] - np.linalg.slogdet(precision).logabsdet
    new[..., -1, -1] = peak - 2 * (top[..., 0] + np.log(mass[..., 0, 0]))
    return new


def _add_misfit(
    misfit: FloatArray, members: Members, roots: FloatArray, roughness: FloatArray
) -> None:
    sphere = np.diag(np.append(np.ones(members.shape[1]), 0.0))
    add_by_group(misfit, members, roots, np.minimum(roughness, 1.0)[:, :, None, None] ** 2 * sphere)


def _observed(
    expander: Expander,
    smoothed: Smoothed,
    old: FloatArray,
    tilted: bool,
    aim: Aim,
    misfit: FloatArray,
) -> tuple[FloatArray, bool, bool]:
    """Return the observations' quadratics under the laws, given the old ones about their means.

    Return too whether they match tilted moments, which they do once any is found to be convex, and
    whether any density has an edge.
    """
    forms, path, has_edge = expander.new_forms(), smoothed.means, False
    forms[:, -1, -1] = -2 * expander.log_densities(path)
    for members in expander.groups[WEIGH]:
        roots = roots_of(smoothed, members)
        own, roughness = expander.project(WEIGH, path, members, roots)
        size, has_edge = members.shape[1], has_edge or bool(roughness.max() == np.inf)
        if not aim.smooth:
            _add_misfit(misfit, members, roots, roughness)
        if size in _N_TILTED and not tilted:
            tilted = bool(np.linalg.eigvalsh(own[..., :-1, :-1]).min() < _CONVEX)
        if tilted or has_edge:
            before = _standardised(old, members, roots)
        if size in _N_TILTED and tilted:
            nodes = _tilted_nodes(size)[0]
            for steps, values in expander.values(WEIGH, path, members, roots, nodes):
                own[steps] = _tilt(values, before[steps])
            roughness = np.abs(own).sum(axis=(2, 3))
        if (edged := ~(roughness < np.inf)).any():
            own[edged] = before[edged]
        add_by_group(forms, members, roots, own)
    return forms, tilted, has_edge


def _bends(expander: Expander, smoothed: Smoothed, moves: Moves, misfit: FloatArray) -> FloatArray:
    """Return the quadratics by which the next moves' curvature changes the look-ahead."""
    forms, costates = expander.new_forms(), smoothed.costates
    linear = np.zeros(smoothed.means.points.shape)
    linear[:-1] = times(moves.predictions[1:, -1 - expander.size : -1, :-1].mT, costates[1:])
    for members in expander.groups[MOVE]:
        roots = roots_of(smoothed, members)
        own, roughness = expander.project(MOVE, smoothed.means, members, roots, costates)
        own[..., :-1, -1] += times(roots.mT, linear[:, members])
        own[..., -1, :-1] = own[..., :-1, -1]
        own[roughness == np.inf] = 0.0
        _add_misfit(misfit, members, roots, roughness)
        add_by_group(forms, members, roots, own)
    return forms


def refine(
    expander: Expander, smoothed: Smoothed, forms: FloatArray, tilted: bool, aim: Aim
) -> Refined:
    """Renew laws and the quadratics about their means in turn, until no law changes."""
    bends, centres = expander.new_forms(), smoothed.means.points
    share, last_change, wanted = 1.0, math.inf, None
    least, n_stalled, step = math.inf, 0, np.zeros(0)
    for count in range(aim.max_passes):
        path, sd = smoothed.means, usable(smoothed.sd, smoothed.means.points)
        shifts, centres = path.points - centres, path.points
        forms, misfit = recentred(forms, shifts), expander.new_forms()
        moves = expander.moves(path, sd, smoothed.noise_sd)
        latest, tilted, edged = _observed(expander, smoothed, forms, tilted, aim, misfit)
        share = min(share, _TILTED_SHARE) if tilted and not aim.smooth else share
        forms += share * (latest - forms)
        forms[:, -1, -1] = latest[:, -1, -1]
        if not aim.smooth:
            bends = recentred(bends, shifts)
            bends += share * (_bends(expander, smoothed, moves, misfit) - bends)
        solution = expander.solve(moves, forms + bends, sd)
        smoothed = expander.smooth(solution)
        widening = usable(smoothed.sd, centres) - sd
        last_step, step = step, np.stack([smoothed.means.points - centres, widening]) / (sd * share)
        change = np.hypot(*step).max()
        wanted = wanted or min(aim.tolerance, max(aim.shrinkage * change, AT_REST))
        if not change >= wanted:
            break
        least, n_stalled = min(least, change), 0 if change < least else n_stalled + 1
        if aim.smooth and n_stalled > MOST_STALLED:
            break
        if aim.smooth and count > 1:  # The relaxation of Irons and Tuck (1969).
            turn = (last_step - step).ravel()
            share *= float(last_step.ravel() @ turn / (turn @ turn))
            share = min(max(share, _LEAST_SHARE), _MOST_SHARE)
        elif change > last_change:
            share = max(_SLOWING * share, _LEAST_SHARE)
        last_change = change
    return Refined(solution, smoothed, forms, misfit, tilted, bool(change < aim.tolerance), edged)


def stretch_at(distance: float, tilted: bool) -> float:
    """Return the factor by which a variate this far out is stretched, where the fit is poor."""
    widening, cubic = _STRETCHES[tilted]
    return 1 + widening + cubic * distance**2


def proposal_of(expander: Expander, refined: Refined) -> Gaussian:
    """Return the twist, with its first variates along the directions that fit worst.

    Those take the best coordinates of the points. They also get the heaviest tails, since the
    target's may be heavier there than the quadratics'.
    """
    moves, twist, *_ = refined.solution
    root, shares = twist.root.copy(), np.zeros(twist.root.shape[:2])
    for steps in slice(0, 1), slice(1, None):
        rank = min(int(expander.taken[steps][:1].sum()), root.shape[1])
        effects = root[steps, :rank, :rank] @ moves.noise_roots[steps, :, :rank].mT
        squares, axes = np.linalg.eigh(-effects @ refined.misfit[steps] @ effects.mT)
        root[steps, :rank, :rank] = axes.mT @ root[steps, :rank, :rank]
        shares[steps, :rank] = np.minimum(
            np.sqrt(np.abs(squares)) / _FULL_MISFITS[refined.tilted], 1.0
        )
    shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True) / _MOST_STRETCH, 1.0)
    tails = twist.tails.copy()
    tails[:, WIDENING], tails[:, CUBIC] = _STRETCHES[refined.tilted]
    return twist._replace(root=root, shares=shares, tails=tails)
