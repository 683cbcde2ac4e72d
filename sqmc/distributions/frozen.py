"""Lets frozen SciPy distributions stand where ours do, on arrays."""

from typing import Any

from sqmc.distributions.base import Distribution
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.normal import Normal


class Frozen(Distribution):
    """A scalar law from ``scipy.stats``, or any object with its methods."""

    law: Any

    def ppf(self, u: Any) -> Any:
        return (getattr(self.law, "ppf", None) or self.law.icdf)(u)

    def logpdf(self, x: Any) -> Any:
        return self.law.logpmf(x) if self.discrete else self.law.logpdf(x)

    def support(self) -> tuple[float, float]:
        # SciPy's discrete quantile of 0 lies one below the support.
        low, high = self.law.support() if hasattr(self.law, "support") else super().support()
        return float(low), float(high)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        # SciPy's classic laws have one of logpdf and logpmf. Its newer ones have both.
        if not hasattr(self.law, "logpdf"):
            return hasattr(self.law, "logpmf")
        return any(base.__name__ == "DiscreteDistribution" for base in type(self.law).__mro__)


def as_distribution(law: Any, what: str) -> Distribution:
    """Return ``law`` as one of our distributions. ``what`` starts the error message."""
    if isinstance(law, Distribution):
        return law
    if getattr(getattr(law, "dist", None), "name", None) == "norm":
        return Normal(*law.args, **law.kwds)  # Recognised so that it can be twisted.
    if type(law).__name__ == "multivariate_normal_frozen":
        return MvNormal(law.mean, law.cov)
    if not isinstance(law, type) and (hasattr(law, "ppf") or hasattr(law, "icdf")):
        return Frozen(law)
    if not isinstance(law, type) and (hasattr(law, "logpdf") or hasattr(law, "logpmf")):
        raise TypeError(
            f"{what} is a {type(law).__name__}, which has no quantile function. Use Independent "
            "or MvNormal, or subclass sqmc.distributions.Distribution."
        )
    raise TypeError(
        f"{what} must be a distribution, such as Normal(0.0, 1.0) or a frozen scipy.stats one, "
        f"not {type(law).__name__}."
    )
