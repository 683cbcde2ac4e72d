"""The pseudo-marginal Metropolis-Hastings step, and the record of several chains.

An iteration's randomness is a function of (seed, chain, iteration), so it does not matter where
a chain runs, or how often it stops.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.errors import ModelError, ModelIndexError
from sqmc.inference.bayes.moves import Moves
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.runs import Place, out_of_reach, traced_path
from sqmc.inference.checkpoint import Contents
from sqmc.inference.objective import Objective
from sqmc.kernels.random_bits import derive_seed

#: The streams under a seed.
TUNING, PROPOSALS, RUNS, PATHS = range(4)
#: Columns of a chain's row: the log-likelihood estimate, the coordinates' log prior, the
#: iteration that made the estimate, whether the move was independent, and then the coordinates.
LOGLIK, LOG_PRIOR, SOURCE, INDEPENDENT, POINT = range(5)
_MOVES = ("root", "weights", "centres", "roots")


class SamplerState(NamedTuple):
    """All that is needed to continue."""

    n_particles: int
    proposal: str
    #: The standard deviation of one log-likelihood estimate, from the pilot.
    loglik_sd: float
    warnings: tuple[str, ...]
    moves: Moves
    #: (chains, 1 + iterations, POINT + p). Row 0 is the start.
    rows: FloatArray
    #: (p,): where the filter's proposal was chosen, and from where its fits start.
    anchor: FloatArray
    proposal_reason: str = ""

    @property
    def n_iterations(self) -> int:
        return self.rows.shape[1] - 1

    def contents(self) -> Contents:
        """Return the state as a checkpoint holds it."""
        header = {
            "n_chains": len(self.rows),
            "n_particles": self.n_particles,
            "proposal": self.proposal,
            "proposal_reason": self.proposal_reason,
            "noise": repr(self.loglik_sd),
            "doubts": self.warnings,
            "share": self.moves.share,
            "n_fixed": self.moves.n_fixed,
        }
        arrays = {name: getattr(self.moves, name) for name in _MOVES}
        return Contents(header, arrays | {"anchor": self.anchor, "rows": self.rows})

    @classmethod
    def from_contents(cls, contents: Contents) -> Self:
        """Undo `contents`."""
        header, arrays = contents
        rows = arrays["rows"]
        if rows.shape[::2] != (header["n_chains"], POINT + len(arrays["root"])):
            raise ValueError("the arrays have the wrong sizes")
        return cls(
            n_particles=header["n_particles"],
            proposal=header["proposal"],
            loglik_sd=float(header["noise"]),
            warnings=tuple(header["doubts"]),
            moves=Moves(
                **{name: arrays[name] for name in _MOVES},
                share=header["share"],
                n_fixed=header.get("n_fixed", 0),
            ),
            rows=rows,
            # The first files had no anchor. Any legal point keeps the estimates unbiased.
            anchor=arrays.get("anchor", rows[0, -1, POINT:]),
            proposal_reason=header.get("proposal_reason", ""),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class MetropolisHastings:
    """The transition rule of Andrieu, Doucet and Holenstein (2010, section 2.4.2)."""

    objective: Objective
    prior: Prior
    moves: Moves
    n_particles: int
    seed: int

    def run_seed(self, chain: int, iteration: int) -> int:
        """Return the seed of the filter run that an iteration makes."""
        return derive_seed(self.seed, RUNS, chain, iteration)

    def step(self, row: FloatArray, chain: int, iteration: int) -> FloatArray:
        """Return the row that follows ``row``. Its estimate is kept, never made again."""
        generator = np.random.default_rng(derive_seed(self.seed, PROPOSALS, chain, iteration))
        point, correction, independent = self.moves.propose(row[POINT:], generator)
        log_prior = self.prior.log_density(point)
        loglik = -math.inf
        if log_prior > -math.inf:
            seeds = [self.run_seed(chain, iteration)]
            try:
                (loglik,) = self.objective.logliks(point, self.n_particles, seeds)
            except ModelIndexError:
                raise
            except ModelError:
                here = Place(row[POINT:], row[LOGLIK] + row[LOG_PRIOR])
                if not out_of_reach(
                    self.objective, self.prior, here, point, self.n_particles, seeds
                ):
                    raise
        log_ratio = loglik - row[LOGLIK] + log_prior - row[LOG_PRIOR] + correction
        if log_ratio > -generator.standard_exponential():
            return np.array([loglik, log_prior, iteration, independent, *point])
        row = row.copy()
        row[INDEPENDENT] = independent
        return row

    def advance(self, latest: FloatArray, done: int, count: int, chain: int) -> FloatArray:
        """Return one chain's next ``count`` rows, given every chain's row after ``done`` steps."""
        rows = [latest[chain]]
        for iteration in range(done + 1, done + count + 1):
            rows.append(self.step(rows[-1], chain, iteration))
        return np.array(rows[1:])

    def path(self, row: FloatArray, chain: int, iteration: int) -> FloatArray:
        """Return a path of the states, (T, d), from the run that a row's estimate came from."""
        run_seed = self.run_seed(chain, int(row[SOURCE]))
        seed = derive_seed(self.seed, PATHS, chain, iteration)
        return traced_path(self.objective, row[POINT:], self.n_particles, run_seed, seed)
