"""The random models' exact values describe those models, and coverage is counted rightly."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from experiments import coverage_models, state_accuracy, state_cases
from experiments.families import FAMILIES
from experiments.families.quadrature import Chain, Grid, by_matrix, forward
from experiments.random_models import draw_case, exact_loglik, move
from tests.cases import SIGMAS, Autoregression


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_quadrature_agrees_with_averaging_over_the_models_own_paths(family):
    generator, n_paths = np.random.default_rng(1), 100_000
    model = family.draw(generator)
    x, log_weights, states, y = None, 0.0, [], []
    for t in range(3):
        x = move(model, t, x, generator, (n_paths,))
        states.append(x[..., 0][()])
        law = model.observation(t, states[-1])
        y.append(law.ppf(generator.random(law.shape)[()]))
        log_weights = log_weights + model.observation(t, x).logpdf(y[-1])
    ratios = np.exp(log_weights - exact_loglik(model, np.array(y), np.array(states))[0])
    assert stats.sem(ratios) < 0.1
    assert abs(ratios.mean() - 1) < SIGMAS * stats.sem(ratios)


def test_a_seed_gives_one_case_and_the_seeds_give_every_kind():
    cases = [draw_case(seed) for seed in range(len(FAMILIES))]
    assert len({case.family for case in cases}) == len(FAMILIES)
    assert {case.outliers for case in cases} == {case.gaps for case in cases} == {False, True}
    again = draw_case(3)
    assert again.model == cases[3].model and again.loglik == cases[3].loglik


def test_a_state_lost_to_underflow_is_noticed():
    def chain(grid, states):
        return Chain(np.full(2, 0.5), by_matrix(np.eye(2)), lambda y: y * np.array([1, -1]))

    y = np.array([1.0, -3.0])
    assert forward(chain(Grid(0), None), y) == pytest.approx(special.logsumexp([-2, 2], b=0.5))
    assert exact_loglik(SimpleNamespace(chain=chain), 500 * y, None) is None


@pytest.mark.parametrize(
    ("interval", "expected"),
    [((-3, -2, 2), 0.5), ((1, 2, 9), 2), ((0, 0, 0), 0), ((1, 1, 1), math.inf)],
)
def test_a_miss_is_measured_on_its_own_side(interval, expected):
    estimate = SimpleNamespace(**dict(zip(("low", "value", "high"), interval, strict=True)))
    case = SimpleNamespace(loglik=0.0, error=0.0)
    assert coverage_models.half_widths_off(estimate, case) == pytest.approx(expected)


def test_a_miss_that_warns_is_not_silent():
    pairs = [(0.5, []), (3.0, []), (50.0, ["lost mass"]), (0.1, ["lost mass"])]
    records = [{"half_widths": off, "warnings": found, "error": 0} for off, found in pairs]
    summary = coverage_models.summarise("All", records)
    assert [summary[key] for key in ("silent_misses", "worst_silent", "warned")] == [0.25, 3, 0.5]


def test_the_quick_mode_starts_from_the_given_seed(tmp_path):
    coverage_models.main(["--first-seed", "5", "--cases", "1", "--output", str(tmp_path)])
    family, total, *_ = json.loads((tmp_path / "coverage_models/quick/summary.json").read_text())
    assert family["family"] == "Volatility" and total["median_error"] < 0.05


def test_the_states_experiment_reports_each_call(tmp_path):
    state_accuracy.main(["--first-seed", "3", "--output", str(tmp_path)])
    *calls, total = json.loads((tmp_path / "state_accuracy/quick/summary.json").read_text())
    assert [row["call"] for row in calls] == list(state_accuracy.CALLS)
    assert 0 < total["worst_silent"] < state_accuracy.LIMIT and total["n_warned"] == 0


def test_the_states_grid_agrees_with_the_kalman_filter():
    model, y = Autoregression(), np.array([0.5, np.nan, -1.0, 2.0])
    on_grid, exact = state_cases._grid_laws(model, y), state_cases._linear_laws(model, y)
    for call in exact:
        for found, truth in zip(on_grid[call], exact[call], strict=True):
            np.testing.assert_allclose(found, truth, atol=1e-3)
