"""The trapezoid rule along the paths of a scalar state whose moves are Gaussian.

Each step has evenly spaced nodes of its own, and a parent moves only to a *band* of them. The
forward and backward recursions (Rabiner, 1989) give the likelihood and the smoothing laws, and
Fisher's identity then gives the gradient. A pass returns False if the model raised.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.calling import MOVE, WEIGH, WIDTH, Frame, Rows, call_loop, copy, load_observation
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrix, Vector
from sqmc.filtering.twisting.links import LOG, apply_link, undo_log
from sqmc.maths import exp
from sqmc.statespace.compilation.analysis.pullback import Wiring, load_observed, pull

#: Rows with a column a node. They are its place on the model's scale, its probability, the mean and
#: sd of its next move, and what `_lay_band` finds. The backward pass turns the two of the move into
#: the derivatives in the move's results, without noise and with one standard deviation of it.
PLACE, MASS, MEAN, SD, START, WEIGHT, RATIO, DECAY, N_NODE_ROWS = range(9)
#: Columns with a row a step: the smoothing law's mean and variance, and its probabilities at the
#: end nodes; the innovation's mean and variance, and its probability at the bands' ends; and the
#: state's variance given its parent, and the error that those variances imply. All are in nodes.
CENTRE, SPREAD, LOW_END, HIGH_END, SHIFT, INNOVATION, BAND_ENDS, CONDITIONAL, ALIASED = range(9)
N_LAW_COLUMNS = 9
_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))


class Lattice(NamedTuple):
    """Nodes on the link's scale, and room for the passes. The start has one parent, node 0."""

    #: (T,): the first node, the spacing, and a band's middle less the move's mean.
    first: Vector
    spacing: Vector
    shift: Vector
    #: (T,): how many nodes a band has. (T + 2,): where each step's nodes start, after node 0.
    band: NDArray[np.int64]
    edges: NDArray[np.int64]
    #: (T + 1,): where each step's densities start. There is one for each node, or for each parent's
    #: band if the observation sees the parent. The backward pass makes them probabilities.
    density_edges: NDArray[np.int64]
    paired: bool
    link: int
    nodes: Matrix
    densities: Vector
    #: Three rows, each long enough for any step's densities or twice its nodes.
    scratch: Matrix


@lean_kernel
def _evaluate(frame: Frame, rows: Rows, loop: int, time: int, inputs: Matrix, out: Vector) -> bool:
    """Run a loop on a row of parents, and one of noise or of states."""
    for start in range(0, len(out), frame[WIDTH]):
        count = min(frame[WIDTH], len(out) - start)
        copy(inputs[0, start:], rows.parents[0], count)
        copy(inputs[1, start:], rows.noise[0] if loop == MOVE else rows.states[0], count)
        if not call_loop(frame, loop, time, count):
            return False
        copy(rows.states[0] if loop == MOVE else rows.log_density, out[start:], count)
    return True


@lean_kernel
def move_along(frame: Frame, rows: Rows, link: int, path: Vector, moved: Matrix) -> bool:
    """Set each step's move from a path, (T, 2), without noise and with one sd of it."""
    undo_log(link, path, len(path))
    for time in range(len(path)):
        rows.parents[0, :2] = path[max(time - 1, 0)]
        rows.noise[0, 0], rows.noise[0, 1] = 0.0, 1.0
        if not call_loop(frame, MOVE, time, 2):
            return False
        apply_link(link, rows.states[0], moved[time], 2)
    return True


@lean_kernel
def _load_moves(lattice: Lattice, time: int) -> int:
    """Put each parent in the scratch twice, without noise and with it. Return their number."""
    parents, scratch = lattice.nodes[PLACE, lattice.edges[time] :], lattice.scratch
    count = lattice.edges[time + 1] - lattice.edges[time]
    for i in range(count):
        scratch[0, i] = scratch[0, count + i] = parents[i]
        scratch[1, i], scratch[1, count + i] = 0.0, 1.0
    return count


@lean_kernel
def _load_states(lattice: Lattice, time: int) -> int:
    """Put the parents and states of a step's densities in the scratch. Return their number."""
    nodes, band, scratch = lattice.nodes, lattice.band[time], lattice.scratch
    before, own = lattice.edges[time], lattice.edges[time + 1]
    count = lattice.density_edges[time + 1] - lattice.density_edges[time]
    if lattice.paired:
        for i in range(own - before):
            copy(nodes[PLACE, own + int(nodes[START, before + i]) :], scratch[1, i * band :], band)
            scratch[0, i * band : (i + 1) * band] = nodes[PLACE, before + i]
    else:
        copy(nodes[PLACE, own:], scratch[1], count)
    if not (lattice.paired and time):  # At the start, the state stands in for its parent.
        copy(scratch[1], scratch[0], count)
    return count


