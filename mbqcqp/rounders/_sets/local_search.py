"""Iterated local search on the choices of a point.

It tries the moves in the order of their estimates, and takes the first that lowers the power. At a
local optimum it makes a few random moves and descends again (Lourenco, Martin and Stutzle,
"Iterated local search", 2003). The slots' solvers remember every set, so going back costs little.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.starts import jittered
from mbqcqp.rounders._polish.point import GLANCE, ROUGH, Part, Point, beats, rank
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._sets.estimates import Estimates, estimate
from mbqcqp.rounders._sets.moves import MOVES, Outlook


@attrs.frozen
class LocalSearchSettings:
    # A point counts as a local optimum once so many moves in a row have failed.
    patience: int = 8
    # So many of the best proposals are checked against the rules.
    shortlist: int = 400
    # A kick is up to so many moves, drawn from this best share of them.
    kick_moves: int = 3
    kick_share: float = 0.5
    # The search goes on from a local optimum that is worse than the best by at most this share.
    leniency: float = 0.02
    # Where a slot's solve is local, a set gets so many tries before its best is trusted. After a
    # kick the beams get this much noise.
    n_tries: int = 2
    noise: float = 0.3
    # Switches over a limit are turned off in rounds, this share of the surplus at a time.
    pruned_share: float = 0.2


class LocalSearch:
    settings = LocalSearchSettings()

    def __init__(
        self,
        polisher: Polisher,
        offer: Callable[[Point], object] = lambda point: None,
        is_done: Callable[[], bool] = lambda: False,
    ) -> None:
        """``offer`` gets each local optimum, and the search ends early once ``is_done``."""
        self.polisher, self.scaled, self.control = polisher, polisher.scaled, polisher.control
        self.offer, self.is_done, self.solves_left = offer, is_done, 0.0
        self.moves = [move for move in MOVES if move.applies(self.scaled)]
        self.best: Point | None = None
        self._estimates: dict[int, tuple[Part, list[Estimates]]] = {}

    def _outlook(self, point: Point) -> Outlook:
        polisher, decisions = self.polisher, self.scaled.decisions
        if len(self._estimates) > 2000 + len(point.parts):
            self._estimates.clear()
        by_slot: dict[int, Estimates] = {}
        for slots, solver, part in zip(polisher.slots, polisher.solvers, point.parts):
            if id(part) not in self._estimates:
                self._estimates[id(part)] = (
                    part,
                    [estimate(solver.scaled, part, q) for q in range(len(slots))],
                )
            by_slot.update(zip(slots.tolist(), self._estimates[id(part)][1]))
        changes, exchanges = zip(*[by_slot[slot] for slot in range(len(by_slot))])
        table = np.array(changes).T.copy()
        table[: len(decisions)][~decisions.reachable] = np.inf
        return Outlook(
            point.choices,
            table,
            None if exchanges[0] is None else np.array(exchanges),
            len(decisions),
        )

    @functools.cached_property
    def _constraints(self) -> tuple[sparse.csr_array, Array]:
        """The priorities, the rules and the switches' limits, as ``choices @ matrix >= bounds``."""
        scaled, switches, n_slots = (
            self.scaled,
            self.scaled.formulation.switches,
            self.scaled.n_slots,
        )
        counts = sparse.kron(sparse.eye_array(len(scaled.decisions)), np.ones((1, n_slots)))
        blocks = [sparse.vstack([counts, scaled.rules.matrix]) if len(scaled.rules) else counts]
        bounds = [scaled.decisions.priorities, scaled.rules.bounds]
        if switches is not None:
            blocks.append(sparse.kron(-switches.weights, sparse.eye_array(n_slots)))
            bounds.append(-switches.limits.repeat(n_slots) * (1 + 1e-10))
        return sparse.csr_array(sparse.block_diag(blocks).T), np.concatenate(bounds) - 1e-11

    def _proposals(self, point: Point, count: int) -> list[Array]:
        """The flips of the best moves that could be made, the most promising first."""
        outlook = self._outlook(point)
        found = [move.propose(self.scaled, outlook) for move in self.moves]
        estimates = np.concatenate([one.estimates for one in found])
        best = (
            np.argpartition(estimates, count)[:count]
            if len(estimates) > count
            else np.arange(len(estimates))
        )
        best = best[estimates[best].argsort(kind="stable")]
        flips, first = np.full((len(estimates), max(one.flips.shape[1] for one in found)), -1), 0
        for one in found:
            flips[first : first + len(one.flips), : one.flips.shape[1]], first = (
                one.flips,
                first + len(one.flips),
            )
        flips = flips[best[estimates[best] < np.inf]]
        return list(flips[self._are_legal(point.choices, flips)])

    def _are_legal(self, choices: Array, flips: Array) -> Array:
        """Whether each row of flips leaves all that held before."""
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

    def _moved(self, point: Point, choices: Array, noise: float = 0.0) -> Point:
        """The point's beams, solved for other choices."""
        scaled, beams = self.scaled, point.beams
        if not self.polisher.is_exact:
            # A stream that enters a slot brings its strongest beam along.
            powers = abs2(beams).sum(axis=2)
            strongest = beams[powers.argmax(axis=0), np.arange(scaled.n_streams)]
            entering = scaled.beams_in_use(choices[: len(point.schedule)]) & (
                powers < 1e-9 * powers.max(axis=0)
            )
            beams = np.where(entering[..., None], strongest, beams)
            beams = jittered(beams[None], noise, self.control.rng)[0] if noise else beams
        self.solves_left -= 1
        return self.polisher.descend(beams, choices, GLANCE, point, self.settings.n_tries)

    def _may_go_on(self) -> bool:
        return self.solves_left > 0 and not self.control.out_of_time()

    def _descend(self, point: Point) -> Point:
        """Take moves until too many fail in a row."""
        while self._may_go_on() and point.excess < np.inf:
            for flips in self._proposals(point, self.settings.shortlist)[: self.settings.patience]:
                trial = self._moved(point, _flipped(point.choices, flips))
                if beats(trial, point, ROUGH.tolerance):
                    point = trial if self.polisher.is_exact else self.polisher.settle(trial, GLANCE)
                    break
                if not self._may_go_on():
                    return point
            else:
                break
        return point

    def _kicked(self, point: Point) -> Point:
        settings, rng = self.settings, self.control.rng
        for _ in range(rng.integers(settings.kick_moves) + 1):
            if proposals := self._proposals(point, settings.shortlist):
                flips = proposals[
                    int(
                        rng.random()
                        * max(len(proposals) * settings.kick_share, min(len(proposals), 24))
                    )
                ]
                point = self._moved(point, _flipped(point.choices, flips), settings.noise)
        self.solves_left -= 1
        return point

    def _record(self, point: Point) -> None:
        if self.best is None or rank(point) < rank(self.best):
            self.best = point
        self.offer(point)

    def run(self, start: Point, n_solves: float, *, with_kicks: bool) -> Point:
        """The best point of a search that solves about so many changes."""
        self.solves_left = n_solves
        self._record(point := self._descend(start))
        while with_kicks and self._may_go_on() and not self.is_done():
            self._record(trial := self._descend(self._kicked(point)))
            assert self.best is not None
            if rank(trial) <= rank(point) or not beats(self.best, trial, self.settings.leniency):
                point = trial
        assert self.best is not None
        return self.best

    def try_each(self, start: Point, every: Array) -> None:
        """Solve for each of some choices, (T, B + K, Q)."""
        self._record(start)
        for choices in every:
            if not self.is_done() and self.polisher.scheduler.allows(
                choices[: len(start.schedule)]
            ):
                self._record(self._moved(start, choices))

    def within_limits(self, point: Point) -> Point:
        """Turn off the switches that are missed least, until their limits hold."""
        switches, first = self.scaled.formulation.switches, len(point.schedule)
        while (
            switches is not None and (surplus := switches.excesses(point.choices[first:].T)).any()
        ):
            choices, changes = point.choices.copy(), self._outlook(point).changes[first:]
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


def _flipped(choices: Array, flips: Array) -> Array:
    flipped = choices.copy()
    flipped.ravel()[flips[flips >= 0]] ^= True
    return flipped


def mended(polisher: Polisher, point: Point, n_solves: int) -> Point:
    """The point with its switches within their limits, and moved if it is still infeasible."""
    local = LocalSearch(polisher, is_done=lambda: local.best is not None and not local.best.excess)
    point = local.within_limits(point)
    if point.excess and local.moves:
        point = local.run(point, n_solves, with_kicks=True)
    return polisher.finish(point) if point.excess or polisher.n_switches else point
