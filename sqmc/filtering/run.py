"""One run of the particle filter, driven from Python."""

from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sqmc.arguments import FloatArray, check_choice, check_count, check_memory
from sqmc.compiler.calling import COUNT, GUIDE, LAST_LOOP, MOVE, TIME, WEIGH
from sqmc.filtering import step
from sqmc.filtering.pacing import pieces
from sqmc.filtering.resample import sort_particles
from sqmc.filtering.twisting.twist import Twist
from sqmc.filtering.workspace import (
    MAX_PARTICLES,
    Settings,
    bytes_needed,
    make_cloud,
    make_scratch,
)
from sqmc.interrupts import check_stop
from sqmc.kernels.scrambling import count_levels
from sqmc.kernels.weights import normalise
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement, flat_start_error
from sqmc.wording import option

METHODS = ("sqmc", "smc")


class Proposal(NamedTuple):
    """How particles are moved: the proposal's name and, if it is twisted, its fit."""

    name: str
    twist: Twist | None = None
    #: Where any diffuse components start.
    placement: Placement | None = None


def untwisted(program: Program) -> Proposal:
    """Return the model's own proposal if it can be used, and otherwise the bootstrap."""
    structure = program.structure
    usable = not structure.simulator if structure.guided else structure.guided_start
    return Proposal("guided" if usable else "bootstrap")


def check_run(program: Program, n_particles: Any, method: Any, n_at_once: int = 1) -> int:
    """Check the options of ``n_at_once`` simultaneous runs, and return the number of particles."""
    check_choice("method", method, METHODS)
    count = check_count("n_particles", n_particles, 1, MAX_PARTICLES)
    check_memory(
        n_at_once * bytes_needed(program.structure, count),
        f"Running {n_at_once} filter(s) of {count:,} particles at once",
        "Use fewer particles or fewer workers.",
    )
    return count


class Run:
    """A filter's state between steps."""

    def __init__(
        self, program: Program, n_particles: int, method: str, proposal: Proposal, seed: int
    ) -> None:
        structure, guided, twist = program.structure, proposal.name == "guided", proposal.twist
        program = program.placed(proposal.placement)
        if structure.diffuse and program.placement is None:
            raise flat_start_error(
                program.model,
                "filtered without a look at the data to come",
                f"Use {option('proposal', 'auto')} on a whole series, or a proper initial law",
            )
        self.evaluator = Evaluator(program, (MOVE, WEIGH, GUIDE)[: 2 + guided], n_particles)
        self.time = 0
        self.cloud = make_cloud(
            structure.dimension + (twist.n_carried if twist else 0), n_particles
        )
        self.settings = Settings(
            seed=seed,
            dimension=structure.dimension,
            n_initial_noise=structure.n_initial_noise,
            n_uniforms=structure.n_uniforms,
            levels=count_levels(n_particles),
            quasi=method == "sqmc",
            normal_start=twist.takes_normals if twist else structure.normal_start,
            normal_move=twist.takes_normals if twist else structure.normal_move,
            guided_start=guided and structure.guided_start,
            guided=guided and structure.guided,
            first_sorted_row=twist.first_sorted_row if twist else 0,
            pilot=proposal.name == "pilot",
            diffuse=bool(structure.diffuse),
        )
        frame, block, rows = self.evaluator.frame, self.evaluator.block, self.evaluator.rows
        twist = twist and twist.for_width(block.shape[1])
        self.scratch = make_scratch(structure, n_particles)
        self.arguments = (self.settings, self.cloud, self.scratch, twist, frame, rows)
        self.work = n_particles * (structure.dimension + structure.n_uniforms)

    @property
    def particles(self) -> FloatArray:
        """The latest particles, (d, N), as a view that later steps overwrite."""
        return self.cloud.particles[(self.time - 1) & 1, : self.evaluator.structure.dimension]

    @property
    def weights(self) -> FloatArray:
        """The latest particles' filtering weights, (N,), which sum to 1."""
        weights = np.empty(self.cloud.weights.size)
        normalise(self.cloud.log_weights, weights)
        return weights / weights.sum()

    def sorted_order(self) -> Any:
        """Return the order in which the next step will resample the latest particles, (N,)."""
        particles = self.cloud.particles[(self.time - 1) & 1]
        sort_particles(self.settings, particles, self.scratch)
        return self.scratch.order

    def restore(self, time: int, particles: FloatArray, log_weights: FloatArray) -> None:
        """Put an untwisted run in the state that it had after ``time`` steps."""
        self.time = time
        self.particles[:], self.cloud.log_weights[:] = particles, log_weights
        normalise(self.cloud.log_weights, self.cloud.weights)

    def branch_off(self, smaller: "Run") -> None:
        """Go on from a smaller run with the same proposal, with copies of its particles."""
        cloud, other = self.cloud, smaller.cloud
        copies = np.arange(cloud.weights.size) % other.weights.size
        counts = np.bincount(copies)[copies]
        self.time, cloud.found_ahead[:] = smaller.time, other.found_ahead
        cloud.particles[:] = other.particles[:, :, copies]
        cloud.log_weights[:] = other.log_weights[copies] - np.log(counts)
        cloud.weights[:] = other.weights[copies] * counts.min() / counts

    def new_summaries(self, n_steps: int, moments: bool) -> FloatArray:
        """Return an array for `advance` to fill. Its width decides whether moments are taken."""
        return np.zeros((n_steps, step.MOMENTS + 2 * self.evaluator.structure.dimension * moments))

    def advance(self, y: FloatArray, summaries: FloatArray) -> None:
        """Take a step for each row of ``y``, in one compiled call."""
        outcome = step.advance(*self.arguments, self.time, y, summaries)
        if outcome != step.FINISHED:
            self.fail(outcome)
        self.time += len(y)

    def over(self, y: FloatArray, moments: bool = False) -> FloatArray:
        """Run over a whole series, interruptibly, and return the summaries."""
        summaries = self.new_summaries(len(y), moments)
        for start, stop in pieces(len(y), self.work):
            self.advance(y[start:stop], summaries[start:stop])
        return summaries

    def steps(self, y: FloatArray, summaries: FloatArray) -> Iterator[int]:
        """Run over a series, yielding each step's time once its particles can be read."""
        for time in range(len(y)):
            check_stop()
            self.advance(y[time : time + 1], summaries[time : time + 1])
            yield time

    def fail(self, outcome: int) -> NoReturn:
        """Report what stopped a step."""
        evaluator, structure = self.evaluator, self.evaluator.structure
        if outcome == step.RAISED:
            evaluator.raise_exception()
        loop, time, count = evaluator.frame[[LAST_LOOP, TIME, COUNT]].tolist()
        columns = evaluator.block[:, :count]
        values = columns[structure.state_row : structure.density_row]
        if not np.isnan(values).any():
            values = columns[structure.density_row, None]
        undefined = np.isnan(values).any(axis=0)
        culprit = undefined.argmax() if undefined.any() else values[0].argmax()
        evaluator.raise_illegal(
            loop, time, columns[:, culprit], "NaN" if undefined.any() else "+inf"
        )
