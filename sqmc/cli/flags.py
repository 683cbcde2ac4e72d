"""The groups of flags that commands share, and the checks of their values."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from sqmc.cli.catalogue import BUILT_IN

#: The reader's flags, each of which is the keyword of `read_series` with the same name.
SELECTION = ("column", "covariate")
TRANSFORMS = ("log_returns", "log", "difference", "gaps", "demean")
LAYOUT = (
    *("where", "start", "end", "index", "order", "repeats", "frequency", "date_format", "missing"),
    *("blank_lines", "header", "skip_rows", "skip_footer", "separator", "decimal", "encoding"),
    *("sheet", "table"),
)
#: The flag that stands for each of the library's keywords in its messages.
FLAG_OF = {
    "blocks": "--blocks",
    "free": "--free",
    "group": "--group",
    "max_seconds": "--max-seconds",
    "max_work": "--max-work",
    "method": "--method",
    "n_chains": "--chains",
    "n_draws": "--draws",
    "n_particles": "--particles",
    "n_paths": "--paths",
    "n_replicates": "--replicates",
    "n_warmup": "--warmup",
    "proposal": "--proposal",
    "refit_every": "--refit-every",
    "starts": "--starts",
    "tol": "--tol",
    "values": "--values",
    "workers": "--workers",
} | {name: f"--{name.replace('_', '-')}" for name in (*SELECTION, *LAYOUT, *TRANSFORMS)}
#: The command that stands for each function that a message may recommend.
COMMAND_OF = {"sqmc.loglik": "sqmc loglik"}


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def whole(minimum: int) -> Callable[[str], int]:
    """Return a reader of whole numbers from ``minimum`` up, which also takes ``1e4``."""

    def read(text: str) -> int:
        value = _float(text)
        if not (value >= minimum and value.is_integer()):
            message = f"must be a whole number, at least {minimum}, not {text!r}"
            raise argparse.ArgumentTypeError(message)
        return int(text) if text.isdecimal() else int(value)

    return read


def between(low: float, high: float, wanted: str) -> Callable[[str], float]:
    """Return a reader of numbers strictly between two limits."""

    def read(text: str) -> float:
        if not low < _float(text) < high:
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return float(text)

    return read


def several(read: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Return a reader of values that are separated by commas."""
    return lambda text: [read(item.strip()) for item in text.split(",")]


positive = between(0, math.inf, "a positive number")
finite = between(-math.inf, math.inf, "a finite number")
probability = between(0, 1, "strictly between 0 and 1, such as 0.95")


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and the flags that set its parameters."""
    parser.add_argument(
        "model", metavar="MODEL", help=f"file.py:Class, or one of {', '.join(BUILT_IN)}"
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "-p",
        "--param",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter: phi=0.9, mu=-9,-9 or 'F=[[1,1],[0,1]]'; repeatable",
    )
    add("--params", metavar="FILE", help="take parameters from JSON, such as fit --json's")
    add(
        "--covariate",
        action="append",
        default=[],
        metavar="NAME",
        help="a covariate column, or FIELD=NAME if the model has several; repeatable",
    )
    add("--intercept", action="store_true", help="put a column of ones before the covariates")


def add_data(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add DATA and all of the reader's flags."""
    parser.add_argument(
        "data",
        nargs=None if required else "?",
        metavar="DATA",
        help="a CSV, text, .xlsx or .npy file, or - for standard input",
    )
    add = parser.add_argument_group("data").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="a data column, by name or by position from 1; repeatable",
    )
    add("--log-returns", action="store_true", help="turn prices into 100 x their log differences")
    add("--log", action="store_true", help="take natural logarithms")
    add("--difference", action="store_true", help="take each value less the one before")
    add("--demean", action="store_true", help="subtract each column's mean")
    add(
        "--gaps",
        choices=("missing", "drop"),
        default="missing",
        help="a missing value makes two changes missing (default), or its row is dropped",
    )
    add_layout(parser)


def add_panel(parser: argparse.ArgumentParser) -> None:
    """Add the flags that read a long table as a panel."""
    add = parser.add_argument_group("panel").add_argument
    add("--group", metavar="COLUMN", help="read one series for each value in this column")
    add(
        "--per-unit",
        type=several(str),
        action="extend",
        default=[],
        metavar="NAME,NAME,...",
        help="parameters of which each of those series has its own; the others are shared",
    )


class _Conditions(argparse.Action):
    """Gathers each ``COLUMN=VALUE`` into a mapping from a column to the values that it may hold."""

    def __call__(self, parser: Any, namespace: Any, item: Any, flag: str | None = None) -> None:
        column, equals, value = item.partition("=")
        if not (equals and column.strip()):
            parser.error(f"{flag} takes COLUMN=VALUE, as in {flag} country=Chile, not {item!r}")
        conditions = dict(getattr(namespace, self.dest) or {})
        conditions[column] = [*conditions.get(column, ()), value]
        setattr(namespace, self.dest, conditions)


