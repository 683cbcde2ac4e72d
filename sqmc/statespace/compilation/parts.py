"""Groups of components that never interact, each as a program of its own.

A part's graph is the whole one's, cut down to the group's results and with its rows renumbered. It
reads the whole model's packed parameters, so every solver takes it for a small model.
"""

import copy
import functools
from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import DENSITY, GUIDE, MOVE, OBSERVE, WEIGH
from sqmc.compiler.graph import FLOAT, ON_PARTICLE, ON_STEP, WHOLE, Node, ordered, split_offset
from sqmc.compiler.locks import global_compiler_lock
from sqmc.errors import ModelError
from sqmc.maths import ndtri
from sqmc.statespace.compilation.analysis.facts import Reading
from sqmc.statespace.compilation.analysis.rewriting import substitute
from sqmc.statespace.compilation.analysis.separation import (
    Share,
    joined_by,
    marginals,
    observed_place,
    shares_of,
)
from sqmc.statespace.compilation.compiled_loops import CompiledLoops
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.compilation.recording import Pass, Recording
from sqmc.statespace.structure import Structure
from sqmc.wording import option

#: Parts must agree with the whole on so many particles, for so many steps.
_N_CHECKED, _N_STEPS = 8, 3


def noise_rows(structure: Structure, share: Share, first: bool) -> list[int]:
    """Return where a share's random numbers lie among those of step 0, or of a later step."""
    start = structure.n_start_noise if first else 0
    n_passes = structure.steps.first if first else structure.steps.most
    rows = [
        start + j * structure.n_move_noise + i for j in range(n_passes) for i in share.move_noise
    ]
    return [*share.start_noise, *rows] if first else rows


def _structure_of(whole: Structure, share: Share) -> Structure:
    size, start, move = len(share.components), whole.start_uniforms, whole.move_uniforms
    start = start and start._replace(size=max(len(share.start_noise), 1))
    move = move and move._replace(size=max(len(share.move_noise), 1))
    n_start, n_move = start.size if start else size, move.size if move else size
    if len(share.start_noise) > n_start or len(share.move_noise) > n_move:
        raise ValueError("a group's law takes the random numbers of another")
    return whole._replace(
        state_shape=(size,),
        observation_shape=(len(share.observed),),
        n_uniforms=whole.steps.most * n_move,
        guided=False,
        guided_start=False,
        start_uniforms=start,
        move_uniforms=move,
        n_start_noise=n_start if whole.n_start_noise else 0,
        log_scale=whole.log_scale and tuple(whole.log_scale[i] for i in share.components),
    )


class _Cutter:
    """Makes one part's passes."""

    def __init__(self, whole: Recording, share: Share) -> None:
        self.whole, self.share, self.graph = whole, share, whole.graph
        self.structure = _structure_of(whole.structure, share)
        sizes = whole.structure.dimension, self.structure.dimension
        self._states = {
            old + k * sizes[0]: new + k * sizes[1]
            for new, old in enumerate(share.components)
            for k in range(2)
        }

    def _leaf(self, node: Node, noise: tuple[int, ...], repeated: bool) -> Node | None:
        """Return what takes the place of a row or an observed entry, or None if it is another's."""
        graph, old, new = self.graph, self.whole.structure, self.structure
        base, position = split_offset(node.operands[0])
        if node.op == "observed":
            own = graph.constant(self.share.observed.index(position), WHOLE)
            return graph.node("observed", (own,), FLOAT, None, ON_STEP)
        if base is None and position < old.density_row:
            if position not in self._states:
                return None
            own = graph.constant(self._states[position], WHOLE)
        else:
            first = [
                self.whole.skipped_noise(one).node if repeated else graph.constant(0, WHOLE)
                for one in (old, new)
            ]
            if base is not split_offset(first[0])[0]:
                raise ValueError("its random numbers are picked by a position that varies")
            if position - old.noise_row not in noise:
                return None
            own = graph.shifted(first[1], new.noise_row + noise.index(position - old.noise_row))
        return graph.node("row", (own,), FLOAT, None, ON_PARTICLE)

    def cut(self, rows: dict[int, Node], checks: list[Node], noise: Any, repeated: bool) -> Pass:
        """Return a pass with these results, and with the checks that concern the part."""
        graph, nodes = self.graph, ordered([*rows.values(), *checks])
        # Another group's value is only ever multiplied by zero, so any harmless number will do.
        given = {
            node: self._leaf(node, noise, repeated) or graph.constant(0.5)
            for node in nodes
            if node.op in ("row", "observed")
        }
        degenerate = [node for node in nodes if node in graph.degenerate]
        found = substitute(graph, [*rows.values(), *checks, *degenerate], given)
        graph.degenerate.update(found[len(rows) + len(checks) :])
        failure = functools.reduce(graph.either, found[len(rows) :][: len(checks)], graph.false)
        return Pass(dict(zip(rows, found, strict=False)), failure)


