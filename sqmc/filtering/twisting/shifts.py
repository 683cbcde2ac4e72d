"""Finds where the data shift further than a Gaussian transition can follow.

An observation law with heavy tails lets the particles stay behind, and take a whole stretch of
data for outliers. Their weights stay even, and no slope need lead to the states that fit those
data. Yet a path that creeps over may hold nearly all of the likelihood, and each time at which it
could set out is a mode. A filter whose state can leap shows that such states exist.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.findings import Shift
from sqmc.filtering.probing import Declined, attempt
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.twisting.pilots import (
    LEAP,
    LEAPING_SIZE,
    Pilot,
    bootstrap_variances,
    leaping_pilot,
    why_not_piloted,
)
from sqmc.kernels.weights import normalise
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

#: The particles shrug off an observation that gives their weights less variance than this.
_SHRUG = 1.0
#: A step's gain in log-likelihood counts up to the first figure, less the second for its noise. A
#: stretch must gain the third, so one outlier, or a few in a row, is no shift.
_LARGEST_GAIN, _NOISE, _SHIFT_GAIN = 4.0, 0.5, 12.0
#: A filter that is on track has increments within about this much of this quantile of them all.
_USUAL_FALL, _GOOD_STEPS = 1.0, 0.95
#: Particles that never reach the data have no good steps to fall from, but their weights typically
#: have less variance than this. The search then covers the greater of these openings.
_IGNORED, _OPENING_STEPS, _OPENING_SHARE = 0.1, 50, 0.1
#: A stretch has ended when this many steps gain nothing, and is judged by its last so many.
_GAP = 5


def _increments(pilot: Pilot) -> FloatArray:
    """Return log p(y_t | y_0, ..., y_t-1), which flattened weights keep the run from showing."""
    from scipy.special import logsumexp  # Takes longer to load than NumPy.

    after, before = pilot.trace.log_filtered, pilot.trace.log_predictive
    return logsumexp(after, axis=1) - logsumexp(before, axis=1)


def is_surprised(increments: FloatArray, first: int = 0) -> bool:
    """Whether a step from ``first`` falls below its usual ones by as much as a shift must gain."""
    return bool(
        increments[first:].min()
        < np.median(increments[increments != 0] if increments.any() else 0) - _SHIFT_GAIN
    )


def _counted(gains: Any) -> Any:
    return np.clip(np.nan_to_num(gains) - _NOISE, -_NOISE, _LARGEST_GAIN)


def _running_gain(gains: FloatArray, shrugged: NDArray[np.bool_]) -> FloatArray:
    """Return the greatest gain of any stretch that ends at each step (Page, 1954)."""
    totals = np.where(shrugged, _counted(gains), 0.0).cumsum()
    return totals - np.minimum.accumulate(np.minimum(totals, 0.0))


def find_shift(
    program: Program, y: FloatArray, increments: FloatArray, variances: FloatArray
) -> Shift | None:
    """Return any shift that a filter did not follow, given its weights' variances, (T,)."""
    shrugged = (variances < _SHRUG) & ~np.isnan(y).all(axis=1)
    can_leap = program.structure.normal_move and not why_not_piloted(program.structure)
    if not can_leap or shrugged.sum() * _LARGEST_GAIN < _SHIFT_GAIN:
        return None
    leaping = attempt(leaping_pilot, program, y)
    if isinstance(leaping, Declined):
        return None
    leapt = _increments(leaping)
    running = _running_gain(leapt - increments, shrugged)
    gaining = np.diff(running, prepend=0.0) > 0
    steps = np.flatnonzero(gaining & (running >= _SHIFT_GAIN))
    if not steps.size:
        return None
    best = leaping.trace.log_filtered[steps].argmax(axis=1)
    states = leaping.trace.seen[steps, -program.structure.dimension :, best]
    began = 1 + np.flatnonzero(running[: steps[0]] == 0).max(initial=-1)
    log_densities = np.where(gaining & (running >= _SHIFT_GAIN), (leapt + increments) / 2, -np.inf)
    return Shift(int(began), np.array([states.min(axis=0), states.max(axis=0)]), log_densities)


@np.errstate(all="ignore")
def shift_in_pilot(program: Program, y: FloatArray, pilot: Pilot) -> Shift | None:
    """Return any shift that a first pilot did not follow."""
    return find_shift(program, y, _increments(pilot), bootstrap_variances(pilot))


