"""A twisted proposal for any model, in the space of its noise.

Every transition is a function x' = F(x, z) of standard normal variates z. A rotation puts the r
directions of z that move the state first; call them zeta. The look-ahead function is a sum of
Gaussian *bumps*, one of which is flat. Bump k has an integral I_k(x) for each parent x, and gives
zeta a Gaussian law q_k(. | x). Both are simple functions of the parent's *features*: its
predicted state F(x, 0), or the parent itself.

A parent's weight is multiplied by I = sum I_k, its child is drawn from q = sum I_k q_k / I, and
the child's weight is g phi(zeta) / (I q(zeta)). That is unbiased whatever the bumps are. The flat
bump has q_0 = phi, so the weight is at most g / I_0: a defensive mixture (Hesterberg, 1995).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.statespace.compilation.evaluator import aligned_zeros
from sqmc.statespace.structure import Structure

#: The place of the flat bump.
FLAT = 0


class Bumps(NamedTuple):
    """Up to K bumps at each of T steps, for D features and r twisted directions.

    Matrices act on the features' *offset* from the centre, with a 1 appended.
    """

    #: (T,) and (T, D): how many bumps there are, and the features' centre.
    number: NDArray[np.int64]
    centre: Matrix
    #: (T,): the noise's usual scale, where a parent's own is known, and otherwise zero.
    unit: Vector
    #: (T, K, D + 1, D + 1): log I_k is minus half this quadratic form.
    form: Matrices
    #: (T, K, r, r): orthonormal rows, along which zeta's coordinates are independent.
    axes: Matrices
    #: (T, K, r, D + 1) and (T, K, r): those coordinates' means and standard deviations.
    gain: Matrices
    sd: Matrices
    #: (T, K, r): the standard deviations with which they are drawn, which are a little greater.
    width: Matrices
    #: (T, r, n): vectors v whose reflections I - v v' make the rotation; (T, 0, n) if none.
    reflections: Matrices


class Features(NamedTuple):
    """What the bumps know of a parent."""

    #: (D,): the scale of each feature.
    links: NDArray[np.int64]
    #: Whether they are F(x, 0), and whether F(x, 1) follows to give the noise's scale.
    predicted: bool
    scaled: bool
    #: Whether F takes z itself, and not its uniforms, at the first step and later.
    normal_start: bool
    normal_move: bool
    #: (d + 1,): the inner product with (x, 1) numbers a state's discrete regime. Empty if none.
    regime: Vector


class Trace(NamedTuple):
    """A pilot's N particles at every step. Its arrays are empty in other runs."""

    #: (T, features, N): each one's parent's features, and its own.
    before: Matrices
    after: Matrices
    #: (T, D, N): what the observation's law reads.
    seen: Matrices
    #: (T, N): the log weights before the observation, and after it.
    log_predictive: Matrix
    log_filtered: Matrix
    #: (steps, n, N): z, at the step's number modulo the number of steps held.
    noise: Matrices


class Exploration(NamedTuple):
    """How far a run departs from the best proposal so as to see more. Weights correct for it."""

    #: The share of draws that pick a bump at random.
    share: float
    #: Particles are resampled by this power of their weights, or a lower one if that is needed
    #: to keep ``ess``, the effective sample size as a share of N.
    power: float
    ess: float
    #: If above zero, each cell of a grid over the states keeps some particles. The grid spans those
    #: whose log weights are within this of the greatest.
    depth: float = 0.0
    #: If above zero, normal noise z becomes sinh(leap z) / leap. Weights do not correct for this
    #: one, so the run filters another model, whose state can jump.
    leap: float = 0.0


class Work(NamedTuple):
    """Scratch rows, each as wide as a block."""

    #: (D, width) and (width,): the offsets, and the noise's scale over its unit.
    offsets: Matrix
    scale: Vector
    #: (K, width): log I_k or log q_k, I_k / I, and the factor on the widths, its inverse and log.
    terms: Matrix
    shares: Matrix
    stretch: Matrix
    narrowing: Matrix
    log_stretch: Matrix
    #: (K, r, width) and (r, width)
    means: Matrices
    zeta: Matrix
    #: (3, width)
    spare: Matrix
    #: (1,): the share of this step's draws that pick a bump at random.
    at_random: Vector


