"""Compiled parts of reading a linear law: drawing at chosen points, and comparing with a line."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import WIDTH, Frame, call_loop
from sqmc.compiler.jit import kernel, lean_kernel
from sqmc.filtering.exact.square_root import Affine, Gaussians

#: What `draw_at` found.
DRAWN, RAISED, UNDEFINED = range(3)
#: A check may miss by this share of the noise, and this share of the terms that make up the draw.
_NOISE_TOLERANCE, _ROUNDING_TOLERANCE = 1e-9, 1e-12


class Wiring(NamedTuple):
    """How to call one loop at n steps."""

    loop: int
    start: int
    #: The block's rows: how many are inputs, and where the noise and the draws begin.
    n_inputs: int
    noise_row: int
    drawn_row: int
    #: (n,): whether the step takes normal variates, and not uniforms.
    takes_normals: NDArray[np.bool_]
    #: (n, size): the entries of each draw that matter.
    needed: NDArray[np.bool_]


@lean_kernel
def draw_at(
    frame: Frame, block: FloatArray, wiring: Wiring, points: FloatArray, draws: FloatArray
) -> int:
    """Fill ``draws``, (n, size, m), at points that stack inputs on normal variates.

    A step past the last row of ``points`` takes that row.
    """
    n_steps, size, n_points = draws.shape
    outcome = DRAWN
    for step in range(n_steps):
        own, wanted = points[min(step, len(points) - 1)], False
        for j in range(size):
            wanted |= wiring.needed[step, j]
        for first in range(0, n_points if wanted else 0, frame[WIDTH]):
            count = min(frame[WIDTH], n_points - first)
            for j in range(wiring.n_inputs):
                for i in range(count):
                    block[j, i] = own[j, first + i]
            for j in range(size):
                for i in range(count):
                    noise = own[wiring.n_inputs + j, first + i]
                    if not wiring.takes_normals[step]:
                        noise = 0.5 * math.erfc(-noise / math.sqrt(2.0))
                    block[wiring.noise_row + j, i] = noise
            if not call_loop(frame, wiring.loop, wiring.start + step, count):
                return RAISED
            for j in range(size):
                for i in range(count if wiring.needed[step, j] else 0):
                    draws[step, j, first + i] = block[wiring.drawn_row + j, i]
                    if math.isnan(draws[step, j, first + i]):
                        outcome = UNDEFINED
    return outcome


@lean_kernel
def spread_over(laws: Gaussians, points: FloatArray, first_row: int) -> None:
    """Move some rows of standard points, (n, rows, m), to where the laws have their mass."""
    n_steps, size, n_columns = laws.root.shape
    for step in range(n_steps):
        for j in range(size):
            spread = 0.0
            for k in range(n_columns):
                spread = max(spread, abs(laws.root[step, j, k]))
            row = points[step, first_row + j]
            for i in range(len(row)):
                row[i] = laws.mean[step, j] + spread * row[i]


@kernel
def predict(move: Affine, previous: Gaussians) -> Gaussians:
    """Return the laws of the states one move after these."""
    n_steps, size = previous.mean.shape
    mean, root = move.intercept.copy(), np.zeros((n_steps, size, 2 * size))
    for step in range(n_steps):
        for j in range(size):
            for k in range(size):
                root[step, j, size + k] = move.root[step, j, k]
                slope = move.slope[step, j, k]
                mean[step, j] += slope * previous.mean[step, k]
                for i in range(size if slope else 0):
                    root[step, j, i] += slope * previous.root[step, k, i]
    return Gaussians(mean, root)


@lean_kernel
def first_miss(line: Affine, points: FloatArray, draws: FloatArray) -> int:
    """Return the first step whose draws are not what the coefficients give, or else n."""
    n_steps, size, n_inputs = line.slope.shape
    for step in range(n_steps):
        for j in range(size):
            for i in range(points.shape[2]):
                expected = line.intercept[step, j]
                terms, noise = abs(expected), 0.0
                for k in range(n_inputs):
                    term = line.slope[step, j, k] * points[step, k, i]
                    expected += term
                    terms += abs(term)
                for k in range(size):
                    expected += line.root[step, j, k] * points[step, n_inputs + k, i]
                    noise += abs(line.root[step, j, k])
                allowed = _NOISE_TOLERANCE * noise + _ROUNDING_TOLERANCE * terms
                if not (abs(draws[step, j, i] - expected) <= allowed and math.isfinite(expected)):
                    return step
    return n_steps
