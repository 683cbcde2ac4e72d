"""What the filters, the smoother and forecasts return."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.path_functions import Given, PathFunction, apply_to_paths
from sqmc.filtering.residual_tests import residual_tests
from sqmc.plots.residuals import plot_residuals
from sqmc.plots.states import Band, plot_bands
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import as_observations, check_columns, index_of
from sqmc.statespace.labels import as_index, column_names
from sqmc.storage import Stored

#: A normal law has 90% of its mass within this many standard deviations of its mean.
_NINETY = 1.6448536269514722
_RECENT_STEPS = 30


def check_probabilities(quantiles: Any) -> FloatArray:
    """Return the probabilities at which quantiles are wanted, (Q,), which may be none."""
    try:
        levels = np.array(() if quantiles is None else quantiles, dtype=float, ndmin=1)
        legal = levels.ndim == 1 and ((levels > 0) & (levels < 1)).all()
    except (TypeError, ValueError):
        legal = False
    if not legal:
        raise ValueError(
            "quantiles must be probabilities strictly between 0 and 1, such as [0.05, 0.95], "
            f"not {quantiles!r}."
        )
    return levels


_TRANSFORM_WORDS = {"log_returns": "log return of ", "difference": "change in ", "log": "log "}


def component_labels(stem: str, names: tuple[str, ...], size: int, joint: str = "_") -> list[str]:
    """Return a label for each of a vector's components: the stem, with its name or number."""
    if size == 1 and not names:
        return [stem]
    return [f"{stem}{joint}{own}" for own in names or range(size)]


def data_names(series: Any) -> tuple[str, ...]:
    """Return what a series' columns hold: ``log return of price``, if a reader made them so."""
    applied = getattr(series, "__dict__", {}).get("transforms", ())  # Not a DataFrame's column.
    prefix = "".join(words for name, words in _TRANSFORM_WORDS.items() if name in applied)
    return tuple(prefix + name for name in column_names(series))


def n_recent_steps(horizon: int) -> int:
    """Return how many of a series' last steps are drawn before its forecast."""
    return max(3 * horizon, _RECENT_STEPS)


def deferred(program: Program, work: Callable[[], Any]) -> Callable[[], Any]:
    """Put off work that costs more than the result itself, until it is wanted or stored."""

    @functools.cache
    def once() -> Any:
        if not program.is_current:
            raise ValueError(
                f"{type(program.model).__name__}, or something that it reads, has changed since "
                "this result was made. Make the result again."
            )
        return work()

    return once


def _done(value: Any) -> Any:
    return value() if callable(value) else value


