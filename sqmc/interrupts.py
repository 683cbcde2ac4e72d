"""Lets Ctrl-C, which only the main thread receives, stop work on other threads."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

_local = threading.local()


@contextmanager
def stopped_by(event: threading.Event) -> Iterator[None]:
    """Make `check_stop` on this thread raise once ``event`` is set."""
    outer = getattr(_local, "events", ())
    _local.events = (*outer, event)
    try:
        yield
    finally:
        _local.events = outer


def check_stop() -> None:
    """Raise ``CancelledError`` if this thread's work is no longer wanted.

    Long loops call this several times a second.
    """
    for event in getattr(_local, "events", ()):
        if event.is_set():
            raise CancelledError
