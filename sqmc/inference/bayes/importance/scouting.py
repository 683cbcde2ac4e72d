"""Looks for a posterior's other modes, which no weight near the first one could reveal.

Candidates come from scans along each coordinate, from changes of sign and swaps of coordinates,
which are the usual symmetries, and from the prior. A search starts from those that a valley parts
from every known peak (Ursem, 1999). While surveys keep finding peaks, they grow finer.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError
from sqmc.inference.bayes.modes import Mode, climb
from sqmc.inference.bayes.problem import Inference
from sqmc.inference.bayes.terrain import Terrain, guarded
from sqmc.inference.objective import ImpossibleStartError, Objective
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.kernels.random_bits import derive_seed

#: A scan goes this many standard deviations each way, and to quantiles of the prior.
_SCAN_STEPS = 3 * 2.0 ** np.arange(7)
#: The first survey's quantiles in a scan, and its draws from the prior.
_N_LEVELS, _N_PRIOR_DRAWS = 16, 48
#: How many times as many each survey has.
_FINENESS = (1, 4, 16, 64)
#: An approximation is tried at this many draws from the prior.
_N_PROBES = 6
#: A log or a logit that moves further than this has left any plausible range.
_LONGEST_SCAN = 8.0
#: A parameter whose prior gives no draws is scattered by this many standard deviations.
_SCATTER = 20.0
#: A draw is a candidate if it is higher than this many of its nearest neighbours.
_N_NEIGHBOURS = 4
#: A batch of candidates is left after this many show no valley, or lead to no mode that matters.
_MOST_TESTS, _MOST_SEARCHES = 6, 3
#: A climb has this many steps, and two more for each parameter.
_MOST_STEPS = 40
#: Valleys are looked for at these places along a line.
_ALONG = np.array([0.15, 0.3, 0.5, 0.7, 0.85])
#: A shallower dip than this parts nothing, and a peak this near a mode is that mode.
_LEAST_DIP, _NEAR = 1.0, 3.0
#: Where values are cheap, searches also start from the best prior draws, valley or not. From far
#: away one coordinate's rise can hide another's dip.
_N_RESTARTS = 3
#: Elsewhere a search is costly, so a candidate must be within this of the highest mode.
_PROMISING = 50.0
#: The particles of the plain runs that replace an approximation, and how many give their noise.
_ROUGH_PARTICLES, _NOISE_RUNS = 512, 6
#: A mode whose log mass is this far below another's is dropped. Laplace's value is only rough.
_NEGLIGIBLE = 16.0
#: With more modes than this, a tuning stage has too few draws at each.
_MAX_MODES = 8


def _least_dip(terrain: Terrain, point: FloatArray) -> float:
    """Return the depth of a dip that the values' noise near a point does not explain."""
    values = np.zeros(1) if terrain.smooth else terrain.runs(point[None], _NOISE_RUNS)
    finite = values[np.isfinite(values)]
    return _LEAST_DIP + (float(np.ptp(finite)) if finite.size else 0.0)


def _is_apart(terrain: Terrain, point: FloatArray, modes: list[Mode], least_dip: float) -> bool:
    """Whether a point is higher than each of the modes, or parted from it by a valley."""
    for mode in sorted(modes, key=lambda mode: mode.distances(point[None])[0]):
        own, top = terrain.heights(np.array([point, mode.point]))
        if own > top + least_dip:
            continue
        if own == -math.inf or mode.distances(point[None])[0] < _NEAR:
            return False
        line = np.r_[own, terrain.heights(point + np.outer(_ALONG, mode.point - point)), top]
        rims = np.minimum(np.maximum.accumulate(line), np.maximum.accumulate(line[::-1])[::-1])
        if not (line < rims - least_dip).any():
            return False
    return True


