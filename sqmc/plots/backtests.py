"""Past forecasts against what happened."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.plots.canvas import new_panels
from sqmc.plots.states import Band, draw_band, label_times, time_axis

_MAX_COLUMNS, _N_BINS = 4, 10


def plot_backtest(
    bands: Sequence[Band], log_score: FloatArray, pit: FloatArray, index: Any, title: str
) -> Any:
    """Return a figure of the first few columns' forecasts, the log scores, (n,), and the PIT."""
    if len(bands) > _MAX_COLUMNS:
        bands, title = bands[:_MAX_COLUMNS], f"{title} (first {_MAX_COLUMNS} of {len(bands)})"
    figure, panels = new_panels(len(bands) + 2, height=1.9)
    *series, scores, shares = panels[:, 0]
    axis = time_axis(index, len(log_score))
    for panel, band in zip(series, bands, strict=True):
        draw_band(panel, axis.positions, band)
        panel.sharex(scores)
        panel.tick_params(labelbottom=False)
    scores.plot(axis.positions, log_score, linewidth=0, marker="o", markersize=2, color="C1")
    scores.set_ylabel("log score")
    label_times(scores, axis)

    present = pit[~np.isnan(pit)]
    shares.hist(present, np.linspace(0, 1, _N_BINS + 1), rwidth=0.92, alpha=0.6)
    shares.axhline(present.size / _N_BINS, color="0.5", linewidth=0.8, linestyle="--")
    shares.set(xlabel="probability below the observation: level if the model holds", ylabel="count")
    figure.align_ylabels()
    figure.suptitle(title)
    return figure
