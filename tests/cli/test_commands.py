"""Each command gives the library's answer, or a known one, in each of its forms."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sqmc
from sqmc.cli.catalogue import BUILT_IN
from sqmc.models import LocalLevel, StochasticVolatility

NILE = "local-level nile.csv"


def table(name):
    """Read with Python's own float, which keeps every digit under any pandas."""
    cells = pd.read_csv(name, dtype=str)
    index = pd.read_csv(name).iloc[:, 0]
    return cells.iloc[:, 1:].map(float).set_index(index)


def test_loglik_of_the_nile(shell):
    found = shell.json(f"loglik {NILE} -n 64 -r 4 --level 0.9 --seed 3 --out row.csv")
    assert found["value"] == pytest.approx(-641.585578, abs=1e-6)
    assert found["low"] < found["value"] < found["high"]
    expected = {"level": 0.9, "n_obs": 100, "n_missing": 0, "n_particles": 64, "n_replicates": 4}
    expected |= {"seed": 3, "warnings": [], "proposal": "kalman", "columns": ["volume"]}
    assert {key: found[key] for key in expected} == expected
    assert Path("row.csv").read_text().splitlines()[1].startswith(f"{found['value']!r},")


def test_loglik_passes_its_flags_on(shell):
    line = "loglik sv wti.csv --log-returns --demean -p mu=1.5 -n 2e3 -r 3 --method smc --seed 5"
    found = shell.json(f"{line} --proposal bootstrap --workers 2")
    y = sqmc.read_series("wti.csv", log_returns=True, demean=True)
    settings = {"n_particles": 2000, "n_replicates": 3, "method": "smc", "proposal": "bootstrap"}
    assert (found["n_rows"], found["n_obs"], found["n_missing"]) == (1043, 1042, 75)
    assert "--gaps drop" in found["notes"][0]
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        expected = sqmc.loglik(StochasticVolatility(mu=1.5), y, rng=5, **settings)
    assert found["replicates"] == expected.replicates.tolist()


def test_tol(shell):
    found = shell.json(f"loglik {NILE} --proposal bootstrap --tol 0.05 --seed 1")
    assert found["high"] - found["low"] <= 0.1
    assert abs(found["value"] + 641.585578) < 5 * found["stderr"]
    capped = shell.json(f"loglik {NILE} --proposal bootstrap --tol 1e-4 --max-work 1e6 --seed 1")
    assert "raise --max-work" in capped["warnings"][-1]


@pytest.mark.parametrize(
    "line",
    [
        f"loglik {NILE} --proposal bootstrap -n 256",
        f"filter {NILE}",
        f"smooth {NILE} -n 128 --paths 64",
        f"forecast {NILE}",
        f"mse {NILE} --proposal bootstrap -n 32,64 -r 4",
        f"fit {NILE} --free level_variance",
        "simulate sv -T 5",
    ],
)
def test_the_reported_seed_repeats_the_run(shell, line):
    first = shell.ok(line)
    (seed,) = re.findall(r"^Seed (\d+)$", first.out + first.err, re.MULTILINE)
    assert shell.ok(f"{line} --seed {seed}").out == first.out
    assert shell.ok(line).out != first.out


@pytest.mark.parametrize(
    ("command", "options"), [("filter", {}), ("smooth", {"n_paths": 100})], ids=["filter", "smooth"]
)
def test_states(shell, command, options):
    line = f"{command} {NILE} -n 256 --quantiles 0.9,0.1 --seed 2" + " --paths 100" * len(options)
    found = shell.json(f"{line} --out states.csv --plot states.png")
    y = sqmc.read_series("nile.csv")
    expected = getattr(sqmc, command)(
        LocalLevel(), y, n_particles=256, quantiles=[0.1, 0.9], rng=2, **options
    )
    for name in ("mean", "var", "quantiles", "probabilities", "index"):
        np.testing.assert_array_equal(found[name], getattr(expected, name))
    pd.testing.assert_frame_equal(table("states.csv"), expected.to_pandas().rename_axis("year"))
    assert Path("states.png").read_bytes().startswith(b"\x89PNG")
    last = re.search(r"^1970 +(\S+) +(\S+)", shell.ok(line).out, re.MULTILINE)
    shown = [expected.mean[-1, 0], np.sqrt(expected.var[-1, 0])]
    assert list(last.groups()) == [f"{number:.1f}" for number in shown]


def test_out_keeps_dates(shell):
    line = "filter sv wti.csv --log-returns -p mu=1.5 -n 64 --quantiles none --seed 1"
    outcome = shell.ok(f"{line} --out -")
    header, first, *rest = outcome.out.splitlines()
    assert (header, first[:11], len(rest)) == ("date,mean,var,increment,ess", "2015-01-02,", 1041)
    assert "Seed 1" in outcome.err
    assert shell.json(line)["index"][-1] == "2018-12-31"


