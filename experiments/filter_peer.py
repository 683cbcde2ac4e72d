"""Runs the ``particles`` package's filters for `benchmark_filter`, in that package's environment.

Each line of standard input is a request, and gets one line in reply.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import kalman, state_space_models


def run(request):
    parameters = request["parameters"]
    if "phi" in parameters:
        mu, phi, sigma = (parameters[name] for name in ("mu", "phi", "sigma"))
        model = state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma)
    else:
        names = {"F": "F", "G": "H", "covX": "Q", "covY": "R", "mu0": "m0", "cov0": "P0"}
        model = kalman.MVLinearGauss(**{k: np.array(parameters[v]) for k, v in names.items()})
    bootstrap = state_space_models.Bootstrap(ssm=model, data=np.array(request["y"]))
    began = time.perf_counter()
    algorithm = particles.SMC(fk=bootstrap, N=request["n_particles"], qmc=True)
    algorithm.run()
    return {"seconds": time.perf_counter() - began, "loglik": float(algorithm.logLt)}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), flush=True)
