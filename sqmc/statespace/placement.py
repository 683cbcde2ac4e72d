"""Where the particles of a diffuse start are put, and what to say when they cannot be."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.statespace.stepping import component_names
from sqmc.statespace.structure import Structure


class Placement(NamedTuple):
    """The normal laws that stand in for the flat ones of a model's n diffuse components.

    A component starts at ``centre + width z``, with the weight ``width exp(z^2 / 2)``. That is the
    flat density over the normal one, so the likelihood is unbiased wherever the laws are put.
    """

    #: (n,) each
    centre: FloatArray
    width: FloatArray
    #: Without this the weight is ``width`` alone, and the start is simply a wide normal law. A
    #: filter needs that, as under a flat start its first few laws do not exist.
    flat: bool = True

    @classmethod
    def standard(cls, structure: Structure) -> Self:
        return cls(np.zeros(len(structure.diffuse)), np.ones(len(structure.diffuse)))

    def numbers(self) -> FloatArray:
        """Return what a model's loops read from the end of their frame."""
        return np.concatenate([[self.flat], self.centre, self.width])


class UnidentifiedError(ModelError):
    """The data leave a diffuse component's law flat, so there is no likelihood."""


def describe_components(model: Any, components: Iterable[Any]) -> str:
    """Return some of a state's components in words, by name if they have names."""
    names = component_names(model)
    return ", ".join(names[j] if names else f"x[{j}]" for j in components)


def unidentified_error(model: Any, components: Iterable[Any]) -> UnidentifiedError:
    """Return the report that these components stay flat."""
    return UnidentifiedError(
        f"The data cannot identify the diffuse start of {describe_components(model, components)} "
        f"in {type(model).__name__}. Look for too few observations, a season that is never "
        "observed or whose counts are all zero, or two components with the same effect. Or give "
        "them a proper initial law."
    )


def flat_start_error(model: Any, action: str, remedy: str) -> ModelError:
    """Return the refusal of something that must draw from the initial law."""
    return ModelError(
        f"{type(model).__name__} has a Diffuse() start, which cannot be drawn from, so it cannot "
        f"be {action}. {remedy}."
    )


def conditioned_on(model: Any, structure: Structure) -> str:
    """Say what a likelihood takes as given, if anything. Only those that agree can be compared."""
    flat = describe_components(model, structure.diffuse)
    parts = [flat and f"a diffuse start of {flat}", getattr(model, "taken_as_given", "")]
    return " and ".join(part for part in parts if part)
