"""Help, messages, exit statuses and the safety of files."""

import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import sqmc
from sqmc.cli.console import Console
from sqmc.cli.flags import FLAG_OF
from sqmc.cli.parser import COMMANDS, parse
from sqmc.cli.report import to_json

NILE = "local-level nile.csv"
PROGRAM = [sys.executable, "-m", "sqmc"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(shell, command):
    text = shell.ok(f"{command} --help").out
    examples = re.findall(r"^  sqmc (.*)", text.replace("\\\n", ""), re.MULTILINE)
    assert examples
    assert {parse(shlex.split(example)).command for example in examples} == {command}
    assert command in shell.ok("--help").out


def test_every_flag_that_the_reader_names_exists(shell):
    folder = Path(sqmc.__file__).parent / "reading"
    source = "".join(path.read_text("utf-8") for path in folder.glob("*.py"))
    named = set(re.findall(r"""spell\(['"](\w+)""", source))
    keywords = set(sqmc.read_series.__kwdefaults__) - {"n_columns"}
    assert len(named) > 15
    assert named <= keywords
    assert not re.search(r'"[^"\n]* --[a-z]', source)
    for command in COMMANDS.keys() - {"models", "simulate"}:
        flags = set(re.findall(r"--[a-z-]+", shell.ok(f"{command} --help").out))
        assert {FLAG_OF[keyword] for keyword in keywords} <= flags


def test_help_and_version_load_no_numerical_library():
    script = (
        "import sys; from sqmc.cli import main; from sqmc.cli.parser import COMMANDS\n"
        "for words in [['--help'], *([name, '-h'] for name in COMMANDS), ['--version']]:\n"
        "    main(words)\n"
        "print({'numpy', 'numba', 'scipy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-2:] == [f"sqmc {sqmc.__version__}", "set()"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lolgik sv nile.csv", "not a command"),
        ("loglik sv", "required: DATA"),
        (f"loglik {NILE} -n 0", "at least 1, not '0'"),
        (f"loglik {NILE} -n 1.5", "whole number"),
        (f"loglik {NILE} -r 1", "at least 2"),
        (f"loglik {NILE} --seed -1", "at least 0"),
        (f"loglik {NILE} --level 95", "such as 0.95"),
        (f"loglik {NILE} --tol nan", "positive number"),
        (f"loglik {NILE} -n 1024 --tol 0.1", "not allowed with"),
        (f"loglik {NILE} --part 8", "unrecognized"),
        (f"filter {NILE} --quantiles 5,95", "between 0 and 1"),
        (f"pmmh {NILE}", "required: --prior"),
    ],
)
def test_wrong_usage(shell, line, message):
    assert message in shell.error(line, status=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("loglik local-levle nile.csv", "Did you mean 'local-level'?"),
        ("loglik nile.csv sv", "model comes before the data"),
        ("loglik sv absent.csv", "absent.csv: No such file"),
        ("loglik absent.py:Mine nile.csv", "absent.py: No such file"),
        ("loglik sv nile.csv -p phi=1.5", "strictly between -1 and 1"),
        ("loglik sv nile.csv -p fi=0.5", "no parameter 'fi'"),
        ("loglik sv nile.csv -p phi", "NAME=VALUE"),
        ("loglik sv nile.csv -p phi=high", "cannot read 'high'"),
        ("loglik sv nile.csv -p phi=0,9", "single number"),
        ("loglik sv nile.csv -p phi=.5,mu=1", "its own -p"),
        ("loglik sv nile.csv -p mu=1 -p mu=2", "twice"),
        ("loglik sv nile.csv --params wti.csv", "is not JSON"),
        ("loglik sv nile.csv --column flow", "no column 'flow'"),
        ("loglik sv nile.csv --covariate year", "has no covariates"),
        ("loglik local-level nile.csv -n 1e12", "--particles is 1,000,000,000,000, past the limit"),
        ("loglik local-level nile.csv --proposal guided", "--proposal guided needs"),
        ("loglik sv nile.csv --max-work 1e6", "Give --tol"),
        ("loglik poisson-ar nile.csv", "needs the covariate z"),
        ("loglik linear-gaussian nile.csv -p F=1", "no default for Q, H"),
        ("simulate sv nile.csv", "use --out"),
        ("simulate poisson-ar --covariate heat", "give its file"),
        (f"fit {NILE} --free phi", "no parameter 'phi'"),
        (f"filter {NILE} --out - --json", "share standard output"),
    ],
)
def test_mistakes(shell, line, message):
    assert message in shell.error(line)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out ./nile.csv", "overwrite the data"),
        ("--out soft.csv", "overwrite the data"),
        ("--plot hard.png", "overwrite the data"),
        ("--checkpoint nile.csv", "overwrite the data"),
        ("--params wti.csv --out wti.csv", "overwrite the --params file"),
        ("--checkpoint a.csv --out a.csv", "overwrite the --checkpoint file"),
        ("--out mine.py", "overwrite the model"),
        ("--out absent/a.csv", "no folder"),
        ("--out .", "needs a file's name"),
        ("--out ''", "needs a file's name"),
        ("--out a.xlsx", "writes CSV"),
        ("--plot a.txt", "end the name with .png"),
    ],
)
def test_outputs_are_checked_before_any_work(shell, flags, message):
    os.symlink("nile.csv", "soft.csv")
    os.link("nile.csv", "hard.png")
    Path("mine.py").write_text("raise RuntimeError('work began')")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in shell.error(f"pmmh mine.py:Mine nile.csv --prior 'a~Normal(0,1)' {flags}")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_redirected_input_is_not_overwritten(shell, monkeypatch):
    with open("nile.csv") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert "overwrite the data" in shell.error("filter local-level - --out nile.csv")


