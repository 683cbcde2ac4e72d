"""The exact filter and smoother of any model that is linear and Gaussian."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, check_memory
from sqmc.compiler.calling import MOVE, OBSERVE, WEIGH
from sqmc.errors import warn
from sqmc.filtering.exact.coefficients import LinearLaw
from sqmc.filtering.exact.coefficients import NoExactFilterError as NoExactFilterError
from sqmc.filtering.exact.probes import predict
from sqmc.filtering.exact.square_root import (
    CANCELLED,
    CLEAR,
    Affine,
    Gaussians,
    Laws,
    filter_steps,
    smooth_steps,
)
from sqmc.filtering.results import ExactResult
from sqmc.filtering.starts import conflict_given
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import index_of, label_warnings, prepare
from sqmc.statespace.model import Model
from sqmc.statespace.placement import Placement, UnidentifiedError, unidentified_error
from sqmc.statespace.stepping import component_names
from sqmc.wording import at_step

LOOPS = (MOVE, WEIGH, OBSERVE)
#: Steps are taken in pieces whose arrays hold about this many numbers, to bound the memory used
#: and to let Ctrl-C through.
_PIECE = 2**18


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KalmanResult(ExactResult):
    """Exact filtering and smoothing moments. See also `ExactResult`.

    Attributes
    ----------
    cov, smoothed_cov : ndarray, shape (T, d, d)
        Each state's covariance, given the observations up to it and given all of them.
    smoothed_mean, smoothed_var : ndarray, shape (T, d)
    """

    cov: FloatArray
    smoothed_mean: FloatArray
    smoothed_var: FloatArray
    smoothed_cov: FloatArray


def _check_linear(move: LinearLaw, observation: LinearLaw, laws: Laws, stop: int) -> None:
    """Refuse a model that departs from its coefficients where the states lie, up to step ``stop``.

    ``laws`` holds the filtering laws of the steps, after that of the step before them.
    """
    root = np.ascontiguousarray(laws.root[:, :, laws.free.shape[1] :])
    previous, filtered = Gaussians(laws.mean[:-1], root[:-1]), Gaussians(laws.mean[1:], root[1:])
    predicted = predict(move.coefficients, previous)
    checks = [
        move.first_fault(previous),
        observation.first_fault(previous, predicted),
        observation.first_fault(previous, filtered),
    ]
    if faults := [fault for fault in checks if fault is not None and fault[0] <= stop]:
        raise min(faults, key=lambda fault: fault[0])[1]


def read_move(evaluator: Evaluator, start: int, n_steps: int) -> LinearLaw:
    """Return the law of the state at some steps."""
    return LinearLaw(
        evaluator, MOVE, start, np.ones((n_steps, evaluator.structure.dimension), bool)
    )


def reach_of(observations: Iterable[Affine]) -> FloatArray:
    """Return the largest that each of the observation's coefficients gets, (k, 2d)."""
    return np.fmax.reduce([np.fmax.reduce(np.abs(one.slope)) for one in observations])


def flat_move(move: LinearLaw) -> Affine:
    """Return a move in which step 0 copies its diffuse components from a state before it."""
    intercept, slope, root = move.coefficients
    # Only rounding keeps a coefficient such as sin(pi) from zero, and it would identify a flat
    # direction. The product around a loop of two components does not depend on their units.
    loops = np.abs(slope * slope.mT)
    slope, root = np.where((loops > 0) & (loops < CANCELLED**2), 0.0, slope), root.copy()
    if move.start == 0:
        slope[0], root[0, list(move.evaluator.structure.diffuse)] = np.eye(move.size), 0.0
    return Affine(intercept, slope, root)


def _blank_laws(n_steps: int, size: int, q: int) -> Laws:
    mean, root = np.zeros((n_steps, size)), np.zeros((n_steps, size, q + size))
    deferred, sizes = np.zeros((n_steps, q, q + 1)), np.zeros((n_steps, q + size, q))
    return Laws(mean, root, np.zeros((n_steps, q), bool), deferred, sizes)


class Piece(NamedTuple):
    """What the filter found over n steps. Its ``laws`` start with those of the step before."""

    lines: tuple[Affine, Affine, FloatArray, FloatArray]
    laws: Laws
    backward: Affine
    increments: FloatArray

    def settled(self) -> tuple[Laws, FloatArray]:
        """Return the laws and increments that each step would have if it were the last."""
        waiting = np.flatnonzero(self.laws.deferred[1:].any(axis=(1, 2)))
        if not waiting.size:
            return self.laws, self.increments
        laws, increments = copy.deepcopy(self.laws), self.increments.copy()
        *model, y = self.lines
        nothing = Affine(*(part[:0] for part in self.backward))
        filter_steps(*model, y[: waiting[-1] + 1], self.laws, laws, nothing, increments, 0)
        return laws, increments

    def for_smoother(self) -> list[tuple[Gaussians, Affine]]:
        """Return the states and backward steps, without the unknowns once they are solved for."""
        q, n_wide = self.laws.free.shape[1], int(self.laws.free[:-1].any(axis=1).sum())
        parts = []
        for rows, first in (slice(n_wide), 0), (slice(n_wide, None), q):
            intercept, *matrices = (part[rows, first:] for part in self.backward)
            slope, root = matrices[0][:, :, first:], matrices[1][:, :, : intercept.shape[1]]
            states = self.laws.mean[1:][rows], self.laws.root[1:][rows, :, first:]
            whole = map(np.ascontiguousarray, (*states, intercept, slope, root))
            parts.append((Gaussians(next(whole), next(whole)), Affine(*whole)))
        return [part for part in parts if len(part[0].mean)]


