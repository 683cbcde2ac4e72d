"""Quadrature along a scalar state's paths, against a dense grid and the Kalman filter."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats

import sqmc
from sqmc.distributions import Diffuse, LogNormal, Mixture, Normal, Poisson, StudentT
from sqmc.inference.estimator import Estimator
from sqmc.inference.objective import Objective
from sqmc.inference.space import Space, free_names, transform_of

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")
POINTS, SPACING = np.linspace(-9, 9, 361, retstep=True)


class Counts(sqmc.Model):
    phi: float = sqmc.param(0.8, bounds=(-1, 1))
    s: float = sqmc.param(0.5, bounds=(0, None))
    o: float = sqmc.param(1.5, bounds=(0, None))

    def initial(self):
        return Normal(0.0, 2 * self.s)

    def transition(self, t, x):
        return Normal(self.phi * x, self.s)

    def observation(self, t, x):
        return Poisson(self.o * np.exp(x))

    def moves(self, x):
        return stats.norm.pdf(POINTS, self.phi * x, self.s)

    def densities(self, y, previous):
        return stats.poisson.pmf(y, self.o * np.exp(POINTS))

    def exact(self, y):
        law, total = stats.norm.pdf(POINTS, 0.0, 2 * self.s) * self.densities(y[0], POINTS), 0.0
        moves = self.moves(POINTS[:, None]) * SPACING
        for value in y[1:]:
            total += np.log(mass := law.sum())
            law = (
                law
                / mass
                @ (moves * (1 if np.isnan(value) else self.densities(value, POINTS[:, None])))
            )
        return total + np.log(law.sum() * SPACING)


class Logged(Counts):
    def initial(self):
        return LogNormal(0.0, 2 * self.s)

    def transition(self, t, x):
        return LogNormal(self.phi * np.log(x), self.s)

    def observation(self, t, x):
        return Poisson(self.o * x)


class Bent(Counts):
    """Its mean bends, and its noise depends on the state."""

    def transition(self, t, x):
        return Normal(self.phi * np.tanh(x) * 2, self.s * (1 + np.tanh(x) / 4))

    def moves(self, x):
        return stats.norm.pdf(POINTS, self.phi * np.tanh(x) * 2, self.s * (1 + np.tanh(x) / 4))


class Heavy(Counts):
    def observation(self, t, x):
        return StudentT(5.0, x, self.o)

    def densities(self, y, previous):
        return stats.t.pdf(y, 5.0, POINTS, self.o)


class Paired(Counts):
    def observation(self, t, x, previous):
        return Normal(x - self.phi * previous, self.o * np.exp(previous / 2))

    def densities(self, y, previous):
        return stats.norm.pdf(y, POINTS - self.phi * previous, self.o * np.exp(previous / 2))


def _objective(model, y):
    space = Space({name: transform_of(model, name) for name in free_names(model, None)})
    estimator = Estimator.checked(model, y, 1, "sqmc", "twisted")
    return Objective(estimator, space, fineness=1.0), space.unconstrain(model)


@pytest.mark.parametrize("family", [Counts, Logged, Bent, Heavy, Paired])
@pytest.mark.parametrize("seed", range(2))
def test_values_and_gradients_are_a_dense_grid_s(family, seed):
    generator = np.random.default_rng(seed)
    model = family(phi=generator.uniform(-0.5, 0.9), s=generator.uniform(0.3, 0.8))
    y = model.simulate(25, rng=seed)[1].astype(float)
    y[[7, 8, 24]] = np.nan
    objective, point = _objective(model, y)
    # The nodes are first placed for other parameters.
    anchor = objective.smoothed(point + generator.normal(size=3) / 2).anchor
    # Its observations can be narrower than the first nodes, for which a fit would refine them.
    objective = dataclasses.replace(objective, anchor=anchor, fineness=1.0 + (family is Paired))
    found = objective.smoothed(point, sloped=True)
    slopes = optimize.approx_fprime(point, lambda at: objective.model_at(at).exact(y), 1e-6)
    assert found.integrated and found.logliks[0] == pytest.approx(model.exact(y), abs=1e-3)
    np.testing.assert_allclose(found.gradient, slopes, atol=0.02)


class Level(Counts):
    def initial(self):
        return Diffuse()

    def transition(self, t, x):
        return Normal(x, self.s)

    def observation(self, t, x):
        return Normal(x, self.o)


@pytest.mark.parametrize(("s", "o"), [(1.0, 1.0), (1e3, 1e-3), (1e-7, 1e-6)])
def test_a_diffuse_start_in_any_units_gives_the_kalman_filter_s_value(s, o):
    generator = np.random.default_rng(1)
    y = s * generator.normal(size=60).cumsum() + o * generator.normal(size=60)
    objective, point = _objective(model := Level(s=s, o=o), y)
    found = objective.smoothed(point)
    assert found.integrated
    assert found.logliks[0] == pytest.approx(sqmc.kalman_filter(model, y).loglik, abs=2e-3)


class Wide(Counts):
    def initial(self):
        return Normal(0.0, self.s / np.sqrt(1 - self.phi**2))


def test_nodes_that_are_too_narrow_for_a_slow_state_are_not_believed():
    y = np.random.default_rng(1).poisson(1.5, 120)
    objective, point = _objective(Wide(s=1e-7), y)
    objective = dataclasses.replace(objective, anchor=objective.smoothed(point).anchor)
    for logit in 4.0, 8.0, 12.0:
        found = objective.smoothed(np.append(logit, point[1:]))
        assert found.logliks[0] == pytest.approx(stats.poisson.logpmf(y, 1.5).sum(), abs=2e-3)


class Spiked(Counts):
    """Half of its observations are far too precise for nodes that suit the rest."""

    def observation(self, t, x):
        return Mixture((0.5, 0.5), Normal(x, 0.08), Normal(x, self.o))

    def densities(self, y, previous):
        return (stats.norm.pdf(y, POINTS, 0.08) + stats.norm.pdf(y, POINTS, self.o)) / 2


@pytest.mark.parametrize(("family", "seed"), [(Bent, 2), (Paired, 2), (Spiked, 2), (Spiked, 3)])
def test_a_fit_ends_where_the_exact_slope_is_zero(family, seed):
    y = family().simulate(70, rng=seed)[1].astype(float)
    result = sqmc.fit(family(), y, rng=1)
    centre = result.columns()["estimate"]
    assert result.converged and not result.on_bound
    for axis in 0.05 * np.linalg.cholesky(result.covariance).T:
        below, above = (
            family(**dict(zip(result.labels, centre + way * axis, strict=True))).exact(y)
            for way in (-1, 1)
        )
        assert abs(above - below) / 0.1 < 0.05
