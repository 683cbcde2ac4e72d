"""Writes that are whole or fail aloud, and a lock for a file that is replaced many times."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

#: Windows refuses to replace a file while a virus scanner or an indexer has it open, which is
#: seldom for long. These are the seconds to wait after each refusal: 1.3 in all.
_PAUSES = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)


def write_atomically(target: str | os.PathLike[str], content: bytes) -> None:
    """Write a file so that a stop at any moment leaves it whole, old or new."""
    path = Path(target).expanduser()
    with _naming(target):
        if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
            path.write_bytes(content)
            return
        path = Path(os.path.realpath(path))  # Write through a link, and leave it a link.
        with _partial_beside(path) as partial:
            with partial.open("wb") as file:
                with contextlib.suppress(OSError):  # There may be no old file, or no modes.
                    shutil.copymode(path, partial)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)


def write_out(text: str) -> None:
    """Write all of a text to standard output, or raise."""
    stream = sys.stdout
    if not isinstance(getattr(stream, "buffer", None), io.FileIO):
        stream.write(text)
        return
    # With no buffer, as under PYTHONUNBUFFERED, Python drops whatever a short write leaves over.
    with open(stream.fileno(), "wb", closefd=False) as buffered:
        buffered.write(text.replace("\n", os.linesep).encode(stream.encoding, "backslashreplace"))


def _take_lock(lock: Path) -> int:
    """Return an open file that the system frees if the process dies, or raise if it is held."""
    if sys.platform == "win32":
        return os.open(lock, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    while True:
        with contextlib.ExitStack() as undo, contextlib.suppress(FileNotFoundError):
            lock.touch()
            undo.callback(os.close, descriptor := os.open(lock, os.O_RDWR))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), lock.stat()):  # Its holder may have left.
                undo.pop_all()
                return descriptor
        lock.parent.stat()  # Raises if it is the folder that is missing.


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[bool]:
    """Hold a file against others who claim it. Yield False if one of them already does."""
    lock, is_free = path.with_name(f"{_prefix(path)}.lock"), True
    with contextlib.ExitStack() as release:
        try:
            release.callback(os.close, _take_lock(lock))
            if sys.platform != "win32":
                release.callback(lock.unlink, missing_ok=True)
        except (BlockingIOError, FileExistsError):
            is_free = False
        except OSError:  # A folder that takes no writes, or no locks, is no reason to stop.
            pass
        yield is_free


def prepare_to_write(path: Path) -> None:
    """Find out now if a file cannot be written, and clear up after writers that were killed."""
    import psutil

    with _naming(path), _partial_beside(path):
        pass
    for partial in path.parent.glob(f"{_prefix(path)}.*.partial"):
        with contextlib.suppress(OSError, OverflowError, ValueError):
            if not psutil.pid_exists(int(partial.name.split(".")[2])):
                partial.unlink()


def _prefix(path: Path) -> str:
    # The name itself may already be as long as a name can be.
    return f".{zlib.crc32(os.fsencode(path.name)):08x}"


@contextlib.contextmanager
def _partial_beside(path: Path) -> Iterator[Path]:
    """Make an empty file that no other writer can have, and remove it afterwards."""
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    partial = path.with_name(f"{_prefix(path)}.{os.getpid()}.{secrets.token_hex(4)}.partial")
    partial.touch(exist_ok=False)
    try:
        yield partial
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    for pause in _PAUSES:
        try:
            return os.replace(partial, path)
        except PermissionError:
            time.sleep(pause)
    os.replace(partial, path)


@contextlib.contextmanager
def _naming(target: str | os.PathLike[str]) -> Iterator[None]:
    """Make an error name the user's path, and not the partial file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(target)) from None
