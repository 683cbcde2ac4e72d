"""Many independent estimates of one integral, with small point sets evaluated together."""

from collections.abc import Callable

import numpy as np

import sqmc

#: The papers' names for the point sets, by the names that `sqmc.integrate` gives them.
LABELS = {
    "lattice": "Lat-RS",
    "lattice-baker": "Lat-RSB",
    "sobol-shift": "Sob-DS",
    "sobol-linear": "Sob-LMS",
    "sobol": "Sob-NUS",
}
_SCRAMBLES = {"sobol": "nested", "sobol-linear": "linear", "sobol-shift": "shift"}
#: Coordinates evaluated at once: few enough for the integrand's temporaries to stay in cache.
_BLOCK = 2**15


def replicate_means(
    f: Callable, d: int, points: str, n_points: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the mean of f over each of ``count`` randomisations, shape (count,) or (count, k).

    ``n_points`` is a power of two. These are the replicates of `sqmc.integrate` in law, without
    its checks of every block, which would take most of the time for millions of tiny sets.
    """

    def engine():
        if points in _SCRAMBLES:
            return sqmc.Sobol(d, scramble=_SCRAMBLES[points], rng=rng)
        baker = {"lattice": False, "lattice-baker": True}[points]
        return sqmc.Lattice(d, baker=baker, n_points=n_points, rng=rng)

    block_rows = 1 << (_BLOCK // d).bit_length() - 1
    rows = min(n_points, block_rows)
    means = []
    for first in range(0, count, block_rows // rows):
        engines = [engine() for _ in range(min(block_rows // rows, count - first))]
        total = 0.0
        for _ in range(n_points // rows):
            draws = [each.random(rows) for each in engines]
            values = f(draws[0] if len(draws) == 1 else np.concatenate(draws)).T
            total += values.reshape(*values.shape[:-1], len(engines), rows).sum(axis=-1)
        means.append(total.T / n_points)
    return np.concatenate(means)
