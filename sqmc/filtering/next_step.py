"""The law of an online filter's next observation."""

from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE
from sqmc.filtering.clouds import Mover, Weighted
from sqmc.filtering.results import check_probabilities
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

_FEWEST_DRAWS = 4096


class Prediction(NamedTuple):
    """The law of an observation that has not yet arrived.

    Attributes
    ----------
    time : int
        Its step, from 0.
    mean, var : ndarray, shape (k,)
    probabilities : ndarray, shape (Q,)
    quantiles : ndarray, shape (Q, k)
    """

    time: int
    mean: FloatArray
    var: FloatArray
    probabilities: FloatArray
    quantiles: FloatArray


def predict_next(
    program: Program, time: int, cloud: Weighted | None, quantiles: Any, seed: int
) -> Prediction:
    """Move the filtering law of the step before ``time``, and observe it."""
    probabilities = check_probabilities(quantiles)
    size = max(_FEWEST_DRAWS, cloud.weights.size if cloud else 0)
    evaluator = Evaluator(program, (MOVE, OBSERVE), size)
    mover, cloud = Mover(evaluator, size, derive_seed(seed, 1)), cloud and cloud.resized(size)
    parents, moving, seeing = mover.deal(time, *(cloud or (None,)))
    previous = cloud and cloud.particles[:, parents]
    states = mover.move(time, previous, moving)
    draws = evaluator.draw(OBSERVE, time, previous=previous, state=states, noise=seeing)
    law = Weighted(draws, np.full(size, 1 / size))
    return Prediction(time, *law.moments(), probabilities, law.quantiles(probabilities))
