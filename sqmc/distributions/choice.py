"""The law of a method whose branches return laws of different classes."""

from typing import Any

from sqmc.distributions.base import Distribution


class Choice(Distribution):
    """One law where a condition holds, and another elsewhere. Only tracing makes these."""

    condition: Any
    if_true: Distribution
    if_false: Distribution

    @property
    def shape(self) -> tuple[int, ...]:
        if self.if_true.shape != self.if_false.shape:
            raise ValueError("the branches of a method give laws of different shapes")
        return self.if_true.shape

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.if_true.discrete and self.if_false.discrete

    def _each(self, method: str, x: Any) -> Any:
        methods = [getattr(law, method) for law in (self.if_true, self.if_false)]
        return self.condition.graph.call_either(self.condition, methods, x)

    def ppf(self, u: Any) -> Any:
        return self._each("ppf", u)

    def logpdf(self, x: Any) -> Any:
        return self._each("logpdf", x)

    def _from_normal(self, z: Any) -> Any:
        return self._each("_from_normal", z)

    def _n_atoms(self, x: Any) -> Any:
        return self._each("_n_atoms", x)

    @property
    def _gaussian(self) -> bool:
        pairs = zip(self.if_true._log_scale, self.if_false._log_scale, strict=True)
        agree = not any({*pair} == {True, False} for pair in pairs)
        return self.if_true._gaussian and self.if_false._gaussian and agree

    @property
    def _log_scale(self) -> tuple[bool | None, ...]:
        pairs = zip(self.if_true._log_scale, self.if_false._log_scale, strict=True)
        return tuple(other if own is None else own for own, other in pairs)

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        if self.if_true._diffuse != self.if_false._diffuse:
            raise ValueError("which components are diffuse depends on a float parameter")
        return self.if_true._diffuse
