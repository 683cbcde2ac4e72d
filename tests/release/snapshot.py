"""Records what a release offers and stores, for later versions to be held to.

Run it once a release, with that release importable: ``python snapshot.py FOLDER``. The tests call
the same functions on the present code.
"""

import contextlib
import functools
import importlib
import inspect
import io
import json
import pickle
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import sqmc
from sqmc import integration, replication
from sqmc.cli import main, parser
from sqmc.distributions import Beta, InverseGamma, Normal

NILE = str(Path(__file__).parents[2] / "examples" / "nile.csv")
PUBLIC_MODULES = [
    "sqmc",
    "sqmc.cli",
    "sqmc.distributions",
    "sqmc.integration",
    "sqmc.integration.integrands",
    "sqmc.maths",
    "sqmc.models",
    "sqmc.reading",
    "sqmc.replication",
]
_PRIOR = "--prior 'level_variance ~ Gamma(2, 1000)'"
_NILE, _RIVERS = "local-level NILE --seed 1", "local-level RIVERS --group river --seed 1"
#: The words that follow each command. A key's first word is the command.
COMMAND_LINES = {
    "read": "NILE",
    "check": _NILE,
    "loglik": f"{_NILE} -n 32",
    "filter": f"{_NILE} -n 64 --quantiles 0.1,0.9",
    "smooth": f"{_NILE} -n 64 --paths 16",
    "forecast": f"{_NILE} -n 64",
    "fit": f"{_NILE} --free level_variance",
    "profile": "local-level NILE level_variance --seed 1 --free level_variance",
    "posterior": f"{_NILE} {_PRIOR} --draws 256",
    "pmmh": f"{_NILE} {_PRIOR} --draws 8 --warmup 0",
    "simulate": "local-level --seed 1",
    "mse": f"{_NILE} -n 32,64 -r 4 --proposal bootstrap",
    "models": "local-level",
    "models, all": "",
    "filter, fitted and checked": f"{_NILE} -n 64 --fit --residuals",
    "fit, with a regressor": "structural RIVERS --where river=upper --column flow "
    "--covariate regressors=rain --seed 1",
    "loglik, of a panel": f"{_RIVERS} --column flow -n 32",
    "filter, of a panel": f"{_RIVERS} --column flow -n 64",
    "smooth, of a panel": f"{_RIVERS} --column flow -n 64 --paths 16",
    "forecast, of a panel": f"{_RIVERS} --column flow -n 64",
    "fit, of a panel": f"{_RIVERS} --column flow --per-unit level_variance --free level_variance",
}
#: The series, and the model, from which the stored results were made.
Y, Z = np.array([2.0, 0, np.nan, 3, 1, 4]), np.linspace(0, 1, 6)
MODEL = sqmc.models.PoissonAR(z=Z, beta=0.5)
PRIORS = {"phi": sqmc.Rescaled(Beta(2, 2), -1, 1), "sigma": sqmc.SquareRoot(InverseGamma(3, 1))}
CHAINS = {"n_warmup": 45, "n_chains": 2, "workers": 1}
#: A panel of counts, and a model that has an exact filter and a diffuse start.
UNITS = {"a": Y, "b": Y[::-1]}
SEASONS = {"period": 3, "level_variance": 0.1, "seasonal_variance": 0.05}
LEVEL_PRIORS = {"level_variance": InverseGamma(3, 1)}


def _written(default):
    return repr(default).partition(" at 0x")[0]  # A sentinel's address differs between runs.


def arguments(function):
    """Return each public argument's name, kind and default, or None if there is no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [one.name, one.kind.name, None if one.default is one.empty else _written(one.default)]
        for one in parameters
        if not one.name.startswith("_")
    ]


def _members(kind):
    """Return the public names that sqmc's own classes give a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("sqmc")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def signatures():
    """Return the arguments of every public name, and of every public member of a class."""
    found = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value)
            if isinstance(value, type):
                for member in _members(value):
                    found[f"{path}.{member}"] = arguments(getattr(value, member))
    return found


def flags():
    """Return how each flag of each command is read."""
    return {
        f"{command} {flag}": {
            "values": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for command in parser.COMMANDS
        for action in parser._command_parser(command)._actions
        for flag in action.option_strings
    }


def _key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in _key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = [_key_paths(item, f"{prefix}{key}.") for key, item in value.items()]
    return {prefix + key for key in value}.union(*nested)


def write_rivers(folder):
    """Write a long table of two units, with a covariate, and return its path."""
    flows, path = sqmc.read_series(NILE).values, Path(folder) / "rivers.csv"
    rows = [
        f"{river},{1900 + step},{flows[first + step]},{(7 * step) % 5}"
        for river, first in (("upper", 0), ("lower", 40))
        for step in range(30)
    ]
    path.write_text("\n".join(["river,year,flow,rain", *rows]) + "\n")
    return str(path)


def printed_by(line, folder):
    """Return what a command line prints with ``--json``."""
    files = {"NILE": shutil.copy(NILE, folder), "RIVERS": write_rivers(folder)}
    files = {word: Path(path).name for word, path in files.items()}
    words = [files.get(word, word) for word in shlex.split(line)]
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*words, "--json", "--quiet"]) == 0
    return printed.getvalue()


