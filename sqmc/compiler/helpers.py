"""Prepares the user's functions for numba, which freezes whatever they read."""

import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from sqmc.compiler.fingerprint import fingerprint
from sqmc.compiler.locks import global_compiler_lock
from sqmc.compiler.origins import Origin, origin
from sqmc.compiler.reach import names_in, variables_of

_compiled_as: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def is_helper(value: Any) -> bool:
    """Whether this is a plain Python function that is compiled along with its caller."""
    return (
        isinstance(value, types.FunctionType)
        and not hasattr(value, "is_lifted")
        and origin(value.__module__) is not Origin.LIBRARY
    )


def with_compiled_helpers(
    function: Any, options: dict[str, Any], outer: tuple[Any, ...] = ()
) -> Any:
    """Return a copy of a function that calls jitted helpers and has arrays of its own.

    numba reads a large array where it lies, so code filed under its old contents needs a copy.
    ``outer`` holds the functions and modules that led here.
    """
    names = names_in(function.__code__)

    def prepared(value: Any, outer: tuple[Any, ...] = (*outer, function)) -> Any:
        if any(value is other for other in outer):
            return value
        if is_helper(value):
            return numba.njit(**options)(with_compiled_helpers(value, options, outer))
        if type(value) is np.ndarray:
            return value.copy()
        if type(value) is tuple:
            return tuple(map(prepared, value))
        if isinstance(value, types.ModuleType) and origin(value.__name__) is Origin.USER:
            module = types.ModuleType(value.__name__)
            vars(module).update(vars(value))
            for name in vars(value).keys() & names.all:
                setattr(module, name, prepared(vars(value)[name], (*outer, value)))
            return module
        return value

    found = variables_of(function, names.globals)
    variables = {name: prepared(value) for name, value in found.items()}
    cells = tuple(
        types.CellType(variables.pop(name, None)) for name in function.__code__.co_freevars
    )
    scope = function.__globals__ | variables
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def refresh(dispatchers: Iterable[Any]) -> None:
    """Recompile each of the user's own numba functions if what it reads may have changed.

    Left alone it would keep its first globals here, and take the present ones on a worker.
    """
    for dispatcher in dispatchers:
        if origin(dispatcher.py_func.__module__) is not Origin.USER:
            continue
        key = fingerprint(dispatcher.py_func).key
        with global_compiler_lock:
            if _compiled_as.get(dispatcher) != key and dispatcher.signatures:
                dispatcher.recompile()
            _compiled_as[dispatcher] = key


def _remake(function: Any, options: dict[str, Any], local_types: dict[str, Any]) -> Any:
    return numba.jit(locals=local_types, **options)(function)


def _fix_signatures(dispatcher: Any, signatures: list[Any]) -> None:
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()


def reduce_dispatcher(value: Any) -> Any:
    """Tell pickle how to make a new copy of a user's numba function, else give NotImplemented.

    numba's own way hands a worker back the copy that it already has, with its old globals.
    """
    if not isinstance(value, Dispatcher) or origin(value.py_func.__module__) is not Origin.USER:
        return NotImplemented
    signatures = None if value._can_compile else value.nopython_signatures
    arguments = value.py_func, value.targetoptions, dict(value.locals)
    return _remake, arguments, signatures, None, None, _fix_signatures
