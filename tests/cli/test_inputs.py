"""Parameters, covariates, users' model files and the reader's flags."""

import io
import json
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sqmc
from sqmc.cli.parameters import read_value
from sqmc.models import PoissonAR

MODEL = """\
from __future__ import annotations
import dataclasses
import sqmc
from sqmc.distributions import Normal
from cli_sibling import START

@dataclasses.dataclass
class Settings:
    size: int = 1

class Mine(sqmc.Model):
    scale: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return Normal(START, 1.0)

    def transition(self, t, x):
        return Normal(x, 1.0)

    def observation(self, t, x):
        return Normal(x, self.scale)

wide = Mine(scale=3)
print("loaded")
if __name__ == "__main__":
    raise SystemExit("run as a script")
"""
COUNTS = (
    "year,cases,heat,rain\n2001,3,0.5,1.5\n2002,0,-1,0.25\n2003,4,1,0\n2004,NA,9,1\n2005,NA,0,2\n"
)


def write_model(text=MODEL):
    Path("code").mkdir(exist_ok=True)
    Path("code/cli_sibling.py").write_text("START = 2.0\n")
    Path("code/mine.py").write_text(text)
    Path("one.txt").write_text("0.5\n")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-1e-3", -0.001),
        ("3", 3),
        ("-9, -.5", [-9, -0.5]),
        ("[1]", [1]),
        ("[[1, 2], [3, inf]]", [[1, 2], [3, np.inf]]),
        ("1,2;3,4", [[1, 2], [3, 4]]),
        ("1;2", [[1], [2]]),
        ("True", True),
    ],
)
def test_values(text, value):
    assert read_value(text) == value


def test_any_json_array_reads_back():
    generator = np.random.default_rng(0)
    for _ in range(50):
        array = generator.standard_cauchy(generator.integers(1, 4, generator.integers(4))).tolist()
        assert read_value(json.dumps(array)) == array


@pytest.mark.parametrize("text", ["", "1,", "[1", "1]", "[1][2]", "[1],[2]", "1+1", "1 2", "pi"])
def test_values_that_are_not_numbers(text):
    with pytest.raises(ValueError, match="float"):
        read_value(text)


def test_matrix_parameters(shell):
    Path("one.txt").write_text("0.5\n")
    values = "-p 'F=[[1,1],[0,1]]' -p 'Q=1,0;0,1' -p H=1,2 -p R=3 -p m0=-1,1 -p 'P0=2,1;1,2'"
    found = shell.json(f"loglik linear-gaussian one.txt {values} -n 8")
    assert found["value"] == pytest.approx(stats.norm(1, 17**0.5).logpdf(0.5))


def test_dimension_follows_the_data(shell, monkeypatch):
    text = shell.ok("simulate multivariate-sv -p mu=1,2,3 -T 6 --seed 1").out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    line = "filter multivariate-sv -n 32 --quantiles none"
    found = shell.json(f"{line} - -p mu=2")
    assert (found["params"]["mu"], found["columns"]) == ([2, 2, 2], ["y_0", "y_1", "y_2"])
    assert (np.shape(found["mean"]), found["source"]) == ((6, 3), "standard input")
    Path("three.csv").write_text(text)
    assert "State 2" in shell.ok("forecast multivariate-sv three.csv -p phi=.1,.2,.3 -n 32").out
    assert "any 2 of" in shell.error(f"{line} three.csv -p mu=0,0")
    chosen = shell.json(f"{line} three.csv --column 4 --column y_0 --column 3")
    assert chosen["columns"] == ["y_2", "y_0", "y_1"]


def test_covariates(shell):
    Path("counts.csv").write_text(COUNTS)
    flags = "--intercept --covariate RAIN --covariate heat -p beta=0.1,0.2,0.3 --seed 1"
    z = np.column_stack([np.ones(5), [1.5, 0.25, 0, 1, 2], [0.5, -1, 1, 9, 0]])
    model = PoissonAR(z=z, beta=[0.1, 0.2, 0.3])
    found = shell.json(f"loglik poisson-ar counts.csv {flags}")
    assert found["value"] == sqmc.loglik(model, [3, 0, 4, np.nan, np.nan], rng=1).value
    assert "z" not in found["params"]

    ahead = shell.json(f"forecast poisson-ar counts.csv {flags} --plot ahead.png")
    expected = sqmc.forecast(model, [3, 0, 4], 2, rng=1)
    assert ahead["observations"]["mean"] == expected.observations.mean.tolist()
    assert ahead["index"] == [2004, 2005]
    assert shell.json(f"forecast poisson-ar counts.csv {flags} --horizon 1")["index"] == [2004]
    assert "has 2 such" in shell.error(f"forecast poisson-ar counts.csv {flags} --horizon 3")

    shell.ok(f"simulate poisson-ar {flags} counts.csv --out drawn.csv")
    drawn = sqmc.read_series("drawn.csv", covariate=["rain", "heat"])
    np.testing.assert_array_equal(drawn, model.simulate(5, rng=1)[1])
    np.testing.assert_array_equal(drawn.index, range(2001, 2006))
    np.testing.assert_array_equal(drawn.covariates["heat"], z[:, 2])
    assert "only 5" in shell.error(f"simulate poisson-ar counts.csv {flags} -T 6")
    assert "--covariate takes" in shell.error("simulate poisson-ar counts.csv --covariate snow")