def command_line(name):
    return f"{name.partition(',')[0]} {COMMAND_LINES[name]}"


def outputs(name, folder):
    """Return the keys that a command's ``--json`` has, and the columns of its ``--out``."""
    line, table = command_line(name), Path(folder) / f"{name}.csv"
    if parser.COMMANDS[line.split()[0]].table:
        line += f" --out {shlex.quote(str(table))}"
    keys = _key_paths(json.loads(printed_by(line, folder)))
    columns = table.read_text().splitlines()[0].split(",") if table.exists() else []
    return {"keys": sorted(keys), "columns": columns}


def _product(u):
    return u.prod(axis=1)


def results():
    """Return one of each thing that a user may pickle."""
    with contextlib.chdir(Path(NILE).parent):
        nile = sqmc.read_series("nile.csv")
    level = sqmc.models.LocalLevel()
    plane = sqmc.models.LinearGaussian(
        F=np.eye(2) / 2, Q=np.eye(2), H=np.eye(2), R=np.eye(2), m0=np.zeros(2), P0=np.eye(2)
    )
    fit, engine = sqmc.fit(level, nile, rng=1), sqmc.Sobol(2, rng=1)
    engine.random(4)
    return {
        "series": nile,
        "model": plane,
        "law": Normal(1.0, 2.0),
        "priors": PRIORS,
        "report": sqmc.check_model(level),
        "loglik": sqmc.loglik(MODEL, Y, rng=1),
        "likelihood": sqmc.Likelihood(MODEL, Y, n_particles=256),
        "expectation": sqmc.expectation(MODEL, Y, np.exp, rng=1),
        "mse": sqmc.mse_curve(MODEL, Y, n_particles=[16, 32, 64], n_replicates=4, rng=1),
        "filter": sqmc.filter(MODEL, Y, quantiles=[0.1, 0.9], rng=1),
        "step": sqmc.OnlineFilter(MODEL, rng=1).update(Y[0]),
        "smooth": sqmc.smooth(MODEL, Y, n_paths=8, rng=1),
        "forecast": sqmc.forecast(level, nile, 2, n_particles=16, rng=1),
        "kalman": sqmc.kalman_filter(level, nile[:5]),
        "grid": sqmc.grid_filter(MODEL, Y),
        "fit": fit,
        "profile": fit.profile("level_variance"),
        "matrix fit": sqmc.fit(plane, plane.simulate(60, rng=1)[1], ["Q"], rng=1),
        "pmmh": sqmc.pmmh(MODEL, Y, PRIORS, n_draws=20, n_paths=2, rng=1, **CHAINS),
        "sobol": engine,
        "lattice": sqmc.Lattice(2, rng=1),
        "integral": sqmc.integrate(_product, 2, rng=1),
        "guaranteed": integration.guaranteed_integral(
            _product, 2, tol=0.05, excess_kurtosis=5, rng=1
        ),
        "certificate": integration.monotone_bracket(_product, 2, n_points=64),
        "quasi": integration.quasi_standard_error(_product, 2),
        "measured rate": integration.estimate_rate(_product, 2, n_points=[16, 32, 64], rng=1),
        "variance bounds": integration.variance_bounds(1024, 2),
        "threshold": replication.budget_threshold("bounded-variation", rate=1.5),
        "split": replication.split_budget(10**6, "bounded-variation", rate=1.5),
    }


def built_in_models():
    """Return each built-in model. Some hold what they worked out from their fields."""
    plane = dict.fromkeys(["F", "Q", "H", "R", "P0"], np.eye(2) / 2) | {"m0": np.zeros(2)}
    fields = {"LinearGaussian": plane, "MarkovSwitchingAR": {"y": Y, "means": [0, 2], "ar": 0.3}}
    town = [[0.0, 1e6, 2e4], [1.0, 1e6, 2e4]]
    fields["SEIR"] = {"times": 0.02 + Z / 10, "start_time": 0.0, "demography": town}
    fields["PoissonAR"] = {"z": Z}
    found = {
        name: getattr(sqmc.models, name)(**fields.get(name, {})) for name in sqmc.models.__all__
    }
    for family in "student", "poisson", "negative-binomial", "binomial", "gamma":
        found[f"Structural, {family}"] = sqmc.models.Structural(
            family=family, ar=[0.5], regressors=Z**2, exposure=np.full(6, 5.0), **SEASONS
        )
    return found


