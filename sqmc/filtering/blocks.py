"""The block particle filter (Rebeschini and van Handel, 2015), with SQMC within each block.

All the components move together. But each block is weighed by its own observations alone, and
resampled by itself, so the particles needed depend on a block's size and not on the state's. The
price is a bias, since what ties one block to another is forgotten at every step.
"""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, WEIGH, call_on_table
from sqmc.compiler.generation.machine import MachineCode
from sqmc.compiler.locks import global_compiler_lock
from sqmc.filtering.points import draw_points, fill_noise
from sqmc.filtering.resample import resample, sort_particles
from sqmc.filtering.run import Proposal, Run
from sqmc.filtering.workspace import make_cloud, make_scratch
from sqmc.interrupts import check_stop
from sqmc.kernels.random_bits import derive_seed
from sqmc.kernels.weights import normalise
from sqmc.statespace.compilation.analysis.separation import (
    Share,
    marginals,
    observed_place,
    shares_of,
)
from sqmc.statespace.compilation.compiled_loops import block_stride, block_width
from sqmc.statespace.compilation.parts import noise_rows
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.recording import Pass, roots_of
from sqmc.statespace.stepping import component_names
from sqmc.wording import option

Blocks: TypeAlias = tuple[tuple[int, ...], ...]
#: From about here on, more particles are no cure for a noisy filter.
_MANY_COMPONENTS = 8


def check_blocks(program: Program, blocks: Any, proposal: str) -> Blocks | None:
    """Return a user's blocks by position. They must hold every component once."""
    if blocks is None:
        return None
    owner, size = type(program.model).__name__, program.structure.dimension
    names, what = list(component_names(program.model)), option("blocks")

    def is_list(given: Any) -> bool:
        return np.iterable(given) and not isinstance(given, str | bytes | dict)

    def position(component: Any) -> int:
        if isinstance(component, str) and component in names:
            return names.index(component)
        is_whole = isinstance(component, numbers.Integral) and not isinstance(component, bool)
        if is_whole and 0 <= component < size:
            return int(component)
        raise ValueError(
            f"{what} holds {component!r}, but {owner}'s components are 0 to {size - 1}"
            + (f", or by name {', '.join(names)}." if names else ".")
        )

    if not (is_list(blocks) and all(map(is_list, listed := list(blocks)))):
        raise TypeError(f"{what} must list lists of components, as [[0, 1], [2, 3]]: {blocks!r}.")
    found = tuple(tuple(map(position, block)) for block in listed)
    counts = np.bincount([i for block in found for i in block], minlength=size)
    if (counts != 1).any() or not all(found):
        wrong = int((counts != 1).argmax())
        fault = f"component {wrong} is in {counts[wrong]}" if all(found) else "one is empty"
        raise ValueError(f"{what} must put each component in exactly one block, but {fault}.")
    if proposal not in ("auto", "bootstrap"):
        raise ValueError(f"{what} cannot be combined with {option('proposal', proposal)}.")
    if reason := program.failure():
        raise ValueError(f"{what} needs a model that compiles, and {owner} does not: {reason}.")
    _weigher(program, found)
    return found


def cuts_a_group(program: Program, blocks: Blocks) -> bool:
    """Whether components in different blocks interact, so that the filter is biased."""
    owners = {i: k for k, block in enumerate(blocks) for i in block}
    assert program.facts is not None
    return any(len({owners[i] for i in group}) > 1 for group in program.facts.groups)


def too_many_components(program: Program) -> list[str]:
    """Return the remedy for a noisy filter, if its state is large and is seen in many places."""
    structure = program.structure
    if structure.dimension < _MANY_COMPONENTS or structure.n_observed == 1:
        return []
    return [
        f"{type(program.model).__name__} has {structure.dimension} components, and the particles "
        "needed grow exponentially with their number. If they belong to weakly coupled places, "
        f"list each place's in {option('blocks')} for an approximate answer."
    ]


class _Weigher(NamedTuple):
    """The blocks' shares, and a loop that gives a row of log densities for each that is seen."""

    shares: list[Share]
    code: MachineCode


def _weigher(program: Program, blocks: Blocks) -> _Weigher:
    structure, recording = program.structure, program.loops.recording
    reading, graph = program.loops.fact_finder.read(program.parameters), recording.graph
    with global_compiler_lock:
        if (key := f"blocks {blocks}") not in reading.derived:
            try:
                shares = shares_of(recording, reading, blocks)
            except ValueError as error:
                raise ValueError(
                    f"{type(program.model).__name__} cannot be filtered in these blocks: {error}. "
                    "Each entry of an observation must belong to one block."
                ) from None
            seen, passes = [one.observed for one in shares if one.observed], {}
            for name, own in recording.passes[WEIGH].items():
                densities = marginals(graph, own.rows[structure.density_row], observed_place, seen)
                passes[name] = Pass(dict(enumerate(densities, structure.noise_row)), own.failure)
            sizes = structure.n_rows, block_stride(structure), block_width(structure)
            reading.derived[key] = _Weigher(shares, MachineCode(roots_of(graph, passes), *sizes))
        found: _Weigher = reading.derived[key]
        return found


