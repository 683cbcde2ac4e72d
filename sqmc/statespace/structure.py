"""Finds a model's dimensions and abilities by calling its methods once in Python."""

import contextlib
import math
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import check_count
from sqmc.compiler.lifting import Recorded
from sqmc.distributions import Distribution, Independent, PointMass
from sqmc.distributions.vectors import as_model_law, on_particles
from sqmc.errors import ModelError, index_error
from sqmc.introspection import parameters_of
from sqmc.statespace.compilation.particle_arrays import Batch
from sqmc.statespace.compilation.uniforms import NotAVectorError, Uniforms, UniformUse
from sqmc.statespace.stepping import MAX_UNIFORMS, Steps, options_of, steps_of

MAX_DIMENSION = 1000
# Numbers of particles for a model written for arrays only. One at least is none of its own sizes.
_PROBE_SIZES = (67, 71)

_FORMS = {
    "initial": {0: "initial(self)", 1: "initial(self, u)"},
    "transition": {2: "transition(self, t, x)", 3: "transition(self, t, x, u)"},
    "substep": {4: "substep(self, t, j, x, u)"},
    "observation": {2: "observation(self, t, x)", 3: "observation(self, t, x, previous)"},
    "proposal": {3: "proposal(self, t, x, y)"},
    "initial_proposal": {1: "initial_proposal(self, y)"},
}
#: The methods that a model's loops may call.
METHODS = (*_FORMS, "count_substeps")


class Structure(NamedTuple):
    """Everything about a model that its loops' layout depends on."""

    state_shape: tuple[int, ...]
    observation_shape: tuple[int, ...]
    #: How many random numbers a step takes after the first: the most that any one needs.
    n_uniforms: int
    #: Whether the initial law and the transition are Gaussian, and so take normal variates.
    normal_start: bool
    normal_move: bool
    simulator: bool
    sees_previous: bool
    guided: bool
    guided_start: bool
    steps: Steps
    #: How ``initial``, and one call of the method that moves the state, take uniforms, if they do.
    start_uniforms: UniformUse | None
    move_uniforms: UniformUse | None
    #: How many random numbers ``initial`` takes. Those of any moves into step 0 follow them.
    n_start_noise: int
    #: For Gaussian laws, which components they take on the log scale; None if the two disagree.
    log_scale: tuple[bool, ...] | None
    #: The components whose initial law is flat.
    diffuse: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return math.prod(self.state_shape)

    @property
    def n_observed(self) -> int:
        return math.prod(self.observation_shape)

    @property
    def simulated_start(self) -> bool:
        """Whether the state at step 0 is only simulated, and so has no density."""
        return self.start_uniforms is not None or self.steps.first > 0

    @property
    def n_move_noise(self) -> int:
        """How many random numbers one call of ``transition`` or ``substep`` takes."""
        return self.move_uniforms.size if self.move_uniforms else self.dimension

    @property
    def n_initial_noise(self) -> int:
        """How many random numbers the first step takes."""
        return self.n_start_noise + self.steps.first * self.n_move_noise

    @property
    def n_noise(self) -> int:
        """The most random numbers that a particle takes in one step, the first included."""
        return max(self.n_initial_noise, self.n_uniforms)

    def with_laws(self, start: Any, move: Any) -> "Structure":
        """Return the structure given laws, or None, that stand for every branch of two methods."""
        normal_start = self.normal_start and (start is None or start._gaussian)
        normal_move = self.normal_move and (move is None or move._gaussian)
        log_scale = self.log_scale if normal_start and normal_move else None
        if log_scale is not None and start is not None and move is not None:
            log_scale = _common_scale(start, move)
        return self._replace(
            normal_start=normal_start, normal_move=normal_move, log_scale=log_scale
        )

    def source_of_state(self, time: int) -> str:
        """Return the name of the method, or methods, that give the state at a step."""
        if time:
            return self.steps.method
        return f"initial and {self.steps.method}" if self.steps.first else "initial"

    @property
    def state_row(self) -> int:
        return self.dimension

    @property
    def density_row(self) -> int:
        return self.state_row + self.dimension

    @property
    def noise_row(self) -> int:
        return self.density_row + 1

    def shape_at(self, row: int) -> tuple[int, ...]:
        """Return the shape of the result that a loop puts in the block from this row on."""
        if row == self.density_row:
            return ()
        return self.state_shape if row == self.state_row else self.observation_shape

    @property
    def n_rows(self) -> int:
        return self.noise_row + max(self.n_noise, self.n_observed) + 1


def _common_scale(start: Any, move: Any) -> tuple[bool, ...] | None:
    pairs = [{*pair} for pair in zip(start._log_scale, move._log_scale, strict=True)]
    return None if any({True, False} <= pair for pair in pairs) else tuple(True in p for p in pairs)


def _is_state(result: Any) -> bool:
    """Whether a method gave numbers, and not a law."""
    if isinstance(result, tuple | list):
        return len(result) > 0 and all(map(_is_state, result))
    return isinstance(result, numbers.Real | np.bool_ | np.ndarray | Recorded)


