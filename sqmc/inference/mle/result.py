"""What `fit` returns."""

import contextlib
import dataclasses
import itertools
import math
import statistics
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, check_level
from sqmc.filtering.path_functions import Parameters
from sqmc.filtering.solvers.plans import EXACT_FILTERS
from sqmc.inference.derived import Derived, Sampling
from sqmc.inference.loglik import LikelihoodEstimate
from sqmc.inference.mle.profiles import FitState, Profile, trace_profile
from sqmc.inference.mle.sandwich import sandwich_covariance
from sqmc.inference.space import Space
from sqmc.inference.transforms import Interval
from sqmc.plots.profiles import MAX_ESTIMATES, Region, plot_estimates
from sqmc.replication.estimate import matched_digits
from sqmc.statespace.columns import note_estimates
from sqmc.statespace.model import Model, field_values
from sqmc.statespace.unit_models import with_unit
from sqmc.storage import Stored, pack, unpack
from sqmc.tables import text_table

_N_OUTLINE, _N_DRAWS = 100, 1024
#: An estimate this near its bound, as a share of its interval, is printed as the bound.
_ROUNDED = 1e-4


def _describe_maximum(maximum: dict[str, Any]) -> str:
    values = ", ".join(
        f"{name}={np.array2string(np.asarray(value), precision=4, threshold=8)}"
        for name, value in maximum["params"].items()
    )
    return (
        f"{maximum['n_starts']} start(s) reached another maximum, of {maximum['loglik']:.2f}, near "
        + " ".join(values.split())
    )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Stored):
    """Maximum likelihood estimates. Printing it gives a table.

    Attributes
    ----------
    model : Model
        The model with the estimates in place. It is None in a stored result that was opened where
        its class could not be rebuilt.
    params, stderr : dict
        Each free parameter's estimate and standard error, in its own shape and units. A standard
        error that could not be established is NaN.
    labels : tuple of str
        The names of the p numbers estimated, such as ``"phi"`` and ``"Q[1,0]"``.
    covariance : ndarray, shape (p, p)
        Their covariance: the inverse of the observed information.
    loglik : LikelihoodEstimate
        The log-likelihood at the estimates, from fresh runs.
    converged : bool
        Whether the estimates were shown to be a quadratic maximum, or one on a bound, with Monte
        Carlo errors that are small beside the standard errors.
    on_bound : dict
        The one-sided interval, (low, high), of each label whose maximum is on a bound. Such an
        entry has no standard error.
    maxima : tuple of dict
        The distinct maxima that the starts reached, this one first. Each has ``loglik``,
        ``params`` and ``n_starts``. The lower ones are placed only roughly.
    conditioned_on : str
        What the likelihood takes as given, such as a diffuse start, if anything. Likelihoods and
        AICs can be compared only between fits that agree in this.
    level : float
        The confidence level of the intervals.
    n_particles : int
        The number of particles with which the search ended.
    seed : int
        Give it as ``rng`` to repeat the fit.
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    """

    model: Model
    params: dict[str, Any]
    stderr: dict[str, Any]
    labels: tuple[str, ...]
    covariance: FloatArray
    loglik: LikelihoodEstimate
    converged: bool
    level: float
    n_particles: int
    warnings: tuple[str, ...]
    on_bound: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    maxima: tuple[dict[str, Any], ...] = ()
    conditioned_on: str = ""
    seed: int | None = None
    _fit_state: FitState
    #: What a table needs of the model: its name, and each entry's name with its unit's.
    _title: str = ""
    _rows: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.model is not None:
            note_estimates(self.model, self.params)
            rows = tuple(with_unit(label, self.model) for label in self.labels)
            vars(self).update(_title=type(self.model).__name__, _rows=rows)

    def _state(self) -> dict[str, Any]:
        models = pack([self.model, self._fit_state["model"]], with_code=True)
        return super()._state() | {"model": models, "_fit_state": self._fit_state | {"model": None}}

    def _load(self, state: dict[str, Any]) -> None:
        if isinstance(state["model"], tuple):
            fitted, start = unpack(state["model"]) or (None, None)
            state = state | {"model": fitted, "_fit_state": state["_fit_state"] | {"model": start}}
        super()._load(state)
        self.__post_init__()

    def _sampling(self) -> Sampling:
        space = Space.from_description(self._fit_state["transforms"])
        return Sampling(space, self._fit_state["point"], self.covariance)

    def derived(
        self, f: Callable[[Mapping[str, Any]], ArrayLike], *, level: float | None = None
    ) -> Derived:
        """Return a function of the parameters, with its error by the delta method.

        Parameters
        ----------
        f : callable
            Takes a dict like `params`, and returns a number or an array. It may look up the
            model's other fields there too.
        level : float, optional
            The confidence level: by default the fit's.
        """
        level = self.level if level is None else check_level(level)
        others = {} if self.model is None else field_values(self.model)
        return self._sampling().delta_method(
            lambda params: f(Parameters(params, others)), level, self.warnings
        )

    def sandwich(self, *, n_particles: int = 4096) -> "FitResult":
        """Return the same fit with sandwich standard errors, and intervals made from them.

        They stay valid where the laws have the wrong shape, as when the data have heavier tails
        than the model's, provided that the steps' scores are uncorrelated.

        Parameters
        ----------
        n_particles : int, default 4096
            For the filters that give each step's score, where there is no exact one.
        """
        if not np.isfinite(self.covariance).any():
            raise ValueError("This fit has no standard errors, so it has no sandwich ones either.")
        covariance = sandwich_covariance(self._fit_state, self.covariance, n_particles)
        errors = self._sampling().space.by_parameter(np.sqrt(np.diag(covariance)))
        return dataclasses.replace(self, covariance=covariance, stderr=errors)

    @property
    def draws(self) -> dict[str, FloatArray]:
        """About a thousand draws of each parameter from the estimates' sampling law, draw first.

        They let the fit serve as the posterior in `smooth` and `forecast`.
        """
        legal = []
        for params in self._sampling().draws(_N_DRAWS, self.on_bound, self.level):
            with contextlib.suppress(ValueError):
                if self.model is not None:
                    self.model.replace(**params)
                legal.append(params)
        if not legal:
            raise ValueError("The model refuses every draw of the estimates. Use a posterior.")
        return {name: np.array([params[name] for params in legal]) for name in self.params}

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``2 p - 2 loglik``."""
        return 2 * len(self.labels) - 2 * self.loglik.value

    def _estimates(self) -> FloatArray:
        space = Space.from_description(self._fit_state["transforms"])
        return space.entries(self._fit_state["point"])

    def _moved(self, steps: FloatArray) -> FloatArray:
        """Return the entries, (n, p), moved by so many standard errors on their own scales."""
        space, estimates = Space.from_description(self._fit_state["transforms"]), self._estimates()
        errors = np.sqrt(np.diag(self.covariance))
        scale = Interval(estimates.shape, space.low, space.high)
        # The slope of log(x - low) - log(high - x). With no bound the scale is x itself.
        slopes = 1 / (estimates - space.low) + 1 / (space.high - estimates)
        points = scale.unconstrain(estimates) + steps * errors * np.where(slopes > 0, slopes, 1.0)
        return np.where(np.isnan(errors), np.nan, [scale.constrain(point)[0] for point in points])

    def columns(self) -> dict[str, Any]:
        """Return ``parameter``, ``estimate``, ``stderr``, ``low`` and ``high``, each (p,).

        The intervals are Wald's on a log or logit scale, so they stay within the bounds. That of
        an estimate on a bound comes from its profile, along which it also widens the others'.
        """
        estimates, errors = self._estimates(), np.sqrt(np.diag(self.covariance))
        quantile = statistics.NormalDist().inv_cdf((1 + self.level) / 2)
        low, high = self._moved(np.outer([-quantile, quantile], np.ones(len(errors))))
        for entries in self._fit_state.get("reached", ()):
            low, high = np.minimum(low, entries), np.maximum(high, entries)
        for label, interval in self.on_bound.items():
            low[self.labels.index(label)], high[self.labels.index(label)] = interval
        names = np.array(self.labels)
        return dict(parameter=names, estimate=estimates, stderr=errors, low=low, high=high)

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame indexed by parameter."""
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("parameter")

    def summary(self) -> Any:
        """Return the estimates, standard errors and intervals as a DataFrame."""
        return self.to_pandas()

    def plot(self) -> Any:
        """Return a matplotlib figure of each estimate's interval, and each pair's joint region.

        A long, slanted region shows two parameters that the data can hardly tell apart.
        """
        table, regions = self.columns(), {}
        radius = math.sqrt(-2 * math.log(1 - self.level))
        angles = np.linspace(0, 2 * np.pi, _N_OUTLINE)
        for j, i in itertools.combinations(range(min(len(self.labels), MAX_ESTIMATES)), 2):
            correlation = self.covariance[i, j] / (table["stderr"][i] * table["stderr"][j])
            if not math.isnan(correlation):
                steps = np.zeros((_N_OUTLINE, len(self.labels)))
                steps[:, j] = radius * np.cos(angles)
                steps[:, i] = radius * np.cos(angles + math.acos(np.clip(correlation, -1, 1)))
                regions[i, j] = Region(self._moved(steps)[:, [j, i]].T, correlation)
        return plot_estimates(
            self._rows, table["estimate"], table["low"], table["high"], regions, self.level
        )

    def profile(
        self,
        name: str,
        values: ArrayLike | None = None,
        *,
        level: float | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> Profile:
        """Return the log-likelihood maximised over all the free parameters but one.

        Parameters
        ----------
        name : str
            One of `labels`, but not an entry of a covariance or correlation matrix.
        values : array_like, shape (n,), optional
            Where to hold it; the estimate is added. By default the values go out on each side
            until they pass the end of the interval.
        level : float, optional
            The level of the likelihood-ratio interval: by default the fit's.
        workers, executor, progress
            As in `loglik`.
        """
        level = self.level if level is None else check_level(level)
        if self.model is None:
            raise ValueError("This result was opened without its model's class. Import that first.")
        name = dict(zip(self._rows, self.labels, strict=True)).get(name, name)
        return trace_profile(self._fit_state, name, values, level, workers, executor, progress)

    def __repr__(self) -> str:
        rows = []
        table = zip(self._rows, *self.columns().values(), strict=True)
        for row, label, value, error, low, high in table:
            if label in self.on_bound:
                nearest = min(low, high, key=lambda end: abs(end - value))
                shown = (
                    nearest if abs(nearest - value) < _ROUNDED * (high - low) < math.inf else value
                )
                rows.append([row, f"{shown:.4g}", "on a bound", f"{low:.4g}", f"{high:.4g}"])
            elif math.isnan(error):
                rows.append([row, f"{value:.6g}", "-", "-", "-"])
            else:
                rows.append([row, *matched_digits(error, value, error, low, high)])
        tail = 50 * (1 - self.level)
        header = ["", "estimate", "std. error", f"{tail:.6g}%", f"{100 - tail:.6g}%"]
        outcome = "converged" if self.converged else "NOT converged"
        value, error = matched_digits(
            max(self.loglik.stderr, 1e-3), self.loglik.value, self.loglik.stderr
        )
        precision = (
            "exact" if self.loglik.proposal in EXACT_FILTERS else f"Monte Carlo error {error}"
        )
        precision = f"approximate, by blocks; {precision}" if self.loglik.approximate else precision
        caveat = f"Both are given {self.conditioned_on}: compare only fits that are given the same."
        return "\n".join(
            [
                f"{self._title} by maximum likelihood: {outcome}",
                text_table(header, rows),
                f"log-likelihood {value} ({precision}), AIC {self.aic:.2f}",
                *[caveat] * bool(self.conditioned_on),
                *map(_describe_maximum, self.maxima[1:]),
            ]
        )
