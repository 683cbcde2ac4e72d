"""Effective draws a second from `sqmc.posterior` and from NumPyro's NUTS, one thread each.

Both are charged for all their tuning, and neither for compiling. A run's effective draws are the
posterior variance over the variance of its mean across seeds, for the slowest parameter. The series
are read from $SQMC_REFERENCE_DATA; without it they are simulated.
"""

import contextlib
import time
import warnings
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

import sqmc
from experiments import reference
from experiments.benchmark_pmmh import PRIORS
from experiments.harness import Experiment, markdown_table
from experiments.peers import peer_worker
from sqmc.distributions import Normal

#: NUTS's, as in Stan.
N_WARMUP = 1000


class Case(NamedTuple):
    series: str
    #: At its default values, from which the search starts.
    model: sqmc.Model
    y: np.ndarray
    priors: dict


def cases():
    y, series = reference.pound_dollar()
    yield Case(series, sqmc.models.StochasticVolatility(), y, PRIORS)
    polio, y, series = reference.CASES["polio"].model, reference.read("polio"), "polio"
    if y is None:
        y, series = polio.simulate(len(polio.z), rng=1)[1], "simulated counts"
    priors = {"beta": Normal(0, 10), "phi": Normal(0, 1), "sigma": Normal(0, 1)}
    yield Case(series, sqmc.models.PoissonAR(z=polio.z), y, priors)


def our_run(case, n_draws, seed):
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        result = sqmc.posterior(
            case.model, case.y, case.priors, n_draws=n_draws, rng=seed, workers=1
        )
    seconds, summary = time.process_time() - began, result.summary()
    return {
        "seconds": seconds,
        "mean": summary["mean"].tolist(),
        "variance": (summary["sd"] ** 2).tolist(),
        "tails": summary[["q0.025", "q0.975"]].to_numpy().T.tolist(),
        "own_ess": summary["ess_mean"].tolist(),
        "labels": list(summary.index),
        "warned": bool(result.warnings),
    }


@contextlib.contextmanager
def numpyro_peer():
    """Yield a function that makes one run in the peer's process, and returns its facts."""
    with peer_worker("numpyro", ["numpyro==0.22.0", "jax==0.7.1"], "posterior_peer.py") as ask:
        yield lambda case, n_draws, seed: ask(
            y=np.ravel(case.y),
            z=getattr(case.model, "z", []),
            names=list(case.priors),
            n_warmup=N_WARMUP,
            n_draws=n_draws,
            seed=seed,
        )


def warm_up():
    """Compile the mixtures, to which a draw from a far tail may turn."""
    toy = sqmc.models.NonlinearToy()
    sqmc.Likelihood(toy, toy.simulate(5, rng=1)[1], proposal="twisted")({}, rng=1)


def measure(quick, peer=numpyro_peer, n_seeds=16):
    """Return, for each case, the runs of both samplers. They take turns."""
    n_draws, n_seeds = (256, 3) if quick else (4000, n_seeds)
    rows = []
    with peer() as ask:
        for case in cases():
            if not quick:
                warm_up()
                our_run(case, 256, 0)
            runs = {"sqmc": [], "NUTS": []}
            for seed in tqdm(range(1, n_seeds + 1), case.series, unit="seed"):
                runs["sqmc"].append(our_run(case, n_draws, seed))
                runs["NUTS"].append(ask(case, n_draws, seed))
            rows.append({"series": case.series, "runs": runs})
    return rows


def _column(runs, name):
    return np.array([run[name] for run in runs])


def table(results):
    lines, gaps = [], []
    for row in results:
        ours, theirs = row["runs"].values()
        # One variance for both, so that only the errors of their means are compared.
        variance = _column(ours, "variance").mean(axis=0)
        rates = {}
        for sampler, runs in reversed(row["runs"].items()):
            sizes = variance / _column(runs, "mean").var(axis=0, ddof=1)
            tails = _column(runs, "tails").std(axis=0, ddof=1) / np.sqrt(variance)
            seconds = _column(runs, "seconds").mean()
            rates[sampler] = sizes.min() / seconds
            gain = rates[sampler] / rates["NUTS"]
            lines.append(
                [
                    row["series"],
                    sampler,
                    f"{seconds:.1f}",
                    f"{sizes.min():,.0f} ({ours[0]['labels'][sizes.argmin()]})",
                    f"{1 / (1 / _column(runs, 'own_ess')).mean(axis=0).max():,.0f}",
                    f"{tails.max():.3f}",
                    f"{rates[sampler]:,.0f}",
                    f"{gain:.3g}x" if sampler == "sqmc" else "",
                ]
            )
        changes = [_column(ours, key) - _column(theirs, key) for key in ("mean", "tails")]
        gaps.append([np.abs(one.mean(axis=0) / np.sqrt(variance)).max() for one in changes])
    mean_gap, tail_gap = np.max(gaps, axis=0)
    header = ["Series", "Sampler", "Seconds", "Effective draws", "By its own estimate"]
    n_warned = sum(_column(row["runs"]["sqmc"], "warned").sum() for row in results)
    n_seeds = len(results[0]["runs"]["sqmc"])
    return markdown_table([*header, "Tails' error", "A second", "sqmc's gain"], lines) + (
        f"\n\nFrom {n_seeds} seeds, so effective draws are good to about "
        f"{(2 / (n_seeds - 1)) ** 0.5:.0%}. The two samplers' means differ by at most "
        f"{mean_gap:.2g} posterior standard deviations, and their 2.5% and 97.5% quantiles by "
        f"{tail_gap:.2g}. The tails' error is a run's in the worst of those quantiles, in the same "
        f"units. Of sqmc's runs, {n_warned} warned."
    )


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_posterior", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, table(results))


if __name__ == "__main__":
    main()
