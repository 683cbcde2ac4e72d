"""Derivatives in the parameters of what Newton's passes make, in reverse mode.

A pass takes the model's values at some nodes to linear moves and quadratics, and the backward
recursion takes those to a proposal and a log-likelihood. Both are undone here, and the model's own
derivatives at the same nodes do the rest. So the cost does not grow with the number of parameters,
and no derivative past the first is needed.

The nodes are held still. For a linear move the log-likelihood is the variational bound, or that of
expectation propagation, so it is stationary in them and this is its whole derivative.

In `set_proposal`'s terms, with A for a step's prediction, the twisted noise has precision P and
mean C (v, 1) at its parent's offset v, where C = G A.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH, WIDTH, copy
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.twisting import group_units
from sqmc.filtering.twisting.expansions import Expander, Members, stacked, times, usable
from sqmc.filtering.twisting.links import LOG
from sqmc.filtering.twisting.newton_passes import lay_nodes
from sqmc.filtering.twisting.refinement import Refined, roots_of, tilted_chances
from sqmc.kernels.dense import ADDED, PLAIN, RIGHT_TRANSPOSED
from sqmc.kernels.products import product
from sqmc.kernels.quadratic import POINTS, WEIGHTS, standard_nodes
from sqmc.maths import ndtr
from sqmc.statespace.compilation.analysis.pullback import Pullback, Wiring, load_observed, pull

#: The moves' slopes are one-sided differences over this share of a standard deviation.
_STEP = 1e-4
#: The model's inputs are held for this many entries at a time, which stay in the cache.
_HELD_ENTRIES = 2**16


class Adjoints(NamedTuple):
    """The derivatives of something in the inputs of the backward recursion."""

    #: (T, D + 1, D + 1): minus twice those in the forms. For the log-likelihood they are the
    #: second moments of (v, 1).
    moments: FloatArray
    #: (T, D + 1, D + 1) and (T, D + 1, r)
    predictions: FloatArray
    noise_roots: FloatArray


@lean_kernel
def _carry(moves: Matrices, moments: Matrices, scratch: Matrix) -> None:
    square = len(scratch), len(scratch), len(scratch)
    for time in range(1, len(moments)):
        product(scratch, moves[time - 1], moments[time - 1], square, PLAIN)
        product(moments[time], scratch, moves[time - 1], square, RIGHT_TRANSPOSED + ADDED)


@lean_kernel
def _weigh_nodes(moments: Matrices, weights: Matrix) -> None:
    """Undo `project_rows`: add the nodes' weights, given minus twice the forms' derivatives."""
    size, n_on_axis = moments.shape[1] - 1, 2 * len(POINTS)
    for row in range(len(moments)):
        own, on_axes, corners = moments[row], weights[row, 1:], weights[row, 1 + size * n_on_axis :]
        mass = own[size, size]
        for i in range(size):
            for k in range(n_on_axis):
                point = POINTS[k // 2] * (1 - 2 * (k & 1))
                bend = (own[i, i] - mass) * (point**2 - 1) / 2
                on_axes[i * n_on_axis + k] += WEIGHTS[k // 2] * (mass + own[i, size] * point + bend)
            for j in range(i):
                for k in range(4):
                    first, second = POINTS[0] * (1 - 2 * (k // 2)), POINTS[0] * (1 - 2 * (k & 1))
                    share = own[i, j] * first * second + own[i, i] + own[j, j] - mass
                    share += own[i, size] * first + own[j, size] * second
                    corners[k] = share = share / (4 * POINTS[0] ** 4)
                    on_axes[i * n_on_axis + k // 2] -= share
                    on_axes[j * n_on_axis + (k & 1)] -= share
                corners = corners[4:]


@lean_kernel
def _pull_at_nodes(
    weigh: Wiring,
    links: NDArray[np.int64],
    y: Matrix,
    points: Matrix,
    members: Members,
    roots: Matrices,
    nodes: Matrix,
    weights: Matrix,
    in_packed: Vector,
    end: int,
) -> bool:
    """Undo `at_nodes` for WEIGH, whose inputs end before this row of the block."""
    inputs, width = weigh.block[end - len(links) : end], weigh.frame[WIDTH]
    for time in range(len(y)):
        own = roots[time * len(members) :]
        for start in range(0, weights.shape[1] * load_observed(weigh, y[time]), width):
            count = min(width, weights.shape[1] - start)
            lay_nodes(inputs, links, points[time], members, own, nodes, start, count)
            copy(weights[time, start:], weigh.seeds[0], count)
            if not pull(weigh, time, count, in_packed):
                return False
    return True


class Differentiator:
    """Differentiates one refined fit. One thread may use it."""

    def __init__(self, expander: Expander, refined: Refined) -> None:
        self.expander, self.refined = expander, refined
        self.move, self.weigh = Pullback(expander.program, MOVE), Pullback(expander.program, WEIGH)
        self.moves, self.twist = refined.solution.moves, refined.solution.twist
        self.is_logged = expander.links[-expander.size :] == LOG
        points = self.moves.path.points
        self._points = np.exp(points, out=points.copy(), where=expander.links == LOG)
        #: (T, r, r) and (T, r, D + 1): the inverse of P, and C.
        self.covariances = self.twist.root.mT @ self.twist.root
        self.pulls = self.twist.gain @ self.moves.predictions

    def through_recursion(
        self, in_loglik: float, in_pulls: FloatArray | None, in_precisions: FloatArray
    ) -> Adjoints:
        """Undo the recursion, given derivatives in its first look-ahead, each C and each P."""
        _, predictions, roots, *_ = self.moves
        gain, psi, full = self.twist.gain, self.refined.solution.psi, predictions.shape[1]
        moments = np.zeros((len(roots) + 1, full, full))
        moments[0, -1, -1] = in_loglik
        if in_pulls is not None:
            whitened = self.covariances @ in_pulls @ predictions.mT
            in_precisions = in_precisions - whitened @ gain.mT
            moments[1:] = roots @ whitened
            moments[1:] += moments[1:].mT
        twice = in_precisions + in_precisions.mT
        moments[1:] -= roots @ twice @ roots.mT
        _carry(predictions + roots @ self.pulls, moments, np.empty((full, full)))
        in_predictions = -self.twist.form @ predictions @ moments[:-1]
        in_roots = in_predictions @ self.pulls.mT + psi @ roots @ twice
        if in_pulls is not None:
            in_predictions += gain.mT @ in_pulls
            in_roots -= psi @ whitened.mT
        return Adjoints(moments[1:], in_predictions, in_roots)

    def _pull(
        self, pullback: Pullback, steps: slice, inputs: FloatArray, seeds: FloatArray
    ) -> FloatArray:
        y, chosen = self.expander.y, np.arange(len(self.expander.y))[steps]
        if pullback is self.weigh and not (seen := ~np.isnan(y[steps]).all(axis=1)).all():
            chosen, inputs, seeds = chosen[seen], inputs[seen], seeds[seen]
        elif pullback is self.move and self.is_logged.any():
            moved = pullback(chosen, inputs, seeds).results
            seeds = seeds / np.where(self.is_logged[:, None], moved, 1.0)
        return pullback(chosen, inputs, seeds, y, with_rows=False).in_packed

    def _runs_of_steps(self, n_entries: int) -> list[slice]:
        length = max(_HELD_ENTRIES // n_entries, 1)
        return [slice(first, first + length) for first in range(0, len(self.pulls), length)]

    def through_moves(self, adjoints: Adjoints) -> FloatArray:
        """Return the derivatives in the packed parameters by way of the linear moves."""
        expander, (path, _, _, directions, *_) = self.expander, self.moves
        size, rank, smoothed = expander.size, directions.shape[2], self.refined.smoothed
        state, n_rows = slice(-1 - size, -1), 2 * size + 1 + expander.n_noise
        sd = _STEP * np.roll(usable(smoothed.sd, path.points)[:, -size:], 1, axis=0)
        parents = np.roll(path.points[:, -size:], 1, axis=0)
        noise_step = _STEP * smoothed.noise_sd.max(axis=1).clip(_STEP, 1.0)[:, None, None]
        seeds = np.empty((len(sd), size, size + rank + 1))
        seeds[:, :, :size] = adjoints.predictions[:, state, state] / sd[:, None]
        seeds[0, :, :size], in_values = 0.0, adjoints.predictions[:, state, -1:]
        pushed = in_values * times(directions.mT, path.noise)[:, None]
        seeds[:, :, size:-1] = (adjoints.noise_roots[:, state] - pushed) / noise_step
        seeds[:, :, -1:] = in_values - seeds[:, :, :-1].sum(axis=2, keepdims=True)
        total = np.zeros(expander.program.parameters.size)
        for steps in self._runs_of_steps(n_rows * seeds.shape[2]):
            inputs = np.zeros((len(sd[steps]), n_rows, seeds.shape[2]))
            inputs[:, :size] = parents[steps, :, None] + sd[steps, :, None] * np.eye(
                size, seeds.shape[2]
            )
            inputs[:, :size][:, self.is_logged] = np.exp(inputs[:, :size][:, self.is_logged])
            noise = inputs[:, 2 * size + 1 :]
            noise[:] = path.noise[steps, :, None]
            noise[:, :, size:-1] += noise_step[steps] * directions[steps]
            if (uniform := self.twist.uniform[np.arange(len(sd))[steps].clip(0, 1)] > 0).any():
                noise[uniform] = ndtr(noise[uniform])
            total += self._pull(self.move, steps, inputs, seeds[steps])
        return total

    def _at_nodes(
        self, members: Members, roots: FloatArray, nodes: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Pull back each group's weights, (T, G, nodes), less their sum at the path itself."""
        expander, total = self.expander, np.zeros(self.expander.program.parameters.size)
        weights[:, :, np.abs(nodes).sum(axis=0).argmin()] -= weights.sum(axis=2)
        places = self.moves.path.points, members, stacked(roots), nodes
        seeded = weights.reshape(len(weights), -1), total, 2 * expander.size
        if not _pull_at_nodes(self.weigh.wiring, expander.links, expander.y, *places, *seeded):
            raise self.weigh.error()
        return total

    def through_observations(self, moments: FloatArray, tilted: bool) -> FloatArray:
        """Return the derivatives in the packed parameters by way of the observations' forms.

        With ``tilted``, the moments must be the laws' own, for which the tilted laws then stand.
        """
        expander, refined = self.expander, self.refined
        total = np.zeros(expander.program.parameters.size)
        groups = expander.groups[WEIGH]
        all_roots = refined.roots or [roots_of(refined.smoothed, members) for members in groups]
        for members, roots in zip(groups, all_roots, strict=True):
            size = members.shape[1]
            if not (tilted and (found := tilted_chances(expander, refined, members, roots))):
                own, square = stacked(roots), (size + 1, size + 1)
                parts, scratch = np.empty((len(own), *square)), np.empty((3, *square))
                group_units.standardise_moments(moments, members, own, parts, scratch)
                weights = np.zeros((*roots.shape[:2], standard_nodes(size).shape[1]))
                _weigh_nodes(parts, weights.reshape(len(own), -1))
                found = standard_nodes(size), weights
            total += self._at_nodes(members, roots, *found)
        inputs = np.tile(self._points, 2 * expander.size // expander.span)[:, :, None]
        return total + self._pull(self.weigh, slice(None), inputs, moments[:, -1:, -1:])

    def through_fit(self, adjoints: Adjoints, tilted: bool = False) -> FloatArray:
        """Return the derivatives in the packed parameters."""
        return self.through_moves(adjoints) + self.through_observations(adjoints.moments, tilted)


def loglik_gradient(expander: Expander, refined: Refined) -> FloatArray:
    """Return the derivatives of the Gaussian model's log-likelihood in the packed parameters."""
    fit = Differentiator(expander, refined)
    return fit.through_fit(fit.through_recursion(1.0, None, -fit.covariances / 2), refined.tilted)
