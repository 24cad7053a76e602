"""Best-first branch-and-bound, a batch of nodes at a time."""

from typing import NamedTuple

import numpy as np

from mbqcqp._support import clock
from mbqcqp.certificate._trees.branching import NO_USER, ON_SCHEDULE, branch, root_state
from mbqcqp.certificate._trees.phase_model import Model
from mbqcqp.certificate._trees.trees import Tree, bare_tree
from mbqcqp.certificate._trees.walk import add_slots
from mbqcqp.exact._choosing import choose
from mbqcqp.exact._incumbent import Finisher, Incumbent, closing_bound
from mbqcqp.exact._phases.records import Records
from mbqcqp.exact._phases.slot_cache import SlotCache
from mbqcqp.formulation import Formulation

# Nodes branched in one step, at most. More would hide no more of NumPy's overhead.
REAL_BATCH, COMPLEX_BATCH = 1024, 512
# Larger problems take fewer, so that a step stays near a tenth of a second.
REAL_STEP_WORK, COMPLEX_STEP_WORK = 2**21, 2**19
# The relaxations may lose this share of the gap between them.
TOLERANCE_SHARE = 0.15
# The interior-point method cannot resolve less in double precision.
LEAST_TOLERANCE = 1e-10
# How many of a step's most promising nodes are turned into feasible beams.
N_TRIALS = 2
# What the proof of a lemma may take off its bound.
_CLOSING_MARGIN = 1e-7


class _Step(NamedTuple):
    """Some branches and the nodes that they made, which take the next free numbers."""

    nodes: np.ndarray
    users: np.ndarray
    slots: np.ndarray
    first_children: np.ndarray
    entries: np.ndarray  # (new nodes, Q), in the slot cache


