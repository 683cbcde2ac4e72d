"""Runs NumPyro's NUTS for `benchmark_posterior`, in NumPyro's environment.

Each line of standard input is a request, and gets one line in reply. The states are non-centred.
The sampler has its defaults, single precision included, and the whole run is compiled beforehand.
"""

import json
import os
import sys
import time

# XLA ignores the usual limits on threads.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS


def states(phi, sigma, n_steps):
    shocks = sigma * numpyro.sample("shocks", distributions.Normal().expand([n_steps]))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    return jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, jnp.zeros(()), shocks)[1]


def volatility(y, z):
    mu = numpyro.sample("mu", distributions.Normal(0, 10))
    phi = numpyro.deterministic("phi", 2 * numpyro.sample("p", distributions.Beta(20, 1.5)) - 1)
    variance = numpyro.sample("variance", distributions.InverseGamma(2.5, 0.025))
    sigma = numpyro.deterministic("sigma", jnp.sqrt(variance))
    scales = jnp.exp((mu + states(phi, sigma, len(y))) / 2)
    numpyro.sample("y", distributions.Normal(0, scales), obs=y)


def counts(y, z):
    beta = numpyro.sample("beta", distributions.Normal(0, 10).expand([z.shape[1]]))
    phi = numpyro.sample("phi", distributions.TruncatedNormal(0, 1, low=-1, high=1))
    sigma = numpyro.sample("sigma", distributions.HalfNormal(1))
    numpyro.sample(
        "y", distributions.Poisson(jnp.exp(z @ beta + states(phi, sigma, len(y)))), obs=y
    )


def compiled(request):
    y, z = jnp.array(request["y"]), jnp.array(request["z"])
    model = counts if z.size else volatility

    def draws(key):
        sizes = {"num_warmup": request["n_warmup"], "num_samples": request["n_draws"]}
        sampler = MCMC(NUTS(model), **sizes, progress_bar=False)
        sampler.run(key, y, z)
        return jnp.column_stack([sampler.get_samples()[name] for name in request["names"]])

    return jax.jit(draws).lower(jax.random.key(0)).compile()


def run(program, seed):
    began = time.process_time()
    draws = np.asarray(program(jax.random.key(seed)), dtype=float)
    return {
        "seconds": time.process_time() - began,
        "mean": draws.mean(axis=0).tolist(),
        "variance": draws.var(axis=0).tolist(),
        "tails": np.quantile(draws, [0.025, 0.975], axis=0).tolist(),
        "own_ess": effective_sample_size(draws[None]).tolist(),
    }


if __name__ == "__main__":
    programs = {}
    for line in sys.stdin:
        request = json.loads(line)
        seed = request.pop("seed")
        key = json.dumps(request)
        if key not in programs:
            programs[key] = compiled(request)
        print(json.dumps(run(programs[key], seed)), flush=True)
