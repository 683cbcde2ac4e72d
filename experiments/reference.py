"""Real series with known likelihoods, read from the folder that $SQMC_REFERENCE_DATA names."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sqmc
from sqmc import models


class Case(NamedTuple):
    """A series' file, its model, and its exact log-likelihood if that is known."""

    file: str
    model: sqmc.Model
    exact: float | None = None
    n_columns: int = 1


def _polio_model():
    t = np.arange(1, 169)
    waves = [wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    beta = (0.244, -3.82, 0.162, -0.478, 0.413, -0.0109)  # Kuk and Cheng (1999)
    z = np.column_stack([np.ones(168), t / 1000, *waves])
    return models.PoissonAR(z=z, beta=beta, phi=0.665, sigma=0.519)


def _currencies_model():
    root = np.array([[1, 0, 0], [-1.36461, 1, 0], [-1.16107, 0.78037, 1]])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return models.MultivariateSV(
        mu=(-0.94491, -0.87633, -1.31368),
        phi=(0.94846, 0.93761, 0.93805),
        sigma=np.exp([-1.44859, -1.62930, -1.31763]),
        correlation=root @ root.T,
    )


POUND = models.StochasticVolatility(mu=-0.92, phi=0.974, sigma=0.17)
CASES = {
    "pound/dollar": Case("gbpusd_1981_85.csv", POUND, -918.655305),
    "Nile": Case("nile.csv", models.LocalLevel(), -641.585578),
    "polio": Case("polio.csv", _polio_model(), -248.255014),
    "spike counts": Case("thaldata.csv", models.BinomialAR(), -3099.316160),
    "nutria": Case("nutria.txt", models.ThetaLogistic(), -78.315360),
    "toy": Case("gerber-chopin/y_Toy.txt", models.NonlinearToy(), -264.940206),
    "three currencies": Case("xrates3_tmb_returns.csv", _currencies_model(), n_columns=3),
    "leverage, d = 1": Case("gerber-chopin/y_SV1.txt", models.LeverageSV(), 1246.437097),
    **{
        f"leverage, d = {d}": Case(
            f"gerber-chopin/y_SV{d}.txt", models.MultivariateLeverageSV(mu=[-9] * d), n_columns=d
        )
        for d in (2, 4)
    },
}


def read(name):
    """Return a case's observations, or None if the folder is not at hand."""
    case, folder = CASES[name], os.environ.get("SQMC_REFERENCE_DATA")
    if not folder:
        return None
    options = {"demean": case.model is POUND, "n_columns": case.n_columns}
    return sqmc.read_series(Path(folder) / case.file, **options).values


def pound_dollar():
    """Return the demeaned returns and their name, or failing that a simulated stand-in."""
    y = read("pound/dollar")
    return (POUND.simulate(945, rng=1)[1], "simulated") if y is None else (y, "pound/dollar")
