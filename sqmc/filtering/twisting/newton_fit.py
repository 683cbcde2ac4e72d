"""Fits a Gaussian proposal to any smooth model: the mode, any rivals, and then the refinement."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.filtering.probing import attempt
from sqmc.filtering.twisting.expansions import Expander, Path, Smoothed, Solution, recentred
from sqmc.filtering.twisting.gaussian import Gaussian, flat_gaussian
from sqmc.filtering.twisting.gaussian_fit import Settled
from sqmc.filtering.twisting.modes import Mode, best_links, find_mode, quadratics_at
from sqmc.filtering.twisting.projection import project_to_rest
from sqmc.filtering.twisting.refinement import (
    Aim,
    Refined,
    proposal_of,
    refine,
    roots_of,
    stretch_at,
)
from sqmc.filtering.twisting.rivals import (
    REACH,
    Rival,
    is_within_reach,
    other_modes,
    untwisted_between,
    worst_rivals,
)
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement

#: A uniform within 1e-13 of 1 has too few digits left to stand for a normal variate.
_SATURATED = 7.4


class Expansion(NamedTuple):
    """Where a fit came to rest. Fits at other parameters can start from it."""

    links: NDArray[np.int64]
    smoothed: Smoothed
    #: The observations' quadratics, about the smoothing laws' means.
    forms: FloatArray
    tilted: bool
    placement: Placement | None


class NewtonFit(NamedTuple):
    """A model's quadratics, and what the further starts found."""

    expander: Expander
    refined: Refined
    #: The ends of the climbs, the best first, leaving out those that came back to the first found.
    modes: tuple[Mode, ...] = ()
    #: The stretches out of reach on the path that has the most probability in them.
    rivals: tuple[Rival, ...] = ()

    @property
    def expansion(self) -> Expansion:
        solution, smoothed, forms, _, tilted, *_ = self.refined
        forms = recentred(forms, smoothed.means.points - solution.moves.path.points)
        return Expansion(self.expander.links, smoothed, forms, tilted, self.placement)

    @property
    def placement(self) -> Placement | None:
        return self.expander.program.placement

    @property
    def loglik(self) -> float:
        """The log-likelihood of the Gaussian model that the quadratics make."""
        flat = 0.0 if self.placement is None else float(np.log(self.placement.width).sum())
        return self.refined.solution.loglik + flat

    @property
    def saturated(self) -> bool:
        """Whether the data ask for more noise than a uniform can stand for."""
        twist, noise = self.refined.solution.twist, self.refined.smoothed.means.noise
        first, later = twist.uniform
        return bool(max(first * noise[0].max(), later * noise[1:].max(initial=0.0)) > _SATURATED)

    def hedged(self) -> "NewtonFit":
        """Return the fit with no twist along the directions in which the modes differ."""
        best, *others = self.modes
        forms = quadratics_at(self.expander, best.path, best.scales, concave=False)
        forms = untwisted_between(forms, best, others)
        solution = self.expander.solve(best.solution.moves, forms, best.scales)
        missed = [other for other in others if not is_within_reach(solution, best, other)]
        refined = _unrefined(self.expander, solution, forms)
        return self._replace(refined=refined, rivals=worst_rivals(solution, best, missed))

    def twist(self, ahead: bool = True) -> Gaussian:
        """Return the proposal. Without ``ahead``, each step looks to its own observation alone."""
        refined, moves = self.refined, self.refined.solution.moves
        if not ahead:
            cut = moves._replace(predictions=np.zeros(moves.predictions.shape))
            own = self.expander.solve(cut, refined.forms, refined.smoothed.sd)
            refined = refined._replace(solution=own)
        return proposal_of(self.expander, refined)


def _unrefined(expander: Expander, solution: Solution, forms: FloatArray) -> Refined:
    smoothed = expander.smooth(solution)
    return Refined(solution, smoothed, forms, expander.new_forms(), False, False)


