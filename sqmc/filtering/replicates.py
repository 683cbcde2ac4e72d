"""What independent runs of one filter say together."""

import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.health import (
    collapse_limit,
    collapse_messages,
    first_impossible_step,
    impossible_message,
)
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.replication.summaries import standard_error
from sqmc.wording import at_step, option

#: Past this standard deviation of the log-likelihoods, a 95% interval covers under 93.5%.
MAX_SD = 0.5
#: Past this one, their mean rests on the luckiest run, and is usually far too low.
HOPELESS_SD = 2.0
#: Evenly spaced points integrate a narrow peak well with only a few particles on it. Replicates
#: that agree this closely were seen to cover, despite a small effective sample size.
_CALM_SD = 0.2
#: Below this effective sample size nearly all the weight is on one particle, and they were not.
_TOTAL_COLLAPSE = 2.0
#: Rounding error allowed for, as a share of the sum of the sizes of the terms.
ROUNDING = 2.0**-38


class RunSummary(NamedTuple):
    """What is kept of a run: O(1) numbers, so that many replicates take little memory."""

    loglik: float
    rounding: float
    impossible_step: int | None
    worst_step: int
    worst_ess: float
    #: The runs of the groups or blocks whose sum this is.
    parts: tuple["RunSummary", ...] = ()


def summarise_run(steps: FloatArray) -> RunSummary:
    """Reduce a run's per-step summaries, (T, columns)."""
    increments = steps[:, INCREMENT]
    ess = np.where(steps[:, ESS] > 0, steps[:, ESS], np.inf)
    with np.errstate(over="ignore"):
        loglik = float(increments.sum())
        size = float(np.abs(increments).sum() + np.count_nonzero(increments))
    return RunSummary(
        loglik=loglik,
        rounding=ROUNDING * size,
        impossible_step=first_impossible_step(increments),
        worst_step=int(ess.argmin()),
        worst_ess=float(ess.min()),
    )


def summarise_parts(parts: list[RunSummary]) -> RunSummary:
    """Return the run whose log-likelihood is the sum of some others'."""
    worst = min(parts, key=lambda part: part.worst_ess)
    steps = [part.impossible_step for part in parts if part.impossible_step is not None]
    loglik, rounding = sum(part.loglik for part in parts), sum(part.rounding for part in parts)
    return RunSummary(loglik, rounding, min(steps, default=None), *worst[3:5], tuple(parts))


def exact_run(loglik: float, n_steps: int) -> RunSummary:
    """Return an exact filter's value in the form of a run."""
    return RunSummary(loglik, ROUNDING * (abs(loglik) + n_steps), None, 0, math.inf)


def summarise_sum(increments: FloatArray, error: float = 0.0) -> RunSummary:
    """Return a grid's increments, (T,), and its own error in the form of a run."""
    run = exact_run(float(increments.sum()), len(increments))
    step = first_impossible_step(increments)
    return run._replace(rounding=run.rounding + error, impossible_step=step)


def log_mean(logliks: FloatArray) -> tuple[float, float]:
    """Return the log of the mean of ``exp(logliks)``, and its delta-method standard error."""
    largest = float(logliks.max())
    if largest == -math.inf:
        return -math.inf, math.inf
    excess = np.expm1(logliks - largest)  # Keeps the digits of replicates that nearly agree.
    return largest + math.log1p(excess.mean()), float(standard_error(excess) / (1 + excess.mean()))


class Replicates(NamedTuple):
    """Independent runs with the same number of particles."""

    runs: list[RunSummary]
    n_particles: int

    @property
    def logliks(self) -> FloatArray:
        """The log-likelihoods, (R,)."""
        return np.array([run.loglik for run in self.runs])

    @property
    def sd(self) -> float:
        """Their standard deviation: infinite if any is -inf."""
        logliks = self.logliks
        with np.errstate(over="ignore"):
            return float(logliks.std(ddof=1)) if np.isfinite(logliks).all() else math.inf

    @property
    def rounding(self) -> float:
        """A bound on the rounding error that the runs may share, and so cannot show."""
        return max((run.rounding for run in self.runs if run.loglik > -math.inf), default=0.0)

    @property
    def typical(self) -> RunSummary:
        """The run whose worst effective sample size is the median."""
        return sorted(self.runs, key=lambda run: run.worst_ess)[len(self.runs) // 2]

    @property
    def collapsed(self) -> bool:
        """Whether the weights of a typical run collapse at some step, in a way that matters."""
        ess = self.typical.worst_ess
        harmless = ess >= _TOTAL_COLLAPSE and self.sd < _CALM_SD
        return ess < collapse_limit(self.n_particles) and not harmless

    def warnings(self, unsteered: bool = False) -> list[str]:
        """Return the reasons to distrust an interval made from these runs."""
        remedy = f"Use more particles, or give {option('tol')} to have their number chosen."
        if self.sd > HOPELESS_SD:
            remedy += " If that is not enough, check the model and its parameters against the data."
        if unsteered:
            remedy = f"Use {option('proposal', 'auto')}, which steers particles towards the data. "
            remedy += f"Otherwise use more, or give {option('tol')} to have their number chosen."
        steps = [run.impossible_step for run in self.runs if run.impossible_step is not None]
        if len(steps) == len(self.runs):
            return [impossible_message(max(steps))]
        warnings = []
        if steps:
            warnings.append(
                f"In {len(steps)} of {len(self.runs)} replicates no particle could explain an "
                f"observation, most often {at_step(int(np.bincount(steps).argmax()))}. They count "
                f"as likelihood zero, and the interval cannot be trusted. {remedy}"
            )
        elif self.sd > MAX_SD:
            warnings.append(
                f"The replicates' log-likelihoods have standard deviation {self.sd:.2g}. Past "
                f"{MAX_SD} the interval cannot be trusted, and the estimate tends to be too "
                f"low. {remedy}"
            )
        if self.collapsed:
            typical = self.typical
            ess = np.array([typical.worst_ess])
            warnings += collapse_messages(ess, self.n_particles, typical.worst_step)
        return warnings
