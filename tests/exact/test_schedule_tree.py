"""Trees that branch on the schedule alone, and what their replay refuses."""

import functools
import itertools

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.certificate._trees.branching import NO_USER
from tests.mixes.model import Model
from tests.mixes.relaxed import relaxation
from tests.oracles import gaussian, outer

GROUPS = np.arange(8) % 4


def whole_groups(seed=0, n_slots=2, target=2.0, **options):
    channels = gaussian(np.random.default_rng(seed), 8, 6)
    link = mb.LinkBudget(snr=target)
    return mb.MultiGroupProblem(channels, GROUPS, n_slots, whole_groups=True, link=link, **options)


@pytest.fixture(scope="module")
def certificate():
    found = mb.ExactSolver().solve(whole_groups(), seed=0).certificate
    assert found.verify(whole_groups())
    assert found.lower_bound > 1.05 * found.relaxation_bound
    return found


def holds(certificate, bound=None, **changes):
    tree = attrs.evolve(certificate.tree, **changes)
    claim = attrs.evolve(certificate, tree=tree, lower_bound=bound or certificate.lower_bound)
    return claim.verify(whole_groups())


def test_the_bound_is_the_least_over_all_partitions():
    channels = whole_groups(1).channels

    @functools.cache
    def one_slot(chosen):
        users = np.isin(GROUPS, chosen)
        streams, ones = np.unique(GROUPS[users], return_inverse=True)[1], np.ones(users.sum())
        demands = outer(channels[users])[None, :, None] / 2
        return relaxation(Model(demands, ones, np.eye(6)[None], streams, 2 * ones, True))

    for costs in ([1, 1], [1, 1.4], [1, 1, 1]):
        least = min(
            sum(
                cost * one_slot(tuple(np.flatnonzero(np.array(slots) == slot)))
                for slot, cost in enumerate(costs)
                if slot in slots
            )
            for slots in itertools.product(range(len(costs)), repeat=4)
            if len(set(slots)) > 1
        )
        problem = whole_groups(1, len(costs), slot_costs=costs)
        result = mb.ExactSolver().solve(problem, seed=0)
        assert least * (1 - 2e-4) <= result.lower_bound <= least * (1 + 1e-6)
        assert result.verify(problem)


def test_the_rank_gap_is_named_when_nothing_else_is_left():
    channels = np.array([[2.0, 0], [0, 2], [1, 1], [1, -1]])
    result = mb.ExactSolver().solve(mb.MultiSlotProblem(channels, 1, antenna_limit=50), seed=0)
    assert result.status is mb.Status.RANK_GAP
    assert (result.lower_bound, result.power) == pytest.approx((1, 2.5), rel=1e-4)


def test_ruling_out_every_schedule_is_reported():
    problem = mb.MultiGroupProblem([[1.0, 0]] * 3, [0, 1, 2], 2, link=mb.LinkBudget(snr=10))
    with pytest.raises(mb.NoSolutionFoundError, match="ruled out every schedule"):
        mb.ExactSolver().solve(problem, seed=0)


def test_a_higher_claim_fails(certificate):
    assert not holds(certificate, 1.001 * certificate.power)


def without_leaf(tree, node):
    """A tree that is well formed in every other way."""
    users, links, row = np.delete(tree.node_users, node), tree.node_links, tree.node_links[node]
    links = np.delete(links, node)
    links -= np.where(users == NO_USER, links > row, links > node)
    leaves = np.delete(tree.leaf_lemmas, row, axis=0)
    return {"node_users": users, "node_links": links, "leaf_lemmas": leaves}


def test_a_tree_that_leaves_out_a_case_fails(certificate):
    leaves = np.flatnonzero(certificate.tree.node_users == NO_USER)
    assert len(leaves) > 3
    for node in leaves:
        assert not holds(certificate, **without_leaf(certificate.tree, node))


def test_interference_on_an_undecided_pair_fails(certificate):
    tree = certificate.tree
    root = {"node_users": np.array([NO_USER]), "node_links": np.array([0])}
    for cited in tree.leaf_lemmas:
        assert tree.lemma_bounds[cited].sum() >= certificate.lower_bound
        assert not holds(certificate, leaf_lemmas=cited[None], **root)


def test_a_lemma_that_hides_a_premise_fails(certificate):
    tree = certificate.tree
    for place in np.argwhere(tree.lemma_served & (tree.lemma_bounds > 0)[:, None, None]):
        served = tree.lemma_served.copy()
        served[tuple(place)] = False
        assert not holds(certificate, lemma_served=served)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("lemma_bounds", lambda a: a * 1.01),
        ("lemma_bounds", lambda a: a + np.inf),
        ("lemma_bounds", lambda a: a * np.nan),
        ("lemma_bounds", lambda a: a.astype(np.float32)),
        ("lemma_multipliers", lambda a: a * 1.01),
        ("lemma_multipliers", lambda a: -a),
        ("lemma_multipliers", lambda a: a * np.nan),
        ("lemma_multipliers", lambda a: a[:-1]),
        ("lemma_starts", lambda a: a[::-1]),
        ("lemma_starts", np.zeros_like),
        ("lemma_units", lambda a: a + 2),
        ("lemma_served", lambda a: a.astype(int)),
        ("leaf_lemmas", lambda a: a[:, ::-1]),
        ("leaf_lemmas", lambda a: a[:1].repeat(len(a), axis=0)),
        ("leaf_lemmas", lambda a: a[:, :1]),
        ("node_links", np.zeros_like),
        ("node_links", lambda a: a + 1),
        ("node_users", lambda a: np.where(a == NO_USER, a, (a + 1) % 4)),
        ("node_users", lambda a: a[:0]),
    ],
)
def test_a_changed_tree_fails(certificate, name, change):
    assert not holds(certificate, **{name: change(getattr(certificate.tree, name))})


@pytest.mark.parametrize(
    "options", [{"n_slots": 3}, {"target": 1.9}, {"seed": 1}, {"slot_costs": [1, 0.8]}]
)
def test_a_tree_alone_proves_nothing_about_an_easier_problem(certificate, options):
    easier = whole_groups(**options)
    bare = attrs.evolve(certificate, multipliers=np.zeros((8, easier.n_slots)), relaxation_bound=0)
    assert attrs.evolve(bare, multipliers=np.zeros((8, 2))).verify(whole_groups())
    assert not bare.verify(easier)


def test_a_stream_that_serves_nobody_may_meet_a_floor():
    # Stream 1 is free in the slot of user 0, but is not needed there: the powers are 1 + 4 and 1.
    formulation = mb.Formulation(demands=[[1.0, 0], [1.0, 0]], n_slots=2)
    formulation = formulation.with_streams([0, 1], interference=10)
    formulation = formulation.with_floor(4.0, antennas=[1], slots=[0])
    result = mb.ExactSolver().solve(formulation, seed=0)
    assert (result.lower_bound, result.power) == pytest.approx((6, 6), rel=2e-4)
    assert result.verify()
