"""What twisting gains and costs on models that are not Gaussian, or have several modes.

Variances are of one run's log-likelihood at N = 1,024. Costs are in bootstrap SQMC runs.
"""

from tqdm import tqdm

from experiments import published_models, reference
from experiments.benchmark_filter import best_time
from experiments.harness import Experiment, markdown_table, seed_of
from experiments.published_models import Analysis, Reference
from sqmc import models
from sqmc.filtering.replicates import log_mean
from sqmc.inference.estimator import Estimator, execution_for
from sqmc.replication.estimate import matched_digits

N_PARTICLES = 1024


def toy():
    case, y = reference.CASES["toy"], reference.read("toy")
    if y is None:
        raise FileNotFoundError
    return Analysis(case.model, y, Reference(case.exact, 0.0))


def weekly_tits():
    return published_models.great_tits()._replace(model=models.LogisticDiffusion(n_uniforms=52))


#: Each case, and how many runs measure its variances.
CASES = {
    "outbreak": (published_models.outbreak, 300),
    "great tits, 52 steps a year": (weekly_tits, 300),
    "great tits, 365 steps": (published_models.great_tits, 60),
    "London measles": (published_models.london, 60),
    "Ricker": (published_models.ricker, 300),
    "Heston": (published_models.heston, 60),
    "Lorenz 63": (published_models.lorenz, 300),
    "toy": (toy, 300),
}


def measure_case(name, analysis, n_runs, seconds):
    model, y, known = analysis
    ordinary, bootstrap, default = (
        Estimator.checked(model, y, N_PARTICLES, *options).plan()
        for options in (("smc", "bootstrap"), ("sqmc", "bootstrap"), ("sqmc", "auto"))
    )
    execution = execution_for(default.program, None, None)
    plain, twisted = (
        one.replicate(N_PARTICLES, n_runs, seed_of(name, one.method), execution).logliks
        for one in (ordinary, default)
    )
    calls = (
        lambda: bootstrap.run(N_PARTICLES, 1),
        lambda: default.run(N_PARTICLES, 1),
        Estimator(default.program, default.y, "sqmc", "twisted").plan,
        Estimator(default.program, default.y, "sqmc", "auto").plan,
    )
    unit, run, fit, choice = (best_time(call, seconds) for call in calls)
    value, stderr = log_mean(twisted)
    return {
        "n_runs": n_runs,
        "proposal": default.name,
        "ordinary": plain.var(ddof=1),
        "default": twisted.var(ddof=1),
        "value": value,
        "stderr": stderr,
        "reference": known and tuple(known),
        "run": run / unit,
        "fit": fit / unit,
        "choice": choice / unit,
    }


def measure(quick):
    """Return the results by name, leaving out series that are not at hand."""
    results = {}
    for name in tqdm(["outbreak"] if quick else CASES, "benchmark_twisting", unit="case"):
        make, n_runs = CASES[name]
        try:
            analysis = make()
        except FileNotFoundError:
            continue
        results[name] = measure_case(name, analysis, 20 if quick else n_runs, 0 if quick else 0.5)
    return results


def _with_error(value, error):
    return (
        "{} ({})".format(*matched_digits(error, value, error)) if error else f"{value:.4f}, exact"
    )


def table(results):
    def row(name, one):
        gain = one["ordinary"] / one["default"]
        return [
            name,
            one["n_runs"],
            f"{one['ordinary']:.2g}",
            f"{one['default']:.2g}",
            f"{float(f'{gain:.2g}'):,.0f}x",
            _with_error(one["value"], one["stderr"]),
            _with_error(*one["reference"]) if one["reference"] else "none",
            *(f"{one[cost]:.1f}" for cost in ("run", "fit", "choice")),
        ]

    header = [
        "Model", "Runs", "Variance, SMC", "Default", "Gain", "Log-likelihood",
        "Reference", "Run", "Twist", "With trials",
    ]  # fmt: skip
    return markdown_table(header, [row(*item) for item in results.items()])


def main(arguments=None):
    experiment = Experiment.from_command_line("benchmark_twisting", __doc__, arguments)
    results = measure(experiment.quick)
    experiment.report(results, table(results))


if __name__ == "__main__":
    main()
