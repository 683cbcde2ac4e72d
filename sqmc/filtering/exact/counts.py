"""The forward algorithm for small counts that discrete draws move, in one series or in many.

The states are those that can be reached within a box. A side of it is *open* if some move passes
it. The box grows until, given the data, less than `LOST` of the probability has either left it or
come near an open side. Units whose moves read the same numbers share their matrices.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import (
    PARAMETERS,
    WEIGH,
    WIDTH,
    Frame,
    Rows,
    call_loop,
    copy,
    load_observation,
)
from sqmc.compiler.jit import kernel, lean_kernel
from sqmc.interrupts import check_stop
from sqmc.kernels.dense import add_multiple
from sqmc.kernels.weights import normalise
from sqmc.statespace.compilation.analysis.enumeration import Enumerator, Reach, Ways, enumerators
from sqmc.statespace.compilation.analysis.rewriting import NotSummableError
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program

Integers = NDArray[np.int64]
LOST = 1e-10
#: Past these a particle filter costs less: the states, the points of their box, the ways that are
#: listed for each unit, and the numbers in all the matrices or all the densities.
_MOST_STATES, _MOST_POINTS, _MOST_WAYS, _MOST_ENTRIES = 1024, 2**18, 2**22, 2**24
#: An open side moves out by this share of the box and this many values. Within the last share of
#: it, or on it, a state is near it.
_GROWTH, _LEAST_GROWTH, _NEAR = 0.5, 8, 0.05


class Units(NamedTuple):
    """Series laid end to end, with the fields that a `Stack` has."""

    program: Program
    y: FloatArray
    edges: Integers
    parameters: FloatArray
    starts: Integers

    @classmethod
    def alone(cls, program: Program, y: FloatArray) -> "Units":
        return cls(program, y, np.array([0, len(y)]), program.parameters, np.zeros(1, np.int64))


class Cut(NamedTuple):
    """What a sum at other parameters starts from."""

    #: (2, d): the least and greatest values.
    limits: FloatArray
    #: The observations, and a number for each row that equal rows share.
    y: FloatArray
    kinds: Integers
    #: The chain within the limits and which of them are open, under all that its moves have read.
    known: dict[bytes, tuple["Chain", NDArray[np.bool_]]]


class Chain(NamedTuple):
    """The n states, (d, n), and their moves. A row is NaN if the model is illegal there."""

    states: FloatArray
    #: (G, n) and (H, n, n), and which of them each row of y has: one of the first at step 0.
    firsts: FloatArray
    matrices: FloatArray
    which: Integers
    #: (n,): 0 for a state that is near an open side, and otherwise 1.
    inner: FloatArray


class Counted(NamedTuple):
    """For each row of y, the log-likelihood's increment and, if they were kept, the masses."""

    increments: FloatArray
    masses: FloatArray
    chain: Chain
    cut: Cut


def _numbered(*keys: Integers) -> tuple[Integers, Integers]:
    """Return the first place of each distinct combination of some keys, and each place's number."""
    code = np.ravel_multi_index(keys, [key.max(initial=0) + 1 for key in keys])
    _, places, numbers = np.unique(code, return_index=True, return_inverse=True)
    return places, numbers


def _kinds(table: FloatArray) -> Integers:
    """Return a number for each row, which equal rows share."""
    rows = np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel()
    return np.unique(rows, return_inverse=True)[1]


class _Layout:
    """Which unit and step each row of y belongs to."""

    def __init__(self, units: Units) -> None:
        self.units, lengths = units, np.diff(units.edges)
        self.unit = np.arange(len(lengths)).repeat(lengths)
        self.time = np.arange(len(units.y)) - units.edges[self.unit]

    def keys(self, reach: Reach) -> tuple[Integers, Integers]:
        """Return two numbers for each row, which rows share if some nodes read the same in them."""
        kinds = starts = self.units.starts
        if reach.places is not None and starts.any():
            values = self.units.parameters[starts[:, None] + np.array(reach.places, np.int64)]
            kinds = _kinds(values) if reach.places else 0 * starts
        return kinds[self.unit], self.time * reach.reads_time

    def parameters(self, row: int) -> FloatArray:
        return self.units.parameters[self.units.starts[self.unit[row]] :]


