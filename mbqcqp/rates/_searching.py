"""The search for any model: race a batch of starts, and then batches of changes to the best."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates._balancing import balanced
from mbqcqp.rates._best import Best
from mbqcqp.rates._descent import Batch, Descent
from mbqcqp.rates._hardware import has_hardware, is_legal, tightened
from mbqcqp.rates._moves import Moves
from mbqcqp.rates._multicast import annealed
from mbqcqp.rates._network import Network
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._steering import Steering

# At normal effort, a batch is as large as takes about so many microseconds a step, up to this size.
_BATCH_MICROSECONDS, _MOST_BATCH = 500, 24
# Any step takes so many microseconds more, and a race about as long as so many steps of its batch.
_STEP_MICROSECONDS, _RACE_STEPS = 300, 120
# At normal effort no race begins after about the first number of microseconds, and the last descent
# ends at the second. They are counted by sizes, so that a seed gives the same result every time.
_RACES_END, _SEARCH_END = 3.5e5, 6e5
# Both are so many times as long while nothing feasible has been found.
_WITHOUT_ANSWER = 4
# Half of a batch is the best of so many times as many, since at a high SNR first values tell much.
# They are fewer where a start's step takes longer than the second number of microseconds.
_SIFTED, _SMALL_MICROSECONDS = 12, 25
# Starts whose first values agree to so many digits are taken for the same.
_DISTINCT_DIGITS = 7
# All starts get so many rounds. After each further round, the worse half drops out.
_OPENING_ROUNDS = 2
# Before those, a round each precedes these shares of the way to legal switches and phases.
_TIGHTENING = (1 / 5, 1 / 4, 1 / 3, 1 / 2, 1 / 2, 1)
# The tolerance and the most rounds for the winner of a race, and for the best of all.
_ROUGH, _FINE = (2e-4, 6), (1e-7, 25)
# The search ends once so many races in a row have gained little, or the second number where there
# are schedules, switches or phases to choose from.
_PATIENCE, _LEAST_GAIN = (2, 6), 3e-4
# Penalties that start so many times as hard keep a descent from feasible beams nearly feasible.
_CAUTIOUS = 30.0
# Beams that are not quite feasible aim inside the constraints by these shares in turn.
_ROOMS = (1e-8, 1e-6, 1e-4, 1e-2)


def _microseconds(network: Network) -> float:
    """About how long a step takes for each start."""
    n_slots, n_streams, n = network.shape
    n_rows = network.rows.shape[1] + network.limits.rows.shape[1]
    for_errors = 0 if network.balls is None else network.balls.microseconds()
    for_phases = 2e-4 * n**3 * network.formulation.phase_only
    per_stream = 0.02 * n_rows + 0.08 * n + 1e-3 * n * n_rows + for_phases
    return n_slots * (for_errors + n_streams * per_stream)


class RateSearch:
    def __init__(
        self, best: Best, schedules: Schedules, power: float, stages: Stages, effort: float
    ) -> None:
        """``power`` is about the cost of good beams, and ``effort`` is 1 normally."""
        self.best, self.control, self.network = best, best.control, Network(best.formulation)
        self.stages = stages
        self.descent = Descent(self.network, best.goal, best.budget, power, best.control)
        steering = Steering(self.network, power, best.control.rng)
        self.moves = Moves(self.network, best.goal, schedules, steering)
        each = _microseconds(self.network)
        self.size = math.ceil(effort**0.5 * min(_BATCH_MICROSECONDS / each, _MOST_BATCH))
        self._per_step = np.array([_STEP_MICROSECONDS, each]) / effort
        self._race_seconds = 1e-6 * _RACE_STEPS * (_STEP_MICROSECONDS + self.size * each)
        self._n_sifted = math.ceil(_SIFTED * min(_SMALL_MICROSECONDS / each, 1) ** 2)
        has_choices = not schedules.is_settled or has_hardware(best.formulation)
        self.patience = math.ceil(effort * _PATIENCE[has_choices])
        self.leader: Batch | None = None
        self._leading = (False, -math.inf)

    def run(self, schedules: list[Array], given: list[tuple[Array, Array]]) -> None:
        """``given`` has further starts, as beams (Q, G, N) with their schedules."""
        schedules = schedules[: 2 * self.size]
        if self.control.time_left() < self._race_seconds:  # A race would end before its winner.
            self._race_starts(schedules[:1], given[:1], 1)
        if self.best.found is None or not self.control.out_of_time():
            self._race_starts(schedules, given, self.size)
        self._race_neighbours(schedules)
        self._race_annealed()
        if self.leader is not None and not self.control.out_of_time():
            # Hard penalties make the ascent stall, and its multipliers no longer need them.
            softer = self.leader._replace(hardness=np.sqrt(self.leader.hardness))
            self._keep(self._converged(softer, *_FINE))

    def _race_starts(
        self, schedules: list[Array], given: list[tuple[Array, Array]], size: int
    ) -> None:
        beams, chosen = self._fresh_starts(schedules, max(size - len(given), len(schedules)))
        if given:
            sent, own = map(np.array, zip(*given))
            beams, chosen = np.vstack([self.network.enter(sent), beams]), np.vstack([own, chosen])
        beams = self._within_limits(beams)
        for first in dict.fromkeys([0, len(given), len(beams) - 1]):  # Answers before any descent.
            self._offer(beams[first], chosen[first])
        known = self.best.found
        self._race(beams, chosen)
        if known is not None and self.best.found is known and not self._leading[0]:
            # It has lost to starts that proved infeasible.
            self._race_alone(known.beams, known.assignment, _CAUTIOUS)

    def _fresh_starts(self, schedules: list[Array], count: int) -> tuple[Array, Array]:
        goal, formulation, moves = self.best.goal, self.best.formulation, self.moves
        beams, chosen = self._sifted(partial(moves.starts, schedules), count, len(schedules))
        if goal._needs_everyone and formulation.decisions.has_choice and not goal.keep_targets:
            for lean in moves.schedules.lean(1)[:1]:
                beams, chosen = map(np.vstack, zip((beams, chosen), moves.taking_turns(lean)))
        if goal._is_least and not self.network.splits:
            legal = tightened(formulation, beams, self.best.budget, 0)
            beams = balanced(self.descent, legal, chosen)
        return beams, chosen

    def _has_spent(self, microseconds: float) -> bool:
        """A search without an answer goes on for longer."""
        spent = self.descent.n_steps @ self._per_step
        return bool(spent > microseconds * (_WITHOUT_ANSWER if self.best.found is None else 1))

    def _converged(self, batch: Batch, tolerance: float, most_rounds: int) -> Batch:
        for number in range(most_rounds):
            if number >= _OPENING_ROUNDS and self._has_spent(_SEARCH_END):
                break
            if (batch := self.descent.converged(batch, tolerance, 1)).is_settled:
                break
        return batch

    def _race_neighbours(self, schedules: list[Array]) -> None:
        """While the leader is infeasible, every other race starts afresh with hard penalties."""
        n_stale, moves = 0, self.moves
        for number in itertools.count():
            is_late = self._has_spent(_RACES_END) or self.control.out_of_time()
            if self.leader is None or n_stale >= self.patience or is_late:
                break
            draw, hardness = partial(moves.neighbours, self.leader), 1.0
            if not self._leading[0] and number % 2 == 0:
                draw, hardness = partial(moves.starts, schedules), _CAUTIOUS
            has_gained = self._race(*self._sifted(draw, self.size), hardness)
            n_stale = 0 if has_gained else n_stale + 1

    def _race_annealed(self) -> None:
        formulation, found = self.best.formulation, self.best.found
        if found is None:
            return
        other = annealed(formulation, found.beams, found.assignment, self.stages, self.control)
        if other is not None:
            self._race_alone(other, found.assignment)

    def _race_alone(self, beams: Array, assignment: Array, hardness: float = 1.0) -> None:
        schedule = assignment[self.best.formulation.decisions.leaders]
        self._race(self.network.enter(beams[None]), schedule[None], hardness)

    def _begin(self, beams: Array, schedules: Array) -> Batch:
        """A batch whose switches and phases are legal."""
        formulation, descent = self.best.formulation, self.descent
        batch = descent.begin(tightened(formulation, beams, descent.budget, 0), schedules)
        for share in _TIGHTENING:
            if is_legal(formulation, self.network.beams_of(batch.points), descent.budget):
                break
            if not self.control.out_of_time():
                batch = descent.round(batch, _ROUGH[0])
            batch = descent.tightened(batch._replace(n_rounds=0), share)
        return batch

    def _sifted(
        self, draw: Callable[[int], tuple[Array, Array]], count: int, n_kept: int = 0
    ) -> tuple[Array, Array]:
        """So many beams and schedules: half as they are drawn, and half the best of many more."""
        n_kept = max(n_kept, (count + 1) // 2)
        beams, chosen = draw(n_kept + self._n_sifted * (count - n_kept))
        if count <= n_kept:
            return beams, chosen
        legal = tightened(self.best.formulation, beams[n_kept:], self.best.budget)
        merits = self.descent.begin(self._within_limits(legal), chosen[n_kept:]).merits
        shares = merits / np.abs(merits[merits > -np.inf]).max(initial=1e-300)
        distinct = np.unique(-shares.round(_DISTINCT_DIGITS), return_index=True)[1]
        picked = np.append(np.arange(n_kept), n_kept + distinct[: count - n_kept])
        return beams[picked], chosen[picked]

    def _within_limits(self, beams: Array) -> Array:
        constraints = self.descent.constraints
        loads = (self.network.limits.usage(beams)[0] / constraints.sizes)[:, constraints.is_upper]
        return beams / np.sqrt(loads.max(axis=1, initial=1))[:, None, None, None]

    def _race(self, beams: Array, schedules: Array, hardness: float = 1.0) -> bool:
        """Descend, drop the losers, and tell whether the winner is clearly the best so far."""
        if self.control.out_of_time() and self.best.found is not None:
            return False
        batch = self._begin(beams, schedules)
        batch = batch._replace(hardness=batch.hardness * hardness)
        while (count := len(batch.points)) > 1 and not self.control.out_of_time():
            batch = self.descent.round(batch, _ROUGH[0])
            if batch.n_rounds >= _OPENING_ROUNDS:
                batch = batch.take(batch.ranking()[: (count + 1) // 2])
        batch = self._converged(batch.take(batch.ranking()[:1]), *_ROUGH)
        # The merit is what the value will be once the last small misses have been mended.
        rank, old = (self._keep(batch), float(batch.merits[0])), self._leading
        if not rank[0]:
            self.moves.schedules.join_fewer()
        if self.leader is None or rank > old:
            self.leader, self._leading = batch, rank
        return rank > (old[0], old[1] + _LEAST_GAIN * float(batch.scales[0]))

    def _keep(self, batch: Batch) -> bool:
        """Offer the beams of a batch of one, and tell whether they could be made feasible."""
        prices = batch.slopes[0], batch.prices.limits[0] / self.descent.constraints.sizes
        for room in (0.0, *_ROOMS):
            batch = self.descent.restored(batch, room) if room else batch
            if self._offer(self.network.beams_of(batch.points)[0], batch.schedules[0], *prices):
                return True
            if (room and not batch.misses[0] < _ROOMS[-1]) or self.control.ledger.would_overrun():
                break
        return False

    def _offer(self, beams: Array, schedule: Array, *prices: Array) -> bool:
        formulation = self.best.formulation
        beams = tightened(formulation, self.network.leave(beams[None]), self.best.budget)[0]
        return self.best.offer(beams, schedule[formulation.decisions.of_users], *prices)
