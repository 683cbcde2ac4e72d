"""A key that changes whenever the meaning of some code does, for use within one process.

Compiled code freezes whatever it reads, so it is filed under this key, which is taken afresh at
each use. The user's functions and classes count by content and not by identity: a worker gets new
copies of them with each task, and should compile only once.
"""

import sys
import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numba.core.dispatcher import Dispatcher

from sqmc.compiler.origins import Origin, origin
from sqmc.compiler.reach import Walk, names_in, variables_of

_TRUSTED = (Origin.LIBRARY, Origin.SQMC)
_PLAIN_WRAPPERS = (types.FunctionType, type(np.where))
#: Methods that dataclasses generate, and that play no part in a formula.
_IDLE_METHODS = {"__repr__", "__setattr__", "__delattr__", "__annotate__", "__annotate_func__"}
_IDLE_METHODS |= {"__replace__"}  # From Python 3.13.
# Code that reaches more than this has led into the workings of a large package.
_MAX_OBJECTS = 20_000
#: Trusted functions that lead nowhere else. Most of what a model names is found here at once.
_leaves: set[types.FunctionType] = set()
#: Our own classes that had no method of the user's, with their members at that time.
_unpatched: dict[type, list[Any]] = {}


class Fingerprint(NamedTuple):
    """The key, and what was met on the way to it."""

    key: Hashable
    #: The user's own numba functions, callees first.
    dispatchers: list[Any]


def _is_unpatched(kind: type) -> bool:
    return kind in _unpatched and _unpatched[kind] == [*kind.__dict__.values()]


def _is_foreign_method(name: str, member: Any) -> bool:
    if type(member) is not types.FunctionType or name in _IDLE_METHODS:
        return False
    return not str(member.__globals__.get("__name__")).startswith("sqmc.")


