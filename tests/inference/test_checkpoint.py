"""Stopping and resuming a sampler."""

import hashlib
import importlib.util
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import interpolate, stats

import sqmc
from sqmc.compiler.digest import digest
from sqmc.distributions import Beta, Uniform
from sqmc.inference import checkpoint
from sqmc.inference.bayes.chains import MetropolisHastings

pytestmark = pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-1.bin"
# The fixture was written by `run` for this source, on Python 3.13. Change neither.
SOURCE = """
import sqmc
from sqmc.distributions import Normal

GAIN = 1.0


def pull(phi, x):
    return phi * x


class Noisy(sqmc.Model):
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    scale: float = 0.7
    noise: float = 1.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(pull(self.phi, x), self.noise)

    def observation(self, t, x):
        return Normal(GAIN * x if t >= 0 else x, self.scale)
"""
Y = [0.4, 1.9, 2.3, np.nan, -0.8, -2.6]
PRIORS = {"phi": sqmc.Rescaled(Beta(2, 2), -1, 1), "scale": stats.gamma(8, scale=0.1)}
_names = itertools.count()


def load(folder, source):
    path = folder / f"noisy{next(_names)}.py"
    path.write_text(source)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.Noisy()


def run(model, path, y=Y, priors=PRIORS, **changes):
    options = {"n_draws": 20, "n_warmup": 45, "n_chains": 2, "rng": 1, "workers": 1} | changes
    return sqmc.pmmh(model, y, priors, checkpoint=path, **options)


def same(first, second):
    return first.to_pandas().equals(second.to_pandas()) and (first.paths == second.paths).all()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return load(tmp_path_factory.mktemp("model"), SOURCE)


@pytest.fixture(scope="module")
def original(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.ckpt"
    return run(model, path), path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original[1], tmp_path))


def assert_refused(path, message, model, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(model, path, **changes)
    assert path.read_bytes() == before


def test_more_draws_extend_and_fewer_leave_the_file_alone(model, path, original):
    longer = run(model, path, n_draws=50, n_paths=2, rng=None, workers=2)
    assert same(longer, run(model, None, n_draws=50, n_paths=2)) and longer.seed == 1
    before = path.read_bytes()
    assert same(run(model, path), original[0]) and path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("stop_at", [30, 60])
def test_ctrl_c_keeps_what_was_done(model, original, tmp_path, monkeypatch, stop_at):
    step, path = MetropolisHastings.step, tmp_path / "run.ckpt"

    def interrupted(kernel, row, chain, iteration):
        if (chain, iteration) == (1, stop_at):
            raise KeyboardInterrupt
        return step(kernel, row, chain, iteration)

    with monkeypatch.context() as patch:
        patch.setattr(MetropolisHastings, "step", interrupted)
        patch.setattr("sqmc.inference.bayes.pmmh._ROUND_SECONDS", 0.0)
        if stop_at <= 45:
            with pytest.raises(KeyboardInterrupt):
                run(model, path)
        else:
            partial = run(model, path)
            assert partial.interrupted and "14 of 20 draws" in partial.warnings[0]
            assert (partial.posterior["phi"] == original[0].posterior["phi"][:, :14]).all()
    assert f'["rows", [2, {stop_at}, 6]]'.encode() in path.read_bytes()
    assert same(run(model, path), original[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [0.4, 1.9, 2.3, np.nan, -0.8, -2.6000001]}, "changed: the data\\."),
        ({"priors": PRIORS | {"scale": stats.gamma(8, scale=0.11)}}, "changed: the priors\\."),
        ({"priors": PRIORS | {"phi": sqmc.Rescaled(Beta(2, 3), -1, 1)}}, "changed: the priors\\."),
        ({"priors": {"phi": Uniform(0, 1)}}, "free parameters"),
        ({"n_warmup": 46}, "n_warmup, from 45 to 46"),
        ({"n_chains": 3}, "n_chains"),
        ({"n_particles": 64}, "n_particles"),
        ({"method": "smc"}, "method"),
        ({"proposal": "bootstrap"}, "proposal"),
        ({"rng": 2}, "the seed"),
    ],
)
def test_a_changed_problem_is_refused(model, path, changes, message):
    assert_refused(path, message, model, **changes)


@pytest.mark.parametrize("python", ["the same", "another"])
def test_a_change_of_meaning_is_noticed_and_one_of_form_is_not(path, original, monkeypatch, python):
    if python == "another":
        monkeypatch.setattr(checkpoint, "_python", lambda: "cpython 3.99.0")
    for old, new in [("phi * x", "phi + x"), ("GAIN = 1.0", "GAIN = 1.1"), ("(0.0, 1", "(0.0, 2")]:
        edited = load(path.parent, SOURCE.replace(old, new))
        assert digest(type(edited))[python == "another"] is not None
        assert_refused(path, "changed: the model's code\\.", edited)
    tidied = SOURCE.replace("return phi * x", '"""Shrink."""\n    return (\nphi*x)  # Towards 0.')
    model = load(path.parent, tidied.replace("def initial(self)", "def initial(self) -> Normal"))
    assert same(run(model, path), original[0])
    assert_refused(path, "changed: the model's parameters\\.", model.replace(noise=1.1))


def test_code_without_a_file_is_compared_on_the_same_python_only(tmp_path, model, monkeypatch):
    def typed(text):
        return {"phi": eval(f"lambda phi: {text}", {"__name__": "__main__"})}

    path = tmp_path / "run.ckpt"
    first = run(model, path, priors=typed("-phi * phi"), n_warmup=0)
    assert same(run(model, path, priors=typed("-phi * phi"), n_warmup=0), first)
    assert_refused(path, "the priors", model, priors=typed("-phi + phi"), n_warmup=0)
    monkeypatch.setattr(checkpoint, "_python", lambda: "cpython 3.99.0")
    assert_refused(path, "without a source file", model, priors=typed("-phi * phi"), n_warmup=0)


