"""Diffuse starts whose first rows are nearly collinear, against dense least squares."""

import decimal
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import sqmc
from sqmc.distributions import Diffuse, Independent, Normal
from sqmc.filtering.exact import kalman, likelihood
from sqmc.filtering.exact.square_root import CANCELLED, CLEAR
from sqmc.models import Structural
from sqmc.statespace.data import prepare
from tests.cases import SIGMAS

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
TEMPERATURES = Path(__file__).parents[1] / "fixtures" / "daily_temperatures.csv"
precise = np.vectorize(decimal.Decimal, otypes=[object])


class Flat(Independent):
    def __init__(self, scales):
        super().__init__(*[Diffuse()] * (len(scales) - 1), Normal(0.0, 1.0))


class Normals(Independent):
    def __init__(self, means, scales):
        super().__init__(*map(Normal, means, scales))


class Linear(sqmc.Model):
    """Every component but the last starts flat."""

    F: np.ndarray
    scales: np.ndarray
    H: np.ndarray = sqmc.covariate()
    noise: np.ndarray = sqmc.covariate()

    def initial(self):
        return Flat(self.scales)

    def transition(self, t, x):
        return Normals(self.F @ x, self.scales)

    def observation(self, t, x):
        return Normal(self.H[t] @ x, self.noise[t])


def cholesky(matrix):
    root = matrix * 0
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        root[j:, j] = column / column[0].sqrt()
    return root


def forward(root, right):
    solved = right * 0
    for i in range(len(root)):
        solved[i] = (right[i] - root[i, :i] @ solved[:i]) / root[i, i]
    return solved


class Dense:
    """Generalised least squares on y = X start + u, with the covariance of u written out."""

    def __init__(self, model, y):
        F, H, noise = precise(model.F), precise(model.H), precise(model.noise)
        size, self.seen = len(F), np.flatnonzero(~np.isnan(y))
        effect = precise(np.eye(size))
        # Any variance may be added to a flat one. This keeps u's covariance from being singular.
        cov, cross = precise(np.eye(size)), precise(np.zeros((size, len(y))))
        self.effects, self.covs, self.H, self.F = [], [], H, F
        joint = precise(np.zeros((len(y), len(y))))
        for t in range(len(y)):
            if t:
                effect, cross = F @ effect, F @ cross
                cov = F @ cov @ F.T + np.diag(precise(model.scales) ** 2)
            cross[:, t] = cov @ H[t]
            joint[t] = H[t] @ cross
            self.effects.append(effect[:, :-1])
            self.covs.append((cov, cross.copy()))
        self.joint = joint + np.tril(joint, -1).T + np.diag(noise**2)
        self.design = np.array([h @ effect for h, effect in zip(H, self.effects, strict=True)])
        self.root = cholesky(self.joint[np.ix_(self.seen, self.seen)])
        self.rows = forward(self.root, self.design[self.seen])
        self.values = forward(self.root, precise(y[self.seen]))

    def _fit(self, last):
        n = np.searchsorted(self.seen, last, "right")
        factor = cholesky(self.rows[:n].T @ self.rows[:n])
        return n, factor, forward(factor, self.rows[:n].T @ self.values[:n])

    def condition(self, last):
        """The condition number of the design up to a step, with columns of one length in all."""
        design = self.design[self.seen].astype(float)
        early = (design / np.linalg.norm(design, axis=0))[self.seen <= last]
        least = linalg.svdvals(early)[-1] if len(early) >= design.shape[1] else 0.0
        return 1 / least if least else np.inf

    def loglik(self, last):
        n, factor, fitted = self._fit(last)
        volume = sum(entry.ln() for entry in [*self.root.diagonal()[:n], *factor.diagonal()])
        squares = self.values[:n] @ self.values[:n] - fitted @ fitted
        return -float(volume + squares / 2) - n * math.log(math.tau) / 2

    def _given(self, last, effect, var, cross):
        n, factor, fitted = self._fit(last)
        gain = forward(self.root[:n, :n], cross[:, self.seen[:n]].T)
        rest = forward(factor, effect.T - self.rows[:n].T @ gain)
        mean = gain.T @ self.values[:n] + rest.T @ fitted
        return np.array([mean, var - (gain**2).sum(axis=0) + (rest**2).sum(axis=0)], float)

    def state(self, t, last):
        """Return the mean and variance of a state, given the observations up to step ``last``."""
        cov, cross = self.covs[t]
        ahead, cross = cov, cross.copy()
        for later in range(t + 1, last + 1):
            ahead = self.F @ ahead
            cross[:, later] = self.H[later] @ ahead
        return self._given(last, self.effects[t], cov.diagonal(), cross)

    def prediction(self, t):
        return self._given(t - 1, self.design[t : t + 1], self.joint[t, t], self.joint[t : t + 1])