def _scan_peaks(terrain: Terrain, mode: Mode, n_levels: int) -> FloatArray:
    """Return the local maxima along the lines through a mode, one a coordinate, as rows."""
    space, size = terrain.prior.space, len(mode.point)
    steps = np.outer(_SCAN_STEPS, np.linalg.norm(mode.root, axis=1))
    steps = np.minimum(steps, _LONGEST_SCAN * space.reach(mode.point))
    levels = (np.arange(n_levels) + 0.5) / n_levels
    quantiles = terrain.prior.quantiles(np.outer(levels, np.ones(size)))
    stops = np.vstack([mode.point, mode.point - steps, mode.point + steps, quantiles])
    peaks = []
    for j in range(size):
        values = np.unique(stops[np.isfinite(stops[:, j]), j])
        line = np.tile(mode.point, (len(values), 1))
        line[:, j] = values
        heights = np.pad(terrain.heights(line), 1, constant_values=-np.inf)
        peaks.append(line[(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])])
    return np.vstack(peaks)


def _images(point: FloatArray) -> FloatArray:
    """Return a point with one, two or all signs changed, and with each pair swapped, as rows."""
    signs = 1 - 2 * np.eye(len(point))
    images = [-point, *(signs * point)]
    for i, j in itertools.combinations(range(len(point)), 2):
        swapped = point.copy()
        swapped[[i, j]] = point[[j, i]]
        images += [signs[i] * signs[j] * point, swapped]
    return np.array(images)


def _prior_draws(terrain: Terrain, mode: Mode, count: int) -> FloatArray:
    generator = np.random.default_rng(derive_seed(terrain.seed, count))
    prior, shape = terrain.prior, (count, len(mode.point))
    drawn = prior.quantiles(generator.random(shape))
    widths = np.minimum(_SCATTER * np.linalg.norm(mode.root, axis=1), prior.space.reach(mode.point))
    return np.where(
        np.isfinite(drawn), drawn, mode.point + widths * generator.standard_normal(shape)
    )


def _is_local(terrain: Terrain, mode: Mode) -> bool:
    """Whether an approximation fails over much of the prior. It is slow to, and shows nothing."""
    points = _prior_draws(terrain, mode, _N_PROBES)
    n_failed = sum(math.isnan(guarded(terrain.objective.approximation, one) or 0) for one in points)
    return 2 * n_failed >= _N_PROBES


def _prior_peaks(terrain: Terrain, mode: Mode, count: int) -> FloatArray:
    """Return those of some draws from the prior that are higher than their neighbours, as rows."""
    points = _prior_draws(terrain, mode, count)
    heights = terrain.heights(points)
    ranks = points.argsort(axis=0).argsort(axis=0)
    _, neighbours = KDTree(ranks).query(ranks, 1 + _N_NEIGHBOURS)
    return points[(heights >= heights[neighbours].max(axis=1)) & (heights > -np.inf)]


