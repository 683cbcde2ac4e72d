"""The gradient of a scalar fit's log-likelihood, as `adjoint` gives that of any other.

With the guesses and psi held still, it is the mean over the nodes of the derivatives of log g and
of log I. In the terms of `scalar_passes`, log I has the slope a = (slope - curvature v) / P in the
transition's mean, and L (a^2 - curvature / P) in its standard deviation.
"""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.twisting.scalar_passes import CENTRE, CURVATURE, NOISE, SD, SLOPE
from sqmc.kernels.quadratic import POINTS, WEIGHTS
from sqmc.statespace.compilation.analysis.pullback import Pullback
from sqmc.statespace.compilation.program import Program

#: The nodes, with the centre twice to fill a vector.
_PLACES = np.array([*POINTS, 0.0, *np.negative(POINTS), 0.0])
_WEIGHTS = np.array([*WEIGHTS, 0.5 - sum(WEIGHTS)] * 2)


def scalar_gradient(program: Program, y: FloatArray, table: FloatArray) -> FloatArray:
    """Return the derivatives in the packed parameters, given the table after a backward pass."""
    centre, sd, slope, curvature, noise = table.T[[CENTRE, SD, SLOPE, CURVATURE, NOISE], :, None]
    is_logged, n_nodes = any(program.structure.log_scale or ()), len(_PLACES)
    nodes = centre + sd * _PLACES
    nodes, observed = (
        np.exp(nodes) if is_logged else nodes,
        np.flatnonzero(~np.isnan(y).all(axis=1)),
    )
    inputs = np.repeat(nodes[observed, None], 2, axis=1)
    seeds = np.broadcast_to(_WEIGHTS, (len(observed), 1, n_nodes))
    total = Pullback(program, WEIGH)(observed, inputs, seeds, y, with_rows=False).in_packed
    # Each parent's node is moved twice: with no noise, and with one standard deviation of it.
    move, steps, inputs = (
        Pullback(program, MOVE),
        np.arange(len(y)),
        np.zeros((len(y), 4, 2, n_nodes)),
    )
    inputs[1:, 0], inputs[:, 3, 1] = nodes[:-1, None], 1.0
    inputs = inputs.reshape(len(y), 4, -1)
    moved = move(steps, inputs, inputs[:, :1]).results[:, 0]
    means = np.log(moved[:, :n_nodes]) if is_logged else moved[:, :n_nodes]
    precision = 1 + curvature * noise**2
    in_mean = (slope - curvature * (means - centre)) / precision
    in_sd = noise * (in_mean**2 - curvature / precision)
    seeds = np.hstack([(in_mean - in_sd) * _WEIGHTS, in_sd * _WEIGHTS]) / (
        moved if is_logged else 1
    )
    return total + move(steps, inputs, seeds[:, None], with_rows=False).in_packed
