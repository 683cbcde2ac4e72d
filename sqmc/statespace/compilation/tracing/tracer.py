"""Decides how each call in a model's code is made."""

import functools
import math
import re
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.np.ufunc.dufunc import DUFunc

from sqmc.compiler.graph import FLOAT
from sqmc.compiler.lifting import Recorded, find_graph
from sqmc.compiler.origins import Origin, origin
from sqmc.statespace.compilation.tracing import merging, opaque
from sqmc.statespace.compilation.tracing.array_functions import ON_ANY_ARRAYS, broadcast
from sqmc.statespace.compilation.tracing.arrays import Array, as_array, kind_of
from sqmc.statespace.compilation.tracing.builtin_functions import BUILTINS
from sqmc.statespace.compilation.tracing.covariates import Covariate
from sqmc.statespace.compilation.tracing.derived import Deferred
from sqmc.statespace.compilation.tracing.flow import interpret
from sqmc.statespace.compilation.tracing.libraries import (
    DRAWS,
    LibraryCalls,
    dependence_of,
    module_of,
    title_of,
)
from sqmc.statespace.compilation.tracing.merging import Either, NoReturnError, Stream, Unsettled
from sqmc.statespace.compilation.tracing.number_functions import ON_NUMBERS
from sqmc.statespace.compilation.tracing.recorder import (
    FIXED,
    Impure,
    Untraceable,
)
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol, choose, plain

_DEEPEST_CALL = 40
#: These only pass their arguments around or use operators on them, so they take stand-ins.
_PLAIN_MODULES = {"builtins", "_operator", "itertools", "functools", "collections", "copy", "sqmc"}
_PLAIN_MODULES |= {"dataclasses", "types", "contextlib"}
_IMPURE_MODULES = re.compile(
    r"_?(random|numpy\.random|scipy\.stats\._qmc|secrets|uuid|time|datetime|os|posix|nt|io|sys"
    r"|signal|logging|threading|thread)(\.|$)|_warnings"
)
_WITH_ERRSTATE = np.errstate()(lambda: None).__code__


class StandIn:
    """The base of what a model's methods get as ``self``."""


def _is_own(module_name: Any) -> bool:
    return origin(module_name) in (Origin.USER, Origin.INSTALLED)


