"""Makes one function serve NumPy arrays, a model's graph, staged values and numba code."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from sqmc.compiler.staging import Value, find_stage
from sqmc.compiler.tuples import define_formula

Function = TypeVar("Function", bound=Callable[..., Any])


class Recorded:
    """A stand-in for numbers that are not known yet. Its graph records what is done with it."""

    __slots__ = ()
    graph: Any


def find_graph(operands: Any) -> Any:
    """Return the graph of the first stand-in among some operands, or within them, else None."""
    for operand in operands:
        if isinstance(operand, Recorded):
            return operand.graph
        if type(operand) in (list, tuple) and (graph := find_graph(operand)) is not None:
            return graph
    return None


def _holds_objects(operand: Any) -> bool:
    objects = type(operand) is np.ndarray and operand.dtype.hasobject
    return objects and any(isinstance(entry, Value | Recorded) for entry in operand.flat)


def lift(staged: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate an array function with the formula that compiled code uses in its place.

    In a graph the function is one operation, whose machine code is that formula's.
    """

    def decorate(on_arrays: Function) -> Function:
        @functools.wraps(on_arrays)
        def lifted(*operands: Any) -> Any:
            if (graph := find_graph(operands)) is not None:
                return graph.call(lifted, operands)
            stage = find_stage(operands)
            if any(map(_holds_objects, operands)):
                return np.frompyfunc(lifted, len(operands), 1)(*operands)
            if stage is None:
                result = on_arrays(*operands)
                if getattr(result, "dtype", None) == np.float16:  # NumPy's choice for booleans.
                    return on_arrays(*(np.float64(1) * operand for operand in operands))
                return result
            return staged(*(Value(stage, stage.number(operand)) for operand in operands))

        define_formula(lifted, lifted, len(inspect.signature(on_arrays).parameters))
        vars(lifted).update(is_lifted=True, staged=staged)
        return cast(Function, lifted)

    return decorate


def lift_formula(formula: Function) -> Function:
    """Let numba call a formula that is written with lifted functions alone."""
    return lift(formula)(formula)


def from_library(name: str) -> Callable[..., Value]:
    """Return the staged form of an LLVM or libm function."""
    return lambda *operands: operands[0].stage.pure_call(name, *operands)
