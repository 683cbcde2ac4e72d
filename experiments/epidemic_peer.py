"""Runs pypomp's particle filter or one of its searches, in pypomp's own environment.

Each line of standard input is a request, and gets one line in reply. The simulators are in its
vectorised form, with its fast approximate samplers, in its default single precision.
"""

import json
import os
import sys
import time
import warnings

# XLA ignores the usual limits on threads.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp.models.measles import model_001 as measles
from pypomp.models.measles import model_001d as scored

#: The seconds that JAX has lately spent on compiling, and the iterations that measure one's cost.
COMPILING, N_TIMED = [], 4


def sir_start(theta_, key, covars, t0):
    susceptible = jnp.round(theta_["eta"] * theta_["population"])
    return {"S": susceptible, "I": theta_["first_infectious"], "H": 0.0}


@pypomp.vectorized
def sir_step(X_, theta_, key, covars, t, dt):
    susceptible, infectious = X_["S"], X_["I"]
    force = theta_["beta"] * infectious / theta_["population"]
    first, second = jax.random.split(key)
    infected = pypomp.random.fast_binomial(first, susceptible, -jnp.expm1(-force * dt))
    chance = jnp.full_like(infectious, -jnp.expm1(-theta_["gamma"] * dt))
    recovered = pypomp.random.fast_binomial(second, infectious, chance)
    infectious = infectious + infected - recovered
    return {"S": susceptible - infected, "I": infectious, "H": X_["H"] + recovered}


def sir_density(Y_, X_, theta_, covars, t):
    y, k, mean = Y_["cases"], theta_["k"], theta_["rho"] * X_["H"] + theta_["background"]
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return ways - k * jnp.log1p(mean / k) + xlogy(y, mean / (k + mean))


def sir(parameters, y):
    return pypomp.Pomp(
        pd.DataFrame({"cases": y}, index=np.arange(1.0, len(y) + 1)),
        pypomp.PompParameters({name: float(value) for name, value in parameters.items()}),
        ["S", "I", "H"],
        0.0,
        sir_start,
        sir_step,
        dmeas=sir_density,
        nstep=7,
        accumvars=["H"],
    )


@pypomp.vectorized
def scored_step(X_, theta_, key, covars, t, dt):
    """Its step for gradients has no exponent, so that goes in by way of the population."""
    crowding = (X_["I"] + theta_["iota"]) ** (1 - theta_["alpha"])
    covars = {"pop": covars["pop"] * crowding, "birthrate": covars["birthrate"]}
    return scored.rproc(X_, theta_, key, covars, t, dt)


def theta_of(parameters):
    theta = dict(zip(("S_0", "E_0", "I_0"), parameters["initial_shares"], strict=True))
    theta |= {"R_0": 1 - sum(theta.values()), "sigmaSE": parameters["sigma_se"]}
    return pypomp.PompParameters({name: (parameters | theta)[name] for name in measles.param_names})


def seir(parameters, y, version=measles):
    """Return one of pypomp's own versions of He, Ionides and King's model."""
    # Single precision cannot tell the days of 1950 apart, so whole years are taken off.
    origin = np.floor(parameters["start_time"])
    demography = pd.DataFrame(parameters["demography"], columns=["time", "pop", "birthrate"])
    return pypomp.Pomp(
        pd.DataFrame({"cases": y}, index=np.subtract(parameters["times"], origin)),
        theta_of(parameters),
        version.statenames,
        parameters["start_time"] - origin,
        version.rinit,
        scored_step if version is scored else version.rproc,
        dmeas=version.dmeas,
        nstep=7,
        accumvars=version.accumvars,
        par_trans=pypomp.ParTrans(measles.to_est, measles.from_est),
        covars=demography.set_index(demography.pop("time") - origin),
    )


def run(model, request):
    began = time.perf_counter()
    key = jax.random.key(request["seed"])
    model.pfilter(request["n_particles"], key=key, reps=request["n_runs"])
    logliks = np.asarray(model.results_history[-1].logLiks, dtype=float).ravel()
    return {"seconds": (time.perf_counter() - began) / len(logliks), "logliks": logliks.tolist()}


def iterate(model, request, count):
    """Search with steps that shrink, and return the processor time, apart from compiling."""
    steps = {name: request["step"] * (name in request["free"]) for name in measles.param_names}
    steps["alpha"] /= 10  # The likelihood is far more sensitive to an exponent than to a rate.
    size, last = request["n_particles"], request["last_share"]
    options = {"key": jax.random.key(request["seed"]), "theta": theta_of(request["parameters"])}
    began, COMPILING[:] = time.process_time(), []
    if request["method"] == "mif":  # Its cooling factor is that of fifty iterations.
        walk = pypomp.RWSigma(steps).geometric_cooling(last ** (50 / count))
        model.mif(size, count, walk, **options)
    else:
        options |= {"alpha": request["discount"], "process_weight_state": "logw"}
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            rates = pypomp.LearningRate(steps).cosine_decay(last, count)
            model._dpop_train(size, count, rates, **options)
    return time.process_time() - began - sum(COMPILING)


def search(request, known):
    """Run iterated filtering, or the gradient search for counts, for about the time given."""
    theirs = {name: name.replace("sigma_se", "sigmaSE") for name in request["free"]}
    request["free"] = list(theirs.values())
    if (key := (request["method"], request["n_particles"], len(request["y"]))) not in known:
        model = seir(request["parameters"], request["y"], measles if key[0] == "mif" else scored)
        known[key] = model, min(iterate(model, request, N_TIMED) for _ in range(2)) / N_TIMED
    model, each = known[key]
    seconds = iterate(model, request, max(round(request["seconds"] / each), 2))
    trace = model.results_history[-1].traces_da[0]
    path = {own: trace.sel(variable=name).values.tolist() for own, name in theirs.items()}
    return {"seconds": seconds, "path": path}


def note_compiling(event, seconds, **_):
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        COMPILING.append(seconds)


if __name__ == "__main__":
    models = {}
    jax.monitoring.register_event_duration_secs_listener(note_compiling)
    for line in sys.stdin:
        request = json.loads(line)
        if "free" in request:
            print(json.dumps(search(request, models)), flush=True)
            continue
        parameters, y = request["parameters"], request["y"]
        key = json.dumps([parameters, y])
        if key not in models:
            models[key] = (seir if "demography" in parameters else sir)(parameters, y)
        print(json.dumps(run(models[key], request)), flush=True)
