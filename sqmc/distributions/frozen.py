"""Lets frozen SciPy distributions stand where ours do, on arrays."""

from typing import Any

import numpy as np

from sqmc.distributions.base import Distribution
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.normal import Normal


class Frozen(Distribution):
    """A scalar law from ``scipy.stats``, or any object with its methods."""

    law: Any

    def ppf(self, u: Any) -> Any:
        return (getattr(self.law, "ppf", None) or self.law.icdf)(u)

    def logpdf(self, x: Any) -> Any:
        # SciPy's classic continuous laws lack logpmf; its newer ones have both methods.
        counts = hasattr(self.law, "logpmf") and (
            hasattr(self.law, "ppf") or np.isinf(self.law.pdf(self.law.median())).any()
        )
        return self.law.logpmf(x) if counts else self.law.logpdf(x)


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
    raise TypeError(
        f"{what} must be a distribution, such as Normal(0.0, 1.0) or a frozen scipy.stats one, "
        f"not {type(law).__name__}."
    )
