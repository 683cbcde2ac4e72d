"""Finds a mode of the noise given the data, by differential dynamic programming.

Write x' = F(x, z), and maximise the sum of log g(y | x) - |z|^2 / 2 over all the z. That needs no
transition density. Each pass expands the model about the path, and the backward recursion gives a
step for every z with a feedback from the state. A search along that step then runs through the
true moves (Mayne, 1966; Li and Todorov, 2004). The moves' own curvature is left out, and where
log g is convex its curvature changes sign, so every step leads uphill. In a heavy tail that step
is the one of reweighted least squares.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import WEIGH
from sqmc.filtering.twisting.expansions import (
    NARROW,
    Expander,
    Path,
    Solution,
    add_by_group,
    times,
    usable,
    without_negative_curvature,
)
from sqmc.filtering.twisting.gaussian import LOG_DETERMINANT
from sqmc.filtering.twisting.links import IDENTITY, LOG

#: The shares of a step that are tried together. Under an exponential, Newton's own is too short.
_SHARES = np.array([4.0, 2.0, *0.5 ** np.arange(6), *0.25 ** np.arange(3, 11)])
#: The paths whose spread gives the scale of each component.
_N_PROBES = 8
#: Before the first pass that spread is the prior's, which may be this many times too wide.
_VAGUE = 100.0
#: A path is at a mode when a full step would gain less than this.
_LEAST_GAIN = 0.01
_MAX_PASSES = 100


class Mode(NamedTuple):
    """A path that the true moves give, and the model's expansion about it."""

    solution: Solution
    #: (T, D + 1, D + 1): the observations' quadratics.
    forms: FloatArray
    #: (T,): the terms of the sum that is maximised.
    heights: FloatArray
    #: (T, D): the components' standard deviations, roughly.
    scales: FloatArray
    #: Whether the path is at a mode, and not on its way to one.
    arrived: bool

    @property
    def path(self) -> Path:
        return self.solution.moves.path

    @property
    def log_masses(self) -> FloatArray:
        """The terms of Laplace's approximation, (T,)."""
        return self.heights + self.solution.twist.tails[:, LOG_DETERMINANT]


def _heights(expander: Expander, noise: FloatArray, log_densities: FloatArray) -> FloatArray:
    heights = log_densities - np.einsum("tji,tji,tj->ti", noise, noise, expander.taken) / 2
    return np.where(heights < np.inf, heights, -np.inf)


def best_links(expander: Expander) -> NDArray[np.int64]:
    """Return the log link for components that stay positive, and are straighter on that scale.

    That is judged under the prior, by the paths that opposite noise gives.
    """
    drawn = np.random.default_rng(0).standard_normal((*expander.taken.shape, _N_PROBES))
    found = expander.roll_out(np.concatenate([drawn, -drawn, 0 * drawn[:, :, :1]], axis=2))
    if found is None or expander.program.structure.log_scale is not None:
        return expander.links

    def bend(paths: FloatArray) -> FloatArray:
        up, down = np.split(paths[:, :, :-1] - paths[:, :, -1:], 2, axis=2)
        return np.nan_to_num(np.abs(up + down) / (np.abs(up) + np.abs(down))).mean(axis=(0, 2))

    states = found[0][:, -expander.size :]
    logged = (states > 0).all(axis=(0, 2)) & (bend(np.log(states)) < bend(states))
    return np.resize(np.where(logged, LOG, IDENTITY), expander.span)


def _feedback(solution: Solution) -> FloatArray:
    return solution.moves.directions @ solution.twist.gain[:, :, :-1]


def _scales(expander: Expander, path: Path, last: Solution | None) -> tuple[FloatArray, FloatArray]:
    """Return the spread of the points and of the noise, from paths that stay very near this one."""
    if last is None:
        kicks = np.random.default_rng(0).standard_normal((*path.noise.shape, _N_PROBES)) / _VAGUE
    else:
        root = last.twist.root
        kicks = np.random.default_rng(0).standard_normal((*root.shape[:2], _N_PROBES))
        kicks = last.moves.directions @ (root.mT @ kicks)
    noise = path.noise[:, :, None] + NARROW * kicks
    found = expander.roll_out(noise, path, last and _feedback(last))
    if found is None:
        expander.evaluator.raise_exception()
    spread = np.sqrt(np.square(found[0] - path.points[:, :, None]).mean(axis=2)) / NARROW
    return spread, np.full(path.noise.shape, np.sqrt(np.square(kicks).mean(axis=(1, 2)))[:, None])


def quadratics_at(expander: Expander, path: Path, scales: FloatArray, concave: bool) -> FloatArray:
    """Return the observations' slopes and curvatures at a path, made concave if that is asked."""
    forms, steps = expander.new_forms(), NARROW * usable(scales, path.points)
    for members in expander.groups[WEIGH]:
        roots = steps[:, members, None] * np.eye(members.shape[1])
        own, _ = expander.project(WEIGH, path, members, roots)
        own = without_negative_curvature(own, reflect=True) if concave else own
        add_by_group(forms, members, roots, own)
    return forms


def _search(expander: Expander, solution: Solution) -> tuple[Path, FloatArray] | None:
    """Return the highest path along the step, and its heights."""
    moves, twist, *_ = solution
    target = twist.gain[:, :, -1] - times(twist.gain[:, :, :-1], moves.pushes)
    step, feedback = times(moves.directions, target) - moves.path.noise, _feedback(solution)
    for first in range(0, len(_SHARES), 2):  # The model may refuse the longest steps.
        noise = moves.path.noise[:, :, None] + step[:, :, None] * _SHARES[first:]
        if found := expander.roll_out(noise, moves.path, feedback):
            heights = _heights(expander, noise, found[1])
            best = heights.sum(axis=0).argmax()
            return Path(found[0][:, :, best].copy(), noise[:, :, best].copy()), heights[:, best]
    return None


def climb(expander: Expander, noise: FloatArray, near: Solution | None = None) -> Iterator[Mode]:
    """Yield each pass's path from some noise, (T, n), until one is at a mode or cannot go higher.

    ``near`` is a solution at other parameters, whose feedback keeps the first path near its own.
    """
    start = (noise * expander.taken)[:, :, None]
    found = expander.roll_out(start, near and near.moves.path, near and _feedback(near))
    if found is None:
        return
    path, heights = (
        Path(found[0][:, :, 0], start[:, :, 0]),
        _heights(expander, start, found[1])[:, 0],
    )
    for count in range(_MAX_PASSES if heights.sum() > -math.inf else 0):
        scales = _scales(expander, path, near)
        forms = quadratics_at(expander, path, scales[0], concave=True)
        solution = expander.solve(expander.moves(path, *scales), forms, scales[0])
        forms[:, -1, -1] -= 2 * heights + np.square(path.noise).sum(axis=1)
        peak = solution.loglik - solution.twist.tails[:, LOG_DETERMINANT].sum()
        level = peak + np.square(path.noise).sum() / 2 < _LEAST_GAIN
        arrived = level and near is not None
        yield Mode(solution, forms, heights, scales[0], arrived)
        if arrived:
            return
        higher = _search(expander, solution)
        if higher is not None and higher[1].sum() > heights.sum():
            path, heights = higher
        elif count:  # The first pass may fail for want of a scale.
            return
        near = solution


def find_mode(expander: Expander, noise: FloatArray, near: Solution | None = None) -> Mode | None:
    """Return where `climb` ends, or None if the model rules out its start."""
    last = None
    for last in climb(expander, noise, near):  # noqa: B007, as only the last is wanted
        pass
    return last
