"""A model as sampled components, and a linear Gaussian model whose coefficients follow from them.

Given the sampled components and their noise, the rest are a vector x with

    x' = c + A x + noise of covariance Q,    y[j] = d[j] + H[j] x' + noise of variance R[j].

One loop moves the sampled components and gives all these coefficients. For the errors of the
observations to be independent, x also holds any noise that several of them share, and any
components of the step before that they read.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE, WEIGH
from sqmc.compiler.graph import FLOAT, ON_PARTICLE, Node, ordered
from sqmc.compiler.locks import global_compiler_lock
from sqmc.maths import maximum, minimum, ndtr
from sqmc.statespace.compilation.analysis.affine import Slopes, added, slopes_of, times
from sqmc.statespace.compilation.analysis.dependence import union
from sqmc.statespace.compilation.analysis.draws import as_choices
from sqmc.statespace.compilation.analysis.facts import Reading, is_gaussian_given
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
from sqmc.statespace.compilation.tracing.symbols import Symbol

Integers = NDArray[np.int64]
#: With more components than these, the covariances or the twist's fit would cost too much.
_MOST_LINEAR, _MOST_SAMPLED = 48, 8
#: A step has no more outcomes than this, if they are all to be tried.
_MOST_OUTCOMES = 16
#: With up to this many linear components, the wider block still fits in cache.
_SMALL, _WIDE, _NARROW = 4, 256, 64


class Sparse(NamedTuple):
    """A matrix by rows. Its entries, and the constants added to its products, are block rows."""

    starts: Integers
    columns: Integers
    entries: Integers
    constants: Integers


class Coefficients(NamedTuple):
    """Where in the block one pass leaves its results."""

    #: The sampled components, and the log weight from their noise and any other observations.
    sampled: Integers
    log_weight: int
    #: A and c, and then (i, j, row) for each entry of Q with i >= j.
    move: Sparse
    noise: Integers
    #: Whether A is the identity.
    still: bool
    #: H and d, the rows of R, and the column of y that each is for.
    seen: Sparse
    variances: Integers
    columns: Integers


class Conditional(NamedTuple):
    """The loop reads the n sampled components of the step before, and then r rows of noise."""

    loop: DerivedLoop
    #: At step 0, and later.
    coefficients: tuple[Coefficients, Coefficients]
    #: Positions in the state. The linear components come first in x, whose length is ``size``.
    sampled: tuple[int, ...]
    linear: tuple[int, ...]
    size: int
    n_noise: int
    #: Whether all particles have the same covariance.
    shared: bool
    #: What the coefficients read, among the sampled components before a step and then after it.
    read: Integers
    #: (r, K) at step 0 and later: every value of the noise, if it is discrete and has few. The
    #: log weight then includes its probability. Otherwise the noise is standard normal.
    outcomes: tuple[FloatArray, FloatArray] | None


class _Step(NamedTuple):
    """One pass's nodes. The keys of the slopes are positions in x."""

    sampled: list[Node]
    log_weight: Node
    failure: Node
    constants: list[Node]
    move: list[Slopes]
    noise: dict[tuple[int, int], Node]
    centres: list[Node]
    seen: list[Slopes]
    variances: list[Node]

    def mapped(self, change: Any) -> "_Step":
        """Return the step with a function, from nodes to as many nodes, applied to all at once."""

        def walk(part: Any, take: Any) -> Any:
            if isinstance(part, dict):
                return {key: take(node) for key, node in part.items()}
            return take(part) if isinstance(part, Node) else [walk(one, take) for one in part]

        nodes: list[Node] = []
        walk(self, nodes.append)
        return _Step(*walk(self, dict(zip(nodes, change(nodes), strict=True)).get))

    @property
    def spread(self) -> list[Node]:
        """The nodes that the covariance depends on."""
        parts: list[Any] = [*self.move, self.noise, *self.seen]
        return [*self.variances, *(node for part in parts for node in part.values())]


