"""Reads users' classes and functions, whose annotations may name what was never imported.

From Python 3.14 an annotation is worked out only when read, so ``TYPE_CHECKING`` may hide a name.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

if sys.version_info >= (3, 14):
    from annotationlib import Format, ForwardRef, get_annotations


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return a function's parameters by name."""
    if sys.version_info >= (3, 14):
        return inspect.signature(function, annotation_format=Format.FORWARDREF).parameters
    return inspect.signature(function).parameters


def annotations_of(kind: type) -> dict[str, Any]:
    """Return a class's own annotations, as text where they cannot be worked out."""
    if sys.version_info >= (3, 14):
        found = get_annotations(kind, format=Format.FORWARDREF)
        texts = get_annotations(kind, format=Format.STRING)
        return {key: texts[key] if type(own) is ForwardRef else own for key, own in found.items()}
    return dict(inspect.get_annotations(kind))
