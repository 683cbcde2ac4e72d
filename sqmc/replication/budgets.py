"""How fast the error falls, and how to split a budget (Nakayama and Tuffin, 2021)."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray
from sqmc.replication.estimate import matched_digits
from sqmc.replication.summaries import real_array


@dataclasses.dataclass(frozen=True, kw_only=True)
class RateFit:
    """The power law ``error = constant * size**-rate``.

    Attributes
    ----------
    rate : float
        Positive when the error falls.
    stderr : float
        The standard error of ``rate``; NaN when two sizes leave nothing to judge it by.
    constant : float
        The fitted error at size 1.
    """

    rate: float
    stderr: float
    constant: float

    def predict(self, sizes: ArrayLike) -> FloatArray:
        """Return the fitted error at each size."""
        return self.constant * real_array("sizes", sizes) ** -self.rate

    def __str__(self) -> str:
        rate, stderr = matched_digits(self.stderr, self.rate, self.stderr)
        return f"rate {rate} (standard error {stderr})"


def fit_rate(sizes: ArrayLike, errors: ArrayLike, *, stderrs: ArrayLike | None = None) -> RateFit:
    """Fit a power law by least squares of log error on log size.

    Parameters
    ----------
    sizes, errors : array_like, shape (K,)
        Numbers of points and the error at each. Standard deviations of one replicate give the
        rate alpha*; variances or mean squared errors give twice that.
    stderrs : array_like, shape (K,), optional
        Standard errors of independent ``errors``. The rate's standard error is then the larger
        of what they imply and what the residuals imply. The fit itself stays unweighted,
        because an error that came out too small tends to have too small a standard error.

    Returns
    -------
    RateFit
    """
    sizes, errors = real_array("sizes", sizes), real_array("errors", errors)
    if sizes.ndim != 1 or sizes.shape != errors.shape:
        raise ValueError(
            f"sizes and errors must be vectors of one length, not {sizes.shape} and {errors.shape}."
        )
    for name, values in (("sizes", sizes), ("errors", errors)):
        if not (np.isfinite(values) & (values > 0)).all():
            raise ValueError(f"{name} must be positive and finite to take logs, not {values}.")
    if len(np.unique(sizes)) < 2:
        raise ValueError("A rate needs at least two different sizes.")
    x, y = np.log(sizes), np.log(errors)
    centred = x - x.mean()
    weights = centred / (centred @ centred)
    slope = float(weights @ y)
    residuals = y - y.mean() - slope * centred
    variances = []
    if len(x) > 2:
        variances.append(residuals @ residuals / (len(x) - 2) * (weights @ weights))
    if stderrs is not None:
        noise = real_array("stderrs", stderrs)
        if noise.shape != errors.shape or not (np.isfinite(noise) & (noise >= 0)).all():
            raise ValueError("stderrs must hold one finite, non-negative number for each error.")
        variances.append(((weights * noise / errors) ** 2).sum())
    return RateFit(
        rate=-slope,
        stderr=math.sqrt(max(variances, default=math.nan)),
        constant=float(np.exp(y.mean() - slope * x.mean())),
    )
