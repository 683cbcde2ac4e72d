"""Euler steps, starts, resets and draws, against the Kalman filter and plain arithmetic."""

import math
import pickle
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sqmc
from sqmc.compiler.calling import MOVE
from sqmc.compiler.fingerprint import fingerprint
from sqmc.distributions import Independent, MvNormal, Normal, Poisson, Uniform
from sqmc.maths import ndtri, sqrt
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from tests.cases import assert_agrees, assert_mean_is, untraceable

TIMES, START = np.array([0.9, 1.0, 1.0, 1.75, 2.0, 2.3]), -0.2
#: The fewest steps of at most 0.25 in each of those gaps.
COUNTS = [5, 1, 0, 3, 1, 2]
TABLE = np.array(
    [[-1.0, 0.0, 1.0], [0.3, 2.0, 0.5], [1.2, -1.0, 0.8], [1.3, 0, 1], [4.0, 1.0, 2.0]]
)
Y = np.array([0.9, -0.2, 0.1, np.nan, 0.3, 0.0])


class Forced(sqmc.EulerModel, components="level area", reset="area"):
    """A forced Ornstein-Uhlenbeck process. Its integral over each gap is observed."""

    forcing: np.ndarray = sqmc.time_table()
    rate: float = sqmc.param(0.7, bounds=(0, None))

    def initial(self, u):
        return u.draw(Normal(0.5, 0.4)), 99.0

    def substep(self, t, j, x, u):
        now, dt = self.clock(t, j)
        push, sd = sqmc.interpolate(self.forcing, now)
        level = u.draw(Normal(x[0] + (push - self.rate * x[0]) * dt, sd * sqrt(dt)))
        return level, x[1] + x[0] * dt

    def observation(self, t, x):
        return Normal(x[1], 0.3)


class ForcedOnArrays(Forced):
    def observation(self, t, x):
        return Normal(x[1], untraceable(0.3))


def forced(model_class=Forced, times=TIMES):
    return model_class(times=times, start_time=START, max_dt=0.25, forcing=TABLE)


def exact_moments(y, rate=0.7):
    """Filter `Forced` by Kalman's recursions. Return the log-likelihood and the filtering means."""
    mean, covariance, total, means = np.array([0.5, 0.0]), np.diag([0.16, 0.0]), 0.0, []
    for start, stop, count, seen in zip([START, *TIMES], TIMES, COUNTS, y, strict=False):
        mean[1] = covariance[1] = covariance[:, 1] = 0
        for now in np.linspace(start, stop, count, endpoint=False):
            dt = (stop - start) / count
            push, sd = (np.interp(now, TABLE[:, 0], column) for column in TABLE.T[1:])
            step = np.array([[1 - rate * dt, 0], [dt, 1]])
            mean = step @ mean + [push * dt, 0]
            covariance = step @ covariance @ step.T + np.diag([sd**2 * dt, 0])
        if not np.isnan(seen):
            variance = covariance[1, 1] + 0.09
            total += stats.norm.logpdf(seen, mean[1], math.sqrt(variance))
            gain = covariance[1] / variance
            mean = mean + gain * (seen - mean[1])
            covariance = covariance - np.outer(gain, gain) * variance
        means.append(mean.copy())
    return total, np.array(means)


@pytest.fixture(params=[Forced, ForcedOnArrays], ids=["compiled", "arrays"])
def model(request):
    with warnings.catch_warnings():
        if request.param is ForcedOnArrays:
            warnings.simplefilter("ignore", sqmc.SlowModelWarning)
        yield forced(request.param)


def test_the_likelihood_is_the_kalman_filters(model):
    assert_agrees(sqmc.loglik(model, Y, rng=1), exact_moments(Y)[0])


def test_it_passes_the_checks(model):
    report = sqmc.check_model(model, Y)
    assert (report.path, report.problems) == ("compiled" if type(model) is Forced else "array", ())


def test_simulations_have_the_exact_means(model):
    paths = np.array([model.simulate(6, rng=seed)[0] for seed in range(60)])
    exact = exact_moments([np.nan] * 6)[1]
    assert_array_equal(paths[:, 2], paths[:, 1] * [1, 0])  # No time passes.
    for t, component in (0, 0), (0, 1), (5, 0), (5, 1):
        assert_mean_is(paths[:, t, component], exact[t, component])


