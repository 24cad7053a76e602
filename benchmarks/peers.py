"""The relaxation in other solvers.

Each function prepares its data and returns a call that solves and gives the relaxation's value, so
that only the call is timed. Priorities are 1 and channels complex.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.measuring import once

Solve = Callable[[], float]
# The same, for a tolerance.
Adjustable = Callable[[float], float]

# A peer's value must agree with our proved bound to this share, though we solve to 1e-7.
AGREEMENT = 1e-5
_QICS_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8)
_SCS_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7)
_PICOS_TOLERANCE = 1e-6
# After this long, a form of SCS's has lost to QICS many times over.
SCS_SECONDS = 5.0


def outer(channels: np.ndarray) -> np.ndarray:
    return channels[:, :, None] * channels[:, None, :].conj()


def in_span(channels: np.ndarray) -> np.ndarray:
    """The same problem on at most M antennas."""
    return np.linalg.qr(channels.T, mode="r").T.copy()


def _scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Demand matrices of unit trace, right-hand sides of at most 1, and the objective's unit."""
    needs = 1 / np.einsum("ijj->i", matrices).real
    return matrices * needs[:, None, None], needs / needs.max(), needs.max()


def _loosest(solve: Adjustable, tolerances: tuple[float, ...], bound: float) -> tuple[float, Solve]:
    """The time and the call at the loosest tolerance that gives the bound, or an infinite time."""
    for tolerance in tolerances:
        seconds, value = once(partial(solve, tolerance))
        if abs(value / bound - 1) <= AGREEMENT:
            return seconds, partial(solve, tolerance)
        if math.isnan(value):
            break
    return math.inf, partial(solve, tolerance)


def _qics(
    cost: np.ndarray, rows: np.ndarray, rhs: np.ndarray, sizes: list[int], unit: float, bound: float
) -> Solve:
    """The standard form, over ``sizes[0]`` non-negative numbers and then Hermitian blocks."""
    import qics

    def solve(tolerance: float) -> float:
        cones = [qics.cones.NonNegOrthant(sizes[0])]
        cones += [qics.cones.PosSemidefinite(n, iscomplex=True) for n in sizes[1:]]
        model = qics.Model(c=cost[:, None], A=rows, b=rhs[:, None], cones=cones)
        # Without iterative refinement it is faster, and still accurate enough.
        solver = qics.Solver(model, verbose=0, tol_gap=tolerance, tol_feas=tolerance, ir=False)
        return unit * solver.solve()["p_obj"]

    seconds, call = _loosest(solve, _QICS_TOLERANCES, bound)
    if seconds == math.inf:
        raise AssertionError(f"QICS gives {call():.9g}, but our bound is {bound:.9g}.")
    return call


def _qics_vectors(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices, complex).reshape(len(matrices), -1).view(float)


def qics_one_block(matrices: np.ndarray, bound: float) -> Solve:
    """Equal slots collapse to one block, as they do for us."""
    return qics_groups(matrices, np.zeros(len(matrices), int), 1.0, bound)


def qics_groups(matrices: np.ndarray, groups: np.ndarray, sinr: float, bound: float) -> Solve:
    """One block a group, with unit noise."""
    matrices, needs, unit = _scaled(matrices)
    (n_users, n, _), n_groups = matrices.shape, groups.max() + 1
    vectors, trace = _qics_vectors(matrices), _qics_vectors(np.eye(n)[None])[0]
    blocks = [np.where(groups == g, 1, -sinr)[:, None] * vectors for g in range(n_groups)]
    rows = np.hstack([-np.eye(n_users), *blocks])
    cost = np.concatenate([np.zeros(n_users), *[trace] * n_groups])
    return _qics(cost, rows, needs, [n_users, *[n] * n_groups], sinr * unit, bound)


def qics_phase_only(matrices: np.ndarray, bound: float) -> Solve:
    """Each diagonal entry equals one more variable. The span is of no use here."""
    matrices, needs, unit = _scaled(matrices)
    n_users, n, _ = matrices.shape
    diagonal = sparse.csr_array((np.ones(n), (range(n), 2 * (n + 1) * np.arange(n))), (n, 2 * n**2))
    blocks = [
        [-sparse.eye(n_users), None, sparse.csr_array(_qics_vectors(matrices))],
        [None, sparse.csr_array(-np.ones((n, 1))), diagonal],
    ]
    cost = np.concatenate([np.zeros(n_users + 1), diagonal.sum(axis=0)])
    rhs = np.concatenate([needs, np.zeros(n)])
    return _qics(cost, sparse.bmat(blocks, format="csr"), rhs, [n_users + 1, n], unit, bound)