class _Scout:
    """Keeps the peaks that have been found, whether they matter or not."""

    def __init__(
        self,
        terrain: Terrain,
        lookout: Terrain,
        search: Callable[[FloatArray, int], Mode],
        first: Mode,
    ) -> None:
        #: Candidates are found and ranked on the second, and tested and climbed on the first.
        self.terrain, self.lookout = terrain, lookout
        self.peaks = [first]
        self._search = search
        self._least_dip = _least_dip(terrain, first.point)
        self._n_searches = 0

    @property
    def modes(self) -> list[Mode]:
        """The peaks that matter, the heaviest first."""
        peaks = sorted(self.peaks, key=lambda peak: -peak.log_mass)
        return [peak for peak in peaks if peak.log_mass >= peaks[0].log_mass - _NEGLIGIBLE]

    def _climb(self, start: FloatArray) -> bool:
        """Search from a point, and return whether that found a new mode that matters."""
        self._n_searches += 1
        terrain, (best, *_) = self.terrain, self.modes
        if terrain.smooth:  # A whole search would turn to particles wherever this one stalls.
            start, height, arrived = terrain.climb(start, best.root, _MOST_STEPS + 2 * len(start))
            negligible = height < best.height - 2 * _NEGLIGIBLE
            if (negligible and not arrived) or not _is_apart(
                terrain, start, self.peaks, self._least_dip
            ):
                return False
            if negligible:
                self.peaks.append(Mode(start, best.root, height))
                return False
        try:
            found = self._search(start, derive_seed(terrain.seed, 0, self._n_searches))
        except (ImpossibleStartError, ModelError):
            return False
        if _is_apart(terrain, found.point, self.peaks, self._least_dip):
            self.peaks.append(found)
        return any(mode is found for mode in self.modes)

    def _try(self, candidates: FloatArray, n_restarts: int = 0) -> None:
        """Search from the highest candidates. The first ``n_restarts`` need no valley."""
        terrain = self.terrain
        candidates = np.unique(candidates, axis=0)
        far = np.all([peak.distances(candidates) > _NEAR for peak in self.modes], axis=0)
        heights = self.lookout.heights(np.vstack([self.modes[0].point, candidates[far]]))
        floor = -math.inf if self.lookout.smooth else heights[0] - _PROMISING
        order = [i for i in np.argsort(-heights[1:], kind="stable") if heights[1 + i] > floor]
        n_tests = n_searches = 0
        for rank, start in enumerate(candidates[far][order]):
            if n_tests >= _MOST_TESTS or n_searches >= _MOST_SEARCHES or self.is_full:
                return
            if rank >= n_restarts and not _is_apart(terrain, start, self.peaks, self._least_dip):
                n_tests += 1
            elif not self._climb(start):
                n_searches += 1

    @property
    def is_full(self) -> bool:
        return len(self.modes) > _MAX_MODES

    def survey(self, fineness: int) -> None:
        """Try draws from the prior, and then look out from each mode, the heaviest first."""
        n_restarts = _N_RESTARTS if self.lookout.smooth else 0
        self._try(_prior_peaks(self.lookout, self.modes[0], fineness * _N_PRIOR_DRAWS), n_restarts)
        visited: list[Mode] = []
        # Each visit can find a higher mode, so their number needs a limit of its own.
        while len(visited) < 2 * _MAX_MODES and not self.is_full:
            left = [mode for mode in self.modes if not any(mode is one for one in visited)]
            if not left:
                return
            self._try(_images(left[0].point))
            n_levels = _N_LEVELS * (1 if visited else fineness)
            self._try(_scan_peaks(self.lookout, left[0], n_levels))
            visited.append(left[0])


def all_modes(
    problem: Inference, objective: Objective, first: Mode, n_particles: int | None, seed: int
) -> tuple[list[Mode], bool]:
    """Return the modes that matter, the heaviest first, and whether the search ran dry.

    ``objective`` is anchored at the first mode.
    """
    prior, execution, estimator = problem.prior, problem.execution, objective.estimator
    terrain = lookout = problem.smooth_near(first.point)
    if lookout is None or (not objective.exact and _is_local(lookout, first)):
        plain = checked_estimator(problem.model, estimator.y, 1, estimator.method, "bootstrap")
        size = _ROUGH_PARTICLES // (4 if terrain else 1)  # The approximation checks what they find.
        lookout = Terrain(Objective(plain, prior.space), prior, execution, seed, size)
    scout = _Scout(
        dataclasses.replace(terrain or lookout, seed=seed),
        dataclasses.replace(lookout, seed=seed),
        lambda start, own: climb(objective, prior, start, n_particles, own, execution),
        first,
    )
    for fineness in _FINENESS:
        known = list(scout.peaks)
        scout.survey(fineness)
        if scout.is_full or len(scout.peaks) == len(known):
            break
    ran_dry = all(any(mode is peak for peak in known) for mode in scout.modes)
    return scout.modes, ran_dry and not scout.is_full
