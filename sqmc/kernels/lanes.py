"""Calls to scalar kernels that leave the loop around them free to vectorise.

One ordinary call keeps a whole loop scalar. Here LLVM is also offered vector forms of the call,
which visit the lanes one by one. If it declines them the results are the same, only slower.
"""

import math
from typing import Any

import numba
from llvmlite import ir

from sqmc.kernels.jit import OPTIONS
from sqmc.kernels.lifting import Function, elementwise, lift
from sqmc.kernels.staging import DOUBLE, Stage, Value

_WIDTHS = (2, 4, 8)


def _begin(module: Any, name: str, kind: Any, n_operands: int) -> tuple[Any, Any]:
    function = ir.Function(module, ir.FunctionType(kind, [kind] * n_operands), name)
    # Weak linkage keeps a form alive until the vectoriser asks for it.
    function.linkage = "weak_odr"
    for attribute in ("noinline", "nounwind", "readnone"):
        function.attributes.add(attribute)
    set.add(function.attributes, "willreturn")  # llvmlite's own add knows only a few names.
    return function, ir.IRBuilder(function.append_basic_block())


def _define(stage: Stage, kernel: Any, name: str, n_operands: int) -> None:
    scalar, write = _begin(stage.builder.module, name, DOUBLE, n_operands)
    floats = [numba.float64] * n_operands
    failed, result, _ = Stage(stage.context, write).call(kernel, floats, scalar.args)
    write.ret(write.select(failed, DOUBLE(math.nan), result))
    for width in _WIDTHS:
        kind = ir.VectorType(DOUBLE, width)
        vector, write = _begin(stage.builder.module, f"{name}_{width}", kind, n_operands)
        results = kind(ir.Undefined)
        for lane in map(ir.IntType(32), range(width)):
            operands = [write.extract_element(operand, lane) for operand in vector.args]
            results = write.insert_element(results, write.call(scalar, operands), lane)
        write.ret(results)


def lane_by_lane(function: Function) -> Function:
    """Do as `elementwise` does, for a module-level function without side effects."""
    kernel = numba.njit(**OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
    name = f"{function.__module__}.{function.__name__}".replace(".", "_")

    def staged(*operands: Value) -> Value:
        stage = operands[0].stage
        module = stage.builder.module
        if name not in module.globals:
            _define(stage, kernel, name, len(operands))
        call = stage.builder.call(module.globals[name], [operand.code for operand in operands])
        forms = (f"_ZGV_LLVM_N{w}{'v' * len(operands)}_{name}({name}_{w})" for w in _WIDTHS)
        set.add(call.attributes, f'"vector-function-abi-variant"="{",".join(forms)}"')
        return Value(stage, call)

    return lift(staged)(elementwise(function))
