"""Which components a loop's results bend in together, so that second derivatives can be sparse.

Each operation that is not linear joins all the components that reach it. Between two of the
groups that this leaves, every second derivative is zero.
"""

from typing import NamedTuple

from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.compiler.graph import Node, ordered
from sqmc.statespace.compilation.analysis.dependence import is_fixed, members, union
from sqmc.statespace.compilation.program import Program

_LINEAR = ("add", "sub", "neg", "spread", "part", "product")


class Curvature(NamedTuple):
    """Components by their row in the block, where the parents come before the states."""

    #: Sets that have no second derivative in common.
    groups: list[tuple[int, ...]]
    #: The other components that the results depend on, and so are linear in.
    straight: tuple[int, ...]


def _is_linear(node: Node, reads: list[int]) -> bool:
    if node.op in ("mul", "times"):
        return not all(reads)
    if node.op in ("truediv", "select"):
        return not reads[node.op == "truediv"]
    return node.op in _LINEAR


def _read(outputs: list[Node], n_rows: int) -> Curvature:
    reads: dict[Node, int] = {}
    groups: list[int] = []
    for node in ordered(outputs, lambda node: not is_fixed(node)):
        given = [reads.get(operand, 0) for operand in node.operands]
        reads[node] = own = union(given)
        if node.op == "row" and node.operands[0].op == "constant":
            reads[node] = (1 << int(node.operands[0].detail)) % (1 << n_rows)
        elif own and not _is_linear(node, given) and own not in groups:
            own |= union(group for group in groups if group & own)
            groups = [group for group in groups if not group & own] + [own]
    straight = union(reads.get(node, 0) for node in outputs) & ~union(groups)
    return Curvature([tuple(members(group)) for group in sorted(groups)], tuple(members(straight)))


def curvature_of(program: Program, loop: int) -> Curvature | None:
    """Return the curvature of MOVE after the first step, or of WEIGH, or None if it is unknown."""
    key, structure = ("curvature", loop), program.structure
    if not program.compiles or (loop == MOVE and structure.steps.method == "substep"):
        return None
    if key not in program.loops.derived:
        passes = program.loops.recording.passes[loop]
        read = [passes["later"]] if loop == MOVE else passes.values()
        outputs = [node for own in read for node in own.rows.values()]
        program.loops.derived[key] = _read(outputs, structure.density_row)
    found: Curvature = program.loops.derived[key]
    return found


def most_bent(program: Program) -> int:
    """Return how many directions bend together at most, unless the model is linear and Gaussian.

    An observed value counts as one direction, however many components its law reads.
    """
    structure, sizes = program.structure, []
    for loop, most in (MOVE, structure.dimension), (WEIGH, structure.n_observed):
        found = curvature_of(program, loop)
        sizes += [min(len(group), most) for group in found.groups] if found else [most]
    largest = min(max(sizes, default=0), structure.dimension)
    return 0 if largest > 2 and program.facts and program.facts.is_linear_gaussian else largest
