"""Runs the `particles` package on the volatility model, in that package's own environment.

Reads one JSON request from standard input and prints one JSON answer.
"""

import importlib.metadata
import json
import sys
import time

import numpy as np


def _sampler(y, n_particles, start, covariance, n_iterations):
    from particles import distributions, mcmc, state_space_models
    from scipy import stats

    class Persistence(distributions.ProbDist):
        def logpdf(self, x):
            return stats.beta.logpdf((x + 1) / 2, 20, 1.5)

    class Volatility(distributions.ProbDist):
        def logpdf(self, x):
            density = stats.invgamma.logpdf(x * x, 2.5, scale=0.025) + np.log(np.abs(x))
            return np.where(x > 0, density, -np.inf)

    laws = {"mu": distributions.Normal(0.0, 10.0), "rho": Persistence(), "sigma": Volatility()}
    prior = distributions.StructDist(laws)
    return mcmc.PMMH(
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=y,
        Nx=n_particles,
        niter=n_iterations,
        theta0=np.array([tuple(start)], dtype=prior.dtype),
        adaptive=False,
        rw_cov=np.array(covariance),
    )


def time_filters(y, start, sizes, n_runs):
    """Return, for each size, the seconds and log-likelihoods of the sampler's own filter."""
    params = dict(zip(("mu", "rho", "sigma"), start, strict=True))
    samplers = [_sampler(y, size, start, np.eye(3), 2) for size in sizes]
    samplers[0].alg_instance(params).run()  # Compiles its resampling.
    runs = [{"seconds": [], "logliks": []} for _ in sizes]
    for _ in range(n_runs):
        for sampler, own in zip(samplers, runs, strict=True):
            began, run = time.process_time(), sampler.alg_instance(params)
            run.run()
            own["seconds"].append(time.process_time() - began)
            own["logliks"].append(run.logLt)
    return {"runs": runs}


def run_chain(y, start, n_particles, covariance, n_iterations):
    """Return a chain that starts at the posterior mean, and the seconds that it took."""
    _sampler(y, n_particles, start, covariance, 2).run()
    sampler = _sampler(y, n_particles, start, covariance, n_iterations)
    began = time.process_time()
    sampler.run()
    seconds = time.process_time() - began
    return {"seconds": seconds, "draws": sampler.chain.theta.tolist(), "accepted": sampler.acc_rate}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    np.random.seed(1)  # noqa: NPY002 (the peer draws from the global generator)
    job = {"time_filters": time_filters, "run_chain": run_chain}[request.pop("job")]
    answer = job(np.array(request.pop("y")), **request)
    print(json.dumps({"version": importlib.metadata.version("particles"), **answer}))
