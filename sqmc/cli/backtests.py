"""``sqmc backtest``."""

import dataclasses
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.groups import by_unit
from sqmc.cli.inputs import Inputs, make_model
from sqmc.cli.likelihoods import attributes, given
from sqmc.cli.report import Report
from sqmc.cli.specification import ModelSpecification
from sqmc.cli.states import time_axis
from sqmc.cli.tables import printable, show_model
from sqmc.reading import TimeSeries

_SCORES = {"log_score": "log score (higher is better)", "crps": "CRPS (lower is better)"}


def _read_rival(filename: str) -> dict[str, Any]:
    """Return what a comparison needs of another run's ``--json``."""
    try:
        facts = json.loads(Path(filename).expanduser().read_bytes())
        arrays = {name: np.array(facts[name], float) for name in ("y", *_SCORES)}
        return arrays | {"horizon": facts["horizon"], "warnings": tuple(facts["warnings"])}
    except (KeyError, RecursionError, TypeError, ValueError):
        raise ValueError(
            f"--against {filename} must hold what sqmc backtest --json printed for one series."
        ) from None


@by_unit
def backtest(
    specification: ModelSpecification, series: TimeSeries, options: Namespace, console: Console
) -> Report:
    """Forecast the last steps, each from the data before it, and score the forecasts."""
    if options.group is not None and (options.refit_every or options.against):
        raise ValueError("--refit-every and --against take one series. Choose it with --where.")
    if (options.last or 0) > len(series):
        raise ValueError(f"--last is {options.last:,}, but the data have {len(series):,} steps.")
    rival = options.against and _read_rival(options.against)
    inputs = Inputs(make_model(specification, series, len(series)), series)
    result = sqmc.backtest(
        *inputs,
        options.last and -options.last,
        horizon=options.horizon,
        refit_every=options.refit_every,
        free=options.free,
        quantiles=options.quantiles,
        n_particles=options.particles,
        **given(max_seconds=options.max_seconds),
        rng=options.seed,
        workers=options.workers,
        progress=console.progress,
    )
    about = inputs.facts()
    index, name = time_axis(series.index, series.index_name, len(series))
    found = attributes(result, "start horizon y log_score crps pit mean var probabilities")
    found |= attributes(result, "quantiles hit_rates refit_steps")
    found |= {"estimates": result.params, "index": index[result.start :], "index_name": name}
    lines = [about["model"] if result.params else show_model(about), str(result)]
    if rival:
        other, found["against"] = dataclasses.replace(result, **rival), {}
        lines.append(f"\nThis model less {printable(options.against)}, a step:")
        for score, words in _SCORES.items():
            gain = result.compare(other, score)
            found["against"][score] = attributes(gain, "value stderr low high level")
            lines.append(f"{words} {gain}")
        for message in other.warnings:
            console.warn(f"From {options.against}: {message}")
    return Report(
        text="\n".join(lines),
        facts=about | found,
        columns=result.columns(),
        index=found["index"],
        index_name=name,
        draw=result.plot,
    )
