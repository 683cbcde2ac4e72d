"""What a mixture proposal does within a step: draw the noise, look ahead, and allot particles."""

import numpy as np

from sqmc.compiler.calling import MOVE, Frame, Rows, call_loop, copy
from sqmc.compiler.jit import inline, lean_kernel
from sqmc.compiler.kernel_types import Matrix, Vector
from sqmc.compiler.reductions import extremes
from sqmc.filtering.twisting.links import apply_link
from sqmc.filtering.twisting.mixture import AMONG_DISCRETE, FLAT, Mixture, Work
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.minorities import MAX_GROUPS, protect_dissent, protect_groups
from sqmc.kernels.noise import to_normals, to_uniforms
from sqmc.kernels.weights import VAST, log_sum_of_rows, relative_weight, tempering_power
from sqmc.maths import exp, log, sqrt

#: A pilot's states are cut off here, so that their squares stay finite.
_FARTHEST = 1e100
_LARGEST_SCALE = 1e6
#: The uniform that a normal variate of 1 stands for.
_ONE_SD = 0.8413447460685429
_BELOW_ONE = 1 - 2.0**-53


@lean_kernel
def set_offsets(mixture: Mixture, time: int, features: Matrix, count: int) -> None:
    """Set the offsets and the scale from some parents' features."""
    bumps, links, work = mixture.bumps, mixture.features.links, mixture.work
    span = links.size
    for j in range(span):
        apply_link(links[j], features[j], work.offsets[j], count)
    if mixture.features.scaled:
        scale, predicted, unit = work.scale, work.offsets[span - 1], bumps.unit[time]
        apply_link(links[span - 1], features[span], scale, count)
        for i in range(count):
            ratio = (scale[i] - predicted[i]) / unit
            scale[i] = ratio if abs(ratio) < _LARGEST_SCALE else 1.0
    for j in range(span):
        offsets, centre = work.offsets[j], bumps.centre[time, j]
        for i in range(count):
            offsets[i] -= centre


@lean_kernel
def set_bumps(mixture: Mixture, time: int, rank: int, count: int) -> None:
    """From the offsets, set each bump's log I_k, and its means along ``rank`` of its axes."""
    bumps, work = mixture.bumps, mixture.work
    span, factor = len(work.offsets), work.spare[0]
    for k in range(bumps.number[time]):
        form, term = bumps.form[time, k], work.terms[k]
        term[:count] = -0.5 * form[span, span]
        for j in range(span if k != FLAT else 0):
            offsets, slope, curvature = work.offsets[j], form[j, span], 0.5 * form[j, j]
            for i in range(count):
                factor[i] = slope + curvature * offsets[i]
            for m in range(j):
                add_multiple(form[j, m], work.offsets[m], factor, count)
            for i in range(count):
                term[i] -= factor[i] * offsets[i]
        for j in range(rank):
            mean, gain = work.means[k, j], bumps.gain[time, k, j]
            mean[:count] = gain[span]
            for m in range(span if k != FLAT else 0):
                add_multiple(gain[m], work.offsets[m], mean, count)
        if mixture.features.scaled and k != FLAT:
            _rescale(work, k, bumps.sd[time, k, 0] ** 2, count)
        if k != FLAT:  # However wild the fit, rounding must spare the weights and the draws.
            _confine(term, VAST, count)
            for j in range(rank):
                _confine(work.means[k, j], VAST**0.5, count)


@inline
def _confine(values: Vector, limit: float, count: int) -> None:
    for i in range(count):
        values[i] = min(values[i], limit) if values[i] > -limit else -limit


