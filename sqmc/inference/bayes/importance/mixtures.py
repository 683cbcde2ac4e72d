"""The law that the parameters are drawn from, and how it learns from weighted draws.

It mixes a `Flow` for each mode, one in the coordinates of each `Spine`, and more where those do not
fit (Cappé and others, 2008). Each is also used with wider variates, which bounds the weights
(Hesterberg, 1995).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtri

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.importance.flows import Flow
from sqmc.inference.bayes.importance.weights import effective_size, normalised
from sqmc.inference.bayes.spines import Spine

#: The wide draws' share while the law is tuned, and afterwards.
EXPLORING, SETTLED = 1 / 4, 1 / 16
#: A minor mode gets this share of the draws at least, so that its mass is measured.
_LEAST_SHARE = 1 / 16
#: A flow that explains less of the posterior than this is dropped.
_NEGLIGIBLE = 1e-7
#: A flow is fitted to no fewer effective draws than this for each parameter and one more.
_DRAWS_A_PARAMETER = 10
#: These halvings find a temperature to a part in a thousand, between 1 and e to the minus this.
_BISECTIONS, _HOTTEST = 16, 60.0
#: A new flow starts this much narrower than the one that failed there.
_NEW_WIDTH = 0.5
MAX_FLOWS = 12


def _widths(size: int) -> FloatArray:
    """Return the standard deviations of the ordinary variates and of the wide ones.

    In many dimensions a little widening is enough to take every draw into the tails.
    """
    return np.array([1.0, 1 + 1.5 / math.sqrt(size)])


def _widened(z: FloatArray, share: float) -> FloatArray:
    """Stretch normal variates, (n, p), to the law in which a share of them is wide.

    Each length keeps its rank. Unlike a choice between two widths, that keeps Sobol' points even.
    """
    size, squares = z.shape[1], (z * z).sum(axis=1)
    widest, beyond = _widths(size)[1] ** 2, chdtrc(size, squares)
    factors, step = np.ones(len(z)), widest - 1
    for _ in range(2 * _BISECTIONS):
        step /= 2
        trial = (factors + step) * squares
        tail = (1 - share) * chdtrc(size, trial) + share * chdtrc(size, trial / widest)
        factors += step * (tail > beyond)
    return z * np.sqrt(factors)[:, None]


def _straightened(spine: Spine | None, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    return spine.straighten(points) if spine else (points, np.zeros(len(points)))


class Mixture(NamedTuple):
    """A density over p unconstrained coordinates."""

    flows: tuple[Flow, ...]
    #: (K,): each flow's share of the draws.
    shares: FloatArray
    #: For each flow, the spine in whose coordinates it lies, if any.
    spines: tuple[Spine | None, ...]
    wide_share: float = EXPLORING

    @classmethod
    def of(cls, flows: list[Flow], masses: FloatArray, spines: Sequence[Spine | None] = ()) -> Self:
        """Return the mixture of flows that explain these shares of the posterior."""
        shares = np.maximum(masses, _LEAST_SHARE)
        return cls(tuple(flows), shares / shares.sum(), tuple(spines) or (None,) * len(flows))

    @property
    def size(self) -> int:
        return len(self.flows[0].centre)

    @property
    def _parts(self) -> FloatArray:
        """The share of each flow at each width, (K, 2)."""
        return np.outer(self.shares, [1 - self.wide_share, self.wide_share])

    def points(self, uniforms: FloatArray) -> FloatArray:
        """Return a draw for each row of uniforms, (n, p).

        The first uniform picks the flow, and what is left of it is used again. Weights fade towards
        the edges of each flow, so the integrand stays continuous.
        """
        starts = self.shares.cumsum() - self.shares
        chosen = starts.searchsorted(uniforms[:, 0], "right") - 1
        rest = (uniforms[:, 0] - starts[chosen]) / self.shares[chosen]
        z = ndtri(np.column_stack([rest.clip(2.0**-53, 1 - 2.0**-53), uniforms[:, 1:]]))
        z = _widened(z, self.wide_share)
        points = np.empty_like(z)
        for k, (flow, spine) in enumerate(zip(self.flows, self.spines, strict=True)):
            own = flow.points(z[chosen == k])
            points[chosen == k] = spine.bend(own) if spine else own
        return points

    def log_parts(self, points: FloatArray) -> FloatArray:
        """Return the log of each flow's part at each width, (K, 2, n), at points (n, p)."""
        terms = []
        for flow, spine in zip(self.flows, self.spines, strict=True):
            own, log_jacobians = _straightened(spine, points)
            terms.append(flow.log_densities(own, _widths(self.size)) + log_jacobians)
        return np.array(terms) + np.log(self._parts)[:, :, None]

    def log_terms(self, points: FloatArray) -> FloatArray:
        """Return the log of each flow's part in the density at points (n, p), as (K, n)."""
        terms = self.log_parts(points)
        return np.logaddexp(terms[:, 0], terms[:, 1])

    def log_density(self, points: FloatArray) -> FloatArray:
        """Return the log density at points (n, p)."""
        return np.asarray(np.logaddexp.reduce(self.log_terms(points), axis=0))

    def with_flow_at(self, point: FloatArray) -> "Mixture":
        """Add a flow where the posterior was missed (Raftery and Bao, 2010)."""
        nearest = int(self.log_terms(point[None])[:, 0].argmax())
        spine, spread = self.spines[nearest], _NEW_WIDTH * self.flows[nearest].spread
        flows = [*self.flows, Flow.around(_straightened(spine, point[None])[0][0], spread)]
        return Mixture.of(flows, np.append(self.shares, 2 * _LEAST_SHARE), [*self.spines, spine])

    def refitted(
        self,
        points: FloatArray,
        log_posteriors: FloatArray,
        log_sampled: FloatArray,
        bounded: NDArray[np.bool_],
    ) -> tuple["Mixture", bool]:
        """Take an EM step on draws (n, p). Return the mixture, and whether it needed tempering.

        ``log_sampled`` is the log density that the draws came from, and ``bounded`` marks the
        coordinates that are logs or logits.
        """
        terms = self.log_terms(points)
        log_weights = log_posteriors - log_sampled + terms - np.logaddexp.reduce(terms, axis=0)
        masses = normalised(np.logaddexp.reduce(log_weights, axis=1))
        kept = np.flatnonzero(masses > _NEGLIGIBLE)
        flows, tempered = [], False
        for k in kept:
            weights, power = _tempered(terms[k] - log_sampled, log_weights[k], self.size)
            near = np.maximum(weights, normalised(terms[k] - log_sampled)) > _NEGLIGIBLE**2
            own, log_jacobians = _straightened(self.spines[k], points[near])
            flows.append(
                _fitted_flow(
                    self.flows[k], own, weights[near], log_sampled[near] - log_jacobians, bounded
                )
            )
            tempered |= power < 1 and masses[k] > _LEAST_SHARE
        return Mixture.of(flows, masses[kept], [self.spines[k] for k in kept]), bool(tempered)


