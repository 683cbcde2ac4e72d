"""What a release stored must open in every later one. Never regenerate these fixtures."""

import copy
import io
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest

import sqmc
from experiments.summed_casebook import Output
from sqmc.statespace.stepping import component_names
from sqmc.storage import Stored
from tests.cases import SIGMAS, assert_mean_is
from tests.release import snapshot
from tests.release.snapshot import CHAINS, MODEL, PRIORS, SEASONS, Y, Z, values_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
#: The first release stored results with no format version, and the second with version 1.
FIRST, SECOND = RELEASES = "release-0.1.0", "release-e6663d7"
#: Each result's pickle, and what the release itself read from it, by release and name.
STORED, VALUES = (
    {
        (release, name): entry
        for release in RELEASES
        for name, entry in pickle.loads((FIXTURES / release / "results.pickle").read_bytes())[
            part
        ].items()
    }
    for part in ("stored", "values")
)
#: Models, laws and point sets are inputs, and a tuple's fields can never change.
NOT_VERSIONED = {"model", "models", "online", "law", "priors", "sobol", "lattice"}
NOT_VERSIONED |= {"step", "variance bounds", "threshold", "split"}


def load(name, release=FIRST):
    return pickle.loads(STORED[release, name])


def assert_holds(now, before, where=""):
    """Check that all of ``before`` is in ``now``, to rounding."""
    if isinstance(before, dict):
        for name, item in before.items():
            assert name in now, f"{where}/{name}"
            assert_holds(now[name], item, f"{where}/{name}")
    elif isinstance(before, list):
        assert len(now) == len(before), where
        for ours, theirs in zip(now, before, strict=True):
            assert_holds(ours, theirs, where)
    elif np.asarray(before).dtype.kind == "f":
        np.testing.assert_allclose(now, before, rtol=1e-12, err_msg=where, strict=True)
    else:
        np.testing.assert_array_equal(now, before, err_msg=where, strict=True)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_pickled_result_opens_whole_and_can_be_stored_again(release, name):
    result = load(name, release)
    for opened in result, pickle.loads(pickle.dumps(result)):
        assert_holds(values_of(opened), VALUES[release, name], name)
        assert repr(opened) and str(opened)


def test_every_class_that_can_be_stored_has_a_fixture():
    def kinds(value):
        parts = vars(value).values() if isinstance(value, Stored) else ()
        return {*type(value).__mro__}.union(*map(kinds, parts))

    stored = set().union(*(kinds(load(name, release)) for release, name in STORED))
    released = json.loads((FIXTURES / SECOND / "signatures.json").read_text())
    public = [pkgutil.resolve_name(path) for path in released if path.split(".")[-1][0].isupper()]
    wanted = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Stored)}
    assert wanted - stored == set()


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_pickled_result_can_still_be_drawn_and_tabulated(release, name):
    result, close = load(name, release), pytest.importorskip("matplotlib.pyplot").close
    for one in result.values() if isinstance(result, sqmc.PanelResult) else [result]:
        # The first release had no residuals.
        for method in ["plot", "plot_residuals"] if release == SECOND else ["plot"]:
            if hasattr(one, method):
                figure = getattr(one, method)()
                assert any(axes.has_data() for axes in figure.axes)
                close(figure)
        if hasattr(one, "to_pandas"):
            assert len(one.to_pandas())


@pytest.mark.parametrize("name", load("models", SECOND))
def test_a_pickled_model_has_the_laws_of_a_new_one(name):
    opened, new = load("models", SECOND)[name], snapshot.built_in_models()[name]
    assert opened == new
    if name.startswith(("Structural", "Markov")):  # These hold more than their fields.
        size = len(component_names(new))
        state, uniforms = np.arange(size) % 2.0, np.linspace(0.2, 0.7, size)
        moved = [model.transition(1, state).ppf(uniforms) for model in (opened, new)]
        seen = [model.observation(1, state).ppf(0.3) for model in (opened, new)]
        np.testing.assert_array_equal(*moved)
        np.testing.assert_array_equal(*seen)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_fit_can_still_be_profiled(release):
    profile, before = load("fit", release).profile("level_variance"), load("profile", release)
    # The Nile's runs are exact, so only the search's tolerance separates the two.
    assert (profile.low, profile.high) == pytest.approx((before.low, before.high), rel=0.02)
    assert profile.loglik.max() == pytest.approx(before.loglik.max(), abs=0.01)


