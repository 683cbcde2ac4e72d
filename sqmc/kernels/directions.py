"""Sobol' direction numbers from the table of Joe and Kuo (2008); see JOE_KUO_LICENSE."""

import functools
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

MAX_DIMENSION = 21201
BITS = 32


@functools.lru_cache(maxsize=32)
def direction_numbers(dimension: int) -> NDArray[np.uint32]:
    """Return the columns of the generator matrices, shape (dimension, 32), read-only.

    Entry (j, k) is what bit k of a point's index adds, by exclusive or, to coordinate j. The
    first binary digit of the coordinate is the top bit.
    """
    with np.load(Path(__file__).with_name("joe_kuo.npz")) as table:
        polynomials = table["polynomials"][:dimension].astype(np.int64)
        initial = table["initial"][:, :dimension].T
    degrees = np.frexp(polynomials)[1] - 1
    odd = np.ones((dimension, BITS), np.int64)  # Degree 0 is the van der Corput sequence.
    for degree in range(1, int(degrees.max(initial=0)) + 1):
        rows = degrees == degree
        block = odd[rows]
        block[:, :degree] = initial[rows, :degree]
        lags = np.arange(1, degree + 1)
        taps = (polynomials[rows, None] >> (degree - lags)) & 1
        for k in range(degree, BITS):
            terms = taps * (block[:, k - lags] << lags)
            block[:, k] = block[:, k - degree] ^ np.bitwise_xor.reduce(terms, axis=1)
        odd[rows] = block
    numbers = (odd << (BITS - 1 - np.arange(BITS))).astype(np.uint32)
    numbers.flags.writeable = False
    return numbers
