"""The structural and switching models against statsmodels, published fits and quadrature."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sqmc
from sqmc.cli import main
from sqmc.models import MarkovSwitchingAR, Structural
from tests.cases import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
NILE = sqmc.read_series("examples/nile.csv").values


@pytest.fixture
def tsa():
    return pytest.importorskip("statsmodels.tsa.api")


def quarterly():
    """Return a trend, seasons, a regression and noise, with some gaps, and the regressor."""
    noise = np.random.default_rng(0).normal(size=(5, 240))
    level = np.cumsum(0.5 * noise[0] + np.cumsum(0.1 * noise[1]))
    season = np.diff(0.4 * noise[2].reshape(-1, 4).cumsum(axis=0).ravel(), prepend=0)
    y = 100 + level + season + 2 * noise[3] + noise[4]
    y[[1, 5, 100]] = np.nan
    return y, noise[3]


@pytest.mark.parametrize(
    ("ours", "theirs", "values"),
    [
        (
            {"ar": [0.5, -0.2], "ar_variance": 0.4},
            {"seasonal": 4, "autoregressive": 2},
            [0.4, 0.5, -0.2],
        ),
        ({"harmonics": 2}, {"freq_seasonal": [{"period": 4, "harmonics": 2}]}, []),
    ],
    ids=["dummies and an autoregression", "harmonics"],
)
def test_the_likelihood_and_states_are_statsmodels(tsa, ours, theirs, values):
    y, z = quarterly()
    variances = {"observation": 1.1, "level": 0.3, "slope": 0.01, "seasonal": 0.2}
    named = {f"{part}_variance": value for part, value in variances.items()}
    model = Structural(slope=True, period=4, regressors=z, beta=1.9, **named, **ours)
    peer = tsa.UnobservedComponents(y, "lltrend", exog=z, use_exact_diffuse=True, **theirs)
    expected, found = peer.smooth([*variances.values(), *values, 1.9]), sqmc.kalman_filter(model, y)
    assert found.loglik == pytest.approx(expected.llf, abs=1e-8)
    assert found.components[:2] == ("level", "slope")
    assert_allclose(found.smoothed_mean[:, :3], expected.smoothed_state[:3].T, atol=1e-8)
    assert_allclose(found.smoothed_cov[:, :3, :3], expected.smoothed_state_cov[:3, :3].T, atol=1e-8)
    assert_agrees(
        sqmc.loglik(model, y, n_particles=32, proposal="twisted", rng=1), expected.llf, 1e-9
    )


def test_the_estimates_are_statsmodels(tsa):
    y, z = quarterly()
    peer = tsa.UnobservedComponents(y, "lltrend", seasonal=4, exog=z, use_exact_diffuse=True)
    expected = peer.fit(disp=False, pgtol=1e-9, factr=10, maxiter=500)
    found = sqmc.fit(Structural(slope=True, period=4, regressors=z), y, rng=1)
    beta, *variances = found.params.values()
    assert found.converged
    assert_allclose([*variances, *beta], expected.params, rtol=0.01)
    assert found.loglik.value == pytest.approx(expected.llf, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9])
def test_the_nile_gives_one_fit_in_any_units(unit):
    result = sqmc.fit(Structural(), NILE * unit, rng=1)
    assert result.converged
    # Durbin and Koopman (2012, section 2.10.3). The first value is spent on the diffuse level.
    assert_allclose(np.array([*result.params.values()]) / unit**2, [15099, 1469.1], rtol=1e-3)
    assert result.loglik.value + 99 * np.log(unit) == pytest.approx(-633.464564, abs=1e-5)


def by_quadrature(log_density, y, sd, levels):
    """Return the diffuse log-likelihood of a random walk on a grid."""
    spacing = levels[1] - levels[0]
    kernel = stats.norm.pdf(levels[:, None], levels, sd) * spacing
    masses, total = np.full(len(levels), spacing / np.sqrt(2 * np.pi)), 0.0
    for t, value in enumerate(y):
        masses = (kernel @ masses if t else masses) * np.exp(log_density(value, levels, 20 + t))
        total += np.log(masses.sum())
        masses /= masses.sum()
    return total


FAMILIES = {
    "student": lambda y, x, n: stats.t.logpdf(y, 10, x, n**-0.5),
    "poisson": lambda y, x, n: stats.poisson.logpmf(y, n * np.exp(x)),
    "negative-binomial": lambda y, x, n: stats.nbinom.logpmf(y, 10, 10 / (10 + n * np.exp(x))),
    "binomial": lambda y, x, n: stats.binom.logpmf(y, n, special.expit(x)),
    "gamma": lambda y, x, n: stats.gamma.logpdf(y, 10, scale=n * np.exp(x) / 10),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_agrees_with_quadrature(family):
    y = np.array([3, 7, 2, 9, 12, 4, 6, 15, 11, 8]) / (10 if family == "student" else 1)
    model = Structural(family=family, level_variance=0.04, exposure=20 + np.arange(len(y)))
    exact = by_quadrature(FAMILIES[family], y, 0.2, np.linspace(-7, 5, 500))
    assert_agrees(sqmc.loglik(model, y, n_particles=256, rng=1), exact, 1e-8)


def test_the_van_drivers(reference_data, tmp_path, capsys):
    path = reference_data / "vans.csv"
    killed, law = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2)).T
    model = Structural(
        family="poisson",
        period=12,
        regressors=law,
        beta=-0.278,
        level_variance=0.0245**2,
        seasonal_variance=0,
    )
    assert_agrees(sqmc.loglik(model, killed, n_particles=256, rng=1), -498.90, 0.005)
    options = "--column van_killed -p family=poisson -p period=12 -p seasonal_variance=0 --fit"
    picture = tmp_path / "vans.png"
    more = ["--horizon", "12", "--seed", "1", "--json", "--plot", str(picture)]
    assert not main(["forecast", "structural", str(path), *options.split(), *more])
    means = np.ravel(json.loads(capsys.readouterr().out)["observations"]["mean"])
    assert len(means) == 12 and means.min() > 3.5 and means.max() < 8 and picture.exists()


def test_a_variance_on_its_bound_keeps_its_interval_when_counts_are_corrected(reference_data):
    killed = np.loadtxt(reference_data / "vans.csv", delimiter=",", skiprows=1, usecols=1)
    model = Structural(family="poisson", slope=True, period=12, harmonics=1)
    result = sqmc.fit(model, killed, rng=1, workers=1)
    _, high = result.on_bound["level_variance"]
    free = ["slope_variance", "seasonal_variance"]
    at_end = sqmc.fit(result.model.replace(level_variance=high), killed, free, rng=1, workers=1)
    assert result.converged
    assert result.loglik.value - at_end.loglik.value == pytest.approx(1.92, abs=0.1)


def test_a_fit_leaves_out_absent_parts_and_zero_variances():
    assert list(sqmc.fit(Structural(level_variance=0), NILE).params) == ["observation_variance"]
    assert Structural().slope_variance is None
    assert Structural().replace(slope=True).slope_variance == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"family": "normal"}, "one of gaussian"),
        ({"slope_variance": 2.0}, "no use without slope=True"),
        ({"period": 52.18}, "harmonics"),
        ({"period": 4, "harmonics": 3}, "half its period"),
        ({"ar": [0.7, 0.4]}, "stationary"),
        ({"level_variance": -1.0}, "between 0 and inf"),
    ],
)
def test_a_bad_form_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Structural(**fields)


def test_hamiltons_estimates_are_reached_from_the_defaults(reference_data):
    growth = sqmc.read_series(reference_data / "hamilton_gnp.csv").values
    result = sqmc.fit(MarkovSwitchingAR(y=growth, order=4), growth, rng=1)
    ar = [0.013486, -0.057521, -0.246983, -0.212923]
    published = [-0.358811, 1.163516, *ar, np.exp(-0.262658), 0.754673, 1 - 0.095915]
    assert result.converged
    assert_allclose(np.hstack([*result.params.values()]), published, atol=1e-3)
    assert result.loglik.value == pytest.approx(-181.26339, abs=1e-5)


def test_three_regimes_with_their_own_scales_are_statsmodels(tsa):
    y, means, sigma = NILE / 100, [7.0, 9.0, 11.0], np.array([0.8, 1.0, 1.5])
    exits = [[0.2], [0.5], [0.9]]
    model = MarkovSwitchingAR(
        y=y, n_regimes=3, means=means, ar=0.3, sigma=sigma, stay=[0.9, 0.7, 0.8], exits=exits
    )
    matrix = np.array([[0.9, 0.02, 0.08], [0.15, 0.7, 0.15], [0.18, 0.02, 0.8]])
    peer = tsa.MarkovAutoregression(y, 3, 1, switching_ar=False, switching_variance=True)
    expected = peer.loglike(np.hstack([matrix[:, :2].T.ravel(), means, sigma**2, 0.3]))
    assert sqmc.grid_filter(model, y).loglik == pytest.approx(expected, abs=1e-8)


def test_several_seasons_are_statsmodels(tsa):
    y = quarterly()[0]
    waves = [{"period": 7, "harmonics": 3}, {"period": 30.5, "harmonics": 2}]
    peer = tsa.UnobservedComponents(y, "llevel", freq_seasonal=waves, use_exact_diffuse=True)
    model = Structural(period=(7, 30.5), harmonics=(3, 2), seasonal_variance=0.2)
    for own, variances in (model, [0.2, 0.2]), (model.replace(seasonal_variance=[1, 2]), [1, 2]):
        assert sqmc.loglik(own, y).value == pytest.approx(
            peer.loglike([1, 1, *variances]), abs=1e-6
        )
    assert list(model.plotted(0, np.ones(11))) == ["level", "season_7", "season_30.5"]


def test_a_wave_that_two_periods_share_is_kept_once():
    y, shared = quarterly()[0], Structural(period=(4, 12), harmonics=(0, 3), seasonal_variance=0)
    assert len(shared.names) == 1 + 3 + 4 and np.isfinite(sqmc.loglik(shared, y).value)
    with pytest.raises(ValueError, match="common factor"):
        Structural(period=(4, 12))
    with pytest.raises(ValueError, match="one for each period"):
        Structural(period=(4, 12), harmonics=(1, 2, 3))


def test_a_cycle_is_statsmodels_with_a_stationary_start(tsa):
    from statsmodels.tsa.statespace.initialization import Initialization

    y = quarterly()[0]
    options = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    peer, start = (
        tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True, **options),
        Initialization(3),
    )
    start.set(0, "diffuse")
    start.set((1, 3), "stationary")
    peer.ssm.initialization = start
    found = sqmc.loglik(Structural(cycle=20, cycle_damping=0.8, cycle_variance=0.5), y)
    assert found.value == pytest.approx(peer.loglike([1, 1, 0.5, 2 * np.pi / 20, 0.8]), abs=1e-6)


def test_varying_coefficients_are_a_generalised_least_squares_regression():
    generator, steps = np.random.default_rng(0), np.arange(80)
    fixed, z = generator.normal(size=(2, 80))
    y = 3 * fixed + z * np.cumsum(0.3 * generator.normal(size=80)) + generator.normal(size=80)
    model = Structural(regressors=fixed, beta=3, varying=z, varying_variance=0.1, level_variance=0)
    cov = np.eye(80) + 0.1 * np.outer(z, z) * np.minimum.outer(steps, steps)
    flat, rest = np.column_stack([np.ones(80), z]), y - 3 * fixed
    information = flat.T @ np.linalg.solve(cov, flat)
    start = np.linalg.solve(information, flat.T @ np.linalg.solve(cov, rest))
    expected = stats.multivariate_normal(flat @ start, cov).logpdf(rest)
    found = sqmc.kalman_filter(model, y)
    assert found.loglik == pytest.approx(expected - np.linalg.slogdet(information)[1] / 2)
    assert found.components[1] == "coefficient_0"
    assert_allclose(found.smoothed_mean[0], start)
    fitted = sqmc.fit(Structural(regressors=fixed, varying=z, level_variance=0), y, rng=1)
    assert fitted.converged and fitted.loglik.value > found.loglik


def test_a_vast_period_is_refused():
    with pytest.raises(ValueError, match="Give it a few harmonics"):
        Structural(period=10**9)
