"""What each of Python's instructions does to the stack and the variables, other than jump.

Bytecode is read, and not source, because it is what really runs: a model typed at a prompt, or sent
to a worker, has no source. This covers Python 3.11 to 3.14.
"""

import dis
import operator
import sys
import types
from collections.abc import Callable
from typing import Any

from sqmc.statespace.compilation.tracing.merging import Unsettled
from sqmc.statespace.compilation.tracing.recorder import Impure, Untraceable

_VERSION = sys.version_info[:2]
#: Stands where CPython has a null pointer.
NULL = type("Null", (), {"__slots__": ()})()
#: The hidden variable in which a generator gathers what it yields.
YIELDED = ".yielded"
_NAMES = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "//": "floordiv", "%": "mod"}
_NAMES |= {"**": "pow", "@": "matmul", "&": "and", "|": "or", "^": "xor"}
_NAMES |= {"<<": "lshift", ">>": "rshift"}
_OPERATORS = {sign: getattr(operator, f"__{name}__") for sign, name in _NAMES.items()}
_OPERATORS |= {f"{sign}=": getattr(operator, f"i{name}") for sign, name in _NAMES.items()}
_OPERATORS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS |= {"==": operator.eq, "!=": operator.ne, "[]": operator.getitem}
_FUNCTION_PARTS = {8: "__closure__", 16: None, 4: None, 2: "__kwdefaults__", 1: "__defaults__"}
# These change nothing that compiled code does, so entering them can be left out.
_IDLE_CONTEXTS = ("errstate", "catch_warnings", "nullcontext")


class Frame:
    """One way through a function, as far as it has got."""

    def __init__(self, graph: Any, function: Any, variables: dict[str, Any]) -> None:
        self.graph, self.function, self.variables = graph, function, variables
        self.stack: list[Any] = []
        self.keyword_names: tuple[str, ...] = ()

    def take(self, count: int) -> list[Any]:
        taken = self.stack[len(self.stack) - count :]
        del self.stack[len(self.stack) - count :]
        return taken

    def apply(self, function: Any, count: int, *more: Any) -> None:
        """Replace the top of the stack with a function of it."""
        self.stack.append(self.graph.call(function, [*self.take(count), *more]))

    def do(self, function: Any, *arguments: Any) -> Any:
        return self.graph.call(function, arguments)

    def load(self, name: str) -> Any:
        value = self.variables.get(name, NULL)
        if value is Unsettled:
            raise Untraceable(f"{name} changes its type or size in a loop whose length varies")
        if value is NULL:
            raise LookupError(f"{name} has no value")
        return value

    def store(self, name: str) -> None:
        self.variables[name] = self.stack.pop()
        if self.variables[name] is NULL:
            del self.variables[name]

    def call(self, arguments: list[Any], keywords: dict[str, Any]) -> None:
        # Versions differ in the order of a callable and its null, or its first argument.
        function, *first = (one for one in self.take(2) if one is not NULL)
        if function is super and not arguments:
            owner = self.variables[self.function.__code__.co_varnames[0]]
            owner = owner.cell_contents if type(owner) is types.CellType else owner
            arguments = [self.variables["__class__"].cell_contents, owner]
        self.stack.append(self.graph.call(function, [*first, *arguments], keywords))


Step = Callable[[Frame, dis.Instruction], Any]
STEPS: dict[str, Step] = {}


def _step(*names: str) -> Callable[[Step], Step]:
    def register(function: Step) -> Step:
        STEPS.update(dict.fromkeys(names, function))
        return function

    return register


def _each(step: dis.Instruction) -> tuple[str, ...]:
    return step.argval if type(step.argval) is tuple else (step.argval,)


def _count(step: dis.Instruction) -> int:
    return step.arg or 0


@_step("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_FAST_BORROW", "LOAD_CLOSURE")
@_step("LOAD_FAST_LOAD_FAST", "LOAD_FAST_BORROW_LOAD_FAST_BORROW")
def _load(frame: Frame, step: dis.Instruction) -> None:
    frame.stack += map(frame.load, _each(step))


