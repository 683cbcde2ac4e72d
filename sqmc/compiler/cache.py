"""The disk cache of compiled kernels. It may miss, but it never fails and is never stale.

numba's own keeps an index apart from its entries, so a write that stops between the two pairs
new source with old code. It also stamps a kernel with its own file only, and would miss a change
in a callee. Here an entry is one file, replaced whole, that carries its own stamp and checksum.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys

import sqmc

_VERSIONS = (sqmc.__version__, numba.__version__, llvmlite.__version__, np.__version__)
_IMPORT = re.compile(rb"^from (sqmc[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LOADED_AT = time.time()


@functools.cache
def _read_module(name: str) -> tuple[bytes, list[str]]:
    """Return the digest of a module's source, and the modules of sqmc that it imports."""
    path = Path(str(sys.modules[name].__file__))
    source = path.read_bytes()
    if _LOADED_AT < path.stat().st_mtime <= time.time():
        raise OSError(f"{path} has changed, so it may not be the code that is running")
    imported = []
    for package, members in _IMPORT.findall(source):
        imported.append(package.decode())
        imported += [(package + b"." + one).decode() for one in re.findall(rb"\w+", members)]
    modules = [one for one in imported if one in sys.modules and one != "sqmc"]
    return hashlib.sha256(source).digest(), modules


@functools.cache
def stamp_of(module_name: str) -> bytes:
    """Hash a module's source, that of all it imports from sqmc, and the tools' versions."""
    digests: dict[str, bytes] = {}
    pending = [module_name]
    while pending:
        name = pending.pop()
        if name not in digests:
            digests[name], imported = _read_module(name)
            pending += imported
    return hashlib.sha256(repr((_VERSIONS, sorted(digests.items()))).encode()).digest()


class _Entries(caching.IndexDataCacheFile):
    """One kernel's files, one for each signature and kind of processor."""

    def __init__(self, folder: str, name: str, stamp: bytes) -> None:
        super().__init__(folder, name, stamp)
        self.prefix, self.stamp = Path(folder, name), stamp

    def _path(self, key: Any) -> Path:
        return Path(f"{self.prefix}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.nbc")

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self.stamp + content).digest()

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        with self._open_for_write(str(self._path(key))) as file:
            file.write(self._checksum(content) + content)

    def load(self, key: Any) -> Any:
        whole = self._path(key).read_bytes()
        content = whole[_CHECKSUM_BYTES:]
        if whole[:_CHECKSUM_BYTES] != self._checksum(content):
            return None
        stored_key, data = pickle.loads(content)
        return data if stored_key == key else None


class KernelCache(caching.FunctionCache):
    """A kernel's cache. Whatever cannot be read or written is compiled afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = stamp_of(function.__module__)
        self._cache_file = _Entries(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, which takes a third of a second.
        # Loaded code needs only its allocator.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return None

    def _guard_against_spurious_io_errors(self) -> Any:
        return contextlib.suppress(OSError)


class LazyCache:
    """Makes a kernel's cache on first use, since a process calls few of the kernels that it has."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @functools.cached_property
    def _cache(self) -> Any:
        try:
            return KernelCache(self._function)
        except (RuntimeError, OSError, AttributeError, KeyError):
            # With nowhere to write, or no source file, the kernel is compiled in each process.
            return caching.NullCache()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)
