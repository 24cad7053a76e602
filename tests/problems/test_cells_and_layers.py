import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

LINK = mb.LinkBudget(snr_db=3)
PAPER = mb.Solver(relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder())


def sinrs(channels, beams, groups):
    heard = np.abs(channels.reshape(len(channels), -1).conj() @ beams.T) ** 2
    own = heard[np.arange(len(heard)), groups]
    return own / (1 + heard.sum(axis=1) - own)


def test_cells_that_do_not_hear_each_other_are_separate_problems():
    own, cells = gaussian(np.random.default_rng(0), 6, 4), np.arange(6) % 2
    channels = own[:, None] * (cells[:, None] == np.arange(2))[..., None]
    joint = mb.solve(mb.MultiCellProblem(channels, range(6), cells, link=LINK), seed=0)
    alone = [mb.solve(mb.MultiGroupProblem(own[cells == b], range(3), link=LINK)) for b in (0, 1)]
    assert joint.power == pytest.approx(sum(result.power for result in alone), rel=1e-6)
    assert not joint.beamformers.reshape(6, 2, 4)[np.arange(6), 1 - cells].any()


def test_joint_transmission_from_all_cells_is_one_large_array():
    channels, groups = gaussian(np.random.default_rng(1), 6, 3, 2), np.arange(6) % 3
    cell_free = mb.solve(mb.MultiCellProblem(channels, groups, link=LINK), seed=0)
    one_array = mb.solve(mb.MultiGroupProblem(channels.reshape(6, 6), groups, link=LINK), seed=0)
    assert cell_free.lower_bound == pytest.approx(one_array.lower_bound, rel=1e-6)


@pytest.mark.parametrize(
    "solver", [mb.Solver(), PAPER, mb.ExactSolver()], ids=["default", "paper", "exact"]
)
def test_clusters_keep_to_their_cells_and_their_limits(solver):
    channels = gaussian(np.random.default_rng(2), 3, 3, 2)
    mask = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]], bool)

    def by_cell(result):
        return (np.abs(result.beamformers.reshape(3, 3, 2)) ** 2).sum(axis=2)

    free = mb.solve(mb.MultiCellProblem(channels, range(3), mask, link=LINK))
    limit = 0.9 * by_cell(free).sum(axis=0).max()
    problem = mb.MultiCellProblem(channels, range(3), mask, link=LINK, cell_power_limit=limit)
    result = solver.solve(problem, seed=0)
    assert not by_cell(result)[~mask].any()
    assert by_cell(result).sum(axis=0).max() == pytest.approx(limit, rel=1e-3)
    assert sinrs(channels, result.beamformers[0], range(3)).min() >= LINK.snr * (1 - 1e-8)
    assert free.power < result.power < 1.001 * result.lower_bound
    assert result.verify(problem)


def test_a_large_network_works_on_each_cell_s_own_antennas():
    rng, cells = np.random.default_rng(3), np.arange(28) // 4
    gains = np.where(cells[:, None] == np.arange(7), 1, 0.1)[..., None]
    problem = mb.MultiCellProblem(gaussian(rng, 28, 7, 16) * gains, range(28), cells, link=LINK)
    assert mb.Control(rng=0).ledger.scaled(problem.formulate()).dimension == 16
    assert mb.solve(problem).status is mb.Status.OPTIMAL


@pytest.mark.parametrize(
    ("cells", "words"),
    [([0, 2], "names cell 2"), ([0, 1, 1], "shape"), ([[1, 0], [0, 0]], "group 1 no cell")],
)
def test_wrong_cells_are_named(cells, words):
    with pytest.raises(ValueError, match=words):
        mb.MultiCellProblem(np.ones((2, 2, 3)), [0, 1], cells)


@pytest.mark.parametrize(
    "solver", [mb.Solver(), PAPER, mb.ExactSolver()], ids=["default", "paper", "exact"]
)
def test_layers_are_decoded_in_turn(solver):
    channels = gaussian(np.random.default_rng(4), 3, 4)
    result = solver.solve(mb.LayeredProblem(channels, range(3), common_snr_db=5, link=LINK), seed=0)
    beams = result.beamformers[0]
    assert beams.shape == (4, 4)
    assert sinrs(channels, beams, [3] * 3).min() == pytest.approx(10**0.5, rel=1e-4)
    private = sinrs(channels, beams[:3], range(3))
    assert private / LINK.snr == pytest.approx(1, rel=1e-3)
    assert result.snr_db[:, 0] == pytest.approx(10 * np.log10(private))
    assert result.ratio < 1.001


def test_a_cancelled_stream_costs_its_listener_nothing():
    """A NOMA pair on one antenna: the strong user takes the weak user's stream off."""
    pair = mb.Formulation(demands=[[1.0], [2.0], [2.0]], n_slots=1, owners=[0, 1, 1])
    pair = pair.with_streams([0, 0, 1], interference=[[0, 1], [0, 1], [0, 0]])
    assert mb.solve(pair, seed=0).beamformers.ravel() ** 2 == pytest.approx([1.25, 0.25])


def test_artificial_noise_drowns_an_eavesdropper():
    """The spy hears both antennas and the user one, so the other must cancel or jam."""
    problem = mb.Formulation(demands=[[1.0, 0]], n_slots=1).with_streams([0], n_streams=2)
    problem = problem.with_cap(0.01, vectors=[[1.0, 1]], stream_weights=[1, -1])
    result = mb.solve(problem, seed=0)
    signal, noise = (result.beamformers[0] @ [1, 1]) ** 2
    assert signal <= 0.01 + noise + 1e-9
    assert result.ratio < 1.001
    assert noise > 0.01
