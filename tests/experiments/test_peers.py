"""Peer environments, tried on a wheel made here so that no network is needed."""

import importlib.util
import subprocess
import zipfile

import pytest

from experiments.peers import peer_python


def write_wheel(path):
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr("tiny_peer.py", "ANSWER = 42\n")
        info = "tiny_peer-1.dist-info"
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: tiny_peer\nVersion: 1\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


def test_a_failed_install_is_redone_and_a_finished_one_is_reused(tmp_path, monkeypatch):
    monkeypatch.setenv("SQMC_PEERS", str(tmp_path))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    wheel = tmp_path / "tiny_peer-1-py3-none-any.whl"
    with pytest.raises(RuntimeError, match="pip could not install tiny"):
        peer_python("tiny", [str(wheel)])
    write_wheel(wheel)
    python = peer_python("tiny", [str(wheel)])
    wheel.unlink()  # From here on a fresh install would fail.
    assert peer_python("tiny", [str(wheel)]) == python
    code = "import tiny_peer; print(tiny_peer.ANSWER)"
    assert subprocess.check_output([python, "-c", code], text=True) == "42\n"
    assert importlib.util.find_spec("tiny_peer") is None


def test_one_string_is_not_taken_for_a_list_of_letters():
    with pytest.raises(TypeError, match="must be a list"):
        peer_python("tiny", "tiny_peer")
