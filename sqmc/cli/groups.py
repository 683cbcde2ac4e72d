"""``--group`` for the commands that estimate states: runs one for each unit, and joins them."""

import copy
import functools
from argparse import Namespace
from collections.abc import Callable

import numpy as np

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.inputs import label_steps, panel_inputs, read_data, read_units
from sqmc.cli.report import Report
from sqmc.cli.specification import ModelSpecification
from sqmc.cli.tables import label_texts, printable
from sqmc.filtering.states.by_unit import for_each_unit
from sqmc.kernels.random_bits import derive_seed
from sqmc.reading import TimeSeries

#: The tables of this many units are printed.
_MOST_SHOWN = 3


def joined(reports: dict[str, Report], options: Namespace) -> Report:
    """Return a long table, and the units' own JSON objects under their names."""
    first = next(iter(reports.values()))
    texts = [f"Unit {printable(unit)}: {one.text}" for unit, one in reports.items()]
    if len(texts) > _MOST_SHOWN:
        texts[_MOST_SHOWN:] = [f"--out FILE or --json gives all {len(reports):,} units."]
    times = [np.array(label_texts(one.index)) for one in reports.values()]
    columns = {
        name: np.concatenate([one.columns[name] for one in reports.values()])
        for name in first.columns
    }
    time_name = first.index_name or "step"
    while time_name in columns:
        time_name += "_"
    alike = len({one.index.dtype.kind for one in reports.values()}) == 1
    index = np.concatenate([one.index for one in reports.values()] if alike else times)
    return Report(
        text="\n\n".join(texts),
        facts={"group": options.group, "units": {unit: one.facts for unit, one in reports.items()}},
        columns={time_name: index} | columns,
        index=np.repeat(list(reports), list(map(len, times))),
        index_name="unit" if options.group.isdecimal() else options.group,
    )


def by_unit(
    command: Callable[[ModelSpecification, TimeSeries, Namespace, Console], Report],
) -> Callable[[Namespace, Console], Report]:
    """Give a command its model and its series or, with ``--group``, each unit's in turn."""

    @functools.wraps(command)
    def run(options: Namespace, console: Console) -> Report:
        specification = ModelSpecification(options)
        if options.group is None:
            series = read_data(specification, options, console)
            return command(specification, series, options, console)
        if options.plot is not None:
            raise ValueError(
                f"--plot draws one series. Choose it with --where {options.group}=VALUE in place "
                "of --group."
            )
        units, whole = read_units(specification, options, console)
        all_series = list(units.values())
        if options.fit:  # The units share their parameters, so they are fitted together.
            inputs = panel_inputs(specification, units, whole)
            result = sqmc.fit(*inputs, rng=options.seed, progress=console.progress)
            specification.set_estimates(result.params)
            console.inform(str(result))
            options.fit = False

        def work(position: int) -> Report:
            own = copy.copy(options)
            own.seed = derive_seed(options.seed, position)
            label_steps(all_series[position], console)
            return command(specification.of_unit(position), all_series[position], own, console)

        reports = for_each_unit(list(units), work)
        return joined({unit: reports[unit] for unit in units}, options)

    return run
