"""Differentiates a graph in reverse mode (Griewank and Walther, 2008, chapter 3).

The derivatives are nodes of the same graph, so they can be compiled, or differentiated again.
"""

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sqmc.compiler.graph import BUNDLE, FLOAT, ON_PARAMETER, ON_PARTICLE, Matrix, Node, ordered
from sqmc.distributions.multivariate_normal import log_density_by_entries
from sqmc.statespace.compilation.analysis.slopes import SLOPES
from sqmc.statespace.compilation.tracing.symbols import Symbol
from sqmc.statespace.compilation.tracing.tracer import Tracer

# The marginal of a normal law with gaps is differentiated entry by entry, up to this size.
_MOST_MARGINAL = 40


class NotDifferentiableError(ValueError):
    """A value depends on an input through something that has no derivative in the graph."""


class Gradient(NamedTuple):
    """The derivatives of one value."""

    #: In each of the inputs that it depends on.
    slopes: dict[Node, Node]
    #: For each ``product`` whose matrix is an input, those in its results. The derivative in the
    #: matrix is their outer product with the vector, better formed for all particles at once.
    products: dict[Node, list[Node]]


def is_parameter(node: Node) -> bool:
    """Whether a node reads a float among the packed parameters, or is a matrix of them."""
    return (
        node.op in ("load", "address") and node.detail is None and bool(node.depends & ON_PARAMETER)
    )


