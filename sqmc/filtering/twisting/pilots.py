"""Pilots: small runs that look widely and keep every particle, for a mixture to be fitted to.

Their random numbers are their own, and always the same. So what is fitted to them is a function
of the model and data alone, and the runs that use it stay unbiased.
"""

from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray, check_memory
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.step import INCREMENT
from sqmc.filtering.twisting.features import choose_features, is_whole, plain_features
from sqmc.filtering.twisting.gaussian import offset_size
from sqmc.filtering.twisting.links import linked
from sqmc.filtering.twisting.mixture import (
    FLAT,
    Exploration,
    Features,
    Mixture,
    Trace,
    flat_mixture,
    twisted_rank,
)
from sqmc.filtering.twisting.rotation import find_rotation
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.structure import Structure
from sqmc.wording import option

_SEED = 0x7E_15_7E_D0
#: Past these, a pilot large enough for its regressions would cost hundreds of runs.
_MAX_SPAN, _MAX_NOISE = 16, 1000
#: A pilot has this many particles for each feature, up to four, and for each coefficient.
_PARTICLES_A_FEATURE, _PARTICLES_A_COEFFICIENT = 128, 2.5
#: The first pilot has no fit to guide it, so it is this many times larger, up to this size.
_FIRST_FACTOR, _FIRST_SIZE = 4, 1024
_FIRST = Exploration(share=0.1, power=0.5, ess=0.3)
#: In so few dimensions it also keeps particles wherever the log weight is within this of the best,
#: since a mode that early data rule out can win later. It then starts this much wider again.
_GRIDDED_DIMENSION, _DEPTH, _START_WIDENING = 2, 300.0, 1.7
#: Later pilots weigh by the look-ahead too, so they need not look as deep.
_LATER_DEPTH = 20.0
_LATER = Exploration(share=0.1, power=0.9, ess=0.2)
#: At this size and leap, a particle lands 250 standard deviations away, to within five, about
#: every fourth step.
LEAP, LEAPING_SIZE = 2.3, 256
#: A pilot's noise is held for this many values at a time.
_NOISE_VALUES = 2**19
#: A run of a thousand particles may well have none in a regime with less probability than this.
_RARE = 2e-3
#: A uniform within 1e-13 of 1 has too few digits left to stand for a normal variate.
_SATURATED = 7.4


class Pilot(NamedTuple):
    """One pilot's particles, and its estimate of the log-likelihood."""

    features: Features
    trace: Trace
    #: (T, r, n) and (T, r, N): the rotation that suits them, and their twisted directions.
    reflections: FloatArray
    zeta: FloatArray
    loglik: float
    #: (T,): the share of particles whose noise was too far out for a uniform to hold.
    saturated: FloatArray
    #: The proposal that it followed.
    followed: Mixture


def why_not_piloted(structure: Structure) -> str | None:
    """Return what keeps pilots from a model, with the remedy, or None."""
    if offset_size(structure) > _MAX_SPAN:
        return f"pilots cannot fit more than {_MAX_SPAN} components; use a smaller state"
    if structure.n_noise > _MAX_NOISE:
        return f"pilots cannot fit more than {_MAX_NOISE:,} random numbers a step; use fewer"
    return None


