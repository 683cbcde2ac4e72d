"""Finds the methods and the numbers that a model's loops can use.

The methods are traced, and their graph is filed under a fingerprint. The numbers travel as data,
and a change in them never forces a compilation.
"""

import copy
import dataclasses
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sqmc.compiler.reach import names_in
from sqmc.statespace.parameters import as_numbers
from sqmc.statespace.structure import METHODS

_DEEPEST_NESTING = 4
#: By class, the attributes that its methods reach without naming them, as through a helper.
_also_read: weakref.WeakKeyDictionary[type, tuple[str, ...]] = weakref.WeakKeyDictionary()


class Scope(NamedTuple):
    """What a model's methods use."""

    #: The methods, by name.
    methods: dict[str, Any]
    #: The numeric fields, class constants and properties, by name, and the floats within `others`.
    data: dict[str, Any]
    #: The other attributes, such as text, functions, dictionaries and laws.
    others: dict[str, Any]
    #: What to fingerprint: names, each followed by what it stands for.
    code: tuple[Any, ...]
    #: The names that were looked for, beyond those in the methods.
    extra: tuple[str, ...]


def with_floats_replaced(value: Any, name: str, replace: Callable[[str, Any], Any]) -> Any:
    """Return a copy of a container, with a function of each float's name and value in its place."""
    kind = type(value)
    if kind in (float, np.float64) or (kind is np.ndarray and value.dtype == float):
        return replace(name, value)
    if name.count("/") >= _DEEPEST_NESTING:
        return value

    def replaced(items: Iterable[Any]) -> list[Any]:
        return [with_floats_replaced(one, f"{name}/{i}", replace) for i, one in enumerate(items)]

    if kind is dict:
        return dict(zip(value, replaced(value.values()), strict=True))
    if kind is list or isinstance(value, tuple):
        return kind(*replaced(value)) if hasattr(value, "_fields") else kind(replaced(value))
    is_record = kind is types.SimpleNamespace or dataclasses.is_dataclass(kind)
    if is_record and hasattr(value, "__dict__") and not hasattr(value, "simulate"):
        other = copy.copy(value)
        vars(other).update(zip(vars(value), replaced(vars(value).values()), strict=True))
        return other
    return value


def also_read(model: Any, name: str) -> None:
    """Have later scopes of a model's class take in an attribute, and all its fields too."""
    known = _also_read.get(type(model), ())
    _also_read[type(model)] = tuple(dict.fromkeys([*known, name, *model.__dataclass_fields__]))


def find_scope(model: Any, extra: tuple[str, ...] | None = None) -> Scope:
    """Follow the names in a model's methods to its helper methods and its data."""
    extra = _also_read.get(type(model), ()) if extra is None else extra
    methods: dict[str, Any] = {}
    others: dict[str, Any] = {}
    data: dict[str, Any] = {}
    code: list[Any] = []
    own = vars(model)
    attributes: dict[str, Any] = {}
    for base in type(model).__mro__[-2::-1]:
        attributes |= vars(base).copy()
    attributes |= own
    pending = [*extra, *METHODS]

    def take_out(key: str, number: Any) -> str:
        data[key] = as_numbers(number)
        return key

    while pending:
        if (name := pending.pop()) not in attributes:
            continue
        attribute = attributes.pop(name)
        if type(attribute) is float:
            data[name] = attribute
        elif isinstance(attribute, types.FunctionType) and name not in own:
            methods[name] = attribute
            code += name, attribute
            pending += names_in(attribute.__code__).all
        elif isinstance(attribute, classmethod):
            methods[name] = attribute
            code += name, type(model)
        elif (value := getattr(model, name)) is None:
            data[name] = None
        elif (numbers := as_numbers(value)) is not None:
            data[name] = numbers
            if type(value) not in (np.ndarray, float, int, bool):  # A tuple times 2 is longer.
                code += name, type(value).__name__
        else:
            others[name] = value
            code += name, "other", with_floats_replaced(value, name, take_out)
    return Scope(methods, data, others, tuple(code), extra)
