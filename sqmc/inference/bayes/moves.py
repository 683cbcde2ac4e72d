"""The two proposals of the Markov chain, and how they are fitted to warm-up draws.

Sums here avoid BLAS, whose rounding can depend on its number of threads.
"""

import dataclasses
import functools
import math

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.spines import Spine

#: Student tails outlast the posterior's, which on a log or logit scale are seldom worse than
#: exponential. Without that an independence sampler sticks.
_FREEDOM = 6.0
#: One further component, this much wider than the posterior, has this weight.
_WIDE_SCALE, _WIDE_WEIGHT = 2.0, 0.08
#: Components along spines have this weight in all. They lie at the ranks of these normal variates.
_SPINE_WEIGHT, _SPINE_RANKS = 0.3, np.linspace(-3.6, 3.6, 13)
#: A mixture has a component for each ten effective draws a parameter of it, up to this many.
_MAX_COMPONENTS = 4
#: EM need not converge: a proposal that fits poorly costs time, never correctness.
_EM_STEPS = 30
#: The best random-walk step for a Gaussian target, times the root of its dimension (Roberts, Gelman
#: and Gilks, 1997). A posterior's width varies, so steps run from 0.4 of that to 4 times as far.
_OPTIMAL_STEP, _SHORTEST_STEP, _STEP_RANGE = 2.38, 0.4, 4
#: A pivot is raised by this share of the numbers about it, so that no root is singular.
_JITTER = 1e-12


