"""Has numba compile a function that cannot be traced, as one operation with no facts."""

import math
import re
import types
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numba
import numpy as np

from sqmc.compiler.faithful import OPTIONS
from sqmc.compiler.graph import BUNDLE, FLOAT, ON_STEP, TRUTH, TYPES, WHOLE, Node
from sqmc.compiler.helpers import with_compiled_helpers
from sqmc.compiler.lanes import address_of
from sqmc.compiler.pointers import doubles_at, integers_at
from sqmc.statespace.compilation.tracing.algebra import address_in_memory
from sqmc.statespace.compilation.tracing.arrays import Array, as_array
from sqmc.statespace.compilation.tracing.recorder import Recorder, Untraceable
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol

_NAMES = {TRUTH: "np.bool_", WHOLE: "np.int64", FLOAT: "np.float64"}
_CALLER = """
def call(given):
    floats, wholes = doubles_at(given, {n_given}), integers_at(given, {n_given})
    {arguments}
    result = function({listed})
    {checks}
    return result

def entry(given, taken):
    floats, wholes = doubles_at(taken, n_taken), integers_at(taken, n_taken)
    result = call(given)
"""


def takes(value: Any) -> bool:
    """Whether a value can be passed to an opaque function."""
    if type(value) in (tuple, list):
        return all(map(takes, value))
    return value is None or isinstance(value, (Symbol, Array, str, *NUMBERS))


class Opaque:
    """A compiled function that reads its arguments at one address and writes results at another."""

    def __init__(self, entry: Any, kinds: list[str]) -> None:
        self.entry, self.kinds = entry, kinds
        self.address = address_of(entry, (numba.int64, numba.int64))


def _kind_of(numba_type: Any) -> str:
    if isinstance(numba_type, numba.types.Boolean):
        return TRUTH
    if not isinstance(numba_type, numba.types.Integer | numba.types.Float):
        raise Untraceable(f"its result, a {numba_type}, is not made of numbers")
    return WHOLE if isinstance(numba_type, numba.types.Integer) else FLOAT


class _Caller:
    """Writes the Python that carries one call's arguments and results."""

    def __init__(self, graph: Recorder) -> None:
        self.graph = graph
        self.scope: dict[str, Any] = {
            "np": np,
            "doubles_at": doubles_at,
            "integers_at": integers_at,
        }
        self.operands: list[Node] = []
        self.before: list[str] = ["pass"]
        self.after: list[str] = ["pass"]
        self.stores: list[str] = []
        self.kinds: list[str] = []

    def argument(self, value: Any) -> tuple[str, Any]:
        """Return the expression of an argument, and a value that it might have."""
        first, name = len(self.operands), f"value_{len(self.scope) + len(self.before)}"
        if type(value) in (tuple, list):
            texts, examples = zip(*map(self.argument, value), strict=True) if value else ((), ())
            listed = "".join(f"{text}, " for text in texts)
            return f"({listed})" if type(value) is tuple else f"[{listed}]", type(value)(examples)
        if not isinstance(value, Symbol | Array):
            self.scope[name] = value
            return name, value
        kind = value.kind if isinstance(value, Array) else value.node.kind
        cells = "wholes" if kind == WHOLE else "floats"
        if isinstance(value, Symbol):
            self.operands.append(value.node)
            return f"{_NAMES[kind]}({cells}[{first}])", TYPES[kind](0.5 if kind == FLOAT else 1)
        is_whole = value.places.flags.c_contiguous and value.buffer.locked and kind == FLOAT
        if is_whole and (address := address_in_memory(value)) is not None:
            self.operands.append(address)
            text = f"doubles_at(wholes[{first}], {value.size}).reshape({value.shape})"
        else:
            self.operands += [entry.node for entry in value.entries().flat]
            text = f"{cells}[{first}:{len(self.operands)}].astype({_NAMES[kind]})"
            text += f".reshape({value.shape})"
            # Its changes to an array would be lost, so the call fails if it makes any.
            self.after.append(f"assert not differ({name}, {text})")
        self.before.append(f"{name} = {text}")
        example = value.constant()
        return name, np.full(value.shape, 0.5).astype(value.dtype) if example is None else example

    def result(self, text: str, numba_type: Any, example: Any) -> Any:
        """Store a result. Return its form: a position, or an array or tuple of positions."""
        if isinstance(numba_type, numba.types.BaseTuple):
            return tuple(
                self.result(f"{text}[{i}]", member, lambda i=i: example()[i])
                for i, member in enumerate(numba_type)
            )
        is_array = isinstance(numba_type, numba.types.Array | numba.types.List)
        kind = _kind_of(numba_type.dtype if is_array else numba_type)
        shape, first = np.shape(example()) if is_array else (), len(self.kinds)
        self.kinds += kind * math.prod(shape)
        cells = "wholes" if kind == WHOLE else "floats"
        if is_array:
            self.stores.append(f"assert np.asarray({text}).shape == {shape}")
            loop = f"for i, entry in enumerate(np.asarray({text}).flat)"
            self.stores.append(f"{loop}: {cells}[{first} + i] = entry")
        else:
            self.stores.append(f"{cells}[{first}] = {text}")
        return np.arange(first, len(self.kinds)).reshape(shape)


