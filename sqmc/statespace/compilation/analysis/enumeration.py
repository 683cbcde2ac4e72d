"""Lists every way in which a move of discrete draws can go, with its probability."""

import uuid
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, PARAMETERS, call_on_table
from sqmc.compiler.graph import Node, ordered
from sqmc.compiler.locks import global_compiler_lock
from sqmc.statespace.compilation.analysis.draws import as_choices
from sqmc.statespace.compilation.analysis.rewriting import (
    DerivedLoop,
    NotSummableError,
    row,
    rows_read,
    settled_guards,
    substitute,
)
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.recording import Pass, Recording

#: The ways multiply with each draw, so a move with more, or a draw with more values, is refused.
_MOST_DRAWS, _MOST_VALUES = 8, 2048
_WIDTH = 256


class Reach(NamedTuple):
    """What some nodes read, apart from the particles."""

    #: Their places among the packed parameters, or None if those vary.
    places: list[int] | None
    reads_time: bool

    @classmethod
    def of(cls, roots: list[Node]) -> "Reach":
        nodes = ordered(roots)
        loads = [node.operands[0] for node in nodes if node.op == "load" and node.detail is None]
        is_plain = all(one.op == "constant" for one in loads)
        is_plain &= not any(node.op in ("address", "loop", "opaque") for node in nodes)
        places = [int(one.detail) for one in loads] if is_plain else None
        return cls(places, any(node.op == "time" for node in nodes))


class Ways(NamedTuple):
    """For n ways: each one's source, its end, (d, n), and its log probability."""

    sources: NDArray[np.intp]
    ends: FloatArray
    log_masses: FloatArray


class Enumerator:
    """One pass's draws, made in turn for all their values.

    Each stage's rows are the state before, the log probability of the latest draw, the choices so
    far, and then either the greatest value of the next draw or the state after.
    """

    def __init__(self, recording: Recording, name: str) -> None:
        graph, structure, own = recording.graph, recording.structure, recording.passes[MOVE][name]
        size = structure.dimension
        roots = [*(own.rows[structure.state_row + i] for i in range(size)), own.failure]
        uniforms = [node for k, node in rows_read(roots).items() if k >= structure.noise_row]
        roots = substitute(graph, roots, settled_guards(graph, roots, set(uniforms)))
        uniforms = [node for k, node in rows_read(roots).items() if k >= structure.noise_row]
        is_normal = structure.normal_start if name == "first" else structure.normal_move
        if len(uniforms) > _MOST_DRAWS * (not is_normal):
            raise NotSummableError("it has too many draws")
        roots, draws = as_choices(graph, roots, uniforms)
        self.reach = Reach.of([*roots, *(one.log_mass for one in draws)])
        self.name = uuid.uuid4().bytes
        self.size, self.endless = size, [one.endless for one in draws]
        given = {one.choice: row(graph, size + 1 + k) for k, one in enumerate(draws)}
        self._graph, self._stages = graph, list[Pass]()
        for k in range(len(draws) + 1):
            results = [draws[k].greatest, graph.false] if k < len(draws) else roots
            log_mass = draws[k - 1].log_mass if k else graph.constant(0.0)
            log_mass, *results, failure = substitute(graph, [log_mass, *results], given)
            rows = dict(enumerate(results, size + 1 + k))
            self._stages.append(Pass({size: log_mass} | rows, failure))
        self._loops: dict[int, DerivedLoop] = {}

    def _run(
        self, k: int, program: Program, parameters: FloatArray, time: int, table: FloatArray
    ) -> None:
        with global_compiler_lock:  # Most models with large counts never need the later stages.
            if k not in self._loops:
                self._loops[k] = DerivedLoop(self._graph, [self._stages[k]], _WIDTH)
        frame, block = self._loops[k].wired(program)
        frame[PARAMETERS] = parameters.ctypes.data
        if not call_on_table(frame, block, MOVE, time, table):
            raise NotSummableError("the model refuses some of the states")

    def ways(
        self,
        program: Program,
        parameters: FloatArray,
        time: int,
        states: FloatArray,
        span: float,
        most: int,
    ) -> Ways:
        """Return at most so many ways from some states, (d, n). An illegal one ends at NaN.

        A count with no upper end takes all values up to ``span``, and any more that are not rare.
        """
        size, n_draws = self.size, len(self.endless)
        sources, log_masses = np.arange(states.shape[1]), np.zeros(states.shape[1])
        table = np.vstack([states, np.zeros((1 + (1 if n_draws else size), len(sources)))])
        for k in range(n_draws + 1):
            self._run(k, program, parameters, time, table)
            log_masses += table[size]
            if k == n_draws:
                break
            greatest = np.where(table[-1] >= 0, np.fmax(table[-1], span * self.endless[k]), 0.0)
            counts = np.where(log_masses > -np.inf, np.minimum(greatest, _MOST_VALUES) + 1, 0)
            if counts.max(initial=0) > _MOST_VALUES or counts.sum() > most:
                raise NotSummableError("its counts are too large")
            counts = counts.astype(np.intp)
            sources, log_masses = sources.repeat(counts), log_masses.repeat(counts)
            spare = np.zeros((1 if k + 1 < n_draws else size, len(counts)))
            table = np.vstack([table[:-1], counts.cumsum() - counts, spare]).repeat(counts, axis=1)
            np.subtract(np.arange(len(sources)), table[size + 1 + k], out=table[size + 1 + k])
        return Ways(sources, table[-size:], log_masses)


def enumerators(program: Program) -> tuple[Enumerator, Enumerator] | None:
    """Return those of step 0 and of later steps, if all the model's draws are discrete."""
    steps, made = program.structure.steps, program.loops.derived
    if not program.compiles or steps.first or steps.method == "substep":
        return None
    with global_compiler_lock, np.errstate(all="ignore"):
        if "ways" not in made:
            try:
                made["ways"] = tuple(
                    Enumerator(program.loops.recording, n) for n in ("first", "later")
                )
            except NotSummableError:
                made["ways"] = None
    found: tuple[Enumerator, Enumerator] | None = made["ways"]
    return found
