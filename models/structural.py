"""A trend, seasons, a cycle, an autoregression and regressors, seen through one of six laws."""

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
from sqmc.models import structural_parts as parts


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
_SHARES = dict(
    observation=0.3, level=0.1, slope=1e-3, seasonal=3e-3, cycle=0.2, ar=0.2, varying=0.01
)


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


def _names(model: "Structural") -> list[str]:
    return model.names


class Structural(sqmc.Model, components=_names):
    """A structural time series (Harvey, 1989), whose level, slope and seasons start diffuse.

    The *signal* is level + seasons + cycle + autoregression + the regressors' effects. The level
    is a random walk, to which the slope is added at each step. A parameter of a part that the
    model does not have is None. A variance of zero holds its part still, in a fit too.

    Parameters
    ----------
    family : str, default "gaussian"
        The observation's law. With "gaussian" and "student" the signal is its centre. With
        "poisson", "negative-binomial" and "gamma" the signal is the log of its mean, and with
        "binomial" the log odds.
    slope : bool, default False
        Whether the level has a slope, which is a random walk too.
    period : float or list of float, default 0
        The steps after which the seasons repeat, such as 12 for months or (7, 365.25) for days; 0
        for none.
    harmonics : int, or one for each period, default 0
        With 0, each season has its own effect, and a period's effects sum to one shock. Otherwise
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
    level_variance, slope_variance, seasonal_variance, cycle_variance, ar_variance : float
        The variances of each part's shocks. Several periods may have a seasonal variance each.
    shape : float
        The Student law's degrees of freedom, the negative binomial's size or the gamma's shape.
    cycle : float, optional
        The length in steps of a stationary cycle, which a fit estimates from this start.
    cycle_damping : float, default 0.9
        The share of the cycle's size that is left after a step.
    varying : array_like, shape (T, r), optional
        Regressors whose coefficients are random walks, with a diffuse start.
    varying_variance : array_like, shape (r,), or one number for all
        The variances of those coefficients' shocks.
    """

    family: str = "gaussian"
    slope: bool = False
    period: ArrayLike = sqmc.param(0.0, bounds=(0, None), closed=True, fixed=True)
    harmonics: ArrayLike = sqmc.param(0, fixed=True)
    ar: ArrayLike | None = None
    regressors: Any = sqmc.covariate(default=None)
    beta: ArrayLike | None = 0.0
    exposure: Any = sqmc.covariate(default=None)
    observation_variance: float | None = _variance()
    level_variance: float = _variance()
    slope_variance: float | None = _variance()
    seasonal_variance: ArrayLike | None = _variance()
    ar_variance: float | None = _variance()
    shape: float | None = sqmc.param(10.0, bounds=(0, None))
    cycle: float | None = sqmc.param(None, bounds=(2, None))
    cycle_damping: float | None = sqmc.param(0.9, bounds=(0, 1))
    cycle_variance: float | None = _variance()
    varying: Any = sqmc.covariate(default=None)
    varying_variance: ArrayLike | None = _variance()

    if TYPE_CHECKING:  # __post_init__ adds attributes that are not fields.

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        self._check_form()
        centred = self.family in ("gaussian", "student")
        shaped = self.family in ("student", "negative-binomial", "gamma")
        self._keep_if(centred, "observation_variance", "a gaussian or student family")
        self._keep_if(shaped, "shape", "a student, negative-binomial or gamma family")
        self._keep_if(bool(self.slope), "slope_variance", "slope=True")
        self._keep_if(bool(np.any(self.period)), "seasonal_variance", "a period")
        self._keep_if(self.ar is not None, "ar_variance", "coefficients in ar")
        self._keep_if(self.regressors is not None, "beta", "regressors")
        self._keep_if(self.varying is not None, "varying_variance", "regressors in varying")
        for name in "cycle_damping", "cycle_variance":
            self._keep_if(self.cycle is not None, name, "the cycle's length in cycle")
        if self.seasonal_variance is not None:
            self._store("seasonal_variance", float)
        if self.ar is not None:
            self.require_shapes(ar=(np.size(self.ar),))
        if self.exposure is not None:
            self.require_shapes(exposure=(len(self.exposure),))
        for covariate, parameter in ("regressors", "beta"), ("varying", "varying_variance"):
            if (rows := getattr(self, covariate)) is not None:
                width = math.prod(rows.shape[1:])
                self.require_shapes(**{covariate: (len(rows), width), parameter: (width,)})
        self._assemble()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier version had fewer fields, and may have worked out other matrices.
        vars(self).update(dict.fromkeys(self.__dataclass_fields__) | state)
        self._assemble()

    def _check_form(self) -> None:
        if self.family not in _FAMILIES:
            known = ", ".join(_FAMILIES)
            raise ValueError(f"Structural's family must be one of {known}, not {self.family!r}.")
        if self.slope not in (True, False):
            raise ValueError(f"Structural's slope must be true or false, not {self.slope!r}.")
        period, harmonics = np.asarray(self.period, float), np.asarray(self.harmonics)
        if period.ndim > 1 or not period.size or harmonics.shape not in ((), period.shape):
            raise ValueError(
                "Structural's period must be a number or a list of them, and its harmonics one "
                "number or one for each period."
            )
        if (harmonics != np.floor(harmonics)).any():
            raise ValueError(f"Structural's harmonics must be a whole number, not {harmonics}.")
        if harmonics.any() and not period.any():
            raise ValueError("Structural's harmonics must lie between 0 and half its period of 0.")
        self._store("period", float)
        self._store("harmonics", int)

    def _store(self, name: str, kind: type) -> None:
        """Make a field a number of this kind, or an array of one for each period."""
        if np.ndim(value := getattr(self, name)):
            self.require_shapes(**{name: np.shape(self.period)})
        else:
            vars(self)[name] = kind(value)

    def _keep_if(self, used: bool, name: str, need: str) -> None:
        """Make a parameter None unless it is used, so that a fit leaves it out."""
        value, default = getattr(self, name), self.__dataclass_fields__[name].default
        if not used and value is not None and np.any(value != default):
            raise ValueError(f"Structural's {name} has no use without {need}. Leave it out.")
        vars(self)[name] = None if not used else default if value is None else value

    def _seasons(self) -> list[parts.Part]:
        if not np.any(self.period):
            return []
        given: Any = np.atleast_1d(self.period), self.harmonics, self.seasonal_variance
        periods, harmonics, variances = (own.tolist() for own in np.broadcast_arrays(*given))
        return parts.seasons(periods, list(map(int, harmonics)), variances)

    def _assemble(self) -> None:
        """Work out, once, the matrices that the three methods read."""
        every = [parts.trend(self.level_variance, self.slope_variance), *self._seasons()]
        first_varying = sum(len(part.names) for part in every)
        drifts: Any = () if self.varying is None else self.varying_variance
        every += [parts.Part([f"coefficient_{j}"], 1.0, [own]) for j, own in enumerate(drifts)]
        if self.cycle is not None:
            every.append(parts.cycle(self.cycle, self.cycle_damping, self.cycle_variance))
        if self.ar is not None:
            every.append(parts.autoregression(self.ar, self.ar_variance))
        names = [name for part in every for name in part.names]
        matrix = parts.block_diagonal([part.matrix for part in every])
        loadings = np.concatenate([np.eye(1, len(part.names))[0] for part in every])
        loadings[first_varying : first_varying + len(drifts)] = 0.0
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
            first_varying=first_varying,
            after_varying=first_varying + len(drifts),
            scales=np.sqrt([variance for part in every for variance in part.variances]),
            stationary=parts.block_diagonal(
                [part.stationary for part in every if part.stationary is not None]
            ),
            law=_FAMILIES[self.family],
        )

    def initial(self) -> Independent:
        return _Start(self.scales, self.stationary)

    def transition(self, t: int, x: Any) -> Independent:
        return _Shocks(self.band, x, self.places @ (self.long_rows @ x), self.scales)

    def observation(self, t: int, x: Any) -> Any:
        signal = self.loadings @ x + _effect(self.regressors, t, self.beta)
        signal += _effect(self.varying, t, x[self.first_varying : self.after_varying])
        size = _row(self.exposure, t, 1.0)
        return self.law(signal, size, self.observation_variance, self.shape)

    def plotted(self, t: int, x: Any) -> dict[str, Any]:
        """Plots show each part of the signal, and none of the lags that carry it."""
        shown: dict[str, Any] = {}
        for name, value in zip(self.names, x, strict=True):
            if name.startswith("harmonic"):
                season = name.replace("harmonic", "season").rpartition("_")[0]
                shown[season] = shown.get(season, 0.0) + value
            elif "quadrature" not in name and "_lag_" not in name:
                shown[name] = value
        return shown

    @np.errstate(all="ignore")
    def starting_values(self, y: Any) -> dict[str, Any]:
        """Return values on the data's own scale, from a regression of the signal's changes."""
        signal, size = np.ravel(y), 1.0 if self.exposure is None else self.exposure
        if self.family == "binomial":
            signal = np.log((signal + 0.5) / (size - signal + 0.5))
        elif self.family not in ("gaussian", "student"):
            signal = np.log((signal + (0.0 if self.family == "gamma" else 0.5)) / size)
        given = [rows for rows in (self.regressors, self.varying) if rows is not None]
        table, lag = np.column_stack([signal, *given]), max(round(np.min(self.period)), 1)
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
        values: dict[str, Any] = {
            f"{part}_variance": share * variance for part, share in _SHARES.items()
        }
        values["beta"] = beta[: 0 if self.regressors is None else self.regressors.shape[1]]
        if self.varying is not None:
            squares = np.nanmean(np.square(self.varying), axis=0)
            values["varying_variance"] /= np.where(squares > 0, squares, 1.0)
        return {name: value for name, value in values.items() if getattr(self, name) is not None}
