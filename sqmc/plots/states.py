"""Series with bands, a panel each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.plots.canvas import new_panels

MAX_PANELS = 8


class Band(NamedTuple):
    """One panel's line and, optionally, its band. Each has shape (T,)."""

    name: str
    centre: FloatArray
    low: FloatArray | None = None
    high: FloatArray | None = None


def _time_axis(index: Any, n_steps: int) -> tuple[Any, str]:
    """Return positions and a label. Labels that are neither dates nor numbers give way to steps."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    if index is None or np.asarray(index).dtype.kind not in "iufM":
        return np.arange(n_steps), "step"
    return np.asarray(index), str(getattr(index, "name", None) or "")


def plot_bands(bands: Sequence[Band], index: Any, title: str, ess: FloatArray | None = None) -> Any:
    """Return a figure of the first few bands and, if given, the effective sample size."""
    import matplotlib.dates

    if len(bands) > MAX_PANELS:
        bands, title = bands[:MAX_PANELS], f"{title} (first {MAX_PANELS} of {len(bands)})"
    n_panels = len(bands) + (ess is not None)
    figure, panels = new_panels(n_panels, height=2.4 if n_panels < 4 else 1.4, sharex=True)
    times, label = _time_axis(index, len(bands[0].centre))
    marker = "o" if len(times) <= 12 else ""
    for panel, band in zip(panels[:, 0], bands, strict=False):
        if band.low is not None and len(times) == 1:
            panel.vlines(times, band.low, band.high, alpha=0.25, linewidth=8)
        elif band.low is not None:
            panel.fill_between(times, band.low, band.high, alpha=0.25, linewidth=0)
        panel.plot(times, band.centre, linewidth=1, marker=marker, markersize=3)
        panel.set_ylabel(band.name)
    last = panels[-1, 0]
    if ess is not None:
        last.plot(times, ess, linewidth=0.7, color="C1", marker=marker, markersize=3)
        last.set(ylabel="effective sample size", ylim=(0, None))
    if times.dtype.kind == "M":
        locator = last.xaxis.get_major_locator()
        last.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif times.dtype.kind != "f":
        last.locator_params(axis="x", integer=True)
    last.set_xlabel(label)
    figure.suptitle(title)
    return figure
