"""Adds the units' log-likelihoods, and gives the sum one interval."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.findings import lost_mass
from sqmc.filtering.replicates import HOPELESS_SD, MAX_SD
from sqmc.inference.panels.parts import LOGLIK
from sqmc.inference.panels.replicates import PanelReplicates
from sqmc.replication.estimate import Estimate
from sqmc.replication.quantiles import t_quantile
from sqmc.statespace.panel import named_warnings

#: After its correction, a unit's log is still biased by (3 v^2 / 4 - 2 m / 3) / R^2, for runs with
#: relative variance v and third moment m. If they are log-normal that is 1.25 standard errors to
#: the fourth power, downwards. The interval allows this many.
_REMAINING_BIAS = 2.0
#: Units too noisy for intervals of their own do no harm to the sum's, if their runs' standard
#: deviations are below the first of these and their joint error is below that share of the sum's.
_MILD_SD, _MILD_SHARE = 1.0, 0.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class UnitEstimates(Estimate):
    """The log-likelihoods of a panel's U units: an `Estimate` whose numbers have shape (U,).

    ``estimates[name]`` is one unit's, with its own warnings.

    Attributes
    ----------
    units : tuple
        The units' names.
    n_particles : ndarray, shape (U,)
        The number of particles in each unit's runs.
    unit_warnings : dict
        The warnings of every unit that has some.
    """

    units: tuple[Hashable, ...]
    n_particles: Any
    unit_warnings: dict[Hashable, tuple[str, ...]]

    def __getitem__(self, unit: Hashable) -> Estimate:
        if unit not in self.units:
            raise KeyError(unit)
        i = self.units.index(unit)
        return Estimate(
            **{name: getattr(self, name)[i] for name in ("value", "stderr", "low", "high")},
            level=self.level,
            replicates=self.replicates[:, i],
            warnings=self.unit_warnings.get(unit, ()),
        )

    def columns(self) -> dict[str, Any]:
        """Return ``unit``, ``loglik``, ``stderr``, ``low``, ``high`` and ``n_particles``."""
        ends = {"low": self.low, "high": self.high, "n_particles": self.n_particles}
        return {"unit": list(self.units), "loglik": self.value, "stderr": self.stderr, **ends}

    def to_pandas(self) -> Any:
        """Return `columns` as a DataFrame indexed by unit."""
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("unit")

    def __repr__(self) -> str:
        return f"<UnitEstimates of {len(self.units):,} units>"


def _half_width(errors: FloatArray, n_replicates: int, level: float) -> float:
    """Return the half-width for a sum, with Satterthwaite's degrees of freedom."""
    if not 0 < (largest := errors.max()) < math.inf:
        return float(largest)
    shares = (errors / largest) ** 2
    freedom = int((n_replicates - 1) * shares.sum() ** 2 / (shares**2).sum())
    quantile = t_quantile(level, max(freedom, n_replicates - 1))
    return float(quantile * math.hypot(*errors) + _REMAINING_BIAS * (errors**4).sum())


def pool_units(replicates: PanelReplicates, level: float) -> dict[str, Any]:
    """Return the fields of a panel's `LikelihoodEstimate` that the runs decide."""
    log_means, errors = replicates.log_means()
    n_replicates, units = len(replicates.table), replicates.units
    values = log_means + np.where(errors < np.inf, errors**2 / 2, 0.0)
    half_width = _half_width(errors, n_replicates, level)
    stderr = max(math.hypot(*errors), replicates.rounding)
    half_width = max(half_width, t_quantile(level, n_replicates - 1) * replicates.rounding)
    errors = np.maximum(errors, replicates.roundings)
    margins = t_quantile(level, n_replicates - 1) * errors
    lows, highs = values - margins, np.where(values > -np.inf, values, 0.0) + margins

    sds, messages = replicates.unit_sds, replicates.unit_warnings()
    unknown = (sds > HOPELESS_SD) & (sds < np.inf)
    # Log-normal runs that miss their tail fall this far short, which a large panel may not notice.
    shortfall = float((sds[unknown] ** 2).sum() / 2)
    for i, pilots in replicates.evidence.items():
        if lost := lost_mass(highs[i], pilots):
            unknown[i], shortfall = True, math.inf
            messages[units[i]] = [lost[0].warning, *messages.get(units[i], ())]
    for unit, earlier in replicates.earlier_warnings.items():
        messages[unit] = [*earlier, *messages.get(unit, ())]
    # By Markov's inequality, this end holds for any unbiased estimate.
    errors[unknown] = highs[unknown] = np.inf
    lows[unknown] = log_means[unknown] + math.log(1 - level)
    value = float(values.sum())
    low, high = (
        value - half_width,
        value + half_width + shortfall if value > -math.inf else math.inf,
    )
    if shortfall > stderr:
        stderr, low, high = math.inf, float(log_means.sum()) + math.log(1 - level), math.inf
    gravest = [units[i] for i in np.flatnonzero(unknown)]
    raised = dict.fromkeys(gravest, ()) | messages
    noisy = np.flatnonzero((sds > MAX_SD) & (sds < _MILD_SD))
    if math.hypot(*errors[noisy]) < _MILD_SHARE * stderr:
        raised |= {units[i]: () for i in noisy if len(messages[units[i]]) == 1}
    warnings = tuple(named_warnings(raised))
    by_unit = UnitEstimates(
        value=values,
        stderr=errors,
        low=lows,
        high=highs,
        level=level,
        replicates=replicates.table[:, :, LOGLIK],
        warnings=warnings,
        units=units,
        n_particles=replicates.sizes,
        unit_warnings={unit: tuple(own) for unit, own in messages.items() if own},
    )
    interval = {"stderr": stderr, "low": low, "high": high}
    return {"value": value, **interval, "warnings": warnings, "by_unit": by_unit}
