import numpy as np
import pytest
from scipy import stats

from sqmc import ReliabilityWarning
from sqmc.integration import quasi_standard_error


def test_it_matches_the_definition_on_scipys_points():
    def f(u):
        return np.exp(u.prod(axis=-1))

    points = stats.qmc.Sobol(3 * 5, scramble=False).random(2**13) + 2.0**-14
    replicates = f(points.reshape(-1, 5, 3)).mean(axis=0)
    found = quasi_standard_error(f, 3, n_points=2**13, n_replicates=5)
    np.testing.assert_allclose(found.replicates, replicates, rtol=1e-13)
    assert found.value == pytest.approx(replicates.mean(), rel=1e-13)
    assert found.quasi_stderr == pytest.approx(stats.sem(replicates), rel=1e-6)
    assert not found.warnings


def test_an_additive_integrand_has_an_error_that_it_cannot_see():
    with pytest.warns(ReliabilityWarning, match="additive"):
        found = quasi_standard_error(lambda u: (u**2).sum(axis=1), 3, n_points=64)
    assert found.quasi_stderr < 1e-15
    assert found.value == pytest.approx(1 - 3 / (12 * 64**2), rel=1e-14)


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match=r"d \* n_replicates"):
        quasi_standard_error(np.sum, 2000)
