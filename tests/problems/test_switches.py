import itertools

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.certificate._trees.branching import NO_USER
from mbqcqp.io import load_result, save_result
from tests.oracles import gaussian, unicast_power

LINK = mb.LinkBudget(snr_db=6)
CHANNELS = gaussian(np.random.default_rng(0), 3, 7)
SELECTION = mb.MultiGroupProblem(CHANNELS, range(3), link=LINK, max_active_antennas=4)


def subsets(count, sizes):
    return [list(on) for size in sizes for on in itertools.combinations(range(count), size)]


@pytest.fixture(scope="module")
def proved():
    return mb.ExactSolver(gap=1e-4).solve(SELECTION, seed=0)


def test_one_user_takes_its_strongest_antennas():
    result = mb.solve(mb.MultiSlotProblem([[1, 3j, 0.5, -2]], 1, max_active_antennas=2), seed=0)
    assert result.active_antennas.tolist() == [[False, True, False, True]]
    assert result.power == pytest.approx(1 / 13)


def test_selection_agrees_with_enumeration(proved):
    best = min(unicast_power(CHANNELS[:, on], LINK.snr) for on in subsets(7, [4]))
    assert mb.solve(SELECTION, seed=0).power == pytest.approx(best, rel=1e-6)
    assert best / (1 + 1e-4) <= proved.lower_bound <= best * (1 + 1e-9)
    assert proved.verify(SELECTION)


@pytest.mark.parametrize("seed", range(4))
def test_access_points_with_costs_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    channels, costs = gaussian(rng, 4, 6, 2), rng.uniform(0.3, 3, 6)
    best = min(
        unicast_power(channels[:, on].reshape(4, -1), LINK.snr) + costs[on].sum()
        for on in subsets(6, range(2, 7))
    )
    problem = mb.MultiCellProblem(channels, range(4), link=LINK, cell_costs=costs)
    assert mb.solve(problem, seed=0).power == pytest.approx(best, rel=1e-6)
    exact = mb.ExactSolver(gap=1e-3).solve(problem, seed=0)
    assert exact.status is mb.Status.OPTIMAL
    assert exact.lower_bound <= best * (1 + 1e-9)
    assert exact.verify(problem)


@pytest.mark.parametrize("solver", [mb.Solver(), mb.ExactSolver()], ids=["default", "exact"])
def test_equal_amplitudes_hold_only_among_the_antennas_that_are_on(solver):
    """One amplitude on the whole array would cost 4 / 1.3^2, which is no bound here."""
    channel = [[1, 0.1, 0.1, 0.1]]
    selecting = mb.MultiSlotProblem(channel, 1, phase_only=True, max_active_antennas=3)
    one_cell = mb.MultiCellProblem(np.reshape(channel, (1, 4, 1)), [0], [0], phase_only=True)
    for problem in (selecting, one_cell):
        result = solver.solve(problem, seed=0)
        assert result.power == pytest.approx(1)
        assert result.certificate.verify(problem)
    whole_array = mb.solve(mb.MultiSlotProblem(channel, 1, phase_only=True), seed=0).certificate
    assert whole_array.lower_bound == pytest.approx(4 / 1.3**2)
    assert not whole_array.verify(selecting)
    assert not whole_array.verify(one_cell)


def test_a_tree_that_leaves_out_a_case_of_a_switch_fails(proved):
    certificate, tree = proved.certificate, proved.certificate.tree
    assert certificate.lower_bound > 1.1 * certificate.relaxation_bound
    last = tree.node_links[tree.node_users != NO_USER].max() + 1
    assert last == len(tree.node_users) - 1
    assert tree.node_users[last] == NO_USER
    nodes = {name: getattr(tree, name)[:-1] for name in ("node_users", "node_links", "node_slots")}
    cut = attrs.evolve(tree, leaf_lemmas=tree.leaf_lemmas[:-1], **nodes)
    assert not attrs.evolve(certificate, tree=cut).verify(SELECTION)

    # Nor may the case that is on borrow the lemma of the case that is off.
    lemmas = tree.leaf_lemmas.copy()
    lemmas[:] = tree.lemma_bounds.argmax()
    borrowed = attrs.evolve(tree, leaf_lemmas=lemmas)
    assert not attrs.evolve(certificate, tree=borrowed).verify(SELECTION)
    assert not certificate.verify(attrs.evolve(SELECTION, max_active_antennas=5))


def test_a_saved_tree_of_switches_replays(proved, tmp_path):
    save_result(proved, tmp_path / "selection.npz")
    loaded = load_result(tmp_path / "selection.npz")
    assert loaded.verify()
    assert loaded.lower_bound == proved.lower_bound
    assert (loaded.active_antennas == proved.active_antennas).all()


def test_a_subclass_can_limit_each_cell_s_backhaul():
    channels = gaussian(np.random.default_rng(1), 4, 3, 3)
    cells, streams = np.divmod(np.arange(12), 4)
    problem = (
        mb.MultiCellProblem(channels, range(4), link=LINK)
        .formulate()
        .with_switches(
            cells[:, None] == np.arange(9) // 3,
            streams=streams[:, None] == np.arange(4),
            weights=1.0 * (np.arange(3)[:, None] == cells),
            at_most=2,
        )
    )
    result = mb.solve(problem, seed=0)
    assert result.beamformers.reshape(4, 3, 3).any(axis=2).sum(axis=0).tolist() == [2, 2, 2]
    pairs = subsets(4, [2])
    masks = [
        np.array([np.isin(range(4), p) for p in each]).T
        for each in itertools.product(pairs, repeat=3)
    ]
    powers = [
        mb.solve(mb.MultiCellProblem(channels, range(4), mask, link=LINK)).power
        for mask in masks
        if mask.any(axis=1).all()
    ]
    assert result.power == pytest.approx(min(powers), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"max_active_antennas": 4}, {"error_radius": 0.1, "max_active_antennas": 4}]
)
def test_max_min_and_the_paper_s_stages_keep_the_limit(options):
    problem = mb.MultiGroupProblem(CHANNELS, range(3), link=LINK, **options)
    least = mb.solve(problem, seed=0).power
    fair = mb.maximize_margin(problem, power_budget=least, seed=0)
    assert fair.margin == pytest.approx(1, rel=5e-3)
    assert fair.verify()
    paper = mb.Solver(rounder=mb.GaussianRounder()).solve(problem, seed=0)
    assert paper.active_antennas.sum() <= 4 >= fair.beamformers.any(axis=1).sum()


def test_the_exact_solver_branches_on_a_grid():
    channels, groups = gaussian(np.random.default_rng(2), 4, 4), [0, 1, 0, 1]
    problem = mb.MultiGroupProblem(channels, groups, link=mb.LinkBudget(snr_db=-2), phase_bits=2)
    result = mb.ExactSolver(gap=1e-3).solve(problem, seed=0)
    assert result.status is mb.Status.OPTIMAL
    assert result.lower_bound > 1.05 * result.certificate.relaxation_bound
    assert result.verify(problem)
