"""Profile likelihoods, and the intervals that they give."""

import contextlib
import dataclasses
import math
import statistics
from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import warn
from sqmc.filtering.replicates import log_mean
from sqmc.inference.estimator import execution_for
from sqmc.inference.mle.bounds import Bound
from sqmc.inference.mle.climb import Climb
from sqmc.inference.mle.climbers import Climber, Knot
from sqmc.inference.mle.clock import Clock
from sqmc.inference.mle.correction import Effort
from sqmc.inference.mle.noisy.climber import noisy_surface
from sqmc.inference.mle.noisy.profile import adjusted, noisy_knots
from sqmc.inference.mle.surface import Correction, Surface
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.inference.sizing import MAX_WORK
from sqmc.inference.space import Space
from sqmc.inference.transforms import Interval
from sqmc.kernels.random_bits import derive_seed
from sqmc.plots.profiles import plot_profile
from sqmc.replication.running import Execution, new_bar
from sqmc.statespace.data import as_floats
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel
from sqmc.storage import Stored
from sqmc.wording import option

#: The runs behind each value of the profile.
_REPLICATES = 8
#: The most values tried on each side.
_MAX_STEPS = 16
#: A Monte Carlo error or a rise above the fit larger than this earns a warning.
_TOLERANCE = 0.1
#: Where the interval allows for the errors, they may be this large.
_ADJUSTED_TOLERANCE = 0.5
# Distances are in the root of twice the fall from the maximum, which is standard errors for a
# quadratic. These are the usual step, the longest that can be interpolated over, and how far the
# values go past the cut-off.
_STEP, _LONGEST_STEP, _OVERSHOOT = 0.5, 1.5, 0.3
#: Where the profile is flat, a step is at most this many times the one before.
_MOST_GROWTH = 1.6
#: A step of this many standard errors, or units, that covers less than the second is on a plateau.
_PLATEAU_STEP, _LEVEL = 3.0, 1e-3
#: This far inside a one-sided interval, in a log or a logit, the fall is under 0.01.
_NEARLY_ON_BOUND = 5.5


class FitState(TypedDict):
    """Where a fit ended: all that a profile needs of it, as plain data that can be stored."""

    model: Model
    y: FloatArray | Panel
    #: From `Space.describe`.
    transforms: dict[str, dict[str, Any]]
    method: str
    #: The proposal that the user asked for, and the one that the search used.
    requested: str
    proposal: str
    blocks: NotRequired[Any]
    point: FloatArray
    #: The same, but with any coordinate that is on a bound brought to where its slope shows.
    start: NotRequired[FloatArray]
    #: (p, p): a square root of the coordinates' covariance, cut short in flat directions.
    root: FloatArray
    #: (n, p): entries that the intervals must hold.
    reached: NotRequired[FloatArray]
    #: The fields of the search's `Correction`, if it had one.
    correction: NotRequired[tuple[FloatArray, ...] | None]
    #: That of the quadrature by which it ended, if it did.
    fineness: NotRequired[float]
    n_particles: int
    seed: int


def profile_start(search: Climber, bounds: list[Bound]) -> tuple[FloatArray, FloatArray]:
    """Return the ``start`` and ``root`` of a `FitState`."""
    start, root = search.point.copy(), search.root
    for index, sign, end, *_ in bounds:
        if math.isfinite(end):
            start[index] = end + sign * _NEARLY_ON_BOUND
        root = np.column_stack([root, np.arange(len(start)) == index])
    return start, root


def cutoff_at(level: float) -> float:
    """Return the fall in log-likelihood that ends a likelihood-ratio interval."""
    return statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Profile(Stored):
    """The log-likelihood along one parameter, maximised over the others.

    Attributes
    ----------
    name : str
    values, loglik, stderr : ndarray, shape (n,)
        The parameter's values in rising order, the profile there, and its Monte Carlo error.
    estimate : float
        The fit's value of the parameter.
    low, high : float
        The likelihood-ratio interval. An end that the values do not reach is the parameter's
        bound, which may be infinite, and earns a warning.
    level : float
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    threshold : float
        The log-likelihood at the interval's ends. Where the search has only particles to go by,
        the profile is smoothed first, and this is lowered to allow for its Monte Carlo error.
    """

    name: str
    values: FloatArray
    loglik: FloatArray
    stderr: FloatArray
    estimate: float
    low: float
    high: float
    level: float
    warnings: tuple[str, ...]
    threshold: float | None = None

    def columns(self) -> dict[str, FloatArray]:
        """Return ``value``, ``loglik`` and ``stderr``, each of shape (n,)."""
        return {"value": self.values, "loglik": self.loglik, "stderr": self.stderr}

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def plot(self) -> Any:
        """Return a matplotlib figure of the profile, with the interval and its cut-off."""
        threshold = self.threshold or float(self.loglik.max()) - cutoff_at(self.level)
        interval = (self.low, self.high)
        return plot_profile(self.name, self.values, self.loglik, threshold, interval, self.level)

    def __repr__(self) -> str:
        return (
            f"Profile of {self.name}: estimate {self.estimate:.5g}, "
            f"{100 * self.level:.10g}% interval {self.low:.5g} to {self.high:.5g}"
        )