@np.errstate(all="ignore")
def shift_in_run(
    program: Program, y: FloatArray, increments: FloatArray, shares: FloatArray
) -> Shift | None:
    """Return any shift that a filter with these effective shares of its particles did not follow.

    A pilot costs nearly as much as that filter, so none is run unless the increments fall away,
    or the particles all but ignore the data.
    """
    observed, variances = ~np.isnan(y).all(axis=1), 1 / shares - 1
    shrugged = observed & (variances < _SHRUG)
    if not shrugged.any():
        return None
    usual = np.quantile(increments[observed], _GOOD_STEPS) - _USUAL_FALL
    if _running_gain(usual - increments, shrugged).max() >= _SHIFT_GAIN:
        return find_shift(program, y, increments, variances)
    if np.median(variances[observed]) < _IGNORED:
        n_opening = max(_OPENING_STEPS, int(_OPENING_SHARE * observed.sum()))
        end = np.flatnonzero(observed)[:n_opening][-1] + 1
        return find_shift(program, y[:end], increments[:end], variances[:end])
    return None


@np.errstate(all="ignore")
def follows(program: Program, y: FloatArray, proposal: Proposal, shift: Shift) -> bool:
    """Whether a proposal's particles have caught up with the data by the end of every shift."""
    run, leads = Run(program, LEAPING_SIZE, "sqmc", proposal, 0), np.zeros(len(y))
    evaluator, previous = Evaluator(program, (WEIGH,), LEAPING_SIZE), run.particles
    steps = np.flatnonzero(shift.log_densities > -np.inf)
    for time in run.steps(y[: steps[-1] + 1], run.new_summaries(len(y), moments=False)):
        if time in steps:
            parents = previous[:, run.cloud.ancestors[:-1]]
            table = evaluator.evaluate(
                WEIGH, time, previous=parents, state=run.particles, y=y[time]
            )
            leads[time] = (
                np.median(table[program.structure.density_row]) - shift.log_densities[time]
            )
        previous = run.particles.copy()
    stretches = np.split(steps, np.flatnonzero(np.diff(steps) > _GAP) + 1)
    return all(leads[stretch[-_GAP:]].sum() > 0 for stretch in stretches)


@dataclasses.dataclass
class Scout:
    """The same search, one step at a time. Its particles leap only while there is a doubt."""

    #: The mean of recent increments, how far those of the present stretch have fallen below it,
    #: and what leaping has gained over that stretch.
    usual: float = math.nan
    fall: float = 0.0
    gain: float = 0.0
    #: (d, n), or None while there is no doubt.
    particles: FloatArray | None = None

    def finds_shift(self, run: Run, y: FloatArray, increment: float, ess: float) -> bool:
        """Take in an untwisted run's latest step. Return whether a shift has just become clear."""
        variance = run.cloud.weights.size / ess - 1
        usual = increment if math.isnan(self.usual) else self.usual
        fall = self.fall + min(usual - _USUAL_FALL - increment, _LARGEST_GAIN)
        self.fall = min(max(fall, 0.0), _SHIFT_GAIN) if variance < _SHRUG else 0.0
        if not (
            self.gain
            or self.fall > _LARGEST_GAIN
            or (variance < _IGNORED and run.time <= _OPENING_STEPS)
        ):
            self.usual, self.particles = usual + (increment - usual) / _OPENING_STEPS, None
            return False
        if self.particles is None:
            self.particles = Weighted(run.particles, run.weights).resized(LEAPING_SIZE).particles
            return False
        leapt, before = attempt(self._leap, run, self.particles, y), self.gain
        if not isinstance(leapt, Declined) and variance < _SHRUG:
            self.gain = max(before + float(_counted(leapt - increment)), 0.0)
        return before < _SHIFT_GAIN <= self.gain

    def _leap(self, run: Run, parents: FloatArray, y: FloatArray) -> float:
        """Take a step as `leaping_pilot` does, and return its increment."""
        evaluator, structure, time = run.evaluator, run.evaluator.structure, run.time - 1
        generator = np.random.default_rng(time)
        noise = np.sinh(LEAP * generator.standard_normal(parents.shape)) / LEAP
        moved = evaluator.evaluate(MOVE, time, previous=parents, noise=noise)
        states, weights = moved[structure.state_row : structure.density_row], np.empty(LEAPING_SIZE)
        table = evaluator.evaluate(WEIGH, time, previous=parents, state=states, y=y)
        increment, _ = normalise(np.fmax(table[structure.density_row], -np.inf), weights)
        self.particles = states[
            :, generator.choice(LEAPING_SIZE, LEAPING_SIZE, p=weights / weights.sum())
        ]
        return increment
