"""The schedule's rules, in the form that is quick to test on partial schedules."""

import itertools

import attrs
import numpy as np

from mbqcqp.formulation import Formulation

# A little looser than the formulation's test, so that no schedule that it accepts is left out.
RULE_TOLERANCE = 1.1e-9
# The general rules are held densely: 128 MiB of them at most.
MAX_RULE_ENTRIES = 2**24


@attrs.frozen(eq=False)
class Rules:
    """User i takes ``fewest[i]`` to ``most[i]`` slots, and ``rows . beta >= floors``.

    A bundle counts as one user here.
    """

    fewest: np.ndarray  # (M,)
    most: np.ndarray  # (M,)
    rows: np.ndarray  # (R, M, Q)
    floors: np.ndarray  # (R,), lowered by the tolerance

    @classmethod
    def of(cls, formulation: Formulation) -> "Rules":
        """Turn each rule that only counts the slots of one user into a limit on that count."""
        decisions, n_slots = formulation.decisions, formulation.n_slots
        n_users, fewest = len(decisions), decisions.priorities.astype(float)
        most = np.full(n_users, float(n_slots))
        if not len(formulation.rules):
            return cls(fewest, most, np.zeros((0, n_users, n_slots)), np.zeros(0))
        matrix, floors = formulation.rules.matrix, formulation.rules.bounds
        floors = floors - RULE_TOLERANCE * (abs(matrix).sum(axis=1) + np.abs(floors))
        matrix = decisions.columns_joined(matrix)
        matrix.eliminate_zeros()
        general = []
        for index, (start, end) in enumerate(itertools.pairwise(matrix.indptr)):
            users, weights = matrix.indices[start:end] // n_slots, matrix.data[start:end]
            if len(users) != n_slots or np.ptp(users) or np.ptp(weights):
                general.append(index)
            elif weights[0] > 0:
                fewest[users[0]] = max(fewest[users[0]], np.ceil(floors[index] / weights[0]))
            else:
                most[users[0]] = min(most[users[0]], np.floor(floors[index] / weights[0]))
        if len(general) * n_users * n_slots > MAX_RULE_ENTRIES:
            raise ValueError(
                f"The exact solver cannot hold {len(general):,} rules on {n_users:,} users and "
                f"{n_slots:,} slots. Use Solver, or fewer rules."
            )
        rows = matrix[general].toarray().reshape(-1, n_users, n_slots)
        return cls(fewest, most, rows, floors[general])

    def survive_swap(self, first: int, second: int) -> bool:
        """Whether exchanging two slots gives exactly the same set of rules."""
        swapped = self.rows.copy()
        swapped[:, :, [first, second]] = self.rows[:, :, [second, first]]
        before, after = (
            {(row.tobytes(), floor) for row, floor in zip(rows + 0.0, self.floors)}
            for rows in (self.rows, swapped)
        )
        return before == after

    def may_hold(self, served: np.ndarray, free: np.ndarray) -> np.ndarray:
        """For partial schedules (B, M, Q): False only where no completion meets the rules."""
        n_served = served.sum(axis=2)
        needed = np.maximum(self.fewest - n_served, 0)
        allowed = np.minimum(self.most - n_served, free.sum(axis=2))
        possible = (needed <= allowed).all(axis=1)
        place = np.arange(served.shape[2])
        for row, floor in zip(self.rows, self.floors):
            # The row is largest when each user takes its best free slots, within its counts.
            best = -np.sort(np.where(free, -row, np.inf), axis=2)
            taken = ((place < needed[..., None]) | (best > 0)) & (place < allowed[..., None])
            largest = (np.where(taken, best, 0) + served * row).sum(axis=(1, 2))
            possible &= largest >= floor
        return possible
