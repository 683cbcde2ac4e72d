"""What a release stored must open in every later one. Never regenerate these fixtures."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import sqmc
from tests.cases import assert_mean_is

FIXTURES = Path(__file__).parent / "fixtures"
#: The series, and the covariate, from which the fixtures were made.
Y, Z = np.array([2.0, 0, np.nan, 3, 1, 4]), np.linspace(0, 1, 6)
MODEL = sqmc.models.PoissonAR(z=Z, beta=0.5)


def load(name):
    return pickle.loads((FIXTURES / name).read_bytes())


def test_an_online_filter_of_format_1_goes_on_from_its_fourth_step():
    online, exact = load("online-filter-1.pickle"), sqmc.grid_filter(MODEL, Y)
    assert (online.n_steps, online.n_particles, online.model.beta) == (4, 256, 0.5)
    steps = [online.update(y, z=z) for y, z in zip(Y[4:], Z[4:], strict=True)]
    fresh = [sqmc.filter(MODEL, Y, n_particles=256, rng=seed) for seed in range(50)]
    assert_mean_is([run.loglik for run in fresh], exact.loglik)
    assert abs(online.loglik - exact.loglik) < 4 * np.std([run.loglik for run in fresh])
    assert abs(steps[-1].mean - exact.mean[-1]) < 4 * np.std([run.mean[-1] for run in fresh])


def test_a_later_format_is_refused():
    state = sqmc.OnlineFilter(MODEL).__getstate__() | {"version": 2}
    with pytest.raises(ValueError, match="saved in format 2"):
        sqmc.OnlineFilter.__new__(sqmc.OnlineFilter).__setstate__(state)


def test_pickled_results_open_whole():
    stored = load("results-1.pickle")
    assert stored["model"] == MODEL
    assert stored["grid"].loglik == pytest.approx(sqmc.grid_filter(MODEL, Y).loglik, abs=1e-7)
    assert stored["loglik"].low < stored["grid"].loglik < stored["loglik"].high
    assert stored["likelihood"]({"phi": 0.5}, rng=1) == pytest.approx(
        stored["grid"].loglik, abs=0.05
    )
    assert stored["integral"].value == pytest.approx(0.5, abs=1e-4)
    assert stored["series"].values.tolist() == [1.5, 2.5]
    for name in "filter", "smooth", "forecast", "kalman", "mse", "fit", "pmmh":
        assert len(stored[name].to_pandas()) and str(stored[name])
