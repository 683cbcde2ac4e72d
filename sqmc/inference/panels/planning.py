"""Chooses each unit's proposal and its share of the particles.

Pilots here have random numbers of their own. So a plan is a function of the model and data alone,
and the runs that follow it stay unbiased.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.mapping import Integers
from sqmc.filtering.exact.counts import Units, sum_over_counts
from sqmc.filtering.findings import lost_mass
from sqmc.filtering.run import Proposal, untwisted
from sqmc.filtering.solvers.exact import SmallCounts
from sqmc.filtering.solvers.gaussian import ONE_MODE, GaussianTwist
from sqmc.filtering.solvers.plans import ASKED_FOR, Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.stacked_runs import run_stack
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.filtering.twisting.gaussian_fit import why_not_gaussian
from sqmc.filtering.twisting.gaussian_fitters import Laws
from sqmc.filtering.twisting.shifts import find_shift
from sqmc.filtering.twisting.stacked_fit import fit_stack
from sqmc.inference.panels.parts import Group, Part, Single, Summed
from sqmc.statespace.compilation.analysis.conditional import conditional_form
from sqmc.statespace.stacks import Stack
from sqmc.statespace.unit_models import UnitModels
from sqmc.wording import option

#: Up to this many units, each is given all the care of a lone series.
FEW_UNITS = 16
_SEED = 0x9A_4E_15_ED
_PILOT_PARTICLES = 256
#: A unit's *noise* is the sum over its steps of the weights' relative variance. Past this, an
#: ordinary filter of 1,024 particles has a standard deviation of 0.25, and the unit is run alone.
_HARD_NOISE = 64.0
#: Each unit's share of the particles is a power of two within this factor of 1.
_WIDEST_SHARE = 4.0
#: This many of the units with the most surprising observations are also tried alone. If one's
#: pilots find this much more log-likelihood, and four standard deviations, all are run alone.
_N_AUDITED, _MISSED = 4, 1.0

#: Makes the part for the unit at a position.
MakeSingle = Callable[[int], Single]


class _Survey(NamedTuple):
    """What one small untwisted run found in each unit, (n,) each."""

    positions: Integers
    loglik: FloatArray
    noise: FloatArray
    least_increment: FloatArray


@np.errstate(all="ignore")
def _pilot(group: Group, models: UnitModels | None) -> _Survey:
    stack, chosen = group.stack, group.chosen
    steps = run_stack(
        stack, chosen, _PILOT_PARTICLES, group.plan.method, group.plan.proposal, _SEED
    )
    variances = _PILOT_PARTICLES / steps[:, ESS] - 1
    loglik = stack.by_unit(np.add, steps[:, INCREMENT])[chosen]
    noise = stack.by_unit(np.add, variances)[chosen]
    least = stack.by_unit(np.minimum, steps[:, INCREMENT])[chosen]
    noise[~np.isfinite(loglik)] = np.inf
    if models is not None and stack.program.structure.normal_move:
        # A unit that has shifted may have the evenest weights of all, so each is looked at.
        for i, position in enumerate(group.positions.tolist()):
            own = slice(*stack.edges[chosen[i] : chosen[i] + 2])
            program = stack.program.at(models.of(position))
            if find_shift(program, stack.y[own], steps[own, INCREMENT], variances[own]):
                noise[i] = np.inf
    return _Survey(group.positions, loglik, noise, least)


def _misses_mass(pilot: _Survey, single: MakeSingle) -> bool:
    """Whether even weights have hidden a miss, as when no particle is in some rare regime.

    The data would then look improbable, so those are the units to try.
    """
    easy = np.flatnonzero(pilot.noise <= _HARD_NOISE)
    for i in easy[pilot.least_increment[easy].argsort()[:_N_AUDITED]]:
        alone = single(int(pilot.positions[i])).plan
        found = (alone.loglik,) if alone.exact else alone.evidence
        high = pilot.loglik[i] + 4 * np.sqrt(max(pilot.noise[i], 0.0) / _PILOT_PARTICLES)
        if lost_mass(high, found) or (found and np.median(found) > high + _MISSED):
            return True
    return False


def _shares(
    groups: list[Group], models: UnitModels, single: MakeSingle, sparing: bool
) -> dict[int, float]:
    """Return each unit's share of the particles, which is zero if it should be run alone.

    Shares go by noise, and the units that cause most of the error have a share of about 1. If
    ``sparing``, no unit is run alone, and the hard ones get the widest share.
    """
    pilots = [_pilot(group, None if sparing else models) for group in groups]
    pilot = _Survey(*map(np.concatenate, zip(*pilots, strict=True)))
    easy = pilot.noise <= _HARD_NOISE
    shares = np.full(len(easy), _WIDEST_SHARE if sparing else 0.0)
    if easy.any() and (sparing or not _misses_mass(pilot, single)):
        noise = np.maximum(pilot.noise[easy], np.finfo(float).eps)
        ratios = np.clip(noise / np.average(noise, weights=noise), 1 / _WIDEST_SHARE, _WIDEST_SHARE)
        shares[easy] = 2 ** np.log2(ratios).round()
    return dict(zip(pilot.positions.tolist(), shares.tolist(), strict=True))


def _shared_out(group: Group, shares: dict[int, float], single: MakeSingle) -> Iterator[Part]:
    own = np.array([shares[position] for position in group.positions.tolist()])
    for share in np.unique(own[own > 0]).tolist():
        yield group._replace(chosen=group.chosen[own == share], share=share)
    for part in map(single, group.positions[own == 0].tolist()):
        yield part if part.plan.name == "twisted" else part._replace(share=_WIDEST_SHARE)


def takes_bumps(stack: Stack, requested: str) -> bool:
    """Whether a stack's units may be given Gaussian twists all at once."""
    return requested in GaussianTwist.requests and not why_not_gaussian(stack.program.structure)