@inline
def _rescale(work: Work, k: int, variance: float, count: int) -> None:
    """Correct a bump for a parent whose one noise moves the state s times as far as usual.

    Its precision grows by rho = variance + s^2 (1 - variance), its mean m becomes s m / rho, and
    log I_k gains (m^2 (s^2 - 1) / rho - log rho) / 2.
    """
    mean, term, narrowing = work.means[k, 0], work.terms[k], work.narrowing[k]
    stretch, log_stretch, scale = work.stretch[k], work.log_stretch[k], work.scale
    for i in range(count):
        square = scale[i] * scale[i]
        rho = variance + square * (1.0 - variance)
        inverse = 1.0 / rho
        stretch[i] = sqrt(inverse)
        narrowing[i] = rho * stretch[i]
        log_stretch[i] = 0.5 * log(inverse)
        term[i] += 0.5 * mean[i] * mean[i] * (square - 1.0) * inverse + log_stretch[i]
        mean[i] *= scale[i] * inverse


@lean_kernel
def set_densities(mixture: Mixture, time: int, rank: int, count: int) -> None:
    """Set each bump's term to log(q_k / phi) at ``work.zeta``."""
    bumps, work = mixture.bumps, mixture.work
    along = work.spare[0]
    for k in range(bumps.number[time]):
        term, narrowing, log_stretch = work.terms[k], work.narrowing[k], work.log_stretch[k]
        for i in range(count):
            term[i] = -log_stretch[i]
        for j in range(rank):
            along[:count] = 0.0
            for m in range(rank):
                add_multiple(bumps.axes[time, k, j, m], work.zeta[m], along, count)
            mean, width = work.means[k, j], bumps.width[time, k, j]
            log_width, inverse_width = np.log(width), 1.0 / width
            for i in range(count):
                standard = (along[i] - mean[i]) * narrowing[i] * inverse_width
                term[i] += 0.5 * (along[i] - standard) * (along[i] + standard) - log_width


@inline
def _set_shares(mixture: Mixture, n_bumps: int, count: int) -> None:
    """Set the probability of each bump, given the terms log I_k."""
    work, at_random = mixture.work, mixture.work.at_random[0]
    top, total = work.spare[0], work.spare[1]
    copy(work.terms[0], top, count)
    for k in range(1, n_bumps):
        term = work.terms[k]
        for i in range(count):
            top[i] = max(top[i], term[i])
    total[:count] = 0.0
    for k in range(n_bumps):
        term, share = work.terms[k], work.shares[k]
        for i in range(count):
            share[i] = relative_weight(term[i] - top[i])
            total[i] += share[i]
    for i in range(count):
        total[i] = (1 - at_random) / total[i]
    for k in range(n_bumps):
        share = work.shares[k]
        for i in range(count):
            share[i] = share[i] * total[i] + at_random / n_bumps


@inline
def _draw(mixture: Mixture, time: int, rank: int, count: int) -> None:
    """Set zeta. One uniform picks the bump, and what is left of it the first coordinate."""
    bumps, work, first = mixture.bumps, mixture.work, mixture.normals[0]
    n_bumps, rest, chosen, along = bumps.number[time], work.spare[0], work.spare[1], work.spare[2]
    copy(first, rest, count)
    if len(mixture.normals) > 1:
        to_uniforms(rest, count)
    for k in range(n_bumps):
        share = work.shares[k]
        for i in range(count):
            reached = rest[i] > 0
            chosen[i] = k if reached else chosen[i]
            first[i] = min(rest[i] / share[i], _BELOW_ONE) if reached else first[i]
            rest[i] -= share[i]
    to_normals(first, count)
    for j in range(rank):
        work.zeta[j, :count] = 0.0
    for k in range(n_bumps):
        stretch = work.stretch[k]
        for j in range(rank):
            mean, normals, width = work.means[k, j], mixture.normals[j], bumps.width[time, k, j]
            for i in range(count):
                along[i] = mean[i] + width * stretch[i] * normals[i] if chosen[i] == k else 0.0
            for m in range(rank):
                add_multiple(bumps.axes[time, k, j, m], along, work.zeta[m], count)


