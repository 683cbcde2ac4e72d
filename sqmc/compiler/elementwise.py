"""The user's functions of floats, compiled and kept in step with what they read."""

import functools
import math
from collections.abc import Hashable
from typing import Any, cast

import numba
import numpy as np

from sqmc.compiler.faithful import OPTIONS
from sqmc.compiler.fingerprint import fingerprint
from sqmc.compiler.helpers import refresh, with_compiled_helpers
from sqmc.compiler.jit import require_compiler
from sqmc.compiler.lifting import Function, lift
from sqmc.compiler.staging import Value, select
from sqmc.introspection import parameters_of


class _Version:
    """A function as it was at one moment."""

    def __init__(self, function: Any, floats: list[Any]) -> None:
        self.floats = floats
        self.dispatcher = numba.njit(**OPTIONS)(with_compiled_helpers(function, OPTIONS))

    @functools.cached_property
    def ufunc(self) -> Any:
        require_compiler()
        # A ufunc takes no pipeline, so it calls the dispatcher, and it takes no *arguments.
        listed = ", ".join(f"x{i}" for i in range(len(self.floats)))
        caller = eval(f"lambda {listed}: scalar({listed})", {"scalar": self.dispatcher})
        return numba.vectorize([numba.float64(*self.floats)])(caller)


def elementwise(function: Function) -> Function:
    """Compile a function of floats, with loops and branches, for use in models and distributions.

    Parameters
    ----------
    function : callable
        Takes floats and returns a float. numba must be able to compile it.

    Returns
    -------
    callable
        The same function. It broadcasts over arrays and can be called from compiled code. It is
        compiled again whenever a global or helper that it uses has changed.
    """
    plain = getattr(function, "py_func", function)
    floats = [numba.float64] * len(parameters_of(plain))
    versions: dict[Hashable, _Version] = {}

    def current() -> _Version:
        found = fingerprint(plain)
        refresh(found.dispatchers)
        if found.key not in versions:
            versions[found.key] = _Version(plain, floats)
        return versions[found.key]

    def staged(*operands: Value) -> Any:
        stage = operands[0].stage
        codes = [operand.code for operand in operands]
        failed, code, kind = stage.call(current().dispatcher, floats, codes)
        result = Value(stage, stage.context.cast(stage.builder, code, kind, numba.float64))
        return select(Value(stage, failed), math.nan, result)

    @functools.wraps(plain)
    def on_arrays(*operands: Any) -> Any:
        with np.errstate(all="ignore"):
            return current().ufunc(*operands)

    lifted = lift(staged)(on_arrays)
    lifted.scalar_function = plain  # type: ignore[attr-defined]
    return cast(Function, lifted)