@pytest.fixture(autouse=True)
def many_digits():
    with decimal.localcontext(prec=100):
        yield


class Case(NamedTuple):
    model: Linear
    y: np.ndarray


def random_case(seed):
    """Return a trend, slow waves, two regressors in any units and an autoregression, with gaps."""
    generator = np.random.default_rng(seed)
    n_steps, n_harmonics = generator.integers(70, 110), [1, 3, 6][seed % 3]
    period, time = n_steps * generator.uniform(0.3, 1.5), np.arange(n_steps) / n_steps
    angles = math.tau * np.arange(1, n_harmonics + 1) / period
    waves = [[[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]] for a in angles]
    F = linalg.block_diag([[1, 1], [0, 1]], *waves, np.eye(2), 0.6)
    regressors = [
        generator.normal(size=n_steps),
        1e4 + generator.normal(size=n_steps),
        1 / (1 + np.exp(50 * (0.6 - time))),
        np.where(time < 0.5, 1e-10 * np.cos(40 * time), 1.0),
        1.0 * (time > 0.8),
        time**5,
        np.exp(-((40 * (time - 0.7)) ** 2)),
    ]
    units = 10.0 ** generator.integers(-6, 7, 2)
    chosen = np.transpose(regressors)[:, generator.choice(len(regressors), 2, replace=False)]
    H = np.column_stack([np.tile([1, 0], (n_steps, 1 + n_harmonics)), chosen * units, time * 0 + 1])
    shocks = 10 ** generator.uniform(-4, 0, 4) * (generator.random(4) < 0.5)
    scales = np.r_[shocks[0], shocks[1] / 10, [shocks[2]] * 2 * n_harmonics, 0, 0, shocks[3]]
    noise = 10 ** generator.uniform(-1, 1, n_steps) * (shocks[0] == 0 or generator.random() < 0.6)
    state, y = generator.normal(size=len(F)) * 10, np.empty(n_steps)
    state[-3:] /= [*units, 10]
    for t in range(n_steps):
        y[t] = H[t] @ state + noise[t] * generator.normal()
        state = F @ state + scales * generator.normal(size=len(F))
    y[generator.random(n_steps) < generator.choice([0, 0.3])] = np.nan
    y[generator.integers(20) :][: generator.integers(12)] = np.nan
    return Case(Linear(F=F, scales=scales, H=H, noise=noise), y)


def error_in_sds(mean, var, truth):
    return max(np.max(abs(mean - truth[0]) / truth[1] ** 0.5), np.max(abs(var / truth[1] - 1)))


