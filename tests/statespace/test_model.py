import dataclasses
import pickle
import sys

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc import models
from sqmc.distributions import Normal
from tests.cases import SIGMAS, Autoregression, Driven, SeesPrevious, Simulated, linear_gaussian


def test_a_model_is_a_frozen_keyword_only_dataclass():
    model = Autoregression(phi=0.5)
    assert dataclasses.is_dataclass(model)
    assert model.replace(sigma=2) == Autoregression(phi=0.5, sigma=2.0) != model
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.phi = 0.1
    with pytest.raises(TypeError, match="by name"):
        Autoregression(0.5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"phi": 1.0}, ValueError, "phi must lie strictly between -1 and 1"),
        ({"sigma": np.nan}, ValueError, "sigma must be finite"),
        ({"phi": "high"}, TypeError, "phi must be a single number"),
        ({"phi": [0.1, 0.2]}, TypeError, "phi must be a single number"),
        ({"sigam": 1.0}, TypeError, "Did you mean 'sigma'"),
        ({"sigam": 1.0}, ValueError, "Its parameters are: phi, sigma, noise"),
    ],
)
def test_bad_parameters_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        Autoregression().replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [[1, 2], [2, 1]]}, "Q must be symmetric and positive"),
        ({"R": [[1, 0.5], [0, 1]]}, "R must be symmetric"),
        ({"m0": [1, 2, 3]}, r"m0 has shape \(3,\)"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        linear_gaussian(2).replace(**changes)


def test_a_subclass_keeps_its_parents_bounds_with_a_new_default():
    class Persistent(Autoregression):
        phi = 0.99

    assert Persistent().phi == 0.99
    with pytest.raises(ValueError, match="between -1 and 1"):
        Persistent(phi=2)


def test_an_array_field_is_a_private_read_only_copy():
    push = np.zeros(3)
    model = Driven(push=push)
    push[0] = 1.0
    assert model.push[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        model.push[0] = 1.0


def test_a_covariate_must_have_a_row_a_step():
    model = Driven(push=np.zeros(3))
    with pytest.raises(ValueError, match="push has 3 rows, but y has 4"):
        sqmc.filter(model, np.zeros(4))
    with pytest.raises(ValueError, match="push has 3 rows, but the simulation has 2"):
        model.simulate(2)


@pytest.mark.parametrize("model", [Autoregression(), SeesPrevious(), Simulated()])
def test_simulated_shocks_are_independent_standard_normals(model):
    x, y = model.simulate(5000, rng=1)
    carried = 0.7 * x[:-1] if isinstance(model, SeesPrevious) else 0.0
    shocks, errors = (x[1:] - 0.8 * x[:-1]) / 0.6, (y[1:] - x[1:] + carried) / 0.5
    for normals in shocks, errors:
        assert stats.kstest(normals, "norm").pvalue > 2 * stats.norm.sf(SIGMAS)
    assert abs(np.corrcoef(shocks, errors)[0, 1]) < SIGMAS / np.sqrt(len(shocks))


def test_simulate_shapes_and_seeds():
    model = models.StochasticVolatility()
    assert [part.shape for part in model.simulate(3, rng=1)] == [(3,), (3,)]
    assert [part.shape for part in linear_gaussian(3).simulate(1, rng=1)] == [(1, 3), (1, 3)]
    np.testing.assert_array_equal(model.simulate(9, rng=4), model.simulate(9, rng=4))
    assert not np.array_equal(model.simulate(9, rng=4), model.simulate(9, rng=5))
    with pytest.raises(ValueError, match="n_steps must be at least 1"):
        model.simulate(0)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are worked out at once")
def test_an_annotation_may_name_what_only_a_type_checker_imports():
    class Typed(sqmc.Model):
        scales: NDArray[np.float64] = (1.0, 2.0)  # noqa: F821
        spare: ArrayLike | None = None  # noqa: F821
        mean: float = 1

        def initial(self) -> Law:  # noqa: F821
            return Normal(self.mean, self.scales[0])

        def transition(self, t: int, x: State) -> Law:  # noqa: F821
            return Normal(x, self.scales[0])

        def observation(self, t: int, x: State) -> Law:  # noqa: F821
            return Normal(x, self.scales[1])

    assert type(Typed().mean) is float and Typed().spare is None
    assert Typed().simulate(3, rng=1)[1].shape == (3,)