def test_a_failed_write_still_prints_the_result(shell, monkeypatch):
    def full(target, *arguments, **keywords):
        raise OSError(28, "No space left on device", target)

    monkeypatch.setattr("sqmc.cli.report.write_csv", full)
    status, out, err = shell(f"loglik {NILE} -n 8 --out a.csv")
    assert (status, "-641.58557" in out) == (1, True)
    assert err.endswith("sqmc: error: a.csv: No space left on device.\n")


def test_labels_from_a_file_are_harmless(shell):
    Path("odd.csv").write_text('mean,y\n=cmd(),0.5\n"a\x1b[2Jb",0.1\nc,0.3\n')
    assert "\x1b" not in shell.ok("filter sv odd.csv --index mean --out o.csv").out
    header, first, *_ = Path("o.csv").read_text().splitlines()
    assert header.startswith("mean_,mean,")
    assert first.startswith("'=cmd(),")


def test_an_impossible_observation(shell):
    Path("counts.csv").write_text("year,n\n2001,3\n2002,-1\n2003,2\n")
    line = "loglik poisson-ar counts.csv --intercept -n 16"
    found = shell.json(line)
    ends = [found[key] for key in ("value", "low", "high", "stderr")]
    assert ends == ["-Infinity", "-Infinity", "Infinity", "Infinity"]
    cause, effect = found["warnings"]
    assert "-1, in 2002, is not a count" in cause
    assert "at step 1 (year 2002)" in effect
    assert shell.ok(f"{line} -q").err == f"Warning: {cause}\nWarning: {effect}\n"
    assert to_json({"a": (float("nan"), 1)}) == {"a": [None, 1]}


def test_progress_only_on_a_terminal(shell, monkeypatch):
    line = f"loglik {NILE} -n 8 --proposal twisted"
    shell.ok(line)  # Any compiling is over.
    assert shell.ok(line).err == "Read 100 rows of 'volume' from nile.csv, 0 missing.\n"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "16/16" in shell.ok(line).err
    assert shell.ok(f"{line} --quiet").err == ""


def test_only_the_engines_compiling_is_announced(capsys):
    def kernel():
        return 1

    with Console(quiet=False).watching():
        numba.njit(kernel)()
        assert capsys.readouterr().err == ""
        kernel.__module__ = "sqmc.filtering.step"
        for _ in range(2):
            numba.njit(kernel)()
    assert capsys.readouterr().err.count("Compiling") == 1


def test_a_closed_pipe_is_silent():
    line = [*PROGRAM, "simulate", "sv", "-T", "20000", "--seed", "1", "-q"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"Seed 1\n", 141)


def test_ctrl_c_in_a_callback_is_not_lost(shell):
    Path("dropped.py").write_text(
        "import ctypes, time\n"
        "def interrupt(): raise KeyboardInterrupt\n"
        "ctypes.CFUNCTYPE(None)(interrupt)()\n"
        "for _ in range(1000): time.sleep(0.01)\n"
        "open('finished', 'w').close()\n"
    )
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert shell("loglik dropped.py nile.csv") == (130, "", "sqmc: interrupted.\n")
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not Path("finished").exists()


def test_ctrl_c(shell):
    shell.ok(f"loglik {NILE} -n 8")  # Any compiling is over.
    with subprocess.Popen(
        [*PROGRAM, "loglik", *NILE.split(), "-n", "1e5", "-r", "1e5"],
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on its deafness to the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stderr.readline().startswith("Read 100 rows")
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, "sqmc: interrupted.\n")
        finally:
            process.kill()
