"""A search's time limit and its progress bar."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from sqmc.arguments import FloatArray
from sqmc.inference.space import Space

#: A bar shows this many of the estimates.
_N_SHOWN = 4


class OutOfTimeError(Exception):
    """A search has passed its time limit."""


@dataclasses.dataclass(eq=False)
class Clock:
    """All the searches of one fit share this."""

    #: On the clock of `time.monotonic`.
    deadline: float = math.inf
    #: A tqdm bar, which counts values of the likelihood.
    bar: Any = None
    #: Told of each point that a search reaches, if a checkpoint wants them.
    watcher: Callable[[FloatArray], None] | None = None

    def count(self, n_values: int) -> None:
        """Note that some values are about to be worked out, or raise if time is up."""
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        if self.bar is not None:
            self.bar.total = max(self.bar.total, self.bar.n + 2 * n_values)
            self.bar.update(n_values)

    def expect(self, n_values: int) -> None:
        """Tell the bar about how many more values are needed."""
        if self.bar is not None:
            self.bar.total = self.bar.n + n_values

    def show(self, space: Space, point: FloatArray) -> None:
        """Put the first few estimates beside the bar."""
        if self.watcher is not None:
            self.watcher(point)
        if self.bar is not None:
            pairs = list(zip(space.labels, space.entries(point), strict=True))
            self.bar.set_postfix_str(" ".join(f"{a}={b:.4g}" for a, b in pairs[:_N_SHOWN]), False)
