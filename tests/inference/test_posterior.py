"""`posterior` against exact answers.

An error from eight replicates or more passes 5.5 at most once in a thousand times.
"""

import concurrent.futures
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments.benchmark_pmmh import PRIORS as VOLATILITY_PRIORS
from experiments.evidence_coverage import PROBLEMS, Factor, exact
from sqmc.distributions import MvNormal, Normal, StudentT, Uniform
from sqmc.inference.bayes.importance import sampler
from sqmc.inference.bayes.marginals import log_masses
from sqmc.inference.bayes.priors import Prior
from sqmc.maths import cos
from sqmc.models import LinearGaussian, MultivariateSV, PoissonAR, StochasticVolatility
from tests.inference.test_checkpoint import SOURCE, load
from tests.inference.test_pmmh import PRIORS, Noisy, Y, exact_moments

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = {"n_draws": 512, "rng": 1, "workers": 1}
NOTHING = [np.nan] * 2
LIMIT = 5.5


def assert_near(estimate, truth, precision):
    assert np.all(np.abs(estimate.value - truth) < LIMIT * estimate.stderr)
    assert np.all(estimate.stderr < precision)


def same(first, second):
    return first.to_pandas().equals(second.to_pandas()) and (
        first.log_evidence.value == second.log_evidence.value
    )


@pytest.fixture(scope="module")
def small():
    return sqmc.posterior(Noisy(), Y, PRIORS, **SMALL)


def test_pound_dollar_with_its_funnel(reference_data):
    y = sqmc.read_series(reference_data / "gbpusd_1981_85.csv", demean=True)
    result = sqmc.posterior(
        StochasticVolatility(), y, VOLATILITY_PRIORS, **SMALL | {"n_draws": 4000}
    )
    assert result.warnings == ()
    assert_near(result.log_evidence, -926.2539, 0.01)
    assert_near(result.expectation("mu"), -0.8765, 0.005)
    assert_near(result.expectation("sigma"), 0.15749, 0.0005)
    assert_near(result.expectation(lambda draws: (draws["mu"] + 0.8765) ** 2), 0.352**2, 0.008)
    assert_near(result.expectation(lambda draws: draws["phi"] > 0.995), 0.0244, 0.003)


@pytest.mark.parametrize(
    ("name", "proposal"),
    [("funnel", "auto"), ("two modes", "bootstrap"), ("prior in conflict", "auto")],
)
def test_hard_posteriors_and_their_evidence(name, proposal):
    problem, truth = PROBLEMS[name], exact(name, 200)
    options = SMALL | {"n_draws": 1000, "proposal": proposal}
    result = sqmc.posterior(Factor(), problem.y, problem.priors, **options)
    assert result.warnings == () and len(result.modes) == 1 + (name == "two modes")
    assert_near(result.log_evidence, truth.log_evidence, 0.04)
    for key, mean in truth.mean.items():
        assert_near(result.expectation(key), mean, 0.06 * result.sd[key])


class Wave(Factor):
    frequency: float = 0.5
    root: float = 1.0

    def observation(self, t, x):
        return Normal(0.3 * x + cos(self.frequency * t) + self.root * self.root, 0.7)


def test_modes_are_found_among_many_lesser_peaks_and_too_many_are_warned_of():
    y = Wave(frequency=2.1).simulate(40, rng=1)[1]
    priors = {"frequency": Uniform(0, np.pi), "root": Normal(0, 1)}
    result = sqmc.posterior(Wave(), y, priors, **SMALL)
    assert (
        result.warnings == () and abs(result.mean["frequency"] - 2.1) < 4 * result.sd["frequency"]
    )
    assert_near(result.expectation(lambda draws: draws["root"] < 0), 0.5, 0.02)
    with pytest.warns(sqmc.ReliabilityWarning, match="still finding modes"):
        sqmc.posterior(Wave(), y, {"frequency": Uniform(0, 13 * np.pi)}, **SMALL)


