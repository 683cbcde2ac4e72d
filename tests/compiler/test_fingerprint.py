"""The fingerprint changes with every change of meaning, and with nothing else."""

import sys
import types

import numba
import numpy as np
import pytest

from sqmc.compiler.fingerprint import fingerprint
from sqmc.compiler.origins import Origin, origin
from sqmc.maths import elementwise

HEADER = "import collections, dataclasses, enum, functools, math, os, types, numpy as np, sqmc\n"
# Some code that defines f, and a statement that changes what f means.
CHANGES = [
    ("A = 1\ndef f(): return A", "A = 3"),
    ("A = 1\ndef f(): return A", "A = True"),
    ("A = 1\ndef f(): return A", "A = 1.0"),
    ("A = 0.0\ndef f(): return A", "A = -0.0"),
    ("A, B = 1, None\ndef f(): return A, B", "A, B = None, 1"),
    ("A = (1, None)\ndef f(): return A", "A = (None, 1)"),
    ("def f(): return abs(1)", "abs = math.exp"),
    ("def f(): return [A for _ in range(2)]\nA = 1", "A = 2"),
    ("A = 1\ndef f(): return globals()['A']", "A = 2"),
    ("def f(): return 0.0", "f.__code__ = (lambda: -0.0).__code__"),
    ("def f(a=1): return a", "f.__defaults__ = (2,)"),
    ("def f(*, a=1): return a", "f.__kwdefaults__['a'] = 2"),
    ("def f(): return f.a\nf.a = 1", "f.a = 2"),
    ("f = (lambda a: lambda: a)(1)", "f.__closure__[0].cell_contents = 2"),
    ("def g(): return A + f()\ndef f(): return g()\nA = 1", "A = 2"),
    ("A = np.zeros(5000)\ndef f(): return A", "A[2500] = -0.0"),
    ("A = np.zeros(2)\ndef f(): return A", "A = np.zeros(2, int)"),
    ("A = np.ma.zeros(2)\ndef f(): return A", "A[0] = np.ma.masked"),
    ("A = np.float32(1)\ndef f(): return A", "A = np.float64(1)"),
    ("A = [[1]]\ndef f(): return A", "A[0][0] = 2"),
    ("A = {'a': 1, 'b': 2}\ndef f(): return A", "A = {'b': 2, 'a': 1}"),
    ("A = {1}\ndef f(): return A", "A.add(2)"),
    ("A = {1: 1}\nget = A.get\ndef f(): return get(1)", "A[1] = 2"),
    ("A = collections.deque([1])\ndef f(): return A", "A[0] = 2"),
    ("A = types.SimpleNamespace(_a=1)\ndef f(): return A._a", "A._a = 2"),
    ("P = collections.namedtuple('P', 'a b')\nA = P(1, 2)\ndef f(): return A.a",
     "A = collections.namedtuple('P', 'b a')(1, 2)"),
    ("E = enum.Enum('E', 'a b')\nA = E.a\ndef f(): return A", "A = E.b"),
    ("class C: pass\nA = C()\nA.a = 1\ndef f(): return A.a", "A.a = 2"),
    ("class C: __slots__ = 'a'\nA = C()\nA.a = 1\ndef f(): return A.a", "A.a = 2"),
    ("class B: a = 1\nclass C(dict, B): pass\ndef f(): return C.a", "B.a = 2"),
    ("class C:\n p = property(lambda s: A)\ndef f(): return C().p\nA = 1", "A = 2"),
    ("class C:\n m = classmethod(lambda c: A)\ndef f(): return C.m()\nA = 1", "A = 2"),
    ("class C:\n def __init__(s): s.a = A\ndef f(): return C().a\nA = 1", "A = 2"),
    ("class C:\n def m(s): return 1\ndef f(): return C().m()", "C.m = lambda s: 2"),
    ("g = functools.partial(max, 1)\ndef f(): return g(0)", "g = functools.partial(max, 2)"),
    ("g = np.errstate()(lambda: A)\ndef f(): return g()\nA = 1", "A = 2"),
    ("g = np.vectorize(lambda x: A)\ndef f(): return g(1)\nA = 1", "A = 2"),
    ("g = elementwise(lambda x: A)\ndef f(): return g(1)\nA = 1", "A = 2"),
    ("g = numba.njit(lambda x: A)\ndef f(): return g(1)\nA = 1", "A = 2"),
    ("def f(): return settings.a", "settings.a = 2"),
    ("def f(): return getattr(settings, 'a')", "settings.a = 2"),
    ("def g(m): return m.a\ndef f(): return g(settings)", "settings.a = 2"),
    ("def f():\n from my_settings import a\n return a", "settings.a = 2"),
    ("import pandas\nA = pandas.Series([1, 2])\ndef f(): return A[0]", "A.index = [1, 0]"),
    ("from scipy import stats\nA = stats.t(3)\ndef f(): return A.var()", "A = stats.t(4)"),
]  # fmt: skip


@pytest.fixture
def run(monkeypatch):
    def run(source, name="__main__"):
        settings = types.ModuleType("my_settings")
        settings.a = 1
        monkeypatch.setitem(sys.modules, "my_settings", settings)
        scope = {"settings": settings, "numba": numba, "elementwise": elementwise}
        scope |= {"__name__": name} if name else {}
        exec(HEADER + source, scope)
        return scope

    return run


@pytest.mark.parametrize("name", ["__main__", None])
@pytest.mark.parametrize(("source", "change"), CHANGES)
def test_a_change_of_meaning_changes_the_key(run, source, change, name):
    scope = run(source, name)
    before = fingerprint(scope["f"]).key
    assert fingerprint(scope["f"]).key == before
    exec(change, scope)
    assert fingerprint(scope["f"]).key != before


def test_copies_share_a_key_and_a_global_named_like_an_attribute_does_not_count(run):
    source = "class C:\n def m(s): return np.exp(A) * s.phi\nA = np.ones(2)\nphi = "
    keys = {fingerprint(run(f"{source}{phi}")["C"]).key for phi in (1, 2)}
    assert len(keys) == 1


def test_origins(monkeypatch, tmp_path):
    for name, path in {"trace": tmp_path, "theirs": tmp_path / "site-packages"}.items():
        module = types.ModuleType(name)
        module.__file__ = str(path / f"{name}.py")
        monkeypatch.setitem(sys.modules, name, module)
    expected = {
        Origin.USER: ["__main__", None, "never_imported", "trace"],
        Origin.INSTALLED: ["theirs.models", "pytest", "sqmc.models.sir"],
        Origin.LIBRARY: ["os.path", "math", "builtins", np.linalg.__name__],
        Origin.SQMC: ["sqmc", "sqmc.maths"],
    }
    for kind, names in expected.items():
        assert [origin(name) for name in names] == [kind] * len(names)
