"""The built-in models on real series whose likelihoods are known."""

import numpy as np
import pytest

import sqmc
from sqmc import models
from tests.cases import assert_agrees


def polio_model():
    t = np.arange(1, 169)
    waves = [wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    beta = (0.244, -3.82, 0.162, -0.478, 0.413, -0.0109)
    z = np.column_stack([np.ones(168), t / 1000, *waves])
    return models.PoissonAR(z=z, beta=beta, phi=0.665, sigma=0.519)


def currencies_model():
    root = np.array([[1, 0, 0], [-1.36461, 1, 0], [-1.16107, 0.78037, 1]])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return models.MultivariateSV(
        mu=(-0.94491, -0.87633, -1.31368),
        phi=(0.94846, 0.93761, 0.93805),
        sigma=np.exp([-1.44859, -1.62930, -1.31763]),
        correlation=root @ root.T,
    )


POUND = models.StochasticVolatility(mu=-0.92, phi=0.974, sigma=0.17)
EXACT = {
    "gbpusd_1981_85.csv": (POUND, -918.655305),
    "nile.csv": (models.LocalLevel(), -641.585578),
    "polio.csv": (polio_model(), -248.255014),
    "thaldata.csv": (models.BinomialAR(), -3099.316160),
    "nutria.txt": (models.ThetaLogistic(), -78.315360),
    "gerber-chopin/y_SV1.txt": (models.LeverageSV(), 1246.437097),
    "gerber-chopin/y_Toy.txt": (models.NonlinearToy(), -264.940206),
}
#: The exact values are rounded to six places.
ROUNDING = 6e-7


@pytest.fixture
def read(reference_data):
    def read(name, **options):
        return sqmc.read_series(reference_data / name, demean=name.startswith("gbp"), **options)

    return read


@pytest.mark.parametrize("name", EXACT)
def test_intervals_agree_with_the_exact_value(read, name):
    model, exact = EXACT[name]
    estimate = sqmc.loglik(model, read(name), n_particles=2**16 if "Toy" in name else 1024, rng=1)
    assert estimate.proposal == ("bootstrap" if "Toy" in name else "twisted")
    assert not estimate.warnings
    assert_agrees(estimate, exact, ROUNDING)


@pytest.mark.parametrize("name", EXACT)
def test_the_grid_filter_gives_the_exact_value(read, name):
    model, exact = EXACT[name]
    result = sqmc.grid_filter(model, read(name), n_points=1300 if "Toy" in name else None)
    assert result.loglik == pytest.approx(exact, abs=ROUNDING)


def test_kalman_gives_the_niles_value(read):
    model, exact = EXACT["nile.csv"]
    assert sqmc.kalman_filter(model, read("nile.csv")).loglik == pytest.approx(exact, abs=ROUNDING)


def test_the_great_tits(read):
    estimate = sqmc.loglik(models.LogisticDiffusion(), read("parus.csv"), n_particles=2048, rng=1)
    assert_agrees(estimate, -141.79, 0.12)  # Four other filters gave -141.67 to -141.91.


def test_three_currencies(read):
    y = read("xrates3_tmb_returns.csv", n_columns=3)
    assert_agrees(sqmc.loglik(currencies_model(), y, rng=1), -1767.50, 0.02)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_multivariate_leverage_runs(read, d):
    y = read(f"gerber-chopin/y_SV{d}.txt", n_columns=d)
    estimate = sqmc.loglik(models.MultivariateLeverageSV(mu=[-9] * d), y, rng=1)
    assert estimate.half_width < 0.05 and not estimate.warnings
    if d == 1:
        assert_agrees(estimate, EXACT["gerber-chopin/y_SV1.txt"][1], ROUNDING)


@pytest.mark.parametrize(("proposal", "limit"), [("bootstrap", 0.017), ("auto", 5e-5)])
def test_the_error_of_one_run_on_pound_dollar(read, proposal, limit):
    y = read("gbpusd_1981_85.csv")
    runs = sqmc.loglik(POUND, y, n_replicates=300, proposal=proposal, rng=1).replicates
    assert np.mean((runs + 918.655305) ** 2) <= limit
