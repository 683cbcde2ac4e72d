"""The planner's choices, and the remedies that its warnings name."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments import casebook
from sqmc.distributions import Normal
from sqmc.filtering import planner
from sqmc.filtering.solvers import piloted
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.models import NonlinearToy, Structural
from sqmc.statespace.data import prepare
from tests.cases import Autoregression, Simulated, assert_agrees
from tests.hard_cases import CASES, SureStart

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")

#: The case on which each solver is chosen, and so is taken through every call.
SERVES = {
    "Kalman": "slow level",
    "finite sum": "rare switch",
    "small counts": "extinction",
    "linear parts": "noisy volatility",
    "quadrature": "quiet returns",
    "Gaussian twist": "quiet returns",
    "Newton twist": "smooth simulator",
    "groups": "two apart",
    "untwisted": "easy simulator",
    "mixture twist": "mirrored modes",
    "unproven twist": "shift in a pair",
    "grid": "shift",
}


@pytest.mark.parametrize("solver", planner.SOLVERS, ids=lambda solver: solver.name)
def test_every_solver_is_under_the_contract(solver):
    case = CASES[SERVES[solver.name]]
    goal = Goal.LIKELIHOOD if Goal.LIKELIHOOD in solver.goals else Goal.GRADIENT
    problem = Problem(*prepare(case.model, case.y), goal, fineness=1.0)
    assert planner.plan(problem).solver == solver.name


def test_the_manual_s_table_is_the_planner_s():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition("| Solver |")[2].partition("\n\n")[0].splitlines()[2:]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table]
    written = [(row[0].lower(), set(row[2].split(", ")), row[3]) for row in rows]
    assert written == [
        (
            solver.name.lower(),
            {goal.name.lower() for goal in solver.goals},
            ", ".join(f"`{name}`" for name in solver.requests),
        )
        for solver in planner.SOLVERS
    ]


@pytest.mark.parametrize(("name", "exact"), [("slow level", "kalman"), ("rare switch", "grid")])
def test_an_exact_filter_is_used_unless_particles_are_asked_for(name, exact):
    model, y = CASES[name].model, CASES[name].y
    for data in y, sqmc.Panel([y] * 20):
        assert sqmc.loglik(model, data).proposal == sqmc.Likelihood(model, data).proposal == exact
    assert sqmc.log_bayes_factor(model, model.replace(a=0.9), y).stderr < 1e-8
    assert sqmc.smooth(model, y).proposal == "exact"
    assert sqmc.loglik(model, y, method="smc", rng=1).proposal == "twisted"
    assert sqmc.loglik(model, y, proposal="twisted", rng=1).proposal == "twisted"
    assert sqmc.mse_curve(model, y, n_particles=256, n_replicates=4, rng=1).proposal == "twisted"


@pytest.mark.parametrize(("period", "n_steps"), [(52, 150), (12, 10_000)])
def test_long_seasons_and_long_series_get_the_kalman_filter(period, n_steps):
    model, y = Structural(period=period), np.random.default_rng(1).normal(size=n_steps).cumsum()
    estimate = sqmc.loglik(model, y)
    assert estimate.proposal == "kalman"
    assert estimate.value == pytest.approx(sqmc.kalman_filter(model, y).loglik, rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_a_student_level_that_shifts_is_fitted(seed):
    generator = np.random.default_rng(seed)
    y = 0.3 * generator.normal(size=100).cumsum() + generator.standard_t(4, 100)
    y[50:] += 12
    result = sqmc.fit(Structural(family="student"), y, rng=1, workers=1)
    level, scale = (result.params[f"{part}_variance"] ** 0.5 for part in ("level", "observation"))
    x, spacing = np.linspace(y.min() - 25, y.max() + 25, 1200, retstep=True)
    masses, kernel, exact = spacing / np.sqrt(2 * np.pi), stats.norm.pdf(x[:, None], x, level), 0.0
    for value in y:
        masses = masses * stats.t.pdf(value, result.params["shape"], x, scale)
        exact += np.log(masses.sum())
        masses = spacing * kernel @ masses / masses.sum()
    assert result.converged
    assert_agrees(result.loglik, exact, 1e-3)


def test_a_stacked_unit_gets_the_findings_that_it_would_alone():
    model = SureStart()
    series = [model.simulate(80, rng=seed)[1] for seed in range(19)] + [np.full(80, 7.0)]
    with warnings.catch_warnings(action="ignore"):  # That start conflicts with the initial law.
        unit = sqmc.loglik(model, sqmc.Panel(series), rng=1).by_unit[19]
        assert unit.value == pytest.approx(sqmc.loglik(model, series[19]).value, abs=1e-6)


@pytest.mark.parametrize("model", [Simulated(noise=0.3), NonlinearToy()])
def test_a_twist_that_does_harm_gives_way(model, monkeypatch):
    y, fit = model.simulate(30, rng=1)[1], piloted.fit_mixture

    def spoilt(*arguments):
        fitted = fit(*arguments)
        fitted.twist.bumps.gain[:, 1:, :, -1] += 6
        fitted.twist.bumps.form[:, 1:, -1, -1] -= 60
        return fitted._replace(untwisted_misfit=np.inf, explorer=fitted.twist)

    monkeypatch.setattr(piloted, "fit_mixture", spoilt)
    with warnings.catch_warnings(action="ignore"):
        default, plain = (sqmc.loglik(model, y, proposal=p, rng=1) for p in ("auto", "bootstrap"))
    assert (default.proposal, default.value) == ("bootstrap", plain.value)


def test_the_default_is_no_worse_than_the_bootstrap_on_a_renewal_model(reference_data, monkeypatch):
    model, y = casebook.renewal(reference_data)
    assert_agrees(sqmc.loglik(model, y, rng=1), -973.186, 0.006)
    # Without Newton's method, the choice is between the bootstrap and a mixture that does harm.
    rest = tuple(solver for solver in planner.SOLVERS if solver.name != "Newton twist")
    monkeypatch.setattr(planner, "SOLVERS", rest)
    with warnings.catch_warnings(action="ignore"):
        default, plain = (sqmc.loglik(model, y, proposal=p, rng=1) for p in ("auto", "bootstrap"))
    assert default.replicates.var() <= stats.f.isf(1e-3, 15, 15) * plain.replicates.var()
    assert default.warnings or abs(default.value + 973.186) < 4 * default.stderr


class Overloaded(Autoregression):
    """Its sensor is far noisier above a level that the filtering laws need not reach."""

    extra: float = 20.0

    def observation(self, t, x):
        return Normal(x, self.noise + (self.extra if x > 4 else 0.0))


def test_a_model_that_is_linear_only_where_its_states_seem_to_lie_gets_no_kalman_filter():
    model, y = Overloaded(), np.array([0.1, -0.4, -9.0, 0.5])
    from_linear = sqmc.Likelihood(model.replace(extra=0.0), y)
    linear = from_linear(rng=1)
    with warnings.catch_warnings(action="ignore"):
        assert sqmc.loglik(model, y, rng=1).proposal != "kalman"
        assert sqmc.smooth(model, y, rng=1).proposal_reason != "the model is linear and Gaussian"
        assert from_linear({"extra": 20.0}, rng=1) > linear + 1


def test_a_pilot_that_found_far_more_is_used(monkeypatch):
    fit = piloted.fit_mixture
    model, y = Simulated(noise=0.05, sigma=0.3), np.r_[0.0, 0.1, 1.7, 1.4, 1.0]

    def forgetful(*arguments):
        fitted = fit(*arguments)
        return fitted._replace(twist=fitted.twist.with_flat_share(1e300))

    monkeypatch.setattr(piloted, "fit_mixture", forgetful)
    exact = sqmc.kalman_filter(Autoregression(noise=0.05, sigma=0.3), y).loglik
    assert_agrees(sqmc.loglik(model, y, rng=1), exact)
