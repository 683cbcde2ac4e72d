"""Cuts a graph into kernels, each a loop over a block's particles.

A small graph is one kernel, whose values stay in registers. A large one is large because it does
the same to many components. So it is cut into pieces, each distinct piece is compiled once, and a
table says where in scratch memory each use finds its operands. The time to compile then depends on
how varied the model's arithmetic is, and not on its dimension.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.graph import (
    BUNDLE,
    FLOAT,
    ON_PARTICLE,
    Instruction,
    Node,
    Routine,
    as_routine,
    ordered,
)

#: Where a kernel finds an input: in the table itself, in one cell of scratch, or in a row of it.
IMMEDIATE, CELL, ROW = "immediate", "cell", "row"
#: These take a whole matrix, and have kernels written for any size.
MATRIX_OPERATIONS = ("product", "marginal")
#: Roughly the instructions in a call that goes a lane at a time, and in a special function.
LANE_COST, FUNCTION_COST = 200, 24
# LLVM takes about half a second over code of this cost.
_MOST_COST = 6000
# Larger pieces run faster, and smaller ones are more often alike. Each size is tried in turn.
_PIECE_SIZES = (96, 16, 1)
# A value with more users than this is shared among components.
_MOST_USERS = 12
_READS = ("row", "load", "address", "observed", "slot")
_ONE_INSTRUCTION = ("sqrt", "floor", "minimum", "maximum")


class Kernel(NamedTuple):
    """A piece of a graph. Its arguments are the places of its inputs, and then of its outputs."""

    routine: Routine
    inputs: tuple[str, ...] = ()
    outputs: tuple[int, ...] = ()


class Schedule(NamedTuple):
    """Kernels, and the order in which they run."""

    kernels: tuple[Kernel | str, ...]
    #: For each use: the kernel's position, the length of this entry, and the arguments. It is
    #: empty if there is one kernel, with no arguments.
    table: NDArray[np.int64]
    #: In doubles.
    scratch_size: int


def cost(step: Node | Instruction) -> int:
    """Return roughly how many instructions an operation takes to run."""
    if step.op in ("loop", "opaque") or (step.op == "call" and hasattr(step.detail, "link")):
        return LANE_COST
    if step.op == "library":
        return 1 if step.detail.startswith("llvm.") else LANE_COST // 2
    is_special = step.op == "call" and step.detail.__name__ not in _ONE_INSTRUCTION
    return FUNCTION_COST if is_special else 1


def _length(steps: Iterable[Node | Instruction]) -> int:
    """Return roughly how many instructions must be compiled."""
    return sum(
        _length(step.detail.body) if step.op == "loop" else min(cost(step), FUNCTION_COST)
        for step in steps
    )


def _is_leaf(node: Node) -> bool:
    """Whether a node is as cheap to make again as to fetch."""
    return not node.operands or (node.op in _READS and node.operands[0].op == "constant")


class _Piece(NamedTuple):
    kernel: Kernel | str
    #: Nodes, or numbers that go in the table as they are.
    inputs: Sequence[Node | int]
    outputs: Sequence[Node | None]


def _source(node: Node) -> str:
    return ROW if node.depends & ON_PARTICLE else CELL


def _matrix_piece(node: Node, parts: Iterable[Node]) -> _Piece:
    matrix, by_row = node.detail, {part.detail: part for part in parts}
    sizes = [matrix.n_rows, len(node.operands) - 1, *matrix.strides, int(matrix.lower)]
    return _Piece(node.op, [*sizes, *node.operands], [by_row.get(i) for i in range(matrix.n_rows)])


def _between_matrices(nodes: list[Node]) -> list[_Piece]:
    """Return a small graph as its matrix operations, with one kernel before each and one after."""
    parts = collections.defaultdict(list)
    for node in nodes:
        if node.op == "part":
            parts[node.operands[0]].append(node)
    matrices = [node for node in nodes if node.op in MATRIX_OPERATIONS]
    read = {operand for node in nodes for operand in node.operands}
    goals = [*(matrix.operands for matrix in matrices), [one for one in nodes if one not in read]]
    done = {part for matrix in matrices for part in parts[matrix]}
    stages = []
    for goal in goals:
        own = ordered(goal, lambda node: node not in done)
        own += [part for node in own for part in parts[node] if part not in own]
        own.sort(key=lambda node: (node.op == "store", node.number))
        done.update(node for node in own if not _is_leaf(node))
        stages.append(own)
    inputs = [
        [*dict.fromkeys(one for node in own for one in node.operands if one not in made)]
        for own, made in zip(stages, map(set, stages), strict=True)
    ]
    passed_on = {node for own in [*inputs, *goals[:-1]] for node in own}
    pieces: list[_Piece] = []
    for own, given, matrix in zip(stages, inputs, [*matrices, None], strict=True):
        routine, places = as_routine(given, own)
        results = [node for node in own if node in passed_on]
        results = [node for node in results if not any(node in piece.outputs for piece in pieces)]
        kernel = Kernel(
            routine, tuple(map(_source, given)), tuple(map(places.__getitem__, results))
        )
        pieces += [_Piece(kernel, given, results)] if own else []
        pieces += [_matrix_piece(matrix, parts[matrix])] if matrix else []
    return pieces


class _Cutter:
    """Chooses the nodes whose values go to scratch memory, and makes a piece for each."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.users: dict[Node, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            for operand in node.operands:
                self.users[operand].append(node)
        self.kept: set[Node] = set()

    def _forced(self) -> set[Node]:
        forced = {node for node in self.nodes if node.kind == BUNDLE or node.op == "part"}
        read = {node.operands[0] for node in self.nodes if node.op == "row"}
        for node in self.nodes:
            if node.op in MATRIX_OPERATIONS:
                forced.update(node.operands)
            elif node.op == "store" and node.operands[0] in read:
                forced.add(node.operands[1])  # The row is overwritten once all have read it.
        return forced

    def pieces(self, size: int) -> list[_Piece]:
        self.kept = kept = self._forced()
        inner = [node for node in self.nodes if not _is_leaf(node)]
        # From the inputs up, so that equal components are cut at equal places.
        cones: dict[Node, set[Node]] = {}
        for node in inner:
            cone = {node}.union(*[cones[one] for one in node.operands if one in cones])
            if node in kept or len(cone) >= size or not 0 < len(self.users[node]) <= _MOST_USERS:
                kept.add(node)
            else:
                cones[node] = cone
        owners: dict[Node, Node] = {}
        for node in reversed(inner):
            if node not in kept and len(own := {owners[user] for user in self.users[node]}) == 1:
                owners[node] = own.pop()
            else:
                kept.add(node)
                owners[node] = node
        roots = [node for node in self.nodes if node in kept and node.op != "part"]
        roots.sort(key=lambda node: node.op == "store" and node.operands[1] in kept)
        return [self._piece(root) for root in roots]

    def _piece(self, root: Node) -> _Piece:
        if root.op in MATRIX_OPERATIONS:
            return _matrix_piece(root, self.users[root])
        routine: list[Instruction] = []
        places: dict[Node, int] = {}
        inputs: list[Node | int] = []
        sources: list[str] = []

        def visit(node: Node) -> int:
            if node in places:
                return places[node]
            op, detail, operands = node.op, node.detail, ()
            if node in self.kept and node is not root:
                op, detail = "input", None
                inputs.append(node)
                sources.append(_source(node))
            elif op != "constant":
                operands = tuple([visit(operand) for operand in node.operands])  # type: ignore[assignment]
            elif node.kind == FLOAT and len(self.users[node]) > _MOST_USERS:
                detail = repr(detail.item())
            else:  # Positions, and constants that differ from one component to the next.
                inputs.append(int(detail.view(np.int64) if node.kind == FLOAT else detail))
                sources.append(IMMEDIATE)
                routine.append(Instruction("input", (), node.kind, None))
                return len(routine) - 1
            places[node] = len(routine)
            routine.append(Instruction(op, operands, node.kind, detail))
            return places[node]

        visit(root)
        results = [root] if self.users[root] else []
        if root.kind == BUNDLE:
            results = self.users[root]
            routine += [Instruction("part", (places[root],), p.kind, p.detail) for p in results]
        positions = tuple(range(len(routine) - len(results), len(routine)))
        return _Piece(Kernel(tuple(routine), tuple(sources), positions), inputs, results)


