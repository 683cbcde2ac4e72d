"""Independent series that share a model."""

import contextlib
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.arrays import comes_from
from sqmc.statespace.data import as_observations
from sqmc.statespace.labels import index_of, keep_labels
from sqmc.statespace.long_tables import split_table
from sqmc.storage import Stored

#: Warnings are given in full for this many units, and a few more are named.
_MOST_QUOTED, _MOST_NAMED = 3, 10


@contextlib.contextmanager
def naming(unit: Hashable) -> Iterator[None]:
    """Put a unit's name in any error raised within."""
    try:
        yield
    except Exception as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"Unit {unit!r}: {error.args[0]}",)
        else:
            error.add_note(f"This happened in unit {unit!r}.")
        raise


def named_warnings(by_unit: Mapping[Hashable, Sequence[str]]) -> list[str]:
    """Return the first few units' warnings under their names, and a count of the others."""
    units = [unit for unit, messages in by_unit.items() if messages]
    quoted, others = units[:_MOST_QUOTED], units[_MOST_QUOTED:]
    warnings = [f"Unit {unit!r}: {message}" for unit in quoted for message in by_unit[unit]]
    if others:
        names = ", ".join(map(repr, others[:_MOST_NAMED]))
        more = " and more" if len(others) > _MOST_NAMED else ""
        warnings.append(f"{len(others):,} other unit(s) have warnings too: {names}{more}.")
    return warnings


def _plain(unit: Hashable) -> Hashable:
    """Return a name that prints as itself, and not as ``np.int64(3)``."""
    return unit.item() if isinstance(unit, np.number | np.str_ | np.bool_) else unit


def _as_mapping(given: Any) -> Mapping[Any, Any] | None:
    if isinstance(given, Mapping):
        return given
    return dict(iter(given)) if hasattr(given, "ngroups") else None  # The groups of pandas.


def _as_list(what: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | set | frozenset) or not np.iterable(given):
        raise TypeError(f"{what} must be a list or a mapping, one entry a unit, not {given!r}.")
    return list(given)


def _name_series(series: Any) -> Mapping[Any, Any]:
    if (named := _as_mapping(series)) is not None:
        return named
    if hasattr(series, "columns"):
        raise TypeError(
            "A table could be long or wide. For one row a unit and step, use "
            "Panel.from_frame(table, group, y). For one column a unit, use Panel(dict(table))."
        )
    return dict(enumerate(_as_list("A panel's series", series)))


def _in_order(name: str, given: Any, units: tuple[Hashable, ...]) -> tuple[Any, ...]:
    """Return a copy of each unit's value of a field."""
    named = _as_mapping(given)
    if named is None and comes_from("pandas", given) and hasattr(given, "items"):
        named = dict(given.items())
        if list(named) == list(range(len(units))) and set(named) != set(units):  # Unlabelled.
            given, named = list(named.values()), None
    if named is None:
        values = _as_list(name, given)
        if len(values) != len(units):
            raise ValueError(
                f"{name} has {len(values):,} values, but the panel has {len(units):,} units. Give "
                "one a unit, or put a value that all share in the model."
            )
    elif absent := [unit for unit in units if unit not in named]:
        raise ValueError(
            f"{name} has no value for unit {absent[0]!r}. Key it by the units' names, or give a "
            "list in their order."
        )
    else:
        values = [named[unit] for unit in units]
    return tuple(value.copy() if hasattr(value, "copy") else value for value in values)


