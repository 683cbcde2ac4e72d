"""Standard error: notes, warnings and what a long wait is for."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from sqmc.cli.flags import COMMAND_OF, FLAG_OF
from sqmc.wording import Wording, worded_as


class Console:
    """Everything that one command says besides its result.

    Attributes
    ----------
    progress : bool
        Whether bars are wanted: only on a terminal.
    notes, warnings : list of str
        What has been said, for ``--json``.
    label_of : callable
        Gives a step's date or label, or None.
    """

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._compiling = False
        self.progress = not quiet and sys.stderr is not None and sys.stderr.isatty()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.label_of: Callable[[int], str | None] = lambda step: None

    def say(self, text: str) -> None:
        """Write a line, in place of any bar. Nobody listening is no reason to stop."""
        if sys.stderr is not None:
            with contextlib.suppress(OSError):
                print("\r\x1b[K" * self.progress + text, file=sys.stderr, flush=True)

    def inform(self, text: str) -> None:
        """Write a line unless ``--quiet`` was given."""
        if not self._quiet:
            self.say(text)

    def note(self, text: str) -> None:
        """Report something that was skipped or assumed, once."""
        if text not in self.notes:
            self.notes.append(text)
            self.inform(f"Note: {text}")

    def warn(self, message: object, *details: Any, **more: Any) -> None:
        """Write a warning, once. This stands in for ``warnings.showwarning``."""
        text = " ".join(str(message).split())
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(f"Warning: {text}")

    def _announce_compiler(self, module_name: str, cached: bool) -> None:
        # A model's own code takes under a second, and is not numba's work.
        in_engine = module_name.startswith("sqmc.filtering.")
        if (cached or in_engine) and not self._compiling:
            self._compiling = True
            self.inform(
                "Compiling for this machine, which can take half a minute. "
                + (
                    "Later runs reuse the result."
                    if cached
                    else "Set NUMBA_CACHE_DIR to a writable folder to keep the result."
                )
            )

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Show warnings as plain lines that name flags, and say when the engine is compiled."""
        from sqmc.compiler.notices import on_compiling

        # The labels are looked up late, since the data have not been read yet.
        wording = Wording(FLAG_OF | COMMAND_OF, "NA", lambda step: self.label_of(step))
        with warnings.catch_warnings(), worded_as(wording), on_compiling(self._announce_compiler):
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = self.warn
            yield
