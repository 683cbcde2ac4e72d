"""sqmc beside itself: the cost of each feature, its scaling, its start-up, and a step's profile."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil

import sqmc
from experiments.benchmark_filter import best_time, linear_gaussian, one_run
from experiments.harness import Experiment, markdown_table
from experiments.reference import POUND, pound_dollar
from sqmc.compiler.calling import MOVE, WEIGH, WIDTH, call_loop
from sqmc.compiler.jit import lean_kernel
from sqmc.distributions import Normal
from sqmc.filtering.points import draw_points, fill_noise
from sqmc.filtering.run import Proposal, Run
from sqmc.kernels.resampling import resample_in_cells
from sqmc.kernels.weights import normalise
from sqmc.maths import exp, sqrt
from sqmc.statespace.data import prepare

DEMO = ["loglik", "sv", Path(__file__).parents[1] / "examples/wti.csv", "--log-returns", "--demean"]


class UsersCopy(sqmc.Model):
    mu: float
    phi: float = sqmc.param(bounds=(-1, 1))
    sigma: float = sqmc.param(bounds=(0, None))

    def initial(self):
        return Normal(0.0, self.sigma / sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x):
        return Normal(0.0, exp((self.mu + x) / 2))


def stream(y, n_updates):
    online, values = sqmc.OnlineFilter(POUND, rng=1), y.tolist()
    for time_step in range(n_updates):
        online.update(values[time_step % len(values)])


def ratios(y, quick):
    """Yield a name, and the ratio of two calls' times."""
    large, plain = 2**14 if quick else 2**20, one_run(POUND, y, 1024)
    n_large = min(len(y), 30)

    def on_threads(workers):
        return lambda: sqmc.loglik(POUND, y, workers=workers, rng=1)

    def per_particle(n):  # The same work as the large run, so that times compare directly.
        run = one_run(POUND, y[:n_large], n)
        return lambda: [run() for _ in range(large // n)]

    pairs = [
        (
            "A user's copy of the model / the built-in one",
            one_run(UsersCopy(**vars(POUND)), y, 1024),
            plain,
        ),
        ("Twisted, with its set-up / bootstrap", one_run(POUND, y, 1024, "twisted"), plain),
        ("SQMC / our SMC", plain, one_run(POUND, y, 1024, method="smc")),
        ("A particle at N = 2^20 / at N = 2^13", per_particle(large), per_particle(2**13)),
        (
            "An online update / a step of `filter`",
            lambda: stream(y, len(y)),
            lambda: sqmc.filter(POUND, y),
        ),
        ("`loglik` on one thread / on two", on_threads(1), on_threads(2)),
    ]
    for name, first, second in pairs:
        rounds = [
            [best_time(call, 0 if quick else 0.2) for call in (first, second)]
            for _ in range(1 if quick else 4)
        ]
        yield name, np.divide(*np.min(rounds, axis=0)), ""


def memory(y, quick):
    peaks, lengths = [], (100, 1000) if quick else (1000, 5000)
    for n_steps in lengths:
        series = np.resize(y, n_steps)
        tracemalloc.start()
        sqmc.filter(POUND, series, rng=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield (
        "Peak memory of `filter`, per further step",
        np.diff(peaks)[0] / np.diff(lengths)[0],
        " bytes",
    )
    n_updates, before = 100 if quick else 100_000, psutil.Process().memory_info().rss
    stream(y, n_updates)
    growth = (psutil.Process().memory_info().rss - before) / 2**20
    yield f"Memory gained over {n_updates:,} online updates", growth, " MiB"


def start_up(quick):
    def command(*arguments, **environment):
        line = [sys.executable, "-m", "sqmc", *arguments]
        return lambda: subprocess.run(
            line, env=os.environ | environment, capture_output=True, check=True
        )

    yield "`sqmc --help`", best_time(command("--help"), 0 if quick else 1), " s"
    if not quick:
        yield ("`sqmc loglik` on the oil returns, warm", best_time(command(*DEMO), 6), " s")
        with tempfile.TemporaryDirectory() as empty:
            began = time.perf_counter()
            command(*DEMO, NUMBA_CACHE_DIR=empty)()
            yield "The same, compiling for the first time", time.perf_counter() - began, " s"


@lean_kernel
def _over_blocks(frame, loop, n_particles):
    for _ in range(0, n_particles, frame[WIDTH]):
        call_loop(frame, loop, 1, frame[WIDTH])


@lean_kernel
def _noise_over_blocks(settings, scratch, frame, rows, n_particles):
    for start in range(0, n_particles, frame[WIDTH]):
        fill_noise(settings, scratch, 1, start, frame[WIDTH], True, rows)


def profile(model, y, n, seconds):
    """Return the time of each stage of a bootstrap step, in ns a particle."""
    program, y = prepare(model, y[:4])
    run, d = Run(program, n, "sqmc", Proposal("bootstrap"), 1), program.structure.dimension
    settings, cloud, scratch, frame = run.settings, run.cloud, run.scratch, run.evaluator.frame
    summaries, rows = run.over(y), run.evaluator.rows.noise[:d]
    resampling = (scratch.order, scratch.before, np.empty(n), scratch.keys, cloud.ancestors)
    calls = {
        "step": lambda: run.advance(y, summaries),
        "sort": run.sorted_order,
        "resample": lambda: resample_in_cells(np.uint64(1), cloud.weights, *resampling),
        "points": lambda: draw_points(settings, scratch, run.time, d, True),
        "noise": lambda: _noise_over_blocks(settings, scratch, frame, rows, n),
        "move": lambda: _over_blocks(frame, MOVE, n),
        "weigh": lambda: _over_blocks(frame, WEIGH, n),
        "normalise": lambda: normalise(cloud.log_weights, cloud.weights),
    }
    ns = {name: best_time(call, seconds) / n * 1e9 for name, call in calls.items()}
    stages = {
        "Points and normal variates": ns["points"] + ns["noise"],
        "Sort": ns["sort"],
        "Resample": ns["resample"],
        "Model": ns["move"] + ns["weigh"],
        "Weights": ns["normalise"],
    }
    return stages | {"Whole step": ns["step"] / len(y)}


def measure(quick):
    y, seconds = pound_dollar()[0][: 10 if quick else None], 0 if quick else 0.4
    costs = [*ratios(y, quick), *memory(y, quick), *start_up(quick)]
    profiles = {
        f"d = 1, N = 2^{m}": profile(POUND, y, 2**m, seconds) for m in (13, 20)[: 2 - quick]
    }
    for d in (2,) if quick else (2, 4, 10):
        model = linear_gaussian(d)
        profiles[f"d = {d}, N = 2^13"] = profile(model, model.simulate(4, rng=d)[1], 2**13, seconds)
    return {"costs": costs, "profiles": profiles}


def cost_table(results):
    lines = []
    for name, value, unit in results["costs"]:
        lines.append([name, f"{value:.{2 if value < 10 else 0}f}{unit}"])
    return markdown_table(["Measure", "Result"], lines)


def profile_table(results):
    profiles = results["profiles"]
    stages = next(iter(profiles.values()))
    lines = [[stage, *(f"{one[stage]:.1f}" for one in profiles.values())] for stage in stages]
    return markdown_table(["Stage, ns a particle", *profiles], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_costs", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, f"{cost_table(results)}\n\n{profile_table(results)}")


if __name__ == "__main__":
    main()
