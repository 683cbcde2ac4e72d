"""A panel's likelihood, against exact answers and against its units run one at a time."""

import concurrent.futures
import dataclasses
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqmc
from experiments.panel_models import Contacts, Counts, Deaths, Level, exact_counts, exact_levels
from sqmc import Panel, ReliabilityWarning
from sqmc.distributions import Independent, Normal, Poisson
from sqmc.inference.estimator import Estimator, Execution
from sqmc.inference.loglik import pool
from sqmc.inference.panels.estimator import PanelEstimator
from sqmc.inference.panels.parts import Group
from sqmc.kernels.random_bits import derive_seed
from sqmc.maths import exp, where
from tests.cases import SIGMAS, assert_agrees, assert_mean_is


def levels(n_units, seed=0, longest=6):
    generator = np.random.default_rng(seed)
    series = [generator.normal(0, 1.5, generator.integers(1, longest + 1)) for _ in range(n_units)]
    series[1][0] = np.nan
    return series


def counts(n_units, seed=0):
    generator = np.random.default_rng(seed)
    exposure = [generator.uniform(1, 4, generator.integers(1, 7)) for _ in range(n_units)]
    series = [generator.poisson(one * np.exp(generator.normal(0, 0.7))) for one in exposure]
    return Counts(exposure=[1.0]), Panel(series, exposure=exposure)


def plan_of(model, panel, **options):
    return estimator_of(model, panel, **options).plan()


def estimator_of(model, panel, proposal="auto", method="sqmc"):
    return PanelEstimator.checked(model, panel, 1, method, proposal)


def test_the_alcohol_panel_has_its_exact_value(reference_data):
    table = pd.read_csv(reference_data / "alcohol.csv").to_numpy()[:, 1:].T
    panel = Panel(table[:4], population=table[4:])
    estimate = sqmc.loglik(Deaths(population=table[4]), panel, rng=1, workers=1)
    assert_agrees(estimate, -832.29373, slack=1e-5)
    assert estimate.half_width < 0.005


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_the_contacts_panel_has_its_reference_value(reference_data):
    panel = Panel(pd.read_csv(reference_data / "contacts.csv").to_numpy()[:, :4])
    estimate = sqmc.loglik(Contacts(), panel, n_particles=128, n_replicates=8, rng=1, workers=1)
    assert_agrees(estimate, -9554, slack=1)
    assert estimate.stderr < 4
    assert len(set(estimate.by_unit.n_particles)) > 2


@pytest.mark.parametrize("n_units", [3, 40])
@pytest.mark.parametrize("proposal", ["auto", "twisted"])
def test_units_differ_in_length_and_parameters(n_units, proposal):
    series, means = levels(n_units), np.linspace(-1, 1, n_units)
    estimate = sqmc.loglik(
        Level(), Panel(series, mean=means), n_particles=8, proposal=proposal, rng=0, workers=1
    )
    exact = exact_levels(Level(), series, means)
    np.testing.assert_allclose(estimate.by_unit.value, exact, atol=1e-6)
    assert estimate.value == pytest.approx(exact.sum(), abs=1e-6)
    assert estimate.by_unit[2].value == estimate.by_unit.to_pandas().loglik[2]


def test_each_unit_of_counts_agrees_with_quadrature():
    model, panel = counts(60)
    estimate = sqmc.loglik(model, panel, n_particles=64, rng=0, workers=1)
    exact = exact_counts(model, panel)
    assert estimate.proposal == "twisted"
    assert_agrees(estimate, exact.sum())
    assert_mean_is(np.exp(estimate.by_unit.replicates - exact), np.ones(60))


def test_intervals_cover_where_the_logs_bias_exceeds_them():
    series = [one for one in levels(3000) if np.abs(np.nan_to_num(one)).max() < 2.5]
    exact, options = exact_levels(Level(), series).sum(), {"method": "smc", "proposal": "bootstrap"}
    plan, errors, plain_errors = plan_of(Level(), Panel(series), **options), [], []
    for seed in range(40):
        replicates = plan.replicate(24, 4, seed, Execution(1))
        estimate = pool(plan, replicates, 0.95)
        errors.append((estimate.value - exact) / estimate.half_width)
        plain_errors.append((replicates.log_means()[0].sum() - exact) / estimate.half_width)
    assert np.mean(plain_errors) < -1
    assert np.sum(np.abs(errors) < 1) >= stats.binom.ppf(stats.norm.sf(SIGMAS), 40, 0.95)


@pytest.mark.parametrize("proposal", ["auto", "bootstrap"])
def test_the_product_of_one_run_is_unbiased(proposal):
    model, panel = counts(20)
    plan = plan_of(model, panel, proposal=proposal)
    runs = [plan.run(4 if proposal == "auto" else 64, seed).loglik for seed in range(1000)]
    assert np.std(runs) > 0.1
    assert_mean_is(np.exp(runs - exact_counts(model, panel).sum()), 1.0)


