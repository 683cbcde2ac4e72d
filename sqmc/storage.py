"""Pickles a result as its public name, a format version and a dict of plain data.

Such a pickle names no module but this one, so classes can move. A field added later needs only a
default. A change to what a field means needs a new `VERSION`, and a step in `migration.upgrade`.
"""

import contextlib
import dataclasses
import pickle
import pkgutil
import sys
from typing import Any

from sqmc import migration

VERSION = 1


class Stored:
    """The base of every result that may be pickled."""

    def _state(self) -> dict[str, Any]:
        """Return what is stored: plain data, models and other public objects."""
        return dict(vars(self))

    def _load(self, state: dict[str, Any]) -> None:
        """Fill a blank instance. A field that the state lacks takes its default."""
        for field in getattr(self, "__dataclass_fields__", {}).values():
            if field.default is not dataclasses.MISSING:
                vars(self)[field.name] = field.default
            elif field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (_public_name(type(self)), VERSION, self._state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only a pickle from before there were versions comes this way.
        self._load(migration.upgrade(state))


def pack(value: Any, with_code: bool = False) -> bytes | tuple[bytes, str, bytes]:
    """Pickle a model apart, so that its result is saved and opened even where its class is lost.

    ``with_code`` adds a copy of a script's own class, which only this version of Python can read.
    """
    named = copied = pickle.dumps(None)
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        named = pickle.dumps(value)
    if not with_code:
        return named
    import cloudpickle

    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        copied = cloudpickle.dumps(value)
    return named, sys.implementation.cache_tag, copied


def unpack(packed: Any) -> Any:
    """Undo `pack`, or return None. A model that an earlier release left unpacked is itself."""
    if isinstance(packed, tuple):
        named, python, copied = packed
        return unpack(named) or (unpack(copied) if python == sys.implementation.cache_tag else None)
    try:
        return pickle.loads(packed) if isinstance(packed, bytes) else packed
    except Exception:  # Importing a user's module can raise anything.
        return None


def _public_name(kind: type) -> str | type:
    """Return a name such as ``sqmc:FitResult``. A user's subclass stands for itself."""
    for package in migration.PUBLIC_PACKAGES:
        if getattr(sys.modules.get(package), kind.__name__, None) is kind:
            return f"{package}:{kind.__name__}"
    return kind


def restore(name: str | type, version: int, state: dict[str, Any]) -> Stored:
    """Rebuild a result. Pickles refer to this function, so it must never move."""
    if version > VERSION:
        raise ValueError(
            f"This result was saved in format {version}, and this sqmc reads formats up to "
            f"{VERSION}. Upgrade sqmc."
        )
    try:
        kind = pkgutil.resolve_name(name) if isinstance(name, str) else name
    except AttributeError:
        raise ValueError(f"This sqmc has no result called {name}. Upgrade sqmc.") from None
    result: Stored = object.__new__(kind)
    result._load(state)
    return result
