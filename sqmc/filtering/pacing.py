"""Cuts a long compiled loop into pieces, between which Ctrl-C can act."""

import time
from collections.abc import Iterator

from sqmc.interrupts import check_stop

_PIECE_SECONDS = 0.1
#: Particle-steps in the first piece: under a second even for a slow compiled model.
_FIRST_WORK = 2**19


def pieces(n_steps: int, work_a_step: int) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) ranges that cover the steps. Their sizes never affect a result."""
    start, size = 0, max(_FIRST_WORK // work_a_step, 1)
    while start < n_steps:
        check_stop()
        began, stop = time.perf_counter(), min(start + size, n_steps)
        yield start, stop
        pace = _PIECE_SECONDS / max(time.perf_counter() - began, 1e-6)
        start, size = stop, max(int(size * min(pace, 8.0)), 1)
