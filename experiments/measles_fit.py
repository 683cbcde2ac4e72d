"""Race pypomp to a log-likelihood near the maximum of ten parameters of London measles.

Both start from the same five sets of rough values, on 156 weeks and on all 730, on one thread.
sqmc estimates the log-likelihood along both paths, and a search has arrived once that stays above
the goal. pypomp gets ten times sqmc's processor time to arrive, apart from compiling. It uses
iterated filtering or its gradient search for counts, with the settings that did best in shorter
searches from the first start. The full mode takes about three hours, and can be resumed.
"""

import time
import warnings
from unittest import mock

import numpy as np

import sqmc
from experiments import published_models
from experiments.benchmark_epidemics import measles
from experiments.harness import Experiment, markdown_table
from experiments.peers import peer_worker
from sqmc.inference.mle.clock import Clock

START = dict(
    R0=40.0, sigma=35.0, gamma=40.0, iota=2.0, alpha=0.98, amplitude=0.4, cohort=0.4, sigma_se=0.1,
    rho=0.5, psi=0.15,
)  # fmt: skip
#: The log-likelihood to reach, by the number of weeks.
GOALS = {156: -872.9, 730: -3801.0}
N_STARTS, PEER_FACTOR = 5, 10
#: pypomp's settings are tried on 156 weeks for this long, and its path is judged at so many points.
TUNING_SECONDS, N_JUDGED = 30, 10
#: The step is a random walk's sd or Adam's learning rate. It shrinks to the last share of that.
SETTINGS = [
    *(
        {"method": "mif", "n_particles": 1000, "step": step, "last_share": 0.1}
        for step in (0.002, 0.005, 0.01, 0.02)
    ),
    *(
        {"method": "dpop", "n_particles": 500, "step": step, "last_share": 0.05, "discount": kept}
        for step, kept in ((0.05, 0.8), (0.05, 0.97), (0.15, 0.9))
    ),
]


def rough_start(number):
    """Return the first start, or one scattered about it by a fifth in all but the exponent."""
    generator = np.random.default_rng(number)
    factors = np.exp(generator.uniform(-0.2, 0.2, len(START)) * bool(number))
    return dict(zip(START, factors * [*START.values()], strict=True)) | {"alpha": START["alpha"]}


def _started(n_weeks, number, quick):
    model, y = measles()[1:] if quick else published_models.london(n_weeks)[:2]
    return model.replace(**rough_start(number)), y


def _judged(model, y, path, goal, quick):
    """Return the end of a path of (seconds, parameters), and since when it has met the goal."""
    size, arrived = {"n_particles": 64 if quick else 1024, "n_replicates": 8}, None
    with warnings.catch_warnings(action="ignore"):
        for number, (seconds, params) in enumerate(reversed(path)):
            found = sqmc.loglik(model.replace(**params), y, rng=number, workers=1, **size)
            if not number:
                end = {"seconds": seconds, "loglik": found.value, "stderr": found.stderr}
            if quick or found.value < goal:
                break
            arrived = seconds
    return end | {"arrived": arrived, "params": path[-1][1]}


def own_search(n_weeks, number, quick):
    (model, y), path = _started(n_weeks, number, quick), []

    def note(clock, space, point):
        path.append((time.process_time() - began, space.constrain(point)[0]))

    with warnings.catch_warnings(action="ignore"), mock.patch.object(Clock, "show", note):
        sqmc.loglik(model, y, n_particles=16, n_replicates=2, workers=1)  # Compiling is not timed.
        began, limit = time.process_time(), 1e-3 if quick else 3600
        fit = sqmc.fit(model, y, list(START), rng=number, workers=1, max_seconds=limit)
    path.append((time.process_time() - began, fit.params))
    found = _judged(model, y, path, GOALS[n_weeks], quick)
    return found | {"errors": fit.stderr, "warnings": fit.warnings}


def peer_search(ask, n_weeks, number, seconds, settings, quick):
    model, y = _started(n_weeks, number, quick)
    request = {"parameters": vars(model), "y": y, "free": list(START), "seconds": seconds}
    reply = ask(**request, **settings, seed=number)
    count, path = len(reply["path"]["R0"]) - 1, []
    for i in np.unique(np.linspace(0, count, N_JUDGED + 1).astype(int))[1:]:
        params = {name: values[i] for name, values in reply["path"].items()}
        path.append((reply["seconds"] * i / count, params))
    return _judged(model, y, path, GOALS[n_weeks], quick) | {"n_iterations": count}


def pypomp_worker():
    return peer_worker("pypomp", ["pypomp==1.1.0"], "epidemic_peer.py")


def measure(experiment, ask):
    """Return a row for each length of series and each start."""

    def peer(*task, quick):
        return peer_search(ask, *task, quick)

    rows, quick, design = [], experiment.quick, {"quick": experiment.quick}
    numbers, candidates = range(1 if quick else N_STARTS), SETTINGS[: 1 if quick else None]
    tasks = [(156, 0, 1 if quick else TUNING_SECONDS, one) for one in candidates]
    best = candidates[np.argmax([one["loglik"] for one in experiment.run(peer, tasks, design)])]
    for n_weeks in list(GOALS)[: 1 if quick else None]:
        ours = experiment.run(own_search, [(n_weeks, number) for number in numbers], design)
        allowed = [PEER_FACTOR * (one["arrived"] or one["seconds"]) for one in ours]
        theirs = experiment.run(peer, [(n_weeks, i, allowed[i], best) for i in numbers], design)
        rows += [
            {"n_weeks": n_weeks, "start": i, "sqmc": ours[i], "pypomp": theirs[i], "settings": best}
            for i in numbers
        ]
    return rows


def table(rows):
    def cells(end):
        arrived = "no" if end["arrived"] is None else f"{end['arrived']:.0f}"
        return arrived, f"{end['seconds']:.0f}", f"{end['loglik']:.2f} ({end['stderr']:.2f})"

    lines = [[row["n_weeks"], *cells(row["sqmc"]), *cells(row["pypomp"])] for row in rows]
    columns = ["arrived, s", "ended, s", "at"]
    header = [f"{name} {column}" for name in ("sqmc", "pypomp") for column in columns]
    return markdown_table(["Weeks", *header], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("measles_fit", __doc__, arguments)
    with pypomp_worker() as ask:
        rows = measure(experiment, ask)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