def test_an_improper_posterior_is_warned_of():
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        sqmc.posterior(Noisy(), NOTHING, {"phi": lambda phi: -np.log1p(-phi * phi)}, **SMALL)
    assert any("may be improper" in str(one.message) for one in caught)


def test_a_narrow_mode_far_from_the_start_is_found_under_a_vague_prior():
    y = Factor(loading=3.0).simulate(400, rng=1)[1]
    result = sqmc.posterior(Factor(), y, {"loading": Normal(0, 100)}, **SMALL)
    assert_near(result.expectation(lambda draws: draws["loading"] < 0), 0.5, 0.02)


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_few_particles_give_the_exact_posterior_of_parameters_and_states():
    options = SMALL | {"n_draws": 1000, "n_paths": 1000, "proposal": "bootstrap", "n_particles": 8}
    result, moments = sqmc.posterior(Noisy(), Y, PRIORS, **options), exact_moments()
    assert result.loglik_sd > 0.4  # Enough to show a sampler that is not exact.
    for name, mean in zip(PRIORS, moments, strict=False):
        assert_near(result.expectation(name), mean, 0.02)
    states = np.hstack([result.paths[..., 0], result.paths[..., 0] ** 2])
    errors = states.std(axis=0) * np.sqrt(1 / 1000 + 1 / result.effective_size)
    assert (np.abs(states.mean(axis=0) - moments[2:]) < 4 * errors).all()


def test_with_no_data_the_posterior_is_the_prior_and_the_evidence_is_one():
    priors = {"mu": StudentT(5, 100, 0.01), "phi": Normal(0.9, 1), "sigma": Normal(-1, 2)}
    result = sqmc.posterior(StochasticVolatility(), NOTHING, priors, **SMALL | {"n_draws": 1000})
    assert_near(result.log_evidence, 0.0, 0.02)  # The bounds cut two priors, which are rescaled.
    assert_near(result.expectation("phi"), stats.truncnorm(-1.9, 0.1, 0.9).mean(), 0.01)
    law = stats.truncnorm(0.5, np.inf, -1, 2)
    assert stats.kstest(result.draws["sigma"], law.cdf).pvalue > 1e-3
    values, heights = result._prior_curves["sigma"]
    np.testing.assert_allclose(heights, law.pdf(values), rtol=1e-9)


def test_a_joint_prior_with_edges():
    def log_prior(params):
        return np.log(2) if 0 < params["phi"] < params["scale"] < 1 else -np.inf

    result = sqmc.posterior(Noisy(), NOTHING, log_prior, **SMALL | {"n_draws": 1000})
    assert_near(result.log_evidence, 0.0, 0.03)
    assert_near(result.expectation("scale"), 2 / 3, 0.01)


def test_a_covariance_matrix_follows_its_wishart_prior():
    eye, scale = np.eye(2), np.array([[1.0, 0.6], [0.6, 2.0]])
    model = LinearGaussian(F=0 * eye, Q=eye, H=eye, R=eye, m0=[0, 0], P0=eye)
    result = sqmc.posterior(model, [NOTHING], {"R": stats.wishart(5, scale)}, **SMALL)
    assert result.draws["R"].shape == (512, 2, 2) and result.mcse["R"].shape == (2, 2)
    assert list(result.summary().index) == ["R[0,0]", "R[1,0]", "R[1,1]"]
    assert_near(result.expectation("R"), 5 * scale.ravel(), 0.3)
    assert_near(result.log_evidence, 0.0, 0.02)


def test_the_mass_that_bounds_leave_a_dependent_prior():
    model = MultivariateSV(mu=np.zeros(3))
    cov = np.eye(3) / 2 + 0.5
    priors = {"correlation": Uniform(-1, 1), "sigma": MvNormal(0.0, cov), "phi": Normal(50, 1)}
    masses = log_masses(Prior(model, priors, None), 8, 1)
    # Correlation matrices of size 3 fill pi^2 / 16 of the cube, and the orthant has mass 1 / 4.
    for name, truth in {"correlation": np.pi**2 / 16, "sigma": 1 / 4}.items():
        assert_near(sqmc.confidence_interval(np.exp(masses[name])), truth, 0.002)
    assert np.isnan(masses["phi"]).all()