class _Explorer:
    """Finds the states within boxes, and the ways between them."""

    def __init__(self, layout: _Layout, passes: tuple[Enumerator, Enumerator]) -> None:
        self.layout, self.passes, self.which = layout, passes, np.zeros(len(layout.time), np.int64)
        self.examples = []
        for own, chosen in zip(passes, (layout.time == 0, layout.time > 0), strict=True):
            places, self.which[chosen] = _numbered(*(key[chosen] for key in layout.keys(own.reach)))
            self.examples.append(np.flatnonzero(chosen)[places])
        self.left = _MOST_WAYS * min(math.isqrt(len(layout.units.starts)), 4)

    def ways(self, row: int, states: FloatArray, span: float) -> Ways:
        check_stop()
        time, layout = int(self.layout.time[row]), self.layout
        given = layout.units.program, layout.parameters(row), time, states, span, self.left
        found = self.passes[min(time, 1)].ways(*given)
        self.left -= len(found.sources) + _MOST_STATES  # Each call has a cost of its own.
        return found

    def inputs(self) -> bytes:
        """Return all the numbers that the moves read, after what names their code."""
        units, places = self.layout.units, [own.reach.places for own in self.passes]
        if places[0] is None or places[1] is None:
            return self.passes[1].name + units.parameters.tobytes()
        read = units.starts[:, None] + np.array(places[0] + places[1], np.int64)
        return self.passes[1].name + units.parameters[read].tobytes()

    def first_limits(self) -> FloatArray:
        nowhere = np.zeros((self.passes[0].size, 1))
        _, ends, log_masses = self.ways(self.examples[0][0], nowhere, 0.0)
        ends = ends[:, log_masses > -np.inf]
        if not (ends == np.floor(ends)).all():
            raise NotSummableError("its states are not whole")
        return np.array([ends.min(axis=1), ends.max(axis=1)])

    def chain(self, limits: FloatArray) -> tuple[Chain, NDArray[np.bool_]]:
        """Return the chain within some limits, and which of those are open, (2, d)."""
        sides, is_open = limits[1] - limits[0] + 1, np.zeros(limits.shape, bool)
        if sides.prod() > _MOST_POINTS:
            raise NotSummableError("its counts are too large")
        shape, outside = sides.astype(np.intp), int(sides.prod())
        strides = np.append(shape[:0:-1].cumprod()[::-1], 1).astype(float)

        def follow(row: int, states: FloatArray) -> tuple[Integers, Integers, FloatArray]:
            """Return each way's source, its point or else one past the last, and its mass."""
            sources, ends, log_masses = self.ways(row, states, sides.max() - 1)
            masses = np.exp(log_masses)
            low, high = (ends < limits[0, :, None]), (ends > limits[1, :, None])
            is_open[:] |= [(side & (masses > 0)).any(axis=1) for side in (low, high)]
            is_whole = (ends == np.floor(ends)).all(axis=0)
            masses[~is_whole & (masses != 0)] = np.nan
            kept = is_whole & ~(low | high).any(axis=0) & (masses > 0)
            points = np.where(kept, strides @ (ends - limits[0, :, None]), outside)
            return sources, points.astype(np.intp), masses

        def states_at(points: Integers) -> FloatArray:
            return np.array(np.unravel_index(points, shape)) + limits[0, :, None]

        firsts = [follow(row, np.zeros((len(shape), 1))) for row in self.examples[0]]
        moves: list[list[tuple[Integers, Integers, FloatArray]]] = [[] for _ in self.examples[1]]
        # Each point's place among the states, which are numbered as they are found.
        places, points, latest = np.full(outside + 1, -1), np.zeros(0, np.intp), firsts
        while latest:
            is_new = np.zeros(outside + 1, bool)
            for _, reached, _ in latest:
                is_new[reached] = True
            new = np.flatnonzero((is_new & (places < 0))[:-1])
            places[new], n_before = len(points) + np.arange(len(new)), len(points)
            n = len(points := np.concatenate([points, new]))
            if n > _MOST_STATES or n * n * len(moves) > _MOST_ENTRIES:
                raise NotSummableError("its counts are too large")
            latest = [follow(row, states_at(new)) for row in self.examples[1] if new.size]
            for own, (sources, reached, masses) in zip(moves, latest, strict=False):
                own.append((sources + n_before, reached, masses))
        places[-1] = n = len(points)

        def table(parts: list[tuple[Integers, Integers, FloatArray]], n_rows: int) -> FloatArray:
            counted = (
                np.bincount(s * (n + 1) + places[p], m, n_rows * (n + 1)) for s, p, m in parts
            )
            total = np.reshape(sum(counted), (n_rows, n + 1))
            return total[:, :n] + 0 * total[:, n:]

        states, margin = states_at(points), np.floor(_NEAR * sides)[:, None]
        near = np.abs(states - limits[:, :, None]) <= margin
        return Chain(
            states,
            np.array([table([one], 1)[0] for one in firsts]),
            np.array([table(own, n) for own in moves]).reshape(-1, n, n),
            self.which,
            1.0 - (near & is_open[:, :, None]).any(axis=(0, 1)),
        ), is_open