def has_regimes(stack: Stack) -> bool:
    """Whether a stack's units have linear components beside regimes, which need no pilots."""
    form = conditional_form(stack.program)
    return form is not None and form.outcomes is not None


def sum_stack(stack: Stack, method: str, earlier: Anchor | None) -> Summed | None:
    """Return a stack's exact values, if its first unit's counts were summed and all can be."""
    if not (earlier and earlier.plan and earlier.plan.solver == SmallCounts.name):
        return None
    units = Units(stack.program, stack.y, stack.edges, stack.parameters, stack.starts)
    if (found := sum_over_counts(units, earlier.plan.start)) is None:
        return None
    problem = Problem(stack.program, stack.y, Goal.LIKELIHOOD, method=method)
    plan = SmallCounts().plan_of(problem, found)
    return Summed(stack.positions, plan, stack.by_unit(np.add, found.increments))


def _group(stack: Stack, chosen: Integers, method: str, proposal: Proposal, reason: str) -> Group:
    return Group(stack, chosen, Plan("", stack.program, stack.y, method, proposal, reason))


def plan_stacks(
    models: UnitModels,
    stacks: Iterable[Stack],
    laws: dict[int, Laws],
    method: str,
    requested: str,
    single: MakeSingle,
    shares: dict[int, float] | None,
) -> tuple[list[Part], dict[int, float]]:
    """Return the parts in which some stacks are run, and any shares that a pilot found.

    ``shares`` are those of the plan at a search's or sampler's anchor, and are kept if they cover
    all the units that need one. Where they do not, the parameters are far from the anchor and the
    likelihood is seldom wanted precisely, so no time is spent on fitting units alone.
    """
    parts: list[Part] = []
    rest = []
    for stack in stacks:
        chosen = np.arange(len(stack.positions))
        if requested not in GaussianTwist.requests:
            parts.append(_group(stack, chosen, method, Proposal(requested), ASKED_FOR))
            continue
        if takes_bumps(stack, requested):
            twist, safe = fit_stack(stack, laws.get(stack.positions[0]))
            parts.append(_group(stack, chosen[safe], method, Proposal("twisted", twist), ONE_MODE))
            chosen = chosen[~safe]
        reason = (
            "pilots for so many short units would cost more than they gain; to twist all the "
            f"same, use {option('proposal', 'twisted')}"
        )
        if chosen.size:
            rest.append(_group(stack, chosen, method, untwisted(stack.program), reason))
    positions = [position for group in rest for position in group.positions.tolist()]
    if requested == "twisted" or len(positions) <= FEW_UNITS:
        parts += map(single, positions)
    else:
        if shares is None or not shares.keys() >= set(positions):
            shares = _shares(rest, models, single, sparing=shares is not None)
        parts += (part for group in rest for part in _shared_out(group, shares, single))
    return [part for part in parts if len(part.positions)], shares or {}