class _ExactWalk(Walk):
    """Tells apart all that Python can: 1, 1.0 and True, or 0.0 and -0.0."""

    def __init__(self) -> None:
        self.dispatchers: list[Any] = []
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: list[types.ModuleType] = []
        self._names: list[str] = []

    def each(self, values: Any) -> tuple[Any, ...]:
        """Describe each value. This runs once a likelihood, so common kinds take a short way."""
        descriptions = []
        for value in values:
            kind = type(value)
            is_settled = (
                kind is str
                or (kind is types.FunctionType and value in _leaves)
                or (kind is type and _is_unpatched(value))
            )
            descriptions.append(value if is_settled else self.describe(value))
        return tuple(descriptions)

    def is_trusted(self, module_name: Any) -> bool:
        return origin(module_name) in _TRUSTED

    def visit(self, value: Any, names: tuple[str, ...]) -> Any:
        if type(value) is types.FunctionType and value in _leaves:
            return value
        if type(value) is type and _is_unpatched(value):
            return value
        if type(value) is tuple:  # Whether equal tuples are one object is an accident.
            return tuple, *self.each(value)
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        if len(self._seen) > _MAX_OBJECTS:
            raise RecursionError
        self._seen[id(value)] = len(self._seen), value
        description = self.compound(value, names)
        if description is value:  # It must count the same whether or not it is met the short way.
            del self._seen[id(value)]
            if type(value) is types.FunctionType:
                _leaves.add(value)
        return description

    def number(self, value: Any) -> Any:
        if type(value).__module__ in ("builtins", "numpy"):
            return type(value), repr(value)
        return self.describe(type(value)), repr(value), repr(float(value))

    def array(self, value: Any) -> Any:
        if isinstance(value, np.generic) or type(value) is np.ndarray:
            content = self.describe(value.tolist()) if value.dtype.hasobject else value.tobytes()
            return type(value), value.shape, value.dtype, content
        return self.instance(value)  # It may have labels or a mask too.

    def collection(self, value: Any, names: tuple[str, ...]) -> Any:
        items = self.each(value.items() if isinstance(value, Mapping) else value)
        if type(value) in (list, dict, set, frozenset):
            return type(value), items
        attributes = self.each(getattr(value, "__dict__", {}).items())
        return self.describe(type(value)), items, attributes

    def function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        names = names_in(code)
        self._names += names.all + names.quoted
        wanted = names.globals + names.quoted if "globals" in names.globals else names.globals
        variables = variables_of(function, wanted)
        description = [code, tuple(variables), self.each(variables.values())]
        if function.__defaults__ or function.__kwdefaults__ or vars(function):
            keywords = tuple((function.__kwdefaults__ or {}).items())
            description += self.each((function.__defaults__, keywords, *vars(function).items()))
        for name in names.imports:
            description += self.each(map(sys.modules.get, (name, name.partition(".")[0])))
        return tuple(description)

    def routine(self, value: Any) -> Any:
        owner = getattr(value, "__self__", None)
        if owner is None or isinstance(owner, types.ModuleType):
            return value if isinstance(value, Hashable) else id(value)
        return value.__name__, self.describe(owner)

    def wrapper(self, value: Any, inner: Any) -> Any:
        description = self.describe(inner)
        if description is inner and type(value) in _PLAIN_WRAPPERS:
            return value
        if isinstance(value, Dispatcher) and description is not inner:
            self.dispatchers.append(value)
            signatures = () if value._can_compile else tuple(value.signatures)
            return description, repr((value.targetoptions, value.locals)), signatures
        # A decorator's own code counts, as does the state of a wrapper such as partialmethod.
        code = value.__code__ if type(value) is types.FunctionType else type(value)
        return code, description, self.each(getattr(value, "args", ()))

    def members(self, kind: type) -> Any:
        home = getattr(sys.modules.get(kind.__module__), "__dict__", {})
        is_made_by_user = kind.__module__ in ("builtins", "types", "abc") and (
            home.get(kind.__name__) is not kind and "__module__" in vars(kind)
        )
        if self.is_trusted(kind.__module__) and not is_made_by_user:
            if not kind.__module__.startswith("sqmc."):
                return kind
            # One of our distributions may have been given a method of the user's.
            foreign = [one for name, one in vars(kind).items() if _is_foreign_method(name, one)]
            if foreign:
                return kind, self.each(foreign)
            _unpatched[kind] = list(vars(kind).values())
            return kind
        members = [
            (name, member)
            for name, member in vars(kind).items()
            if name not in _IDLE_METHODS and name != "_abc_impl"
            if not (name.startswith("__") and name.endswith("__")) or callable(member)
        ]
        return kind.__name__, self.each(kind.__bases__), self.each(members)

    def module(self, module: types.ModuleType, names: tuple[str, ...]) -> Any:
        self._modules.append(module)
        if self.is_trusted(module.__name__):
            return module.__name__
        return module.__name__, self.describe(vars(module).get("__getattr__"))

    def module_members(self) -> Iterator[Any]:
        """Describe each member of a module that any function names, since modules get passed on."""
        for module in self._modules:
            if module.__name__ == "sqmc":  # Its names load on first use, which must change no key.
                for name in set(self._names).intersection(module.__all__):
                    getattr(module, name)
        done: set[tuple[int, str]] = set()
        while pending := {
            (position, name): vars(module)[name]
            for position, module in enumerate(self._modules)
            for name in self._names
            if name in module.__dict__ and (position, name) not in done
        }:
            done.update(pending)
            yield tuple(pending), self.each(pending.values())

    def instance(self, value: Any) -> Any:
        kind = type(value)
        if kind in (bytes, complex, range, object) or value is Ellipsis:
            return kind, value if kind is not object else None
        if self.is_trusted(kind.__module__) and not kind.__module__.startswith("scipy.stats"):
            try:  # What pickle would keep is all that such an object holds.
                parts = value.__reduce_ex__(4)
            except Exception:
                parts = None
            if isinstance(parts, tuple):
                return self.each(list(one) if isinstance(one, Iterator) else one for one in parts)
        if isinstance(value, np.ndarray):
            return self.describe(kind), self.array(np.asarray(value))
        return self.with_state(value, self.state_of(value, hidden="__"))


def fingerprint(value: Any) -> Fingerprint:
    """Return the fingerprint of an object and of all the code and data that it reaches."""
    walk = _ExactWalk()
    try:
        key = walk.describe(value), *walk.module_members()
    except Exception:  # What cannot be described gets a key that is equal to no other.
        return Fingerprint(object(), walk.dispatchers)
    return Fingerprint(key, walk.dispatchers)
