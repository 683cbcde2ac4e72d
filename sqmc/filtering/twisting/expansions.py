"""A model near a path: linear moves, quadratic log densities, and the Gaussian laws that they give.

A quadratic is held as a *form* Q, and stands for -(v, 1)' Q (v, 1) / 2 at the offset v from the
path's point. Everything is found from the model's values, so it serves models that run on arrays
too. The graph says which second derivatives are zero, and those are never evaluated.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray, check_memory
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.compiler.jit import kernel
from sqmc.filtering.twisting import group_units, newton_passes
from sqmc.filtering.twisting.gaussian import (
    LOG_DETERMINANT,
    N_SCRATCH,
    Gaussian,
    flat_gaussian,
    offset_size,
)
from sqmc.interrupts import check_stop
from sqmc.kernels.quadratic import standard_nodes
from sqmc.statespace.compilation.analysis.curvature import curvature_of
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.wording import option

#: (G, g): the components of G groups of one size.
Members: TypeAlias = NDArray[np.int64]

#: Differences step by this share of a standard deviation, which leaves second ones ten digits.
NARROW = 1e-3
#: The model's values are held for this many nodes at a time.
_HELD_VALUES = 2**20
#: A quadratic with an entry this large has met an edge of the density.
_HUGE = 1e100


class Path(NamedTuple):
    """Points, (T, D), and the noise, (T, n), about which a model is expanded."""

    points: FloatArray
    noise: FloatArray


class Moves(NamedTuple):
    """The moves near a path, in the r directions of the noise that matter."""

    path: Path
    #: (T, D + 1, D + 1): takes a point's offset to that of the next move at zero noise.
    predictions: FloatArray
    #: (T, D + 1, r): the effect of the noise.
    noise_roots: FloatArray
    #: (T, n, r) and (T, r, n): the directions, and their reflections unless they are the axes.
    directions: FloatArray
    reflections: FloatArray
    #: (T, D): the effect of the path's own noise.
    pushes: FloatArray


class Solution(NamedTuple):
    """The proposal that is exact for some linear moves and quadratics, and their likelihood."""

    moves: Moves
    twist: Gaussian
    loglik: float
    #: (T, D + 1, D + 1): each step's quadratic with the next one's look-ahead added.
    psi: FloatArray


class Smoothed(NamedTuple):
    """The Gaussian smoothing laws of a `Solution`."""

    means: Path
    #: (T, D, D) and (T, n)
    covariances: FloatArray
    noise_sd: FloatArray
    #: (T, d): the slope of each step's log look-ahead in the result of its move.
    costates: FloatArray

    @property
    def sd(self) -> FloatArray:
        return np.sqrt(np.maximum(np.einsum("tii->ti", self.covariances), 0.0))


def times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def recentred(forms: FloatArray, shifts: FloatArray) -> FloatArray:
    """Return the same quadratics about points that have moved by ``shifts``, (T, D)."""
    forms = forms.copy()
    forms[:, :, -1] += times(forms[:, :, :-1], shifts)
    forms[:, -1, :] += times(forms[:, :-1].mT, shifts)
    return forms


def without_negative_curvature(forms: FloatArray, reflect: bool = False) -> FloatArray:
    """Return forms whose curvature has lost its negative eigenvalues, or only their signs."""
    values, vectors = np.linalg.eigh(forms[..., :-1, :-1])
    values, forms = np.abs(values) if reflect else np.maximum(values, 0.0), forms.copy()
    forms[..., :-1, :-1] = (vectors * values[..., None, :]) @ vectors.mT
    return forms


def add_by_group(total: FloatArray, members: Members, roots: FloatArray, forms: FloatArray) -> None:
    """Add forms in each group's standard units, (T, G, g + 1, g + 1), to those of whole points."""
    scratch = np.empty((3, *forms.shape[2:]))
    group_units.add_forms(total, members, stacked(roots), stacked(forms), scratch)


def stacked(matrices: FloatArray) -> FloatArray:
    """Return matrices for each step and group, (T, G, g, g), along one axis."""
    return np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[2:])


@kernel
def usable(scales: FloatArray, points: FloatArray) -> FloatArray:
    """Return scales on which differences stand clear of rounding, even where nothing varies."""
    result = np.empty(scales.shape)
    for index in np.ndindex(scales.shape):
        scale, size = scales[index], abs(points[index])
        varies = 0 < scale < np.inf
        result[index] = max(scale, 1e-7 * size) if varies else 1e-2 * (size if size > 0 else 1.0)
    return result