@inline
def _lay_band(lattice: Lattice, time: int, moved: Vector, count: int) -> None:
    """Set where each parent's band starts, and a recurrence for its normal probabilities."""
    nodes, before, spacing = lattice.nodes, lattice.edges[time], lattice.spacing[time]
    last_start = lattice.edges[time + 2] - lattice.edges[time + 1] - lattice.band[time]
    back = (lattice.band[time] - 1) / 2 - lattice.shift[time] / spacing
    means, sds, starts = nodes[MEAN, before:], nodes[SD, before:], nodes[START, before:]
    for i in range(count):
        means[i] = (moved[i] - lattice.first[time]) / spacing
        sds[i] = (moved[count + i] - moved[i]) / spacing
    for i in range(count):
        start = np.rint(means[i] - back)
        starts[i] = min(start, last_start) if start > 0 else 0.0
    weights, ratios, decays = nodes[WEIGHT, before:], nodes[RATIO, before:], nodes[DECAY, before:]
    for i in range(count):
        weights[i] = exp(-0.5 * ((starts[i] - means[i]) / sds[i]) ** 2) / abs(_ROOT_TWO_PI * sds[i])
    for i in range(count):
        ratios[i] = exp(min((means[i] - starts[i] - 0.5) / sds[i] ** 2, 700.0))
    for i in range(count):
        decays[i] = exp(-1 / sds[i] ** 2)


@lean_kernel
def forward(lattice: Lattice, frame: Frame, rows: Rows, y: Matrix) -> tuple[bool, float]:
    """Set the filtering probabilities, and return the log-likelihood too."""
    nodes, scratch, loglik = lattice.nodes, lattice.scratch, 0.0
    nodes[PLACE, 0] = nodes[MASS, 0] = 1.0
    for time in range(len(y)):
        before, own, band = lattice.edges[time], lattice.edges[time + 1], lattice.band[time]
        places, masses = (
            nodes[PLACE, own : lattice.edges[time + 2]],
            nodes[MASS, own : lattice.edges[time + 2]],
        )
        for j in range(len(places)):
            places[j], masses[j] = lattice.first[time] + j * lattice.spacing[time], 0.0
        undo_log(lattice.link, places, len(places))
        moved = scratch[2, : 2 * _load_moves(lattice, time)]
        if not _evaluate(frame, rows, MOVE, time, scratch, moved):
            return False, 0.0
        if lattice.link == LOG:
            apply_link(LOG, moved, moved, len(moved))
        _lay_band(lattice, time, moved, own - before)
        densities = lattice.densities[lattice.density_edges[time] :][: _load_states(lattice, time)]
        top, total = -np.inf, 0.0
        if not load_observation(rows, y[time]):
            densities[:] = 0.0
        elif not _evaluate(frame, rows, WEIGH, time, scratch, densities):
            return False, 0.0
        for j in range(len(densities)):
            top = densities[j] if densities[j] > top else top
        for j in range(len(densities)):
            densities[j] = exp(densities[j] - top)
        for i in range(before, own):
            start, decay = int(nodes[START, i]), nodes[DECAY, i]
            weight, ratio = nodes[MASS, i] * nodes[WEIGHT, i], nodes[RATIO, i]
            fits = densities[(i - before) * band if lattice.paired else start :]
            children = masses[start:]
            for k in range(band):
                children[k] += weight * fits[k]
                weight, ratio = weight * ratio, ratio * decay
        for j in range(len(masses)):
            total += masses[j]
        scale, loglik = 1 / total, loglik + top + np.log(total)
        for j in range(len(masses)):
            masses[j] *= scale
        for j in range(len(densities)):
            densities[j] *= scale
    return True, loglik


@inline
def _describe_state(masses: Vector, ahead: Vector, law: Vector) -> None:
    """Turn a step's filtering probabilities into smoothing ones, and describe those."""
    for j in range(len(masses)):
        masses[j] *= ahead[j]
    mean = square = 0.0
    for j in range(len(masses)):
        mean, square = mean + masses[j] * j, square + masses[j] * j * j
    law[CENTRE], law[SPREAD] = mean, square - mean * mean
    law[LOW_END], law[HIGH_END] = masses[0], masses[-1]