@pytest.mark.filterwarnings("ignore:The transition has no density")
def test_forecasts_and_smoothed_paths_have_the_exact_means(model):
    ahead = [sqmc.forecast(model, Y[:3], 3, n_particles=256, rng=seed) for seed in range(10)]
    exact = exact_moments([*Y[:3], *[np.nan] * 3])[1]
    assert_mean_is([one.observations.mean[2, 0] for one in ahead], exact[5, 1])
    smoothed = [sqmc.smooth(model, Y, rng=seed).mean[-1, 0] for seed in range(10)]
    assert_mean_is(smoothed, exact_moments(Y)[1][-1, 0])


def test_times_can_arrive_one_at_a_time(model):
    online = sqmc.OnlineFilter(model.replace(times=[0.9, 1.65]), n_particles=64, rng=1)
    for time, y in zip(TIMES, Y, strict=True):
        online.update(y, times=time)
        online = pickle.loads(pickle.dumps(online))
    batch = sqmc.filter(model, Y, n_particles=64, proposal="bootstrap", rng=1)
    assert online.loglik == pytest.approx(batch.loglik, abs=1e-12)
    with pytest.raises(sqmc.ModelError, match=r"needs 4 substeps, .* room for 3"):
        online.update(0.0, times=3.2)
    for time in 2.29, np.nan:
        with pytest.raises(sqmc.ModelError, match="missing, or earlier"):
            online.update(0.0, times=time)


def test_a_move_leaves_its_inputs_alone(model):
    evaluator, generator = Evaluator(Program(model), (MOVE,), 20), np.random.default_rng(1)
    structure = evaluator.structure
    assert (structure.n_initial_noise, structure.n_uniforms) == (1 + 5, 3)
    previous, noise = generator.random((2, 20)), generator.random((6, 20))
    for time in 0, 3:
        table = evaluator.evaluate(MOVE, time, previous=previous, noise=noise)
        assert_array_equal(table[:2], previous)
        assert_array_equal(table[structure.noise_row :], noise)


def test_a_time_outside_the_table_is_refused(model):
    with pytest.raises(sqmc.ModelError, match=r"at time 2\.15, but their table runs from -1 to 2"):
        sqmc.filter(model.replace(forcing=TABLE * [0.5, 1, 1] - [[0.5, 0, 0], *[[0] * 3] * 4]), Y)


def test_the_fit_finds_the_exact_maximum():
    fitted = sqmc.fit(forced(), Y, free=["rate"], rng=1)
    best = max(exact_moments(Y, rate)[0] for rate in np.geomspace(0.05, 20, 200))
    assert exact_moments(Y, fitted.model.rate)[0] > best - 0.01


@pytest.mark.filterwarnings("ignore:The transition has no density")
def test_results_and_plots_name_the_components():
    result = sqmc.filter(forced(), Y, quantiles=[0.5], rng=1)
    names = [f"{kind}_{name}" for name in ("level", "area") for kind in ("mean", "var", "q0.5")]
    assert list(result.to_pandas())[:6] == names
    assert_array_equal(result.columns()["var_area"], result.var[:, 1])
    assert {"level", "area"} <= {panel.get_ylabel() for panel in result.plot().axes}
    assert "mean_area" in sqmc.smooth(forced(), Y, rng=1).columns()
    assert {"y_mean", "state_mean_area"} < sqmc.forecast(forced(), Y[:4], 2, rng=1).columns().keys()
    named = variant(Walk, {"components": "height"})(drift=[0, 0])
    for exact_filter in sqmc.kalman_filter, sqmc.grid_filter:
        assert "mean_height" in exact_filter(named, [2.0, 1.0]).columns()


def test_the_exact_filters_refuse_it():
    for exact_filter in sqmc.kalman_filter, sqmc.grid_filter:
        with pytest.raises(ValueError, match=r"Use sqmc\.loglik"):
            exact_filter(forced(), Y)


class Tally(sqmc.Model):
    """Records what each substep is given."""

    z: np.ndarray = sqmc.covariate()
    n_substeps: int = 3
    n_uniforms = 2

    def initial(self):
        return np.array([1.0, 0.0])

    def substep(self, t, j, x, u):
        return 10 * x[0] + j + self.z[t], x[1] + ndtri(u[1]) - ndtri(u[0])

    def observation(self, t, x):
        return Normal(x[1], 1.0)


