"""Particle MCMC against exact posteriors. Tolerances are four Monte Carlo errors."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments.benchmark_epidemics import WeeklySIR, weekly_reports
from sqmc.distributions import Beta, InverseGamma, Normal, Uniform
from sqmc.filtering.solvers import piloted
from sqmc.inference.bayes.chains import MetropolisHastings
from sqmc.inference.bayes.diagnostics import mean_error
from sqmc.inference.bayes.moves import Moves
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.tuning import adaptation_times
from sqmc.inference.estimator import Estimator
from sqmc.inference.objective import Objective
from sqmc.models import LinearGaussian, StochasticVolatility

pytestmark = pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")

MISSING = [np.nan] * 2
SHORT = {"n_draws": 30, "n_warmup": 20, "n_chains": 2, "rng": 1, "workers": 1}


class Noisy(sqmc.Model):
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    scale: float = 0.7

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(self.phi * x, 1.0)

    def observation(self, t, x):
        return Normal(x, self.scale)


Y = np.array([0.4, 1.9, 2.3, 0.6, -0.8, -2.6, -1.1, -1.5, 0.9, 2.2])
PRIORS = {"phi": Uniform(-1, 1), "scale": stats.gamma(8, scale=0.1)}


def assert_mean(draws, expected, slack=0.0):
    assert abs(draws.mean() - expected) < 4 * mean_error(draws) + slack


def exact_moments():
    """Return posterior means by the midpoint rule: of phi, scale, the states and their squares."""
    steps, rows, log_weights = np.arange(len(Y)), [], []
    scales = np.arange(0.02, 3, 0.04)[:, None, None]
    for phi in np.arange(-0.98, 1, 0.04):
        root = np.tril(phi ** np.abs(steps[:, None] - steps))
        prior = root @ root.T
        precisions = np.linalg.inv(prior + scales**2 * np.eye(len(Y)))
        log_weights.append((np.linalg.slogdet(precisions)[1] - precisions @ Y @ Y) / 2)
        log_weights[-1] += PRIORS["scale"].logpdf(scales.ravel())
        means = prior @ precisions @ Y
        squares = means**2 + np.einsum("nii->ni", prior - prior @ precisions @ prior)
        rows.append(np.column_stack([np.full(len(scales), phi), scales.ravel(), means, squares]))
    return np.average(np.vstack(rows), axis=0, weights=np.exp(np.ravel(log_weights)))


@pytest.fixture(scope="module")
def short():
    return sqmc.pmmh(Noisy(), Y, PRIORS, **SHORT, n_paths=30)


def test_pound_dollar_with_the_defaults(reference_data):
    y = np.loadtxt(reference_data / "gbpusd_1981_85.csv", delimiter=",", skiprows=1, usecols=1)
    priors = {
        "mu": Normal(0, 10),
        "phi": sqmc.Rescaled(Beta(20, 1.5), -1, 1),
        "sigma": sqmc.SquareRoot(InverseGamma(2.5, 0.025)),
    }
    result = sqmc.pmmh(StochasticVolatility(), y - y.mean(), priors, rng=1)
    assert result.warnings == () and result.summary()["r_hat"].max() < 1.01
    assert_mean(result.posterior["phi"], 0.978, slack=0.0005)  # The references are rounded.
    assert_mean(result.posterior["sigma"], 0.157, slack=0.0005)


@pytest.mark.parametrize(("proposal", "n_particles"), [("bootstrap", 8), ("twisted", 2)])
def test_few_particles_give_the_exact_posterior_of_parameters_and_states(proposal, n_particles):
    noisy = proposal == "bootstrap"
    sizes = {"n_draws": 3000 if noisy else 600, "n_warmup": 200, "n_chains": 2, "n_paths": 600}
    options = {"proposal": proposal, "n_particles": n_particles, "rng": 2, "workers": 1}
    result, exact = sqmc.pmmh(Noisy(), Y, PRIORS, **sizes, **options), exact_moments()
    assert result.loglik_sd > 0.5 or not noisy  # Enough to show a sampler that is not exact.
    states = result.paths[..., 0].transpose(2, 0, 1)
    for draws, mean in zip([*result.posterior.values(), *states, *states**2], exact, strict=True):
        assert_mean(draws, mean)


def test_with_no_data_the_posterior_is_the_prior():
    laws = {
        "mu": (stats.t(3, 100, 0.01), stats.t(3, 100, 0.01)),
        "phi": (Uniform(0.4, 0.45), stats.uniform(0.4, 0.05)),
        "sigma": (Normal(0, 2), stats.halfnorm(0, 2)),  # Cut to the model's bounds.
    }
    priors = {name: given for name, (given, _) in laws.items()}
    options = {"n_draws": 1500, "n_warmup": 300, "n_chains": 2, "rng": 3, "workers": 1}
    result = sqmc.pmmh(StochasticVolatility(), MISSING, priors, **options)
    assert result.summary()["ess_bulk"].min() > 400 and not result.loglik.any()
    for name, (_, law) in laws.items():
        for level in (0.05, 0.5, 0.9):
            assert_mean(1.0 * (law.cdf(result.posterior[name]) < level), level)


def test_a_joint_prior_with_edges_and_the_model_s_own_checks_both_cut_the_posterior():
    class Ordered(Noisy):
        def __post_init__(self):
            if self.phi > self.scale:
                raise ValueError("phi must be the smaller.")

    def log_prior(params):
        return 0.0 if params["phi"] > 0 and params["scale"] < 1 else -np.inf

    options = {"n_draws": 1500, "n_warmup": 300, "n_chains": 2, "rng": 4, "workers": 1}
    result = sqmc.pmmh(Ordered(), MISSING, log_prior, **options)
    assert_mean(result.posterior["phi"], 1 / 3)
    assert mean_error(result.posterior["phi"]) < 0.025  # Else the chains have hardly moved.
    assert_mean(result.posterior["scale"], 2 / 3)


def test_a_covariance_matrix_follows_its_wishart_prior():
    eye, scale = np.eye(2), np.array([[1.0, 0.6], [0.6, 2.0]])
    model = LinearGaussian(F=0 * eye, Q=eye, H=eye, R=eye, m0=[0, 0], P0=eye)
    options = {"n_draws": 600, "n_warmup": 150, "n_chains": 2, "rng": 5, "workers": 1}
    result = sqmc.pmmh(model, [MISSING], {"R": stats.wishart(5, scale)}, **options)
    assert list(result.summary().index) == ["R[0,0]", "R[1,0]", "R[1,1]"]
    for index in np.ndindex(2, 2):
        assert_mean(result.posterior["R"][:, :, *index], 5 * scale[index])


def test_a_zero_likelihood_is_a_rejection():
    class Boxed(Noisy):
        def observation(self, t, x):
            return Uniform(-self.scale, self.scale)

    options = {"n_draws": 1000, "n_warmup": 200, "n_chains": 2, "rng": 6, "workers": 1}
    result = sqmc.pmmh(Boxed(), Y, {"scale": stats.pareto(2)}, proposal="bootstrap", **options)
    assert result.posterior["scale"].min() >= 2.6
    assert_mean(result.posterior["scale"], stats.pareto(2 + len(Y), scale=2.6).mean())


def test_nan_is_an_error_that_shows_the_parameters():
    with pytest.raises(sqmc.ModelError, match=r"NaN for Noisy\(phi=0.5, scale=-"):
        sqmc.pmmh(Noisy(), Y[:1], {"scale": Normal(0.5, 1)}, rng=7)
    with pytest.raises(ValueError, match="log prior is nan at"):
        sqmc.pmmh(Noisy(), Y, lambda params: np.log(params["scale"] - 1), rng=7)
    with pytest.raises(ValueError, match="prior is zero at the start"):
        sqmc.pmmh(Noisy(), Y, lambda params: -np.inf)
    with pytest.raises(TypeError, match="must return a log density"):
        sqmc.pmmh(Noisy(), Y, lambda params: None)


def test_an_overflow_far_beyond_the_posterior_is_only_a_rejection():
    model, y = StochasticVolatility(), np.tile(Y, 3)[:, None]
    prior = Prior(model, {"sigma": stats.halfcauchy()}, None)
    estimator = Estimator.checked(model, y, 64, "sqmc", "bootstrap")
    objective, far = Objective(estimator, prior.space), np.array([9.0])
    with pytest.raises(sqmc.ModelError, match="NaN"):
        objective.logliks(far, 64, [1])
    moves = dataclasses.replace(Moves.around(far, np.array([[0.01]])), share=1.0)
    start = np.array([-1.0])
    row = np.array([*objective.logliks(start, 64, [1]), prior.log_density(start), 0, 1, *start])
    assert (MetropolisHastings(objective, prior, moves, 64, 1).step(row, 0, 1) == row).all()


def test_the_pilot_goes_on_past_sizes_that_are_hopeless():
    options = SHORT | {"n_draws": 1, "n_warmup": 0, "proposal": "bootstrap"}
    result = sqmc.pmmh(Noisy(scale=0.02), Y, {"phi": Uniform(-1, 1)}, **options)
    assert result.n_particles >= 256 and result.loglik_sd < 2


def test_the_pilot_gives_a_noisier_likelihood_more_particles():
    y, priors = np.tile(Y, 10), {"phi": Uniform(-1, 1)}
    twisted, plain = (
        sqmc.pmmh(Noisy(), y, priors, proposal=name, **SHORT) for name in ("twisted", "bootstrap")
    )
    assert (twisted.proposal, twisted.n_particles) == ("twisted", 8)
    assert plain.n_particles >= 32 and 0.2 < plain.loglik_sd < 1.3
    with pytest.warns(sqmc.ReliabilityWarning, match="will stick"):
        sqmc.pmmh(Noisy(), y, priors, proposal="bootstrap", n_particles=4, **SHORT)


def test_a_simulator_s_start_up_fits_few_proposals(monkeypatch):
    model, fits = WeeklySIR(), []
    fit = piloted.fit_mixture
    monkeypatch.setattr(piloted, "fit_mixture", lambda *given: fits.append(1) or fit(*given))
    priors = {"beta": stats.lognorm(0.5, scale=15), "rho": Beta(2, 2)}
    options = SHORT | {"n_draws": 10, "n_warmup": 0}
    result = sqmc.pmmh(model, weekly_reports(model), priors, **options)
    # Each fit costs a hundred runs, and the search and the pilot visit hundreds of points.
    assert 0 < len(fits) < 30 and result.loglik_sd < 1 and result.accepted.any()


def test_the_hastings_correction_is_that_of_the_law_drawn_from():
    rng = np.random.default_rng(8)
    draws = np.exp(rng.normal(size=(2000, 2)) / 2) @ [[1, 0.5], [0, 1]]
    moves = Moves.around(np.zeros(2), np.eye(2)).refitted(draws, 2000, share=1.0)
    proposals = [moves.propose(np.ones(2), rng) for _ in range(6000)]
    # Weighted by the correction, any two densities have the same mass.
    points, weights = np.array([one[0] for one in proposals]), np.exp([one[1] for one in proposals])
    first, second = (stats.multivariate_normal(mean, 0.05).pdf(points) for mean in ([1, 1], [2, 3]))
    assert len(moves.weights) == 5
    assert_mean((weights * (first - second))[None], 0.0)


@pytest.mark.parametrize("n_warmup", [0, 9, 10, 39, 40, 500, 10_000])
def test_adaptation_ends_with_the_warm_up(n_warmup):
    times = adaptation_times(n_warmup)
    assert times == sorted(set(times)) and times[-1:] == [n_warmup] * (n_warmup >= 10)


def test_a_short_run_is_warned_of_and_its_seed_repeats_it():
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        first = sqmc.pmmh(Noisy(), Y, PRIORS, n_draws=3, n_warmup=0)
    assert first.warnings == tuple(str(one.message) for one in caught)
    assert "R-hat" in first.warnings[-2] and "effective sample size" in first.warnings[-1]
    again = sqmc.pmmh(Noisy(), Y, PRIORS, n_draws=3, n_warmup=0, rng=first.seed)
    assert again.to_pandas().equals(first.to_pandas())
    assert len(set(first.posterior["phi"][:, 0])) == 4


def test_the_result_s_tables_agree_with_its_draws(short):
    table, phi = short.to_pandas(), short.posterior["phi"]
    assert list(table) == ["chain", "draw", "phi", "scale", "loglik"]
    assert table.query("chain == 1 and draw == 7")["phi"].item() == phi[1, 7]
    row = short.summary().loc["phi"]
    expected = [phi.mean(), phi.std(ddof=1), *np.quantile(phi, [0.025, 0.5, 0.975])]
    assert row.tolist()[:5] == pytest.approx(expected)
    assert (short.accepted[:, 1:] == (np.diff(phi) != 0)).all()
    assert str(short).splitlines()[2].split()[-1] == f"{row['r_hat']:.3f}"


def test_progress_goes_to_standard_error_and_results_can_be_pickled(short, capsys):
    shown = sqmc.pmmh(Noisy(), Y, PRIORS, **SHORT, progress=True)
    printed = capsys.readouterr()
    assert "100/100" in printed.err and not printed.out
    assert pickle.loads(pickle.dumps(shown)).to_pandas().equals(short.to_pandas())


def test_arviz_reads_the_result(short):
    arviz = pytest.importorskip("arviz")
    data = short.to_arviz()
    np.testing.assert_array_equal(data.posterior["phi"], short.posterior["phi"])
    np.testing.assert_array_equal(data.posterior["states"], short.paths)
    np.testing.assert_array_equal(data.sample_stats["accepted"], short.accepted)
    theirs = float(arviz.rhat(data, var_names=["scale"])["scale"])
    assert theirs == pytest.approx(short.summary().loc["scale", "r_hat"])


@pytest.mark.parametrize(
    "options",
    [
        {"n_draws": 0},
        {"n_warmup": -1},
        {"n_chains": 0},
        {"n_particles": 0.5},
        {"n_paths": 2001},
        {"proposal": "best"},
        {"checkpoint": 3},
        {"free": ["phi"]},
        {"executor": 2},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sqmc.pmmh(Noisy(), Y, PRIORS, **options)
