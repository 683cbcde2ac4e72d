"""Compiled models, models that run on arrays, and what each does with a mistake."""

import math

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from sqmc.distributions import Independent, Laplace, MvNormal, Normal, PointMass, Poisson
from sqmc.maths import exp
from sqmc.statespace.compilation.program import Program
from tests.cases import (
    Autoregression,
    Driven,
    Guided,
    Simulated,
    Volatility,
    assert_agrees,
    linear_gaussian,
    untraceable,
)

Y = np.random.default_rng(0).normal(size=12)
SHARED = np.array([[1.0, 0.3], [0.3, 2.0]])


def one_run(model, y=Y, **options):
    return sqmc.filter(model, y, n_particles=300, rng=1, **options)


def on_arrays(model):
    """Return the same model with an initial law that cannot be traced."""
    base = type(model)

    class Slow(base):
        def initial(self):
            return untraceable(base.initial(self))

    return Slow(**vars(model))


def test_a_users_copy_of_a_built_in_model_gives_the_same_bits():
    assert Program(Volatility()).compiles
    built_in = sqmc.models.StochasticVolatility()
    assert sqmc.loglik(Volatility(), Y, rng=1) == sqmc.loglik(built_in, Y, rng=1)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@pytest.mark.parametrize(
    ("model", "proposal"),
    [
        (Volatility(), "bootstrap"),
        (Volatility(), "twisted"),
        (Guided(), "guided"),
        (Simulated(), "bootstrap"),
        (Driven(push=Y[::-1]), "bootstrap"),
        (linear_gaussian(3), "bootstrap"),
        (linear_gaussian(3), "twisted"),
    ],
)
def test_the_array_path_agrees_with_the_compiled_one(model, proposal):
    slow = on_arrays(model)
    assert Program(model).compiles and not Program(slow).compiles
    y = model.simulate(12, rng=2)[1]
    np.testing.assert_allclose(slow.simulate(12, rng=2)[1], y, atol=1e-9)
    y.flat[4] = np.nan
    fast_result, slow_result = (one_run(one, y, proposal=proposal) for one in (model, slow))
    assert slow_result.loglik == pytest.approx(fast_result.loglik, abs=1e-6)
    np.testing.assert_allclose(slow_result.mean, fast_result.mean, atol=1e-6)


def test_frozen_scipy_laws_work_and_warn_once_with_the_reason():
    class Ours(Autoregression):
        def transition(self, t, x):
            return Laplace(self.phi * x, self.sigma)

        def observation(self, t, x):
            return Poisson(exp(x))

    class Theirs(Autoregression):
        def transition(self, t, x):
            return stats.laplace(self.phi * x, self.sigma)

        def observation(self, t, x):
            return stats.poisson(np.exp(x))

    counts = np.arange(8) % 3
    with pytest.warns(sqmc.SlowModelWarning, match="scipy.stats.laplace") as caught:
        theirs = one_run(Theirs(), counts)
        one_run(Theirs(phi=0.1), counts)
    assert len(caught) == 1
    assert theirs.loglik == pytest.approx(one_run(Ours(), counts).loglik, abs=1e-6)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
def test_scipy_laws_are_not_rebuilt_at_every_step_and_keep_their_other_methods(monkeypatch):
    class Theirs(Autoregression):
        def observation(self, t, x):
            return stats.laplace(
                loc=x, scale=stats.expon(scale=self.noise).mean() if t == 3 else 0.5
            )

    class Ours(Autoregression):
        def observation(self, t, x):
            return Laplace(x, 0.5)

    freezes, freeze = [], stats.laplace.freeze
    monkeypatch.setattr(stats.laplace, "freeze", lambda **k: freezes.append(k) or freeze(**k))
    assert one_run(Theirs()).loglik == pytest.approx(one_run(Ours()).loglik, abs=1e-6)
    assert len(freezes) == 1  # When the model's shapes are found.


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
def test_code_that_means_something_else_on_arrays_goes_one_particle_at_a_time():
    class Threshold(Autoregression):
        def transition(self, t, x):
            return Normal(0.9 * x if x > 0 else 0.2 * x, self.sigma)

    class Mixing(Autoregression):
        def transition(self, t, x):
            return Normal(untraceable(0.8) * float(np.asarray(x).max()), self.sigma)

    for slow, fast in (on_arrays(Threshold()), Threshold()), (Mixing(), Autoregression()):
        assert one_run(slow).loglik == pytest.approx(one_run(fast).loglik, abs=1e-6)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@pytest.mark.parametrize("start", [Normal(), PointMass(1.0)])
def test_code_for_arrays_only_runs_but_may_not_mix_particles(start):
    class Start(Autoregression):
        def initial(self):
            return start

    class Sized(Start):
        def transition(self, t, x):
            return Normal(self.phi * x + np.zeros(len(x)), self.sigma)

    class Indexed(Start):
        def transition(self, t, x):
            return Normal(self.phi * x[0], self.sigma)

    assert one_run(Sized()).loglik == pytest.approx(one_run(Start()).loglik, abs=1e-6)
    for call in sqmc.filter, sqmc.loglik:
        with pytest.raises(IndexError, match=r"A scalar state is x itself, not x\[0\]"):
            call(Indexed(), Y, rng=1)


def halved(value):
    return value / 2


def by_way_of_an_array(value):
    scratch = np.zeros(2)
    scratch[1] = value
    return scratch.sum()


