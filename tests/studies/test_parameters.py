"""Studies over any parameter, of functions, of max-min fairness and of designs."""

import json
from functools import partial

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.batches._fingerprint import describe, differences
from mbqcqp.studies import Study, read_table
from tests.oracles import gaussian


def unicast(channels, n_slots, snr_db=10):
    return mb.MultiGroupProblem(channels, range(3), n_slots, link=mb.LinkBudget(snr_db=snr_db))


def zero_forcing(problem):
    return np.linalg.pinv(problem.channels.conj()).T * np.sqrt(problem.link.snr)


def study(**changes):
    settings = {"n_users": 3, "n_antennas": 4, "n_slots": 1, "n_draws": 2, "problem": unicast}
    return Study(**settings | changes)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.jsonl"


def rows(path, **changes):
    study(**changes).run(path)
    return read_table(path)


def test_every_value_has_the_same_draws_and_a_function_is_judged(path):
    solvers = {"ours": mb.Solver(), "zf": zero_forcing}
    swept = study(parameters={"snr_db": np.array([0, 10])}, solvers=solvers)
    swept.run(path)
    table = read_table(path)
    assert table[["snr_db", "draw", "solver"]].tolist() == [
        (level, draw, name) for level in (0, 10) for draw in range(2) for name in solvers
    ]
    ours, theirs = table[::2], table[1::2]
    for row in theirs:
        channels = swept.instance(3, 4, 1, row["draw"], snr_db=0).channels
        least = np.linalg.norm(np.linalg.pinv(channels)) ** 2
        assert row["power"] == pytest.approx(least * 10 ** (row["snr_db"] / 10))
    np.testing.assert_allclose(theirs["lower_bound"], ours["power"], rtol=1e-5)
    with pytest.raises(TypeError, match="varies 'snr_db'"):
        swept.instance(3, 4, 1, 0)


def test_a_sweep_resumes_on_workers_and_is_told_from_another(path):
    settings = {"parameters": {"snr_db": [0, 2.5]}, "solvers": {"zf": zero_forcing}}
    whole = rows(path, **settings)[["snr_db", "draw", "power"]].tolist()
    assert json.loads(path.read_text().splitlines()[0])["version"] == 2
    path.write_bytes(path.read_bytes()[:-300])
    attrs.evolve(study(**settings)).run(path, n_jobs=2)
    assert read_table(path)[["snr_db", "draw", "power"]].tolist() == whole
    for other, named in [
        ({"parameters": {"snr_db": [0, 3]}}, r"parameters.snr_db is \[0, 2.5\] in the file"),
        ({"parameters": None}, "parameters"),
    ]:
        with pytest.raises(ValueError, match=f"another study.*{named}"):
            study(**settings | other).run(path)


def test_an_edited_function_does_not_inherit_the_old_rows(path):
    rows(path, solvers={"own": lambda problem: zero_forcing(problem) * 2})
    assert len(rows(path, solvers={"own": lambda problem: zero_forcing(problem) * 2})) == 2
    with pytest.raises(ValueError, match=r"another study: code\.own"):
        rows(path, solvers={"own": lambda problem: zero_forcing(problem) / 2})


@pytest.mark.parametrize(
    ("name", "values", "column", "kind"),
    [
        ("antenna_limit", [50, np.inf], [50, np.inf], "f"),
        ("phase_bits", [2, None], [2, None], "O"),
        ("phase_only", [False, True], [False, True], "b"),
        ("field", ["real", "complex"], ["real", "complex"], "O"),
        ("link", [mb.LinkBudget(snr=2), mb.LinkBudget(snr=3)], [0, 1], "i"),
        ("slot_costs", [np.ones(1), 2 * np.ones(1)], [0, 1], "i"),
    ],
)
def test_values_of_any_kind_get_a_column(path, name, values, column, kind):
    table = rows(path, problem=mb.MultiSlotProblem, n_draws=1, parameters={name: values})
    assert (table[name].tolist(), table[name].dtype.kind) == (column, kind)
    assert not any(table["error"])


def test_beams_that_fail_get_no_power(path, caplog):
    solvers = {
        "weak": lambda problem: zero_forcing(problem) / 2,
        "transposed": lambda problem: zero_forcing(problem).T,
        "none": lambda problem: None,
    }
    table = rows(path, n_draws=1, solvers=solvers)
    assert table["status"].tolist() == ["violated", "error", "no_solution"]
    assert np.isnan(table["power"]).all() and table["lower_bound"][0] > 0
    assert "by up to 6.02 dB" in table["error"][0] and "look transposed" in caplog.text
    crowded = rows(path.with_name("other"), n_antennas=1, solvers={"zf": zero_forcing})
    assert set(crowded["status"]) == {"infeasible"}


