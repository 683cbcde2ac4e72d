"""What `pmmh` returns."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.diagnostics import bulk_ess, mean_error, r_hat, tail_ess
from sqmc.inference.bayes.results import SamplerResult, describe_runs, with_spare_names
from sqmc.plots.chains import plot_chains
from sqmc.replication.estimate import matched_digits
from sqmc.statespace.unit_models import with_unit
from sqmc.tables import text_table
from sqmc.wording import option

#: The limits that Vehtari and others (2021) recommend.
_MAX_R_HAT, _MIN_EFFECTIVE = 1.01, 400


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PMMHResult(SamplerResult):
    """Draws from a posterior. Printing it gives a table.

    Attributes
    ----------
    posterior : dict
        Each free parameter's draws, of shape (chain, draw) followed by its own shape.
    draws : dict
        The same with the chains joined, draw first.
    model : Model or None
        The model as given, which holds the fixed parameters.
    loglik : ndarray, shape (chain, draw)
        The log-likelihood estimate that each draw carries.
    accepted : ndarray of bool, shape (chain, draw)
        Whether the move to each draw was accepted.
    paths : ndarray, shape (chain, n_paths, T, d)
        State paths, drawn jointly with the parameters.
    path_draws : ndarray, shape (n_paths,)
        The draw that each path goes with.
    index : array_like of shape (T,), or None
        The input's dates or labels.
    n_warmup, n_particles, method, proposal
        What was used; never None or ``"auto"``. The proposal is the one chosen at the mode.
    proposal_reason : str
        Why it was chosen.
    loglik_sd : float
        The standard deviation of one log-likelihood estimate near the mode.
    seed : int
        Passing it as ``rng`` gives these draws again.
    interrupted : bool
        Whether Ctrl-C cut the run short.
    warnings : tuple of str
        Reasons for distrust. Each was also raised as a ``ReliabilityWarning``.
    """

    posterior: dict[str, FloatArray]
    loglik: FloatArray
    accepted: NDArray[np.bool_]
    paths: FloatArray
    path_draws: NDArray[np.int_]
    index: Any
    n_warmup: int
    n_particles: int
    loglik_sd: float
    method: str
    proposal: str
    proposal_reason: str = ""
    seed: int
    interrupted: bool
    warnings: tuple[str, ...]

    @property
    def draws(self) -> dict[str, FloatArray]:
        """Each free parameter's draws, with the chains joined."""
        return {name: one.reshape(-1, *one.shape[2:]) for name, one in self.posterior.items()}

    @property
    def acceptance_rate(self) -> float:
        """The share of moves accepted after warm-up."""
        return float(self.accepted.mean())

    def _statistics(self) -> dict[str, dict[str, float]]:
        table = {}
        for label, draws in self._entries(self.posterior).items():
            low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
            size = np.abs(draws).max() or 1.0  # Squares of draws from a vague prior can overflow.
            table[label] = {
                "mean": float(size * (draws / size).mean()),
                "sd": float(size * (draws / size).std(ddof=1)) if draws.size > 1 else math.nan,
                "q0.025": low,
                "q0.5": median,
                "q0.975": high,
                "mcse_mean": mean_error(draws),
                "ess_bulk": bulk_ess(draws),
                "ess_tail": tail_ess(draws),
                "r_hat": r_hat(draws),
            }
        return table

    def summary(self) -> Any:
        """Return a DataFrame with a row for each parameter, or each entry of an array.

        The columns are ``mean``, ``sd``, the quantiles ``q0.025``, ``q0.5`` and ``q0.975``, the
        mean's Monte Carlo error ``mcse_mean``, and the rank-normalised ``ess_bulk``,
        ``ess_tail`` and ``r_hat`` of Vehtari and others (2021).
        """
        import pandas as pd

        return pd.DataFrame.from_dict(self._statistics(), orient="index").rename_axis("parameter")

    def columns(self) -> dict[str, Any]:
        """Return ``chain``, ``draw``, each parameter and ``loglik``, one row a draw.

        If a parameter has one of those names, the other column gets a final underscore.
        """
        (chain, draw) = np.indices(self.loglik.shape)
        before, after = {"chain": chain, "draw": draw}, {"loglik": self.loglik}
        table = with_spare_names(before, self._entries(self.posterior), after)
        return {name: np.ravel(column) for name, column in table.items()}

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def plot(self) -> Any:
        """Return a matplotlib figure of each parameter's traces, posterior and prior."""
        return plot_chains(self._entries(self.posterior), self._prior_curves)

    def to_arviz(self, *, log_likelihood: bool = True, n_particles: int = 1024) -> Any:
        """Return the draws as ArviZ holds them: ``InferenceData``, or from 1.0 a ``DataTree``.

        It holds the data too. Its ``log_likelihood`` is ``log p(y[t] | y[:t])`` at each draw, which
        takes a filter's run of ``n_particles`` for each, unless that is switched off.
        Paths join the posterior as ``states`` only if every draw has one.
        """
        posterior = dict(self.posterior)
        if self.paths.shape[:2] == self.loglik.shape:
            posterior.setdefault("states", self.paths)
        statistics = {"loglik_estimate": self.loglik, "accepted": self.accepted}
        return self._to_arviz(
            log_likelihood,
            n_particles,
            self.posterior,
            posterior=posterior,
            sample_stats=statistics,
        )

    def __repr__(self) -> str:
        rows = []
        for label, row in self._statistics().items():
            *numbers, bulk, tail, ratio = row.values()
            written = matched_digits(row["sd"] / 10, *numbers)
            rows.append(
                [
                    with_unit(label, self.model),
                    *written,
                    f"{bulk:.0f}",
                    f"{tail:.0f}",
                    f"{ratio:.3f}",
                ]
            )
        header = ["", "mean", "sd", "2.5%", "50%", "97.5%", "mcse", "bulk ESS", "tail ESS", "R-hat"]
        n_chains, n_draws = self.loglik.shape
        return (
            f"{n_chains:,} chain(s) of {n_draws:,} draws, "
            f"{describe_runs(self.n_particles, self.proposal)}, "
            f"{self.acceptance_rate:.0%} accepted\n"
        ) + text_table(header, rows)


def convergence_warnings(result: PMMHResult) -> list[str]:
    """Return the warnings that the draws earn. A diagnostic that is NaN counts as poor."""
    table = result._statistics()
    warnings = []
    apart = [
        f"{label} ({row['r_hat']:.3f})"
        for label, row in table.items()
        if not row["r_hat"] <= _MAX_R_HAT
    ]
    if apart:
        warnings.append(
            f"The chains have not been shown to agree: R-hat should be under {_MAX_R_HAT}, but is "
            f"not for {', '.join(apart)}. Raise {option('n_draws')}, and if that fails "
            f"{option('n_warmup')} or {option('n_particles')}."
        )
    sizes = {label: np.min([row["ess_bulk"], row["ess_tail"]]) for label, row in table.items()}
    few = [f"{label} ({size:.0f})" for label, size in sizes.items() if not size >= _MIN_EFFECTIVE]
    if few:
        warnings.append(
            f"The bulk or tail effective sample size is under {_MIN_EFFECTIVE} for "
            f"{', '.join(few)}, so the summaries are rough. Raise {option('n_draws')}."
        )
    return warnings
