"""The compiled passes of Newton's method: calls of the model, and recursions through time.

A *point* is what the observation sees, on the links' scales: the state, after its parent if it
sees that too. Each pass that calls the model returns False if it raised.
"""

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.calling import MOVE, WEIGH, WIDTH, Frame, Rows, call_loop, copy, load_observation
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.twisting.gaussian import Gaussian, as_model_noise, load_base, set_proposal
from sqmc.filtering.twisting.links import LOG, apply_link, undo_log
from sqmc.kernels.dense import ADDED, LEFT_TRANSPOSED, PLAIN, RIGHT_TRANSPOSED, add_multiple
from sqmc.kernels.products import add_to_block, product
from sqmc.kernels.quadratic import project

#: A proposal with more variance than this in some noise has met too much negative curvature.
_WIDEST = 2.5


@inline
def _link(twist: Gaussian, rows: Rows, count: int) -> None:
    """Set the twist's offsets to the block's points."""
    for j in range(len(rows.seen)):
        apply_link(twist.links[j], rows.seen[j], twist.offsets[j], count)


@lean_kernel
def roll_out(
    twist: Gaussian,
    frame: Frame,
    rows: Rows,
    y: Matrix,
    reference: Matrix,
    feedback: Matrices,
    noise: Matrices,
    points: Matrices,
    log_densities: Matrix,
) -> bool:
    """Draw a few paths through the true moves, and set their ``points``, (T, D, paths).

    A path's ``noise``, (T, n, paths), gains the ``feedback``, (T, n, D), times its move's distance
    from the ``reference`` points, (T, D), at the base noise.
    """
    span, n_noise, count = len(rows.seen), noise.shape[1], noise.shape[2]
    rows.parents[:, :count] = 1.0
    for time in range(len(y)):
        if time and len(feedback):
            load_base(twist, rows, time, count)
            if not call_loop(frame, MOVE, time, count):
                return False
            _link(twist, rows, count)
            for j in range(span):
                for i in range(count):
                    twist.offsets[j, i] -= reference[time, j]
            add_to_block(noise[time], feedback[time], twist.offsets, (n_noise, span, count), PLAIN)
        for j in range(n_noise):
            copy(noise[time, j], rows.noise[j], count)
            as_model_noise(twist, time, rows.noise[j], count)
        if not call_loop(frame, MOVE, time, count):
            return False
        _link(twist, rows, count)
        for j in range(span):
            copy(twist.offsets[j], points[time, j], count)
        if load_observation(rows, y[time]):
            if not call_loop(frame, WEIGH, time, count):
                return False
            copy(rows.log_density, log_densities[time], count)
        for j in range(len(rows.states)):
            copy(rows.states[j], rows.parents[j], count)
    return True


@lean_kernel
def differentiate(
    twist: Gaussian, frame: Frame, rows: Rows, points: Matrix, steps: Matrix, slopes: Matrices
) -> bool:
    """Set each move's ``slopes``, (T, d, d + n + 1): in the parent, in the noise, and its value.

    They are central differences about ``points`` and the base noise, by ``steps``, (T, d + n).
    """
    size, n_inputs = len(rows.states), steps.shape[1]
    skip, half = len(rows.seen) - size, frame[WIDTH] // 2
    for time in range(len(points)):
        for start in range(0, n_inputs + 1, half):
            stop = min(start + half, n_inputs + 1)
            count = 2 * (stop - start)
            load_base(twist, rows, time, count)
            for j in range(size):
                rows.parents[j, :count] = points[max(time - 1, 0), skip + j]
            for k in range(start, min(stop, n_inputs)):
                pair = (rows.parents[k] if k < size else rows.noise[k - size])[2 * (k - start) :]
                centre = pair[0] if k < size else twist.base[time, k - size]
                pair[0], pair[1] = centre + steps[time, k], centre - steps[time, k]
                if k >= size:
                    as_model_noise(twist, time, pair, 2)
            for j in range(size):
                undo_log(twist.links[j], rows.parents[j], count)
            if not call_loop(frame, MOVE, time, count):
                return False
            for j in range(size):
                moved, own = rows.states[j], slopes[time, j]
                if twist.links[j] == LOG:
                    apply_link(LOG, moved, moved, count)
                for k in range(start, min(stop, n_inputs)):
                    i = 2 * (k - start)
                    own[k] = (moved[i] - moved[i + 1]) / (2 * steps[time, k])
                own[n_inputs] = moved[count - 1]
    return True


