"""Best-first branch-and-bound on the schedule, then on the switches, and then on a small grid."""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._trees.branching import NO_USER, ON_SCHEDULE
from mbqcqp.certificate._trees.sectors import ANY_PHASE, FREE
from mbqcqp.certificate._trees.set_cases import OFF, ON, SetCases
from mbqcqp.certificate._trees.set_replay import bare_set_tree
from mbqcqp.certificate._trees.trees import SetTree
from mbqcqp.certificate._trees.walk import add_slots
from mbqcqp.control import Control
from mbqcqp.exact._choosing import choose
from mbqcqp.exact._incumbent import Incumbent, closing_bound
from mbqcqp.exact._sets.lemmas import Lemmas, sample_arrays

# The relaxations may lose this share of the gap, within these limits.
_TOLERANCE_SHARE, _TOLERANCES = 0.02, (1e-8, 1e-4)
# Once the bound can rise no more, so many more nodes are opened in search of better beams, and so
# many of their cases are tried.
_EXTRA_NODES, _EXTRA_CASES = 300, 24
# Where lemmas are cheap, so many nodes are branched at once to hide NumPy's overhead.
_BATCH = 128
# A grid is branched on if the beams in use have no more bits than this to choose.
_MOST_BITS = 24
# What Python needs for a node beside its state.
_BYTES_PER_NODE = 400


class _Step(NamedTuple):
    """Some branches and the nodes that they made, which take the next free numbers."""

    nodes: Array
    rows: Array
    slots: Array
    first_children: Array
    cited: Array  # (new nodes, units)
    bounds: Array  # (new nodes,)


