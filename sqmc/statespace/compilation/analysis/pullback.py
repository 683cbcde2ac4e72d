"""Carries derivatives back through one of a model's loops, to its inputs and its parameters.

Given a *seed* for each of the loop's results, this is the gradient of the sum of seeds times
results: a vector-Jacobian product (Griewank and Walther, 2008).
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler import calling
from sqmc.compiler.calling import GUIDE, MOVE, OBSERVE, WEIGH, WIDTH, Frame, call_loop, copy
from sqmc.compiler.generation.machine import MachineCode
from sqmc.compiler.graph import FLOAT, ON_PARTICLE, ON_STEP, WHOLE, Node, ordered
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.compiler.reductions import weighted_sum
from sqmc.errors import ModelError
from sqmc.statespace.compilation.analysis.derivatives import (
    NotDifferentiableError,
    gradient,
    is_parameter,
)
from sqmc.statespace.compilation.compiled_loops import block_stride, block_width
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.recording import Pass, Recording, roots_of
from sqmc.wording import at_step

#: Columns of a table of terms: the row of a slope; the row of its position, or else -1; a constant
#: added to that position; and the row of a factor, or one of the two values below.
_SLOPE, _POSITION, _OFFSET, _FACTOR = range(4)
#: The position is among the packed parameters, or among the block's rows.
_IN_PACKED, _IN_ROWS = -1, -2
#: The frame's slots for the code of the loop and of a substep, and for that substep's number.
_MAIN, _SUBSTEP, _TURN = MOVE, WEIGH, GUIDE


class _Code(NamedTuple):
    main: MachineCode
    substep: MachineCode | None
    n_rows: int
    #: At step 0, at later steps, and for a substep.
    terms: tuple[NDArray[np.int64], ...]


class Wiring(NamedTuple):
    """What compiled code needs of a `Pullback`. Rows are numbered as in the model's own block."""

    frame: Frame
    block: Matrix
    #: Views of the block: the loop's results, their seeds, and how many substeps follow.
    results: Matrix
    seeds: Matrix
    turns: Vector
    #: The derivatives in the rows that the loop reads, and scratch for the states at each substep.
    adjoints: Matrix
    saved: Matrices
    terms: Any
    ones: Vector
    spare: Vector


def _result_rows(recording: Recording, loop: int) -> range:
    structure = recording.structure
    if loop == OBSERVE:
        return range(structure.noise_row, structure.noise_row + structure.n_observed)
    start = structure.state_row if loop == MOVE else structure.density_row
    return range(start, structure.density_row + (loop != MOVE))


def _numbered_by_frame(recording: Recording, own: Pass) -> Pass:
    """Return a substep that reads its number from the frame, so that it can be called alone."""
    graph, copies = recording.graph, dict[Node, Node]()
    slot = graph.node("slot", (graph.constant(_TURN, WHOLE),), FLOAT, None, ON_STEP)
    for node in ordered([*own.rows.values(), own.failure]):
        operands = tuple(copies[one] for one in node.operands)
        copies[node] = graph.cast(slot, WHOLE) if node.op == "pass" else node
        if operands != node.operands:
            copies[node] = graph.node(node.op, operands, node.kind, node.detail, node.depends)
    return Pass({row: copies[node] for row, node in own.rows.items()}, copies[own.failure])


def _with_slopes(recording: Recording, own: Pass, results: range) -> tuple[Pass, Any]:
    """Return a pass that also stores its derivatives, and the table that says where they belong."""
    graph, turns_row = recording.graph, recording.structure.n_rows - 1
    rows, terms, placed = dict(own.rows), [], dict[Node, int]()
    seeds, total = set(), graph.constant(0.0)
    for i, row in enumerate(results):
        if row in own.rows:
            position = graph.constant(turns_row + 1 + i, WHOLE)
            seeds.add(seed := graph.node("row", (position,), FLOAT, None, ON_PARTICLE))
            total = graph.apply("add", FLOAT, total, graph.apply("times", FLOAT, seed, rows[row]))

    def row_of(node: Node) -> int:
        if node not in placed:
            placed[node] = turns_row + 1 + len(results) + len(placed)
            rows[placed[node]] = graph.cast(node, FLOAT)
        return placed[node]

    def place_of(node: Node) -> tuple[int, int]:
        position = node.operands[0]
        return (-1, int(position.detail)) if position.op == "constant" else (row_of(position), 0)

    found = gradient(
        graph, total, lambda node: (node.op == "row" and node not in seeds) or is_parameter(node)
    )
    for node, slope in found.slopes.items():
        terms.append((row_of(slope), *place_of(node), _IN_ROWS if node.op == "row" else _IN_PACKED))
    for bundle, slopes in found.products.items():
        (row, start), (down, along) = place_of(bundle.operands[0]), bundle.detail.strides
        factors = list(map(row_of, bundle.operands[1:]))
        for i, slope_row in enumerate(map(row_of, slopes)):
            used = factors[: i + 1] if bundle.detail.lower else factors
            terms += [(slope_row, row, start + i * down + j * along, f) for j, f in enumerate(used)]
    return Pass(rows, own.failure), np.array(terms, np.int64).reshape(-1, 4)


