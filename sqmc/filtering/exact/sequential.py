"""A quick Kalman filter for the likelihood, and a backward pass for its gradient.

The model is x_t = c + F x_{t-1} + G w and y_ti = b_i + h_i x_t + sd_i v_i. As in `square_root`, the
state is m + L z, and a step rotates its normals. Here the observations come one at a time (Koopman
and Durbin, 2000), so a step's work is linear in their number, and gaps cost nothing::

               w    z           z'                     v_i    z          e   z'
    x_t      [ G   F L ]  ->  [ L'  0 ]       y_ti   [ sd_i  h L ]  ->  [ s   0  ]
                                              x_t    [  0     L  ]      [ K   L' ]

The rotations do not depend on the data. Once L repeats itself they are kept, and only m moves.

Backwards, let r be the log-likelihood's slope in the state's mean, and u that in b_i. By Fisher's
identity the slope in a coefficient is r, or u, times the smoothed value of what it multiplies, less
the covariance of the two over repeated data (Koopman and Shephard, 1992). Undoing the rotations
gives both, with no inverse. So noise may be zero, and the start wide.

Each matrix that is rotated is held transposed, so that a rotation runs along two rows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.jit import inline, kernel, lean_kernel
from sqmc.filtering.exact.square_root import CANCELLED, Affine
from sqmc.kernels.dense import dot

#: A recursion that changes by less than this share in a step has converged.
_STEADY = 1e-13
#: Squares between this and its inverse have neither underflowed nor overflowed.
_TINY = 1e-280


class Track(NamedTuple):
    """The filtering laws before each of n steps and after the last. One row holds the latest."""

    mean: FloatArray  # (n + 1, d)
    #: The distinct values of L', and which of them each step has.
    roots: FloatArray  # (n + 1, d, d)
    which: NDArray[np.int64]  # (n + 1,)


class _Step(NamedTuple):
    """What one step does, apart from the data."""

    #: A row for each of the normals w and z, and one for v_i. It ends with L' in the first d.
    columns: FloatArray  # (2d + 1, d)
    gains: FloatArray  # (k, d)
    #: Each s, or zero for a gap.
    sds: FloatArray  # (k,)
    #: Each rotation's two normals, and its cosine and sine.
    pairs: NDArray[np.int64]
    angles: FloatArray
    #: How many rotations come before each observation, and how many there are.
    counts: NDArray[np.int64]  # (k + 1,)


@kernel
def _blank_step(size: int, n_observed: int) -> _Step:
    most = size * (2 * size + n_observed)
    return _Step(
        np.zeros((2 * size + 1, size)),
        np.zeros((n_observed, size)),
        np.zeros(n_observed),
        np.empty((most, 2), np.int64),
        np.empty((most, 2)),
        np.zeros(n_observed + 1, np.int64),
    )


@inline
def _at(law: Affine, t: int) -> int:
    """Return a step's row of coefficients. The last row serves all later steps."""
    return min(t, len(law.intercept) - 1)


@inline
def _clean_dot(left: FloatArray, right: FloatArray, first: int) -> float:
    total = terms = 0.0
    for i in range(first, len(left)):
        total += left[i] * right[i]
        terms += abs(left[i] * right[i])
    return 0.0 if abs(total) < CANCELLED * terms else total


@inline
def _add(factor: float, source: FloatArray, target: FloatArray) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@inline
def _rotate(step: _Step, count: int, own: int, other: int, a: float, b: float, first: int) -> float:
    """Turn two normals so that a row's entries (a, b) become (length, 0). Return the length."""
    square = a * a + b * b
    length = math.sqrt(square) if _TINY < square < 1 / _TINY else math.hypot(a, b)
    cosine, sine, columns = a / length, b / length, step.columns
    step.pairs[count, 0], step.pairs[count, 1] = own, other
    step.angles[count, 0], step.angles[count, 1] = cosine, sine
    for i in range(first, columns.shape[1]):
        kept, lost = columns[own, i], columns[other, i]
        rest = cosine * lost - sine * kept
        columns[own, i] = cosine * kept + sine * lost
        columns[other, i] = 0.0 if abs(rest) < CANCELLED * abs(sine * kept) else rest
    return length


