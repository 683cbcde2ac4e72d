"""What a model's graph shows about its structure, for choosing a method."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE
from sqmc.compiler.graph import FLOAT, ON_PARAMETER, ON_STEP, Node, evaluate, ordered
from sqmc.statespace.compilation.analysis.dependence import (
    NEVER_WHOLE,
    Dependence,
    PassReader,
    class_of,
    is_fixed,
    matrix_of,
    members,
    union,
)
from sqmc.statespace.compilation.recording import Recording

_MOST_REMEMBERED = 32


@dataclasses.dataclass(frozen=True)
class Facts:
    """What is certain of a model at its present parameters. Components are given by position.

    A coefficient that is exactly zero counts as absent, so other values may give other facts.
    """

    #: Whether the whole model, with its observation, is linear and Gaussian.
    is_linear_gaussian: bool
    #: The components that are linear and Gaussian given the others and the noise that moves those.
    #: The others do not depend on them, and what is observed of them is linear and Gaussian too.
    linear: tuple[int, ...]
    #: Those of them that are so by themselves: they are in groups that have no other components.
    linear_alone: tuple[int, ...]
    #: The components that are always whole numbers.
    whole: tuple[int, ...]
    #: Those that move with no noise of their own, and those whose noise is added to a function of
    #: the state, and so is the same for every particle.
    deterministic: tuple[int, ...]
    constant_noise: tuple[int, ...]
    #: Sets of components that never interact: in the start, the move or the observation.
    groups: tuple[tuple[int, ...], ...]
    #: Whether the move has no jump or kink, as a function of the state and the noise.
    is_smooth: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """The facts, with how they were found, for all parameters at which the same values vanish."""

    facts: Facts
    #: By loop and pass.
    readers: dict[tuple[int, str], PassReader]
    #: The loops that have been made on the strength of them.
    derived: dict[str, Any] = dataclasses.field(default_factory=dict)


def _nonlinear(passes: list[list[Dependence]], seen: list[list[Dependence]], states: int) -> int:
    """Return the components that are left once as many as possible are taken to be linear."""
    others = union(one.bent for own in [*passes, *seen] for one in own) & states
    while True:
        before, conflicts = others, list[tuple[int, int]]()
        for own in passes:
            # Whatever moves the other components is given, their noise included.
            given = others | union(one.reads for i, one in enumerate(own) if others >> i & 1)
            others |= given & states
            for i, one in enumerate(own):
                if not others >> i & 1:
                    is_gaussian, pairs = is_gaussian_given(one, given, states)
                    others, conflicts = others | (not is_gaussian) << i, conflicts + pairs
        for own in seen:
            for one in own:
                if one.reads & states & ~others:
                    is_gaussian, pairs = is_gaussian_given(one, others, states)
                    others, conflicts = (
                        others | (0 if is_gaussian else one.reads & states),
                        conflicts + pairs,
                    )
        # A component that scales the noise is not linear. Of two that multiply, one may be.
        others |= union(a & states for a, b in conflicts if b > states)
        others |= union(b & states for a, b in conflicts if a > states)
        if others == before and conflicts:
            others |= min(conflicts[0], key=lambda side: (side.bit_count(), -side))
        if others == before:
            return others


def is_gaussian_given(
    one: Dependence, given: int, states: int
) -> tuple[bool, list[tuple[int, int]]]:
    """Return whether a value's own noise enters linearly, and its products of what is not given."""
    pairs = [(a & ~given, b & ~given) for a, b in sorted(one.products) if a & ~given and b & ~given]
    is_gaussian = one.bent & ~given <= states and not any(min(pair) > states for pair in pairs)
    return is_gaussian, pairs if is_gaussian else []


def _whole(passes: list[list[Dependence]]) -> int:
    needs = [union(one.whole_if for one in own) for own in zip(*passes, strict=True)]
    whole = sum(1 << i for i, need in enumerate(needs) if need != NEVER_WHOLE)
    while lost := sum(1 << i for i in members(whole) if needs[i] & ~whole):
        whole &= ~lost
    return whole


def _is_float_parameter(node: Node) -> bool:
    return node.kind == FLOAT and bool(node.depends & ON_PARAMETER)


def _listed(mask: int) -> tuple[int, ...]:
    return tuple(members(mask))


def _joined(sets: list[int]) -> list[int]:
    """Return the unions of the sets that overlap, directly or through others."""
    groups: list[int] = []
    covered = 0
    for own in sets:
        if own & covered:
            own |= union(group for group in groups if group & own)
            groups = [group for group in groups if not group & own]
        groups.append(own)
        covered |= own
    return groups


