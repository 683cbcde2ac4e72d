"""A few small runs that say how well a proposal does.

They have random numbers of their own, so a choice made by them is a function of the model and
data alone. It is then independent of the runs that follow, which stay unbiased.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.step import ESS, INCREMENT
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.program import Program

_SEED = 0x51_9C_A0_70
_N_PARTICLES = 256
#: Enough to show uneven weights, at a small share of the cost of fitting a proposal again.
_FEW_PARTICLES = 64
#: Stretches of this many steps err almost independently, so each adds to what a trial knows of
#: the variance. Runs are added, within these limits, until it has about this many in all.
_STRETCH, _N_STRETCHES, _FEWEST_RUNS, _MOST_RUNS = 5, 16, 2, 8
#: Means differ if they are this many standard errors apart.
_SIGNIFICANT = 3.0
#: Runs with more variance than this are of little use, and so skewed that a few cannot measure it.
USELESS_VARIANCE = 4.0


class Trial(NamedTuple):
    """A proposal's log-likelihoods, and the variance of one."""

    proposal: Proposal
    logliks: tuple[float, ...]
    variance: float

    def is_above(self, other: "Trial") -> bool:
        """Whether this has found more of the likelihood. Its log is biased down, never up."""
        mine, theirs = np.mean(self.logliks), np.mean(other.logliks)
        if not (mine > -math.inf and theirs > -math.inf):
            return bool(mine > theirs)
        error = math.sqrt((self.variance + other.variance) / len(self.logliks))
        return bool(mine - theirs > _SIGNIFICANT * error + other.variance / 2)

    def beats(self, other: "Trial", factor: float) -> bool:
        """Whether this has ``factor`` times less variance, and has not bought it with lost mass."""
        if min(self.variance, other.variance) > USELESS_VARIANCE:  # Noise lowers the typical run.
            return bool(np.median(self.logliks) > np.median(other.logliks))
        if self.is_above(other) or other.is_above(self):
            return self.is_above(other)
        return factor * self.variance < other.variance


def try_out(
    new_run: Callable[[int, int], Any], y: FloatArray, proposal: Proposal, thorough: bool = False
) -> Trial:
    """Run a proposal a few times. ``thorough`` runs are larger, as some faults grow with N."""
    starts, size = np.arange(0, len(y), _STRETCH), _N_PARTICLES * (4 if thorough else 1)
    fewest = _FEWEST_RUNS * (2 if thorough else 1)
    n_runs = min(max(1 + _N_STRETCHES // len(starts), fewest), _MOST_RUNS)
    runs = (new_run(size, derive_seed(_SEED, i)) for i in range(n_runs))
    with np.errstate(all="ignore"):
        parts = np.array([np.add.reduceat(run.over(y)[:, INCREMENT], starts) for run in runs])
        variance = np.nan_to_num(parts.var(axis=0, ddof=1).sum(), nan=np.inf, posinf=np.inf)
        return Trial(proposal, tuple(parts.sum(axis=1).tolist()), float(variance))


def ess_loss(program: Program, y: FloatArray, proposal: Proposal) -> FloatArray:
    """Return the mean and the greatest of log(N / effective sample size) in one small run."""
    ess = Run(program, _FEW_PARTICLES, "sqmc", proposal, _SEED).over(y)[:, ESS]
    with np.errstate(divide="ignore"):
        loss = np.log(_FEW_PARTICLES / ess)
    return np.array([loss.mean(), loss.max()])