@lean_kernel
def lay_nodes(
    inputs: Matrix,
    links: NDArray[np.int64],
    point: Vector,
    members: NDArray[np.int64],
    roots: Matrices,
    nodes: Matrix,
    start: int,
    count: int,
) -> None:
    """Set ``inputs`` to the last components of a point, at a run of its groups' nodes."""
    shift, n_nodes = len(point) - len(inputs), nodes.shape[1]
    for j in range(len(inputs)):
        inputs[j, :count] = point[shift + j]
    for group in range(start // n_nodes, (start + count - 1) // n_nodes + 1):
        low = max(group * n_nodes, start)
        length = min((group + 1) * n_nodes, start + count) - low
        for j in range(members.shape[1]):
            target = inputs[members[group, j] - shift, low - start :]
            for k in range(j + 1):
                entry = roots[group, j, k]
                if entry != 0:
                    add_multiple(entry, nodes[k, low - group * n_nodes :], target, length)
    for j in range(len(inputs)):
        undo_log(links[j], inputs[j], count)


@lean_kernel
def at_nodes(
    twist: Gaussian,
    frame: Frame,
    rows: Rows,
    loop: int,
    given: Matrix,
    points: Matrix,
    members: NDArray[np.int64],
    roots: Matrices,
    nodes: Matrix,
    first: int,
    values: Matrix,
) -> bool:
    """Evaluate the model with one group of components at a time moved by ``root @ nodes``.

    There are G groups, whose ``members`` are (G, g). The rows of ``values`` are the steps from
    ``first``, and ``roots`` has G matrices for each. For WEIGH, ``given`` is the observations. For
    MOVE it is the weights with which to sum each step's states, and the step before is the parent.
    """
    size, n_groups, width = len(rows.states), len(members), frame[WIDTH]
    inputs = rows.parents if loop == MOVE else rows.seen
    for row in range(len(values)):
        time, later = first + row, first + row + (loop == MOVE)
        if later == len(points) or (loop == WEIGH and not load_observation(rows, given[time])):
            continue
        for start in range(0, values.shape[1], width):
            count, out = min(width, values.shape[1] - start), values[row, start:]
            own = roots[row * n_groups :]
            lay_nodes(inputs, twist.links, points[time], members, own, nodes, start, count)
            if loop == MOVE:
                load_base(twist, rows, later, count)
            if not call_loop(frame, loop, later, count):
                return False
            if loop == WEIGH:
                copy(rows.log_density, out, count)
            for j in range(size if loop == MOVE else 0):
                if twist.links[j] == LOG:
                    apply_link(LOG, rows.states[j], rows.states[j], count)
                add_multiple(given[later, j], rows.states[j], out, count)
    return True


@lean_kernel
def project_rows(values: Matrix, forms: Matrices, roughness: Vector) -> None:
    """Set forms such that each row of values at the nodes u is near -(u, 1)' form (u, 1) / 2.

    The row's first value, which is at the centre, is left out.
    """
    size = forms.shape[1] - 1
    for row in range(len(values)):
        form = forms[row]
        mean, roughness[row] = project(values[row], form, size)
        form[size, size] = 2 * (values[row, 0] - mean)
        for j in range(size):
            form[size, size] -= form[j, j]


@lean_kernel
def backward(
    twist: Gaussian,
    psi: Matrices,
    predictions: Matrices,
    noise_roots: Matrices,
    scratch: Matrices,
    last: int,
) -> int:
    """Set the proposals from step ``last`` down, adding each one's look-ahead to the psi before.

    ``predictions`` take a point's offset to that of its next move. Return the step at which psi
    had too much negative curvature, or -1 if none had.
    """
    size, full = twist.gain.shape[1:]
    for time in range(last, -1, -1):
        regular = set_proposal(twist, time, psi[time], noise_roots[time], scratch, size, full - 1)
        for j in range(size):
            variance = 0.0
            for k in range(j, size):
                variance += twist.root[time, k, j] ** 2
            regular &= variance < _WIDEST
        if not regular:
            return time
        if time:
            square, before = (full, full, full), psi[time - 1]
            product(scratch[0], twist.form[time], predictions[time], square, PLAIN)
            product(before, predictions[time], scratch[0], square, LEFT_TRANSPOSED + ADDED)
            for j in range(full):  # An unstable move would magnify any asymmetry from rounding.
                for k in range(j):
                    before[j, k] = before[k, j]
    return -1


@lean_kernel
def forward(
    twist: Gaussian,
    predictions: Matrices,
    noise_roots: Matrices,
    means: Matrix,
    covariances: Matrices,
    noise: tuple[Matrix, Matrix, Matrix],
    scratch: Matrices,
) -> None:
    """Set the twisted means, with a 1 appended, and covariances.

    ``noise`` is each step's costates, (T, d), and its twisted noise's mean and variances, (T, r).
    """
    (rank, full), move, predicted = twist.gain.shape[1:], scratch[0], scratch[3, 0]
    costates, noise_means, noise_variances = noise
    square, size = (full - 1, full - 1, full - 1), costates.shape[1]
    for time in range(len(means)):
        gain, roots, root = twist.gain[time], noise_roots[time], twist.root[time]
        for j in range(full):
            predicted[j] = (
                _dot(predictions[time, j], means[time - 1]) if time else predictions[0, j, -1]
            )
        for j in range(size):
            costates[time, j] = -_dot(twist.form[time, full - 1 - size + j], predicted)
        pushes = noise_means[time]
        for j in range(rank):
            pushes[j] = _dot(gain[j], predicted)
            for k in range(j + 1):
                noise_variances[time, k] += root[j, k] ** 2
        for j in range(full):
            means[time, j] = predicted[j] + _dot(roots[j], pushes)
        product(scratch[1], roots, root, (full - 1, rank, rank), RIGHT_TRANSPOSED)
        shape = full - 1, rank, full - 1
        product(covariances[time], scratch[1], scratch[1], shape, RIGHT_TRANSPOSED)
        if time:
            product(scratch[1], gain, predictions[time], (rank, full, full), PLAIN)
            for j in range(full):
                copy(predictions[time, j], move[j], full)
            product(move, roots, scratch[1], (full, rank, full), ADDED)
            product(scratch[2], move, covariances[time - 1], square, PLAIN)
            product(covariances[time], scratch[2], move, square, RIGHT_TRANSPOSED + ADDED)


@inline
def _dot(row: Vector, vector: Vector) -> float:
    total = 0.0
    for k in range(len(row)):
        total += row[k] * vector[k]
    return total
