"""``--group``, against the library and exact filters on the same series."""

import io

import numpy as np
import pandas as pd
import pytest

import sqmc
from sqmc.models import LocalLevel, PoissonAR


@pytest.fixture
def rivers(shell):
    flows = sqmc.read_series("nile.csv").values
    parts = {"upper": flows[:40], "lower": flows[40:65] + 100}
    tables = [
        pd.DataFrame({"river": name, "year": 1900 + np.arange(len(y)), "flow": y})
        for name, y in parts.items()
    ]
    pd.concat(tables).sort_values("year", kind="stable").to_csv("rivers.csv", index=False)
    return parts


def test_the_likelihood_is_the_sum_of_the_units(shell, rivers):
    line = "loglik local-level rivers.csv --group river -n 16"
    found = shell.json(f"{line} --per-unit level_variance -p level_variance=1000,3000")
    exact = [
        sqmc.kalman_filter(LocalLevel(level_variance=variance), y).loglik
        for variance, y in zip((1000, 3000), rivers.values(), strict=True)
    ]
    assert (found["units"], found["n_obs"]) == (["upper", "lower"], 65)
    assert found["value"] == pytest.approx(sum(exact))
    assert found["by_unit"]["loglik"] == pytest.approx(exact)
    assert shell.ok(f"{line} --out -").out.startswith("unit,loglik,stderr")


def test_each_unit_is_smoothed_at_its_own_estimates(shell, rivers, tmp_path):
    flags = "local-level rivers.csv --group river --per-unit observation_variance"
    (tmp_path / "fit.json").write_text(shell.ok(f"fit {flags} --seed 1 --json").out)
    params = shell.json(f"loglik {flags} --params fit.json -n 16")["params"]
    table = pd.read_csv(
        io.StringIO(shell.ok(f"smooth {flags} --params fit.json --seed 1 --out -").out)
    )
    assert len(set(params["observation_variance"])) == 2
    for variance, (name, y) in zip(params["observation_variance"], rivers.items(), strict=True):
        model = LocalLevel(**params | {"observation_variance": variance})
        exact, rows = sqmc.kalman_filter(model, y), table[table.river == name]
        assert list(rows.year) == list(1900 + np.arange(len(y)))
        assert abs(rows["mean"].iloc[-1] - exact.mean[-1, 0]) < 0.2 * exact.var[-1, 0] ** 0.5


def test_fitting_first_shares_the_parameters(shell, rivers):
    flags = "local-level rivers.csv --group river --per-unit observation_variance --seed 1"
    params = shell.json(f"fit {flags}")["params"]
    for i, own in enumerate(shell.json(f"filter {flags} --fit")["units"].values()):
        assert own["params"]["level_variance"] == pytest.approx(params["level_variance"], rel=0.02)
        expected = params["observation_variance"][i]
        assert own["params"]["observation_variance"] == pytest.approx(expected, rel=0.02)


def test_many_short_units_with_covariates(shell):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(30), 3), "visit": np.tile([1, 2, 3], 30)})
    frame["dose"], frame["y"] = generator.random(90).round(3), generator.poisson(2, 90)
    frame.loc[frame.visit == 3, "y"] = np.nan
    frame.to_csv("trial.csv", index=False)
    flags = "poisson-ar trial.csv --group id --column y --covariate dose -p beta=1 -n 64 --seed 1"
    panel = sqmc.Panel.from_frame(frame, "id", "y", z="dose")
    expected = sqmc.loglik(PoissonAR(z=[1.0], beta=1.0), panel, n_particles=64, rng=1)
    assert shell.json(f"loglik {flags}")["value"] == expected.value
    units = shell.json(f"forecast {flags}")["units"]
    assert [one["horizon"] for one in units.values()] == [1] * 30


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("loglik --group stream", 1, "stream"),
        ("loglik --per-unit level_variance", 2, "--group"),
        ("loglik --group river --per-unit level_variance -p level_variance=1,2,3", 1, "2 units"),
        ("filter --group river --plot a.png", 1, "--where river=VALUE"),
    ],
)
def test_mistakes_are_explained(shell, rivers, line, status, message):
    assert message in shell.error(f"{line} local-level rivers.csv", status)


@pytest.mark.parametrize("group", ["", "--group site"])
def test_covariates_in_another_order_than_the_saved_fits_are_named(shell, tmp_path, group):
    noise = np.random.default_rng(0).normal(size=(3, 40))
    columns = {"site": "a", "price": noise[0], "rain": noise[1], "sold": [2, -1, 0.5] @ noise}
    pd.DataFrame(columns).to_csv("sales.csv", index=False)
    line = f"structural sales.csv --column sold {group} --seed 1"
    price, rain = "--covariate regressors=price", "--covariate regressors=rain"
    fit = shell.ok(f"fit {line} {price} {rain} -p level_variance=0 --json").out
    (tmp_path / "fit.json").write_text(fit)
    assert not shell.json(f"loglik {line} {price} {rain} --params fit.json")["warnings"]
    (warning,) = shell.json(f"loglik {line} {rain} {price} --params fit.json")["warnings"]
    assert "columns rain, price, but the parameters are for price, rain" in warning
