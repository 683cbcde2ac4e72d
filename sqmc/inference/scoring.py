"""The score: the gradient of the exact log-likelihood, with its Monte Carlo error."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, check_replicates, draw_seed
from sqmc.errors import warn
from sqmc.filtering.replicates import MAX_SD
from sqmc.inference.differences import Differences
from sqmc.inference.estimator import execution_for
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.inference.panels.estimator import AnyEstimator, checked_estimator
from sqmc.inference.space import Space, free_names, transform_of
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.estimate import matched_digits
from sqmc.replication.running import Execution
from sqmc.replication.summaries import standard_error
from sqmc.statespace.data import label_warnings
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel, all_rows
from sqmc.storage import Stored
from sqmc.tables import text_table
from sqmc.wording import option

#: One run keeps at most this many of its paths' numbers, in a few arrays.
_MOST_TRACED = 2**23
#: By their order, the steps of differences along an axis, and the weights that make a slope.
_RULES = {
    2: ((1.0, -1.0), (0.5, -0.5)),
    4: ((0.5, -0.5, 1.0, -1.0), (4 / 3, -4 / 3, -1 / 6, 1 / 6)),
}
_N_TRIES, _SHORTENING = 3, 6.0
#: Over a longer step in a log or a logit, a likelihood is far from a polynomial.
_LONGEST = 0.4
#: So many runs show their noise. A second difference of pairs may err by this many times as much.
_N_REPEATS, _NOISE = 8, 8.0
#: A round value is moved by this share of a first step.
_NUDGE = 1e-4


def largest_traced(estimator: AnyEstimator) -> int:
    """Return the most particles, as a power of two, whose paths one run may keep."""
    structure = estimator.program.structure
    each = len(all_rows(estimator.y)) * (structure.dimension + structure.n_noise)
    return 1 << max(_MOST_TRACED // each, 64).bit_length() - 1


class ScoreRuns:
    """Independent estimates of the score along some axes, (p, k), at an objective's anchor.

    They come from paths if those may be ``traced`` and there is a way to score them. Otherwise they
    are differences of runs, whose error is of the given ``order`` in the axes' length.
    """

    def __init__(
        self,
        objective: Objective,
        point: FloatArray,
        axes: FloatArray,
        order: int = 4,
        traced: bool = True,
    ) -> None:
        self.objective, self.point, self.axes, self._rule = objective, point, axes, _RULES[order]
        model, find = objective.legal_model_at(point), objective.estimator.scorer
        self.scorer = find(model, objective.anchor, objective.chosen) if traced else None
        #: About how many filter runs one estimate costs.
        self.cost = 1 if self.scorer else axes.shape[1] * order
        #: The share of each axis that its differences reach to, (k,).
        longest = np.abs(axes * objective.space.unitless[:, None]).max(axis=0)
        self.lengths = _LONGEST / np.maximum(longest, _LONGEST)
        self.clear()

    def clear(self) -> None:
        self.logliks, self.scores = np.empty(0), np.empty((0, self.axes.shape[1]))
        #: Minus the second derivatives along the axes, if differences have shown them, (R, k).
        self.bends = self.scores

    def extend(self, n_particles: int, n_runs: int, seed: int, execution: Execution) -> None:
        """Make more estimates, until there are this many."""
        seeds = [derive_seed(seed, i) for i in range(len(self.logliks), n_runs)]
        if self.scorer is None:
            logliks, scores = self._by_differences(n_particles, seeds, execution)
        else:
            task = functools.partial(_scored_run, self.scorer, n_particles, seeds)
            logliks, packed = map(np.array, zip(*execution.map(task, len(seeds)), strict=True))
            program, pull = self.scorer.plan.program, self.objective.in_coordinates
            scores = pull(self.point, program, packed) @ self.axes
        self.logliks, self.scores = (
            np.append(self.logliks, logliks),
            np.vstack([self.scores, scores]),
        )

    def _by_differences(
        self, n_particles: int, seeds: list[int], execution: Execution
    ) -> tuple[FloatArray, FloatArray]:
        steps, weights = map(np.array, self._rule)
        evaluate = ParallelObjective(dataclasses.replace(self.objective, close=True), execution)
        scores, bends = np.full((2, len(seeds), self.axes.shape[1]), np.nan)
        chosen = np.arange(self.axes.shape[1])
        for attempt in range(_N_TRIES):
            if attempt:  # A long step may reach values that the model refuses.
                self.lengths[chosen] /= _SHORTENING
            lengths = self.lengths[chosen]
            offsets = steps[:, None, None] * (self.axes[:, chosen] * lengths).T
            points = np.vstack([self.point, *(self.point + offsets)])
            values = evaluate(points, n_particles, seeds)
            with np.errstate(invalid="ignore"):
                rises = (values[1:] - values[0]).reshape(len(steps), len(chosen), -1).T
                scores[:, chosen] = rises @ weights / lengths
                bends[:, chosen] = -rises[..., -2:].sum(axis=2) / lengths**2
            if not (chosen := np.flatnonzero(~np.isfinite(scores).all(axis=0))).size:
                break
        self.bends = np.vstack([self.bends, bends])
        return np.zeros(len(seeds)), scores

    def pooled(self, scores: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
        """Return the estimate and its standard errors, by the delta method for a ratio of means."""
        with np.errstate(all="ignore"):
            weights = np.exp(self.logliks - self.logliks.max())[:, None]
            scores = np.where(weights > 0, self.scores if scores is None else scores, 0.0)
            value = (weights * scores).sum(axis=0) / weights.sum()
            # Each run's share of the weight has also drawn the estimate towards that run.
            shrinkage = (1 - 1 / len(weights)) / (1 - weights / weights.sum())
            return value, standard_error(weights / weights.mean() * (scores - value) * shrinkage)


def _scored_run(
    scorer: Any, n_particles: int, seeds: list[int], i: int
) -> tuple[float, FloatArray]:
    return scorer.run(n_particles, seeds[i])


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Score(Stored):
    """The gradient of the log-likelihood. Printing it gives a table.

    Attributes
    ----------
    value, stderr : dict
        For each parameter, the derivative and its Monte Carlo standard error, in that parameter's
        own shape and units. The error is zero where the filter is exact. Two entries of a symmetric
        matrix that mirror each other share their joint derivative equally.
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    """

    value: dict[str, Any]
    stderr: dict[str, Any]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        rows = []
        for name, values in self.value.items():
            for index, value in np.ndenumerate(values):
                error = float(np.asarray(self.stderr[name])[index])
                digits = matched_digits(error, value, error) if error else [f"{value:.8g}", "0"]
                rows.append([f"{name}{list(index) if index else ''}", *digits])
        return text_table(["", "score", "std. error"], rows)


def _exact_gradient(objective: Objective, point: FloatArray) -> FloatArray:
    """Return an exact filter's gradient in the coordinates, which is NaN if it has none."""
    smooth = objective.smoothed(point, sloped=True)
    if not np.isfinite(smooth.logliks).all():
        return np.full(len(point), np.nan)
    if smooth.gradient is not None:
        return smooth.gradient
    differences = Differences(objective.space, objective.coordinate_groups())
    return differences(lambda at: objective.smoothed(at).logliks, point, smooth.logliks)


