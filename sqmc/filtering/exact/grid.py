"""The filter of a discrete state by summation, and of a scalar one by the trapezoid rule.

For smooth densities that vanish at the grid's ends, that rule's error falls faster than any
power of the spacing (Trefethen and Weideman, 2014). So the grid is widened until its ends hold no
mass, and refined until two sizes agree.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import DENSITY, MOVE, WEIGH
from sqmc.filtering.exact.coefficients import NoExactFilterError
from sqmc.filtering.exact.forward import (
    MAX_POINTS,
    PAIRS_A_CALL,
    Grid,
    Sweep,
    draw_from,
    log_density,
    sweep,
)
from sqmc.filtering.health import first_impossible_step, impossible_message
from sqmc.filtering.run import Proposal, Run
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.model import Model

FIRST_POINTS = 128
#: Refining stops when two sizes' log-likelihoods are this close, and warns at ten times as far.
_TOLERANCE = 1e-7
#: An end of the grid with less probability than this holds no mass.
_EMPTY_END = 1e-11
#: A heavy tail never empties, and chasing it only coarsens the grid. So an end with less
#: probability than this is moved a few times, and a fuller one many times.
_FULL_END = 1e-4
_FEW_WIDENINGS, _MANY_WIDENINGS = 6, 40
#: The most points in the box around a vector of whole numbers. Few of them are ever reached.
_MAX_BOX = 2**17
#: Large floats are all whole, so states past this are not taken for counts.
_LARGEST_COUNT = 2.0**40
#: To reach a shift in the data, the grid grows by up to this factor, with this share to spare.
_FARTHEST, _FAR_MARGIN = 50.0, 0.1
_PILOT_PARTICLES = 512
#: Every so many of the pilot's particles are tried, to see if a step has any noise.
_PILOT_STRIDE = 16
_LEAST_PILOT_WEIGHT = 1e-12


class Refined(NamedTuple):
    """The last grid, its sweep, the gap to a coarser one's log-likelihood, and any doubts."""

    grid: Grid
    sweep: Sweep
    error: float
    warnings: list[str]


def has_densities(program: Program) -> bool:
    """Whether neither the start nor the transition is a simulator."""
    return not (program.structure.simulator or program.structure.simulated_start)


def is_whole(states: FloatArray) -> bool:
    return bool(((states == np.floor(states)) & (np.abs(states) < _LARGEST_COUNT)).all())


def _evaluator(program: Program) -> Evaluator:
    return Evaluator(program, (MOVE, WEIGH, DENSITY), PAIRS_A_CALL)


def explore(program: Program, y: FloatArray, proposal: Proposal) -> tuple[FloatArray, bool]:
    """Return limits, (2, d), on a small filter's particles, and whether they are whole."""
    evaluator, size = _evaluator(program), program.structure.dimension
    run = Run(program, _PILOT_PARTICLES, "sqmc", proposal, 0)
    previous, ranges, noisy, whole = np.zeros((size, 1)), [], [], True
    for time in run.steps(y, run.new_summaries(len(y), moments=False)):
        whole = whole and is_whole(run.particles)
        if size > 1 and not whole:
            raise refusal(program.model)
        low, _, high = draw_from(evaluator, time, previous)
        noisy.append((low != high).any())
        held = run.particles[:, run.cloud.weights > _LEAST_PILOT_WEIGHT]
        ranges.append([held.min(axis=1), held.max(axis=1)])
        previous = run.particles[:, ::_PILOT_STRIDE].copy()
    least, greatest = np.array(ranges).swapaxes(0, 1)
    if whole or not any(noisy):
        margin = 1.0
    else:  # A step with no noise does not use the grid.
        least, greatest = least[noisy], greatest[noisy]
        margin = 0.75 * (greatest - least)
    limits = np.array([(least - margin).min(axis=0), (greatest + margin).max(axis=0)])
    return limits, whole


def reaching(limits: FloatArray, states: FloatArray) -> FloatArray | None:
    """Return limits that hold some further states too, or None if they are too far for a grid."""
    both = np.vstack([limits, states])
    margin = _FAR_MARGIN * np.ptp(both)
    wider = np.array([[both.min() - margin], [both.max() + margin]])
    return wider if np.ptp(wider) < _FARTHEST * np.ptp(limits) else None


def refusal(model: Model) -> NoExactFilterError:
    return NoExactFilterError(
        "The grid filter needs a scalar state, or a vector of whole numbers, and a start and a "
        f"transition that are not simulated, which {type(model).__name__} does not have. Use "
        "sqmc.loglik."
    )


