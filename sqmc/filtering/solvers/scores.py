"""Runs that estimate the score from their paths, by Fisher's identity."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import DENSITY, WEIGH
from sqmc.filtering.genealogy import trace_paths
from sqmc.filtering.run import Run
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.twisting.adjoint import Differentiator
from sqmc.filtering.twisting.expansions import Expander
from sqmc.filtering.twisting.gaussian import offset_size
from sqmc.filtering.twisting.gaussian_fit import Settled
from sqmc.filtering.twisting.newton_fit import Expansion, expansion_of, refit
from sqmc.filtering.twisting.refinement import Aim, Refined
from sqmc.filtering.twisting.replay import replayed_score
from sqmc.maths import ndtr, ndtri
from sqmc.statespace.compilation.analysis.jumps import is_continuous
from sqmc.statespace.compilation.analysis.path_density import path_gradient
from sqmc.statespace.compilation.analysis.pullback import Pullback
from sqmc.statespace.compilation.program import Program

#: Any fit gives a valid replay, and one that has settled this far has about the least noise.
#: Projections go further, since the replay takes differences from them.
_TILTED_AIM, _AIM = Aim(0.1, max_passes=4), Aim(1e-3, smooth=True, max_passes=12)


def _new_run(plan: Plan, n_particles: int, seed: int) -> Run:
    return Run(plan.program, n_particles, plan.method, plan.proposal, seed)


class Replay(NamedTuple):
    """Replays paths through a Gaussian fit. Threads and other processes may share it."""

    plan: Plan
    #: The program with the fit's own placement of any diffuse start.
    program: Program
    links: NDArray[np.int64]
    refined: Refined

    def run(self, n_particles: int, seed: int) -> tuple[float, FloatArray]:
        """Return a log-likelihood, and a score in the packed parameters.

        The likelihood times the score is unbiased for the likelihood's own gradient.
        """
        paths = trace_paths(_new_run(self.plan, n_particles, seed), self.plan.y, with_noise=True)
        if (drawn := self.plan.proposal.placement) and (own := self.program.placement):
            rows, normal = list(self.program.structure.diffuse), self.program.structure.normal_start
            variates = (paths.noise[0, rows] if normal else ndtri(paths.noise[0, rows])).T
            variates = ((drawn.centre + drawn.width * variates - own.centre) / own.width).T
            paths.noise[0, rows] = variates if normal else ndtr(variates)
        fit = Differentiator(Expander(self.program, self.plan.y, self.links), self.refined)
        with np.errstate(all="ignore"):
            return paths.loglik, replayed_score(fit, paths)


class Fisher(NamedTuple):
    """Differentiates the density of paths of whole numbers, with the method of `Replay`."""

    plan: Plan

    def run(self, n_particles: int, seed: int) -> tuple[float, FloatArray]:
        program, y = self.plan.program, self.plan.y
        paths = trace_paths(_new_run(self.plan, n_particles, seed), y, with_noise=False)
        return paths.loglik, path_gradient(program, y, paths.states, paths.weights).in_packed


def scorer_of(plan: Plan, start: Any) -> Replay | Fisher | None:
    """Return a way to score a plan's paths, given where any Gaussian fit nearby came to rest."""
    program, structure = plan.program, plan.program.structure
    is_one_filter = type(plan) is Plan and plan.summing is None
    if plan.name == "guided" or not (is_one_filter and program.compiles):
        return None
    start = plan.start if isinstance(plan.start, Expansion) else start
    if isinstance(start, Settled) and offset_size(structure) == 1:
        start = expansion_of(program, start)
    if isinstance(start, Expansion) and is_continuous(program):
        expander, refined, *_ = refit(program, plan.y, start, _TILTED_AIM if start.tilted else _AIM)
        if not (refined.settled or start.tilted):
            expander, refined, *_ = refit(program, plan.y, start, _TILTED_AIM)
        Differentiator(expander, refined)  # It raises if there are no derivatives.
        return None if refined.edged else Replay(plan, expander.program, expander.links, refined)
    # A law of other numbers may have a support that moves with the parameters.
    is_whole = program.facts and len(program.facts.whole) == structure.dimension
    if is_whole and not (structure.simulator or structure.simulated_start):
        Pullback(program, DENSITY), Pullback(program, WEIGH)
        return Fisher(plan)
    return None
