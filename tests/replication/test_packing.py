"""Workers give the local result after any sequence of changes, and the caller's classes stay."""

import concurrent.futures
import importlib
import multiprocessing
import sys
import types

import pytest

import sqmc
from sqmc.replication import run_replicates
from sqmc.replication.packing import pack_result, pack_task, unpack_result, unpack_task
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import prepare

SOURCE = """
import enum, functools, numba, sqmc
from sqmc.distributions import Normal

SD = 1.0
OPTIONS = {"one": 1.0}
Colour = enum.Enum("Colour", "red blue")

class Mine(ValueError):
    pass

class Model(sqmc.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x, 1.0)

    def observation(self, t, x):
        return Normal(x, SD * OPTIONS["one"])

@functools.lru_cache
def cached(x):
    return SD * x

jitted = numba.njit("float64(float64)")(lambda x: SD * x)
branching = sqmc.maths.elementwise(lambda x: SD * x)

def task(index):
    return Model(), Colour.red, Model().observation(0, 0.0).scale, cached(1.0)

def compiled_task(index):
    return jitted(1.0), branching(1.0)

def failing(index):
    raise Mine(SD)
"""


@pytest.fixture
def main():
    module = types.ModuleType("__main__")
    exec(SOURCE, vars(module))
    return module


@pytest.fixture(scope="module")
def pool():
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def round_trip(task):
    """Run a task as a worker in this very process would."""
    parcel = pack_task(task)
    copy, classes = unpack_task(parcel.payload)
    return unpack_result(pack_result(copy(0), classes), parcel.classes)


def test_a_global_that_changes_and_changes_back(main, pool):
    for main.SD, expected in (1.0, -1.265512), (3.0, -2.070231), (1.0, -1.265512):
        options = {"rng": 1, "proposal": "bootstrap", "n_replicates": 2}
        estimate = sqmc.loglik(main.Model(), [0.0], executor=pool, **options)
        assert estimate == sqmc.loglik(main.Model(), [0.0], **options)
        assert estimate.value == pytest.approx(expected, abs=2e-3)


def test_results_and_errors_have_the_callers_classes_which_are_unaltered(main, pool):
    before = dict(vars(main.Model))
    for main.SD in 1.0, 3.0, 1.0:
        expected = main.Model(), main.Colour.red, main.SD, main.SD
        assert run_replicates(main.task, 1, executor=pool) == [expected]
        assert round_trip(main.task) == expected
        with pytest.raises(main.Mine, match=str(main.SD)):
            run_replicates(main.failing, 1, executor=pool)
    assert all(vars(main.Model)[name] is member for name, member in before.items())


def test_compiled_functions_travel_with_their_present_globals(main):
    for main.SD in 1.0, 3.0:
        assert round_trip(main.compiled_task) == (main.SD, main.SD)


@pytest.fixture
def from_file(tmp_path, monkeypatch):
    def load(folder, source):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "their_models.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path / folder)
        return importlib.import_module("their_models")

    yield load
    del sys.modules["their_models"]


def test_an_installed_model_travels_with_its_globals(from_file):
    module = from_file("site-packages", SOURCE)
    module.SD = 3.0
    payload = pack_task(module.Model()).payload
    module.SD = 1.0  # As a worker that imports the package finds it.
    assert unpack_task(payload)[0].observation(0, 0.0).scale == 3.0


def test_code_that_must_go_by_name_is_refused_if_the_worker_has_another_version(from_file):
    source = "import threading\nLOCK, SD = threading.Lock(), 1\ndef task(i):\n with LOCK: return SD"
    module = from_file("scripts", source)
    assert round_trip(module.task) == 1
    module.SD = 3
    payload = pack_task(module.task).payload
    module.SD = 1
    with pytest.raises(ImportError, match=r"their_models\.task differs from the caller's"):
        unpack_task(payload)


def test_a_worker_is_told_of_a_loop_that_disagreed_with_python(main, pool):
    source = """class Late(Model):
        k: int = 3
        def observation(self, t, x): return Normal(self.k**38 + 2 - self.k**38 if t == 90 else x)"""
    exec(source, vars(main))
    assert prepare(main.Late(), [0.0] * 100)[0].failure().startswith("at step 90")
    model = main.Late()
    assert run_replicates(lambda i: Program(model).compiles, 1, executor=pool) == [False]
