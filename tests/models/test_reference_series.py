"""The built-in models on real series whose likelihoods are known."""

from pathlib import Path

import numpy as np
import pytest

import sqmc
from experiments.published_models import ANALYSES, vans
from experiments.reference import CASES, POUND, read
from sqmc import models
from sqmc.distributions import Poisson
from sqmc.maths import expm1
from tests.cases import assert_agrees

pytestmark = pytest.mark.usefixtures("reference_data")

EXACT = [name for name, case in CASES.items() if case.exact]
#: The exact values are rounded to six places.
ROUNDING = 6e-7


@pytest.mark.parametrize("name", EXACT)
def test_intervals_agree_with_the_exact_value(name):
    case = CASES[name]
    estimate = sqmc.loglik(case.model, read(name), rng=1)
    if name == "Nile":
        assert estimate.proposal == "kalman"
        estimate = sqmc.loglik(case.model, read(name), proposal="twisted", rng=1)
    assert estimate.proposal == "twisted"
    assert not estimate.warnings
    assert_agrees(estimate, case.exact, ROUNDING)


@pytest.mark.parametrize("name", EXACT)
def test_the_grid_filter_gives_the_exact_value(name):
    result = sqmc.grid_filter(
        CASES[name].model, read(name), n_points=1300 if name == "toy" else None
    )
    assert result.loglik == pytest.approx(CASES[name].exact, abs=ROUNDING)


def test_kalman_gives_the_niles_value():
    result = sqmc.kalman_filter(CASES["Nile"].model, read("Nile"))
    assert result.loglik == pytest.approx(CASES["Nile"].exact, abs=ROUNDING)


@pytest.mark.parametrize("name", ANALYSES)
def test_published_analyses(name):
    model, y, reference = ANALYSES[name]()
    estimate = sqmc.loglik(model, y, n_replicates=8, rng=1)
    assert estimate.proposal == "twisted" and not estimate.warnings
    assert_agrees(estimate, reference.value, 2 * reference.stderr)


@pytest.mark.parametrize("start_variance", [10, 100, 1000, 1e7])
def test_the_van_drivers_with_singular_noise_and_a_wide_start(start_variance):
    model, y, reference = vans(start_variance)
    estimate = sqmc.loglik(model, y, rng=1)
    assert estimate.half_width < 0.02 and not estimate.warnings
    assert_agrees(estimate, reference.value, 2 * reference.stderr)


def test_the_error_of_one_run_on_the_toy_data():
    case = CASES["toy"]
    runs = sqmc.loglik(case.model, read("toy"), n_replicates=200, rng=1)
    assert np.mean((runs.replicates - case.exact) ** 2) <= 0.003


def test_the_manuals_london_is_the_built_in_one_in_35_lines():
    page = (Path(__file__).parents[2] / "docs" / "from-pomp.md").read_text(encoding="utf-8")
    code = next(block for block in page.split("```") if "class London" in block)
    code = code.removeprefix("python").strip()
    assert len(code.splitlines()) <= 35 and "u[" not in code
    names = {"np": np, "sqmc": sqmc, "Poisson": Poisson, "expm1": expm1, "__name__": __name__}
    exec(code, names)
    built_in, y, _ = ANALYSES["London"]()
    shared = ("times", "start_time", "max_dt", "demography")
    written = names["London"](**{name: getattr(built_in, name) for name in shared})
    options = {"n_particles": 256, "proposal": "bootstrap"}
    runs = [sqmc.Likelihood(model, y, **options)(rng=1) for model in (written, built_in)]
    assert runs[0] == pytest.approx(runs[1], abs=1e-6)


def test_three_currencies():
    estimate = sqmc.loglik(CASES["three currencies"].model, read("three currencies"), rng=1)
    assert_agrees(estimate, -1767.50, 0.02)  # Known to a standard error of 0.01.


@pytest.mark.parametrize("d", [1, 2, 4])
def test_multivariate_leverage_runs(d):
    name = f"leverage, d = {d}"
    estimate = sqmc.loglik(models.MultivariateLeverageSV(mu=[-9] * d), read(name), rng=1)
    assert estimate.half_width < 0.05 and not estimate.warnings
    if d == 1:
        assert_agrees(estimate, CASES[name].exact, ROUNDING)


@pytest.mark.parametrize(("proposal", "limit"), [("bootstrap", 0.017), ("auto", 5e-5)])
def test_the_error_of_one_run_on_pound_dollar(proposal, limit):
    runs = sqmc.loglik(POUND, read("pound/dollar"), n_replicates=300, proposal=proposal, rng=1)
    assert np.mean((runs.replicates - CASES["pound/dollar"].exact) ** 2) <= limit