def _compile(recording: Recording, loop: int) -> _Code:
    structure, graph, given = recording.structure, recording.graph, dict(recording.passes[loop])
    if turns := given.pop("turns", None):
        count = {structure.n_rows - 1: graph.cast(turns.rows[0], FLOAT)}
        given["repeated"] = _numbered_by_frame(recording, given["repeated"])
    passes, terms = {}, {}
    for name, own in given.items():
        passes[name], terms[name] = _with_slopes(recording, own, _result_rows(recording, loop))
        if turns and name != "repeated":
            passes[name] = Pass(passes[name].rows | count, graph.either(own.failure, turns.failure))
    n_rows = max(row for own in passes.values() for row in own.rows)
    n_rows = max(n_rows, structure.n_rows + len(_result_rows(recording, loop))) + 2
    sizes, repeated = (n_rows, block_stride(structure), block_width(structure)), None
    if turns:
        repeated = MachineCode(roots_of(graph, {"first": passes.pop("repeated")}), *sizes)
    tables = tuple(terms.get(name, terms["first"]) for name in ("first", "later", "repeated"))
    return _Code(MachineCode(roots_of(graph, passes), *sizes), repeated, n_rows, tables)


@lean_kernel
def _add_terms(wiring: Wiring, terms: Any, count: int, in_packed: Vector) -> None:
    block, ones, spare = wiring.block, wiring.ones[:count], wiring.spare[:count]
    for term in terms:
        slope, offset, factor = block[term[_SLOPE], :count], term[_OFFSET], term[_FACTOR]
        factors = block[factor, :count] if factor >= 0 else ones
        if term[_POSITION] >= 0:
            for i in range(count):
                position = int(block[term[_POSITION], i]) + offset if slope[i] else 0
                if factor == _IN_ROWS:
                    wiring.adjoints[position, i] += slope[i]
                elif slope[i]:
                    in_packed[position] += slope[i] * factors[i]
        elif factor == _IN_ROWS:
            target = wiring.adjoints[offset]
            for i in range(count):
                target[i] += slope[i]
        else:
            for i in range(count if factor >= 0 else 0):
                spare[i] = slope[i] * factors[i]
            in_packed[offset] += weighted_sum(spare if factor >= 0 else slope, ones, 0.0, 1)


@inline
def _copy_rows(source: Matrix, target: Matrix, count: int) -> None:
    for j in range(min(len(source), len(target))):
        copy(source[j], target[j], count)


@inline
def _substep(wiring: Wiring, time: int, turn: int, count: int) -> bool:
    wiring.frame.view(np.float64)[_TURN] = turn
    return call_loop(wiring.frame, _SUBSTEP, time, count)


@lean_kernel
def pull(wiring: Wiring, time: int, count: int, in_packed: Vector) -> bool:
    """Run the loop on a block whose inputs and seeds are set. Return False if the model raised.

    This sets the results and the adjoints, adds to ``in_packed``, and may use up the seeds.
    """
    size, saved = len(wiring.results), wiring.saved
    wiring.adjoints[:, :count] = 0.0
    if not call_loop(wiring.frame, _MAIN, time, count):
        return False
    n_turns = np.int64(wiring.turns[0])
    if n_turns > 0:
        for turn in range(n_turns):
            _copy_rows(wiring.results, saved[turn], count)
            if not _substep(wiring, time, turn, count):
                return False
        _copy_rows(wiring.results, saved[n_turns], count)
        for turn in range(n_turns - 1, -1, -1):
            _copy_rows(saved[turn], wiring.results, count)
            _substep(wiring, time, turn, count)
            _add_terms(wiring, wiring.terms[2], count, in_packed)
            _copy_rows(wiring.adjoints[size:], wiring.seeds, count)
            wiring.adjoints[size : 2 * size, :count] = 0.0
        call_loop(wiring.frame, _MAIN, time, count)
        _copy_rows(saved[n_turns], wiring.results, count)
    _add_terms(wiring, wiring.terms[min(time, 1)], count, in_packed)
    return True