def test_a_result_for_an_easier_problem_is_not_taken_at_its_word(path):
    def at(snr_db):
        return lambda problem: mb.solve(unicast(problem.channels, 1, snr_db), seed=0)

    easier, same, harder = rows(path, n_draws=1, solvers={str(db): at(db) for db in (9, 10, 11)})
    assert easier["status"] == "violated" and "for another problem" in easier["error"]
    assert harder["lower_bound"] == pytest.approx(same["power"], rel=1e-5)
    assert harder["ratio"] > 1.2 and harder["error"] == ""


def test_max_min_fairness_against_the_budget(path):
    def spent(problem, power_budget, share=1.0):
        beams = zero_forcing(problem)
        return beams * np.sqrt(share * power_budget) / np.linalg.norm(beams)

    solvers = {"ours": mb.maximize_margin, "zf": spent, "over": partial(spent, share=1.1)}
    table = rows(path, n_draws=1, solvers=solvers, parameters={"power_budget": [1, 100]})
    ours, theirs, over = table.reshape(2, 3).T
    needed = np.linalg.norm(zero_forcing(study().instance(3, 4, 1, 0))) ** 2
    np.testing.assert_allclose(theirs["margin_db"], 10 * np.log10(np.array([1, 100]) / needed))
    assert (theirs["margin_db"] < ours["margin_db"]).all()
    np.testing.assert_allclose(ours["margin_db"], ours["margin_bound_db"], atol=1e-3)
    assert set(over["error"]) == {"power_budget is exceeded, by 10 %"}


def test_designs(path):
    class Surface:
        def draw(self, n_users, n_antennas, *, seed):
            shapes = (n_users, n_antennas), (n_users, 4), (4, n_antennas)
            return [gaussian(seed, *shape) for shape in shapes]

    def with_surface(problem, channels, seed):
        return mb.optimize_ris(partial(unicast, n_slots=1), *channels, seed=seed, effort="low")

    hybrid = partial(mb.optimize_hybrid, n_chains=3, effort="low")
    digital, analog, surface = rows(
        path,
        n_draws=1,
        channels=Surface(),
        problem=lambda channels: unicast(channels[0], 1),
        solvers={"digital": mb.solve, "hybrid": hybrid, "surface": with_surface},
    )
    assert surface["power"] < digital["power"] < analog["power"]
    assert analog["lower_bound"] == pytest.approx(digital["lower_bound"])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ([0, 5], "map names"),
        ({"snr_db": []}, "at least one value"),
        ({"snr_db": [5, 5.0]}, "each once"),
        ({"snr_db": [np.nan]}, "NaN"),
        ({"snr_db": {0, 5}}, "a list of values"),
        ({"snr_db": [0, 5000]}, "snr_db = 5000"),
        ({"snr": [1]}, "neither problem nor any solver takes it"),
        ({"n_users": [1]}, r"Study\(n_users="),
        ({"power": [1]}, "another name"),
    ],
)
def test_bad_parameters_fail_at_construction(parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(parameters=parameters)


def test_a_parameter_does_not_override_a_bound_one():
    with pytest.raises(ValueError, match="already bound"):
        study(problem=partial(unicast, snr_db=3), parameters={"snr_db": [0]})


@pytest.mark.parametrize(
    ("problem", "n_slots", "message"),
    [
        (partial(unicast, n_slots=1), None, "problem has n_slots=1, but the study replaces"),
        (partial(unicast, n_slots=1), [1, 3], "its own n_slots=1, 3"),
        (lambda h, n_slots=1: unicast(h, n_slots), None, "which is its default"),
        (lambda h, n_slots: unicast(h, 1), None, "makes a problem with n_slots=1"),
        (lambda h, n_slots: unicast(h, 2 * n_slots), 1, "makes a problem with n_slots=2"),
        (lambda h: unicast(h, 1), 2, "makes a problem with n_slots=1"),
    ],
)
def test_a_disagreement_on_the_slots_is_told(problem, n_slots, message):
    with pytest.warns(UserWarning, match=message) as said:
        study(problem=problem, n_slots=n_slots)
    assert said[0].filename == __file__


def test_the_slots_are_two_unless_the_problem_has_no_such_argument():
    grouped = partial(mb.MultiGroupProblem, groups=[0, 0, 1])
    assert study(problem=grouped, n_slots=None).n_slots == (2,)
    assert study(problem=partial(grouped, n_slots=1)).n_slots == (1,)
    assert study(problem=lambda channels: grouped(channels), n_slots=None).n_slots == (1,)


def test_the_insides_of_a_formulation_or_a_function_of_ours_may_change():
    def stored(limit):
        return mb.MultiSlotProblem(np.eye(2), antenna_limit=limit).formulate(), mb.solve

    old = json.loads(json.dumps(describe(stored(3))))
    old[0]["caps"] |= {"class": "Caps", "_cached": 1}
    del old[0]["switches"]
    old[1] |= {"defaults": [None, {"seed": None}], "closure": {}}
    assert list(differences(old, describe(stored(3)))) == []
    assert "caps.limits" in next(differences(old, describe(stored(4))))