def test_filter_checks_the_model_by_its_residuals(shell):
    line = f"filter {NILE} -p level_variance=1 --residuals --seed 1"
    found = shell.json(f"{line} --out all.csv --plot residuals.png")
    flows = sqmc.read_series("nile.csv")
    exact = sqmc.kalman_filter(LocalLevel(level_variance=1), flows)
    expected = (flows[1:] - exact.mean[:-1, 0]) / np.sqrt(exact.var[:-1, 0] + 1 + 15099)
    np.testing.assert_allclose(np.ravel(found["residuals"])[1:], expected)
    np.testing.assert_allclose(table("all.csv")["predicted_mean"][1:], exact.mean[:-1, 0])
    assert (found["proposal"], found["accuracy"]) == ("exact", 0)
    assert f"{expected.min():.2f}  1913" in shell.ok(line).out


def test_forecast(shell):
    found = shell.json(f"forecast {NILE} --horizon 3 --seed 1 --out ahead.csv --plot ahead.svg")
    exact = sqmc.kalman_filter(LocalLevel(), [*sqmc.read_series("nile.csv"), *[np.nan] * 3])
    spread = np.sqrt(exact.var[-3:] + 15099)
    assert (abs(found["observations"]["mean"] - exact.mean[-3:]) < 4 * spread / 32).all()
    assert (found["index"], found["index_name"]) == ([1971, 1972, 1973], "year")
    np.testing.assert_array_equal(table("ahead.csv")[["state_mean"]], found["states"]["mean"])
    assert "<svg" in Path("ahead.svg").read_text()


def test_a_forecast_of_uneven_dates_is_by_step(shell):
    Path("uneven.csv").write_text("date,y\n2020-01-01,1\n2020-01-02,2\n2020-01-09,1\n")
    found = shell.json("forecast sv uneven.csv --horizon 2 --plot ahead.png")
    assert (found["index"], found["index_name"]) == ([3, 4], "step")


def test_simulate_writes_what_the_other_commands_read(shell):
    line = "simulate sv -p phi=0.5 --steps 30 --seed 4"
    states, y = StochasticVolatility(phi=0.5).simulate(30, rng=4)
    Path("piped.csv").write_text(shell.ok(line).out)
    np.testing.assert_array_equal(sqmc.read_series("piped.csv"), y)
    assert shell.ok(f"{line} --states --out both.csv --plot both.pdf").out == ""
    np.testing.assert_array_equal(table("both.csv")[["y", "state"]].T, [y, states])
    assert Path("both.pdf").read_bytes().startswith(b"%PDF")
    assert shell.json(line)["states"] == states[:, None].tolist()


def test_mse(shell):
    line = f"mse {NILE} --proposal bootstrap -n 128,64 -n 256 -r 10 --seed 1"
    found = shell.json(f"{line} --out mse.csv --plot mse.jpg")
    settings = {"n_particles": [64, 128, 256], "n_replicates": 10, "proposal": "bootstrap"}
    expected = sqmc.mse_curve(LocalLevel(), sqmc.read_series("nile.csv"), rng=1, **settings)
    assert found["mse"]["smc"] == expected.mse["smc"].tolist()
    assert found["rates"]["sqmc"]["rate"] == expected.rates["sqmc"].rate
    pd.testing.assert_frame_equal(table("mse.csv"), expected.to_pandas())
    alone = shell.json(f"{line} --method smc --truth -641.5856")
    assert (alone["methods"], alone["truth_source"]) == (["smc"], "given")
    assert alone["gain"] == [None] * 3
    assert "--proposal bootstrap" in shell.ok(f"mse {NILE} -n 8,16 -r 2").out


def test_fit_feeds_the_other_commands(shell):
    line = f"fit {NILE} -p observation_variance=5000 --seed 1"
    Path("fit.json").write_text(shell.ok(f"{line} --json --out fit.csv --plot fit.png").out)
    estimates = table("fit.csv")["estimate"]
    np.testing.assert_allclose(estimates, [15099, 1469.1], rtol=0.03)
    again = shell.json(f"loglik {NILE} --params fit.json -p initial_mean=1 -n 8")
    assert again["params"] == {**estimates, "initial_mean": 1, "initial_variance": 1e7}
    text = shell.ok(f"{line} --free observation_variance").out
    assert "Held fixed: level_variance=1469.1" in text


def test_models_lists_every_built_in(shell):
    listed = {entry["name"]: entry for entry in shell.json("models")["models"]}
    assert sorted(entry["model"] for entry in listed.values()) == sorted(sqmc.models.__all__)
    phi = listed["sv"]["parameters"][1]
    assert (phi["name"], phi["default"], phi["low"], phi["high"]) == ("phi", 0.9, -1, 1)
    assert listed["sv"]["parameters"][0]["low"] == "-Infinity"
    text = shell.ok("models").out
    assert all(f"\n{name}\n" in f"\n{text}" for name in BUILT_IN)
    assert re.search(r"phi +0.9 +above -1, below 1", shell.ok("models StochasticVolatility").out)


def test_reference_series(shell, reference_data):
    pound = f"sv {reference_data / 'gbpusd_1981_85.csv'} --demean --seed 1"
    found = shell.json(f"loglik {pound} -p mu=-0.92 -p phi=0.974 -p sigma=0.17")
    assert abs(found["value"] + 918.655305) < 5 * found["stderr"]
