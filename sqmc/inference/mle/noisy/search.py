"""Maximises a noisy log-likelihood from its values alone, in O(k) runs a round.

Far from the maximum it *climbs* by the method of scoring, with a search along each step that bends
back on to any ridge. Near the maximum it *settles*: runs in random directions are added to one
regression, with more particles each round, until the maximum's place is known well enough.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.noisy.regression import Regression, Sample
from sqmc.inference.mle.noisy.stars import Scores, noise_of, odd_and_even, star_points, variances_of
from sqmc.inference.mle.noisy.surface import Runs, Surface
from sqmc.kernels.random_bits import derive_seed

#: Past this standard error in a log or a logit, the data say nothing of a parameter's size.
UNDETERMINED = 3.0
#: The Monte Carlo error aimed at in the maximum's place, in standard errors, at first and for the
#: costliest searches, and the most that is accepted when no more particles are allowed.
PLACE_ERROR, COSTLY_ERROR, WORST_ERROR = 0.04, 0.15, 0.25
#: The aim is relaxed once a search has done this share of the work allowed.
_CHEAP_SHARE = 0.06
#: A costly search adds no particles for an error that is less than this many times too large.
_NEARLY = 1.5
#: The curvature's relative error may be this many times the place's.
_CURVATURE_SLACK = 3.0
#: Limits on rounds: in all, with impossible points, and with the most particles.
_MOST_ROUNDS, _MOST_BLOCKED, _MOST_AT_LIMIT = 100, 12, 8
#: A round that settles has at least this many directions, and the regression so many points.
_FEWEST_ARMS, _MOST_POINTS = 16, 400
#: Axes grow or shrink by at most about this factor in a round, unless a measurement says more.
_GROWTH = 4.0
#: A step is tried cut to these many reaches along each principal axis, and at these multiples.
_CUTS, _MULTIPLES = (1.0, 0.3), (0.3, 3.0)
#: The numbers of reaches at which a flat direction is probed.
_PROBES = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
#: A step this short, in standard errors, leaves the curvature as it was measured.
_NEGLIGIBLE_STEP = 0.15
#: The standard errors have settled once a round changes them by less than this factor.
_STEADY = 1.8
#: A search that is settling fits its proposal again once it has moved this many standard errors.
_STALE = 0.5
#: The share of the drift that a round keeps, and the most by which it lengthens the arms.
_MEMORY, _MOST_STRETCH = 0.6, 2.5


class Stage(enum.IntEnum):
    """How far a search has come. It has stopped at `CONVERGED` and all later values."""

    CLIMBING, SETTLING, CONVERGED, TOO_NOISY, BLOCKED, UNFINISHED = range(6)


class Kept(NamedTuple):
    """One star's runs, (2 k + 1, ...), and the variance of each."""

    points: FloatArray
    runs: Runs
    noise: float


@dataclasses.dataclass
class State:
    """All that a search knows between rounds. Coordinates are the k that move."""

    point: FloatArray
    #: (k, k): steps of one standard error along the principal axes, or longer than `UNDETERMINED`.
    root: FloatArray
    #: Where the proposal was fitted.
    anchor: FloatArray
    #: A fading sum of the steps taken while settling.
    drift: FloatArray
    n_particles: int
    stage: Stage = Stage.CLIMBING
    #: The variance of one run, and the arms' length in a round that settles.
    noise: float = 0.0
    radius: float = 1.0
    #: The Monte Carlo errors of the place, in standard errors, and of the curvature, as a share.
    place_error: float = math.inf
    curvature_error: float = math.inf
    work: float = 0.0
    n_seeds: int = 0
    n_rounds: int = 0
    n_blocked: int = 0
    n_at_limit: int = 0
    kept: list[Kept] = dataclasses.field(default_factory=list)


