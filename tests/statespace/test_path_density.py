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
from sqmc.statespace.compilation.analysis.derivatives import derivative
from sqmc.statespace.compilation.analysis.path_density import PathDensity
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
    density = PathDensity(Program(model), y)
    found = density.gradient(paths, weights)

    def each(model, paths):
        return np.array([log_density_in_python(model, paths[..., i], y) for i in range(3)])

    np.testing.assert_allclose([density.value(paths), found.log_density], [each(model, paths)] * 2)
    direction = generator.normal(size=paths.shape)
    rise = each(model, paths + step * direction) - each(model, paths - step * direction)
    np.testing.assert_allclose(
        (found.in_states * direction).sum(axis=(0, 1)), rise / (2 * step), 1e-6
    )
    for name, slopes in density.chain(found.in_packed, list(model.__dataclass_fields__)).items():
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
