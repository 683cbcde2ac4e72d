"""What every kind of search offers to bounds and profiles, and what it says of its end."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.objective import Objective
from sqmc.replication.summaries import standard_error
from sqmc.wording import option

#: The Monte Carlo error allowed in the maximum's place, in standard errors.
PLACE_ERROR = 0.04
#: Past this standard error in a log or a logit, the data say nothing of the parameter's size.
UNDETERMINED = 3.0

NOT_QUADRATIC = (
    "The log-likelihood is not quadratic near its maximum, as on a curved ridge or at a kink. "
    "Some parameters may not be identified: fix one, or look at their profiles."
)
BLOCKED = (
    "The search stopped beside parameters that the model refuses, or at which the likelihood is "
    "zero or NaN. The maximum may lie on that edge. Declare it with sqmc.param(bounds=...)."
)
UNFINISHED = (
    "The search did not settle on a maximum. The likelihood may be unbounded or have a ridge. "
    "Try other starting values, or fewer free parameters."
)


class Curvature(NamedTuple):
    """The shape of the log-likelihood where a search ended."""

    #: Why the search did not converge, or None.
    failure: str | None
    #: (p, k): steps of one standard error, in the directions that the data determine. After a
    #: failure there are none, or else they are only approximate.
    root: FloatArray
    #: (p, p - k): long steps in the other directions.
    flat: FloatArray
    warnings: tuple[str, ...] = ()


class Knot(NamedTuple):
    """A profile at one value."""

    point: FloatArray
    loglik: float
    stderr: float
    converged: bool


class Climber(Protocol):
    """A search's position, and what it has learnt of the function there."""

    #: (p,)
    point: FloatArray

    @property
    def root(self) -> FloatArray:
        """A root of the inverse curvature, (p, k), with no step along a coordinate that is held."""

    @property
    def objective(self) -> Objective: ...

    @property
    def smooth(self) -> bool:
        """Whether its values have no noise."""

    def values(self, points: FloatArray, close: bool = False) -> FloatArray:
        """Return the values at points (n, p), as (n, runs), with common random numbers.

        An impossible point has -inf. ``close`` points may share the search's own proposal.
        """

    def held(self, index: int, value: float) -> Self:
        """Return a search with one coordinate fixed at a value."""

    def approach(self, closely: bool = False) -> bool:
        """Go to within about half a standard error of a maximum, or nearer. Say if it got there."""

    def finish(self) -> Curvature:
        """Go on to the maximum itself, and measure the curvature there."""


def failure(point: FloatArray, reason: str) -> Curvature:
    nothing = np.empty((len(point), 0))
    return Curvature(reason, nothing, nothing)


def without_coordinate(axes: FloatArray, index: int) -> FloatArray:
    """Return the combinations of some axes, (p, k), that leave one coordinate still."""
    if axes[index].any():
        axes = axes @ np.linalg.svd(axes[[index]])[2][1:].T
        axes[index] = 0.0
    return axes


def pooled_error(replicates: FloatArray) -> float:
    """Return the typical standard error of the columns' means, of (R, p); zero if R is 1."""
    if len(replicates) == 1 or not replicates.size:
        return 0.0
    return float(np.sqrt(np.mean(standard_error(replicates) ** 2)))


def imprecise(place_error: float, curvature_error: float = 0.0) -> str:
    """Say how much Monte Carlo error a limit on particles has left."""
    further = f", and the standard errors of up to {curvature_error / 2:.0%}" * (
        curvature_error > 0
    )
    return (
        f"The estimates have Monte Carlo errors of up to {place_error:.2f} standard errors"
        f"{further}. For less, raise {option('n_particles')} or {option('max_work')}."
    )
