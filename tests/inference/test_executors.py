"""`loglik`, `fit`, `posterior` and `pmmh` give the same numbers wherever they run."""

import concurrent.futures
import importlib.util
import multiprocessing
import os
import signal
import sys
import types

import numpy as np
import pytest

import sqmc
from sqmc.distributions import Uniform
from sqmc.inference.bayes import pmmh

pytestmark = pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")

SOURCE = """
import sqmc
from sqmc.distributions import Distribution, Normal
from sqmc.maths import exp, log


class Logistic(Distribution):
    loc: float
    scale: float

    def ppf(self, u):
        return self.loc + self.scale * log(u / (1 - u))

    def logpdf(self, x):
        z = (x - self.loc) / self.scale
        return -z - 2 * log(1 + exp(-z)) - log(self.scale)


def pull(phi, x):
    return phi * x


class Noisy(sqmc.Model):
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    scale: float = sqmc.param(0.5, bounds=(0, None))

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(pull(self.phi, x), 1.0)

    def observation(self, t, x):
        return Logistic(x, self.scale)
"""
Y = np.array([0.4, 1.9, 2.3, 0.6, -0.8, -2.6, -1.1, -1.5, 0.9, 2.2])


@pytest.fixture(scope="module")
def from_main():
    """The model as a script or a notebook defines it."""
    module = types.ModuleType("__main__")
    exec(SOURCE, vars(module))
    return module.Noisy()


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    """The model in a file that no worker can import."""
    path = tmp_path_factory.mktemp("model") / "unreachable_model.py"
    path.write_text(SOURCE)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield module.Noisy()
    del sys.modules[path.stem]


def sample(model, **where):
    priors = {"phi": lambda phi: -phi * phi, "scale": Uniform(0.2, 2)}
    result = sqmc.pmmh(model, Y, priors, n_draws=40, n_warmup=45, n_paths=2, rng=1, **where)
    return result.to_pandas().to_numpy().tobytes(), result.paths.tobytes()


def weigh(model, **where):
    result = sqmc.posterior(
        model, Y, {"phi": lambda phi: -phi * phi}, n_draws=256, n_paths=2, rng=1, **where
    )
    return result.log_evidence, result.paths.tobytes()


def answers(model, **where):
    fitted = sqmc.fit(model, Y, "phi", rng=1, **where)
    return sqmc.loglik(model, Y, rng=1, **where), fitted.params, sample(model, **where)


@pytest.fixture(scope="module")
def serial(from_main):
    return answers(from_main, workers=1)


def count_compiled():
    from sqmc.statespace.compilation import program

    return program._known.cache_info().misses


def test_threads(from_main, serial):
    assert answers(from_main, workers=3) == serial
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert answers(from_main, executor=pool) == serial


def test_a_process_pool_compiles_once(from_file, serial):
    import cloudpickle

    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert answers(from_file, executor=pool) == serial
        counter = cloudpickle.dumps(types.FunctionType(count_compiled.__code__, {}))
        assert pool.submit(eval, f"__import__('pickle').loads({counter!r})()").result() == 1


def test_a_dask_cluster_compiles_once_and_survives_a_killed_worker(from_main, serial, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert answers(from_main, executor=client) == serial
        assert weigh(from_main, executor=client) == weigh(from_main, workers=1)
        assert max(client.run(types.FunctionType(count_compiled.__code__, {})).values()) == 1
        victims, submit, submitted = set(client.run(os.getpid).values()), client.submit, []

        def submit_and_kill(*arguments, **keywords):
            submitted.append(future := submit(*arguments, **keywords))
            if len(submitted) == 10:  # The second round's chains are on the workers.
                os.kill(min(victims), getattr(signal, "SIGKILL", signal.SIGTERM))
            return future

        def begin(*arguments, real=pmmh.begin):
            progress = real(*arguments)
            monkeypatch.setattr(client, "submit", submit_and_kill)
            return progress

        monkeypatch.setattr(pmmh, "begin", begin)
        assert sample(from_main, executor=client) == serial[-1]
        assert len(submitted) > 10 and min(victims) not in client.run(os.getpid).values()