def test_whole_arrays_of_points_have_the_priors_of_single_ones():
    model = MultivariateSV(mu=np.zeros(3))
    priors = {
        "mu": MvNormal(1.0, np.eye(3) + 0.3),
        "phi": [Uniform(0, 0.9), Normal(0, 1), stats.beta(2, 3)],
        "sigma": stats.halfcauchy(),
        "correlation": Normal(0, 0.5),
    }
    counts = PoissonAR(z=np.ones((3, 2)))
    for prior in Prior(model, priors, None), Prior(counts, {"beta": stats.weibull_max(2)}, None):
        size = len(prior.space.labels)
        points = (
            np.random.default_rng(1).normal(size=(60, size)) * np.geomspace(1, 900, 60)[:, None]
        )
        singly = np.array([prior.log_density(point) for point in points])
        assert np.isinf(singly).any() and np.isfinite(singly).sum() > 10
        np.testing.assert_allclose(prior.log_densities(points), singly, rtol=1e-10)
        for name, values in prior.values(points).items():
            singly = [prior.space.constrain(point)[0][name] for point in points[:20]]
            np.testing.assert_allclose(values[:20], singly, rtol=1e-12)


def test_a_panel_s_evidence_is_the_integral_of_its_units_likelihoods():
    units, law = [Y[:4], Y[4:]], stats.norm(0, 1)

    def density(mu):
        logliks = [sqmc.kalman_filter(Factor(mu=mu), unit).loglik for unit in units]
        return np.exp(sum(logliks)) * law.pdf(mu)

    result = sqmc.posterior(Factor(), sqmc.Panel(units), {"mu": law}, **SMALL)
    assert_near(result.log_evidence, np.log(0.25 * sum(map(density, np.arange(-4, 4, 0.25)))), 0.01)


def test_runs_that_are_too_noisy_are_owned_up_to():
    options = SMALL | {"n_draws": 256, "n_particles": 2, "proposal": "bootstrap"}
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        result = sqmc.posterior(Noisy(), np.tile(Y, 5), {"phi": Uniform(-1, 1)}, **options)
    assert result.warnings == tuple(str(one.message) for one in caught)
    assert "larger n_particles" in result.warnings[0] and "Use pmmh" in result.warnings[1]
    assert result.log_evidence.warnings == result.warnings


def test_a_mean_that_does_not_exist_is_warned_of():
    with pytest.warns(sqmc.ReliabilityWarning, match="of sigma, which may not exist"):
        result = sqmc.posterior(StochasticVolatility(), NOTHING, {"sigma": stats.levy()}, **SMALL)
    assert_near(result.expectation(lambda draws: draws["sigma"] < 1), stats.levy.cdf(1), 0.02)


def test_nan_is_an_error_that_shows_the_parameters():
    with pytest.raises(sqmc.ModelError, match=r"NaN for Noisy\(phi=0.5, scale=-"):
        sqmc.posterior(Noisy(), Y[:1], {"scale": Normal(0.5, 1)}, **SMALL)


def test_the_tables_agree_with_the_draws(small):
    assert small.draws["phi"].shape == (512,) and small.model.phi == 0.5
    assert list(small.to_pandas()) == ["draw", "phi", "scale"]
    row, phi = small.summary().loc["phi"], small.draws["phi"]
    assert [row["mean"], row["sd"], row["mcse_mean"]] == pytest.approx(
        [small.mean["phi"], small.sd["phi"], small.expectation("phi").stderr]
    )
    expected = [phi.mean(), phi.std(), np.median(phi)]
    assert row[["mean", "sd", "q0.5"]].tolist() == pytest.approx(expected, abs=row["sd"] / 512**0.5)
    assert str(small).endswith(str(small.log_evidence))
    with pytest.raises(ValueError, match="They are phi, scale"):
        small.expectation("rho")
    with pytest.raises(ValueError, match="draw first"):
        small.expectation(lambda draws: draws["phi"].mean())


