"""Works out how each value in one pass of a loop depends on the state and on the noise.

A set of variables is an integer with a bit for each: the state's d components, and then the random
numbers in the order in which they are met. The answers err on one side only. A value that is said
to be linear is so, but ``log(exp(x))`` is not found to be.
"""

import functools
import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sqmc.compiler.graph import FLOAT, ON_PARTICLE, Node, ordered
from sqmc.statespace.compilation.tracing.recorder import FIXED
from sqmc.statespace.structure import Structure

#: All that matters about a value that is the same at every step.
ZERO, INTEGER, OTHER = range(3)
#: In place of the components that must be whole for a value to be so.
NEVER_WHOLE = -1
_KEEP_WHOLE = ("add", "sub", "mul", "neg", "abs", "spread", "minimum", "maximum", "fmod")
_ROUNDINGS = ("floor", "llvm.rint.f64", "llvm.trunc.f64", "_quantile", "_first_to_reach")
_KINKS = ("abs", "minimum", "maximum", "fmod", "llvm.copysign.f64", "loop", "opaque")


class Dependence(NamedTuple):
    """How one value varies."""

    #: The variables that it depends on, and those of them that go through more than sums and
    #: products. Products are listed apart, since they are linear in either factor.
    reads: int = 0
    bent: int = 0
    products: frozenset[tuple[int, int]] = frozenset()
    #: Whether the noise's effect on it depends on the state, and whether it has a jump or a kink.
    is_mixed: bool = False
    is_rough: bool = False
    whole_if: int = NEVER_WHOLE
    is_zero: bool = False


_OF_CLASS = (Dependence(whole_if=0, is_zero=True), Dependence(whole_if=0), Dependence())


def class_of(value: Any) -> int:
    """Return whether a number is zero, another whole number, or neither."""
    return ZERO if value == 0 else INTEGER if float(value).is_integer() else OTHER