@lean_kernel
def _find_step(
    move: Affine, observation: Affine, y: FloatArray, t: int, root: FloatArray, step: _Step
) -> float:
    """Work out step t from the last L'. Return the log of its density's constant."""
    columns, size, count, own = step.columns, len(root), 0, 0
    slope, noise = move.slope[_at(move, t)], move.root[_at(move, t)]
    for j in range(size):
        first = 0
        while first < size and root[j, first] == 0.0:
            first += 1
        for i in range(size):
            columns[j, i], columns[size + j, i] = noise[i, j], _clean_dot(slope[i], root[j], first)
    for i in range(size):
        for j in range(own + 1, 2 * size):
            if columns[j, i] != 0.0:
                columns[own, i] = _rotate(
                    step, count, own, j, columns[own, i], columns[j, i], i + 1
                )
                columns[j, i], count = 0.0, count + 1
        own += columns[own, i] != 0.0  # An echelon is unique even if singular, so it can repeat.
    slope, noise = observation.slope[_at(observation, t)], observation.root[_at(observation, t)]
    constant = 0.0
    for i in range(y.shape[1]):
        step.counts[i], step.sds[i] = count, 0.0
        if not math.isnan(y[t, i]):
            columns[2 * size], sd = 0.0, noise[i, i]
            for j in range(own - 1, -1, -1):
                entry = _clean_dot(slope[i], columns[j], j)
                if entry != 0.0:
                    sd, count = _rotate(step, count, 2 * size, j, sd, entry, j), count + 1
            for j in range(size):
                step.gains[i, j] = columns[2 * size, j]
            step.sds[i], constant = sd, constant - math.log(abs(sd) * math.sqrt(2 * math.pi))
    step.counts[-1] = count
    return constant


@inline
def _move_mean(
    move: Affine,
    observation: Affine,
    y: FloatArray,
    t: int,
    step: _Step,
    before: FloatArray,
    after: FloatArray,
    errors: FloatArray,
) -> None:
    """Take the mean through step t, and find each e."""
    row = _at(move, t)
    for i in range(len(after)):
        after[i] = move.intercept[row, i] + dot(move.slope[row, i], before)
    row = _at(observation, t)
    for i in range(len(errors)):
        errors[i] = 0.0
        if step.sds[i] != 0.0:
            error = y[t, i] - observation.intercept[row, i] - dot(observation.slope[row, i], after)
            errors[i] = error * (1.0 / step.sds[i])
            _add(errors[i], step.gains[i], after)


@inline
def _repeats(law: Affine, t: int) -> bool:
    """Whether step t has the slopes and noise of the step before."""
    same = True
    for i in range(law.slope.shape[1] if t < len(law.intercept) else 0):
        for j in range(law.slope.shape[2]):
            same &= law.slope[t, i, j] == law.slope[t - 1, i, j]
        for j in range(law.root.shape[2]):
            same &= law.root[t, i, j] == law.root[t - 1, i, j]
    return same


@lean_kernel
def _is_like_last(move: Affine, observation: Affine, y: FloatArray, t: int) -> bool:
    for i in range(y.shape[1]):
        if math.isnan(y[t, i]) != math.isnan(y[t - 1, i]):
            return False
    return _repeats(move, t) and _repeats(observation, t)


@lean_kernel
def _is_steady(step: _Step, root: FloatArray) -> bool:
    """Whether a step leaves L as it was. The gains set the scale of entries that tend to zero."""
    for i in range(len(root)):
        scale = 0.0
        for k in range(len(step.sds)):
            scale = max(scale, abs(step.gains[k, i]) if step.sds[k] != 0.0 else 0.0)
        for j in range(len(root)):
            if not abs(step.columns[j, i] - root[j, i]) <= _STEADY * (abs(root[j, i]) + scale):
                return False
    return True