class _Deferring(Stored):
    """A result that does its deferred work when pickled, and so needs no model to open."""

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        for name, value in state.items():
            try:
                state[name] = _done(value)
            except Exception:  # The rest is still worth keeping.
                state[name] = None
        return state


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Marginals(_Deferring):
    """A vector's mean, variance and quantiles at each of T steps.

    Attributes
    ----------
    mean, var : ndarray, shape (T, d)
    probabilities : ndarray, shape (Q,)
        The levels of the quantiles that were asked for, if any.
    quantiles : ndarray, shape (Q, T, d)
    index : array_like of shape (T,), or None
        The input's dates or labels.
    components : tuple of str
        The names of the d components, if the model gave them any.
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    accuracy : float
        The largest Monte Carlo error to expect of any mean, in that component's standard
        deviations, as checks estimate it. It is 0 if the means are exact, and infinite if unknown.
    """

    mean: FloatArray
    var: FloatArray
    probabilities: FloatArray = dataclasses.field(default_factory=lambda: np.empty(0))
    quantiles: FloatArray = dataclasses.field(default_factory=lambda: np.empty((0, 0, 0)))
    index: Any = None
    components: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    accuracy: float = math.inf
    _subject: str = "State"

    def columns(self) -> dict[str, FloatArray]:
        """Return the per-step results as named columns, each of shape (T,)."""
        return self._columns("")

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame with the input's index."""
        import pandas as pd

        return pd.DataFrame(self.columns(), index=self.index)

    def plot(self) -> Any:
        """Return a matplotlib figure of each mean, in a band between the outer quantiles.

        Without quantiles the band is the central 90% of a normal law with these moments.
        """
        return plot_bands(
            self._bands(self._subject.lower()), self.index, self._title(self._subject)
        )

    def _columns(self, prefix: str) -> dict[str, FloatArray]:
        tables = {"mean": self.mean, "var": self.var}
        for level, table in zip(self.probabilities, self.quantiles, strict=True):
            tables[f"q{level:.10g}"] = table
        size = self.mean.shape[1]
        labels = {name: component_labels(prefix + name, self.components, size) for name in tables}
        return {labels[name][j]: tables[name][:, j] for j in range(size) for name in tables}

    def _bands(self, name: str) -> list[Band]:
        reach = _NINETY * np.sqrt(self.var)
        size = self.mean.shape[1]
        low, high = self.mean - reach, self.mean + reach
        if len(self.probabilities) > 1:
            low, high = self.quantiles.min(axis=0), self.quantiles.max(axis=0)
        labels = self.components or component_labels(name, (), size, " ")
        return list(map(Band, labels, self.mean.T, low.T, high.T))

    def _title(self, subject: str) -> str:
        if len(self.probabilities) < 2:
            return f"{subject}: mean and 90% normal band"
        low, high = 100 * self.probabilities.min(), 100 * self.probabilities.max()
        return f"{subject}: mean, and {low:g}% to {high:g}% band"

    def __repr__(self) -> str:
        listed = []
        for name, value in vars(self).items():
            if name.startswith("_") or (name == "accuracy" and value == math.inf):
                continue
            if isinstance(value, np.ndarray) and value.size:
                listed.append(f"{name}=<{' x '.join(map(str, value.shape))}>")
            elif isinstance(value, float | str | tuple) and value != ():
                listed.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(listed)})"


