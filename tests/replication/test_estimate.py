import copy
import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from sqmc import Estimate, confidence_interval
from sqmc.replication.estimate import matched_digits


def make(**changes):
    fields = {"value": 1.23456, "stderr": 0.0123, "low": 1.21, "high": 1.26, "level": 0.95}
    return Estimate(**fields | {"replicates": [1.2, 1.25, 1.26]} | changes)


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_an_estimate_and_its_copies_are_immutable(clone):
    estimate = clone(make())
    assert estimate == make()
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0.0
    with pytest.raises(ValueError, match="read-only"):
        estimate.replicates[0] = 0.0


def test_the_callers_array_is_neither_shared_nor_frozen():
    replicates = np.array([1.0, 2.0, 4.0])
    estimate = confidence_interval(replicates)
    replicates[0] = 9.0
    assert estimate.replicates.tolist() == [1.0, 2.0, 4.0]


def test_equality_looks_at_every_field():
    assert make(stderr=np.nan) == make(stderr=np.nan)
    for change in ({"low": 1.2}, {"replicates": [1.2, 1.25, 1.3]}, {"warnings": ("doubt",)}):
        assert make() != make(**change)


def test_text_shows_the_digits_that_the_error_supports():
    assert str(make()) == "1.235 (standard error 0.012, 95% interval 1.210 to 1.260)"
    assert "interval for the median" in str(make(interval="median"))
    assert repr(make()) == (
        "Estimate(value=1.235, stderr=0.012, low=1.210, high=1.260, level=0.95, n_replicates=3)"
    )


def test_written_numbers_are_within_a_twentieth_of_the_error():
    rng = np.random.default_rng(1)
    for _ in range(2000):
        error = 10 ** rng.uniform(-30, 30)
        number = rng.normal() * error * 10 ** rng.uniform(-3, 10)
        (written,) = matched_digits(error, number)
        assert abs(float(written) - number) <= error / 19


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_skewness_and_kurtosis_match_scipy_at_any_scale(scale):
    sample = np.random.default_rng(2).exponential(size=(50, 3))
    estimate = confidence_interval(sample * scale)
    np.testing.assert_allclose(estimate.skewness, stats.skew(sample), rtol=1e-10)
    np.testing.assert_allclose(estimate.kurtosis, stats.kurtosis(sample), rtol=1e-10)
    np.testing.assert_allclose(estimate.stderr / scale, stats.sem(sample), rtol=1e-12)


def test_derived_quantities():
    assert float(make()) == 1.23456
    assert make().half_width == pytest.approx(0.025)
    assert make(high=np.inf).half_width == np.inf
    assert np.isnan(make(replicates=[1.0, 1.0]).skewness)
    several = confidence_interval([[1, 2], [2, 5], [4, 3]])
    assert len(str(several).splitlines()) == 2
    with pytest.raises(TypeError, match="several quantities"):
        float(several)


def test_importing_the_replication_layer_loads_no_heavy_library():
    code = "import sys, sqmc.replication; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "sqmc" in loaded
    assert not {"scipy", "numba", "pandas", "matplotlib", "tqdm", "distributed"} & set(loaded)
