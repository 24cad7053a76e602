"""Arrays and scalars as other libraries give them, with small stand-ins for those libraries."""

import io
import itertools

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import mbqcqp as mb
from mbqcqp._support.validation import as_flag, as_generator, as_indices
from mbqcqp.io import ReachableUsers, read_channels
from mbqcqp.studies import LineOfSight, Rician, Study
from tests.oracles import gaussian

H = gaussian(np.random.default_rng(0), 6, 4)
STACK = gaussian(np.random.default_rng(1), 5, 3, 4)


class Tensor:
    """Like PyTorch's, it gives its values only once it is detached and conjugated in memory."""

    def __init__(self, values, pending=("detach", "cpu", "resolve_conj", "resolve_neg")):
        self.values, self.pending, self.shape = values, set(pending), np.shape(values)

    def _after(self, step):
        return Tensor(self.values, self.pending - {step})

    def detach(self):
        return self._after("detach")

    def cpu(self):
        return self._after("cpu")

    def to_dense(self):
        return self

    def resolve_conj(self):
        return self._after("resolve_conj")

    def resolve_neg(self):
        return self._after("resolve_neg")

    def numpy(self):
        if self.pending:
            raise RuntimeError(f"Call {self.pending} first.")
        return np.asarray(self.values)

    def __array__(self, dtype=None, copy=None):
        return self.numpy()


class Wrapped:
    """Like an array of JAX, or with `dims` of xarray, it is no NumPy array but turns into one."""

    def __init__(self, values, dims=None):
        self.values, self.dims, self.shape = np.asarray(values), dims, np.shape(values)

    def __array__(self, dtype=None, copy=None):
        return self.values


def through_matlab(value):
    scipy.io.savemat(file := io.BytesIO(), {"value": value})
    return scipy.io.loadmat(file)["value"]


BOXES = {
    "loadmat": lambda value: through_matlab(np.asarray(value, float)),
    "struct": lambda value: through_matlab({"field": value})["field"],
    "numpy": np.array,
    "one entry": np.atleast_1d,
    "torch": Tensor,
    "jax": Wrapped,
}


@pytest.fixture(params=BOXES.values(), ids=list(BOXES))
def box(request):
    return request.param


def same(value):
    return value


def test_the_numbers_of_a_problem_and_its_solve(box):
    def beams(box):
        problem = mb.MultiSlotProblem(
            H,
            box(2),
            priorities=box(1),
            link=mb.LinkBudget(noise=box(0.125), snr_db=box(3)),
            antenna_limit=box(50),
            slot_power_limit=box(90),
            protected_channels=box([1, 0, 2, 0]),
            interference_limit=box(40),
            max_users_per_slot=box(5),
            slot_costs=box(2),
            phase_bits=box(3),
        )
        return mb.solve(problem, effort="low", time_limit=box(600), seed=box(7)).beamformers

    assert_array_equal(beams(box), beams(same))


def test_the_settings_of_solvers_and_studies(box):
    def settings(box):
        model = Rician(k_factor=box(2), spacing=box(0.25), path_loss_exponent=box(3))
        return [
            mb.ExactSolver(gap=box(0.125), time_limit=box(5), memory_limit=box(2**20)),
            mb.StructuredRelaxation(tolerance=box(2**-20), max_iterations=box(50)),
            mb.PicosSDPRelaxation(tolerance=box(2**-20), max_iterations=box(50)),
            mb.GaussianRounder(n_samples=box(10)),
            mb.AdmissionProblem(H, box(3)).n_served,
            LineOfSight(angles=box([-30, 30]), distances=box([1, 2])),
            model.draw(box(3), box(2), seed=box(1)).tolist(),
            Study(n_users=box([3, 4]), n_antennas=box(2), n_draws=box(2), seed=box(1)),
        ]

    assert settings(box) == settings(same)


def test_a_power_budget(box):
    problem = mb.MultiSlotProblem(np.eye(2), 1)
    assert mb.maximize_margin(problem, power_budget=box(6), seed=box(0)).margin == pytest.approx(3)