def as_initial_law(result: Any, what: str) -> Distribution:
    """Return what ``initial`` gave as a law, though it may be the state itself."""
    if not _is_state(result):
        return as_model_law(result, what)
    if isinstance(result, tuple | list) or np.ndim(result):
        return Independent(*map(PointMass, result))
    return PointMass(result)


def _arity(model: Any, name: str) -> int | None:
    """Return how many arguments a method needs, or None for an optional one that is absent."""
    method, forms = getattr(model, name, None), " or ".join(_FORMS[name].values())
    if not callable(method):
        if "proposal" in name:
            return None
        if name == "transition":
            forms += f", or {_FORMS['substep'][4]}"
        raise ModelError(f"{type(model).__name__} has no {name} method. Define {forms}.")
    parameters = parameters_of(method).values()
    required = sum(item.default is item.empty for item in parameters)
    names = [item.name for item in parameters]
    swapped = "t" in names[1:required] or (name == "observation" and "y" in names[:required])
    swapped |= name == "initial" and names[:required] == ["t"]
    swapped |= name == "substep" and ("x" in names[:2] or "j" in names[2:required])
    if swapped or required not in _FORMS[name]:
        raise ModelError(f"{type(model).__name__}.{name} must have the form {forms}.")
    return required


def _describe(shape: tuple[int, ...]) -> str:
    return f"a vector of {shape[0]}" if shape else "a scalar"


class _Probe:
    """Calls a model's methods on one particle or, if ``extra`` is not empty, on a batch."""

    def __init__(self, model: Any, extra: tuple[int, ...]) -> None:
        self.model, self.extra, self.name = model, extra, type(model).__name__
        self.diffuse: tuple[int, ...] = ()

    def spread(self, values: Any, shape: tuple[int, ...]) -> Any:
        array = np.empty(shape + self.extra)
        array.T[...] = values
        return array.view(Batch) if self.extra else array[()]

    def first_particle(self, draw: Any) -> Any:
        if isinstance(draw, tuple | list):
            draw = np.broadcast_arrays(*draw)
        array = np.asarray(draw, dtype=float)
        return array[..., 0] if self.extra and array.shape[-1:] == self.extra else array

    def one_of(self, method: str, draw: Any, shape: tuple[int, ...]) -> Any:
        """Return the first particle of a draw, after checking its shape."""
        array = self.first_particle(draw)
        if array.shape != shape:
            raise ModelError(
                f"{self.name}.{method} should describe {_describe(shape)}, but its values have "
                f"shape {array.shape}. For a vector use Independent(Normal(...), ...) or MvNormal."
            )
        return array

    def law(self, method: str, *arguments: Any) -> Any:
        result = getattr(self.model, method)(*arguments)
        law = as_model_law(result, f"The result of {self.name}.{method}")
        if any(law._diffuse):
            raise ModelError(f"{self.name}.{method} gives Diffuse(), which only initial may give.")
        return law

    def median(self, method: str, law: Any, shape: tuple[int, ...]) -> Any:
        if law.shape != shape:
            raise ModelError(
                f"{self.name}.{method} gives {_describe(law.shape)}, but initial gives "
                f"{_describe(shape)}. The state must keep one shape."
            )
        half = np.asarray(self.spread(0.5, shape))
        draw = law._from_normal(half - 0.5) if law._gaussian else law.ppf(half)
        return self.one_of(method, draw, shape)

    def with_uniforms(self, method: str, *arguments: Any) -> tuple[Any, UniformUse]:
        """Call a method that takes uniforms. Return its result, and how it takes them."""
        call = getattr(self.model, method)
        count_name = "n_initial_uniforms" if method == "initial" else "n_uniforms"
        declared = hasattr(self.model, count_name)
        if declared:
            size = check_count(count_name, getattr(self.model, count_name), 1, MAX_UNIFORMS)
            try:
                return call(*arguments, self.spread(0.5, (size,))), UniformUse(size, draws=False)
            except AttributeError as error:
                if error.name != "draw":
                    raise
        uniforms = Uniforms(self.spread(0.5, (MAX_UNIFORMS,)))
        try:
            result = call(*arguments, uniforms)
            if uniforms.n_taken or method == "substep":  # An Euler step may be deterministic.
                return result, UniformUse(max(uniforms.n_taken, 1), draws=True)
        except NotAVectorError:
            if declared or uniforms.n_taken:
                raise
        raise ModelError(
            f"{self.name}.{method} takes uniforms, so the class must say how many: add "
            f"{count_name} = ..., or draw with u.draw(law) and have them counted."
        )

    def simulate(self, method: str, *arguments: Any) -> tuple[Any, UniformUse]:
        """Do as `with_uniforms` does, and return the first particle's new state."""
        state, use = self.with_uniforms(method, *arguments)
        if state is None or hasattr(state, "ppf"):
            raise ModelError(
                f"{self.name}.{method} takes uniforms, so it must return the new state, not "
                + ("None." if state is None else "a distribution.")
            )
        return self.first_particle(state), use

    def start(self, steps: Steps) -> tuple[Any, UniformUse | None, int, bool]:
        """Return a typical first state, its use of uniforms and noise, and if that is normal."""
        if _arity(self.model, "initial"):
            state, use = self.simulate("initial")
            return self.one_of("initial", state, state.shape[:1]), use, use.size, False
        result = self.model.initial()
        law = as_initial_law(result, f"The result of {self.name}.initial")
        check_count("The state dimension", math.prod(law.shape), 1, MAX_DIMENSION)
        self.diffuse = tuple(j for j, flat in enumerate(law._diffuse) if flat)
        # A given state leaves the best coordinates to the moves that follow it.
        n_noise = 0 if steps.first and _is_state(result) else math.prod(law.shape)
        state = self.median("initial", law, law.shape)
        return state, None, n_noise, law._gaussian and not steps.first

    def structure(self, time: int) -> Structure:
        model, steps = self.model, steps_of(self.model)
        simulator = _arity(model, steps.method) != 2
        sees_previous = _arity(model, "observation") == 3
        guided, guided_start = (bool(_arity(model, n)) for n in ("proposal", "initial_proposal"))
        centre, start_uniforms, n_start_noise, normal_start = self.start(steps)
        shape = centre.shape
        dimension = check_count("The state dimension", math.prod(shape), 1, MAX_DIMENSION)
        states = [self.spread(centre, shape) for _ in range(1 + sees_previous)]
        observed = self.law("observation", 0, *states)
        self.one_of("observation", observed.logpdf(np.ones(observed.shape)[()]), ())
        move_uniforms, normal_move, log_scale = None, False, None
        if simulator:
            place = (time, 0) if steps.method == "substep" else (time,)
            moved, move_uniforms = self.simulate(steps.method, *place, states[0])
            self.one_of(steps.method, moved, shape)
        else:
            move = self.law("transition", time, states[0])
            self.median("transition", move, shape)
            normal_move = move._gaussian
            if normal_move and normal_start:
                start = as_initial_law(model.initial(), f"The result of {self.name}.initial")
                log_scale = _common_scale(start, move)
        y = np.ones(observed.shape)[()]
        if guided:
            self.median("proposal", self.law("proposal", time, states[0], y), shape)
        if guided_start:
            self.median("initial_proposal", self.law("initial_proposal", y), shape)
        n_uniforms = steps.most * (move_uniforms.size if move_uniforms else dimension)
        return Structure(
            shape, observed.shape, n_uniforms, normal_start, normal_move, simulator, sees_previous,
            guided, guided_start, steps, start_uniforms, move_uniforms, n_start_noise, log_scale,
            self.diffuse,
        )  # fmt: skip