class _Profiler:
    """Maximises over all the coordinates but one."""

    def __init__(self, fit: FitState, index: int, whole: Climber, runs: ParallelObjective) -> None:
        self.index, self._whole, self._runs, self._size = index, whole, runs, fit["n_particles"]
        # With covariance R R' and r this coordinate's row of R, its standard error is |r| and the
        # others' regression on it is R r / |r|^2.
        root = fit["root"]
        self.error = float(np.linalg.norm(root[index]))
        self._trend = root @ root[index] / self.error**2
        self._seeds = [derive_seed(fit["seed"], 0, i) for i in range(_REPLICATES)]

    def knot(self, near: FloatArray, held: float) -> Knot:
        """Return the profile where the coordinate is ``held``, starting from a nearby point."""
        guesses = np.array([near, near + self._trend * (held - near[self.index])])
        guesses[:, self.index] = held
        self._whole.point = guesses[self._whole.values(guesses).mean(axis=1).argmax()]
        search = self._whole.held(self.index, held)
        converged = search.approach(closely=True)
        loglik, stderr = log_mean(self._runs(search.point[None], self._size, self._seeds)[0])
        if loglik == -math.inf:
            return Knot(search.point, loglik, 0.0, True)
        return Knot(search.point, loglik, stderr, converged)

    def outwards(self, centre: Knot, sign: int, cutoff: float) -> Iterator[Knot]:
        """Step away from the maximum, about half a standard error at a time, past the cut-off."""

        def distance(knot: Knot) -> float:
            return math.sqrt(2 * max(centre.loglik - knot.loglik, 0))

        last = centre
        step = _STEP * self.error
        for _ in range(_MAX_STEPS):
            knot = self.knot(last.point, last.point[self.index] + sign * step)
            covered = distance(knot) - distance(last)
            if covered > _LONGEST_STEP:
                step /= 4
                continue
            yield knot
            before, after, wanted = distance(last), distance(knot), math.sqrt(2 * cutoff)
            if before < wanted < after < math.inf:  # The interval's end is interpolated from here.
                share = (wanted - before) / (after - before)
                yield self.knot(last.point, last.point[self.index] + sign * step * share)
            if distance(knot) > math.sqrt(2 * cutoff) + _OVERSHOOT:
                return
            if step > _PLATEAU_STEP * max(self.error, 1.0) and abs(covered) < _LEVEL:
                return
            last = knot
            step *= min(_STEP / max(covered, 1e-9), _MOST_GROWTH)

    def through(self, centre: Knot, sign: int, grid: FloatArray) -> Iterator[Knot]:
        """Visit the rising coordinates ``grid`` on one side of the maximum, nearest first."""
        beyond = sign * (grid - centre.point[self.index]) > 1e-9 * self.error
        last = centre
        for held in grid[beyond][::sign]:
            last = self.knot(last.point, held)
            yield last


def _index_of(space: Space, name: Any) -> int:
    label = str(name).replace(" ", "")
    owned = [i for i, own in enumerate(space.labels) if label in (own, own.partition("[")[0])]
    if len(owned) != 1:
        raise ValueError(f"name must be one of {', '.join(space.labels)}, not {name!r}.")
    if space.in_matrix[owned[0]]:
        raise ValueError(
            f"{label} is an entry of a matrix that must stay positive definite, so it cannot be "
            "profiled. Build the matrix in the model from a parameter of its own."
        )
    return owned[0]


def _coordinates(values: Any, name: str, low: float, high: float) -> FloatArray:
    given = np.atleast_1d(as_floats(values, "values"))
    held = Interval(given.shape, low, high).unconstrain(given)
    if given.ndim != 1 or not given.size or not np.isfinite(held).all():
        raise ValueError(
            f"values must be a list of numbers strictly between {name}'s bounds, {low:g} and "
            f"{high:g}, not {values!r}."
        )
    return np.unique(held)


def _crossing(held: FloatArray, falls: FloatArray, cutoff: float) -> float | None:
    """Return where falls that start at the maximum last rise through the cut-off, or None."""
    last = int(np.flatnonzero(falls < cutoff)[-1])
    if last == len(falls) - 1:
        return None
    if falls[last + 1] == math.inf:
        return float(held[last + 1])
    # The root of the fall is nearly linear.
    return float(np.interp(cutoff**0.5, falls[last : last + 2] ** 0.5, held[last : last + 2]))