@_step("STORE_FAST", "STORE_FAST_STORE_FAST")
def _store(frame: Frame, step: dis.Instruction) -> None:
    for name in _each(step):
        frame.store(name)


@_step("STORE_FAST_LOAD_FAST")
def _store_and_load(frame: Frame, step: dis.Instruction) -> None:
    frame.store(step.argval[0])
    frame.stack.append(frame.load(step.argval[1]))


@_step("MAKE_CELL")
def _make_cell(frame: Frame, step: dis.Instruction) -> None:
    value = frame.variables.get(step.argval, NULL)
    frame.variables[step.argval] = types.CellType(*([] if value is NULL else [value]))


@_step("LOAD_DEREF")
def _load_cell(frame: Frame, step: dis.Instruction) -> None:
    value = frame.variables[step.argval].cell_contents
    frame.stack.append(frame.graph.wrap(value))


@_step("LOAD_GLOBAL")
def _load_global(frame: Frame, step: dis.Instruction) -> None:
    name, function = step.argval, frame.function
    scope = function.__globals__ if name in function.__globals__ else function.__builtins__
    frame.stack += [NULL] * (_count(step) & 1)
    frame.stack.append(frame.graph.outside(scope[name]))


@_step("STORE_GLOBAL", "DELETE_GLOBAL")
def _store_global(frame: Frame, step: dis.Instruction) -> None:
    raise Impure(f"it changes the global {step.argval}")


@_step("LOAD_ATTR", "LOAD_METHOD")
def _load_attribute(frame: Frame, step: dis.Instruction) -> None:
    frame.apply(getattr, 1, step.argval)
    if step.opname == "LOAD_METHOD" or (_VERSION >= (3, 12) and _count(step) & 1):
        frame.stack.append(NULL)


@_step("LOAD_SUPER_ATTR")
def _load_inherited(frame: Frame, step: dis.Instruction) -> None:
    function, *arguments = frame.take(3)
    frame.stack.append(frame.do(getattr, function(*arguments), step.argval))
    frame.stack += [NULL] * (_count(step) & 1)


@_step("STORE_SUBSCR")
def _store_item(frame: Frame, step: dis.Instruction) -> None:
    value, container, index = frame.take(3)
    frame.do(operator.setitem, container, index, value)


@_step("STORE_SLICE", "BINARY_SLICE")
def _slice(frame: Frame, step: dis.Instruction) -> None:
    frame.stack.append(slice(*frame.take(2)))
    STEPS["STORE_SUBSCR" if step.opname == "STORE_SLICE" else "BINARY_SUBSCR"](frame, step)


@_step("IS_OP", "CONTAINS_OP")
def _test(frame: Frame, step: dis.Instruction) -> None:
    a, b = frame.take(2)
    is_identity = step.opname == "IS_OP"
    result = frame.do(operator.is_, a, b) if is_identity else frame.do(operator.contains, b, a)
    frame.stack.append(frame.do(operator.not_, result) if step.arg else result)


@_step("SWAP")
def _swap(frame: Frame, step: dis.Instruction) -> None:
    stack, depth = frame.stack, _count(step)
    stack[-1], stack[-depth] = stack[-depth], stack[-1]


@_step("UNPACK_SEQUENCE", "UNPACK_EX")
def _unpack(frame: Frame, step: dis.Instruction) -> None:
    items = frame.do(tuple, frame.stack.pop())
    if type(items) is not tuple:
        raise Untraceable("the length of what is unpacked depends on the state or the time")
    size, items = _count(step), list(map(frame.graph.wrap, items))
    if step.opname == "UNPACK_EX":
        before, end = size & 255, max(len(items) - (size >> 8), 0)
        items, size = [*items[:before], items[before:end], *items[end:]], before + 1 + (size >> 8)
    if len(items) != size:
        raise ValueError(f"{len(items)} values are unpacked into {size} names")
    frame.stack += reversed(items)


