"""How often ``loglik`` misses the exact value without a warning, on random models.

Each case of ``random_models`` gets a few default intervals, and one with each other setting.
``--first-seed N`` draws a fresh set of cases, and ``--cases N`` sets how many. ``--smooth`` takes
the cases of ``smooth_models`` in their place, with default intervals only.
"""

import argparse
import math
import warnings

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from experiments.random_models import draw_case
from experiments.smooth_models import draw_smooth_case

#: A filter's sum over some tens of steps is good to about this, even where it has no noise.
ROUNDING = 1e-10
N_WORST = 10
DEFAULT = "default"
SETTINGS = {
    DEFAULT: {},
    "N = 64": {"n_particles": 64},
    "N = 100": {"n_particles": 100},
    "N = 4,096": {"n_particles": 4096},
    "`tol=0.02`": {"tol": 0.02, "max_work": 2e7},
    "bootstrap": {"proposal": "bootstrap"},
}


def half_widths_off(estimate, case):
    """Return the distance to the truth in units of that side of the interval. Over 1 is a miss."""
    distance = abs(case.loglik - estimate.value) - case.error - ROUNDING
    side = abs((estimate.high if case.loglik > estimate.value else estimate.low) - estimate.value)
    if distance <= 0:
        return 0.0
    return distance / side if side > 0 and math.isfinite(distance) else math.inf


def intervals(seed, n_intervals, smooth=False):
    """Return a record of each of one case's intervals."""
    case, records = (draw_smooth_case if smooth else draw_case)(seed), []
    settings = [DEFAULT] * (n_intervals - 1) + ([DEFAULT] if smooth else list(SETTINGS))
    for number, setting in enumerate(settings):
        options = SETTINGS[setting] | {"rng": seed_of(seed, number), "workers": 1}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
            estimate = sqmc.loglik(case.model, case.y, **options)
        records.append(
            {
                "seed": seed,
                "family": case.family,
                "proposal": estimate.proposal,
                "error": estimate.value - case.loglik,
                "half_widths": half_widths_off(estimate, case),
                "warnings": estimate.warnings,
                "setting": setting,
            }
        )
    return records


def summarise(name, records):
    silent = [one["half_widths"] for one in records if not one["warnings"]]
    errors = sorted(abs(one["error"]) for one in records)
    return {
        "family": name,
        "n_intervals": len(records),
        "silent_misses": sum(off > 1 for off in silent) / len(records),
        "worst_silent": max(silent, default=0.0),
        "warned": 1 - len(silent) / len(records),
        "median_error": errors[len(errors) // 2],
    }


def report(summary, records):
    header = [
        "Family", "Intervals", "Miss silently", "Worst, in half-widths", "Warn", "Median error",
    ]  # fmt: skip
    rows = [
        [
            one["family"],
            one["n_intervals"],
            f"{one['silent_misses']:.1%}",
            f"{one['worst_silent']:.1f}",
            f"{one['warned']:.1%}",
            f"{one['median_error']:.1g}",
        ]
        for one in summary
    ]
    misses = [one for one in records if not one["warnings"] and one["half_widths"] > 1]
    worst = [
        [
            one["seed"],
            one["family"],
            one["proposal"],
            f"{one['error']:.2g}",
            f"{one['half_widths']:.1f}",
        ]
        for one in sorted(misses, key=lambda one: -one["half_widths"])[:N_WORST]
    ]
    listed = markdown_table(["Seed", "Family", "Proposal", "Error", "Half-widths"], worst)
    return f"{markdown_table(header, rows)}\n\nThe worst silent misses:\n\n{listed}"


def main(arguments=None):
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cases", type=int)
    parser.add_argument("--smooth", action="store_true")
    options, others = parser.parse_known_args(arguments)
    name = "coverage_smooth_models" if options.smooth else "coverage_models"
    experiment = Experiment.from_command_line(name, __doc__, others)
    # With 1,000 intervals a share of 5% has a standard error of 0.7%.
    n_cases, n_intervals = (2, 2) if experiment.quick else (200, 5)
    seeds = range(options.first_seed, options.first_seed + (options.cases or n_cases))
    shared = {"n_intervals": n_intervals, "smooth": options.smooth}
    results = experiment.run(intervals, [(seed,) for seed in seeds], shared)
    every = [record for result in results for record in result]
    records = [one for one in every if one["setting"] == DEFAULT]
    summary = [
        summarise(family, [one for one in records if one["family"] == family])
        for family in sorted({one["family"] for one in records})
    ]
    summary += [
        summarise(f"All, {setting}", [one for one in every if one["setting"] == setting])
        for setting in ([DEFAULT] if options.smooth else SETTINGS)
    ]
    experiment.report(summary, report(summary, records))


if __name__ == "__main__":
    main()
