"""The machine code of a model's loops, made from their graph as each is first asked for."""

import functools
from collections.abc import Hashable
from typing import Any

from sqmc.compiler.generation.machine import MachineCode
from sqmc.statespace.compilation.analysis.facts import FactFinder
from sqmc.statespace.compilation.recording import Recording, roots_of
from sqmc.statespace.structure import Structure

# With this many particles of so small a state, a block fits in the first-level cache.
_WIDE_BLOCK, _SMALL_DIMENSION = 256, 4
_DOUBLES_A_CACHE_LINE = 8


def block_width(structure: Structure) -> int:
    """Return how many particles a compiled loop takes at once, so that a block stays in cache."""
    return _WIDE_BLOCK if structure.dimension <= _SMALL_DIMENSION else _WIDE_BLOCK // 2


def block_stride(structure: Structure) -> int:
    """Return the length of a block's rows, the last of which holds the observation.

    It is an odd number of cache lines, or the rows would share cache sets.
    """
    length = max(block_width(structure), structure.n_observed)
    return (-(-length // _DOUBLES_A_CACHE_LINE) | 1) * _DOUBLES_A_CACHE_LINE


class CompiledLoops:
    """The loops of one recording. Their code is freed with this object."""

    def __init__(self, recording: Recording, probed: Structure) -> None:
        self.recording, self.structure = recording, recording.structure
        #: The structure that one call of each method showed.
        self.probed = probed
        #: Each loop's code, kept even once it is rejected, since a thread may be running it.
        self.code: dict[int, MachineCode] = {}
        #: Why a loop has no address.
        self.failures = dict(recording.failures)
        #: For each loop tried, its address, or None if it must run on arrays.
        self.addresses: dict[int, int | None] = dict.fromkeys(self.failures)
        #: The failures of loops that compiled, but then disagreed with Python.
        self.rejected: dict[int, str] = {}
        #: For each loop, the occasions on which it has been compared with Python.
        self.checked: dict[int, set[Hashable]] = {}
        #: Other code that has been made from the graph, such as that of derivatives.
        self.derived: dict[Hashable, Any] = {}

    @functools.cached_property
    def fact_finder(self) -> FactFinder:
        return FactFinder(self.recording)

    def compile(self, loop: int) -> None:
        """Give a loop its address. The caller holds the compiler's lock."""
        if loop not in self.addresses:
            structure, recording = self.structure, self.recording
            passes = roots_of(recording.graph, recording.passes[loop])
            sizes = structure.n_rows, block_stride(structure), block_width(structure)
            self.code[loop] = MachineCode(passes, *sizes)
            self.addresses[loop] = self.code[loop].address

    def reject(self, loop: int, reason: str) -> None:
        """Send a loop to the array path because it disagrees with Python."""
        self.rejected[loop] = self.failures[loop] = reason
        self.addresses[loop] = None
