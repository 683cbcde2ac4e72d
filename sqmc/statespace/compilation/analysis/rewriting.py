"""Makes new loops from a model's graph, by putting some nodes in the place of others."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, Frame
from sqmc.compiler.generation.machine import MachineCode
from sqmc.compiler.graph import (
    BUNDLE,
    FLOAT,
    ON_PARTICLE,
    OPERATIONS,
    TRUTH,
    WHOLE,
    Graph,
    Node,
    ordered,
)
from sqmc.statespace.compilation.evaluator import aligned_zeros
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.recording import Pass, roots_of
from sqmc.statespace.compilation.tracing.tracer import Tracer


class NotSummableError(ValueError):
    """The graph does not have the form that a sum needs. The argument says why, as a clause."""


def row(graph: Graph, position: int) -> Node:
    """Return the node that reads a row of the block."""
    return graph.node("row", (graph.constant(position, WHOLE),), FLOAT, None, ON_PARTICLE)


def rows_read(roots: Iterable[Node]) -> dict[int, Node]:
    """Return the rows that some nodes read, by position."""
    found = [node for node in ordered(roots) if node.op == "row"]
    if any(node.operands[0].op != "constant" for node in found):
        raise NotSummableError("its random numbers are picked by a position that varies")
    return dict(sorted((int(node.operands[0].detail), node) for node in found))


def substitute(graph: Graph, roots: Sequence[Node], given: Mapping[Node, Node]) -> list[Node]:
    """Return some nodes as they would be with all the given replacements made at once."""
    new = dict(given)
    for node in ordered(roots, lambda one: one not in given):
        operands = tuple(new[operand] for operand in node.operands)
        if operands == node.operands:
            new[node] = node
        elif node.op == "select":
            new[node] = graph.select(*operands)
        elif node.op in OPERATIONS or node.op in ("cast", "call", "library"):
            new[node] = graph.apply(node.op, node.kind, *operands, detail=node.detail)
        elif node.kind == BUNDLE or node.op == "spread":  # These stay with each particle.
            pairs = zip(operands, node.operands, strict=True)
            own = [graph.in_rows(a) if b.depends & ON_PARTICLE else a for a, b in pairs]
            new[node] = graph.node(node.op, tuple(own), node.kind, node.detail, node.depends)
        else:
            depends = node.depends & ~ON_PARTICLE
            new[node] = graph.node(node.op, operands, node.kind, node.detail, depends)
    return [new[root] for root in roots]


def settled_guards(graph: Graph, roots: Iterable[Node], uniforms: set[Node]) -> dict[Node, Node]:
    """Return the outcome of each test of a uniform against 0 or 1, between which it lies."""
    outcomes = {}
    for node in ordered(roots):
        if node.op in ("lt", "le") and not uniforms.isdisjoint(node.operands):
            sides = [0.5 if one in uniforms else one.detail for one in node.operands]
            if any(one.op == "constant" and one.detail in (0, 1) for one in node.operands):
                outcomes[node] = graph.constant(sides[0] < sides[1], TRUTH)
    return outcomes


class DerivedLoop:
    """The machine code of passes for step 0 and for later steps, on a block of its own."""

    def __init__(
        self, graph: Tracer, passes: Sequence[Pass], width: int, n_observed: int = 1
    ) -> None:
        #: The last row holds the observation. A row is an odd number of cache lines.
        self.shape = (
            max(max(own.rows) for own in passes) + 2,
            (-(-max(width, n_observed) // 8) | 1) * 8,
        )
        self.width = width
        roots = roots_of(graph, dict(zip(("first", "later"), passes, strict=False)))
        self._code = MachineCode(roots, *self.shape, width)

    def wired(self, program: Program) -> tuple[Frame, FloatArray]:
        """Return a frame whose MOVE is this loop, at a program's parameters, and its block."""
        block = aligned_zeros(*self.shape)
        frame: np.ndarray = program.new_frame(block, self.width)
        frame[MOVE] = self._code.address
        return frame, block
