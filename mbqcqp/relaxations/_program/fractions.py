"""The relaxed schedule: which fractions are variables, and the linear rows on those."""

import numpy as np
from scipy import sparse

from mbqcqp._scaled.scaled import Scaled
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._program.folding import fold

# The interior-point method needs this much room inside a rule that only the extreme meets.
_ROOM = 1e-7


class Fractions:
    """The variables alpha obey ``matrix @ alpha >= rhs`` and ``0 <= alpha <= upper``.

    The other fractions are ``fixed``. If every user needs just one slot and no rule holds, the
    fractions ``are_shares``: a user's gains over its needs must add up to 1, which takes no
    variable.
    """

    def __init__(self, scaled: Scaled, n_folded: int) -> None:
        self.scaled, decisions, rules = scaled, scaled.decisions, scaled.rules
        n_slots = scaled.n_slots // n_folded
        reachable, shares = decisions.reachable[:, :n_slots], decisions.priorities / n_folded
        self.rules = fold(rules.matrix, rules.bounds, n_folded, slots_first=False)
        # Smaller fractions never cost more, so the least are best if the rules allow them.
        self.fixed = reachable * np.minimum(shares, 1)[:, None]
        self.asked, self.are_shares = self.fixed > 0, False
        self.upper = self.rhs = np.zeros(0)
        self.kept = self.limiting = np.zeros(0, dtype=int)
        if n_slots > 1 or len(rules):
            self._set_free(reachable, shares)

    def _set_free(self, reachable: Array, shares: Array) -> None:
        """Make variables of the fractions that may not take their least values."""
        scaled, bounds = self.scaled, self.scaled.rules.bounds[self.rules.kept]
        is_full = shares == reachable.sum(axis=1)
        is_least = is_full | (shares == 0) | (reachable.shape[1] == 1)
        rules_hold = not len(bounds) or bool(
            is_least.all() and (self.rules.matrix @ self.fixed.ravel() >= bounds - 1e-12).all()
        )
        decided = is_least if rules_hold else is_full
        self.are_shares = bool(
            not len(bounds)
            and scaled.decisions.are_demands
            and (shares == 1).all()
            and not (decided.any() if scaled.n_streams > 1 else decided.all())
        )
        self.fixed = self.fixed * decided[:, None]
        self.free = reachable & ~decided[:, None] & (not self.are_shares)
        self.asked = self.free | (self.fixed > 0)
        if self.free.any() or not rules_hold:
            self._build_rows(shares * ~decided, bounds)

    def _build_rows(self, shares: Array, bounds: Array) -> None:
        owners = np.nonzero(self.free)[0]
        self.columns = np.where(self.free, self.free.cumsum().reshape(self.free.shape) - 1, -1)
        self.upper = np.ones(len(owners))
        self.limiting = np.full(len(owners), -1)  # the rule that became each upper bound
        shape = (len(shares), len(owners))
        totals = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), shape)
        rules = sparse.csr_array((0, len(owners)))
        if len(bounds):
            rules = self.rules.matrix[:, np.flatnonzero(self.free)]
            rules.eliminate_zeros()
            bounds = bounds - self.rules.matrix @ self.fixed.ravel()
        most = rules.maximum(0).sum(axis=1)
        bounds = np.where(abs(most - bounds) < _ROOM, most - _ROOM, bounds)
        # A rule on one variable alone is a bound on it, and needs no row.
        needed = bounds > rules.minimum(0).sum(axis=1) + 1e-12
        self.limit_weights = np.ones(len(owners))
        for rule in np.flatnonzero(needed & (np.diff(rules.indptr) == 1)):
            column, weight = rules.indices[rules.indptr[rule]], rules.data[rules.indptr[rule]]
            if weight < 0 and bounds[rule] / weight > 1e-6:
                needed[rule] = False
                if bounds[rule] / weight < self.upper[column]:
                    self.upper[column], self.limiting[column] = bounds[rule] / weight, rule
                    self.limit_weights[column] = -weight
        self.kept, asking = np.flatnonzero(needed), np.flatnonzero(shares)
        self.matrix = sparse.vstack([totals[asking], rules[self.kept]])
        self.rhs = np.concatenate([shares[asking], bounds[self.kept]])

    def values(self, alpha: Array, factors: Array) -> Array:
        """All the fractions, (B, slots), given the blocks' factors (slots, G, n, r)."""
        if self.are_shares:
            signals = self.scaled.streams.split(self.scaled.received(factors).sum(axis=3))[0]
            gains = (signals + 1e-100) / self.scaled.needs
            return gains / gains.sum(axis=1, keepdims=True)
        if not len(alpha):
            return self.fixed
        fractions = self.fixed.copy()
        fractions[self.free] = alpha
        return fractions

    def rule_multipliers(self, y: Array, prices: Array) -> Array:
        """From the program's multipliers, which end in those of these rows, and E^T y."""
        multipliers = np.zeros(len(self.rules.kept))
        if not len(multipliers):
            return multipliers
        multipliers[self.kept] = y[len(y) - len(self.kept) :]
        if (limited := self.limiting >= 0).any():
            multipliers[self.limiting[limited]] = np.maximum(prices / self.limit_weights, 0)[
                limited
            ]
        return self.rules.unfold(multipliers)
