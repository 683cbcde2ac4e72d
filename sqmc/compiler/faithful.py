"""Compiler passes that give the user's arithmetic the meaning that it has in Python.

In numba ``2 ** -1`` is 0, integers wrap round, ``1 // 0`` is 0, ``int(nan)`` is any number, and
``max`` has its own view of NaN. Here each gives Python's answer, or raises.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import compiler, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import IRProcessing

from sqmc.compiler import guards, jit
from sqmc.compiler.extension import define_function
from sqmc.compiler.staging import Stage, select
from sqmc.compiler.tuples import shape_of, unpack

_BITWISE = (operator.and_, operator.or_, operator.xor, operator.lshift, operator.rshift)


def as_pass(rewrite: Callable[[Any], None]) -> Any:
    """Make a compiler pass of a function that takes the compiler's state."""

    class Pass(FunctionPass):
        _name = f"sqmc{rewrite.__name__}"

        def __init__(self) -> None:
            FunctionPass.__init__(self)

        def run_pass(self, state: Any) -> bool:
            state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
            rewrite(state)
            state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
            return True

    return register_pass(mutates_CFG=False, analysis_only=False)(Pass)


def _global_in(function: Any, variable: Any) -> Any:
    """Return the global, or the attribute of one, that a variable is sure to hold, else None."""
    source = ir_utils.guard(ir_utils.get_definition, function, variable)
    if getattr(source, "op", None) == "getattr":
        return getattr(_global_in(function, source.value), source.attr, None)
    return source.value if isinstance(source, ir.Global | ir.FreeVar) else None


def operation_of(function: Any, value: Any) -> tuple[Any, Sequence[Any]]:
    """Return the operator or known function that an expression applies, and its operands."""
    kind = value.op if isinstance(value, ir.Expr) else None
    if kind == "binop":
        return value.fn, (value.lhs, value.rhs)
    if kind == "inplace_binop":
        return value.immutable_fn, (value.lhs, value.rhs)
    if kind == "unary":
        return value.fn, (value.value,)
    if kind == "call" and not (value.kws or value.vararg):
        found = _global_in(function, value.func)
        if callable(found) and type(found).__hash__ is not None:
            return found, value.args
    return None, ()


def assignments(function: Any) -> list[Any]:
    """Return every assignment in a function."""
    return [one for block in function.blocks.values() for one in block.find_insts(ir.Assign)]


