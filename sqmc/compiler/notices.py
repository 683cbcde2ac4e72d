"""Says that sqmc is compiling, when that takes long enough for someone to wonder."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

#: Seconds of compiling after which it is announced.
PATIENCE = 3.0
_ENGINE_NOTICE = (
    "sqmc is compiling for this machine, which can take half a minute. Later runs reuse the result."
)
#: Those who announce the engine's compilation themselves.
_announcers: list[Callable[[str, bool], None]] = []


def _after_a_while(say: Callable[[], None]) -> threading.Timer:
    timer = threading.Timer(PATIENCE, say)
    timer.daemon = True
    with contextlib.suppress(RuntimeError):  # No thread can be started, and the notice can wait.
        timer.start()
    return timer


@contextlib.contextmanager
def announced(message: str) -> Iterator[None]:
    """Log a message if what is inside takes long."""
    timer = _after_a_while(
        lambda: None if _announcers else logging.getLogger("sqmc").warning(message)
    )
    try:
        yield
    finally:
        timer.cancel()


class _EngineListener(event.Listener):
    """numba compiles under a lock, so one thread at a time comes here."""

    def __init__(self) -> None:
        self._timers: list[threading.Timer | None] = []
        self._has_spoken = False

    def _say(self) -> None:
        if not (self._has_spoken or _announcers):
            self._has_spoken = True
            logging.getLogger("sqmc").warning(_ENGINE_NOTICE)

    def on_start(self, happening: Any) -> None:
        dispatcher = happening.data["dispatcher"]
        module = str(dispatcher.py_func.__module__)
        for announce in _announcers:
            announce(module, dispatcher.stats.cache_path is not None)
        is_due = module.startswith("sqmc.") and not (self._has_spoken or any(self._timers))
        self._timers.append(_after_a_while(self._say) if is_due else None)

    def on_end(self, happening: Any) -> None:
        if self._timers and (timer := self._timers.pop()):
            timer.cancel()


event.register("numba:compile", _EngineListener())


@contextlib.contextmanager
def on_compiling(announce: Callable[[str, bool], None]) -> Iterator[None]:
    """In place of the notices, pass on each compiled function's module and whether it is cached."""
    _announcers.append(announce)
    try:
        yield
    finally:
        _announcers.remove(announce)