def test_axes_and_indices(box, tmp_path):
    np.save(path := tmp_path / "h.npy", STACK)
    channels = read_channels(path, users_axis=box(2), antennas_axis=box(-3), index=box(1))
    assert_array_equal(channels, STACK[:, 1].T)
    np.save(path, H)
    assert_array_equal(read_channels(path, columns=box([3, 1])), H[:, [3, 1]])
    reachable = ReachableUsers(H.T * [1, 0, 1, 1, 1, 1], users_axis=box(1))
    assert reachable.pick(box(list(range(6)))).tolist() == [0, 2, 3, 4, 5]
    assert reachable.spread(Tensor(np.ones(5)), Tensor(7)).tolist() == [1, 7, 1, 1, 1, 1]
    assert as_indices("users", box([2, 0]), 4).tolist() == [2, 0]
    assert as_indices("users", box(3), 4).tolist() == [3]


def test_flags(box):
    assert [as_flag("flag", box(value)) for value in (True, False)] == [True, False]
    with pytest.raises(TypeError, match="flag must be True or False"):
        as_flag("flag", box(2))


class Key:
    """Like a new-style key of JAX, it has a dtype of its own and does not turn into an array."""

    dtype, shape = "key<fry>", ()

    def __array__(self, *_, **__):
        raise TypeError("JAX array with PRNGKey dtype cannot be converted to a NumPy array.")


class OldKeys(Wrapped):
    __module__, dtype = "jaxlib._jax", np.dtype("uint32")


def test_a_key_of_jax_is_named_wherever_it_is_no_seed():
    for key in (Key(), OldKeys(np.uint32([[0, 7], [1, 8]]))):
        with pytest.raises(TypeError, match=r"seed is a JAX key.*jax\.random\.bits"):
            mb.solve(mb.TwoSlotProblem(H), seed=key)
    for key in (Key(), OldKeys([0, 7])):
        with pytest.raises(TypeError, match="seed is a JAX key"):
            Study(n_users=3, n_antennas=2, n_draws=1, seed=key)


