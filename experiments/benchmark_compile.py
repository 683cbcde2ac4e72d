"""Time the compiling of models as their dimension grows, and a path's gradient beside its value.

Each model is compiled with nothing in the models' disk cache, and is compared with Python as any
new model is. Times are processor times.
"""

import pathlib
import tempfile
import time
from unittest import mock

import numba
import numpy as np

import sqmc
from experiments import casebook
from experiments.harness import Experiment, markdown_table
from sqmc.compiler.calling import DENSITY, WEIGH, call_on_table
from sqmc.compiler.generation import store
from sqmc.distributions import Normal, Poisson
from sqmc.statespace.compilation.analysis.chain import Chain
from sqmc.statespace.compilation.analysis.path_density import path_gradient
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.data import prepare

#: The number of sites, and the most seconds aimed at.
SIZES = 50, 300, 1000
LOOPS = DENSITY, WEIGH


class Regional(sqmc.Model):
    """Counts in five regions, with 30 parameters."""

    level: np.ndarray = np.linspace(0, 2, 5)
    phi: np.ndarray = np.linspace(0.5, 0.9, 5)
    sigma: np.ndarray = np.linspace(0.2, 0.4, 5)
    pull: np.ndarray = np.full(5, 0.1)
    season: np.ndarray = np.full((2, 5), 0.3)

    def initial(self):
        return Normal(0.0, self.sigma / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x + self.pull * np.tanh(np.roll(x, 1)), self.sigma)

    def observation(self, t, x):
        waves = np.array([np.sin(t / 2), np.cos(t / 2)])
        return Poisson(np.exp(self.level + waves @ self.season + x))


def seconds(call, n_times=1):
    """Return the least processor time of some calls."""
    times = []
    for _ in range(n_times):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return min(times)


def compile_time(n_sites):
    generator = np.random.default_rng(n_sites)
    model = casebook.Field(distance=casebook.distances(generator.uniform(0, 300, (n_sites, 2))))
    y = generator.poisson(2, (18, n_sites))
    with tempfile.TemporaryDirectory() as empty, mock.patch.object(store, "folder") as folder:
        folder.return_value = pathlib.Path(empty)
        return seconds(lambda: prepare(model, y))


@numba.njit
def path_density(frame, block, y, paths):
    """Return the sum of the paths' log densities, from the model's own loops."""
    size, total = paths.shape[1], 0.0
    table = np.zeros((2 * size + 1, paths.shape[2]))
    for t in range(len(y)):
        table[:size], table[size:-1], block[-1, : y.shape[1]] = paths[t - 1], paths[t], y[t]
        for loop in DENSITY, WEIGH:
            call_on_table(frame, block, loop, t, table)
            total += table[-1].sum()
    return total


def gradient_cost(n_steps, n_paths):
    """Return the time of a gradient in the states and all the parameters, over that of a value."""
    states, y = Regional().simulate(n_steps, rng=1)
    program, y = prepare(Regional(), y)
    paths = states[..., None] + 0.1 * np.random.default_rng(1).normal(size=(*states.shape, n_paths))
    chain, plain = Chain(program, Regional.__dataclass_fields__), Evaluator(program, LOOPS, n_paths)

    def gradient():
        chain(program, path_gradient(program, y, paths, np.ones(n_paths)).in_packed)

    return seconds(gradient, 30) / seconds(
        lambda: path_density(plain.frame, plain.block, y, paths), 30
    )


def measure(quick):
    """Return rows of a name, a figure, its unit and the most that is aimed at."""
    rows = [
        (f"Compiling a dense Poisson model of {n:,} components", compile_time(n), " s")
        for n in ((12,) if quick else SIZES)
    ]
    for n in (1, 128):
        name = f"The gradient in 30 parameters of {n} path(s), in values"
        rows.append((name, gradient_cost(50 if quick else 1000, n), ""))
    return rows


def table(rows):
    return markdown_table(
        ["Cost", "Measured"], [[name, f"{own:.1f}{unit}"] for name, own, unit in rows]
    )


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_compile", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
