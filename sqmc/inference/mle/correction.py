"""Moves a maximum of the smooth approximation to that of the likelihood itself.

The gap between the two changes slowly with the parameters. So a few runs, a standard error out
along each principal axis, give its slope far more cheaply than they could give the likelihood's.
"""

import math

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.function import Correction
from sqmc.inference.mle.newton import NewtonSearch
from sqmc.inference.mle.refinement import PLACE_ERROR, imprecise
from sqmc.inference.mle.stencil import Quadratic, pooled_error, stencil

_MAX_ROUNDS = 5
#: The Monte Carlo error aimed at, in standard errors, while a stencil takes no more than this many
#: random numbers. Past that `PLACE_ERROR` will do, and with no more particles this many times it.
_FINE_ERROR, _CHEAP_WORK, _SLACK = 0.014, 2e7, 2.5
#: The noise of a twisted run falls about as this power of the number of particles.
_RATE = 0.8
#: A bend in the gap is believed if it is this many times its error. If it is more than the second
#: number, as a share of the likelihood's own, its cross terms are measured too.
_CLEAR_BEND, _LARGE_BEND = 2.0, 0.25
#: A gap that takes away this share of the curvature leaves the approximation no guide.
_POOR_BEND = 0.75
#: The gap is measured again after a step of more than this share of its stencil.
_COVERED_STEP = 0.6
#: A stencil with an impossible point is halved, down to this many standard errors.
_SHORTEST = 0.25
#: The gap is extrapolated to this many standard errors, which is past the end of an interval.
_TRUSTED = 3.0


def _measure_gap(search: NewtonSearch, axes: FloatArray, cross: bool) -> Quadratic | None:
    """Return the gap's derivatives along axes, (p, k), or None if a point is impossible."""
    function, size = search.function, axes.shape[1]
    points = search.point + stencil(size, cross, halves=False) @ axes.T
    smooth = function(points, [0])
    if not np.isfinite(smooth).all():
        return None
    # One axis alone would say too little of the noise.
    seeds = [search.new_seeds(1)[0] for _ in range(max(2, 6 // size))]
    gaps = function.by_particles(points, seeds, close=True) - smooth
    return Quadratic.from_values(gaps, size, cross, False) if np.isfinite(gaps).all() else None


def _precise_gap(search: NewtonSearch, root: FloatArray) -> tuple[Quadratic, float] | None:
    """Return the gap's derivatives, with particles added as needed, and the length of its axes."""
    function, length, cross = search.function, 1.0, False
    while length >= _SHORTEST:
        gap = _measure_gap(search, length * root, cross)
        if gap is None:
            length /= 2
            continue
        cheap = function.work(2 * gap.gradients.size) < _CHEAP_WORK
        excess = pooled_error(gap.gradients) / length / (_FINE_ERROR if cheap else PLACE_ERROR)
        doublings = min(math.ceil(math.log2(max(excess, 1.0)) / _RATE), 3)
        if doublings and function.add_particles(2**doublings):
            continue
        bend = np.abs(np.diag(gap.curvatures.mean(axis=0))).max() - _CLEAR_BEND * gap.drop_error
        if cross or bend < _LARGE_BEND * length**2:
            return gap, length
        cross = True
    return None


def _add_correction(search: NewtonSearch, axes: FloatArray, gap: Quadratic) -> FloatArray:
    """Add a gap to the function. Return the matrix that puts a step in units of its axes."""
    function, centre = search.function, search.point
    scale = np.linalg.norm(axes, axis=1, keepdims=True)
    scale[scale == 0] = np.inf  # A coordinate that is held on its bound takes no correction.
    to_axes = np.linalg.pinv(axes / scale) / scale.T
    bends = gap.curvatures.mean(axis=0)
    bends = np.where(np.abs(bends) > _CLEAR_BEND * gap.drop_error, bends, 0.0)
    gradient, curvature = gap.gradients.mean(axis=0) @ to_axes, to_axes.T @ bends @ to_axes
    if (earlier := function.correction) is not None:
        gradient, curvature = gradient + earlier.gradient_at(centre), curvature + earlier.curvature
    limits = _TRUSTED * np.linalg.norm(search.root, axis=1)
    function.correction = Correction(centre, gradient, curvature, limits)
    return to_axes


def correct(search: NewtonSearch) -> tuple[str, ...] | None:
    """Correct the smooth function of a search that is near its maximum, and follow that.

    Return any warning, or None if the approximation is too poor to be corrected.
    """
    function = search.function
    for _ in range(_MAX_ROUNDS):
        centre, root = search.point, search.root
        function.anchor_at(centre)
        if function.objective.exact or not root.size:
            return ()
        if (measured := _precise_gap(search, root)) is None:
            return None
        gap, length = measured
        error = pooled_error(gap.gradients) / length
        if error > _SLACK * PLACE_ERROR or gap.principal()[0].min() < -_POOR_BEND * length**2:
            return None
        to_axes = _add_correction(search, length * root, gap)
        search.point = centre + root @ gap.gradients.mean(axis=0).clip(-1, 1) / length
        search.approach(confirm=False, closely=True)
        if np.abs(to_axes @ (search.point - centre)).max() < _COVERED_STEP:
            return (imprecise(error, gap.drop_error / length**2),) if error > PLACE_ERROR else ()
    return None
