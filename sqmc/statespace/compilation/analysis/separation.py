"""Shares a graph's random numbers, observations and log densities out among sets of components."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqmc.compiler.calling import MOVE, OBSERVE
from sqmc.compiler.graph import FLOAT, Graph, Node, ordered, split_offset
from sqmc.statespace.compilation.analysis.dependence import members, union
from sqmc.statespace.compilation.analysis.facts import Reading
from sqmc.statespace.compilation.analysis.rewriting import substitute
from sqmc.statespace.compilation.recording import Recording

Sets: TypeAlias = Sequence[Sequence[int]]


class Share(NamedTuple):
    """What one set of components uses, by position."""

    components: tuple[int, ...]
    #: Among the random numbers of ``initial``, and those of one call of the method that moves.
    start_noise: tuple[int, ...]
    move_noise: tuple[int, ...]
    #: Among an observation's entries, and the random numbers that draw one.
    observed: tuple[int, ...]
    observing_noise: tuple[int, ...]


def _mask(positions: Sequence[int]) -> int:
    return sum(1 << i for i in positions)


def _reads(recording: Recording, reading: Reading, loop: int, name: str) -> list[tuple[int, int]]:
    """Return the components and the random numbers that each result of a pass reads, as masks."""
    structure = recording.structure
    if (own := recording.passes[loop].get(name)) is None:
        return []
    reader, results = reading.readers[loop, name], []
    places = {
        reader.of(node).reads: split_offset(node.operands[0])[1] - structure.noise_row
        for node in ordered(own.rows.values(), lambda node: reader.of(node).reads)
        if node.op == "row"
    }
    for row, node in own.rows.items():
        reads = reader.of(node).reads
        noise = [places.get(1 << i, -1) for i in members(reads & ~reader.states)]
        if row != structure.density_row:
            results.append((reads & reader.states, _mask([i for i in noise if i >= 0])))
    return results


def shares_of(recording: Recording, reading: Reading, sets: Sets) -> list[Share]:
    """Return each set's share. It raises `ValueError` if an observation belongs to several.

    A random number that several sets read goes to the first.
    """
    structure, masks = recording.structure, list(map(_mask, sets))
    if OBSERVE not in recording.passes:
        raise ValueError("its observation's law has no quantiles that can be compiled")

    def noise_of(names: tuple[str, ...], count: int) -> list[tuple[int, ...]]:
        passes = [own for name in names if (own := _reads(recording, reading, MOVE, name))]
        taken, found = 0, []
        for components in sets:
            read = union(own[i][1] for own in passes for i in components) & (1 << count) - 1
            found.append(tuple(members(read & ~taken)))
            taken |= read
        return found

    seen = [
        own for name in ("first", "later") if (own := _reads(recording, reading, OBSERVE, name))
    ]
    states, noise = (
        [union(own[j][k] for own in seen) for j in range(len(seen[0]))] for k in (0, 1)
    )
    owners = []
    for j, drawn in enumerate(noise):
        # Entries that share noise are correlated, so they must be weighed together.
        read = union(states[i] for i, other in enumerate(noise) if i == j or other & drawn)
        found = [k for k, mask in enumerate(masks) if mask & read]
        if len(found) > 1:
            raise ValueError(
                f"entry {j} of its observation depends on the sets at positions {found[0]} and "
                f"{found[1]}, or is correlated with entries that do"
            )
        owners.append(found[0] if found else 0)
    observed = [tuple(np.flatnonzero(np.equal(owners, k)).tolist()) for k in range(len(sets))]
    return list(
        map(
            Share,
            map(tuple, sets),
            noise_of(("first",), structure.n_start_noise),
            noise_of(("later", "repeated"), structure.n_move_noise),
            observed,
            [tuple(members(union(noise[j] for j in own))) for own in observed],
        )
    )


def joined_by(operation: str, node: Node) -> list[Node]:
    """Return the terms that a tree of one operation combines."""
    terms, pending = [], [node]
    while pending:
        if (node := pending.pop()).op == operation:
            pending += node.operands[::-1]
        else:
            terms.append(node)
    return terms


def marginals(graph: Graph, density: Node, place: Callable[[Node], Any], sets: Sets) -> list[Node]:
    """Return the log density of each set of a vector's entries, from that of the whole.

    ``place`` gives the position of a node that reads an entry, and otherwise None. Laws leave out
    an entry that is NaN, so each term of the sum goes to the sets that it reads, without the rest.
    """
    owners = {position: k for k, own in enumerate(sets) for position in own}
    sums, missing = [graph.constant(0.0)] * len(sets), graph.constant(np.nan)
    for term in joined_by("add", density):
        entries = {node: owners[place(node)] for node in ordered([term]) if place(node) is not None}
        for k in sorted({*entries.values()}) or [0]:
            others = {node: missing for node, owner in entries.items() if owner != k}
            sums[k] = graph.apply("add", FLOAT, sums[k], *substitute(graph, [term], others))
    return sums


def observed_place(node: Node) -> int | None:
    """Return the entry of the observation that a node reads, if it reads one."""
    return int(node.operands[0].detail) if node.op == "observed" else None
