"""A formulation as the search and the replay both see it: cost |w|^2, and its symmetries."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import linalg

from mbqcqp._support.linalg import adjoint, number_alike
from mbqcqp.certificate._trees.branching import Children, branch, can_branch, root_state
from mbqcqp.certificate._trees.rules import Rules
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._traits import is_basic

# One node's children hold about 2 Q states of M x Q codes: 128 MiB of them at most.
MAX_BRANCH_ENTRIES = 2**24


@attrs.frozen(eq=False, repr=False)
class Model:
    """User i is served in slot q when ``|channels[kinds[q], i].conj() @ w_q| >= 1``.

    Slots of one kind have exactly the same demands and cost.
    """

    channels: np.ndarray  # (D, M, n), with the cost divided out, in a basis of their span
    norms: np.ndarray  # (D, M)
    directions: np.ndarray  # (D, M, n), of length one or zero
    thresholds: np.ndarray  # (D, M), 1 / norms
    bases: np.ndarray  # (D, N, n); the formulation's beam is bases[kind] @ w
    kinds: np.ndarray  # (Q,)
    twins: np.ndarray  # (Q,) an earlier slot whose exchange with this one changes nothing, or -1
    rules: Rules
    error_growth: float  # the relative rounding error of `channels`, in units of the last place

    @property
    def n_users(self) -> int:
        return self.channels.shape[1]

    @property
    def n_slots(self) -> int:
        return len(self.kinds)

    @property
    def reachable(self) -> np.ndarray:
        return self.norms[self.kinds].T > 0

    @property
    def dimension(self) -> int:
        return self.channels.shape[2]

    @property
    def is_complex(self) -> bool:
        return self.channels.dtype.kind == "c"

    def root(self) -> np.ndarray:
        return root_state(self)

    def can_branch(self, states: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return can_branch(states, rows, slots)

    def children(self, states: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> Children:
        return branch(self, states, rows, slots)


def has_phase_branches(formulation: Formulation) -> bool:
    """Whether the branches and lemmas on phases can express this problem."""
    return is_basic(formulation) and not (
        len(formulation.caps) or formulation.demands[..., 1:].any()
    )


def check_size(formulation: Formulation) -> None:
    if formulation.n_users * formulation.n_slots**2 > MAX_BRANCH_ENTRIES:
        raise ValueError(
            f"The exact solver cannot branch on {formulation.n_users:,} users in "
            f"{formulation.n_slots:,} slots. Use Solver, or fewer slots."
        )


def slot_kinds(formulation: Formulation) -> np.ndarray:
    """One number for the slots that have exactly the same demands, cost, antennas and users."""
    given = None if formulation.assignment is None else formulation.assignment.T.copy()
    data = formulation.demands, formulation.costs, formulation.stream_antennas, given
    kinds = [number_alike(by_slot) for by_slot in data if by_slot is not None]
    return number_alike(np.column_stack(np.broadcast_arrays(*kinds)))


def build_model(formulation: Formulation) -> Model:
    if not has_phase_branches(formulation):
        raise ValueError("A tree on phases cannot be about this problem.")
    check_size(formulation)
    rules = Rules.of(formulation)
    demands, costs = formulation.demands[..., 0], formulation.costs
    kinds = slot_kinds(formulation)
    examples = np.unique(kinds, return_index=True)[1]
    reduced = [_reduce(demands[slot % len(demands)], costs[slot]) for slot in examples]
    channels, bases, conditions = (np.stack(part) for part in zip(*reduced))

    norms = np.linalg.norm(channels, axis=2)
    reachable = formulation.reachable.T[examples]
    thresholds = 1 / np.where(reachable, norms, 1)
    n_antennas, dimension = bases.shape[1:]
    # The QR factorisation of `_reduce` errs by about N units in each of its n reflections.
    error_growth = (n_antennas + 4) * (dimension if dimension < n_antennas else 1)
    return Model(
        channels=channels,
        norms=norms,
        directions=channels * thresholds[..., None],
        thresholds=thresholds * reachable,
        bases=bases,
        kinds=kinds,
        twins=find_twins(kinds, rules.survive_swap),
        rules=rules,
        error_growth=float(error_growth * conditions.max()),
    )


def _reduce(channels: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """One slot's channels and basis, and the factor by which its cost magnifies errors."""
    n_users, n_antennas = channels.shape
    if cost.ndim:
        root = np.linalg.cholesky(cost)
        columns = linalg.solve_triangular(root, channels.T, lower=True)
    else:
        columns = channels.T / np.sqrt(cost)
    if n_users < n_antennas:
        span, columns = np.linalg.qr(columns)
    else:
        span = np.eye(n_antennas)
    if not cost.ndim:
        return columns.T, span / np.sqrt(cost), 1.0
    return columns.T, linalg.solve_triangular(adjoint(root), span), float(np.linalg.cond(cost))


def find_twins(kinds: np.ndarray, survive_swap: Callable[[int, int], bool]) -> np.ndarray:
    twins = np.full(len(kinds), -1)
    latest: dict[int, int] = {}
    for slot, kind in enumerate(kinds):
        if kind in latest and survive_swap(latest[kind], slot):
            twins[slot] = latest[kind]
        latest[kind] = slot
    return twins
