"""Places the nodes of `banded` where the smoothing laws are, until its sums can be trusted.

For a normal law of sd c, the trapezoid rule with spacing h errs by 2 exp(-2 pi^2 c^2 / h^2)
(Trefethen and Weideman, 2014). Along a path, c is the state's sd given its parent and all the data.
The other errors are the probabilities beyond the nodes and the bands.
"""

import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.exact import banded
from sqmc.filtering.exact.banded import Lattice
from sqmc.filtering.twisting.links import IDENTITY, LOG
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.analysis.pullback import Pullback
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement

#: Nodes are placed for the first error in the log-likelihood, and serve until it passes the second.
#: Its slopes err by about twenty times as much, and matter in standard errors. So both figures are
#: multiplied by the root of the number of steps.
_AIM, _TOLERANCE, _N_TRIES = 5e-6, 1.5e-4, 8
#: Past this many pairs of nodes a step, or numbers in all, particles are the cheaper way.
_MOST_PAIRS, _MOST_NUMBERS = 4000, 2**25
#: Finer nodes reach this many times as far.
_WIDER = 1.15
#: Nodes stay where they are while the error is under the first share of the tolerance, unless new
#: ones would be fewer by the second. So differences at nearby parameters are smooth.
_STEADY, _WASTEFUL = 0.3, 0.85
#: Sums that are too coarse show too little variance, so none is taken as less than this, in nodes.
_LEAST_VARIANCE = 0.05
#: An end with this much probability says little of where the rest is, and moves by half the nodes.
_CROWDED = 0.01


class Coverage(NamedTuple):
    """Where nodes are needed at each step, on the link's scale. Each array is (T,)."""

    low: FloatArray
    high: FloatArray
    spacing: FloatArray
    #: The middle of the innovations, and how far they reach to each side.
    shift: FloatArray
    reach: FloatArray
    #: Where any diffuse start was placed.
    placement: Placement | None


class Integral(NamedTuple):
    """A log-likelihood, the nodes that gave it, and where they should be next time."""

    loglik: float
    lattice: Lattice
    coverage: Coverage


def _needs(n_steps: int) -> tuple[float, float]:
    """Return how many standard deviations nodes must reach, and how many each sd must have."""
    exponent = math.log(math.sqrt(n_steps) / _AIM)
    return math.sqrt(2 * exponent), math.sqrt((exponent + math.log(2)) / 2) / math.pi


def normal_coverage(program: Program, mean: FloatArray, sd: FloatArray) -> Coverage:
    """Return the coverage of normal smoothing laws, with the moves that their means would make."""
    distance, density = _needs(len(mean))
    link, moved = _link_of(program), np.empty((len(mean), 2))
    evaluator = Evaluator(program, (MOVE,), 1)
    if not banded.move_along(evaluator.frame, evaluator.rows, link, mean.copy(), moved):
        evaluator.raise_exception()
    noise = np.abs(moved[:, 1] - moved[:, 0])
    ends, spacing = (mean - distance * sd, mean + distance * sd), np.minimum(noise, sd) / density
    return Coverage(*ends, spacing, mean - moved[:, 0], distance * noise, program.placement)


def _link_of(program: Program) -> int:
    return LOG if any(program.structure.log_scale or ()) else IDENTITY


def _lattice(program: Program, coverage: Coverage, fineness: float) -> Lattice | None:
    """Lay nodes that are closer by a factor, and reach a little further, unless too many."""
    low, high, spacing, shift, reach, _ = coverage
    spacing, wider = spacing / fineness, min(fineness, _WIDER)
    paired = program.structure.sees_previous
    counts = np.ceil(wider * (high - low) / spacing) + 1
    band = np.minimum(np.ceil(2 * wider * reach / spacing) + 1, counts)
    parents = np.append(1, counts[:-1])
    sizes = parents * band if paired else counts
    if not (
        (spacing > 0).all()
        and parents @ band < _MOST_PAIRS * len(band) * (fineness * wider) ** 2
        and banded.N_NODE_ROWS * counts.sum() + sizes.sum() < _MOST_NUMBERS
    ):
        return None
    edges = np.cumsum(np.append([0, 1], counts), dtype=np.int64)
    return Lattice(
        first=(low + high - (counts - 1) * spacing) / 2,
        spacing=spacing,
        shift=shift,
        band=band.astype(np.int64),
        edges=edges,
        density_edges=np.cumsum(np.append(0, sizes), dtype=np.int64),
        paired=paired,
        link=_link_of(program),
        nodes=np.empty((banded.N_NODE_ROWS, edges[-1])),
        densities=np.empty(int(sizes.sum())),
        scratch=np.empty((3, int(max(sizes.max(), 2 * counts.max())))),
    )


