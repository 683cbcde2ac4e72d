"""Both samplers keep the tail where a noise scale nears zero, or say that they cannot."""

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments import posterior_coverage
from experiments.posterior_coverage import Noisy
from sqmc.distributions import Normal, Uniform
from sqmc.inference.bayes.diagnostics import mean_error
from sqmc.inference.bayes.importance import sampler
from sqmc.inference.bayes.importance.state import State
from sqmc.inference.bayes.modes import find_mode
from sqmc.inference.bayes.problem import Inference

PRIORS = {"phi": Uniform(-1, 1), "s": Normal(0, 1), "o": Normal(0, 1)}
#: Student's law with 15 degrees of freedom passes this once in a thousand times.
LIMIT = 4.1


@pytest.fixture(scope="module")
def y():
    return Noisy(phi=0.8, s=0.6, o=0.7).simulate(80, rng=0)[1]


@pytest.fixture(scope="module")
def truth(y):
    priors = {"phi": stats.uniform(-1, 2), "s": stats.halfnorm(), "o": stats.halfnorm()}
    case = posterior_coverage.random_case(0)._replace(y=y, priors=priors)
    found = posterior_coverage.exact(case)
    assert (found.log_evidence, found.mean["o"]) == pytest.approx((-127.295, 0.552), abs=1e-3)
    return found


def assert_right(result, truth):
    assert result.warnings == ()
    for pairs in posterior_coverage.compare(result, truth).values():
        assert max(abs(error) for error, _ in pairs) < LIMIT


def test_posterior_keeps_the_textbook_model_s_tail(y, truth):
    result = sqmc.posterior(Noisy(), y, PRIORS, n_draws=2000, rng=1, workers=1)
    assert_right(result, truth)
    small = result.expectation(lambda draws: draws["o"] < 0.2)
    assert abs(small.value - 0.110) < 0.0005 + LIMIT * small.stderr < 0.02


def test_pmmh_keeps_it_too(y, truth):
    result = sqmc.pmmh(Noisy(), y, PRIORS, n_draws=1000, n_warmup=200, rng=1, workers=1)
    draws = result.posterior["o"]
    for values, mean in (draws, truth.mean["o"]), (1.0 * (draws < truth.low["o"]), 0.025):
        assert abs(values.mean() - mean) < 3.3 * mean_error(values) < mean


@pytest.mark.parametrize("number", [1, 2, 4])
def test_random_posteriors_with_vague_priors(number):
    case = posterior_coverage.random_case(number)
    result = sqmc.posterior(case.model, case.y, case.priors, n_draws=1000, rng=1, workers=1)
    assert_right(result, posterior_coverage.exact(case))


def test_a_spine_is_a_change_of_coordinates_with_the_right_jacobian(y):
    problem = Inference.checked(Noisy(), y, PRIORS, None, 0, "sqmc", "auto", 1, None)
    mode = find_mode(problem.objective, problem.prior, None, 1, problem.execution)
    spines = problem.spines(problem.objective, mode, 8, 1)
    assert 2 in [spine.coordinate for spine in spines]
    for spine in spines:
        for normals in 3 * np.random.default_rng(1).normal(size=(5, 1, 3)):
            back, log_jacobian = spine.straighten(spine.bend(normals))
            np.testing.assert_allclose(back, normals, atol=1e-9)
            slopes = (spine.bend(normals + 1e-7 * np.eye(3)) - spine.bend(normals)) / 1e-7
            assert log_jacobian.item() == pytest.approx(-np.linalg.slogdet(slopes)[1], abs=1e-4)


@pytest.mark.parametrize("call", [sqmc.posterior, sqmc.pmmh])
def test_runs_that_cannot_weigh_the_tail_are_warned_of(call, y):
    options = {"proposal": "bootstrap", "n_particles": 64, "n_draws": 20, "rng": 1, "workers": 1}
    options |= {"n_warmup": 0} if call is sqmc.pmmh else {}
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        call(Noisy(), y, PRIORS, **options)
    assert any("tail where o is below" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_an_old_checkpoint_is_right_or_is_warned_of(y, truth, tmp_path, monkeypatch):
    warned = []
    for seed in range(3):
        options = {"n_draws": 512, "rng": seed, "workers": 1, "checkpoint": tmp_path / str(seed)}
        with monkeypatch.context() as patch:
            patch.setattr(Inference, "spines", lambda *_: [])
            patch.setattr(sampler, "State", lambda *fields: State(*fields[:3]))
            sqmc.posterior(Noisy(), y, PRIORS, **options)
        result = sqmc.posterior(Noisy(), y, PRIORS, **options)
        warned.append(any("begun by an earlier sqmc" in one for one in result.warnings))
        assert warned[-1] or abs(result.mean["o"] - truth.mean["o"]) < LIMIT * result.mcse["o"]
    assert any(warned)


def test_dropping_light_draws_leaves_the_weights_unbiased(monkeypatch):
    monkeypatch.setattr(sampler, "_LIGHT", 2.0)  # So that many are dropped, and they matter.
    case = posterior_coverage.random_case(4)
    result = sqmc.posterior(case.model, case.y, case.priors, n_draws=1000, rng=1, workers=1)
    assert len(result.weights) % 256
    assert_right(result, posterior_coverage.exact(case))


def test_a_quantile_takes_functions_and_refuses_a_bad_probability():
    result = sqmc.posterior(Noisy(), [0.0], {"mu": Normal(0, 1)}, n_draws=1000, rng=1)
    sd = (1 + 1 / (1 + 1 / 0.75)) ** -0.5
    found = result.quantile(lambda draws: np.outer(draws["mu"], [1, 2]), 0.9)
    assert (abs(found.value - stats.norm.ppf(0.9, 0, [sd, 2 * sd])) < LIMIT * found.stderr).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.quantile("mu", 90)
