"""A level, a slope, seasons, an autoregression and regressors, seen through one of six laws."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import sqmc
from sqmc.distributions import (
    Binomial,
    Diffuse,
    Gamma,
    Independent,
    MvNormal,
    NegativeBinomialByMean,
    Normal,
    Poisson,
    StudentT,
)
from sqmc.maths import exp, expit, sqrt


def _gaussian(signal: Any, exposure: Any, variance: Any, shape: Any) -> Normal:
    return Normal(signal, sqrt(variance / exposure))


def _student(signal: Any, exposure: Any, variance: Any, shape: Any) -> StudentT:
    return StudentT(shape, signal, sqrt(variance / exposure))


def _poisson(signal: Any, exposure: Any, variance: Any, shape: Any) -> Poisson:
    return Poisson(exposure * exp(signal))


def _overdispersed(signal: Any, exposure: Any, variance: Any, shape: Any) -> NegativeBinomialByMean:
    return NegativeBinomialByMean(exposure * exp(signal), shape)


def _binomial(signal: Any, exposure: Any, variance: Any, shape: Any) -> Binomial:
    return Binomial(exposure, expit(signal))


def _gamma(signal: Any, exposure: Any, variance: Any, shape: Any) -> Gamma:
    return Gamma(shape, exposure * exp(signal) / shape)


_FAMILIES = {
    "gaussian": _gaussian,
    "student": _student,
    "poisson": _poisson,
    "negative-binomial": _overdispersed,
    "binomial": _binomial,
    "gamma": _gamma,
}
#: A fit starts each variance at this share of the variance of the data's changes.
_SHARES = {"observation": 0.3, "level": 0.1, "slope": 1e-3, "seasonal": 3e-3, "ar": 0.2}


def _variance() -> Any:
    return sqmc.param(1.0, bounds=(0, None), closed=True)


class _Shocks(Independent):
    """Normal laws about ``rest`` plus a tridiagonal matrix, given by its rows, times x."""

    def __init__(self, band: Any, x: Any, rest: Any, scales: Any) -> None:
        padded = [0.0, *x, 0.0]
        means = [
            rest[i] + sum(entry * padded[i + k] for k, entry in enumerate(row))
            for i, row in enumerate(band)
        ]
        super().__init__(*map(Normal, means, scales))


class _Start(Independent):
    """Flat for as many components as ``means`` has beyond those of the stationary covariance."""

    def __init__(self, means: Any, stationary: Any) -> None:
        flat = [Diffuse()] * (len(means) - len(stationary))
        super().__init__(*flat, *([MvNormal(0.0, stationary)] if len(stationary) else []))


def _row(rows: Any, t: int, otherwise: float) -> Any:
    if rows is None:
        return otherwise
    return rows[t]


def _effect(rows: Any, t: int, coefficients: Any) -> Any:
    if rows is None:
        return 0.0
    return rows[t] @ coefficients


def _companion(first_row: Any) -> Any:
    """Return the matrix that makes a new first entry, and moves the others down."""
    return np.vstack([first_row, np.eye(len(first_row))[:-1]])


def _names(model: "Structural") -> list[str]:
    return model.names


class Structural(sqmc.Model, components=_names):
    """A structural time series (Harvey, 1989), whose level, slope and seasons start diffuse.

    The *signal* is level + season + autoregression + ``regressors[t] @ beta``. The level is a
    random walk, to which the slope is added at each step. A parameter of a part that the model
    does not have is None. A variance of zero holds its part still, in a fit too.

    Parameters
    ----------
    family : str, default "gaussian"
        The observation's law. With "gaussian" and "student" the signal is its centre. With
        "poisson", "negative-binomial" and "gamma" the signal is the log of its mean, and with
        "binomial" the log odds.
    slope : bool, default False
        Whether the level has a slope, which is a random walk too.
    period : float, default 0
        The number of steps in a cycle of seasons, such as 12 for months; 0 for none.
    harmonics : int, default 0
        With 0, each season has its own effect, and a cycle's effects sum to one shock. Otherwise
        the season is the sum of this many sine waves, at most period / 2, and the period need not
        be whole.
    ar : array_like, shape (p,), optional
        The coefficients of a stationary autoregression.
    regressors : array_like, shape (T, q), optional
        Leave out a constant, which the level already supplies.
    beta : array_like, shape (q,), or one number for all
        The regressors' coefficients.
    exposure : array_like, shape (T,), optional
        It multiplies the mean of a count or a gamma variable, is the binomial's number of trials,
        and divides ``observation_variance``. By default it is 1.
    observation_variance : float
        For "gaussian". For "student" it is the square of the scale.
    level_variance, slope_variance, seasonal_variance, ar_variance : float
        The variances of each part's shocks.
    shape : float
        The Student law's degrees of freedom, the negative binomial's size or the gamma's shape.
    """

    family: str = "gaussian"
    slope: bool = False
    period: float = sqmc.param(0.0, bounds=(0, None), closed=True, fixed=True)
    harmonics: int = 0
    ar: ArrayLike | None = None
    regressors: Any = sqmc.covariate(default=None)
    beta: ArrayLike | None = 0.0
    exposure: Any = sqmc.covariate(default=None)
    observation_variance: float | None = _variance()
    level_variance: float = _variance()
    slope_variance: float | None = _variance()
    seasonal_variance: float | None = _variance()
    ar_variance: float | None = _variance()
    shape: float | None = sqmc.param(10.0, bounds=(0, None))

    if TYPE_CHECKING:  # __post_init__ adds attributes that are not fields.

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        self._check_form()
        centred = self.family in ("gaussian", "student")
        shaped = self.family in ("student", "negative-binomial", "gamma")
        self._keep_if(centred, "observation_variance", "a gaussian or student family")
        self._keep_if(shaped, "shape", "a student, negative-binomial or gamma family")
        self._keep_if(bool(self.slope), "slope_variance", "slope=True")
        self._keep_if(self.period > 0, "seasonal_variance", "a period")
        self._keep_if(self.ar is not None, "ar_variance", "coefficients in ar")
        self._keep_if(self.regressors is not None, "beta", "regressors")
        if self.ar is not None:
            self.require_shapes(ar=(np.size(self.ar),))
        if self.exposure is not None:
            self.require_shapes(exposure=(len(self.exposure),))
        if self.regressors is not None:
            n_regressors = math.prod(self.regressors.shape[1:])
            self.require_shapes(regressors=(len(self.regressors), n_regressors))
            self.require_shapes(beta=(n_regressors,))
        self._assemble()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._assemble()  # An earlier version may have worked out other matrices.

    def _check_form(self) -> None:
        if self.family not in _FAMILIES:
            known = ", ".join(_FAMILIES)
            raise ValueError(f"Structural's family must be one of {known}, not {self.family!r}.")
        if self.slope not in (True, False):
            raise ValueError(f"Structural's slope must be true or false, not {self.slope!r}.")
        if 0 < self.period < 2 or not (self.harmonics or self.period.is_integer()):
            raise ValueError(
                f"Structural's period is {self.period:g}. It must be 0 for no seasons, or at least "
                "2, and whole unless you give a number of harmonics."
            )
        if not 0 <= 2 * self.harmonics <= self.period:
            raise ValueError(
                f"Structural's harmonics must lie between 0 and half its period of {self.period:g}."
            )

    def _keep_if(self, used: bool, name: str, need: str) -> None:
        """Make a parameter None unless it is used, so that a fit leaves it out."""
        value, default = getattr(self, name), self.__dataclass_fields__[name].default
        if not used and value is not None and np.any(value != default):
            raise ValueError(f"Structural's {name} has no use without {need}. Leave it out.")
        vars(self)[name] = None if not used else default if value is None else value

    def _parts(self) -> list[tuple[list[str], Any, list[Any]]]:
        """Return each part's components, matrix and variances. The signal reads its first."""
        parts: list[tuple[list[str], Any, list[Any]]] = [(["level"], 1.0, [self.level_variance])]
        if self.slope:
            variances = [self.level_variance, self.slope_variance]
            parts = [(["level", "slope"], [[1.0, 1.0], [0.0, 1.0]], variances)]
        for k in range(1, self.harmonics + 1):
            cosine, sine = (f(math.tau * k / self.period) for f in (math.cos, math.sin))
            size = 1 if 2 * k == self.period else 2  # The fastest wave is never out of phase.
            rotation = np.array([[cosine, sine], [-sine, cosine]])[:size, :size]
            names = [f"harmonic_{k}", f"quadrature_{k}"][:size]
            parts.append((names, rotation, [self.seasonal_variance] * size))
        dummies = None if self.harmonics or not self.period else -np.ones(int(self.period) - 1)
        lagged = ("season", dummies, self.seasonal_variance), ("ar", self.ar, self.ar_variance)
        for name, row, variance in lagged:
            if row is not None:
                lags = [f"{name}_lag_{k}" for k in range(1, np.size(row))]
                parts.append(([name, *lags], _companion(row), [variance] + [0.0] * len(lags)))
        return parts

    def _assemble(self) -> None:
        """Work out, once, the matrices that the three methods read."""
        parts = self._parts()
        names = [name for own, _, _ in parts for name in own]
        matrix, loadings, first = np.zeros((len(names), len(names))), np.zeros(len(names)), 0
        for own, block, _ in parts:
            matrix[first : first + len(own), first : first + len(own)] = block
            loadings[first] = 1.0
            first += len(own)
        # Only a companion's first row leaves the middle three diagonals. Code for the whole matrix
        # would grow, and take to compile, as the square of the period.
        outer = np.triu(matrix, 2)
        long = outer.any(axis=1) | (np.arange(len(names)) == 0)
        padded = np.zeros((len(names), len(names) + 2))
        padded[:, 1:-1] = matrix
        vars(self).update(
            names=names,
            matrix=matrix,
            band=np.column_stack([padded.diagonal(k) for k in range(3)]),
            long_rows=outer[long],
            places=np.eye(len(names))[:, long].copy(),
            loadings=loadings,
            scales=np.sqrt([variance for _, _, own in parts for variance in own]),
            stationary=np.zeros((0, 0)) if self.ar is None else self._stationary(parts[-1][1]),
            law=_FAMILIES[self.family],
        )

    def _stationary(self, companion: Any) -> Any:
        """Solve P = A P A' + Q for the autoregression."""
        if np.abs(np.linalg.eigvals(companion)).max() >= 1:
            raise ValueError(
                f"Structural's ar must be stationary, and {companion[0].tolist()} is not. The "
                "level already supplies a unit root."
            )
        identity = np.eye(companion.size)
        unit = np.linalg.solve(identity - np.kron(companion, companion), identity[0])
        square = unit.reshape(companion.shape)
        return self.ar_variance * (square + square.T) / 2

    def initial(self) -> Independent:
        return _Start(self.scales, self.stationary)

    def transition(self, t: int, x: Any) -> Independent:
        return _Shocks(self.band, x, self.places @ (self.long_rows @ x), self.scales)

    def observation(self, t: int, x: Any) -> Any:
        signal = self.loadings @ x + _effect(self.regressors, t, self.beta)
        size = _row(self.exposure, t, 1.0)
        return self.law(signal, size, self.observation_variance, self.shape)

    def plotted(self, t: int, x: Any) -> dict[str, Any]:
        """Plots show each part of the signal, and none of the lags that carry it."""
        named = dict(zip(self.names, x, strict=True))
        if waves := [named[name] for name in named if name.startswith("harmonic")]:
            named["season"] = sum(waves)
        return {name: named[name] for name in ("level", "slope", "season", "ar") if name in named}

    @np.errstate(all="ignore")
    def starting_values(self, y: Any) -> dict[str, Any]:
        """Return values on the data's own scale, from a regression of the signal's changes."""
        signal, size = np.ravel(y), 1.0 if self.exposure is None else self.exposure
        if self.family == "binomial":
            signal = np.log((signal + 0.5) / (size - signal + 0.5))
        elif self.family not in ("gaussian", "student"):
            signal = np.log((signal + (0.0 if self.family == "gamma" else 0.5)) / size)
        table = np.column_stack([signal] if self.regressors is None else [signal, self.regressors])
        lag = max(round(self.period), 1)
        changes = table[lag:] - table[:-lag]
        if np.isfinite(changes).all(axis=1).sum() < table.shape[1] + 2:  # The gaps are too many.
            changes = np.diff(table[np.isfinite(table).all(axis=1)], axis=0)
        changes = changes[np.isfinite(changes).all(axis=1)]
        if len(changes) < table.shape[1] + 2:
            return {}
        changes -= changes.mean(axis=0)
        spreads = np.where(changes.any(axis=0), changes.std(axis=0), 1.0)[1:]
        beta = np.linalg.lstsq(changes[:, 1:] / spreads, changes[:, 0])[0] / spreads
        variance = np.var(changes[:, 0] - changes[:, 1:] @ beta) or 1.0
        values = {f"{part}_variance": share * variance for part, share in _SHARES.items()}
        values["beta"] = beta
        return {name: value for name, value in values.items() if getattr(self, name) is not None}
