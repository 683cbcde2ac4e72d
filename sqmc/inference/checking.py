"""Looks for the usual mistakes in a model."""

import dataclasses
import re
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, draw_seed
from sqmc.compiler.calling import MOVE, OBSERVE, TIME, WEIGH
from sqmc.distributions.base import Distribution
from sqmc.distributions.vectors import as_model_law
from sqmc.errors import ModelError, SlowModelWarning
from sqmc.filtering.health import first_impossible_step, impossible_message
from sqmc.filtering.planner import plan
from sqmc.filtering.run import Run, untwisted
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.step import INCREMENT
from sqmc.maths import ndtri
from sqmc.statespace.compilation.analysis.wording import describe
from sqmc.statespace.compilation.cross_check import cross_check_on
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program, covariates_of
from sqmc.statespace.data import prepare
from sqmc.statespace.law_checks import disagreement, foreign_laws
from sqmc.statespace.model import Model, check_is_model
from sqmc.statespace.past import past_field, with_past
from sqmc.statespace.placement import Placement
from sqmc.statespace.stepping import component_names
from sqmc.statespace.structure import as_initial_law
from sqmc.storage import Stored
from sqmc.wording import at_step

_N_STEPS = 30
_N_PARTICLES = 100
_DATA_PARTICLES = 1024
#: The most characters of a law that a message shows.
_SHOWN = 300


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelReport(Stored):
    """What `check_model` found. Print it to read it.

    Attributes
    ----------
    problems : tuple of str
        The mistakes found.
    path : {"compiled", "array", None}
        How the model runs, or None if it cannot.
    notes : tuple of str
        Its dimensions, the reason for its path, its structure, and the proposal that `loglik`
        would choose.
    """

    problems: tuple[str, ...]
    path: str | None
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no mistake was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        found = [f"Problem: {problem}" for problem in self.problems] or ["No mistakes found."]
        return "\n".join([*self.notes, *found])


def _notes(program: Program) -> tuple[str, ...]:
    structure, failure, facts = program.structure, program.failure(), program.facts
    names = component_names(program.model) or [f"x[{j}]" for j in range(structure.dimension)]
    return (
        f"{type(program.model).__name__} has {structure.dimension} state component(s) and "
        f"{structure.n_observed} observed.",
        f"It runs on NumPy arrays, because {failure}." if failure else "It is compiled.",
        *([" ".join(describe(facts, names))] if facts else []),
    )


def _proposal_note(program: Program, y: FloatArray, source: str) -> str:
    """Say what the default proposal really is, which depends on the data."""
    chosen = plan(Problem(program, y, Goal.LIKELIHOOD))
    return f"On {source}, the likelihood's proposal is {chosen.name}: {chosen.reason}."


def _law(
    program: Program, method: str, time: int, column: FloatArray, y: Any = None
) -> Distribution:
    """Return a method's law at one particle, whose column holds (previous state, state)."""
    structure = program.structure
    previous, state = column[: structure.density_row].reshape(2, *structure.state_shape)
    if method == "observation":
        arguments = (time, state, previous)[: 2 + structure.sees_previous]
    else:
        arguments = {
            "initial": (),
            "initial_proposal": (y,),
            "transition": (time, previous),
            "proposal": (time, previous, y),
        }[method]
    as_law = as_initial_law if method == "initial" else as_model_law
    return as_law(getattr(program.view, method)(*arguments), method)


def _missing_covariates(program: Program, time: int) -> list[str]:
    return [
        name for name, rows in covariates_of(program.model).items() if np.isnan(rows[time]).any()
    ]


def _checked_draw(
    evaluator: Evaluator, method: str, time: int, pairs: FloatArray, noise: FloatArray
) -> FloatArray:
    """Draw from (previous state, state) pairs, and raise unless the draws are sound."""
    program, structure = evaluator.program, evaluator.structure
    loop, rows = MOVE, slice(structure.state_row, structure.density_row)
    if method == "observation":
        loop, rows = OBSERVE, slice(structure.noise_row, structure.noise_row + len(noise))
    previous, state = np.split(pairs, 2)
    drawn, again = (
        evaluator.evaluate(loop, time, previous=previous, state=state, noise=noise)[rows]
        for _ in range(2)
    )
    if not np.array_equal(drawn, again, equal_nan=True):
        raise ModelError(
            f"{method} gives different results for the same input. It must draw no random numbers "
            "itself: return a distribution, or take the uniforms u."
        )
    missing, illegal = _missing_covariates(program, time), ~np.isfinite(drawn)
    if missing and loop == OBSERVE:  # That entry of the data may be missing too.
        illegal[np.isnan(drawn).all(axis=1)] = False
    if not illegal.any():
        return drawn
    particle = illegal.any(axis=0).argmax()
    value = "NaN" if np.isnan(drawn[:, particle]).any() else "infinite"
    message = f"{at_step(time, capital=True)}, a draw from {method} is {value}"
    if time or loop == OBSERVE:
        given = (state if loop == OBSERVE else previous)[:, particle].reshape(structure.state_shape)
        message += f" for x = {np.array2string(given, precision=6)}"
    if loop == OBSERVE or not (structure.simulator if time else structure.simulated_start):
        law = re.sub(
            r"np\.\w+\((.*?)\)", r"\1", repr(_law(program, method, time, pairs[:, particle]))
        )
        message += f", where its law is {textwrap.shorten(law, _SHOWN)}"
    if missing:
        raise ModelError(f"{message}. The covariate {missing[0]} is missing there: fill it in.")
    if value == "infinite":
        raise ModelError(f"{message}. Look for an overflow, or a state that grows without bound.")
    raise ModelError(
        f"{message}. Look for a parameter outside its range, such as a negative scale, or for a "
        "log or root of a negative number."
    )


