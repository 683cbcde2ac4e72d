"""Reads a scalar law with vectors for parameters as independent components.

By itself such a law broadcasts, as SciPy's do. It becomes a vector law only where a model hands it
over: as a method's result, or to ``u.draw``.
"""

import contextlib
import contextvars
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqmc.compiler.lifting import Recorded
from sqmc.distributions.base import Distribution
from sqmc.distributions.categorical import Categorical
from sqmc.distributions.choice import Choice
from sqmc.distributions.frozen import Frozen, as_distribution
from sqmc.distributions.independent import Independent
from sqmc.distributions.mixture import Mixture, ZeroInflated

#: While a method runs on many particles at once, their number. It is the last axis's length.
_N_PARTICLES: contextvars.ContextVar[int | None] = contextvars.ContextVar(
    "n_particles", default=None
)


@contextlib.contextmanager
def on_particles(count: int | None) -> Iterator[None]:
    """Say that arrays whose last axis has this length hold a value for each particle."""
    token = _N_PARTICLES.set(count)
    try:
        yield
    finally:
        _N_PARTICLES.reset(token)


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of one particle's value."""
    if isinstance(value, list | tuple):
        return len(value), *max(map(_shape, value), default=())
    shape = getattr(value, "shape", ()) if isinstance(value, np.ndarray | Recorded) else ()
    is_batch = shape[-1:] == (_N_PARTICLES.get(),) and not isinstance(value, Recorded)
    return shape[:-1] if is_batch else shape


def _mapped(law: Any, function: Callable[[Any], Any]) -> Any:
    """Return a scalar law with a function of each parameter that is one number a component."""
    other = copy.copy(law)
    for name, value in vars(law).items():
        if isinstance(value, Distribution):
            value = _mapped(value, function)
        elif isinstance(law, Mixture):  # Its shares or its laws.
            value = tuple(
                _mapped(one, function) if isinstance(one, Distribution) else function(one)
                for one in value
            )
        elif not isinstance(law, Categorical | Frozen):
            value = function(value)
        vars(other)[name] = value
    return other


class Components(Independent):
    """The independent components of a scalar law whose parameters are vectors."""

    def __init__(self, law: Distribution, size: int) -> None:
        vars(self).update(law=law, size=size)

    def __repr__(self) -> str:
        return repr(vars(self)["law"])

    @property
    def shape(self) -> tuple[int, ...]:
        return (vars(self)["size"],)

    @functools.cached_property  # type: ignore[misc]
    def laws(self) -> tuple[Distribution, ...]:
        def component(i: int, value: Any) -> Any:
            shape = _shape(value)
            return value[i if shape[0] > 1 else 0] if shape else value

        law = vars(self)["law"]
        return tuple(_mapped(law, functools.partial(component, i)) for i in range(*self.shape))

    def _is_one_particle(self, x: Any) -> bool:
        """Whether the law can take all the components in one call of NumPy's."""
        is_plain = type(x) is np.ndarray and x.shape == self.shape and x.dtype == float
        is_built_in = type(vars(self)["law"]).__module__.startswith("sqmc.distributions.")
        return is_plain and is_built_in and _N_PARTICLES.get() is None

    def logpdf(self, x: Any) -> Any:
        if not self._is_one_particle(x):
            return super().logpdf(x)
        return np.where(x == x, vars(self)["law"].logpdf(x), 0.0).sum()


def _has_vector_result(law: Distribution) -> bool:
    """Whether a law of the user's broadcasts over its vectors, and does not just read them."""
    try:
        return bool(_shape(law.logpdf(np.float64(1.0))))
    except Exception:
        return False


def _with_components(law: Distribution) -> Distribution:
    if isinstance(law, Choice):
        return Choice(law.condition, *map(_with_components, (law.if_true, law.if_false)))
    if isinstance(law, Independent | Mixture) and not isinstance(law, ZeroInflated | Components):
        parts = tuple(map(_with_components, law.laws))
        if any(new is not old for new, old in zip(parts, law.laws, strict=True)):
            if isinstance(law, Mixture):
                return Mixture(law.probabilities, *parts)
            vars(law := copy.copy(law))["laws"] = parts
        return law
    if law.shape or all(type(value) in (float, np.float64) for value in vars(law).values()):
        return law
    shapes: set[tuple[int, ...]] = set()
    _mapped(law, lambda value: shapes.add(_shape(value)))
    found = sorted(filter(None, shapes))
    is_built_in = type(law).logpdf.__module__.startswith("sqmc.distributions.")
    if not found or not (is_built_in or _has_vector_result(law)):
        return law
    if len({*found} - {(1,)}) > 1 or len(found[-1]) > 1 or not found[0][0]:
        raise ValueError(
            f"{type(law).__name__} was given arrays of shape {' and '.join(map(str, found))}. "
            "Each parameter must be one number, or a vector with one entry a component."
        )
    return Components(law, *found[-1])


def as_model_law(law: Any, what: str) -> Distribution:
    """Return what a model gave as a law for one particle. ``what`` starts the error message."""
    return _with_components(as_distribution(law, what))