class Slopes(sqmc.Model):
    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 0.3))

    def transition(self, t, x):
        return Independent(Normal(x[0] + x[1], 0.2), Normal(x[1], 0.1))

    def observation(self, t, x):
        return Poisson(exp(x[0]))


@pytest.mark.parametrize("proposal", ["auto", "bootstrap"])
@pytest.mark.parametrize("vector", [False, True])
def test_stacked_units_give_what_they_would_alone(proposal, vector):
    model, panel = counts(20, seed=1)
    if vector:
        model, panel = Slopes(), Panel([panel[unit] for unit in panel])
    estimator = estimator_of(model, panel, proposal)
    assert all(isinstance(part, Group) for part in estimator.plan().parts)
    stacked = estimator.plan().replicate(33, 2, 7, Execution(1)).table[1, :, 0]
    approximation = 0.0
    for i in panel:
        alone = Estimator.checked(estimator.models.of(i), panel[i], 1, "sqmc", proposal)
        assert stacked[i] == pytest.approx(
            alone.plan().run(33, derive_seed(7, 1, i)).loglik, abs=1e-9
        )
        approximation += alone.approximation(alone.model, None)
    np.testing.assert_allclose(estimator.approximation(model, None), approximation, atol=1e-4)


def test_short_units_cost_no_python_calls():
    def n_calls(n_units):
        function, calls = sqmc.Likelihood(*counts(n_units), n_particles=8), []
        function({"phi": 0.6})
        sys.setprofile(lambda frame, event, argument: calls.append(event == "call"))
        try:
            function({"phi": 0.65})
        finally:
            sys.setprofile(None)
        return sum(calls)

    assert n_calls(800) - n_calls(100) < 350


class Derived(Level):
    treated: float = sqmc.param(0.0, fixed=True)

    @property
    def shift(self):
        return self.mean * self.treated

    def observation(self, t, x):
        return Normal(self.shift + x, self.noise)


def test_new_parameters_reach_every_unit():
    series, means = levels(30), np.linspace(-1, 1, 30)
    function = pickle.loads(pickle.dumps(sqmc.Likelihood(Level(), Panel(series, mean=means))))
    for changed, own in ({}, means), ({"mean": -means}, -means), ({"mean": 2.0}, 0 * means + 2):
        exact = exact_levels(Level(phi=0.2), series, own).sum()
        assert function({"phi": 0.2} | changed) == pytest.approx(exact)
    treated = np.arange(30) % 2
    function = sqmc.Likelihood(Derived(), Panel(series, treated=treated))
    assert function({"mean": 2.0}) == pytest.approx(
        exact_levels(Level(), series, 2 * treated).sum()
    )
    with pytest.raises(ValueError, match="panel gives exposure"):
        sqmc.Likelihood(*counts(3))({"exposure": [2.0]})


