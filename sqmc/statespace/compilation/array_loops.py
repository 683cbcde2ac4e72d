"""Runs a model's loops in Python on whole arrays, for models that cannot be compiled."""

import collections
import ctypes
import functools
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler import calling
from sqmc.distributions.vectors import on_particles
from sqmc.errors import ModelError
from sqmc.statespace.compilation.loops import LOOPS, Inputs, Outputs, further_pass, most_passes
from sqmc.statespace.compilation.mixing import could_mix, witnesses
from sqmc.statespace.compilation.particle_arrays import Batch
from sqmc.statespace.compilation.quick_scipy import with_quick_scipy
from sqmc.statespace.compilation.uniforms import on_rows
from sqmc.statespace.structure import Structure

#: The C type of a loop, which takes the address of a frame.
LOOP_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# Results closer than this, as a share of their size, differ by rounding alone.
_ROUNDING = 1e-9
# So do those closer than this share of the largest result, or of 1 if that is less.
_CANCELLATION = 1e-13
# Checking a call triples its cost. For code that should be unable to mix particles, only the first
# few calls of a loop are checked, and then one in so many.
_FIRST_CHECKS, _CHECK_INTERVAL = 3, 64


def _close(first: FloatArray, second: FloatArray) -> bool:
    same = first == second
    if same.all():
        return True
    size = np.minimum(abs(first), abs(second))
    largest = np.fmin(np.fmax.reduce(size, axis=1, keepdims=True), 1.0)
    same |= abs(first - second) <= _ROUNDING * size + _CANCELLATION * largest
    return bool((same | (np.isnan(first) & np.isnan(second))).all())