@inline
def _subtract_log_density(work: Work, n_bumps: int, count: int, log_weights: Vector) -> None:
    """Take log(q / phi) off the log weights, given the terms log(q_k / phi)."""
    top, total = work.spare[0], work.spare[1]
    copy(work.terms[0], top, count)
    copy(work.shares[0], total, count)
    for k in range(1, n_bumps):
        term, share = work.terms[k], work.shares[k]
        for i in range(count):
            smaller, rises = relative_weight(-abs(term[i] - top[i])), term[i] > top[i]
            total[i] = total[i] * smaller + share[i] if rises else total[i] + share[i] * smaller
            top[i] = max(top[i], term[i])
    for i in range(count):
        log_weights[i] -= top[i] + log(total[i])


@inline
def _rotate(reflections: Matrix, noise: Matrix, along: Vector, count: int) -> None:
    for m in range(len(reflections) - 1, -1, -1):
        along[:count] = 0.0
        for j in range(m, len(noise)):
            add_multiple(reflections[m, j], noise[j], along, count)
        for j in range(m, len(noise)):
            add_multiple(-reflections[m, j], along, noise[j], count)


@inline
def _lengthen_tails(noise: Matrix, leap: float, count: int) -> None:
    for j in range(len(noise)):
        values = noise[j]
        for i in range(count):
            growth = exp(leap * values[i])
            values[i] = (growth - 1 / growth) / (2 * leap)


@inline
def _record(source: Matrix, target: Matrix, start: int, count: int) -> None:
    for j in range(len(source)):
        copy(source[j], target[j, start:], count)


@lean_kernel
def twist_noise(
    mixture: Mixture,
    frame: Frame,
    rows: Rows,
    time: int,
    n_noise: int,
    start: int,
    count: int,
    log_weights: Vector,
) -> bool:
    """Turn the points' normal variates into the model's noise, and add log(phi / q)."""
    bumps, work, trace, features = mixture.bumps, mixture.work, mixture.trace, mixture.features
    n_bumps, rank, noise = bumps.number[time], min(len(work.zeta), n_noise), rows.noise[:n_noise]
    set_offsets(mixture, time, mixture.carried[1:], count)
    set_bumps(mixture, time, rank, count)
    _set_shares(mixture, n_bumps, count)
    _draw(mixture, time, rank, count)
    set_densities(mixture, time, rank, count)
    _subtract_log_density(work, n_bumps, count, log_weights)
    for j in range(n_noise):
        copy(work.zeta[j] if j < rank else mixture.normals[j], noise[j], count)
    _rotate(bumps.reflections[time], noise, work.spare[0], count)
    if trace.seen.size:
        _record(mixture.carried[1:], trace.before[time], start, count)
        _record(noise, trace.noise[time % len(trace.noise)], start, count)
        copy(log_weights, trace.log_predictive[time, start:], count)
    if not (features.normal_move if time else features.normal_start):
        for j in range(n_noise):
            to_uniforms(noise[j], count)
    elif mixture.exploration.leap > 0:
        _lengthen_tails(noise, mixture.exploration.leap, count)
    return True


@inline
def _keep_feature(source: Vector, target: Vector, count: int) -> None:
    # Any finite value is valid. If the transition is undefined here, a draw will report it.
    for i in range(count):
        target[i] = source[i] if abs(source[i]) < np.inf else 0.0


@inline
def _find_features(mixture: Mixture, frame: Frame, rows: Rows, time: int, count: int) -> bool:
    """Set the carried features from the block's states, which become its parents."""
    features, span = mixture.features, len(rows.seen)
    for j in range(len(rows.states)):
        copy(rows.states[j], rows.parents[j], count)
    if features.predicted:
        for j in range(len(mixture.normals)):
            rows.noise[j, :count] = 0.0 if features.normal_move else 0.5
        if not call_loop(frame, MOVE, time, count):
            return False
    for j in range(span):
        _keep_feature(rows.seen[j], mixture.carried[1 + j], count)
    if features.scaled:
        rows.noise[0, :count] = 1.0 if features.normal_move else _ONE_SD
        if not call_loop(frame, MOVE, time, count):
            return False
        _keep_feature(rows.states[0], mixture.carried[1 + span], count)
    return True


