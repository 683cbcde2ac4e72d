"""Fits a mixture proposal by rounds of pilots, each guided by the fit to the one before.

The rounds are those of controlled sequential Monte Carlo (Heng, Bishop, Deligiannidis and Doucet,
2020).
"""

from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.findings import Saturation
from sqmc.filtering.pacing import pieces
from sqmc.filtering.twisting import mixture_pass
from sqmc.filtering.twisting.bumps import MAX_BUMPS
from sqmc.filtering.twisting.mixture import AMONG_DISCRETE, Mixture, flat_mixture
from sqmc.filtering.twisting.mixture_pass import (
    FLAT_SHARE,
    MISFIT,
    POWER,
    RELIABLE_POWER,
    UNTWISTED_MISFIT,
    Aims,
)
from sqmc.filtering.twisting.pilots import (
    Pilot,
    has_rare_regime,
    later_pilot,
    searching_pilot,
    widely,
)
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.structure import Structure

_MAX_ROUNDS = 8
#: The rounds stop when at most this share of steps needed their weights tempered, unless the
#: pilot's log-likelihood has slipped this far below an earlier one's. It has then lost a mode,
#: and the next pilot searches as the first did.
_UNSETTLED, _SLIP = 0.02, 6.0
#: Several bumps are tried up to this many features.
_MIXED_SPAN = 3
#: The misfit allowed in the first round and in later ones. The first also tempers its weights,
#: so that a minor mode gets a bump and the next pilot can measure it.
_FIRST_TOLERANCE, _TOLERANCE, _FIRST_POWER = 0.1, 0.05, 0.5
#: The flat bump's least share in a pilot.
_PILOT_DEFENCE = 0.03
#: In the end it has the first of these shares where single bumps fit well, and up to the second
#: otherwise: its draws add noise, which only matters beside a nearly perfect fit.
_LEAST_DEFENCE, _MOST_DEFENCE = 0.001, 0.05
#: It grows by the mean misfit above the first, and by the second times the share of mixed steps.
_NEARLY_PERFECT, _MIXED_DEFENCE = 0.04, 0.1
#: Where a step's fit rests on few particles, it gives way to the transition by this share. In few
#: dimensions that lets the runs themselves find a mode that the bumps lack.
_UNSETTLED_DEFENCE = 0.3
#: A step is out of the uniforms' reach if this share of a pilot's particles is.
_SATURATED_SHARE = 0.2


class FittedMixture(NamedTuple):
    """A proposal, and what its pilots found."""

    twist: Mixture
    #: The pilots' estimates of the log-likelihood.
    pilots: tuple[float, ...]
    #: The greatest variance that later data give the bootstrap's weights at any step.
    untwisted_misfit: float
    findings: tuple[Saturation, ...]
    #: The proposal of the pilot that found the most.
    explorer: Mixture


class _Fit(NamedTuple):
    mixture: Mixture
    #: (T, columns): what the backward pass found at each step.
    report: FloatArray

    def defended(self, least_share: float | FloatArray) -> Mixture:
        return self.mixture.with_flat_share(np.maximum(self.report[:, FLAT_SHARE], least_share))


def _fit_to_pilot(structure: Structure, pilot: Pilot, aims: Aims) -> _Fit:
    (n_steps, rank, size), span = pilot.zeta.shape, pilot.features.links.size
    mixture = flat_mixture(structure, pilot.features, n_steps, aims.max_bumps, pilot.reflections)
    fitting = mixture._replace(trace=pilot.trace).for_width(size)
    report = np.zeros((n_steps, mixture_pass.N_COLUMNS))
    ranks = min(rank, structure.n_initial_noise), min(rank, structure.n_uniforms)
    for start, stop in pieces(n_steps, size * (span + 1) ** 2):
        steps = n_steps - stop, n_steps - start
        mixture_pass.backward(fitting, pilot.zeta, ranks, aims, *steps, report)
    return _Fit(mixture, report)


def _defence(fit: _Fit) -> float:
    misfit = np.minimum(fit.report[:, MISFIT], 1.0).mean() - _NEARLY_PERFECT
    mixed = _MIXED_DEFENCE * np.mean(fit.mixture.bumps.number > 2)
    return float(np.clip(max(misfit, 0.0) + mixed, _LEAST_DEFENCE, _MOST_DEFENCE))


def fit_mixture(program: Program, y: FloatArray, pilot: Pilot, ahead: bool) -> FittedMixture:
    """Fit a proposal to observations of shape (T, k), starting from the first pilot.

    Without ``ahead``, each step is fitted to its own observation only, so that the particles
    follow the filtering laws and not the smoothing ones.
    """
    max_bumps = MAX_BUMPS if pilot.features.links.size <= _MIXED_SPAN else 1
    aims = Aims(ahead, max_bumps, _FIRST_TOLERANCE, _FIRST_POWER)
    fit = best_fit = _fit_to_pilot(program.structure, pilot, aims)
    aims, logliks = aims._replace(tolerance=_TOLERANCE, power=1.0), [pilot.loglik]
    saturated, rare, slipped = pilot.saturated, has_rare_regime(pilot), False
    explorer = pilot.followed
    for number in range(1, _MAX_ROUNDS):
        run = searching_pilot if slipped else later_pilot
        pilot = run(program, y, fit.defended(_PILOT_DEFENCE), number)
        if pilot.loglik > max(logliks[1:], default=-np.inf):
            best_fit, saturated = fit, pilot.saturated
        explorer = pilot.followed if pilot.loglik > max(logliks) else explorer
        logliks.append(pilot.loglik)
        fit = _fit_to_pilot(program.structure, pilot, aims)
        slipped = pilot.loglik < max(logliks) - _SLIP
        if not slipped and np.mean(fit.report[:, POWER] < RELIABLE_POWER) <= _UNSETTLED:
            break
    else:  # The last fit is untried, and rounds that do not settle can swing.
        fit = best_fit
    unsettled = (fit.report[:, POWER] < RELIABLE_POWER) & (max_bumps > 1)
    twist = fit.defended(np.where(unsettled, _UNSETTLED_DEFENCE, _defence(fit)))
    if rare:  # A bump is flat across the step in the noise that leads there, so it cannot steer.
        twist = widely(twist, AMONG_DISCRETE)
    elif pilot.features.regime.size:
        twist = twist._replace(exploration=AMONG_DISCRETE)
    misfit = float(fit.report[:, UNTWISTED_MISFIT].max())
    findings = [Saturation(int(saturated.argmax()))] if saturated.max() >= _SATURATED_SHARE else []
    return FittedMixture(twist, tuple(logliks), misfit, tuple(findings), explorer)