def test_substeps_come_in_order_with_uniforms_of_their_own():
    class Earlier(Tally, starts_before=True):
        pass

    assert_array_equal(Tally(z=[5, 1]).simulate(2, rng=1)[0][:, 0], [1, 1123])
    assert_array_equal(Tally(z=[5, 1], n_substeps=2).simulate(2, rng=1)[0][:, 0], [1, 112])
    assert_array_equal(Earlier(z=[5, 1]).simulate(2, rng=1)[0][:, 0], [1567, 1567123])
    assert cloudpickle.loads(cloudpickle.dumps(Earlier(z=[5]))).simulate(1)[0][0, 0] == 1567
    estimate = sqmc.loglik(Earlier(z=[0]), [2.0], rng=1)
    assert_agrees(estimate, stats.norm.logpdf(2.0, 0, math.sqrt(3 * 2 + 1)))


class Walk(sqmc.Model):
    drift: np.ndarray = sqmc.covariate()

    def initial(self):
        return 2.0

    def transition(self, t, x):
        return Normal(x + self.drift[t], 1.0)

    def observation(self, t, x):
        return Normal(x, 1.0)


def walk_loglik(y, mean, first_variance):
    steps = np.arange(len(y))
    covariance = first_variance + np.minimum.outer(steps, steps) + np.eye(len(y))
    return stats.multivariate_normal(mean, covariance).logpdf(y)


def test_a_given_start_is_a_point_mass():
    found = sqmc.kalman_filter(Walk(drift=[9.0, 1.0]), [1.0, 2.5]).loglik
    assert found == pytest.approx(walk_loglik([1.0, 2.5], [2, 3], 0))


class WalkBefore(Walk, starts_before=True):
    def initial(self):
        return Normal(2.0, 0.5)


class SimulatedBefore(WalkBefore):
    def transition(self, t, x, u):
        return x + self.drift[t] + u.draw(MvNormal(np.zeros(2), 0.5 * np.eye(2))).sum()


class DrawnStart(Walk):
    n_initial_uniforms = 2

    def initial(self, u):
        return 1.5 + ndtri(u[0]) + 0.5 * ndtri(u[1])


@pytest.mark.parametrize("model_class", [WalkBefore, SimulatedBefore, DrawnStart])
def test_any_model_can_simulate_its_start(model_class):
    model, y = model_class(drift=[-0.5, 1.0]), [1.0, 2.5]
    assert sqmc.check_model(model, y).problems == ()
    assert_agrees(sqmc.loglik(model, y, rng=1), walk_loglik(y, [1.5, 2.5], 1.25))
    for exact_filter in sqmc.kalman_filter, sqmc.grid_filter:
        with pytest.raises(ValueError, match=r"se sqmc\.loglik"):
            exact_filter(model, y)


def test_a_model_with_a_transition_keeps_these_names_for_itself():
    class Own(Walk):
        n_substeps: float = 0.5
        times: float = 2.0
        starts_before, components, reset, n_initial_uniforms = True, ("a", "b"), "a", [1]

        def substep(self, x):
            return x + self.n_substeps * self.times

        def count_substeps(self):
            raise NotImplementedError

        def transition(self, t, x):
            return Normal(self.substep(x), 1.0)

    result = sqmc.kalman_filter(Own(drift=[0, 0]), [1.0, 2.5])
    assert result.loglik == pytest.approx(walk_loglik([1.0, 2.5], [2, 3], 0))
    assert "mean" in result.columns()


def test_the_count_of_draws_follows_a_field():
    class Summed(Walk):
        n_terms: int = 1

        def transition(self, t, x, u):
            for _ in range(self.n_terms):
                x += u.draw(Uniform())
            return x

    assert [Program(Summed(drift=[0, 0], n_terms=n)).structure.n_uniforms for n in (1, 3)] == [1, 3]


def test_the_checks_name_the_substep_that_gives_nan():
    model = variant(Tally, substep=lambda self, t, j, x, u: (x[0], sqrt(u[0] - 0.4)))(z=[0, 0])
    assert "a draw from substep is NaN" in sqmc.check_model(model).problems[0]


def test_a_draw_too_many_is_explained():
    class Sometimes(Walk):
        def transition(self, t, x, u):
            x += u.draw(Normal())
            return x + u.draw(Poisson(1.0)) if t == 2 else x

    with pytest.raises(sqmc.ModelError, match="same draws in every call"):
        Sometimes(drift=[0, 0, 0]).simulate(3)


def variant(base, options=None, **members):
    return type("Variant", (base,), members, **(options or {}))