def test_a_seed_of_several_words():
    assert as_generator(Wrapped([0, 7])).random() == np.random.default_rng([0, 7]).random()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda box: mb.MultiSlotProblem(H, box(1.5)), "n_slots must be a whole number"),
        (lambda box: mb.MultiSlotProblem(H, box([1, 2])), "n_slots must be a whole number"),
        (lambda box: mb.Solver(time_limit=box(-1)), "time_limit must be positive"),
        (lambda box: as_generator(box(0.5)), "seed must be a whole number"),
        (lambda box: as_indices("users", box([0.5]), 4), "users must be a list of indices"),
        (lambda box: as_indices("users", box([1.0, 0.0]), 2), "may be a mask"),
        (lambda box: mb.Solver(time_limit=np.ma.array(5.0, mask=True)), "must be a number"),
    ],
)
def test_a_box_excuses_no_wrong_value(box, build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(box)


@pytest.mark.parametrize(
    "convert",
    [
        Tensor,
        lambda rows: [Tensor(row) for row in rows],
        lambda rows: [[Tensor(entry) for entry in row] for row in rows],
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        BOXES["struct"],
    ],
)
def test_tensors_and_sparse_matrices_give_their_values(convert):
    assert_array_equal(mb.MultiSlotProblem(convert(H), 1).channels, H)
    assert_array_equal(mb.Formulation(demands=convert(H), n_slots=1).demands[0, ..., 0], H)
    assert_array_equal(ReachableUsers(convert(H)).channels, H)
    assert_array_equal(mb.Candidate(beamformers=convert(H), assignment=[]).beamformers, H)


def test_a_huge_sparse_matrix_is_refused_before_it_is_filled():
    with pytest.raises(ValueError, match="entries; the limit is"):
        mb.MultiSlotProblem(scipy.sparse.coo_array((100_000, 8000)), 1)


def test_named_axes_of_a_matrix():
    for dims in [("antenna", "user"), ("tx", "rx"), ("dim_0", "UE"), ("element", "dim_1")]:
        named = Wrapped(H.T, dims)
        assert_array_equal(mb.MultiSlotProblem(named, 1).channels, H)
        assert_array_equal(mb.AdmissionProblem(named, 1).channels, H)
        assert_array_equal(mb.MultiGroupProblem(named, [0] * 6).channels, H)
        assert_array_equal(mb.LinkBudget().normalize(named), H)
        assert_array_equal(ReachableUsers(named).channels, H)
    assert_array_equal(mb.MultiSlotProblem(Wrapped(H, ("dim_0", "dim_1")), 1).channels, H)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(
    ("problem", "dims"),
    [
        (mb.WidebandProblem, ("user", "subcarrier", "antenna")),
        (mb.WidebandProblem, ("rx", "k", "tx")),
        (mb.SubbandProblem, ("subband", "ue", "bs_antenna")),
        (mb.MimoProblem, ("user", "rx", "tx")),
        (mb.MimoProblem, ("rx", "rx_ant", "tx_ant")),
    ],
)
def test_named_axes_of_a_stack(problem, dims, order):
    named = Wrapped(STACK.transpose(order), tuple(dims[axis] for axis in order))
    assert_array_equal(problem(named).channels, STACK)


def test_named_covariances_are_not_transposed():
    covariances = np.einsum("ma,mb->mab", H, H.conj())
    named = Wrapped(covariances.transpose(1, 2, 0), ("i", "j", "user"))
    assert_array_equal(mb.CovarianceProblem(named, 1).covariances, covariances)


def test_names_that_do_not_fit_are_told():
    with pytest.raises(ValueError, match="do not tell which is which"):
        mb.WidebandProblem(Wrapped(STACK, ("antenna", "a", "b")))
    with pytest.warns(UserWarning, match="'subcarrier' of channels was taken for the antennas"):
        mb.MultiSlotProblem(Wrapped(H, ("user", "subcarrier")), 1)


@pytest.mark.parametrize(
    ("problem", "shape", "advice"),
    [
        (mb.TwoSlotProblem, (6, 4, 2), r"imaginary parts, pass channels\[\.\.\., 0\] \+ 1j"),
        (mb.TwoSlotProblem, (2, 6, 4), r"imaginary parts, pass channels\[0\] \+ 1j"),
        (mb.WidebandProblem, (6, 3, 4, 2), "last axis holds real and imaginary"),
        (mb.TwoSlotProblem, (0, 4), "must be a user.*priorities=0"),
    ],
)
def test_a_wrong_shape_gets_its_likely_cause(problem, shape, advice):
    with pytest.raises(ValueError, match=advice):
        problem(np.ones(shape))


def test_the_advice_for_no_users_works():
    nobody = mb.Formulation(demands=np.ones((1, 2), complex), priorities=0, n_slots=1)
    result = mb.solve(nobody.with_floor(4, vectors=[[1, 1j]]), seed=0)
    assert result.power == pytest.approx(2)


def test_the_numbers_of_a_formulation(box):
    def result(box):
        base = mb.MultiGroupProblem(H, [0] * 6, phase_only=box(False), whole_groups=box(True))
        data = base.formulate().with_costs(box(2)).with_cap(box(50)).with_floor(box(1))
        data = data.with_constraint(np.eye(4), at_most=box(60)).with_rule(at_most=box(6))
        return mb.solve_many([data], seed=box(0), n_jobs=box(1))[0]

    boxed = result(box)
    assert boxed.power == result(same).power == boxed.formulation.cost(Tensor(boxed.beamformers))
    assert mb.Control(rng=box(1)).rng.random() == np.random.default_rng(1).random()


@pytest.mark.parametrize("demands", [[], np.ones((0, 4)), np.ones((2, 0, 4))])
def test_a_formulation_without_users_says_what_to_do(demands):
    with pytest.raises(ValueError, match=r"must be a user.*priorities=0"):
        mb.Formulation(demands=demands, n_slots=2)
