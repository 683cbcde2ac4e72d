"""The gradient of a path's log density, against differences of plain Python."""

import functools

import numpy as np
import pytest
from scipy import linalg

import sqmc
from sqmc import distributions as d
from sqmc.compiler.calling import MOVE
from sqmc.compiler.graph import evaluate, ordered
from sqmc.distributions.vectors import as_model_law
from sqmc.statespace.compilation.analysis.chain import Chain
from sqmc.statespace.compilation.analysis.derivatives import derivative
from sqmc.statespace.compilation.analysis.path_density import path_gradient
from sqmc.statespace.compilation.analysis.pullback import Pullback
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from tests.cases import linear_gaussian, with_gaps


class Seasonal(sqmc.Model):
    """Its parameters reach the graph directly, by a varying index, and through SciPy."""

    drift: np.ndarray = ((-0.5, 0.2), (0.1, -0.8))
    cov: np.ndarray = sqmc.param(((1.0, 0.3), (0.3, 0.5)), matrix="covariance")
    seasons: np.ndarray = (0.1, -0.2, 0.4)
    size: float = sqmc.param(3.0, bounds=(0, None))
    unused: float = 1.0

    @property
    def matrix(self):
        return linalg.expm(self.drift)

    def initial(self):
        return d.MvNormal(0.0, linalg.solve_discrete_lyapunov(self.matrix, self.cov))

    def transition(self, t, x):
        return d.MvNormal(self.matrix @ x, self.cov)

    def observation(self, t, x, previous):
        effect = self.seasons[t % 3] + self.seasons[int(x[0] > 0)] * previous[1]
        return d.NegativeBinomialByMean(np.exp(x + effect), self.size)


def log_density_in_python(model, path, y):
    total, as_law = 0.0, functools.partial(as_model_law, what="")
    for t, x in enumerate(path):
        total += (model.transition(t, path[t - 1]) if t else model.initial()).logpdf(x)
        seen = [path[max(t - 1, 0)]] * isinstance(model, Seasonal)
        total += as_law(model.observation(t, x, *seen)).logpdf(y[t])
    return total


@pytest.mark.parametrize(
    "model",
    [Seasonal(), linear_gaussian(3), linear_gaussian(13)],
    ids=["scipy", "small", "whole matrices"],
)
def test_the_gradient_of_a_paths_density_agrees_with_differences(model):
    generator, step = np.random.default_rng(1), 1e-5
    states, y = model.simulate(10, rng=1)
    y, weights = with_gaps(y), np.array([0.7, 0.0, 0.3])
    paths = states[..., None] + generator.normal(size=(*states.shape, 3))
    program = Program(model)
    found = path_gradient(program, y.reshape(len(y), -1), paths, weights)

    def each(model, paths):
        return np.array([log_density_in_python(model, paths[..., i], y) for i in range(3)])

    np.testing.assert_allclose(found.log_density, each(model, paths))
    direction = generator.normal(size=paths.shape)
    rise = each(model, paths + step * direction) - each(model, paths - step * direction)
    np.testing.assert_allclose(
        (found.in_states * direction).sum(axis=(0, 1)), weights * rise / (2 * step), 1e-6
    )
    chain = Chain(program, model.__dataclass_fields__)
    for name, slopes in chain(program, found.in_packed).items():
        value = getattr(model, name)
        direction = generator.normal(size=np.shape(value))
        direction = direction + direction.T if name in ("cov", "Q", "R", "P0") else direction
        up, down = (
            each(model.replace(**{name: value + h * direction}), paths) for h in (step, -step)
        )
        assert np.sum(slopes * direction) == pytest.approx(weights @ (up - down) / (2 * step), 1e-5)


def test_a_move_has_derivatives_in_its_noise_and_its_state():
    recording = Program(sqmc.models.ThetaLogistic()).loops.recording
    graph, (moved,) = recording.graph, recording.passes[MOVE]["later"].rows.values()
    rows = {node.operands[0].detail: node for node in ordered([moved]) if node.op == "row"}
    in_noise = derivative(graph, moved, rows[recording.structure.noise_row])
    model = sqmc.models.ThetaLogistic()
    (scale,) = evaluate([in_noise], Program(model).parameters)
    assert scale == model.transition(1, 0.3).scale
    assert derivative(graph, in_noise, rows[0]) is graph.constant(0.0)


class Logistic(sqmc.EulerModel):
    """Its steps have uneven numbers of substeps, and its noise depends on the state."""

    max_dt: float = 0.3
    rate: float = 0.8
    sd: float = 0.2

    def initial(self):
        return d.Normal(np.ones(2), self.sd)

    def substep(self, t, j, x, u):
        now, dt = self.clock(t, j)
        shock = u.draw(d.Normal(0.0, self.sd)) * (2.0 if x[0] > 1 else x[0])
        growth = self.rate * x[0] * (1 - x[1]) * dt + shock
        return x[0] + growth, x[1] + np.sin(now) * x[0] * dt + u.draw(d.Normal(0.0, self.sd * dt))

    def observation(self, t, x):
        return d.Normal(x[0], 1.0)


@pytest.mark.parametrize("time", [0, 1, 2])
def test_derivatives_pass_back_through_substeps(time):
    model = Logistic(times=[0.5, 1.5, 1.7], start_time=0.0)
    program, generator = Program(model), np.random.default_rng(time)
    inputs = generator.uniform(0.1, 0.9, (program.structure.n_rows - 1, 5))
    inputs[:2] += 0.5
    seeds, direction = generator.normal(size=(2, 5)), generator.normal(size=inputs.shape)

    def total(model, inputs):
        evaluator, noise = Evaluator(Program(model), (MOVE,), 5), inputs[5:]
        return (seeds * evaluator.draw(MOVE, time, previous=inputs[:2], noise=noise)).sum()

    found, step = Pullback(program, MOVE)(np.array([time]), inputs[None], seeds[None]), 1e-6
    assert (seeds * found.results).sum() == pytest.approx(total(model, inputs))
    rise = total(model, inputs + step * direction) - total(model, inputs - step * direction)
    assert (found.in_inputs * direction).sum() == pytest.approx(rise / (2 * step), 1e-5)
    for name, slope in Chain(program, ["rate", "sd"])(program, found.in_packed).items():
        up, down = (model.replace(**{name: getattr(model, name) + h}) for h in (step, -step))
        assert slope == pytest.approx((total(up, inputs) - total(down, inputs)) / (2 * step), 1e-5)
