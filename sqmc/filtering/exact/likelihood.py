"""The likelihood and gradient of a model whose graph shows that it is linear and Gaussian."""

import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE
from sqmc.filtering.exact import kalman, sequential
from sqmc.filtering.exact.coefficients import LinearLaw
from sqmc.filtering.exact.square_root import Affine
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

#: A value is found a piece at a time if the coefficients of all the steps are more than this.
_MOST_ENTRIES = 2**24
#: A kernel returns after about this many operations, to let Ctrl-C through.
_STRETCH = 2**27
#: A start this many times wider than the data leave it gives a flat start's gradient, to within
#: the square of its inverse.
_WIDE = 1e5


def _n_distinct(program: Program, loop: int, n_steps: int) -> int:
    return n_steps if program.loops.fact_finder.varies(loop) else min(n_steps, 2)


def _read(program: Program, y: FloatArray) -> tuple[LinearLaw, LinearLaw]:
    """Read the move and the observation. One that never changes is read at steps 0 and 1."""
    evaluator, present = Evaluator(program, kalman.LOOPS, 1), ~np.isnan(y)
    if _n_distinct(program, OBSERVE, len(y)) < len(y):
        present = np.array([present[0], present[1:].any(axis=0)])
    move = kalman.read_move(evaluator, 0, _n_distinct(program, MOVE, len(y)))
    return move, LinearLaw(evaluator, OBSERVE, 0, present)


def _at_steps(law: Affine, steps: range) -> Affine:
    return Affine(*(part.take(steps, axis=0, mode="clip") for part in law))


def _gathered(slopes: FloatArray, n_rows: int) -> FloatArray:
    """Return slopes in this many rows, the last of which served all the later ones."""
    return slopes if len(slopes) == n_rows else np.add.reduceat(slopes, range(n_rows))


class _System(NamedTuple):
    """A model as `sequential` takes it, where each observation has a noise of its own.

    After x_t, its state holds x_{t-1} if the observation sees that, and then the observation's
    noise if that is correlated.
    """

    move: Affine
    observation: Affine
    #: Where each of those starts.
    previous: int
    noise: int
    #: How many rows the model's own move has.
    n_moves: int

    @classmethod
    def of(cls, move: Affine, observation: Affine, sees_previous: bool) -> "_System":
        size, (intercept, slope, root) = move.intercept.shape[1], observation
        n_observed, noise = intercept.shape[1], size * (1 + sees_previous)
        is_correlated = bool(np.count_nonzero(root) > np.count_nonzero(root.diagonal(0, 1, 2)))
        if not (sees_previous or is_correlated):
            return cls(
                move, Affine(intercept, slope[:, :, size:].copy(), root), size, size, len(move.root)
            )
        width, loadings = noise + is_correlated * n_observed, np.roll(slope, size, 2)[:, :, :noise]
        steps = range(max(len(move.root), len(root) * is_correlated))
        wider = Affine(np.zeros((len(steps), width)), *np.zeros((2, len(steps), width, width)))
        for part, own in zip(wider, _at_steps(move, steps), strict=True):
            part[tuple(map(slice, own.shape))] = own
        wider.slope[:, size:noise, :size] = np.eye(noise - size, size)
        if is_correlated:
            wider.root[:, noise:, noise:] = _at_steps(observation, steps).root
            loadings = np.dstack([loadings, np.broadcast_to(np.eye(n_observed), root.shape)])
            root = np.zeros_like(root)
        return cls(wider, Affine(intercept, loadings.copy(), root), size, noise, len(move.root))

    def _stretches(self, start: int, y: FloatArray) -> list[tuple[int, int]]:
        width = self.move.intercept.shape[1]
        length = _STRETCH // (width**2 * (width + y.shape[1])) + 1
        return [(first, min(first + length, len(y))) for first in range(start, len(y), length)]

    def new_track(self, n_steps: int) -> sequential.Track:
        n_rows, width = n_steps + 1, self.move.intercept.shape[1]
        return sequential.Track(
            np.zeros((n_rows, width)), np.zeros((n_rows, width, width)), np.zeros(n_rows, np.int64)
        )

    def filter(self, y: FloatArray, start: int, track: sequential.Track) -> float:
        """Return the log-likelihood of the steps from ``start`` on."""
        total = 0.0
        for stretch in self._stretches(start, y):
            check_stop()
            total += sequential.forward(self.move, self.observation, y, *stretch, track)
        return total

    def slopes(self, y: FloatArray, track: sequential.Track) -> tuple[Affine, Affine]:
        """Return the slopes in the coefficients that this was made of."""
        move, seen = (Affine(*map(np.zeros_like, law)) for law in (self.move, self.observation))
        size, noise, width = self.previous, self.noise, self.move.intercept.shape[1]
        adjoint = sequential.Adjoint(np.zeros(width), np.zeros(width), np.zeros((width, width)))
        for stretch in reversed(self._stretches(0, y)):
            check_stop()
            sequential.backward(
                self.move, self.observation, y, *stretch, track, adjoint, move, seen
            )
        loadings = np.zeros((*seen.intercept.shape, 2 * size))
        loadings[:, :, size:] = seen.slope[:, :, :size]
        loadings[:, :, : noise - size] = seen.slope[:, :, size:noise]
        root = move.root[:, noise:, noise:] if noise < width else seen.root
        own = move.intercept[:, :size], move.slope[:, :size, :size], move.root[:, :size, :size]
        return (
            Affine(*(_gathered(part, self.n_moves) for part in own)),
            Affine(seen.intercept, loadings, _gathered(root, len(loadings))),
        )


