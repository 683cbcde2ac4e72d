import numpy as np
import pytest
from hilbertcurve.hilbertcurve import HilbertCurve

import sqmc
from sqmc.kernels.hilbert import hilbert_keys, particle_keys


@pytest.mark.parametrize(
    ("d", "n_bits", "cell_type", "key_type"),
    [(d, 32 // d, np.uint16, np.uint32) for d in (2, 3, 4, 10, 32)]
    + [(d, min(64 // d, 30), np.uint64, np.uint64) for d in (2, 5, 32, 64)],
)
def test_keys_equal_the_hilbertcurve_package(d, n_bits, cell_type, key_type):
    cells = np.random.default_rng(d).integers(2**n_bits, size=(d, 150), dtype=cell_type)
    expected = HilbertCurve(n_bits, d).distances_from_points(cells.T.tolist())
    keys = np.empty(150, key_type)
    hilbert_keys(cells, n_bits, keys)
    assert keys.tolist() == expected


@pytest.mark.parametrize(("d", "side"), [(2, 16), (3, 8), (5, 2)])
def test_order_walks_a_grid_one_cell_at_a_time_in_any_units(d, side):
    grid = np.random.default_rng(0).permutation(np.indices([side] * d).reshape(d, -1).T)
    order = sqmc.hilbert_order(np.exp(grid) * 10.0 ** np.arange(d))
    assert (abs(np.diff(grid[order], axis=0)).sum(axis=1) == 1).all()


def test_order_sorts_a_line_and_keeps_ties_in_place():
    assert sqmc.hilbert_order([3, 1, 2, 1]).tolist() == [1, 3, 2, 0]
    assert sqmc.hilbert_order(np.ones((4, 3))).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("x", "message"),
    [([[np.nan, 1.0]], "NaN"), (np.ones((2, 65)), "1 to 64"), (np.ones((2, 2, 2)), "shape")],
)
def test_order_refuses_bad_points(x, message):
    with pytest.raises(ValueError, match=message):
        sqmc.hilbert_order(x)


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("outlier", [0.0, 1e12, np.inf])
def test_particle_keys_keep_neighbours_together_despite_an_outlier(outlier, place):
    particles = np.random.default_rng(1).normal(size=(3, 4096))
    particles[2], particles[0, place] = 5.0, outlier
    keys = np.empty(4096, np.uint32)
    particle_keys(particles, 12, np.empty((3, 1024), np.uint16), np.empty((3, 2)), keys)
    jumps = np.abs(np.diff(particles[:2, keys.argsort(kind="stable")]))
    # Unsorted normals are a median of 0.95 apart, and 32 cells a side are about 0.1 wide.
    assert (np.median(jumps, axis=1) < 0.15).all()
