"""A long filter's isolated failures are mended without a run over the whole series."""

import numpy as np
import pytest

import sqmc
from sqmc.filtering.states import batch
from sqmc.models import StochasticVolatility

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


def test_crashes_in_a_long_series_are_filtered_by_branches(monkeypatch):
    model = StochasticVolatility(mu=0.0, phi=0.95, sigma=0.25)
    y = np.random.default_rng(1).standard_normal(400)
    y[[5, 150, 300]] = 9.0
    monkeypatch.delattr(batch, "repair")
    result, exact = sqmc.filter(model, y, quantiles=[0.5], rng=1), sqmc.grid_filter(model, y)
    assert (result.proposal, result.accuracy) == ("twisted", 0.25)
    np.testing.assert_array_less(abs(result.mean - exact.mean), 0.25 * np.sqrt(exact.var))
    # The quantiles come from repeating the branches. These laws are nearly symmetric.
    np.testing.assert_array_less(abs(result.quantiles[0] - exact.mean), 0.5 * np.sqrt(exact.var))
