"""Decides how a call to a numerical library is made: in the graph, once in Python, or by numba."""

import functools
import operator
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sqmc.compiler.graph import FLOAT, ON_PARAMETER
from sqmc.compiler.lifting import Recorded
from sqmc.compiler.origins import Origin, origin
from sqmc.statespace.compilation.tracing import algebra, array_functions, opaque
from sqmc.statespace.compilation.tracing.array_functions import ON_ARRAYS, broadcast
from sqmc.statespace.compilation.tracing.arrays import Array, as_array, kind_of
from sqmc.statespace.compilation.tracing.derived import Deferred, Derivations
from sqmc.statespace.compilation.tracing.merging import Either
from sqmc.statespace.compilation.tracing.number_functions import UFUNCS, primitive
from sqmc.statespace.compilation.tracing.recorder import (
    FIXED,
    WHOLE_FIELDS,
    Impure,
    Recorder,
    Untraceable,
)
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol, as_symbol, plain

#: Arithmetic on a fixed array with more entries than this is left to NumPy, and done once.
MOST_TRACED_ENTRIES = 64
_METHODS = {"flatten": lambda a: a.ravel().copy(), "item": lambda a: np.ravel(a)[0]}
_METHODS |= {"tolist": lambda a: [one.tolist() if np.ndim(one) else one for one in a]}
#: Methods of SciPy's laws that draw random numbers.
DRAWS = ("rvs", "sample")


def module_of(function: Any) -> str:
    """Return the name of the module that a callable, or the object of a method, comes from."""
    owner = getattr(function, "__self__", getattr(function, "__objclass__", None))
    if owner is not None and not isinstance(owner, types.ModuleType):
        return (owner if isinstance(owner, type) else type(owner)).__module__
    return str(getattr(function, "__module__", None) or type(function).__module__)


def title_of(function: Any) -> str:
    """Return a function's name as its user would know it."""
    name = getattr(function, "__name__", None) or getattr(function, "name", type(function).__name__)
    public = [part for part in module_of(function).split(".") if not part.startswith("_")]
    return ".".join([*public[:2], str(name)]) if origin(public[0]) is Origin.LIBRARY else str(name)


def _stand_ins(value: Any) -> Iterator[Any]:
    if isinstance(value, Recorded):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _stand_ins(item)


def _depends(value: Any) -> int:
    if isinstance(value, Symbol | Array):
        return value.node.depends if isinstance(value, Symbol) else value.depends
    return -1 if isinstance(value, Either) else ON_PARAMETER


def dependence_of(values: Any) -> int:
    """Return what the stand-ins among some values depend on."""
    return functools.reduce(operator.or_, map(_depends, _stand_ins(values)), 0)


def _concrete(value: Any) -> Any:
    """Return a value with numbers for its stand-ins. A library may not write to the arrays."""
    if isinstance(value, Symbol | Array):
        value = value.known("a number")
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    elif type(value) is dict:
        return {key: _concrete(item) for key, item in value.items()}
    return type(value)(map(_concrete, value)) if type(value) in (list, tuple) else value