class FactFinder:
    """Finds the facts of one recording. It reads the graph again only if other values vanish."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        passes = recording.passes
        self._outputs = {
            (loop, name): [
                node for row, node in own.rows.items() if row != recording.structure.density_row
            ]
            for loop in (MOVE, OBSERVE)
            for name, own in passes.get(loop, {}).items()
            if name != "turns"
        }
        roots = [node for nodes in self._outputs.values() for node in nodes]
        varying = ordered(roots, lambda node: not is_fixed(node))
        read = dict.fromkeys([*roots, *(operand for node in varying for operand in node.operands)])
        self._fixed = [n for n in read if is_fixed(n) and n.op not in ("constant", "address")]
        self._order = ordered(self._fixed)
        self._products = [node for node in varying if node.op == "product"]
        self._known: dict[Hashable, Reading] = {}

    def __call__(self, parameters: FloatArray) -> Facts:
        return self.read(parameters).facts

    @np.errstate(all="ignore")
    def read(self, parameters: FloatArray) -> Reading:
        classes = tuple(map(class_of, evaluate(self._fixed, parameters, self._order)))
        matrices = [matrix_of(node, parameters) for node in self._products]
        patterns = [None if matrix is None else matrix != 0 for matrix in matrices]
        key = classes, *(one is None or np.packbits(one).tobytes() for one in patterns)
        if (reading := self._known.get(key)) is None:
            if len(self._known) > _MOST_REMEMBERED:
                self._known.clear()
            reading = self._known[key] = self._find(
                dict(zip(self._fixed, classes, strict=True)),
                dict(zip(self._products, patterns, strict=True)),
            )
        return reading

    @functools.cached_property
    def always(self) -> Facts:
        """What holds at all parameters."""
        return self._find({}, dict.fromkeys(self._products)).facts

    @np.errstate(all="ignore")
    def nearby(self, parameters: FloatArray) -> Facts:
        """Return what still holds if the floats move a little, and so away from zero."""
        values = zip(self._fixed, evaluate(self._fixed, parameters, self._order), strict=True)
        classes = {n: class_of(value) for n, value in values if not _is_float_parameter(n)}
        if (key := ("nearby", *classes.values())) not in self._known:
            self._known[key] = self._find(classes, dict.fromkeys(self._products))
        return self._known[key].facts

    def varies(self, loop: int) -> bool:
        """Whether MOVE or OBSERVE reads the time, or a covariate, after step 0."""
        own = self.recording.passes[loop]
        rows, failure = own.get("later", own["first"])
        return any(node.depends & ON_STEP for node in (failure, *rows.values()))

    def _find(self, classes: dict[Node, int], patterns: dict[Node, Any]) -> Reading:
        structure, graph = self.recording.structure, self.recording.graph
        states = (1 << structure.dimension) - 1
        normal = {(MOVE, "first"): structure.normal_start, (MOVE, "later"): structure.normal_move}
        readers = {
            key: PassReader(structure, normal.get(key, False), classes, patterns, graph.degenerate)
            for key in self._outputs
        }
        found = {key: readers[key].read(own) for key, own in self._outputs.items()}
        passes = [own for (loop, _), own in found.items() if loop == MOVE]
        # An observation that cannot be drawn may do anything with the state.
        seen = [own for (loop, _), own in found.items() if loop == OBSERVE]
        seen = seen or [[Dependence(states << 1 | 1, states << 1 | 1)]]
        move = found[MOVE, "repeated" if structure.steps.method == "substep" else "later"]
        links = [[one.reads | 1 << i for i, one in enumerate(own)] for own in passes]
        links += [[one.reads for one in own] for own in seen]
        groups = _joined([group & states for sets in links for group in _joined(sets)])
        others = _nonlinear(passes, seen, states)
        observes_plainly = all(
            is_gaussian_given(one, 0, states) == (True, []) for own in seen for one in own
        )
        noisy = [i for i, one in enumerate(move) if one.reads > states]
        constant = [i for i in noisy if not move[i].is_mixed]
        if structure.steps.most > 1 and structure.steps.method == "substep":
            # Later substeps carry the noise on, so it stays constant only if they are all linear.
            constant *= not any(one.bent & states or one.products for one in move)
        facts = Facts(
            is_linear_gaussian=not others and observes_plainly,
            linear=_listed(states & ~others),
            linear_alone=_listed(union(group for group in groups if not group & others)),
            whole=_listed(_whole(passes)),
            deterministic=_listed(states & ~union(1 << i for i in noisy)),
            constant_noise=tuple(constant),
            groups=tuple(sorted(_listed(group) for group in groups if group)),
            is_smooth=not any(one.is_rough for one in move),
        )
        return Reading(facts, readers)
