"""The worker of benchmark_points.py: times one package, in an environment that may lack sqmc."""

import functools
import importlib
import json
import math
import sys
import time

import numpy as np


def engine_makers(package, scramble, d):
    """Return functions from a seed to an engine's draw method, one for each setting to try."""
    if package == "sqmc":
        import sqmc

        return [lambda seed: sqmc.Sobol(d, scramble=scramble, rng=seed).random]
    if package == "SciPy":
        from scipy.stats import qmc

        # SciPy's default is 30 digits; sqmc's points have 52.
        return [lambda seed: qmc.Sobol(d, rng=seed).random]
    import qmcpy

    def make(order, seed):
        randomize = {"nested": "NUS", "linear": "LMS DS"}[scramble]
        return qmcpy.DigitalNetB2(d, seed=seed, randomize=randomize, order=order).gen_samples

    # The order matters only where making the unscrambled points is a fair part of the cost.
    orders = ["RADICAL INVERSE", "GRAY"] if scramble == "linear" else ["RADICAL INVERSE"]
    return [functools.partial(make, order) for order in orders]


def best_times(make, n, d, seconds):
    """Return the least seconds for a new engine's first draw, without and with making it."""
    # Warms the code, and shows that what is timed is a scrambled net.
    points = make(0)(64)
    if not (points.min() > 0 and (np.arange(64) == np.sort(points * 64 // 1, axis=0).T).all()):
        raise RuntimeError("The points are not scrambled and stratified.")
    draw_only = total = math.inf
    seed, deadline = 0, time.perf_counter() + seconds
    while seed == 0 or time.perf_counter() < deadline:
        seed += 1
        start = time.perf_counter()
        draw = make(seed)
        made = time.perf_counter()
        points = draw(n)
        stop = time.perf_counter()
        if points.shape != (n, d):
            raise RuntimeError(f"Asked for shape {(n, d)}, but got {points.shape}.")
        draw_only, total = min(draw_only, stop - made), min(total, stop - start)
        del draw, points  # Freeing them is not timed.
    return draw_only, total


def time_cases(package, d, cases, seconds):
    rows = []
    for scramble, n in cases:
        times = [best_times(make, n, d, seconds) for make in engine_makers(package, scramble, d)]
        draw_ns, total_ns = np.min(times, axis=0) * 1e9 / (n * d)
        rows.append(
            {
                "package": package,
                "version": importlib.import_module(package.lower()).__version__,
                "scramble": scramble,
                "n_points": n,
                "draw_ns": draw_ns,
                "total_ns": total_ns,
            }
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(time_cases(**json.loads(sys.argv[1]))))