def why_not_smooth(program: Program) -> str | None:
    """Return what in a model's graph keeps it from Newton's method, or None."""
    structure, facts = program.structure, program.facts
    if structure.normal_move:
        return None
    if facts is None:
        return "its move cannot be read"
    return None if facts.is_smooth else "its move is not a smooth function of its noise"


def first_mode(program: Program, y: FloatArray) -> tuple[Expander, Mode | None]:
    """Return an expander on the best scales, and the mode to which zero noise leads."""
    expander = Expander(program, y)
    if (links := best_links(expander)).any():
        expander = Expander(program, y, links)
    return expander, find_mode(expander, np.zeros(expander.taken.shape))


def laws_at_mode(program: Program, y: FloatArray) -> tuple[FloatArray, ...] | None:
    """Return the states' means, and lower factors of the states' and the points' covariances."""
    expander, mode = first_mode(program, y)
    if mode is None or not mode.arrived:
        return None
    smoothed, point = expander.smooth(mode.solution), np.arange(expander.span)[None]
    roots = (roots_of(smoothed, own)[:, 0] for own in (point[:, -expander.size :], point))
    return mode.path.points[:, -expander.size :], *roots


def fit_newton(program: Program, y: FloatArray, aim: Aim, n_starts: int) -> NewtonFit | None:
    """Fit observations, (T, k), from a cold start and some further ones. None means no mode."""
    expander, mode = first_mode(program, y)
    if mode is None:
        return None
    modes = [mode, *other_modes(expander, mode, n_starts)]
    modes.sort(key=lambda one: (one.arrived, one.log_masses.sum()), reverse=True)
    mode = modes[0]
    fit = NewtonFit(expander, _unrefined(expander, mode.solution, mode.forms), tuple(modes))
    refined = attempt(refine, expander, fit.refined.smoothed, fit.expansion.forms, False, aim)
    # Tilted moments may circle where they are nearly right, but projections run away.
    if isinstance(refined, Refined) and (refined.settled or refined.tilted):
        fit = fit._replace(refined=refined)
    stretch = stretch_at(REACH, True) if fit.refined.tilted else 1.0
    return fit._replace(rivals=worst_rivals(fit.refined.solution, mode, modes[1:], stretch))


def _from_start(expander: Expander, start: Expansion, aim: Aim) -> Refined:
    if aim.smooth and not start.tilted:
        return project_to_rest(expander, start.smoothed, aim)
    return refine(expander, start.smoothed, start.forms, start.tilted, aim)


def approximate_newton(program: Program, y: FloatArray, aim: Aim) -> NewtonFit | None:
    """Return a fit that has come to rest from a cold start: by projections, or else tilted."""
    expander, mode = first_mode(program, y)
    aim = aim._replace(tolerance=aim.tolerance * aim.shrinkage)  # The mode is far from the rest.
    for tilted in (False, True) if mode else ():
        assert mode is not None
        start = NewtonFit(expander, _unrefined(expander, mode.solution, mode.forms)).expansion
        refined = attempt(_from_start, expander, start._replace(tilted=tilted), aim)
        if isinstance(refined, Refined) and refined.settled:
            return NewtonFit(expander, refined)
    return None


def expansion_of(program: Program, settled: Settled) -> Expansion:
    """Return a start for these passes from the guesses of a scalar Gaussian fit."""
    means, sd = (law[:, None] for law in settled.laws)
    zeros, links = np.zeros(means.shape), flat_gaussian(program.structure, 0).links
    smoothed = Smoothed(Path(means.copy(), zeros), sd[:, None] ** 2, zeros + 1, zeros)
    return Expansion(links, smoothed, np.zeros((len(sd), 2, 2)), False, settled.placement)


def refit(program: Program, y: FloatArray, start: Expansion, aim: Aim) -> NewtonFit:
    """Fit from where a fit at other parameters came to rest."""
    expander = Expander(program.placed(start.placement), y, start.links)
    return NewtonFit(expander, _from_start(expander, start, aim))
