"""Looks for an observation that distant states explain, though the states between them do not.

Such a fold, as in the square or the sine of a state, makes modes that climbs seldom all find.
"""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.maths import ndtr
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

#: So many steps are looked at, each along so many lines between the model's own paths.
_N_STEPS, _N_LINES, _N_POINTS = 12, 16, 24
#: A valley is this deep in log density, between peaks that are within as much of the best.
_DEPTH = 2.0


def _has_valley(values: FloatArray) -> bool:
    """Whether some line of log densities, (lines, points), has two high peaks."""
    values = np.where(values < np.inf, values, np.nan)
    left, right = (np.fmax.accumulate(values[:, ::way], axis=1)[:, ::way] for way in (1, -1))
    rims = np.minimum(left, right)
    best = np.fmax.reduce(values, axis=None)
    return bool(((values < rims - _DEPTH) & (rims > best - _DEPTH)).any())


def first_fold(program: Program, y: FloatArray) -> int | None:
    """Return a step at which one entry of the observations, (T, k), folds the states, if any."""
    structure, generator = program.structure, np.random.default_rng(0)
    evaluator = Evaluator(program, (MOVE, WEIGH), _N_LINES * _N_POINTS)
    observed = np.flatnonzero(~np.isnan(y).all(axis=1))
    steps = observed[:: -(-len(observed) // _N_STEPS) or 1]
    shares, states = np.linspace(0, 1, _N_POINTS), np.zeros((structure.dimension, 2 * _N_LINES))
    for time in range(steps.max(initial=-1) + 1):
        noise = generator.standard_normal((structure.n_noise, 2 * _N_LINES))
        normal = structure.normal_move if time else structure.normal_start
        table = evaluator.evaluate(
            MOVE, time, previous=states, noise=noise if normal else ndtr(noise)
        )
        previous, states = states, table[structure.state_row : structure.density_row]
        if time not in steps:
            continue
        first, last = np.split(
            np.array([previous if time else states, states])[..., None], 2, axis=2
        )
        before, now = (first + shares * (last - first)).reshape(2, len(states), -1)
        for j in np.flatnonzero(~np.isnan(y[time])):
            alone = np.where(np.arange(y.shape[1]) == j, y[time], np.nan)
            table = evaluator.evaluate(WEIGH, time, previous=before, state=now, y=alone)
            if _has_valley(table[structure.density_row].reshape(_N_LINES, -1)):
                return time
    return None