class Penalty:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return -np.sum(self.weight) * x * x


@pytest.mark.parametrize(
    "make",
    [
        lambda a: lambda x: -a * x,
        lambda a: lambda x, table={"a": [a]}: table["a"][0] * x,
        lambda a: Penalty(a),
        lambda a: Penalty(np.full(2000, a)).__call__,
        lambda a: stats.norm(0, a).logpdf,
        lambda a: stats.Normal(mu=0, sigma=a),
        lambda a: stats.truncate(stats.Normal(), lb=a),
        lambda a: stats.invwishart(4, a * np.eye(2)).logpdf,
        lambda a: stats.multivariate_normal([0, 0], a).logpdf,
        lambda a: stats.multivariate_t([0, 0], df=a).logpdf,
        lambda a: stats.gaussian_kde([[0, 1, a], [1, 0, 3]]).logpdf,
        lambda a: stats.rv_histogram(([1, a], [0, 1, 2])),
        lambda a: interpolate.CubicSpline([0, 1], [0, a]),
    ],
)
def test_a_digest_sees_the_numbers_inside_a_prior_and_not_its_use(make):
    used = make(2.0)
    getattr(used, "logpdf", used)(np.eye(2))
    assert digest(used) == digest(make(2.0))
    assert all(a != b for a, b in zip(digest(used), digest(make(2.000000001)), strict=True))


def test_a_digest_sees_which_keyword_is_which():
    first = digest(lambda x: stats.norm.logpdf(x, loc=1, scale=2))
    second = digest(lambda x: stats.norm.logpdf(x, scale=1, loc=2))
    assert first[0] != second[0] and first[1] != second[1]


def test_a_damaged_file_is_refused(model, path):
    whole = path.read_bytes()
    for place in [0, 21, *np.random.default_rng(1).integers(len(whole), size=6), len(whole) - 1]:
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            path.write_bytes(content)
            assert_refused(path, "damaged", model)
    newer = whole[:-32].replace(b"checkpoint 1", b"checkpoint 2")
    path.write_bytes(newer + hashlib.sha256(newer).digest())
    assert_refused(path, "needs a newer sqmc", model)


def test_a_path_that_cannot_be_written_fails_before_any_work(model, tmp_path, monkeypatch):
    monkeypatch.delattr("sqmc.inference.bayes.pmmh.begin")
    with pytest.raises(FileNotFoundError, match="cannot be written"):
        run(model, tmp_path / "absent" / "run.ckpt")
    with pytest.raises(ValueError, match="must name a file"):
        run(model, tmp_path)


@pytest.mark.parametrize("second", [sqmc.pmmh, sqmc.posterior])
def test_a_second_sampler_is_refused_until_the_first_ends(model, path, monkeypatch, second):
    def meanwhile(*arguments):
        with pytest.raises(ValueError, match="in use by another run"):
            second(model, Y, PRIORS, checkpoint=path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(checkpoint.Checkpoint, "load", meanwhile)
        run(model, path)
    assert run(model, path).loglik.shape == (2, 20)


def test_a_failed_write_keeps_the_draws_and_the_old_file(model, path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(sqmc.ReliabilityWarning, match="could not be saved: No space"):
        assert run(model, path, n_draws=30).loglik.shape == (2, 30)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_file_of_version_1_from_another_python_can_be_extended(model, tmp_path):
    result = run(model, shutil.copy(FIXTURE, tmp_path), n_draws=25, rng=None)
    stored = np.frombuffer(FIXTURE.read_bytes()[-32 - 8 * 2 * 66 * 6 : -32], "<f8")
    rows = stored.reshape(2, 66, 6)[:, 46:]
    assert result.loglik.shape == (2, 25) and (result.loglik[:, :20] == rows[:, :, 0]).all()
    np.testing.assert_allclose(result.posterior["phi"][:, :20], np.tanh(rows[:, :, 4] / 2))


# Forking spares each victim the imports and the compilation.
KILLER = """
import os, random, signal, time, warnings
from sqmc.distributions import Uniform
from sqmc.inference.bayes import pmmh

def run(path):
    priors = {"phi": Uniform(-1, 1), "scale": Uniform(0.2, 2)}
    options = dict(n_draws=300, n_warmup=300, n_chains=2, proposal="bootstrap", workers=1)
    return sqmc.pmmh(Noisy(), [0.4, 1.9, 2.3, -0.8], priors, checkpoint=path, rng=1, **options)

warnings.simplefilter("ignore")
pmmh._ROUND_SECONDS = 0.005
run("unbroken")
began, _ = time.monotonic(), run(None)
seconds, moments, states = time.monotonic() - began, random.Random(1), set()
while True:
    if not (child := os.fork()):
        run("broken")
        os._exit(0)
    time.sleep(moments.uniform(0, seconds / 3))
    os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    if os.path.exists("broken"):
        states.add(os.path.getsize("broken"))
    if status == 0:
        break
    seconds *= 1.03
print(len(states))
"""


def test_a_run_killed_at_random_moments_equals_the_unbroken_one(tmp_path):
    pytest.importorskip("posix")
    (tmp_path / "killer.py").write_text(SOURCE + KILLER)
    done = subprocess.run(
        [sys.executable, "killer.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 2  # At least one kill fell in mid-run.
    assert (tmp_path / "broken").read_bytes() == (tmp_path / "unbroken").read_bytes()
