"""What a solver makes of a problem, and what is kept of that for problems nearby."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.exact.linear import LinearStates
from sqmc.filtering.exact.tabulated import TabulatedStates
from sqmc.filtering.findings import Finding, LostMass, lost_mass
from sqmc.filtering.replicates import Replicates, RunSummary, summarise_run
from sqmc.filtering.run import Proposal, Run, check_run
from sqmc.filtering.step import INCREMENT
from sqmc.filtering.summed.run import SummedRun, Summing
from sqmc.filtering.twisting.gaussian import Gaussian
from sqmc.filtering.twisting.mixture import Mixture
from sqmc.kernels.random_bits import derive_seed
from sqmc.replication.running import Execution
from sqmc.statespace.compilation.program import Program

#: The names that exact filters have in a result, where other plans have their proposal's.
EXACT_FILTERS = ("kalman", "grid")
#: The reason for a proposal that the user named, and that nothing has vetted.
ASKED_FOR = "it was asked for"
#: A search needs no finer split of a log-likelihood than into this many parts.
MOST_TERMS = 256
ExactStates: TypeAlias = LinearStates | TabulatedStates


class Plan(NamedTuple):
    """All that a run needs but a size and a seed. Threads and other processes may share it."""

    solver: str
    program: Program
    #: (T, k)
    y: FloatArray
    method: str
    proposal: Proposal
    #: Why it was chosen, as a clause.
    reason: str
    #: The outcome of every run, if no particles are needed.
    answer: RunSummary | None = None
    #: Its log-likelihood's derivative in the packed parameters, if that was asked for.
    gradient: FloatArray | None = None
    #: The states' exact laws, if they were asked for.
    states: ExactStates | None = None
    #: Where the same solver starts at other parameters.
    start: Any = None
    findings: tuple[Finding, ...] = ()
    #: The log-likelihoods of the pilots and trials behind it, whose exponentials are unbiased too.
    evidence: tuple[float, ...] = ()
    #: Whether it took pilots, which cost far more than a small run.
    piloted: bool = False
    #: Its variance in trials counts this many times over. With zero it has no need of any.
    handicap: float = 0.0
    #: How the linear components are summed out, if they are.
    summing: Summing | None = None

    @property
    def name(self) -> str:
        return self.proposal.name

    @property
    def exact(self) -> bool:
        return self.name in EXACT_FILTERS

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(finding.warning for finding in self.findings)

    def warnings_at(self, loglik: float) -> list[str]:
        """Return the warnings for a result, whose own runs may find mass that trials lost."""
        kept = [one for one in self.findings if not isinstance(one, LostMass)]
        return [finding.warning for finding in (*kept, *lost_mass(loglik, self.evidence))]

    @property
    def loglik(self) -> float:
        """The log-likelihood that needs no particles, or NaN."""
        return math.nan if self.answer is None else self.answer.loglik

    def new_run(self, n_particles: int, seed: int) -> Run | SummedRun:
        """Return a particle filter that has taken no step."""
        if self.summing is not None:
            return SummedRun(self.program, n_particles, self.method, self.summing, seed)
        return Run(self.program, n_particles, self.method, self.proposal, seed)

    def run(self, n_particles: int, seed: int) -> RunSummary:
        """Filter the data once. The exponential of the ``loglik`` is unbiased."""
        return self.answer or summarise_run(self.new_run(n_particles, seed).over(self.y))

    def terms(self, n_particles: int, seed: int) -> FloatArray:
        """Return the parts of one run's log-likelihood: each step's, if there are particles."""
        if self.answer:
            return np.array([self.answer.loglik])
        # A twist that is fitted afresh at each parameter moves all the likelihood to step 0, unless
        # its look-ahead is taken out again, as it is for moments.
        refitted = isinstance(self.proposal.twist, Gaussian)
        return self.new_run(n_particles, seed).over(self.y, refitted)[:, INCREMENT]

    def split(self, n_particles: int, seed: int) -> FloatArray:
        """Return three rows of m numbers from one run.

        They are its `terms`, how much of each is a fixed twist's looking ahead, and another split
        of their sum whose Monte Carlo errors are nearly independent.
        """
        if self.name == "twisted" and isinstance(self.proposal.twist, Mixture):
            run = Run(self.program, n_particles, self.method, self.proposal, seed)
            length, found = math.ceil(len(self.y) / MOST_TERMS), []
            for start in range(0, len(self.y), length):
                seen = run.over(self.y[start : start + length], True)[:, INCREMENT].sum()
                found.append((seen, run.cloud.found_ahead[0]))
            seen, levels = np.transpose(found)
            ahead = np.diff(levels, prepend=0.0)
            return np.array([seen + ahead, ahead, seen + ahead])
        terms = independent = self.terms(n_particles, seed)
        if isinstance(self.proposal.twist, Gaussian):  # Its terms' errors nearly all cancel.
            independent = np.append(terms.sum(), np.zeros(len(terms) - 1))
        return np.array([terms, np.zeros(len(terms)), independent])

    def replicate(
        self, n_particles: int, n_replicates: int, seed: int, execution: Execution
    ) -> Replicates:
        """Make independent runs."""
        n_at_once = min(execution.workers, n_replicates)
        n_particles = check_run(self.program, n_particles, self.method, n_at_once)
        if self.answer:
            return Replicates([self.answer] * n_replicates, n_particles)
        task = functools.partial(self._one_replicate, n_particles, seed)
        return Replicates(execution.map(task, n_replicates), n_particles)

    def _one_replicate(self, n_particles: int, seed: int, replicate: int) -> RunSummary:
        return self.run(n_particles, derive_seed(seed, replicate))


class Anchor(NamedTuple):
    """What was found at one parameter value, from which plans at others start.

    It is fixed in advance, so each plan is still a function of its own parameters alone.
    """

    plan: Plan | None = None
    #: The ``start`` of a smooth approximation, which only its own solver reads.
    settled: Any = None
    #: The `ess_loss` of a plan that took pilots, if it may serve at other parameters.
    loss: FloatArray | None = None