def _data_bands(law: Marginals, y: FloatArray, names: tuple[str, ...]) -> list[Band]:
    """Return a panel for each column of the data, with the law that a model gives it."""
    bands = dataclasses.replace(law, components=names)._bands("observation")
    return [band._replace(data=column) for band, column in zip(bands, y.T, strict=True)]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Fitted(Marginals):
    """States that are drawn with their data."""

    #: The observations, (T, k), and their columns' names.
    _y: FloatArray | None = None
    _y_names: tuple[str, ...] = ()
    #: Deferred: the `Marginals` of the quantities that the model names, or None.
    _shown: Any = None

    def _plot(self, subject: str, signal: Marginals | None, ess: FloatArray | None = None) -> Any:
        shown = _done(self._shown) or self
        bands = shown._bands("state")
        if signal is not None and self._y is not None:
            bands = _data_bands(signal, self._y, self._y_names) + bands
        return plot_bands(bands, self.index, (signal or shown)._title(subject), ess)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FilterResult(_Fitted):
    """The law of each state given the observations up to it. See also `Marginals`.

    Attributes
    ----------
    loglik : float
        The log of one run's estimate of the likelihood.
    increments : ndarray, shape (T,)
        Its terms, which estimate ``log p(y[t] | y[:t])``.
    ess : ndarray, shape (T,)
        The weights' effective sample size.
    proposal : str
        The proposal used: ``"exact"`` or ``"twisted"`` if the plain run was replaced.
    proposal_reason : str
        Why it was used.
    """

    loglik: float
    increments: FloatArray
    ess: FloatArray
    proposal: str
    proposal_reason: str = ""
    #: Deferred: the predictions and the residuals.
    _checks: Any = None

    @property
    def predictions(self) -> Marginals | None:
        """The law of each observation given those before it, with ``mean`` of shape (T, k).

        Its quantiles are those asked for, if there were two or more, or else 5%, 50% and 95%.
        Like `residuals`, it is None in a result that was stored without them.
        """
        if self._checks is None:
            return None
        law = _done(self._checks)[0]
        return dataclasses.replace(law, index=self.index, components=self._y_names)

    @property
    def residuals(self) -> Any:
        """Each observation's normal score under its prediction, (T, k); NaN if it is missing.

        Under the model each column is independent and standard normal. A count's is randomised
        within its own probability. They are worked out when first read.
        """
        return None if self._checks is None else _done(self._checks)[1]

    def columns(self) -> dict[str, FloatArray]:
        """Return the per-step results as named columns, each of shape (T,)."""
        return {**super().columns(), "increment": self.increments, "ess": self.ess}

    def plot(self) -> Any:
        """Return a matplotlib figure: data, predictions, states and effective sample size."""
        if self._checks is None:
            return self._plot("Filtered state", None, self.ess)
        ess = None if self.proposal == "exact" else self.ess
        return self._plot("One-step prediction and filtered state", self.predictions, ess)

    def _residual_names(self) -> list[str]:
        if self._checks is None:
            raise ValueError("This result was stored without its residuals. Filter the data again.")
        size = self.residuals.shape[1]
        return list(self._y_names or component_labels("observation", (), size, " "))

    def plot_residuals(self) -> Any:
        """Return a matplotlib figure of the residuals, their law and their autocorrelation."""
        names = self._residual_names()
        return plot_residuals(self.residuals, names, self.index)

    def residual_tests(self, lags: int | None = None) -> Any:
        """Return a DataFrame of the usual tests of each column's residuals.

        Its columns are ``statistic`` and ``p_value``. Its rows, under each observation's name if
        there are several, are ``ljung_box`` (autocorrelation), ``ljung_box_squares`` (clusters of
        large errors), ``jarque_bera`` (skewness and kurtosis) and ``variance_ratio`` (the last
        third against the first).

        Parameters
        ----------
        lags : int, optional
            The autocorrelations tested: by default 10, or a fifth of a short series.
        """
        import pandas as pd

        names, columns = self._residual_names(), ["statistic", "p_value"]
        tables = [
            pd.DataFrame.from_dict(residual_tests(own, lags), "index", columns=columns)
            for own in self.residuals.T
        ]
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=names)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactResult(Marginals):
    """The filtering moments and likelihood from a deterministic filter. See also `Marginals`.

    Attributes
    ----------
    loglik : float
    increments : ndarray, shape (T,)
        Its terms, ``log p(y[t] | y[:t])``.
    """

    loglik: float
    increments: FloatArray
    accuracy: float = 0.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SmoothResult(_Fitted):
    """The law of the states given all the observations. See also `Marginals`.

    Attributes
    ----------
    paths : ndarray, shape (n_paths, T, d)
        Equally weighted draws, in random order. They are not independent.
    sampler : {"backward", "ancestral"}
        How the paths were drawn.
    proposal : str
        The proposal of the forward run, or ``"exact"``.
    proposal_reason : str
        Why it was used.
    n_particles : int
        The size of that run, which may be more than was asked for.
    """

    paths: FloatArray
    sampler: str
    proposal: str
    proposal_reason: str = ""
    n_particles: int = 0
    #: Deferred: the `Marginals` of a fresh observation of each state.
    _signal: Any = None
    _given: Given | None = None

    def derived(self, f: PathFunction, quantiles: Any = (0.025, 0.5, 0.975)) -> "Draws":
        """Return the law of a function of the states and the parameters.

        Parameters
        ----------
        f : callable
            ``f(path, params)`` takes one path, (T, d), and a dict of the model's fields as they
            were for that path. It returns a number, an array (T,) or (T, m), or a dict of
            numbers or of arrays (T,).
        quantiles : array_like, shape (Q,), default (0.025, 0.5, 0.975)

        Returns
        -------
        Draws
            With a row for each step, or a single row for a number.
        """
        return _derived(self, self.paths, self._given, f, quantiles)

    def plot(self) -> Any:
        """Return a matplotlib figure of the data with the fitted signal, and the states."""
        signal = _done(self._signal)
        return self._plot("Fit and smoothed state" if signal else "Smoothed state", signal)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Draws(Marginals):
    """Equally weighted draws of a vector over some steps. See also `Marginals`.

    Attributes
    ----------
    draws : ndarray, shape (N, horizon, d)
        Whole paths, in random order.
    """

    draws: FloatArray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Forecast(_Deferring):
    """The law of future states and observations. Row h is h + 1 steps after the last of ``y``.

    Attributes
    ----------
    states, observations : Draws
        Each has ``draws``, ``mean``, ``var`` and ``quantiles``. Path i of one goes with path i
        of the other.
    index : array_like, shape (horizon,)
        The input's index continued, if it is regular, and otherwise the steps from T.
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    """

    states: Draws
    observations: Draws
    index: Any
    warnings: tuple[str, ...] = ()
    #: The series that was forecast, its columns' names and its labels.
    _y: FloatArray | None = dataclasses.field(default=None, repr=False)
    _y_names: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    _y_index: Any = dataclasses.field(default=None, repr=False)
    #: Deferred: the `Marginals` to draw, over the series' last steps and then the forecast's.
    _history: Any = dataclasses.field(default=None, repr=False)
    _given: Given | None = dataclasses.field(default=None, repr=False)

    def derived(self, f: PathFunction, quantiles: Any = (0.025, 0.5, 0.975)) -> Draws:
        """Return the law of ``f(path, params)``, as `SmoothResult.derived` does.

        A path, and each covariate in ``params``, has a row for each step ahead.
        """
        states = dataclasses.replace(self.states, index=self.index, warnings=self.warnings)
        return _derived(states, states.draws, self._given, f, quantiles)

    def columns(self) -> dict[str, FloatArray]:
        """Return the per-step results as named columns, each of shape (horizon,)."""
        return {**self.observations._columns("y_"), **self.states._columns("state_")}

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns(), index=self.index)

    def plot(self, y: Any = None) -> Any:
        """Return a matplotlib figure of the last steps and the forecast, in bands.

        The data are those that were forecast, unless ``y`` is given.
        """
        values, names, labels = self._y, self._y_names, self._y_index
        if y is not None:
            values, names, labels = as_observations(y), data_names(y) or names, index_of(y)
            check_columns(values, self.observations.mean.shape[1], "the forecast's model")
        bands = dataclasses.replace(self.observations, components=names)._bands("observation")
        title, horizon = self.states._title("Forecast"), len(self.index)
        if values is None:
            return plot_bands(bands + self.states._bands("state"), self.index, title)
        recent = values[-n_recent_steps(horizon) :]
        bands += (_done(self._history) or self.states)._bands("state")
        bands = [band.ending_at(len(recent) + horizon) for band in bands]
        for j, column in enumerate(recent.T):
            bands[j] = bands[j]._replace(data=np.append(column, np.full(horizon, np.nan)))
        index = _after_recent(labels, len(values), len(recent), self.index)
        return plot_bands(bands, index, title, n_past=len(recent))


