"""Time the filter beside the SQMC of ``particles`` 0.4: same model and data, one thread, warm.

The two take turns, and each time is the best of its rounds. sqmc is timed through its public
interface, set-up included. Timings are never resumed: a ratio means something only within one run.
"""

import contextlib
import functools
import time
import warnings

import numpy as np
from scipy import stats
from tqdm import tqdm

import sqmc
from experiments.harness import Experiment, markdown_table
from experiments.peers import peer_worker
from experiments.reference import POUND, pound_dollar
from sqmc.distributions import Normal


class OnArrays(type(POUND)):
    def initial(self):
        return Normal(
            0.0 * id(self),  # A call of id cannot be traced.
            self.sigma / np.sqrt(1 - self.phi**2),
        )


class Frozen(type(POUND)):
    def transition(self, t, x):
        return stats.norm(self.phi * x, self.sigma)

    def observation(self, t, x):
        return stats.norm(0.0, np.exp((self.mu + x) / 2))


def linear_gaussian(d):
    """A stable model in which every component feeds every other."""
    decay, one = 0.4 ** (1 + abs(np.subtract.outer(range(d), range(d)))), np.eye(d)
    return sqmc.models.LinearGaussian(F=decay, Q=one, H=one, R=one, m0=np.zeros(d), P0=one)


def best_time(call, seconds):
    """Return the shortest of as many calls as fit in about ``seconds``, and at least two."""
    times, deadline = [], time.perf_counter() + seconds
    while len(times) < 2 or time.perf_counter() < deadline:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def one_run(model, y, n_particles, proposal="bootstrap", **options):
    """Return a function that makes one run, with its set-up and any fitting."""
    return sqmc.Likelihood(model, y, n_particles=n_particles, proposal=proposal, **options)


@contextlib.contextmanager
def particles_peer():
    """Yield a function that makes one run in the peer's process, and returns its time and value."""
    with peer_worker("particles", ["particles==0.4"], "filter_peer.py") as ask:
        yield lambda model, y, n_particles: ask(
            parameters=vars(model), y=y, n_particles=n_particles
        )


#: N, T and the speed-up aimed at, for the volatility model.
SIZES = (128, 945), (128, 100), (1024, 945), (8192, 300), (65536, 60)


def cases(y):
    """Yield a name, a model, data and N."""
    for n, n_steps in SIZES:
        yield "volatility", POUND, y[:n_steps], n
    for d in 2, 4, 10:
        model = linear_gaussian(d)
        yield f"linear Gaussian, d = {d}", model, model.simulate(60, rng=d)[1], 8192
    yield "volatility, array path", OnArrays(**vars(POUND)), y, 1024
    yield "volatility, frozen SciPy laws", Frozen(**vars(POUND)), y, 1024


def measure(quick, peer=particles_peer):
    """Return the speeds, and the error times the run time on the volatility series."""
    (y, series), speeds = pound_dollar(), []
    n_rounds, n_peer_runs, seconds, y = (1, 2, 0, y[:8]) if quick else (5, 100, 0.15, y)
    with peer() as ask, warnings.catch_warnings():
        warnings.simplefilter("ignore", sqmc.SlowModelWarning)
        for name, model, data, n in tqdm(list(cases(y)), "benchmark_filter", unit="case"):
            data, ours, theirs = data[: len(y)], [], []
            run = one_run(model, data, n)
            ask(model, data[:3], n)
            for _ in range(n_rounds):
                ours.append(best_time(run, seconds))
                theirs.append(ask(model, data, n)["seconds"])
            scale = 1e9 / (n * len(data))
            row = {"case": name, "n_particles": n, "n_steps": len(data)}
            speeds.append(row | {"sqmc": scale * min(ours), "particles": scale * min(theirs)})
        runs = [ask(POUND, y, 1024) for _ in tqdm(range(n_peer_runs), "the peer's error")]
    truth = sqmc.grid_filter(POUND, y).loglik
    errors = {
        "particles, bootstrap SQMC": ([r["loglik"] for r in runs], min(r["seconds"] for r in runs))
    }
    for proposal in "bootstrap", "auto":
        run = functools.partial(one_run(POUND, y, 1024, proposal), rng=np.random.default_rng(1))
        errors[f"sqmc, {proposal}"] = (
            [run() for _ in range(3 * n_peer_runs)],
            best_time(run, seconds),
        )
    accuracy = [
        {"filter": name, "n_runs": len(v), "mse": np.mean(np.subtract(v, truth) ** 2), "seconds": s}
        for name, (v, s) in errors.items()
    ]
    return {"series": series, "speeds": speeds, "accuracy": accuracy}


def speed_table(results):
    lines = []
    for row in results["speeds"]:
        ratio = row["particles"] / row["sqmc"]
        times = f"{row['sqmc']:.1f}", f"{row['particles']:,.0f}", f"{ratio:.3g}x"
        lines.append([row["case"], f"{row['n_particles']:,}", row["n_steps"], *times])
    return markdown_table(["Model", "N", "T", "sqmc, ns", "particles, ns", "Speed-up"], lines)


def accuracy_table(results):
    costs = [row["mse"] * row["seconds"] for row in results["accuracy"]]
    lines = [
        [
            row["filter"],
            row["n_runs"],
            f"{row['mse']:.2g}",
            f"{1e3 * row['seconds']:.1f}",
            f"{float(f'{costs[0] / cost:.2g}'):,.0f}x",
        ]
        for row, cost in zip(results["accuracy"], costs, strict=True)
    ]
    header = [
        f"Filter ({results['series']})",
        "Runs",
        "Mean squared error",
        "ms a run",
        "Error x time, lower by",
    ]
    return markdown_table(header, lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_filter", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, f"{speed_table(results)}\n\n{accuracy_table(results)}")


if __name__ == "__main__":
    main()
