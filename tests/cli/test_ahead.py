import sys
from pathlib import Path

import pytest

import mbqcqp as mb
from mbqcqp._kernels import compiling
from mbqcqp._kernels.polish import descent
from mbqcqp.cli import _ahead


class Recorded:
    def __init__(self, command, **options):
        self.command, self.options, self.calls = command, options, []

    def kill(self):
        self.calls.append("kill")

    def wait(self):
        self.calls.append("wait")


def test_a_second_process_runs_only_while_the_cache_is_empty(monkeypatch, tmp_path):
    started = []

    def start(*arguments, **options):
        started.append(Recorded(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr(_ahead.subprocess, "Popen", start)
    with pytest.raises(KeyboardInterrupt), _ahead.compiling_ahead():
        raise KeyboardInterrupt
    (tmp_path / "0123456789ab").touch()
    with _ahead.compiling_ahead():
        (process,) = started
    assert process.command == [sys.executable, "-m", "mbqcqp.cli._ahead"]
    assert process.options["env"]["NUMBA_CACHE_DIR"] == str(tmp_path.parent)
    assert process.options["env"]["PYTHONPATH"].startswith(str(Path(mb.__file__).parents[1]))
    assert process.calls == ["kill", "wait"]


def test_its_work_reaches_the_descent(monkeypatch):
    calls, advance = [], descent.advance
    monkeypatch.setattr(descent, "advance", lambda *given: calls.append(1) or advance(*given))
    _ahead._polish_once()
    assert calls
