"""Saved results: what is kept, and what a file cannot get away with."""

import io
import pathlib
import tracemalloc
import zipfile

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact import ExactSolver
from mbqcqp.io import ResultFileError, load_result, save_result

DATA = pathlib.Path(__file__).parents[1] / "data"
RNG = np.random.default_rng(3)
CHANNELS = RNG.normal(size=(2, 5, 3)) + 1j * RNG.normal(size=(2, 5, 3))
H = CHANNELS[0]
COVARIANCES = np.einsum("qim,qin->imn", CHANNELS, CHANNELS.conj())
WEIGHTS = np.eye(3) + np.outer(H[0], H[0].conj())


class NeverTogether(mb.MultiSlotProblem):
    def formulate(self):
        formulation = super().formulate().with_rule(users=[0, 1], at_most=1, per_slot=True)
        return formulation.with_cap(40.0, matrix=WEIGHTS, slots=[1])


PROBLEMS = {
    "plain": mb.MultiSlotProblem(H, n_slots=3, priorities=[1, 2, 1, 3, 1]),
    "real": mb.TwoSlotProblem(H.real),
    "real beams": mb.TwoSlotProblem(H, field="real", protected_channels=H, interference_limit=50),
    "sub-bands": mb.SubbandProblem(CHANNELS, slot_costs=[1, 2]),
    "covariances": mb.CovarianceProblem(COVARIANCES, n_slots=2),
    "admission": mb.AdmissionProblem(H, n_served=3, n_slots=2, antenna_limit=2.0),
    "units": mb.TwoSlotProblem(
        1e-5 * H, link=mb.LinkBudget(noise_dbm=[[-90, -91, -92, -93, -94]], convention="Hw")
    ),
    "targets only": mb.TwoSlotProblem(H, link=mb.LinkBudget(snr_db=3)),
    "own variant": NeverTogether(H, n_slots=2),
    "one cost matrix": mb.Formulation(demands=H, n_slots=2, costs=WEIGHTS),
    "cost matrices": mb.Formulation(demands=H, n_slots=2, costs=[WEIGHTS, np.eye(3)]),
    "nobody served": mb.Formulation(demands=H, n_slots=2, priorities=0),
}


def fixture_arrays(name):
    with np.load(DATA / f"result_v1_{name}.npz", allow_pickle=False) as file:
        return dict(file)


def rewritten(folder, fixture, **changes):
    """A fixture with arrays replaced, passed through a function, or removed by None."""
    arrays = fixture_arrays(fixture)
    for name, change in changes.items():
        arrays[name] = change(arrays[name]) if callable(change) else change
    np.savez(folder / "edited.npz", **{k: v for k, v in arrays.items() if v is not None})
    return folder / "edited.npz"


@pytest.mark.parametrize("name", PROBLEMS)
def test_round_trip(tmp_path, name):
    result = mb.Solver().solve(PROBLEMS[name], seed=0)
    save_result(result, tmp_path / "r.npz")
    loaded = load_result(tmp_path / "r.npz")

    assert str(loaded) == str(result)
    assert loaded.verify(PROBLEMS[name])
    assert (loaded.status, loaded.timings) == (result.status, result.timings)
    assert loaded.history == result.history
    np.testing.assert_array_equal(loaded.beamformers, result.beamformers, strict=True)
    np.testing.assert_array_equal(loaded.snr_db, result.snr_db)
    np.testing.assert_equal(attrs.asdict(loaded.certificate), attrs.asdict(result.certificate))
    before, after = result.formulation, loaded.formulation
    for part in ("demands", "priorities", "costs"):
        np.testing.assert_array_equal(getattr(after, part), getattr(before, part), strict=True)
    np.testing.assert_array_equal(after.caps.weights.toarray(), before.caps.weights.toarray())
    np.testing.assert_array_equal(after.caps.limits, before.caps.limits)
    np.testing.assert_array_equal(after.rules.matrix.toarray(), before.rules.matrix.toarray())
    np.testing.assert_array_equal(after.rules.bounds, before.rules.bounds)


