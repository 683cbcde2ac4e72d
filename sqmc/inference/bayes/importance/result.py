"""What `posterior` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sqmc.arguments import FloatArray, check_level, is_number
from sqmc.inference.bayes.importance.weights import effective_size
from sqmc.inference.bayes.results import SamplerResult, describe_runs, with_spare_names
from sqmc.plots.posteriors import plot_posteriors
from sqmc.replication.estimate import Estimate, matched_digits
from sqmc.replication.quantiles import t_quantile
from sqmc.replication.summaries import real_array, rescale, standard_error
from sqmc.statespace.unit_models import with_unit
from sqmc.tables import text_table

#: The density at a quantile is measured over this share of its tail on each side.
_REACH = 0.3


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PosteriorResult(SamplerResult):
    """A posterior, and the model's evidence. Printing it gives a table.

    Means, quantiles and plots use the weighted draws, so they are more precise than ``draws``.

    Attributes
    ----------
    draws : dict
        Each free parameter's equally weighted draws, in random order, draw first.
    mean, sd, mcse : dict
        Each one's posterior mean and standard deviation, and the Monte Carlo error of that mean.
    log_evidence : Estimate
        The log of the marginal likelihood, with a 95% interval.
    weighted_draws : dict
        The importance sample that ``draws`` was resampled from.
    weights : ndarray
        Its weights, which sum to 1.
    effective_size : float
        The number of equal weights that would be as even.
    modes : list of dict
        The parameters at each mode that was found, on the unconstrained scale, the heaviest first.
    paths : ndarray, shape (n_paths, T, d)
        State paths, drawn jointly with the first ``n_paths`` draws.
    index : array_like of shape (T,), or None
        The input's dates or labels.
    model : Model or None
        The model as given, which holds the fixed parameters.
    n_evaluations : int
        The draws that were weighed, those for tuning included.
    n_particles, method, proposal
        What was used; never None or ``"auto"``. The proposal is the one chosen at the first mode.
    proposal_reason : str
        Why it was chosen.
    loglik_sd : float
        The standard deviation of one log-likelihood estimate.
    seed : int
        Passing it as ``rng`` gives this result again.
    interrupted : bool
        Whether Ctrl-C cut the run short.
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    """

    draws: dict[str, FloatArray]
    log_evidence: Estimate
    weighted_draws: dict[str, FloatArray]
    weights: FloatArray
    modes: list[dict[str, Any]]
    paths: FloatArray
    index: Any
    n_evaluations: int
    n_particles: int
    loglik_sd: float
    method: str
    proposal: str
    proposal_reason: str
    seed: int
    interrupted: bool
    warnings: tuple[str, ...]
    #: The independent replicate that each weighted draw belongs to.
    _replicate_of: NDArray[np.intp]

    @property
    def effective_size(self) -> float:
        """The number of equal weights that would be as even."""
        return effective_size(self.weights)

    def _replicates(self, values: FloatArray) -> FloatArray:
        """Return R values, (R, k), whose average is the posterior mean of values (n, k).

        The mean is a ratio, sum(w f) / sum(w). These are its linear terms in each replicate's two
        sums, so their standard error is that of the delta method.
        """
        n_replicates = self.log_evidence.n_replicates
        mean = self.weights @ values
        effects = np.zeros((n_replicates, values.shape[1]))
        np.add.at(effects, self._replicate_of, self.weights[:, None] * (values - mean))
        return np.asarray(mean + n_replicates * effects)

    def _mean(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.weights @ values)

    def _sd(self, values: FloatArray) -> FloatArray:
        # Squares of draws from a vague prior can overflow.
        size, scaled = rescale(np.sqrt(self.weights)[:, None] * (values - self._mean(values)))
        return np.asarray(size * np.sqrt((scaled * scaled).sum(axis=0)))

    def _mcse(self, values: FloatArray) -> FloatArray:
        return np.asarray(standard_error(self._replicates(values)))

    def _by_parameter(self, statistic: Callable[[FloatArray], FloatArray]) -> dict[str, Any]:
        found = {}
        for name, draws in self.weighted_draws.items():
            value = statistic(draws.reshape(len(draws), -1)).reshape(draws.shape[1:])
            found[name] = value if value.ndim else float(value)
        return found

    @property
    def mean(self) -> dict[str, Any]:
        """Each free parameter's posterior mean, in its own shape."""
        return self._by_parameter(self._mean)

    @property
    def sd(self) -> dict[str, Any]:
        """Each free parameter's posterior standard deviation."""
        return self._by_parameter(self._sd)

    @property
    def mcse(self) -> dict[str, Any]:
        """The Monte Carlo standard error of each mean."""
        return self._by_parameter(self._mcse)

    def expectation(
        self, f: str | Callable[[dict[str, FloatArray]], ArrayLike], level: float = 0.95
    ) -> Estimate:
        """Return a posterior mean, with an interval for its Monte Carlo error.

        Parameters
        ----------
        f : str or callable
            A parameter's name or an entry's, such as ``"beta[2]"``. Or a function from a dict of
            n draws of each parameter to n numbers or truth values, or to an array (n, k).
        level : float
            The confidence level.
        """
        values = self._values_of(f)
        replicates = self._replicates(values.reshape(len(values), -1))
        return self._estimate(replicates if values.ndim > 1 else replicates[:, 0], level)

    def quantile(
        self,
        f: str | Callable[[dict[str, FloatArray]], ArrayLike],
        probability: float,
        level: float = 0.95,
    ) -> Estimate:
        """Return a posterior quantile, with an interval for its Monte Carlo error.

        The error is that of the probability below it, over the density there (Woodruff, 1952).

        Parameters
        ----------
        f, level
            As in `expectation`.
        probability : float
            Between 0 and 1.
        """
        if not (is_number(probability) and 0 < probability < 1):
            raise ValueError(f"probability must lie between 0 and 1, not {probability!r}.")
        values, reach = self._values_of(f), _REACH * min(probability, 1 - probability)
        table, levels = values.reshape(len(values), -1), probability + reach * np.arange(-1, 2)
        low, value, high = np.quantile(
            table, levels, 0, weights=self.weights, method="inverted_cdf"
        )
        below = self._replicates(1.0 * (table <= value))
        replicates = value - (below - below.mean(axis=0)) * (high - low) / (2 * reach)
        return self._estimate(replicates if values.ndim > 1 else replicates[:, 0], level)

    def _values_of(self, f: str | Callable[[dict[str, FloatArray]], ArrayLike]) -> FloatArray:
        named = self._entries(self.weighted_draws) | self.weighted_draws
        if isinstance(f, str) and f not in named:
            raise ValueError(f"{f!r} is not a free parameter. They are {', '.join(named)}.")
        if isinstance(f, str):
            values = named[f]
        else:
            given = f({name: one.copy() for name, one in self.weighted_draws.items()})
            values = real_array("The result of f", given)
        if values.shape[:1] != self.weights.shape or not np.isfinite(values).all():
            raise ValueError(
                f"f must return a finite value for each of the {len(self.weights):,} draws, draw "
                f"first, but gave shape {values.shape} with {np.sum(~np.isfinite(values))} that "
                "are not finite."
            )
        return values

    def _estimate(self, replicates: FloatArray, level: float) -> Estimate:
        level = check_level(level)
        value, stderr = replicates.mean(axis=0), standard_error(replicates)
        half_width = t_quantile(level, len(replicates) - 1) * stderr
        return Estimate(
            value=value,
            stderr=stderr,
            low=value - half_width,
            high=value + half_width,
            level=level,
            replicates=replicates,
            warnings=self.warnings,
        )

    def _statistics(self) -> dict[str, dict[str, float]]:
        entries = self._entries(self.weighted_draws)
        values = np.column_stack(list(entries.values()))
        low, median, high = np.quantile(
            values, [0.025, 0.5, 0.975], axis=0, weights=self.weights, method="inverted_cdf"
        )
        sd, mcse = self._sd(values), self._mcse(values)
        columns = {"mean": self._mean(values), "sd": sd, "q0.025": low, "q0.5": median}
        with np.errstate(all="ignore"):
            columns |= {"q0.975": high, "mcse_mean": mcse, "ess_mean": (sd / mcse) ** 2}
        return {
            label: {name: float(column[j]) for name, column in columns.items()}
            for j, label in enumerate(entries)
        }

    def summary(self) -> Any:
        """Return a DataFrame with a row for each parameter, or each entry of an array.

        The columns are ``mean``, ``sd``, the quantiles ``q0.025``, ``q0.5`` and ``q0.975``, the
        mean's Monte Carlo error ``mcse_mean``, and ``ess_mean``, the number of independent draws
        that would give that error.
        """
        import pandas as pd

        return pd.DataFrame.from_dict(self._statistics(), orient="index").rename_axis("parameter")

    def columns(self) -> dict[str, Any]:
        """Return ``draw`` and each parameter, one row for each equally weighted draw."""
        entries = self._entries(self.draws)
        return with_spare_names({"draw": np.arange(len(next(iter(entries.values()))))}, entries, {})

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def plot(self) -> Any:
        """Return a matplotlib figure of each parameter's posterior, 95% interval and prior."""
        entries = self._entries(self.weighted_draws)
        return plot_posteriors(entries, self.weights, self._prior_curves)

    def to_arviz(self, *, log_likelihood: bool = True, n_particles: int = 1024) -> Any:
        """Return the draws as one chain of ``InferenceData``, or from ArviZ 1.0 a ``DataTree``.

        It holds the data too. Its ``log_likelihood`` is ``log p(y[t] | y[:t])`` at each draw, which
        takes a filter's run of ``n_particles`` for each, unless that is switched off.
        Paths join the posterior as ``states`` only if every draw has one. ArviZ's diagnostics
        are for Markov chains, and say nothing about these draws.
        """
        chain = {name: draws[None] for name, draws in self.draws.items()}
        posterior = dict(chain)
        if len(self.paths) == len(next(iter(self.draws.values()))):
            posterior.setdefault("states", self.paths[None])
        return self._to_arviz(log_likelihood, n_particles, chain, posterior=posterior)

    def __repr__(self) -> str:
        rows = []
        for label, row in self._statistics().items():
            *numbers, mcse, _ = row.values()
            written = matched_digits(row["sd"] / 10, *numbers)
            rows.append([with_unit(label, self.model), *written, *matched_digits(mcse, mcse)])
        table = text_table(["", "mean", "sd", "2.5%", "50%", "97.5%", "mcse"], rows)
        modes = f", {len(self.modes)} modes" if len(self.modes) > 1 else ""
        runs = describe_runs(self.n_particles, self.proposal)
        return (
            f"{len(self.weights):,} weighted draws worth {self.effective_size:,.0f}{modes}, {runs}"
            f"\n{table}\nlog evidence {self.log_evidence}"
        )