@_step("BUILD_MAP", "BUILD_CONST_KEY_MAP")
def _build_map(frame: Frame, step: dis.Instruction) -> None:
    if step.opname == "BUILD_MAP":
        items = frame.take(2 * _count(step))
        keys, values = items[::2], items[1::2]
    else:
        *values, keys = frame.take(_count(step) + 1)
    frame.stack.append(dict(zip(keys, values, strict=True)))


def _adding(method: str, count: int = 1) -> Step:
    def add(frame: Frame, step: dis.Instruction) -> None:
        items = frame.take(count)
        frame.do(getattr(frame.stack[-_count(step)], method), *items)

    return add


@_step("CALL", "CALL_KW")
def _call(frame: Frame, step: dis.Instruction) -> None:
    names = frame.stack.pop() if step.opname == "CALL_KW" else frame.keyword_names
    frame.keyword_names, keywords = (), dict(zip(names, frame.take(len(names)), strict=True))
    frame.call(frame.take(_count(step) - len(names)), keywords)


@_step("CALL_FUNCTION_EX")
def _call_with_stars(frame: Frame, step: dis.Instruction) -> None:
    keywords = frame.stack.pop() if _VERSION >= (3, 14) or _count(step) & 1 else NULL
    arguments = list(frame.do(tuple, frame.stack.pop()))
    frame.call(arguments, {} if keywords is NULL else dict(keywords))


def _with_parts(frame: Frame, code: Any, parts: dict[Any, Any]) -> None:
    scope, cells = frame.function.__globals__, parts.get("__closure__")
    function = types.FunctionType(code, scope, None, parts.get("__defaults__"), cells)
    function.__kwdefaults__ = parts.get("__kwdefaults__")
    frame.graph.made_here.add(code)
    frame.stack.append(function)


@_step("MAKE_FUNCTION")
def _make_function(frame: Frame, step: dis.Instruction) -> None:
    code = frame.stack.pop()
    parts = {"__closure__": tuple(types.CellType() for _ in code.co_freevars)}
    for flag, name in _FUNCTION_PARTS.items():
        if _count(step) & flag:
            parts[name or ""] = frame.stack.pop()
    _with_parts(frame, code, parts)


@_step("SET_FUNCTION_ATTRIBUTE")
def _set_function_part(frame: Frame, step: dis.Instruction) -> None:
    part, function = frame.take(2)
    parts = {name: getattr(function, name) for name in _FUNCTION_PARTS.values() if name}
    _with_parts(frame, function.__code__, parts | {_FUNCTION_PARTS[_count(step)] or "": part})


@_step("CALL_INTRINSIC_1")
def _intrinsic(frame: Frame, step: dis.Instruction) -> None:
    functions = {"INTRINSIC_LIST_TO_TUPLE": tuple, "INTRINSIC_UNARY_POSITIVE": operator.pos}
    frame.apply(functions[step.argrepr], 1)


@_step("RETURN_GENERATOR")
def _start_generator(frame: Frame, step: dis.Instruction) -> None:
    frame.variables[YIELDED] = []
    frame.stack.append(None)


@_step("YIELD_VALUE")
def _yield(frame: Frame, step: dis.Instruction) -> None:
    frame.variables[YIELDED].append(frame.stack.pop())
    frame.stack.append(None)


@_step("BEFORE_WITH", "LOAD_SPECIAL")
def _enter(frame: Frame, step: dis.Instruction) -> None:
    if type(frame.stack.pop()).__name__ not in _IDLE_CONTEXTS:
        raise Untraceable("a with statement cannot be traced")
    frame.stack += [lambda *ignored: None, None if step.opname == "BEFORE_WITH" else NULL]


@_step("FORMAT_VALUE", "FORMAT_SIMPLE", "FORMAT_WITH_SPEC")
def _format(frame: Frame, step: dis.Instruction) -> None:
    convert, has_spec = step.argval or (None, step.opname == "FORMAT_WITH_SPEC")
    value, *specification = frame.take(1 + has_spec)
    frame.stack.append(frame.do(format, convert(value) if convert else value, *specification))