def _reassess(lattice: Lattice, laws: FloatArray, old: Coverage) -> tuple[float, Coverage]:
    """Return the error that the smoothing laws show, (T, columns), and the coverage they need."""
    centre, spread, low_end, high_end, shift, innovation, band_ends, conditional, aliased = laws.T
    distance, density = _needs(len(laws))
    # Some parents' moves may be much narrower than the rest.
    conditional = np.minimum(conditional, np.log(aliased / 2 + 1e-300) / (-2 * np.pi**2))
    ends, counts = np.array([low_end, high_end, band_ends]), np.diff(lattice.edges)[1:]
    # An end is moved to where a normal tail through its probability would have the aim's.
    seen = np.array([centre, counts - 1 - centre, (lattice.band - 1) / 2])
    is_crowded = ends > _CROWDED
    wanted = seen * distance / np.sqrt(-2 * np.log(ends.clip(1e-300, _CROWDED)))
    sds = np.sqrt(np.maximum([spread, spread, innovation], _LEAST_VARIANCE))
    wanted = np.maximum(wanted + is_crowded * counts / 2, distance * sds)
    below, above, reach = wanted * lattice.spacing
    mean = lattice.first + centre * lattice.spacing
    spacing = lattice.spacing * np.sqrt(np.maximum(conditional, _LEAST_VARIANCE)) / density
    new = Coverage(
        mean - below, mean + above, spacing, shift * lattice.spacing, reach, old.placement
    )
    # Beyond an end, a normal tail holds as much as this many more nodes would.
    lost = ends * np.maximum(sds / distance, 1.0)
    return float(lost.sum() + aliased.sum()), new


def integrate(
    program: Program, y: FloatArray, coverage: Coverage, fineness: float = 1.0
) -> Integral | None:
    """Integrate over the states given observations, (T, k). None means that no nodes would do."""
    evaluator = Evaluator(program, (MOVE, WEIGH), 1)
    laws = np.empty((len(y), banded.N_LAW_COLUMNS))
    for count in range(_N_TRIES):
        check_stop()
        if (lattice := _lattice(program, coverage, fineness)) is None:
            return None
        finished, loglik = banded.forward(lattice, evaluator.frame, evaluator.rows, y)
        if not (finished and math.isfinite(loglik)):
            return None
        banded.backward(lattice, laws)
        (error, coverage), old = _reassess(lattice, laws, coverage), coverage
        if (share := error / _TOLERANCE / math.sqrt(len(y))) < 1:
            now, before = (((one.high - one.low) / one.spacing).sum() for one in (coverage, old))
            coverage = old if share < _STEADY and now > _WASTEFUL * before else coverage
            flat = 0.0 if program.placement is None else math.log(program.placement.width[0])
            return Integral(loglik + flat, lattice, coverage)
        if count:  # What only finer nodes can show would be lost again if they were thinned.
            coverage = coverage._replace(spacing=np.minimum(coverage.spacing, old.spacing))
    return None


def loglik_gradient(program: Program, y: FloatArray, lattice: Lattice) -> FloatArray:
    """Return an integral's derivatives in the packed parameters."""
    move, weigh = Pullback(program, MOVE), Pullback(program, WEIGH)
    total = np.zeros(program.parameters.size)
    if not banded.differentiate(lattice, move.wiring, weigh.wiring, y, total):
        raise move.error()
    return total