def later_results():
    """Return what the first release did not have: panels, posteriors and exact routes."""
    seasonal, panel = sqmc.models.Structural(**SEASONS), sqmc.Panel(UNITS, beta=[0.5, 0.2])
    switching = built_in_models()["MarkovSwitchingAR"]
    posterior = sqmc.posterior(MODEL, Y, PRIORS, n_draws=256, n_paths=2, rng=1)
    fit = sqmc.fit(MODEL, panel, ["beta"], rng=1)
    online = sqmc.OnlineFilter(MODEL, n_particles=256, rng=1)
    for y, z in zip(Y[:4], Z[:4], strict=True):
        online.update(y, z=z)
    return {
        "models": built_in_models(),
        "online": online,
        "walsh": integration.walsh_integral(_product, 2, tol=0.01, rng=1),
        "posterior": posterior,
        "posterior's expectation": posterior.expectation("phi"),
        "posterior's forecast": sqmc.forecast(MODEL, Y[:4], 2, posterior=posterior, rng=1),
        "particle fit": sqmc.fit(MODEL, Y, ["beta"], rng=1),
        "diffuse loglik": sqmc.loglik(seasonal, Y, rng=1),
        "diffuse likelihood": sqmc.Likelihood(seasonal, Y, n_particles=64),
        "diffuse filter": sqmc.filter(seasonal, Y, rng=1),
        "diffuse smooth": sqmc.smooth(seasonal, Y, n_paths=8, rng=1),
        "diffuse forecast": sqmc.forecast(seasonal, Y, 2, n_particles=16, rng=1),
        "diffuse kalman": sqmc.kalman_filter(seasonal, Y),
        "diffuse fit": sqmc.fit(sqmc.models.Structural(), sqmc.read_series(NILE).values, rng=1),
        "diffuse posterior": sqmc.posterior(seasonal, Y, LEVEL_PRIORS, n_draws=256, rng=1),
        "switching likelihood": sqmc.Likelihood(switching, Y, n_particles=64),
        "switching fit": sqmc.fit(switching, Y, ["sigma"], rng=1),
        "panel": panel,
        "panel loglik": sqmc.loglik(MODEL, panel, n_particles=64, rng=1),
        "panel likelihood": sqmc.Likelihood(MODEL, panel, n_particles=256),
        "panel filter": sqmc.filter(MODEL, panel, rng=1),
        "panel smooth": sqmc.smooth(MODEL, panel, n_paths=8, rng=1),
        "panel forecast": sqmc.forecast(MODEL, sqmc.Panel([Y[:4], Y[2:]]), 2, rng=1),
        "panel fit": fit,
        "panel profile": fit.profile(fit.labels[0]),
    }


def samplers():
    """Return calls that continue a checkpoint to some number of draws, by the file's name."""
    seasonal, panel = sqmc.models.Structural(**SEASONS), sqmc.Panel(UNITS)
    problems = {
        "": (MODEL, Y, PRIORS),
        "exact-": (seasonal, Y, LEVEL_PRIORS),
        "panel-": (MODEL, panel, PRIORS),
    }
    return {
        f"{prefix}{name}.bin": functools.partial(sampler, *problem, **options)
        for prefix, problem in problems.items()
        for name, sampler, options in [
            ("checkpoint", sqmc.pmmh, CHAINS),
            ("posterior-checkpoint", sqmc.posterior, {}),
        ]
    }


def _is_ours(value):
    return type(value).__module__.startswith("sqmc")


def _attributes(value):
    names = {*_members(type(value)), *getattr(value, "__dict__", ())}
    return sorted(name for name in names if not name.startswith("_"))


def values_of(value):
    """Return all that can be read from an object, as dicts, lists and arrays."""
    if _is_ours(value) and hasattr(value, "random"):
        return {"d": value.d, "next points": pickle.loads(pickle.dumps(value)).random(4)}
    if _is_ours(value):
        found = {name: getattr(value, name) for name in _attributes(value)}
        found = {name: item for name, item in found.items() if not callable(item)}
        if hasattr(value, "columns"):
            found["columns()"] = value.columns()
        if isinstance(value, sqmc.Panel | sqmc.PanelResult):
            found["units[]"] = {unit: value[unit] for unit in value}
        return values_of(found)
    if isinstance(value, Mapping):
        return {name: values_of(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [values_of(item) for item in value]
    return value


def record(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        printed = {name: outputs(name, scratch) for name in COMMAND_LINES}
        names = [name for name in printed if name.startswith("fit")]
        fits = {name: json.loads(printed_by(command_line(name), scratch)) for name in names}
    parts = {"signatures": signatures(), "flags": flags(), "outputs": printed, "fits": fits}
    for name, entries in parts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    made = results() | later_results()
    for name, sampler in samplers().items():
        n_draws = 256 if "posterior" in name else 20
        made[name] = sampler(n_draws=n_draws, rng=1, checkpoint=folder / name)
    stored = {name: pickle.dumps(result) for name, result in made.items()}
    values = {name: values_of(pickle.loads(content)) for name, content in stored.items()}
    content = pickle.dumps({"stored": stored, "values": values})
    (folder / "results.pickle").write_bytes(content)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sqmc.ReliabilityWarning)
    record(Path(sys.argv[1]))