@_step("IMPORT_NAME")
def _import(frame: Frame, step: dis.Instruction) -> None:
    level, names = frame.take(2)
    frame.stack.append(__import__(step.argval, frame.function.__globals__, None, names, level))


def _applying(function: Any, count: int = 1) -> Step:
    return lambda frame, step: frame.apply(function, count)


def _building(build: Callable[[list[Any]], Any]) -> Step:
    return lambda frame, step: frame.stack.append(build(frame.take(_count(step))))


def _constant(frame: Frame, step: dis.Instruction) -> Any:
    return frame.function.__code__.co_consts[step.arg]


_IDLE = ("NOP", "RESUME", "PRECALL", "EXTENDED_ARG", "COPY_FREE_VARS", "NOT_TAKEN")
STEPS |= dict.fromkeys(_IDLE, lambda frame, step: None)
STEPS |= {
    "LOAD_CONST": lambda frame, step: frame.stack.append(step.argval),
    "LOAD_SMALL_INT": lambda frame, step: frame.stack.append(step.arg),
    "LOAD_ASSERTION_ERROR": lambda frame, step: frame.stack.append(AssertionError),
    "LOAD_COMMON_CONSTANT": lambda frame, step: frame.stack.append(
        (AssertionError, NotImplementedError, tuple, all, any)[_count(step)]
    ),
    "LOAD_FAST_AND_CLEAR": lambda f, step: f.stack.append(f.variables.pop(step.argval, NULL)),
    "DELETE_FAST": lambda frame, step: frame.variables.pop(step.argval),
    "STORE_DEREF": lambda f, step: setattr(
        f.variables[step.argval], "cell_contents", f.stack.pop()
    ),
    "STORE_ATTR": lambda f, step: f.do(setattr, f.stack.pop(), step.argval, f.stack.pop()),
    "DELETE_SUBSCR": lambda frame, step: frame.do(operator.delitem, *frame.take(2)),
    "IMPORT_FROM": lambda f, step: f.stack.append(f.do(getattr, f.stack[-1], step.argval)),
    "PUSH_NULL": lambda frame, step: frame.stack.append(NULL),
    "POP_TOP": lambda frame, step: frame.stack.pop(),
    "POP_ITER": lambda frame, step: frame.stack.pop(),
    "END_FOR": lambda frame, step: frame.take(2 if _VERSION == (3, 12) else 1),
    "COPY": lambda frame, step: frame.stack.append(frame.stack[-_count(step)]),
    "KW_NAMES": lambda frame, step: setattr(frame, "keyword_names", _constant(frame, step)),
    "BINARY_OP": lambda frame, step: frame.apply(_OPERATORS[step.argrepr], 2),
    "COMPARE_OP": lambda frame, step: frame.apply(_OPERATORS[step.argval], 2),
    "CONVERT_VALUE": lambda frame, step: frame.apply(step.argval, 1),
    "BINARY_SUBSCR": _applying(operator.getitem, 2),
    "UNARY_NEGATIVE": _applying(operator.neg),
    "UNARY_POSITIVE": _applying(operator.pos),
    "UNARY_INVERT": _applying(operator.invert),
    "UNARY_NOT": _applying(operator.not_),
    "TO_BOOL": _applying(bool),
    "GET_ITER": _applying(iter),
    "LIST_TO_TUPLE": _applying(tuple),
    "BUILD_TUPLE": _building(tuple),
    "BUILD_LIST": _building(list),
    "BUILD_SET": _building(set),
    "BUILD_STRING": _building("".join),
    "BUILD_SLICE": _building(lambda ends: slice(*ends)),
    "LIST_APPEND": _adding("append"),
    "LIST_EXTEND": _adding("extend"),
    "SET_ADD": _adding("add"),
    "MAP_ADD": _adding("__setitem__", 2),
    **dict.fromkeys(("SET_UPDATE", "DICT_UPDATE", "DICT_MERGE"), _adding("update")),
}
