"""Check a proof tree against a problem, trusting nothing in the tree and solving nothing."""

import numpy as np

from mbqcqp.certificate._trees import phase_lemmas, sectors
from mbqcqp.certificate._trees.branching import NO_USER, ON_SCHEDULE
from mbqcqp.certificate._trees.phase_model import Model
from mbqcqp.certificate._trees.trees import Tree, n_multipliers
from mbqcqp.certificate._trees.walk import CHUNK_ENTRIES, is_array_of, least_leaf


def replay_phases(model: Model, tree: Tree) -> float | None:
    """The lower bound that the tree proves, or None if it is not a proof for this problem."""
    with np.errstate(all="ignore"):
        if not (_is_well_formed(model, tree) and _lemmas_hold(model, tree)):
            return None

        def leaf_bounds(links: np.ndarray, states: np.ndarray) -> np.ndarray | None:
            cited = tree.leaf_lemmas[links]
            return tree.lemma_bounds[cited] if _lemmas_apply(model, tree, cited, states) else None

        return least_leaf(model, tree.node_users, tree.node_slots, tree.node_links, leaf_bounds)


def _is_well_formed(model: Model, tree: Tree) -> bool:
    if (tree.node_users.ndim, tree.leaf_lemmas.ndim, tree.lemma_users.ndim) != (1, 2, 2):
        return False
    n_nodes, n_leaves = len(tree.node_users), len(tree.leaf_lemmas)
    n_lemmas, width = tree.lemma_users.shape
    n_users, n_slots = model.n_users, model.n_slots
    multipliers = (n_lemmas, width, n_multipliers(model.is_complex))
    expected = (
        (tree.node_users, (n_nodes,), "i", NO_USER, n_users),
        (tree.node_slots, (n_nodes,), "i", ON_SCHEDULE, n_slots),
        (tree.node_links, (n_nodes,), "i", 0, n_nodes + 1),
        (tree.leaf_lemmas, (n_leaves, n_slots), "i", 0, n_lemmas),
        (tree.lemma_slots, (n_lemmas,), "i", 0, n_slots),
        (tree.lemma_users, (n_lemmas, width), "i", 0, n_users),
        (tree.lemma_codes, (n_lemmas, width), "i", 0, sectors.CODE_LIMIT),
        (tree.lemma_multipliers, multipliers, "f", 0, np.inf),
        (tree.lemma_bounds, (n_lemmas,), "f", 0, np.inf),
    )
    return (
        n_nodes > 0
        and 0 < width <= n_users
        and all(is_array_of(*wanted) for wanted in expected)
        and n_leaves == np.count_nonzero(tree.node_users == NO_USER)
        and bool((tree.node_links[tree.node_users == NO_USER] < n_leaves).all())
    )


def _lemmas_hold(model: Model, tree: Tree) -> bool:
    lemmas, order = tree.lemmas, model.dimension + 1
    step = max(1, CHUNK_ENTRIES // (order * (order + lemmas.users.shape[1])))
    return all(
        phase_lemmas.hold(model, lemmas.take(np.s_[start : start + step])).all()
        for start in range(0, len(lemmas.bounds), step)
    )


def _lemmas_apply(model: Model, tree: Tree, cited: np.ndarray, states: np.ndarray) -> bool:
    """Whether each leaf cites, for each slot, a lemma on that data whose premises it implies."""
    known = np.take_along_axis(states.swapaxes(1, 2), tree.lemma_users[cited], axis=2)
    return bool(
        (model.kinds[tree.lemma_slots[cited]] == model.kinds).all()
        and sectors.implies(known, tree.lemma_codes[cited]).all()
    )
