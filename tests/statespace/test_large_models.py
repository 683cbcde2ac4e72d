"""Published models compile as they are written, and so do states of hundreds of components."""

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments import casebook
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.compiler.generation import schedule
from sqmc.distributions import Normal
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.data import prepare
from tests.cases import Autoregression, assert_agrees
from tests.statespace import test_tracing


def field(n_sites):
    places = np.random.default_rng(0).uniform(0, 100, (n_sites, 2))
    return casebook.Field(distance=casebook.distances(places))


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_cod_has_its_reference_likelihood(reference_data):
    estimate = sqmc.loglik(*casebook.cod(reference_data), rng=1)
    # The reference's own standard error is 0.006, and its parameters are rounded.
    assert_agrees(estimate, -155.776, slack=0.03)


def test_renewal_has_its_reference_likelihood(reference_data):
    model, y = casebook.renewal(reference_data)
    assert_agrees(
        sqmc.loglik(model, y, proposal="bootstrap", n_particles=2**15, rng=1), -973.186, 0.01
    )


@pytest.mark.parametrize("read", [lambda folder: casebook.field(folder, 267), casebook.towns])
def test_field_and_towns_compile_and_agree_with_python(reference_data, read):
    program, _ = prepare(*read(reference_data))
    assert program.failure() is None and program.loops.checked.keys() == {MOVE, WEIGH}


def test_uncoupled_towns_never_interact(reference_data):
    model, _ = casebook.towns(reference_data, 4)
    assert len(Program(model).facts.groups) == 1
    assert Program(model.replace(coupling=0.0)).facts.groups[1] == (4, 5, 6, 7)


def test_a_thousand_components_move_and_are_weighed_as_numpy_would():
    model, generator = field(1000), np.random.default_rng(1)
    before, noise = generator.normal(size=(2, 1000, 5))
    y = np.where(generator.random(1000) < 0.1, np.nan, generator.poisson(2, 1000))
    evaluator = Evaluator(Program(model), [MOVE, WEIGH], 5)
    state = evaluator.draw(MOVE, 1, previous=before, noise=noise)
    factor = np.linalg.cholesky((1 - model.phi**2) * model.covariance())
    np.testing.assert_allclose(state, model.phi * before + factor @ noise, atol=1e-10)
    found = evaluator.evaluate(WEIGH, 1, state=state, y=y)[evaluator.structure.density_row]
    expected = stats.poisson(np.exp(model.mu + state.T[:, y == y])).logpmf(y[y == y])
    np.testing.assert_allclose(found, expected.sum(axis=1), rtol=1e-12)
    assert evaluator.arrays is None


def test_the_code_does_not_grow_with_the_dimension():
    small, large = (Program(field(n)).loops.code[WEIGH].driver for n in (90, 300))
    assert len(str(large.module())) < 1.5 * len(str(small.module()))


def test_a_larger_state_is_refused_before_any_work():
    class Vast(sqmc.Model):
        def initial(self):
            return Normal(np.zeros(1001))

        def transition(self, t, x):
            raise AssertionError

        observation = transition

    with pytest.raises(ValueError, match=r"state dimension.*1,?000"):
        Program(Vast())


def test_a_field_is_filtered_at_other_parameters_as_a_new_model_is():
    model = field(20)
    y, other = model.simulate(5, rng=1)[1], model.replace(reach=25.0, sigma=0.7)
    first, second = (sqmc.Likelihood(one, y, proposal="bootstrap") for one in (model, other))
    assert first({"reach": 25.0, "sigma": 0.7}, rng=1) == second(rng=1) != first(rng=1)


@pytest.mark.parametrize("name", ["solves", "indices", "branches", "a loop whose length varies"])
@pytest.mark.parametrize("size", [96, 1])
def test_a_graph_that_is_cut_into_pieces_computes_the_same(name, size, monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_COST", 0)
    monkeypatch.setattr(schedule, "_PIECE_SIZES", (size,))
    model = test_tracing.model_with(
        f"\n        unlike_any_other = {size}{test_tracing.FORMS[name]}"
    )
    program = test_tracing.assert_moves_as_in_python(model)
    assert program.loops.code[MOVE].driver.schedules[1].table.size


class Worked(Autoregression):
    """What it reads is worked out from its fields: by SciPy in a method, and into a dictionary."""

    def __post_init__(self):
        vars(self)["scales"] = {"noise": 2 * self.noise}

    def transition(self, t, x):
        return Normal(stats.norm.cdf(self.phi) * x, self.sigma)

    def observation(self, t, x):
        return Normal(x, self.scales["noise"])


def test_what_python_works_out_follows_each_unit_of_a_panel():
    y, phi, noise = np.random.default_rng(0).normal(size=(3, 6)), [-0.9, 0.1, 0.8], [0.2, 0.5, 1.0]
    exact = sum(
        sqmc.kalman_filter(
            sqmc.models.LinearGaussian(
                F=stats.norm.cdf(a), Q=0.36, H=1, R=4 * b**2, m0=0, P0=0.36 / (1 - a**2)
            ),
            own,
        ).loglik
        for a, b, own in zip(phi, noise, y, strict=True)
    )
    panel = sqmc.Panel(dict(enumerate(y)), phi=phi, noise=noise)
    assert_agrees(sqmc.loglik(Worked(), panel, proposal="bootstrap", rng=1), exact)