def _checks_by_part(whole: Recording, failure: Node, shares: list[Share]) -> list[list[Node]]:
    """Give each of a pass's checks to the parts whose components it reads, or else to all."""
    structure, found = whole.structure, [list[Node]() for _ in shares]
    owners = {i: k for k, share in enumerate(shares) for i in share.components}
    watchers = {j: k for k, share in enumerate(shares) for j in share.observed}
    for check in joined_by("or_", failure):
        leaves = [node for node in ordered([check]) if node.op in ("row", "observed")]
        seen = {watchers[j] for node in leaves if (j := observed_place(node)) is not None}
        places = [split_offset(node.operands[0]) for node in leaves if node.op == "row"]
        rows = [i for base, i in places if base is None and i < structure.density_row]
        for k in seen or {owners[i % structure.dimension] for i in rows} or range(len(shares)):
            found[k].append(check)
    return found


def _cut_loops(whole: Recording, shares: list[Share]) -> list[CompiledLoops]:
    old, cutters = whole.structure, [_Cutter(whole, share) for share in shares]
    made: list[dict[int, dict[str, Pass]]] = [{} for _ in shares]

    def state_place(node: Node) -> int | None:
        place = int(node.operands[0].detail) - old.state_row if node.op == "row" else -1
        return place if place >= 0 else None

    for loop in whole.passes.keys() - {GUIDE}:
        for name, own in whole.passes[loop].items():
            checks, densities = _checks_by_part(whole, own.failure, shares), []
            if loop in (WEIGH, DENSITY) and own.rows:
                sets = [one.observed if loop == WEIGH else one.components for one in shares]
                place = observed_place if loop == WEIGH else state_place
                densities = marginals(whole.graph, own.rows[old.density_row], place, sets)
            for k, (cutter, share) in enumerate(zip(cutters, shares, strict=True)):
                new, noise = cutter.structure, share.move_noise
                if densities:
                    rows = {new.density_row: densities[k]}
                elif name == "turns" or not own.rows:
                    rows = own.rows
                elif loop == OBSERVE:
                    drawn = [own.rows[old.noise_row + j] for j in share.observed]
                    rows, noise = dict(enumerate(drawn, new.noise_row)), share.observing_noise
                else:
                    moved = [own.rows[old.state_row + i] for i in share.components]
                    rows = dict(enumerate(moved, new.state_row))
                    noise = share.start_noise if name == "first" else noise
                cut = cutter.cut(rows, checks[k], noise, name == "repeated")
                made[k].setdefault(loop, {})[name] = cut
    parts = []
    for cutter, passes in zip(cutters, made, strict=True):
        recording = copy.copy(whole)
        recording.structure, recording.passes = cutter.structure, passes
        parts.append(CompiledLoops(recording, cutter.structure))
        parts[-1].compile(MOVE)
        parts[-1].compile(WEIGH)
        # The whole has been compared with Python, and the parts are compared with the whole.
        parts[-1].checked = {loop: {None} for loop in passes}
    return parts


