"""Saves the state of a fit or a sampler, and refuses to continue a different problem from it.

A file is a title line with the version, a line of JSON, the arrays that the JSON lists as
little-endian doubles, and the SHA-256 of all that. Reading one runs no code.
"""

import functools
import hashlib
import json
import math
import numbers
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sqmc.arguments import FloatArray, RandomSource, draw_seed
from sqmc.compiler.digest import digest
from sqmc.errors import warn
from sqmc.files import claimed, prepare_to_write, write_atomically
from sqmc.inference.objective import Objective
from sqmc.statespace.model import field_values
from sqmc.statespace.panel import Panel
from sqmc.statespace.unit_models import shared_model
from sqmc.wording import option

#: Each call writes the latest of its formats, and reads them all.
_VERSIONS = {"pmmh": ("1",), "posterior": ("1", "2"), "fit": ("1",)}
_CHECKSUM_BYTES = 32
#: Saves are this many times as far apart as one takes, so a slow disk costs at most 5%.
_SAVE_SPACING = 20
_PARAMETERS = "the model's parameters"
_ADVICE = "The file is unchanged. To start afresh, delete it or give another checkpoint path."

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


class Contents(NamedTuple):
    """A sampler's state as plain data."""

    header: dict[str, Any]
    arrays: dict[str, FloatArray]


def plain_seed(rng: RandomSource) -> int:
    """Return an integer that gives the same draws as ``rng`` does when it is passed as ``rng``."""
    drawn = draw_seed(rng)
    return int(rng) if isinstance(rng, numbers.Integral) else drawn


def _python() -> str:
    return f"{sys.implementation.name} {'.'.join(map(str, sys.version_info[:3]))}"


def _fingerprint(objective: Objective, prior: Any) -> dict[str, tuple[str, str | None]]:
    model = objective.estimator.model
    data: Any = objective.estimator.y
    values = field_values(model)
    if isinstance(data, Panel):
        model, data = shared_model(model), data._numbers()
    space = objective.space
    joint, marginals = (None, {}) if prior is None else (prior.joint, prior.marginals)
    return {
        "the model's code": digest(type(model), model),
        _PARAMETERS: digest(values, model),
        "the data": digest(data),
        "the priors": digest([joint, marginals], joint, *marginals.values()),
        "the free parameters or their bounds": digest([space.labels, space.low, space.high]),
    }


def _arrays(header: dict[str, Any], content: bytes) -> dict[str, FloatArray]:
    flat = np.frombuffer(content, "<f8").astype(float)
    arrays = {}
    for name, shape in header["arrays"]:
        arrays[name] = flat[: math.prod(shape)].reshape(shape)
        flat = flat[math.prod(shape) :]
    if flat.size:
        raise ValueError("the arrays have the wrong sizes")
    return arrays


def claims_checkpoint(function: Function) -> Function:
    """Let one call at a time use the file that a function takes as ``checkpoint``."""

    @functools.wraps(function)
    def alone(*arguments: Any, **options: Any) -> Any:
        given = options.get("checkpoint")
        path = Path(given).expanduser().resolve() if isinstance(given, str | os.PathLike) else None
        if path is None or not path.name:
            return function(*arguments, **options)
        with claimed(path) as is_free:
            if not is_free:
                raise ValueError(
                    f"The checkpoint {path} is in use by another run. Wait for that to end, or "
                    "give another checkpoint path."
                )
            return function(*arguments, **options)

    return cast(Function, alone)


