"""What the scalar laws share."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from sqmc.compiler.lifting import find_graph
from sqmc.compiler.staging import Value, find_stage
from sqmc.maths import floor, where

Method = TypeVar("Method", bound=Callable[..., Any])


def as_floats(operands: list[Any]) -> list[Any]:
    """Return the operands all as stand-ins, if one is, and otherwise as NumPy floats."""
    if (graph := find_graph(operands)) is not None:
        return list(map(graph.as_floats, operands))
    stage = find_stage(operands)
    if stage is None:
        return [np.asarray(operand, dtype=float)[()] for operand in operands]
    return [Value(stage, stage.number(operand)) for operand in operands]


def on_floats(method: Method) -> Method:
    """Hand a method its argument and the law's parameters as floats, all of one kind.

    Lists and Python numbers become NumPy's, so that dividing by zero raises nothing. NumPy's
    warnings are off, because a branch-free formula also evaluates the cases it discards.
    """

    @functools.wraps(method)
    def converted(law: Any, x: Any) -> Any:
        x, *parameters = as_floats([x, *vars(law).values()])
        twin = object.__new__(type(law))
        vars(twin).update(zip(vars(law), parameters, strict=True))
        with np.errstate(all="ignore"):
            return method(twin, x)

    return cast(Method, converted)


def positive(x: Any) -> Any:
    """Return whether ``x`` is above zero and finite."""
    return (x > 0) & (x < math.inf)


def is_count(x: Any) -> Any:
    """Return whether ``x`` is one of 0, 1, 2, ..."""
    return (x >= 0) & (x < math.inf) & (x == floor(x))


def is_probability(x: Any) -> Any:
    """Return whether ``x`` lies in [0, 1]."""
    return (x >= 0) & (x <= 1)


def is_never(n_atoms: Any) -> bool:
    """Return whether a count of atoms is zero for every value, so that no code need test it."""
    return isinstance(n_atoms, int) and n_atoms == 0


def restrict(log_density: Any, x: Any, *, inside: Any, legal: Any) -> Any:
    """Return the log density, but -inf outside the support and NaN where it has no meaning."""
    return where(legal & (x == x), where(inside, log_density, -math.inf), math.nan)


def drawing_scale(scale: Any) -> Any:
    """Return a scale, or NaN if it is negative. Zero draws a constant."""
    return where(scale >= 0, scale, math.nan)