class Part(Program):
    """One group of a program's components, with the entries of the observation that see it."""

    def __init__(self, whole: Program, position: int, share: Share, loops: CompiledLoops) -> None:
        vars(self).update(vars(whole), loops=loops, structure=loops.structure, series=None)
        vars(self).pop("view", None)
        self.whole, self.position, self.share = whole, position, share

    def __reduce__(self) -> tuple[Any, ...]:
        return _part_at, (self.whole, self.position)

    @property
    def is_current(self) -> bool:
        return True

    @property
    def view(self) -> NoReturn:
        raise ModelError(
            f"{type(self.model).__name__} fails in the components {self.share.components}, which "
            f"were being filtered by themselves. To see why, use {option('proposal', 'bootstrap')}."
        )

    def addresses(self, loops: Collection[int]) -> dict[int, Any] | None:
        """Return the compiled loops' addresses. A part has no form in Python to fall back on."""
        if reason := self.failure(loops):
            raise ValueError(reason)
        return super().addresses(loops)


def _agree(whole: Program, parts: list[Part]) -> bool:
    """Whether the parts move a few particles as the whole does, and share out their densities."""
    structure, generator = whole.structure, np.random.default_rng(0)
    loops = [MOVE, WEIGH, *[DENSITY] * (not structure.simulator and not whole.failure([DENSITY]))]
    own, *others = (Evaluator(one, loops, _N_CHECKED) for one in (whole, *parts))
    state: FloatArray = np.zeros((structure.dimension, _N_CHECKED))
    series = np.ones((1, structure.n_observed)) if whole.series is None else whole.series
    for time, y in enumerate(series[:_N_STEPS]):
        noise = generator.uniform(0.01, 0.99, (structure.n_noise, _N_CHECKED))
        noise = (
            ndtri(noise) if (structure.normal_move if time else structure.normal_start) else noise
        )
        previous, state = state, own.draw(MOVE, time, previous=state, noise=noise)
        excess = {
            loop: own.evaluate(loop, time, previous=previous, state=state, y=y)[
                structure.density_row
            ]
            for loop in loops[1:]
        }
        sums = dict.fromkeys(excess, np.zeros(_N_CHECKED))
        for part, other in zip(parts, others, strict=True):
            share, new, kept = part.share, part.structure, list(part.share.components)
            padded = share._replace(
                start_noise=(*share.start_noise, *[0] * new.n_start_noise)[: new.n_start_noise],
                move_noise=(*share.move_noise, *[0] * new.n_move_noise)[: new.n_move_noise],
            )
            rows = noise_rows(structure, padded, time == 0)
            moved = other.draw(MOVE, time, previous=previous[kept], noise=noise[rows])
            if not np.allclose(moved, state[kept], rtol=1e-9, atol=1e-12):
                return False
            given = {"previous": previous[kept], "state": state[kept], "y": y[list(share.observed)]}
            for loop in sums:
                sums[loop] = sums[loop] + other.evaluate(loop, time, **given)[new.density_row]
        if not np.allclose([*sums.values()], [*excess.values()], equal_nan=True):
            return False
    return True


def _observed_groups(recording: Recording, reading: Reading) -> list[Share]:
    """Return the groups' shares, with any that are never observed joined to one that is."""
    shares = shares_of(recording, reading, reading.facts.groups)
    sets = [one.components for one in shares if one.observed]
    unseen = [i for one in shares if not one.observed for i in one.components]
    return shares_of(recording, reading, [sorted([*sets[0], *unseen]), *sets[1:]])


def parts_of(program: Program) -> list[Part]:
    """Return a program's parts at its present parameters, or nothing if it has only one."""
    if not program.compiles or program.structure.diffuse or isinstance(program, Part):
        return []
    recording, reading = program.loops.recording, program.loops.fact_finder.read(program.parameters)
    if len(reading.facts.groups) == 1:
        return []

    def parts() -> list[Part]:
        return [Part(program, k, *one) for k, one in enumerate(reading.derived["parts"])]

    with global_compiler_lock:
        if "parts" not in reading.derived:
            reading.derived["parts"], holds = [], False
            try:
                if len(shares := _observed_groups(recording, reading)) > 1:
                    loops = _cut_loops(recording, shares)
                    reading.derived["parts"] = list(zip(shares, loops, strict=True))
                    holds = _agree(program, parts())
            finally:
                reading.derived["parts"] *= holds
        return parts()


def _part_at(whole: Program, position: int) -> Part:
    return parts_of(whole)[position]