def _noisy_score(
    objective: Objective, point: FloatArray, sizes: tuple[int, int], seed: int, execution: Execution
) -> tuple[FloatArray, ScoreRuns]:
    """Return estimates of the score in the coordinates, (R, p), and the runs that made them."""
    runs = ScoreRuns(objective, point, np.eye(len(point)))
    if runs.scorer is None:  # A few runs with common random numbers find each step's length.
        evaluate = ParallelObjective(objective, Execution(1))
        seeds = [derive_seed(seed, 0, i) for i in range(2)]

        def values(at: FloatArray) -> FloatArray:
            return evaluate(at[None], sizes[0], seeds).mean(axis=1)

        differences = Differences(objective.space, objective.coordinate_groups(), misjudged=2.0)
        # Resampling can part two runs however short the step, and that would pass for curvature.
        repeats = evaluate(
            point[None], sizes[0], [derive_seed(seed, 0, i) for i in range(_N_REPEATS)]
        )[0]
        noise = _NOISE * sd if math.isfinite(sd := _spread(repeats)) else 0.0
        differences(values, point, values(point), length := math.sqrt(max(1.0, 2 * noise)), noise)
        runs.axes = np.diag(differences.steps) / math.sqrt(length)  # A long step has more bias.
    runs.extend(*sizes, derive_seed(seed, 1), execution)
    return runs.scores / np.diag(runs.axes), runs


