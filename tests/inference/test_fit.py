"""Maximum likelihood and profiles, against exact likelihoods."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import sqmc
from sqmc.distributions import Normal, PointMass, Uniform
from sqmc.models import LinearGaussian, LocalLevel, StochasticVolatility

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

NILE = np.loadtxt(
    Path(__file__).parents[2] / "examples" / "nile.csv", delimiter=",", skiprows=1, usecols=1
)
SAMPLE = np.random.default_rng(1).normal(2.0, 1.5, 40)


class Level(sqmc.Model):
    """Independent normal data, whose mean is identified only as a whole."""

    a: float = 1.0
    b: float = 0.0
    c: float = 1.0
    scale: float = sqmc.param(1.0, bounds=(0, None))
    unused: float = sqmc.param(1.0, bounds=(0, None))
    ceiling: float = np.inf

    def __post_init__(self):
        if self.a > self.ceiling:
            raise ValueError("a is above its ceiling.")

    def initial(self):
        return PointMass(0.0)

    def transition(self, t, x):
        return PointMass(x)

    def observation(self, t, x):
        return Normal(self.a * self.c + self.b, self.scale)


def nile_loglik(variances, y=NILE):
    steps = np.arange(len(y))
    covariance = 1e7 + variances[0] * np.eye(len(y)) + variances[1] * np.minimum.outer(steps, steps)
    root = linalg.cholesky(covariance, lower=True)
    normals = linalg.solve_triangular(root, y, lower=True)
    return stats.norm.logpdf(normals).sum() - np.log(np.diag(root)).sum()


def exact_errors(loglik, estimates, steps):
    def mixed(a, b):
        corners = [(1, a + b), (1, -a - b), (-1, a - b), (-1, b - a)]
        return sum(sign * loglik(estimates + offset) for sign, offset in corners) / 4

    hessian = np.array([[mixed(a, b) for a in np.diag(steps)] for b in np.diag(steps)])
    return np.sqrt(np.diag(np.linalg.inv(-hessian))) * steps


@pytest.fixture(scope="module")
def nile_fit():
    return sqmc.fit(LocalLevel(observation_variance=1e4, level_variance=1e4), NILE, rng=1)


def test_pound_dollar_from_the_defaults(reference_data):
    y = np.loadtxt(reference_data / "gbpusd_1981_85.csv", delimiter=",", skiprows=1, usecols=1)
    result = sqmc.fit(StochasticVolatility(), y - y.mean(), rng=1)
    exact = {"mu": (-0.9193, 0.218), "phi": (0.97413, 0.0123), "sigma": (0.17148, 0.0368)}
    assert result.converged
    for name, (estimate, error) in exact.items():
        assert result.params[name] == pytest.approx(estimate, abs=0.1 * error)
        assert result.stderr[name] == pytest.approx(error, rel=0.15)
    assert result.loglik.value == pytest.approx(-918.652633, abs=0.015 + 4 * result.loglik.stderr)


@pytest.mark.parametrize(
    ("start", "proposal"), [((1, 1), "auto"), ((1e9, 1e-6), "auto"), ((3e3, 3e3), "bootstrap")]
)
def test_the_nile_from_near_and_far(start, proposal):
    model = LocalLevel(observation_variance=start[0], level_variance=start[1])
    result = sqmc.fit(model, NILE, proposal=proposal, rng=2)
    table, exact = result.columns(), np.array([15099, 1469.1])
    errors = exact_errors(nile_loglik, exact, exact / 100)
    assert result.converged
    allowed = 0.03 * exact if proposal == "auto" else 0.16 * errors  # Four Monte Carlo errors.
    assert (np.abs(table["estimate"] - exact) < allowed).all()
    np.testing.assert_allclose(table["stderr"], errors, rtol=0.15)


def test_the_result_reads_as_a_table(nile_fit):
    assert nile_fit.model == LocalLevel(**nile_fit.params)
    assert nile_fit.aic == pytest.approx(4 + 2 * 641.585578, abs=0.01)
    table = nile_fit.summary()
    assert list(table.columns) == ["estimate", "stderr", "low", "high"]
    estimate, error, low, high = table.loc["level_variance"]
    assert (estimate, error) == (nile_fit.model.level_variance, nile_fit.stderr["level_variance"])
    reach = np.exp(1.959964 * error / estimate)
    assert (low, high) == pytest.approx((estimate / reach, estimate * reach))
    lines = str(nile_fit).splitlines()
    assert lines[0] == "LocalLevel by maximum likelihood: converged"
    assert lines[3].split()[:3] == ["level_variance", f"{estimate:.0f}", f"{error:.0f}"]


def test_threads_do_not_change_a_fit():
    one, three = (sqmc.fit(LocalLevel(), NILE[:40], rng=3, workers=n) for n in (1, 3))
    assert (one.params, one.stderr, one.loglik) == (three.params, three.stderr, three.loglik)


def test_matrix_parameters_match_the_closed_form():
    # With F = 0 the observations are independent, and R is their second moment less Q.
    eye = np.eye(2)
    model = LinearGaussian(F=0 * eye, Q=eye / 10, H=eye, R=eye, m0=[0, 0], P0=eye / 10)
    y = np.random.default_rng(4).multivariate_normal([0, 0], [[2, -3], [-3, 9]], 80)
    result, moment = sqmc.fit(model, y, "R", rng=4), y.T @ y / len(y)
    errors = np.sqrt((moment**2 + np.outer(np.diag(moment), np.diag(moment))) / len(y))
    assert result.converged and result.labels == ("R[0,0]", "R[1,0]", "R[1,1]")
    assert (np.abs(result.params["R"] - moment + eye / 10) < 0.02 * errors).all()
    np.testing.assert_allclose(result.stderr["R"], errors, rtol=0.02)
    with pytest.raises(ValueError, match="cannot be profiled"):
        result.profile("R[1, 0]")
    with pytest.raises(ValueError, match="starts on the edge"):
        sqmc.fit(model.replace(R=np.ones((2, 2))), y, "R")


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_units_do_not_matter(unit):
    result = sqmc.fit(Level(a=0.0), unit * SAMPLE, ["b", "scale"], rng=5)
    error = unit * SAMPLE.std() / np.sqrt(len(SAMPLE))
    assert result.converged
    assert result.params["b"] == pytest.approx(unit * SAMPLE.mean(), abs=0.02 * error)
    assert list(result.stderr.values()) == pytest.approx([error, error / 2**0.5], rel=0.02)


@pytest.mark.parametrize(
    ("model", "free", "unknown", "message"),
    [
        (Level(), ["a", "b", "scale"], ["a", "b"], "flat in a, b"),
        (Level(), ["a", "unused", "scale"], ["unused"], "flat in unused"),
        (Level(), ["a", "c", "scale"], ["a", "c", "scale"], "ridge"),
        (Level(ceiling=1.2), ["a", "scale"], ["a", "scale"], "edge"),
    ],
)
def test_standard_errors_are_withheld_unless_earned(model, free, unknown, message):
    with pytest.warns(sqmc.ReliabilityWarning, match=message):
        result = sqmc.fit(model, SAMPLE, free, rng=6)
    assert not result.converged and "NOT converged" in str(result)
    assert [name for name, error in result.stderr.items() if np.isnan(error)] == unknown
    if "scale" not in unknown:
        assert result.stderr["scale"] == pytest.approx(SAMPLE.std() / np.sqrt(80), rel=0.02)


def test_a_saddle_is_not_taken_for_a_maximum():
    with pytest.warns(sqmc.ReliabilityWarning):
        result = sqmc.fit(Level(a=0.0, c=0.0), SAMPLE, ["a", "c"], rng=6)
    assert result.params["a"] * result.params["c"] == pytest.approx(SAMPLE.mean(), abs=0.02)


def test_a_maximum_on_a_bound_is_converged_and_has_a_one_sided_interval():
    y = np.diff(SAMPLE)  # Negatively correlated, so the level's variance is best at zero.

    def profile(level_variance):
        def loss(log_variance):
            return -nile_loglik([np.exp(log_variance), level_variance], y)

        return -optimize.minimize_scalar(loss, bracket=(0, 2), tol=1e-4).fun

    result = sqmc.fit(LocalLevel(observation_variance=1, level_variance=1), y, rng=7)
    assert result.converged and np.isnan(result.stderr["level_variance"])
    assert result.params["observation_variance"] == pytest.approx(y.var(ddof=1), rel=0.01)
    error = y.var(ddof=1) * np.sqrt(2 / (len(y) - 1))
    assert result.stderr["observation_variance"] == pytest.approx(error, rel=0.02)
    low, high = result.on_bound["level_variance"]
    assert low == 0 and profile(0) - profile(high) == pytest.approx(1.92, abs=0.03)
    assert tuple(result.summary().loc["level_variance", ["low", "high"]]) == (low, high)
    assert "on a bound" in str(result)
    with pytest.warns(sqmc.ReliabilityWarning, match="lower side"):
        traced = result.profile("level_variance")
    assert (traced.low, traced.high) == pytest.approx((0, high), rel=0.03)


def test_too_few_particles_do_not_converge():
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        result = sqmc.fit(LocalLevel(), NILE, proposal="bootstrap", n_particles=16, rng=8)
    assert "too noisy" in str(caught[0].message)
    assert not result.converged and np.isnan(result.covariance).all()


def test_as_particles_are_taken_away_a_fit_is_qualified_before_it_is_refused():
    model, outcomes = LocalLevel(initial_mean=1100, initial_variance=2e4), []
    for size in (1024, 256, 128, 64, 48, 32, 24, 16):
        with warnings.catch_warnings(action="ignore"):
            result = sqmc.fit(model, NILE[:50], n_particles=size, proposal="bootstrap", rng=8)
        qualified = any("Monte Carlo errors of up to" in text for text in result.warnings)
        outcomes.append((result.converged, qualified))
        if outcomes[-1] == (True, True):
            break
    assert outcomes[0] == (True, False) and (True, True) in outcomes


def test_the_profile_matches_the_exact_one(nile_fit):
    def exact(level_variance):
        def loss(log_variance):
            return -nile_loglik([np.exp(log_variance), level_variance])

        return -optimize.minimize_scalar(loss, bracket=(9, 10), tol=1e-4).fun

    profile = nile_fit.profile("level_variance")
    np.testing.assert_allclose(profile.loglik, list(map(exact, profile.values)), atol=0.01)
    for end in (profile.low, profile.high):
        assert -641.585578 - exact(end) == pytest.approx(stats.chi2(1).ppf(0.95) / 2, abs=0.03)
    with pytest.warns(sqmc.ReliabilityWarning, match="upper side"):
        given = nile_fit.profile("level_variance", [2000, 100])
    np.testing.assert_allclose(given.to_pandas()["value"], [100, given.estimate, 2000])
    assert given.high == np.inf
    with pytest.raises(ValueError, match="strictly between"):
        nile_fit.profile("level_variance", [0, 1])
    with pytest.raises(ValueError, match="must be one of"):
        nile_fit.profile("initial_mean")


def test_the_profile_of_a_lone_parameter_is_its_likelihood():
    profile = sqmc.fit(Level(), SAMPLE, "a", rng=9).profile("a", level=0.9)
    expected = stats.norm(SAMPLE.mean(), len(SAMPLE) ** -0.5).interval(0.9)
    assert (profile.low, profile.high) == pytest.approx(expected, abs=1e-3)


def test_bad_input_is_refused():
    class Boxed(Level):
        def observation(self, t, x):
            return Uniform(-self.scale, self.scale)

    with pytest.raises(ValueError, match="likelihood is zero at the start"):
        sqmc.fit(Boxed(), SAMPLE, "scale", n_particles=8)
    with pytest.raises(ValueError, match="nothing to fit"):
        sqmc.fit(LocalLevel(), [np.nan] * 5)
    with pytest.raises(TypeError, match="list of parameter names"):
        sqmc.fit(LocalLevel(), NILE, {"level_variance": 1.0})
    with pytest.raises(ValueError, match="n_particles"):
        sqmc.fit(LocalLevel(), NILE, n_particles=0)