class _Block:
    """One block's particles, and its own quasi-random points."""

    def __init__(self, whole: Run, share: Share, n_particles: int, seed: int) -> None:
        structure, size = whole.evaluator.structure, len(share.components)
        self.components = np.array(share.components)
        self._rows = [np.array(noise_rows(structure, share, first), int) for first in (True, False)]
        most = max(map(len, self._rows))
        own = structure._replace(state_shape=(size,), n_uniforms=most, n_start_noise=0)
        own = own._replace(steps=own.steps._replace(first=0))
        self._settings = whole.settings._replace(seed=seed, dimension=size)
        self.cloud, self._scratch = make_cloud(size, n_particles), make_scratch(own, n_particles)
        self._noise = np.empty((most, n_particles))

    def deal(self, time: int, order: Any, parents: FloatArray, noise: FloatArray) -> None:
        """Resample, and put the parents and their noise in the block's rows, in a given order."""
        settings, scratch, rows = self._settings, self._scratch, self._rows[time > 0]
        normal = settings.normal_move if time else settings.normal_start
        draw_points(settings, scratch, time, len(rows), normal)
        fill_noise(settings, scratch, time, 0, len(order), normal, self._noise[: len(rows)])
        noise[rows] = self._noise[: len(rows)].take(order, axis=1)
        if time:
            particles = self.cloud.particles[0]
            if settings.quasi:
                sort_particles(settings, particles, scratch)
            resample(settings, self.cloud, scratch, time)
            parents[self.components] = particles.take(self.cloud.ancestors[order], axis=1)


class BlockRun:
    """One run of the block filter."""

    def __init__(
        self, program: Program, blocks: Blocks, n_particles: int, method: str, seed: int
    ) -> None:
        whole = Run(program, n_particles, method, Proposal("bootstrap"), seed)
        self._evaluator, self._weigher = whole.evaluator, _weigher(program, blocks)
        self._evaluator.frame[WEIGH] = self._weigher.code.address
        self.blocks = [
            _Block(whole, share, n_particles, derive_seed(seed, k))
            for k, share in enumerate(self._weigher.shares)
        ]
        self._generator = np.random.default_rng(seed)
        self._table = np.full((program.structure.n_rows - 1, n_particles), 0.5)

    def _call(self, loop: int, time: int, results: FloatArray) -> None:
        evaluator, table = self._evaluator, self._table
        used = table if loop == MOVE else table[: evaluator.structure.noise_row + len(results)]
        if not call_on_table(evaluator.frame, evaluator.block, loop, time, used):
            evaluator.raise_exception()
        illegal = np.isnan(results) if loop == MOVE else ~(results < np.inf)
        if illegal.any():
            column = table[:, illegal.any(axis=0).argmax()]
            evaluator.raise_illegal(
                loop, time, column, "NaN" if np.isnan(results).any() else "+inf"
            )

    def steps(self, y: FloatArray) -> Iterator[FloatArray]:
        """Yield each block's log-likelihood increment and effective sample size, (K, 2), by step.

        The blocks' clouds then hold that step's particles and weights.
        """
        structure, table = self._evaluator.structure, self._table
        states, noise = (
            table[structure.state_row : structure.density_row],
            table[structure.noise_row :],
        )
        seen = [k for k, share in enumerate(self._weigher.shares) if share.observed]
        for time, observation in enumerate(y):
            check_stop()
            for block in self.blocks:
                # Parents come out sorted, so unless they are shuffled the blocks would be in step.
                block.deal(time, self._generator.permutation(table.shape[1]), table, noise)
            self._call(MOVE, time, states)
            log_weights = np.zeros((len(self.blocks), table.shape[1]))
            if not np.isnan(observation).all():
                self._evaluator.block[-1, : len(observation)] = observation
                self._call(WEIGH, time, noise[: len(seen)])
                log_weights[seen] = noise[: len(seen)]
            found = np.empty((len(self.blocks), 2))
            for block, own, row in zip(self.blocks, log_weights, found, strict=True):
                block.cloud.particles[0] = states[block.components]
                row[:] = normalise(own, block.cloud.weights)
            yield found
