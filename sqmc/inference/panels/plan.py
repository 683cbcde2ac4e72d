"""A panel's plan, which is a list of its units' plans."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Hashable

import numpy as np

from sqmc.arguments import FloatArray, check_memory
from sqmc.filtering.replicates import RunSummary
from sqmc.filtering.run import check_run
from sqmc.filtering.workspace import MAX_PARTICLES
from sqmc.inference.panels.parts import LOGLIK, N_FIELDS, Group, Part, Single
from sqmc.inference.panels.replicates import PanelReplicates, summarise_units
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.statespace.panel import named_warnings
from sqmc.statespace.unit_models import UnitModels

#: A small share never takes a unit below this many particles.
_FEWEST_SHARED = 64
#: A number of particles that suits twisted units is far too few for one that is not twisted.
_FEWEST_UNTWISTED = 256


def _run_part(parts: tuple[Part, ...], sizes: list[int], seed: int, index: int) -> FloatArray:
    replicate, i = divmod(index, len(parts))
    return parts[i].run(sizes[i], derive_seed(seed, replicate))


@dataclasses.dataclass(frozen=True, eq=False)
class PanelPlan:
    """Each unit has random numbers of its own, so the product of their estimates is unbiased."""

    models: UnitModels
    method: str
    parts: tuple[Part, ...]
    #: By position: any shares of the particles that a pilot found.
    shares: dict[int, float]
    #: By position: warnings that hold at all parameter values.
    data_warnings: dict[int, list[str]]

    def _most(self, attribute: str, parts: tuple[Part, ...]) -> tuple[str, int]:
        """Return the value that most units' plans have, and how many do."""
        counts: Counter[str] = Counter()
        for part in parts:
            counts[getattr(part.plan, attribute)] += len(part.positions)
        return counts.most_common(1)[0]

    @functools.cached_property
    def name(self) -> str:
        """That of most units, or of most that need particles, so that it never flatters."""
        return self._most("name", tuple(p for p in self.parts if not p.plan.exact) or self.parts)[0]

    @property
    def reason(self) -> str:
        reason, count = self._most(
            "reason", tuple(p for p in self.parts if p.plan.name == self.name)
        )
        n_units = len(self.models.panel)
        return reason if count == n_units else f"in {count:,} of {n_units:,} units, {reason}"

    @property
    def exact(self) -> bool:
        return all(part.plan.exact for part in self.parts)

    @property
    def piloted(self) -> bool:
        return 2 * sum(part.plan.piloted for part in self.parts) > len(self.models.panel)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(named_warnings(self._warnings(judged=False)))

    def _warnings(self, judged: bool = True) -> dict[Hashable, list[str]]:
        """Return the units' warnings, less any of lost mass if their runs are to be ``judged``."""
        units = self.models.panel.units
        warnings = {units[i]: list(own) for i, own in self.data_warnings.items()}
        for part in self.parts:
            if isinstance(part, Single):
                own = part.plan.warnings_at(math.inf) if judged else part.plan.warnings
                warnings.setdefault(part.unit, []).extend(own)
        return warnings

    def _sizes(self, n_particles: int) -> list[int]:
        """Return each part's number of particles."""
        sizes = []
        for part in self.parts:
            size = max(int(n_particles * part.share), min(n_particles, _FEWEST_SHARED))
            if self.name == "twisted" and part.plan.name != "twisted":
                size = max(size, _FEWEST_UNTWISTED)
            sizes.append(min(size, MAX_PARTICLES))
        return sizes

    def _gather(self, runs: list[FloatArray], sizes: list[int], seed: int) -> FloatArray:
        """Return one run of every unit, (U, fields), from those of the parts."""
        table = np.empty((len(self.models.panel), N_FIELDS))
        for part, run, size in zip(self.parts, runs, sizes, strict=True):
            table[part.positions] = run
            if isinstance(part, Group):
                # Compiled code cannot say what went wrong, so such a unit runs again alone.
                for position in part.positions[np.isnan(run[:, LOGLIK])].tolist():
                    table[position] = part.alone(self.models, position).run(size, seed)
        return table

    def _table(self, n_particles: int, seed: int) -> FloatArray:
        sizes = self._sizes(n_particles)
        runs = [part.run(size, seed) for part, size in zip(self.parts, sizes, strict=True)]
        return self._gather(runs, sizes, seed)

    def run(self, n_particles: int, seed: int) -> RunSummary:
        """Run one filter over each unit. The exponential of the sum, ``loglik``, is unbiased."""
        return summarise_units(self._table(n_particles, seed), self.models.panel.units)

    def terms(self, n_particles: int, seed: int) -> FloatArray:
        """Return each unit's log-likelihood in one run, (U,)."""
        return self._table(n_particles, seed)[:, LOGLIK]

    def split(self, n_particles: int, seed: int) -> FloatArray:
        """Return what a series' plan does, with a column for each unit, (3, U)."""
        terms = self.terms(n_particles, seed)
        return np.array([terms, np.zeros(len(terms)), terms])

    def replicate(
        self, n_particles: int, n_replicates: int, seed: int, execution: Execution
    ) -> PanelReplicates:
        """Make independent runs of every unit."""
        parts, units = self.parts, self.models.panel.units
        program, n_at_once = (
            parts[0].plan.program,
            min(execution.workers, n_replicates * len(units)),
        )
        sizes = self._sizes(n_particles := check_run(program, n_particles, self.method, n_at_once))
        check_run(program, max(sizes), self.method, n_at_once)
        what = f"Keeping {n_replicates:,} runs of {len(units):,} units"
        check_memory(24 * N_FIELDS * n_replicates * len(units), what, "Use fewer replicates.")
        n_made = 1 if self.exact else n_replicates
        runs = execution.map(functools.partial(_run_part, parts, sizes, seed), n_made * len(parts))
        tables = [
            self._gather(runs[i * len(parts) : (i + 1) * len(parts)], sizes, derive_seed(seed, i))
            for i in range(n_made)
        ]
        unit_sizes = np.empty(len(units), np.int64)
        for part, size in zip(parts, sizes, strict=True):
            unit_sizes[part.positions] = size
        evidence = {one.position: one.plan.evidence for one in parts if isinstance(one, Single)}
        table = np.array(tables * (n_replicates // n_made))
        return PanelReplicates(table, n_particles, units, unit_sizes, evidence, self._warnings())