class PhaseSearch:
    """The `TreeSearch` on the schedule and the received phases."""

    has_rank_gap = False  # branching on the phases closes it

    def __init__(
        self, formulation: Formulation, model: Model, incumbent: Incumbent, gap: float
    ) -> None:
        self.incumbent = incumbent
        self._formulation, self._model, self._gap = formulation, model, gap
        self._unit, self._finisher = incumbent.power, Finisher(formulation)
        self._cache = SlotCache(model, self._unit)
        self._thresholds = None
        if model.is_complex:
            self._thresholds = model.thresholds[model.kinds].T / np.sqrt(self._unit)
        self._steps: list[_Step] = []
        self._n_nodes = 1
        self._pace = 1e-9  # seconds a node in the last step
        self._least_closed = np.inf
        self._open = Records(
            nodes=(np.int32, ()),
            bounds=(float, ()),
            users=(np.int32, ()),
            slots=(np.int32, ()),
            entries=(np.int32, (model.n_slots,)),
            states=(np.int32, (model.n_users, model.n_slots)),
        )

    @property
    def lower_bound(self) -> float:
        return float(min(self._least_closed, self._open["bounds"].min(initial=np.inf)))

    @property
    def is_finished(self) -> bool:
        return not (self._open["bounds"] < self._cutoff).any()

    @property
    def nbytes(self) -> int:
        """The memory in use, with what building the tree will add."""
        per_node = 48 + 32 * self._model.n_slots
        return self._cache.nbytes + self._open.nbytes + per_node * self._n_nodes

    @property
    def _cutoff(self) -> float:
        return closing_bound(self.incumbent.power, self._gap)

    @property
    def _tolerance(self) -> float:
        share = max(TOLERANCE_SHARE * min(self._gap, 1) / self._model.n_slots, LEAST_TOLERANCE)
        return share * self.incumbent.power / self._unit

    def start(self) -> None:
        """Make the root."""
        root, slots = root_state(self._model), np.arange(self._model.n_slots)
        entries = self._cache.look_up(
            slots, root.T, None, self._tolerance, np.full(len(slots), np.inf)
        )[None]
        none = np.zeros(0, dtype=int)
        self._steps.append(_Step(none, none, none, none, entries))
        self._admit(np.zeros(1, dtype=int), root[None], entries)

    def step(self, seconds: float) -> None:
        """Branch on the open nodes with the lowest bounds, as many as fit well into the time."""
        started, count = clock.now(), _batch_size(self._model)
        taken = self._open.pop_least("bounds", int(max(1, min(count, seconds / (3 * self._pace)))))
        n_taken = len(taken)
        taken = taken[self._close(taken["bounds"], taken["bounds"] >= self._cutoff)]
        parents, states, slots = branch(
            self._model, taken["states"], taken["users"], taken["slots"]
        )

        entries = taken["entries"][parents]
        grown = np.flatnonzero(slots < self._model.n_slots)
        place = grown, slots[grown]
        columns = states[grown, :, slots[grown]]
        # A slot that reaches what the others leave of the cutoff closes its node.
        bounds = self._cache.entries["bounds"]
        others = bounds[entries[grown]].sum(axis=1) - bounds[entries[place]]
        enough = (self._cutoff * (1 + _CLOSING_MARGIN) - others) / self._unit
        entries[place] = self._cache.look_up(
            slots[grown], columns, entries[place], self._tolerance, enough
        )

        nodes = self._n_nodes + np.arange(len(parents))
        first_children = self._n_nodes + np.searchsorted(parents, np.arange(len(taken)))
        branches = (taken[field].copy() for field in ("nodes", "users", "slots"))
        # The tree changes in this one statement, which an interrupt cannot cut in two.
        self._steps.append(_Step._make([*branches, first_children, entries]))
        self._n_nodes += len(nodes)
        self._admit(nodes, states, entries)
        self._pace = (clock.now() - started) / n_taken + 1e-9

    def tree(self) -> tuple[Tree, float]:
        """The tree so far, in which open nodes are leaves, and the bound that it proves."""
        if not self._steps:
            return bare_tree(self._formulation), 0.0
        entries = np.concatenate([step.entries for step in self._steps])
        users = np.full(len(entries), NO_USER, dtype=np.int32)
        slots = np.full(len(entries), ON_SCHEDULE, dtype=np.int32)
        links = np.zeros(len(entries), dtype=np.int32)
        for step in self._steps:
            users[step.nodes], slots[step.nodes] = step.users, step.slots
            links[step.nodes] = step.first_children
        leaves = np.flatnonzero(users == NO_USER)
        links[leaves] = np.arange(len(leaves))
        used, cited = np.unique(self._cache.entries["lemmas"][entries[leaves]], return_inverse=True)
        cited = cited.reshape(len(leaves), -1).astype(np.int32)
        lemmas = self._cache.lemmas(used)
        tree = Tree(
            node_users=users,
            node_slots=slots,
            node_links=links,
            leaf_lemmas=cited,
            **{f"lemma_{name}": array for name, array in lemmas._asdict().items()},
        )
        return tree, float(add_slots(lemmas.bounds[cited]).min())

    def _close(self, bounds: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """Make some nodes leaves for good, and tell which stay open."""
        self._least_closed = min(self._least_closed, bounds[closed].min(initial=np.inf))
        return ~closed

    def _admit(self, nodes: np.ndarray, states: np.ndarray, entries: np.ndarray) -> None:
        """Close new nodes by their bound, or choose their branch and queue them."""
        known = self._cache.entries
        bounds = add_slots(known["bounds"][entries])
        alive = self._close(bounds, bounds >= self._cutoff)
        nodes, states, entries, bounds = (a[alive] for a in (nodes, states, entries, bounds))
        choice = choose(
            self._model.rules,
            states,
            known["shortfalls"][entries].swapaxes(1, 2),
            known["spreads"][entries],
            known["phase_users"][entries],
            self._thresholds,
        )
        solved = choice.users == NO_USER
        estimates = np.where(choice.lawful, bounds + self._unit * choice.violations, np.inf)
        order = np.argsort(estimates)
        for index in [*order[solved[order]], *order[~solved[order]][:N_TRIALS]]:
            # Beams a little above the cutoff count too: their node could not close otherwise.
            if estimates[index] < (self._cutoff + self.incumbent.power) / 2:
                self._try(known["beams"][entries[index]], choice.schedules[index])
        alive = self._close(bounds, solved)
        self._open.append(
            nodes=nodes[alive],
            bounds=bounds[alive],
            users=choice.users[alive],
            slots=choice.slots[alive],
            entries=entries[alive],
            states=states[alive],
        )

    def _try(self, beams: np.ndarray, schedule: np.ndarray) -> None:
        bases = self._model.bases[self._model.kinds]
        beams = np.sqrt(self._unit) * (bases @ beams[..., None])[..., 0]
        self.incumbent = self._finisher.better(self.incumbent, beams, schedule)


def _batch_size(model: Model) -> int:
    n, n_slots = model.dimension, model.n_slots
    work_per_node = n_slots * (n**2 + model.n_users * (n + n_slots))
    if model.is_complex:
        return max(1, min(COMPLEX_STEP_WORK // work_per_node, COMPLEX_BATCH))
    return max(1, min(REAL_STEP_WORK // work_per_node, REAL_BATCH))
