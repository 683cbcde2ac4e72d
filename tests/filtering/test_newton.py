"""Twisting by Newton's method, against exact answers and published references."""

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments import casebook, smooth_casebook
from experiments.smooth_models import draw_smooth_case
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.distributions import Normal
from sqmc.filtering.planner import anchor_at, plan, plan_if_any
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.kernels.dense import ADDED, LEFT_TRANSPOSED, PLAIN, RIGHT_TRANSPOSED
from sqmc.kernels.products import _by_tiles
from sqmc.statespace.compilation.analysis.curvature import curvature_of
from sqmc.statespace.data import prepare
from tests.cases import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


@pytest.mark.parametrize("options", [PLAIN, LEFT_TRANSPOSED + ADDED, RIGHT_TRANSPOSED])
def test_tiled_products_are_numpy_s(options):
    out, left, right = np.random.default_rng(1).normal(size=(3, 140, 140))
    first = left[:129, :65].T if options & LEFT_TRANSPOSED else left[:65, :129]
    second = right[:7, :129].T if options & RIGHT_TRANSPOSED else right[:129, :7]
    expected = out.copy()
    expected[:65, :7] = first @ second + out[:65, :7] * bool(options & ADDED)
    _by_tiles(out, left, right, (65, 129, 7), options)
    np.testing.assert_allclose(out, expected, atol=1e-12)


class Delayed(sqmc.Model):
    """A linear simulator with five random numbers a step, which move one of three components."""

    sd: float = 0.2

    def initial(self, u):
        return u.draw(Normal(0.0, 1.0)), 0.0, 0.0

    def transition(self, t, x, u):
        return u.draw(Normal(x[0] / 5 * np.ones(5), self.sd)).sum(), x[0], x[1]

    def observation(self, t, x):
        return Normal(x[0] + x[2], 0.1)

    def exact(self, y):
        steps = np.arange(len(y))
        seen = np.eye(len(y)) + np.eye(len(y), k=-2)
        walk = 1 + 5 * self.sd**2 * np.minimum.outer(steps, steps)
        return stats.multivariate_normal(cov=seen @ walk @ seen.T + 0.01 * np.eye(len(y))).logpdf(y)


def test_a_linear_simulator_is_twisted_exactly_here_and_at_other_parameters():
    model, other = Delayed(), Delayed(sd=0.3)
    program, y = prepare(model, model.simulate(30, rng=1)[1])
    here = plan(Problem(program, y, Goal.PARTICLES))
    anchor = anchor_at(here, "twisted", reuse=True)
    there = plan(Problem(program.at(other), y, Goal.PARTICLES, anchor=anchor))
    for own, chosen in (model, here), (other, there):
        assert chosen.solver == "Newton twist"
        assert chosen.run(16, 1).loglik == pytest.approx(own.exact(y[:, 0]), abs=1e-5)
    smooth = plan_if_any(
        Problem(program.at(other), y, Goal.APPROXIMATION, "twisted", anchor=anchor)
    )
    assert smooth.loglik == pytest.approx(other.exact(y[:, 0]), abs=1e-5)


def test_the_graph_shows_that_a_field_s_counts_bend_separately():
    model = casebook.Field(distance=casebook.distances(np.arange(10.0).reshape(5, 2)))
    program, _ = prepare(model, np.ones((3, 5)))
    assert curvature_of(program, MOVE) == ([], (0, 1, 2, 3, 4))
    assert curvature_of(program, WEIGH) == ([(row,) for row in range(5, 10)], ())


@pytest.mark.parametrize("seed", [1, 2, 3, 25, 19], ids=lambda seed: f"seed {seed}")
def test_dense_models_agree_with_the_quadrature_of_their_chains(seed):
    """They have volatilities, a bent drift, a simulator, heavy tails, and two modes."""
    case = draw_smooth_case(seed)
    chosen = plan(Problem(*prepare(case.model, case.y), Goal.LIKELIHOOD))
    assert chosen.solver == "Newton twist"
    assert_agrees(sqmc.loglik(case.model, case.y, rng=1, workers=1), case.loglik, 1e-5)


@pytest.mark.parametrize(
    ("read", "reference", "error", "sd"),
    [
        (casebook.cod, -155.776, 0.006, 0.02),
        (smooth_casebook.diffuse_cod, -150.645, 0.008, 0.02),
        (casebook.renewal, -973.186, 0.002, 0.01),
        (lambda folder: casebook.field(folder, 50), -1576.4, 0.1, 0.2),
    ],
    ids=["cod", "diffuse cod", "renewal", "field"],
)
def test_published_analyses_are_right_and_precise(reference_data, read, reference, error, sd):
    estimate = sqmc.loglik(*read(reference_data), rng=1, workers=1)
    assert_agrees(estimate, reference, 3 * error)
    assert estimate.replicates.std(ddof=1) < sd
