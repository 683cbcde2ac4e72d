"""What a command has to show, and the sending of it to standard output and files."""

import dataclasses
import io
import json
import math
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sqmc import __version__
from sqmc.cli.console import Console
from sqmc.files import write_atomically, write_out
from sqmc.reading import write_csv
from sqmc.reading.dates import coarsen


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """A command's result in each of its forms."""

    #: For people. None makes the table the standard output.
    text: str | None
    #: For ``--json``.
    facts: dict[str, Any]
    #: For ``--out``.
    columns: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    index: Any = None
    index_name: str | None = None
    #: For ``--plot``: returns a matplotlib figure.
    draw: Callable[[], Any] | None = None
    #: Whether Ctrl-C left only part of the result.
    interrupted: bool = False
    #: Whether the result is that something is wrong.
    failed: bool = False


def to_json(value: Any) -> Any:
    """Return plain data that strict JSON can hold. NaN is null, and an infinity is a string."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "M":
            return coarsen(np.asarray(value)).astype(str).tolist()
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: to_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _write_table(report: Report, target: str) -> None:
    name = report.index_name
    while name in report.columns:  # The input's index may be called "mean", or "y".
        name = f"{name}_"
    write_csv(target, report.columns, index=report.index, index_name=name)


def _write_picture(draw: Callable[[], Any], filename: str) -> None:
    import matplotlib

    matplotlib.use("Agg")  # No window is wanted, and there may be no display.
    import matplotlib.pyplot as plt

    figure = draw()
    content = io.BytesIO()
    try:
        figure.savefig(content, format=Path(filename).suffix[1:].lower(), dpi=150)
    finally:
        plt.close(figure)
    write_atomically(filename, content.getvalue())


def _print(report: Report, options: Namespace, console: Console) -> None:
    seeded = {"seed": options.seed} if "seed" in options else {}
    if options.json:
        facts = {"command": options.command, "version": __version__, **report.facts, **seeded}
        facts |= {"notes": console.notes, "warnings": console.warnings}
        write_out(json.dumps(to_json(facts), allow_nan=False) + "\n")
    elif report.text is not None and options.out != "-":
        write_out(report.text + (f"\nSeed {options.seed}\n" if seeded else "\n"))
    else:
        if seeded:
            console.say(f"Seed {options.seed}")
        if options.out in (None, "-"):
            _write_table(report, "-")


def deliver(report: Report, options: Namespace, console: Console) -> None:
    """Write the files and then print, so that neither a closed pipe nor a full disk loses both."""
    try:
        if options.out not in (None, "-"):
            _write_table(report, options.out)
            console.inform(f"Wrote {options.out}.")
        if options.plot is not None and report.draw is not None:
            _write_picture(report.draw, options.plot)
            console.inform(f"Wrote {options.plot}.")
    finally:
        _print(report, options, console)