@numba.extending.register_jitable
def _differ(a: Any, b: Any) -> bool:
    return ((a != b) & ((a == a) | (b == b))).any()


def _cause(error: Exception) -> str:
    """Reduce a numba error, which can run to pages, to its cause."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    return next((line for line in lines if line and not line.startswith("Failed in")), repr(error))


def _compiled(
    caller: _Caller, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> tuple[Opaque, Any]:
    given = [caller.argument(one) for one in arguments]
    named = {name: caller.argument(one) for name, one in keywords.items()}
    scope = caller.scope | {"function": function, "differ": _differ}
    if isinstance(function, types.FunctionType) and not function.__module__.startswith("numpy"):
        scope["function"] = numba.njit(**OPTIONS)(with_compiled_helpers(function, OPTIONS))
    source = _CALLER.format(
        n_given=max(len(caller.operands), 1),
        arguments="\n    ".join(caller.before),
        listed=", ".join(
            [*(text for text, _ in given), *(f"{k}={v[0]}" for k, v in named.items())]
        ),
        checks="\n    ".join(caller.after),
    )
    exec(source, scope)
    call = numba.njit(**OPTIONS)(scope["call"])
    call.compile((numba.int64,))

    def example() -> Any:
        return function(*(one for _, one in given), **{k: v[1] for k, v in named.items()})

    form = caller.result("result", call.nopython_signatures[0].return_type, example)
    exec(source + "".join(f"    {line}\n" for line in [*caller.stores, "return 0.0"]), scope)
    scope.update(call=call, n_taken=len(caller.kinds))
    return Opaque(numba.njit(**OPTIONS)(scope["entry"]), caller.kinds), form


def call_opaque(
    graph: Recorder,
    made: dict[Any, Any],
    function: Any,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
) -> Any:
    """Return the result of a call that numba makes. ``made`` keeps what it has compiled."""
    caller = _Caller(graph)
    texts = [caller.argument(one)[0] for one in (*arguments, *keywords.values())]
    constants = [repr(value) for name, value in caller.scope.items() if name.startswith("value")]
    key = function, *keywords, *texts, *caller.before, *constants
    if key not in made:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                made[key] = _compiled(_Caller(graph), function, arguments, keywords)
        except Exception as error:  # numba raises many kinds for code that it cannot handle.
            made[key] = _cause(error)
    if isinstance(made[key], str):
        raise Untraceable(made[key])
    opaque, form = made[key]
    operands = graph.all_of(graph.unless_failed()), *caller.operands
    bundle = graph.node("opaque", operands, BUNDLE, opaque, ON_STEP)
    failed, *parts = graph.parts(bundle, [TRUTH, *opaque.kinds])
    graph.check(failed)

    def filled(own: Any) -> Any:
        if isinstance(own, tuple):
            return tuple(map(filled, own))
        symbols = [Symbol(graph, parts[i], None) for i in own.flat]
        return as_array(graph, symbols).reshape(own.shape) if own.ndim else symbols[0]

    return filled(form)