@lean_kernel
def _weigh(
    frame: Frame,
    rows: Rows,
    states: FloatArray,
    y: FloatArray,
    times: Integers,
    addresses: Integers,
    densities: FloatArray,
) -> bool:
    """Set each observation's log density at each state, with the parameters at its address."""
    for i in range(len(y)):
        frame[PARAMETERS] = addresses[i]
        for first in range(0, states.shape[1] * (load_observation(rows, y[i]) > 0), frame[WIDTH]):
            count = min(frame[WIDTH], states.shape[1] - first)
            for j in range(len(states)):
                copy(states[j, first:], rows.states[j], count)
            if not call_loop(frame, WEIGH, times[i], count):
                return False
            copy(rows.log_density, densities[i, first:], count)
    return True


@kernel
def _forward(
    chain: Chain,
    edges: Integers,
    densities: FloatArray,
    kinds: Integers,
    increments: FloatArray,
    masses: FloatArray,
) -> float:
    """Fill the increments and any masses. Return the most that a unit has lost, or NaN."""
    n, worst = chain.states.shape[1], 0.0
    scaled, levels, is_legal = (
        np.empty(densities.shape),
        np.empty(len(densities)),
        densities < np.inf,
    )
    for i in range(len(densities)):
        logs = np.where(is_legal[i], densities[i], -np.inf)
        levels[i] = normalise(logs, scaled[i])[0] - np.log(scaled[i].mean())
    # The second row has only the paths that have never been near an open side.
    before, after = np.empty((2, n)), np.empty((2, n))
    for unit in range(len(edges) - 1):
        escaped = 0.0
        for row in range(edges[unit], edges[unit + 1]):
            after[:] = 0.0
            if row == edges[unit]:
                copy(chain.firsts[chain.which[row]], after[0], n)
                copy(after[0], after[1], n)
            for i in range(n if row > edges[unit] else 0):
                if before[0, i] > 0:
                    add_multiple(before[0, i], chain.matrices[chain.which[row], i], after[0], n)
                    add_multiple(before[1, i], chain.matrices[chain.which[row], i], after[1], n)
            own, legal, kept, total = scaled[kinds[row]], is_legal[kinds[row]], 0.0, 0.0
            for i in range(n):
                kept += after[0, i] if legal[i] or after[0, i] == 0 else math.nan
                total += after[0, i] * own[i]
            if kept != kept or not total > 0 or levels[kinds[row]] == -math.inf:
                return math.nan if kept != kept else 1.0
            escaped, increments[row] = escaped + 1 - kept, math.log(total) + levels[kinds[row]]
            for i in range(n):
                before[0, i] = after[0, i] * own[i] / total
                before[1, i] = after[1, i] * own[i] / total * chain.inner[i]
            if len(masses):
                copy(before[0], masses[row], n)
        n_steps = edges[unit + 1] - edges[unit]  # Each step's rounding is no loss.
        worst = max(worst, escaped + 1 - before[1].sum() - n_steps * 1e-13)
    return worst


def sum_over_counts(units: Units, earlier: Cut | None, keep: bool = False) -> Counted | None:
    """Filter every unit. Return None if the model has no such sum, or the data are impossible."""
    program = units.program
    if program.structure.sees_previous or (passes := enumerators(program)) is None:
        return None
    try:
        return _sum(units, _Explorer(_Layout(units), passes), earlier, keep)
    except NotSummableError:
        return None


def _sum(units: Units, explorer: _Explorer, earlier: Cut | None, keep: bool) -> Counted | None:
    program, y, layout = units.program, units.y, explorer.layout
    cut = earlier or Cut(explorer.first_limits(), y[:0], np.zeros(0, np.int64), {})
    cut = cut if cut.y is y else cut._replace(y=y, kinds=_kinds(y), known={})
    weigh = program.loops.recording.passes[WEIGH]["first"]
    reach = Reach.of([*weigh.rows.values(), weigh.failure])
    rows, kinds = _numbered(cut.kinds, *layout.keys(reach))
    addresses = units.parameters.ctypes.data + 8 * units.starts[layout.unit[rows]]
    evaluator = Evaluator(program, (WEIGH,), 1)
    key = explorer.inputs()
    while True:
        chain, is_open = found = cut.known.get(key) or explorer.chain(cut.limits)
        n = chain.states.shape[1]
        if n * (len(y) if keep else len(rows)) > _MOST_ENTRIES:
            return None
        densities, increments, masses = (
            np.zeros((len(rows), n)),
            np.empty(len(y)),
            np.empty((len(y) * keep, n)),
        )
        model = evaluator.frame, evaluator.rows
        if not _weigh(*model, chain.states, y[rows], layout.time[rows], addresses, densities):
            return None
        lost = _forward(chain, units.edges, densities, kinds, increments, masses)
        if lost < LOST:
            return Counted(increments, masses, chain, cut._replace(known={key: found}))
        if math.isnan(lost) or not is_open.any():
            return None
        growth = np.maximum(np.floor(_GROWTH * np.ptp(cut.limits, axis=0)), _LEAST_GROWTH)
        cut = cut._replace(limits=cut.limits + is_open * growth * [[-1], [1]], known={})
