"""Lays a panel's units end to end, so that one compiled call can work through them all."""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import Frame
from sqmc.compiler.mapping import Integers, call_each
from sqmc.statespace.compilation.program import Program, covariates_of, whole_numbers
from sqmc.statespace.compilation.record import Layout, pack_data
from sqmc.statespace.compilation.scope import find_scope
from sqmc.statespace.data import prepare
from sqmc.statespace.model import Model
from sqmc.statespace.panel import naming
from sqmc.statespace.structure import declared_sizes
from sqmc.statespace.unit_models import UnitModels, checks_itself

#: A stack has about this many steps at most: enough to make its Python calls negligible, and few
#: enough to share a large panel among many workers.
_MOST_STEPS = 4096


class Stack(NamedTuple):
    """Units whose models have the same compiled loops. It can be sent to other processes."""

    #: The first unit's.
    program: Program
    #: (n,): their places in the panel.
    positions: Integers
    #: (sum of T, k) and (n + 1,): unit i has the rows from edges[i] to edges[i + 1].
    y: FloatArray
    edges: Integers
    #: Their packed parameters end to end, and where each unit's start, (n,).
    parameters: FloatArray
    starts: Integers
    #: Where in those the entries of each field lie, or None if the numbers must be packed afresh
    #: whenever a parameter changes.
    slots: dict[str, Integers] | None

    def call(
        self, kernel: Any, arguments: tuple[Any, ...], result: Any, frame: Frame, chosen: Integers
    ) -> FloatArray:
        """Call a kernel for each chosen unit, as `call_each` does."""
        addresses = self.parameters.ctypes.data + self.parameters.itemsize * self.starts
        return call_each(kernel, arguments, result, frame, chosen, self.edges, addresses)

    def by_unit(self, operation: np.ufunc, rows: Any) -> Any:
        """Reduce an array with a row a step to one with a row a unit."""
        return operation.reduceat(rows, self.edges[:-1])


class _Packed(NamedTuple):
    #: Models with equal keys have the same loops.
    key: Hashable
    layout: Layout
    numbers: FloatArray


def _pack(model: Model) -> _Packed:
    data, covariates = find_scope(model).data, covariates_of(model)
    layout, numbers = pack_data(data | covariates, covariates, False)
    whole = whole_numbers({name: data[name] for name in data if name not in covariates})
    return _Packed((layout, declared_sizes(model), *whole), layout, numbers)


def _slots(models: UnitModels, model: Model, layout: Layout) -> dict[str, Integers] | None:
    """Return where each parameter lies, unless the model's own code must see every change."""
    kind, slots = type(model), {}
    if checks_itself(model) and models.model is not models.shared:
        return None
    for name, _, offset in layout:
        if name in kind.__dataclass_fields__:
            if name not in covariates_of(model):
                slots[name] = offset + np.arange(np.size(getattr(model, name)))
        elif "/" in name or name in vars(model) or hasattr(getattr(kind, name, None), "__get__"):
            return None  # It is worked out from the fields.
    return slots


def _stack(
    models: UnitModels, program: Program, positions: list[int], packed: list[_Packed]
) -> Stack:
    series = [models.panel._unlabelled(i) for i in positions]
    parameters, starts = packed[0].numbers, np.zeros(len(positions), np.int64)
    slots = None
    if not program.loops.recording.graph.derivations.steps:
        slots = _slots(models, program.model, packed[0].layout)
    if models.values:
        parameters = np.concatenate([one.numbers for one in packed])
        starts[1:] = np.cumsum([one.numbers.size for one in packed[:-1]])
    for name in (slots or {}).keys() - models.values.keys():
        if slots and (parameters[starts[:, None] + slots[name]] != parameters[slots[name]]).any():
            slots = None  # The model has set this shared field from a unit's own.
    own_edges = np.cumsum([0, *map(len, series)], dtype=np.int64)
    places = np.array(positions, np.int64)
    return Stack(program, places, np.concatenate(series), own_edges, parameters, starts, slots)


def _cut(positions: list[int], lengths: Integers) -> Iterator[list[int]]:
    numbers = (np.cumsum(lengths[positions]) // _MOST_STEPS).tolist()
    for _, pairs in itertools.groupby(zip(numbers, positions, strict=True), lambda pair: pair[0]):
        yield [position for _, position in pairs]


def unit_program(models: UnitModels, position: int) -> Program:
    """Return a unit's program, checked against its series."""
    panel, model = models.panel, models.of(position)
    with naming(panel.units[position]):
        return prepare(model, panel._unlabelled(position))[0]


def stack_units(models: UnitModels, positions: list[int]) -> list[Stack]:
    """Return stacks of those among these units whose models compile."""
    packed: dict[int, _Packed] = {}
    programs: dict[Hashable, Program] = {}
    kinds: dict[Hashable, list[int]] = {}
    for position in positions:
        alike = packed and not models.values
        packed[position] = own = packed[positions[0]] if alike else _pack(models.of(position))
        if (program := programs.get(own.key)) is None:
            program = programs[own.key] = unit_program(models, position)
        if not program.packs_plainly:
            program = program.at(models.of(position)) if models.values else program
            packed[position] = own._replace(numbers=program.parameters)
        kinds.setdefault(program.loops, []).append(position)
    lengths, stacks = np.diff(models.panel._edges), []
    for members in kinds.values():
        for part in _cut(members, lengths):
            if (program := unit_program(models, part[0])).compiles:
                stacks.append(_stack(models, program, part, [packed[i] for i in part]))
    return stacks


def _moved(stack: Stack, models: UnitModels, fresh: bool) -> Stack | None:
    """Return a stack with new parameters written into it, or None if that will not do."""
    model = models.of(stack.positions[0])
    program = Program(model) if fresh else stack.program.at(model)
    before, after = stack.program.parameters, program.parameters
    if program.loops is not stack.program.loops or before.size != after.size:
        return None
    if not models.values:
        return stack._replace(program=program, parameters=after)
    if stack.slots is None:
        return None
    parameters, unexplained = stack.parameters.copy(), before.view("i8") != after.view("i8")
    own = getattr(models.model, "_own", {})
    for name, slots in stack.slots.items():
        unexplained[slots] = False
        if name in own:
            values = own[name][stack.positions].reshape(len(stack.positions), -1)
            parameters[stack.starts[:, None] + slots] = values
        elif name not in models.values:
            parameters[stack.starts[:, None] + slots] = after[slots]
    return None if unexplained.any() else stack._replace(program=program, parameters=parameters)


def restack(stacks: tuple[Stack, ...], models: UnitModels, fresh: bool) -> tuple[Stack, ...]:
    """Return the same units' stacks at other parameters. ``fresh`` is as in `Estimator.at`."""
    moved = []
    for stack in stacks:
        if (one := _moved(stack, models, fresh)) is None:
            return tuple(
                stack_units(models, sorted(i for s in stacks for i in s.positions.tolist()))
            )
        moved.append(one)
    return tuple(moved)
