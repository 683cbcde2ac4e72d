"""Joins a model to a panel, and gives each unit its own model."""

import copy
import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, Self, cast

import numpy as np

from sqmc.statespace.compilation.program import check_covariates, covariates_of
from sqmc.statespace.data import label_warnings
from sqmc.statespace.model import Model, check_is_model, check_names, field_values
from sqmc.statespace.panel import Panel, naming
from sqmc.statespace.parameters import Declaration, convert_field, declaration_of
from sqmc.statespace.past import as_past, past_field
from sqmc.statespace.stepping import steps_of


def checks_itself(model: Model) -> bool:
    """Whether a model has code of its own that may refuse or change its fields' values."""
    kind = type(model)
    return kind.__post_init__ is not Model.__post_init__ or kind.__init__ is not Model.__init__


class PanelModel(Model):
    """A model in which some parameters have one value a unit, along a new first axis.

    It has the fields of the model that it wraps, so `fit` and the samplers see an ordinary array
    parameter. Used with a panel, its values take the place of the panel's.
    """

    def __init__(
        self, shared: Model, units: tuple[Hashable, ...], own: dict[str, Any], given: dict[str, Any]
    ) -> None:
        vars(self).update(field_values(shared) | own)
        vars(self).update(_shared=shared, _units=units, _own=own, _given=given)

    def __getattr__(self, name: str) -> Any:
        if name in ("initial", "transition", "observation"):
            names = " and ".join(self._own | self._given)
            raise TypeError(
                f"This {type(self).__name__} has one {names} for each unit of a panel. "
                "Use it with that panel, or take one unit's with model.for_unit(name)."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some parameters changed. One number sets every unit's."""
        own, owner = dict(self._own), type(self).__name__
        for name in own.keys() & changes.keys():
            value = convert_field(owner, self.__dataclass_fields__[name], changes.pop(name))
            if np.shape(value) not in ((), own[name].shape):
                raise ValueError(
                    f"{owner}'s {name} has one value a unit, so it needs shape {own[name].shape}, "
                    f"not {np.shape(value)}."
                )
            own[name] = np.broadcast_to(np.array(value, float), own[name].shape)
        shared = self._shared.replace(**changes, **{name: one[0] for name, one in own.items()})
        model = type(self)(shared, self._units, own, self._given)
        for position, unit in enumerate(self._units if checks_itself(shared) else ()):
            with naming(unit):
                model._of(position)
        return model

    def _of(self, position: int) -> Model:
        values = {name: one[position] for name, one in (self._given | self._own).items()}
        return shared_model(self).replace(**values)

    def for_unit(self, unit: Hashable) -> Model:
        """Return the model with one unit's parameters and covariates."""
        if unit not in self._units:
            raise KeyError(unit)
        return self._of(self._units.index(unit))

    def __reduce__(self) -> tuple[Any, ...]:
        return panel_model, (self._shared, self._units, self._own, self._given)


@functools.lru_cache(maxsize=64)
def _panel_class(base: Any, widened: tuple[str, ...], held: tuple[str, ...]) -> Any:
    """Return a `PanelModel` class with the name and fields of ``base``.

    The ``held`` fields differ between units but cannot be estimated, just as covariates cannot.
    """
    fields = {field.name: copy.copy(field) for field in dataclasses.fields(base)}
    for name in widened:
        fields[name].type = np.ndarray
    for name in (name for name in held if fields[name].type not in (int, "int")):
        fields[name].metadata = {"sqmc": Declaration(fixed=True, is_covariate=True)}  # type: ignore[assignment]
    wide: Any = type(base.__name__, (PanelModel,), {})
    wide.__dataclass_fields__ = fields
    return wide


def panel_model(
    shared: Model, units: tuple[Hashable, ...], own: dict[str, Any], given: dict[str, Any]
) -> Model:
    """Return a `PanelModel` with the arrays in ``own``, and the units' other fields in ``given``.

    Pickles refer to this function, so it must never move.
    """
    wide = _panel_class(cast(Any, type(shared)), tuple(own), tuple(given))
    model: Model = wide(shared, units, own, given)
    return model


def shared_model(model: Model) -> Model:
    """Return the ordinary model that a `PanelModel` wraps, or any other model itself."""
    return cast(Model, model._shared) if isinstance(model, PanelModel) else model


def per_unit_names(model: Model) -> tuple[str, ...]:
    """Return the parameters that have one value for each unit of a panel."""
    return tuple(model._own) if isinstance(model, PanelModel) else ()


def with_unit(label: str, model: Model | None) -> str:
    """Put a unit's name in place of its position: ``mu[north]`` for ``mu[0]``."""
    name, _, index = label.removesuffix("]").partition("[")
    if not isinstance(model, PanelModel) or name not in model._own:
        return label
    position, *others = index.split(",")
    unit = str(model._units[int(position)])
    if unit.isdecimal() and unit != position:  # It must not be taken for another's position.
        unit = f"unit {unit}"
    return f"{name}[{','.join([unit, *others])}]"


def _constant(name: str, rows: Any) -> Any:
    if (rows != rows[0]).any():
        raise ValueError(
            f"{name} is a parameter, but its column changes within the unit. Make the column "
            f"constant, or declare {name} with sqmc.covariate()."
        )
    return rows[0]


def _unit_values(model: Model, panel: Panel) -> dict[str, Any]:
    """Return the panel's values of each field, as the model's constructor takes them."""
    check_names(type(model), panel.per_unit)
    values: dict[str, Any] = dict(panel.per_unit)
    for name in panel._from_columns:
        declared = declaration_of(model.__dataclass_fields__[name])
        if not (declared.is_covariate or declared.is_time_table):
            values[name] = []
            for unit, rows in zip(panel.units, panel.per_unit[name], strict=True):
                with naming(unit):
                    values[name].append(_constant(name, rows))
    if past := past_field(model):
        values[past] = [as_past(panel._unlabelled(i)) for i in range(len(panel))]
    return values


def _stacked(field: dataclasses.Field[Any], values: list[Any]) -> Any:
    """Return the units' values of a parameter as one array, or None if it cannot be estimated."""
    declared = declaration_of(field)
    if declared.matrix or declared.is_time_table or field.type in (int, "int"):
        return None
    numeric = all(type(value) in (float, int, np.ndarray) for value in values)
    if not numeric or len({np.shape(value) for value in values}) > 1:
        return None
    stacked = np.array(values)
    stacked.flags.writeable = False
    return stacked if stacked.dtype.kind in "fi" else None


class UnitModels:
    """The model of every unit in a panel, each made when it is asked for.

    Attributes
    ----------
    model : Model
        What stands for them all: a `PanelModel` if some parameter differs between units.
    shared : Model
        An ordinary model with the values that the units share.
    """

    def __init__(self, model: Model, panel: Panel) -> None:
        check_is_model(model)
        self.panel, self.model = panel, model
        self.shared = shared_model(model)
        self.values = _unit_values(self.shared, panel)
        if isinstance(model, PanelModel):
            self.values |= self._own_values(model)
        self._substeps: Any = None
        #: Every unit's model, if they have been made.
        self.made: list[Model] | None = None
        self.made = self.all()
        steps = [steps_of(one) for one in self.made] if steps_of(self.made[0]).uneven else []
        if steps:  # With room for the longest gaps of any unit, all can share one compilation.
            longest = [max(one.first for one in steps), max(one.most for one in steps)]
            self._substeps = functools.partial(np.array, longest)
            self.made = [self._padded(one) for one in self.made]
        fields = self.shared.__dataclass_fields__
        # An optional covariate may bring parameters with it, which the shared model must have.
        added = covariates_of(self.made[0]).keys() - covariates_of(self.shared).keys()
        if added:
            self.model = self.shared = model.replace(**{one: self.values[one][0] for one in added})
        own = {
            name: _stacked(fields[name], [getattr(one, name) for one in self.made])
            for name in self.values
            if name not in covariates_of(self.shared)
        }
        if own:
            first = self.shared.replace(**{name: one[0] for name, one in self.values.items()})
            own = {name: values for name, values in own.items() if values is not None}
            given = {name: values for name, values in self.values.items() if name not in own}
            self.shared, self.model = first, panel_model(first, panel.units, own, given)

    def _own_values(self, model: PanelModel) -> Mapping[str, Any]:
        positions = {unit: i for i, unit in enumerate(model._units)}
        if strangers := [unit for unit in self.panel.units if unit not in positions]:
            raise ValueError(
                f"The model has one {' and '.join(model._own)} for each unit of another panel, "
                f"and none for unit {strangers[0]!r}. Start from an ordinary model."
            )
        order = [positions[unit] for unit in self.panel.units]
        return {name: values[order] for name, values in model._own.items()}

    def _padded(self, model: Model) -> Model:
        if self._substeps is not None:
            model = copy.copy(model)
            vars(model)["_substep_counts"] = self._substeps
        return model

    def at(self, model: Model) -> Self:
        """Return the units' models at other parameters: ``model`` is a changed `model`."""
        moved = copy.copy(self)
        moved.model, moved.shared, moved.made = model, model, None
        if isinstance(model, PanelModel):
            moved.shared, moved.values = model._shared, self.values | model._own
        for name in self.values.keys() - getattr(model, "_own", {}).keys():
            before, after = getattr(self.shared, name), getattr(moved.shared, name)
            if before is not after and not np.array_equal(
                before, after, equal_nan=isinstance(before, np.ndarray)
            ):
                raise ValueError(f"The panel gives {name} for each unit, so change it there.")
        return moved

    def forget(self) -> None:
        """Free the units' models, which are large beside their numbers."""
        self.made = None

    def check_against_series(self) -> dict[int, list[str]]:
        """Refuse covariates of the wrong length. Return warnings about labels, by position."""
        warnings = {}
        for position, unit in enumerate(self.panel.units):
            if not covariates_of(self.shared) and self.panel._labels[position] is None:
                continue
            model, rows = self.of(position), self.panel._series(position)
            with naming(unit):
                check_covariates(model, len(rows), "y has")
            if messages := label_warnings(model, rows):
                warnings[position] = messages
        return warnings

    def of(self, position: int) -> Model:
        """Return one unit's model."""
        if self.made is not None:
            return self.made[position]
        if not self.values:
            return self._padded(self.shared)
        with naming(self.panel.units[position]):
            own = {name: values[position] for name, values in self.values.items()}
            return self._padded(self.shared.replace(**own))

    def all(self) -> list[Model]:
        """Return every unit's model."""
        return [self.of(position) for position in range(len(self.panel))]
