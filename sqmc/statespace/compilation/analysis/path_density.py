"""The log density of paths of states together with the data, and its gradient."""

from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import DENSITY, WEIGH
from sqmc.statespace.compilation.analysis.derivatives import NotDifferentiableError
from sqmc.statespace.compilation.analysis.pullback import Pullback
from sqmc.statespace.compilation.program import Program

#: Paths are taken in runs of steps with this many entries, which stay in the cache.
_HELD_ENTRIES = 2**13


class PathGradient(NamedTuple):
    """For n paths of T steps and d components."""

    #: (n,)
    log_density: FloatArray
    #: The derivatives of the densities' weighted sum: in the states, (T, d, n), and in the packed
    #: parameters.
    in_states: FloatArray
    in_packed: FloatArray


def path_gradient(
    program: Program, y: FloatArray, paths: FloatArray, weights: FloatArray
) -> PathGradient:
    """Differentiate the joint density of states, (T, d, n), with weights (n,), and ``y``."""
    structure, size = program.structure, paths.shape[1]
    if structure.simulator or structure.simulated_start:
        raise NotDifferentiableError(f"{type(program.model).__name__} is a simulator.")
    moves, weighs = Pullback(program, DENSITY), Pullback(program, WEIGH)
    out = PathGradient(
        np.zeros(len(weights)), np.zeros(paths.shape), np.zeros(program.parameters.size)
    )
    is_observed = np.asarray(~np.isnan(y).all(axis=1))
    length = max(_HELD_ENTRIES // paths[0].size, 1)
    for first in range(0, len(y), length):
        steps = np.arange(first, min(first + length, len(y)))
        for pullback, own in (moves, steps), (weighs, steps[is_observed[steps]]):
            before = np.maximum(own - 1, 0)
            rows = np.concatenate([paths[before], paths[own]], axis=1)
            pulled = pullback(own, rows, np.broadcast_to(weights, (len(own), 1, len(weights))), y)
            out.log_density[:] += pulled.results.sum(axis=(0, 1))
            out.in_packed[:] += pulled.in_packed
            out.in_states[own] += pulled.in_inputs[:, size:]
            out.in_states[before[own > 0]] += pulled.in_inputs[own > 0, :size]
    return out