def _opening(
    move: LinearLaw, observation: Affine, y: FloatArray, smooths: bool
) -> list[kalman.Piece] | None:
    """Take the steps that solve for a diffuse start, or return None if none do.

    Only the last piece is kept, unless it ``smooths``.
    """
    diffuse, flat = move.evaluator.structure.diffuse, kalman.flat_move(move)
    reach, most = kalman.reach_of([observation]), kalman.piece_length(move.size, y.shape[1])
    pieces: list[kalman.Piece] = []
    start, increments = 0, list[FloatArray]()
    while start < len(y):
        check_stop()
        steps = range(len(y))[start:][: min(start + len(diffuse) + 1, most)]
        lines = _at_steps(flat, steps), _at_steps(observation, steps), reach, y[start : steps.stop]
        before = pieces[-1].laws if pieces else None
        piece, n_taken = kalman.take_piece(lines, diffuse, before, len(y) - start, smooths)
        if n_taken < len(steps):
            return None
        pieces, start = [*pieces * smooths, piece], steps.stop
        increments.append(piece.increments)
        if not piece.laws.free[-1].any():
            return [*pieces[:-1], piece._replace(increments=np.concatenate(increments))]
    return None


def _after_opening(system: _System, y: FloatArray, last: kalman.Piece) -> float:
    track, size = system.new_track(0), system.previous
    track.mean[0, :size] = last.laws.mean[-1]
    track.roots[0, :size, :size] = last.laws.root[-1, :, -size:].T
    return float(last.increments.sum()) + system.filter(y, len(last.increments), track)


def _widely_started(move: Affine, pieces: list[kalman.Piece], diffuse: list[int]) -> Affine:
    """Return a move whose diffuse components start from a wide law, where the data put them."""
    smoothed = kalman.smooth([part for piece in pieces for part in piece.for_smoother()])
    centre, spread = smoothed.mean[0, diffuse], np.linalg.norm(smoothed.root[0, diffuse], axis=1)
    # Where the data fix a component exactly, any width that stands clear of rounding will do.
    widths = _WIDE * spread + np.abs(centre) + np.linalg.norm(move.root[-1, diffuse], axis=1)
    intercept, root = move.intercept.copy(), move.root.copy()
    intercept[0, diffuse], root[0, diffuse, diffuse] = centre, np.where(widths > 0, widths, 1.0)
    return Affine(intercept, move.slope, root)


@np.errstate(all="ignore")
def log_likelihood(program: Program, y: FloatArray) -> float:
    """Return the log-likelihood of observations (T, k), or raise as `kalman_filter` does."""
    structure, total = program.structure, math.nan
    n_steps = max(_n_distinct(program, loop, len(y)) for loop in (MOVE, OBSERVE))
    if n_steps * (structure.dimension + y.shape[1]) ** 2 <= _MOST_ENTRIES:
        move, seen = _read(program, y)
        system = _System.of(move.coefficients, seen.coefficients, structure.sees_previous)
        if not structure.diffuse:
            total = system.filter(y, 0, system.new_track(0))
        elif pieces := _opening(move, seen.coefficients, y, smooths=False):
            total = _after_opening(system, y, pieces[-1])
    # The general filter says what is wrong, if anything is.
    return total if math.isfinite(total) else kalman.log_likelihood(program, y)


@np.errstate(all="ignore")
def log_likelihood_and_gradient(program: Program, y: FloatArray) -> tuple[float, FloatArray]:
    """Return the log-likelihood, and its derivative in the packed parameters."""
    (move, seen), structure = _read(program, y), program.structure
    system = _System.of(move.coefficients, seen.coefficients, structure.sees_previous)
    track, diffuse, total = system.new_track(len(y)), list(structure.diffuse), math.nan
    if not diffuse:
        total = system.filter(y, 0, track)
    elif pieces := _opening(move, seen.coefficients, y, smooths=True):
        total = _after_opening(system, y, pieces[-1])
        wide = _widely_started(move.coefficients, pieces, diffuse)
        system = _System.of(wide, seen.coefficients, structure.sees_previous)
        system.filter(y, 0, track)
    if not math.isfinite(total):
        return kalman.log_likelihood(program, y), np.full(len(program.parameters), math.nan)
    in_move, in_observation = system.slopes(y, track)
    return total, move.pull_back(in_move) + seen.pull_back(in_observation)
