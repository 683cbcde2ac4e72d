"""Reads parameter values from ``-p`` and ``--params``. Nothing is evaluated."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from sqmc.statespace.model import Model, check_names

_WORDS = {"true": True, "false": False}
#: How `report.to_json` writes the infinities.
_INFINITIES = ("Infinity", "-Infinity")


def _number(text: str) -> int | float:
    try:
        return int(text)
    except ValueError:
        return float(text)


def _nested(text: str) -> Any:
    """Read a number, or lists of them in brackets. Unlike JSON, this takes ``.5`` and ``inf``."""
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")):
        return _number(text)
    items = [""]
    depth = 0
    for character in text[1:-1]:
        depth += (character == "[") - (character == "]")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [_nested(item) for item in items]


def read_value(text: str) -> Any:
    """Return the number, vector or matrix that a text spells. Raises ValueError if it is none."""
    text = text.strip()
    if ";" in text:
        return [_nested(f"[{row}]") for row in text.split(";")]
    if "," in text and not text.startswith("["):
        return _nested(f"[{text}]")
    return _WORDS[text.lower()] if text.lower() in _WORDS else _nested(text)


def _setting(model_class: type[Model], item: str) -> tuple[str, Any]:
    name, equals, text = (part.strip() for part in item.partition("="))
    if not equals:
        raise ValueError(f"-p takes NAME=VALUE with no spaces, as in -p phi=0.9, not {item!r}.")
    check_names(model_class, [name])
    field = model_class.__dataclass_fields__[name]
    if field.type in (str, "str") or isinstance(field.default, str):
        return name, text
    try:
        return name, read_value(text)
    except (ValueError, RecursionError):
        advice = "Give a number, a vector such as 1,2 or a matrix such as '[[1,0],[0,1]]'."
        if "=" in text:
            advice = "Give each parameter its own -p."
        raise ValueError(f"-p {name}: cannot read {text!r}. {advice}") from None


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    return float(value) if value in _INFINITIES else value


def read_params(filename: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the values in a ``--params`` file, and whatever else it says of their command."""
    if filename is None:
        return {}, {}
    advice = 'Give the output of --json, or an object such as {"phi": 0.9}.'
    try:
        content = json.loads(Path(filename).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"--params {filename} is not JSON ({error}). {advice}") from None
    facts = {}
    if isinstance(content, dict) and isinstance(content.get("params"), dict):
        facts, content = content, content["params"]
    if not isinstance(content, dict):
        raise ValueError(f"--params {filename} holds no parameters. {advice}")
    return {name: _decoded(value) for name, value in content.items()}, facts


def given_parameters(
    model_class: type[Model], values: dict[str, Any], options: Namespace
) -> dict[str, Any]:
    """Return the values from ``--params``, overridden by those of ``-p``."""
    check_names(model_class, values)
    settings = [_setting(model_class, item) for item in options.param]
    names = [name for name, _ in settings]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"-p sets {name} twice. Set it once.")
    return values | dict(settings)
