"""Traces all of a model's loops into one graph."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler import calling
from sqmc.compiler.generation.driver import Passes
from sqmc.compiler.graph import (
    FLOAT,
    ON_PARAMETER,
    ON_PARTICLE,
    ON_STEP,
    ON_WHOLE_ARRAY,
    ON_WHOLE_FIELD,
    TRUTH,
    WHOLE,
    Node,
    evaluate,
)
from sqmc.distributions.vectors import as_model_law
from sqmc.statespace.compilation.loops import LOOPS, Inputs, Outputs, further_pass, most_passes
from sqmc.statespace.compilation.record import Form, Layout, head_size
from sqmc.statespace.compilation.scope import Scope, with_floats_replaced
from sqmc.statespace.compilation.tracing.arrays import Array, as_array, entries_of, places_for
from sqmc.statespace.compilation.tracing.buffers import Stored
from sqmc.statespace.compilation.tracing.covariates import Covariate
from sqmc.statespace.compilation.tracing.merging import Either, NoReturnError
from sqmc.statespace.compilation.tracing.recorder import Untraceable
from sqmc.statespace.compilation.tracing.symbols import Symbol, choose
from sqmc.statespace.compilation.tracing.tracer import StandIn, Tracer
from sqmc.statespace.compilation.uniforms import Uniforms, UniformUse
from sqmc.statespace.structure import Structure, as_initial_law

_MAX_REASON_LENGTH = 200
# No series is longer, so arithmetic on the time seldom needs a check for overflow.
_LATEST_TIME = 2**40


class UnlistedNameError(BaseException):
    """The methods reach an attribute, the argument, that their scope does not have."""


class Pass(NamedTuple):
    """One pass over the particles."""

    #: The value that each row of the block is given.
    rows: dict[int, Node]
    #: Whether Python would raise.
    failure: Node


def _member(graph: Tracer, name: str, form: Form, offset: int) -> Any:
    if form.kind == "none":
        return None
    if form.is_covariate:
        return Covariate(graph, name, form.kind, form.shape, offset, form.is_streamed)
    whole = ON_WHOLE_FIELD if form.shape is None else ON_WHOLE_ARRAY
    buffer = Stored(
        graph, form.kind, graph.symbol(offset), ON_PARAMETER if form.kind == FLOAT else whole
    )
    buffer.locked = "it is one of the model's fields"
    if form.shape is None:
        return Symbol(graph, buffer.first(0).node, python=True)
    return Array(buffer, places_for(form.shape))


def _shaped_as(original: Any, member: Any) -> Any:
    """Return a member as the tuples or lists, and the kind of number, that Python has."""
    if isinstance(original, list | tuple):
        items = list(map(_shaped_as, original, member))
        kind = type(original)
        return kind(*items) if hasattr(original, "_fields") else kind(items)
    if isinstance(member, Symbol):
        return Symbol(member.graph, member.node, type(original) in (bool, int, float))
    return member


def _stand_in(graph: Tracer, model: Any, scope: Scope, layout: Layout) -> StandIn:
    members = {name: _member(graph, name, form, offset) for name, form, offset in layout}

    @functools.cache
    def attribute(self: Any, name: str) -> Any:
        if name in scope.methods:
            return scope.methods[name].__get__(self, type(model))
        if name in scope.others:
            return with_floats_replaced(
                scope.others[name], name, lambda k, v: _shaped_as(v, members[k])
            )
        if name in members:
            return _shaped_as(getattr(model, name), members[name])
        if name in scope.extra or name.startswith("__"):
            return getattr(type(model), name)
        raise UnlistedNameError(name)

    contents = {"__slots__": (), "__getattr__": attribute, "__class__": type(model)}
    return type(type(model).__name__, (StandIn,), contents)()


class _TracedUniforms(Uniforms):
    """Its count of the uniforms taken is a symbol, once branches have differed in their draws."""

    def _take(self, shape: tuple[int, ...]) -> Any:
        first, self.n_taken = self.n_taken, self.n_taken + math.prod(shape)
        rows = [self._rows[first + i] for i in range(math.prod(shape))]
        return as_array(self._rows.graph, rows) if shape else rows[0]

    def _quantile(self, law: Any, uniforms: Any) -> Any:
        return self._rows.graph.call(law.ppf, (uniforms,))


class _TracedLaw:
    """A method's law, whose own methods are traced as the model's are."""

    def __init__(self, graph: Tracer, law: Any) -> None:
        for name in ("ppf", "logpdf", "_from_normal"):
            setattr(self, name, functools.partial(self._call, graph, law, name))

    @staticmethod
    def _call(graph: Tracer, law: Any, name: str, argument: Any) -> Any:
        return graph.call(getattr(law, name), (argument,))


def _as_numbers(graph: Tracer, value: Any) -> Any:
    """Return a result's symbols, though its branches gave a tuple and an array."""
    if not isinstance(value, Either):
        return entries_of(graph, value)
    sides = [_as_numbers(graph, side) for side in value.sides]
    return np.frompyfunc(functools.partial(choose, value.condition), 2, 1)(*sides)


