"""Time scrambled Sobol' points in eight dimensions beside SciPy's and QMCPy's.

Each package runs in a process of its own, on one thread, warm. QMCPy is installed in a separate
environment on first use. Timings are never resumed: a ratio means something only within one run.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from tqdm import tqdm

from experiments.harness import Experiment, markdown_table
from experiments.peers import ONE_THREAD, peer_python

DIMENSION = 8
#: For each scramble, the peers that have it.
PEERS = {"nested": ["QMCPy"], "linear": ["SciPy", "QMCPy"]}


def time_package(python, package, cases, seconds):
    """Return one process's timings of ``cases``, which are pairs (scramble, number of points)."""
    request = json.dumps({"package": package, "d": DIMENSION, "cases": cases, "seconds": seconds})
    worker = subprocess.run(
        # -P keeps the scripts beside the worker from hiding modules of the same name.
        [python, "-P", Path(__file__).with_name("point_timer.py"), request],
        env=os.environ | ONE_THREAD,
        capture_output=True,
        text=True,
    )
    if worker.returncode:
        raise RuntimeError(f"Timing {package} failed:\n{worker.stderr}")
    return json.loads(worker.stdout.splitlines()[-1])


def measure(quick: bool, packages=("sqmc", "SciPy", "QMCPy")) -> list[dict]:
    """Return one row for each package, scramble and size, with the best of several rounds.

    ``draw_ns`` is the time for a coordinate in the first draw from a new engine, and ``total_ns``
    adds the making of that engine. ``quick`` takes one short round over fewer sizes.
    """
    if quick:
        sizes, n_rounds, seconds = {"nested": [2**8], "linear": [2**13]}, 1, 0.05
    else:
        sizes = {"nested": [2**10, 2**13], "linear": [2**10, 2**13, 2**16, 2**20]}
        n_rounds, seconds = 3, 0.3
    best = {}
    # The packages take turns, so that a slow spell of the machine does not fall on one alone.
    for package in tqdm(list(packages) * n_rounds, "benchmark_points", unit="run"):
        python = peer_python("qmcpy", ["qmcpy==2.4"]) if package == "QMCPy" else sys.executable
        cases = [
            (scramble, n)
            for scramble, peers in PEERS.items()
            if package in ("sqmc", *peers)
            for n in sizes[scramble]
        ]
        for row in time_package(python, package, cases, seconds):
            kept = best.setdefault((package, row["scramble"], row["n_points"]), row)
            for name in ("draw_ns", "total_ns"):
                kept[name] = min(kept[name], row[name])
    return list(best.values())


def _figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def table(rows: list[dict]) -> str:
    """Return a Markdown table that sets each peer's row beside sqmc's."""
    ours = {(row["scramble"], row["n_points"]): row for row in rows if row["package"] == "sqmc"}
    lines = []
    for (scramble, n_points), own in ours.items():
        for peer in rows:
            if peer is not own and (peer["scramble"], peer["n_points"]) == (scramble, n_points):
                draw, total = (peer[name] / own[name] for name in ("draw_ns", "total_ns"))
                lines.append(
                    [
                        scramble,
                        f"{n_points:,}",
                        f"{peer['package']} {peer['version']}",
                        _figure(own["draw_ns"]),
                        _figure(peer["draw_ns"]),
                        f"{_figure(draw)}x",
                        f"{_figure(total)}x",
                    ]
                )
    times = ["sqmc, ns a coordinate", "Peer, ns a coordinate"]
    return markdown_table(["Scramble", "Points", "Peer", *times, "Speed-up", "With set-up"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_points", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