class NoisySearch:
    """Takes a `State` to a maximum. Each round depends on the state and the seed alone."""

    def __init__(self, surface: Surface, state: State, seed: int) -> None:
        self.surface, self.state, self._seed = surface, state, seed

    def run_until(self, stage: Stage, after_round: Callable[[], None] = lambda: None) -> None:
        """Make rounds until a stage is reached. Past the deadline, raise `TimeoutError`."""
        state = self.state
        if not state.point.size:
            state.stage, state.place_error, state.curvature_error = Stage.CONVERGED, 0.0, 0.0
        while state.stage < stage:
            moved = np.linalg.solve(self._axes(1.0), state.point - state.anchor)
            # A proposal fitted elsewhere has more noise, whose bias pulls a search back there.
            climbing = state.stage is Stage.CLIMBING
            if np.linalg.norm(moved) > (math.sqrt(len(moved)) if climbing else _STALE):
                state.anchor = state.point
            self.surface.show(state.point)
            (self._climb if climbing else self._settle)()
            state.n_rounds += 1
            if state.stage < Stage.CONVERGED and state.n_blocked > _MOST_BLOCKED:
                state.stage = Stage.BLOCKED
            elif state.stage < Stage.CONVERGED and state.n_rounds >= _MOST_ROUNDS:
                state.stage = Stage.UNFINISHED
            after_round()

    @property
    def lengths(self) -> FloatArray:
        """The standard errors along the principal axes, in reaches, (k,)."""
        return self._in_reaches(self.state.root)

    def _in_reaches(self, steps: FloatArray) -> FloatArray:
        return np.linalg.norm(steps / self.surface.reach(self.state.point)[:, None], axis=0)

    def _axes(self, longest: float) -> FloatArray:
        return self.state.root * np.minimum(longest / self.lengths, 1.0)

    def _new_seeds(self, count: int) -> list[int]:
        self.state.n_seeds += count
        return [derive_seed(self._seed, self.state.n_seeds - i) for i in range(count)]

    def runs_at(self, points: FloatArray, seeds: list[int] | None = None) -> Runs:
        """Return runs at points (n, k), by default with two new seeds."""
        state, seeds = self.state, seeds or self._new_seeds(2)
        self.surface.anchor_at(state.anchor)
        state.work += self.surface.work * state.n_particles * len(points) * len(seeds)
        return self.surface.run(points, state.n_particles, seeds)

    def _add_particles(self, factor: int) -> bool:
        state, before = self.state, self.state.n_particles
        state.n_particles = max(min(factor * before, self.surface.max_particles), before)
        state.noise *= before / state.n_particles
        return state.n_particles > before

    def _star(self, arms: FloatArray) -> Runs | None:
        """Return the runs of a star. If some are impossible, do better next time."""
        state = self.state
        star = self.runs_at(star_points(state.point, arms))
        possible = np.isfinite(star.values)
        if possible.all():
            return star
        by_chance = (possible.any(axis=1) != possible.all(axis=1)).any() or not possible[0].all()
        if not (by_chance and self._add_particles(4)):
            state.n_blocked += 1
            sound = np.logical_and(*np.split(possible[1:].all(axis=1), 2))
            self._set_root(arms * np.where(sound, 1.0, 1 / _GROWTH), np.eye(len(arms)), 1.0)
        return None

    def _set_root(self, axes: FloatArray, curvature: FloatArray, least: float) -> None:
        """Take the root from a curvature in units of some axes, and turn it to principal axes."""
        sizes, directions = np.linalg.eigh(curvature)
        reach = self.surface.reach(self.state.point)[:, None]
        root = axes @ directions / np.sqrt(np.maximum(sizes, least))
        principal, lengths, _ = np.linalg.svd(root / reach)
        self.state.root = reach * principal * np.maximum(lengths, 1e-15 * lengths[0])

    @property
    def _bias(self) -> float:
        """About how far noise moves the maximum, in standard errors.

        A run's log is too low by half its variance. Over one standard error, that variance changes
        by a share of about 2 / sqrt(n) for n observations.
        """
        return self.state.noise / math.sqrt(self.surface.n_observed)

    def _climb(self) -> None:
        state = self.state
        length = max(1.0, (4 * state.noise) ** 0.25)  # The drop along an arm is a run's error.
        arms = length * self._axes(1 / length)
        if (star := self._star(arms)) is None:
            return
        state.noise = noise_of([star])
        scores = Scores.of([star], [np.eye(len(arms))])
        slope, bend = odd_and_even(star.values.mean(axis=1))
        # The outer product's diagonal gives way where second differences clearly disagree with it.
        outer = scores.slopes.T @ scores.slopes  # Its noise only makes the steps more cautious.
        own, doubt = np.diag(outer), 2 * math.sqrt(3 * state.noise)
        diagonal = np.clip(own, -bend - doubt, np.abs(bend) + doubt)
        shrunk = np.sqrt(np.minimum(diagonal / np.maximum(own, 1e-300), 1.0))
        curvature = outer * np.outer(shrunk, shrunk)
        curvature += np.diag(np.maximum(diagonal - own, 0.0))
        self._set_root(arms, curvature, _GROWTH**-2)
        in_arms = np.linalg.solve(arms, state.root)
        stretch = np.linalg.svd(np.linalg.solve(arms, length * self._axes(1 / length)))[1]
        fits = stretch.min() > 2 / _GROWTH / 2 and stretch.max() < _GROWTH * 3 / 4
        gain = self._advance(slope @ in_arms, scores, arms)
        if gain > 1 + len(arms) / 4 + math.sqrt(state.noise) or not fits:
            return
        if self._bias > 2 * WORST_ERROR and self._add_particles(2):
            return
        if not self._leaves_plateau():
            state.stage, state.radius = Stage.SETTLING, len(arms) ** (1 / 3)

    def _advance(self, step: FloatArray, scores: Scores, axes: FloatArray) -> float:
        """Go to the best of some points towards a step in the root's units. Return the gain."""
        state, lengths = self.state, self.lengths
        cut = [np.clip(step, -most / lengths, most / lengths) for most in _CUTS]
        steps = np.unique([*cut, *(multiple * cut[0] for multiple in _MULTIPLES)], axis=0)
        offsets = np.vstack([0 * step, steps]) @ np.linalg.solve(axes, state.root).T
        seeds = self._new_seeds(2)
        runs = self.runs_at(state.point + offsets @ axes.T, seeds)
        values = runs.values.mean(axis=1)
        # A step that has left a ridge is sent back to it, as by geodesic acceleration (Transtrum
        # and Sethna, 2012).
        strayed = scores.straightened(offsets, runs.terms.mean(axis=1)) - offsets
        distances = np.linalg.norm(strayed, axis=1)
        bent = (distances > 1) & (distances < np.linalg.norm(offsets, axis=1) ** 2)
        if (returned := (offsets - strayed)[bent & (values > -np.inf)]).size:
            more = self.runs_at(state.point + returned @ axes.T, seeds).values.mean(axis=1)
            offsets, values = np.vstack([offsets, returned]), np.append(values, more)
        for _ in range(_MOST_BLOCKED):  # Far from the maximum, the length can be very wrong.
            best = offsets[values.argmax()]
            if values.argmax() and np.array_equal(best, max(offsets, key=np.linalg.norm)):
                further = _MULTIPLES[1] * best
            elif values[1:].max() < values[0] - 1 - 3 * math.sqrt(state.noise):
                further = _MULTIPLES[0] * min(offsets[1:], key=np.linalg.norm)
            else:
                break
            if self._in_reaches(axes @ further[:, None]) > _PROBES[-1] / 2:
                break
            more = self.runs_at((state.point + axes @ further)[None], seeds).values.mean(axis=1)
            offsets, values = np.vstack([offsets, further]), np.append(values, more)
        state.point = state.point + axes @ offsets[values.argmax()]
        return float(values.max() - values[0]) if values.argmax() else 0.0

    def _leaves_plateau(self) -> bool:
        """Look far along flat directions, since a log scale has a plateau towards zero."""
        state, flat = self.state, self._axes(1.0)[:, self.lengths > UNDETERMINED].T
        if not flat.size:
            return False
        steps = (np.concatenate([_PROBES, -_PROBES])[:, None, None] * flat).reshape(-1, len(flat.T))
        values = self.runs_at(state.point + np.vstack([0 * steps[0], steps])).values.mean(axis=1)
        if not values.max() > values[0] + PLACE_ERROR + 3 * math.sqrt(state.noise):
            return False
        state.point, state.stage = state.point + steps[values.argmax() - 1], Stage.CLIMBING
        state.kept = []
        return True

    def _regression(self, axes: FloatArray, scores: Scores) -> Regression:
        """Regress on the offsets as they are or straightened, whichever explains the runs better."""
        state, parts = self.state, []
        for level, (points, runs, noise) in enumerate(state.kept):
            offsets = np.linalg.solve(axes, (points - state.point).T).T
            straight = scores.straightened(offsets, runs.terms.mean(axis=1))
            values, levels = runs.values.mean(axis=1), np.full(len(points), level)
            parts.append((offsets, straight, values - values[0], variances_of(runs, noise), levels))
        plain, straight, *rest = map(np.concatenate, zip(*parts, strict=True))
        # A look-ahead that was fitted elsewhere inflates the outer product in a few directions. So
        # each round's finding is averaged in, and the runs can overrule it in the end.
        guess = (scores.information + np.diag(self._in_reaches(axes) / self.lengths) ** 2) / 2
        n_observed = self.surface.n_observed
        fits = [Regression(Sample(own, *rest), guess, n_observed) for own in (plain, straight)]
        return max(fits, key=lambda fit: fit.log_evidence)

    def _settle(self) -> None:
        state, size = self.state, len(self.state.point)
        longest = size ** (1 / 6) / 2  # A coordinate then moves by about half a reach.
        axes, before = self._axes(longest), state.root
        generator = np.random.default_rng(self._new_seeds(1))
        # Steps that keep one direction suggest that its curvature is overrated, which short arms
        # would take long to show. So they are drawn out along it, as by Hansen and Ostermeier (2001).
        drift = np.linalg.solve(axes, state.drift)
        length = max(float(np.linalg.norm(drift)), 1.0)
        stretch = (
            np.eye(size) + (min(length, _MOST_STRETCH) - 1) * np.outer(drift, drift) / length**2
        )
        stars, arms, centre = [], [], state.point
        for _ in range(max(math.ceil(_FEWEST_ARMS / size), 2)):
            arms.append(
                state.radius * stretch @ np.linalg.qr(generator.normal(size=(size, size)))[0]
            )
            if (star := self._star(axes @ arms[-1])) is None:
                return
            stars.append(star)
        state.noise = noise_of(stars)
        for star, own in zip(stars, arms, strict=True):
            state.kept.append(Kept(star_points(state.point, axes @ own), star, state.noise))
        del state.kept[: -max(_MOST_POINTS // (2 * size + 1), len(stars))]
        if len({star.terms.shape for star in stars}) > 1:
            stars = [star._replace(terms=0 * star.terms[..., :1]) for star in stars]
        scores = Scores.of(stars, arms)
        fitted = self._regression(axes, scores)

        # In units of the old root, no curvature is taken to be less than its own error.
        old = np.linalg.solve(axes, before)
        sizes, turn = np.linalg.eigh(old.T @ fitted.curvature @ old)
        least = np.clip(fitted.curvature_errors(old @ turn), 1 / _GROWTH, 1.0)
        self._set_root(before @ turn, np.diag(np.maximum(sizes, least)), 0.0)
        state.root = self._axes(2 * UNDETERMINED)

        # The rest is judged along the new principal axes, each cut to the length that is sampled.
        shares = np.minimum(longest / self.lengths, 1.0)
        directions = np.linalg.solve(axes, state.root * shares)
        slope = fitted.slope @ directions
        errors = np.sqrt(np.abs((fitted.slope_covariance @ directions * directions).sum(axis=0)))
        state.place_error = math.hypot(math.sqrt(np.mean(errors**2)), self._bias / 2)
        state.curvature_error = math.sqrt(np.mean(fitted.curvature_errors(directions) ** 2))
        # Where the curvature is no greater than the slope's error, a full step would be noise.
        damped = np.maximum(shares**2, np.minimum(2 * errors, 1.0))
        step = slope / damped * shares
        if np.linalg.norm(step / shares) > state.radius:
            self._advance(step, scores, axes)
        else:
            state.point = state.point + state.root @ step
        state.drift = _MEMORY * state.drift + state.point - centre
        changes = np.linalg.norm(np.linalg.solve(before, state.root), axis=0)
        steady = (self.lengths > UNDETERMINED) | (np.abs(np.log(changes)) < math.log(_STEADY))
        # Longer arms drown the noise, and shorter ones the departure from a quadratic.
        balance = ((state.noise / 2 + 1e-9) / fitted.misfit(state.radius)) ** (1 / 6)
        state.radius = min(state.radius * np.clip(balance, 0.6, 1.4), size ** (1 / 3))
        signal, doubt = np.sum(slope**2 / damped), np.sum(errors**2 / damped) + _NEGLIGIBLE_STEP**2
        self._judge(signal < 2 * doubt and steady.all(), signal < 4 * doubt and balance > 0.6)

    def _judge(self, near: bool, noisy: bool) -> None:
        """Stop, or else add particles if their noise is what keeps the search from stopping."""
        state = self.state
        error = max(state.place_error, state.curvature_error / _CURVATURE_SLACK)
        slack = math.sqrt(max(state.work / (_CHEAP_SHARE * self.surface.max_work), 1.0))
        allowed = min(slack * PLACE_ERROR, COSTLY_ERROR)
        if error <= allowed:
            if near and not self._leaves_plateau():
                state.stage = Stage.CONVERGED
        elif slack > 1 and error < _NEARLY * allowed:
            return  # Another round like this one should do.
        elif noisy and not self._add_particles(2):
            state.n_at_limit += 1
            if self._bias / 2 > WORST_ERROR or state.n_at_limit >= _MOST_AT_LIMIT:
                state.stage = Stage.CONVERGED if error <= WORST_ERROR else Stage.TOO_NOISY