def take_piece(
    lines: tuple[Affine, Affine, FloatArray, FloatArray],
    diffuse: tuple[int, ...],
    before: Laws | None,
    n_left: int,
    smooths: bool,
) -> tuple[Piece, int]:
    """Filter on from the last piece's laws. Return a piece, and how many of its steps were taken.

    It has columns for the flat unknowns if any is free as it starts.
    """
    n_steps, size = lines[0].intercept.shape
    q = len(diffuse) * (before is None or bool(before.free[-1].any()))
    laws = _blank_laws(n_steps + 1, size, q)
    if before is not None:
        for part, earlier in zip(laws, before, strict=True) if q else ():
            part[0] = earlier[-1]
        laws.mean[0], laws.root[0, :, q:] = before.mean[-1], before.root[-1, :, -size:]
    elif q:
        laws.root[0, diffuse, range(q)], laws.free[0] = 1.0, True
    n_kept, width = n_steps * smooths, q + size
    backward = Affine(np.zeros((n_kept, width)), *np.zeros((2, n_kept, width, width)))
    increments = np.empty(n_steps)
    n_taken = filter_steps(*lines, laws, laws, backward, increments, n_left - 1)
    return Piece(lines, laws, backward, increments), n_taken


def piece_length(size: int, n_observed: int) -> int:
    """Return the most steps that a piece should have."""
    return _PIECE // (2 * size + n_observed + 1) ** 2 + 1


def _forward(program: Program, y: FloatArray, smooths: bool) -> Iterator[Piece]:
    """Run the filter, reading the coefficients and checking them a piece at a time."""
    diffuse, length = (
        program.structure.diffuse,
        piece_length(program.structure.dimension, y.shape[1]),
    )
    if diffuse:
        program = program.placed(Placement.standard(program.structure))
    evaluator = Evaluator(program, LOOPS, 1)
    observations: Iterable[LinearLaw] = (
        LinearLaw(evaluator, OBSERVE, start, ~np.isnan(y[start : start + length]))
        for start in range(0, len(y), length)
    )
    before, reach = None, np.zeros((0, 0))
    if diffuse:  # A coefficient is weak beside what it will be at any later step.
        observations = list(observations)
        reach = reach_of(one.coefficients for one in observations)
    for observation in observations:
        check_stop()
        start, rows = observation.start, y[observation.start :][:length]
        move = read_move(evaluator, start, len(rows))
        is_flat = diffuse and (before is None or before.free[-1].any())
        lines = flat_move(move) if is_flat else move.coefficients, observation.coefficients
        piece, n_taken = take_piece((*lines, reach, rows), diffuse, before, len(y) - start, smooths)
        _check_linear(move, observation, piece.laws, start + n_taken)
        if n_taken < len(rows):
            raise ValueError(
                f"The observation {at_step(start + n_taken)} has a singular covariance, and so no "
                "density. Give it some noise."
            )
        yield piece
        before = piece.laws


def smooth(pieces: list[tuple[Gaussians, Affine]]) -> Gaussians:
    """Return the laws given all the observations, from what `Piece.for_smoother` gives."""
    n_steps, (_, size, widest) = sum(len(one.mean) for one, _ in pieces), pieces[0][0].root.shape
    smoothed = Gaussians(np.empty((n_steps, size)), np.zeros((n_steps, size, widest)))
    z_mean, z_root = np.zeros(size), np.eye(size)
    for states, backward in reversed(pieces):
        check_stop()
        if n_unknowns := states.root.shape[2] - len(z_mean):  # They have been solved for.
            z_mean, z_root = np.pad(z_mean, (n_unknowns, 0)), np.pad(z_root, (n_unknowns, 0))
        n_steps -= len(states.mean)
        smooth_steps(
            states, backward, z_mean, z_root, Gaussians(*(part[n_steps:] for part in smoothed))
        )
    return smoothed


