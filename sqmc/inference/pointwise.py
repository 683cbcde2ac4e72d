"""Each step's predictive log density, at each of several parameter values."""

from collections.abc import Mapping

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import warn
from sqmc.filtering.health import upset_limit
from sqmc.filtering.planner import plan, plan_if_any
from sqmc.filtering.run import check_run
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel
from sqmc.statespace.past import with_past
from sqmc.statespace.unit_models import UnitModels
from sqmc.wording import at_step

#: A step is doubtful if its weights collapse at more than this share of the draws.
_SELDOM = 0.05


def _densities(
    models: list[Model], y: FloatArray, n_particles: int
) -> tuple[FloatArray, FloatArray]:
    """Return the increments at each model, (n, T), and the share of runs that each step upset."""
    increments, upset = np.empty((len(models), len(y))), np.zeros(len(y))
    models = [with_past(model, y) for model in models]
    program, exact = Program(models[0]), True
    for seed, model in enumerate(models):
        check_stop()
        program = program.at(model)
        checked = plan_if_any(Problem(program, y, Goal.CHECK)) if exact else None
        if checked and checked.states:
            increments[seed] = checked.states.increments
            continue
        exact, forward = False, plan(Problem(program, y, Goal.FILTERING))
        summaries = forward.new_run(check_run(program, n_particles, "sqmc"), seed).over(y)
        increments[seed] = summaries[:, INCREMENT]
        upset += summaries[:, ESS] < upset_limit(n_particles)
    return increments, upset / len(models)


def step_densities(
    model: Model, y: FloatArray | Panel, draws: Mapping[str, FloatArray], n_particles: int
) -> FloatArray:
    """Return log p(y[t] | y[:t]), (chain, draw, T), with a panel's units end to end."""
    shape = next(iter(draws.values())).shape[:2]
    flat = {name: own.reshape(-1, *own.shape[2:]) for name, own in draws.items()}
    table = np.hstack([own.reshape(len(own), -1) for own in flat.values()])
    _, distinct, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    models = [model.replace(**{name: own[i] for name, own in flat.items()}) for i in distinct]
    if isinstance(y, Panel):
        units = UnitModels(model, y)
        panels = [units.at(own) for own in models]
        parts = [
            _densities([own.of(i) for own in panels], y._unlabelled(i), n_particles)
            for i in range(len(y))
        ]
    else:
        parts = [_densities(models, y, n_particles)]
    increments, upset = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    if (doubtful := np.flatnonzero(upset > _SELDOM)).size:
        message = (
            f"The predictive densities of {doubtful.size:,} step(s), the first "
            f"{at_step(doubtful[0])}, rest on very few particles, and may be far too low. Raise "
            "n_particles."
        )
        warn([message])
    return increments[places.ravel()].reshape(*shape, -1)
