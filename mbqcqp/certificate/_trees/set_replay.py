"""Check a `SetTree` against a problem, trusting nothing in the tree and solving nothing."""

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._trees.branching import NO_USER, ON_SCHEDULE
from mbqcqp.certificate._trees.set_cases import OFF, SetCases
from mbqcqp.certificate._trees.set_problems import has_prices, lemma_holds, priced_lemma_holds
from mbqcqp.certificate._trees.trees import SetTree
from mbqcqp.certificate._trees.walk import is_array_of, least_leaf
from mbqcqp.formulation._samples import NO_SAMPLES, Samples


def bare_set_tree(cases: SetCases) -> SetTree:
    """A root alone, which proves a bound of zero."""
    numbers, width = np.arange(len(cases.slots)), max(map(len, cases.slots))
    return SetTree(
        node_users=np.array([NO_USER]),
        node_links=np.zeros(1, dtype=int),
        leaf_lemmas=numbers[None],
        lemma_units=numbers,
        lemma_served=np.zeros((len(numbers), cases.n_decisions, width), dtype=bool),
        lemma_bounds=np.zeros(len(numbers)),
        lemma_starts=np.zeros(len(numbers) + 1, dtype=int),
        lemma_multipliers=np.zeros(0),
    )


def replay_sets(cases: SetCases, tree: SetTree) -> float | None:
    """The lower bound that the tree proves, or None if it is not a proof for this problem."""
    if not _is_well_formed(cases, tree):
        return None
    n_lemmas, _, width = tree.lemma_served.shape
    premises = np.zeros((n_lemmas, len(cases.reachable), width), np.int32)
    premises[:, : cases.n_decisions] = tree.lemma_served
    if tree.lemma_states.size:
        premises[:, cases.n_decisions :] = tree.lemma_states
    with np.errstate(all="ignore"):
        if not all(_holds(cases, tree, lemma, premises[lemma]) for lemma in range(n_lemmas)):
            return None

    def leaf_bounds(links: Array, states: Array) -> Array | None:
        cited = tree.leaf_lemmas[links]
        if (cases.kinds[tree.lemma_units[cited]] != cases.kinds).any():
            return None
        for unit, slots in enumerate(cases.slots):
            if not cases.premises_hold(
                premises[cited[:, unit], :, : len(slots)], states[:, :, slots]
            ).all():
                return None
        prices = tree.lemma_prices[cited].swapaxes(1, 2) if tree.lemma_prices.size else None
        return cases.bound_terms(states, tree.lemma_bounds[cited], prices)

    slots = tree.node_slots if tree.node_slots.size else np.full(len(tree.node_users), ON_SCHEDULE)
    return least_leaf(cases, tree.node_users, slots, tree.node_links, leaf_bounds)


def _is_well_formed(cases: SetCases, tree: SetTree) -> bool:
    n_nodes = tree.node_users.size
    n_lemmas = tree.lemma_bounds.size
    n_numbers = tree.lemma_multipliers.size
    n_leaves, n_rows = int((tree.node_users == NO_USER).sum()), len(cases.reachable)
    width, further = max(map(len, cases.slots)), n_rows - cases.n_decisions
    optional = (
        (tree.node_slots, (n_nodes,), "i", ON_SCHEDULE, cases.n_slots),
        (tree.lemma_states, (n_lemmas, further, width), "i", OFF, max(cases.n_phases, 1) + 1),
        (tree.lemma_prices, (n_lemmas, cases.n_decisions), "f", 0, np.inf),
        (tree.lemma_sample_starts, (n_lemmas + 1,), "i", 0, tree.lemma_sample_demands.size + 1),
    )
    return bool(
        n_nodes
        and is_array_of(tree.node_users, (n_nodes,), "i", NO_USER, n_rows)
        and is_array_of(tree.node_links, (n_nodes,), "i", 0, n_nodes + 1)
        and is_array_of(tree.leaf_lemmas, (n_leaves, len(cases.slots)), "i", 0, n_lemmas)
        and is_array_of(tree.lemma_units, (n_lemmas,), "i", 0, len(cases.slots))
        and is_array_of(tree.lemma_starts, (n_lemmas + 1,), "i", 0, n_numbers + 1)
        and is_array_of(tree.lemma_multipliers, (n_numbers,), "f", -np.inf, np.inf)
        and (tree.lemma_bounds.shape, tree.lemma_bounds.dtype) == ((n_lemmas,), float)
        and (tree.lemma_bounds >= 0).all()
        and tree.lemma_served.shape == (n_lemmas, cases.n_decisions, width)
        and tree.lemma_served.dtype == bool
        and (tree.node_links[tree.node_users == NO_USER] < n_leaves).all()
        and all(not wanted[0].size or is_array_of(*wanted) for wanted in optional)
        and tree.lemma_sample_demands.shape == tree.lemma_sample_errors.shape[:1] != ()
        and (not tree.lemma_prices.size or has_prices(cases))
    )


def _holds(cases: SetCases, tree: SetTree, lemma: int, premises: Array) -> bool:
    """A lemma in a tree with prices may hold in either way, but has prices only in the first."""
    unit, bound = tree.lemma_units[lemma], tree.lemma_bounds[lemma]
    premises = premises[:, : len(cases.slots[unit])]
    numbers = tree.lemma_multipliers[tree.lemma_starts[lemma] : tree.lemma_starts[lemma + 1]]
    if tree.lemma_prices.size:
        if priced_lemma_holds(cases, unit, premises, numbers, tree.lemma_prices[lemma], bound):
            return True
        if tree.lemma_prices[lemma].any():
            return False
    samples = NO_SAMPLES
    if tree.lemma_sample_starts.size:
        own = slice(*tree.lemma_sample_starts[lemma : lemma + 2])
        samples = Samples(tree.lemma_sample_demands[own], tree.lemma_sample_errors[own])
    return not bound or lemma_holds(cases, unit, premises, numbers, bound, samples)