class Expander:
    """Evaluates one model and its observations, (T, k), near paths."""

    def __init__(
        self, program: Program, y: FloatArray, links: NDArray[np.int64] | None = None
    ) -> None:
        structure = program.structure
        self.program, self.y = program, y
        self.size, self.span = structure.dimension, offset_size(structure)
        self.n_noise = structure.n_noise
        remedy = (
            f"Use {option('proposal', 'bootstrap')}, whose memory does not grow with the series."
        )
        n_entries = (self.span + 1) * (16 * (self.span + 1) + 8 * self.n_noise)
        check_memory(8 * len(y) * n_entries, "Twisting", remedy)
        self.evaluator = Evaluator(program, (MOVE, WEIGH), 2**12)
        flat = flat_gaussian(structure, 0)._replace(base=np.zeros((0, self.n_noise)))
        self.links = flat.links if links is None else links
        self._flat = flat._replace(links=self.links).for_width(self.evaluator.block.shape[1])
        self.groups = {loop: self._groups(loop) for loop in (MOVE, WEIGH)}
        #: (T, n): which random numbers each step takes.
        counts = np.where(np.arange(len(y)), structure.n_uniforms, structure.n_initial_noise)
        self.taken = np.arange(self.n_noise) < counts[:, None]

    def _groups(self, loop: int) -> list[Members]:
        """Return the sets of a point's components that a loop bends in, gathered by size."""
        skip, found = self.span - self.size, curvature_of(self.program, loop)
        if found is None or (loop == MOVE and self.links.any()):
            return [np.arange(skip if loop == MOVE else 0, self.span)[None]]
        groups = found.groups + [(row,) for row in found.straight if loop == WEIGH]
        shift = skip if loop == MOVE else skip - self.size
        sizes = sorted({len(group) for group in groups})
        return [np.array([one for one in groups if len(one) == size]) + shift for size in sizes]

    def _call(self, passing: Callable[..., bool], base: FloatArray, *arguments: object) -> bool:
        check_stop()
        twist = self._flat._replace(base=base)
        return passing(twist, self.evaluator.frame, self.evaluator.rows, *arguments)

    def roll_out(
        self, noise: FloatArray, about: Path | None = None, feedback: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray] | None:
        """Return the points that some noise gives, (T, D, paths), and the log densities there.

        With feedback, the noise, (T, n, paths), is changed in place. None means the model raised.
        """
        points, fits = np.zeros((len(noise), self.span, noise.shape[2])), np.zeros_like(noise[:, 0])
        if about is None or feedback is None:
            about, feedback = Path(np.zeros((0, 0)), np.zeros((0, 0))), np.zeros((0, 0, 0))
        given = self.y, about.points, feedback, noise, points, fits
        return (points, fits) if self._call(newton_passes.roll_out, about.noise, *given) else None

    def moves(self, path: Path, scales: FloatArray, noise_scales: FloatArray) -> Moves:
        """Differentiate the moves, given the scales of the path's points and of its noise."""
        size, span, n_steps = self.size, self.span, len(self.y)
        own = usable(scales, path.points)[np.arange(-1, n_steps - 1), -size:]
        steps = NARROW * np.concatenate([own, usable(noise_scales, path.noise)], axis=1)
        slopes = np.empty((n_steps, size, size + self.n_noise + 1))
        if not self._call(newton_passes.differentiate, path.noise, path.points, steps, slopes):
            self.evaluator.raise_exception()
        # A slope is undefined at the edge of the model's domain, as for a stock that is still zero.
        if not np.isfinite(slopes.sum()):
            slopes[:, :, :-1] = np.nan_to_num(slopes[:, :, :-1], posinf=0.0, neginf=0.0)
        effects, rank = slopes[:, :, size:-1] * self.taken[:, None], min(size, self.n_noise)
        directions = np.broadcast_to(np.eye(rank), (n_steps, rank, rank))
        reflections = np.zeros((0, 0, 0))
        if self.n_noise > rank:
            raw, factors = np.linalg.qr(effects.mT, mode="raw")
            mirrors = np.triu(raw, 1) + np.eye(rank, self.n_noise)
            reflections = np.ascontiguousarray(mirrors * np.sqrt(factors)[:, :, None])
            directions = np.linalg.qr(effects.mT).Q
        predictions, noise_roots = (np.zeros((n_steps, span + 1, n)) for n in (span + 1, rank))
        state, pushes = slice(span - size, span), np.zeros((n_steps, span))
        noise_roots[:, state] = effects @ directions if reflections.size else effects
        pushes[:, state] = times(effects, path.noise)
        predictions[1:, state, state], predictions[:, -1, -1] = slopes[1:, :, :size], 1.0
        predictions[:, state, -1] = slopes[:, :, -1] - path.points[:, state] - pushes[:, state]
        if span > size:
            predictions[1:, :size, state] = np.eye(size)
            predictions[1:, :size, -1] = path.points[:-1, state] - path.points[1:, :size]
        return Moves(path, predictions, noise_roots, directions, reflections, pushes)

    def values(
        self,
        loop: int,
        path: Path,
        members: Members,
        roots: FloatArray,
        nodes: FloatArray,
        costates: FloatArray | None = None,
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Yield runs of steps, and the values at each group's nodes there, (steps, G, nodes).

        They are the log observation density, or the next move's result times its costate.
        """
        given, n_values = self.y if costates is None else costates, len(members) * nodes.shape[1]
        length = max(_HELD_VALUES // n_values, 1)
        for first in range(0, len(self.y), length):
            steps = slice(first, min(first + length, len(self.y)))
            values = np.zeros((steps.stop - first, n_values))
            arguments = (
                loop,
                given,
                path.points,
                members,
                stacked(roots[steps]),
                nodes,
                first,
                values,
            )
            if not self._call(newton_passes.at_nodes, path.noise, *arguments):
                self.evaluator.raise_exception()
            yield steps, values.reshape(len(values), len(members), -1)

    def project(
        self,
        loop: int,
        path: Path,
        members: Members,
        roots: FloatArray,
        costates: FloatArray | None = None,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the groups' quadratics in their standard units, and their roughness, (T, G).

        Each is relative to the value at the path. Where the model has an edge among the nodes, the
        quadratic is zero and the roughness infinite.
        """
        size = members.shape[1]
        forms, roughness = (
            np.empty((*roots.shape[:2], size + 1, size + 1)),
            np.empty(roots.shape[:2]),
        )
        for steps, values in self.values(
            loop, path, members, roots, standard_nodes(size), costates
        ):
            own = forms[steps].reshape(-1, size + 1, size + 1)
            newton_passes.project_rows(values.reshape(len(own), -1), own, roughness[steps].ravel())
        if not np.abs(forms).sum() + roughness.sum() < _HUGE:
            edged = ~(np.abs(forms).sum(axis=(2, 3)) + roughness < _HUGE)
            forms[edged], roughness[edged] = 0.0, np.inf
        return forms, roughness

    def log_densities(self, path: Path) -> FloatArray:
        """Return the log observation density at each of a path's points, (T,)."""
        nowhere = np.zeros((1, 1), np.int64), np.zeros((len(self.y), 1, 1, 1)), np.zeros((1, 1))
        return np.concatenate([own[:, 0, 0] for _, own in self.values(WEIGH, path, *nowhere)])

    def new_forms(self) -> FloatArray:
        return np.zeros((len(self.y), self.span + 1, self.span + 1))

    def solve(self, moves: Moves, forms: FloatArray, scales: FloatArray) -> Solution:
        """Run the backward recursion. Negative curvature is dropped where there is too much."""
        n_steps, full, rank = moves.noise_roots.shape
        twist = self._flat._replace(
            centre=moves.path.points + moves.pushes,
            gain=np.zeros((n_steps, rank, full)),
            root=np.zeros((n_steps, rank, rank)),
            form=self.new_forms(),
            tails=np.zeros((n_steps, 3)),
            base=moves.path.noise,
            reflections=moves.reflections,
        )
        psi, scratch, last = forms.copy(), np.zeros((N_SCRATCH, full, full)), n_steps
        arrays = twist, psi, moves.predictions, moves.noise_roots, scratch
        while (failed := newton_passes.backward(*arrays, min(last, n_steps - 1))) >= 0:
            if failed == last or not np.isfinite(psi[failed]).all():
                raise FloatingPointError("the look-ahead overflows")
            sizes = np.append(usable(scales[failed], moves.path.points[failed]), 1.0)
            units = np.outer(sizes, sizes)
            psi[failed], last = without_negative_curvature(psi[failed] * units) / units, failed
        first = moves.predictions[0, :, -1]
        loglik = twist.tails[:, LOG_DETERMINANT].sum() - first @ twist.form[0] @ first / 2
        return Solution(moves, twist, float(loglik), psi)

    def smooth(self, solution: Solution) -> Smoothed:
        """Run the twisted linear moves on means and covariances."""
        moves, twist, *_ = solution
        (n_steps, full, rank), directions = moves.noise_roots.shape, moves.directions
        means, covariances = np.empty((n_steps, full)), np.empty((n_steps, full - 1, full - 1))
        noise = costates, pushes, variances = tuple(
            np.zeros((n_steps, n)) for n in (self.size, rank, rank)
        )
        given = twist, moves.predictions, moves.noise_roots, means, covariances, noise
        newton_passes.forward(*given, np.empty((4, full, full)))
        if moves.reflections.size:
            spread = np.square(directions @ twist.root.mT) - np.square(directions)
            pushes, variances = times(directions, pushes), np.maximum(1 + spread.sum(axis=2), 0.0)
        path = Path(moves.path.points + means[:, :-1], pushes)
        return Smoothed(path, covariances, np.sqrt(variances), costates)
