"""A program written against a release keeps working. Anything may be added."""

import json
from pathlib import Path

import pytest

from tests.release import snapshot

FOLDERS = sorted((Path(__file__).parents[1] / "fixtures").glob("release-*"))
#: What each release had, by its folder's name.
SIGNATURES, FLAGS, OUTPUTS = (
    {folder.name: json.loads((folder / f"{name}.json").read_text()) for folder in FOLDERS}
    for name in ("signatures", "flags", "outputs")
)
FITS = [
    pytest.param(name, fit, id=f"{folder.name} {name}")
    for folder in FOLDERS
    for path in folder.glob("fits.json")
    for name, fit in json.loads(path.read_text()).items()
]


def breaks(before, now):
    """Return the ways in which a call that fitted the arguments ``before`` could now fail."""
    found = [f"{one[0]} is gone or has changed" for one in before if one not in now]
    by_position = [[one for one in listed if "POSITIONAL" in one[1]] for listed in (before, now)]
    if by_position[0] != by_position[1][: len(by_position[0])]:
        found.append("the positional arguments have moved")
    added = [one for one in now if one not in before]
    required = [name for name, kind, default in added if default is None and "VAR" not in kind]
    return found + [f"{name} has no default" for name in required]


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, d=0, *, e=3, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, b=2, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(later, compatible):
    before = snapshot.arguments(lambda a, b=1, *, c=2: None)
    assert (not breaks(before, snapshot.arguments(later))) == compatible


@pytest.mark.parametrize("release", SIGNATURES)
def test_every_name_is_still_public_and_takes_the_same_calls(release):
    now, then = snapshot.signatures(), SIGNATURES[release]
    assert then.keys() - now.keys() == set()
    found = {path: breaks(before, now[path]) for path, before in then.items() if before}
    assert {path: faults for path, faults in found.items() if faults} == {}


@pytest.mark.parametrize("release", FLAGS)
def test_every_flag_is_read_as_before(release):
    now, then = snapshot.flags(), FLAGS[release]
    assert then.keys() - now.keys() == set()
    for flag, before in then.items():
        assert now[flag]["values"] == before["values"], flag
        assert now[flag]["default"] == before["default"], flag
        assert now[flag]["required"] <= before["required"], flag
        assert set(now[flag]["choices"]) >= set(before["choices"]), flag
    demanded = [flag for flag in now.keys() - then.keys() if now[flag]["required"]]
    assert [flag for flag in demanded if flag.split()[0] in OUTPUTS[release]] == []


@pytest.mark.parametrize("name", sorted({name for one in OUTPUTS.values() for name in one}))
def test_json_keys_and_csv_columns_remain(name, tmp_path):
    now = snapshot.outputs(name, tmp_path)
    for before in (one[name] for one in OUTPUTS.values() if name in one):
        for part in ("keys", "columns"):
            assert set(before[part]) - set(now[part]) == set()


@pytest.mark.parametrize(("name", "fit"), FITS)
def test_a_saved_fit_still_gives_its_parameters(name, fit, tmp_path):
    (tmp_path / "fit.json").write_text(json.dumps(fit))
    words = snapshot.COMMAND_LINES[name].replace("--free level_variance", "")
    found = json.loads(snapshot.printed_by(f"loglik {words} --params fit.json -n 16", tmp_path))
    # These models are linear and Gaussian, so every run is exact.
    assert found["value"] == pytest.approx(fit["loglik"]["value"], abs=1e-6)
    assert not found["warnings"]