class _Builder:
    def __init__(self, recording: Recording, reading: Reading) -> None:
        self.graph, self.structure, self.passes = (
            recording.graph,
            recording.structure,
            recording.passes,
        )
        self.readers, self.linear = reading.readers, reading.facts.linear
        self.sampled = tuple(i for i in range(self.structure.dimension) if i not in self.linear)
        self.states = (1 << self.structure.dimension) - 1
        self.mask = union(1 << i for i in self.linear)
        self.zero, self.one = self.graph.constant(0.0), self.graph.constant(1.0)
        self.columns = self._gaussian_columns()
        #: By the row of the block that it stands for, the position in x of what is added to it.
        self.extras: dict[int, int] = {}
        self.observations = {name: self._observation(name) for name in ("first", "later")}

    def _of(self, loop: int, name: str) -> tuple[Pass, Any]:
        name = name if name in self.passes[loop] else "first"
        return self.passes[loop][name], self.readers.get((loop, name))

    def _gaussian_columns(self) -> list[int]:
        """Return the entries of y that read the linear components, or share noise with those."""
        found = [
            [reader.of(node) for node in own.rows.values()]
            for own, reader in (self._of(OBSERVE, name) for name in ("first", "later"))
        ]
        reads = [a.reads | b.reads for a, b in zip(*found, strict=True)]
        linked, columns = self.mask, list[int]()
        while len(more := [j for j, own in enumerate(reads) if own & linked]) > len(columns):
            columns, linked = more, linked | union(reads[j] for j in more) & ~self.states
        given = self.states & ~self.mask
        plain = (is_gaussian_given(own[j], given, self.states) for own in found for j in columns)
        if not columns or any(one != (True, []) for one in plain):
            raise NotSummableError("nothing Gaussian is observed of its linear components")
        return columns

    def _extra(self, key: int) -> int:
        return self.extras.setdefault(key, len(self.linear) + len(self.extras))

    def _noise_given(
        self, roots: list[Node], noise: dict[Node, Node], takes_normals: bool
    ) -> dict[Node, Node]:
        """Return what stands for some rows of noise, given the normal variates that they take."""
        if takes_normals:
            return noise
        given = settled_guards(self.graph, roots, set(noise))
        for node, normal in noise.items():
            uniform = minimum(maximum(ndtr(Symbol(self.graph, normal)), 1e-300), 1 - 2.0**-53)
            given[node] = self.graph.symbol(uniform).node
        for node in ordered(roots):
            if node.op == "call" and node.detail.__name__ == "ndtri" and node.operands[0] in noise:
                given[node] = noise[node.operands[0]]
        return given

    def _observation(self, name: str) -> tuple[list[Node], list[Slopes], list[Node]]:
        """Return d, H and R, as functions of the model's own rows."""
        graph, size, (own, reader) = self.graph, self.structure.dimension, self._of(OBSERVE, name)
        results = [own.rows[self.structure.noise_row + j] for j in self.columns]
        rows = rows_read(results)
        bits = {place: reader.of(node).reads for place, node in rows.items()}
        users = {
            bit: sum(bool(reader.of(one).reads & bit) for one in results) for bit in bits.values()
        }
        in_noise = slopes_of(graph, reader, results, ~self.states)
        seen: list[Slopes] = [{} for _ in results]
        # A component has one bit at both steps, so each step's rows are taken in turn.
        for start in (0, size):
            later = {node for place, node in rows.items() if not start <= place < start + size}
            for entry, slopes in zip(
                seen, slopes_of(graph, reader, results, self.mask, later), strict=True
            ):
                for bit, slope in slopes.items():
                    i = bit.bit_length() - 1
                    entry[self.linear.index(i) if start else self._extra(i)] = slope
        places, variances = {bit: place for place, bit in bits.items()}, []
        for entry, slopes in zip(seen, in_noise, strict=True):
            entry |= {self._extra(places[b]): one for b, one in slopes.items() if users[b] > 1}
            squares = [{0: times(graph, one, one)} for b, one in slopes.items() if users[b] == 1]
            variances.append(added(graph, squares).get(0, self.zero))
        return results, seen, variances

    def _other_weights(self, name: str) -> Pass:
        """Return the log density of the entries of y that have nothing to do with x."""
        structure, own = self.structure, self._of(WEIGH, name)[0]
        if len(self.columns) == structure.n_observed:
            return Pass({0: self.zero}, self.graph.false)
        roots, gap = [own.rows[structure.density_row], own.failure], self.graph.constant(math.nan)
        leaves = (node for node in ordered(roots) if node.op == "observed")
        hidden = {node: gap for node in leaves if node.operands[0].detail in self.columns}
        log_weight, failure = substitute(self.graph, roots, hidden)
        return Pass({0: log_weight}, failure)

    def _covariance(self, roots: list[Slopes]) -> dict[tuple[int, int], Node]:
        graph, entries = self.graph, {}
        for (j, b), (i, a) in itertools.combinations_with_replacement(enumerate(roots), 2):
            if terms := [{0: times(graph, a[key], b[key])} for key in a if key in b]:
                entries[i, j] = added(graph, terms)[0]
        return entries

    def step(self, name: str, discrete: bool) -> tuple[_Step, int, FloatArray]:
        """Return a pass, how many rows of noise it takes, and their outcomes if ``discrete``."""
        graph, structure, (own, reader) = self.graph, self.structure, self._of(MOVE, name)
        size, n = structure.dimension, len(self.sampled)
        results = [own.rows[structure.state_row + i] for i in range(size)]
        taken = union(reader.of(results[i]).reads for i in self.sampled)
        linear = [results[i] for i in self.linear]
        move = [
            {self.linear.index(bit.bit_length() - 1): slope for bit, slope in slopes.items()}
            for slopes in slopes_of(graph, reader, linear, self.mask)
        ]
        roots = slopes_of(graph, reader, linear, ~(self.states | taken))
        # First the observation, in terms of the move's results.
        centres, seen, variances = self.observations[name]
        others, observed = self._other_weights(name), self._of(OBSERVE, name)[0]
        failure = graph.either(observed.failure, others.failure)
        step = _Step([], others.rows[0], failure, [], [], {}, centres, seen, variances)
        inputs = [*centres, *step.spread, step.log_weight, failure]
        rows = rows_read(inputs)
        errors = {node: self.zero for place, node in rows.items() if place >= structure.noise_row}
        given = self._noise_given(inputs, errors, False)
        given |= {row(graph, size + i): self.zero for i in self.linear}
        given |= {row(graph, size + i): results[i] for i in self.sampled}
        step = step.mapped(lambda nodes: substitute(graph, nodes, given))
        constants = list(linear)
        for key in self.extras:  # A component of the step before, or an error that is shared.
            constants.append(self.zero)
            move.append({self.linear.index(key): self.one} if key < size else {})
            roots.append({} if key < size else {-key: self.one})
        flatness = own.rows.get(structure.density_row, self.zero)
        step = step._replace(
            sampled=[results[i] for i in self.sampled],
            log_weight=graph.apply("add", FLOAT, step.log_weight, flatness),
            failure=graph.either(step.failure, own.failure),
            constants=constants,
            move=move,
            noise=self._covariance(roots),
        )
        # Then the move, with x at zero and the sampled part's inputs in this loop's own rows.
        inputs = [*results, step.log_weight, step.failure, *step.centres, *step.spread]
        noise = {k: node for k, node in rows_read(inputs).items() if k >= structure.noise_row}
        used = set(ordered(results))
        drawn = [node for node in noise.values() if node in used and reader.of(node).reads & taken]
        own_rows = {node: row(graph, n + k) for k, node in enumerate(drawn)}
        normal = structure.normal_start if name == "first" else structure.normal_move
        given = self._noise_given(
            inputs, dict.fromkeys(noise.values(), self.zero) | own_rows, normal
        )
        if discrete:
            if drawn and normal:
                raise NotSummableError("a draw is not discrete")
            given = {k: v for k, v in given.items() if own_rows.keys().isdisjoint(k.operands)}
            given |= settled_guards(graph, inputs, set(drawn)) | own_rows
        given |= {row(graph, i): self.zero for i in self.linear}
        given |= {row(graph, i): row(graph, k) for k, i in enumerate(self.sampled)}
        step = step.mapped(lambda nodes: substitute(graph, nodes, given))
        if not discrete:
            return step, len(drawn), np.zeros((0, 0))
        step, outcomes = self._enumerated(step, list(own_rows.values()))
        return step, len(drawn), outcomes

    def _enumerated(self, step: _Step, uniforms: list[Node]) -> tuple[_Step, FloatArray]:
        draws: list[Any] = []

        def change(nodes: list[Node]) -> list[Node]:
            nodes, draws[:] = as_choices(self.graph, nodes, uniforms)
            return nodes

        step, ends = step.mapped(change), {one.choice: one.greatest for one in draws}
        if any(one.endless or one.greatest.op != "constant" for one in draws):
            raise NotSummableError("a draw has too many outcomes")
        sides = [int(ends[uniform].detail) + 1 for uniform in uniforms]
        if math.prod(sides) > _MOST_OUTCOMES:
            raise NotSummableError("a draw has too many outcomes")
        terms = [{0: node} for node in (step.log_weight, *(one.log_mass for one in draws))]
        outcomes = np.array([*itertools.product(*map(range, sides))], float).T
        return step._replace(log_weight=added(self.graph, terms)[0]), outcomes


