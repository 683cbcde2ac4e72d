"""What both samplers ask of single filter runs, beyond a likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.filtering import planner
from sqmc.filtering.solvers.groups import GroupsPlan
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.summed.run import SummedRun
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.objective import FALL_BACK_PARTICLES, Objective
from sqmc.kernels.random_bits import derive_seed

#: A fall in the log posterior beyond which there is no mass worth counting.
_NEGLIGIBLE = 25.0
#: Halvings of the line to a point that gives NaN, in search of such a fall.
_BISECTIONS = 8


class Place(NamedTuple):
    """A point, (p,), and the log posterior there."""

    point: FloatArray
    height: float


def out_of_reach(
    objective: Objective,
    prior: Prior,
    origin: Place,
    undefined: FloatArray,
    n_particles: int,
    seeds: Sequence[int],
) -> bool:
    """Whether the posterior dies away on the line to a point where the model gives NaN.

    Heavy-tailed proposals reach values at which any model overflows, and that is no fault.
    """
    defined = origin.point
    if prior.log_density(undefined) < prior.log_density(defined) - 2 * _NEGLIGIBLE:
        return True
    for _ in range(_BISECTIONS):
        middle = (defined + undefined) / 2
        try:
            (loglik,) = objective.logliks(middle, n_particles, seeds)
        except ModelError:
            undefined = middle
            continue
        if loglik + prior.log_density(middle) < origin.height - _NEGLIGIBLE:
            return True
        defined = middle
    return False


def traced_path(
    objective: Objective, point: FloatArray, n_particles: int, run_seed: int, seed: int
) -> FloatArray:
    """Return a path of the states, (T, d), to go with a draw of the parameters.

    Only a path from the very run that weighed the draw has the exact posterior law, so that run is
    made again, and one particle's ancestry is traced.
    """
    model = objective.legal_model_at(point)
    plan, n_particles = objective.plan_for(model, n_particles)
    assert isinstance(plan, Plan)  # A panel has no paths.
    return _path_of(plan, n_particles, run_seed, seed)


def _path_of(plan: Plan, n_particles: int, run_seed: int, seed: int) -> FloatArray:
    y = plan.y
    if isinstance(plan, GroupsPlan):
        path = np.empty((len(y), plan.program.structure.dimension))
        for k, (components, own, _) in enumerate(plan.groups):
            seeds = derive_seed(run_seed, k), derive_seed(seed, k)
            path[:, components] = _path_of(own, n_particles, *seeds)
        return path
    if plan.exact:  # There was no run, so any draw of the states will do.
        plan = planner.plan(Problem(plan.program, y, Goal.PATHS))
        if plan.states:
            return plan.states.paths(1, len(y), seed)[0]
        n_particles = max(n_particles, FALL_BACK_PARTICLES)
    run = plan.new_run(n_particles, run_seed)
    if isinstance(run, SummedRun):
        return run.one_path(y, seed)
    history = [
        (run.particles.copy(), run.cloud.ancestors.copy())
        for _ in run.steps(y, run.new_summaries(len(y), moments=False))
    ]
    chosen = np.random.default_rng(seed).choice(n_particles, p=run.weights)
    states = []
    for particles, ancestors in reversed(history):
        states.append(particles[:, chosen])
        chosen = ancestors[chosen]
    return np.array(states[::-1])