def _checked(model: Any, structure: Structure) -> Structure:
    """Refuse parts of a model that do not go together."""
    owner, names = type(model).__name__, options_of(model).components
    if names and len(names) != structure.dimension:
        raise ModelError(
            f"{owner} names {len(names)} components, but its state has {structure.dimension}."
        )
    if structure.n_noise > MAX_UNIFORMS:
        raise ModelError(
            f"{owner} takes {structure.n_noise:,} uniforms in one step, and the limit is "
            f"{MAX_UNIFORMS:,}. Take fewer substeps, or split the gap with missing observations."
        )
    if structure.steps.first and structure.sees_previous:
        raise ModelError(
            f"{owner} starts before its first observation, which cannot then see the previous "
            "state. Carry what it needs as a further component."
        )
    if structure.diffuse and structure.log_scale is None:
        raise ModelError(
            f"{owner} has a Diffuse() start, which needs a transition that is Normal or MvNormal, "
            "and no steps before the first observation. Start from a wide Normal instead."
        )
    if structure.simulated_start and structure.guided_start:
        raise ModelError(
            f"{owner}'s state at step 0 is simulated, so it has no density with which to weigh "
            "initial_proposal. Remove that method."
        )
    return structure


def declared_sizes(model: Any) -> Hashable:
    """Return what can change a compiled model's structure when its code stays the same."""
    counts = (repr(getattr(model, name, None)) for name in ("n_uniforms", "n_initial_uniforms"))
    return steps_of(model), options_of(model), *counts


def find_structure(model: Any, time: int) -> Structure:
    """Return a model's structure, trying its transition at the given step."""
    with np.errstate(all="ignore"):
        try:
            return _checked(model, _Probe(model, ()).structure(time))
        except Exception as error:
            failure = error
        for size in _PROBE_SIZES:  # The model may be written for arrays only.
            with contextlib.suppress(Exception), on_particles(size):
                return _checked(model, _Probe(model, (size,)).structure(time))
    if isinstance(failure, IndexError):
        what = f"{type(model).__name__} indexed out of range in its first steps"
        raise index_error(what, failure) from failure
    raise failure
