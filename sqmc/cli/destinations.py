"""Checks the files that a command will write, before it spends any time."""

import contextlib
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import IO, Any

from sqmc.cli.catalogue import split_model

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_NOT_CSV = (*_PICTURES, ".xlsx", ".xls", ".ods", ".npy", ".npz", ".json", ".parquet", ".gz", ".py")


def _same(first: Path, second: Path) -> bool:
    with contextlib.suppress(OSError):
        return first.samefile(second)  # This sees through hard links too.
    return os.path.realpath(first) == os.path.realpath(second)


def _is_open_as(path: Path, stream: IO[Any] | None) -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return stream is not None and os.path.samestat(path.stat(), os.fstat(stream.fileno()))
    return False


def _check_writable(flag: str, name: str, path: Path) -> None:
    folder = Path(os.path.realpath(path)).parent
    if not name or path.is_dir() or name.endswith(("/", os.sep)):
        raise ValueError(f"{flag} needs a file's name, and {name!r} is not one.")
    if not folder.is_dir():
        raise ValueError(f"{flag} {name}: there is no folder {folder}. Make it first.")
    # A regular file is replaced by way of a new one beside it.
    needed = [path] if path.exists() else []
    if path.is_file() or not path.exists():
        needed.append(folder)
    if not all(os.access(place, os.W_OK) for place in needed):
        raise ValueError(f"{flag} {name}: you may not write there. Choose another place.")


def _check_format(flag: str, name: str, suffix: str) -> None:
    if flag == "--plot" and suffix not in _PICTURES:
        raise ValueError(f"--plot {name}: end the name with .png, .pdf, .svg or .jpg.")
    if flag == "--out" and suffix in _NOT_CSV:
        raise ValueError(f"--out writes CSV, which {name} does not sound like. End it with .csv.")


def check_destinations(options: Namespace) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    if options.out not in (None, "-", os.devnull) and _is_open_as(Path(options.out), sys.stdout):
        options.out = "-"
    if options.out == "-" and options.json:
        raise ValueError("--json and --out would share standard output. Give --out a file's name.")
    model_file = split_model(options.model or "")
    names = {
        "the data": None if options.data == "-" else options.data,
        "the model": model_file and model_file[0],
        "the --params file": options.params,
        "the --against file": getattr(options, "against", None),
    }
    taken = {role: Path(name).expanduser() for role, name in names.items() if name}
    outputs = {
        "--checkpoint": getattr(options, "checkpoint", None),
        "--out": None if options.out == "-" else options.out,
        "--plot": options.plot,
    }
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(name).expanduser()
        if options.data == "-" and _is_open_as(path, sys.stdin):
            taken["the data"] = path
        for role, other in taken.items():
            if _same(path, other):
                raise ValueError(f"{flag} {name} would overwrite {role}. Choose another name.")
        _check_writable(flag, name, path)
        _check_format(flag, name, path.suffix.lower())
        taken[f"the {flag} file"] = path