class Solution(NamedTuple):
    """The filter's findings. The state is ``mean + root @ normals + flat @ unknowns``."""

    increments: FloatArray
    filtered: Gaussians
    #: (n, d, q), for the first n steps. After them nothing is flat.
    flat: FloatArray
    #: Each piece's states in terms of (unknowns, z), and the smoother's steps for those.
    pieces: list[tuple[Gaussians, Affine]]

    def covariances(self) -> FloatArray:
        """Return the filter's covariances, (T, d, d), infinite where a start is still flat."""
        cov, growth = self.filtered.root @ self.filtered.root.mT, self.flat @ self.flat.mT
        grows = np.abs(growth) > CLEAR * (np.abs(self.flat) @ np.abs(self.flat).mT)
        cov[: len(grows)][grows] = np.copysign(np.inf, growth[grows])
        return cov

    def smoothed(self) -> Gaussians:
        """Return the laws given all the observations."""
        return smooth(self.pieces)


def _unidentified(program: Program, pieces: list[Piece]) -> UnidentifiedError:
    """Trace the unknowns that are still free back to the components that they started as."""
    free = pieces[-1].laws.free[-1]
    effects = terms = np.eye(len(free))[:, free]
    for piece in reversed(pieces):
        for slope in piece.backward.slope[::-1, : len(free), : len(free)]:
            effects, terms = slope @ effects, np.abs(slope) @ terms
    loose = (np.abs(effects) > CLEAR * terms).any(axis=1)
    return unidentified_error(program.model, np.array(program.structure.diffuse)[loose])


@np.errstate(all="ignore")  # A model that is not linear overflows before it is refused.
def solve(program: Program, y: FloatArray) -> Solution:
    """Filter observations (T, k), or raise as `kalman_filter` does."""
    pieces, size = list(_forward(program, y, smooths=True)), program.structure.dimension
    if pieces[-1].laws.free[-1].any():
        raise _unidentified(program, pieces)
    laws, settled = zip(*(piece.settled() for piece in pieces), strict=True)
    increments = np.concatenate([piece.increments for piece in pieces])
    q = len(program.structure.diffuse)
    flat = np.concatenate([one.root[1:, :, :q] for one in laws if one.free.shape[1] == q])
    return Solution(
        # The likelihood so far is that of the earlier steps, and of this one settled.
        increments + np.diff(np.concatenate(settled) - increments, prepend=0.0),
        Gaussians(
            np.concatenate([one.mean[1:] for one in laws]),
            np.concatenate([one.root[1:, :, -size:] for one in laws]),
        ),
        flat[: np.flatnonzero(flat.any(axis=(1, 2))).max(initial=-1) + 1],
        [part for piece in pieces for part in piece.for_smoother()],
    )


@np.errstate(all="ignore")
def log_likelihood(program: Program, y: FloatArray) -> float:
    """Return the log-likelihood of observations (T, k), or raise as `kalman_filter` does."""
    total = 0.0
    for piece in _forward(program, y, smooths=False):
        total += float(piece.increments.sum())
    if piece.laws.free[-1].any():
        raise _unidentified(program, list(_forward(program, y, smooths=True)))
    return total


def kalman_filter(model: Model, y: ArrayLike) -> KalmanResult:
    """Return the exact likelihood and moments of a linear Gaussian model.

    The model may be any class whose laws are Gaussian, with means that are linear in the state.
    The coefficients are read from its methods at each step, so they may vary with time. For
    forecasts, append rows of NaN to ``y``. Any noise may be singular or zero, and the start as
    wide as you like. With a `Diffuse` start, a variance is infinite until the data have fixed it.

    Parameters
    ----------
    model : Model
    y : array_like, shape (T,) or (T, k)
        The observations, with NaN for missing values.

    Returns
    -------
    KalmanResult

    Raises
    ------
    ValueError
        If the model is not linear and Gaussian, or the data cannot identify a diffuse component.
    """
    program, values = prepare(model, y)
    size, n_steps = program.structure.dimension, len(values)
    if program.structure.simulator:
        raise NoExactFilterError(
            f"The Kalman filter needs a Gaussian transition, but {type(model).__name__}'s is a "
            "simulator. Use sqmc.loglik."
        )
    if program.structure.simulated_start:
        raise NoExactFilterError(
            f"The Kalman filter needs a Gaussian law at step 0, but {type(model).__name__}'s state "
            "there is simulated. Return that law from initial(self), or use sqmc.loglik."
        )
    check_memory(72 * n_steps * size**2, "The Kalman filter", "Use a shorter series.")
    solution = solve(program, values)
    smoothed, cov = solution.smoothed(), solution.covariances()
    conflicts = conflict_given(program, smoothed.mean[0], smoothed.root[0], exact=True)
    return KalmanResult(
        mean=solution.filtered.mean,
        var=np.einsum("tii->ti", cov).copy(),
        index=index_of(y),
        components=component_names(model),
        warnings=(*label_warnings(model, y), *warn(conflicts)),
        loglik=float(solution.increments.sum()),
        increments=solution.increments,
        cov=cov,
        smoothed_mean=smoothed.mean,
        smoothed_var=np.square(smoothed.root).sum(axis=2),
        smoothed_cov=smoothed.root @ smoothed.root.mT,
    )