def _law_problems(
    program: Program, time: int, column: FloatArray, y: FloatArray
) -> Iterator[tuple[str, str]]:
    """Yield each method whose density disagrees with its sampler at one particle, and how."""
    structure = program.structure
    methods = {
        "observation": not np.isnan(y).any(),
        "initial": time == 0 and structure.start_uniforms is None,
        "transition": time > 0 and not structure.simulator,
        "initial_proposal": time == 0 and structure.guided_start and not np.isnan(y).any(),
        "proposal": time > 0 and structure.guided and not np.isnan(y).any(),
    }
    for method in filter(methods.get, methods):
        law = _law(program, method, time, column, y.reshape(structure.observation_shape)[()])
        for part in foreign_laws(law):
            if found := disagreement(part):
                subject = f"the density of {type(part).__name__} in {method}"
                yield (
                    method,
                    f"{at_step(time, capital=True)}, {subject} disagrees with its sampler: {found}",
                )


def _problems(program: Program, series: FloatArray, seed: int) -> Iterator[tuple[str, str]]:
    """Simulate a cloud of series, one into ``series``, and yield each mistake with its method."""
    structure, generator = program.structure, np.random.default_rng(seed)
    evaluator = Evaluator(program, (MOVE, WEIGH, OBSERVE), _N_PARTICLES)
    n_steps = len(series)
    state = np.zeros((structure.dimension, _N_PARTICLES))
    for time in range(n_steps):
        n_noise = structure.n_uniforms if time else structure.n_initial_noise
        noise = generator.random((n_noise, _N_PARTICLES))
        if structure.normal_move if time else structure.normal_start:
            noise = ndtri(noise)
        method, previous = structure.source_of_state(time), state
        state = _checked_draw(evaluator, method, time, np.vstack([previous, previous]), noise)
        pairs = np.vstack([previous if time else state, state])
        noise = generator.random((structure.n_observed, _N_PARTICLES))
        observations = _checked_draw(evaluator, "observation", time, pairs, noise)
        series[time] = observations[:, 0]
        # A low and a high state are likelier than two others to take different branches.
        chosen = {n_steps - 1: pairs[0].argmax(), 1: pairs[0].argmin(), 0: 0}
        if (particle := chosen.get(time)) is not None:
            yield from _law_problems(program, time, pairs[:, particle], observations[:, particle])
    cross_check_on(program, series)
    Run(program, _N_PARTICLES, "sqmc", untwisted(program), seed).over(series)


def _data_problems(model: Model, y: ArrayLike, seed: int) -> Iterator[tuple[str, str]]:
    """Filter the data, and yield what goes wrong."""
    program, values = prepare(model, y)
    goal = Goal.PARTICLES if program.structure.diffuse else Goal.FILTERING
    proposal = plan(Problem(program, values, goal)).proposal
    run, gaps = Run(program, _DATA_PARTICLES, "sqmc", proposal, seed), np.isnan(values)
    try:
        summaries = run.over(values)
    except ModelError as error:
        time = int(run.evaluator.frame[TIME])
        if missing := _missing_covariates(program, time):
            error.add_note(f"The covariate {missing[0]} is missing at that step.")
        elif gaps[time].any() and not gaps[time].all():
            error.add_note(
                "Some entries of y are missing at that step. A vector law's logpdf must leave out "
                "components that are NaN, as Independent and MvNormal do."
            )
        raise
    if (step := first_impossible_step(summaries[:, INCREMENT])) is not None:
        yield "y", impossible_message(step)


def check_model(model: Model, y: ArrayLike | None = None, *, rng: RandomSource = 0) -> ModelReport:
    """Look for the usual mistakes in a model, and say whether it is compiled.

    Short series are simulated and filtered. This finds wrong shapes, NaNs and infinities, indices
    out of range, hidden randomness, and densities that disagree with their samplers.

    Parameters
    ----------
    model : Model
    y : array_like, shape (T,) or (T, k), optional
        Data to try the model on as well.
    rng : default 0
        Anything ``numpy.random.default_rng`` takes.

    Returns
    -------
    ModelReport
        Mistakes are listed in it, and not raised.
    """
    check_is_model(model)
    seed, path = draw_seed(rng), None
    problems: dict[str, str] = {}
    notes: tuple[str, ...] = ()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", SlowModelWarning)
        try:
            if past := past_field(model):  # It is checked on a past of its own making.
                given = covariates_of(model.replace(**{past: None}))
                own = model.simulate(min(map(len, given.values()), default=_N_STEPS), rng=seed)[1]
                model = with_past(model, own.reshape(len(own), -1))
            program = Program(model)
            if program.structure.diffuse:  # Any proper start will do for a simulation.
                program = program.placed(Placement.standard(program.structure)._replace(flat=False))
            notes, path = _notes(program), "compiled" if program.compiles else "array"
            n_steps = min([_N_STEPS, *map(len, covariates_of(model).values())])
            series = np.empty((n_steps, program.structure.n_observed))
            for method, problem in _problems(program, series, seed):
                problems.setdefault(method, problem)
            if y is not None:
                problems.update(_data_problems(model, y, seed))
            # The series may have shown that compiled code differs from Python.
            notes, path = _notes(program), "compiled" if program.compiles else "array"
            if not problems and y is None:
                notes += (_proposal_note(program, series, "a simulated series"),)
            elif not problems:
                notes += (_proposal_note(*prepare(model, y), "these data"),)
        except Exception as error:  # A user's method may raise anything.
            kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
            problems["error"] = " ".join([f"{kind}{error}", *getattr(error, "__notes__", ())])
    return ModelReport(problems=tuple(problems.values()), path=path, notes=notes)
