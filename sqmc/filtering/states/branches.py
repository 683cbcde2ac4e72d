"""Mends a plain filter's isolated failures, at a cost that does not grow with the series before.

States forget. So a much larger run that branches off some steps before a failure is as good there
as one from the start. Its companions branch off runs of their own. If the branch began too late,
they have not forgotten their different starts, and disagree.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.accuracy import AGREEMENT, SMALLER, Moments, disagreement, distance
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.health import upset_limit
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.states.repair import (
    Clouds,
    Filtered,
    Mask,
    Task,
    filtered_from,
    lost_steps,
    twisted_bounds,
)
from sqmc.filtering.step import MOMENTS

#: For each round: how many times larger its branches are, how many steps early they begin, and
#: whether they follow any twist that is at hand. That reaches further, but it looks past the step.
_ROUNDS = (8, 16, False), (24, 56, True), (192, 96, False)
#: A run that has failed is suspect for at least this many steps more, whatever its checks say.
_AFTERMATH = 16
#: Failures are isolated if they are at most this share of the steps, in a series this long.
_ISOLATED, _SHORTEST = 0.25, 200
#: A round may cost as much as this many plain runs.
_MOST_RUNS = 128


class _Branches(NamedTuple):
    """Runs of one size over some stretches, each from a smaller run's particles before it."""

    trunk: Task
    proposal: Proposal
    own: Task
    #: (n, 2): each stretch's first step, and the step after its last.
    stretches: list[list[int]]

    def _started(self) -> Iterator[tuple[Run, int, int]]:
        trunk, run = (task.new_run(self.proposal) for task in (self.trunk, self.own))
        for first, stop in self.stretches:
            if first:
                trunk.over(self.trunk.y[trunk.time : first], moments=True)
                run.branch_off(trunk)
            yield run, first, stop

    def replay(self, wanted: Mask) -> Clouds:
        for run, first, stop in self._started():
            for time in range(first, stop if wanted[first:stop].any() else first):
                run.over(self.own.y[time : time + 1], moments=True)
                if wanted[time]:
                    yield time, Weighted(run.particles, run.weights)

    def run(self) -> Filtered:
        """Return the findings, which are zero outside the stretches."""
        n_columns = MOMENTS + 2 * self.own.program.structure.dimension
        summaries = np.zeros((len(self.own.y), n_columns))
        for run, first, stop in self._started():
            summaries[first:stop] = run.over(self.own.y[first:stop], moments=True)
        return filtered_from(summaries, self.replay)


def _replay_joined(old: Filtered, new: Filtered, taken: Mask, wanted: Mask) -> Clouds:
    yield from old.replay(wanted & ~taken)
    yield from new.replay(wanted & taken)


def _joined(old: Filtered, new: Filtered, taken: Mask, n_particles: int) -> Filtered:
    pairs = zip(new.moments, old.moments, strict=True)
    return Filtered(
        Moments(*(np.where(taken[:, None], *pair) for pair in pairs)),
        np.where(taken, new.increments, old.increments),
        np.where(taken, np.minimum(new.ess, n_particles), old.ess),
        functools.partial(_replay_joined, old, new, taken),
    )


def mend(
    task: Task, proposal: Proposal, plain: Filtered, bounds: FloatArray, second: Plan | None
) -> tuple[Filtered, FloatArray] | None:
    """Return the run with branches at its doubtful steps, and bounds on its errors, (T,).

    Return None unless those steps are isolated, and the branches settle them all.
    """
    doubtful, found = bounds > task.accuracy, plain
    if len(task.y) < _SHORTEST or doubtful.mean() > _ISOLATED or proposal.twist is not None:
        return None
    for number, (factor, lead, twisted) in enumerate(_ROUNDS, 1):
        doubtful = np.convolve(doubtful, np.ones(_AFTERMATH + 1))[: len(bounds)] > 0
        covered = np.convolve(doubtful, np.ones(lead + 1))[lead:] > 0
        if factor * covered.mean() > _MOST_RUNS:
            return None
        edges = np.flatnonzero(np.diff(covered, prepend=False, append=False))
        own, stretches = (
            task.part(-10 * number, task.enlarged(factor)),
            edges.reshape(-1, 2).tolist(),
        )
        moves = second.proposal if second and twisted else proposal
        branched = _Branches(task, moves, own, stretches).run()
        companions = [
            _Branches(trunk, moves, small, stretches).run().moments
            for trunk, small in zip(task.companions(), own.companions(), strict=True)
        ]
        errors = disagreement(branched.moments, companions) / AGREEMENT
        errors[branched.ess < SMALLER * upset_limit(task.n_particles)] = np.inf
        # Deep in a tail, companions can agree by chance. A twisted run is not held back there.
        if checked := twisted_bounds(own.part(0, task.n_particles), branched, second):
            errors = np.maximum(errors, checked[0])
        # Where the run that goes on has yet to rejoin a branch, the doubt goes on too.
        apart = distance(found.moments.mean, branched.moments.mean, branched.moments)
        ends = np.append(doubtful[:-1] & ~doubtful[1:], False)
        errors[ends] = np.maximum(errors, apart / AGREEMENT)[ends]
        found = _joined(found, branched, doubtful, task.n_particles)
        bounds = np.where(doubtful, errors, bounds)
        if not (doubtful := bounds > task.accuracy).any():
            return None if lost_steps(task, found, second).any() else (found, bounds)
    return None