@pytest.mark.filterwarnings("ignore:The profile .* does not fall")
@pytest.mark.parametrize("name", ["particle fit", "diffuse fit", "switching fit", "panel fit"])
def test_a_pickled_fit_of_any_kind_has_a_profile_that_peaks_at_its_maximum(name):
    fit = load(name, SECOND)
    table = fit.columns()
    profile = fit.profile(fit.labels[0], [table["estimate"][0] + table["stderr"][0] / 2])
    # Half a standard error lowers a quadratic by 1/8, and the search is held to a tenth of that.
    assert profile.loglik.argmax() == 0
    assert profile.loglik[0] == pytest.approx(fit.loglik.value, abs=0.0125)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_likelihood_can_still_be_called(release):
    exact = sqmc.grid_filter(MODEL.replace(phi=0.8), Y).loglik
    likelihood = load("likelihood", release)
    assert_mean_is([likelihood({"phi": 0.8}, rng=seed) for seed in range(20)], exact)


def test_a_pickled_likelihood_of_a_panel_can_still_be_called():
    units = zip(snapshot.UNITS.values(), [0.5, 0.2], strict=True)
    exact = sum(sqmc.grid_filter(MODEL.replace(phi=0.8, beta=b), y).loglik for y, b in units)
    likelihood = load("panel likelihood", SECOND)
    assert_mean_is([likelihood({"phi": 0.8}, rng=seed) for seed in range(20)], exact)


def test_a_pickled_likelihood_with_an_exact_filter_can_still_be_called():
    exact = sqmc.kalman_filter(sqmc.models.Structural(**SEASONS | {"level_variance": 2}), Y).loglik
    found = load("diffuse likelihood", SECOND)({"level_variance": 2}, rng=1)
    assert found == pytest.approx(exact, abs=1e-6)
    likelihood = load("switching likelihood", SECOND)
    exact = sqmc.grid_filter(likelihood.model.replace(sigma=2), Y).loglik
    assert_mean_is([likelihood({"sigma": 2}, rng=seed) for seed in range(20)], exact)


@pytest.mark.filterwarnings("ignore:From the posterior")
def test_a_pickled_posterior_still_forecasts():
    before = load("posterior's forecast", SECOND).states
    now = sqmc.forecast(MODEL, Y[:4], 2, posterior=load("posterior", SECOND), rng=2).states
    assert (abs(now.mean - before.mean) < (now.accuracy + before.accuracy) * before.var**0.5).all()


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
@pytest.mark.parametrize("name", snapshot.samplers())
def test_a_checkpoint_of_either_sampler_continues(name, tmp_path):
    path, before = shutil.copy(FIXTURES / SECOND / name, tmp_path), load(name, SECOND)
    weighs = isinstance(before, sqmc.PosteriorResult)
    result = snapshot.samplers()[name](n_draws=1024 if weighs else 40, checkpoint=path)
    assert (result.seed, result.n_particles) == (before.seed, before.n_particles)
    if weighs:
        assert len(result.weights) > len(before.weights)
        for label, draws in before.weighted_draws.items():
            np.testing.assert_allclose(result.weighted_draws[label][:9], draws[:9], rtol=1e-12)
        errors = [one.log_evidence.stderr for one in (result, before)]
        assert abs(result.log_evidence.value - before.log_evidence.value) < SIGMAS * sum(errors)
    else:
        for label, draws in result.posterior.items():
            np.testing.assert_allclose(draws[:, :20], before.posterior[label], rtol=1e-12)
        assert result.accepted[:, 20:].any(axis=1).all()


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_a_checkpoint_continues(tmp_path):
    path, before = shutil.copy(FIXTURES / FIRST / "checkpoint.bin", tmp_path), load("pmmh")
    result = sqmc.pmmh(MODEL, Y, PRIORS, n_draws=40, checkpoint=path, **CHAINS)
    assert (result.seed, result.n_particles) == (before.seed, before.n_particles)
    for name, draws in result.posterior.items():
        np.testing.assert_allclose(draws[:, :20], before.posterior[name], rtol=1e-12)
    assert result.accepted[:, 20:].any(axis=1).all()


