import _thread
import concurrent.futures
import importlib.util
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pytest

from sqmc import integrate
from sqmc.interrupts import check_stop
from sqmc.replication import run_replicates, usable_workers

#: Far longer than anything should take. Only a broken run waits for it.
PATIENCE = 30


@pytest.fixture(scope="module")
def thread_pool():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def process_pool():
    # Spawned workers inherit no module, so they get only what is sent to them.
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["serial", "threads", "thread_pool", "process_pool", "dask_client"])
def where(request):
    if request.param in ("serial", "threads"):
        return {"workers": 1 if request.param == "serial" else 3}
    return {"executor": request.getfixturevalue(request.param)}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that imports source text from a folder on no search path."""

    def load_module(name, source):
        path = tmp_path / f"{name}.py"
        path.write_text(source)
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        return module

    return load_module


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def integrand(u):
    return np.column_stack([np.exp(u.sum(axis=1)), u[:, 0] < u[:, 1]])


@pytest.mark.parametrize("count", [0, 1, 500])
def test_results_come_in_order(where, count):
    assert run_replicates(lambda i: i * i, count, **where) == [i * i for i in range(count)]


def test_an_integral_is_the_same_wherever_it_runs(where):
    options = {"n_points": 100, "tol": 1e-3, "interval": "bootstrap-t", "rng": 1}
    assert integrate(integrand, 3, **options, **where) == integrate(
        integrand, 3, **options, workers=1
    )


def test_the_error_with_the_lowest_index_is_raised_with_its_own_class(where):
    class Refusal(Exception):
        pass

    def task(index):
        if index >= 3:
            raise Refusal(index)

    with pytest.raises(Refusal) as caught:
        run_replicates(task, 100, **where)
    assert caught.value.args == (3,)


def test_code_in_files_that_workers_cannot_import_reaches_them(where, load):
    load("private_helper", "SCALE = 2\ndef scaled(x):\n    return SCALE * x\n")
    module = load(
        "private_work",
        "import dataclasses, private_helper\n"
        "@dataclasses.dataclass\n"
        "class Task:\n"
        "    offset: int\n"
        "    def __call__(self, index):\n"
        "        return private_helper.scaled(index) + self.offset\n",
    )
    assert run_replicates(module.Task(1), 3, **where) == [1, 3, 5]
    # A worker that had imported the file for itself would miss this.
    module.private_helper.SCALE = 10
    assert run_replicates(module.Task(1), 3, **where) == [1, 11, 21]


def test_code_in_main_reaches_workers():
    code = (
        "import concurrent.futures as cf, multiprocessing as mp, sqmc.replication as r\n"
        "class Box:\n"
        "    def __init__(self, index): self.item = 2 * index\n"
        "with cf.ProcessPoolExecutor(1, mp.get_context('spawn')) as pool:\n"
        "    print([b.item for b in r.run_replicates(Box, 3, executor=pool) if type(b) is Box])\n"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[0, 2, 4]\n"


def test_ctrl_c_stops_running_tasks_and_starts_no_more(where, tmp_path):
    def task(index):
        (tmp_path / f"started-{index}").touch()
        try:
            wait_until(check_stop)
        except (concurrent.futures.CancelledError, KeyboardInterrupt):
            (tmp_path / f"stopped-{index}").touch()
            raise

    def count(state):
        return len(list(tmp_path.glob(f"{state}-*")))

    def press():
        wait_until(lambda: count("started"))
        time.sleep(0.1)
        _thread.interrupt_main()

    # A shell's background job starts with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    presser = threading.Thread(target=press)
    try:
        with pytest.raises(KeyboardInterrupt):
            presser.start()
            run_replicates(task, 100, **where)
    finally:
        presser.join()
        signal.signal(signal.SIGINT, previous)
    wait_until(lambda: count("stopped") == count("started"))
    assert run_replicates(lambda i: i, 4, **where) == [0, 1, 2, 3]
    assert count("started") <= 16  # Those handed to the executor at once.


def test_an_integral_survives_the_death_of_a_dask_worker(dask_client, tmp_path):
    def fatal(u):
        """Kill the worker that makes the sixth call, once some results are held."""
        (tmp_path / f"call-{u[0, 0]}").touch()
        if len(list(tmp_path.glob("call-*"))) >= 6:
            try:
                with open(tmp_path / "victim", "x") as file:
                    file.write(str(os.getpid()))
            except FileExistsError:
                return integrand(u)
            os._exit(1)
        return integrand(u)

    before = dask_client.run(os.getpid).values()
    estimate = integrate(fatal, 3, n_replicates=40, rng=1, executor=dask_client)
    assert int((tmp_path / "victim").read_text()) in before
    assert estimate == integrate(integrand, 3, n_replicates=40, rng=1, workers=1)


def test_any_object_with_submit_serves(thread_pool):
    class Wrapper(concurrent.futures.Executor):
        def submit(self, function, /, *arguments):
            return thread_pool.submit(function, *arguments)

    assert run_replicates(lambda i: -i, 3, executor=Wrapper()) == [0, -1, -2]


def test_a_process_pool_leaves_no_file_and_needs_none(process_pool, tmp_path, monkeypatch):
    for folder in (tmp_path, tmp_path / "absent"):
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
        assert run_replicates(abs, 3, executor=process_pool) == [0, 1, 2]
    assert not list(tmp_path.iterdir())


def test_work_that_cannot_travel_is_explained(process_pool, load):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent"):
        run_replicates(lambda i: lock.locked(), 2, executor=process_pool)
    module = load("locked", "import threading\nL = threading.Lock()\ndef f(i): return L.locked()")
    with pytest.raises(ImportError, match=r"could not load the work \(No module named 'locked'"):
        run_replicates(module.f, 2, executor=process_pool)


def test_an_error_that_cannot_travel_keeps_its_text_and_traceback(process_pool):
    def task(index):
        raise ValueError("held", threading.Lock())

    with pytest.raises(RuntimeError, match=r"ValueError: \('held'") as caught:
        run_replicates(task, 2, executor=process_pool)
    assert "in task" in caught.value.__notes__[0]


def test_threads_inherit_numpys_error_state_and_do_not_linger():
    with np.errstate(over="raise"):
        assert run_replicates(lambda i: np.geterr()["over"], 4, workers=2) == ["raise"] * 4
    assert "sqmc" not in [thread.name for thread in threading.enumerate()]


def test_progress_goes_to_standard_error(where, capsys):
    run_replicates(abs, 7, progress=True, **where)
    output = capsys.readouterr()
    assert "7/7" in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"workers": 0}, ValueError),
        ({"workers": "2"}, TypeError),
        ({"executor": 4}, TypeError),
        ({"executor": concurrent.futures.ThreadPoolExecutor}, TypeError),
    ],
)
def test_bad_options_are_refused(options, error):
    with pytest.raises(error, match=next(iter(options))):
        run_replicates(abs, 2, **options)


def test_the_default_number_of_workers_follows_the_affinity_mask(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0, 5, 7}, raising=False)
    assert (usable_workers(), usable_workers(2)) == (3, 2)