class Panel(Stored):
    """Independent series, the *units*, that share a model. It goes wherever ``y`` does.

    Parameters
    ----------
    series : list or mapping
        Each unit's observations, of shape (T,) or (T, k). The lengths may differ. A mapping or a
        pandas ``groupby`` names the units, and a list numbers them from 0.
    **per_unit : list or mapping
        One value a unit for a field of the model, whether covariate or parameter. The model's own
        value is then ignored. A free parameter that is given here is estimated for each unit,
        starting from these values.

    Attributes
    ----------
    units : tuple
        The units' names. ``panel[name]`` is that unit's series, of shape (T, k).
    per_unit : dict
        Each keyword's values, in the order of ``units``.
    """

    def __init__(self, series: Any, /, **per_unit: Any) -> None:
        named = _name_series(series)
        if not named:
            raise ValueError("The panel is empty. Give at least one series.")
        self.units = tuple(map(_plain, named))
        parts: list[FloatArray] = []
        for unit, one in zip(self.units, named.values(), strict=True):
            with naming(unit):
                if np.isscalar(one):
                    raise TypeError(f"A unit needs a series, not {one!r}. Use Panel([y1, y2]).")
                parts.append(as_observations(one))
                if parts[-1].shape[1] != parts[0].shape[1]:
                    raise ValueError(
                        f"y has {parts[-1].shape[1]} column(s), but the first unit's has "
                        f"{parts[0].shape[1]}. Fill a column that a unit lacks with NaN."
                    )
        #: The series end to end, (sum of T, k). Unit i has the rows from edges[i] to edges[i + 1].
        self._rows = np.concatenate(parts)
        self._edges = np.cumsum([0, *map(len, parts)], dtype=np.int64)
        self._labels = [index_of(one) for one in named.values()]
        self.per_unit = {name: _in_order(name, one, self.units) for name, one in per_unit.items()}
        #: The fields that came from a table's columns, and so have a row for every step.
        self._from_columns: tuple[str, ...] = ()

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        /,
        group: Hashable,
        y: Hashable | list[Hashable],
        *,
        time: Hashable | None = None,
        **per_unit: Hashable | list[Hashable],
    ) -> Self:
        """Make a panel from a long table, which has one row for each unit and step.

        Parameters
        ----------
        frame : pandas or polars DataFrame
        group : str
            The column that names each row's unit. Units keep the order in which they first appear.
        y : str or list of str
            The column, or columns, observed.
        time : str, optional
            The column that orders and labels each unit's rows. By default they keep their order.
        **per_unit : str or list of str
            The column, or columns, that give a field of the model. A parameter's must be constant
            within each unit.

        Warns
        -----
        ReliabilityWarning
            If a unit skips a time, since each row is one step.
        """
        series, fields = split_table(frame, group, y, time, per_unit)
        panel = cls(series, **fields)
        panel._from_columns = tuple(fields)
        return panel

    def replace(self, **per_unit: Any) -> Self:
        """Return a copy with some per-unit values added or changed."""
        panel = object.__new__(type(self))
        changes = {name: _in_order(name, one, self.units) for name, one in per_unit.items()}
        vars(panel).update(vars(self), per_unit=self.per_unit | changes)
        panel._from_columns = tuple(name for name in self._from_columns if name not in changes)
        return panel

    def _unlabelled(self, position: int) -> FloatArray:
        return self._rows[self._edges[position] : self._edges[position + 1]]

    def _series(self, position: int) -> FloatArray:
        """Return a unit's observations, read-only, with labels that `index_of` will find."""
        rows = self._unlabelled(position)
        rows.flags.writeable = False
        keep_labels(rows, types.SimpleNamespace(index=self._labels[position]))
        return rows

    def _numbers(self) -> list[Any]:
        """Return all that a likelihood depends on, as plain data."""
        values = {name: [*map(np.asarray, own)] for name, own in self.per_unit.items()}
        return [self._rows, self._edges, values]

    def __getitem__(self, unit: Hashable) -> FloatArray:
        if unit not in self.units:
            raise KeyError(unit)
        return self._series(self.units.index(unit))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.units)

    def __len__(self) -> int:
        return len(self.units)

    def __array__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("it is a Panel, and this takes one series, such as panel[unit]")

    def __repr__(self) -> str:
        lengths = np.diff(self._edges)
        steps = " to ".join(f"{n:,}" for n in sorted({lengths.min(), lengths.max()}))
        own = f", each with its own {', '.join(self.per_unit)}" if self.per_unit else ""
        return f"<Panel of {len(self):,} units of {steps} steps{own}>"


def all_rows(y: FloatArray | Panel) -> FloatArray:
    """Return a series' observations, or those of all a panel's units end to end, (steps, k)."""
    return y._rows if isinstance(y, Panel) else y


def with_rows(y: FloatArray | Panel, rows: FloatArray) -> FloatArray | Panel:
    """Return a series or a panel like this one, with other values for `all_rows`."""
    if not isinstance(y, Panel):
        return rows
    panel = y.replace()
    panel._rows = rows
    return panel