@pytest.mark.parametrize("version", [1, 2, 3, 4, SECOND])
def test_a_stored_online_filter_goes_on_from_its_fourth_step(version):
    path = FIXTURES / f"online-filter-{version}.pickle"
    online = load("online", SECOND) if version == SECOND else pickle.loads(path.read_bytes())
    exact = sqmc.grid_filter(MODEL, Y)
    assert (online.n_steps, online.n_particles, online.model.beta) == (4, 256, 0.5)
    steps = [online.update(y, z=z) for y, z in zip(Y[4:], Z[4:], strict=True)]
    fresh = [sqmc.filter(MODEL, Y, n_particles=256, rng=seed) for seed in range(50)]
    assert_mean_is([run.loglik for run in fresh], exact.loglik)
    assert abs(online.loglik - exact.loglik) < 4 * np.std([run.loglik for run in fresh])
    assert abs(steps[-1].mean - exact.mean[-1]) < 4 * np.std([run.mean[-1] for run in fresh])


def test_a_stored_online_filter_keeps_its_kalman_filters():
    # So few steps have room for every path of regimes, so the numbers are exact.
    online = pickle.loads((FIXTURES / "online-filter-4-summed.pickle").read_bytes())
    y = [1.2, -0.8, 0.3, 1.5, 0.9, -1.1]
    assert (online.n_steps, online.proposal) == (4, "summed")
    last, exact = [online.update(value) for value in y[4:]][-1], sqmc.filter(Output(), y, rng=1)
    assert last.loglik == pytest.approx(exact.loglik, abs=1e-9)
    np.testing.assert_allclose([last.mean, last.var], [exact.mean[-1], exact.var[-1]], atol=1e-9)


def test_a_later_format_of_online_filter_is_refused():
    state = sqmc.OnlineFilter(MODEL).__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="saved in format 99"):
        sqmc.OnlineFilter.__new__(sqmc.OnlineFilter).__setstate__(state)


def _globals_named(result):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(result))).load()
    return {module for module in named if module.startswith("sqmc")}


@pytest.mark.parametrize(
    ("release", "name"), [key for key in STORED if key[1] not in NOT_VERSIONED]
)
def test_a_new_pickle_names_no_module_that_could_move(release, name):
    named = _globals_named(load(name, release))
    modules = {one for one in named if not one.startswith("sqmc.models.")}
    # A panel's model is rebuilt by a function there, which must stay as `restore` must.
    assert modules - {"sqmc.statespace.unit_models"} == {"sqmc.storage"}


def test_a_field_that_an_older_state_lacks_gets_its_default():
    restore, (name, version, state) = load("filter").__reduce__()
    del state["warnings"], state["probabilities"]
    result = restore(name, version, state)
    assert vars(result)["warnings"] == () and result.probabilities.shape == (0,)


def test_a_result_from_a_later_version_is_refused():
    restore, (name, version, state) = load("loglik").__reduce__()
    with pytest.raises(ValueError, match=rf"saved in format {version + 1}.*Upgrade sqmc"):
        restore(name, version + 1, state)
    with pytest.raises(ValueError, match=r"no result called sqmc:Later\. Upgrade sqmc"):
        restore("sqmc:Later", version, state)


def test_a_users_subclass_survives_a_copy():
    class Estimate(sqmc.Estimate):
        pass

    original = Estimate(value=1, stderr=1, low=0, high=2, level=0.9, replicates=[0, 2])
    copied = copy.deepcopy(original)
    assert type(copied) is Estimate and copied == original
    assert not copied.replicates.flags.writeable