class ArrayLoops:
    """Evaluates a model's loops on one block."""

    def __init__(self, model: Any, structure: Structure, frame: Any, block: FloatArray) -> None:
        self.model, self.structure, self.frame, self.block = model, structure, frame, block
        #: The exception that made the latest call fail.
        self.error: BaseException | None = None
        #: The loops, each with whether it is the first step, that must take single particles.
        self._one_by_one: set[tuple[int, bool]] = set()
        self._n_calls: collections.Counter[int] = collections.Counter()
        self._methods: dict[str, Any] = {}
        self._sizes = {1, structure.dimension, structure.n_observed}
        self._sizes |= {structure.n_move_noise, structure.n_start_noise}
        for value in vars(model).values():
            self._sizes.update(getattr(value, "shape", ()))

    @functools.cached_property
    def _could_mix(self) -> bool:
        return could_mix(self.model)

    def callback(self) -> Any:
        """Return a C function that serves the loop named in the frame."""
        server = self._serve()
        next(server)
        return LOOP_TYPE(server.send)

    def _serve(self) -> Generator[None, Any, None]:
        # A generator resumes inside its try block. An ordinary function could take a pending
        # Ctrl-C before entering one, and ctypes would swallow it.
        while True:
            try:
                yield  # Python 3.11 can miss an interrupt in a loop that opens a try block.
                while True:
                    self.run()
                    self.frame[calling.DONE] = 1
                    yield
            except GeneratorExit:
                raise
            except BaseException as error:
                self.error = error

    def run(self) -> None:
        """Run the frame's loop on the block."""
        loop, time, count = self.frame[[calling.LAST_LOOP, calling.TIME, calling.COUNT]].tolist()
        columns = self.block[:, :count]
        with np.errstate(all="ignore"):
            results = None
            if (loop, time == 0) not in self._one_by_one:
                results = self._all_at_once(loop, time, columns)
            if results is None:
                self._one_by_one.add((loop, time == 0))
                each = [self.evaluate(loop, time, column) for column in columns.T]
                results = {row: np.array([one[row] for one in each]) for row in each[0]}
        for row, values in results.items():
            columns[row] = values

    def _all_at_once(self, loop: int, time: int, columns: FloatArray) -> dict[int, Any] | None:
        """Return the results for all particles, or None if they must go one at a time."""
        n_calls, mark = self._n_calls[loop], Batch.last_picked
        self._n_calls[loop] += 1
        try:
            results = self._together(loop, time, columns)
            is_due = n_calls < _FIRST_CHECKS or n_calls % _CHECK_INTERVAL == 0
            if results and (is_due or self._could_mix or Batch.last_picked is not mark):
                return results if self._are_unmixed(loop, time, columns, results) else None
        except Exception:
            # Code such as "if x > 0" needs single numbers. A real fault will be raised again.
            return None
        return results

    def _are_unmixed(
        self, loop: int, time: int, columns: FloatArray, results: dict[int, Any]
    ) -> bool:
        """Whether particles get the same results in other company.

        Code may mix them at one step alone, or for a few particles alone.
        """
        table = np.array(list(results.values()))
        single, group = witnesses(columns[self._rows_read(loop, time)])
        if not _close(table[:, [single]], self._alone(loop, time, columns[:, single])):
            return False
        if not group.size:
            return True
        again = self._together(loop, time, columns[:, group])
        return _close(table[:, group], np.array(list(again.values())))

    def _rows_read(self, loop: int, time: int) -> slice:
        """Return the rows that tell a loop's particles apart."""
        structure = self.structure
        if loop in (calling.MOVE, calling.GUIDE):
            start = 0 if time else structure.noise_row
            return slice(start, start + structure.dimension)
        reads_parents = time and (structure.sees_previous or loop == calling.DENSITY)
        return slice(0 if reads_parents else structure.state_row, structure.density_row)

    def _together(self, loop: int, time: int, columns: FloatArray) -> dict[int, Any]:
        """Return results by row, each (n,), from one call on n columns."""
        count = columns.shape[1]
        while columns.shape[1] in self._sizes:  # Keep the particle axis unlike every other.
            columns = np.column_stack([columns, columns[:, 0]])
        return {
            row: values.reshape(columns.shape[1])[:count]
            if values.size > 1
            else np.full(count, values.item())
            for row, values in self.evaluate(loop, time, columns).items()
        }

    def _alone(self, loop: int, time: int, column: FloatArray) -> FloatArray:
        """Return the results, (rows, 1), of a particle without the others."""
        try:
            results = self.evaluate(loop, time, column)
        except Exception:  # It may be written for arrays only, so give it copies of the one.
            results = self._together(loop, time, column[:, None])
        return np.array(list(results.values())).reshape(len(results), 1)

    def evaluate(self, loop: int, time: int, columns: FloatArray) -> dict[int, Any]:
        """Return results by row, for one column of the block or for many."""
        with on_particles(columns.shape[1] if columns.ndim == 2 else None):
            return self._evaluate(loop, time, columns)

    def _evaluate(self, loop: int, time: int, columns: FloatArray) -> dict[int, Any]:
        structure = self.structure
        inputs = self._inputs(time, columns, structure.noise_row)
        results = self._by_row(LOOPS[loop](self._call, structure, inputs))
        if loop == calling.MOVE and (n_passes := self._count_passes(time)):
            columns = columns.copy()
            noise_row = structure.noise_row + (0 if time else structure.n_start_noise)
            for j in range(n_passes):
                for row, values in results.items():
                    columns[row] = values
                inputs = self._inputs(time, columns, noise_row + j * structure.n_move_noise)
                results = self._by_row(further_pass(self._call, structure, inputs, j))
        return results

    def _count_passes(self, time: int) -> int:
        most = most_passes(self.structure, time == 0)
        if not self.structure.steps.uneven:
            return most
        count = self._call("count_substeps", time)
        if not 0 <= count <= most:
            raise ModelError(
                "An observation's time is missing, or earlier than the one before."
                if not count >= 0
                else f"This gap needs {count:g} substeps, and the model's own times left room for "
                f"{most}. Make the model with times that have a gap as long."
            )
        return int(count)

    def _inputs(self, time: int, columns: FloatArray, noise_row: int) -> Inputs:
        structure = self.structure

        def rows(start: int, shape: tuple[int, ...]) -> Any:
            values = columns[start : start + math.prod(shape)].copy()
            values = values.view(Batch) if columns.ndim == 2 else values
            return values if shape else values[0]

        observed = self.block[-1, : structure.n_observed]
        return Inputs(
            time == 0,
            time,
            lambda: rows(0, structure.state_shape),
            lambda: rows(structure.state_row, structure.state_shape),
            lambda: observed.copy() if structure.observation_shape else observed[0],
            lambda shape: rows(noise_row, shape),
            lambda use: on_rows(use, rows(noise_row, (use.size,))),
            lambda: self.frame[calling.FRAME_SIZE :].view(np.float64),
        )

    def _by_row(self, outputs: Outputs) -> dict[int, Any]:
        results = {}
        for row, values in outputs.items():
            shape = self.structure.shape_at(row)
            parts = zip(range(math.prod(shape)), values if shape else [values], strict=True)
            results.update({row + j: np.asarray(part, dtype=float) for j, part in parts})
        return results

    def _call(self, name: str, *arguments: Any) -> Any:
        if name not in self._methods:
            self._methods[name] = with_quick_scipy(getattr(self.model, name))
        return self._methods[name](*arguments)
