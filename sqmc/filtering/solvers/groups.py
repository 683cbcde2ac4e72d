"""The solver for groups of components that never interact. Their log-likelihoods add up."""

import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.findings import Finding
from sqmc.filtering.probing import Declined
from sqmc.filtering.replicates import RunSummary, summarise_parts
from sqmc.filtering.run import Proposal
from sqmc.filtering.solvers.plans import Anchor, Plan
from sqmc.filtering.solvers.problem import Goal, Problem, Solver
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.parts import parts_of


class Group(NamedTuple):
    """One group's components, its plan, and where its plans at other parameters start."""

    components: tuple[int, ...]
    plan: Plan
    anchor: Anchor | None = None


class GroupsPlan(Plan):
    """A plan for each group. They have random numbers of their own, so the product is unbiased."""

    __slots__ = ()

    @property
    def groups(self) -> tuple[Group, ...]:
        return tuple(self.start)

    def run(self, n_particles: int, seed: int) -> RunSummary:
        plans = enumerate(group.plan for group in self.groups)
        return summarise_parts([own.run(n_particles, derive_seed(seed, k)) for k, own in plans])

    def terms(self, n_particles: int, seed: int) -> FloatArray:
        plans = enumerate(group.plan for group in self.groups)
        return np.concatenate([own.terms(n_particles, derive_seed(seed, k)) for k, own in plans])

    def split(self, n_particles: int, seed: int) -> FloatArray:
        plans = enumerate(group.plan for group in self.groups)
        return np.hstack([own.split(n_particles, derive_seed(seed, k)) for k, own in plans])


@dataclasses.dataclass(frozen=True)
class Groups(Solver):
    """Poses each group to the planner as a model of its own.

    In one filter their errors would multiply, and the particles needed would grow exponentially.
    """

    name, requests = "groups", ("auto", "twisted")
    goals = frozenset({Goal.LIKELIHOOD, Goal.APPROXIMATION})
    #: The planner's answer to a problem.
    ask: Callable[[Problem], Plan | None]

    def prepare(self, problem: Problem, best: Plan | None) -> Plan | Declined:
        return self._solve(problem, {})

    def resume(self, problem: Problem, anchor: Anchor, earlier: Plan) -> Plan | Declined:
        groups: tuple[Group, ...] = earlier.start
        return self._solve(problem, {own: start or Anchor(plan) for own, plan, start in groups})

    def _solve(self, problem: Problem, anchors: dict[tuple[int, ...], Anchor]) -> Plan | Declined:
        groups = []
        for part in parts_of(problem.program):
            components, y = part.share.components, problem.y[:, part.share.observed].copy()
            anchor = anchors.get(components, problem.anchor and Anchor())
            options = problem.goal, problem.requested, problem.method, anchor, problem.close
            if (found := self.ask(Problem(part, y, *options))) is None:
                return Declined()
            groups.append(Group(components, found))
        if not groups:
            return Declined()
        plans = [group.plan for group in groups]
        names = [one.name for one in plans if not one.exact] or [one.name for one in plans]
        answers = [one.answer for one in plans if one.answer]
        findings: list[Finding] = [finding for one in plans for finding in one.findings]
        return GroupsPlan(
            self.name,
            problem.program,
            problem.y,
            problem.method,
            Proposal(collections.Counter(names).most_common(1)[0][0]),
            f"its components form {len(groups)} groups that never interact, and each is solved "
            "by itself",
            answer=summarise_parts(answers) if len(answers) == len(plans) else None,
            start=tuple(groups),
            findings=tuple(findings),
            piloted=any(one.piloted for one in plans),
        )
