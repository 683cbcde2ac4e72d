"""What follows from a fit's covariance: the errors of functions, and draws of the parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray
from sqmc.errors import warn
from sqmc.inference.space import Space
from sqmc.maths import ndtri
from sqmc.replication.estimate import matched_digits
from sqmc.replication.quantiles import upper_quantile
from sqmc.replication.summaries import real_array
from sqmc.storage import Stored
from sqmc.tables import text_table

#: Central differences span this share of a standard error, so they err by about its square.
_STEP = 1e-3


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Derived(Stored):
    """A quantity worked out from the data, with its sampling error.

    Attributes
    ----------
    value, stderr, low, high : float or ndarray
        The estimate, its standard error and the ends of its interval, all of one shape.
    level : float
        The interval's confidence level.
    warnings : tuple of str
        Reasons for distrust.
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    level: float
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        numbers = map(np.ravel, (self.value, self.stderr, self.low, self.high))
        rows = [matched_digits(row[1], *row) for row in zip(*numbers, strict=True)]
        if not np.ndim(self.value):
            value, error, low, high = rows[0]
            level = f"{100 * self.level:.6g}%"
            return f"{value} (standard error {error}, {level} interval {low} to {high})"
        tail, places = 50 * (1 - self.level), np.ndindex(np.shape(self.value))
        header = ["", "estimate", "std. error", f"{tail:.6g}%", f"{100 - tail:.6g}%"]
        return text_table(
            header, [[str([*at]), *row] for at, row in zip(places, rows, strict=True)]
        )


def with_interval(
    value: Any, stderr: Any, level: float, warnings: tuple[str, ...], freedom: float = np.inf
) -> Derived:
    """Return a value in the middle of Student's interval, by default the normal one."""
    reach = upper_quantile((1 - level) / 2, freedom) * stderr
    parts = {"value": value, "stderr": stderr, "low": value - reach, "high": value + reach}
    plain: dict[str, Any] = {
        name: part if np.ndim(part) else float(part) for name, part in parts.items()
    }
    return Derived(**plain, level=level, warnings=warnings)


class Sampling(NamedTuple):
    """The estimates' law in large samples: normal, in coordinates that have no bounds."""

    space: Space
    point: FloatArray
    #: (p, p): of the entries, with NaN for those that have no standard error.
    covariance: FloatArray

    @property
    def unknown(self) -> Any:
        return np.isnan(np.diag(self.covariance))

    def root(self) -> FloatArray:
        """Return a square root, (p, m), of the covariance of the m coordinates that have one."""
        known = ~self.unknown
        block = np.ix_(known, known)
        errors = np.sqrt(np.diag(self.covariance)[known])
        errors[errors == 0] = 1.0
        # On the correlation scale, so that no parameter's units swamp another's.
        sizes, axes = np.linalg.eigh(self.covariance[block] / np.outer(errors, errors))
        slopes = self.space.slopes(self.point)[block] / errors[:, None]
        root = np.zeros((len(known), len(errors)))
        root[known] = np.linalg.solve(slopes, axes * np.sqrt(sizes.clip(0)))
        return root

    def delta_method(
        self, f: Callable[[Mapping[str, Any]], ArrayLike], level: float, warnings: tuple[str, ...]
    ) -> Derived:
        """Return f at the estimates, with the variance of its linear term."""

        def at(shift: Any) -> FloatArray:
            return real_array("The result of f", f(self.space.constrain(self.point + shift)[0]))

        value = at(0.0)
        if not np.isfinite(value).all():
            raise ValueError(f"f must be finite at the estimates, but it gives {value}.")
        variance = np.zeros(value.shape)
        for axis in self.root().T:
            variance += np.square((at(_STEP * axis) - at(-_STEP * axis)) / (2 * _STEP))
        reads = {}
        for j in np.flatnonzero(self.unknown):
            shift = np.where(np.arange(len(self.point)) == j, -self.point / 2 + 0.1, 0.0)
            reads[self.space.labels[j]] = at(shift) != value
        if names := [label for label, changed in reads.items() if changed.any()]:
            variance = np.where(np.any(list(reads.values()), axis=0), np.nan, variance)
            message = (
                f"f depends on {', '.join(names)}, for which the fit has no standard error, so f "
                "has none. Use a profile or a posterior."
            )
            warnings += warn([message])
        return with_interval(value, np.sqrt(variance), level, warnings)

    def draws(
        self, count: int, on_bound: Mapping[str, tuple[float, float]], level: float
    ) -> list[dict[str, Any]]:
        """Return quasi-random draws of the parameters. One in a flat direction stays put."""
        from sqmc.points import Sobol  # Loading SciPy's statistics takes most of a second.

        space, root = self.space, self.root()
        normals = ndtri(Sobol(len(self.point), rng=0).random(count))
        shifts = normals[:, : root.shape[1]] @ root.T
        # A log with a large standard error s says only that its entry may be near the bound, and
        # exp(2 s) would be absurd. So the scale goes from the log to the entry itself as s grows,
        # through Box and Cox's (1964) powers, and draws are reflected at the bound.
        floor, ceiling = np.isfinite(space.low), np.isfinite(space.high)
        inwards = np.where(floor & ceiling, -np.sign(self.point), 1.0 * floor - ceiling)
        power = inwards * np.minimum(np.square(root).sum(axis=1) / 4, 1.0)
        bent = power != 0
        shifts[:, bent] = np.log(np.abs(1 + power[bent] * shifts[:, bent])) / power[bent]
        drawn = [space.constrain(self.point + shift)[0] for shift in shifts]

        # An entry on its bound is half-normal, with the interval that its profile gave.
        entries, quantile = space.entries(self.point), upper_quantile((1 - level) / 2)
        for (label, ends), own in zip(on_bound.items(), normals.T[::-1], strict=False):
            j, name = space.labels.index(label), label.partition("[")[0]
            near, far = sorted(ends, key=lambda end: abs(end - entries[j]))
            if np.isfinite(far - near) and not space.in_matrix[j]:
                for params, normal in zip(drawn, own, strict=True):
                    value = np.array(params[name])
                    value.flat[j - space.slices[name].start] += (
                        (far - near) * abs(normal) / quantile
                    )
                    params[name] = value[()]
        return drawn