class Recording:
    """The graph of a model's loops, for any parameters that it `fits`."""

    def __init__(
        self,
        model: Any,
        scope: Scope,
        layout: Layout,
        packed: FloatArray,
        covariates: Mapping[str, Any],
        structure: Structure,
    ) -> None:
        self.graph = graph = Tracer(packed[: head_size(layout)], covariates)
        self.layout, self.structure = layout, structure
        #: Each loop's passes, by the names of the fields of `Passes`.
        self.passes: dict[int, dict[str, Pass]] = {}
        #: Why each of the other loops could not be traced.
        self.failures: dict[int, str] = {}
        #: The law that each method gave, the last time it was traced.
        self.laws: dict[str, Any] = {}
        if inexact := [name for name, form, _ in layout if form.kind == "inexact"]:
            reason = f"{inexact[0]} holds an integer above 2^53; use floats"
            self.failures = dict.fromkeys(LOOPS, reason)
            return
        self._self: Any = _stand_in(graph, model, scope, layout)
        with np.errstate(all="ignore"):
            for loop in LOOPS:
                self._record(loop)
        graph.finish()
        self._self = None

    def fits(self, packed: FloatArray) -> bool:
        """Whether the whole-number fields in some packed numbers would shape the graph alike."""
        decisions = self.graph.decisions
        with np.errstate(all="ignore"):
            return evaluate([*decisions], packed) == [*decisions.values()]

    def _record(self, loop: int) -> None:
        graph = self.graph
        try:
            try:
                self.passes[loop] = self._passes(loop)
            finally:
                graph.undo_side_effects()
        except (Exception, Untraceable, NoReturnError) as error:
            self.passes.pop(loop, None)
            cause = "it always raises an error" if isinstance(error, NoReturnError) else str(error)
            place = getattr(error, "place", "")
            self.failures[loop] = cause[:_MAX_REASON_LENGTH].rstrip(".:") + (
                place and f" ({place})"
            )

    def _time(self, earliest: int) -> Symbol:
        node = self.graph.node("time", (), WHOLE, earliest, ON_STEP)
        return Symbol(self.graph, self.graph.bounded(node, earliest, _LATEST_TIME), python=True)

    def _turn(self) -> Symbol:
        node = self.graph.node("pass", (), WHOLE, None, ON_STEP)
        return Symbol(self.graph, self.graph.bounded(node, 0, self.structure.n_noise), python=True)

    def skipped_noise(self, structure: Structure) -> Any:
        """Return how many of a step's random numbers come before those of a repeated pass."""
        start = choose(self._time(0) == 0, structure.n_start_noise, 0)
        return start + self._turn() * structure.n_move_noise

    def _passes(self, loop: int) -> dict[str, Pass]:
        graph, structure, body = self.graph, self.structure, LOOPS[loop]
        if loop in (calling.WEIGH, calling.OBSERVE) and not structure.sees_previous:
            return {"first": self._pass(body, False, self._time(0))}
        start = Symbol(
            graph, graph.bounded(graph.node("time", (), WHOLE, None, ON_STEP), 0, 0), True
        )
        passes = {"first": self._pass(body, True, start)}
        is_defined = {calling.DENSITY: not structure.simulator, calling.GUIDE: structure.guided}
        passes["later"] = Pass({}, graph.true)
        if is_defined.get(loop, True):
            passes["later"] = self._pass(body, False, self._time(1))
        if loop == calling.MOVE and (structure.steps.first or structure.steps.method == "substep"):
            time = self._time(0)
            repeated = functools.partial(further_pass, j=self._turn())
            passes["repeated"] = self._pass(repeated, False, time, self.skipped_noise(structure))
            passes["turns"] = self._count(time)
        return passes

    def _count(self, time: Symbol) -> Pass:
        graph, structure = self.graph, self.structure
        graph.failure = graph.false
        count = choose(time == 0, *(most_passes(structure, first) for first in (True, False)))
        if structure.steps.uneven:
            most, count = count, graph.symbol(self._call("count_substeps", time))
            graph.check(graph.invert(((count >= 0) & (count <= most)).node))
        return Pass({0: count.to(WHOLE).node}, graph.failure)

    def _call(self, name: str, *arguments: Any) -> Any:
        graph = self.graph
        result = graph.call(getattr(self._self, name), arguments)
        is_simulator = any(one is self._uniforms for one in arguments)
        if is_simulator or name == "count_substeps":
            return _as_numbers(graph, result)[()]
        if name == "initial" and not self.structure.n_start_noise:
            return _as_numbers(graph, result)[()]
        as_law = as_initial_law if name == "initial" else as_model_law
        self.laws[name] = law = graph.call(as_law, (result, f"The result of {name}"))
        return law

    def _pass(
        self, body: Callable[..., Outputs], first: bool, time: Symbol, skipped: Any = 0
    ) -> Pass:
        graph, structure = self.graph, self.structure
        graph.failure, graph.path, self._uniforms = graph.false, (), object()

        def stored(start: Any, size: int) -> Array:
            return Array(Stored(graph, FLOAT, graph.symbol(start), ON_PARTICLE), np.arange(size))

        def rows(start: Any, shape: tuple[int, ...]) -> Any:
            return stored(start, shape[0]) if shape else stored(start, 1)[0]

        def leaves(op: str, start: int, size: int) -> Any:
            positions = (graph.constant(start + i, WHOLE) for i in range(size))
            nodes = [graph.node(op, (position,), FLOAT, None, ON_STEP) for position in positions]
            return as_array(graph, [Symbol(graph, node) for node in nodes])

        def uniforms(use: UniformUse) -> Any:
            own = stored(skipped + structure.noise_row, use.size)
            self._uniforms = _TracedUniforms(own) if use.draws else own
            return self._uniforms

        def state(start: int) -> Any:
            # A copy, since a position that varies must not read rows that are being overwritten.
            own = rows(start, structure.state_shape)
            return own.copy() if structure.state_shape else own

        inputs = Inputs(
            first,
            time,
            lambda: state(0),
            lambda: state(structure.state_row),
            lambda: leaves("observed", 0, structure.n_observed)[
                ... if structure.observation_shape else 0
            ],
            lambda shape: rows(skipped + structure.noise_row, shape),
            uniforms,
            lambda: leaves("slot", calling.FRAME_SIZE, 1 + 2 * len(structure.diffuse)),
            lambda law: _TracedLaw(graph, law),
        )
        results: dict[int, Node] = {}
        for row, values in body(self._call, structure, inputs).items():
            entries = np.asarray(_as_numbers(graph, values), dtype=object)
            if entries.shape != structure.shape_at(row):
                raise Untraceable("the shape of a method's result depends on the state or the time")
            results |= {row + j: graph.cast(one.node, FLOAT) for j, one in enumerate(entries.flat)}
        return Pass(results, graph.failure)


def roots_of(graph: Tracer, passes: Mapping[str, Pass]) -> Passes:
    """Return some passes as the nodes that have their effects."""

    def roots(name: str, own: Pass) -> list[Node]:
        checks = [graph.node("fail", (own.failure,), TRUTH)] * (own.failure is not graph.false)
        if name == "turns":
            return [graph.node("result", (own.rows[0],), WHOLE), *checks]
        places = {graph.constant(row, WHOLE): node for row, node in own.rows.items()}
        return [
            graph.node("store", pair, FLOAT, None, ON_PARTICLE) for pair in places.items()
        ] + checks

    return Passes(**{name: roots(name, own) for name, own in passes.items()})