def score(
    model: Model,
    y: ArrayLike | Panel,
    free: str | Iterable[str] | None = None,
    *,
    n_particles: int = 256,
    n_replicates: int = 16,
    method: str = "sqmc",
    proposal: str = "auto",
    rng: RandomSource = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Score:
    """Estimate the gradient of the exact log-likelihood at a model's own values.

    An exact filter gives it exactly. Otherwise it comes from the particles' paths, at a cost that
    does not grow with the number of parameters. A panel, a simulator of counts, and a model whose
    laws jump as the state changes take differences of runs instead, which cost more.

    Parameters
    ----------
    model : Model
    y : array_like of shape (T,) or (T, k), or Panel
    free : str or list of str, optional
        The parameters, which are by default those that `fit` would estimate.
    n_particles : int, default 256
    n_replicates, method, proposal, rng, workers, executor, progress
        As in `loglik`.

    Returns
    -------
    Score

    Warns
    -----
    ReliabilityWarning
        If the runs are too noisy for their errors to be trusted, or may miss some probability.
    """
    n_replicates, seed = check_replicates(n_replicates), draw_seed(rng)
    estimator = checked_estimator(model, y, n_particles, method, proposal)
    model, execution = (
        estimator.model,
        execution_for(estimator.program, workers, executor, progress),
    )
    space = Space({name: transform_of(model, name) for name in free_names(model, free)})
    point, objective = space.checked_point(model), Objective(estimator, space)
    # A model may have a branch of its own for a round value, along which nothing varies.
    is_round = (space.entries(point) % 1 == 0) & ~space.in_matrix
    nudge = _NUDGE * np.minimum(space.first_steps(point), 1.0) * is_round
    objective, warnings = objective.chosen_at(point, objective.smoothed(point, sloped=True).anchor)
    if nudge.any() and not objective.exact and objective.model_at(point + nudge):
        point = point + nudge
    if objective.exact:
        gradients = [
            _exact_gradient(objective, point + way * nudge)
            for way in (0, 1, -1)[: 1 + 2 * nudge.any()]
        ]
        beside = np.mean(gradients[-2:], axis=0)
        # The nudges leave an error of their own, so they count only where they change the answer.
        agree = np.isclose(gradients[0], beside, rtol=1e-3) | ~np.isfinite(beside)
        value = space.in_parameters(point, np.where(agree, gradients[0], beside))
        error = np.zeros(value.shape)
    else:
        scores, runs = _noisy_score(objective, point, (n_particles, n_replicates), seed, execution)
        value, error = runs.pooled(space.in_parameters(point, scores))
        assert objective.chosen is not None
        if runs.scorer is None:
            warnings += tuple(
                objective.chosen.replicate(n_particles, n_replicates, seed, execution).warnings()
            )
        elif np.isfinite(runs.logliks).any() and not (sd := _spread(runs.logliks)) <= 2 * MAX_SD:
            warnings += (
                f"The runs' log-likelihoods have standard deviation {sd:.2g}, so the score and its "
                f"errors cannot be trusted. Raise {option('n_particles')}.",
            )
    if not np.isfinite(value).all():
        raise ValueError(
            f"The likelihood is zero at or beside {model!r}, so it has no gradient. "
            f"{option('sqmc.loglik')} says which observation is at fault."
        )
    return Score(
        value=space.by_parameter(value),
        stderr=space.by_parameter(error),
        warnings=(*label_warnings(model, y), *warn(warnings)),
    )


def _spread(logliks: FloatArray) -> float:
    return float(logliks.std(ddof=1)) if np.isfinite(logliks).all() else math.inf
