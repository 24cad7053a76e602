"""Where machine code is kept, and when it must not be used again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import mbqcqp as mb
from mbqcqp._kernels.compiling import cache

TINY = """
from mbqcqp._kernels.compiling import kernel, part

@part
def factor():
    return 2

@kernel
def scaled(x):
    return factor() * x[0]
"""

CALL = """
import numba.core.event
import numpy as np
from mbqcqp._kernels.tiny import scaled

with numba.core.event.install_recorder("numba:compile") as record:
    print(scaled(np.array([21])), "compiled" if record.buffer else "loaded")
"""


@pytest.fixture
def site(tmp_path):
    """A copy of the package with one more kernel, in which nothing can be kept."""
    site, skipped = tmp_path / "site", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mb.__file__).parent, site / "mbqcqp", ignore=skipped)
    (site / "mbqcqp/_kernels/tiny.py").write_text(TINY)
    # Permissions do not stop an administrator, but a file in a folder's place does.
    (site / "mbqcqp/_kernels/__pycache__").touch()
    (site / "__main__.py").write_text(CALL)
    return site


def start(program):
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(program.parent / "home"))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | home | {"NUMBA_CACHE_DIR": ""}
    return subprocess.Popen([sys.executable, program], env=environment, **pipes)


def outcome(process):
    printed, said = process.communicate()
    assert process.returncode == 0, said
    return printed.strip(), said.splitlines()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "cache_folder", cache.cache_folder.__wrapped__)
    return cache.cache_folder()


def test_processes_share_a_cache_outside_a_read_only_install(site, tmp_path):
    outcomes = [outcome(process) for process in [start(site) for _ in range(3)]]
    assert any(how == "42 compiled" and len(said) == 1 for how, said in outcomes)
    assert outcome(start(site)) == ("42 loaded", [])
    (entry,) = (path for path in (tmp_path / "home").rglob("*") if path.is_file())
    entry.write_bytes(entry.read_bytes()[:512] + bytes(512) + entry.read_bytes()[1024:])
    assert outcome(start(site))[0] == "42 compiled"


def test_with_no_place_for_a_cache_it_compiles_and_names_the_remedy(site, tmp_path):
    (tmp_path / "home").touch()
    how, (line,) = outcome(start(site))
    assert how == "42 compiled"
    assert "NUMBA_CACHE_DIR" in line


def test_a_zipapp_keeps_its_machine_code_until_it_is_upgraded(site, tmp_path):
    def zipped():
        return Path(shutil.make_archive(site, "zip", site)).replace(tmp_path / "app.pyz")

    app = zipped()
    assert [outcome(start(app))[0] for _ in range(2)] == ["42 compiled", "42 loaded"]
    (site / "mbqcqp/_kernels/tiny.py").write_text(TINY.replace("return 2", "return 3"))
    assert outcome(start(zipped()))[0] == "63 compiled"


def test_no_damage_to_a_file_goes_unnoticed(folder):
    cache.write("key", b"machine code")
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for place, byte in enumerate(whole):
        for damaged in (whole[:place], whole[:place] + bytes([byte ^ 1]) + whole[place + 1 :]):
            entry.write_bytes(damaged)
            assert cache.read("key") is None
    cache.write("key", b"machine code")
    assert cache.read("key") == b"machine code"


def test_paths_are_short_whatever_the_key(folder, tmp_path):
    cache.write("a long signature " * 100, b"")
    (entry,) = folder.iterdir()
    assert len(str(entry)) - len(str(tmp_path)) == 33


def test_a_place_in_which_a_path_would_be_too_long_is_passed_over(folder, tmp_path, monkeypatch):
    touch, deep = Path.touch, tmp_path / "deep"

    def touch_if_short(path):
        if len(str(path)) > len(str(tmp_path)) + 33:
            raise FileNotFoundError(path)
        touch(path)

    monkeypatch.setattr(Path, "touch", touch_if_short)
    monkeypatch.setattr(cache, "_places", lambda: [deep, tmp_path])
    assert cache.cache_folder() == folder


def test_a_file_that_cannot_be_written_leaves_nothing_behind(folder):
    cache.write("key", b"old")
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.mkdir()
    cache.write("key", b"new")
    assert (cache.read("key"), list(folder.iterdir())) == (None, [entry])


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [(numba.config, "CPU_NAME", "other"), (cache, "BLAS_INTEGER", "int16"), (sys, "version", "4")],
    ids=["processor", "blas", "python"],
)
def test_other_surroundings_get_another_folder(folder, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert cache.cache_folder() not in (folder, None)