def _size(structure: Structure) -> int:
    span = offset_size(structure)
    n_coefficients = max((span + 1) * (span + 2) // 2, structure.n_noise + span)
    wanted = max(_PARTICLES_A_FEATURE * min(span, 4), _PARTICLES_A_COEFFICIENT * n_coefficients)
    return 1 << (int(wanted) - 1).bit_length()


def _empty_trace(structure: Structure, mixture: Mixture, n_steps: int, size: int) -> Trace:
    span, n_features, n_noise = offset_size(structure), mixture.n_carried - 1, structure.n_noise
    n_rows = 2 * n_features + span + twisted_rank(structure) + 2
    remedy = f"Use {option('proposal', 'bootstrap')}, whose memory does not grow with the series."
    check_memory(16 * n_steps * n_rows * size, "Twisting", remedy)
    n_held = n_steps
    if n_noise > twisted_rank(structure):
        n_held = min(max(_NOISE_VALUES // (n_noise * size), 1), n_steps)
    return Trace(
        before=np.zeros((n_steps, n_features, size)),
        after=np.zeros((n_steps, n_features, size)),
        seen=np.zeros((n_steps, span, size)),
        log_predictive=np.zeros((n_steps, size)),
        log_filtered=np.zeros((n_steps, size)),
        noise=np.zeros((n_held, n_noise, size)),
    )


def _rotate(pilot: Pilot, steps: slice, noise: FloatArray) -> None:
    """Set the rotation and the twisted directions at some steps, from their noise."""
    links, rank, n_noise = pilot.features.links, pilot.zeta.shape[1], noise.shape[1]
    if n_noise <= rank:
        pilot.zeta[steps, :n_noise] = noise
        return
    before, seen = (
        np.stack([linked(link, rows[steps, j]) for j, link in enumerate(links)], axis=1)
        for rows in (pilot.trace.before, pilot.trace.seen)
    )
    reflections, pilot.zeta[steps] = find_rotation(before, noise, seen[:, -rank:])
    pilot.reflections[steps, :, :n_noise] = reflections


def _run(program: Program, y: FloatArray, mixture: Mixture, size: int, number: int) -> Pilot:
    structure, n_steps, rank = program.structure, len(y), twisted_rank(program.structure)
    trace, rotated = _empty_trace(structure, mixture, n_steps, size), structure.n_noise > rank
    proposal = Proposal("pilot", mixture._replace(trace=trace))
    run = Run(program, size, "sqmc", proposal, derive_seed(_SEED, number))
    reflections = np.zeros((n_steps, rank if rotated else 0, structure.n_noise))
    zeta = np.zeros((n_steps, rank, size)) if rotated else trace.noise
    pilot = Pilot(mixture.features, trace, reflections, zeta, 0.0, np.zeros(n_steps), mixture)
    loglik = 0.0
    for start in range(0, n_steps, len(trace.noise)):
        stop = min(start + len(trace.noise), n_steps)
        loglik += float(run.over(y[start:stop])[:, INCREMENT].sum())
        noise = trace.noise[: stop - start]
        if noise.max() > _SATURATED:
            pilot.saturated[start:stop] = (noise > _SATURATED).any(axis=1).mean(axis=1)
        if rotated and start == 0:
            _rotate(pilot, slice(0, 1), noise[:1, : structure.n_initial_noise])
        if rotated and stop > 1:
            first = max(start, 1)
            _rotate(pilot, slice(first, stop), noise[first - start :, : structure.n_uniforms])
    pilot.saturated[:1] *= not structure.normal_start
    pilot.saturated[1:] *= not structure.normal_move
    return pilot._replace(loglik=loglik)


def _has_counts(program: Program, y: FloatArray) -> bool:
    """Whether the first few states have a component that takes whole values only."""
    run, blank = Run(program, 64, "sqmc", Proposal("bootstrap"), _SEED), y[:4] * np.nan
    summaries = run.new_summaries(len(blank), moments=False)
    states = np.array([run.particles.copy() for _ in run.steps(blank, summaries)])
    return bool(is_whole(states).any())


def widely(mixture: Mixture, exploration: Exploration) -> Mixture:
    """Return a proposal whose flat bump also reaches far into the noise's tails."""
    return mixture.with_flat_width(1 + 1 / mixture.bumps.sd.shape[2])._replace(
        exploration=exploration
    )


def _is_gridded(structure: Structure, mixture: Mixture) -> bool:
    few = (
        structure.dimension <= _GRIDDED_DIMENSION
        and structure.n_noise <= 2 * structure.dimension + 1
    )
    return few and not mixture.features.regime.size


def searching_pilot(program: Program, y: FloatArray, mixture: Mixture, number: int) -> Pilot:
    """Run a pilot that looks as widely as it can afford to."""
    structure, size, mixture = program.structure, _size(program.structure), widely(mixture, _FIRST)
    if structure.n_noise <= 2 * structure.dimension + 1:
        size = max(min(_FIRST_FACTOR * size, _FIRST_SIZE), size)
        if _is_gridded(structure, mixture):
            mixture = mixture._replace(exploration=_FIRST._replace(depth=_DEPTH))
            mixture.bumps.width[0, FLAT] *= _START_WIDENING ** (1 / structure.dimension)
    return _run(program, y, mixture, size, number)


def first_pilot(program: Program, y: FloatArray) -> Pilot:
    """Run a bootstrap filter with widened noise and flattened weights, and choose the features."""
    structure = program.structure
    features = plain_features(structure, _has_counts(program, y))
    pilot = searching_pilot(program, y, flat_mixture(structure, features, len(y)), 0)
    chosen = choose_features(features, pilot.trace, pilot.zeta, structure.dimension)
    return pilot._replace(features=chosen)


def later_pilot(program: Program, y: FloatArray, mixture: Mixture, number: int) -> Pilot:
    """Run a pilot that follows a fit, but gives every bump some draws."""
    size, exploration = _size(program.structure), _LATER
    several = (mixture.bumps.number > 2).any()
    # A minor mode must stay in view, with enough particles in its few cells to fit a bump to.
    if several and _is_gridded(program.structure, mixture):
        size, exploration = max(size, _FIRST_SIZE), _LATER._replace(depth=_LATER_DEPTH)
    return _run(program, y, widely(mixture, exploration), size, number)


def leaping_pilot(program: Program, y: FloatArray) -> Pilot:
    """Run a bootstrap filter of another model: this one with very heavy-tailed noise."""
    structure = program.structure
    mixture = flat_mixture(structure, plain_features(structure, counts=False), len(y))
    return _run(
        program,
        y,
        widely(mixture, _LATER._replace(leap=LEAP)),
        max(_size(structure), LEAPING_SIZE),
        0,
    )


def has_rare_regime(pilot: Pilot) -> bool:
    """Whether the pilot's wide draws reached a discrete regime that plain ones seldom would."""
    code, trace = pilot.features.regime, pilot.trace
    if not code.size:
        return False
    groups = (code[:-1] @ trace.seen[:, 1 - code.size :] + code[-1]).astype(int).clip(0)
    with np.errstate(all="ignore"):
        chances = np.exp(trace.log_predictive - trace.log_predictive.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
    steps = np.arange(len(groups))[:, None] * (groups.max() + 1)
    masses = np.bincount((steps + groups).ravel(), np.nan_to_num(chances).ravel())
    return bool(((masses > 0) & (masses < _RARE)).any())


def bootstrap_variances(pilot: Pilot) -> FloatArray:
    """Return the variance that each observation gives the bootstrap's weights, of mean 1, (T,).

    A pilot sees further into the tails than the bootstrap itself, whose weights can look even
    because they never reach the states that matter.
    """
    before, after = pilot.trace.log_predictive, pilot.trace.log_filtered
    with np.errstate(all="ignore"):
        predicted = np.exp(before - before.max(axis=1, keepdims=True))
        filtered = np.exp(after - after.max(axis=1, keepdims=True))
        second = (filtered * filtered / (predicted + 1e-300)).sum(axis=1) * predicted.sum(axis=1)
        return np.nan_to_num(second / filtered.sum(axis=1) ** 2 - 1, nan=np.inf)