class SetSearch:
    """The `TreeSearch` on the schedule, the switches and a grid."""

    def __init__(
        self,
        cases: SetCases,
        incumbent: Incumbent | None,
        gap: float,
        control: Control,
        checked: Callable[[Array, Array], Incumbent | None],
    ) -> None:
        """``checked`` makes beams and an assignment an incumbent of the true problem, if it can."""
        self.incumbent = incumbent or Incumbent(math.inf, np.zeros(0), np.zeros(0))
        self._cases, self._gap, self._control, self._checked = cases, gap, control, checked
        self._lemmas = Lemmas(cases, float(np.clip(_TOLERANCE_SHARE * gap, *_TOLERANCES)), control)
        self._steps: list[_Step] = []
        self._n_nodes = 0
        # An open node is (bound, -number, state, lemmas), so that the newest wins a tie.
        self._open: list[tuple[float, int, Array, Array]] = []
        self._least_closed = self._least_settled = math.inf
        self._extra_nodes = self._extra_cases = 0

    @property
    def lower_bound(self) -> float:
        return min(self._least_closed, self._least_settled, self._least_open)

    @property
    def has_rank_gap(self) -> bool:
        """Whether the least bound is that of a case which no branch can narrow."""
        return self._least_settled <= min(self._least_open, self._cutoff)

    @property
    def is_finished(self) -> bool:
        is_spent = self._extra_nodes > _EXTRA_NODES or self._extra_cases > _EXTRA_CASES
        return not self._least_open < self._cutoff or (is_spent and self.incumbent.power < math.inf)

    @property
    def nbytes(self) -> int:
        per_state = self._cases.reachable.size * 4
        return self._lemmas.nbytes + _BYTES_PER_NODE * self._n_nodes + per_state * len(self._open)

    @property
    def _least_open(self) -> float:
        return self._open[0][0] if self._open else math.inf

    @property
    def _cutoff(self) -> float:
        return closing_bound(self.incumbent.power, self._gap)

    def start(self) -> None:
        """Make the root."""
        none = np.zeros(0, dtype=int)
        self._grow((none, none, none, none), self._cases.root()[None], None)

    def step(self, seconds: float) -> None:
        """Branch on the open nodes with the lowest bounds, or find beams for their cases.

        The units' solves keep to the time themselves.
        """
        count, is_extra = _BATCH if self._lemmas.are_priced else 1, self.has_rank_gap
        taken: list[tuple[float, int, Array, Array]] = []
        while len(taken) < count and self._least_open < self._cutoff:
            taken.append(heapq.heappop(self._open))
        bounds, numbers, states, cited = map(np.array, zip(*taken))
        rows, slots, schedules = self._choose(states, cited)
        self._extra_nodes += is_extra * len(taken)
        for node in np.flatnonzero(rows == NO_USER):
            self._least_settled = min(self._least_settled, bounds[node])
            if bounds[node] < self._cutoff:
                self._extra_cases += is_extra
                self._try(states[node], schedules[node], cited[node])
        if len(kept := np.flatnonzero(rows != NO_USER)):
            children = self._cases.children(states[kept], rows[kept], slots[kept])
            firsts = self._n_nodes + np.searchsorted(children.parents, np.arange(len(kept)))
            self._grow(
                (-numbers[kept], rows[kept], slots[kept], firsts),
                children.states,
                cited[kept][children.parents],
            )

    def _by_slot(self, field: str, cited: Array) -> Array:
        """The ``shortfalls`` or the ``powers`` of the nodes' lemmas, joined over the slots."""
        found, axis = self._lemmas.found, 2 if field == "shortfalls" else 1
        parts = [
            np.array([getattr(found[k], field) for k in column]) for column in cited.T.tolist()
        ]
        return np.concatenate(parts, axis=axis).take(
            np.concatenate(self._cases.slots).argsort(), axis=axis
        )

    def _choose(self, states: Array, cited: Array) -> tuple[Array, Array, Array]:
        """Each node's branch, as its row and slot, and the schedule that suits it best."""
        cases, shortfalls = self._cases, self._by_slot("shortfalls", cited)
        schedules = states[:, : cases.n_decisions]
        none = np.zeros((len(states), cases.n_slots), int)
        largest = np.abs(shortfalls).max((1, 2), where=schedules == FREE, initial=1e-300)[
            :, None, None
        ]
        choice = choose(
            cases.rules, schedules, shortfalls.clip(-largest, largest) / largest, none, none
        )
        rows, slots = choice.users, np.full(len(states), ON_SCHEDULE)
        if (
            len(settled := np.flatnonzero(rows == NO_USER))
            and len(cases.reachable) > cases.n_decisions
        ):
            scores = self._scores(
                states[settled], choice.schedules[settled], self._by_slot("powers", cited[settled])
            )
            best = scores.reshape(len(settled), -1).argmax(axis=1)
            has_branch = scores.any(axis=(1, 2))
            rows[settled] = np.where(has_branch, cases.n_decisions + best // cases.n_slots, NO_USER)
            slots[settled] = np.where(has_branch, best % cases.n_slots, ON_SCHEDULE)
            # Relaxed beams may serve users in passing whom beams with fewer choices do not.
            pending = (schedules[settled] == FREE) & choice.schedules[settled]
            undecided = has_branch & pending.any(axis=(1, 2))
            rows[settled[undecided]] = pending.any(axis=2).argmax(axis=1)[undecided]
            slots[settled[undecided]] = ON_SCHEDULE
        return rows, slots, choice.schedules

    def _scores(self, states: Array, schedules: Array, powers: Array) -> Array:
        """What a branch on each switch or phase promises, (nodes, further rows, Q), or 0."""
        cases, formulation, switches = self._cases, self._cases.formulation, self._cases.switches
        scores = np.zeros((len(states), len(cases.reachable) - cases.n_decisions, cases.n_slots))
        is_open = np.zeros(len(states), dtype=bool)
        if switches is not None:
            own, sent = cases.switch_states(states), switches.totals(powers).swapaxes(1, 2)
            is_used = (own == ON) | ((own == FREE) & (sent > 0))
            is_over = switches.excesses(is_used.swapaxes(1, 2)) @ switches.weights > 0
            matters = (
                is_over.swapaxes(1, 2) | (switches.costs[:, None] > 0) | formulation.phase_only
            )
            scores[:, : len(switches)] = (
                (own == FREE) * matters * (sent + 1e-300 * formulation.phase_only)
            )
            is_open[:] = scores.any(axis=(1, 2))
        if cases.n_phases:
            in_use = (
                schedules[:, formulation.decisions.of_demands].swapaxes(1, 2)
                @ formulation.stream_layout.own
            )
            usable = (
                cases.usable(states, np.arange(cases.n_slots))
                & (in_use | formulation.caps.is_signed)[..., None]
            )
            n_bits = np.maximum(usable.sum(axis=3) - 1, 0).sum(axis=(1, 2)) * math.log2(
                cases.n_phases
            )
            # The strongest beams go first, and in each the antennas that its users hear best.
            strengths = np.abs(formulation.demands).sum(axis=(0, 1, 3))
            worth = (powers.sum(axis=3, keepdims=True) + 1e-300) * (1 + strengths / strengths.max())
            worth = worth * (
                usable
                & (cases.phase_states(states) == FREE)
                & ((n_bits <= _MOST_BITS) & ~is_open)[:, None, None, None]
            )
            scores[:, cases.first_phase - cases.n_decisions :] = worth.reshape(
                len(states), cases.n_slots, -1
            ).swapaxes(1, 2)
        return scores

    def _grow(
        self, branches: tuple[Array, Array, Array, Array], states: Array, inherited: Array | None
    ) -> None:
        cases, lemmas, found = self._cases, self._lemmas, self._lemmas.found
        cited = (
            np.zeros((len(states), len(cases.slots)), dtype=int) if inherited is None else inherited
        )
        for unit, slots in enumerate(cases.slots):
            for node, premises in enumerate(lemmas.premises_of(states[:, :, slots])):
                if inherited is not None and self._control.out_of_time():
                    break
                own = lemmas.number(unit, premises, self.incumbent.power)
                # A relaxation that fails must not lower the bound.
                if inherited is None or found[own].bound >= 0.999 * found[cited[node, unit]].bound:
                    cited[node, unit] = own
        flat, prices = cited.ravel().tolist(), None
        if lemmas.are_priced:
            prices = (
                np.array([found[k].prices for k in flat])
                .reshape(*cited.shape, cases.n_decisions)
                .swapaxes(1, 2)
            )
        bounds = add_slots(
            cases.bound_terms(
                states, np.reshape([found[k].bound for k in flat], cited.shape), prices
            )
        )
        # The tree changes in this one statement, which an interrupt cannot cut in two.
        self._steps.append(_Step(*branches, cited, bounds))
        for node in np.flatnonzero(bounds < self._cutoff).tolist():
            heapq.heappush(
                self._open, (bounds[node], -self._n_nodes - node, states[node], cited[node])
            )
        self._least_closed = bounds[~(bounds < self._cutoff)].min(initial=self._least_closed)
        self._n_nodes += len(states)

    def _try(self, state: Array, schedule: Array, cited: Array) -> None:
        """Find beams for a node's schedule, on the switches that its relaxed beams use."""
        cases, formulation, state = self._cases, self._cases.formulation, state.copy()
        state[: cases.n_decisions], state[cases.first_phase :] = ANY_PHASE * schedule, FREE
        if cases.switches is not None:
            sent = cases.switches.totals(self._by_slot("powers", cited[None])[0]).T
            own = cases.switch_states(state)
            own[own == FREE] = np.where(sent > 0, ON, OFF)[own == FREE]
        beams = np.zeros(
            (formulation.n_slots, formulation.n_streams, formulation.n_antennas),
            formulation.demands.dtype,
        )
        for unit, slots in enumerate(cases.slots):
            premises = self._lemmas.premises_of(state[None][:, :, slots])[0]
            found = None if self._control.out_of_time() else self._lemmas.beams(unit, premises)
            if found is None:
                return
            beams[slots] = found
            if formulation.cost(beams) >= self.incumbent.power:
                return
        better = self._checked(
            beams.reshape(formulation.beam_shape), schedule[formulation.decisions.of_users]
        )
        if better is not None and better.power < self.incumbent.power:
            self.incumbent = better

    def tree(self) -> tuple[SetTree, float]:
        """The tree so far, in which open nodes are leaves, and the bound that it proves."""
        cases = self._cases
        if not self._steps:
            return bare_set_tree(cases), 0.0
        nodes, rows, slots, firsts, cited, bounds = map(np.concatenate, zip(*self._steps))
        node_rows, node_slots = np.full(len(cited), NO_USER), np.full(len(cited), ON_SCHEDULE)
        links = np.zeros(len(cited), dtype=int)
        node_rows[nodes], node_slots[nodes], links[nodes] = rows, slots, firsts
        leaves = np.flatnonzero(node_rows == NO_USER)
        links[leaves] = np.arange(len(leaves))
        used, leaf_lemmas = np.unique(cited[leaves], return_inverse=True)
        lemmas = [self._lemmas.found[number] for number in used]
        premises = np.zeros((len(used), len(cases.reachable), max(map(len, cases.slots))), np.int32)
        for page, lemma in zip(premises, lemmas):
            page[:, : lemma.premises.shape[1]] = lemma.premises
        prices = np.reshape([lemma.prices for lemma in lemmas], (len(used), cases.n_decisions))
        further = {
            "node_slots": node_slots,
            "lemma_states": premises[:, cases.n_decisions :],
            "lemma_prices": prices if self._lemmas.are_priced else prices[:, :0],
        }
        needs_further = (
            self._lemmas.are_priced
            or cases.formulation.error_radii is not None
            or (rows >= cases.n_decisions).any()
            or further["lemma_states"].any()
        )
        tree = SetTree(
            node_users=node_rows,
            node_links=links,
            leaf_lemmas=leaf_lemmas.reshape(len(leaves), cited.shape[1]),
            lemma_units=np.array([lemma.unit for lemma in lemmas], dtype=int),
            lemma_served=premises[:, : cases.n_decisions] > FREE,
            lemma_bounds=np.array([lemma.bound for lemma in lemmas], dtype=float),
            lemma_starts=np.cumsum([0, *(len(lemma.multipliers) for lemma in lemmas)]),
            lemma_multipliers=np.concatenate([[], *(lemma.multipliers for lemma in lemmas)]),
            **(further if needs_further else {}),
            **sample_arrays(cases.formulation, lemmas),
        )
        # The replay may add the same terms in another order.
        return tree, float(bounds[leaves].min(initial=math.inf)) * (1 - 1e-14)
