"""Fits a twist to the marginal law of the sampled components, with the linear ones summed out.

That law is not Markov. But as a path leaves a reference one step at a time, its log marginal
likelihood changes by terms that each depend mostly on that step. They are projected on quadratics
under the proposal's own paths, as in efficient importance sampling (Richard and Zhang, 2007), until
the proposal settles. The random numbers are fixed, so the result is smooth in the parameters.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.summed import passes
from sqmc.filtering.summed.bank import make_bank
from sqmc.filtering.summed.one_path import follow_centre, make_track
from sqmc.filtering.summed.sampling import Steering
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.analysis.conditional import Conditional
from sqmc.statespace.compilation.program import Program

_SEED = 0x5E_77_1E
_FEWEST_PATHS, _PATHS_A_TERM = 64, 6
#: From a cold start the paths have this share of their spread, until their centre has settled.
_NARROW = 0.25
#: A proposal is near rest once its change, in standard deviations, is less than the first of these,
#: and is of some use below the second.
NEAR, _USABLE = 0.25, 1.0
_MOST_PASSES, _LEAST_SHARE = 40, 1e-3
#: From there so many more passes may be made. Each draws on so many before it, and takes this share
#: of its own step. They stop once the change is this share of the whole way from the start.
_MOST_POLISHED, _MEMORY, _DAMPING, _SHRINKAGE = 24, 6, 0.5, 0.03
#: Sites from other parameters are renewed so many times before a damped fit is made.
_MOST_RENEWED = 3
#: A pass is taken again with half the change if it lowers the bound by more than this.
_SLACK = 1.0
#: Weights are averaged over stretches of this many steps, so that none rests on a single path.
_STRETCH = 16


class Sites(NamedTuple):
    """All that a fit at other parameters starts from."""

    #: (T, 2 n + 1, 2 n + 1), about the centre. See `passes.py`.
    forms: FloatArray
    #: (T + 1, n) each: the reference path after a row of zeros, and the paths' spread about it.
    centre: FloatArray
    spread: FloatArray
    #: (T, r) each: the reference's noise, and a pull on the noise that fades as a fit goes on.
    noise: FloatArray
    tilt: FloatArray


class Fitted(NamedTuple):
    """A twist, and what its paths showed."""

    twist: Steering
    #: The twist's own sites about its new centre, and the forms that its paths call for.
    sites: Sites
    wanted: FloatArray
    #: The mean log weight, which each pass should raise, and an approximate log-likelihood.
    bound: float
    loglik: float


@functools.lru_cache(maxsize=4)
def _normals(n_steps: int, n_noise: int, n_paths: int) -> FloatArray:
    """Return antithetic variates, (T, r, S), each of whose rows has a mean square of exactly 1."""
    half = np.random.default_rng(_SEED).standard_normal((n_steps, n_noise, n_paths // 2))
    half /= np.sqrt(np.square(half).mean(axis=2, keepdims=True))
    return np.concatenate([half, -half], axis=2)


def _recentred(forms: FloatArray, shift: FloatArray) -> FloatArray:
    """Return the same quadratics about a centre that has moved by ``shift``, (T + 1, n)."""
    forms = forms.copy()
    forms[:, :-1, -1] += np.einsum(
        "tij,tj->ti", forms[:, :-1, :-1], np.hstack([shift[:-1], shift[1:]])
    )
    forms[:, -1, :-1] = forms[:, :-1, -1]
    return forms


def distance(a: Sites, b: Sites) -> float:
    """Return the greatest difference in any centre or spread, as a share of that spread."""
    gaps = np.maximum(np.abs(a.centre - b.centre), np.abs(a.spread - b.spread))
    scale = np.maximum(a.spread, b.spread)
    return float(np.divide(gaps, scale, out=np.zeros_like(gaps), where=scale > 0).max())


class Fitter:
    """One model's passes over one series."""

    def __init__(self, form: Conditional, program: Program, y: FloatArray) -> None:
        self.form, self.y, self.bank = form, y, make_bank(form, program)
        self.lone = make_bank(form, program, keeps_gains=True)
        self.track = make_track(self.lone, *y.shape)
        n_terms = (len(form.read) + 1) * (len(form.read) + 2) // 2
        n_paths = max(_FEWEST_PATHS, 8 * math.ceil(_PATHS_A_TERM * n_terms / 8))
        self.normals = _normals(len(y), form.n_noise, n_paths)

    def suits(self, sites: Sites) -> bool:
        """Whether some sites have this fit's shapes, as those of a vanishing noise may not."""
        return sites.noise.shape == self.normals.shape[:2]

    def steering(self, sites: Sites) -> tuple[Steering, Sites] | None:
        """Return the twist that some sites give here, and the same sites about its own centre."""
        sites = sites._replace(forms=sites.forms.copy())
        (n_steps, r), n, m = sites.noise.shape, len(self.form.sampled), self.form.size
        maps = np.empty((n_steps, 2 * n + 1, r + n + 1))
        if not passes.linearise(self.bank, sites.centre, sites.noise, sites.spread, self.y, maps):
            return None
        shapes = (r, n + 1), (r, r), (n + 1, n + 1), (m,), (m * (m + 1) // 2,)
        arrays = (np.zeros((n_steps + (k == 2), *shape)) for k, shape in enumerate(shapes))
        twist = Steering(sites.centre, *arrays)
        work = np.zeros((6, *[2 * n + r + 1] * 2))
        passes.recurse(sites.forms, maps, sites.noise, sites.tilt, twist, work)
        is_legal = follow_centre(self.lone, twist, self.track, np.zeros((r, 1)), self.y)
        return (twist, self._moved(sites)) if is_legal else None

    def _moved(self, sites: Sites) -> Sites:
        """Return the same sites about the path that has just been tracked."""
        n, r = len(self.form.sampled), self.form.n_noise
        centre = np.vstack([np.zeros(n), self.track.particles[:, :n]])
        forms, noise = (
            _recentred(sites.forms, centre - sites.centre),
            self.track.block[:, n : n + r],
        )
        return sites._replace(forms=forms, centre=centre, noise=noise.copy())

    def run(self, sites: Sites, width: float = 1.0) -> Fitted | None:
        """Make one pass, with paths that have a share of their spread."""
        check_stop()
        if (steered := self.steering(sites)) is None:
            return None
        (twist, sites), normals = steered, self.normals if width == 1 else width * self.normals
        states = np.zeros((*sites.centre.shape, normals.shape[2]))
        gains, log_weights = np.empty((2, len(self.y), normals.shape[2]))
        if not passes.sample_paths(self.bank, twist, normals, self.y, states, gains, log_weights):
            return None
        # Narrow paths belong to a tempered law, in whose bound the proposal's width counts less.
        log_width = np.log(np.diagonal(twist.root, axis1=1, axis2=2)).sum()
        bound = log_weights.sum() / normals.shape[2] - (1 - width**2) * log_width
        if not math.isfinite(bound):
            return None
        passes.regress(
            states, gains, sites.centre, self.form.read, wanted := np.empty_like(sites.forms)
        )
        stretches = np.add.reduceat(log_weights, np.arange(0, len(self.y), _STRETCH))
        top = stretches.max(axis=1, keepdims=True)
        loglik = top.sum() + np.log(np.exp(stretches - top).mean(axis=1)).sum()
        states -= sites.centre[:, :, None]
        spread = np.sqrt(np.einsum("tjp,tjp->tj", states, states) / normals.shape[2]) / width
        return Fitted(twist, sites._replace(spread=spread), wanted, bound, float(loglik))

    def _approach(self, sites: Sites, width: float) -> Fitted | None:
        """Make damped passes until the proposal is near rest. Return None if it never is."""
        fitted, share, before = self.run(sites, width), 1.0, math.inf
        for _ in range(_MOST_PASSES):
            if fitted is None or share < _LEAST_SHARE:
                break
            own = fitted.sites
            forms = own.forms + share * (fitted.wanted - own.forms)
            following = self.run(own._replace(forms=forms, tilt=(1 - share) * own.tilt), width)
            if following is None or following.bound < fitted.bound - _SLACK:
                share /= 4
                continue
            change = distance(own, following.sites) / share
            if change < NEAR:
                return following
            is_cycling = change > before and following.bound < fitted.bound + _SLACK
            fitted, before = following, change
            share = max(share / 2, 0.25) if is_cycling else min(1.5 * share, 1.0)
        # Passes that go round in circles have still raised the bound, and any twist is valid.
        return fitted if fitted and before < _USABLE else None

    def _polish(self, fitted: Fitted, tolerance: float) -> Fitted:
        """Go on to the fixed point, with Anderson's (1965) acceleration."""
        origin, spread = fitted.sites.centre, fitted.sites.spread
        units = np.column_stack([spread[:-1], spread[1:], np.ones(len(self.y))])
        units = units[:, :, None] * units[:, None]
        units[:, -1, -1] = 0.0
        given = fitted.sites.forms + _DAMPING * (fitted.wanted - fitted.sites.forms)
        results, errors = list[FloatArray](), list[FloatArray]()
        for _ in range(_MOST_POLISHED):
            own = fitted.sites
            forms = _recentred(given, own.centre - origin)
            following = self.run(own._replace(forms=forms, tilt=0 * own.tilt))
            if following is None or following.bound < fitted.bound - _SLACK:
                break
            fitted, rise = following, abs(following.bound - fitted.bound)
            if max(distance(own, fitted.sites), rise) < tolerance:
                break
            step = _recentred(fitted.wanted, origin - fitted.sites.centre) - given
            results.append(given + _DAMPING * step)
            errors.append((units * step).ravel())
            del results[:-_MEMORY], errors[:-_MEMORY]
            gram = np.inner(errors, errors)
            shares = np.linalg.lstsq(gram, np.ones(len(gram)), 1e-12)[0]
            given = np.tensordot(shares / shares.sum(), results, 1)
        return fitted

    def settle(self, sites: Sites, tolerance: float) -> Fitted | None:
        """Make passes until the proposal stops changing. Return None if it never comes near."""
        fitted = self._approach(sites, 1.0)
        if fitted is None or tolerance >= NEAR:
            return fitted
        # A search needs the more digits the smaller its step, which shows in how far this has come.
        tolerance = max(tolerance, _SHRINKAGE * min(distance(sites, fitted.sites), 1.0))
        return self._polish(fitted, tolerance)

    def renewed(self, sites: Sites) -> Steering | None:
        """Return a twist from other parameters' sites, with a pass or two if it has moved far."""
        for _ in range(_MOST_RENEWED):
            steered = self.steering(sites)
            if steered and distance(sites, steered[1]) < _USABLE:
                return steered[0]
            if (fitted := self.run(sites)) is None:
                break
            sites = fitted.sites._replace(forms=fitted.wanted)
        return None

    def from_cold(self, tolerance: float, tilt: float = 0.0) -> Fitted | None:
        """Fit from the path with no noise, or from a multiple of one path's noise."""
        (n_steps, r), n = self.normals.shape[:2], len(self.form.sampled)
        path, noise = np.zeros((n_steps + 1, n)), tilt * self.normals[:, :, 0]
        sites = Sites(np.zeros((n_steps, 2 * n + 1, 2 * n + 1)), path, path, noise, noise)
        # With no gain yet, this only follows the noise, and so finds where to linearise.
        shapes = (r, n + 1), (r, r), (n + 1, n + 1), (self.form.size,), (len(self.bank.cov),)
        plain = Steering(path, *(np.zeros((n_steps, *shape)) for shape in shapes))
        plain.gain[:, :, n], plain.root[:] = noise, np.eye(r)
        if not follow_centre(self.lone, plain, self.track, np.zeros((r, 1)), self.y):
            return None
        narrow = self._approach(self._moved(sites), _NARROW)
        near = narrow and self._approach(narrow.sites, 1.0)
        return near and (near if tolerance >= NEAR else self._polish(near, tolerance))
