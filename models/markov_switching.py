"""An autoregression whose mean and scale switch among regimes."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import sqmc
from sqmc.distributions import Categorical, Distribution, Independent, Normal, PointMass
from sqmc.maths import where


class _Regimes(Independent):
    """A new regime, and then all but the oldest of the earlier ones."""

    def __init__(self, probabilities: Any, earlier: Any) -> None:
        super().__init__(Categorical(probabilities), *map(PointMass, earlier[:-1]))


class _NormalOrGiven(Distribution):
    """A normal law or, unless it is NaN, the value given."""

    mean: Any
    scale: Any
    given: Any

    def ppf(self, u: Any) -> Any:
        return where(self.given == self.given, self.given, Normal(self.mean, self.scale).ppf(u))

    def logpdf(self, x: Any) -> Any:
        normal = Normal(self.mean, self.scale).logpdf(x)
        return where(self.given == self.given, PointMass(self.given).logpdf(x), normal)


def _names(model: "MarkovSwitchingAR") -> list[str]:
    return ["regime", *(f"regime_lag_{k + 1}" for k in range(model.order))]


class MarkovSwitchingAR(sqmc.Model, components=_names):
    """Hamilton's (1989) model: ``y[t] - means[regime]`` is an autoregression.

    The regime is a stationary Markov chain on 0, ..., K - 1, and the state holds the last
    ``order + 1`` regimes. The likelihood takes as given the first ``order`` observations, and as
    many after each gap.
    A simulation or a forecast takes a lag that it does not have to be at its regime's mean.

    Parameters
    ----------
    y : array_like, shape (T,), optional
        The observations, from which the lags are read. sqmc fills it, so there is no need to.
    order : int, default 1
        The number of lags, which may be 0.
    n_regimes : int, default 2
        K
    means : array_like, shape (K,)
        Each regime's mean.
    ar : array_like, shape (order,), or one number for all
        The autoregression's coefficients.
    sigma : float, or array_like of shape (K,)
        The standard deviation of its shocks. With K values it switches too.
    stay : array_like, shape (K,), or one number for all
        The probability of staying in each regime for another step.
    exits : array_like, shape (K, K - 2), optional
        For more than two regimes, where the chain goes when it leaves. Row i has, for each other
        regime but the last, the probability of going there given that it passed over those before.
        By default all are equally likely.
    """

    y: Any = sqmc.past()
    order: int = sqmc.param(1, bounds=(0, None), closed=True)
    n_regimes: int = sqmc.param(2, bounds=(2, None), closed=True)
    means: Any = 0.0
    ar: Any = 0.0
    sigma: Any = sqmc.param(1.0, bounds=(0, None))
    stay: Any = sqmc.param(0.9, bounds=(0, 1))
    exits: ArrayLike | None = sqmc.param(None, bounds=(0, 1), closed=True)

    if TYPE_CHECKING:  # __post_init__ adds attributes that are not fields.

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        n = self.n_regimes
        if self.y is not None:
            self.require_shapes(y=(len(self.y),))
        self.require_shapes(means=(n,), ar=(self.order,), stay=(n,))
        if self.exits is None and n > 2:
            vars(self)["exits"] = np.tile(1 / np.arange(n - 1, 1, -1), (n, 1))
        if self.exits is not None:
            self.require_shapes(exits=(n, n - 2))
        if np.ndim(self.sigma):
            self.require_shapes(sigma=(n,))
        exits = np.zeros((n, 0)) if self.exits is None else np.asarray(self.exits)
        ones = np.ones((n, 1))
        shares = np.hstack([exits, ones]) * np.hstack([ones, np.cumprod(1 - exits, axis=1)])
        matrix = np.diag(self.stay)
        matrix[~np.eye(n, dtype=bool)] = ((1 - self.stay)[:, None] * shares).ravel()
        # The chain of changes is well conditioned, even where regimes last almost for ever.
        changes = (matrix - np.diag(self.stay)) / (1 - self.stay)[:, None]
        visits = np.linalg.lstsq(np.eye(n) - changes.T + 1, np.ones(n))[0]
        times = np.maximum(visits, 0.0) / (1 - self.stay)
        vars(self).update(
            matrix=matrix,
            stationary=times / times.sum(),
            scales=np.full(n, self.sigma, dtype=float),
            weights=np.concatenate([[0.0], self.ar]),
        )

    @property
    def taken_as_given(self) -> str:
        """The observations that the likelihood leaves out, for a fit's summary to name."""
        first = "observation" if self.order == 1 else f"{self.order} observations"
        return f"the first {first}, and as many after each gap" if self.order else ""

    def initial(self) -> Independent:
        # The earlier regimes are arbitrary: they have left the state before any lag is read.
        return _Regimes(self.stationary, 0.0 * self.weights)

    def transition(self, t: int, x: Any) -> Independent:
        return _Regimes(self.matrix[int(x[0])], x)

    def observation(self, t: int, x: Any) -> Distribution:
        mean, given = self.means[int(x[0])], math.nan
        for lag in range(1, len(self.weights)):
            earlier = self.y[t - lag] if lag <= t else math.nan
            term = self.weights[lag] * (earlier - self.means[int(x[lag])])
            mean = mean + where(earlier == earlier, term, 0.0)
            given = where(earlier == earlier, given, self.y[t])
        return _NormalOrGiven(mean, self.scales[int(x[0])], given)

    def starting_values(self, y: Any) -> dict[str, Any]:
        """Return means that are spread over the data, in increasing order, and a scale to match."""
        means = np.nanquantile(y, (np.arange(self.n_regimes) + 0.5) / self.n_regimes)
        sigma = 0.7 * np.nanstd(y) * np.ones(np.shape(self.sigma))
        return {"means": means, "sigma": sigma} if sigma.all() else {}
