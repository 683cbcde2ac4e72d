"""A model gives what plain Python gives on one particle, by whichever path, or an error."""

import contextlib
import math

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc import maths
from sqmc.compiler.calling import WEIGH
from sqmc.compiler.generation import store
from sqmc.distributions import Distribution, Normal, PointMass
from sqmc.statespace.compilation import cross_check
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.mixing import could_mix
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import prepare
from tests.cases import untraceable  # noqa: F401 (the models below are made from text)

WEEKEND = np.array([False, True, True, False])
LARGE = np.array([1, 2**40, 3, 2**41])


class Still(sqmc.Model):
    """The state stays at 1, so the likelihood shows the observation's mean exactly."""

    def initial(self):
        return PointMass(1.0)

    def transition(self, t, x):
        return PointMass(x)


def with_mean(text, **values):
    source = f"""class Model(Still):
        k: int = 3
        on: bool = True
        pair = (1.0, 2.0)
        label = "text"
        levels: np.ndarray = (5.0, 7.0)
        z: np.ndarray = sqmc.covariate()
        def observation(self, t, x): return Normal({text})"""
    scope = dict(globals())
    exec(source, scope)
    return scope["Model"](**{"z": WEEKEND} | values)


def assert_means(model, means, slow=None):
    """``slow`` is the reason for which the model must run on arrays, if it must."""
    warned = pytest.warns(sqmc.SlowModelWarning, match=slow) if slow else contextlib.nullcontext()
    with warned:
        found = sqmc.filter(model, np.full(len(means), -1.0), n_particles=8, rng=1).loglik
    assert found == pytest.approx(stats.norm.logpdf(-1.0, means).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "values", "means", "slow"),
    [
        ("maths.where(~self.z[t], 2.0, 0.0)", {}, [2, 0, 0, 2], None),
        ("maths.exp(self.z[t]) * untraceable(1.0)", {}, [1, math.e, math.e, 1], "cannot"),
        ("1.0 * (self.z[t] + (x > 0))", {}, [1, 1, 1, 1], None),
        ("self.z[t] - self.z[3 - t] + (x > 0) - self.z[t] * -self.z[t]", {}, [1, 2, 2, 1], None),
        ("self.levels[self.z[t]] + self.levels[~self.z[t]] / 10", {}, [5.7, 7.5, 7.5, 5.7], None),
        ("1.0 * ~self.on + t", {}, [-2, -1, 0, 1], None),
        ("1.0 * hasattr(self, 'label')", {}, [1, 1, 1, 1], None),
        ("self.k * self.k * self.k / 1e30", {"k": 10**10}, [1, 1, 1, 1], "64 bits"),
        ("self.z[t] * self.z[t] / 2**80", {"z": LARGE}, [0, 1, 0, 4], "at step 1 .*64 bits"),
        ("self.k % 10", {"k": 2**53 + 1}, [3, 3, 3, 3], r"k holds an integer above 2\^53"),
        ("self.z[t] - 2**60", {"z": np.arange(4) + 2**60}, [0, 1, 2, 3], r"above 2\^53"),
        ("self.k ** (35 + t) % 7", {}, [3 ** (35 + t) % 7 for t in range(4)], None),
        ("self.k ** (38 + t) % 7", {}, [3 ** (38 + t) % 7 for t in range(4)], "at step 2"),
        ("(self.pair * 2)[3] + len(self.pair * self.k)", {}, [8, 8, 8, 8], None),
        ("max(x, math.nan) + min(x, math.nan)", {}, [2, 2, 2, 2], None),
    ],
)
def test_booleans_and_integers(text, values, means, slow):
    assert_means(with_mean(text, **values), means, slow)


def test_an_overflow_that_the_first_use_did_not_meet_is_an_error():
    model = with_mean("int(self.z[t]) * self.k * 2**40 / 1e30", z=np.ones(4))
    likelihood = sqmc.Likelihood(model, np.zeros(4), n_particles=8, proposal="bootstrap")
    with pytest.raises(sqmc.ModelError, match="does not fit in 64 bits"):
        likelihood({"k": 2**40}, rng=1)