def _tempered(own: FloatArray, target: FloatArray, size: int) -> tuple[FloatArray, float]:
    """Return weights for q^(1 - b) p^b, and the largest b up to 1 that leaves enough of them.

    ``own`` and ``target`` are the log weights for a flow q and for its part p of the posterior
    (Korba and Portier, 2022).
    """
    possible = target > -np.inf
    own = np.where(possible, own, -np.inf)
    needed = min(_DRAWS_A_PARAMETER * (size + 1), effective_size(normalised(own)) / 2)
    if effective_size(normalised(target)) >= needed:
        return normalised(target), 1.0
    change = np.subtract(target, own, out=np.zeros(len(own)), where=possible)
    low, high = -_HOTTEST, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if effective_size(normalised(own + math.exp(middle) * change)) >= needed:
            low = middle
        else:
            high = middle
    return normalised(own + math.exp(low) * change), math.exp(low)


def _fitted_flow(
    last: Flow,
    points: FloatArray,
    weights: FloatArray,
    log_sampled: FloatArray,
    bounded: NDArray[np.bool_],
) -> Flow:
    """Fit a flow to draws whose weights sum to 1."""
    # For a mean the best law is the posterior times the distance from it (Hesterberg, 1995).
    _, root = _moments(last, points, weights)
    squares = ((points - weights @ points) / np.linalg.norm(root, axis=1)) ** 2
    weights = weights * np.sqrt(1 + squares.mean(axis=1))
    weights /= weights.sum()
    centre, root = _moments(last, points, weights)
    # A funnel's mouth or a banana's tips have heavy tails, and must come after what governs them.
    kurtosis = weights @ ((points - centre) / np.linalg.norm(root, axis=1)) ** 4
    order = np.argsort(kurtosis * np.where(bounded, 1.0, 2.0), kind="stable")
    return Flow.around(centre, root, order).fitted(points, weights, log_sampled)


def _moments(last: Flow, points: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean, and a square root of the covariance.

    The last flow's shape counts for a few draws, which keeps the root regular.
    """
    size = points.shape[1]
    s = last.whiten(points)
    offsets = s - (s @ weights)[:, None]
    covariance = (offsets * weights) @ offsets.T
    doubt = size / (size + effective_size(weights))
    smallest = max(float(np.linalg.eigvalsh(covariance)[0]), doubt**2)
    covariance += doubt * smallest * np.eye(size)
    return weights @ points, last.spread @ np.linalg.cholesky(covariance)