def _describe(limits: FloatArray) -> str:
    return ", ".join(f"from {low:g} to {high:g}" for low, high in limits.T)


def _fits(limits: FloatArray, whole: bool) -> bool:
    """Whether a grid can span these limits."""
    widths = limits[1] - limits[0]
    if whole:
        return bool(widths.max() < MAX_POINTS and np.prod(widths + 1) <= _MAX_BOX)
    return bool(0 < widths[0] < math.inf)


def _make_grid(limits: FloatArray, whole: bool, n_points: int) -> Grid:
    if whole:
        axes = [np.arange(low, high + 1) for low, high in limits.T]
        return Grid(np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)), 1.0, True)
    points, spacing = np.linspace(limits[0, 0], limits[1, 0], n_points, retstep=True)
    return Grid(points[None], float(spacing), False)


def _sweep(evaluator: Evaluator, y: FloatArray, grid: Grid, keep: bool = False) -> Sweep:
    try:
        with np.errstate(all="ignore"):
            return sweep(evaluator, y, grid, keep)
    except IndexError as error:
        raise NoExactFilterError(
            f"The grid runs {_describe(grid.points[:, [0, -1]].T)}, and the model cannot take all "
            "of those states. Give the least and the greatest as bounds."
        ) from error


def _can_be_passed(evaluator: Evaluator, n_steps: int, end: float, outward: int) -> bool:
    """Whether a whole number at an end of the grid can ever move to the next one out."""
    inside, outside = np.full((1, 1), end), np.full((1, 1), end + outward)
    return any(log_density(evaluator, t, inside, outside) > -np.inf for t in range(n_steps))


def _widened(limits: FloatArray, short: NDArray[np.bool_], whole: bool) -> FloatArray:
    extra = (limits[1] - limits[0]) / 4
    return limits + np.array([[-1], [1]]) * (short * (np.ceil(extra) if whole else extra))


def refine(
    program: Program,
    y: FloatArray,
    limits: FloatArray,
    whole: bool,
    size: int,
    largest: int,
    *,
    movable: bool = True,
    keep: bool = False,
) -> Refined:
    """Filter on grids of ``size`` to ``largest`` points, whose ends move out if they may."""
    evaluator, warnings = _evaluator(program), []
    if not _fits(limits, whole):
        raise NoExactFilterError(
            f"The states range {_describe(limits)}, which no grid of {MAX_POINTS:,} points "
            "can cover. Give bounds, or use sqmc.loglik."
        )

    coarse, n_widenings = None, 0
    while True:
        grid = _make_grid(limits, whole, size)
        fine = _sweep(evaluator, y, grid, keep)
        if coarse is None and not whole:
            coarse = _sweep(evaluator, y, _make_grid(limits, whole, 2 * size // 3))
        loglik = float(fine.increments.sum())
        impossible = loglik == -math.inf
        error = math.inf if impossible else abs(loglik - float((coarse or fine).increments.sum()))
        escaped = np.maximum(fine.ends, fine.leaks)
        wider = _widened(limits, escaped > _EMPTY_END, whole)
        most_widenings = _MANY_WIDENINGS if whole or escaped.max() > _FULL_END else _FEW_WIDENINGS
        may_widen = movable and n_widenings < most_widenings and _fits(wider, whole)
        if may_widen and escaped.max() > _EMPTY_END:
            limits, coarse, n_widenings = wider, None, n_widenings + 1
        elif error > _TOLERANCE and not whole and size < largest:
            coarse, size = fine, min(3 * size // 2, largest)
        else:
            break

    short = escaped > _EMPTY_END
    if whole and not movable:  # The bounds may be those of the state's own range.
        for end, outward in enumerate((-1, 1)):
            if short[end, 0] and fine.leaks[end, 0] <= _EMPTY_END:
                short[end] = _can_be_passed(evaluator, len(y), limits[end, 0], outward)
    if (step := first_impossible_step(fine.increments)) is not None:
        warnings.append(impossible_message(step, "grid point"))
    elif error > 10 * _TOLERANCE:
        warnings.append(
            f"A grid of {size:,} points is too coarse: two thirds as many change the "
            f"log-likelihood by {error:.2g}. Use more points or tighter bounds, or sqmc.loglik."
        )
    if short.any():
        warnings.append(
            f"The ends of the grid, which runs {_describe(limits)}, hold mass. Widen the bounds."
        )
    return Refined(grid, fine, error, warnings)
