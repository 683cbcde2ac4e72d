"""The parts in which a panel is run: a group of stacked units, or one unit alone."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.mapping import Integers
from sqmc.filtering.exact.counts import LOST
from sqmc.filtering.replicates import ROUNDING, RunSummary
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.stacked_runs import run_stack
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.filtering.twisting.stacked_fit import TWIST_ROWS
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.panel import naming
from sqmc.statespace.stacks import Stack
from sqmc.statespace.unit_models import UnitModels

#: A unit's run is a row with the fields of `RunSummary`. An impossible step of -1 means none.
LOGLIK, UNIT_ROUNDING, IMPOSSIBLE_STEP, WORST_STEP, WORST_ESS, N_FIELDS = range(6)


def as_summary(row: FloatArray) -> RunSummary:
    """Return a unit's run in the form that a lone series has."""
    loglik, rounding, impossible, worst, ess = row.tolist()
    return RunSummary(
        loglik, rounding, None if impossible < 0 else int(impossible), int(worst), ess
    )


def as_row(run: RunSummary) -> FloatArray:
    """Undo `as_summary`."""
    return np.array([-1 if field is None else field for field in run[:N_FIELDS]], float)


def _first_steps(stack: Stack, marked: FloatArray) -> FloatArray:
    """Return each unit's first marked step, or -1."""
    rows = np.where(marked, np.arange(len(marked)), np.inf)
    first = stack.by_unit(np.minimum, rows) - stack.edges[:-1]
    return np.where(first < np.inf, first, -1.0)


class Group(NamedTuple):
    """Some of a stack's units, with one kind of proposal and one number of particles."""

    stack: Stack
    chosen: Integers
    #: The plan of all the stack's steps together.
    plan: Plan
    #: The factor on the panel's number of particles.
    share: float = 1.0

    @property
    def positions(self) -> Integers:
        return self.stack.positions[self.chosen]

    def run(self, n_particles: int, seed: int) -> FloatArray:
        """Return one run of each unit, (n, fields). A unit whose model fails has a NaN."""
        stack = self.stack
        steps = run_stack(
            stack, self.chosen, n_particles, self.plan.method, self.plan.proposal, seed
        )
        increments, ess = steps[:, INCREMENT], np.where(steps[:, ESS] > 0, steps[:, ESS], np.inf)
        runs = np.empty((len(stack.positions), N_FIELDS))
        with np.errstate(over="ignore"):
            runs[:, LOGLIK] = stack.by_unit(np.add, increments)
            sizes = stack.by_unit(np.add, np.abs(increments) + (increments != 0))
        runs[:, UNIT_ROUNDING] = ROUNDING * sizes
        runs[:, IMPOSSIBLE_STEP] = _first_steps(stack, increments == -np.inf)
        runs[:, WORST_ESS] = worst = stack.by_unit(np.minimum, ess)
        runs[:, WORST_STEP] = _first_steps(stack, ess == np.repeat(worst, np.diff(stack.edges)))
        return runs[self.chosen]

    def alone(self, models: UnitModels, position: int) -> "Single":
        """Return one unit with its own rows of the plan."""
        i, proposal = self.stack.positions.searchsorted(position), self.plan.proposal
        steps = slice(*self.stack.edges[i : i + 2])
        if (twist := proposal.twist) is not None:
            own = twist._replace(**{name: getattr(twist, name)[steps] for name in TWIST_ROWS})
            proposal = proposal._replace(twist=own)
        program, y = Program(models.of(position)), self.stack.y[steps]
        plan = self.plan._replace(program=program, y=y, proposal=proposal)
        return Single(plan, position, models.panel.units[position])


class Single(NamedTuple):
    """A unit that is run as a lone series would be."""

    plan: Plan
    position: int
    unit: Hashable
    share: float = 1.0

    @property
    def positions(self) -> Integers:
        return np.array([self.position])

    def run(self, n_particles: int, seed: int) -> FloatArray:
        """Return one run, (1, fields)."""
        with naming(self.unit):
            run = self.plan.run(n_particles, derive_seed(seed, self.position))
        return as_row(run)[None]


class Summed(NamedTuple):
    """A stack whose units' counts have all been summed at once."""

    positions: Integers
    #: The plan of all the stack's steps together, and each unit's log-likelihood.
    plan: Plan
    logliks: FloatArray
    share: float = 1.0

    def run(self, n_particles: int, seed: int) -> FloatArray:
        """Return each unit's exact value in the form of a run, (n, fields)."""
        runs = np.tile([0.0, 0.0, -1.0, 0.0, np.inf], (len(self.logliks), 1))
        runs[:, LOGLIK], runs[:, UNIT_ROUNDING] = self.logliks, LOST + ROUNDING * abs(self.logliks)
        return runs


Part: TypeAlias = Group | Single | Summed
