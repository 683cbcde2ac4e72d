"""Race pypomp's iterated filtering to the maximum of ten parameters of London measles.

Both start from the same five sets of rough values, on 156 weeks and on all 730, on one thread.
pypomp gets ten times sqmc's processor time, with the settings that did best in shorter searches
from the first start. sqmc estimates the log-likelihood at each result. Its gradient search is left
out, since it cannot differentiate counts. The full mode takes about ten hours, and can be resumed.
"""

import itertools
import time
import warnings

import numpy as np

import sqmc
from experiments import published_models
from experiments.benchmark_epidemics import measles
from experiments.harness import Experiment, markdown_table
from experiments.peers import peer_worker

START = dict(
    R0=40.0, sigma=35.0, gamma=40.0, iota=2.0, alpha=0.98, amplitude=0.4, cohort=0.4, sigma_se=0.1,
    rho=0.5, psi=0.15,
)  # fmt: skip
#: The log-likelihood to reach, by the number of weeks.
GOALS = {156: -872.9, 730: -3801.0}
N_STARTS, PEER_FACTOR, TUNING_FACTOR = 5, 10, 2
#: Random walks, cooled geometrically over the time allowed to a share of their sd.
SETTINGS = [
    {"n_particles": size, "step_sd": sd, "last_share": 0.05}
    for size, sd in itertools.product((1000, 4000), (0.002, 0.005, 0.02))
]


def rough_start(number):
    """Return the first start, or one scattered about it by a fifth in all but the exponent."""
    generator = np.random.default_rng(number)
    factors = np.exp(generator.uniform(-0.2, 0.2, len(START)) * bool(number))
    return dict(zip(START, factors * [*START.values()], strict=True)) | {"alpha": START["alpha"]}


def iterated_filtering(model, y, seconds, settings):
    """Return the estimates of a search that takes this long."""
    with peer_worker("pypomp", ["pypomp==1.1.0"], "epidemic_peer.py") as ask:
        request = {"parameters": vars(model), "y": y, "free": list(START), "seconds": seconds}
        return ask(**request, **settings, seed=1)["estimates"]


def _started(n_weeks, number, quick):
    model, y = measles()[1:] if quick else published_models.london(n_weeks)[:2]
    return model.replace(**rough_start(number)), y


def _judged(model, y, seconds, quick):
    size = {"n_particles": 64, "n_replicates": 2} if quick else {"n_particles": 2048}
    with warnings.catch_warnings(action="ignore"):
        found = sqmc.loglik(model, y, rng=2, **size)
    return {"seconds": seconds, "loglik": found.value, "stderr": found.stderr}


def own_search(n_weeks, number, quick):
    model, y = _started(n_weeks, number, quick)
    with warnings.catch_warnings(action="ignore"):
        sqmc.loglik(model, y, n_particles=16, n_replicates=2)  # Compiling is not timed.
        began, limit = time.process_time(), 1e-3 if quick else 3600
        fit = sqmc.fit(model, y, list(START), rng=number, workers=1, max_seconds=limit)
    return _judged(fit.model, y, time.process_time() - began, quick)


def measure(experiment, peer=iterated_filtering):
    """Return a row for each length of series and each start."""

    def peer_search(n_weeks, number, seconds, settings, quick):
        model, y = _started(n_weeks, number, quick)
        return _judged(model.replace(**peer(model, y, seconds, settings)), y, seconds, quick)

    rows, quick, design = [], experiment.quick, {"quick": experiment.quick}
    numbers, candidates = range(1 if quick else N_STARTS), SETTINGS[: 1 if quick else None]
    for n_weeks in list(GOALS)[: 1 if quick else None]:
        ours = experiment.run(own_search, [(n_weeks, number) for number in numbers], design)
        tasks = [(n_weeks, 0, TUNING_FACTOR * ours[0]["seconds"], one) for one in candidates]
        tried = experiment.run(peer_search, tasks, design)
        best = candidates[int(np.argmax([one["loglik"] for one in tried]))]
        tasks = [(n_weeks, i, PEER_FACTOR * ours[i]["seconds"], best) for i in numbers]
        theirs = experiment.run(peer_search, tasks, design)
        rows += [
            {"n_weeks": n_weeks, "start": i, "sqmc": ours[i], "pypomp": theirs[i], "settings": best}
            for i in numbers
        ]
    return rows


def table(rows):
    def cells(end):
        return f"{end['seconds']:.0f}", f"{end['loglik']:.2f} ({end['stderr']:.2f})"

    lines = [
        [row["n_weeks"], GOALS[row["n_weeks"]], *cells(row["sqmc"]), *cells(row["pypomp"])]
        for row in rows
    ]
    return markdown_table(["Weeks", "Goal", "sqmc, s", "Reached", "pypomp, s", "Reached"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("measles_fit", __doc__, arguments)
    rows = measure(experiment)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
