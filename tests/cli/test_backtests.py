"""``sqmc backtest``, a panel in ``sqmc read``, and output to a disk that fills."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sqmc
from sqmc.models import Structural

RUN = "backtest structural nile.csv --last 30"


def test_a_backtest_is_the_librarys_and_can_be_set_against_another(shell):
    flows = sqmc.read_series("nile.csv")
    Path("rival.json").write_text(shell.ok(f"{RUN} -p observation_variance=2e4 --json").out)
    facts = shell.json(f"{RUN} --refit-every 30 --against rival.json --out a.csv --plot a.png")
    ours = sqmc.backtest(Structural(), flows, -30, refit_every=30, rng=1)
    gain = ours.compare(sqmc.backtest(Structural(observation_variance=2e4), flows, -30))
    np.testing.assert_allclose(facts["log_score"], ours.log_score, rtol=1e-3)
    assert facts["against"]["log_score"]["low"] == pytest.approx(gain.low, abs=1e-3)
    assert list(pd.read_csv("a.csv").year) == list(range(1941, 1971)) and Path("a.png").exists()
    assert "must hold what sqmc backtest" in shell.error(f"{RUN} --against nile.csv")
    assert "different data" in shell.error(f"{RUN} --horizon 2 --against rival.json")


def test_read_shows_a_panel(shell):
    Path("towns.csv").write_text("town,year,n\nAyr,2001,4\nEly,2001,50\nAyr,2002,NA\nAyr,2003,8\n")
    table = shell.ok("read towns.csv --group town --out long.csv --plot towns.png").out
    assert table.splitlines()[1].split() == ["Ayr", "3", "1", "2001", "2003", "4", "6", "8", "2"]
    assert list(pd.read_csv("long.csv").town) == ["Ayr"] * 3 + ["Ely"]
    assert shell.json("read towns.csv --group town")["units"]["Ely"]["values"] == [[50]]


@pytest.mark.parametrize("flags", [["--out", "-"], ["--json"]])
def test_unbuffered_output_that_is_cut_short_is_an_error(shell, flags):
    resource = pytest.importorskip("resource")
    with open("cut.csv", "wb") as target:
        ended = subprocess.run(
            [sys.executable, "-B", "-m", "sqmc", "read", "wti.csv", "--quiet", *flags],
            stdout=target,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        )
    assert ended.returncode == 1 and b"sqmc: error" in ended.stderr
