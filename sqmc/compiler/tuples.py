"""Carries numbers, and regular tuples of them, between numba code and staged formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from sqmc.compiler.extension import define_function
from sqmc.compiler.staging import Stage, Value


def shape_of(kind: Any) -> tuple[int, ...] | None:
    """Return the shape of a number or of a regular tuple of them, else None."""
    if isinstance(kind, types.Integer | types.Float | types.Boolean):
        return ()
    if isinstance(kind, types.BaseTuple):
        shapes = {shape_of(member) for member in kind}
        if len(shapes) == 1 and (inner := shapes.pop()) is not None:
            return (len(kind), *inner)
    return None


def type_for(shape: tuple[int, ...]) -> Any:
    """Return the type that holds floats of this shape."""
    return types.UniTuple(type_for(shape[1:]), shape[0]) if shape else types.float64


def unpack(stage: Stage, kind: Any, code: Any) -> Any:
    """Turn compiled code into a `Value` or an object array of them."""
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(stage.builder, code), strict=True)
        return np.array([unpack(stage, *member) for member in members], dtype=object)
    return Value(stage, stage.context.cast(stage.builder, code, kind, types.float64))


def pack(stage: Stage, values: Any) -> Any:
    """Turn a `Value`, a constant or an array of them into a double or a tuple."""
    if not isinstance(values, np.ndarray | list | tuple):
        return stage.number(values)
    return cgutils.pack_array(stage.builder, [pack(stage, part) for part in values])


def define_formula(target: Any, formula: Callable[..., Any], n_operands: int) -> None:
    """Make numba code apply a staged formula, entry by entry, wherever it calls ``target``."""

    def typer(*kinds: Any) -> Any:
        shapes = [shape for kind in kinds if (shape := shape_of(kind)) is not None]
        known = len(shapes) == len(kinds) == n_operands
        return type_for(np.broadcast_shapes(*shapes)) if known else None

    def emit(stage: Stage, signature: Any, arguments: Any) -> Any:
        operands = [unpack(stage, *pair) for pair in zip(signature.args, arguments, strict=True)]
        with np.errstate(all="ignore"):  # Object loops report flags that LLVM left set.
            return pack(stage, np.frompyfunc(formula, n_operands, 1)(*operands))

    define_function(target, typer, emit)
