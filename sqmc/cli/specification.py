"""What the flags say about a model, before the data has supplied the rest."""

import copy
import dataclasses
from argparse import Namespace
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.cli.loading import load_model
from sqmc.cli.parameters import given_parameters, read_params
from sqmc.errors import warn
from sqmc.models import MultivariateSV
from sqmc.statespace.columns import name_columns, order_warnings
from sqmc.statespace.compilation.guarded_fields import with_guarded_fields
from sqmc.statespace.compilation.program import covariates_of
from sqmc.statespace.model import Model, check_names
from sqmc.statespace.parameters import declaration_of, default_of
from sqmc.statespace.past import past_field, with_stand_in_past
from sqmc.statespace.structure import find_structure


def _assign(owner: str, fields: list[str], options: Namespace) -> dict[str, list[str | None]]:
    """Return the columns that fill each covariate field. None is the column of ones."""
    if not fields and (options.covariate or options.intercept):
        raise ValueError(f"{owner} has no covariates. Drop --covariate and --intercept.")
    if options.intercept and len(fields) > 1:
        raise ValueError(
            f"{owner} has several covariates, so --intercept could go with any. Put a column of "
            "ones in the file."
        )
    assigned: dict[str, list[str | None]] = {fields[0]: [None]} if options.intercept else {}
    for item in options.covariate:
        field, equals, column = item.partition("=")
        if not (equals and field in fields):
            alike = [name for name in fields if len(fields) == 1 or name.lower() == item.lower()]
            if len(alike) != 1:
                raise ValueError(
                    f"{owner} has the covariates {', '.join(fields)}. Say which one takes "
                    f"{item!r}, as in --covariate {fields[0]}=COLUMN."
                )
            field = alike[0]
            column = item
        if column in assigned.setdefault(field, []):
            raise ValueError(f"--covariate names {column!r} twice. Name it once.")
        assigned[field].append(column)
    return assigned


def _stored_columns(facts: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the columns that a ``--params`` file names, which may have been edited by hand."""
    stored = facts.get("covariate_columns")
    items = stored.items() if isinstance(stored, dict) else ()
    return {field: list(map(str, names)) for field, names in items if isinstance(names, list)}


class ModelSpecification:
    """A model's class, the parameters given for it, and the columns that its covariates take."""

    def __init__(self, options: Namespace) -> None:
        self.model_class, preset = load_model(options.model)
        self.options = options
        stored, facts = read_params(options.params)
        #: The transforms of the data from which ``--params`` came, or None if it does not say.
        self.fitted_with = facts.get("transforms")
        self._values = preset | given_parameters(self.model_class, stored, options)
        #: The parameters that the user set.
        self.given = set(self._values)
        owner = self.model_class.__name__
        fields = dataclasses.fields(self.model_class)
        covariates = [field.name for field in fields if declaration_of(field).is_covariate]
        # The engine fills any past, though a column may still be named for it if it is alone.
        covariates = [
            one for one in covariates if one != past_field(self.model_class)
        ] or covariates
        self._assigned = _assign(owner, covariates, options)
        self._column_names = {
            field: [name or "--intercept" for name in names]
            for field, names in self._assigned.items()
        }
        warn(order_warnings(self._column_names, _stored_columns(facts)))
        #: The fields that the file's columns fill.
        self.covariates = list(self._assigned)
        #: In a panel, the unit that this describes.
        self.position: int | None = None
        self._unit_values = self._take_unit_values(options.per_unit)
        absent = [
            field.name
            for field in fields
            if default_of(field) is dataclasses.MISSING
            and field.name not in self._values.keys() | self._assigned.keys()
        ]
        if unfilled := [name for name in absent if name in covariates]:
            form = "COLUMN" if len(covariates) == 1 else f"{unfilled[0]}=COLUMN"
            ones = ", and --intercept for a column of ones" if len(covariates) == 1 else ""
            raise ValueError(
                f"{owner} needs the covariate {unfilled[0]}. Give --covariate {form} for each of "
                f"its columns{ones}."
            )
        if absent:
            raise ValueError(
                f"{owner} has no default for {', '.join(absent)}. Give -p {absent[0]}=VALUE"
                + (", and so on." if absent[1:] else ".")
            )
        named = (column for columns in self._assigned.values() for column in columns)
        #: The covariate columns to read from the file.
        self.columns = list(dict.fromkeys(column for column in named if column is not None))
        #: Whether the dimension is free to follow the data: no parameter has set it.
        self.elastic = self._is_multivariate_sv() and not any(map(self._length, self._values))

    def _take_unit_values(self, names: list[str]) -> dict[str, list[object]]:
        """Return the parameters that were given one value a unit, and leave the first in place."""
        check_names(self.model_class, names)
        lists = {}
        for name in names:
            default = default_of(self.model_class.__dataclass_fields__[name])
            if np.ndim(self._values.get(name, 0.0)) > np.ndim(default):
                lists[name] = list(self._values[name])
                self._values[name] = lists[name][0]
        return lists

    def check_units(self, n_units: int) -> None:
        """Refuse values for another number of units."""
        for name, values in self._unit_values.items():
            if len(values) != n_units:
                raise ValueError(
                    f"{name} has {len(values):,} values, but there are {n_units:,} units. Give "
                    "one a unit, or one for all."
                )

    def set_estimates(self, estimates: Mapping[str, Any]) -> None:
        """Use a panel's estimates, which have the units first for any ``--per-unit`` parameter."""
        for name, value in estimates.items():
            if name in self.options.per_unit:
                self._unit_values[name] = list(value)
            else:
                self._values[name] = value

    def of_unit(self, position: int) -> Self:
        """Return the specification of one unit of a panel."""
        own = copy.copy(self)
        own.position = position
        own._values = self._values | {
            name: one[position] for name, one in self._unit_values.items()
        }
        return own

    def set_defaults(self, values: Mapping[str, float]) -> None:
        """Use these values for any parameters that the user has not set."""
        self._values = dict(values) | self._values

    def _is_multivariate_sv(self) -> bool:
        built_in = self.model_class.__module__.startswith("sqmc.")
        return built_in and issubclass(self.model_class, MultivariateSV)

    def _length(self, name: str) -> int:
        value = self._values[name]
        return len(value) if isinstance(value, list | np.ndarray) else 0

    def build(
        self,
        n_steps: int,
        columns: Mapping[str, FloatArray],
        width: int | None = None,
    ) -> Model:
        """Return the model, given its covariate columns and, if it is elastic, its dimension."""
        values = dict(self._values)
        for field, names in self._assigned.items():
            parts = [np.ones(n_steps) if name is None else columns[name] for name in names]
            values[field] = parts[0] if len(parts) == 1 else np.column_stack(parts)
        if self._is_multivariate_sv() and not isinstance(values.get("mu"), list | np.ndarray):
            default = default_of(self.model_class.__dataclass_fields__["mu"])
            size = max(map(self._length, self._values), default=0) or width or len(default)
            values["mu"] = [values.get("mu", default[0])] * size
        model = self.model_class(**values)
        name_columns(model, self._column_names, {})
        return model

    def observed_width(self) -> int | None:
        """Return how many columns the model observes, or None if only the data can tell."""
        try:
            model = with_stand_in_past(self.build(2, dict.fromkeys(self.columns, np.ones(2))))
            covariates = covariates_of(model)
            time = min([1, *(len(rows) - 1 for rows in covariates.values())])
            return find_structure(with_guarded_fields(model, covariates), time).n_observed
        except Exception:
            if not self._assigned:
                raise
            return None  # It may refuse stand-in covariates. A real fault is met again.
