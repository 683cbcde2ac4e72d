"""Models' machine code is kept on disk, is never stale, and is freed once it is out of use."""

import gc
import logging
import time
import weakref

import numpy as np
import pytest

import sqmc
from sqmc.compiler import notices
from sqmc.compiler.calling import WEIGH
from sqmc.compiler.generation import store
from sqmc.distributions import Normal, Poisson
from sqmc.statespace.compilation import cross_check, program
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import prepare
from tests.cases import Autoregression
from tests.statespace.graphs import Compiled

X = np.linspace(-2, 2, 7)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "folder", lambda: tmp_path / "models")
    return tmp_path / "models"


def compiled(function):
    """Return whether a function's code came from the disk, having checked what it computes."""
    code = Compiled(function, 1)
    np.testing.assert_allclose(code(X), [function(x) for x in X], rtol=1e-14)
    return code.code.was_cached


def test_the_key_is_the_graph_and_not_the_source():
    assert not compiled(lambda x: 2.0 * np.exp(x) + 1.0)
    assert compiled(lambda y: {"twice": 2.0}["twice"] * sqmc.maths.exp(y) + 1.0)
    for other in lambda x: 2.0 * np.exp(x) + (1 + 2**-52), lambda x: 2.0 * np.expm1(x) + 1.0:
        assert not compiled(other)


def test_code_from_the_disk_reads_its_own_tables_and_kernels():
    for position, table in enumerate([np.arange(9.0), np.arange(9.0) ** 2]):
        assert compiled(lambda x, own=table: Poisson(own[int(x + 3)]).ppf(0.7)) == bool(position)


@pytest.mark.parametrize("damage", [lambda old: old[:-9], lambda old: old[:99] + b"?" + old[100:]])
def test_a_damaged_entry_is_replaced(folder, damage):
    assert not compiled(np.sin)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiled(np.sin), compiled(np.sin)] == [False, True]


def test_a_change_in_sqmc_itself_is_a_miss(monkeypatch):
    assert not compiled(np.tanh)
    monkeypatch.setattr(store, "_stamp", lambda module: b"another version")
    assert not compiled(np.tanh)


def test_a_folder_that_cannot_be_written_costs_only_time(folder):
    folder.write_text("a file in the way")
    assert [compiled(np.cos), compiled(np.cos)] == [False, False]


def test_the_cache_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_ENTRIES", 4)
    for k in range(9):
        compiled(lambda x, k=k: x + k)
    assert 2 <= len(list(folder.iterdir())) <= 4


def shifted(shift):
    class Shifted(Autoregression):
        def observation(self, t, x):
            return Normal(x + shift, self.noise)

    return Shifted()


def test_a_comparison_with_python_is_spared_only_for_the_same_code_and_data(monkeypatch):
    runs, run = [], cross_check._Comparison.run
    monkeypatch.setattr(cross_check._Comparison, "run", lambda own: runs.append(run(own)))
    for shift, y, n_runs in (0.25, X, 1), (0.25, X, 1), (0.25, X + 1, 2), (0.75, X, 3):
        program._known.cache_clear()  # As in a new process.
        prepare(shifted(shift), y)
        assert len(runs) == n_runs


def test_code_that_is_out_of_use_is_freed_and_code_in_use_is_not():
    kept, dropped = Program(shifted(-1.0)), weakref.ref(Program(shifted(-2.0)).loops.code[WEIGH])
    for k in range(program.MOST_DEFINITIONS):
        Program(shifted(float(k)))
    gc.collect()
    assert dropped() is None
    evaluator = Evaluator(kept, [WEIGH], len(X))
    found = evaluator.evaluate(WEIGH, 0, state=X[None], y=0.0)[kept.structure.density_row]
    np.testing.assert_allclose(found, Normal(X - 1, 0.5).logpdf(0.0))


def test_only_a_long_compilation_is_announced(monkeypatch, caplog):
    with notices.announced("quick"):
        pass
    monkeypatch.setattr(notices, "PATIENCE", 0.0)
    with caplog.at_level(logging.WARNING, "sqmc"), notices.announced("slow"):
        deadline = time.monotonic() + 30
        while not caplog.messages and time.monotonic() < deadline:
            time.sleep(0.01)
    assert caplog.messages == ["slow"]