class Tracer(LibraryCalls):
    """A graph that Python code can be run into."""

    def __init__(self, parameters: Any = None, covariates: Mapping[str, Any] | None = None) -> None:
        super().__init__(parameters, covariates)
        self.loop_depth = 0
        self._running: list[types.CodeType] = []
        #: The code of the functions that traced code has defined.
        self.made_here: set[types.CodeType] = set()
        self._outside: merging.Heap = {}
        self._met: dict[int, tuple[Any, Any]] = {}

    def wrap(self, value: Any, is_outside: bool = False) -> Any:
        """Return a value as traced code holds it."""
        if type(value) is Symbol:
            return plain(value)
        if value is Unsettled:
            raise Untraceable("a value changes its type or size in a loop whose length varies")
        if not isinstance(value, np.ndarray):
            return value
        if type(value) is not np.ndarray or not (kind_of(value.dtype) or value.dtype.hasobject):
            return value
        if value.dtype.hasobject and not all(isinstance(v, (Symbol, *NUMBERS)) for v in value.flat):
            return value
        if id(value) not in self._met:  # Holding the array keeps its id from being used again.
            self._met[id(value)] = value, plain(as_array(self, value))
        array = self._met[id(value)][1]
        if is_outside and isinstance(array, Array):
            array.buffer.locked = "it is not the method's own"
        return array

    def outside(self, value: Any) -> Any:
        """Do as `wrap` does for something that the code did not make, and so must not change."""
        if id(value) not in self._outside and not callable(value):
            self._outside = merging.capture([value]) | self._outside
        return self.wrap(value, is_outside=True)

    def undo_side_effects(self) -> None:
        """Put back whatever the code has changed outside itself, and refuse it if there is any."""
        if changed := merging.changed(self._outside):
            merging.restore(self._outside)
            raise Impure(f"it changes a {type(changed[0]).__name__} that outlives the call")

    def finish(self) -> None:
        """Let go of the model and of all else that only tracing needs."""
        self.parameters, self.covariates, self._outside, self._met = np.zeros(0), {}, {}, {}
        self.derivations.forget_results()

    def call(
        self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any] | None = None
    ) -> Any:
        keywords = keywords or {}
        if Either in map(type, given := [function, *arguments, *keywords.values()]):
            return self._call_each(given, list(keywords))
        result = self._dispatch(function, arguments, keywords)
        if type(result) is Symbol:
            return plain(result)
        if isinstance(result, Iterator) and not isinstance(result, Stream):
            return Stream(result)
        return self.wrap(result)

    def _call_each(self, given: list[Any], names: list[str]) -> Any:
        either = next(one for one in given if type(one) is Either)

        def side(k: int) -> Any:
            function, *own = (either.sides[k] if one is either else one for one in given)
            n = len(own) - len(names)
            return self.call(function, own[:n], dict(zip(names, own[n:], strict=True)))

        for k, literal in enumerate((either.condition.node, self.invert(either.condition.node))):
            if literal in self.path:
                return side(k)
        return merging.branch(either.condition, [lambda: side(0), lambda: side(1)], given)

    def call_either(self, condition: Symbol, functions: Sequence[Any], *arguments: Any) -> Any:
        """Call the first of two functions where a condition holds, and the second elsewhere."""
        return self.call(Either(condition, *functions), arguments)

    def _getattr(self, owner: Any, name: str, *default: Any) -> Any:
        is_sized = isinstance(owner, Covariate) and name in ("shape", "ndim")
        if isinstance(owner, Deferred | Covariate) and not is_sized:
            return self.in_python(getattr, (owner, name), {})
        if isinstance(owner, Symbol) and callable(getattr(np.float64, name, None)):
            return functools.partial(self.call_method, owner, name)
        if isinstance(owner, Recorded):  # A default might hide what the real thing has.
            return getattr(owner, name)
        value = getattr(owner, name, *default)
        return (
            self.outside(value) if isinstance(owner, types.ModuleType | type | StandIn) else value
        )

    def _dispatch(
        self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> Any:
        """Unwrap a callable, and trace it if it is the user's."""
        kind = type(function)
        if function is getattr:
            return self._getattr(*arguments)
        if kind is Deferred:
            return self.in_python(function, arguments, keywords)
        if kind is types.MethodType and origin(module_of(function.__func__)) is not Origin.LIBRARY:
            return self.call(function.__func__, (function.__self__, *arguments), keywords)
        if kind is functools.partial:
            given = (*function.args, *arguments)
            return self.call(function.func, given, {**function.keywords, **keywords})
        if kind is DUFunc:
            scalar = function._dispatcher.py_func
            return broadcast(self, lambda *own: self.call(scalar, own), *arguments)
        if isinstance(function, Dispatcher):
            return self._interpreted(function, arguments, keywords)
        if kind is not types.FunctionType:
            if _is_own(kind.__module__) and type(kind.__call__) is types.FunctionType:
                return self.call(kind.__call__, (function, *arguments), keywords)
        elif function.__code__ is _WITH_ERRSTATE:
            return self.call(function.__wrapped__, arguments, keywords)
        elif hasattr(function, "traced"):
            return function.traced(self, *arguments, **keywords)
        elif hasattr(function, "scalar_function"):
            return broadcast(self, functools.partial(self._elementwise, function), *arguments)
        elif _is_own(function.__globals__.get("__name__")) or any(
            isinstance(one, StandIn) for one in arguments[:1]
        ):
            return self._interpreted(function, arguments, keywords)
        return self._native(function, arguments, keywords)

    def _native(self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
        """Call one of Python's functions, a library's or sqmc's."""
        key = function if isinstance(function, Hashable) else None
        if key in BUILTINS:
            return BUILTINS[key](self, *arguments, **keywords)
        if key in ON_NUMBERS and Symbol in map(type, arguments) and not keywords:
            return ON_NUMBERS[key](*map(self.symbol, arguments))
        if key in ON_ANY_ARRAYS and find_graph(arguments[:1]):
            is_whole = isinstance(arguments[0], Covariate | Deferred)
            if not is_whole or key in (np.shape, np.ndim):
                return ON_ANY_ARRAYS[key](self, *arguments, **keywords)
        module = module_of(function)
        if _IMPURE_MODULES.match(module) or getattr(function, "__name__", None) in DRAWS:
            raise Impure(f"it calls {title_of(function)}")
        is_plain = module.partition(".")[0] in _PLAIN_MODULES or key in (np.errstate, math.prod)
        is_plain |= isinstance(function, type) and origin(module) is not Origin.LIBRARY
        if not is_plain or hasattr(function, "is_lifted"):
            return self.numerical(function, [*map(self._wrapped, arguments)], keywords)
        if module == "_operator" and Deferred in map(type, arguments):
            return self.in_python(function, arguments, keywords)
        try:
            return function(*arguments, **keywords)
        except Untraceable:
            if not (module.startswith("sqmc.distrib") and type(function) is types.FunctionType):
                raise
        # It may hold a law of the user's, whose branches must be followed.
        return interpret(self, function, arguments, keywords)

    def _wrapped(self, value: Any) -> Any:
        """Do as `wrap` does, for an array that library code may yet change."""
        if type(value) is np.ndarray and (kind_of(value.dtype) or value.dtype.hasobject):
            return self._met[id(value)][1] if id(value) in self._met else as_array(self, value)
        return value

    def _interpreted(
        self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> Any:
        """Trace a function of the user's. Failing that, leave it to Python or to numba."""
        own = getattr(function, "py_func", function)
        if own.__code__ not in self.made_here:
            for value in *(own.__closure__ or ()), *(own.__defaults__ or ()):
                self.outside(value)
        given = [*map(self.wrap, arguments), *keywords.values()]
        is_outermost = own.__code__ not in self.made_here and own.__code__ not in self._running
        stands_alone = is_outermost and list not in map(type, given) and opaque.takes(given)
        before, failure = merging.capture(given) if stands_alone else {}, self.failure
        self._running.append(own.__code__)
        try:
            if len(self._running) > _DEEPEST_CALL:
                raise Untraceable(f"{own.__name__} calls itself to a depth that varies")
            return interpret(self, own, arguments, keywords)
        except Untraceable as refusal:
            if isinstance(refusal, Impure) or not stands_alone:
                raise
            merging.restore(before)
            self.failure, arguments = failure, given[: len(arguments)]
            if not dependence_of(given) & ~FIXED:
                return self.in_python(function, arguments, keywords)
            return self.by_numba(function, arguments, keywords, refusal)
        finally:
            self._running.pop()

    def _elementwise(self, function: Any, *operands: Symbol) -> Symbol:
        """Call a function of floats, whose result is NaN if it raises."""
        path, failure = self.path, self.failure
        self.path, self.failure = self.unless_failed(), self.false
        floats = [Symbol(self, operand.to(FLOAT).node, True) for operand in operands]
        try:
            result = self.symbol(self.call(function.scalar_function, floats)).to(FLOAT)
            return Symbol(self, choose(Symbol(self, self.failure), np.nan, result).node)
        except NoReturnError:
            return self.symbol(np.float64("nan"))
        finally:
            self.path, self.failure = path, failure
