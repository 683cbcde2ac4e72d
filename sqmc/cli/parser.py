"""The commands, their flags and their help. Nothing here imports NumPy or numba."""

import argparse
import secrets
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from sqmc import __version__
from sqmc.cli import flags

_OIL = "sv examples/wti.csv --log-returns --demean"
#: The operands of the commands that do not take just MODEL DATA.
_OPERANDS = {
    "read": "DATA",
    "check": "MODEL [DATA]",
    "profile": "MODEL DATA PARAMETER",
    "simulate": "MODEL [DATA]",
    "models": "[MODEL]",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sqmc: error: {message}. See {self.prog} --help.\n")


def _loglik(group: Any) -> None:
    size = group.add_mutually_exclusive_group()
    # With a default, argparse would let "-n 1024 --tol 0.1" through.
    flags.add_count(size, "-n --particles", None, "particles in each run (default 1024)")
    text = "choose the particles so that the interval's half-width is at most this"
    size.add_argument("--tol", type=flags.positive, metavar="X", help=text)
    text = "with --tol, the cap on particles x replicates x steps x dimension (default 2e9)"
    group.add_argument("--max-work", type=flags.positive, metavar="X", help=text)
    flags.add_count(group, "-r --replicates", 16, "independent runs", minimum=2)
    flags.add_level(group)
    flags.add_method(group)
    flags.add_blocks(group)
    flags.add_proposal(group)
    flags.add_workers(group)


def _fit_first(group: Any) -> None:
    text = "first estimate the parameters, as sqmc fit does by default"
    group.add_argument("--fit", action="store_true", help=text)


def _filter(group: Any) -> None:
    _fit_first(group)
    flags.add_count(group, "-n --particles", 1024, "particles")
    text = "check the model by its one-step predictions; --plot then draws their residuals"
    group.add_argument("--residuals", action="store_true", help=text)
    flags.add_quantiles(group)
    flags.add_method(group)
    flags.add_blocks(group)
    flags.add_proposal(group)


def _smooth(group: Any) -> None:
    _fit_first(group)
    flags.add_count(group, "-n --particles", 1024, "particles in the forward run")
    flags.add_count(group, "--paths", 1024, "paths drawn backwards")
    flags.add_quantiles(group)
    flags.add_proposal(group)


def _forecast(group: Any) -> None:
    _fit_first(group)
    text = "steps ahead (default 10; with --covariate, the file's last rows that have no data)"
    flags.add_count(group, "--horizon", None, text)
    flags.add_count(group, "-n --particles", 1024, "particles, and paths in the forecast")
    flags.add_quantiles(group)
    flags.add_proposal(group)


def _backtest(group: Any) -> None:
    flags.add_count(group, "--last", None, "how many final steps to forecast (default half)")
    flags.add_count(group, "--horizon", 1, "steps ahead that each forecast looks")
    text = "fit to what was known at the first forecast, and again after this many steps"
    flags.add_count(group, "--refit-every", None, text)
    _free(group)
    text = "stop each fit at its best point after this long (default 900)"
    group.add_argument("--max-seconds", type=flags.positive, metavar="X", help=text)
    text = "compare the scores with those in another model's backtest --json"
    group.add_argument("--against", metavar="FILE", help=text)
    flags.add_count(group, "-n --particles", 1024, "particles in the filter")
    flags.add_quantiles(group)
    flags.add_workers(group)


def _free(group: Any) -> None:
    group.add_argument(
        "--free",
        type=flags.several(str),
        action="extend",
        metavar="NAME,NAME,...",
        help="the parameters to estimate (default all real ones that the model does not fix)",
    )


def _fit(group: Any) -> None:
    _free(group)
    flags.add_count(group, "-n --particles", None, "particles in each run (default as needed)")
    flags.add_count(group, "--starts", 1, "searches, the further ones from scattered values")
    text = "stop the search at its best point after this long (default 900)"
    group.add_argument("--max-seconds", type=flags.positive, metavar="X", help=text)
    text = "the cap on the random numbers in one step of the search (default 2e9)"
    group.add_argument("--max-work", type=flags.positive, metavar="X", help=text)
    text = "save the search's progress here; the same command continues it"
    group.add_argument("--checkpoint", metavar="FILE", help=text)
    flags.add_level(group)
    flags.add_method(group)
    flags.add_blocks(group)
    flags.add_proposal(group)
    flags.add_workers(group)


def _profile(group: Any) -> None:
    group.add_argument(
        "--values",
        type=flags.several(flags.finite),
        metavar="X,X,...",
        help="where to hold the parameter (default out to each end of its interval)",
    )
    _fit(group)


def _sampler(group: Any, n_draws: int, meaning: str) -> None:
    group.add_argument(
        "--prior",
        action="append",
        required=True,
        metavar="'NAME ~ LAW'",
        help="one for each parameter to estimate. The laws are Normal(loc, scale), LogNormal, "
        "TruncatedNormal, StudentT, Laplace, Uniform(low, high), Beta(a, b), Gamma(a, scale), "
        "InverseGamma(a, scale) and Exponential(scale)",
    )
    flags.add_count(group, "--draws", n_draws, meaning)
    flags.add_count(group, "-n --particles", None, "particles in each run (default by a pilot)")
    text = "save progress here; the same command continues it, and more --draws extend it"
    group.add_argument("--checkpoint", metavar="FILE", help=text)
    flags.add_method(group)
    flags.add_proposal(group)
    flags.add_workers(group)


def _posterior(group: Any) -> None:
    _sampler(group, 4000, "equally weighted draws; at least as many are weighed")


def _pmmh(group: Any) -> None:
    _sampler(group, 2000, "draws kept from each chain")
    flags.add_count(group, "--warmup", 500, "iterations that tune each chain", minimum=0)
    flags.add_count(group, "--chains", 4, "chains")


def _simulate(group: Any) -> None:
    text = "the series' length (default 100, or one step for each row of covariates)"
    flags.add_count(group, "-T --steps", None, text)
    group.add_argument("--states", action="store_true", help="put the hidden states in the CSV")


def _mse(group: Any) -> None:
    group.add_argument(
        "-n",
        "--particles",
        type=flags.several(flags.whole(1)),
        action="extend",
        metavar="N,N,...",
        help="the sizes to try (default 64,128,256,512,1024,2048)",
    )
    flags.add_count(group, "-r --replicates", 100, "runs of each method at each size", minimum=2)
    group.add_argument(
        "--method", choices=("sqmc", "smc"), action="append", help="run only this (default both)"
    )
    flags.add_proposal(group)
    text = "the exact log-likelihood (default from an exact filter, or else much larger runs)"
    group.add_argument("--truth", type=flags.finite, metavar="X", help=text)
    flags.add_workers(group)


class _Command(NamedTuple):
    #: The function that runs it, as module:name within this package.
    run: str
    summary: str
    examples: list[str]
    add_settings: Callable[[Any], None] | None = None
    #: What ``--out`` and ``--plot`` hold.
    table: str | None = None
    picture: str | None = None


COMMANDS = {
    "read": _Command(
        "inspection:read",
        "show what is read from a file",
        ["examples/wti.csv --start 2016 --log-returns --plot returns.png"],
        None,
        "the series",
        "the series",
    ),
    "check": _Command(
        "inspection:check",
        "look for mistakes in a model, and try it on any data",
        ["model.py:MyModel", "local-level examples/nile.csv"],
        lambda group: None,
    ),
    "loglik": _Command(
        "likelihoods:loglik",
        "estimate the log-likelihood, with an interval",
        [f"{_OIL} -p mu=1.5 -p phi=0.97", "local-level examples/nile.csv --tol 0.01 --json"],
        _loglik,
        "the estimate, in one row,",
    ),
    "filter": _Command(
        "states:filter_states",
        "estimate each state from the data up to it",
        ["local-level examples/nile.csv --out level.csv --plot level.png"],
        _filter,
        "every step",
        "the data with their predictions, and the states",
    ),
    "smooth": _Command(
        "states:smooth",
        "estimate each state from all the data",
        [f"{_OIL} -p mu=1.5 --plot volatility.png"],
        _smooth,
        "every step",
        "the data with the fitted signal, and the states",
    ),
    "forecast": _Command(
        "states:forecast",
        "estimate future observations and states",
        ["local-level examples/nile.csv --horizon 5 --quantiles 0.1,0.9"],
        _forecast,
        "every step ahead",
        "the forecast",
    ),
    "backtest": _Command(
        "backtests:backtest",
        "score forecasts of the last steps, each from the data before it",
        ["structural examples/nile.csv --last 40 --refit-every 20 --plot backtest.png"],
        _backtest,
        "every forecast and its scores",
        "the data in their forecasts, and the scores",
    ),
    "fit": _Command(
        "estimation:fit",
        "estimate parameters by maximum likelihood",
        [_OIL, "local-level examples/nile.csv --free level_variance --json"],
        _fit,
        "the estimates",
        "the estimates in their intervals",
    ),
    "profile": _Command(
        "estimation:profile",
        "fit, and give one parameter's likelihood-ratio interval",
        ["local-level examples/nile.csv level_variance --plot profile.png"],
        _profile,
        "the profile",
        "the profile and its interval",
    ),
    "posterior": _Command(
        "estimation:posterior",
        "estimate the parameters' posterior, and the model's evidence",
        [
            "local-level examples/nile.csv --plot posterior.png \\\n"
            "    --prior 'observation_variance ~ InverseGamma(2, 10000)' \\\n"
            "    --prior 'level_variance ~ InverseGamma(2, 1000)'"
        ],
        _posterior,
        "every draw",
        "each posterior with its interval and prior",
    ),
    "pmmh": _Command(
        "estimation:pmmh",
        "draw from the parameters' posterior by particle MCMC",
        [
            f"{_OIL} --out draws.csv \\\n"
            "    --prior 'mu ~ Normal(0, 10)' --prior '(phi+1)/2 ~ Beta(20, 1.5)' \\\n"
            "    --prior 'sigma^2 ~ InverseGamma(2.5, 0.025)'"
        ],
        _pmmh,
        "every draw",
        "the traces and posteriors",
    ),
    "simulate": _Command(
        "simulation:simulate",
        "draw a series from a model, as CSV",
        ["sv -p phi=0.95 --steps 500 --seed 1 --out returns.csv"],
        _simulate,
        "the series",
        "the series and its states",
    ),
    "mse": _Command(
        "likelihoods:mse",
        "measure the log-likelihood's error against the number of particles",
        ["local-level examples/nile.csv --proposal bootstrap -n 64,256,1024 --plot mse.png"],
        _mse,
        "the table",
        "the errors",
    ),
    "models": _Command("listing:models", "list the models and their parameters", ["", "sv"]),
}


def _command_parser(name: str) -> _Parser:
    command = COMMANDS[name]
    operands = _OPERANDS.get(name, "MODEL DATA")
    examples = "\n".join(f"  sqmc {name} {example}".rstrip() for example in command.examples)
    parser = _Parser(
        prog=f"sqmc {name}",
        usage=f"sqmc {name} {operands} [options]",
        description=f"{command.summary[0].upper()}{command.summary[1:]}.\n\nexample:\n{examples}",
    )
    parser.set_defaults(command=name, run=command.run, data=None, params=None, out=None, plot=None)
    parser.set_defaults(group=None, per_unit=[], fit=False)
    if name == "read":
        parser.set_defaults(model=None)
        text = "a column to show beside the data, untransformed; repeatable"
        parser.add_argument("--covariate", action="append", default=[], metavar="NAME", help=text)
        text = "show one series for each value in this column"
        parser.add_argument("--group", metavar="COLUMN", help=text)
    elif command.add_settings is None:
        text = "describe just this one: a built-in name or file.py:Class"
        parser.add_argument("model", nargs="?", metavar="MODEL", help=text)
    else:
        settings = parser.add_argument_group("settings")
        command.add_settings(settings)
        flags.add_seed(settings)
        flags.add_model(parser)
    flags.add_output(parser, command.table, command.picture)
    if name == "simulate":
        text = "a file that holds the --covariate columns, if the model has covariates"
        parser.add_argument("data", nargs="?", metavar="DATA", help=text)
        flags.add_layout(parser)
    elif name != "models":
        flags.add_data(parser, required=name != "check")
    if name not in ("models", "simulate", "read", "check", "mse"):
        flags.add_panel(parser)
    if name == "profile":
        text = "the one to profile, as fit labels it: phi, or 'beta[0]'"
        parser.add_argument("parameter", metavar="PARAMETER", help=text)
    return parser


def _top_parser() -> _Parser:
    listed = "\n".join(f"  {name:10}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        prog="sqmc",
        usage="sqmc COMMAND MODEL DATA [options]",
        description=f"Sequential quasi-Monte Carlo for state-space models.\n\ncommands:\n{listed}",
        epilog=f"example:\n  sqmc loglik {_OIL}\n\nsqmc COMMAND --help gives a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"sqmc {__version__}")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return a command's options. Help and wrong usage raise ``SystemExit``."""
    name, *rest = argv or ["--help"]
    if name == "help":
        name, *rest = *rest[:1], "--help"
    if name in COMMANDS:
        # Subparsers cannot do this: it lets flags stand before an optional operand.
        parser = _command_parser(name)
        options = parser.parse_intermixed_args(rest)
        if options.per_unit and options.group is None:
            parser.error("--per-unit is for a panel, so give --group COLUMN too")
        options.seed_given = getattr(options, "seed", None) is not None
        if "seed" in options and not options.seed_given:
            options.seed = secrets.randbelow(2**31)  # Every JSON reader keeps this exactly.
        return options
    parser = _top_parser()
    parser.parse_known_args([name])
    parser.error(f"{name!r} is not a command. Start with one of {', '.join(COMMANDS)}")