def _scs_vectors(matrices: np.ndarray) -> np.ndarray:
    """The lower triangles by columns, off-diagonal entries as two scaled reals."""
    parts = []
    for column in range(matrices.shape[1]):
        below = np.ascontiguousarray(matrices[:, column + 1 :, column])
        parts += [matrices[:, column, column, None].real, np.sqrt(2) * below.view(float)]
    return np.hstack(parts)


def _scs_form(matrices: np.ndarray, dual: bool) -> Adjustable:
    import scs

    matrices, needs, unit = _scaled(matrices)
    n_users, n, _ = matrices.shape
    rows, identity = _scs_vectors(matrices), _scs_vectors(np.eye(n, dtype=complex)[None])[0]
    if dual:
        blocks, rhs, cost = [-sparse.eye(n_users), rows.T], [0 * needs, identity], -needs
    else:
        blocks, rhs, cost = [-rows, -sparse.eye(n * n)], [-needs, 0 * identity], identity
    matrix = sparse.vstack([sparse.csc_matrix(block) for block in blocks], format="csc")
    data = {"A": matrix, "b": np.concatenate(rhs), "c": cost}

    def solve(tolerance: float) -> float:
        settings = {"eps_abs": tolerance, "eps_rel": tolerance, "time_limit_secs": SCS_SECONDS}
        info = scs.SCS(data, {"l": n_users, "cs": [n]}, verbose=False, **settings).solve()["info"]
        return unit * abs(info["pobj"]) if info["status"] == "solved" else math.nan

    return solve


def scs_one_block(matrices: np.ndarray, bound: float) -> Solve | None:
    """The faster of the primal and the dual form, or None if neither gives the bound in time."""
    forms = [_loosest(_scs_form(matrices, dual), _SCS_TOLERANCES, bound) for dual in (False, True)]
    seconds, call = min(forms, key=lambda form: form[0])
    return call if seconds < math.inf else None


def picos_as_printed(channels: np.ndarray) -> Solve:
    """SDP2 with one block a slot, for channels of shape (Q, M, N). Call the result only once."""
    import picos

    n_slots, n_users, n = channels.shape
    problem = picos.Problem()
    blocks = [picos.HermitianVariable(f"X{slot}", n) for slot in range(n_slots)]
    alpha = picos.RealVariable("alpha", (n_users, n_slots), lower=0, upper=1)
    for slot, block in enumerate(blocks):
        problem += block >> 0
        for user, matrix in enumerate(outer(channels[slot])):
            problem += (picos.Constant(matrix) | block).real >= alpha[user, slot]
    problem += [picos.sum(alpha[user, :]) >= 1 for user in range(n_users)]
    problem.minimize = picos.sum([picos.trace(block).real for block in blocks])

    def solve() -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(
                solver="cvxopt", rel_ipm_opt_tol=_PICOS_TOLERANCE, abs_ipm_opt_tol=_PICOS_TOLERANCE
            )
        return problem.value

    return solve


def cvxpy_as_written(channels: np.ndarray) -> Solve:
    """SDP2 for channels of shape (Q, M, N), with the solver and tolerance that CVXPY picks."""
    import cvxpy as cp

    n_slots, n_users, n = channels.shape

    def solve() -> float:
        blocks = [cp.Variable((n, n), hermitian=True) for _ in range(n_slots)]
        alpha = cp.Variable((n_users, n_slots), nonneg=True)
        constraints = [alpha <= 1, cp.sum(alpha, axis=1) >= 1]
        for slot, (block, rows) in enumerate(zip(blocks, channels)):
            gains = cp.real(cp.sum(cp.multiply(rows.conj() @ block, rows), axis=1))
            constraints += [block >> 0, gains >= alpha[:, slot]]
        cost = sum(cp.real(cp.trace(block)) for block in blocks)
        return cp.Problem(cp.Minimize(cost), constraints).solve()

    return solve


def cvxpy_s_lemma(channels: np.ndarray, target: float, radius: float) -> Solve:
    """Robust unicast with one matrix inequality a user, by the solver that CVXPY picks."""
    import cvxpy as cp

    n_users, n = channels.shape

    def solve() -> float:
        blocks = [cp.Variable((n, n), hermitian=True) for _ in range(n_users)]
        slacks, total = cp.Variable(n_users, nonneg=True), sum(blocks)
        constraints = [block >> 0 for block in blocks]
        ball, corner = np.diag([1.0] * n + [-(radius**2)]), np.diag([0.0] * n + [1])
        for user, channel in enumerate(channels):
            lift = np.column_stack([np.eye(n), channel])
            form = lift.conj().T @ ((1 + 1 / target) * blocks[user] - total) @ lift
            constraints.append(form + slacks[user] * ball - corner >> 0)
        return cp.Problem(cp.Minimize(cp.real(cp.trace(total))), constraints).solve()

    return solve
