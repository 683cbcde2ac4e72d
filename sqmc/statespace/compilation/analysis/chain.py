"""Turns derivatives in a program's packed parameters into those in its model's fields.

A field that is packed as it stands has its derivative read off. What Python works out from a field,
in a property, in ``__post_init__`` or with SciPy, is chained by differences.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.statespace.compilation.analysis.derivatives import NotDifferentiableError
from sqmc.statespace.compilation.program import Program, covariates_of
from sqmc.statespace.compilation.record import head_size
from sqmc.statespace.parameters import Declaration, declaration_of

#: The step of a difference, as a share of a parameter's size or of its way to a bound. It is
#: one-sided, which halves the cost and leaves seven digits.
_STEP, _LEAST_SIZE = 2.0**-24, 0.01
#: A step is shortened if it changes a result by more than this share. It is lengthened once by the
#: second figure if the results are in single precision, or do not change at all.
_LARGEST_CHANGE, _COARSE, _N_TRIES = 1e-4, 2.0**13, 4


def _entries(value: FloatArray, declared: Declaration) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield the index of each distinct entry, and a small step in it that stays within bounds."""
    symmetric = declared.matrix in ("covariance", "correlation") and value.ndim == 2
    for index in np.ndindex(value.shape):
        centre = float(value[index])
        size = max(abs(centre), _LEAST_SIZE)
        if symmetric:
            if index[0] < index[1] + (declared.matrix == "correlation"):
                continue
            size = math.sqrt(value[index[0], index[0]] * value[index[1], index[1]]) or size
        below, above = centre - declared.low, declared.high - centre
        size = min([size, *(gap for gap in (below, above) if gap > 0)])
        step = max(_STEP * size, 64 * math.ulp(centre))
        yield index, (centre + (step if above >= below else -step)) - centre


def _better_step(before: FloatArray, after: FloatArray) -> float:
    """Return the factor that a step needs, given what it did to the numbers that Python derives.

    A date's size says nothing of the width of what depends on it, so its step may be far too long.
    """
    changed = np.abs(after - before) > 0
    before, after = before[changed], after[changed]
    share = np.abs(after - before).max(initial=0) / (np.abs(before).max(initial=0) or np.inf)
    with np.errstate(over="ignore"):
        if (after.astype(np.float32) == after).all():
            return _COARSE if share < _STEP * _COARSE / 64 else 1.0
    return 16 * _STEP / share if _LARGEST_CHANGE < share < np.inf else 1.0


class Chain:
    """The chain rule for some fields of one model, at any of their values."""

    def __init__(self, program: Program, names: Iterable[str]) -> None:
        fields = program.model.__dataclass_fields__
        self._declared = {name: declaration_of(fields[name]) for name in names}
        self._layout = layout = program.loops.recording.layout
        self._places = {name: slice(start, start + form.size) for name, form, start in layout}
        #: The fields that a change in has not been seen to alter any other field, or property.
        self._direct = {name for name in self._declared if self._is_direct(program, name)}
        self._others = np.ones(self._end(program), bool)
        for name in self._declared.keys() & self._places.keys():
            self._others[self._places[name]] = False
        self._packed = program.parameters[: len(self._others)].copy()

    def _end(self, program: Program) -> int:
        return head_size(program.loops.recording.layout)

    def _moved(self, program: Program, name: str, value: FloatArray) -> FloatArray:
        other = program.at(program.model.replace(**{name: value[()]}))
        if other.loops is not program.loops:
            raise NotDifferentiableError(f"A small change in {name} changes the model's graph.")
        return other.parameters

    def _repacked(self, program: Program, name: str, value: FloatArray) -> FloatArray:
        """Do as `_moved` does for a direct field, without making a model."""
        packed = program.parameters.copy()
        packed[self._places[name]] = value.ravel()
        program.loops.recording.graph.derivations.fill(packed, covariates_of(program.model))
        return packed

    def _feeds_python(self, program: Program, name: str) -> bool:
        """Whether a direct field may be read by a call that the graph leaves to Python."""
        read, place = program.loops.recording.graph.derivations.positions_read, self._places[name]
        return read is None or not read.isdisjoint(range(place.start, place.stop))

    def _is_direct(self, program: Program, name: str) -> bool:
        """Whether a change in all a field's entries is packed as it stands, and nothing else is."""
        value, declared = np.array(getattr(program.model, name), float), self._declared[name]
        if name not in self._places:
            return False
        for count, (index, step) in enumerate(list(_entries(value, declared))):
            value[index] += 2**10 * step * (1 + math.sin(1 + count) / 2)
            if declared.matrix in ("covariance", "correlation"):
                value[index[::-1]] = value[index]
        expected = program.parameters[: self._end(program)].copy()
        try:
            expected[self._places[name]] = value.ravel()
            return np.array_equal(
                self._moved(program, name, value)[: len(expected)], expected, equal_nan=True
            )
        except ValueError:
            return False

    def _direct_at(self, program: Program) -> set[str]:
        """Return the direct fields. If all were, and other numbers have changed, then none is."""
        if program.loops.recording.layout != self._layout or self._end(program) != len(
            self._others
        ):
            return set()
        if len(self._direct) < len(self._declared):
            return {name for name in self._direct if self._is_direct(program, name)}
        now, before = program.parameters[: len(self._others)], self._packed
        alike = (now == before) | ~self._others | (np.isnan(now) & np.isnan(before))
        return self._direct if alike.all() else set()

    def __call__(self, program: Program, in_packed: FloatArray) -> dict[str, Any]:
        """Turn derivatives, (..., n), into each field's, (..., *shape), at a program's values.

        Two entries of a symmetric matrix that mirror each other share their joint derivative.
        """
        direct, results = self._direct_at(program), {}
        for name, declared in self._declared.items():
            value = np.asarray(getattr(program.model, name), float)
            if name in direct and not self._feeds_python(program, name):
                slopes = in_packed[..., self._places[name]].reshape(
                    (*in_packed.shape[:-1], *value.shape)
                )
            else:
                slopes = self._by_differences(program, name, value, in_packed, name in direct)
            if declared.matrix in ("covariance", "correlation") and value.ndim == 2:
                slopes = (slopes + slopes.mT) / 2
                slopes *= 1 - np.eye(len(value)) * (declared.matrix == "correlation")
            results[name] = slopes[()]
        return results

    def _by_differences(
        self, program: Program, name: str, value: FloatArray, in_packed: FloatArray, direct: bool
    ) -> FloatArray:
        pack = self._repacked if direct else self._moved
        declared, slopes = self._declared[name], np.zeros((*in_packed.shape[:-1], *value.shape))
        used = np.flatnonzero(np.atleast_2d(in_packed).any(axis=0))
        is_derived = np.ones(program.parameters.size, bool)
        is_derived[self._places.get(name, slice(0))] = False
        for index, step in _entries(value, declared):
            least = 16 * math.ulp(value[index])
            for count in range(_N_TRIES):
                moved = value.copy()
                moved[index] += step
                if declared.matrix in ("covariance", "correlation"):
                    moved[index[::-1]] = moved[index]
                before, after = program.parameters, pack(program, name, moved)
                change, step = after[used] - before[used], float(moved[index] - value[index])
                slopes.T[index[::-1]] = in_packed[..., used] @ change / step
                factor = _better_step(before[is_derived], after[is_derived])
                if not (count == 0 if factor > 1 else factor < 1 and abs(step) > least):
                    break
                step = math.copysign(max(abs(step) * factor, least), step)
        return slopes
