"""A model made ready to run: its structure, packed parameters and loops."""

import collections
import dataclasses
import functools
import weakref
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler import calling
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.compiler.fingerprint import fingerprint
from sqmc.compiler.helpers import refresh
from sqmc.compiler.jit import require_compiler
from sqmc.compiler.locks import global_compiler_lock
from sqmc.compiler.notices import announced
from sqmc.errors import SlowModelWarning, warn
from sqmc.statespace.compilation.analysis.facts import Facts
from sqmc.statespace.compilation.compiled_loops import CompiledLoops
from sqmc.statespace.compilation.guarded_fields import RecentRows, with_guarded_fields
from sqmc.statespace.compilation.record import covariate_views, pack_data, with_room
from sqmc.statespace.compilation.recording import Recording, UnlistedNameError
from sqmc.statespace.compilation.scope import also_read, find_scope
from sqmc.statespace.compilation.tracing.derived import ShapeChangedError
from sqmc.statespace.parameters import as_numbers, declaration_of
from sqmc.statespace.placement import Placement
from sqmc.statespace.stepping import steps_of
from sqmc.statespace.structure import Structure, declared_sizes, find_structure

#: How many of a streamed covariate's latest rows a model can read.
RECENT_ROWS = 16
#: How many definitions keep their code when no program holds it, and how many graphs each keeps.
MOST_DEFINITIONS, _MOST_VARIANTS = 32, 64


class _Known:
    """The loops of one definition, which is a fingerprint and a layout."""

    def __init__(self) -> None:
        self.variants: collections.deque[CompiledLoops] = collections.deque(maxlen=_MOST_VARIANTS)
        #: Those that did compile, by the sizes and whole numbers that then fix the structure.
        self.ready: weakref.WeakValueDictionary[Hashable, CompiledLoops]
        self.ready = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=MOST_DEFINITIONS)
def _known(definition: Hashable) -> _Known:
    return _Known()


_warned: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()


def whole_numbers(data: dict[str, Any]) -> list[Hashable]:
    """Return the members that can set a loop's length, a shape or a position."""
    return [
        value if isinstance(value, int) else value.tobytes()
        for value in data.values()
        if type(value) is not float and value is not None
        if isinstance(value, int) or value.dtype.kind != "f"
    ]


@functools.lru_cache(maxsize=256)
def _covariate_names(model_class: type[Any]) -> list[str]:
    fields = dataclasses.fields(model_class)
    return [field.name for field in fields if declaration_of(field).is_covariate]


def covariates_of(model: Any) -> dict[str, Any]:
    """Return a model's covariates by name, less any optional ones that it does not have."""
    found = {name: getattr(model, name) for name in _covariate_names(model.__class__)}
    return {name: rows for name, rows in found.items() if rows is not None}


def check_covariates(model: Any, n_steps: int, need: str) -> None:
    """Refuse a covariate that does not have one row a step. ``need`` says what the steps are."""
    for name, rows in covariates_of(model).items():
        if len(rows) != n_steps:
            raise ValueError(
                f"The covariate {name} has {len(rows)} rows, but {need} {n_steps} steps. "
                "Give it one row a step."
            )


