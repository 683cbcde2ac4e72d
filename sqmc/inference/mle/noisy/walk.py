"""The moves that both stages of a noisy search are made of."""

import math
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import PLACE_ERROR, UNDETERMINED
from sqmc.inference.mle.noisy.stars import Scores, star_points
from sqmc.inference.mle.noisy.state import Stage, State
from sqmc.inference.mle.noisy.surface import Runs, Surface
from sqmc.kernels.random_bits import derive_seed

#: Axes grow by at most this factor in a round, and shrink by it from an impossible point.
GROWTH = 4.0
#: A step is tried cut to these many reaches along each principal axis, and at these multiples.
_CUTS, _SHORTER, _LONGER = (1.0, 0.3), 0.3, 3.0
#: It is shortened or lengthened at most so many times more, and to at most so many reaches.
_MOST_TRIES, _FARTHEST = 12, 8.0
#: A step leaves out any axis that promises less than this share of what the best one does.
_LEAST_PROMISE = 0.003
#: The numbers of reaches at which a flat direction is probed, and their spacing at its end.
_PROBES, _SPACING = 2.0 ** np.arange(7), 1.5


class Walk(NamedTuple):
    """A state on a surface."""

    surface: Surface
    state: State

    def in_reaches(self, steps: FloatArray) -> FloatArray:
        """Return the lengths of some steps, (k, n)."""
        return np.linalg.norm(steps / self.surface.reach(self.state.point)[:, None], axis=0)

    @property
    def lengths(self) -> FloatArray:
        """The standard errors along the principal axes, in reaches, (k,)."""
        return self.in_reaches(self.state.root)

    def axes(self, longest: float) -> FloatArray:
        """Return the principal axes, each cut to at most this many reaches."""
        return self.state.root * np.minimum(longest / self.lengths, 1.0)

    def set_root(self, root: FloatArray) -> None:
        """Take any root of the covariance, and turn it to the principal axes."""
        reach = self.surface.reach(self.state.point)[:, None]
        principal, lengths, _ = np.linalg.svd(root / reach)
        self.state.root = reach * principal * np.maximum(lengths, 1e-15 * lengths[:1])

    @property
    def bias(self) -> float:
        """About how far noise moves the maximum, in standard errors.

        A run's log is too low by half its variance, not all of which is made good. With n
        observations, a standard error changes that variance by a share of about 1 / sqrt(n).
        """
        return self.state.noise / 2 / math.sqrt(self.surface.n_observed)

    def new_seeds(self, count: int) -> list[int]:
        self.state.n_seeds += count
        return [derive_seed(self.state.seed, self.state.n_seeds - i) for i in range(count)]

    def run(self, points: FloatArray, seeds: list[int] | None = None) -> Runs:
        """Return runs at points (n, k), by default with two new seeds.

        Their values are raised by their shortfalls. A twist is noisier the further it is from
        where it was fitted, which would otherwise look like curvature and hold the search there.
        """
        state, seeds = self.state, seeds or self.new_seeds(2)
        self.surface.anchor_at(state.anchor)
        state.work += self.surface.work * state.n_particles * len(points) * len(seeds)
        wholes = np.array([self.surface.whole(point) for point in points])
        runs = self.surface.run(wholes, state.n_particles, seeds, close=True)
        return runs._replace(values=runs.values + runs.shortfalls[:, None])

    def add_particles(self, factor: int = 2) -> bool:
        """Use up to this many times more particles. Return whether any more were allowed."""
        state, before = self.state, self.state.n_particles
        state.n_particles = max(min(factor * before, self.surface.max_particles), before)
        state.noise *= before / state.n_particles
        return state.n_particles > before

    def star(self, arms: FloatArray) -> Runs | None:
        """Return the runs of a star. If some are impossible, do better next time."""
        state = self.state
        star = self.run(star_points(state.point, arms))
        possible = np.isfinite(star.values)
        if possible.all():
            return star
        by_chance = (possible.any(axis=1) != possible.all(axis=1)).any() or not possible[0].all()
        if not (by_chance and self.add_particles(4)):
            state.n_blocked += 1
            if not possible.any():
                state.stage = Stage.BLOCKED
            sound = np.logical_and(*np.split(possible[1:].all(axis=1), 2))
            self.set_root(arms * np.where(sound, 1.0, 1 / GROWTH))
        return None

    def advance(self, step: FloatArray, scores: Scores, axes: FloatArray) -> float:
        """Go to the best of some points towards a step in the root's units. Return the gain.

        The scores are in units of ``axes``.
        """
        state, lengths, seeds = self.state, self.lengths, self.new_seeds(2)
        # Far from the maximum, a parameter that hardly matters yet would be swept on to a plateau.
        promises = np.abs(step) * np.minimum(np.abs(step), 1 / lengths)
        step = np.where(promises < _LEAST_PROMISE * promises.max(), 0.0, step)
        cut = [np.clip(step, -most / lengths, most / lengths) for most in _CUTS]
        steps = np.unique([*cut, _SHORTER * cut[0], _LONGER * cut[0]], axis=0)
        offsets = np.vstack([0 * step, steps]) @ np.linalg.solve(axes, state.root).T
        runs = self.run(state.point + offsets @ axes.T, seeds)
        values = runs.values.mean(axis=1)

        def also_try(more: FloatArray) -> None:
            nonlocal offsets, values
            found = self.run(state.point + more @ axes.T, seeds).values.mean(axis=1)
            offsets, values = np.vstack([offsets, more]), np.append(values, found)

        # A step that has left a ridge is sent back to it, as by geodesic acceleration (Transtrum
        # and Sethna, 2012).
        strayed = scores.straightened(offsets, runs.terms.mean(axis=1)) - offsets
        distances = np.linalg.norm(strayed, axis=1)
        bent = (distances > 1) & (distances < (offsets**2).sum(axis=1)) & (values > -np.inf)
        bent &= self.in_reaches(axes @ strayed.T) < _LONGER
        if bent.any():
            also_try((offsets - strayed)[bent])
        for _ in range(_MOST_TRIES):  # Far from the maximum, the length can be very wrong.
            sizes = np.linalg.norm(offsets, axis=1)
            if values.argmax() == sizes.argmax() > 0:
                further = _LONGER * offsets[values.argmax()]
            elif values[1:].max() < values[0] - 1 - 3 * math.sqrt(state.noise):
                further = _SHORTER * offsets[1 + sizes[1:].argmin()]
            else:
                break
            if self.in_reaches(axes @ further[:, None]) > _FARTHEST:
                break
            also_try(further[None])
        state.point = state.point + axes @ offsets[values.argmax()]
        return float(values.max() - values[0]) if values.argmax() else 0.0

    def leaves_plateau(self) -> bool:
        """Look far along flat directions, since a log scale has a plateau towards zero."""
        state, flat = self.state, self.axes(1.0)[:, self.lengths > UNDETERMINED].T
        if not flat.size:
            return False
        rays, seeds = np.vstack([flat, -flat]), self.new_seeds(2)
        steps = np.vstack([0 * rays[0], *(np.outer(_PROBES, ray) for ray in rays)])
        values = self.run(state.point + steps, seeds).values.mean(axis=1)
        doubt = PLACE_ERROR + 3 * math.sqrt(state.noise)
        # Any rise lies just before the first fall, and may be much narrower than the plateau.
        ends = _PROBES[(values[1:] < values[0] - doubt).reshape(len(rays), -1).argmax(axis=1)]
        between = [np.arange(end / 2 + _SPACING, end, _SPACING) for end in ends]
        if (more := np.vstack(list(map(np.outer, between, rays)))).size:
            steps = np.vstack([steps, more])
            values = np.append(values, self.run(state.point + more, seeds).values.mean(axis=1))
        if not values.max() > values[0] + doubt:
            return False
        state.point = state.point + steps[values.argmax()]
        state.stage, state.is_near, state.kept, state.radius = Stage.CLIMBING, False, [], 1.0
        return True
