"""A fit's checkpoint: how far the search from each start has come."""

from typing import Any, TypeAlias

from sqmc.arguments import FloatArray
from sqmc.inference.checkpoint import Checkpoint, Contents
from sqmc.inference.mle.noisy.state import State

#: The point that a smooth climb has reached, or all that a noisy search knows.
Progress: TypeAlias = FloatArray | State


def _read(contents: Contents) -> dict[int, Progress]:
    found: dict[int, Progress] = {}
    for number, numbers in contents.header["searches"].items():
        pairs = ((name.partition("/"), array) for name, array in contents.arrays.items())
        arrays = {name: array for (owner, _, name), array in pairs if owner == number}
        found[int(number)] = (
            arrays["point"] if numbers is None else State.from_plain(numbers, arrays)
        )
    return found


class Journal:
    """Saves the searches' progress now and then, and on leaving a ``with``, if there is a file."""

    def __init__(self, checkpoint: Checkpoint | None, seed: int, seed_was_given: bool) -> None:
        self._checkpoint, self.seed = checkpoint, seed
        #: By the number of the start: what the file held.
        self.saved: dict[int, Progress] = {}
        if checkpoint is not None:
            loaded = checkpoint.load(seed if seed_was_given else None, _read)
            self.seed, self.saved = loaded or (seed, {})
            checkpoint.prepare()
        self._latest: dict[int, tuple[dict[str, Any] | None, dict[str, FloatArray]]] = {}
        for number, progress in self.saved.items():
            self._keep(number, progress)

    def _keep(self, number: int, progress: Progress) -> None:
        self._latest[number] = (
            progress.as_plain() if isinstance(progress, State) else (None, {"point": progress})
        )

    def note(self, number: int, progress: Progress) -> None:
        """Take note of how far one search has come."""
        if self._checkpoint is not None:
            self._keep(number, progress)
            if self._checkpoint.due:
                self._save()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._save()

    def _save(self) -> None:
        if self._checkpoint is not None and self._latest:
            searches = {str(number): own for number, (own, _) in self._latest.items()}
            arrays = {
                f"{number}/{name}": array
                for number, (_, own) in self._latest.items()
                for name, array in own.items()
            }
            self._checkpoint.save(self.seed, Contents({"searches": searches}, arrays))
