"""The log density of paths of states together with the data, and its gradient."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler import calling
from sqmc.compiler.calling import DENSITY, MOVE, WEIGH, Frame, call_loop, copy
from sqmc.compiler.generation.machine import MachineCode
from sqmc.compiler.graph import FLOAT, Node
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.reductions import weighted_sum
from sqmc.errors import ModelError
from sqmc.statespace.compilation.analysis.derivatives import (
    NotDifferentiableError,
    gradient,
    is_parameter,
)
from sqmc.statespace.compilation.compiled_loops import block_stride, block_width
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.record import head_size
from sqmc.statespace.compilation.recording import Pass, Recording, roots_of
from sqmc.statespace.parameters import declaration_of
from sqmc.wording import at_step

# The step of a central difference, as a share of a parameter's size or of its way to a bound.
_STEP, _LEAST_SIZE = 2.0**-17, 0.01
#: Columns of a table of terms: the row of a slope, the row of its position among the packed
#: parameters or else -1, a constant added to that position, and the row of a factor or else -1.
_SLOPE, _POSITION, _OFFSET, _FACTOR = range(4)


class PathGradient(NamedTuple):
    """For n paths of T steps and d components."""

    #: (n,)
    log_density: FloatArray
    #: (T, d, n): each path's derivatives in its own states.
    in_states: FloatArray
    #: The weighted sum of the paths' derivatives in the packed parameters. See `PathDensity.chain`.
    in_packed: FloatArray


class _Loop(NamedTuple):
    code: MachineCode
    n_rows: int
    #: At step 0 and at later steps.
    terms: tuple[NDArray[np.int64], NDArray[np.int64]]


def _step_pass(
    recording: Recording, name: str, observed: bool, with_slopes: bool
) -> tuple[Pass, Any]:
    """Return one step's log density and its derivatives, and the table of its terms."""
    graph, structure = recording.graph, recording.structure
    parts = [recording.passes[DENSITY][name]]
    parts += [recording.passes[WEIGH].get(name, recording.passes[WEIGH]["first"])] * observed
    value, *other = (part.rows[structure.density_row] for part in parts)
    value = graph.apply("add", FLOAT, value, *other) if other else value
    rows, terms = {structure.density_row: value}, []
    placed: dict[Node, int] = {}

    def row_of(node: Node) -> int:
        if node not in placed:
            placed[node] = structure.noise_row + structure.density_row + len(placed)
            rows[placed[node]] = graph.cast(node, FLOAT)
        return placed[node]

    def place_of(node: Node) -> tuple[int, int]:
        position = node.operands[0]
        return (-1, int(position.detail)) if position.op == "constant" else (row_of(position), 0)

    if with_slopes:
        found = gradient(graph, value, lambda node: node.op == "row" or is_parameter(node))
        rows |= {structure.noise_row + j: graph.constant(0.0) for j in range(structure.density_row)}
        for node, slope in found.slopes.items():
            if node.op == "row":
                rows[structure.noise_row + int(node.operands[0].detail)] = slope
            else:
                terms.append((row_of(slope), *place_of(node), -1))
        for bundle, slopes in found.products.items():
            (row, start), (down, along) = place_of(bundle.operands[0]), bundle.detail.strides
            factors = list(map(row_of, bundle.operands[1:]))
            for i, slope_row in enumerate(map(row_of, slopes)):
                own = factors[: i + 1] if bundle.detail.lower else factors
                terms += [
                    (slope_row, row, start + i * down + j * along, f) for j, f in enumerate(own)
                ]
    failure = graph.either(parts[0].failure, parts[-1].failure)
    return Pass(rows, failure), np.array(terms, np.int64).reshape(-1, 4)


def _compile(recording: Recording, observed: bool, with_slopes: bool) -> _Loop:
    structure = recording.structure
    (first, first_terms), (later, later_terms) = (
        _step_pass(recording, name, observed, with_slopes) for name in ("first", "later")
    )
    roots = roots_of(recording.graph, {"first": first, "later": later})
    n_rows = max(*first.rows, *later.rows) + 2
    code = MachineCode(roots, n_rows, block_stride(structure), block_width(structure))
    return _Loop(code, n_rows, (first_terms, later_terms))


@lean_kernel
def _add_terms(block: Any, terms: Any, weights: Any, spare: Any, in_packed: Any) -> None:
    count = weights.size
    for term in terms:
        slope = block[term[_SLOPE], :count]
        if term[_FACTOR] >= 0:
            for i in range(count):
                spare[i] = slope[i] * block[term[_FACTOR], i]
            slope = spare[:count]
        if term[_POSITION] < 0:
            in_packed[term[_OFFSET]] += weighted_sum(slope, weights, 0.0, 1)
            continue
        for i in range(count):
            if weights[i] > 0:
                in_packed[int(block[term[_POSITION], i]) + term[_OFFSET]] += weights[i] * slope[i]


@lean_kernel
def _sweep(
    frame: Frame,
    block: FloatArray,
    terms: Any,
    y: FloatArray,
    steps: NDArray[np.int64],
    paths: FloatArray,
    weights: FloatArray,
    spare: FloatArray,
    out: Any,
) -> bool:
    """Add some steps' share to a `PathGradient`. Return False if the model raised."""
    size, n_paths = paths.shape[1:]
    for time in steps:
        copy(y[time], block[-1], y.shape[1])
        for start in range(0, n_paths, frame[calling.WIDTH]):
            count = min(frame[calling.WIDTH], n_paths - start)
            for j in range(size):
                copy(paths[max(time - 1, 0), j, start:], block[j], count)
                copy(paths[time, j, start:], block[size + j], count)
            if not call_loop(frame, MOVE, time, count):
                return False
            _add(block[2 * size], out.log_density[start:], count)
            for j in range(2 * size if out.in_states.size else 0):
                own = out.in_states[max(time - (j < size), 0), j % size, start:]
                _add(block[2 * size + 1 + j], own, count)
            own_weights = weights[start : start + count]
            _add_terms(block, terms[min(time, 1)], own_weights, spare, out.in_packed)
    return True


