"""Digests of models and priors that are the same in every process.

Code is described by its bytecode, which is what really runs, and also by its syntax tree, which
is the same in every version of Python. Comments, docstrings, layout and file names count in
neither. What installed packages define is described by name.
"""

import ast
import dis
import functools
import hashlib
import json
import linecache
import numbers
import re
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

_LIBRARIES = {"sqmc", "numpy", "scipy", "numba", "pandas"}
_UNUSED_SYNTAX = {"annotation", "returns", "type_comment", "decorator_list", "kind", "ctx"}
_SPECIAL_METHODS = {"__call__", "__post_init__", "__getitem__", "__getattr__"}
_NUMERIC = (float, int, np.ndarray)


def _syntax(node: Any) -> Any:
    """Describe a tree without its empty fields, which new versions of Python add."""
    if isinstance(node, list):
        texts = (item for item in node if not _is_docstring(item))
        return [_syntax(item) for item in texts]
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = sorted(item for item in ast.iter_fields(node) if item[0] not in _UNUSED_SYNTAX)
    kept = [[name, _syntax(value)] for name, value in fields if value is not None and value != []]
    return [type(node).__name__, *kept]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _source(function: types.FunctionType) -> Any:
    """Describe the definitions that start on a function's first line; None without its file."""
    code = function.__code__
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except (SyntaxError, ValueError):
        return None
    return [
        _syntax([node.args, node.body])
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
        == code.co_firstlineno
    ]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)


def _bytecode(code: types.CodeType) -> Any:
    """Describe instructions by their arguments' values. No instruction loads the docstring."""
    listed: list[dis.Instruction] = []
    places = {}
    for instruction in dis.get_instructions(code):
        places[instruction.offset] = len(listed)
        if instruction.opname not in ("NOP", "EXTENDED_ARG"):  # These come and go with layout.
            listed.append(instruction)

    def argument(instruction: dis.Instruction) -> Any:
        value = instruction.argval
        if instruction.opcode in dis.hasconst:  # Python 3.11 does not look up keywords' names.
            value = code.co_consts[instruction.arg or 0]
        if instruction.opcode in dis.hasjrel:
            return places[value]
        if isinstance(value, types.CodeType):
            return _bytecode(value)
        return sorted(map(ascii, value)) if isinstance(value, frozenset) else ascii(value)

    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [names, [[instruction.opname, argument(instruction)] for instruction in listed]]


class _Describer:
    """Turns an object, and all of the user's code that it reaches, into plain lists."""

    def __init__(self, portable: bool, own_packages: set[str]) -> None:
        self.portable, self.own_packages = portable, own_packages
        self.complete = True
        self._open: list[int] = []

    def _is_library(self, module_name: Any) -> bool:
        package = str(module_name).partition(".")[0]
        if package in _LIBRARIES or package in self.own_packages:
            return package in _LIBRARIES
        folders = PurePath(getattr(sys.modules.get(package), "__file__", None) or "").parts
        installed = "site-packages" in folders or "dist-packages" in folders
        return installed or package in sys.stdlib_module_names

    def __call__(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, numbers.Real | np.bool_):
            whole = isinstance(value, numbers.Integral) or float(value).is_integer()
            return int(value) if whole else repr(float(value))  # type: ignore[arg-type]
        if id(value) in self._open:
            return "itself"
        self._open.append(id(value))
        try:
            return self._compound(value, names)
        finally:
            self._open.pop()

    def _compound(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, types.ModuleType):
            if self._is_library(value.__name__):
                return value.__name__
            return self({name: vars(value)[name] for name in names if name in vars(value)}, names)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, Mapping):
            pairs = [[self(key), self(item, names)] for key, item in value.items()]
            return sorted(pairs, key=json.dumps)
        if isinstance(value, list | tuple):
            return [self(item, names) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(self, value), key=json.dumps)
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype.kind not in "biuf":
                return self(array.tolist())
            plain = np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8")
            return [array.shape, hashlib.sha256(plain.tobytes()).hexdigest()]
        if isinstance(value, types.MethodType):
            return [self(value.__func__), self(value.__self__)]
        if isinstance(value, functools.partial):
            return self([value.func, value.args, value.keywords])
        if isinstance(value, types.FunctionType) and not self._is_library(
            value.__globals__.get("__name__")
        ):
            return self._function(value)
        if self._is_library(type(value).__module__):
            for inner in ("py_func", "__wrapped__", "fget", "func", "pyfunc"):
                if callable(getattr(value, inner, None)):
                    return self(getattr(value, inner))
            if callable(value) and isinstance(getattr(value, "__name__", None), str):
                return value.__name__
        return self._instance(value)

    def _function(self, function: types.FunctionType) -> Any:
        code = _source(function) if self.portable else _bytecode(function.__code__)
        self.complete &= bool(code)
        named = [one for one in _instructions(function.__code__) if one.opcode in dis.hasname]
        names = tuple(sorted({one.argval for one in named}))
        loaded = {one.argval for one in named if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {name: function.__globals__[name] for name in loaded & function.__globals__.keys()}
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        used |= {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
        return [code, self([used, function.__defaults__, function.__kwdefaults__], names)]

    def _class(self, kind: type) -> Any:
        described: list[Any] = []
        for base in kind.__mro__:
            if self._is_library(base.__module__):
                return [*described, base.__name__]
            fields = getattr(base, "__dataclass_fields__", {})
            members = {
                name: member
                for name, member in vars(base).items()
                if name in _SPECIAL_METHODS or not name.startswith(("__", "_abc_"))
                if name not in fields or "ClassVar" in str(fields[name].type)
            }
            described.append(self(members))
        return described

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        slots = [
            name
            for base in kind.__mro__
            for name, member in vars(base).items()
            if isinstance(member, types.MemberDescriptorType)
        ]
        # Cached values, and the private state of such things as loggers, come and go with use.
        hidden = "_" if kind.__module__.partition(".")[0] in sys.stdlib_module_names else "__"
        state = {
            name: getattr(value, name, None)
            for name in [*getattr(value, "__dict__", ()), *slots]
            if not name.startswith(hidden)
            if not isinstance(getattr(kind, name, None), functools.cached_property)
        }
        if any(base.__module__.startswith("scipy.stats") for base in kind.__mro__):
            if hasattr(value, "dist") and hasattr(value, "kwds"):
                return self([value.dist, value.args, value.kwds])
            if hasattr(value, "icdf"):
                with np.printoptions(floatmode="unique", threshold=sys.maxsize):
                    return repr(value)
            if kind.__name__ == "multivariate_normal_frozen":
                state = {"mean": value.mean, "cov": value.cov}
            if hasattr(value, "freeze"):  # The rest is code that SciPy generates.
                state = {name: item for name, item in state.items() if isinstance(item, _NUMERIC)}
        if not hasattr(value, "__dict__") and hidden == "_":
            return re.sub(r" at 0x\w+", "", repr(value))
        return [self(kind), self(state)]


def digest(value: Any, *owners: Any) -> tuple[str, str | None]:
    """Return a digest for this version of Python, and one for any version if it can be made.

    The packages that define ``owners`` count as the user's own, even if they are installed.
    """
    packages = {str(getattr(owner, "__module__", "")).partition(".")[0] for owner in owners}
    digests = []
    for portable in (False, True):
        describe = _Describer(portable, packages - sys.stdlib_module_names)
        digests.append(hashlib.sha256(json.dumps(describe(value)).encode()).hexdigest())
    return digests[0], digests[1] if describe.complete else None
