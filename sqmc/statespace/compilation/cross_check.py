"""The net under the compiler: compiled loops must agree with plain Python on real particles.

A small bootstrap filter runs through the series on the compiled loops, and at each step Python
repeats their work for a few of its particles. A loop that disagrees goes to the array path. A
comparison that is passed is noted on disk, and not made again for the same code and numbers.
"""

import hashlib
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler import calling
from sqmc.compiler.calling import GUIDE, MOVE, WEIGH
from sqmc.compiler.digest import digest
from sqmc.compiler.generation import store
from sqmc.compiler.guards import OVERFLOW
from sqmc.compiler.locks import global_compiler_lock
from sqmc.interrupts import check_stop
from sqmc.statespace.compilation.array_loops import LOOP_TYPE, ArrayLoops
from sqmc.statespace.compilation.compiled_loops import block_stride
from sqmc.statespace.compilation.program import Program, covariates_of
from sqmc.wording import at_step

_N_PARTICLES = 32
# Python's work is about one unit for each random number of each particle that it repeats. This
# many take a few tenths of a second, and a longer series is sampled.
_BUDGET = 2048
_LEAST_STEPS = 16
_MOST_REPEATED = 3
# How far to go when there are neither observations nor covariates.
_UNOBSERVED_STEPS = 64
# New covariates, lengths and whole numbers can reach new branches, so they are checked too. But a
# study of a thousand series should not pay a thousand times.
_MAX_OCCASIONS = 4
# Far above the rounding of either path, even with constants in single precision.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-6, 1e-10
# Chaos or cancellation magnifies rounding. So a gap does not count if Python disagrees with itself
# when its inputs change by this share.
_NUDGE = 1e-11
# Below this log density, one path may have underflowed where the other has not.
_UNDERFLOW = -700.0


def _steps_to_visit(n_steps: int, limit: int, columns: list[FloatArray]) -> list[int]:
    """Return every step, or the first, the last, a scatter, and each column's unusual ones."""
    if n_steps <= limit:
        return list(range(n_steps))
    unusual = []
    for column in columns:
        changes = np.flatnonzero(column != column[0])
        unusual += [column.argmin(), column.argmax(), *changes[:1], *changes[-1:]]
    quarter = limit // 4
    scatter = np.random.default_rng(0).integers(n_steps, size=2 * quarter)
    return sorted(map(int, {*range(quarter), n_steps - 1, *scatter, *unusual[:quarter]}))


