"""One-step predictions, and the residuals that say how well a model predicts.

A residual is the normal quantile of P(Y_t <= y_t | y_0 .. y_{t-1}), so under the model each
column's residuals are independent and standard normal (Smith, 1985). A count takes a uniform draw
from within its own probability (Dunn and Smyth, 1996).
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE
from sqmc.filtering.clouds import Mover, Weighted
from sqmc.filtering.exact.linear import LinearStates, normal_quantiles
from sqmc.filtering.results import Marginals
from sqmc.filtering.twisting.diffuse import flat_steps
from sqmc.interrupts import check_stop
from sqmc.maths import ndtr, ndtri
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

#: A law has no CDF here, only a sampler. So each particle draws one observation from each of
#: these strata of its uniform, which reach far into both tails.
_LOWER_EDGES = np.array([1e-15, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 0.15])
_EDGES = np.concatenate([_LOWER_EDGES, [0.5], 1 - _LOWER_EDGES[::-1]])
_WIDTHS = np.diff(_EDGES)
#: A smaller probability is beyond the strata, so no residual is past 7.3.
_LEAST_PROBABILITY = 1e-13
#: A tail that rests on fewer particles than this is beyond the cloud.
_FEW_PARTICLES = 4
#: With this many of the plain draws on each side of an observation, it needs no strata.
_ENOUGH_DRAWS = 32
_FEWEST_DRAWS, MOST_DRAWS = 256, 4096


def observe(
    evaluator: Evaluator, time: int, previous: Any, states: FloatArray, uniforms: FloatArray
) -> FloatArray:
    """Return observations, (k, N), which are NaN where a missing covariate leaves them unknown."""
    table = evaluator.evaluate(OBSERVE, time, previous=previous, state=states, noise=uniforms)
    return table[evaluator.structure.noise_row :][: evaluator.structure.n_observed]


def _residual(stratified: FloatArray, value: float, standardised: float, share: float) -> float:
    """Return one residual from draws of shape (strata, N).

    ``share`` is how much of the value's own probability counts as below it.
    """
    tied = _WIDTHS @ (stratified == value)
    below = _WIDTHS @ (stratified < value) + share * tied
    above = _WIDTHS @ (stratified > value) + (1 - share) * tied
    sign, tail = (1, below) if below.sum() < above.sum() else (-1, above)
    probability = tail.mean()
    if tail.sum() ** 2 <= _FEW_PARTICLES * (tail @ tail):
        # A precise observation just outside the cloud is rare, but not as rare as it looks.
        probability = np.fmax(probability, np.minimum(ndtr(-abs(standardised)), 1 / tail.size))
    return sign * float(ndtri(max(probability, _LEAST_PROBABILITY)))


class Predicted(NamedTuple):
    """One step's prediction."""

    time: int
    #: The law of the state at the step before, if there is one.
    cloud: Weighted | None
    #: Equally weighted observations, (k, N), and the data's residuals among them, (k,).
    draws: FloatArray
    residuals: FloatArray


class Predictor:
    """Carries filtering laws forward by the model, and draws observations from them."""

    def __init__(self, program: Program, y: FloatArray, n_particles: int, seed: int) -> None:
        self.y, self.size = y, min(max(n_particles, _FEWEST_DRAWS), MOST_DRAWS)
        self._evaluator = Evaluator(program, (MOVE, OBSERVE), self.size * len(_WIDTHS))
        self._mover, self._generator = (
            Mover(self._evaluator, self.size, seed),
            np.random.default_rng(seed),
        )
        self._shares = self._generator.random(y.shape)

    def _moved(self, time: int, cloud: Weighted | None) -> tuple[Any, FloatArray, FloatArray]:
        """Return the parents, the states, and uniforms for their observations."""
        parents, moving, seeing = self._mover.deal(time, *(cloud or (None,)))
        previous = cloud and cloud.particles[:, parents]
        return previous, self._mover.move(time, previous, moving), seeing

    @np.errstate(all="ignore")
    def at(self, time: int, origin: int, given: Weighted | None) -> Predicted:
        """Predict a step from the filtering law at an earlier one, which is None at step -1."""
        size, y, shares = self.size, self.y[time], self._shares[time]
        cloud = given and given.resized(size, self._generator.random())
        for between in range(origin + 1, time):
            cloud = Weighted(self._moved(between, cloud)[1], np.full(size, 1 / size))
        previous, states, seeing = self._moved(time, cloud)
        draws = observe(self._evaluator, time, previous, states, seeing)
        mean, residuals = draws.mean(axis=1), np.full(len(y), np.nan)
        standardised = (y - mean) / draws.std(axis=1)
        for j in np.flatnonzero(~np.isnan(y + mean)):
            below = (draws[j] < y[j]).mean() + shares[j] * (draws[j] == y[j]).mean()
            if min(below, 1 - below) * size > _ENOUGH_DRAWS:
                residuals[j] = ndtri(below)
                continue
            inputs = [
                np.tile(part, len(_WIDTHS))
                for part in (states if previous is None else previous, states, seeing)
            ]
            inputs[2][j] = (_EDGES[:-1, None] + _WIDTHS[:, None] * seeing[j]).ravel()
            stratified = observe(self._evaluator, time, *inputs)[j].reshape(-1, size)
            residuals[j] = _residual(stratified, y[j], standardised[j], shares[j])
        return Predicted(time, cloud, draws, residuals)

    def each(
        self, clouds: Iterable[tuple[int, Weighted]], wanted: NDArray[np.bool_], horizon: int = 1
    ) -> Iterator[Predicted]:
        """Predict the wanted steps, from the filtering laws in any order."""
        for origin, cloud in itertools.chain([(-1, None)], clouds):
            if origin + horizon < len(wanted) and wanted[origin + horizon]:
                check_stop()
                yield self.at(origin + horizon, origin, cloud)


@np.errstate(all="ignore")
def predict_by_particles(
    program: Program,
    y: FloatArray,
    clouds: Iterable[tuple[int, Weighted]],
    probabilities: FloatArray,
    n_particles: int,
    seed: int,
) -> tuple[Marginals, FloatArray]:
    """Return the predictions and residuals, from the filtering laws in any order."""
    mean, var, residuals = np.full((3, *y.shape), np.nan)
    quantiles = np.full((len(probabilities), *y.shape), np.nan)
    flat, predictor = flat_steps(program, y)[1], Predictor(program, y, n_particles, seed)
    for time, _, draws, own in predictor.each(clouds, np.asarray(~flat.all(axis=1))):
        mean[time], var[time], residuals[time] = draws.mean(axis=1), draws.var(axis=1), own
        quantiles[:, time] = Weighted(draws, np.ones(predictor.size)).quantiles(probabilities)
    mean[flat], var[flat], quantiles[:, flat], residuals[flat] = np.nan, np.inf, np.nan, np.nan
    law = Marginals(mean=mean, var=var, probabilities=probabilities, quantiles=quantiles)
    return law, residuals


def predict_exactly(
    exact: LinearStates, y: FloatArray, probabilities: FloatArray
) -> tuple[Marginals, FloatArray]:
    """Return the Kalman filter's predictions and standardised errors."""
    mean, var = moments = exact.predictions()
    quantiles = normal_quantiles(moments, probabilities)
    law = Marginals(mean=mean, var=var, probabilities=probabilities, quantiles=quantiles)
    return law, np.where(var < np.inf, (y - mean) / np.sqrt(var), np.nan)