def errors(model, y):
    """Yield each finding's name, its error, and the condition number of the design behind it."""
    dense, last = Dense(model, y), len(y) - 1
    result, filtered = sqmc.kalman_filter(model, y), sqmc.filter(model, y, rng=1)
    whole, truth = dense.condition(last), dense.loglik(last)
    yield "loglik", abs(result.loglik - truth), whole
    yield "loglik alone", abs(likelihood.log_likelihood(*prepare(model, y)) - truth), whole
    for t in 0, 9, last // 2:
        found = result.smoothed_mean[t], result.smoothed_var[t]
        yield "smoothed", error_in_sds(*found, dense.state(t, last)), whole
    for t in range(last, 0, -7):
        condition = dense.condition(t)
        if np.isfinite(result.var[t]).all():
            yield (
                "filtered",
                error_in_sds(result.mean[t], result.var[t], dense.state(t, t)),
                condition,
            )
            yield "increments", abs(result.increments[: t + 1].sum() - dense.loglik(t)), condition
        elif condition < 1e7:
            yield "left flat", np.inf, condition
        if np.isfinite(result.var[t - 1]).all():
            found = filtered.predictions.mean[t], filtered.predictions.var[t]
            yield "predicted", error_in_sds(*found, dense.prediction(t)), dense.condition(t - 1)


@pytest.mark.parametrize("seed", range(24))
def test_random_trends_waves_regressors_and_gaps(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(kalman, "_PIECE", 20_000)
    model, y = random_case(seed)
    for name, error, condition in errors(model, y):
        assert error < 100 * CANCELLED * condition, name


def daily(n_harmonics):
    """Return the model of a fixed yearly cycle, the temperatures, and the design of 401 days."""
    angles = np.outer(np.arange(401), math.tau * np.arange(1, n_harmonics + 1) / 365.25)
    still = {"level_variance": 0, "seasonal_variance": 0}
    model = Structural(period=365.25, harmonics=n_harmonics, observation_variance=4, **still)
    design = np.column_stack([np.ones(401), np.cos(angles), np.sin(angles)])
    return model, sqmc.read_series(TEMPERATURES).values, design


@pytest.mark.parametrize("n_harmonics", [4, 10])
def test_a_yearly_cycle_in_daily_data(n_harmonics):
    model, y, design = daily(n_harmonics)
    coefficients, squares, _, lengths = np.linalg.lstsq(design[:-1] / 2, y / 2)
    exact = -200 * math.log(4 * math.tau) - squares.item() / 2 - np.log(lengths).sum()
    result = sqmc.kalman_filter(model, np.append(y, np.nan))
    assert result.loglik == pytest.approx(exact, abs=1e-8)
    assert_allclose(result.smoothed_mean @ model.loadings, design @ coefficients, rtol=1e-10)
    variance = 4 + 4 * np.sum(np.linalg.lstsq(design[:-1].T, design[-1])[0] ** 2)
    ahead = sqmc.forecast(model, y, 1, rng=1).observations
    # These draws are at least as even as independent ones.
    error = SIGMAS * math.sqrt(variance / len(ahead.draws))
    assert ahead.mean.item() == pytest.approx(design[-1] @ coefficients, abs=error)
    paths = sqmc.smooth(model, y, rng=1).paths @ model.loadings
    assert_allclose(paths.mean(axis=0), design[:-1] @ coefficients, rtol=1e-10)
    leverages = np.square(np.linalg.qr(design[:-1])[0]).sum(axis=1)
    assert_allclose(paths.var(axis=0), 4 * leverages, rtol=SIGMAS * math.sqrt(2 / len(paths)))


def test_the_fit_of_a_yearly_cycle_is_the_residual_variance():
    model, y, design = daily(6)
    result = sqmc.fit(model.replace(observation_variance=1.0), y, rng=1)
    exact = np.linalg.lstsq(design[:-1], y)[1].item() / (400 - 13)
    assert result.converged and exact == pytest.approx(3.782, abs=5e-4)
    error = abs(result.params["observation_variance"] - exact)
    assert error < 0.01 * result.stderr["observation_variance"]


def as_linear(model, n_steps):
    """Return a `Structural` model as a `Linear` one, with a last component that nothing reads."""
    return Linear(
        F=linalg.block_diag(model.matrix, 0.0),
        scales=np.append(model.scales, 1.0),
        H=np.tile(np.append(model.loadings, 0.0), (n_steps, 1)),
        noise=np.full(n_steps, model.observation_variance**0.5),
    )


def test_a_residual_is_right_or_absent_while_doubles_cannot_identify_the_start():
    model, y, _ = daily(6)
    dense = Dense(as_linear(model, 120), y[:120])
    residuals = sqmc.filter(model, y, rng=1).residuals[:, 0]
    assert np.isnan(residuals[:13]).all() and not np.isnan(residuals[119:]).any()
    for t in np.flatnonzero(~np.isnan(residuals[:120])):
        mean, var = dense.prediction(t)[:, 0]
        # No pivot is taken that is within 1,000 times what is dropped as rounding.
        assert residuals[t] == pytest.approx((y[t] - mean) / var**0.5, abs=10 * CANCELLED / CLEAR)


@pytest.mark.parametrize("variance", [0.0, 1e-30])
def test_first_observations_with_no_noise(variance):
    y = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=80)))
    still = {"level_variance": 0, "seasonal_variance": 0}
    model = Structural(slope=True, period=70.5, harmonics=3, observation_variance=variance, **still)
    for name, error, condition in errors(as_linear(model, 80), y):
        assert error < 100 * CANCELLED * condition, name