@inline
def _discard_undefined(rows: Rows, count: int, log_weights: Vector) -> None:
    """Give no weight to a pilot's particles that have strayed to where the model is undefined."""
    for i in range(count):
        defined = log_weights[i] < np.inf
        for j in range(len(rows.states)):
            defined &= abs(rows.states[j, i]) < _FARTHEST
        if not defined:
            log_weights[i] = -np.inf
            rows.states[:, i] = 0.0


@lean_kernel
def look_ahead(
    mixture: Mixture,
    frame: Frame,
    rows: Rows,
    time: int,
    start: int,
    count: int,
    log_weights: Vector,
) -> bool:
    """Set what the block's states carry into the step at ``time``."""
    trace, work = mixture.trace, mixture.work
    if trace.seen.size:
        _discard_undefined(rows, count, log_weights)
        _record(rows.seen, trace.seen[time - 1], start, count)
        copy(log_weights, trace.log_filtered[time - 1, start:], count)
    if time == len(mixture.bumps.number):
        mixture.carried[0, :count] = 0.0
        for j in range(len(rows.seen)):  # They still order the particles.
            _keep_feature(rows.seen[j], mixture.carried[1 + j], count)
        return True
    if not _find_features(mixture, frame, rows, time, count):
        return False
    if trace.seen.size:
        _record(mixture.carried[1:], trace.after[time - 1], start, count)
    set_offsets(mixture, time, mixture.carried[1:], count)
    set_bumps(mixture, time, 1 if mixture.features.scaled else 0, count)
    terms = work.terms[: mixture.bumps.number[time]]
    log_sum_of_rows(terms, mixture.carried[0], work.spare[0], count)
    return True


@inline
def _number_cells(states: Matrix, log_weights: Vector, least: float, cells: Vector) -> None:
    """Number each particle's cell in a grid over those whose log weights are above ``least``."""
    n_sides = int(MAX_GROUPS ** (1 / len(states)) + 1e-9)
    cells[:] = 0.0
    for j in range(len(states)):
        values, low, high = states[j], np.inf, -np.inf
        for i in range(cells.size):
            if log_weights[i] > least:
                low, high = min(low, values[i]), max(high, values[i])
        scale = n_sides / (high - low) if high > low else 0.0
        for i in range(cells.size):
            side = min(max(np.floor((values[i] - low) * scale), 0.0), n_sides - 1.0)
            cells[i] = n_sides * cells[i] + side


@lean_kernel
def allot(
    mixture: Mixture, parents: Matrix, log_weights: Vector, log_chances: Vector, work: Matrix
) -> bool:
    """Add the look-ahead to the log weights, and set the log chances. Return whether they differ.

    A pilot flattens its weights. Any run keeps some particles in each discrete regime, since one
    that looks hopeless now may be the only one that can explain later data. A first pilot does
    that for each part of the state space, as a weighted ensemble does (Huber and Kim, 1996).
    """
    exploration, regime, groups = mixture.exploration, mixture.features.regime, work[0]
    states, log_ahead, count = parents[:-1], parents[-1], groups.size
    for i in range(count):
        log_chances[i] = log_weights[i] + log_ahead[i]
    # The filter's own minorities are kept as well, in case the look-ahead misjudges them.
    dissent = protect_dissent(states, log_weights, log_chances, work)
    dissent |= protect_dissent(states, log_chances, log_chances, work)
    add_multiple(1.0, log_ahead, log_weights, count)
    mixture.work.at_random[0] = AMONG_DISCRETE.share if dissent else exploration.share
    if exploration.depth > 0:
        _number_cells(states, log_chances, extremes(log_chances)[1] - exploration.depth, groups)
    elif regime.size:
        groups[:] = regime[-1]
        for j in range(len(states)):
            add_multiple(regime[j], states[j], groups, count)
    if exploration.power < 1:
        tempering_power(log_chances, exploration.power, exploration.ess * count, work[1], work[2])
        copy(work[1], log_chances, count)
    if exploration.depth > 0 or regime.size:
        protect_groups(groups, log_chances, mixture.work.spare)
    return dissent or exploration.power < 1 or regime.size > 0
