"""Priors: two ways to transform a law, and the joint density that the samplers use."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.distributions import Distribution, Independent
from sqmc.distributions.frozen import as_distribution
from sqmc.inference.space import Space, free_names, transform_of
from sqmc.inference.transforms import Interval, Matrix
from sqmc.statespace.model import Model

#: Points drawn from the priors for a search to start from, if the model's values are impossible.
_OTHER_STARTS = 24


def _scalar_law(law: Any, owner: str) -> Distribution:
    converted = as_distribution(law, f"The law given to {owner}")
    if converted.shape or converted.discrete:
        raise ValueError(f"{owner} needs a continuous law of one number, not {law!r}.")
    return converted


class SquareRoot(Distribution):
    """The prior of a positive parameter whose square has a given law.

    ``SquareRoot(InverseGamma(2.5, 0.025))`` for ``sigma`` puts that law on ``sigma**2``.

    Parameters
    ----------
    law : Distribution or frozen SciPy distribution
        The law of the square. It must not reach below zero.
    """

    law: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "law", _scalar_law(self.law, "SquareRoot"))
        if self.law.support()[0] < 0:
            raise ValueError(f"SquareRoot needs a law on positive numbers, not {self.law!r}.")

    def ppf(self, u: Any) -> Any:
        return np.sqrt(self.law.ppf(u))

    def logpdf(self, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            log_density = self.law.logpdf(x * x) + np.log(2 * x)
        return np.where((x <= 0) | (x == np.inf), -np.inf, log_density)[()]

    def support(self) -> tuple[float, float]:
        low, high = self.law.support()
        return math.sqrt(low), math.sqrt(high)


class Rescaled(Distribution):
    """A prior made by stretching a bounded law to another interval.

    ``Rescaled(Beta(20, 1.5), -1, 1)`` for ``phi`` puts that law on ``(phi + 1) / 2``.

    Parameters
    ----------
    law : Distribution or frozen SciPy distribution
        Its support must have two finite ends.
    low, high : float
        Where those ends go.
    """

    law: Any
    low: float
    high: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "law", _scalar_law(self.law, "Rescaled"))
        if not np.isfinite(self.law.support()).all():
            raise ValueError(f"Rescaled needs a law with two ends, such as Beta, not {self.law!r}.")
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"Rescaled needs finite low < high, not {self.low} and {self.high}.")

    def ppf(self, u: Any) -> Any:
        start, end = self.law.support()
        return self.low + (self.law.ppf(u) - start) / (end - start) * (self.high - self.low)

    def logpdf(self, x: Any) -> Any:
        start, end = self.law.support()
        width = self.high - self.low
        share = (np.asarray(x, dtype=float) - self.low) / width
        return self.law.logpdf(start + share * (end - start)) + math.log((end - start) / width)

    def support(self) -> tuple[float, float]:
        return float(self.low), float(self.high)


def _support(law: Distribution, name: str) -> tuple[Any, Any]:
    """Return the ends of the support: numbers, or a vector of them for a vector law."""
    if isinstance(law, Independent):
        ends = [np.full((*part.shape, 2), np.transpose(_support(part, name))) for part in law.laws]
        low, high = np.vstack(ends).T
        return low, high
    if law.discrete:
        raise ValueError(f"The prior for {name} is discrete, but the samplers move continuously.")
    if law.shape:
        return -math.inf, math.inf
    with np.errstate(all="ignore"):
        if np.ndim(law.ppf(0.5)):
            raise ValueError(f"The prior for {name} holds arrays. Give a list, one law an entry.")
        # The median of a very vague prior may round to zero or infinity.
        if not np.isfinite(law.logpdf(np.append(law.ppf(np.array([0.1, 0.5, 0.9])), 1.0))).any():
            raise ValueError(
                f"The prior for {name}, {law!r}, has no density. Check its arguments; to hold "
                f"{name} fixed, leave it out of priors."
            )
    return law.support()


def _marginal(model: Model, name: str, given: Any) -> tuple[Any, Interval | Matrix]:
    """Return a parameter's law or log density function, and its transform."""
    transform = transform_of(model, name)
    if isinstance(given, type) or hasattr(given, "freeze"):
        raise TypeError(f"The prior for {name} needs its arguments, as in Normal(0.0, 1.0).")
    if not any(hasattr(given, method) for method in ("ppf", "icdf")):
        if callable(given):
            return given, transform
        if isinstance(transform, Matrix) and hasattr(given, "logpdf"):
            return given.logpdf, transform
    if isinstance(given, list | tuple) and all(hasattr(part, "logpdf") for part in given):
        given = Independent(*given)
    law = as_distribution(given, f"The prior for {name}")
    support = _support(law, name)
    size = len(transform.indices)
    if law.shape not in ((), (size,)):
        raise ValueError(f"The prior for {name} has {law.shape[0]} entries, but it has {size}.")
    if isinstance(transform, Interval):
        if np.ndim(support[0]):
            support = support[0].reshape(transform.shape), support[1].reshape(transform.shape)
        return law, transform_of(model, name, support)
    if not law.shape and transform.kind == "covariance":
        raise ValueError(
            f"{name} is a covariance matrix, so one scalar law cannot be its prior. Give a law "
            "of matrices, such as scipy.stats.invwishart(df, scale), or a log density function."
        )
    return law, transform


