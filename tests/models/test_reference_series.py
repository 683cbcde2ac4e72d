"""The built-in models on real series whose likelihoods are known."""

import numpy as np
import pytest

import sqmc
from experiments.reference import CASES, POUND, read
from sqmc import models
from tests.cases import assert_agrees

pytestmark = pytest.mark.usefixtures("reference_data")

EXACT = [name for name, case in CASES.items() if case.exact]
#: The exact values are rounded to six places.
ROUNDING = 6e-7


@pytest.mark.parametrize("name", EXACT)
def test_intervals_agree_with_the_exact_value(name):
    case, toy = CASES[name], name == "toy"
    estimate = sqmc.loglik(case.model, read(name), n_particles=2**16 if toy else 1024, rng=1)
    assert estimate.proposal == ("bootstrap" if toy else "twisted")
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


def test_the_great_tits(reference_data):
    y = sqmc.read_series(reference_data / "parus.csv")
    estimate = sqmc.loglik(models.LogisticDiffusion(), y, rng=1)
    assert_agrees(estimate, -141.79, 0.12)  # Four other filters gave -141.67 to -141.91.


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