def test_growth_with_no_noise_loses_no_other_component():
    """Given the start, the state would outgrow doubles. A late regressor must not hold that up."""
    F = linalg.block_diag([[1.5, 0.7], [0.4, 0.6]], 1.0, 0.0)
    H = np.column_stack([np.ones(150), np.zeros(150), np.arange(150) > 140, np.zeros(150)])
    model = Linear(F=F, scales=[0, 0, 0, 1.0], H=H, noise=np.ones(150))
    y = np.random.default_rng(0).normal(size=150)
    with decimal.localcontext(prec=200):
        exact = Dense(model, y).loglik(149)
    assert sqmc.kalman_filter(model, y).loglik == pytest.approx(exact, abs=1e-9)


class TwoSensors(Linear):
    unit: float = 1.0

    def observation(self, t, x):
        signals = self.H[t] @ x
        return Independent(Normal(signals[0], 1.0), Normal(self.unit * signals[1], self.unit))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_two_sensors_in_their_own_units(unit):
    model, y, design = daily(3)
    fields = vars(as_linear(model, 200)) | {"unit": unit}
    fields["H"] = np.stack([fields["H"], np.tile(np.arange(8.0), (200, 1))], axis=1)
    powers = [np.linalg.matrix_power(fields["F"], t) for t in range(200)]
    fields["H"][:, :, -1], y = 0.0, y.reshape(200, 2)
    design = np.concatenate(fields["H"] @ powers)[:, :-1]
    _, squares, _, lengths = np.linalg.lstsq(design, y.ravel())
    exact = -200 * math.log(math.tau * unit) - squares.item() / 2 - np.log(lengths).sum()
    found = sqmc.kalman_filter(TwoSensors(**fields), y * [1, unit]).loglik
    assert found == pytest.approx(exact, abs=100 * CANCELLED * lengths[0] / lengths[-1])


@pytest.mark.parametrize("harmonics", [0, 6])
def test_a_month_that_is_first_seen_after_many_years(harmonics):
    model = Structural(slope=True, period=12, harmonics=harmonics)
    y = np.random.default_rng(0).normal(size=1500)
    y[4:1400:12] = np.nan
    result = sqmc.filter(model, y, rng=1)
    # The thirteenth month shows the slope. Only the month that was missing is then unknown.
    unknown = [*range(13), *range(16, 1409, 12)]
    assert np.flatnonzero(np.isinf(result.predictions.var)).tolist() == unknown
    assert np.isfinite(result.var[12:, 1]).all() and np.isinf(result.var[:1408, 0]).all()
    with pytest.raises(sqmc.ModelError, match=r"start of level, (season|harmonic_1), "):
        sqmc.kalman_filter(model, y[:1400])