@lean_kernel
def _add(source: FloatArray, target: FloatArray, count: int) -> None:
    for i in range(count):
        target[i] += source[i]


class PathDensity:
    """The joint log density of states, (T, d, n), and observations ``y``, (T, k)."""

    def __init__(self, program: Program, y: FloatArray) -> None:
        structure, recording = program.structure, program.loops.recording
        reason = recording.failures.get(DENSITY) or program.failure()
        if structure.simulator or structure.simulated_start:
            reason = "it is a simulator, which has no density"
        if reason is not None:
            raise NotDifferentiableError(
                f"{type(program.model).__name__}'s paths have no compiled density: {reason}."
            )
        self.program, self.y = program, np.ascontiguousarray(y, dtype=float)
        self._is_observed = ~np.isnan(self.y).all(axis=1)

    def _run(self, paths: FloatArray, weights: FloatArray, with_slopes: bool) -> PathGradient:
        program, structure = self.program, self.program.structure
        paths = np.ascontiguousarray(paths, dtype=float)
        if paths.shape != (len(self.y), structure.dimension, len(weights)):
            raise ValueError(f"paths must have shape (T, d, n), with n weights, not {paths.shape}.")
        in_states = np.zeros(paths.shape if with_slopes else (0, 0, 0))
        out = PathGradient(np.zeros(len(weights)), in_states, np.zeros(program.parameters.size))
        for observed in True, False:
            if not (steps := np.flatnonzero(self._is_observed == observed)).size:
                continue
            key, made = ("paths", observed, with_slopes), program.loops.derived
            with global_compiler_lock:
                if key not in made:
                    made[key] = _compile(program.loops.recording, observed, with_slopes)
            loop: _Loop = made[key]
            block = np.zeros((loop.n_rows, block_stride(structure)))
            frame = program.new_frame(block, block_width(structure))
            frame[MOVE], spare = loop.code.address, np.zeros(block.shape[1])
            if not _sweep(frame, block, loop.terms, self.y, steps, paths, weights, spare, out):
                raise ModelError(
                    f"{program.model!r} raised an error {at_step(frame[calling.TIME])}."
                )
        return out

    def value(self, paths: FloatArray) -> FloatArray:
        """Return each path's log density, (n,)."""
        return self._run(paths, np.ones(paths.shape[-1]), False).log_density

    def gradient(self, paths: FloatArray, weights: FloatArray | None = None) -> PathGradient:
        """Return the log densities and their derivatives. Weights, (n,), are 1 if not given."""
        weights = np.ones(paths.shape[-1]) if weights is None else np.array(weights, dtype=float)
        return self._run(paths, weights, True)

    def chain(self, in_packed: FloatArray, names: list[str]) -> dict[str, Any]:
        """Turn derivatives in the packed parameters into those in fields, each in its own shape.

        What Python works out from a field, in a property or with SciPy, is chained by differences.
        Two entries of a symmetric matrix that mirror each other share their joint derivative.
        """
        program, layout = self.program, self.program.loops.recording.layout
        model, places = program.model, {name: offset for name, _, offset in layout}
        fields = {field.name: declaration_of(field) for field in dataclasses.fields(model)}
        is_direct = program.packs_plainly and places.keys() <= fields.keys()
        is_direct &= type(model).__post_init__.__qualname__ == "Model.__post_init__"
        end = head_size(layout) + program.loops.recording.graph.derivations.size
        (used,) = in_packed[:end].nonzero()
        results = {}
        for name in names:
            value, declared = np.asarray(getattr(model, name), dtype=float), fields[name]
            slopes = np.zeros(value.shape)
            if is_direct and name in places:
                slopes.flat[:] = in_packed[places[name] : places[name] + value.size]
            for index in () if is_direct else np.ndindex(value.shape):
                if not declared.matrix or index[0] >= index[1] + (declared.matrix == "correlation"):
                    slopes[index] = self._differences(name, index, declared)[used] @ in_packed[used]
            if declared.matrix:
                slopes = (slopes + slopes.T) / 2
                slopes *= 1 - np.eye(len(slopes)) * (declared.matrix == "correlation")
            results[name] = slopes[()]
        return results

    def _differences(self, name: str, index: tuple[int, ...], declared: Any) -> FloatArray:
        """Return the derivative of the packed parameters in one entry of a field."""
        program = self.program
        value = np.array(getattr(program.model, name), dtype=float)
        centre = value[index]
        size = (
            math.sqrt(value[index[0], index[0]] * value[index[1], index[1]])
            if declared.matrix
            else 0.0
        )
        room = [gap for gap in (centre - declared.low, declared.high - centre) if gap > 0]
        step = _STEP * min([size or max(abs(centre), _LEAST_SIZE), *room])
        sides = max(centre - step, declared.low), min(centre + step, declared.high)
        packed = []
        for side in sides:
            value[index] = value[index[::-1] if declared.matrix else index] = side
            other = program.at(program.model.replace(**{name: value.copy()[()]}))
            if other.loops is not program.loops:
                raise NotDifferentiableError(f"A small change in {name} changes the model's graph.")
            packed.append(other.parameters)
        return (packed[1] - packed[0]) / (sides[1] - sides[0])