def test_round_trip_keeps_the_tree(tmp_path):
    problem = mb.MultiSlotProblem([[2, 0], [0, 2], [1, 1], [1, -1]], n_slots=1)
    result = ExactSolver().solve(problem, seed=0)
    save_result(result, tmp_path / "r.npz")
    certificate = load_result(tmp_path / "r.npz").certificate
    assert certificate.lower_bound == pytest.approx(2.5, rel=1e-4)
    assert certificate.relaxation_bound == pytest.approx(1.0, rel=1e-4)
    np.testing.assert_equal(attrs.asdict(certificate), attrs.asdict(result.certificate))


@pytest.mark.parametrize(
    ("name", "power", "bound"),
    [
        ("plain", 1.944632054, 1.745377583),
        ("limits", 0.07667384002, 0.05400271067),
        ("exact", 0.6624056976, 0.6619612112),
    ],
)
def test_version_1_files_still_load(name, power, bound):
    result = load_result(DATA / f"result_v1_{name}.npz")
    assert result.power == pytest.approx(power, rel=1e-8)
    assert result.certificate.lower_bound == pytest.approx(bound, rel=1e-8)


@pytest.mark.parametrize("name", ["plain", "limits", "exact"])
def test_the_writer_still_writes_version_1(tmp_path, name):
    save_result(load_result(DATA / f"result_v1_{name}.npz"), tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz", allow_pickle=False) as file:
        again, stored = dict(file), fixture_arrays(name)
    assert again.keys() == stored.keys()
    for key in stored.keys() - {"written_by", "power", "lower_bound"}:
        np.testing.assert_array_equal(again[key], stored[key], strict=True, err_msg=key)


def test_the_arrays_mean_what_the_manual_says():
    """The whole check of a result, from the documented formulas and NumPy alone."""
    a = fixture_arrays("limits")
    beams, y, (n_users, n_slots) = a["beamformers"], a["multipliers"], a["assignment"].shape
    factors, vectors = a["demands"][0], a["cap_vectors"]
    demands = np.einsum("imr,inr->imn", factors, factors.conj())
    caps = np.zeros((len(a["cap_limits"]), n_slots, *demands.shape[1:]), complex)
    for (k, q, v), weight in zip(a["cap_positions"], a["cap_weights"]):
        caps[k, q] += weight * np.outer(vectors[v], vectors[v].conj())
    rules = np.zeros((len(a["rule_bounds"]), n_users, n_slots))
    np.add.at(rules, tuple(a["rule_positions"].T), a["rule_weights"])

    gains = np.einsum("qm,imn,qn->iq", beams.conj(), demands, beams).real
    usage = np.einsum("qm,kqmn,qn->k", beams.conj(), caps, beams).real
    assert (gains >= a["assignment"] - 1e-9).all()
    assert (usage / a["cap_limits"]).max() == pytest.approx(1, abs=1e-5)
    assert ((rules * a["assignment"]).sum(axis=(1, 2)) >= a["rule_bounds"]).all()
    assert a["costs"] @ (abs(beams) ** 2).sum(axis=1) == pytest.approx(a["power"])

    slack = a["costs"][:, None, None] * np.eye(beams.shape[1]) - np.tensordot(y.T, demands, 1)
    assert np.linalg.eigvalsh(slack + np.tensordot(a["cap_multipliers"], caps, 1)).min() >= 0
    prices = np.sort(y - np.tensordot(a["rule_multipliers"], rules, 1), axis=1)
    taken = (np.arange(n_slots) < a["priorities"][:, None]) | (prices < 0)
    bound = prices[taken].sum() + a["rule_multipliers"] @ a["rule_bounds"]
    assert bound - a["cap_multipliers"] @ a["cap_limits"] == pytest.approx(a["lower_bound"])


@pytest.mark.parametrize(
    ("fixture", "changes", "message"),
    [
        ("plain", {"beamformers": lambda w: 0.999 * w}, "demand of user"),
        ("plain", {"beamformers": lambda w: 1.001 * w}, "beams cost"),
        ("plain", {"beamformers": np.conj}, "demand of user"),
        ("plain", {"beamformers": lambda w: w * np.nan}, "not finite"),
        ("plain", {"beamformers": lambda w: w * 1e300, "power": np.inf}, "overflows"),
        ("plain", {"assignment": np.zeros_like}, "too few slots"),
        ("plain", {"power": lambda p: 0.999 * p}, "beams cost"),
        ("plain", {"power": np.nan}, "beams cost"),
        ("plain", {"lower_bound": lambda b: b * (1 + 1e-8)}, "does not prove"),
        ("plain", {"lower_bound": lambda b: 2 * b}, "not between"),
        ("plain", {"lower_bound": np.nan}, "not between"),
        ("plain", {"lower_bound": -1.0}, "not between"),
        ("plain", {"multipliers": lambda y: 1.001 * y}, "does not prove"),
        ("plain", {"multipliers": lambda y: 0.999 * y}, "does not prove"),
        ("plain", {"multipliers": lambda y: y * np.nan}, "does not prove"),
        ("plain", {"demands": lambda h: 1.001 * h}, "does not prove"),
        ("plain", {"costs": lambda c: -c}, "costs must be positive"),
        ("plain", {"costs": np.ones(7)}, "'costs' has shape"),
        ("plain", {"priorities": lambda p: p + 9}, "priorities must be"),
        ("plain", {"multipliers": None}, "'multipliers' is missing"),
        ("plain", {"multipliers": np.transpose}, "'multipliers' has shape"),
        ("plain", {"power": [1.0, 2.0]}, "'power' has shape"),
        ("plain", {"power": "low"}, "'power' holds"),
        ("plain", {"power": np.array(1.0, object)}, "never loaded"),
        ("plain", {"noise": np.ones(6)}, "'convention' is missing"),
        ("plain", {"format": None}, "not a saved result"),
        ("plain", {"format": "other"}, "not a saved result"),
        ("plain", {"format_version": 0}, "no format version 0"),
        ("plain", {"format_version": 99, "demands": None}, "version 99.*Upgrade"),
        ("limits", {"cap_limits": lambda c: 0.9 * c}, "is exceeded"),
        ("limits", {"cap_limits": lambda c: 2 * c}, "does not prove"),
        ("limits", {"cap_limits": lambda c: c * np.inf}, "cap_limits must be"),
        ("limits", {"cap_weights": np.negative}, "must not be negative"),
        ("limits", {"cap_vectors": lambda v: v * np.nan}, "cap_vectors holds NaN"),
        ("limits", {"cap_positions": lambda p: p + 1}, "points outside"),
        ("limits", {"cap_multipliers": np.zeros_like}, "does not prove"),
        ("limits", {"rule_bounds": lambda d: d + 2}, "is broken"),
        ("limits", {"rule_bounds": lambda d: d * np.nan}, "rule_bounds holds NaN"),
        ("limits", {"rule_weights": lambda g: g * 1e308}, "must be finite"),
        ("limits", {"rule_positions": lambda p: p - 1}, "points outside"),
        ("limits", {"rule_multipliers": lambda m: m - 1}, "does not prove"),
        ("limits", {"convention": "wH"}, "convention must be"),
        ("limits", {"noise": np.negative}, "noise must be positive"),
        ("exact", {"tree_leaf_lemmas": lambda leaves: leaves[:-1]}, "does not prove"),
        ("exact", {"tree_lemma_multipliers": lambda m: 0.5 * m}, "does not prove"),
        ("exact", {"tree_lemma_bounds": lambda b: 1.01 * b}, "does not prove"),
        ("exact", {"tree_node_links": np.zeros_like}, "does not prove"),
        ("exact", {"relaxation_bound": lambda b: 1.01 * b}, "does not prove"),
        ("exact", {"relaxation_bound": None}, "is missing"),
        ("exact", {"tree_format": 99}, "tree is not in format 1"),
    ],
)
def test_edited_files_are_refused(tmp_path, fixture, changes, message):
    with pytest.raises(ResultFileError, match=f"edited.npz: .*{message}"):
        load_result(rewritten(tmp_path, fixture, **changes))


def test_an_exact_bound_does_not_hold_without_its_tree(tmp_path):
    tree = [name for name in fixture_arrays("exact") if name.startswith(("tree_", "relaxation_"))]
    with pytest.raises(ResultFileError, match="does not prove"):
        load_result(rewritten(tmp_path, "exact", **dict.fromkeys(tree)))


def test_notes_are_optional_and_unknown_arrays_are_ignored(tmp_path):
    notes = ["accuracy", "converged", "timing_stages", "timing_seconds", "written_by"]
    path = rewritten(
        tmp_path, "plain", **dict.fromkeys(notes), status="new", mine=np.array([{}], object)
    )
    result = load_result(path)
    assert (result.status, result.timings) == (mb.Status.FINISHED, {})


def test_either_byte_order_and_compression(tmp_path):
    arrays = {k: v.astype(v.dtype.newbyteorder(">")) for k, v in fixture_arrays("exact").items()}
    np.savez_compressed(tmp_path / "r.npz", **arrays)
    assert load_result(tmp_path / "r.npz").power == pytest.approx(arrays["power"])


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("demands", (1, 10**6, 10**6, 1)),
        ("demands", (1, 10**4, 10**3, 1)),
        ("cap_vectors", (0, 2**62)),
        ("multipliers", (-1, 2)),
        ("history", (10**7, 3)),
        ("format_version", (10**8,)),
    ],
)
def test_a_huge_header_takes_no_memory(tmp_path, name, shape):
    header, descr = io.BytesIO(), fixture_arrays("plain")[name].dtype.str
    np.lib.format.write_array_header_1_0(
        header, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    path = rewritten(tmp_path, "plain", **{name: None})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{name}.npy", header.getvalue())
    assert peak_bytes_of_refusal(path, "claims shape") < 2**20


def test_an_array_that_does_not_fit_is_not_inflated(tmp_path):
    arrays = fixture_arrays("plain") | {"multipliers": np.zeros((10**6, 2))}
    np.savez_compressed(tmp_path / "r.npz", **arrays)
    assert peak_bytes_of_refusal(tmp_path / "r.npz", "does not fit") < 2**20


def peak_bytes_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ResultFileError, match=message):
            load_result(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_second_array_of_the_same_name_is_refused(tmp_path):
    path = rewritten(tmp_path, "plain")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("power", archive.read("lower_bound.npy"))
    with pytest.raises(ResultFileError, match="same name"):
        load_result(path)


def test_damage_is_refused_or_harmless(tmp_path):
    data = (DATA / "result_v1_limits.npz").read_bytes()
    expected, path = load_result(DATA / "result_v1_limits.npz"), tmp_path / "damaged.npz"
    rng = np.random.default_rng(0)
    for length in (0, 1, 2, *rng.integers(len(data), size=20)):
        path.write_bytes(data[:length])
        with pytest.raises(ResultFileError):
            load_result(path)
    for position in rng.integers(len(data), size=120):
        damaged = bytearray(data)
        damaged[position] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        try:
            loaded = load_result(path)
        except ResultFileError:
            continue
        assert loaded.certificate.ratio == expected.certificate.ratio
        np.testing.assert_array_equal(loaded.snr_db, expected.snr_db)
        assert loaded.power_dbm == expected.power_dbm


def test_a_result_that_could_not_be_loaded_is_not_saved(tmp_path):
    result = load_result(DATA / "result_v1_plain.npz")
    inflated = attrs.evolve(result.certificate, lower_bound=result.power)
    with pytest.raises(ValueError, match="do not prove"):
        save_result(attrs.evolve(result, certificate=inflated), tmp_path / "r.npz")
    with pytest.raises(TypeError, match="path comes second"):
        save_result(tmp_path / "r.npz", result)
    assert not list(tmp_path.iterdir())
