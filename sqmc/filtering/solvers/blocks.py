"""The plan of a user who has named blocks. It is biased, so nothing else leads to it."""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.blocks import BlockRun, Blocks, cuts_a_group
from sqmc.filtering.replicates import RunSummary, summarise_parts, summarise_run
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Plan
from sqmc.filtering.solvers.problem import Problem

BLOCK = "block"
IN_BLOCKS = "blocks were asked for, so the result is approximate"
_BIASED = (
    "The result is approximate. A block filter forgets how components in different blocks depend "
    "on each other, and more particles do not remove that bias. Its errors and intervals allow for "
    "Monte Carlo error only. To judge the bias, try larger blocks."
)


class BlockPlan(Plan):
    """Runs of the block filter. Its ``start`` is the blocks."""

    __slots__ = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return (_BIASED,) if cuts_a_group(self.program, self.start) else ()

    def block_run(self, n_particles: int, seed: int) -> BlockRun:
        return BlockRun(self.program, self.start, n_particles, self.method, seed)

    def _summaries(self, n_particles: int, seed: int) -> FloatArray:
        return np.array(list(self.block_run(n_particles, seed).steps(self.y)))

    def run(self, n_particles: int, seed: int) -> RunSummary:
        by_block = self._summaries(n_particles, seed).swapaxes(0, 1)
        return summarise_parts(list(map(summarise_run, by_block)))

    def terms(self, n_particles: int, seed: int) -> FloatArray:
        return self._summaries(n_particles, seed)[:, :, 0].ravel()


def block_plan(problem: Problem, blocks: Blocks) -> BlockPlan:
    """Return the plan for some checked blocks."""
    given = problem.program, problem.y, problem.method
    return BlockPlan("", *given, Proposal(BLOCK), IN_BLOCKS, start=blocks)
