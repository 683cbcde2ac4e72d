"""The base class of state-space models."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable
from typing import Any, Self, dataclass_transform

import numpy as np

from sqmc.arguments import FloatArray, RandomSource
from sqmc.introspection import annotations_of
from sqmc.statespace.columns import note_columns
from sqmc.statespace.parameters import (
    convert_field,
    covariate,
    declaration_of,
    default_of,
    make_field,
    param,
    shaped_field,
    time_table,
)
from sqmc.statespace.simulation import simulate
from sqmc.statespace.stepping import declare_options


@dataclass_transform(
    kw_only_default=True, frozen_default=True, field_specifiers=(covariate, time_table)
)
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A state-space model: a frozen, keyword-only dataclass with three methods.

    Annotated class attributes are the parameters: floats, ints or arrays, optionally declared
    with `param`, `covariate`, `past` or `time_table`. Time starts at 0, and ``y[0]`` observes the
    initial state.

    ``initial(self)``
        The law of the state at time 0, or the state itself. ``initial(self, u)`` simulates it.
    ``transition(self, t, x)``
        The law of the state at time ``t`` given ``x``, the state at ``t - 1``. As a simulator,
        ``transition(self, t, x, u)`` returns the new state itself. It either calls
        ``u.draw(law)``, or reads ``u`` as a vector of ``self.n_uniforms`` uniforms.
    ``substep(self, t, j, x, u)``
        In place of ``transition``: simulates Euler step ``j`` of the ``self.n_substeps`` that lead
        into step ``t``. Here ``n_uniforms`` counts one substep's.
    ``observation(self, t, x)``
        The law of ``y[t]`` given the state at ``t``. With a further argument it also sees the
        previous state, which at time 0 is ``x`` itself.

    Optionally, ``proposal(self, t, x, y)`` and ``initial_proposal(self, y)`` give laws to draw
    from in place of the first two, and ``__post_init__`` checks parameters against one another.
    ``starting_values(self, y)`` returns a dict of parameters that suit the observations, (T,) or
    (T, k), and `fit` starts from those that are free and were left at their defaults.

    The ``class`` line takes three keywords. ``components="S I C"`` names the state's components,
    for results and plots. ``reset="C"`` sets some to zero before each step's first substep. With
    ``starts_before=True``, ``initial`` describes the state one step before ``y[0]``. If the state
    depends on the fields, ``components`` may be a function that takes the model and gives names.
    """

    def __init_subclass__(
        cls,
        *,
        components: str | Iterable[str] | Callable[[Any], Iterable[str]] | None = None,
        reset: str | Iterable[str] | None = None,
        starts_before: bool | None = None,
        **keywords: Any,
    ) -> None:
        super().__init_subclass__(**keywords)
        declare_options(cls, components, reset, starts_before)
        annotations = annotations_of(cls)
        inherited = {
            name: field
            for base in reversed(cls.__mro__[1:])
            for name, field in getattr(base, "__dataclass_fields__", {}).items()
        }
        for name, value in list(vars(cls).items()):
            if isinstance(value, dataclasses.Field):
                annotations.setdefault(name, inherited[name].type if name in inherited else Any)
            elif "ClassVar" in str(annotations.get(name, getattr(inherited.get(name), "type", ""))):
                continue
            elif name in inherited:  # A new default keeps the parent's bounds.
                annotations.setdefault(name, inherited[name].type)
                setattr(cls, name, make_field(value, declaration_of(inherited[name])))
            elif name in annotations:
                setattr(cls, name, param(value))
        cls.__annotations__ = annotations
        dataclasses.dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)(cls)

    def __init__(self, *unnamed: Any, **values: Any) -> None:
        owner = type(self).__name__
        check_names(type(self), values)
        if unnamed:
            raise TypeError(f"{owner} takes its parameters by name, as in name=value.")
        for field in dataclasses.fields(self):
            value = values[field.name] if field.name in values else default_of(field)
            if value is dataclasses.MISSING:
                raise TypeError(f"{owner} needs a value for {field.name}, which has no default.")
            object.__setattr__(self, field.name, convert_field(owner, field, value))
        note_columns(self, values)
        self.__post_init__()

    def __post_init__(self) -> None:
        """Check parameters against one another. Subclasses may override this."""

    def require_shapes(self, **shapes: tuple[int, ...]) -> None:
        """In ``__post_init__``, make the named fields float arrays of these shapes, or raise.

        A single number fills a vector, or the off-diagonal of a correlation matrix. Axes of
        length 1 may be left out.
        """
        for name, shape in shapes.items():
            field, value = self.__dataclass_fields__[name], getattr(self, name)
            object.__setattr__(self, name, shaped_field(type(self).__name__, field, value, shape))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some parameters changed, checked as a new model's would be."""
        fields = self.__dataclass_fields__
        if type(self).__init__ is not Model.__init__:
            made = type(self)(**{**field_values(self), **changes})
            note_columns(made, {name: changes[name] for name in changes.keys() & fields}, self)
            return made
        # Samplers call this at every draw, so the fields that stay are not converted again.
        owner, copy = type(self).__name__, object.__new__(type(self))
        vars(copy).update(field_values(self))
        if not changes.keys() <= vars(copy).keys():
            check_names(type(self), changes)
        for name, value in changes.items():
            vars(copy)[name] = convert_field(owner, fields[name], value)
        note_columns(copy, changes, self)
        copy.__post_init__()
        return copy

    def simulate(self, n_steps: int, *, rng: RandomSource = None) -> tuple[FloatArray, FloatArray]:
        """Draw one series from the model.

        Parameters
        ----------
        n_steps : int
            Its length T.
        rng : optional
            Anything ``numpy.random.default_rng`` takes.

        Returns
        -------
        states : ndarray, shape (T,) for a scalar state, else (T, d)
        y : ndarray, shape (T,) for a scalar observation, else (T, k)
        """
        return simulate(self, n_steps, rng)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(
            np.array_equal(value, getattr(other, name), equal_nan=isinstance(value, np.ndarray))
            for name, value in field_values(self).items()
        )

    def __hash__(self) -> int:
        return hash((type(self), *(v for v in field_values(self).values() if type(v) is float)))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, np.ndarray):
                return repr(value)
            return str(value.tolist()) if value.size <= 16 else f"<array of shape {value.shape}>"

        listed = ", ".join(f"{name}={show(value)}" for name, value in field_values(self).items())
        return f"{type(self).__name__}({listed})"


def field_values(model: Model) -> dict[str, Any]:
    """Return a model's fields by name."""
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


class UnknownParameterError(TypeError, ValueError):
    """A name is not one of a model's parameters."""


def check_names(model_class: type[Model], names: Iterable[str]) -> None:
    """Refuse a name that is not one of the class's fields."""
    known = [field.name for field in dataclasses.fields(model_class)]
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            raise UnknownParameterError(
                f"{model_class.__name__} has no parameter {name!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"Its parameters are: {', '.join(known) or 'none'}."
                + (" Annotate it to make it one." if hasattr(model_class, str(name)) else "")
            )


def check_is_model(model: Any) -> None:
    """Refuse anything but an instance of a `Model` subclass."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model must be an instance, not a class: write {model.__name__}().")
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sqmc.Model, not {type(model).__name__}.")
