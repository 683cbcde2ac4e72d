"""What `backtest` returns, and the comparison of two."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray, check_choice, check_level
from sqmc.filtering.results import Marginals, component_labels
from sqmc.inference.derived import Derived, with_interval
from sqmc.plots.backtests import plot_backtest
from sqmc.tables import text_table


def mean_with_error(terms: FloatArray, horizon: int) -> tuple[float, float, int]:
    """Return a correlated series' mean, its standard error, and that error's degrees of freedom.

    The slowest cosine waves are nearly independent, and have the mean's own variance (Lazarus,
    Lewis, Stock and Watson, 2018). Forecasts that overlap leave fewer waves that are slow enough.
    """
    from scipy.fft import dct

    n = len(terms)
    freedom = max(math.floor(min(0.4 * n ** (2 / 3), n / (3 * horizon))), 1)
    waves = dct(terms, norm="ortho")[1 : 1 + freedom]
    return float(terms.mean()), math.sqrt(np.square(waves).mean() / n), freedom


def _mean(values: FloatArray) -> Any:
    """Return the mean down the steps of the values that are present."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BacktestResult(Marginals):
    """The forecasts of a series' last n steps, with their scores. Printing it gives the averages.

    ``mean``, ``var`` and ``quantiles`` are the forecasts', as in `Marginals`. A score is NaN where
    the observation is missing, or a diffuse start leaves it with no forecast.

    Attributes
    ----------
    y : ndarray, shape (n, k)
        What was observed.
    log_score : ndarray, shape (n,)
        The log of the forecast's density at each step's observations together. Higher is better.
    crps : ndarray, shape (n, k)
        The continuous ranked probability score, in the data's units. Lower is better.
    pit : ndarray, shape (n, k)
        The forecast's probability of a value below the one observed, which is uniform if the model
        holds. A count's is randomised within its own probability.
    start, horizon : int
        The position of the first step forecast, and how far ahead each forecast looked.
    refit_steps : ndarray of int
        The last step that each fit saw.
    params : dict
        Each free parameter's estimates, with the fits first.
    """

    y: FloatArray
    log_score: FloatArray
    crps: FloatArray
    pit: FloatArray
    start: int
    horizon: int
    refit_steps: NDArray[np.int_]
    params: dict[str, FloatArray]

    @property
    def hit_rates(self) -> FloatArray:
        """The share of observations below each quantile, (Q, k), to set against ``probabilities``.

        A count that equals its quantile is below it by chance, as in ``pit``.
        """
        below = self.pit[:, None] <= self.probabilities[:, None]
        return np.asarray(_mean(np.where(np.isnan(self.pit[:, None]), np.nan, below)))

    def compare(
        self, other: "BacktestResult", score: str = "log_score", *, level: float = 0.95
    ) -> Derived:
        """Return this model's mean score less another's, with an interval.

        The interval allows for correlation between the steps, as Diebold and Mariano's (1995)
        test does. If it holds zero, these data do not show which model forecasts better.

        Parameters
        ----------
        other : BacktestResult
            Of the same data, start and horizon. Steps that either could not score are left out.
        score : {"log_score", "crps"}
            The CRPS of several columns is summed.
        level : float, default 0.95
        """
        check_choice("score", score, ("log_score", "crps"))
        if not isinstance(other, BacktestResult):
            raise TypeError(
                f"other must be the result of sqmc.backtest, not {type(other).__name__}."
            )
        if self.horizon != other.horizon or not np.array_equal(self.y, other.y, equal_nan=True):
            raise ValueError(
                "These backtests forecast different data, or at different horizons, so their "
                "scores cannot be compared. Give both the same y, start and horizon."
            )
        with np.errstate(invalid="ignore"):
            gaps = (getattr(self, score) - getattr(other, score)).reshape(len(self.y), -1)
        gaps = np.nansum(gaps[~np.isnan(gaps).all(axis=1)], axis=1)
        if len(gaps) < 2:
            raise ValueError("A comparison needs at least two steps that both models scored.")
        if np.isinf(gaps).any():
            raise ValueError(
                "One model gave an observation no probability, so its log score is -inf. Compare "
                "them with score='crps'."
            )
        value, stderr, freedom = mean_with_error(gaps, self.horizon)
        doubts = self.warnings + other.warnings
        return with_interval(value, stderr, check_level(level), doubts, freedom)

    def columns(self) -> dict[str, FloatArray]:
        """Return the per-step results as named columns, each of shape (n,)."""
        size = self.y.shape[1]
        names = self.components if size > 1 else ()
        columns = dataclasses.replace(self, components=names)._columns("")
        for name in "y", "crps", "pit":
            columns.update(
                zip(component_labels(name, names, size), getattr(self, name).T, strict=True)
            )
        return columns | {"log_score": self.log_score}

    def plot(self) -> Any:
        """Return a matplotlib figure of the data in their forecasts, the log scores and the PIT."""
        bands = [
            band._replace(data=column)
            for band, column in zip(self._bands("observation"), self.y.T, strict=True)
        ]
        title = self._title(f"Forecasts {self.horizon:,} step(s) ahead")
        return plot_backtest(bands, self.log_score, self.pit, self.index, title)

    def __repr__(self) -> str:
        names = self.components or component_labels("y", (), self.y.shape[1], " ")
        header = ["", "CRPS", *(f"below {100 * own:.10g}%" for own in self.probabilities)]
        rows = [
            [name, f"{crps:.4g}", *(f"{rate:.1%}" for rate in rates)]
            for name, crps, rates in zip(names, _mean(self.crps), self.hit_rates.T, strict=True)
        ]
        fits = f"{len(self.refit_steps):,} fit(s)" if self.params else "fixed parameters"
        return (
            f"{np.count_nonzero(~np.isnan(self.log_score)):,} forecasts, {self.horizon:,} step(s) "
            f"ahead, with {fits}\nmean log score {_mean(self.log_score):.4f}\n"
        ) + text_table(header, rows)
