import numpy as np
import pytest
from scipy import special

from sqmc.kernels import regression
from sqmc.kernels.minorities import protect_groups
from sqmc.kernels.weights import log_sum_of_rows


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_whitening_and_eigenvectors_agree_with_numpy(seed):
    generator = np.random.default_rng(seed)
    size, n_points = generator.integers(1, 6), generator.integers(40, 200)
    points = (np.eye(size) + generator.random((size, size)) / size) @ generator.standard_normal(
        (size, n_points)
    )
    points = regression.with_ones(points * 10.0 ** generator.integers(-6, 7, (size, 1)))
    weights, responses = generator.dirichlet(np.ones(n_points)), generator.random((2, n_points))
    design = regression.whitening(points, weights) @ points
    np.testing.assert_allclose((design * weights) @ design.T, np.eye(size + 1), atol=1e-4)
    expected = np.linalg.lstsq((design * weights**0.5).T, (responses * weights**0.5).T)[0].T
    found = regression.least_squares(design, responses, weights)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    matrix = np.cov(design[:-1]).reshape(size, size)
    values, axes = regression.eigen(matrix, size)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1], rtol=1e-7)
    np.testing.assert_allclose(axes.T @ np.diag(values) @ axes, matrix, atol=1e-7)


@pytest.mark.parametrize("n_rows", [1, 2, 5])
def test_the_log_of_a_sum_over_any_range(n_rows):
    logs, found = np.random.default_rng(n_rows).normal(0, 500, (n_rows, 50)), np.empty(50)
    log_sum_of_rows(logs, found, np.empty(50), 50)
    np.testing.assert_allclose(found, special.logsumexp(logs, axis=0), rtol=1e-13)


def test_every_living_group_gets_a_share():
    groups = np.repeat([0.0, 1, 2, 3], 25)
    log_weights = np.repeat([0.0, -1, -900, -np.inf], 25)
    protect_groups(groups, log_weights, np.empty((2, 64)))
    shares = special.softmax(log_weights).reshape(4, 25).sum(axis=1)
    assert shares[0] / shares[1] == pytest.approx(np.e) and shares[2] > 0.05 and shares[3] == 0