@inline
def _aliased(masses: Vector, variances: Vector) -> float:
    """Return the trapezoid rule's mean error for normal laws, whose variances it uses up."""
    for i in range(len(masses)):
        variances[i] = 2 * masses[i] * exp(-2 * np.pi**2 * variances[i])
    total = 0.0
    for i in range(len(masses)):
        total += variances[i]
    return total


@lean_kernel
def backward(lattice: Lattice, laws: Matrix) -> None:
    """Describe the smoothing laws, (T, columns), and leave the seeds of the gradient."""
    nodes, scratch = lattice.nodes, lattice.scratch
    scratch[(len(laws) - 1) & 1] = 1.0
    for time in range(len(laws) - 1, -1, -1):
        before, own, band = lattice.edges[time], lattice.edges[time + 1], lattice.band[time]
        masses, law = nodes[MASS, own : lattice.edges[time + 2]], laws[time]
        ahead, behind = scratch[time & 1], scratch[1 - time & 1]
        densities = lattice.densities[lattice.density_edges[time] :]
        _describe_state(masses, ahead, law)
        shift = innovation = conditional = ends = 0.0
        for i in range(before, own):
            start, decay, mass = int(nodes[START, i]), nodes[DECAY, i], nodes[MASS, i]
            weight, ratio = nodes[WEIGHT, i], nodes[RATIO, i]
            fits = densities[(i - before) * band if lattice.paired else start :]
            later, offset = ahead[start:], start - nodes[MEAN, i]
            ends += mass * weight * fits[0] * later[0] * (start > 0)
            total = first = second = share = 0.0
            for k in range(band):
                share = weight * fits[k] * later[k]
                total, first, second = (
                    total + share,
                    first + share * offset,
                    second + share * offset**2,
                )
                weight, ratio, offset = weight * ratio, ratio * decay, offset + 1
                if lattice.paired:
                    fits[k] = mass * share
            ends += mass * share * (start + band < len(masses))
            behind[i - before], sd = total, nodes[SD, i]
            shift, innovation = shift + mass * first, innovation + mass * second
            nodes[WEIGHT, i] = mass * total
            nodes[RATIO, i] = second / total - (first / total) ** 2 if mass * total > 0 else 0.0
            conditional += nodes[WEIGHT, i] * nodes[RATIO, i]
            scale = mass / (sd * lattice.spacing[time])
            in_mean, in_sd = scale * first / sd, scale * (second / sd**2 - total)
            if lattice.link == LOG:
                mean = lattice.first[time] + nodes[MEAN, i] * lattice.spacing[time]
                in_mean, in_sd = (
                    (in_mean - in_sd) * np.exp(-mean),
                    in_sd * np.exp(-mean - sd * lattice.spacing[time]),
                )
            else:
                in_mean -= in_sd
            nodes[MEAN, i], nodes[SD, i] = in_mean, in_sd
        if not lattice.paired:
            copy(masses, densities, len(masses))
        law[SHIFT], law[INNOVATION] = shift, innovation - shift * shift
        law[BAND_ENDS], law[CONDITIONAL] = ends, conditional
        law[ALIASED] = _aliased(nodes[WEIGHT, before:own], nodes[RATIO, before:own])


@lean_kernel
def _pull(
    wiring: Wiring, row: int, time: int, inputs: Matrix, seeds: Vector, total: Vector
) -> bool:
    """Do what `_evaluate` does in reverse, with the second inputs in this row of the block."""
    for start in range(0, len(seeds), wiring.frame[WIDTH]):
        count = min(wiring.frame[WIDTH], len(seeds) - start)
        copy(inputs[0, start:], wiring.block[0], count)
        copy(inputs[1, start:], wiring.block[row], count)
        copy(seeds[start:], wiring.seeds[0], count)
        if not pull(wiring, time, count, total):
            return False
    return True


@lean_kernel
def differentiate(lattice: Lattice, move: Wiring, weigh: Wiring, y: Matrix, total: Vector) -> bool:
    """Add the log-likelihood's derivatives in the packed parameters, after a backward pass."""
    nodes, scratch = lattice.nodes, lattice.scratch
    for time in range(len(y)):
        count, is_observed = _load_moves(lattice, time), load_observed(weigh, y[time])
        copy(nodes[MEAN, lattice.edges[time] :], scratch[2], count)
        copy(nodes[SD, lattice.edges[time] :], scratch[2, count:], count)
        if not _pull(move, 3, time, scratch, scratch[2, : 2 * count], total):
            return False
        seeds = lattice.densities[lattice.density_edges[time] :][: _load_states(lattice, time)]
        if is_observed and not _pull(weigh, 1, time, scratch, seeds, total):
            return False
    return True
