"""Effective draws a second from `sqmc.pmmh` and from the `particles` package, one thread each.

The problem is the volatility model on the pound/dollar returns, with the priors of Kim, Shephard
and Chib (1998). The series is read from $SQMC_REFERENCE_DATA; without it one is simulated.

sqmc is charged for its whole call: search, pilot and warm-up. The peer is charged for none. It
starts at the posterior mean, with the posterior covariance as its proposal, and with whichever
number of particles and step length serve it best. Its chains would take hours to show which
those are, so its filter's time and noise are measured, and its random walk is then simulated at
length with that noise on a table of the likelihood. A short chain of its own checks the result.
"""

import itertools
import json
import os
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import interpolate, stats

import sqmc
from experiments.harness import Experiment, markdown_table
from experiments.peers import ONE_THREAD, peer_python
from experiments.reference import pound_dollar
from sqmc.distributions import Beta, InverseGamma, Normal
from sqmc.inference.bayes.diagnostics import bulk_ess
from sqmc.models import StochasticVolatility

NAMES = ("mu", "phi", "sigma")
PRIORS = {
    "mu": Normal(0.0, 10.0),
    "phi": sqmc.Rescaled(Beta(20.0, 1.5), -1.0, 1.0),
    "sigma": sqmc.SquareRoot(InverseGamma(2.5, 0.025)),
}
#: The peer's steps, as multiples of the usual 2.38 / sqrt(3) posterior standard deviations.
LENGTHS = (0.7, 1.0)
_OWN_CHAIN_SECONDS = 120


def ask_peer(python, job, y, **request):
    """Return the answer of one function of ``pmmh_peer``."""
    worker = subprocess.run(
        # -P keeps the scripts beside the worker from hiding modules of the same name.
        [python, "-P", Path(__file__).with_name("pmmh_peer.py")],
        input=json.dumps({"job": job, "y": y.tolist(), **request}),
        env=os.environ | ONE_THREAD,
        capture_output=True,
        text=True,
    )
    if worker.returncode:
        raise RuntimeError(f"The peer failed:\n{worker.stderr}")
    return json.loads(worker.stdout.splitlines()[-1])