class _Comparison:
    """One pass through a series, in a block of its own."""

    def __init__(self, program: Program, loops: list[int]) -> None:
        self.program, self.structure = program, program.structure
        self.unrefuted = set(loops)
        self.block = np.zeros((self.structure.n_rows, block_stride(self.structure)))
        self.columns = self.block[:-1, :_N_PARTICLES]
        self.frame = program.new_frame(self.block, _N_PARTICLES)
        self.python = ArrayLoops(program.view, self.structure, self.frame, self.block)
        self.order = [MOVE, WEIGH, *(loop for loop in loops if loop not in (MOVE, WEIGH))]
        self.compiled = {loop: LOOP_TYPE(program.loops.addresses[loop] or 0) for loop in self.order}
        self.generator = np.random.default_rng(0)
        self.n_repeated = 1

    def run(self) -> None:
        structure, y = self.structure, self.program.series
        covariates = list(covariates_of(self.program.model).values())
        n_steps = min(map(len, covariates if y is None else [y]), default=_UNOBSERVED_STEPS)
        tables = covariates if y is None else [*covariates, np.nan_to_num(y)]
        columns = [one for table in tables for one in table[:n_steps].reshape(n_steps, -1).T]
        limit = max(_BUDGET // (structure.n_uniforms + structure.n_observed - 1), _LEAST_STEPS)
        self.n_repeated = min(max(limit // (4 * n_steps), 1), _MOST_REPEATED)
        for time in _steps_to_visit(n_steps, limit, columns):
            check_stop()
            self.block[-1, : structure.n_observed] = 1.0 if y is None else y[time]
            self._step(time)
            if not self.unrefuted or self.program.failure() is not None:
                return

    def _step(self, time: int) -> None:
        structure, columns = self.structure, self.columns
        states = slice(structure.state_row, structure.density_row)
        present = ~np.isnan(self.block[-1, : structure.n_observed])
        moved, log_weights = columns[: structure.dimension].copy(), np.zeros(_N_PARTICLES)
        for loop in self.order:
            if (loop == WEIGH and not present.any()) or (loop == GUIDE and not present.all()):
                continue
            normal = loop == MOVE and (structure.normal_move if time else structure.normal_start)
            draw = self.generator.standard_normal if normal else self.generator.random
            columns[structure.noise_row :] = draw(columns[structure.noise_row :].shape)
            columns[states] = moved
            finished = self._compare(loop, time)
            if loop == MOVE and not (finished and np.isfinite(columns[states]).all()):
                return  # The parents serve again at the next step.
            if loop == MOVE:
                moved = columns[states].copy()
            elif loop == WEIGH and finished and self.program.series is not None:
                log_weights = columns[structure.density_row].copy()
        totals = np.exp(log_weights - log_weights.max()).cumsum()
        if np.isfinite(totals[-1]):
            moved = moved[:, totals.searchsorted(totals[-1] * self.generator.random(_N_PARTICLES))]
        columns[: structure.dimension] = moved

    def _compare(self, loop: int, time: int) -> bool:
        """Run a compiled loop, reject it if Python disagrees, and return whether it finished."""
        inputs, frame = self.columns.copy(), self.frame
        frame[calling.TIME], frame[calling.COUNT], frame[calling.DONE] = time, _N_PARTICLES, 0
        self.compiled[loop](frame.ctypes.data)
        finished = bool(frame[calling.DONE])
        if loop not in self.unrefuted:
            return finished
        reason = None
        if not finished and self._python_finishes(loop, time, inputs):
            reason = f"{at_step(time)} {OVERFLOW}"
        elif finished:
            for i in range(self.n_repeated):
                reason = reason or self._difference(loop, time, inputs[:, i], self.columns[:, i])
        if reason is not None:
            self.program.reject(loop, reason)
            self.unrefuted.remove(loop)
        return finished

    def _python_finishes(self, loop: int, time: int, inputs: FloatArray) -> bool:
        try:
            with np.errstate(over="raise"):  # NumPy's own integers wrap, which is no better.
                for column in inputs.T:
                    self.python.evaluate(loop, time, column)
        except Exception:
            return False
        return True

    def _difference(self, loop: int, time: int, inputs: Any, outputs: Any) -> str | None:
        """Say how Python's results for one particle differ from the compiled ones, if they do."""
        try:
            for row, value in self.python.evaluate(loop, time, inputs).items():
                plain, compiled = float(value), float(outputs[row])
                # The state is the model's own draw, so Python can only have rounded an atom away.
                if self._agree(row, plain, compiled) or (
                    loop == calling.DENSITY and plain == -np.inf
                ):
                    continue
                nudged = np.where(inputs == np.floor(inputs), inputs, inputs * (1 + _NUDGE))
                if self._agree(row, plain, float(self.python.evaluate(loop, time, nudged)[row])):
                    return (
                        f"{at_step(time)} Python gives {plain:.7g} and compiled code {compiled:.7g}"
                    )
        except (ArithmeticError, ValueError):
            pass  # Python's floats raise where IEEE arithmetic gives infinity or NaN.
        except Exception as error:
            return f"{at_step(time)} Python raises {error!r} and compiled code does not"
        return None

    def _agree(self, row: int, plain: float, compiled: float) -> bool:
        if plain == compiled or (plain != plain and compiled != compiled):
            return True
        if row == self.structure.density_row and -np.inf in (plain, compiled):
            return plain < _UNDERFLOW and compiled < _UNDERFLOW
        size = min(abs(plain), abs(compiled))
        return abs(plain - compiled) <= _RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE


def _is_due(program: Program, loop: int) -> bool:
    done = program.loops.checked.get(loop)
    if not done:
        return True
    return (
        program.series is not None and program.occasion not in done and len(done) < _MAX_OCCASIONS
    )


def _verdict_key(program: Program, loops: list[int]) -> str | None:
    """Return the name under which the disk cache notes that this very comparison was passed."""
    keys = [program.loops.code[loop].key for loop in (MOVE, WEIGH, *loops)]
    numbers = hashlib.sha256(program.parameters.tobytes())
    numbers.update(b"" if program.series is None else program.series.tobytes())
    try:
        python = digest(program.scope.code, program.model)[0]
    except Exception:  # It reaches something that has no lasting description.
        return None
    return (
        None if None in keys else store.key_of(repr((keys, python, numbers.digest())), [__name__])
    )


def cross_check(program: Program, loops: Collection[int]) -> None:
    """Compare with Python those of these loops that are new, or new to the program's series."""
    if not any(_is_due(program, loop) for loop in loops) or program.failure(loops) is not None:
        return
    if program.recent_rows:  # Its covariates have yet to arrive.
        return
    # Other threads wait for the verdict, as they wait for the compiler.
    with global_compiler_lock, np.errstate(all="ignore"):
        due = [loop for loop in loops if _is_due(program, loop)]
        if due and program.failure(due) is None:
            if store.load(key := _verdict_key(program, due)) is None:
                _Comparison(program, due).run()
                if not program.loops.rejected:
                    store.save(key, b"agreed")
            for loop in due:
                program.loops.checked.setdefault(loop, set()).add(program.occasion)


def cross_check_on(program: Program, y: FloatArray) -> None:
    """Check the loops that every filter needs on observations (T, k), and keep them for others."""
    program.series = y
    if len(program.loops.checked.get(MOVE, ())) < _MAX_OCCASIONS:
        whole = [value for value in program.scope.data.values() if isinstance(value, int)]
        checksums = [zlib.crc32(rows.tobytes()) for rows in covariates_of(program.model).values()]
        program.occasion = (len(y), *whole, *checksums)
    cross_check(program, (MOVE, WEIGH))
