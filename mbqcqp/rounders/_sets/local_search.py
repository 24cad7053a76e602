"""Tabu search on the choices of a point (Glover, "Tabu search, part I", 1989).

It tries the moves in the order of their estimates, and takes the first that lowers the power, or
else the best that it has tried. What a move has turned off stays off for some turns, so that the
search walks out of a local optimum. It knows nothing of the objective: a `Judge` solves,
values and prices the choices, and remembers the sets that it has solved.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array
from mbqcqp.rounders._polish.point import ROUGH, Point, beats, rank
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._scheduling.integer_program import slots_taken
from mbqcqp.rounders._scheduling.proposals import has_conflicts
from mbqcqp.rounders._sets.judge import Judge, PolishJudge, Verdict
from mbqcqp.rounders._sets.moves import MOVES, Move, Proposals, concatenated


@attrs.frozen
class LocalSearchSettings:
    # So many moves are tried in a turn at most, of so many that are checked against the rules.
    patience: int = 8
    shortlist: int = 400
    # Where a slot's solve is local, a move may turn out better than its estimate by this share of
    # the power.
    doubt: float = 0.03
    # What was turned off stays off for a random number of turns, up to this multiple of the root of
    # the number of choices.
    tenure: float = 0.8
    # Where groups interfere, many moves cost next to nothing, and the search would only shuffle
    # those users. So there a user also stays in its new slot, and both hold for this shorter
    # tenure.
    staying_tenure: float = 0.4
    # After so many turns without a better point, it starts again a few random moves from the best.
    stale_turns: int = 50
    # A large search waits longer: this many turns for each of its choices.
    stale_turns_a_choice: float = 0.5
    kick_moves: int = 3
    # After a kick, the beams of a local solve get this much noise.
    noise: float = 0.3
    # A point within this share of the best is offered too, since a fine polish may make it the
    # best.
    contending: float = 0.01
    # Switches over a limit are turned off in rounds, this share of the surplus at a time.
    pruned_share: float = 0.2
    # Of the switches that are not worth their cost, this share is turned off at a time at first.
    spare_share: float = 0.34
    # A glance may stop just short of the limits. Below this excess, a cheaper point is finished.
    nearly_feasible: float = 0.05


class LocalSearch(Generic[Verdict]):
    settings = LocalSearchSettings()

    def __init__(
        self,
        judge: Judge[Verdict],
        offer: Callable[[Verdict], object] = lambda point: None,
        is_done: Callable[[], bool] = lambda: False,
        moves: Sequence[Move] | None = None,
    ) -> None:
        """``offer`` gets the good points, and the search ends early once ``is_done``."""
        self.judge, self.scaled, self.control = judge, judge.scaled, judge.control
        self.offer, self.is_done, self.solves_left = offer, is_done, 0.0
        self.moves = [move for move in moves or MOVES if move.applies(self.scaled)]
        self.best: Verdict | None = None

    @functools.cached_property
    def _constraints(self) -> tuple[sparse.csr_array, Array]:
        """The priorities, the rules and the switches' limits, as ``choices @ matrix >= bounds``."""
        scaled = self.scaled
        switches = self.scaled.formulation.switches
        n_slots = self.scaled.n_slots
        counts = slots_taken(len(scaled.decisions), n_slots)
        blocks = [sparse.vstack([counts, scaled.rules.matrix]) if len(scaled.rules) else counts]
        bounds = [scaled.decisions.priorities, scaled.rules.bounds]
        if switches is not None:
            blocks.append(sparse.kron(-switches.weights, sparse.eye_array(n_slots)))
            bounds.append(-switches.limits.repeat(n_slots) * (1 + 1e-10))
        return sparse.csr_array(sparse.block_diag(blocks).T), np.concatenate(bounds) - 1e-11

    def _proposals(self, point: Verdict) -> Proposals:
        """The best moves that could be made, the most promising first."""
        outlook, count = self.judge.outlook(point), self.settings.shortlist
        flips, estimates = concatenated([move.propose(self.scaled, outlook) for move in self.moves])
        best = np.argpartition(estimates, count)[:count] if len(estimates) > count else slice(None)
        best = np.arange(len(estimates))[best][estimates[best].argsort(kind="stable")]
        best = best[estimates[best] < np.inf]
        if not all(move.keeps_rules for move in self.moves):
            best = best[self._are_legal(point.choices, flips[best])]
        return Proposals(flips[best], estimates[best])

    def _are_legal(self, choices: Array, flips: Array) -> Array:
        """Whether each row of flips breaks no rule or limit that the choices meet."""
        switches = self.scaled.formulation.switches
        if not len(self.scaled.rules) and (switches is None or not len(switches.limits)):
            return np.ones(len(flips), dtype=bool)
        (matrix, bounds), flat = self._constraints, choices.ravel()
        slacks = np.maximum(flat @ matrix - bounds, 0)
        rows, columns = (flips >= 0).nonzero()
        places = flips[rows, columns]
        starts = np.searchsorted(rows, np.arange(len(flips) + 1))
        changes = (
            sparse.csr_array((1.0 - 2 * flat[places], places, starts), (len(flips), flat.size))
            @ matrix
        )
        broken = np.arange(len(flips)).repeat(np.diff(changes.indptr))[
            changes.data < -slacks[changes.indices]
        ]
        return np.bincount(broken, minlength=len(flips)) == 0

    def _moved(self, point: Verdict, choices: Array, noise: float = 0.0) -> Verdict:
        self.solves_left -= 1
        return self.judge.solve(choices, point, noise)

    def _may_go_on(self) -> bool:
        return self.solves_left > 0 and not self.control.out_of_time()

    def _turn(self, point: Verdict, is_tabu: Array) -> Verdict | None:
        """The next point, by a move that flips nothing tabu, or that promises a new best."""
        assert self.best is not None
        (flips, estimates), found = self._proposals(point), None
        powers, doubt = point.power + estimates, self.settings.doubt * (not self.judge.is_exact)
        is_barred = np.asarray(is_tabu[flips].any(axis=1))
        aspiration = self.best.power * (1 - 1e-3) if self.judge.is_exact else -np.inf
        for k in np.flatnonzero(~is_barred | (powers < aspiration))[: self.settings.patience]:
            is_hopeless = (
                found
                and not (found.excess or point.excess)
                and powers[k] > found.power * (1 + doubt)
            )
            if is_hopeless or not self._may_go_on():
                break
            trial = self._moved(point, _flipped(point.choices, flips[k]))
            if 0 < trial.excess < self.settings.nearly_feasible and trial.power < self.best.power:
                trial = self.judge.finish(trial)
            if is_barred[k] and not beats(trial, self.best, ROUGH.tolerance):
                continue
            if beats(trial, point, ROUGH.tolerance):
                return trial
            found = trial if found is None else min(found, trial, key=rank)
        return found

    def _kicked(self, point: Verdict) -> Verdict:
        rng = self.control.rng
        for _ in range(rng.integers(self.settings.kick_moves) + 1):
            if len(flips := self._proposals(point).flips):
                choices = _flipped(point.choices, flips[rng.integers(len(flips))])
                point = self._moved(point, choices, self.settings.noise)
        self.solves_left -= 1
        return point

    def _record(self, point: Verdict) -> Verdict:
        if self.best is None or rank(point) < rank(self.best):
            self.best = point = self.judge.settle(point)
        if not beats(self.best, point, self.settings.contending):
            self.offer(point)
        return point

    def run(self, start: Verdict, n_solves: float, *, is_thorough: bool) -> Verdict:
        """The best point of a search that solves about so many changes.

        Unless it ``is_thorough``, it ends at the first local optimum.
        """
        self.solves_left, self.best, point = n_solves, start, start
        self.offer(start)
        # The turn until which each entry is tabu. The last stands for no entry.
        until, turn, n_stale = np.zeros(start.choices.size + 1), 0, 0
        settings, size, stays = self.settings, start.choices.size, has_conflicts(self.scaled)
        longest = max((settings.staying_tenure if stays else settings.tenure) * size**0.5, 1) + 1
        most_stale = max(settings.stale_turns, settings.stale_turns_a_choice * size * stays)
        while self._may_go_on() and not self.is_done():
            turn, is_fresh = turn + 1, n_stale < most_stale and point.excess < np.inf
            found = self._turn(point, until >= turn) if is_fresh else None
            if not is_thorough and (found is None or not beats(found, point, ROUGH.tolerance)):
                break
            if found is None:
                point, n_stale, until[:] = self._record(self._kicked(self.best)), 0, 0
                continue
            barred = np.flatnonzero((point.choices != found.choices) & (point.choices | stays))
            until[barred] = turn + self.control.rng.uniform(1, longest, len(barred))
            n_stale = 0 if beats(found, self.best, ROUGH.tolerance) else n_stale + 1
            point = self._record(found)
        return self.best

    def within_limits(self, point: Verdict) -> Verdict:
        """Turn off the switches that are missed least, until their limits hold."""
        switches, first = self.scaled.formulation.switches, len(self.scaled.decisions)
        while (
            switches is not None and (surplus := switches.excesses(point.choices[first:].T)).any()
        ):
            choices, changes = point.choices.copy(), self.judge.outlook(point).changes[first:]
            share = 1.0 if self.control.out_of_time() else self.settings.pruned_share
            for slot, limit in zip(*surplus.nonzero()):
                weights = switches.weights[limit] * choices[first:, slot]
                order = np.flatnonzero(weights)[
                    (changes[:, slot][weights > 0] / weights[weights > 0]).argsort()
                ]
                count = np.searchsorted(weights[order].cumsum(), share * surplus[slot, limit]) + 1
                choices[first + order[:count], slot] = False
            point = self._moved(point, choices)
        return point

    def without_spare_switches(self, point: Verdict) -> Verdict:
        """Turn off switches that cost more than they save, several at a time while that gains."""
        first, share = len(self.scaled.decisions), self.settings.spare_share
        while not (point.excess or self.control.out_of_time()):
            changes = np.where(point.choices[first:], self.judge.outlook(point).changes[first:], 0)
            counts = (share * (changes < 0).sum(axis=0)).astype(int)
            if not counts.any():
                break
            choices = point.choices.copy()
            choices[first:] &= changes.argsort(axis=0).argsort(axis=0) >= counts
            if beats(trial := self._moved(point, choices), point, ROUGH.tolerance):
                point = trial
            else:
                share /= 2
        return point


def _flipped(choices: Array, flips: Array) -> Array:
    flipped = choices.copy()
    flipped.ravel()[flips[flips >= 0]] ^= True
    return flipped


def mended(polisher: Polisher, point: Point, n_solves: int) -> Point:
    """The point with its switches within their limits, and moved if it is still infeasible."""
    local: LocalSearch[Point] = LocalSearch(
        PolishJudge(polisher), is_done=lambda: local.best is not None and not local.best.excess
    )
    point = local.within_limits(point)
    if point.excess and local.moves:
        point = local.run(point, n_solves, is_thorough=True)
    return polisher.finish(point) if point.excess or polisher.n_switches else point