@pytest.mark.parametrize(
    ("model_class", "message"),
    [
        (variant(Tally, substep=lambda self, t, x, u: x), r"substep\(self, t, j, x, u\)"),
        (variant(Tally, substep=lambda self, t, x, j, u: x), r"substep\(self, t, j, x, u\)"),
        (variant(Tally, substep=lambda self, t, j, x, u: x[0]), "should describe a vector of 2"),
        (variant(Tally, substep=lambda self, t, j, x, u: None), "must return the new state"),
        (variant(Tally, substep=lambda self, t, j, x, u: (u[0], u.draw(Normal()))), "used twice"),
        (variant(Tally, initial=lambda self, u: (u[0], 0)), "add n_initial_uniforms"),
        (variant(Tally, initial=lambda self: (Normal(), 0.0)), "must be a distribution"),
        (variant(Tally, n_substeps=20_000), "40,000 uniforms in one step"),
        (variant(Tally, n_substeps=0), "n_substeps must be"),
        (variant(Tally, {"components": "a b c"}), "names 3 components, but its state has 2"),
        (variant(Walk, {"components": "a", "reset": "a"}), "only a model with a substep"),
        (variant(Walk, transition=None, substep=Tally.substep), "add n_substeps"),
        (variant(WalkBefore, observation=lambda s, t, x, old: Normal(x)), "cannot then see"),
        (variant(WalkBefore, initial_proposal=lambda self, y: Normal(y)), "no density"),
    ],
)
def test_an_ill_formed_model_is_explained(model_class, message):
    name = "z" if issubclass(model_class, Tally) else "drift"
    with pytest.raises((ValueError, TypeError), match=message):
        model_class(**{name: [0.0, 0.0]}).simulate(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"components": "a a"}, "distinct"), ({"components": 2}, "distinct"), ({"reset": "c"}, "'c'")],
)
def test_bad_names_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        variant(Tally, options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 3, 2]}, r"times\[2\] is 2, which is earlier than times\[1\]"),
        ({"start_time": 1}, "earlier than its start_time"),
        ({"times": [1, np.nan]}, "one finite number"),
        ({"times": []}, "one finite number"),
        ({"forcing": TABLE[::-1]}, "increasing order"),
        ({"forcing": TABLE[:, 0]}, r"has shape \(5,\)"),
        ({"forcing": TABLE * [1, np.nan, 1]}, "Row 0 .* not finite"),
        ({"forcing": pd.Series([1, 2], pd.date_range("2020", periods=2))}, "dates as numbers"),
    ],
)
def test_bad_times_and_tables_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        forced().replace(**changes)


def test_an_euler_model_cannot_have_a_transition():
    with pytest.raises(TypeError, match="and no transition"):
        forced(variant(Forced, transition=lambda self, t, x: Independent(Normal(), Normal())))


def test_a_tables_times_may_be_its_index():
    frame = pd.DataFrame(TABLE, columns=["time", "push", "sd"])
    for table in frame, frame.set_index("time"), pd.DataFrame(TABLE[:, 1:], TABLE[:, 0]):
        assert forced().replace(forcing=table) == forced()


def test_rounding_in_the_times_adds_no_substep():
    weekly = forced(times=1950 + np.arange(1, 800) * 7 / 365.25)
    weekly = weekly.replace(start_time=1950, max_dt=1 / 365.25)
    assert {float(weekly.count_substeps(t)) for t in range(799)} == {7}


@pytest.mark.parametrize("n_rows", [2, 7])
def test_compiled_interpolation_is_numpys(n_rows):
    class Reader(sqmc.Model):
        at: np.ndarray = sqmc.covariate()
        table: np.ndarray = sqmc.time_table()

        def initial(self):
            return 0.0

        def transition(self, t, x, u):
            return sqmc.interpolate(self.table, self.at[t]) + 0 * u.draw(Uniform())

        def observation(self, t, x):
            return Normal(x)

    generator = np.random.default_rng(n_rows)
    times, values = generator.random(n_rows).cumsum(), generator.random(n_rows)
    at = np.concatenate([times[:1], times, generator.uniform(times[0], times[-1], 50)])
    states = Reader(at=at, table=np.column_stack([times, values])).simulate(len(at))[0]
    assert_allclose(states[1:], np.interp(at[1:], times, values), atol=1e-14)


def test_the_first_use_of_a_public_name_forces_no_second_compilation(monkeypatch):
    monkeypatch.delitem(vars(sqmc), "interpolate", raising=False)
    before = fingerprint(Forced.substep).key
    assert sqmc.interpolate(TABLE, 0.3)[0] == 2
    assert fingerprint(Forced.substep).key == before