class Idiomatic(sqmc.Model):
    z: np.ndarray = sqmc.covariate()
    b: np.ndarray = (0.1, 0.2)

    def initial(self):
        return MvNormal(np.zeros(2), 0.5 * np.eye(2))

    def drift(self, t):
        return self.z[t, :] @ self.b

    def transition(self, t, x):
        level, slope = x
        mean = np.array(
            [np.clip(level, -1, 1) + self.drift(t), halved(np.where(slope > 0, slope, 0))]
        )
        return MvNormal(mean, SHARED)

    def observation(self, t, x):
        return MvNormal([x[0], np.tanh(x[1])], [[math.exp(x[1] / 9), 0], [0, 1]])


class Mutating(Idiomatic):
    n_uniforms = 1

    def initial(self):
        return Independent(Normal(), PointMass(1))

    def transition(self, t, x, u):
        state = np.zeros(2)
        state[0] = by_way_of_an_array(0.5 * x[0]) + u[0]
        state[1] = x[0]
        return state

    def observation(self, t, x):
        return Independent(Normal(x[0]), Normal(x[1]))


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@pytest.mark.parametrize("model_class", [Idiomatic, Mutating])
def test_everyday_numpy_compiles_and_keeps_its_meaning(model_class):
    y = Y.reshape(6, 2)
    model = model_class(z=y[::-1])
    assert Program(model).failure() is None
    assert one_run(model, y).loglik == pytest.approx(one_run(on_arrays(model), y).loglik, abs=1e-6)


@pytest.mark.parametrize("copy", [halved, by_way_of_an_array])
def test_powers_of_integers_mean_what_they_do_in_python(copy):
    class Powers(Autoregression):
        n: int = 2

        def observation(self, t, x):
            shift = 2**-self.n + pow(t + 1, -2) + self.n**70 / 2.0**70
            return Normal(x + shift, 1 + (t + 1) ** -1 + copy(0.0))

    assert Program(Powers()).compiles
    mean, scale = 0.25 + 1 / 9 + 1, np.hypot(1, 1 + 1 / 3)
    exact = sqmc.kalman_filter(Powers(), [np.nan, np.nan, 0.3]).loglik
    assert exact == pytest.approx(stats.norm.logpdf(0.3, mean, scale))


def test_scipys_special_functions_compile():
    class Logistic(Autoregression):
        def observation(self, t, x):
            return Normal(special.expit(x), 1.0)

    assert sqmc.check_model(Logistic()).path == "compiled" and sqmc.check_model(Logistic()).ok


def test_new_parameters_reuse_the_code_and_a_changed_global_does_not():
    assert Program(Volatility()).loops is Program(Volatility(phi=0.1)).loops
    namespace = {"Base": Autoregression, "Normal": Normal, "PHI": 0.8}
    # Made as a REPL makes it, with no source file.
    exec("class M(Base):\n def transition(self, t, x): return Normal(PHI * x, 0.6)", namespace)
    for phi in 0.8, -0.5:
        namespace["PHI"] = phi
        assert Program(namespace["M"]()).compiles
        exact = sqmc.kalman_filter(Autoregression(phi=phi), Y)
        assert_agrees(sqmc.loglik(namespace["M"](phi=phi), Y, rng=1), exact.loglik)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
@pytest.mark.parametrize("path", [lambda model: model, on_arrays], ids=["compiled", "arrays"])
class TestMistakes:
    def test_an_index_out_of_range_raises(self, path):
        class Seasonal(Autoregression):
            effects: np.ndarray = (0.1, 0.2, 0.3)

            def transition(self, t, x):
                return Normal(x + self.effects[t], 1.0)

        with pytest.raises(IndexError, match="out of range at step 3"):
            one_run(path(Seasonal()))

    def test_a_covariate_does_not_wrap_round(self, path):
        class Lagged(Driven):
            def observation(self, t, x):
                return Normal(x + self.push[t - 1], 1.0)

        with pytest.raises(IndexError, match="out of range"):
            one_run(path(Lagged(push=Y)))

    def test_a_nan_names_the_step_and_the_parameters(self, path):
        class Broken(Autoregression):
            def observation(self, t, x):
                return Normal(x, 1.0 if t < 4 else -1.0)

        for call in sqmc.filter, sqmc.loglik:
            with pytest.raises(sqmc.ModelError, match=r"At step 4, .* NaN for .*phi=0.8"):
                call(path(Broken()), Y, rng=1)

    def test_an_exception_in_a_method_reaches_the_caller(self, path):
        class Raising(Autoregression):
            def transition(self, t, x):
                if t == 5:
                    raise ZeroDivisionError("mine")
                return Normal(x, 1.0)

        with pytest.raises(ZeroDivisionError, match="mine"):
            one_run(path(Raising()))


def test_an_ill_formed_model_is_explained():
    class Unfinished(sqmc.Model):
        def initial(self):
            return Normal()

    class Shifting(Autoregression):
        def transition(self, t, x):
            return Independent(Normal(x), Normal(x))

    class Undeclared(Autoregression):
        def transition(self, t, x, u):
            return x

    class Swapped(Autoregression):
        def transition(self, x, t):
            return Normal(x)

    class GivenData(Autoregression):
        def observation(self, t, x, y):
            return Normal(x)

    for model, message in [
        (Swapped(), r"must have the form transition\(self, t, x\)"),
        (GivenData(), r"must have the form observation\(self, t, x\)"),
        (Unfinished(), "no transition method"),
        (Shifting(), "must keep one shape"),
        (Undeclared(), "add n_uniforms"),
        (Autoregression, "must be an instance"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            one_run(model)