def test_several_covariate_fields(shell):
    Path("counts.csv").write_text(COUNTS)
    source = """
        import sqmc
        from sqmc.distributions import Normal

        class Two(sqmc.Model):
            heat = sqmc.covariate()
            wet = sqmc.covariate()

            def initial(self):
                return Normal(0.0, 1.0)

            def transition(self, t, x):
                return Normal(0.0, 1.0)

            def observation(self, t, x):
                return Normal(x + self.heat[t] + 2 * self.wet[t], 1.0)
    """
    Path("two.py").write_text(textwrap.dedent(source))
    found = shell.json("loglik two.py counts.csv --covariate wet=rain --covariate heat -n 8")
    assert found["value"] == pytest.approx(
        stats.norm([3.5, -0.5, 1], 2**0.5).logpdf([3, 0, 4]).sum()
    )
    assert "heat=COLUMN" in shell.error("loglik two.py counts.csv --covariate rain")
    assert "wet=COLUMN" in shell.error("loglik two.py counts.csv --covariate heat")


@pytest.mark.parametrize(
    ("name", "scale"), [("", 1), (":Mine -p scale=2", 2), (":wide", 3), (":wide -p scale=4", 4)]
)
def test_a_users_file(shell, name, scale):
    write_model()
    found = shell.json(f"loglik code/mine.py{name} one.txt -n 8")
    assert found["value"] == pytest.approx(stats.norm(2, np.hypot(1, scale)).logpdf(0.5))
    assert not Path("code/__pycache__").exists()


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("def initial(self):", "def initial(self)", "mine.py, line 14: SyntaxError: expected ':'"),
        ("import dataclasses", "import no_such", "mine.py, line 2: ModuleNotFoundError"),
        ("x, self.scale", "x, self.scael", "mine.py, line 21: AttributeError"),
        ("Normal(x, 1.0)", "Normal(x, sigma)", "mine.py, line 18: NameError: name 'sigma'"),
        ("Normal(x, 1.0)", "Normal(x, (1.0,)[3])", "mine.py, line 18: "),
        ("bounds=(0, None)", "bounds=(1, 0)", "mine.py, line 12: ValueError: bounds must"),
        ("def transition", "def transitoin", "Mine has no transition method"),
        ('== "__main__"', '!= "__main__"', "line 26: SystemExit: the file exits"),
        ("Mine", "Other", "has no 'Mine'. Give code/mine.py:Other."),
        ("wide =", "Mine = 3; wide = 1 or", "is not a model"),
    ],
)
def test_mistakes_in_a_users_file(shell, right, wrong, message):
    write_model(MODEL.replace(right, wrong).replace('print("loaded")', "pass"))
    assert message in shell.error("loglik code/mine.py:Mine one.txt")


def test_traceback_on_request(shell):
    write_model("1 / 0")
    with pytest.raises(ZeroDivisionError):
        shell("loglik code/mine.py:Mine one.txt --traceback")


def test_layout_flags_reach_the_reader(shell):
    text = (
        "junk|1|2\nquand|débit|autre\n03/02/2020|1,5|7\n01/02/2020|-999|8\n02/02/2020|x|9\n1|2|3\n"
    )
    Path("odd.txt").write_bytes(text.encode("cp1252"))
    flags = "--skip-rows 1 --skip-footer 1 --separator '|' --decimal , --encoding cp1252 --header"
    flags += " --missing -999 --missing x --index quand --date-format dmy --order sort"
    found = shell.json(f"filter sv odd.txt --column débit {flags}")
    assert found["index"] == ["2020-02-01", "2020-02-02", "2020-02-03"]
    assert found["increments"][:2] == [0, 0]
    Path("bare.txt").write_text("1\n2\n\n3\n4\n")
    found = shell.json("loglik sv bare.txt --no-index --no-header --blank-lines missing -n 64")
    assert (found["n_obs"], found["n_missing"]) == (5, 1)
    assert shell.json("loglik sv wti.csv --log-returns --gaps drop -n 8 -r 2")["n_obs"] == 1002
    assert "no sheets" in shell.error("loglik sv bare.txt --sheet 2")
