"""What independent runs of a panel's units say together.

Each unit's R runs are averaged, and the logs of the averages added. That has far less variance
than averaging the R products (Bretó, Ionides and King, 2020). But the log of an average is too low
by half its variance, and over U units those shortfalls grow as U while the standard error grows as
its root. So each unit's is estimated and added back.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.mapping import Integers
from sqmc.filtering.health import collapse_limit
from sqmc.filtering.replicates import MAX_SD, Replicates, RunSummary
from sqmc.inference.panels.parts import LOGLIK, UNIT_ROUNDING, WORST_ESS, as_summary
from sqmc.statespace.panel import named_warnings


class _UnitStep(int):
    """A step that names its unit in a message."""

    unit: Hashable

    def of(self, unit: Hashable) -> Self:
        self.unit = unit
        return self

    def __format__(self, form: str) -> str:
        return f"{int(self)} of unit {self.unit!r}"


def summarise_units(table: FloatArray, units: tuple[Hashable, ...]) -> RunSummary:
    """Reduce one run of every unit, (U, fields), to a run of the panel."""
    lowest, worst = table[:, LOGLIK].argmin(), table[:, WORST_ESS].argmin()
    impossible, collapse = as_summary(table[lowest]).impossible_step, as_summary(table[worst])
    with np.errstate(over="ignore"):
        return RunSummary(
            loglik=float(table[:, LOGLIK].sum()),
            rounding=float(table[:, UNIT_ROUNDING].sum()),
            impossible_step=None if impossible is None else _UnitStep(impossible).of(units[lowest]),
            worst_step=_UnitStep(collapse.worst_step).of(units[worst]),
            worst_ess=collapse.worst_ess,
        )


class PanelReplicates(NamedTuple):
    """Independent runs of every unit, with the properties of `Replicates`."""

    #: (R, U, fields)
    table: FloatArray
    n_particles: int
    units: tuple[Hashable, ...]
    #: (U,): each unit's number of particles.
    sizes: Integers
    #: By position: the log-likelihoods of any pilots that fitted a unit's proposal.
    evidence: dict[int, tuple[float, ...]]
    #: By name: the warnings that units had earned before they were run.
    earlier_warnings: dict[Hashable, list[str]]

    @property
    def runs(self) -> list[RunSummary]:
        return [summarise_units(one, self.units) for one in self.table]

    @property
    def logliks(self) -> FloatArray:
        """The runs' sums over the units, (R,)."""
        return np.array([run.loglik for run in self.runs])

    @property
    def unit_sds(self) -> FloatArray:
        """Each unit's standard deviation, (U,): infinite if any of its runs is -inf."""
        with np.errstate(all="ignore"):
            sds = self.table[:, :, LOGLIK].std(axis=0, ddof=1)
        return np.where(np.isnan(sds), np.inf, sds)

    @property
    def sd(self) -> float:
        """The standard deviation of a sum, which the units show far better than the R sums do."""
        return math.hypot(*self.unit_sds)

    @property
    def roundings(self) -> FloatArray:
        """A bound on each unit's rounding error, (U,)."""
        possible = self.table[:, :, LOGLIK] > -np.inf
        return np.where(possible, self.table[:, :, UNIT_ROUNDING], 0.0).max(axis=0)

    @property
    def rounding(self) -> float:
        return float(self.roundings.sum())

    def log_means(self) -> tuple[FloatArray, FloatArray]:
        """Return the log of each unit's mean likelihood and its standard error, (U,) each."""
        logliks = self.table[:, :, LOGLIK]
        largest = logliks.max(axis=0)
        with np.errstate(invalid="ignore"):
            excess = np.expm1(logliks - largest)  # Keeps the digits of runs that nearly agree.
        mean, possible = excess.mean(axis=0), largest > -np.inf
        errors = excess.std(axis=0, ddof=1) / math.sqrt(len(logliks)) / (1 + mean)
        return np.where(possible, largest + np.log1p(mean), -np.inf), np.where(
            possible, errors, np.inf
        )

    def _doubtful(self) -> dict[int, Replicates]:
        """Return, noisiest first, the runs of the units that may have earned a warning."""
        sds, ess = self.unit_sds, self.table[:, :, WORST_ESS].min(axis=0)
        positions = np.flatnonzero((sds > MAX_SD) | (ess < collapse_limit(self.sizes.max())))
        return {
            i: Replicates([as_summary(row) for row in self.table[:, i]], int(self.sizes[i]))
            for i in sorted(positions.tolist(), key=lambda i: -sds[i])
        }

    @property
    def collapsed(self) -> bool:
        return any(own.collapsed for own in self._doubtful().values())

    def unit_warnings(self) -> dict[Hashable, list[str]]:
        """Return the reasons to distrust each unit's runs, the noisiest unit first."""
        return {self.units[i]: own.warnings() for i, own in self._doubtful().items()}

    def warnings(self) -> list[str]:
        return named_warnings(self.unit_warnings())