@kernel
def forward(
    move: Affine, observation: Affine, y: FloatArray, start: int, stop: int, track: Track
) -> float:
    """Return the log-likelihood of some steps, which is not finite if one has no density."""
    size, last = track.mean.shape[1], len(track.mean) - 1
    step, errors, mean = _blank_step(size, y.shape[1]), np.empty(y.shape[1]), np.empty(size)
    total, constant, steady = 0.0, 0.0, False
    for t in range(start, stop):
        old, new = min(t, last), min(t + 1, last)
        track.which[new] = which = track.which[old]
        if not (steady and _is_like_last(move, observation, y, t)):
            constant = _find_step(move, observation, y, t, track.roots[which], step)
            steady = _is_steady(step, track.roots[which])
            if not steady:
                track.which[new] = which = min(which + 1, last)
                for j in range(size):
                    for i in range(size):
                        track.roots[which, j, i] = step.columns[j, i]
        _move_mean(move, observation, y, t, step, track.mean[old], mean, errors)
        for i in range(size):
            track.mean[new, i] = mean[i]
        total += constant - 0.5 * dot(errors, errors)
    return total


@inline
def _undo(step: _Step, first: int, stop: int, columns: FloatArray, length: int) -> None:
    """Undo some of the rotations, on the first entries of each normal's row."""
    for count in range(stop - 1, first - 1, -1):
        own, other = step.pairs[count, 0], step.pairs[count, 1]
        cosine, sine = step.angles[count, 0], step.angles[count, 1]
        for i in range(length):
            kept, lost = columns[own, i], columns[other, i]
            columns[own, i] = cosine * kept - sine * lost
            columns[other, i] = cosine * lost + sine * kept


class _Covariances(NamedTuple):
    """One step's covariances of r with x_{t-1} and w, and of each u with x_t and v."""

    previous: FloatArray  # (d, d)
    move_noise: FloatArray  # (d, d)
    state: FloatArray  # (k, d)
    noise: FloatArray  # (k, k)


@lean_kernel
def _find_covariances(
    slope: FloatArray,
    loadings: FloatArray,
    root: FloatArray,
    step: _Step,
    cross: FloatArray,
    work: FloatArray,
    found: _Covariances,
) -> bool:
    """Take ``cross``, the covariance of z with r, back a step. Return whether it is unchanged.

    Each normal's row of ``work`` holds its covariances with r, with x_t and with the u so far.
    """
    size, n_observed = len(root), len(step.sds)
    work[:] = 0.0
    for j in range(size):
        for i in range(size):
            work[j, i], work[j, size + i] = cross[j, i], step.columns[j, i]
    for i in range(n_observed - 1, -1, -1):
        found.state[i], found.noise[i] = 0.0, 0.0
        if step.sds[i] != 0.0:
            place, inverse = 2 * size + n_observed - 1 - i, 1.0 / step.sds[i]
            work[-1], work[-1, place] = 0.0, inverse
            for j in range(size):
                work[j, place] = -inverse * dot(step.gains[i], work[j])
                work[-1, size + j] = step.gains[i, j]
            _undo(step, step.counts[i], step.counts[i + 1], work, place + 1)
            for j in range(size):
                _add(work[j, place], loadings[i], work[j])
                _add(work[j, place], work[j, size : 2 * size], found.state[i])
            for later in range(i, n_observed):
                found.noise[later, i] = work[-1, place + i - later]
    _undo(step, 0, step.counts[0], work, size)
    found.previous[:], work[:size, size:] = 0.0, 0.0
    for j in range(size):
        for i in range(size):
            found.move_noise[i, j] = work[j, i]
            if work[size + j, i] != 0.0:
                _add(work[size + j, i], root[j], found.previous[i])
                _add(work[size + j, i], slope[i], work[j, size:])
    unchanged = True
    for i in range(size):
        change = scale = 0.0
        for j in range(size):
            change = max(change, abs(work[j, size + i] - cross[j, i]))
            scale, cross[j, i] = max(scale, abs(cross[j, i])), work[j, size + i]
        unchanged &= change <= _STEADY * scale
    return unchanged