def _derived(
    law: Marginals, paths: FloatArray, given: Given | None, f: PathFunction, quantiles: Any
) -> Draws:
    probabilities = check_probabilities(quantiles)
    if given is None:
        raise ValueError("This result was stored without its parameters. Make it again.")
    draws, names = apply_to_paths(f, paths, given)
    return Draws(
        **summarise_paths(draws, probabilities),
        draws=draws,
        index=law.index if draws.shape[1] == paths.shape[1] else None,
        components=names,
        warnings=law.warnings,
        _subject="Quantity",
    )


def _after_recent(index: Any, n_steps: int, n_recent: int, future: Any) -> Any:
    """Return the labels of a series' last steps and of a forecast, or else their numbers."""
    steps = np.arange(n_steps - n_recent, n_steps + len(future))
    if index is None or np.asarray(future).tolist() == steps[n_recent:].tolist():
        return steps
    if hasattr(future, "append"):  # pandas
        return as_index(index[-n_recent:]).append(future)
    joined = np.concatenate([np.asarray(index)[-n_recent:], np.asarray(future)])
    return as_index(joined).rename(index.name) if hasattr(index, "rename") else joined


def summarise_paths(paths: FloatArray, probabilities: FloatArray) -> dict[str, Any]:
    """Return the `Marginals` fields of equally weighted paths, (N, T, d)."""
    quantiles = np.empty((0, *paths.shape[1:]))
    with np.errstate(invalid="ignore", over="ignore"):
        if probabilities.size:  # Of the draws' own law, so that a count's quantile is a count.
            quantiles = np.quantile(paths, probabilities, axis=0, method="inverted_cdf")
        mean = paths.mean(axis=0)
        var = paths.var(axis=0)
    return {"mean": mean, "var": var, "probabilities": probabilities, "quantiles": quantiles}
