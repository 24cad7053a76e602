"""The three kinds of proof tree as plain arrays, which is also how they are stored."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import frozen_copy
from mbqcqp.certificate._trees.branching import NO_USER, ON_SCHEDULE
from mbqcqp.certificate._trees.phase_lemmas import Lemmas
from mbqcqp.certificate._trees.sectors import MODULUS
from mbqcqp.formulation import Formulation

# Take a new number with any change to the arrays, the codes, or the order of a node's children.
_PHASE_FORMAT, _SCHEDULE_FORMAT, _SET_FORMAT, _BOX_FORMAT, _SAMPLED_FORMAT = range(1, 6)
_SAMPLE_ARRAYS = ("lemma_sample_starts", "lemma_sample_demands", "lemma_sample_errors")
# The arrays that a format of `SetTree` does not have yet.
_LEFT_OUT = {
    _SCHEDULE_FORMAT: ("node_slots", "lemma_states", "lemma_prices", *_SAMPLE_ARRAYS),
    _SET_FORMAT: _SAMPLE_ARRAYS,
}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Tree:
    """T nodes, of which F are leaves, and L lemmas on at most K users each. Node 0 is the root.

    Construction checks nothing: the replay does.
    """

    node_users: np.ndarray = attrs.field(converter=frozen_copy)  # (T,)
    node_slots: np.ndarray = attrs.field(converter=frozen_copy)  # (T,)
    # A branch's first child, which the others follow; for a leaf, its row of `leaf_lemmas`.
    node_links: np.ndarray = attrs.field(converter=frozen_copy)  # (T,)
    leaf_lemmas: np.ndarray = attrs.field(converter=frozen_copy)  # (F, Q)
    lemma_slots: np.ndarray = attrs.field(converter=frozen_copy)  # (L,)
    lemma_users: np.ndarray = attrs.field(converter=frozen_copy)  # (L, K)
    lemma_codes: np.ndarray = attrs.field(converter=frozen_copy)  # (L, K)
    lemma_multipliers: np.ndarray = attrs.field(converter=frozen_copy)  # (L, K, 1 or 4)
    lemma_bounds: np.ndarray = attrs.field(converter=frozen_copy)  # (L,)

    @property
    def lemmas(self) -> Lemmas:
        return Lemmas(*(getattr(self, f"lemma_{name}") for name in Lemmas._fields))

    def __repr__(self) -> str:
        return f"Tree({self.node_users.size} nodes, {self.lemma_bounds.size} lemmas)"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SetTree:
    """A tree on the rows of `set_cases`. Its nodes are linked as those of a `Tree` are.

    A lemma is the certificate of one unit's problem, with an infinite bound if that is infeasible.
    The arrays with a default are empty in a tree that does not need them.
    """

    node_users: np.ndarray = attrs.field(converter=frozen_copy)  # (T,), the row branched on
    node_links: np.ndarray = attrs.field(converter=frozen_copy)  # (T,)
    leaf_lemmas: np.ndarray = attrs.field(converter=frozen_copy)  # (F, units)
    lemma_units: np.ndarray = attrs.field(converter=frozen_copy)  # (L,)
    # Who is taken to be served, (L, B, slots of the largest unit), with the unit's slots first.
    lemma_served: np.ndarray = attrs.field(converter=frozen_copy)
    lemma_bounds: np.ndarray = attrs.field(converter=frozen_copy)  # (L,)
    # Lemma k's four arrays of multipliers, flattened, run from starts[k] to starts[k + 1].
    lemma_starts: np.ndarray = attrs.field(converter=frozen_copy)
    lemma_multipliers: np.ndarray = attrs.field(converter=frozen_copy)
    node_slots: np.ndarray = attrs.field(default=(), converter=frozen_copy)  # (T,)
    # The premises on switches and phases, (L, further rows, slots of the largest unit).
    lemma_states: np.ndarray = attrs.field(default=(), converter=frozen_copy)
    # What each further user would add at least, (L, B), where each has a stream of its own.
    lemma_prices: np.ndarray = attrs.field(default=(), converter=frozen_copy)
    # Under channel errors, lemma k's own samples run from starts[k] to starts[k + 1]. They count
    # the demands as its unit's problem does.
    lemma_sample_starts: np.ndarray = attrs.field(default=(), converter=frozen_copy)
    lemma_sample_demands: np.ndarray = attrs.field(default=(), converter=frozen_copy)
    lemma_sample_errors: np.ndarray = attrs.field(default=(), converter=frozen_copy)

    def __repr__(self) -> str:
        return f"SetTree({self.node_users.size} nodes, {self.lemma_bounds.size} lemmas)"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class BoxTree:
    """J branches and T = 2 J + 1 nodes, which are boxes of M users' powers in the dual uplink.

    Node 0 has all powers. Branch j keeps a part of one node's box and cuts that part in two: node
    2 j + 1 has what lies below the cut, and node 2 j + 2 what lies above.
    """

    branch_nodes: np.ndarray = attrs.field(converter=frozen_copy)  # (J,)
    branch_boxes: np.ndarray = attrs.field(converter=frozen_copy)  # (J, 2, M), the parts kept
    branch_users: np.ndarray = attrs.field(converter=frozen_copy)  # (J,)
    branch_cuts: np.ndarray = attrs.field(converter=frozen_copy)  # (J,)
    # The multipliers of `box_bound`. There are weights only under a logarithmic utility.
    node_points: np.ndarray = attrs.field(converter=frozen_copy)  # (T, M)
    node_shifts: np.ndarray = attrs.field(converter=frozen_copy)  # (T, M)
    node_prices: np.ndarray = attrs.field(converter=frozen_copy)  # (T,)
    node_weights: np.ndarray = attrs.field(converter=frozen_copy)  # (T, M or 0)

    @property
    def is_logarithmic(self) -> bool:
        return bool(self.node_weights.size)

    def __repr__(self) -> str:
        return f"BoxTree({self.node_prices.size} nodes)"


AnyTree = Tree | SetTree | BoxTree
_KINDS: dict[int, type[AnyTree]] = {
    _PHASE_FORMAT: Tree,
    _SCHEDULE_FORMAT: SetTree,
    _SET_FORMAT: SetTree,
    _BOX_FORMAT: BoxTree,
    _SAMPLED_FORMAT: SetTree,
}


def n_multipliers(is_complex: bool) -> int:
    """How many multipliers a lemma has for each of its users."""
    return MODULUS + 1 if is_complex else 1


def bare_tree(formulation: Formulation) -> Tree:
    """A root alone, which proves a bound of zero."""
    n_slots = formulation.n_slots
    slots = np.arange(n_slots, dtype=np.int32)
    return Tree(
        node_users=np.array([NO_USER], dtype=np.int32),
        node_slots=np.array([ON_SCHEDULE], dtype=np.int32),
        node_links=np.zeros(1, dtype=np.int32),
        leaf_lemmas=slots[None],
        lemma_slots=slots,
        lemma_users=np.zeros((n_slots, 1), dtype=np.int32),
        lemma_codes=np.zeros((n_slots, 1), dtype=np.int32),
        lemma_multipliers=np.zeros((n_slots, 1, n_multipliers(formulation.is_complex))),
        lemma_bounds=np.zeros(n_slots),
    )


def tree_to_arrays(tree: AnyTree) -> dict[str, np.ndarray]:
    """Numeric arrays by name, ready for ``numpy.savez``, in the oldest format that holds them."""
    arrays = attrs.asdict(tree, recurse=False)
    version = _BOX_FORMAT if isinstance(tree, BoxTree) else _PHASE_FORMAT
    if isinstance(tree, SetTree):
        version = _SET_FORMAT if tree.node_slots.size else _SCHEDULE_FORMAT
        version = _SAMPLED_FORMAT if tree.lemma_sample_starts.size else version
    left_out = _LEFT_OUT.get(version, ())
    return {"format": np.array(version), **{k: v for k, v in arrays.items() if k not in left_out}}


def tree_from_arrays(arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `tree_to_arrays`. Raises ValueError if arrays are missing or too new."""
    version = np.asarray(arrays.get("format", _PHASE_FORMAT))
    if version.shape or version.dtype.kind not in "iu" or int(version) not in _KINDS:
        raise ValueError(
            f"The proof tree is not in format {min(_KINDS)} to {max(_KINDS)}, those that this "
            "version of mbqcqp reads. Upgrade mbqcqp, or solve the problem again."
        )
    kind = _KINDS[int(version)]
    names = [k for k in attrs.fields_dict(kind) if k not in _LEFT_OUT.get(int(version), ())]
    missing = [name for name in ["format", *names] if name not in arrays]
    if missing:
        raise ValueError(f"The proof tree lacks {', '.join(missing)}. Solve the problem again.")
    return kind(**{name: arrays[name] for name in names})