class _Sweep:
    """One pass from some results back to the inputs."""

    def __init__(self, graph: Tracer, is_input: Callable[[Node], bool]) -> None:
        self.graph, self.is_input = graph, is_input
        self.adjoints: dict[Node, Node] = {}
        self.of_parts: dict[Node, dict[int, Node]] = {}
        #: The nodes whose adjoints may be zero because a choice went the other way.
        self.masked: set[Node] = set()
        self.active: set[Node] = set()
        #: Derivatives in inputs that the sweep itself has brought into the graph.
        self.late_slopes: list[dict[Node, Node]] = []
        self.zero, self.one = graph.constant(0.0), graph.constant(1.0)

    def run(self, seeds: Mapping[Node, Node]) -> Gradient:
        nodes, result = ordered(seeds), Gradient({}, {})
        for node in nodes:
            is_real = node.kind in (FLOAT, BUNDLE)
            if self.is_input(node) or (is_real and not self.active.isdisjoint(node.operands)):
                self.active.add(node)
        self.adjoints.update(seeds)
        self.masked.update(node for node, seed in seeds.items() if seed.op != "constant")
        for node in reversed(nodes):
            if node not in self.active:
                continue
            if node in self.of_parts:
                self._through_bundle(node, result)
            elif node in self.adjoints and self.is_input(node):
                result.slopes[node] = self.adjoints[node]
            elif node in self.adjoints:
                self._through(node, self.adjoints[node])
        return result

    def _give(self, node: Node, share: Node, is_masked: bool) -> None:
        if node in self.active:
            earlier = self.adjoints.get(node)
            self.adjoints[node] = (
                self.graph.apply("add", FLOAT, earlier, share) if earlier else share
            )
            self.masked.update([node] * is_masked)

    def _scaled(self, adjoint: Node, slope: Node, is_masked: bool) -> Node:
        if self.one in (adjoint, slope):
            return slope if adjoint is self.one else adjoint
        # The side that a choice discards may be infinite or NaN, and must leave no trace.
        is_finite = slope.op == "constant" and np.isfinite(slope.detail)
        return self.graph.apply(
            "times" if is_masked and not is_finite else "mul", FLOAT, adjoint, slope
        )

    def _through(self, node: Node, adjoint: Node) -> None:
        graph, op, operands, is_masked = self.graph, node.op, node.operands, node in self.masked
        if op == "part":
            self.of_parts.setdefault(operands[0], {})[node.detail] = adjoint
        elif op == "select":
            self._give(operands[1], graph.select(operands[0], adjoint, self.zero), True)
            self._give(operands[2], graph.select(operands[0], self.zero, adjoint), True)
        elif op in ("add", "sub", "neg", "spread"):
            for k, operand in enumerate(operands):
                is_negated = op == "neg" or (op == "sub" and k == 1)
                self._give(
                    operand,
                    graph.apply("neg", FLOAT, adjoint) if is_negated else adjoint,
                    is_masked,
                )
        else:
            is_masked |= op == "times"
            chooses = op == "call" and node.detail.__name__ in ("minimum", "maximum")
            symbols = [Symbol(graph, one) for one in (node, *operands)]
            for operand, slope in zip(operands, self._slopes(node), strict=False):
                if slope is not None and operand in self.active:
                    own = graph.symbol(slope(*symbols)).to(FLOAT).node
                    self._give(operand, self._scaled(adjoint, own, is_masked), is_masked or chooses)

    def _slopes(self, node: Node) -> Any:
        if node.op in ("mul", "times"):
            return lambda z, x, y: y, lambda z, x, y: x
        if node.op == "truediv":
            return lambda z, x, y: 1.0 / y, lambda z, x, y: -z * (1.0 / y)
        if node.op == "library":
            return SLOPES.get(f"library {node.detail}", SLOPES[node.detail])
        name = node.detail.__name__.lstrip("_") if node.op == "call" else node.op
        if name == "mills_ratio":  # Its equation, m' = x m - 1, would cancel in the tail.
            return (
                lambda y, x: Symbol(
                    self.graph, derivative(self.graph, node.detail.staged(x).node, x.node)
                ),
            )
        if name not in SLOPES:
            raise NotDifferentiableError(f"{name} has no derivative.")
        return SLOPES[name](node.detail) if callable(SLOPES[name]) else SLOPES[name]

    def _through_bundle(self, node: Node, result: Gradient) -> None:
        graph, parts = self.graph, self.of_parts[node]
        if node.op == "marginal":
            return self._through_marginal(node, parts[0])
        if node.op != "product":
            raise NotDifferentiableError(
                "A derivative passes through a loop whose length varies, or a function that could "
                "not be traced. Give the loop a fixed length."
            )
        address, *vector = node.operands
        adjoints = [graph.in_rows(parts.get(i, self.zero)) for i in range(node.detail.n_rows)]
        if address in self.active:
            result.products[node] = adjoints
        transposed = Matrix(len(vector), node.detail.strides[::-1])
        bundle = graph.node("product", (address, *adjoints), BUNDLE, transposed)
        for entry, share in zip(vector, graph.parts(bundle, FLOAT * len(vector)), strict=True):
            self._give(entry, share, True)
        return None

    def _through_marginal(self, node: Node, adjoint: Node) -> None:
        graph, (address, *rest) = self.graph, node.operands
        size = len(rest) // 2
        residuals, flags = rest[:size], [Symbol(graph, flag) for flag in rest[size:]]
        if size > _MOST_MARGINAL:
            for residual in residuals:
                self._give(residual, self._scaled(adjoint, graph.constant(np.nan), True), True)
            return
        positions = [graph.shifted(address.operands[0], k) for k in range(size * size)]
        cov = [
            graph.node("load", (one,), FLOAT, address.detail, address.depends) for one in positions
        ]
        rows = [[Symbol(graph, one) for one in cov[i * size : (i + 1) * size]] for i in range(size)]
        # Copies, since one residual may depend on another, and must not be counted twice.
        copies = [
            graph.node("spread", (one,), FLOAT, i, ON_PARTICLE) for i, one in enumerate(residuals)
        ]
        value = log_density_by_entries(rows, [Symbol(graph, one) for one in copies], flags)
        inputs = {*copies, *(cov if address in self.active else ())}
        slopes = _Sweep(graph, inputs.__contains__).run({value.node: adjoint}).slopes
        for copy, residual in zip(copies, residuals, strict=True):
            self._give(residual, slopes.pop(copy, self.zero), True)
        self.late_slopes.append(slopes)


def gradient(
    graph: Tracer, value: Node, inputs: Collection[Node] | Callable[[Node], bool]
) -> Gradient:
    """Return the derivatives of a value in some nodes, or in all that pass a test.

    An input is taken to vary by itself, so nothing is carried back to what it was computed from.
    """
    sweep = _Sweep(graph, inputs if callable(inputs) else set(inputs).__contains__)
    with np.errstate(all="ignore"):
        result = sweep.run({value: graph.constant(1.0)})
    for node, slope in itertools.chain.from_iterable(one.items() for one in sweep.late_slopes):
        earlier = result.slopes.get(node)
        result.slopes[node] = graph.apply("add", FLOAT, earlier, slope) if earlier else slope
    return result


def derivative(graph: Tracer, value: Node, variable: Node) -> Node:
    """Return the derivative of a value in one node."""
    return gradient(graph, value, [variable]).slopes.get(variable, graph.constant(0.0))
