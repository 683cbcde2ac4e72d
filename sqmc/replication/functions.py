"""Ready-made functions of means, to pass as ``g``. Each carries its exact gradient."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray
from sqmc.replication.summaries import real_array

# A variance this far below the mean square has at most four correct digits.
_CANCELLATION = 1e-12


def _unpack(means: ArrayLike, name: str, *columns: str) -> list[float]:
    array = real_array("means", means)
    if array.shape != (len(columns),):
        raise ValueError(
            f"{name} takes the means of the {len(columns)} columns ({', '.join(columns)}), "
            f"but got shape {array.shape}."
        )
    return array.tolist()


def _deviation(mean: float, mean_square: float) -> float:
    variance = mean_square - mean * mean
    if not variance > _CANCELLATION * mean_square:
        raise ValueError(
            f"A mean of {mean} and a mean square of {mean_square} leave no variance that rounding "
            "can resolve. If the quantity is not constant, subtract a rough mean before squaring."
        )
    return math.sqrt(variance)


class _Ratio:
    """E[x] / E[y], from the means of the columns (x, y)."""

    def __call__(self, means: ArrayLike) -> float:
        numerator, denominator = _unpack(means, "ratio", "x", "y")
        if denominator == 0:
            raise ValueError("The ratio's denominator has an estimated mean of 0. Use more points.")
        return numerator / denominator

    def gradient(self, means: FloatArray) -> FloatArray:
        return np.array([1, -self(means)]) / means[1]


class _StandardDeviation:
    """The standard deviation of x, from the means of the columns (x, x**2)."""

    def __call__(self, means: ArrayLike) -> float:
        return _deviation(*_unpack(means, "standard_deviation", "x", "x**2"))

    def gradient(self, means: FloatArray) -> FloatArray:
        return np.array([-means[0], 0.5]) / self(means)


class _Correlation:
    """The correlation of x and y, from the means of the columns (x, y, x**2, y**2, x*y)."""

    def __call__(self, means: ArrayLike) -> float:
        x, y, xx, yy, xy = _unpack(means, "correlation", "x", "y", "x**2", "y**2", "x*y")
        return (xy - x * y) / _deviation(x, xx) / _deviation(y, yy)

    def gradient(self, means: FloatArray) -> FloatArray:
        value = self(means)
        x, y, xx, yy, _ = means
        x_deviation, y_deviation = _deviation(x, xx), _deviation(y, yy)
        by_xy = 1 / x_deviation / y_deviation
        by_xx, by_yy = -value / (2 * x_deviation**2), -value / (2 * y_deviation**2)
        by_x, by_y = -y * by_xy - 2 * x * by_xx, -x * by_xy - 2 * y * by_yy
        return np.array([by_x, by_y, by_xx, by_yy, by_xy])


ratio = _Ratio()
standard_deviation = _StandardDeviation()
correlation = _Correlation()
