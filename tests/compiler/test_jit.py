import errno
import importlib
import os
import subprocess
import sys

import numba
import pytest

import sqmc
from sqmc.compiler import cache
from sqmc.compiler.jit import kernel


def test_a_kernel_runs_when_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def double(x):
        return 2 * x

    compiled = kernel(double)
    assert compiled(21) == 42
    assert compiled.stats.cache_path is None


HEADER = "from sqmc.compiler.jit import inline, kernel\n"
FILES = {
    "caller": HEADER + "from sqmc.callee import inner\n@kernel\ndef outer(): return inner()\n",
    "callee": HEADER + "from sqmc.constant import VALUE\n@inline\ndef inner(): return VALUE\n",
}


@pytest.fixture
def session(tmp_path, monkeypatch):
    """Loads a kernel afresh, as a new process would. Gives its result and whether it was cached."""
    monkeypatch.setattr(sqmc, "__path__", [*sqmc.__path__, str(tmp_path)])
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start(value, written_at=0):
        for name, source in (FILES | {"constant": f"VALUE = {value}"}).items():
            (tmp_path / f"{name}.py").write_text(source)
            if written_at is not None:
                os.utime(tmp_path / f"{name}.py", (written_at, written_at))
        importlib.invalidate_caches()
        cache._read_module.cache_clear()
        cache.stamp_of.cache_clear()
        outer = importlib.import_module("sqmc.caller").outer
        try:
            return outer(), bool(outer.stats.cache_hits)
        finally:
            for name in "caller", "callee", "constant":
                del sys.modules[f"sqmc.{name}"], vars(sqmc)[name]

    return start


def test_a_kernel_is_rebuilt_when_a_callees_constant_or_a_version_changes(session, monkeypatch):
    assert [session(1), session(1), session(2)] == [(1, False), (1, True), (2, False)]
    monkeypatch.setattr(cache, "_VERSIONS", ("later",))
    assert session(2) == (2, False)


@pytest.mark.parametrize("stop", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_write_that_fails_or_is_cut_short_leaves_no_stale_code(session, monkeypatch, stop):
    def refuse(*paths):
        raise stop

    session(1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        if isinstance(stop, OSError):
            assert session(2) == (2, False)
        else:
            with pytest.raises(KeyboardInterrupt):
                session(2)
    assert [session(2), session(2)] == [(2, False), (2, True)]


@pytest.mark.parametrize(
    "damage", [lambda whole: b"", lambda whole: whole[:-9], lambda w: w[:900] + b"?!" + w[902:]]
)
def test_a_damaged_entry_is_replaced(session, tmp_path, damage):
    session(1)
    for path in (tmp_path / "cache").rglob("*.nb*"):
        path.write_bytes(damage(path.read_bytes()))
    assert [session(1), session(1)] == [(1, False), (1, True)]


def test_source_that_changed_under_a_running_process_is_not_cached(session):
    assert [session(1, None), session(1, None)] == [(1, False), (1, False)]


def test_switching_numba_off_is_named_as_the_cause():
    script = "import sqmc; print(sqmc.distributions.Normal().logpdf(0.0))\n"
    script += "sqmc.loglik(sqmc.models.LocalLevel(), [1.0])"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.startswith(b"-0.9189")
    assert done.stderr.splitlines()[-1].startswith(b"RuntimeError: NUMBA_DISABLE_JIT is set")
