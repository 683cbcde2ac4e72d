"""The disk cache of models' machine code. Like the engine's, it may miss but is never stale.

An entry is one file, replaced whole. Its name is a hash of the graph, the processor and the source
of all that turns the one into code for the other, and it carries a checksum.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from sqmc.compiler.cache import stamp_of
from sqmc.compiler.calling import copy
from sqmc.files import write_atomically

_CHECKSUM_BYTES = hashlib.sha256().digest_size
#: Past this many entries, the half that has gone longest unused is deleted.
MOST_ENTRIES = 2000


def folder() -> Path | None:
    """Return the cache's folder, which lies beside the engine's, or None if there is none."""
    engine = copy.stats.cache_path
    return None if engine is None else Path(engine, "models")


@functools.cache
def _stamp(module: str) -> bytes | None:
    try:
        return stamp_of(module) if module.startswith("sqmc.") else None
    except OSError:
        return None


def key_of(description: str, modules: Iterable[str]) -> str | None:
    """Return an entry's name, or None if the source of some of the modules cannot be trusted."""
    stamps = [_stamp(module) for module in sorted(modules)]
    return (
        None if None in stamps else hashlib.sha256(repr((stamps, description)).encode()).hexdigest()
    )


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def load(key: str | None) -> bytes | None:
    """Return the code under a key, unless it is missing or damaged."""
    if key is None or (place := folder()) is None:
        return None
    try:
        whole = (place / key).read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(place / key)
    code = whole[_CHECKSUM_BYTES:]
    return code if whole[:_CHECKSUM_BYTES] == _checksum(key, code) else None


def save(key: str | None, code: bytes) -> None:
    """Keep code under a key, if it can be written."""
    if key is None or (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        write_atomically(place / key, _checksum(key, code) + code)
        if len(entries := list(os.scandir(place))) > MOST_ENTRIES:
            entries.sort(key=lambda entry: entry.stat().st_mtime)
            for entry in entries[: len(entries) // 2]:
                os.unlink(entry.path)