def test_arviz_reads_the_result(small):
    pytest.importorskip("arviz")
    np.testing.assert_array_equal(small.to_arviz().posterior["phi"], small.draws["phi"][None])


def test_a_pickle_opens_even_without_the_model_s_class(small, monkeypatch):
    stored = pickle.dumps(small)
    assert type(pickle.loads(stored).model) is Noisy
    monkeypatch.delattr("tests.inference.test_pmmh.Noisy")
    for opened in pickle.loads(stored), pickle.loads(pickle.dumps(small)):
        assert opened.model is None and opened.summary().equals(small.summary())


def test_where_the_runs_are_made_changes_nothing(small, capsys):
    assert same(sqmc.posterior(Noisy(), Y, PRIORS, **SMALL | {"workers": 2}, progress=True), small)
    printed = capsys.readouterr()
    assert "512/512" in printed.err and not printed.out
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert same(sqmc.posterior(Noisy(), Y, PRIORS, **SMALL, executor=pool), small)


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_a_stopped_run_continues_bit_for_bit(small, tmp_path, monkeypatch):
    path, loglik, calls = tmp_path / "run.ckpt", sampler.Target.loglik, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) in (300, small.n_evaluations - 100):
            raise KeyboardInterrupt
        return loglik(*arguments)

    def run(**changes):
        return sqmc.posterior(Noisy(), Y, PRIORS, **SMALL | changes, checkpoint=path)

    monkeypatch.setattr(sampler.Target, "loglik", counted)
    monkeypatch.setattr(sampler, "_ROUND_SECONDS", 0.0)
    with pytest.raises(KeyboardInterrupt):
        run()
    partial = run(rng=None)
    assert partial.interrupted and "of 512 draws. Run again" in partial.warnings[0]
    assert same(run(), small) and len(calls) <= small.n_evaluations + 2
    before = path.read_bytes()
    with pytest.raises(ValueError, match="changed: the seed"):
        run(rng=2)
    with pytest.raises(ValueError, match="not a pmmh checkpoint"):
        sqmc.pmmh(Noisy(), Y, PRIORS, checkpoint=path)
    assert path.read_bytes() == before


def test_stored_formats_still_open(tmp_path):
    # Both fixtures were written by this call with 256 draws. Never write them again.
    path = shutil.copy(FIXTURES / "posterior-checkpoint-1.bin", tmp_path)
    before = pickle.loads((FIXTURES / "posterior-result-1.pickle").read_bytes())
    result = sqmc.posterior(load(tmp_path, SOURCE), Y, PRIORS, n_draws=512, checkpoint=path)
    assert (result.seed, result.n_evaluations) == (1, before.n_evaluations + 256)
    np.testing.assert_allclose(result.weighted_draws["phi"][:9], before.weighted_draws["phi"][:9])
    for one in before, result:
        assert_near(one.expectation("phi"), exact_moments()[0], 0.02)


def test_a_checkpoint_with_spines_continues(tmp_path):
    # The fixture was written by this call with 256 draws. Never write it again.
    path = shutil.copy(FIXTURES / "posterior-checkpoint-2.bin", tmp_path)
    result = sqmc.posterior(load(tmp_path, SOURCE), Y, PRIORS, n_draws=512, checkpoint=path)
    assert (result.seed, result.n_evaluations) == (1, 1024)
    assert result.weighted_draws["phi"][:2] == pytest.approx([0.7601646461, 0.7872103911])
    assert_near(result.expectation("phi"), exact_moments()[0], 0.02)


@pytest.mark.parametrize(
    "options", [{"n_draws": 0}, {"n_particles": 0.5}, {"n_paths": 4001}, {"free": ["phi"]}], ids=str
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sqmc.posterior(Noisy(), Y, PRIORS, **options)