class _Rejections(dict[int, str]):
    """A note on a model's class of its rejected loops. It reaches a worker as a plain dict."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Program:
    """One model instance, ready to be run from any number of threads.

    With ``streamed``, covariates start empty and are filled through `recent_rows`.
    """

    #: Where any diffuse components start, once that has been chosen.
    placement: Placement | None = None

    def __init__(self, model: Any, streamed: bool = False) -> None:
        require_compiler()
        self.model = model
        #: The observations that the loops are compared with Python on, and a name for them.
        self.series: FloatArray | None = None
        self.occasion: Hashable = None
        self._covariates = covariates_of(model)
        if streamed:
            for name, rows in self._covariates.items():
                self._covariates[name] = np.ones((RECENT_ROWS, *rows.shape[1:]), rows.dtype)
        self._streamed, self._retired = streamed, list[Any]()
        while not self._find_loops():
            pass
        self.structure = self.loops.structure
        self._share_rejections()
        self.recent_rows: dict[str, RecentRows] = {}
        if streamed:
            for name, stand_in in self._covariates.items():
                rows, extent = covariate_views(self._layout, self.parameters, name)
                extent[1] = 0
                self.recent_rows[name] = RecentRows(rows, extent, stand_in.dtype)
            self.view = with_guarded_fields(model, self.recent_rows)

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled code does not travel. Each process makes its own, once.
        return Program, (self.model,), self.placement and {"placement": self.placement}

    def at(self, model: Any) -> "Program":
        """Return the program of a model with other floats in its fields.

        This takes the code as it was, which saves most of the time within one search or chain.
        """
        if type(model) is not type(self.model) or not self.loops.code or self._streamed:
            return Program(model)
        data, scope = dict(self.scope.data), self.scope
        changed = any(getattr(model, name) is not old for name, old in scope.others.items())
        for name, old in scope.data.items():
            new = old if "/" in name else getattr(model, name)
            if new is not old:
                data[name] = new if type(new) is float else as_numbers(new)
                changed |= data[name] is None
        if changed or self._sizes != self._sizes_of(model, data):
            return Program(model)
        other = object.__new__(Program)
        vars(other).update(vars(self))
        vars(other).pop("view", None)
        other.model, other.scope = model, scope._replace(data=data)
        other._covariates = covariates_of(model)
        layout, packed = pack_data(data | other._covariates, other._covariates, False)
        return (
            other if layout == self._layout and other._take(self.loops, packed) else Program(model)
        )

    @functools.cached_property
    def view(self) -> Any:
        """The model as Python code should see it."""
        return with_guarded_fields(self.model, self._covariates)

    @property
    def facts(self) -> Facts | None:
        """What the graph shows of the model at these parameters, or None if it runs on arrays."""
        return self.loops.fact_finder(self.parameters) if self.compiles else None

    def writable_rows(self, name: str) -> FloatArray:
        """Return a covariate's rows, as a view by which what the loops read can be changed."""
        rows: FloatArray = covariate_views(self._layout, self.parameters, name)[0]
        self._covariates = self._covariates | {name: rows}
        vars(self).pop("view", None)
        return rows

    def placed(self, placement: Placement | None) -> "Program":
        """Return the program with its diffuse components placed there, or itself for None."""
        if placement is None:
            return self
        other = object.__new__(Program)
        vars(other).update(vars(self), placement=placement)
        return other

    def _sizes_of(self, model: Any, data: dict[str, Any]) -> Hashable:
        fields = {name: value for name, value in data.items() if name not in self._covariates}
        return declared_sizes(model), *whole_numbers(fields)

    def _take(self, loops: CompiledLoops, packed: FloatArray) -> bool:
        """Adopt loops, and make the calls that they leave to Python. Return whether they suit."""
        if (derivations := loops.recording.graph.derivations).steps:
            packed = with_room(self._layout, packed, derivations.size)
            try:
                derivations.fill(packed, self._covariates)
            except ShapeChangedError:
                return False
        self.loops, self.parameters = loops, packed
        return True

    def _find_loops(self) -> bool:
        """Find or trace the loops. Return False if the scope has proved to be too narrow."""
        self.scope = scope = find_scope(self.model)
        data = scope.data | self._covariates
        self._layout, packed = pack_data(data, self._covariates, self._streamed)
        found = fingerprint(scope.code)
        refresh(found.dispatchers)
        self._fingerprint, self._sizes = found.key, self._sizes_of(self.model, scope.data)
        known = _known((found.key, self._layout))
        if (loops := known.ready.get(self._sizes)) is not None and self._take(loops, packed):
            return True
        probed = self._probe()
        with global_compiler_lock, self._announcement():
            known = _known((found.key, self._layout))  # Another thread may have got here first.
            if not any(
                one.probed == probed and one.recording.fits(packed) and self._take(one, packed)
                for one in known.variants
            ):
                try:
                    loops = CompiledLoops(self._record(packed, probed), probed)
                except UnlistedNameError as unlisted:
                    also_read(self.model, *unlisted.args)
                    return False
                self._take(loops, packed)
                known.variants.append(loops)
            # Only compiled code is sure to have the same shapes at every parameter value.
            if not self.loops.failures.keys() & {MOVE, WEIGH}:
                self.loops.compile(MOVE)
                self.loops.compile(WEIGH)
                known.ready[self._sizes] = self.loops
        return True

    def _announcement(self) -> Any:
        return announced(f"sqmc is compiling {type(self.model).__name__}.")

    def _probe(self) -> Structure:
        covariates = self._covariates
        if steps_of(self.model).uneven:  # Stand-ins for its times would not give its gaps.
            covariates = covariates | {"times": self.model.times}
        time = min([1, *(len(rows) - 1 for rows in covariates.values())])
        return find_structure(with_guarded_fields(self.model, covariates), time)

    def _record(self, packed: FloatArray, structure: Structure) -> Recording:
        given = self.model, self.scope, self._layout, packed, self._covariates
        recording = Recording(*given, structure)
        if MOVE in recording.failures:
            return recording
        # The probe took one branch of each method, and the graph has them all.
        corrected = structure.with_laws(
            recording.laws.get("initial"), recording.laws.get("transition")
        )
        return recording if corrected == structure else Recording(*given, corrected)

    @property
    def packs_plainly(self) -> bool:
        """Whether the packed parameters are the model's own numbers, and the loops read no more."""
        return not (self.loops.recording.graph.derivations.steps or self.scope.others)

    def _share_rejections(self) -> None:
        """Keep a worker, which may never see what showed a loop to be wrong, from using it."""
        model_class = type(self.model)
        note = vars(model_class).get("__rejections__")
        if type(note) is dict:
            for loop, reason in note.items():
                self.loops.reject(loop, reason)
        elif note or self.loops.rejected:
            model_class.__rejections__ = _Rejections(self.loops.rejected)

    def reject(self, loop: int, reason: str) -> None:
        """Send a loop to the array path, for every model with this definition."""
        self.loops.reject(loop, reason)
        self._share_rejections()

    @property
    def is_current(self) -> bool:
        """Whether the model's code, and all that it reads, is as it was when this was made."""
        return fingerprint(find_scope(self.model, self.scope.extra).code).key == self._fingerprint

    @property
    def compiles(self) -> bool:
        """Whether the loops that every filter needs are compiled."""
        return self.failure() is None

    def failure(self, loops: Collection[int] = ()) -> str | None:
        """Return why these loops must run on arrays, or None if they are compiled."""
        for loop in (MOVE, WEIGH, *loops):
            if self.loops.addresses.get(loop, 0) is None:
                return self.loops.failures[loop]
        for loop in loops:
            if loop not in self.loops.addresses:
                if not (self._streamed or self.is_current):  # The graph has the old values.
                    self._retired = [self._retired, self.loops, self.parameters]
                    while not self._find_loops():
                        pass
                if self.compiles:
                    with global_compiler_lock, self._announcement():
                        self.loops.compile(loop)
                return self.failure(loops)
        return None

    def addresses(self, loops: Collection[int]) -> dict[int, Any] | None:
        """Return the compiled loops' addresses, or warn once and return None."""
        reason = self.failure(loops)
        if reason is None:
            found = {loop: self.loops.addresses[loop] for loop in loops}
            # Another thread may just have rejected one.
            return found if all(found.values()) else self.addresses(loops)
        if reason not in (given := _warned.setdefault(type(self.model), set())):
            given.add(reason)
            message = (
                f"{type(self.model).__name__} cannot be compiled, so it runs on NumPy arrays, "
                f"which is correct but slower. The reason: {reason}."
            )
            warn([message], SlowModelWarning)
        return None

    def new_frame(self, block: FloatArray, width: int) -> calling.Frame:
        """Return a frame for a block that takes ``width`` particles at once, with no loops yet."""
        frame = np.zeros(calling.FRAME_SIZE, np.int64)
        if self.structure.diffuse:
            placement = self.placement or Placement.standard(self.structure)
            frame = np.concatenate([frame, placement.numbers().view(np.int64)])
        frame[calling.BLOCK] = block.ctypes.data
        frame[calling.PARAMETERS] = self.parameters.ctypes.data
        frame[calling.WIDTH] = width
        return frame

    def same_constants(self, other: "Program") -> bool:
        """Whether two programs hold the same packed numbers."""
        mine: FloatArray = self.parameters
        return np.array_equal(mine, other.parameters, equal_nan=True)
