"""The argument ``u`` of a simulator that draws from laws, and never counts its uniforms."""

import math
from typing import Any, NamedTuple, NoReturn

from sqmc.distributions.vectors import as_model_law
from sqmc.errors import ModelError


class UniformUse(NamedTuple):
    """How one call of a method takes its uniforms."""

    size: int
    #: Whether it calls ``u.draw``. Otherwise ``u`` is a plain vector.
    draws: bool


class NotAVectorError(ModelError):
    """A method used as a vector the uniforms that it was expected to draw from."""


class Uniforms:
    """Hands out rows of uniforms, in order, to the laws that a method draws from."""

    def __init__(self, rows: Any) -> None:
        self._rows = rows
        self.n_taken = 0

    def draw(self, law: Any) -> Any:
        """Return the law's quantile of the next uniform, or the next few for a vector law."""
        law = as_model_law(law, "The argument of u.draw")
        return self._quantile(law, self._take(law.shape))

    def _quantile(self, law: Any, uniforms: Any) -> Any:
        return law.ppf(uniforms)

    def _take(self, shape: tuple[int, ...]) -> Any:
        first, self.n_taken = self.n_taken, self.n_taken + math.prod(shape)
        if self.n_taken > len(self._rows):
            raise ModelError(
                f"A method drew more than the {len(self._rows):,} uniforms that were counted for "
                "it. Make the same draws in every call: take u.draw out of any 'if' or 'while', "
                "and choose among the results. Or set n_uniforms, and index u yourself."
            )
        return self._rows[first : self.n_taken] if shape else self._rows[first]

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotAVectorError(
            "A method that calls u.draw cannot also read u as a vector, since a uniform might be "
            "used twice. For a bare one write u.draw(Uniform())."
        )

    __getitem__ = __len__ = __array__ = _refuse


def on_rows(use: UniformUse, rows: Any) -> Any:
    """Return what a method takes as ``u`` in Python."""
    return Uniforms(rows) if use.draws else rows