class Prior:
    """A user's priors, with the unconstrained space that they and the model's bounds imply."""

    def __init__(self, model: Model, priors: Any, free: str | Iterable[str] | None) -> None:
        self.joint: Callable[[dict[str, Any]], Any] | None = None
        self.marginals: dict[str, Any] = {}
        transforms = {}
        if isinstance(priors, Mapping):
            names = free_names(model, list(priors))
            if free is not None and free_names(model, free) != names:
                raise ValueError("free and priors name different parameters. Leave free out.")
            for name in names:
                self.marginals[name], transforms[name] = _marginal(model, name, priors[name])
        elif callable(priors) and not isinstance(priors, type):
            self.joint = priors
            transforms = {name: transform_of(model, name) for name in free_names(model, free)}
        else:
            raise TypeError(
                "priors must be a dict such as {'phi': Uniform(0, 1)}, or a function from a dict "
                f"of parameters to their log density, not {priors!r}."
            )
        self.space = space = Space(transforms)
        #: Which coordinates are logs, logits or the like.
        self.bounded = np.isfinite(space.low) | np.isfinite(space.high) | space.in_matrix

    def _term(self, name: str, value: Any) -> Any:
        law = self.marginals[name]
        transform = self.space.transforms[name]
        if not isinstance(law, Distribution):
            return law(value)
        if isinstance(transform, Matrix):
            return law.logpdf(np.array([value[index] for index in transform.indices]))
        return law.logpdf(np.ravel(value) if law.shape else value)

    def log_density(self, point: FloatArray) -> float:
        """Return the log density of unconstrained coordinates, Jacobian included."""
        params, total = self.space.constrain(point)
        if total == -math.inf:
            return total
        with np.errstate(all="ignore"):
            terms = [self._term(name, params[name]) for name in self.marginals]
            for term in terms if self.joint is None else [self.joint(params)]:
                if np.asarray(term).dtype.kind not in "iuf":
                    raise TypeError(f"A prior must return a log density, not {term!r}.")
                total += float(term if isinstance(term, float) else np.sum(term))
        if not total < math.inf:
            raise ValueError(
                f"The log prior is {total} at {params}. Return -inf outside its support."
            )
        return total

    def values(self, points: FloatArray) -> dict[str, FloatArray]:
        """Return each parameter at points (..., p), with its own shape in place of the p."""
        rows = points.reshape(-1, points.shape[-1])
        return {
            name: one.constrain_rows(rows[:, self.space.slices[name]])[0].reshape(
                *points.shape[:-1], *one.shape
            )
            for name, one in self.space.transforms.items()
        }

    def log_densities(self, points: FloatArray) -> FloatArray:
        """Return `log_density` at points (n, p), calling each law only once."""
        laws = self.marginals
        if not laws or not all(isinstance(law, Distribution) for law in laws.values()):
            return np.array([self.log_density(point) for point in points])
        totals = np.zeros(len(points))
        inside = np.ones(len(points), dtype=bool)
        with np.errstate(all="ignore"):
            for name, transform in self.space.transforms.items():
                values, log_jacobians = transform.constrain_rows(points[:, self.space.slices[name]])
                entries = np.array([values[:, *index] for index in transform.indices])
                terms = np.atleast_2d(laws[name].logpdf(entries))
                totals += log_jacobians + terms.sum(axis=0)
                inside &= log_jacobians > -np.inf
        for row in np.flatnonzero(inside & ~(totals < np.inf)):
            totals[row] = self.log_density(points[row])  # Raises the error that names the values.
        return np.where(inside, totals, -np.inf)

    def starts(self, model: Model) -> Iterator[FloatArray]:
        """Yield the model's values, then the priors' medians, then some of their other quantiles.

        Where the model's value or a quantile will not do, the other stands in.
        """
        levels = np.full((1, len(self.space.labels)), 0.5)
        medians = np.nan_to_num(self.quantiles(levels)[0], posinf=0.0, neginf=0.0)
        own = self.space.unconstrain(model)
        own = np.where(np.isfinite(own), own, medians)
        yield own
        generator = np.random.default_rng(0)
        for _ in range(_OTHER_STARTS):
            (drawn,) = self.quantiles(levels)
            known = np.isfinite(drawn)
            if known.any():
                yield np.where(known, drawn, own)
            levels = generator.beta(0.5, 0.5, levels.shape)

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """Return the coordinates at levels (n, p): not finite where no law gives a legal one."""
        points = np.full(levels.shape, np.nan)
        for name, law in self.marginals.items():
            transform = self.space.transforms[name]
            part = self.space.slices[name]
            if isinstance(law, Distribution) and isinstance(transform, Interval):
                with np.errstate(all="ignore"):
                    values = np.transpose(law.ppf(levels[:, part].T))
                points[:, part] = [transform.unconstrain(value) for value in values]
        return points