def _placed(step: _Step, columns: list[int], first_row: int) -> tuple[Pass, Coefficients]:
    """Give each distinct result a row of the block."""
    places: dict[Node, int] = {}

    def place(nodes: Iterable[Node]) -> Integers:
        return np.array([places.setdefault(n, first_row + len(places)) for n in nodes], np.int64)

    def sparse(matrix: Sequence[Slopes], constants: list[Node]) -> Sparse:
        return Sparse(
            np.cumsum([0, *map(len, matrix)], dtype=np.int64),
            np.array([key for own in matrix for key in own], np.int64),
            place(node for own in matrix for node in own.values()),
            place(constants),
        )

    pairs = np.array([*step.noise], np.int64).reshape(-1, 2)
    coefficients = Coefficients(
        place(step.sampled),
        int(place([step.log_weight])[0]),
        sparse(step.move, step.constants),
        np.ascontiguousarray(np.column_stack([pairs, place(step.noise.values())])),
        all(
            [(k, n.op, n.detail) for k, n in own.items()] == [(i, "constant", 1)]
            for i, own in enumerate(step.move)
        ),
        sparse(step.seen, step.centres),
        place(step.variances),
        np.array(columns, np.int64),
    )
    return Pass({at: node for node, at in places.items()}, step.failure), coefficients


