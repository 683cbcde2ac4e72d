"""What each of a model's loops computes, for one particle.

The same definitions are traced to make the compiled loops, and run on arrays.

MOVE may go on to further passes over the particles: one for each substep, or the transition into
step 0 of a model that starts before it. Each pass replaces the states, and has noise of its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from sqmc.compiler.calling import DENSITY, GUIDE, MOVE, OBSERVE, WEIGH
from sqmc.distributions.vectors import as_model_law
from sqmc.maths import log
from sqmc.statespace.compilation.uniforms import UniformUse
from sqmc.statespace.structure import Structure, as_initial_law


class Inputs(NamedTuple):
    """A loop's view of the block. Each entry but ``first`` and ``time`` is read on demand."""

    first: bool
    time: Any
    previous: Callable[[], Any]
    state: Callable[[], Any]
    observation: Callable[[], Any]
    #: Takes a shape, and returns that much noise.
    noise: Callable[[tuple[int, ...]], Any]
    #: Returns that same noise as a simulator's argument ``u``.
    uniforms: Callable[[UniformUse], Any]
    #: Returns a `Placement`'s numbers.
    placement: Callable[[], Any]
    #: Takes a method's law, and returns what stands for it.
    law: Callable[[Any], Any] = lambda law: law


#: Calls one of the model's methods by name.
Caller: TypeAlias = Callable[..., Any]
#: Results by the block row at which they start.
Outputs: TypeAlias = dict[int, Any]


def _law(call: Caller, inputs: Inputs, method: str, *arguments: Any) -> Any:
    return inputs.law(as_model_law(call(method, *arguments), f"The result of {method}"))


def _state_law(call: Caller, inputs: Inputs) -> Any:
    if inputs.first:
        return inputs.law(as_initial_law(call("initial"), "The result of initial"))
    return _law(call, inputs, "transition", inputs.time, inputs.previous())


def _observation_law(call: Caller, structure: Structure, inputs: Inputs) -> Any:
    previous = inputs.state if inputs.first else inputs.previous
    extra = [previous()] if structure.sees_previous else []
    return _law(call, inputs, "observation", inputs.time, inputs.state(), *extra)


def _transition(call: Caller, structure: Structure, inputs: Inputs, x: Any, normal: bool) -> Any:
    if structure.move_uniforms:
        return call("transition", inputs.time, x, inputs.uniforms(structure.move_uniforms))
    law, noise = (
        _law(call, inputs, "transition", inputs.time, x),
        inputs.noise(structure.state_shape),
    )
    return law._from_normal(noise) if normal else law.ppf(noise)


def _start(call: Caller, structure: Structure, inputs: Inputs) -> Any:
    if structure.start_uniforms:
        return call("initial", inputs.uniforms(structure.start_uniforms))
    if not structure.n_start_noise:
        return call("initial")
    law, noise = _state_law(call, inputs), inputs.noise(structure.state_shape)
    return law._from_normal(noise) if structure.normal_start else law.ppf(noise)


def _placed(structure: Structure, inputs: Inputs, drawn: Any) -> Outputs:
    """Move each diffuse component from N(0, 1) to its `Placement`, and weigh it as flat."""
    flatness, *numbers = inputs.placement()
    state, log_weight = list(drawn) if structure.state_shape else [drawn], 0.0
    for k, j in enumerate(structure.diffuse):
        centre, width = numbers[k], numbers[len(structure.diffuse) + k]
        log_weight = log_weight + log(width) + 0.5 * flatness * state[j] * state[j]
        state[j] = centre + width * state[j]
    return {
        structure.state_row: state if structure.state_shape else state[0],
        structure.density_row: log_weight,
    }


def _reset(state: Any, components: tuple[int, ...]) -> list[Any]:
    return [0.0 if j in components else value for j, value in enumerate(state)]


def _move(call: Caller, structure: Structure, inputs: Inputs) -> Outputs:
    steps = structure.steps
    if inputs.first:
        state = _start(call, structure, inputs)
        if structure.diffuse:
            return _placed(structure, inputs, state)
    elif steps.method == "substep":
        state = inputs.previous()
    else:
        state = _transition(call, structure, inputs, inputs.previous(), structure.normal_move)
    if steps.reset and (steps.first or not inputs.first):
        state = _reset(state, steps.reset) if structure.state_shape else 0.0
    return {structure.state_row: state}


def most_passes(structure: Structure, first: bool) -> int:
    """Return the most passes that follow MOVE's own, at step 0 or at a later one."""
    steps = structure.steps
    return steps.first if first else steps.most if steps.method == "substep" else 0


def further_pass(call: Caller, structure: Structure, inputs: Inputs, j: Any) -> Outputs:
    """Take pass ``j``. The inputs' noise starts with that of this pass."""
    if structure.steps.method == "substep" and structure.move_uniforms:
        uniforms = inputs.uniforms(structure.move_uniforms)
        return {structure.state_row: call("substep", inputs.time, j, inputs.state(), uniforms)}
    return {structure.state_row: _transition(call, structure, inputs, inputs.state(), False)}


def _weigh(call: Caller, structure: Structure, inputs: Inputs) -> Outputs:
    law = _observation_law(call, structure, inputs)
    return {structure.density_row: law.logpdf(inputs.observation())}


def _guide(call: Caller, structure: Structure, inputs: Inputs) -> Outputs:
    if not inputs.first:
        law = _law(call, inputs, "proposal", inputs.time, inputs.previous(), inputs.observation())
    elif structure.guided_start:
        law = _law(call, inputs, "initial_proposal", inputs.observation())
    else:
        return {}
    state = law.ppf(inputs.noise(structure.state_shape))
    correction = _state_law(call, inputs).logpdf(state) - law.logpdf(state)
    return {structure.state_row: state, structure.density_row: correction}


def _density(call: Caller, structure: Structure, inputs: Inputs) -> Outputs:
    if inputs.first and structure.simulated_start:
        return {structure.density_row: math.nan}
    return {structure.density_row: _state_law(call, inputs).logpdf(inputs.state())}


def _observe(call: Caller, structure: Structure, inputs: Inputs) -> Outputs:
    law = _observation_law(call, structure, inputs)
    return {structure.noise_row: law.ppf(inputs.noise(structure.observation_shape))}


LOOPS = {MOVE: _move, WEIGH: _weigh, GUIDE: _guide, DENSITY: _density, OBSERVE: _observe}