def _as_base(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def _type_base(kind: Any) -> Any:
    if isinstance(kind, types.Integer | types.Boolean):
        return types.float64
    return None if isinstance(kind, types.Array) and kind.dtype not in types.real_domain else kind


def _emit_base(stage: Stage, signature: Any, arguments: Any) -> Any:
    base = stage.context.cast(stage.builder, arguments[0], signature.args[0], signature.return_type)
    stage.context.nrt.incref(stage.builder, signature.return_type, base)
    return base


define_function(_as_base, _type_base, _emit_base)


def _add_call(body: list[Any], callee: Any, operands: Sequence[Any], state: Any = None) -> Any:
    """Add the statements of a call and return its result. After typing, give the ``state``."""
    scope, place = operands[0].scope, operands[0].loc
    function, result = scope.make_temp(place), scope.make_temp(place)
    call = ir.Expr.call(function, list(operands), (), place)
    body.append(ir.Assign(ir.Global(callee.__name__, callee, place), function, place))
    body.append(ir.Assign(call, result, place))
    if state is not None:
        kind = state.typemap[function.name] = state.typingctx.resolve_value_type(callee)
        operand_types = tuple(state.typemap[operand.name] for operand in operands)
        state.calltypes[call] = state.typingctx.resolve_function_type(kind, operand_types, {})
        state.typemap[result.name] = state.calltypes[call].return_type
    return result


def _exact_variables(function: Any) -> set[str]:
    """Return the variables that go into a remainder, a bit pattern, a range or an index."""
    pending: list[Any] = []
    for statement in assignments(function):
        operation, operands = operation_of(function, statement.value)
        if operation in (operator.mod, operator.floordiv, divmod):
            pending += operands[:1]
        elif operation in (*_BITWISE, range):
            pending += operands
        elif isinstance(statement.value, ir.Expr) and statement.value.op == "getitem":
            pending.append(statement.value.index)
    found = set()
    while pending:
        name = pending.pop().name
        if name in found:
            continue
        found.add(name)
        for source in function._definitions[name]:
            operation, operands = operation_of(function, source)
            if isinstance(source, ir.Var):
                pending.append(source)
            elif operation in (operator.add, operator.sub, operator.mul, operator.neg):
                pending += operands
    return found


@as_pass
def _real_powers(state: Any) -> None:
    """Make the integer base of a power a float, unless every digit of the result matters."""
    function = state.func_ir
    exact = _exact_variables(function)
    for block in function.blocks.values():
        body: list[Any] = []
        for statement in block.body:
            if isinstance(statement, ir.Assign) and statement.target.name not in exact:
                value = statement.value
                operation, operands = operation_of(function, value)
                if operation in (operator.pow, pow):
                    base = _add_call(body, _as_base, operands[:1])
                    if value.op == "call":
                        value.args = [base, *operands[1:]]
                    else:
                        value.lhs = base
            body.append(statement)
        block.body = body


def _extreme(beats: Callable[[Any, Any], Any]) -> Any:
    """Return ``max`` or ``min`` as Python has it: the first number that no later one beats."""

    def extreme(*operands: Any) -> None:
        """Exists only in compiled code."""

    def emit(stage: Stage, signature: Any, arguments: Any) -> Any:
        operands = [unpack(stage, *pair) for pair in zip(signature.args, arguments, strict=True)]
        values = np.array(operands, dtype=object).flat
        return functools.reduce(lambda a, b: select(beats(b, a), b, a), values).code

    define_function(extreme, lambda *kinds: types.float64, emit)
    return extreme


_EXTREMES = {max: _extreme(operator.gt), min: _extreme(operator.lt)}


def _is_signed_64(kind: Any) -> bool:
    """Whether every value of a type fits in an int64."""
    whole = isinstance(kind, types.Integer | types.Boolean)
    return whole and types.unliteral(kind) != types.uint64


def _is_float_choice(signature: Any, kinds: list[Any]) -> bool:
    return signature.return_type == types.float64 and None not in map(shape_of, kinds)


@as_pass
def _python_arithmetic(state: Any) -> None:
    """Put a guard before each operation on integers, and replace ``max`` and ``min``."""
    function = state.func_ir
    for block in function.blocks.values():
        body: list[Any] = []
        for statement in block.body:
            value = statement.value if isinstance(statement, ir.Assign) else None
            operation, operands = operation_of(function, value)
            kinds = [state.typemap[operand.name] for operand in operands]
            if operation in guards.ON_INTEGERS and all(map(_is_signed_64, kinds)):
                _add_call(body, guards.ON_INTEGERS[operation], operands, state)
            elif operation in guards.ON_FLOATS and kinds == [types.float64]:
                _add_call(body, guards.ON_FLOATS[operation], operands, state)
            elif operation in _EXTREMES and _is_float_choice(state.calltypes[value], kinds):
                statement.value = _add_call(body, _EXTREMES[operation], operands, state)
            body.append(statement)
        block.body = body


class FaithfulCompiler(compiler.CompilerBase):
    """numba's usual pipeline, with passes added. Of each list, the last runs first."""

    before_typing: tuple[Any, ...] = (_real_powers,)
    after_typing: tuple[Any, ...] = (_python_arithmetic,)

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        for extra in self.before_typing:
            pipeline.add_pass_after(extra, IRProcessing)
        for extra in self.after_typing:
            pipeline.add_pass_after(extra, NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]


#: The options for the user's functions. With bounds checked, a bad index reads no stray memory.
OPTIONS = {**jit.OPTIONS, "boundscheck": True, "pipeline_class": FaithfulCompiler}