def tabulate_posterior(y, draws):
    """Return the log posterior as a cheap function of (n, 3), on a box well beyond the draws."""
    centre, n_steps = np.median(draws[:, 0]), len(y)

    def mean_error(phi, sigma):  # The likelihood is nearly quadratic in mu, with this width.
        variance = sigma**2 / (1 - phi**2 + n_steps * (1 - phi) ** 2) + 2 / n_steps
        return (1 / variance + 0.5) ** -0.5  # Kept finite as phi nears 1.

    angles, logs = np.arctanh(draws[:, 1]), np.log(draws[:, 2])
    axes = (
        np.linspace(-6, 6, 7),
        np.linspace(angles.min() - 0.3, angles.max() + 0.3, 13),
        np.linspace(logs.min() - 0.2, logs.max() + 0.2, 8),
    )
    likelihood = sqmc.Likelihood(StochasticVolatility(), y, n_particles=128)
    values = []
    for z, phi, sigma in itertools.product(axes[0], np.tanh(axes[1]), np.exp(axes[2])):
        mu = centre + z * mean_error(phi, sigma)
        values.append(likelihood({"mu": mu, "phi": phi, "sigma": sigma}, rng=1))
    table = np.reshape(values, [len(axis) for axis in axes]) - max(values)
    spline = interpolate.RegularGridInterpolator(axes, table, "cubic", False, -np.inf)

    def log_posterior(points):
        legal = (np.abs(points[:, 1]) < 1) & (points[:, 2] > 0)
        mu, phi, sigma = points[legal].T
        places = [(mu - centre) / mean_error(phi, sigma), np.arctanh(phi), np.log(sigma)]
        heights = np.full(len(points), -np.inf)
        heights[legal] = spline(np.column_stack(places))
        heights[legal] += sum(PRIORS[name].logpdf(points[legal, j]) for j, name in enumerate(NAMES))
        return heights, legal

    checked = draws[:: len(draws) // 40]
    direct = [likelihood(dict(zip(NAMES, point, strict=True)), rng=2) for point in checked]
    direct += sum(PRIORS[name].logpdf(checked[:, j]) for j, name in enumerate(NAMES))
    if not (error := np.std(log_posterior(checked)[0] - direct)) < 0.1:
        raise RuntimeError(f"The table of the likelihood is off by {error:.2g}.")
    return log_posterior


def simulate_walk(log_posterior, starts, covariance, noise, n_iterations, rng):
    """Run pseudo-marginal random walks whose log-likelihood errors are normal with sd ``noise``.

    Returns draws (chain, draw, 3), the share accepted, and the share that need a filter run.
    """
    points, walk = starts.copy(), stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    # In equilibrium a chain's own error is biased up, by as much as a fresh one is biased down.
    heights = log_posterior(points)[0] + rng.normal(noise**2 / 2, noise, len(points))
    draws, n_accepted, n_runs = [], 0, 0
    for _ in range(n_iterations):
        proposed = points + walk.colorize(rng.standard_normal(points.shape))
        values, legal = log_posterior(proposed)
        values += rng.normal(-(noise**2) / 2, noise, len(points))
        accepted = values - heights > -rng.standard_exponential(len(points))
        points = np.where(accepted[:, None], proposed, points)
        heights = np.where(accepted, values, heights)
        draws.append(points)
        n_accepted, n_runs = n_accepted + accepted.mean(), n_runs + legal.mean()
    return np.swapaxes(draws, 0, 1), n_accepted / n_iterations, n_runs / n_iterations


def _row(sampler, source, n_particles, draws, seconds, accepted):
    sizes = [bulk_ess(draws[:, :, j]) for j in range(len(NAMES))]
    return {
        "sampler": sampler,
        "source": source,
        "n_particles": n_particles,
        "ms_an_iteration": 1e3 * seconds / draws[:, :, 0].size,
        "accepted": float(accepted),
        "slowest": NAMES[np.argmin(sizes)],
        "ess": float(np.min(sizes)),
        "ess_a_second": float(np.min(sizes)) / seconds,
        "means": draws.mean(axis=(0, 1)).tolist(),
    }


def _our_row(y, n_draws):
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        sqmc.pmmh(StochasticVolatility(), y, PRIORS, n_draws=4, n_warmup=0, rng=0, workers=1)
        began = time.process_time()
        result = sqmc.pmmh(StochasticVolatility(), y, PRIORS, n_draws=n_draws, rng=1, workers=1)
        seconds = time.process_time() - began
    draws = np.stack([result.posterior[name] for name in NAMES], axis=-1)
    row = _row("sqmc", "own", result.n_particles, draws, seconds, result.acceptance_rate)
    row["ms_an_iteration"] *= n_draws / (n_draws + result.n_warmup)
    return row, draws.reshape(-1, len(NAMES))


def measure(quick: bool, python=None) -> list[dict]:
    """Return a row for sqmc, one for each of the peer's sizes, and one for the peer's own chain.

    ``source`` is "own" for a sampler's real chains and "simulated" for the others. ``python`` is
    an interpreter that has the peer, which by default is installed on first use.
    """
    python = python or peer_python("particles", ["particles==0.4"])
    (y, series), rng = pound_dollar(), np.random.default_rng(1)
    ours, draws = _our_row(y, 500 if quick else 2000)
    sizes = (250, 500) if quick else (125, 250, 500, 1000, 2000)
    start, covariance = draws.mean(axis=0).tolist(), 2.38**2 / 3 * np.cov(draws.T)
    timed = ask_peer(python, "time_filters", y, start=start, sizes=sizes, n_runs=8 if quick else 80)
    peer = f"particles {timed['version']}"
    # The variance is a constant over N, which all the sizes together estimate best.
    variance = np.mean([np.var(run["logliks"], ddof=1) for run in timed["runs"]] * np.array(sizes))
    log_posterior, best, walks = tabulate_posterior(y, draws), {}, {}
    for (size, run), length in itertools.product(zip(sizes, timed["runs"], strict=True), LENGTHS):
        starts, noise = rng.choice(draws, 32 if quick else 64), (variance / size) ** 0.5
        walked, accepted, share = simulate_walk(
            log_posterior, starts, length**2 * covariance, noise, 600 if quick else 5000, rng
        )
        seconds = walked[:, :, 0].size * share * float(np.median(run["seconds"]))
        row = _row(peer, "simulated", size, walked, seconds, accepted) | {"length": length}
        if size not in best or row["ess_a_second"] > best[size]["ess_a_second"]:
            best[size], walks[size] = row, walked
    chosen = max(best.values(), key=lambda one: one["ess_a_second"])
    chain = ask_peer(
        python,
        "run_chain",
        y,
        start=start,
        n_particles=chosen["n_particles"],
        covariance=(chosen["length"] ** 2 * covariance).tolist(),
        n_iterations=40 if quick else round(1e3 * _OWN_CHAIN_SECONDS / chosen["ms_an_iteration"]),
    )
    walked = np.array([chain["draws"]])
    own = _row(peer, "own", chosen["n_particles"], walked, chain["seconds"], chain["accepted"])
    # A short chain's ESS is noisy and too high, so it is set beside simulated ones as short.
    pieces = walks[chosen["n_particles"]][:, : walked.shape[1]]
    alike = [min(bulk_ess(column[None]) for column in piece.T) for piece in pieces]
    own["ess_expected"] = np.nanquantile(alike, [0.05, 0.95]).tolist()
    return [row | {"series": series} for row in (ours, *best.values(), own)]


def table(rows: list[dict]) -> str:
    """Return a Markdown table, and a sentence that compares sqmc with the peer at its best."""
    ours, lines = rows[0], []
    for row in rows:
        source = "its own" if row["source"] == "own" else "simulated with its measured noise"
        if "ess_expected" in row:
            low, high = row["ess_expected"]
            source += f", short: 90% of simulated ones as short have ESS {low:.0f} to {high:.0f}"
        lines.append(
            [
                row["sampler"],
                source,
                f"{row['n_particles']:,}",
                f"{row['ms_an_iteration']:.3g}",
                f"{row['accepted']:.0%}",
                f"{row['ess']:,.0f} ({row['slowest']})",
                f"{row['ess_a_second']:.3g}",
                "" if row is ours else f"{ours['ess_a_second'] / row['ess_a_second']:,.0f}x",
            ]
        )
    header = ["Sampler", "Chains", "Particles", "ms an iteration", "Accepted", "Smallest bulk ESS"]
    best = max(row["ess_a_second"] for row in rows if row["source"] == "simulated")
    ratio = ours["ess_a_second"] / best
    return (
        markdown_table([*header, "ESS a second", "sqmc's speed-up"], lines)
        + f"\n\nOn the {ours['series']} series sqmc is {ratio:,.0f}x the peer at its best. "
        "All times are measured, and only "
        "sqmc's include warm-up. The peer's own chain is too short for its ESS to be more than a "
        "rough check of the simulated ones."
    )


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_pmmh", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
