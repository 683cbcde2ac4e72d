"""Compiled code means what the Python means at the time of the call."""

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.compiler.calling import DENSITY
from sqmc.distributions import Distribution, Normal
from sqmc.maths import elementwise
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

SD = 1.0
# The observation's sd is a product of ones, which are then doubled one at a time.
SOURCE = """
import types, numba
from sqmc.distributions import PointMass

TABLE, LIST, OPTIONS = np.ones(200_000), [1.0], types.SimpleNamespace(value=1.0)
settings = types.ModuleType("settings")
settings.value = IN_HELPER = IN_ELEMENTWISE = IN_NJIT = IN_PROPERTY = 1.0

def helper(default=1.0):
    return IN_HELPER * default

@numba.njit("float64(float64)")
def jitted(x):
    return IN_NJIT * x

@elementwise
def branching(x):
    return IN_ELEMENTWISE * jitted(x) if x > 0 else 0.0

class Law(Distribution):
    scale: float
    factor = 1.0

    def logpdf(self, x):
        return Normal(0.0, self.scale * self.factor * LIST[0] * OPTIONS.value).logpdf(x)

class Model(sqmc.Model):
    @property
    def scale(self):
        return IN_PROPERTY

    def initial(self):
        return PointMass(0.0)

    def transition(self, t, x):
        return PointMass(x)

    def observation(self, t, x):
        return Law(helper() * branching(1.0) * TABLE[int(x)] * settings.value * self.scale)
"""
CHANGES = [
    "IN_HELPER = 2.0",
    "IN_ELEMENTWISE = 2.0",
    "IN_NJIT = 2.0",
    "LIST[0] = 2.0",
    "Law.factor = 2.0",
    "settings.value = 2.0",
    "IN_PROPERTY = 2.0",
]


def loglik(model):
    return sqmc.filter(model, [0.0], n_particles=4096, rng=1).loglik


class Start(sqmc.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x, 1.0)


def test_a_distribution_sees_its_global_change(monkeypatch):
    class Wide(Distribution):
        loc: float

        def logpdf(self, x):
            return Normal(self.loc, SD).logpdf(x)

    class Model(Start):
        def observation(self, t, x):
            return Wide(x)

    for sd, expected in (1.0, -1.265512), (3.0, -2.070231), (1.0, -1.265512):
        monkeypatch.setitem(globals(), "SD", sd)
        assert loglik(Model()) == pytest.approx(expected, abs=1e-3)


def test_none_keeps_its_place_in_a_closure():
    def make(a=None, b=None):
        class Model(Start):
            def observation(self, t, x):
                return Normal(x, (1.0 if a is None else 2.0) + (0.0 if b is None else 2.0))

        return Model()

    for model, sd in (make(a=1), 2.0), (make(b=1), 3.0):
        assert loglik(model) == pytest.approx(stats.norm(0, np.hypot(1, sd)).logpdf(0), abs=1e-3)


def test_every_way_to_a_number_is_followed():
    scope = globals() | {"__name__": "__main__"}
    exec(SOURCE, scope)
    for doublings, change in enumerate(["pass", *CHANGES]):
        exec(change, scope)
        expected = pytest.approx(stats.norm(0, 2**doublings).logpdf(0))
        assert loglik(scope["Model"]()) == expected
    # Code filed under an array's old contents must not read the array, which has moved on.
    exec("old = TABLE; TABLE = TABLE.copy(); old[0] = 5.0", scope)
    assert loglik(scope["Model"]()) == expected


def test_an_elementwise_function_sees_its_global_change_outside_a_model(monkeypatch):
    scaled = elementwise(lambda x: x * SD + 2 ** -int(x))
    for sd in 1.0, 3.0, 1.0:
        monkeypatch.setitem(globals(), "SD", sd)
        np.testing.assert_array_equal(scaled(np.array([1.0, 2.0])), [sd + 0.5, 2 * sd + 0.25])


def test_a_loop_compiled_late_is_not_filed_under_an_old_fingerprint(monkeypatch):
    class Model(Start):
        def initial(self):
            return Normal(0.0, SD)

        def observation(self, t, x):
            return Normal(x, 0.7)

    def density(program):
        table = Evaluator(program, [DENSITY], 1).evaluate(DENSITY, 0, state=np.zeros((1, 1)))
        return table[program.structure.density_row, 0]

    early = Program(Model())
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "SD", 3.0)
        assert density(early) == pytest.approx(stats.norm(0, 3).logpdf(0))
    assert density(Program(Model())) == pytest.approx(stats.norm.logpdf(0))


def test_a_dictionary_is_followed():
    options = {"sd": 1.0}

    class Model(Start):
        def observation(self, t, x):
            return Normal(x, options["sd"])

    assert loglik(Model()) == pytest.approx(-1.265512, abs=1e-3)
    options["sd"] = 3.0
    assert loglik(Model()) == pytest.approx(-2.070231, abs=1e-3)


def test_a_model_that_runs_on_arrays_warns_once_though_what_it_reads_changes():
    options = {"sd": 1.0}

    class Model(Start):
        def observation(self, t, x):
            return stats.norm(x, options["sd"])

    with pytest.warns(sqmc.SlowModelWarning):
        assert loglik(Model()) == pytest.approx(-1.265512, abs=1e-3)
    options["sd"] = 3.0
    assert loglik(Model()) == pytest.approx(-2.070231, abs=1e-3)  # A second warning would raise.
