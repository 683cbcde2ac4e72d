"""Looks for modes that a twisted proposal would miss.

A twisted proposal is Gaussian, so it settles on one mode. Its replicates then agree closely on
the likelihood of that mode alone, and nothing in them shows the loss. So the model's densities
are scanned beforehand, along rays from each fitted mean to beyond the reach of the prior.
"""

from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.pacing import pieces
from sqmc.filtering.twist_fitting import FittedTwist, prior_guess
from sqmc.filtering.twist_passes import evaluate_nodes
from sqmc.kernels.calling import MOVE, WEIGH
from sqmc.kernels.jit import inline, lean_kernel
from sqmc.statespace.machine import Machine
from sqmc.statespace.program import Program

_RAY = 20
_PRIOR_REACH = 5.0
#: A log density must climb this far out of a valley for the valley to count.
_DEPTH = 1.0
#: With the future taken into account, a mode this far below the best holds no mass.
_NEGLIGIBLE = 15.0
NONE, RAISED = -1, -2


@inline
def _has_valley(line: Any, floor: float) -> bool:
    """Whether the values fall, and then climb again to above ``floor``."""
    peak, bottom, found = -np.inf, np.inf, False
    for value in line:
        found |= value > bottom + _DEPTH and value > floor
        peak = value if value > peak else peak
        bottom = value if value < peak - _DEPTH and value < bottom else bottom
    return found


@lean_kernel
def _scan(
    guess: Any, twist: Any, frame: Any, block: Any, y: Any, reach: Any, start: int, stop: int
) -> int:
    """Return the first step in [start, stop) with a second mode, NONE or RAISED."""
    size, span, length = guess.mean.shape[1], len(guess.nodes), 2 * _RAY + 1
    for time in range(start, stop):
        for axis in range(span):
            line, ratio = guess.nodes[axis, axis * length :], reach[time, axis] ** (1 / (_RAY - 1))
            distance = 1.0
            for i in range(1, _RAY + 1):
                line[_RAY + i], line[_RAY - i] = distance, -distance
                distance *= ratio
        if not evaluate_nodes(guess, twist, frame, block, y, time, size, span, True):
            return RAISED
        for axis in range(span):
            observed = guess.values[0, axis * length : (axis + 1) * length]
            target = guess.values[1, axis * length : (axis + 1) * length]
            for i in range(length):
                target[i] += observed[i]
            # The scan can step over a narrow peak, so any valley in the density itself counts.
            if _has_valley(observed, -np.inf) or _has_valley(target, target[_RAY] - _NEGLIGIBLE):
                return time
    return NONE


def first_multimodal_step(program: Program, y: FloatArray, fitted: FittedTwist) -> int | None:
    """Return the first step at which the data leave the state more than one mode, if any."""
    guess, prior = fitted.guess, prior_guess(program, y)
    size, span = guess.mean.shape[1], guess.joint.shape[1]
    with np.errstate(all="ignore"):
        reach = _PRIOR_REACH * np.einsum("tii->ti", prior.joint)
        reach[:, :size] += np.abs(guess.mean - prior.mean)
        reach /= np.einsum("tii->ti", guess.joint)
    reach = np.clip(np.nan_to_num(reach), _PRIOR_REACH, 1e6)
    n_nodes = span * (2 * _RAY + 1)
    guess = guess._replace(nodes=np.zeros((span, n_nodes)), values=np.zeros((2, n_nodes)))
    machine = Machine(program, (MOVE, WEIGH), n_nodes)
    twist = fitted.twist.for_block(machine.block)
    for start, stop in pieces(len(y), guess.nodes.size):
        found = _scan(guess, twist, machine.frame, machine.block, y, reach, start, stop)
        if found == RAISED:
            machine.raise_exception()
        if found != NONE:
            return int(found)
    return None
