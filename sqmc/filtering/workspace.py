"""The settings and working arrays of one run: O(N d), whatever the length of the series."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.kernel_types import Indices, Matrices, Matrix, Vector, Words
from sqmc.kernels.cell_normals import normal_table
from sqmc.kernels.hilbert import MAX_SORTED_DIMENSION
from sqmc.kernels.minorities import N_WORK_ROWS
from sqmc.kernels.scrambling import count_levels, prefix_tables
from sqmc.kernels.sorting import COUNTS_SIZE
from sqmc.statespace.structure import Structure

MAX_PARTICLES = 2**26
_KEY_BLOCK = 1024


class Settings(NamedTuple):
    """What the step needs to know about the model and the run."""

    seed: int
    dimension: int
    #: How many random numbers a particle takes at the first step, and at each later one.
    n_initial_noise: int
    n_uniforms: int
    #: The points lie in 2^levels cells along each coordinate.
    levels: int
    quasi: bool
    #: Whether the points are wanted as normal variates, at the first step and later.
    normal_start: bool
    normal_move: bool
    #: Whether the model's own proposal is used, at the first step and later.
    guided_start: bool
    guided: bool
    #: Particles are sorted by d of their rows, from this one.
    first_sorted_row: int
    #: A pilot explores, and takes a NaN from the model as a weight of zero.
    pilot: bool
    #: Whether the first move gives a weight too, as it does for a diffuse start.
    diffuse: bool


class Cloud(NamedTuple):
    """The weighted particles, which are all that passes from one step to the next."""

    #: Shape (2, rows, N), by the parity of the step. After the state's d rows come those that
    #: a twisted proposal has the particles carry, the log look-ahead first.
    particles: Matrices
    #: The weights to resample with, the largest being 1.
    weights: Vector
    log_weights: Vector
    #: Each particle's parent, with a spare last entry.
    ancestors: Indices
    #: The part of the next likelihood increment that looking ahead has already found.
    found_ahead: Vector


class Scratch(NamedTuple):
    """Arrays that are overwritten at every step."""

    #: For sorting: each particle's key, the order found, and the sorts' own scratch.
    keys: Indices
    order: Indices
    items: Words
    counts: Indices
    grid: NDArray[np.uint16]
    scales: Matrix
    #: For scrambling: the first coordinate's tree and another's, their random flips, how many
    #: points lie before each cell, and the unscrambled points' digits.
    trees: Indices
    flips: Words
    before: Indices
    tables: Indices
    #: The points: each one's cell in each coordinate or, where tabulated, its normal variate.
    cells: Indices
    normal_table: Matrix
    by_cell: Vector
    normals: Matrix
    #: The log factor by which resampling has favoured each parent, if it has favoured any, and
    #: rows for finding it.
    log_boost: Vector
    spare: Matrix


_cached_tables = functools.lru_cache(maxsize=16)(prefix_tables)


def bytes_needed(structure: Structure, n_particles: int) -> int:
    """Return an upper bound on the memory of one run."""
    return n_particles * (48 * structure.dimension + 12 * structure.n_noise + 144)


def make_cloud(n_rows: int, n_particles: int) -> Cloud:
    """Allocate the particles."""
    return Cloud(
        np.zeros((2, n_rows, n_particles)),
        np.ones(n_particles),
        np.zeros(n_particles),
        np.zeros(n_particles + 1, np.uint32),
        np.zeros(1),
    )


def make_scratch(structure: Structure, n_particles: int) -> Scratch:
    """Allocate the scratch arrays. Pages that a run never touches cost nothing."""
    levels = count_levels(n_particles)
    n_sorted = min(structure.dimension, MAX_SORTED_DIMENSION)
    table = normal_table(levels)
    return Scratch(
        keys=np.empty(n_particles, np.uint32),
        order=np.empty(n_particles, np.uint32),
        items=np.empty((2, n_particles), np.uint64),
        counts=np.empty(COUNTS_SIZE, np.uint32),
        grid=np.empty((n_sorted, _KEY_BLOCK), np.uint16),
        scales=np.empty((n_sorted, 2)),
        trees=np.empty((2, 2 << levels), np.uint32),
        flips=np.empty((1 << levels) // 8 + 1, np.uint64),
        before=np.empty((1 << levels) + 1, np.uint32),
        tables=_cached_tables(structure.n_noise + 1, levels),
        cells=np.empty((structure.n_noise, n_particles), np.uint32),
        normal_table=table,
        by_cell=np.empty(table.shape[1]),
        normals=np.empty((structure.n_noise, n_particles if table.size else 0)),
        log_boost=np.empty(n_particles),
        spare=np.empty((N_WORK_ROWS, n_particles)),
    )