def add_layout(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose a file's rows, and settle how it is read."""
    add = parser.add_argument_group("rows").add_argument
    text = "keep the rows with this value, to take one series from many; repeatable"
    add("--where", action=_Conditions, metavar="COLUMN=VALUE", help=text)
    add("--start", metavar="TIME", help="the first time to keep, such as 2020 or 2020-03-15")
    add("--end", metavar="TIME", help="the last time to keep")
    add("--repeats", choices=("first", "last"), help="the row to keep, where a time is repeated")
    add(
        "--frequency",
        choices=("year", "quarter", "month", "week", "day"),
        help="the rows to keep, in a table that mixes these (default the finest)",
    )
    group = parser.add_argument_group("file layout (worked out from the file unless given)")
    add = group.add_argument
    add_index = group.add_mutually_exclusive_group().add_argument
    add_index("--index", metavar="NAME", help="the column that tells the time")
    add_index("--no-index", dest="index", action="store_const", const=False, help="there is none")
    add(
        "--order",
        choices=("auto", "file", "reverse", "sort"),
        default="auto",
        help="keep, turn over or sort the rows",
    )
    add("--date-format", metavar="FORMAT", help="dmy, mdy, ymd or a pattern such as %%d.%%m.%%Y")
    add("--missing", action="append", metavar="MARK", help="another missing mark; repeatable")
    add("--blank-lines", choices=("skip", "missing"), help="what an empty row means")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns are named")
    add("--skip-rows", type=whole(0), default=0, metavar="N", help="lines to leave out at the top")
    add("--skip-footer", type=whole(0), default=0, metavar="N", help="and at the bottom")
    add("--separator", metavar="SEP", help="a character, or comma, semicolon, tab, space or none")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 1")
    add("--table", type=whole(1), metavar="N", help="one of several tables, counted from 1")


def add_count(group: Any, names: str, default: int | None, meaning: str, minimum: int = 1) -> None:
    """Add a flag that takes a whole number."""
    text = meaning if default is None else f"{meaning} (default {default})"
    group.add_argument(*names.split(), type=whole(minimum), default=default, metavar="N", help=text)


def add_method(group: Any) -> None:
    """Add ``--method``."""
    group.add_argument(
        "--method",
        choices=("sqmc", "smc"),
        default="sqmc",
        help="Sobol' points (default), or an ordinary particle filter",
    )


def add_proposal(group: Any) -> None:
    """Add ``--proposal``."""
    group.add_argument(
        "--proposal",
        choices=("auto", "bootstrap", "guided", "twisted"),
        default="auto",
        help="how particles move (default auto)",
    )


def add_blocks(group: Any) -> None:
    """Add ``--blocks``."""
    group.add_argument(
        "--blocks",
        nargs="+",
        type=several(lambda item: int(item) if item.isdecimal() else item),
        metavar="A,B",
        help="use a block filter, which is biased; list each block's components, as 0,1 2,3",
    )


def add_level(group: Any) -> None:
    """Add ``--level``."""
    text = "the confidence level (default 0.95)"
    group.add_argument("--level", type=probability, default=0.95, metavar="P", help=text)


def add_quantiles(group: Any) -> None:
    """Add ``--quantiles``."""
    read = several(probability)
    group.add_argument(
        "--quantiles",
        type=lambda text: [] if text.lower() == "none" else sorted(set(read(text))),
        default=[0.05, 0.5, 0.95],
        metavar="P,P,...",
        help="the probabilities of the quantiles, or none (default 0.05,0.5,0.95)",
    )


def add_workers(group: Any) -> None:
    """Add ``--workers``."""
    add_count(group, "--workers", None, "threads, which never change a result (default all cores)")


def add_seed(group: Any) -> None:
    """Add ``--seed``."""
    text = "repeats a run exactly (default a fresh one, which is reported)"
    group.add_argument("--seed", type=whole(0), metavar="N", help=text)


def add_output(parser: argparse.ArgumentParser, table: str | None, picture: str | None) -> None:
    """Add the flags that say where results go, given what ``--out`` and ``--plot`` hold."""
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    if table:
        add("--out", metavar="FILE", help=f"write {table} as CSV; - is standard output")
    if picture:
        add("--plot", metavar="FILE", help=f"draw {picture} in a .png, .pdf, .svg or .jpg file")
    add("-q", "--quiet", action="store_true", help="show no notes or progress, only warnings")
    add("--traceback", action="store_true", help="show an error's Python traceback")