@inline
def load_observed(wiring: Wiring, observation: Vector) -> bool:
    """Copy an observation into the block, and return whether any of it is present."""
    is_present = False
    for j in range(len(observation)):
        wiring.block[-1, j] = observation[j]
        is_present |= observation[j] == observation[j]
    return is_present


@lean_kernel
def _sweep(
    wiring: Wiring,
    steps: NDArray[np.int64],
    y: Matrix,
    inputs: Matrices,
    seeds: Matrices,
    out: Any,
) -> bool:
    for k, time in enumerate(steps):
        if y.size:
            copy(y[time], wiring.block[-1], y.shape[1])
        for start in range(0, seeds.shape[2], wiring.frame[WIDTH]):
            count = min(wiring.frame[WIDTH], seeds.shape[2] - start)
            for j in range(inputs.shape[1]):
                copy(inputs[k, j, start:], wiring.block[j], count)
            for j in range(seeds.shape[1]):
                copy(seeds[k, j, start:], wiring.seeds[j], count)
            if not pull(wiring, time, count, out.in_packed):
                return False
            for j in range(out.results.shape[1]):
                copy(wiring.results[j], out.results[k, j, start:], count)
            for j in range(out.in_inputs.shape[1]):
                copy(wiring.adjoints[j], out.in_inputs[k, j, start:], count)
    return True


class Pulled(NamedTuple):
    """A loop's results at n steps and m columns, and the derivatives of their seeded sum."""

    #: (n, results, m) and (n, rows, m)
    results: FloatArray
    in_inputs: FloatArray
    in_packed: FloatArray


class Pullback:
    """The derivatives of one loop of a program. One thread may use it."""

    def __init__(self, program: Program, loop: int) -> None:
        structure, recording, made = program.structure, program.loops.recording, program.loops
        if (reason := recording.failures.get(loop) or program.failure()) is not None:
            raise NotDifferentiableError(
                f"{type(program.model).__name__} has no compiled derivatives: {reason}."
            )
        if (key := ("pullback", loop)) not in made.derived:
            with global_compiler_lock:
                made.derived[key] = made.derived.get(key) or _compile(recording, loop)
        code: _Code = made.derived[key]
        rows, turns_row = _result_rows(recording, loop), structure.n_rows - 1
        block = np.zeros((code.n_rows, block_stride(structure)))
        frame, stride = program.new_frame(block, block_width(structure)), block.shape[1]
        frame[_MAIN], frame[_SUBSTEP] = code.main.address, (code.substep or code.main).address
        n_saved = max(structure.steps.first, structure.steps.most) + 1 if code.substep else 0
        self.program = program
        self.wiring = Wiring(
            frame=frame,
            block=block,
            results=block[rows.start : rows.stop],
            seeds=block[turns_row + 1 : turns_row + 1 + len(rows)],
            turns=block[turns_row],
            adjoints=np.zeros((turns_row, stride)),
            saved=np.zeros((n_saved, len(rows), stride)),
            terms=code.terms,
            ones=np.ones(stride),
            spare=np.empty(stride),
        )

    def __call__(
        self,
        steps: NDArray[np.int64],
        inputs: FloatArray,
        seeds: FloatArray,
        y: FloatArray | None = None,
        with_rows: bool = True,
    ) -> Pulled:
        """Run the loop at n steps, on the block's first rows, (n, rows, m), and with seeds.

        ``seeds`` is (n, results, m), and ``y`` is the whole series, (T, k), which WEIGH reads.
        Without ``with_rows``, only the derivatives in the packed parameters are returned.
        """
        inputs, seeds = np.ascontiguousarray(inputs, float), np.ascontiguousarray(seeds, float)
        shapes = (seeds.shape, inputs.shape) if with_rows else [(0, 0, 0)] * 2
        out = Pulled(*map(np.empty, shapes), np.zeros(self.program.parameters.size))  # type: ignore[call-arg]
        if not _sweep(self.wiring, steps, np.zeros((0, 0)) if y is None else y, inputs, seeds, out):
            raise self.error()
        return out

    def error(self) -> ModelError:
        """Return the report that the latest call failed."""
        place = at_step(self.wiring.frame[calling.TIME])
        return ModelError(f"{self.program.model!r} raised an error {place}.")