@inline
def _add_term(factor: float, smoothed: FloatArray, covariance: FloatArray, out: FloatArray) -> None:
    for i in range(len(smoothed)):
        out[i] += factor * smoothed[i] - covariance[i]


class Adjoint(NamedTuple):
    """What the backward pass carries: r, the smoothed z, and the covariance of z with r."""

    slope: FloatArray  # (d,)
    z: FloatArray  # (d,)
    cross: FloatArray  # (d, d)


@inline
def _smoothed_state(track: Track, row: int, z: FloatArray, state: FloatArray) -> None:
    for i in range(len(state)):
        state[i] = track.mean[row, i]
    for j in range(len(state)):
        _add(z[j], track.roots[track.which[row], j], state)


@kernel
def backward(
    move: Affine,
    observation: Affine,
    y: FloatArray,
    start: int,
    stop: int,
    track: Track,
    adjoint: Adjoint,
    in_move: Affine,
    in_observation: Affine,
) -> None:
    """Go back over some steps, and add to the slopes in the coefficients.

    The observation's root is diagonal, but its slope has the entries below the diagonal too.
    """
    (r, z, cross), size, n_observed = adjoint, track.mean.shape[1], y.shape[1]
    step, work = _blank_step(size, n_observed), np.empty((2 * size + 1, 2 * size + n_observed))
    found = _Covariances(
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty((n_observed, size)),
        np.empty((n_observed, n_observed)),
    )
    errors, u, v = np.empty(n_observed), np.empty(n_observed), np.empty(n_observed)
    state, normals, steady = np.empty(size), np.empty((2 * size + 1, 1)), False
    for t in range(stop - 1, start - 1, -1):
        root, row, seen = track.roots[track.which[t]], _at(move, t), _at(observation, t)
        slope, loadings = move.slope[row], observation.slope[seen]
        same = t + 1 < stop and track.which[t] == track.which[t + 1]
        if not (same and _is_like_last(move, observation, y, t + 1)):
            _find_step(move, observation, y, t, root, step)
            steady = False
        steady = steady or _find_covariances(slope, loadings, root, step, cross, work, found)
        _move_mean(move, observation, y, t, step, track.mean[t], state, errors)

        _smoothed_state(track, t + 1, z, state)
        for j in range(size):
            normals[j, 0], normals[size + j, 0] = z[j], 0.0
        for i in range(n_observed - 1, -1, -1):
            u[i] = (errors[i] - dot(step.gains[i], r)) / step.sds[i] if step.sds[i] else 0.0
            normals[-1, 0] = errors[i]
            _undo(step, step.counts[i], step.counts[i + 1], normals, 1)
            v[i] = normals[-1, 0]
            _add(u[i], loadings[i], r)
        for i in range(n_observed):
            in_observation.intercept[seen, i] += u[i]
            _add_term(u[i], state, found.state[i], in_observation.slope[seen, i])
            _add_term(u[i], v[: i + 1], found.noise[i], in_observation.root[seen, i])

        _undo(step, 0, step.counts[0], normals, 1)
        for j in range(size):
            z[j] = normals[size + j, 0]
        _smoothed_state(track, t, z, state)
        for i in range(size):
            in_move.intercept[row, i] += r[i]
            _add_term(r[i], state, found.previous[i], in_move.slope[row, i])
            _add_term(r[i], normals.reshape(-1)[:size], found.move_noise[i], in_move.root[row, i])
        for i in range(size):
            state[i], r[i] = r[i], 0.0
        for i in range(size):
            _add(state[i], slope[i], r)
