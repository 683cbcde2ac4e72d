"""Calls to scalar kernels from code that works on several particles at once.

The call visits a vector's lanes one by one, after a shortcut has settled those that it can. The
kernel is cached on disk and called by its address, so no model pays to compile it again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.lifting import Function, lift
from sqmc.compiler.staging import DOUBLE, FLAG, INTEGER, Stage, Value
from sqmc.compiler.wide import WideBuilder, WideStage, any_lane

#: A staged formula that gives a function's result where it can, and otherwise a negative number.
Shortcut: TypeAlias = Callable[..., Value]
_STATUS = ir.IntType(32)


def address_of(kernel: Any, argument_types: tuple[Any, ...]) -> int:
    """Compile a numba function, or load it, and return the address of its machine code."""
    kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def linked_address(write: Any, name: str) -> Any:
    """Return the code of an address that is filled in, under this name, when the code is loaded."""
    if name not in write.module.globals:
        ir.GlobalVariable(write.module, INTEGER, name).initializer = INTEGER(0)
    return write.load(write.module.globals[name])


def call_by_address(write: Any, address: Any, operands: Any) -> Any:
    """Return the code of a numba function's result, a float, which is NaN if it raised."""
    result = cgutils.alloca_once(write, DOUBLE)
    passed = [result, cgutils.alloca_once(write, INTEGER), *operands]  # The second is for errors.
    kind = ir.FunctionType(_STATUS, [one.type for one in passed])
    status = write.call(write.inttoptr(address, kind.as_pointer()), passed)
    failed = write.icmp_signed("!=", status, _STATUS(0))
    return write.select(failed, DOUBLE(math.nan), write.load(result))


def _vector_form(module: Any, name: str, kinds: list[Any], shortcut: Shortcut | None) -> Any:
    kind = kinds[0]
    if (title := f"{name}.{kind.count}") in module.globals:
        return module.globals[title]
    vector = ir.Function(module, ir.FunctionType(kind, kinds), title)
    vector.linkage = "internal"
    for attribute in ("noinline", "nounwind"):
        vector.attributes.add(attribute)
    write = ir.IRBuilder(vector.append_basic_block())
    results, pending = kind(ir.Undefined), None
    if shortcut is not None:
        wide = WideStage(None, WideBuilder(write, kind.count))
        answers = shortcut(*(Value(wide, operand) for operand in vector.args))
        results, pending = answers.code, ~(answers >= 0.0)
        with write.if_then(write.not_(any_lane(pending)), likely=True):
            write.ret(results)
    slot = cgutils.alloca_once_value(write, results)
    for lane in map(ir.IntType(32), range(kind.count)):
        with write.if_then(
            FLAG(1) if pending is None else write.extract_element(pending.code, lane)
        ):
            operands = [write.extract_element(x, lane) for x in vector.args]
            result = call_by_address(write, linked_address(write, name), operands)
            write.store(write.insert_element(write.load(slot), result, lane), slot)
    write.ret(write.load(slot))
    return vector


def _on_arrays(function: Function, kernel: Any) -> Any:
    """Return the form of a kernel that broadcasts over NumPy arrays."""

    @functools.cache
    def ufunc(n_operands: int) -> Any:
        return numba.vectorize([numba.float64(*[numba.float64] * n_operands)])(function)

    @functools.wraps(function)
    def on_arrays(*operands: Any) -> Any:
        # A model's shapes are found from single numbers, which should compile nothing.
        if all(isinstance(operand, float) for operand in operands):
            return np.float64(kernel(*operands))
        with np.errstate(all="ignore"):
            return ufunc(len(operands))(*operands)

    return on_arrays


def lane_by_lane(function: Function, shortcut: Shortcut | None = None) -> Function:
    """Make a module-level function of floats, which returns one, usable in formulas."""
    kernel = lean_kernel(function)
    name = f"{function.__module__}.{function.__name__}"

    def address() -> int:
        return address_of(kernel, (numba.float64,) * function.__code__.co_argcount)

    def staged(*operands: Value) -> Value:
        stage: Stage = operands[0].stage
        codes = [operand.code for operand in operands]
        if isinstance(stage, WideStage):
            write = stage.builder.plain
            form = _vector_form(write.module, name, [code.type for code in codes], shortcut)
            return Value(stage, write.call(form, codes))
        if stage.context is None:
            place = linked_address(stage.builder, name)
        else:
            place = stage.context.add_dynamic_addr(stage.builder, address(), info=name)
            place = stage.builder.ptrtoint(place, INTEGER)
        return Value(stage, call_by_address(stage.builder, place, codes))

    lifted = lift(staged)(_on_arrays(function, kernel))
    vars(lifted)["link"] = name, address
    return lifted


def with_shortcut(shortcut: Shortcut) -> Callable[[Function], Function]:
    """Do as `lane_by_lane` does, but first try a formula on all the lanes at once."""
    return lambda function: lane_by_lane(function, shortcut)