class LibraryCalls(Recorder):
    """A graph that NumPy's and SciPy's functions can be called into."""

    symbol = as_symbol

    def __init__(self, parameters: Any = None, covariates: Mapping[str, Any] | None = None) -> None:
        super().__init__(parameters)
        self.covariates, self.derivations = covariates or {}, Derivations()
        self._opaque: dict[Any, Any] = {}

    def as_floats(self, value: Any) -> Any:
        """Return a number or an array as NumPy's floats."""
        if isinstance(value, (Symbol, *NUMBERS)):
            return Symbol(self, self.cast(self.symbol(value).node, FLOAT))
        return self.call(np.asarray, (value, float))

    def if_fixed(self, value: Any) -> Any:
        """Return a value as an array if it is the same at every step, and otherwise None."""
        array = as_array(self, value)
        return None if array.depends & ~FIXED else array

    def once(self, function: Any, *arguments: Any) -> Any:
        """Return the result of a call that Python makes, once for each set of parameters."""
        return self.in_python(function, arguments, {})

    def lower_product(self, matrix: Any, vector: Any) -> Array:
        return algebra.product(as_array(self, matrix), as_array(self, vector), lower=True)

    def unless_missing(self, whole: Any, cov: Any, residuals: Any, seen: Any) -> Any:
        return algebra.unless_missing(
            *(as_array(self, one) for one in (whole, cov, residuals, seen))
        )

    def call_method(self, array: Any, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Call one of an array's methods."""
        if name in _METHODS:
            return _METHODS[name](array, *arguments, **keywords)
        if name in ("fill", "sort"):
            array[...] = arguments[0] if name == "fill" else self.call(np.sort, (array, *arguments))
            return None
        if name in ("reshape", "transpose") and len(arguments) > 1:
            arguments = (arguments,)
        if name in ("resize", "partition", "put"):
            raise Untraceable(f"an array's {name} cannot be traced")
        return self.call(getattr(np, name), (array, *arguments), keywords)

    def _handler(self, function: Any) -> Any:
        """Return what puts a numerical function in the graph, or None."""
        owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
        if hasattr(function, "is_lifted"):
            return functools.partial(broadcast, self, functools.partial(primitive, function))
        if isinstance(owner, np.ufunc) and owner.__name__ in UFUNCS:
            return functools.partial(array_functions.ufunc_method, self, owner, name)
        if isinstance(function, np.ufunc) and name in UFUNCS:
            return functools.partial(broadcast, self, UFUNCS[name])
        key = function if module_of(function).startswith("numpy") else title_of(function)
        return functools.partial(ON_ARRAYS[key], self) if key in ON_ARRAYS else None

    def numerical(self, function: Any, arguments: list[Any], keywords: Mapping[str, Any]) -> Any:
        """Return the result of a function that takes numbers and arrays."""
        is_primitive = hasattr(function, "staged") and Symbol in map(type, arguments)
        if is_primitive and all(isinstance(one, (Symbol, *NUMBERS)) for one in arguments):
            return primitive(function, *map(self.symbol, arguments))
        given = list(_stand_ins([arguments, dict(keywords)]))
        depends, handler, module = (
            dependence_of(given),
            self._handler(function),
            module_of(function),
        )
        is_written = "out" in keywords or getattr(function, "__name__", None) == "at"
        is_view = function is np.asarray and isinstance(arguments[0], Array)
        is_fixed = not (depends & ~FIXED or is_written or is_view)
        is_small = not module.startswith("numpy.linalg") and all(
            isinstance(one, Symbol) or (isinstance(one, Array) and one.size <= MOST_TRACED_ENTRIES)
            for one in given
        )
        detail = ""
        if handler and (not is_fixed or (depends and is_small)):
            try:
                return handler(*arguments, **keywords)
            except (TypeError, Untraceable) as error:  # It may have been given an unusual option.
                detail = f" here: {error}"
        if is_fixed:
            return self.in_python(
                np.zeros if function is np.empty else function, arguments, keywords
            )
        refusal = Untraceable(f"{title_of(function)} cannot be traced{detail}")
        if not module.startswith("numpy"):
            raise refusal
        return self.by_numba(function, arguments, keywords, refusal)

    def in_python(
        self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> Any:
        """Make a call that is the same at every step, now and at any other parameters."""
        depends = dependence_of([function, [*arguments], dict(keywords)])
        name = function._name if isinstance(function, Deferred) else title_of(function)
        if function is getattr:
            name = f"{getattr(arguments[0], '_name', 'a covariate')}.{arguments[1]}"
            if arguments[1] in DRAWS:
                raise Impure(f"it calls {name}")
        if depends & ~FIXED:
            raise Untraceable(f"{name} cannot be traced")
        if depends & ~WHOLE_FIELDS:
            call = function, arguments, dict(keywords)
            return self.derivations.record(self, self.covariates, call, name)
        return self._fresh(function(*_concrete([*arguments]), **_concrete(dict(keywords))))

    def _fresh(self, result: Any) -> Any:
        """Return a library's result with stand-ins, which may be written to, for its arrays."""
        if type(result) in (list, tuple):
            return type(result)(map(self._fresh, result))
        is_numeric = type(result) is np.ndarray and kind_of(result.dtype)
        return plain(as_array(self, result)) if is_numeric else result

    def by_numba(
        self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any], refusal: Any
    ) -> Any:
        """Make a call as one opaque operation, or raise the refusal."""
        if not opaque.takes([*arguments, *keywords.values()]):
            raise refusal
        try:
            return opaque.call_opaque(self, self._opaque, function, arguments, keywords)
        except Untraceable:
            raise refusal from None