def members(mask: int) -> Iterator[int]:
    """Yield the positions of a set's bits."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def is_fixed(node: Node) -> bool:
    """Whether a node depends on the parameters alone."""
    return not node.depends & ~FIXED


def matrix_of(node: Node, parameters: Any) -> Any:
    """Return the matrix of a ``product``, or None if it changes from step to step."""
    address, (n_rows, (down, along), _) = node.operands[0], node.detail
    if address.operands[0].op != "constant":
        return None
    memory = parameters if address.detail is None else address.detail.values
    rows, columns = np.ogrid[:n_rows, : len(node.operands) - 1]
    return memory[address.operands[0].detail + down * rows + along * columns]


def _sum(parts: list[Dependence]) -> Dependence:
    reads = bent = whole_if = 0
    products, is_mixed, is_rough, is_zero = frozenset[Any](), False, False, True
    for part in parts:
        reads, bent, whole_if = reads | part.reads, bent | part.bent, whole_if | part.whole_if
        products = products | part.products if part.products else products
        is_mixed, is_rough = is_mixed or part.is_mixed, is_rough or part.is_rough
        is_zero = is_zero and part.is_zero
    return Dependence(reads, bent, products, is_mixed, is_rough, whole_if, is_zero)


class PassReader:
    """Reads one pass. A fixed value that is not in ``classes`` may be anything."""

    def __init__(
        self,
        structure: Structure,
        takes_normals: bool,
        classes: Mapping[Node, int],
        patterns: Mapping[Node, Any],
        degenerate: set[Node],
    ) -> None:
        self.structure, self.takes_normals = structure, takes_normals
        self.classes, self.patterns, self.degenerate = classes, patterns, degenerate
        self.states = (1 << structure.dimension) - 1
        self._noise: dict[Node, int] = {}
        #: Whether some random number is picked by a position that varies, and so might be any.
        self.picks_noise = False
        self._found: dict[Node, Dependence] = {}

    def read(self, outputs: list[Node]) -> list[Dependence]:
        for node in ordered(outputs, lambda node: not is_fixed(node)):
            self._found[node] = self._rule(node)
        results = list(map(self.of, outputs))
        if not self.picks_noise:
            return results
        noise = sum(self._noise.values())
        return [
            one._replace(reads=one.reads | noise, bent=one.bent | noise)
            if one.reads & noise
            else one
            for one in results
        ]

    def of(self, node: Node) -> Dependence:
        """Return how a node of the pass varies, once that has been read."""
        if node.op == "constant":
            return _OF_CLASS[class_of(node.detail)]
        return _OF_CLASS[self.classes.get(node, OTHER)] if is_fixed(node) else self._found[node]

    def _variable(self, node: Node) -> int:
        position = node.operands[0] if node.op == "row" else node
        if position.op == "constant" and position.detail < self.structure.density_row:
            return 1 << int(position.detail) % self.structure.dimension
        self.picks_noise |= bool(position.depends & ON_PARTICLE)
        return self._noise.setdefault(position, 1 << self.structure.dimension + len(self._noise))

    def _is_uniform(self, node: Node) -> bool:
        is_plain = node.op == "row" and not node.operands[0].depends & ON_PARTICLE
        return is_plain and not self.takes_normals and self._variable(node) > self.states

    def _bend(self, own: Dependence, is_rough: bool, whole_if: int = NEVER_WHOLE) -> Dependence:
        is_mixed = own.is_mixed or bool(own.reads & self.states and own.reads > self.states)
        is_rough = own.is_rough or (is_rough and own.reads != 0)
        return Dependence(own.reads, own.reads, frozenset(), is_mixed, is_rough, whole_if)

    def _product(self, a: Dependence, b: Dependence) -> Dependence:
        if a.is_zero or b.is_zero:
            return _OF_CLASS[ZERO]
        both = _sum([a, b])
        if not (a.reads and b.reads):
            return both
        is_mixed = both.is_mixed or bool(both.reads & self.states and both.reads > self.states)
        return both._replace(products=both.products | {(a.reads, b.reads)}, is_mixed=is_mixed)

    def only_side(self, choice: Node) -> Node | None:
        """Return the side of a ``select`` that is always taken, but for errors, if there is one."""
        condition, *sides = choice.operands
        if condition in self.classes or self.of(condition).is_zero:
            return sides[self.of(condition).is_zero]
        for side, other in zip(sides, sides[::-1], strict=True):
            if side.op == "constant" and math.isnan(side.detail):
                return other
        return None

    def _choice(self, node: Node, operands: list[Dependence]) -> Dependence:
        condition, *sides = operands
        if (side := self.only_side(node)) is not None:
            return self.of(side)
        either = _sum(sides)
        if not condition.reads:
            return either
        is_rough = node not in self.degenerate
        test = self._bend(
            condition if is_rough else condition._replace(is_rough=False), is_rough, 0
        )
        return self._product(test, either)

    def _rule(self, node: Node) -> Dependence:
        op, operands = node.op, list(map(self.of, node.operands))
        name = node.detail.__name__ if op == "call" else node.detail if op == "library" else op
        if op == "row":
            own = self._variable(node)
            if own <= self.states:
                return Dependence(own, whole_if=own)
            is_normal = self.takes_normals and not operands[0].reads
            found = _sum([Dependence(own, 0 if is_normal else own), operands[0]])
            return self._bend(found, True) if operands[0].reads else found
        if name == "ndtri" and self._is_uniform(node.operands[0]):
            return Dependence(self._variable(node.operands[0]))
        tests_uniform = op in ("lt", "le") and any(map(self._is_uniform, node.operands))
        if tests_uniform and any(n.op == "constant" and n.detail in (0, 1) for n in node.operands):
            return _OF_CLASS[INTEGER]  # A uniform lies strictly between the two.
        if op in ("add", "sub", "neg", "spread"):
            return _sum(operands)
        if op in ("mul", "times") or (op == "and_" and any(one.is_zero for one in operands)):
            return self._product(*operands)
        if op == "truediv":
            return self._product(operands[0], self._bend(operands[1], False))
        if op == "select":
            return self._choice(node, operands)
        if op == "part" and node.operands[0].op == "product":
            return self._row_times_vector(node.operands[0], node.detail)
        whole = _sum(operands)
        if op == "loop" and _reads_rows(node.detail.body):
            whole = _sum([whole, Dependence(self._variable(node))])
            self.picks_noise = True
        is_rounded = node.kind != FLOAT or op == "cast" or name in _ROUNDINGS
        whole_if = 0 if is_rounded else whole.whole_if if name in _KEEP_WHOLE else NEVER_WHOLE
        is_rough = (is_rounded and op != "product") or name in _KINKS
        return self._bend(whole, is_rough, whole_if)

    def _row_times_vector(self, bundle: Node, row: int) -> Dependence:
        pattern, vector = self.patterns[bundle], bundle.operands[1:]
        if pattern is None or pattern[row].all():
            return self._whole_sum(bundle)
        used = [self.of(vector[j]) for j in pattern[row].nonzero()[0].tolist()]
        return _sum(used)._replace(whole_if=NEVER_WHOLE if used else 0)

    @functools.cached_property
    def _whole_sum(self) -> Any:
        return functools.cache(
            lambda bundle: _sum([*map(self.of, bundle.operands[1:]), _OF_CLASS[OTHER]])
        )


def _reads_rows(body: Any) -> bool:
    return any(
        step.op == "row" or (step.op == "loop" and _reads_rows(step.detail.body)) for step in body
    )


def union(masks: Any) -> int:
    """Return the union of some sets."""
    return functools.reduce(operator.or_, masks, 0)