class Mixture(NamedTuple):
    """The proposal, with the scratch that one run has to itself."""

    bumps: Bumps
    features: Features
    exploration: Exploration
    trace: Trace
    work: Work
    #: (n, width): the points' normal variates, or if n is 1 their uniforms.
    normals: Matrix
    #: (1 + features, width): what a particle carries besides its state, log I first.
    carried: Matrix

    @property
    def n_carried(self) -> int:
        return 1 + self.features.links.size + self.features.scaled

    @property
    def takes_normals(self) -> bool:
        return self.bumps.reflections.shape[2] > 1

    @property
    def first_sorted_row(self) -> int:
        """Where, among a particle's state and what it carries, the predicted state starts."""
        return 1 + self.features.links.size

    def with_flat_share(self, share: float | Vector) -> "Mixture":
        """Return the proposal with this I_0 at each step. The others' mean sum is 1."""
        form = self.bumps.form.copy()
        form[:, FLAT, -1, -1] = -2 * np.log(share)
        return self._replace(bumps=self.bumps._replace(form=form))

    def with_flat_width(self, flat_width: float) -> "Mixture":
        """Return the proposal with this standard deviation for the flat bump's draws."""
        width = self.bumps.width.copy()
        width[:, FLAT] = flat_width
        return self._replace(bumps=self.bumps._replace(width=width))

    def for_width(self, width: int) -> "Mixture":
        """Return the same proposal with fresh scratch rows."""
        _, n_bumps, rank, extended = self.bumps.gain.shape
        work = Work(
            offsets=aligned_zeros(extended - 1, width),
            scale=np.ones(width),
            terms=aligned_zeros(n_bumps, width),
            shares=aligned_zeros(n_bumps, width),
            stretch=np.ones((n_bumps, width)),
            narrowing=np.ones((n_bumps, width)),
            log_stretch=aligned_zeros(n_bumps, width),
            means=aligned_zeros(n_bumps, rank, width),
            zeta=aligned_zeros(rank, width),
            spare=aligned_zeros(3, width),
            at_random=np.full(1, self.exploration.share),
        )
        normals = aligned_zeros(self.bumps.reflections.shape[2], width)
        carried = aligned_zeros(self.n_carried, width)
        return self._replace(work=work, normals=normals, carried=carried)


#: Smooth bumps misjudge a regime or an absorbing state, so there half the draws ignore them.
AMONG_DISCRETE = Exploration(share=0.5, power=1.0, ess=0.0)
#: Every bump keeps a sliver of the draws, so that q is never zero.
_NO_EXPLORATION = Exploration(share=1e-12, power=1.0, ess=0.0)
_EMPTY = {n_axes: np.zeros((0,) * n_axes) for n_axes in (1, 2, 3)}
_NO_TRACE = Trace(*(_EMPTY[n_axes] for n_axes in (3, 3, 3, 2, 2, 3)))
_NO_WORK = Work(*(_EMPTY[n_axes] for n_axes in (2, 1, 2, 2, 2, 2, 2, 3, 2, 2, 1)))


def twisted_rank(structure: Structure) -> int:
    """Return r."""
    return min(structure.dimension, structure.n_noise)


def flat_mixture(
    structure: Structure,
    features: Features,
    n_steps: int,
    n_spare: int = 0,
    reflections: Matrices | None = None,
) -> Mixture:
    """Return the transition itself as a mixture, with room for further bumps."""
    span, rank, shape = features.links.size, twisted_rank(structure), (n_steps, 1 + n_spare)
    bumps = Bumps(
        number=np.ones(n_steps, np.int64),
        centre=np.zeros((n_steps, span)),
        unit=np.zeros(n_steps),
        form=np.zeros((*shape, span + 1, span + 1)),
        axes=np.tile(np.eye(rank), (*shape, 1, 1)),
        gain=np.zeros((*shape, rank, span + 1)),
        sd=np.ones((*shape, rank)),
        width=np.ones((*shape, rank)),
        reflections=np.zeros((n_steps, 0, structure.n_noise))
        if reflections is None
        else reflections,
    )
    return Mixture(bumps, features, _NO_EXPLORATION, _NO_TRACE, _NO_WORK, _EMPTY[2], _EMPTY[2])
