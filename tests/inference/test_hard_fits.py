"""Fits by the corrected approximation, on simulators, with several maxima, and with none."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import sqmc
from experiments import published_models, reference
from experiments.benchmark_fit import MAXIMA
from sqmc.distributions import Independent, MvNormal, Normal, PointMass, Poisson
from sqmc.inference.estimator import Estimator
from sqmc.maths import exp, sqrt
from sqmc.models import LocalLevel, PoissonAR, StochasticVolatility

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def test_polio_reaches_the_exact_maximum_and_not_the_approximations(reference_data):
    model, y = PoissonAR(z=reference.CASES["polio"].model.z), reference.read("polio")
    for seed in range(3):
        table = sqmc.fit(model, y, rng=seed).columns()
        assert (np.abs(table["estimate"] - MAXIMA["polio"]) < 0.05 * table["stderr"]).all()


def test_a_poor_approximation_is_corrected():
    # With sparse counts and a wide state, the Gaussian approximation's maximum is far off.
    model = PoissonAR(z=np.ones(150), beta=-2.0, phi=0.3, sigma=2.0)
    y = model.simulate(150, rng=1)[1]
    result = sqmc.fit(model, y, ["beta", "sigma"], rng=1)
    nodes = np.linspace(-14, 14, 281)

    def loss(values):
        beta, sigma = values
        moves = 0.1 * stats.norm.pdf(nodes, 0.3 * nodes[:, None], sigma)
        law, total = 0.1 * stats.norm.pdf(nodes, 0, sigma / np.sqrt(0.91)), 0.0
        for chances in stats.poisson.pmf(y[:, None], np.exp(beta + nodes)):
            total += np.log(law @ chances)
            law = law * chances / (law @ chances) @ moves
        return -total

    table = result.columns()
    exact = optimize.minimize(loss, table["estimate"], method="BFGS", tol=1e-3)
    assert result.converged
    assert (np.abs(table["estimate"] - exact.x) < 0.12 * table["stderr"]).all()
    assert result.loglik.value == pytest.approx(-exact.fun, abs=0.02 + 4 * result.loglik.stderr)


@pytest.mark.parametrize("size", [1, 2])
def test_the_approximation_is_exact_for_a_linear_model_wherever_it_starts(size):
    eye = np.eye(size)
    first = sqmc.models.LinearGaussian(F=eye / 2, Q=eye, H=eye, R=eye, m0=np.ones(size), P0=eye)
    y = first.simulate(30, rng=1)[1]
    y[4] = np.nan
    estimator = Estimator.checked(first, y, 16, "sqmc", "twisted")
    anchor = estimator.anchor_at(estimator.plan(), reuse=True)
    for model in first, first.replace(F=eye / 3 - 0.2, R=eye / 100, m0=np.full(size, -1.0)):
        exact = sqmc.kalman_filter(model, y).loglik
        assert estimator.approximation(model, anchor) == pytest.approx(exact, abs=1e-6)


def test_a_likelihood_depends_on_its_arguments_and_not_on_earlier_calls():
    model = StochasticVolatility()
    likelihood = sqmc.Likelihood(model, model.simulate(50, rng=1)[1], n_particles=16)
    first = likelihood({"phi": 0.5}, rng=1)
    likelihood({"phi": 0.99, "mu": 3.0}, rng=1)
    assert likelihood({"phi": 0.5}, rng=1) == first


def test_the_outbreak_from_a_rough_start():
    model, y, _ = published_models.outbreak()
    result = sqmc.fit(model.replace(beta=1.5, gamma=0.4, reporting=0.9), y, rng=1)
    assert result.converged
    # An ordinary filter finds nothing higher, half a standard error out along any principal axis.
    options = {"proposal": "bootstrap", "n_particles": 4096, "n_replicates": 8, "rng": 1}
    centre, estimates = sqmc.loglik(result.model, y, **options), result.columns()["estimate"]
    for step in np.linalg.cholesky(result.covariance).T / 2:
        for values in estimates + step, estimates - step:
            there = model.replace(**dict(zip(result.labels, values, strict=True)))
            other = sqmc.loglik(there, y, **options)
            assert other.value < centre.value + 3 * np.hypot(centre.stderr, other.stderr)


class TwoFactors(sqmc.Model):
    mu: float = 0.0
    slow: float = sqmc.param(0.95, bounds=(-1, 1))
    fast: float = sqmc.param(0.5, bounds=(-1, 1))
    slow_sd: float = sqmc.param(0.2, bounds=(0, None))
    fast_sd: float = sqmc.param(0.3, bounds=(0, None))

    def initial(self):
        return Independent(
            Normal(0.0, self.slow_sd / sqrt(1 - self.slow**2)),
            Normal(0.0, self.fast_sd / sqrt(1 - self.fast**2)),
        )

    def transition(self, t, x):
        return Independent(
            Normal(self.slow * x[0], self.slow_sd), Normal(self.fast * x[1], self.fast_sd)
        )

    def observation(self, t, x):
        return Normal(0.0, exp((self.mu + x[0] + x[1]) / 2))


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_two_volatility_factors_do_at_least_as_well_as_one(reference_data):
    result = sqmc.fit(TwoFactors(), reference.read("pound/dollar"), rng=1)
    assert not any("time" in warning for warning in result.warnings)
    assert result.loglik.value > -918.652633 - 4 * result.loglik.stderr


class Drownings(sqmc.Model):
    population: np.ndarray = sqmc.covariate()
    warmth: np.ndarray = sqmc.covariate()
    beta: float = 0.0
    level_sd: float = sqmc.param(0.1, bounds=(0, None))
    slope_sd: float = sqmc.param(0.01, bounds=(0, None))

    def initial(self):
        return Independent(Normal(0.0, 10.0), Normal(0.0, 1.0))

    def transition(self, t, x):
        return Independent(Normal(x[0] + x[1], self.level_sd), Normal(x[1], self.slope_sd))

    def observation(self, t, x):
        return Poisson(self.population[t] * exp(x[0] + self.beta * self.warmth[t]))


def test_the_drownings_converge_with_a_variance_of_zero(reference_data):
    import pandas as pd

    table = pd.read_csv(reference_data / "drownings.csv")
    model = Drownings(population=table["population"], warmth=table["summer_temp"])
    result = sqmc.fit(model, table["deaths"], rng=1)
    assert result.converged and list(result.on_bound) == ["slope_sd"]
    assert np.isfinite([result.stderr["beta"], result.stderr["level_sd"]]).all()


@pytest.mark.parametrize("seed", range(12))
def test_maxima_on_and_near_a_bound_equal_those_of_a_bounded_optimiser(seed):
    generator = np.random.default_rng(seed)
    y = generator.normal(size=40) + 0.1 * generator.normal(size=40).cumsum()
    steps = np.arange(40)

    def loss(variances):
        covariance = 1e3 + variances[0] * np.eye(40) + variances[1] * np.minimum.outer(steps, steps)
        return -stats.multivariate_normal(cov=covariance).logpdf(y)

    result = sqmc.fit(LocalLevel(initial_variance=1e3), y, rng=seed)
    ours = result.columns()["estimate"]
    exact = optimize.minimize(loss, ours, bounds=[(0.01, 9), (0, 9)], method="Nelder-Mead")
    assert result.converged and loss(ours) < exact.fun + 0.02
    assert np.isfinite(result.stderr["observation_variance"])


class Cubic(sqmc.Model):
    """The mean of the first column is a^3 - 3 a, and of the second a."""

    a: float = -1.2

    def initial(self):
        return PointMass(0.0)

    def transition(self, t, x):
        return PointMass(x)

    def observation(self, t, x):
        return Independent(Normal(self.a**3 - 3 * self.a, 0.3), Normal(self.a, 2.0))


@pytest.mark.parametrize("starts", [12, [{"a": 0.1}, {"a": 1.4}]])
def test_several_starts_report_distinct_maxima(starts):
    y = np.array([[0.0, 1.5]])
    assert sqmc.fit(Cubic(), y, rng=1).params["a"] == pytest.approx(-(3**0.5), abs=0.01)
    result = sqmc.fit(Cubic(a=-1.8), y, starts=starts, rng=1)
    places = [maximum["params"]["a"] for maximum in result.maxima]
    assert places == pytest.approx([3**0.5, 0, -(3**0.5)], abs=0.03)
    assert result.params["a"] == places[0] and str(result).count("another maximum") == 2
    assert sum(one["n_starts"] for one in result.maxima) == (12 if starts == 12 else 3)


def test_bad_starts_are_refused():
    with pytest.raises(ValueError, match="not free"):
        sqmc.fit(LocalLevel(), [1.0, 2.0], starts=[{"initial_mean": 1.0}])
    with pytest.raises(TypeError, match="list of dicts"):
        sqmc.fit(LocalLevel(), [1.0, 2.0], starts={"level_variance": 1.0})


def test_a_time_limit_returns_the_best_point_with_a_warning():
    with pytest.warns(sqmc.ReliabilityWarning, match="ran out of time.*max_seconds"):
        result = sqmc.fit(Cubic(), [[0.0, 1.5]], max_seconds=1e-9, rng=1)
    assert not result.converged and result.params["a"] == -1.2


def test_exact_zeros_are_named_as_the_cause_of_an_unbounded_likelihood():
    y = StochasticVolatility().simulate(150, rng=1)[1]
    y[::3] = 0.0
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        result = sqmc.fit(StochasticVolatility(), y, rng=1)
    assert not result.converged
    assert "50 exact zeros" in str(caught[0].message) and "unbounded" in str(caught[0].message)


class Arma(sqmc.Model):
    phi: float = 0.6
    theta: float = 0.3

    def initial(self):
        variance = 1 + (self.phi + self.theta) ** 2 / (1 - self.phi**2)
        return MvNormal(0.0, np.array([[variance, self.theta], [self.theta, self.theta**2]]))

    def transition(self, t, x):
        noise = np.array([[1.0, self.theta], [self.theta, self.theta**2]])
        return MvNormal(np.array([self.phi * x[0] + x[1], 0.0]), noise)

    def observation(self, t, x):
        return Normal(x[0], 0.0)


def test_an_observation_without_noise_gets_the_kalman_filters_value():
    y = np.random.default_rng(1).normal(size=20)
    first = (1 + 0.6 * 0.3) * (0.6 + 0.3) / (1 - 0.6**2)
    covariance = linalg.toeplitz([1 + 0.9**2 / (1 - 0.6**2), *(first * 0.6 ** np.arange(19))])
    exact = stats.multivariate_normal(cov=covariance).logpdf(y)
    estimate = sqmc.loglik(Arma(), y, rng=1)
    assert estimate.value == pytest.approx(exact, abs=1e-8) and estimate.proposal == "kalman"
    assert sqmc.Likelihood(Arma(), y)(rng=1) == pytest.approx(exact, abs=1e-8)
    with pytest.raises(sqmc.ModelError):
        sqmc.loglik(Arma(), y, proposal="bootstrap", rng=1)


class NoisyAutoregression(sqmc.Model):
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    q: float = sqmc.param(1.0, bounds=(0, None))
    r: float = sqmc.param(0.3, bounds=(0, None))

    def initial(self):
        return Normal(0.0, sqrt(self.q / (1 - self.phi**2)))

    def transition(self, t, x):
        return Normal(self.phi * x, sqrt(self.q))

    def observation(self, t, x):
        return Normal(x, sqrt(self.r))


def test_intervals_beside_a_bound_follow_the_profile_as_it_leaves_the_bound():
    # Noise and shocks can stand in for each other, so q is far less certain than it is at r = 0.
    series = (NoisyAutoregression().simulate(100, rng=seed)[1] for seed in range(20))
    fits = (sqmc.fit(NoisyAutoregression(), y, rng=1) for y in series)
    result = next(fit for fit in fits if "r" in fit.on_bound)
    with pytest.warns(sqmc.ReliabilityWarning, match="lower side"):
        own = result.profile("r")
    assert own.high == pytest.approx(result.on_bound["r"][1], rel=0.02) and own.values[0] > 1e-30
    profile, error = result.profile("q"), result.stderr["q"]
    assert result.summary().loc["q", "low"] == pytest.approx(profile.low, abs=error)
