"""Whether a model's moves and its observation's law are continuous in the state and the noise.

A derivative that is carried along a path passes a kink unharmed, but knows nothing of a jump.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sqmc.compiler.calling import MOVE
from sqmc.compiler.graph import FLOAT, ON_PARAMETER, ON_PARTICLE, Node
from sqmc.distributions.base import Distribution
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.tracing.arrays import Array
from sqmc.statespace.compilation.tracing.merging import Either
from sqmc.statespace.compilation.tracing.symbols import Symbol

_STEPPED = (
    *("floor", "llvm.rint.f64", "llvm.trunc.f64", "_quantile", "_first_to_reach"),
    *("fmod", "llvm.copysign.f64", "loop", "opaque"),
)


def _nodes_in(value: Any) -> Iterator[Node]:
    """Yield the nodes that a traced law is made from."""
    if isinstance(value, Symbol):
        yield value.node
    elif isinstance(value, Array):
        yield from _nodes_in(list(value.entries().flat))
    elif isinstance(value, Either):
        yield from _nodes_in([value.condition, *value.sides])
    elif isinstance(value, Distribution):
        yield from _nodes_in(list(vars(value).values()))
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.object_:
        for one in np.ravel(value) if isinstance(value, np.ndarray) else value:
            yield from _nodes_in(one)


def _is_harmless(choice: Node) -> bool:
    """Whether a choice guards against errors, or takes the greater or lesser of two values."""
    condition, *sides = choice.operands
    is_guard = any(side.op == "constant" and math.isnan(side.detail) for side in sides)
    return is_guard or (condition.op in ("lt", "le") and set(condition.operands) == set(sides))


def _tests_an_end(node: Node, first_noise_row: int) -> bool:
    """Whether a node compares a uniform with 0 or 1, strictly between which it lies."""
    rows = [one.operands[0] for one in node.operands if one.op == "row"]
    return (
        node.op in ("lt", "le")
        and any(one.op == "constant" and one.detail in (0, 1) for one in node.operands)
        and any(row.op != "constant" or row.detail >= first_noise_row for row in rows)
    )


def _may_jump(program: Program, roots: list[Node], rounded: int, uniform: bool) -> bool:
    """``rounded`` is what may not be rounded, and ``uniform`` whether the noise is uniforms."""
    degenerate, seen, pending = program.loops.recording.graph.degenerate, set[Node](), roots
    while pending:
        node = pending.pop()
        if node in seen or not node.depends & rounded or node.op in ("row", "load"):
            continue
        seen.add(node)
        name = node.detail.__name__ if node.op == "call" else node.op
        if (node.detail if node.op == "library" else name) in _STEPPED:
            return True
        if uniform and _tests_an_end(node, program.structure.noise_row):
            continue
        if node.op in ("lt", "le", "cast") and node.operands[0].kind == FLOAT:
            if node.depends & (rounded if node.op == "cast" else ON_PARTICLE):
                return True
        elif node.op == "select" and (node in degenerate or _is_harmless(node)):
            pending += node.operands[1:]
        else:
            pending += node.operands
    return False


def is_continuous(program: Program) -> bool:
    """Whether the graph shows that no move, and no argument of the observation's law, can jump."""
    made, structure = program.loops.derived, program.structure
    if program.compiles and "continuous" not in made:
        recording = program.loops.recording
        normal = {"first": structure.normal_start, "later": structure.normal_move}
        # A start that rounds its parameters makes the likelihood a staircase in them.
        parts = [
            ([*own.rows.values()], ON_PARAMETER * (name == "first"), not normal.get(name))
            for name, own in recording.passes[MOVE].items()
            if name != "turns"
        ]
        parts.append(([*_nodes_in(recording.laws["observation"])], 0, False))
        made["continuous"] = not any(
            _may_jump(program, roots, ON_PARTICLE | also, uniform) for roots, also, uniform in parts
        )
    return program.compiles and made["continuous"]
