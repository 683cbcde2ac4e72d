"""Time epidemic models beside pypomp: same model and data, one thread, warm, N = 1,024.

The two take turns, and each time is the best of its rounds. pypomp is timed on several replicates
at once, which is its quickest way, and sqmc on single runs with their set-up.
"""

import contextlib
import functools
import os

import numpy as np
from tqdm import tqdm

import sqmc
from experiments import published_models
from experiments.benchmark_filter import best_time, one_run
from experiments.harness import Experiment, markdown_table
from experiments.peers import peer_worker
from sqmc.distributions import Binomial, NegativeBinomialByMean
from sqmc.maths import expm1, floor

N_PARTICLES = 1024
N_SUBSTEPS = 7


class WeeklySIR(sqmc.Model, components="S I H", reset="H", starts_before=True):
    """The first model of pomp's tutorials. H counts the week's recoveries."""

    population: float = 38_000
    first_infectious: float = 1
    beta: float = 15.0
    gamma: float = 0.5
    eta: float = 0.06
    rho: float = 0.5
    k: float = 10.0
    background: float = 1e-3
    n_substeps = N_SUBSTEPS

    def initial(self):
        return floor(self.eta * self.population + 0.5), self.first_infectious, 0.0

    def substep(self, t, j, x, u):
        susceptible, infectious, recoveries = x
        force, dt = self.beta * infectious / self.population, 1 / self.n_substeps
        infected = u.draw(Binomial(susceptible, -expm1(-force * dt)))
        recovered = u.draw(Binomial(infectious, -expm1(-self.gamma * dt)))
        return susceptible - infected, infectious + infected - recovered, recoveries + recovered

    def observation(self, t, x):
        return NegativeBinomialByMean(self.rho * x[2] + self.background, self.k)


def weekly_reports(model):
    """Return the first of the simulated series in which the outbreak takes off."""
    series = (model.simulate(42, rng=seed)[1] for seed in range(1000))
    return next(y for y in series if y.sum() > 0.1 * model.eta * model.population)


def measles():
    """Return London's model and reports, or failing that a simulated stand-in, and their name."""
    if os.environ.get("SQMC_REFERENCE_DATA"):
        return "London measles", *published_models.london()[:2]
    times = 1950 + published_models.WEEK * np.arange(1, 157)
    demography = [[1950, 3.4e6, 6e4], [1954, 3.4e6, 6e4]]
    model = sqmc.models.SEIR(times=times, start_time=1950, demography=demography)
    return "measles, simulated", model, model.simulate(len(times), rng=1)[1]


def cases():
    """Yield a name, a model, data, and how many runs give a variance."""
    for scale in 1, 100:
        model = WeeklySIR(population=38_000 * scale, first_infectious=scale)
        yield f"SIR, {model.population:,.0f} people", model, weekly_reports(model), 200
    yield *measles(), 20


@contextlib.contextmanager
def pypomp_peer():
    """Yield a function that makes runs in the peer's process, and returns their time and values."""
    with peer_worker("pypomp", ["pypomp==1.1.0"], "epidemic_peer.py") as ask:
        yield lambda model, y, n_runs, seed: ask(
            parameters=vars(model), y=y, n_particles=N_PARTICLES, n_runs=n_runs, seed=seed
        )


def measure(quick, peer=pypomp_peer):
    """Return, for each case and filter, the time of a run and the log-likelihoods."""
    rows, n_rounds, seconds = [], 2 if quick else 5, 0 if quick else 0.15
    with peer() as ask:
        for name, model, y, n_runs in tqdm(list(cases()), "benchmark_epidemics", unit="case"):
            # One batch size throughout, since pypomp compiles for each.
            batch, generator = 1 if quick else n_runs // n_rounds, np.random.default_rng(1)
            runs = {
                proposal: functools.partial(one_run(model, y, N_PARTICLES, proposal), rng=generator)
                for proposal in ("bootstrap", "auto")
            }
            filters = {key: {"seconds": np.inf, "logliks": []} for key in ("pypomp", *runs)}
            for seed in range(n_rounds):
                replies = {"pypomp": ask(model, y, batch, seed)}
                for proposal, run in runs.items():
                    logliks = [run() for _ in range(batch)]
                    replies[proposal] = {"seconds": best_time(run, seconds), "logliks": logliks}
                for key, reply in replies.items():
                    filters[key]["seconds"] = min(filters[key]["seconds"], reply["seconds"])
                    filters[key]["logliks"] += reply["logliks"]
            rows.append({"case": name, "n_steps": len(y), "filters": filters})
    return rows


def _times(gain):
    return f"{float(f'{gain:.2g}'):,g}x"


def table(results):
    lines = []
    for row in results:
        peer = row["filters"]["pypomp"]
        for key, own in row["filters"].items():
            speed = peer["seconds"] / own["seconds"]
            variance = np.var(own["logliks"], ddof=1)
            accuracy = speed * np.var(peer["logliks"], ddof=1) / variance
            lines.append(
                [
                    row["case"],
                    key if key == "pypomp" else f"sqmc, {key}",
                    f"{1e9 * own['seconds'] / (N_PARTICLES * N_SUBSTEPS * row['n_steps']):.1f}",
                    f"{np.mean(own['logliks']):.2f}",
                    f"{variance:.2g}",
                    _times(speed),
                    _times(accuracy),
                ]
            )
    header = ["Model", "Filter", "ns", "Mean", "Variance", "Speed-up", "Variance x time, lower by"]
    return markdown_table(header, lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_epidemics", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, table(results))


if __name__ == "__main__":
    main()