def test_a_distribution_does_not_count_truth_values_that_numpy_would_not():
    class Stepped(Distribution):
        loc: float

        def logpdf(self, x):
            return Normal(1.0 * ((self.loc > 0) + (x < 0))).logpdf(x)

    class Model(Still):
        def observation(self, t, x):
            return Stepped(x)

    assert_means(Model(), [1, 1])


@pytest.mark.parametrize(("n_steps", "step"), [(700, 451), (50_000, 31_007)])
def test_the_cross_check_finds_what_tracing_does_not_late_in_a_series(n_steps, step):
    # Python's power is an integer with all its digits, and the graph's is a float.
    text = f"2 + (self.k**38 + 2 - self.k**38) if self.z[t] else {n_steps}"
    model = with_mean(text, z=np.arange(n_steps) == step)
    program, _ = prepare(model, np.zeros(n_steps))
    assert program.failure().startswith(
        f"at step {step} Python gives -8.918939 and compiled code -2.9"
    )


def test_the_cross_check_is_bounded_and_is_not_repeated_for_new_parameters(monkeypatch, tmp_path):
    monkeypatch.setattr(store, "folder", lambda: tmp_path)
    steps, step = [], cross_check._Comparison._step
    monkeypatch.setattr(cross_check._Comparison, "_step", lambda *a: steps.append(step(*a)))

    class Model(Still):
        sd: float = 1.0

        def observation(self, t, x):
            return Normal(0.25 * x, self.sd)

    likelihood = sqmc.Likelihood(Model(), np.zeros(20_000), n_particles=2, proposal="bootstrap")
    assert 1000 < len(steps) <= 2048
    steps.clear()
    likelihood({"sd": 2.0}, rng=1)
    sqmc.filter(Model(sd=3.0), np.ones(20_000), n_particles=2, rng=1)
    assert not steps


def test_chaos_is_not_taken_for_a_change_of_meaning():
    class Chaotic(Still):
        n_uniforms = 1

        def transition(self, t, x, u):
            for _ in range(100):
                x = x * maths.exp(3.5 * (1 - x)) + 0.001 * u[0]
            return x

        def observation(self, t, x):
            return Normal(x)

    sqmc.filter(Chaotic(), np.ones(30), n_particles=8, rng=1)
    assert Program(Chaotic()).compiles


def test_only_code_that_could_mix_particles_is_checked_at_every_call():
    plain = "stats.t(4, np.exp(x) * untraceable(1.0)).logpdf(maths.where(x > 0, x, 0))"
    assert not could_mix(with_mean(plain))
    assert could_mix(with_mean("len(x)")) and could_mix(with_mean("stats.zscore(x)"))


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@pytest.mark.parametrize(
    "text",
    [
        "np.linalg.norm(x)",
        "np.asarray(x).max()",
        "np.asarray(x).min()",
        "np.median(np.asarray(x))",
        "np.size(x)",
        "x.mean()",
        "x.flat[0]",
        "x[..., None].sum(0)",
        "special.logsumexp(x)",
        "np.cumsum(x).reshape(np.shape(x))",
        "np.minimum(x, np.quantile(np.asarray(x), 0.99))",
        "np.maximum(x, np.quantile(np.asarray(x), 0.01))",
        "np.where(abs(x) < 0.05, np.linalg.norm(x), x)",
        "x * np.asarray(x < 0).any()",
        "x * np.asarray(x > 0).all()",
    ],
)
def test_the_array_path_never_mixes_particles(text):
    scope = globals() | {"special": special}
    source = f"""class Model(Still):
        def observation(self, t, x): return Normal((t == 10) * untraceable(1.0) * ({text}))"""
    exec(source, scope)
    model, generator = scope["Model"](), np.random.default_rng(1)
    for states in generator.normal(size=(1, 300)), generator.choice([-1.0, 0.0, 2.0], (1, 300)):
        evaluator = Evaluator(Program(model), [WEIGH], 300)
        for time in range(11):
            table = evaluator.evaluate(WEIGH, time, state=states, y=0.5)
        expected = [model.observation(10, x).logpdf(0.5) for x in states[0]]
        np.testing.assert_allclose(table[evaluator.structure.density_row], expected, rtol=1e-12)
