"""Series with bands, a panel each."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.plots.canvas import new_panels

#: More panels, labels or markers than these would crowd a page.
MAX_PANELS = 8
_MAX_LABELS, _LONGEST_LABEL = 6, 20
_MAX_MARKERS = 12
#: A band is vague if it is this many times as wide as all that follows.
_OVERWIDE = 4.0
#: Among more observations than this, a line that joins them would hide the fit.
_MAX_JOINED = 150


class Band(NamedTuple):
    """One panel's line and, optionally, its band. Each has shape (T,) and may hold NaN."""

    name: str
    centre: FloatArray
    low: FloatArray | None = None
    high: FloatArray | None = None
    #: Observations, drawn in grey.
    data: FloatArray | None = None

    def ending_at(self, n_steps: int) -> "Band":
        """Return the band as the last of this many steps, with nothing drawn before it."""
        blank = np.full(n_steps, np.nan)
        lines = [np.append(blank, np.asarray(line))[-n_steps:] for line in self[1:4]]
        return Band(self.name, *lines)


class TimeAxis(NamedTuple):
    positions: Any
    name: str
    #: Each step's label, if the ticks should be those and not matplotlib's own.
    labels: list[str] | None


def time_axis(index: Any, n_steps: int) -> TimeAxis:
    """Place dates and numbers by their values, and any other labels a step apart."""
    name = "step" if index is None else str(getattr(index, "name", None) or "")
    labels: Any = np.arange(n_steps) if index is None else index
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_localize(None)
    positions = np.asarray(labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels)
    placed = positions.dtype.kind in "iufM"
    if placed and n_steps > _MAX_LABELS:
        return TimeAxis(positions, name, None)
    # Between a few steps matplotlib would tick times that are not in the series.
    if np.asarray(labels).dtype.kind == "M":
        texts = np.datetime_as_string(positions, "auto").tolist()
    else:
        texts = [f"{label:.6g}" if isinstance(label, float) else str(label) for label in labels]
    return TimeAxis(positions if placed else np.arange(n_steps), name, texts)


def label_times(panel: Any, axis: TimeAxis) -> None:
    import matplotlib.dates

    if axis.labels is not None:
        stride = math.ceil(len(axis.labels) / _MAX_LABELS)
        texts = [text[:_LONGEST_LABEL] for text in axis.labels[::stride]]
        panel.set_xticks(axis.positions[::stride], texts, parse_math=False)
    elif axis.positions.dtype.kind == "M":
        locator = panel.xaxis.get_major_locator()
        panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        panel.locator_params(axis="x", integer=axis.positions.dtype.kind != "f")
        panel.ticklabel_format(axis="x", useOffset=False)
    panel.set_xlabel(axis.name, parse_math=False)


def _without_vague_start(band: Band) -> Band:
    """Blank the first steps if their bands would flatten all the others."""
    if band.low is None or band.high is None:
        return band
    later = slice(len(band.low) // 4, None)
    data = () if band.data is None else band.data
    heights = np.concatenate([band.low[later], band.high[later], data])
    if not (heights := heights[np.isfinite(heights)]).size or not np.ptp(heights):
        return band
    with np.errstate(invalid="ignore"):
        narrow = band.high - band.low <= _OVERWIDE * np.ptp(heights)
    # An epidemic's early peak is wide too, but lies clear of what follows.
    apart = (band.low > heights.max()) | (band.high < heights.min())
    vague = ~(narrow | apart)
    vague[later] = False
    centre, low, high = (np.where(vague, np.nan, np.asarray(line)) for line in band[1:4])
    return Band(band.name, centre, low, high, band.data) if vague[:2].any() else band


def draw_band(panel: Any, times: Any, band: Band) -> None:
    n_drawn = np.count_nonzero(~np.isnan(band.centre))
    if band.data is not None:
        joined = 0.7 if len(band.data) <= _MAX_JOINED else 0
        panel.plot(times, band.data, color="0.35", linewidth=joined, marker="o", markersize=1.5)
    if band.low is not None and n_drawn == 1:  # A filled band would have no width.
        panel.vlines(times, band.low, band.high, alpha=0.25, linewidth=8)
    elif band.low is not None:
        panel.fill_between(times, band.low, band.high, alpha=0.25, linewidth=0)
    marker = "o" if n_drawn <= _MAX_MARKERS else ""
    panel.plot(times, band.centre, color="C0", linewidth=1, marker=marker, markersize=3)
    panel.set_ylabel(textwrap.fill(band.name, _LONGEST_LABEL), parse_math=False)


def plot_bands(
    bands: Sequence[Band], index: Any, title: str, ess: FloatArray | None = None, n_past: int = 0
) -> Any:
    """Return a figure of the first few bands and, if given, the effective sample size.

    Steps after the first ``n_past`` are shaded as the future.
    """
    if len(bands) > MAX_PANELS:
        bands, title = bands[:MAX_PANELS], f"{title} (first {MAX_PANELS} of {len(bands)})"
    n_panels = len(bands) + (ess is not None)
    height = 3.2 if n_panels == 1 else 2.4 if n_panels < 4 else 1.4
    figure, panels = new_panels(n_panels, height=height, sharex=True)
    axis = time_axis(index, len(bands[0].centre))
    last = panels[-1, 0]
    for panel, band in zip(panels[:, 0], bands, strict=False):
        draw_band(panel, axis.positions, _without_vague_start(band))
        if n_past:
            panel.axvspan(*axis.positions[[n_past - 1, -1]], color="0.95", linewidth=0, zorder=0)
    if ess is not None:
        marker = "o" if len(ess) <= _MAX_MARKERS else ""
        last.plot(axis.positions, ess, linewidth=0.7, color="C1", marker=marker, markersize=3)
        last.set(ylabel="effective\nsample size", ylim=(0, 1.05 * max(ess.max(), 1)))
    label_times(last, axis)
    figure.align_ylabels()
    figure.suptitle(title)
    return figure


def plot_units(units: Mapping[str, tuple[Any, FloatArray]], title: str) -> Any:
    """Return a figure of a panel's first few units, each given as its index and its values."""
    shown = list(units.items())[:MAX_PANELS]
    figure, panels = new_panels(len(shown), height=1.4)
    for panel, (unit, (index, values)) in zip(panels[:, 0], shown, strict=True):
        axis = time_axis(index, len(values))
        panel.plot(axis.positions, values, linewidth=1, marker="o", markersize=2)
        panel.set_ylabel(textwrap.fill(unit, _LONGEST_LABEL), parse_math=False)
        label_times(panel, axis)
    part = f" (first {len(shown)} of {len(units):,})" if len(shown) < len(units) else ""
    figure.suptitle(title + part, parse_math=False)
    return figure