class Diffusion(sqmc.EulerModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def substep(self, t, j, x, u):
        return x + u.draw(Normal(0.0, self.clock(t, j)[1] ** 0.5))

    def observation(self, t, x):
        return Normal(x, 1.0)


@pytest.mark.parametrize("n_units", [4, 24])
def test_units_with_their_own_times_compile_once(n_units):
    generator = np.random.default_rng(0)
    times = [np.cumsum(generator.uniform(0, 3, 3)) for _ in range(n_units)]
    times[0][0] = 0.0
    laws = [stats.multivariate_normal(cov=1 + np.minimum.outer(t, t) + np.eye(3)) for t in times]
    series = [law.rvs(random_state=generator) for law in laws]
    model, panel = Diffusion(times=[1.0], start_time=0, max_dt=0.7), Panel(series, times=times)
    estimate = sqmc.loglik(model, panel, n_particles=256, proposal="bootstrap", rng=0, workers=1)
    assert_agrees(estimate, sum(law.logpdf(y) for law, y in zip(laws, series, strict=True)))
    programs = [part.plan.program for part in plan_of(model, panel, proposal="bootstrap").parts]
    assert len({program.loops for program in programs}) == 1


class RareKind(sqmc.Model):
    def initial(self, u):
        return u.draw(Normal(0.0, 1.0))

    def transition(self, t, x, u):
        return x + 0.0 * u.draw(Normal(0.0, 1.0))

    def observation(self, t, x):
        return Normal(where(x > 4.5, 4.0, 0.0), 1.0)


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_a_kind_of_unit_that_an_ordinary_filter_never_draws_is_not_missed():
    series = np.random.default_rng(0).normal(0, 1, (20, 4))
    series[7] += 4
    kinds = [stats.norm.logpdf(series, mean).sum(axis=1) for mean in (0, 4)]
    exact = np.logaddexp(kinds[0] + stats.norm.logcdf(4.5), kinds[1] + stats.norm.logsf(4.5)).sum()
    options = {"n_particles": 256, "rng": 0, "workers": 1}
    plain = sqmc.loglik(RareKind(), Panel(series), proposal="bootstrap", **options)
    assert plain.high < exact - 5
    estimate = sqmc.loglik(RareKind(), Panel(series), **options)
    assert abs(estimate.value - exact) < SIGMAS * estimate.stderr + 0.01


def test_threads_executors_and_pickling_change_nothing():
    model, panel = counts(40)
    panel = panel.replace(phi=np.linspace(0, 0.9, 40))
    serial = sqmc.loglik(model, panel, n_particles=32, rng=3, workers=1)
    assert sqmc.loglik(model, panel, n_particles=32, rng=3, workers=2) == serial
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert sqmc.loglik(model, panel, n_particles=32, rng=3, executor=executor) == serial
    assert pickle.loads(pickle.dumps(serial)) == serial
    estimator = estimator_of(model, panel)
    plan, moved = estimator.plan(), estimator.model.replace(sigma=0.4)
    anchor = estimator.anchor_at(plan, reuse=True)
    assert pickle.loads(pickle.dumps(plan)).run(8, 1) == plan.run(8, 1)
    copy, *arguments = (pickle.loads(pickle.dumps(one)) for one in (estimator, moved, anchor))
    assert copy.plan(*arguments).run(8, 1) == estimator.plan(moved, anchor).run(8, 1)


def test_tol_is_for_the_sum():
    model, panel = counts(50)
    estimate = sqmc.loglik(model, panel, tol=0.01, rng=0, workers=1)
    assert estimate.half_width <= 0.01
    assert_agrees(estimate, exact_counts(model, panel).sum())


@pytest.mark.parametrize("n_units", [3, 20])
def test_warnings_and_errors_name_the_unit(n_units):
    series = {f"u{i}": [1.0, 2.0] for i in range(n_units)}
    model, options = Counts(exposure=[1.0, 1.0]), {"proposal": "bootstrap", "n_particles": 64}
    impossible = Panel(series | {"u2": [1.0, -1.0]})
    with pytest.warns(ReliabilityWarning, match="Unit 'u2': No particle .* at step 1"):
        estimate = sqmc.loglik(model, impossible, **options)
    assert (estimate.value, estimate.high) == (-np.inf, np.inf)
    assert np.isfinite(estimate.by_unit["u1"].stderr)
    with pytest.warns(ReliabilityWarning, match="at step 1 of unit 'u2'"):
        assert sqmc.Likelihood(model, impossible, **options)() == -np.inf
    with pytest.warns(ReliabilityWarning, match="Unit 'u1': "):
        estimate = sqmc.loglik(model, Panel(series | {"u1": [1.0, 300.0]}), rng=0, **options)
    assert str(estimate).startswith("unknown")
    exposure = dict.fromkeys(series, (1.0, 1.0))
    with pytest.raises(sqmc.ModelError, match="Unit 'u2': At step 1"):
        sqmc.loglik(model, Panel(series, exposure=exposure | {"u2": [1.0, np.nan]}))
    with pytest.raises(ValueError, match="Unit 'u1': The covariate exposure has 1 rows"):
        sqmc.loglik(model, Panel(series, exposure=exposure | {"u1": [1.0]}))
    with pytest.raises(ValueError, match="Unit 1: Counts's phi must lie"):
        sqmc.loglik(model, Panel([[1, 2], [3, 4]], phi=[0.5, 2.0]))
    with pytest.raises(ValueError, match="Did you mean 'exposure'"):
        sqmc.loglik(model, Panel(series, exposur=exposure))


def test_a_panel_estimator_has_the_methods_of_an_estimator():
    def methods(kind):
        fields = {field.name for field in dataclasses.fields(kind)}
        return {name for name in vars(kind) if not name.startswith("_")} - fields

    assert methods(Estimator) - methods(PanelEstimator) == {"problem"}


def test_diffuse_units_have_the_sum_of_their_exact_values():
    model = sqmc.models.Structural()
    series = np.random.default_rng(0).normal(size=(18, 5)).cumsum(axis=1)
    exact = sum(sqmc.kalman_filter(model, y).loglik for y in series)
    estimate = sqmc.loglik(model, Panel(series), n_particles=32, rng=0, workers=1)
    assert_agrees(estimate, exact, slack=1e-5)


class Ordered(Level):
    def __post_init__(self):
        if self.mean > self.noise:
            raise ValueError("mean must be below noise")


def test_a_models_own_checks_see_every_unit():
    series, means = levels(20), np.linspace(0, 0.9, 20)
    function = sqmc.Likelihood(Ordered(), Panel(series, mean=means), n_particles=8)
    exact = exact_levels(Level(noise=2.0), series, 2 * means).sum()
    assert function({"noise": 2.0, "mean": 2 * means}) == pytest.approx(exact)
    # Searches and samplers take this for a point to avoid.
    with pytest.raises(ValueError, match="Unit 19: mean must be below"):
        function.model.replace(noise=0.89)
