import functools
import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import joblib
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.studies import Rayleigh, Rician, Study, read_table

VERSION_1 = Path(__file__).parents[1] / "data" / "study_v1.jsonl"
LIMIT = 100.0


def rough(n_samples):
    return mb.Solver(rounder=mb.GaussianRounder(n_samples=n_samples))


def small_study(**changes):
    solvers = {"few": rough(2), "=many,\n": rough(20)}
    return Study(**{"n_users": [6, 3], "n_antennas": 3, "n_draws": 3, "solvers": solvers} | changes)


def contents(path):
    table = read_table(path)
    return table[[name for name in table.dtype.names if name != "seconds"]].tolist()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "new folder" / "rows.jsonl"
    small_study().run(path)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.jsonl"


def test_one_row_a_solve_in_the_order_of_the_grid(finished):
    assert read_table(finished)[["n_users", "draw", "solver"]].tolist() == [
        (m, draw, name) for m in (6, 3) for draw in range(3) for name in ("few", "=many,\n")
    ]


def test_solvers_share_draws_and_draws_differ(finished):
    bounds = read_table(finished)["lower_bound"].reshape(-1, 2)
    np.testing.assert_allclose(bounds[:, 0], bounds[:, 1], rtol=1e-8)
    assert len(set(bounds[:, 0])) == 6


def test_a_row_can_be_solved_again(finished):
    study = small_study()
    for row in read_table(finished)[:4]:
        problem = study.instance(row["n_users"], row["n_antennas"], row["n_slots"], row["draw"])
        result = study.solvers[row["solver"]].solve(problem, seed=row["seed"])
        assert (result.power, result.certificate.ratio) == pytest.approx(
            (row["power"], row["ratio"]), rel=1e-9
        )


def test_a_draw_depends_on_the_seed_but_not_on_the_grid():
    channels = small_study().instance(3, 3, 2, 1).channels
    other = small_study(n_users=3, n_slots=[1, 4], n_draws=9)
    np.testing.assert_array_equal(other.instance(3, 3, 4, 1).channels, channels)
    assert not np.allclose(small_study(seed=1).instance(3, 3, 2, 1).channels, channels)


def test_two_workers_give_the_same_table(finished, path):
    small_study().run(path, n_jobs=2)
    assert contents(path) == contents(finished)


def test_dask_gives_the_same_table(finished, path, dask_client):
    with joblib.parallel_config(backend="dask"):
        small_study().run(path)
    assert contents(path) == contents(finished)