def _knots(
    fit: FitState,
    index: int,
    grid: FloatArray | None,
    cutoff: float,
    objective: Objective,
    execution: Execution,
) -> tuple[list[Knot], bool]:
    """Return the profile's points, the estimate's first, and whether their search is noisy."""
    size, start = fit["n_particles"], fit.get("start", fit["point"])
    surface, anchored = Surface(objective, Clock()), objective.chosen_at(start)[0]
    if anchored.exact:
        surface.objective = anchored
    elif correction := fit.get("correction"):
        surface.correction = Correction(*correction)
    else:
        surface.take_quadrature(fit.get("fineness", 0.0))
    is_smooth = anchored.exact or surface.correction or surface.objective.fineness
    if not (is_smooth and surface.slope(start, True)[0] > -math.inf):
        noisy = noisy_surface(objective, None, Clock(), Effort(Execution(1), size, MAX_WORK), start)
        return noisy_knots(noisy, fit["root"], index, grid, cutoff, fit["seed"], execution), True
    runs = ParallelObjective(anchored, execution._replace(progress=False))
    with new_bar(0) if execution.progress else contextlib.nullcontext() as surface.clock.bar:
        profiler = _Profiler(fit, index, Climb(surface, start, fit["root"]), runs)
        knots = [centre := profiler.knot(start, start[index])]
        for sign in (-1, 1):
            if grid is None:
                knots += profiler.outwards(centre, sign, cutoff)
            else:
                knots += profiler.through(centre, sign, grid)
    return knots, False


def trace_profile(
    fit: FitState,
    name: str,
    values: Any,
    level: float,
    workers: int | None,
    executor: Any,
    progress: bool,
) -> Profile:
    """Do the work of `FitResult.profile`."""
    space = Space.from_description(fit["transforms"])
    cutoff = cutoff_at(level)
    index = _index_of(space, name)
    name = space.labels[index]
    bounds = float(space.low[index]), float(space.high[index])
    grid = None if values is None else _coordinates(values, name, *bounds)
    options = fit["n_particles"], fit["method"], fit["requested"], fit.get("blocks")
    estimator = checked_estimator(fit["model"], fit["y"], *options)
    execution = execution_for(estimator.program, workers, executor, progress)
    knots, is_noisy = _knots(fit, index, grid, cutoff, Objective(estimator, space), execution)
    centre, knots = knots[0], sorted(knots, key=lambda knot: knot.point[index])
    points, logliks, errors, converged = map(np.array, zip(*knots, strict=True))
    places, curve, top = points[:, index], logliks, int(logliks.argmax())
    smoothed = adjusted(places, logliks, errors, cutoff) if is_noisy else None
    if smoothed:
        # Points too far down to be smoothed still close the interval.
        before, after = places < smoothed.places[0], places > smoothed.places[-1]
        places = np.concatenate([places[before], smoothed.places, places[after]])
        curve = np.concatenate([logliks[before], smoothed.curve, logliks[after]])
        cutoff = smoothed.cutoff
    peak, falls = int(curve.argmax()), curve.max() - curve
    scale = Interval((), *bounds)
    ends = []
    warnings = list(estimator.plan().warnings) if fit.get("blocks") else []
    for sign, bound, side in zip((-1, 1), bounds, ("lower", "upper"), strict=True):
        end = _crossing(places[peak::sign], falls[peak::sign], cutoff)
        ends.append(bound if end is None else scale.constrain(np.array([end]))[0])
        if end is None:
            warnings.append(
                f"The profile of {name} does not fall to the cut-off on the {side} side, so the "
                f"interval runs to {bound:g}. Values further out may close it."
            )
    tolerance = _ADJUSTED_TOLERANCE if smoothed else _TOLERANCE
    if logliks[top] - centre.loglik > tolerance + 3 * math.hypot(errors[top], centre.stderr):
        better = space.entries(points[top])[index]
        warnings.append(f"The likelihood is higher at {name} = {better:.6g}. Fit again from there.")
    if errors.max() > tolerance:
        warnings.append(
            f"The profile has Monte Carlo errors up to {errors.max():.2g}. Fit again with a "
            f"larger {option('n_particles')}."
        )
    if not converged.all():
        warnings.append(
            f"The search did not settle at {np.count_nonzero(~converged)} of the values, so the "
            "profile may be too low there, and the interval too short."
        )
    return Profile(
        name=name,
        values=np.array([space.entries(point)[index] for point in points]),
        loglik=logliks,
        stderr=errors,
        estimate=float(space.entries(fit["point"])[index]),
        low=ends[0],
        high=ends[1],
        level=level,
        warnings=warn(warnings),
        threshold=float(curve.max() - cutoff),
    )
