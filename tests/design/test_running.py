"""What both designs share: seeds, effort, time limits, progress, Ctrl-C and files."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp import plotting
from mbqcqp.design._descent import Landscape
from mbqcqp.io import ResultFileError, export_mat, export_schedule, load_result, save_result
from tests.design.networks import grouped, links, rayleigh

DESIGNS = {
    "ris": partial(mb.optimize_ris, grouped, *links(0, 3, 4, 12)),
    "hybrid": partial(mb.optimize_hybrid, grouped(rayleigh(0, 4, 8), n_slots=2), 2),
}
each_design = pytest.mark.parametrize("kind", DESIGNS)


def phases_of(design):
    return design.phases if isinstance(design, mb.RisResult) else design.analog


@pytest.fixture(scope="module")
def found():
    return {kind: run(bits=2, effort="low") for kind, run in DESIGNS.items()}


@each_design
def test_a_seed_repeats_and_more_effort_does_not_cost_power(kind, found):
    again = DESIGNS[kind](bits=2, effort="low")
    np.testing.assert_array_equal(phases_of(again), phases_of(found[kind]))
    low, normal = (DESIGNS[kind](effort=effort).result.power for effort in ("low", "normal"))
    assert normal <= low * 1.001 < found[kind].result.power


@each_design
@pytest.mark.parametrize("bits", [None, 1])
def test_with_no_time_there_is_still_a_design(kind, bits):
    design = DESIGNS[kind](bits=bits, time_limit=1e-9, effort="high")
    assert design.verify() and design.result.status is mb.Status.TIME_LIMIT


@each_design
def test_progress_and_history_end_at_the_power(kind, capsys):
    result = DESIGNS[kind](effort="low", progress=True).result
    assert "power" in capsys.readouterr().err
    assert result.history[-1].power == pytest.approx(result.power, rel=1e-6)


def interrupted(kind, n_trials, bits, monkeypatch, **options):
    count, trial = itertools.count(), Landscape._judged

    def counted(*arguments):
        if arguments[-1] is not None and next(count) == n_trials:
            raise KeyboardInterrupt
        return trial(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Landscape, "_judged", counted)
        DESIGNS[kind](bits=bits, effort="high", **options)
    return caught.value.result


@each_design
@pytest.mark.parametrize("bits", [None, 8])
def test_ctrl_c_keeps_the_best_design(kind, bits, monkeypatch):
    assert interrupted(kind, 0, bits, monkeypatch) is None
    early, late = (interrupted(kind, count, bits, monkeypatch) for count in (1, 60))
    assert early.verify() and late.verify() and late.bits == bits
    assert late.result.status is mb.Status.INTERRUPTED
    assert late.result.power < early.result.power


each_objective = pytest.mark.parametrize(
    "objective",
    [mb.MaxMargin(5), mb.SumRate(5), mb.ProportionalFairness(5)],
    ids=["margin", "sum", "fair"],
)


@each_design
@each_objective
def test_any_objective_has_a_design_without_time_and_on_ctrl_c(kind, objective, monkeypatch):
    hurried = DESIGNS[kind](bits=3, objective=objective, time_limit=1e-9)
    assert hurried.verify() and hurried.result.status is mb.Status.TIME_LIMIT
    stopped = interrupted(kind, 6, None, monkeypatch, objective=objective)
    assert stopped.verify() and stopped.result.status is mb.Status.INTERRUPTED


@each_design
@each_objective
def test_a_design_for_any_objective_goes_wherever_results_go(kind, objective, tmp_path):
    design = DESIGNS[kind](objective=objective, effort="low")
    assert design.result.history[-1].value == pytest.approx(design.value, rel=1e-4)
    save_result(design, tmp_path / "design.npz")
    copy = load_result(tmp_path / "design.npz")
    assert type(copy.result) is type(design.result) and copy.verify() and str(copy) == str(design)
    assert "The bound " in str(design) and mb.stack([copy]).value == pytest.approx([design.value])
    export_mat(design, tmp_path / "design.mat")
    exported = scipy.io.loadmat(tmp_path / "design.mat")
    assert {"phases", "analog"} & exported.keys() and exported["power_budget"] == 5
    assert plotting.plot_power(design).figure.axes


def test_cascaded_channels_are_stored_as_they_are(tmp_path):
    design = mb.optimize_ris(grouped, None, cascaded := rayleigh(0, 2, 6, 3), effort="low")
    save_result(design, path := tmp_path / "design.npz")
    np.testing.assert_array_equal(load_result(path).cascaded, cascaded)
    with np.load(path) as file:
        arrays = dict(file)
    assert arrays["format_version"] == 4 and "ris_reflected" not in arrays
    np.savez(path, **arrays | {"ris_cascaded": 1.01 * cascaded})
    with pytest.raises(ResultFileError, match="not those that the phases give"):
        load_result(path)


def test_ctrl_c_in_the_digital_solve_does_not_hand_out_digital_beams(monkeypatch):
    def stopped(self, formulation, relaxed, control):
        candidate = mb.polish(formulation, relaxed.sample(1, control.rng)[0])
        control.ledger.salvage = lambda: candidate
        raise KeyboardInterrupt

    monkeypatch.setattr(mb.AnnealingRounder, "round", stopped)
    with pytest.raises(KeyboardInterrupt) as caught:
        mb.optimize_hybrid(grouped(rayleigh(0, 2, 4)), 2)
    assert caught.value.result is None


@each_design
def test_a_design_survives_a_file_and_a_pickle(kind, found, tmp_path):
    design = found[kind]
    save_result(design, tmp_path / "design.npz")
    for copy in (load_result(tmp_path / "design.npz"), pickle.loads(pickle.dumps(design))):
        assert type(copy) is type(design) and copy.verify() and str(copy) == str(design)
        np.testing.assert_array_equal(phases_of(copy), phases_of(design))
    with np.load(tmp_path / "design.npz") as file:
        assert file["format_version"] == 3


def changed_at_first(factor):
    return lambda array: array * np.where(np.arange(array.size), 1, factor).reshape(array.shape)


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("ris_phases", changed_at_first(1.001), "modulus one"),
        ("ris_phases", changed_at_first(np.exp(0.01j)), "not 2-bit phases"),
        ("ris_phases", changed_at_first(1j), "not those that the phases give"),
        ("ris_phases", lambda phases: phases[1:], "phases has shape"),
        ("ris_direct", changed_at_first(1.001), "not those that the phases give"),
        ("ris_incident", np.transpose, "do not chain"),
        ("ris_reflected", changed_at_first(np.nan), "NaN"),
        ("ris_map_positions", lambda places: places + 1000, "points outside"),
        ("ris_map_weights", np.zeros_like, "no part in the problem"),
        ("ris_map_offset", lambda offset: np.append(offset, 0), "not those that the phases give"),
        ("ris_direct", None, "missing"),
        ("design_bits", lambda bits: bits - 2, "design_bits is 0"),
        ("format_version", lambda version: version - 1, "no part of format version 2"),
        ("hybrid_analog", changed_at_first(2), "modulus one"),
        ("hybrid_analog", changed_at_first(0), "modulus one"),
        ("hybrid_analog", changed_at_first(np.exp(0.01j)), "not 2-bit phases"),
        ("hybrid_analog", changed_at_first(-1), "not the product"),
        ("hybrid_digital", lambda digital: 1.001 * digital, "not the product"),
        ("hybrid_digital", lambda digital: digital[..., :1], "does not fit"),
    ],
)
def test_an_edited_file_is_refused(name, edit, message, found, tmp_path):
    save_result(found["hybrid" if "hybrid" in name else "ris"], path := tmp_path / "design.npz")
    with np.load(path) as file:
        arrays = dict(file)
    old = arrays.pop(name)
    np.savez(path, **arrays, **({} if edit is None else {name: edit(old)}))
    with pytest.raises(ResultFileError, match=message):
        load_result(path)


def test_matlab_gets_the_phases(found, tmp_path):
    for kind, design in found.items():
        export_mat(design, tmp_path / f"{kind}.mat")
        export_schedule(design, tmp_path / f"{kind}.csv")
    ris, hybrid = (scipy.io.loadmat(tmp_path / f"{kind}.mat") for kind in found)
    direct, reflected, incident = links(0, 3, 4, 12)
    channels = direct + reflected @ np.diag(ris["phases"][:, 0]) @ incident
    np.testing.assert_allclose(ris["channels"], channels)
    assert ris["bits"] == 2 and ris["power"] == found["ris"].result.power
    product = np.einsum("nkq,kgq->ngq", hybrid["F_RF"], hybrid["F_BB"])
    np.testing.assert_allclose(product, hybrid["W"], atol=1e-12)