def _lay_out(pieces: list[_Piece], stride: int) -> Schedule:
    """Give each value a place in scratch memory, which is used again once it is no longer read."""
    last_read = {one: i for i, piece in enumerate(pieces) for one in piece.inputs}
    numbers: dict[Kernel | str, int] = {}
    places: dict[Any, int] = {None: 0}  # The first row takes what nothing reads.
    free_rows: list[int] = []
    table: list[int] = []
    size = stride
    for i, piece in enumerate(pieces):
        for node in filter(None, piece.outputs):
            if not node.depends & ON_PARTICLE:
                places[node], size = size, size + 1
            elif free_rows:
                places[node] = free_rows.pop()
            else:
                places[node] = -(-size // 8) * 8  # Rows start on cache lines.
                size = places[node] + stride
        arguments = [one if type(one) is int else places[one] for one in piece.inputs]
        arguments += [places[node] for node in piece.outputs]
        table += [numbers.setdefault(piece.kernel, len(numbers)), 2 + len(arguments), *arguments]
        for one in dict.fromkeys(piece.inputs):
            if isinstance(one, Node) and one.depends & ON_PARTICLE and last_read[one] == i:
                free_rows.append(places[one])
    return Schedule(tuple(numbers), np.array(table, np.int64), size)


def schedule(roots: Sequence[Node], stride: int) -> Schedule:
    """Return the schedule of some ``store``, ``fail`` and ``result`` nodes."""
    nodes = ordered(roots)
    has_matrices = any(node.op in MATRIX_OPERATIONS for node in nodes)
    if has_matrices and _length(nodes) <= _MOST_COST // 2:
        return _lay_out(_between_matrices(nodes), stride)
    if not has_matrices and _length(nodes) <= _MOST_COST:
        nodes.sort(key=lambda node: node.op == "store")
        return Schedule((Kernel(as_routine([], nodes)[0]),), np.zeros(0, np.int64), 0)
    cutter = _Cutter(nodes)
    for size in _PIECE_SIZES:
        pieces = cutter.pieces(size)
        distinct = {piece.kernel for piece in pieces}
        if sum(_length(one.routine) for one in distinct if isinstance(one, Kernel)) <= _MOST_COST:
            break
    return _lay_out(pieces, stride)