class Checkpoint:
    """The file that belongs to one call, "fit", "pmmh" or "posterior", on one problem."""

    def __init__(
        self, path: Any, sampler: str, objective: Objective, prior: Any, settings: dict[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser().resolve()
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"checkpoint must name a file, but {self.path} is not one.")
        self._settings = settings
        self._fingerprint = _fingerprint(objective, prior)
        self._sampler, self._model = sampler, objective.estimator.model
        self._title = f"sqmc {sampler} checkpoint ".encode()
        self._next_save, self._has_failed = 0.0, False

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} {reason}. {_ADVICE}")

    def load(self, seed: int | None, read: Callable[[Contents], State]) -> tuple[int, State] | None:
        """Return the stored seed and the state that ``read`` makes, or None if there is no file."""
        if not self.path.exists():
            return None
        with self.path.open("rb") as file:
            title = file.readline(64)
            if not title.startswith(self._title):
                raise self._refusal(f"is not a {self._sampler} checkpoint, or is damaged")
            rest = file.read()
        body, checksum = rest[:-_CHECKSUM_BYTES], rest[-_CHECKSUM_BYTES:]
        if hashlib.sha256(title + body).digest() != checksum:
            raise self._refusal("is damaged: its checksum is wrong")
        version = title[len(self._title) :].strip().decode(errors="replace")
        if version not in _VERSIONS[self._sampler]:
            raise self._refusal(f"has format {version}, which needs a newer sqmc")
        try:
            text, _, content = body.partition(b"\n")
            header = json.loads(text)
            changes = self._changes(header, seed)
            if not changes:
                return int(header["seed"]), read(Contents(header, _arrays(header, content)))
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise self._refusal(f"is damaged ({error!r})") from error
        raise self._refusal(f"is of another problem. What changed: {'; '.join(changes)}")

    def _changes(self, header: dict[str, Any], seed: int | None) -> list[str]:
        changes = []
        # Each part has a digest for one version of Python, and then one for any version.
        which = 0 if header["python"] == _python() else 1
        for part, digests in self._fingerprint.items():
            ours, stored = digests[which], header["fingerprint"][part][which]
            if ours is None or stored is None:
                changes.append(
                    f"the version of Python, from {header['python']}, and {part} cannot be "
                    "compared without a source file"
                )
            elif ours != stored and not (part == _PARAMETERS and self._had_fewer(stored, which)):
                changes.append(part)
        for name, value in self._settings.items():
            if (stored := header["settings"][name]) != value:
                changes.append(f"{option(name)}, from {stored!r} to {value!r}")
        if seed not in (None, header["seed"]):
            changes.append(f"the seed, from {header['seed']} (give none to continue with it)")
        return changes

    def _had_fewer(self, stored: str, which: int) -> bool:
        """Whether a digest is of this model before its class gained last fields that are None."""
        values = field_values(self._model)
        while values and values.popitem()[1] is None:
            if digest(values, self._model)[which] == stored:
                return True
        return False

    def prepare(self) -> None:
        """Find out before any work is done if the file cannot be written."""
        try:
            prepare_to_write(self.path)
        except OSError as error:
            message = f"The checkpoint cannot be written: {error.strerror}"
            raise OSError(error.errno, message, str(self.path)) from error

    @property
    def due(self) -> bool:
        """Whether the last save was long enough ago to make another."""
        return time.monotonic() >= self._next_save

    def save(self, seed: int, contents: Contents) -> None:
        """Replace the file, so that a stop at any moment leaves it whole, old or new."""
        began = time.monotonic()
        header = {
            "python": _python(),
            "fingerprint": self._fingerprint,
            "settings": self._settings,
            "seed": seed,
            **contents.header,
            "arrays": [[name, array.shape] for name, array in contents.arrays.items()],
        }
        parts = [self._title, f"{_VERSIONS[self._sampler][-1]}\n{json.dumps(header)}\n".encode()]
        parts += [array.astype("<f8").tobytes() for array in contents.arrays.values()]
        content = b"".join(parts)
        try:
            write_atomically(self.path, content + hashlib.sha256(content).digest())
        except OSError as error:  # The work in memory is worth more than its copy.
            message = (
                f"The checkpoint {self.path} could not be saved: {error.strerror}. The run goes "
                "on, and the file keeps its last whole state, so store the result elsewhere."
            )
            warn([] if self._has_failed else [message])
            self._has_failed = True
        self._next_save = began + _SAVE_SPACING * (time.monotonic() - began)
