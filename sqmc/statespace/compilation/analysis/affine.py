"""The slopes of a pass's results in the variables that the facts have shown them linear in."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

from sqmc.compiler.graph import FLOAT, Graph, Node, ordered
from sqmc.statespace.compilation.analysis.dependence import PassReader, is_fixed

#: By the bit of each variable that has any effect.
Slopes: TypeAlias = dict[int, Node]


def times(graph: Graph, a: Node, b: Node) -> Node:
    """Return a product, with no factor of 1."""
    one = graph.constant(1.0)
    return b if a is one else a if b is one else graph.apply("mul", FLOAT, a, b)


def added(graph: Graph, parts: Sequence[Slopes]) -> Slopes:
    """Return the slopes of a sum."""
    total: Slopes = {}
    for part in parts:
        for key, slope in part.items():
            total[key] = graph.apply("add", FLOAT, total[key], slope) if key in total else slope
    return total


class _Forward:
    """Differentiates in forward mode, by the same cases as `PassReader` reads."""

    def __init__(self, graph: Graph, reader: PassReader) -> None:
        self.graph, self.reader = graph, reader
        self.found: dict[Node, Slopes] = {}

    def of(self, node: Node) -> Slopes:
        return self.found.get(node, {})

    def _scaled(self, node: Node, factor: Node) -> Slopes:
        return {key: times(self.graph, slope, factor) for key, slope in self.of(node).items()}

    def _choice(self, node: Node) -> Slopes:
        (condition, a, b), zero = node.operands, self.graph.constant(0.0)
        if (side := self.reader.only_side(node)) is not None:
            return self.of(side)
        return {
            key: self.graph.select(condition, self.of(a).get(key, zero), self.of(b).get(key, zero))
            for key in self.of(a) | self.of(b)
        }

    def _row_times_vector(self, bundle: Node, i: int) -> Slopes:
        graph, (address, *vector), matrix = self.graph, bundle.operands, bundle.detail
        pattern, parts = self.reader.patterns[bundle], []
        for j, entry in enumerate(vector[: i + 1] if matrix.lower else vector):
            if self.of(entry) and (pattern is None or pattern[i, j]):
                offset = i * matrix.strides[0] + j * matrix.strides[1]
                place = (graph.shifted(address.operands[0], offset),)
                factor = graph.node("load", place, FLOAT, address.detail, address.depends)
                parts.append(self._scaled(entry, factor))
        return added(graph, parts)

    def rule(self, node: Node) -> Slopes:
        graph, op, operands = self.graph, node.op, node.operands
        is_normal = op == "call" and node.detail.__name__ == "ndtri" and operands[0].op == "row"
        if op == "row" or is_normal:
            return {self.reader.of(node).reads: graph.constant(1.0)}
        if op in ("add", "spread"):
            return added(graph, list(map(self.of, operands)))
        if op in ("sub", "neg"):
            negated = self._scaled(operands[-1], graph.constant(-1.0))
            return added(graph, [*map(self.of, operands[:-1]), negated])
        if op in ("mul", "times"):
            return added(graph, [self._scaled(*operands), self._scaled(*operands[::-1])])
        if op == "truediv":
            inverse = graph.apply("truediv", FLOAT, graph.constant(1.0), operands[1])
            return self._scaled(operands[0], inverse)
        if op == "select":
            return self._choice(node)
        if op == "part" and operands[0].op == "product":
            return self._row_times_vector(operands[0], node.detail)
        return {}  # It is not linear, so by the facts no result rests on it.


def slopes_of(
    graph: Graph,
    reader: PassReader,
    results: Sequence[Node],
    variables: int,
    held: Collection[Node] = (),
) -> list[Slopes]:
    """Return each result's slopes in a set of variables, with the ``held`` rows kept still."""
    forward = _Forward(graph, reader)
    for node in ordered(results, lambda one: not is_fixed(one)):
        if reader.of(node).reads & variables and node not in held:
            forward.found[node] = forward.rule(node)
    return list(map(forward.of, results))
