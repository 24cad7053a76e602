"""The best schedule, (B, Q), for given scores."""

import bisect

import numpy as np
from scipy import sparse

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.rounders._scheduling.integer_program import IntegerProgram
from mbqcqp.rounders._scheduling.tables import SLACK, tables

# Sweeps of the local search for one of many schedules, and for the first, which must be found.
_SWEEPS, _FIRST_SWEEPS = 60, 400
# Pairs of slots that one attempt shares out anew, and the decisions that take part in each.
_REPARTITIONS, _MOST_MOVERS = 100, 14


class Scheduler:
    def __init__(self, scaled: Scaled, control: Control) -> None:
        self.scaled, self.control, self.decisions = scaled, control, scaled.decisions
        self.legal: Array | None = None  # the last schedule that met the rules

    def allows(self, schedule: Array) -> bool:
        rules = self.scaled.formulation.rules
        return not (len(rules) and rules.broken(schedule[self.decisions.of_users]).any())

    def _admitting(self, costs: Array, greedy: Array) -> tuple[Array, float] | None:
        """Add the cheapest optional decisions until the rules hold, if they ever do.

        The last one's cost comes back too: at that penalty the local search leaves them in.
        """
        rules, costs = self.scaled.rules, np.where(self.decisions.reachable, costs, np.inf)
        optional = np.flatnonzero((self.decisions.priorities == 0) & (costs.min(axis=1) < np.inf))
        pairs = optional * costs.shape[1] + costs[optional].argmin(axis=1)
        pairs = pairs[costs.flat[pairs].argsort(kind="stable")]

        def with_first(count: int) -> Array:
            schedule = greedy.copy()
            schedule.flat[pairs[:count]] = True
            return schedule

        def is_enough(count: int) -> bool:
            slacks = rules.matrix @ with_first(count).ravel() - rules.bounds
            return bool((slacks[rules.bounds > 0] >= -SLACK).all())

        count = bisect.bisect_left(range(len(pairs)), True, key=is_enough)
        if not count or not self.allows(schedule := with_first(count)):
            return None
        return schedule, float(costs.flat[pairs[count - 1]])

    def _search(self, costs: Array, start: Array, penalty: float, n_sweeps: int) -> Array | None:
        """The cheapest legal schedule that a local search from ``start`` comes by."""
        kernel, rules, (n_decisions, n_slots) = _kernels.schedule, self.scaled.rules, costs.shape
        flat, schedule = np.append(np.where(self.decisions.reachable, costs, 0), 0), start.flatten()
        most = min(n_decisions * (n_slots + 2) ** 2 // 4, 8 * costs.size)
        moves, changes = np.empty((most, 3), np.int64), np.empty(most)
        penalties, best = np.full(len(rules), penalty), None
        columns = tables(self.scaled).columns
        for _ in range(n_sweeps):
            slacks = rules.matrix @ schedule - rules.bounds + SLACK
            if slacks.min() >= 0 and (best is None or flat[:-1] @ schedule < flat[:-1] @ best):
                best = schedule.copy()
            has_fallback = best is not None or self.legal is not None
            if has_fallback and self.control.out_of_time():
                break
            count = kernel.list_moves(flat, columns, schedule, moves, changes)
            order, first = changes[:count].argsort(), int(self.control.rng.integers(count + 1))
            touched = np.zeros(n_decisions, dtype=bool)
            ranked = changes[order], moves[order], columns
            if not kernel.sweep(*ranked, schedule, slacks, penalties, touched, first):
                break
        if best is None or not self.allows(best.reshape(costs.shape)):
            return None
        self.legal = best.reshape(costs.shape)
        return self.legal

    def _by_repartition(self, schedule: Array) -> Array | None:
        """Share out the decisions of two slots in every way, pair after pair, for exact fits."""
        rules, rng, n_slots = self.scaled.rules, self.control.rng, self.scaled.n_slots
        columns = sparse.csc_array(rules.matrix)
        for _ in range(_REPARTITIONS * (n_slots > 1)):
            slacks = rules.matrix @ schedule.ravel() - rules.bounds + SLACK
            (a, b) = rng.choice(n_slots, 2, False)
            if slacks.min() >= 0 or self.control.out_of_time():
                break
            free = self.decisions.reachable[:, [a, b]].all(axis=1) & (
                schedule[:, a] != schedule[:, b]
            )
            movers = rng.permutation(np.flatnonzero(free))[:_MOST_MOVERS]
            changes = (
                columns[:, movers * n_slots + b] - columns[:, movers * n_slots + a]
            ).toarray()
            rows = changes.any(axis=1)
            after = slacks[None, rows]
            for change in (changes[rows] * np.where(schedule[movers, a], 1, -1)).T:
                after = np.vstack([after, after + change])
            # Of equally broken ones, take one that fills a rule exactly, at random.
            broken = np.maximum(-after, 0).sum(axis=1) + 1e-6 * np.sqrt(abs(after) + 1e-6).sum(
                axis=1
            )
            best = (broken + 1e-10 * rng.random(len(broken))).argmin()
            moved = movers[best >> np.arange(len(movers)) & 1 > 0]
            schedule[np.ix_(moved, [a, b])] ^= True
        return schedule if self.allows(schedule) else None

    def cheapest(self, costs: Array, n_sweeps: int = _SWEEPS) -> Array | None:
        """A schedule of low total cost, for positive costs. None if none was found."""
        greedy = self.decisions.cheapest(costs)
        if self.allows(greedy):
            return greedy
        typical = float(np.median(costs[self.decisions.reachable]))
        start, penalty = self._admitting(costs, greedy) or (greedy, 0.01 * typical)
        found = self._search(costs, start, penalty + 1e-9, n_sweeps)
        if found is None and self.legal is not None:
            return self._search(costs, self.legal, 1e9, n_sweeps)
        return found

    def first(self, costs: Array, n_rounds: int) -> Array | None:
        """As ``cheapest``, but it tries ever harder: so many rounds, or until a time limit."""
        found = self.cheapest(costs, _FIRST_SWEEPS)
        if found is not None:
            return found
        program, control, attempt = IntegerProgram(self.scaled, self.allows), self.control, 0
        while found is None and not program.is_hopeless:
            if attempt and (
                control.out_of_time() if control.time_left() < np.inf else attempt == n_rounds
            ):
                break
            for _ in range(2 ** min(attempt, 8)):
                if found is None and not control.out_of_time():
                    found = self._by_repartition(
                        self.decisions.cheapest(control.rng.random(costs.shape))
                    )
                if found is None and not control.out_of_time():
                    found = self.cheapest(1 + 1e-3 * control.rng.random(costs.shape), _FIRST_SWEEPS)
            if found is None:
                found = program.solve(costs, attempt, control.time_left())
            costs, attempt = control.rng.random(costs.shape), attempt + 1
            control.report()
        self.legal = found
        return found

    def near(self, fractions: Array, n_rounds: int) -> Array | None:
        """Each user's P_i largest fractions, ties to the lowest slot, or a legal one nearby."""
        costs, scaled = 1.001 - fractions.clip(0, 1), self.scaled
        if not self.decisions.has_choice and self.allows(self.decisions.forced):
            return self.decisions.forced
        if scaled.n_streams > 1:  # Tied groups take turns, since all in one slot may be infeasible.
            streams = self.decisions.by_decision(scaled.streams.of_demands, np.minimum)
            costs = costs + 1e-6 * ((np.arange(scaled.n_slots) - streams[:, None]) % scaled.n_slots)
        schedule = self.first(costs, n_rounds)
        self.control.ledger.lacks_schedule = schedule is None
        return schedule

    def for_beams(self, beams: Array) -> Array | None:
        """The schedule that these beams come nearest to serving."""
        signals, needed = self.scaled.powers(beams)
        if not len(self.scaled.rules):
            return self.decisions.cheapest(
                -self.decisions.by_decision(signals / needed, np.minimum)
            )
        # The least power that would make up each shortfall; then the margin, to break ties.
        needed = np.minimum(needed, 1e30)
        repairs = np.minimum(np.maximum(np.sqrt(needed) - np.sqrt(signals), 0) ** 2, 1e4)
        costs = 100 * repairs + 1e-3 * needed / (needed + signals) + 1e-5
        return self.cheapest(self.decisions.by_decision(costs, np.add))
