"""A panel and a user's options, for which a likelihood can be planned at any parameters."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray
from sqmc.filtering.blocks import check_blocks
from sqmc.filtering.planner import check_proposal
from sqmc.filtering.run import check_run
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.starts import FAR
from sqmc.filtering.twisting.gaussian_fitters import Laws
from sqmc.filtering.twisting.stacked_fit import approximate_stack
from sqmc.inference.estimator import Estimator, Smoothed
from sqmc.inference.panels.parts import Single, Summed
from sqmc.inference.panels.plan import PanelPlan
from sqmc.inference.panels.planning import (
    FEW_UNITS,
    has_regimes,
    plan_stacks,
    sum_stack,
    takes_bumps,
)
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel, named_warnings, naming
from sqmc.statespace.stacks import Stack, restack, stack_units, unit_program
from sqmc.statespace.unit_models import UnitModels
from sqmc.wording import option

#: Past this many steps, a unit's own Python calls cost little beside its runs.
_LONG_UNIT = 128


class PanelAnchor(NamedTuple):
    """What was found at one parameter value, from which plans at others start."""

    #: By the position of each stack's first unit.
    laws: dict[int, Laws]
    shares: dict[int, float] | None
    #: By position, for units that have been planned alone.
    units: dict[int, Anchor]


_NO_ANCHOR = PanelAnchor({}, None, {})


@dataclasses.dataclass(frozen=True, eq=False)
class PanelEstimator:
    """What `Estimator` is for one series, with the same methods."""

    models: UnitModels
    #: The first unit's, at the values that this was checked with.
    program: Program
    method: str
    requested: str
    stacks: tuple[Stack, ...]
    #: By position: warnings that hold at all parameter values.
    data_warnings: dict[int, list[str]]
    _lone: dict[int, Estimator] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(cls, model: Model, y: Panel, n_particles: int, method: str, proposal: str) -> Self:
        models, lengths = UnitModels(model, y), np.diff(y._edges)
        warnings, program = models.check_against_series(), unit_program(models, 0)
        check_proposal(program, proposal)
        check_run(program, n_particles, method)
        # Compiled code is compared with Python on the first few series only, so choose them well.
        largest = y._edges.searchsorted(
            np.nan_to_num(np.abs(y._rows)).max(axis=1).argmax(), "right"
        )
        for position in largest - 1, lengths.argmax():
            unit_program(models, int(position))
        short = np.flatnonzero(lengths <= _LONG_UNIT).tolist()
        # A diffuse start is placed by a search that each unit must make for itself.
        stackable = len(short) > FEW_UNITS and not program.structure.diffuse
        stacks = tuple(stack_units(models, short)) if stackable else ()
        estimator = cls(models, program, method, proposal, stacks, warnings)
        for position in estimator._unstacked(stacks):
            estimator._unit(position)
        models.forget()
        return estimator

    @property
    def model(self) -> Model:
        return self.models.model

    @property
    def y(self) -> Panel:
        return self.models.panel

    def _unit(self, position: int) -> Estimator:
        if position not in self._lone:
            model, rows = self.models.of(position), self.y._unlabelled(position)
            with naming(self.y.units[position]):
                self._lone[position] = Estimator.checked(
                    model, rows, 1, self.method, self.requested
                )
        return self._lone[position]

    def _unstacked(self, stacks: tuple[Stack, ...]) -> list[int]:
        alone = np.ones(len(self.y), bool)
        for stack in stacks:
            alone[stack.positions] = False
        return np.flatnonzero(alone).tolist()

    def _at(self, model: Model | None, fresh: bool = False) -> tuple[UnitModels, tuple[Stack, ...]]:
        if model is None:
            return self.models, self.stacks
        models = self.models.at(model)
        return models, restack(self.stacks, models, fresh)

    def plan(
        self,
        model: Model | None = None,
        anchor: PanelAnchor | None = None,
        close: bool = False,
        fresh: bool = False,
    ) -> PanelPlan:
        """Plan every unit. However ``close`` the model is, each checks its proposal."""
        (models, stacks), (laws, shares, units) = self._at(model, fresh), anchor or _NO_ANCHOR

        @functools.cache
        def single(position: int) -> Single:
            with naming(self.y.units[position]):
                found = self._unit(position).plan(
                    models.of(position), units.get(position), fresh=fresh
                )
            return Single(found, position, self.y.units[position])

        firsts = self._firsts(models, stacks) if anchor is None else units
        summed = self._summed(stacks, firsts)
        if self.requested == "auto":  # Units with an exact filter or with regimes are run alone.
            exact = {i for i, own in firsts.items() if own.plan and anchor is None} - summed.keys()
            stacks = tuple(s for s in stacks if s.positions[0] not in exact and not has_regimes(s))
        rest = [one for one in stacks if one.positions[0] not in summed]
        parts, shares = plan_stacks(models, rest, laws, self.method, self.requested, single, shares)
        parts = [*map(single, self._unstacked(stacks)), *parts, *summed.values()]
        return PanelPlan(models, self.method, tuple(parts), shares, self.data_warnings)

    def _firsts(self, models: UnitModels, stacks: tuple[Stack, ...]) -> dict[int, Anchor]:
        """Return an anchor for each stack's first unit, which has a plan if that is exact."""
        firsts = [int(one.positions[0]) for one in stacks if self.requested == "auto"]
        return {i: self._unit(i).approximated_from(models.of(i), None) for i in firsts}

    def _summed(self, stacks: tuple[Stack, ...], units: dict[int, Anchor]) -> dict[int, Summed]:
        """Return the stacks whose counts can be summed at once, by their first unit's position."""
        found = (sum_stack(one, self.method, units.get(one.positions[0])) for one in stacks)
        return {int(part.positions[0]): part for part in found if part}

    def _bumped(self, stacks: tuple[Stack, ...]) -> Iterator[tuple[int, Stack]]:
        return ((int(s.positions[0]), s) for s in stacks if takes_bumps(s, self.requested))

    def anchor_at(self, chosen: Any, reuse: bool, near: Any = None) -> PanelAnchor:
        """Return an anchor. Stacked bumps serve linear units exactly, and far more quickly."""
        stacks = dict(self._bumped(restack(self.stacks, chosen.models, False)))
        alone = set(self._unstacked(tuple(stacks.values())))
        summed = {int(p.positions[0]): Anchor(p.plan) for p in chosen.parts if type(p) is Summed}
        units = {
            one.position: self._unit(one.position).anchor_at(one.plan, reuse)
            for one in chosen.parts
            if isinstance(one, Single) and (one.position in alone or one.plan.solver != "Kalman")
        }
        laws = {first: approximate_stack(stack, None).laws for first, stack in stacks.items()}
        return PanelAnchor(laws, chosen.shares if reuse else None, units | summed)

    def approximation(self, model: Model, anchor: PanelAnchor | None, close: bool = False) -> float:
        """Return the sum of the units' smooth approximations, or NaN if any has none."""
        return float(self._approximations(model, anchor).sum())

    def _approximations(self, model: Model, anchor: PanelAnchor | None) -> FloatArray:
        (models, stacks), (laws, _, units) = self._at(model), anchor or _NO_ANCHOR
        logliks = np.full(len(self.y), np.nan)
        for first, stack in self._bumped(stacks):
            logliks[stack.positions] = approximate_stack(stack, laws.get(first)).logliks
        unbumped = tuple(one for one in stacks if not takes_bumps(one, self.requested))
        for part in self._summed(
            stacks, units if anchor else self._firsts(models, unbumped)
        ).values():
            logliks[part.positions] = part.logliks
        for i in np.flatnonzero(np.isnan(logliks)).tolist():
            logliks[i] = self._unit(i).approximation(models.of(i), units.get(i))
            if math.isnan(logliks[i]):
                break
        return logliks

    def smoothed(
        self, model: Model, anchor: PanelAnchor | None, sloped: bool, *care: Any
    ) -> Smoothed:
        """Return the units' approximations. Those that are ``sloped`` also give a new anchor."""
        anchor = self.approximated_from(model, anchor) if sloped or anchor is None else anchor
        units = anchor.units.values()
        exact = bool(units) and not anchor.laws and all(u.plan and u.plan.exact for u in units)
        return Smoothed(self._approximations(model, anchor), None, anchor, exact)

    def scorer(self, model: Model, anchor: PanelAnchor, chosen: Any) -> None:
        """Say that a panel's score comes from differences of its runs."""

    def approximated_from(self, model: Model, anchor: PanelAnchor | None) -> PanelAnchor:
        (models, stacks), (laws, shares, units) = self._at(model), anchor or _NO_ANCHOR
        laws = {i: approximate_stack(one, laws.get(i)).laws for i, one in self._bumped(stacks)}
        units = {
            i: self._unit(i).approximated_from(models.of(i), units.get(i))
            for i in units.keys() | self._unstacked(stacks)
        }
        unbumped = tuple(one for one in stacks if not takes_bumps(one, self.requested))
        summed = self._summed(stacks, units if anchor else self._firsts(models, unbumped))
        return PanelAnchor(laws, shares, units | {i: Anchor(p.plan) for i, p in summed.items()})

    def suggested_values(self) -> dict[str, Any]:
        """Return the ``starting_values`` of the longest unit."""
        return self._unit(int(np.diff(self.y._edges).argmax())).suggested_values()

    def start_warnings(self, model: Model, far: float = FAR, near: Any = None) -> list[str]:
        """Test the initial law in a few units, which is enough to show a mistake in all of them."""
        models, stride = self.models.at(model), math.ceil(len(self.y) / FEW_UNITS)
        return named_warnings(
            {
                self.y.units[i]: self._unit(i).start_warnings(models.of(i), far)
                for i in range(0, len(self.y), stride)
            }
        )


AnyEstimator: TypeAlias = Estimator | PanelEstimator
AnyPlan: TypeAlias = Plan | PanelPlan


def checked_estimator(
    model: Model,
    y: ArrayLike | Panel,
    n_particles: int,
    method: str,
    proposal: str,
    blocks: Any = None,
) -> AnyEstimator:
    """Check a user's arguments, for a series or a panel. The result's model is the one to vary."""
    if isinstance(y, Panel):
        if blocks is not None:
            raise ValueError(f"{option('blocks')} cannot be used on a Panel. Give one series.")
        return PanelEstimator.checked(model, y, n_particles, method, proposal)
    estimator = Estimator.checked(model, y, n_particles, method, proposal)
    return dataclasses.replace(estimator, blocks=check_blocks(estimator.program, blocks, proposal))