def _log_terms(
    points: FloatArray, weights: FloatArray, centres: FloatArray, whiteners: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each component's weighted log density, less a constant, and squared distance.

    For whitener W the distance is q = |W (x - centre)|^2, and the Student density with v degrees of
    freedom is proportional to det(W) (1 + q / v)^(-(v + p) / 2). Both results are (K, n).
    """
    whitened = np.einsum("kij,knj->kni", whiteners, points - centres[:, None])
    distances = (whitened * whitened).sum(axis=2)
    log_factors = np.log(weights) + np.log(np.einsum("kii->ki", whiteners)).sum(axis=1)
    power = (_FREEDOM + points.shape[1]) / 2
    return log_factors[:, None] - power * np.log1p(distances / _FREEDOM), distances


def _triangular(centre: FloatArray, root: FloatArray) -> FloatArray:
    # If root' = Q R then root root' = R' R, so R' is the Cholesky factor up to signs.
    lower = np.linalg.qr(root.T).R.T
    lower = lower * np.where(np.diag(lower) < 0, -1.0, 1.0)
    lower[np.diag_indices_from(lower)] += _JITTER * (np.abs(centre) + np.abs(lower).max(axis=1))
    return lower


@dataclasses.dataclass(frozen=True, eq=False)
class Moves:
    """A random walk, and a mixture of Student laws that is drawn from independently."""

    #: (p, p): the Cholesky factor of the posterior covariance, as far as it is known.
    root: FloatArray
    #: The mixture: (K,), (K, p) and Cholesky factors (K, p, p).
    weights: FloatArray
    centres: FloatArray
    roots: FloatArray
    #: The probability of an independent draw.
    share: float
    #: The last so many components lie along spines. They are never refitted.
    n_fixed: int = 0

    def __post_init__(self) -> None:
        # The order of a sum follows the layout, which must be the same after a checkpoint.
        for name in ("root", "weights", "centres", "roots"):
            object.__setattr__(self, name, np.array(getattr(self, name), order="C"))

    @classmethod
    def around(cls, centre: FloatArray, root: FloatArray) -> "Moves":
        """Return the moves for a Gaussian guess, given any square root of its covariance."""
        lower = _triangular(centre, root)
        weights = np.array([1 - _WIDE_WEIGHT, _WIDE_WEIGHT])
        roots = np.array([lower, _WIDE_SCALE * lower])
        return cls(lower, weights, np.array([centre, centre]), roots, 0.5)

    def _with_fixed(self, weights: FloatArray, centres: FloatArray, roots: FloatArray) -> "Moves":
        if not len(weights):
            return self
        shares = (1 - _SPINE_WEIGHT) * self.weights, _SPINE_WEIGHT * weights / weights.sum()
        pairs = shares, (self.centres, centres), (self.roots, roots)
        weights, centres, roots = map(np.concatenate, pairs)
        return Moves(self.root, weights, centres, roots, self.share, len(shares[1]))

    def along(self, spines: list[Spine]) -> "Moves":
        """Add overlapping components along some spines, with more than their share in the tails."""
        centres, roots, size = [], [], len(self.root)
        for spine in spines:
            steps = np.eye(size)
            steps[spine.coordinate] *= _SPINE_RANKS[1] - _SPINE_RANKS[0]
            for normals in np.outer(_SPINE_RANKS, np.eye(size)[spine.coordinate]):
                root = spine.bend(normals + steps / 2) - spine.bend(normals - steps / 2)
                centres.append(spine.bend(normals[None])[0])
                roots.append(_triangular(centres[-1], root.T))
        weights = np.tile(np.exp(-(_SPINE_RANKS**2) / 4), len(spines))
        return self._with_fixed(weights, np.array(centres), np.array(roots))

    @functools.cached_property
    def _whiteners(self) -> FloatArray:
        return np.asarray(np.linalg.inv(self.roots), dtype=float)

    def whiten(self, offsets: FloatArray) -> FloatArray:
        """Return offsets (n, p) in posterior standard deviations."""
        return np.einsum("ij,nj->ni", np.linalg.inv(self.root), offsets)

    def propose(
        self, point: FloatArray, generator: np.random.Generator
    ) -> tuple[FloatArray, float, bool]:
        """Return a proposal, its log Hastings correction, and whether it is independent."""
        normal = generator.standard_normal(len(point))
        kind, choice = generator.random(2)
        if kind >= self.share:
            length = _OPTIMAL_STEP / math.sqrt(len(point)) * _SHORTEST_STEP * _STEP_RANGE**choice
            return point + length * (self.root * normal).sum(axis=1), 0.0, False
        k = int(self.weights.cumsum()[:-1].searchsorted(choice))
        length = math.sqrt(_FREEDOM / generator.chisquare(_FREEDOM))
        proposed = self.centres[k] + length * (self.roots[k] * normal).sum(axis=1)
        both = np.array([point, proposed])
        terms, _ = _log_terms(both, self.weights, self.centres, self._whiteners)
        back, forth = np.logaddexp.reduce(terms, axis=0)
        return proposed, float(back - forth), True

    def refitted(self, draws: FloatArray, effective: float, share: float) -> "Moves":
        """Return moves fitted to draws (n, p) that are worth ``effective`` independent ones.

        The new root is R chol(w S + (1 - w) I), for the old root R, the covariance S of the draws
        that it whitens, and the trust w in them.
        """
        size = draws.shape[1]
        centre = draws.mean(axis=0)
        whitened = self.whiten(draws - centre)
        # The old covariance counts for a few draws, which keeps the new one positive definite.
        trust = effective / (effective + 3 * size)
        covariance = np.einsum("ni,nj->ij", whitened, whitened) / len(draws)
        change = np.linalg.cholesky(trust * covariance + (1 - trust) * np.eye(size))
        root = np.einsum("ij,jk->ik", self.root, change)
        whitened = np.einsum("ij,nj->ni", np.linalg.inv(change), whitened)
        count = int(min(max(effective / (5 * (size + 1) * (size + 2)), 1), _MAX_COMPONENTS))
        weights, centres, roots = _fit_mixture(whitened, count, effective)
        fixed = slice(len(self.weights) - self.n_fixed, None)
        return Moves(
            root,
            np.append((1 - _WIDE_WEIGHT) * weights, _WIDE_WEIGHT),
            np.vstack([centre + np.einsum("ij,kj->ki", root, centres), centre]),
            np.concatenate([np.einsum("ij,kjl->kil", root, roots), [_WIDE_SCALE * root]]),
            share,
        )._with_fixed(self.weights[fixed], self.centres[fixed], self.roots[fixed])


def _fit_mixture(
    whitened: FloatArray, count: int, effective: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Fit Student components to whitened draws by EM, each shrunk towards the whole.

    Draw x belongs to a component with probability m, and pulls on it with weight
    u = m (v + p) / (v + q), as in `_log_terms`. Its centre is c = sum(u x) / sum(u), and its
    scatter is sum(u (x - c) (x - c)') / sum(m). Both are shrunk by imaginary draws from N(0, I).
    """
    n_draws, size = whitened.shape
    worth = effective / n_draws
    # Start from slices across the direction in which the draws are most skewed.
    skew = (whitened * (whitened * whitened).sum(axis=1, keepdims=True)).mean(axis=0)
    ranks = (whitened * skew).sum(axis=1).argsort(kind="stable").argsort()
    members = (ranks * count // n_draws == np.arange(count)[:, None]).astype(float)
    pull = members
    n_imaginary = size + 2
    for _ in range(_EM_STEPS):
        sizes = worth * members.sum(axis=1)
        weights = (sizes + 1) / (sizes + 1).sum()
        centres = worth * np.einsum("kn,ni->ki", pull, whitened)
        centres /= worth * pull.sum(axis=1, keepdims=True) + 0.1
        offsets = whitened - centres[:, None]
        scatter = worth * np.einsum("kni,knj->kij", pull[:, :, None] * offsets, offsets)
        scatter = (scatter + n_imaginary * np.eye(size)) / (sizes + n_imaginary)[:, None, None]
        roots = np.linalg.cholesky(scatter)
        terms, distances = _log_terms(whitened, weights, centres, np.linalg.inv(roots))
        members = np.exp(terms - np.logaddexp.reduce(terms, axis=0))
        pull = members * (_FREEDOM + size) / (_FREEDOM + distances)
    return weights, centres, roots