def test_a_file_cut_anywhere_resumes_to_the_same_table(finished, path):
    whole = finished.read_bytes()
    header = whole.index(b"\n")
    for length in (0, 5, header - 9, header, header + 1, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        kept = whole[: whole.rfind(b"\n", 0, length) + 1]
        if kept:
            assert len(read_table(path)) == kept.count(b"\n") - 1
        small_study().run(path)
        assert contents(path) == contents(finished)
        assert path.read_bytes().startswith(kept)
        assert path.read_bytes().count(b"\n") == 13


SCRIPT = """
import multiprocessing, os, signal, sys
import mbqcqp as mb
from mbqcqp.studies import Study, _study

study = Study(n_users=[6, 3], n_antennas=3, n_draws=8,
              solvers={"rough": mb.Solver(rounder=mb.GaussianRounder(n_samples=2))})

if __name__ == "__main__":
    append, calls = _study.append, []

    def die_in_the_sixth_row(file, row):
        calls.append(row)
        if len(calls) == 6:
            file.write(b'{"n_users": 6, "n_ant')
            file.flush()
            for process in [*multiprocessing.active_children(), multiprocessing.current_process()]:
                os.kill(process.pid, signal.SIGKILL)
        append(file, row)

    _study.append = die_in_the_sixth_row
    study.run(sys.argv[1], n_jobs=2)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_a_study_killed_in_mid_write_loses_and_doubles_no_row(tmp_path, path):
    script = tmp_path / "run.py"
    script.write_text(SCRIPT)
    child = subprocess.run([sys.executable, script, path], timeout=120)
    assert child.returncode == -signal.SIGKILL
    assert len(read_table(path)) == 5
    study = runpy.run_path(str(script))["study"]
    study.run(path)
    study.run(tmp_path / "whole.jsonl")
    assert contents(path) == contents(tmp_path / "whole.jsonl")
    assert len(path.read_text().splitlines()) == 1 + 16


def test_a_finished_study_is_left_as_it_is(finished):
    before = finished.read_bytes()
    small_study().run(finished)
    assert finished.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 1}, "seed is 0 in the file and 1 here"),
        ({"n_draws": 4}, "n_draws"),
        ({"n_users": [3, 6]}, "n_users"),
        ({"n_slots": 3}, "n_slots"),
        ({"channels": Rayleigh(field="real")}, "channels.field"),
        ({"channels": Rician(k_factor=1)}, "'Rayleigh' in the file and 'Rician' here"),
        ({"solvers": {"few": rough(2)}}, "solvers"),
        ({"solvers": {"few": rough(3), "=many,\n": rough(20)}}, "solvers.few.rounder.n_samples"),
        ({"problem": functools.partial(mb.MultiSlotProblem, priorities=2)}, "problem"),
    ],
)
def test_another_study_is_refused(finished, path, changes, named):
    torn = finished.read_bytes()[:-20]
    path.write_bytes(torn)
    with pytest.raises(ValueError, match=f"another study.*{named}"):
        small_study(**changes).run(path)
    assert path.read_bytes() == torn


def test_edited_code_in_a_problem_is_noticed(path, monkeypatch):
    study = small_study(
        n_draws=1, problem=lambda h, n_slots: mb.MultiSlotProblem(h, n_slots, antenna_limit=LIMIT)
    )
    study.run(path)
    study.run(path)
    monkeypatch.setitem(globals(), "LIMIT", 99.0)
    with pytest.raises(ValueError, match="first_problem"):
        study.run(path)


def test_settings_of_a_plain_class_are_noticed(path):
    class Plain:
        def __init__(self, weights):
            self._weights, self.itself = np.array(weights), self

        def solve(self, problem, seed):
            return rough(1).solve(problem, seed=seed)

    for _ in range(2):
        small_study(n_draws=1, solvers={"plain": Plain([1, 2])}).run(path)
    with pytest.raises(ValueError, match="_weights"):
        small_study(n_draws=1, solvers={"plain": Plain([1, 3])}).run(path)


def test_another_release_resumes_with_a_warning_and_a_record(finished, path):
    lines = finished.read_text().replace(f'"{mb.__version__}"', '"0.0.1"').splitlines(True)
    path.write_text("".join(lines[:6]))
    with pytest.warns(UserWarning, match=f"version 0.0.1 .* version {mb.__version__}") as said:
        small_study().run(path)
    assert said[0].filename == __file__
    assert contents(path) == contents(finished)
    assert (
        sorted(read_table(path, versions=True)["version"]) == ["0.0.1"] * 5 + [mb.__version__] * 7
    )


@pytest.mark.parametrize("text", [b"my notes", b'{"format": "other"}\n', b"\x93NUMPY\x01"])
def test_a_foreign_file_is_left_alone(path, text):
    path.write_bytes(text)
    for use in (small_study().run, read_table):
        with pytest.raises(ValueError, match="not a study's file"):
            use(path)
    assert path.read_bytes() == text


@pytest.mark.parametrize("damage", [None, {"draw": -1}, {"solver": "who"}, {"power": "much"}])
def test_a_damaged_row_is_named_and_the_remedy_works(finished, path, damage):
    lines = finished.read_text().splitlines(keepends=True)
    bad = lines[3][:30] if damage is None else json.dumps(json.loads(lines[3]) | damage)
    path.write_text("".join([*lines[:3], bad + "\n", *lines[4:]]))
    with pytest.raises(ValueError, match="Line 4 of"):
        small_study().run(path)
    path.write_text("".join(lines[:3] + lines[4:]))
    small_study().run(path)
    assert contents(path) == contents(finished)


def test_doubled_rows_are_read_once(finished, path):
    lines = finished.read_text().splitlines(keepends=True)
    path.write_text("".join(lines + lines[1:4]))
    assert contents(path) == contents(finished)


@pytest.mark.skipif(os.name != "posix", reason="needs file locks")
def test_a_second_run_on_the_same_file_is_refused(path):
    class Intruder:
        def solve(self, problem, seed):
            small_study().run(path)

    small_study(n_users=3, n_draws=1, solvers={"intruder": Intruder()}).run(path)
    assert "Another run is writing" in read_table(path)["error"][0]


def test_failures_become_rows(path, caplog):
    class Broken:
        def solve(self, problem, seed):
            raise RuntimeError("broken\nbadly")

    def problem(channels, n_slots):
        plain = mb.Formulation(demands=channels, n_slots=n_slots)
        return plain.with_cap(1e-6) if n_slots == 1 else plain.with_rule(at_most=0.5, per_slot=True)

    solvers = {"default": mb.Solver(), "broken": Broken()}
    small_study(n_users=1, n_slots=[1, 2], n_draws=1, solvers=solvers, problem=problem).run(path)
    table = read_table(path)
    assert table["status"].tolist() == ["infeasible", "error", "no_solution", "error"]
    assert table["error"][1] == "RuntimeError: broken\nbadly"
    assert np.isnan(table["ratio"]).all()
    assert table["lower_bound"][2] > 0
    assert "2 rows have a failed solve" in caplog.text


def test_version_1_stays_readable():
    table = read_table(VERSION_1)
    stored = [json.loads(line) for line in VERSION_1.read_text().splitlines()[1:]]
    assert table.dtype.names == (
        *("n_users", "n_antennas", "n_slots", "draw", "solver", "seed", "status"),
        *("power", "lower_bound", "ratio", "seconds", "error"),
    )
    assert table[["n_users", "draw", "solver"]].tolist() == [
        (m, draw, name) for m in (2, 6) for draw in (0, 1) for name in ("default", "paper")
    ]
    assert "infeasible" in table["status"]
    assert sorted(table["power"][table["error"] == ""]) == sorted(
        row["power"] for row in stored if row["power"]
    )


def test_a_later_format_is_refused(path):
    path.write_text(VERSION_1.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        read_table(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_users": []}, "n_users"),
        ({"n_users": [3, 3]}, "each once"),
        ({"n_antennas": "4"}, "n_antennas"),
        ({"n_draws": 0}, "n_draws"),
        ({"n_draws": 10**12}, "limit"),
        ({"seed": None}, "seed"),
        ({"channels": np.ones((3, 3))}, "solve_many"),
        ({"channels": Rayleigh}, "channel model"),
        ({"solvers": [mb.Solver()]}, "map names"),
        ({"solvers": {"a": mb.Solver}}, r"Add \(\)"),
        ({"problem": functools.partial(mb.MultiSlotProblem, priorities=3)}, r"\(6, 3, 2\)"),
    ],
)
def test_bad_settings_fail_at_construction(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small_study(**changes)


def test_sizes_may_be_arrays_and_ranges():
    study = attrs.evolve(small_study(), n_users=np.array([2, 4]), n_slots=range(1, 3))
    assert (study.n_users, study.n_slots) == ((2, 4), (1, 2))