def _read_by(step: _Step) -> set[int]:
    n, roots = len(step.sampled), [step.log_weight, *step.constants, *step.centres, *step.spread]
    after = {node: n + k for k, node in enumerate(step.sampled) if node.depends & ON_PARTICLE}
    nodes = ordered(roots, lambda node: node not in after)
    met = {*roots, *(operand for node in nodes for operand in node.operands)}
    before = {int(node.operands[0].detail) for node in nodes if node.op == "row"}
    if max(before, default=0) >= n:  # The noise, which shows in the difference of the two steps.
        return set(range(2 * n))
    return before | {k for node, k in after.items() if node in met}


def _build(recording: Recording, reading: Reading) -> Conditional:
    builder, structure = _Builder(recording, reading), recording.structure
    if any(reader.picks_noise for reader in reading.readers.values()):
        raise NotSummableError("its random numbers are picked by a position that varies")
    try:
        later, first = (builder.step(name, True) for name in ("later", "first"))
    except NotSummableError:
        later, first = (builder.step(name, False) for name in ("later", "first"))
    steps, n, r = (first[0], later[0]), len(builder.sampled), max(first[1], later[1], 1)
    if not any(i < len(builder.linear) for step in steps for i, _ in step.noise):
        raise NotSummableError("its linear components have no noise of their own")
    passes, coefficients = zip(*(_placed(s, builder.columns, n + r) for s in steps), strict=True)
    size, read = len(steps[0].constants), _read_by(steps[1])
    read |= {n + k % n for k in _read_by(steps[0]) if k % n not in read}
    outcomes = [np.pad(own, [(0, r - len(own)), (0, 0)]) for *_, own in (first, later)]
    return Conditional(
        DerivedLoop(
            builder.graph, passes, _WIDE if size <= _SMALL else _NARROW, structure.n_observed
        ),
        (coefficients[0], coefficients[1]),
        builder.sampled,
        builder.linear,
        size,
        r,
        not any(node.depends & ON_PARTICLE for step in steps for node in step.spread),
        np.array(sorted(read), np.int64),
        (np.ascontiguousarray(outcomes[0]), np.ascontiguousarray(outcomes[1]))
        if outcomes[1].size
        else None,
    )


def conditional_form(program: Program) -> Conditional | None:
    """Return a model's form at its present parameters, if it has both kinds of component."""
    structure = program.structure
    if structure.dimension < 2 or not program.compiles:
        return None
    if structure.steps.first or structure.steps.method == "substep":
        return None
    reading = program.loops.fact_finder.read(program.parameters)
    n_linear = len(reading.facts.linear)
    if not (0 < n_linear <= _MOST_LINEAR and 0 < structure.dimension - n_linear <= _MOST_SAMPLED):
        return None
    with global_compiler_lock, np.errstate(all="ignore"):
        if "conditional" not in reading.derived:
            try:
                reading.derived["conditional"] = _build(program.loops.recording, reading)
            except NotSummableError:
                reading.derived["conditional"] = None
    form: Conditional | None = reading.derived["conditional"]
    return form
